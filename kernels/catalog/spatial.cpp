#include "catalog.h"
#include "kriging.h"
#include "pairs.h"

KERNEL(PairSums, PairSumsArgs, Across, 0)
KERNEL(KrigingWeights, KrigingWeightsArgs, Across, 0)
