"""Outputs appear whole or not at all, and never in place of an input."""

import glob
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that would replace an input or cannot be files."""
    sources = {(s.st_dev, s.st_ino) for s in (os.stat(path) for path in inputs)}
    for output in outputs:
        if output.exists() and ((s := output.stat()).st_dev, s.st_ino) in sources:
            raise ValueError(f"{output} is an input, so it cannot be the output too")
        if output.exists() and not output.is_file():
            raise ValueError(f"the output {output} exists, and is not a file")
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"cannot write {output}: {folder} is not a writable folder")


def partial_files(outputs: Iterable[Path]) -> list[Path]:
    """What `atomic_path` has begun for these outputs."""
    patterns = ((path.parent, f".{glob.escape(path.name[:200])}.*.partial") for path in outputs)
    return [file for folder, pattern in patterns for file in folder.glob(pattern)]


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that becomes `path` if the block succeeds, and is removed if not."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(f"cannot write {path}: {error.strerror}") from error
        raise
    finally:
        partial.unlink(missing_ok=True)
