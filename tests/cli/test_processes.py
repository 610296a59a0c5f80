"""What needs real processes: signals, a full disk, start-up, and a Dask cluster."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpukit
from gpukit._cli.runner import Runner
from tests.samples import PAIR, labelled_cube, read_raster, write_cube, write_raster

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(Path(gpukit.__file__).parents[1]),
    "GPUKIT_ENGINE": "numpy",
}
CALIBRATE = ["calibrate", "s.tif", "-r", "r.tif", "--replicates", "0", "--no-figure", "-o"]
TREND = ["trend", "cube.nc", "-o"]


@pytest.fixture
def inputs(gpukit_cli):
    truth = gpukit.datasets.landscape_cube(shape=(60, 60), dates=20)
    paths = [write_raster("s.tif", PAIR.subject), write_raster("r.tif", PAIR.reference)]
    contents = {p: p.read_bytes() for p in [*paths, write_cube("cube.nc", labelled_cube(truth))]}
    yield truth
    assert all(path.read_bytes() == content for path, content in contents.items())


def run_with(prelude, *words):
    program = f"{prelude}\nfrom gpukit._cli import main\nmain()"
    command = [sys.executable, "-B", "-c", program, *words]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    "words", [[*CALIBRATE, "out.tif"], [*TREND, "out.tif"], [*TREND, "out.nc"]]
)
def test_a_full_disk_keeps_the_earlier_output(inputs, words):
    Path(words[-1]).write_text("earlier")
    done = run_with(
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))", *words
    )
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1, done.stderr
    assert f"cannot write {words[-1]}" in done.stderr
    assert Path(words[-1]).read_text() == "earlier" and not list(Path().glob(".*"))


SIGNAL_ON_SECOND_WINDOW = """
import os, time
from gpukit._cli.trend import Job
work = Job.__call__
def interrupted(job, window):
    if window[0].start:
        os.kill(os.getpid(), {number})
        time.sleep(60)
    return work(job, window)
Job.__call__ = interrupted
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_leaves_no_output(inputs, name):
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    prelude += SIGNAL_ON_SECOND_WINDOW.format(number=int(getattr(signal, name)))
    done = run_with(prelude, *TREND, "out.tif", "--memory", "500kB")
    assert done.returncode != 0 and "Traceback" not in done.stderr and not Path("out.tif").exists()
    assert len(list(Path().glob(".*partial"))) == (name == "SIGKILL")


def test_importing_and_help_load_nothing_heavy():
    report = "import atexit, sys, gpukit; atexit.register(lambda: print('loaded', *sys.modules))"
    heavy = {"torch", "cupy", "rasterio", "matplotlib", "xarray", "pandas"}
    assert not (heavy | {"numpy"}) & set(
        run_with(report, "--help").stdout.split("loaded")[-1].split()
    )
    library = run_with(f"{report}; gpukit.calibrate, gpukit.trend", "--version").stdout.split()
    assert "numpy" in library and not heavy & set(library)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


def dies_once(work, marker):
    """`work`, except that the first worker to run it is killed."""

    def dying(*args):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return work(*args)
        time.sleep(0.2)
        return os.kill(os.getpid(), signal.SIGKILL)

    return dying


def test_a_cluster_survives_a_killed_worker(inputs, cluster, succeeds, tmp_path, monkeypatch):
    import cloudpickle
    from distributed import Client

    monkeypatch.setattr(cloudpickle.cloudpickle, "_PICKLE_BY_VALUE_MODULES", {__name__})
    expected = gpukit.trend(inputs.values, inputs.time).slope
    cube = labelled_cube(inputs).chunk(time=1, y=10)
    cube.data = cube.data.map_blocks(dies_once(np.copy, tmp_path / "first"), meta=cube.data._meta)
    with Client(cluster):
        np.testing.assert_allclose(gpukit.trend(cube).slope.compute(), expected, atol=1e-7)

    on_cluster = Runner._on_cluster
    monkeypatch.setattr(
        Runner,
        "_on_cluster",
        lambda runner, work, items: on_cluster(runner, dies_once(work, tmp_path / "second"), items),
    )
    succeeds(*TREND, "out.tif", "--memory", "300kB", "--scheduler", cluster.scheduler_address)
    np.testing.assert_allclose(read_raster("out.tif")[0], expected, atol=1e-7)
    assert (tmp_path / "first").exists() and (tmp_path / "second").exists()


def test_workers_give_the_local_result(inputs, succeeds, refuses):
    pytest.importorskip("distributed")
    succeeds(*CALIBRATE, "alone.tif")
    succeeds(*CALIBRATE, "shared.tif", "--workers", 2, "--memory", "200kB")
    np.testing.assert_array_equal(read_raster("shared.tif"), read_raster("alone.tif"))
    assert "not both" in refuses(*TREND, "out.tif", "--workers", 2, "--scheduler", "x")
