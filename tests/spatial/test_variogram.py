from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from scipy.special import gamma, kv

from gpukit import Status
from gpukit.spatial import Exponential, Linear, Matern, Spherical, fit_variogram, variogram


def test_meuse(meuse, engine):
    options = {"bins": np.arange(0, 401, 100), "engine": engine}
    plain = variogram(*meuse[:2], **options)
    robust = variogram(*meuse[:2], estimator="cressie-hawkins", **options)
    assert_array_equal(plain.count, [52, 263, 381, 430])
    assert_allclose(plain.gamma, [0.129966, 0.209115, 0.295162, 0.383494], atol=1e-6)
    assert_allclose(robust.gamma, [0.103580, 0.173845, 0.245252, 0.362066], atol=1e-6)


def test_directions_and_residuals_match_gstat(meuse, engine):
    # variogram(log(zinc) ~ 1, ~x + y, meuse, alpha = 45 * 0:3, boundaries = c(0, 250, 500))
    options = {"bins": [0, 250, 500], "engine": engine}
    found = variogram(*meuse[:2], directions=[0, 45, 90, 135], **options)
    assert_array_equal(found.count, [[121, 320], [145, 320], [111, 248], [117, 219]])
    assert_allclose(found.gamma[:, 0], [0.2001238666, 0.1421372952, 0.2320565754, 0.3080781821])
    assert_allclose(found.distance[0], [175.0275728, 382.3171384])
    # The same with ~ sqrt(dist) and no alpha.
    found = variogram(*meuse[:2], covariates=meuse[2], **options)
    assert_allclose(found.gamma, [0.1253916633, 0.1608252496])


@pytest.mark.parametrize(
    ("options", "expected"),
    [  # fit.variogram(variogram(log(zinc) ~ 1, ~x + y, meuse), vgm(...), fit.method = 7 or 1)
        ({}, (0.590603, 896.982, 0.050657)),
        ({"model": "exponential"}, (0.718639, 449.741, 0)),
        ({"model": "matern"}, (0.567351, 201.193, 0.095064)),
        ({"weights": "pairs"}, (0.571097, 911.064, 0.065136)),
    ],
)
def test_fits_match_gstat(meuse, options, expected):
    model = fit_variogram(variogram(*meuse[:2]), **options)
    assert_allclose((model.partial_sill, model.range, model.nugget), expected, rtol=1e-3)
    assert model.status == Status.OK


def test_cressies_weights_are_those_of_the_fit(meuse):
    from scipy.optimize import curve_fit

    found = variogram(*meuse[:2])
    model = fit_variogram(found, weights="cressie")
    ours, sigma = (model.partial_sill, model.range, model.nugget), model(found.distance)
    theirs, _ = curve_fit(
        lambda h, *p: Spherical(*p)(h), found.distance, found.gamma, ours, sigma / found.count**0.5
    )
    assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_all_pairs_by_brute_force(rng, engine, dimensions):
    sites, values = rng.random((150, dimensions)), rng.normal(size=(3, 150))
    sites[1], sites[2, 0], values[1, ::3], values[2, 5] = sites[0], np.nan, np.nan, np.inf
    edges = [0, 0.06, 0.1, 0.15, 0.5]
    found = variogram(values, sites, bins=edges, engine=engine, memory="100kB")
    for k, row in enumerate(values):
        known = np.isfinite(row + sites[:, 0])
        apart, squares = pdist(sites[known]), pdist(row[known, None]) ** 2
        count = np.histogram(apart, edges)[0]
        assert_array_equal(found.count[k], count)
        assert_allclose(found.gamma[k], np.histogram(apart, edges, weights=squares)[0] / count / 2)


@given(st.floats(-9, 9), st.floats(-1e7, 1e7))
def test_a_lattice_is_binned_alike_in_any_unit_and_origin(power, origin):
    sites, unit = np.argwhere(np.ones((7, 7))), 10**power
    values, options = np.sin(np.arange(49.0) ** 2), {"directions": [0, 90]}
    expected = variogram(values, sites, bins=np.arange(6), **options)
    found = variogram(values, (sites + origin) * unit, bins=np.arange(6) * unit, **options)
    assert_array_equal(found.count, expected.count)
    assert_allclose(found.gamma, expected.gamma)
    assert_allclose(found.distance, expected.distance * unit, rtol=1e-7)


def test_distances_on_the_sphere_cross_the_date_line_and_the_pole():
    for sites in ([[179.5, 0], [-179.5, 0]], [[10, 89.5], [190, 89.5]]):
        found = variogram([0, 2], sites, bins=[0, 200], lonlat=True)
        assert_allclose([found.distance[0], found.gamma[0]], [111.195, 2], rtol=1e-4)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1, 2.5, 10])
def test_matern_is_the_bessel_form(smoothness):
    x = np.geomspace(1e-4, 200, 400)
    expected = 1 - 2 * (x / 2) ** smoothness * kv(smoothness, x) / gamma(smoothness)
    assert_allclose(Matern(1, 1, 0, smoothness)(x), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    "truth",
    [Spherical(2, 0.3, 0.5), Exponential(1e-9, 0.1), Matern(3, 0.05, 1, 2.5), Linear(4e6, 1e5)],
    ids=repr,
)
def test_a_model_is_recovered_from_its_own_curve(field, truth):
    found, name = variogram(*field[:2]), type(truth).__name__.lower()
    found = replace(found, gamma=truth(found.distance))
    model = fit_variogram(found, model=name, smoothness="auto" if name == "matern" else None)
    assert_allclose(model(found.distance), found.gamma, rtol=1e-5)
    assert fit_variogram(found, model=name, nugget=0.25).nugget == pytest.approx(0.25)


@pytest.mark.parametrize("angle", [30, 175])
def test_anisotropy_is_recovered(rng, angle):
    sites, truth = rng.random((250, 2)), Spherical(1, 0.4, 0.1, angle=angle, ratio=0.5)
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turned = sites @ [[s, 2 * c], [c, -2 * s]]
    covariance = truth.sill - truth(np.linalg.norm(turned[:, None] - turned, axis=-1))
    values = rng.normal(size=(60, 250)) @ np.linalg.cholesky(covariance).T
    model = fit_variogram(variogram(values, sites, directions=[0, 45, 90, 135]), pool=True)
    assert abs((model.angle - angle + 90) % 180 - 90) < 4
    assert_allclose([model.ratio, model.range, model.sill], [0.5, 0.4, 1.1], rtol=0.1)


def test_a_rise_within_the_first_bin_does_not_give_a_range(field):
    found = variogram(*field[:2])
    found = replace(found, gamma=np.r_[0.8, np.ones(14)])
    assert fit_variogram(found).status == Status.BOUNDARY
    assert fit_variogram(found, nugget=0).status == Status.OK


def test_a_batch_equals_a_loop_and_names_its_bad_fields(field):
    sites = field[1]
    values = np.sin(17 * sites[:, 0]) * np.cos(15 * sites[:, 1])
    batch = np.stack([values, 5 - 1e6 * values, 0 * values + 0.1, values * np.nan, sites[:, 0]])
    model, alone = fit_variogram(variogram(batch, sites)), fit_variogram(variogram(values, sites))
    assert list(model.status) == [0, 0, Status.CONSTANT, Status.TOO_FEW, Status.BOUNDARY]
    assert_allclose(model.range[:2], alone.range, rtol=1e-5)
    assert_allclose(model.sill[:4], [alone.sill, 1e12 * alone.sill, 0, np.nan], rtol=1e-5)
    assert fit_variogram(variogram(3 + sites[:, 0], sites, trend=1)).status == Status.CONSTANT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v, s: variogram(v, s.T), "a row for each place"),
        (lambda v, s: variogram(v, 0 * s), "all sites coincide"),
        (lambda v, s: variogram(v, s * np.nan), "finite coordinates"),
        (lambda v, s: variogram(v, s, bins=[0, 2, 1]), "rise"),
        (lambda v, s: variogram(v, s, bins=10**9), "at most 1000"),
        (lambda v, s: variogram(v, s * 100, lonlat=True), "latitude"),
        (lambda v, s: variogram(v, s, lonlat=True, directions=[0]), "plane coordinates"),
        (lambda v, s: fit_variogram(variogram(v, s, bins=2)), "needs 3 bins"),
        (lambda v, s: fit_variogram(variogram(v, s), anisotropic=True), "3 directions"),
        (lambda v, s: Spherical(1, 0), "range must be"),
        (lambda v, s: Spherical(np.nan, 1), "partial_sill must be"),
    ],
)
def test_refusals(field, call, message):
    with pytest.raises(ValueError, match=message):
        call(*field[:2])
