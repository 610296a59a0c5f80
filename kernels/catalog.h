// Every kernel, listed once. The host build, both launchers and the tests read this file.
//
//   KERNEL(name, argument struct, team, sizes...)
//
// Each size is compiled for float and double. Size 0 takes the size at run time.
// The including file defines KERNEL.
#pragma once
#include "irls.h"
#include "scene_pair.h"

KERNEL(IrlsShared, IrlsArgs, Across, 0, 2, 3, 4, 6)
KERNEL(Irls, IrlsArgs, Across, 0, 2, 3, 4)
KERNEL(Irls, IrlsArgs, Along, 0, 2, 4, 6)
KERNEL(Distances, DistancesArgs, Across, 0, 6)
KERNEL(TileMoments, TileMomentsArgs, Along, 0, 3, 4, 6)
