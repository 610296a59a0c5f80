#include "catalog.h"
#include "glm.h"

KERNEL(GlmShared, GlmArgs, Across, 0)
KERNEL(Glm, GlmArgs, Along, 0)
