"""Which engines work here: `gpukit info`, `gpukit selftest`, and picking a GPU."""

import os
import platform
from collections import defaultdict
from functools import cache
from importlib.util import find_spec

import click
import numpy as np

from gpukit import __version__, _selftest
from gpukit._cli.console import note
from gpukit._engines import ENGINES, choose_engine
from gpukit._text import table


@cache
def preferred_engine(requested: str | None) -> str:
    """The engine asked for; else the GPU, if it passes a quick comparison; else the CPU."""
    if requested is None and not os.environ.get("GPUKIT_ENGINE") and find_spec("cupy"):
        if reason := ENGINES["cuda"].why_absent():
            if context := click.get_current_context(silent=True):
                context.meta["closing note"] = f"the CPU was used: {reason}"
        elif problem := _quick_check():
            note(f"using the CPU, not the GPU: {' '.join(problem.split())}")
        else:
            return "cuda"
    return choose_engine(requested, np.empty(0)).name


def _quick_check() -> str | None:
    try:
        for case in _selftest.cases():
            if case.quick and not _selftest.check(case, "cuda").passed:
                return f"it gave wrong results for {case.name}; run `gpukit selftest`"
    except Exception as error:  # whatever the driver raises, the CPU can still do the job
        return f"it failed a quick check ({error}); run `gpukit selftest`"
    return None


def show_info() -> None:
    click.echo(f"gpukit {__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    for name, engine in ENGINES.items():
        reason = engine.why_absent()
        click.echo(
            f"{name:<8}" + (f"absent: {reason}" if reason else f"present: {engine.describe()}")
        )


def run_selftest(only: str | None) -> None:
    if only:
        choose_engine(only, np.empty(0))
    rows: list[list[object]] = []
    absent, failures = [], []
    for name in [only] if only else ENGINES:
        if reason := ENGINES[name].why_absent():
            absent.append(f"{name}: absent, so not tested: {reason}")
            continue
        groups = defaultdict(list)
        for case in _selftest.cases():
            try:
                _selftest.check(case, name)  # the first run compiles
                outcome = _selftest.check(case, name)
                problem = None if outcome.passed else f"differs by {outcome.error:.2g}"
            except Exception as error:  # report it, and test the rest
                outcome, problem = _selftest.Outcome(np.inf, 0, False), str(error)
            groups[case.operation.__name__, case.width].append(outcome)
            failures += [f"{name}: {case.name}: {problem}"] if problem is not None else []
        for (operation, width), outcomes in groups.items():
            worst, seconds = max(o.error for o in outcomes), sum(o.seconds for o in outcomes)
            verdict = "passed" if all(outcome.passed for outcome in outcomes) else "FAILED"
            figures = [len(outcomes), f"{worst:.1e}", f"{1000 * seconds:.1f}"]
            rows.append([name, operation, width, *figures, verdict])
    header = ["engine", "operation", "type", "cases", "worst error", "ms", "result"]
    click.echo("\n".join([table(header, rows), "", *absent, *failures]).strip())
    if failures:
        raise RuntimeError(f"{len(failures)} cases failed")
