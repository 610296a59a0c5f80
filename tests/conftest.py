import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from gpukit._engines import ENGINES

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# "plain" or "sanitize": this process runs the `cuda` engine on tests/cuda_shim.
SHIM = os.environ.get("GPUKIT_TEST_SHIM")
if SHIM:
    from tests.cuda_shim.library import install

    install(sanitize=SHIM == "sanitize")


def pytest_report_header():
    present = ", ".join(name for name, engine in ENGINES.items() if not engine.why_absent())
    return f"gpukit engines: {present}" + (" (cuda is a host shim, not a GPU)" if SHIM else "")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and (reason := ENGINES["cuda"].why_absent()):
        pytest.skip(f"no GPU: {reason}")


@pytest.fixture(params=["numpy", "native", "torch", pytest.param("cuda", marks=pytest.mark.gpu)])
def engine(request):
    if reason := ENGINES[request.param].why_absent():
        pytest.skip(reason)
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("GPUKIT_DATA"):
        pytest.skip("set GPUKIT_DATA to the folder of real data")
    return Path(os.environ["GPUKIT_DATA"]).absolute()


@pytest.fixture
def gpukit_cli(capfd, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder. Returns (code, output, errors)."""
    from gpukit._cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPUKIT_DEBUG", raising=False)
    monkeypatch.setattr("signal.signal", lambda *args: None)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["gpukit", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, *capfd.readouterr()

    return run


@pytest.fixture
def succeeds(gpukit_cli):
    def run(*words):
        code, output, errors = gpukit_cli(*words)
        assert code == 0, errors
        return output + errors

    return run


@pytest.fixture
def refuses(gpukit_cli, tmp_path):
    """Runs a command that must fail with one line of error and leave no file behind."""

    def run(*words):
        before = {path for path in tmp_path.rglob("*") if path.is_file()}
        code, _, errors = gpukit_cli(*words)
        (line,) = (line for line in errors.splitlines() if not line.startswith("note:"))
        assert code != 0 and line.startswith("gpukit: error: ")
        assert {path for path in tmp_path.rglob("*") if path.is_file()} == before
        return line

    return run


def pytest_collection_modifyitems(items):
    """The long compilations go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_shim.py", "test_nvrtc.py"))
