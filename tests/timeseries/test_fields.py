import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from gpukit import Status
from gpukit import timeseries as ts
from gpukit._arrays import to_host
from gpukit.spatial._penalty import thin_plate_penalty
from gpukit.timeseries import _dense, _field

RECORDING = ts.simulate_retina()
Y, COORDS = RECORDING.values[:26], RECORDING.layout.coords[:26]


def image(rng, shape=(24, 30), times=60):
    row, column = np.indices(shape)
    truth, cube = 0.3 + 0.3 * np.sin(row / 6) * np.cos(column / 8), rng.normal(size=(times, *shape))
    for t in range(1, times):
        cube[t] += truth * cube[t - 1]
    return cube, truth


def normal_equations(y, order):
    """X'X and X'y of all sites, unknowns by site and then lag, over the pooled variance."""
    grams, rights, squares = [], [], 0
    for row in y:
        windows = np.lib.stride_tricks.sliding_window_view(row, order + 1)[:, ::-1]
        now, lags = np.hsplit(windows - windows.mean(axis=0), [1])
        grams.append(lags.T @ lags), rights.append(lags.T @ now)
        squares += np.linalg.lstsq(lags, now)[1][0]
    pooled = squares / len(y) / (y.shape[1] - 2 * order - 1)
    return linalg.block_diag(*grams) / pooled, np.ravel(rights) / pooled


def test_layout_has_the_published_rings():
    layout = ts.retina_layout()
    numbers = [np.flatnonzero(layout.ring == ring) + 1 for ring in range(1, 6)]
    assert list(map(len, numbers)) == [7, 12, 18, 24, 42]
    assert_array_equal(numbers[0], [41, 42, 51, 52, 53, 62, 63])
    assert_array_equal(numbers[1], [30, 31, 32, 40, 43, 50, 54, 61, 64, 72, 73, 74])
    assert_array_equal(numbers[3][:12], [9, 10, 11, 12, 13, 18, 23, 28, 34, 38, 45, 48])
    assert_allclose(layout.coords[[51, 40]], [[0, 0], [-0.5, 0.75**0.5]])
    assert_allclose(
        layout.ring_means(np.where(np.arange(103) % 2, layout.ring, np.nan)), range(1, 6)
    )


def test_no_smoothing_is_least_squares(rng):
    cube = image(rng)[0]
    pairs = [
        (ts.fit_ar_field(Y, COORDS, order=3, smoothing=0), ts.fit_ar(Y, order=3)),
        (ts.fit_ar_image(cube, order=2, smoothing=0), ts.fit_ar(cube, order=2, axis=0)),
    ]
    for field, alone in pairs:
        assert_allclose([field.coef, field.se], [alone.coef, alone.se])
        assert_allclose(field.conf_int(), alone.conf_int())
        assert field.rise == 0
    assert_allclose(
        ts.fit_ar_field(Y, COORDS, order=3, smoothing=1e-7).coef, pairs[0][1].coef, atol=1e-6
    )


def test_solves_the_penalised_equations():
    field = ts.fit_ar_field(Y, COORDS, order=2, smoothing=[5, 80], anchor=[10, 0], debias=False)
    gram, right = normal_equations(Y, 2)
    anchor, alone = np.kron(np.eye(26), np.diag([10, 0])), np.linalg.solve(gram, right)
    bending = np.kron(thin_plate_penalty(COORDS), np.diag([5, 80]))
    expected = np.linalg.solve(gram + anchor + bending, right + anchor @ alone)
    assert_allclose(field.coef.ravel(), expected)
    assert_allclose(field.rise, (expected - alone) @ gram @ (expected - alone) / 26 / 117)


def test_the_score_is_that_of_leaving_each_site_out():
    alone, smoothing = ts.fit_ar(Y, order=2), np.array([5.0, 80])
    packed = np.column_stack(
        [alone.coef, alone.cov.reshape(26, 4), alone.variance, alone.df, alone.status]
    )
    estimates = _field._estimates(packed, _field.Options.checked(2, None, None, 0, False, False))
    gram, right = normal_equations(Y, 2)
    bending, total = np.kron(thin_plate_penalty(COORDS), np.diag(smoothing)), 0
    for site in range(26):
        kept = np.arange(52) // 2 != site
        missed = np.linalg.solve(gram * kept + bending, right * kept) - alone.coef.ravel()
        total += (missed * ~kept) @ gram @ (missed * ~kept)
    assert_allclose(_dense.Plate.over(COORDS).smoother(estimates).scorer()(smoothing), total)


def test_image_solves_the_difference_equations(rng):
    cube = image(rng, (9, 12))[0]
    eyes = np.eye(9), np.eye(12)
    penalty = 0
    for down, across, times in ((2, 0, 1), (0, 2, 1), (1, 1, 2)):
        bend = np.kron(np.diff(eyes[0], down, axis=0), np.diff(eyes[1], across, axis=0))
        penalty += times * bend.T @ bend
    gram, right = normal_equations(cube.reshape(60, -1).T, 2)
    system = gram + np.kron(penalty, np.diag([30, 1e5]))
    field = ts.fit_ar_image(cube, order=2, smoothing=[30, 1e5], debias=False)
    assert_allclose(field.coef.ravel(), np.linalg.solve(system, right), atol=1e-5)
    ratio = field.se.reshape(-1, 2) / np.sqrt(np.diag(np.linalg.inv(system))).reshape(-1, 2)
    assert_allclose(ratio.mean(axis=0), 1, atol=0.15)


def test_smoothing_halves_the_error(rng):
    cube, truth = image(rng)
    cube[:, rng.random(truth.shape) < 0.2] = cube[:, :9, :12] = np.nan
    fields = [
        (ts.fit_ar_field(RECORDING.values, RECORDING.layout.coords, order=3), RECORDING.coef),
        (ts.fit_ar_image(cube), truth[..., None]),
    ]
    for field, truth in fields:
        errors = [np.nanmean((fit.coef - truth) ** 2) for fit in (field, field.least_squares)]
        assert errors[0] < errors[1] / 2
        assert np.mean((np.abs(field.coef - truth) < 1.96 * field.se)[field.status == 0]) > 0.85


def test_debiasing(rng):
    cube = signal.lfilter([1], [1, -0.5, 0.2], rng.normal(size=(60, 50, 50)), axis=0)[30:]
    plain = ts.fit_ar_image(cube, order=2, smoothing=1e4, errors=False, debias=False)
    field = ts.fit_ar_image(cube, order=2, smoothing=1e4)
    missed = field.coef - (0.5, -0.2)
    assert np.mean(plain.coef - (0.5, -0.2)) < -0.03 and abs(missed.mean()) < 0.008
    assert np.mean(np.prod(field.conf_int() - [[0.5], [-0.2]], axis=-1) < 0) > 0.93


@pytest.mark.parametrize(("coef", "times", "cloud"), [(0.9, 40, 0), (0.6, 60, 0.35)])
def test_debiasing_allows_for_persistence_and_gaps(rng, coef, times, cloud):
    cube = signal.lfilter([1], [1, -coef], rng.normal(size=(times + 50, 60, 60)), axis=0)[50:]
    cube[rng.random(cube.shape) < cloud] = np.nan
    field = ts.fit_ar_image(cube, smoothing=1e4, errors=False)
    assert abs(np.nanmean(field.coef) - coef) < 0.007


def test_an_allowed_rise(rng):
    field = ts.fit_ar_field(Y, COORDS, order=2, smoothing=[1, 4], rise=0.005)
    assert_allclose([field.rise, field.smoothing[1] / field.smoothing[0]], [0.005, 4], rtol=1e-3)
    assert_allclose(ts.fit_ar_image(image(rng)[0], rise=0.01, errors=False).rise, 0.01, rtol=1e-3)
    for options in ({"rise": 5}, {"smoothing": 1e30}):
        planes = ts.fit_ar_field(Y, COORDS, **options)
        assert_allclose(ts.detrend(planes.coef, COORDS, axis=0), 0, atol=1e-3)


def test_units_and_origin_change_nothing():
    plain = ts.fit_ar_field(Y, COORDS, order=2)
    moved = ts.fit_ar_field(1e-9 * (Y + 100), 1e3 * COORDS[:, ::-1] + 5e9, order=2)
    assert_allclose([*moved.smoothing, *moved.coef[0]], [*plain.smoothing, *plain.coef[0]], 1e-6)
    louder = Y * np.arange(1, 27)[:, None]
    same = [ts.fit_ar_field(y, COORDS, smoothing=9, weighted=True).coef for y in (Y, louder)]
    assert_allclose(*same)


def test_bad_sites_and_fields():
    y = np.stack([Y, Y, Y, np.ones_like(Y)])
    y[1, 3], y[1, 25], y[2, 6:] = np.nan, 7, np.nan
    field, kept = ts.fit_ar_field(y, COORDS, smoothing=20), np.r_[:3, 4:25]
    assert_allclose(field.coef[0], ts.fit_ar_field(Y, COORDS, smoothing=20).coef)
    assert_allclose(field.coef[1, kept], ts.fit_ar_field(Y[kept], COORDS[kept], smoothing=20).coef)
    assert_array_equal(field.status[1, [3, 25]], [Status.TOO_FEW, Status.CONSTANT])
    assert (field.status[2] == Status.TOO_FEW).all()  # one row of sites is left
    assert (field.status[3] == Status.CONSTANT).all()
    assert np.isnan(field.coef[field.status != 0]).all() and np.isnan(field.smoothing[2:]).all()
    assert (ts.fit_ar_image(np.ones((9, 5, 5))).status == Status.CONSTANT).all()
    assert (ts.fit_ar_field(Y, np.arange(26)).status == Status.OK).all()


@pytest.mark.parametrize(
    ("coords", "options", "message"),
    [
        (COORDS[[0, *range(25)]], {}, "coincide"),
        (np.arange(26)[:, None] * [1, 2], {}, "one line"),
        (COORDS[:9], {}, "a row for each"),
        (COORDS * np.nan, {}, "finite coordinates"),
        (COORDS, {"order": 99}, "fit_ar_image"),
        (COORDS, {"smoothing": [1, 2]}, "smoothing must"),
        (COORDS, {"smoothing": "gcv"}, "'cv'"),
        (COORDS, {"smoothing": 0, "rise": 0.1}, "cannot be 0"),
        (COORDS, {"anchor": -1}, "anchor must"),
    ],
)
def test_refusals(coords, options, message):
    with pytest.raises(ValueError, match=message):
        ts.fit_ar_field(Y, coords, **options)


def both(y, cube, **options):
    on_grid = ts.fit_ar_image(cube, smoothing=9, **options)
    chosen = ts.fit_ar_image(cube, errors=False, **options)
    return ts.fit_ar_field(y, COORDS, **options).se, on_grid.se, chosen.coef


def test_engines_agree(rng, engine):
    inputs = Y, image(rng, (5, 6))[0]
    narrow = both(*(values.astype("float32") for values in inputs), engine=engine)
    for found, expected in zip(narrow, both(*inputs), strict=True):
        assert found.dtype == "float32"
        assert_allclose(found, expected, atol=1e-4)


def test_stays_on_its_device(rng):
    xp, inputs = pytest.importorskip("array_api_strict"), (Y, image(rng, (5, 6))[0])
    away = [xp.asarray(values, device=xp.Device("device1")) for values in inputs]
    for found, expected in zip(both(*away), both(*inputs), strict=True):
        assert found.device == away[0].device
        assert_allclose(to_host(found), expected, atol=1e-5)


def test_labelled_and_lazy(rng):
    pytest.importorskip("dask")
    cube = np.stack([image(rng, (6, 7))[0] for _ in range(2)])
    labelled = xr.DataArray(
        cube, {"band": ["a", "b"], "x": np.arange(7.0)}, ("band", "t", "y", "x")
    )
    field = labelled.chunk(t=20, y=3).gpukit.fit_ar_image(dim="t", rise=0.01, errors=False)
    assert field.coef.chunks and field.smoothing.dims == ("band", "lag")
    assert field.conf_int().dims == ("band", "y", "x", "lag", "bound")
    found = field.to_xarray().compute().sel(band="b")
    assert_allclose(found.coef, ts.fit_ar_image(cube[1], rise=0.01, errors=False).coef)


def test_plots_and_summary(rng):
    field = ts.fit_ar_field(Y, COORDS, order=2, rise=0.01)
    assert "up 1.00%" in field.summary()
    assert_allclose(field.plot().axes[3].collections[0].get_array(), field.coef[:, 1])
    assert ts.fit_ar_image(image(rng)[0], smoothing=0).plot().axes[0].images
    assert len(RECORDING.layout.plot().axes[0].texts) == 103


def test_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/retina_fields.py"))
    assert "simulated" in capsys.readouterr().out and Path("retina_fields.png").exists()
