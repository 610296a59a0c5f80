"""Every headline benchmark beside its peer: `python -m bench`. Rewrites the table of docs/speed.md.

With words, runs only the jobs whose names hold one of them, and writes nothing.
"""

import argparse
import re
import sys
import time
import tracemalloc
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from bench.timing import HEADER, ROUNDS, THREADS, Job, Race, figure, machine, run, threads, timed

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/speed.md"
BEGIN, END = "<!-- python -m bench writes from here -->\n", "<!-- to here -->\n"
COLUMNS = [*HEADER, "Peak MB", "Time at 10 × the size"]


def headline_races() -> Iterator[Race]:
    for path in sorted(FOLDER.glob("*.py"), key=lambda path: (path.stem != "speed", path)):
        if re.search(r"^def races\(", path.read_text(encoding="utf-8"), flags=re.M):
            yield from (r for r in import_module(f"bench.{path.stem}").races() if r.headline)


def traced(job: Job) -> tuple[float, str]:
    """Seconds, and the peak of the megabytes allocated."""
    tracemalloc.start()
    try:
        return timed(job), figure(round(tracemalloc.get_traced_memory()[1] / 1e6, 1))
    finally:
        tracemalloc.stop()


def measure(entry: Race, *, quick: bool) -> list[str]:
    row, seconds = run(entry, 1 if quick else ROUNDS)
    with threads(THREADS):
        row.append(traced(entry.prepare(1))[1])
        if quick:
            return [*row, ""]
        if not entry.large_peak:
            return [*row, f"× {timed(entry.prepare(10)) / seconds:.1f}"]
        longer, peak = traced(entry.prepare(10))  # tracing can only overstate the growth
        return [*row, f"× {longer / seconds:.1f}; {peak} MB"]


def markdown(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("words", nargs="*", help="parts of names, such as fit_m or calibrate")
    parser.add_argument("--quick", action="store_true", help="one round, one size; writes nothing")
    options, start = parser.parse_args(), time.perf_counter()
    chosen = [r for r in headline_races() if any(w in r.name for w in options.words or [""])]
    if not chosen:
        parser.error(f"no job's name holds {' or '.join(options.words)}")

    with threads(THREADS):
        lines = [f"{machine()}.", "", markdown(COLUMNS), "|---" * len(COLUMNS) + "|"]
    print(*lines, sep="\n", flush=True)
    failed = []
    for entry in chosen:
        try:
            lines.append(markdown(measure(entry, quick=options.quick)))
        except Exception as error:  # one absent peer should not cost all the other rows
            failed.append(f"{entry.name}: {error!r}")
            lines.append(markdown([entry.name, "failed", *[""] * (len(COLUMNS) - 2)]))
        print(lines[-1], flush=True)

    print(f"\n{time.perf_counter() - start:.0f} s in all", file=sys.stderr)
    if failed:
        sys.exit("\n".join([*failed, f"{PAGE.name} is unchanged"]))
    if not options.words and not options.quick:
        before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
        written = BEGIN + "\n" + "\n".join(lines) + "\n\n" + END
        PAGE.write_text(before + written + rest.split(END)[1], encoding="utf-8")


if __name__ == "__main__":
    main()
