#include "catalog.h"
#include "irls.h"

KERNEL(WeightedIrls, WeightedIrlsArgs, Across, 0, 2)
KERNEL(WeightedIrls, WeightedIrlsArgs, Along, 0)
