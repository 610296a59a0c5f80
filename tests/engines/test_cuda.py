"""The `cuda` engine. Tests that take `shim` watch its traffic, so they run only on the shim."""

import os
from types import SimpleNamespace

import numpy as np
import pytest

import gpukit
from cpu_fallback.irls import irls
from gpukit._cli.engines import preferred_engine
from gpukit._engines import cuda
from gpukit._engines.launchers import LAUNCHERS
from gpukit.regression import fit_m

pytestmark = pytest.mark.gpu


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.fixture
def shim(monkeypatch):
    if not os.environ.get("GPUKIT_TEST_SHIM"):
        pytest.skip("this test watches the host shim")
    from tests.cuda_shim.arrays import state

    monkeypatch.setattr(state, "events", [])
    preferred_engine.cache_clear()
    return state


@pytest.fixture
def problem(rng):
    x = rng.normal(size=40)
    return x + rng.standard_t(3, (600, 40)), x


def launches(shim):
    return [(stream, *detail) for what, stream, detail in shim.events if what == "launch"]


@pytest.mark.parametrize("width", ["float32", "float64"])
def test_device_arrays_stay_on_the_device(cupy, width):
    truth = gpukit.datasets.landscape_cube(shape=(9, 8), dates=50)
    cube = truth.values.astype(width)
    fit = gpukit.trend(cupy.asarray(cube), truth.time, harmonics=1)
    expected = gpukit.trend(cube, truth.time, harmonics=1, engine="numpy")
    assert fit.engine == "cuda"
    for name in ("slope", "slope_se", "pvalue"):
        assert isinstance(getattr(fit, name), cupy.ndarray) and getattr(fit, name).dtype == width
        np.testing.assert_allclose(getattr(fit, name).get(), getattr(expected, name), atol=2e-4)
    np.testing.assert_allclose(fit.conf_int().get(), expected.conf_int(), atol=1e-5)
    np.testing.assert_allclose(fit.predict().get(), expected.predict(), atol=1e-5)
    assert "slope" in fit.summary() and fit.to_xarray().slope.shape == (9, 8)


@pytest.mark.parametrize("method", ["auto", "targets"])
def test_calibration_of_device_arrays(cupy, method):
    pair = gpukit.datasets.scene_pair(shape=(24, 24), bands=3)
    options = {"method": method, "replicates": 3, "targets": 60, "strata": 4}
    subject = cupy.asarray(pair.subject)
    found = gpukit.calibrate(subject, cupy.asarray(pair.reference), **options)
    expected = gpukit.calibrate(pair.subject, pair.reference, engine="numpy", **options)
    assert found.engine == "cuda" and isinstance(found.invariant, cupy.ndarray)
    np.testing.assert_allclose(found.gain.get(), expected.gain, rtol=2e-3)
    np.testing.assert_allclose(found.apply(subject).get(), expected.apply(pair.subject), atol=0.3)
    assert (found.gain_se.get() > 0).all()


def test_irls_never_copies_to_the_host_or_waits(cupy, shim, problem):
    y, x = map(cupy.asarray, problem)
    gpukit.trend(y, np.arange(40.0), axis=1)
    fit_m(y, x, loss="bisquare", memory="1MB")
    assert len(launches(shim)) > 3
    assert shim.count("download") == shim.count("synchronize") == 0


def test_bootstrap_traffic_does_not_grow_with_replicates(cupy, shim):
    pair = gpukit.datasets.scene_pair(shape=(12, 12), bands=1, cloud=0)
    scenes, traffic = [cupy.asarray(pair.subject), cupy.asarray(pair.reference)], []
    for replicates in (2, 12):
        shim.events.clear()
        assert gpukit.calibrate(*scenes, replicates=replicates).status == gpukit.Status.OK
        traffic.append([shim.count(what) for what in ("download", "upload", "launch")])
    assert traffic[0] == traffic[1]
    order = "".join(
        what[0] for what, _, detail in shim.events if what != "launch" or "Tile" in detail[0]
    )
    assert "dld" not in order and "l" * 6 in order


def test_the_arrays_device_and_the_current_stream_are_used(cupy, shim, problem):
    with cupy.cuda.Device(1):
        y = cupy.asarray(problem[0])
    with cupy.cuda.Stream() as stream:
        fit = fit_m(y, cupy.asarray(problem[1]))
    assert {(launch[0], launch[-1]) for launch in launches(shim)} == {(stream, 1)}
    assert fit.coef.device.id == 1 and shim.device == 0


def test_host_arrays_stream_through_two_streams(shim, problem, monkeypatch):
    monkeypatch.setattr(shim, "free_memory", 8_000_000)
    fit = fit_m(*problem, engine="cuda")
    np.testing.assert_allclose(fit.coef, fit_m(*problem, engine="numpy").coef, atol=1e-9)
    streams = [launch[0] for launch in launches(shim)]
    assert len(streams) > 2 and streams[0] is streams[2] is not streams[1]
    steps = [what for what, _, _ in shim.events]
    assert steps[: steps.index("download")].count("launch") == 2


def test_few_long_series_get_many_threads(cupy, shim, rng):
    x = rng.normal(size=9000)
    fit = fit_m(cupy.asarray(x + rng.normal(size=(2, 9000))), x)
    ((_, name, grid, block, _),) = launches(shim)
    assert "Along" in name and (grid, block) == (2, 256)
    np.testing.assert_allclose(fit.coef.get()[:, 1], 1, atol=0.04)


def test_out_of_memory_retries_with_smaller_blocks(shim, problem, monkeypatch):
    monkeypatch.setattr(shim, "largest_allocation", 90_000)
    fit = fit_m(*problem, engine="cuda")
    np.testing.assert_allclose(fit.coef, fit_m(*problem, engine="numpy").coef, atol=1e-9)
    monkeypatch.setattr(shim, "largest_allocation", 2_000)
    with pytest.raises(gpukit.EngineError, match=r"out of memory.*engine='native'"):
        fit_m(*problem, engine="cuda")


def test_cuda_tensors_go_to_the_kernels(problem):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch has no CUDA device")
    y, x = (torch.as_tensor(array, device="cuda") for array in problem)
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda.current_stream().wait_stream(torch.cuda.default_stream())
        fit = fit_m(y, x)
        assert fit.engine == "cuda" and fit.coef.device == y.device
        np.testing.assert_allclose(fit.coef.cpu(), fit_m(*problem).coef, atol=1e-8)
    assert fit_m(y.requires_grad_(), x).engine == "torch"


def test_tensors_cross_by_dlpack_on_pytorchs_stream(shim, problem, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(torch.Tensor, "is_cuda", property(lambda self: True))
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=77)
    )
    y, x = map(torch.as_tensor, problem)
    fit = fit_m(y, x)
    assert fit.engine == "cuda" and isinstance(fit.coef, torch.Tensor)
    assert {launch[0].ptr for launch in launches(shim)} == {77}
    assert shim.count("upload") == shim.count("download") == 0
    assert fit_m(y.requires_grad_(), x).engine == "torch"


@pytest.mark.parametrize("fault", [None, "wrong", "crash"])
def test_the_command_line_checks_the_gpu_first(shim, succeeds, monkeypatch, fault):
    from tests.samples import write_cube

    launcher = LAUNCHERS[irls]

    def faulty(engine, y, x, **options):
        if engine.name == "cuda" and fault == "crash":
            raise RuntimeError("illegal address")
        return launcher(engine, y + (engine.name == "cuda" and fault == "wrong"), x, **options)

    monkeypatch.setitem(LAUNCHERS, irls, faulty)
    text = succeeds("trend", write_cube("cube.nc"), "-o", "trend.tif")
    assert ("cuda engine" in text, "using the CPU, not the GPU" in text) == (not fault, bool(fault))


def test_selftest_and_info(succeeds):
    assert "cuda    present" in succeeds("info")
    assert "FAILED" not in succeeds("selftest", "--engine", "cuda")


@pytest.mark.parametrize(
    ("broken", "error", "advice"),
    [
        ("runtime.getDeviceCount", "cudaErrorInsufficientDriver: old", "update the driver"),
        ("runtime.getDeviceCount", "cudaErrorNoDevice: none", "CUDA_VISIBLE_DEVICES"),
        ("nvrtc.getVersion", "libnvrtc.so not found", "[ctk]"),
    ],
)
def test_what_is_missing_is_named(cupy, shim, monkeypatch, broken, error, advice):
    def fail():
        raise RuntimeError(error)

    module, name = broken.split(".")
    monkeypatch.setattr(getattr(cupy.cuda, module), name, fail)
    assert advice in cuda._probe.__wrapped__()
