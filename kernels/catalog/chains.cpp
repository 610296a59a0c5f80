#include "catalog.h"
#include "chains.h"

KERNEL(SmoothChains, SmoothChainsArgs, Across, 0, 2, 3)
