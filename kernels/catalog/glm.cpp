#include "catalog.h"
#include "glm.h"
#include "max_modulus.h"

KERNEL(GlmShared, GlmArgs, Across, 0)
KERNEL(Glm, GlmArgs, Along, 0)
KERNEL(BootstrapMaxima, BootstrapMaximaArgs, Across, 0)
KERNEL(NormalMaxima, NormalMaximaArgs, Across, 0)
