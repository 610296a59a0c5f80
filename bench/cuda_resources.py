"""Registers, stack and spills of every CUDA kernel: `python -m bench.cuda_resources`."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from bench.nvrtc import ARCHITECTURES, compile_kernels
from gpukit._engines import catalog
from gpukit._text import table


def main() -> None:
    instances = catalog.instances()
    with ProcessPoolExecutor() as pool:
        builds = list(
            pool.map(partial(compile_kernels, [i.name for i in instances]), ARCHITECTURES)
        )
    rows = []
    for instance in instances:
        uses = (build[instance.name] for build in builds)
        cells = [f"{use.registers}/{use.stack}/{use.spills}" for use in uses]
        rows.append(
            [instance.kernel, instance.team, instance.width, instance.size or "any", *cells]
        )
    print("Registers / stack bytes / spilled bytes, from NVRTC. No kernel was run.\n")
    print(table(["kernel", "team", "type", "size", *(f"sm_{a}" for a in ARCHITECTURES)], rows))


if __name__ == "__main__":
    main()
