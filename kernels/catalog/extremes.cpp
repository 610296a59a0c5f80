#include "catalog.h"
#include "maxima.h"
#include "pareto.h"

KERNEL(GpdClimb, GpdClimbArgs, Across, 0)
KERNEL(GpdClimb, GpdClimbArgs, Along, 0)
KERNEL(MaximaScore, MaximaScoreArgs, Across, 0)
