#include "catalog.h"
#include "kendall.h"
#include "pettitt.h"
#include "slopes.h"

KERNEL(BestSplit, BestSplitArgs, Across, 0)
KERNEL(KendallScore, KendallScoreArgs, Across, 0)
KERNEL(SerialInflation, SerialInflationArgs, Across, 0)
KERNEL(PairSlopes, PairSlopesArgs, Across, 1, 3)
KERNEL(MedianLevel, MedianLevelArgs, Across, 0)
