#include "catalog.h"
#include "near_pairs.h"
#include "quantile.h"

KERNEL(SmoothedQuantile, QuantileArgs, Across, 0, 2)
KERNEL(SmoothedQuantile, QuantileArgs, Along, 0, 6)
KERNEL(NearPairs, NearPairsArgs, Along, 0, 1, 5)
