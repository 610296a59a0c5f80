#include "catalog.h"
#include "draws.h"

KERNEL(Draws, DrawsArgs, Along, 0)
