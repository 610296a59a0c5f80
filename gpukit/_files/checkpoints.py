"""Finished parts of a long job, kept so that it can resume.

Each is named by a hash of all that it depends on, so one that is out of date is never found.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpukit import __version__
from gpukit._files.atomic import atomic_path, partial_files
from gpukit._files.grid import Grid, Window, shape_of
from gpukit._files.staging import StagedReader

FOLDER, FORMAT_VERSION = ".gpukit-resume", 1


@dataclass(frozen=True)
class Checkpoints:
    folder: Path
    _wanted: set[Path] = field(default_factory=set)

    def path(self, name: str, *depends_on: object) -> Path:
        """Where the part is or will be. It may depend on arrays, and on what has a full `repr`."""
        digest = hashlib.sha256()
        for item in (FORMAT_VERSION, __version__, *depends_on):
            exact = isinstance(item, np.ndarray) and item.dtype.kind != "O"
            digest.update(item.tobytes() if exact else repr(item).encode(errors="replace"))  # type: ignore[attr-defined]
        self._wanted.add(path := self.folder / f"{digest.hexdigest()[:24]}.{name}")
        return path

    def release(self, path: Path) -> None:
        """A part that is not worth keeping once the job is done."""
        self._wanted.discard(path)

    def tidy(self) -> None:
        """Remove what this run did not ask for."""
        for entry in set(self.folder.iterdir()) - self._wanted:
            _remove(entry)


@contextmanager
def open_checkpoints(output: Path, outputs: Iterable[Path] = ()) -> Iterator[Checkpoints]:
    """The checkpoints of an output folder, which only one command may use at a time."""
    folder = output.absolute() / FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another gpukit command is writing to {output}") from None
            except OSError:  # some network file systems have no locks
                pass
        # What a killed command could not remove.
        for entry in [*folder.glob(".*"), *partial_files(outputs)]:
            _remove(entry)
        try:
            yield Checkpoints(folder)
        finally:
            with suppress(OSError):
                folder.rmdir()  # if it is empty


def _remove(entry: Path) -> None:
    if entry.is_dir():
        shutil.rmtree(entry)
    else:
        entry.unlink()


def stamps(files: Iterable[Path]) -> list[tuple[str, int, int]]:
    """The name, size and time of each file, and of all that a folder holds."""
    every = (f for path in files for f in (sorted(path.rglob("*")) if path.is_dir() else [path]))
    return [(str(f.resolve()), (s := f.stat()).st_size, s.st_mtime_ns) for f in every]


def save_arrays(arrays: Mapping[str, np.ndarray], path: Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file) as arrays:
        return dict(arrays)


@dataclass(frozen=True)
class Planes:
    """Maps in a plain file, filled in any windows. A last plane marks the pixels that are done."""

    file: StagedReader
    names: tuple[str, ...]

    @classmethod
    def open(cls, path: Path, grid: Grid, names: Sequence[str], width: str) -> "Planes":
        file = StagedReader(path, grid, width)
        size = (len(names) + 1) * grid.height * grid.width * np.dtype(width).itemsize
        if not path.exists() or path.stat().st_size != size:
            file.create(len(names) + 1)
        return cls(file, tuple(names))

    def has(self, window: Window) -> bool:
        return bool(self.file.get(len(self.names), 1, window).all())

    def put(self, window: Window, maps: Mapping[str, np.ndarray]) -> None:
        values = np.array([maps[name] for name in self.names], self.file.width)
        self.file.put(0, values, window, sync=True)  # on disk before they are marked
        self.file.put(len(self.names), np.ones((1, *shape_of(window))), window)

    def __getitem__(self, name: str) -> "Plane":
        return Plane(self.file, self.names.index(name))


@dataclass(frozen=True)
class Plane:
    """One map, read by slicing it as an array."""

    file: StagedReader
    index: int

    @property
    def shape(self) -> tuple[int, int]:
        return shape_of(self.file.grid.whole)

    def __getitem__(self, window: Window) -> np.ndarray:
        rows, columns = (
            slice(*span.indices(size)[:2]) for span, size in zip(window, self.shape, strict=True)
        )
        return self.file.get(self.index, 1, (rows, columns))[0]
