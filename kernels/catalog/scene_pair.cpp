#include "catalog.h"
#include "scene_pair.h"

KERNEL(Distances, DistancesArgs, Across, 0, 6)
KERNEL(TileMoments, TileMomentsArgs, Along, 0, 3, 4, 6)
