"""What the two engines that run kernels/ have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit._engines import catalog
from gpukit._engines.base import Arguments, Engine, Output


@dataclass(frozen=True)
class Team:
    """How lanes share a problem (see kernels/team.h)."""

    name: str
    lanes: int  # on one problem

    def steps(self, length: int) -> int:
        return -(-length // self.lanes)


ACROSS = Team("Across", 1)


class KernelEngine(Engine):
    def run(
        self,
        operation: Callable[Arguments, Output],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Output:
        from gpukit._engines.launchers import LAUNCHERS

        return LAUNCHERS[operation](self, *args, **kwargs)

    def launch(
        self,
        kernel: str,
        team: Team,
        dtype: np.dtype,
        arguments: dict[str, Any],
        *,
        size: int,
        problems: int,
        scratch: int = 0,
        scratch_if_unsized: int = 0,
    ) -> None:
        """Run a kernel of catalog.h. The scratch sizes count values for one lane."""
        instance = catalog.find(kernel, team.name, dtype.name, size)
        packed = catalog.pack(instance, arguments)
        if problems:
            scratch += 0 if instance.size else scratch_if_unsized
            self._launch(instance, team, packed, problems, scratch)

    def along(self, problems: int, length: int, dtype: np.dtype) -> Team:
        """The team that works together along problems of this length."""
        raise NotImplementedError

    def team_for(self, problems: int, length: int, dtype: np.dtype) -> Team:
        """The faster team, for a kernel that has both."""
        raise NotImplementedError

    def _launch(
        self,
        instance: catalog.Instance,
        team: Team,
        packed: np.ndarray,
        problems: int,
        scratch: int,
    ) -> None:
        raise NotImplementedError
