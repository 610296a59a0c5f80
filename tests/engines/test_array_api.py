"""The array-API code on array-api-strict's other device, where a stray NumPy call fails."""

import numpy as np
import pytest

import gpukit
from gpukit import _selftest
from gpukit._arrays import to_host
from gpukit.regression import fit_m

xp = pytest.importorskip("array_api_strict")
DEVICE = xp.Device("device1")


def away(array):
    return xp.asarray(array, device=DEVICE)


@pytest.fixture
def no_host_copies(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("an array was copied to the host")

    # Special functions are the one part that is not array-API code.
    monkeypatch.setattr("cpu_fallback.special._on_host", lambda array: array._array)
    for way_out in ("__dlpack__", "to_device"):
        monkeypatch.setattr(type(away(0.0)), way_out, refuse)


def test_the_device_does_refuse_numpy():
    with pytest.raises((RuntimeError, TypeError, BufferError, ValueError)):
        np.asarray(away([1.0])) + 1.0


def test_every_operation(no_host_copies):
    for case in _selftest.cases():
        args, options = case.make(np.random.default_rng(0), case.width)
        with np.errstate(all="ignore"):
            found = case.operation(*_selftest._convert(args, away), **options)
            expected = case.operation(*args, **options)
        pairs = (
            zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
        )
        for ours, theirs in pairs:
            assert ours.device == DEVICE
            np.testing.assert_allclose(ours._array, theirs, rtol=1e-4, err_msg=case.name)


@pytest.mark.parametrize("shared", [True, False])
def test_fit_m(no_host_copies, rng, shared):
    x, y = rng.normal(size=(30, 2) if shared else (500, 30, 2)), rng.normal(size=(500, 30))
    fit = fit_m(away(y), away(x), memory="1MB")
    assert fit.se.device == fit.predict().device == DEVICE
    np.testing.assert_allclose(fit.se._array, fit_m(y, x).se)


def test_trend(no_host_copies):
    cube = gpukit.datasets.landscape_cube(shape=(4, 5), dates=40)
    fit = gpukit.trend(away(cube.values), cube.time, harmonics=1)
    assert fit.pvalue.device == DEVICE and fit.pvalue.dtype == xp.float32
    expected = gpukit.trend(cube.values, cube.time, harmonics=1).pvalue
    np.testing.assert_allclose(fit.pvalue._array, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "targets"])
def test_calibrate_sends_only_its_summary_to_the_host(method, monkeypatch):
    pair, sizes = gpukit.datasets.scene_pair(shape=(64, 64)), []
    kind = type(away(0.0))
    original = kind.__dlpack__
    monkeypatch.setattr(
        kind, "__dlpack__", lambda a, *r, **k: sizes.append(a.size) or original(a, *r, **k)
    )
    options = {"method": method, "replicates": 4, "max_pixels": 3000}
    found = gpukit.calibrate(
        away(pair.subject), away(pair.reference), mask=away(pair.cloud), **options
    )
    assert found.gain.device == found.invariant.device == DEVICE
    assert found.apply(away(pair.subject)).device == DEVICE
    assert 0 < max(sizes) <= 300
    expected = gpukit.calibrate(
        pair.subject, pair.reference, mask=pair.cloud, engine="numpy", **options
    )
    np.testing.assert_allclose(to_host(found.gain_se), expected.gain_se, rtol=1e-3)
