#include "catalog.h"
#include "breakdown.h"

KERNEL(Elemental, ElementalArgs, Across, 0)
KERNEL(Refine, RefineArgs, Across, 0, 2, 4)
KERNEL(Refine, RefineArgs, Along, 0, 2)
