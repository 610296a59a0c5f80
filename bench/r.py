"""Calling R peers."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

_PRELUDE = """
seconds <- function(work) {
  start <- Sys.time()
  force(work)
  as.numeric(Sys.time() - start, units = "secs")
}
"""


def run_r(code: str, **arrays: np.ndarray) -> np.ndarray:
    """Run `code` with `arrays` as R variables of the same shapes. Returns its `result`, flattened.

    In the code, `seconds(expression)` times an expression, so R's start is not counted.
    """
    with tempfile.TemporaryDirectory() as folder:
        lines = [_PRELUDE]
        for name, values in arrays.items():
            values = np.asarray(values, dtype=float)
            values.ravel(order="F").tofile(Path(folder) / name)
            lines.append(f'{name} <- readBin("{name}", "double", {values.size})')
            if values.ndim > 1:
                lines.append(f"dim({name}) <- c{values.shape}")
        lines += [code, 'writeBin(as.double(result), "result")']
        Path(folder, "script.R").write_text("\n".join(lines))
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True)
        return np.fromfile(Path(folder) / "result")
