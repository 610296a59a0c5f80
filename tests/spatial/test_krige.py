import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import norm

from gpukit import Status
from gpukit.spatial import (
    Exponential,
    Linear,
    Matern,
    Spherical,
    ThinPlate,
    fit_variogram,
    krige,
    leave_one_out,
    variogram,
)

MEUSE, MODEL = Spherical(0.59, 900, 0.05), Exponential(1, 0.3, 0.1)
both = pytest.mark.parametrize("neighbours", [None, 12])


def assert_same(found, expected, tol=1e-8):
    assert_allclose(found.mean, expected.mean, rtol=tol, atol=tol)
    assert_allclose(found.variance, expected.variance, rtol=tol, atol=tol)


def test_meuse(meuse, engine):
    found = krige(*meuse[:2], [[181180, 333740], [179660, 331860]], model=MEUSE, engine=engine)
    assert_allclose(found.mean, [6.500892, 5.568432], atol=1e-6)
    assert_allclose(found.variance, [0.317980, 0.162729], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [  # krige(log(zinc) ~ ..., ~x + y, meuse, meuse.grid[c(1, 1500), ], vgm(...), beta, nmax)
        ({"mean": 5.9}, [6.453264481, 4.957117632, 0.3141894502, 0.1900942942]),
        ({"neighbours": 20}, [6.547952097, 4.851010242, 0.3427129259, 0.1917907911]),
        ({"trend": 1}, [6.588225975, 4.951449405, 0.3350874427, 0.1900983938]),
        ({"model": Linear(0.0006, 0.05)}, [6.684213569, 4.857310639, 0.2424379152, 0.1399103072]),
        (
            {"model": Exponential(0.59, 400, 0.05, angle=40, ratio=0.5)},
            [6.55290209, 4.86109485, 0.389924163, 0.3114222781],
        ),
        (
            {"model": Matern(0.59, 200, 0.05, 1.2), "neighbours": 20},
            [6.519359953, 4.824231741, 0.3417830518, 0.1638510929],
        ),
    ],
)
def test_kinds_match_gstat(meuse, engine, options, expected):
    points = [[181180, 333740], [180260, 331300]]
    found = krige(*meuse[:2], points, **{"model": MEUSE} | options, engine=engine)
    assert_allclose([*found.mean, *found.variance], expected, rtol=1e-8)


def test_cross_validation_matches_gstat(meuse):
    found = leave_one_out(*meuse[:2], model=MEUSE)  # krige.cv(log(zinc) ~ 1, ...)
    assert_allclose(np.mean(found.residual**2) ** 0.5, 0.3919770673)
    assert_allclose(np.mean(found.zscore**2) ** 0.5, 0.9085794751)
    assert "0.391977" in found.summary()


@both
def test_the_bordered_system_with_covariates(field, engine, neighbours):
    values, sites, points = field
    extra = {"covariates": 1e9 + np.exp(3 * sites[:, 0]), "point_covariates": 1e9 + points[:, 1]}
    options = {"model": MODEL, "trend": 2, "neighbours": neighbours, "engine": engine}
    found = krige(values, sites, points, **options, **extra)
    design, wanted = (
        np.column_stack([x**0, x, y, x * x, x * y, y * y, z - 1e9])
        for (x, y), z in zip((sites.T, points.T), extra.values(), strict=True)
    )
    for k, apart in enumerate(cdist(points, sites)):
        near = np.argsort(apart)[:neighbours]
        gamma = MODEL(cdist(sites[near], sites[near]))
        right = np.r_[MODEL(apart[near]), wanted[k]]
        system = np.block([[gamma, design[near]], [design[near].T, np.zeros((7, 7))]])
        weights = np.linalg.solve(system, right)
        assert_allclose(found.mean[k], weights[:-7] @ values[near], rtol=1e-7)
        assert_allclose(found.variance[k], weights @ right, rtol=1e-7)


@both
@pytest.mark.parametrize("kind", [{"mean": 0.2}, {}, {"trend": 1}])
def test_leaving_one_out_equals_leaving_it_out(field, neighbours, kind):
    values, sites, _ = field
    options = {"model": MODEL, "neighbours": neighbours} | kind
    found = leave_one_out(values, sites, **options)
    for k in (0, 31, 59):
        rest = krige(np.delete(values, k), np.delete(sites, k, 0), sites[[k]], **options)
        assert_allclose([found.mean[k], found.variance[k]], [*rest.mean, *rest.variance])
        assert_allclose(found.residual[k], values[k] - rest.mean[0])


@both
@pytest.mark.parametrize("smooth", [False, True])
def test_intervals_cover(rng, neighbours, smooth):
    places = rng.random((140, 2))
    signal = (
        rng.normal(size=(400, 140)) @ np.linalg.cholesky(np.exp(-cdist(places, places) / 0.3)).T
    )
    signal += 5 + 3 * places[:, 0]
    values = signal + rng.normal(0, 0.1**0.5, signal.shape)
    options = {"model": MODEL, "trend": 1, "neighbours": neighbours, "smooth": smooth}
    bounds = krige(values[:, :80], places[:80], places[80:], **options).conf_int()
    truth = (signal if smooth else values)[:, 80:]
    assert 0.94 < np.mean((bounds[..., 0] < truth) & (truth < bounds[..., 1])) < 0.96


@settings(max_examples=10)
@given(st.floats(-12, 12), st.floats(-1e6, 1e6), st.sampled_from([None, 12]))
def test_units_and_origins(power, origin, neighbours):
    rng, unit = np.random.default_rng(1), 10**power
    values, sites, points = rng.normal(size=30), rng.random((30, 2)), rng.random((5, 2))
    options = {"trend": 2, "neighbours": neighbours}
    expected = krige(values, sites, points, model=MODEL, **options)
    moved = [(places + origin) * unit for places in (sites, points)]
    model = Exponential(unit**-2, 0.3 * unit, 0.1 * unit**-2)
    found = krige((values + origin) / unit, *moved, model=model, **options)
    assert_allclose(found.mean * unit - origin, expected.mean, atol=1e-6)
    assert_allclose(found.variance * unit**2, expected.variance, rtol=1e-6)


@both
def test_a_batch_with_gaps_and_models_equals_a_loop(field, engine, neighbours):
    values, sites, points = field
    batch = np.stack([values, values**2, values, values * np.nan, -values, values])
    batch[2, :9], sites[20], points[3] = np.nan, np.nan, np.inf
    ranges, means = np.array([0.3, 0.5, 0.3, 0.3, 0.3, np.nan]), np.arange(6.0)
    options = {"neighbours": neighbours, "engine": engine, "memory": "150kB"}
    found = krige(batch, sites, points, model=Spherical(1, ranges), mean=means, **options)
    for k in (0, 1, 2, 4):
        known = ~np.isnan(batch[k] + sites[:, 0])
        own = {"model": Spherical(1, ranges[k]), "mean": k, "neighbours": neighbours}
        assert_same(found._pick(k), krige(batch[k, known], sites[known], points, **own))
    assert (found.status[[3, 5]] == Status.TOO_FEW).all() and np.isnan(found.mean[[3, 5]]).all()
    assert found.status[0, 3] == Status.INVALID and np.isnan(found.mean[:, 3]).all()
    held_out = leave_one_out(batch[2], sites, model=MODEL, **options)
    assert_array_equal(held_out.status == Status.INVALID, np.isnan(batch[2] + sites[:, 0]))


@pytest.mark.parametrize("neighbours", [None, 61])
@pytest.mark.parametrize(
    "model", [Spherical(1, 0.5), Linear(2), Matern(1, 0.1), ThinPlate()], ids=repr
)
def test_coincident_sites_with_no_nugget_are_averaged(field, engine, neighbours, model):
    values, sites, points = field
    far, points = [[50, 50]], np.vstack([points, sites[:2]])
    twice = np.r_[values[0] + 1, values[0] - 1, values[1:], 0], np.vstack([sites[0], sites, far])
    once = np.r_[values, 0], np.vstack([sites, far])
    found = krige(*twice, points, model=model, neighbours=neighbours, engine=engine)
    assert_same(found, krige(*once, points, model=model, neighbours=neighbours and 60), 1e-3)
    assert_allclose(found.mean[-2:], values[:2])


@both
def test_sites_are_honoured_unless_the_nugget_is_error(field, neighbours):
    values, sites, _ = field
    options = {"model": MODEL, "neighbours": neighbours}
    exact, beside = (krige(values, sites, sites + step, **options) for step in (0, 1e-8))
    smooth = krige(values, sites, sites, smooth=True, **options)
    assert_array_equal([exact.mean, exact.variance], [values, 0 * values])
    assert_allclose([smooth.mean, smooth.variance + 0.1], [beside.mean, beside.variance], atol=1e-6)


@both
def test_collinear_sites_give_a_trend_only_along_their_line(field, engine, neighbours):
    values, along = field[0], field[1][:, 0]
    sites, points = 5e6 + along[:, None] * [0.6, 0.8], 5e6 + np.array([[0.3, 0.4], [0.4, 0.3]])
    options = {"model": MODEL, "neighbours": neighbours, "engine": engine}
    found = krige(values, sites, points, trend=1, **options)
    assert list(found.status) == [Status.OK, Status.SINGULAR] and np.isnan(found.mean[1])
    assert_allclose(found.mean[0], krige(values, along, [0.5], trend=1, **options).mean, atol=1e-6)
    assert not krige(values, sites, points, **options).status.any()


@both
def test_a_constant_field(field, neighbours):
    values, (_, sites, points) = np.full(60, 0.1), field
    model = fit_variogram(variogram(values, sites))
    found = krige(values, sites, points, model=model, neighbours=neighbours)
    assert (found.mean == 0.1).all() and not found.variance.any()
    assert (found.status == Status.CONSTANT).all()


@both
def test_a_model_too_smooth_for_its_sites_is_singular(field, engine, neighbours):
    found = krige(*field, model=Matern(1, 1e4, 0, 10), neighbours=neighbours, engine=engine)
    assert (found.status == Status.SINGULAR).all() and np.isnan(found.mean).all()


@both
def test_the_sphere_is_locally_a_plane_even_at_the_date_line(field, neighbours):
    values, sites, points = field
    options = {"model": MODEL, "trend": 1, "neighbours": neighbours}
    degrees = [(xy - 0.5) / 111.19508 * [2, 1] + [180, 60] for xy in (sites, points)]
    degrees[0][:, 0] = (degrees[0][:, 0] + 180) % 360 - 180
    assert_same(krige(values, *degrees, lonlat=True, **options), krige(*field, **options), 1e-3)
    model = fit_variogram(variogram(values, degrees[0], lonlat=True))
    assert_same(*(krige(values, *degrees, model=model, lonlat=given) for given in (None, True)))
    with pytest.raises(ValueError, match="fitted with lonlat=True"):
        krige(values, *degrees, model=model, lonlat=False)


def test_crps_is_its_integral(field):
    found = krige(*field, model=MODEL)
    law = norm(found.mean[0], found.se[0])
    expected = quad(lambda x: law.cdf(x) ** 2, -9, 1)[0] + quad(lambda x: law.sf(x) ** 2, 1, 9)[0]
    assert_allclose(found.crps(np.ones(11))[0], expected)


def test_many_sites_refuse_the_dense_form_but_not_the_local(rng):
    sites = rng.random((100_000, 2))
    with pytest.raises(ValueError, match="set neighbours"):
        krige(sites[:, 0], sites, [[0.5, 0.5]], model=MODEL)
    found = krige(sites[:, 0], sites, [[0.5, 0.5]], model=MODEL, neighbours=8, trend=1)
    assert_allclose(found.mean, 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "spherical"}, "fit_variogram"),
        ({"model": Linear(1), "mean": 0}, "needs a model with a sill"),
        ({"model": ThinPlate(), "trend": 0}, "at least 1"),
        ({"model": Spherical(1, [1, 2])}, "batch of shape"),
        ({"mean": 0, "trend": 1}, "not both"),
        ({"trend": 2, "neighbours": 5}, "6 terms"),
        ({"neighbours": 0}, "at least 1"),
        ({"covariates": np.ones(60)}, "point_covariates"),
        ({"model": Linear(1, ratio=0.5), "lonlat": True}, "anisotropy needs"),
        ({"memory": "100kB"}, "set neighbours"),
    ],
)
def test_refusals(field, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        krige(*field, **{"model": MODEL} | options)
