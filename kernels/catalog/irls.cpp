#include "catalog.h"
#include "irls.h"

KERNEL(IrlsShared, IrlsArgs, Across, 0, 2, 3, 4, 6)
KERNEL(Irls, IrlsArgs, Across, 0, 2, 3, 4)
KERNEL(Irls, IrlsArgs, Along, 0, 2, 4, 6)
