"""One launcher per operation, shared by `cuda` and `native`: allocate, describe, launch."""

from collections.abc import Callable
from typing import Any

from gpukit._discovery import topics

LAUNCHERS: dict[Callable[..., Any], Callable[..., Any]] = {
    operation: launcher
    for topic in topics(__name__)
    for operation, launcher in topic.LAUNCHERS.items()
}
