import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from gpukit import Status
from gpukit._arrays import to_host
from gpukit.spatial import BisquareBasis, _frk_basis, _frk_bins, fit_fixed_rank

METHODS = ["reml", "moments", "robust"]


def sample(rng, n=400, fields=()):
    sites = rng.random((n, 2))
    noise = 0.5 * rng.normal(size=(*fields, n))
    return 3 + np.sin(6 * sites[:, 0]) * np.cos(5 * sites[:, 1]) + noise, sites


def test_basis(rng):
    basis, points = BisquareBasis.over([[0, 0], [9, 9]], counts=(4, 16)), rng.uniform(0, 9, (9, 2))
    assert_allclose(basis.radius, [13.5] * 4 + [4.5] * 16)
    assert_allclose(np.unique(basis.knots), [0, 3, 6, 9])
    assert_allclose(
        basis(points), np.maximum(1 - (cdist(points, basis.knots) / basis.radius) ** 2, 0) ** 2
    )
    across = BisquareBasis([[179, 0]], 1000, lonlat=True)([[-179, 0]])
    assert_allclose(across, (1 - (2 * 6.3710088 * np.sin(np.radians(1))) ** 2) ** 2)


@pytest.mark.parametrize("region", [(-180, 180, -90, 90), (170, 190, 10, 20), (0, 360, 80, 90)])
def test_every_resolution_covers_its_part_of_the_sphere(rng, region):
    sites = rng.uniform(region[::2], region[1::2], (2000, 2))
    assert BisquareBasis.over(sites, counts=[40], lonlat=True)(sites).max(axis=1).min() > 0.4


@pytest.mark.parametrize("method", METHODS)
def test_equals_dense_universal_kriging(rng, method, monkeypatch):
    monkeypatch.setattr(_frk_basis, "PATCH", 32)
    (values, sites), points, extra = sample(rng), rng.random((70, 2)), rng.normal(size=470)
    basis = BisquareBasis.over(sites, counts=(4, 25))
    options = {"basis": basis, "method": method, "trend": 1, "covariates": extra[:400]}
    fit = fit_fixed_rank(values, sites, **options)
    assert np.linalg.eigvalsh(fit.covariance)[0] > 0

    places = np.vstack([sites, points])
    full = basis(places) @ fit.covariance @ basis(places).T + fit.nugget * np.eye(470)
    terms = np.column_stack([np.ones(470), places, extra])
    system = np.block([[full[:400, :400], terms[:400]], [terms[:400].T, np.zeros((4, 4))]])
    right = np.vstack([full[:400, 400:], terms[400:].T])
    weights, found = np.linalg.solve(system, right), fit.predict(points, covariates=extra[400:])
    assert_allclose(found.mean, values @ weights[:400])
    assert_allclose(found.variance, np.diag(full)[400:] - np.sum(weights * right, axis=0))
    smooth = fit.predict(points, covariates=extra[400:], smooth=True)
    assert_allclose(smooth.variance, found.variance - fit.nugget)

    monkeypatch.undo()
    assert_allclose(fit_fixed_rank(values, sites, **options).covariance, fit.covariance, atol=1e-7)


def test_reml_maximises_the_restricted_likelihood(rng):
    values, sites = sample(rng, 150)
    fit = fit_fixed_rank(values, sites, basis=BisquareBasis.over(sites, counts=(9, 36)))
    design, contrasts = fit.basis(sites), np.diff(np.eye(150), axis=0)

    def cost(logs):
        full = design * np.exp(logs[[0] * 9 + [1] * 36]) @ design.T + np.exp(logs[2]) * np.eye(150)
        full, data = contrasts @ full @ contrasts.T, contrasts @ values
        return np.linalg.slogdet(full)[1] + data @ np.linalg.solve(full, data)

    ours = np.log([*np.diag(fit.covariance)[[0, -1]], fit.nugget])
    assert fit.status == Status.OK and cost(ours) < optimize.minimize(cost, ours + 0.5).fun + 0.01


def test_binned_covariances_follow_their_definitions(rng):
    sizes = [5, 2, 16, 3, 1, 8]
    residuals, bins = rng.exponential(size=35), _frk_bins.Bins.of(np.repeat(range(6), sizes))
    kept = [part for part in np.split(residuals, np.cumsum(sizes)) if len(part) > 2]

    def square(values):
        return stats.median_abs_deviation(values, axis=None, scale="normal") ** 2

    def robust(a, b):
        return square(a) if a is b else (square(a[:, None] + b) - square(a[:, None] - b)) / 4

    moments = [[np.mean(a**2) if a is b else a.mean() * b.mean() for a in kept] for b in kept]
    assert_allclose(_frk_bins.moment_covariance(residuals, bins), moments)
    expected = [[robust(a, b) for a in kept] for b in kept]
    assert_allclose(_frk_bins.robust_covariance(residuals, bins), expected, atol=1e-12)


@pytest.mark.parametrize("fit", [_frk_bins.frobenius_fit, _frk_bins.l1_fit])
def test_fits_recover_an_exact_covariance(rng, fit):
    means, truth = rng.normal(size=(30, 4)), np.cov(rng.normal(size=(4, 9)))
    found = fit(means @ truth @ means.T + 0.7 * np.eye(30), _frk_bins.BinnedBasis.of(means))
    assert_allclose([*found[0].ravel(), found[1]], [*truth.ravel(), 0.7])


def test_least_absolute_deviations_reach_the_linear_programme(rng):
    design, responses = np.linalg.qr(rng.normal(size=(60, 8)))[0], rng.standard_t(2, (60, 3))
    ours = np.abs(responses - design @ _frk_bins.least_absolute(design, responses)).sum()
    dual = {"A_eq": design.T, "b_eq": np.zeros(8), "bounds": (-1, 1)}
    assert ours < -1.01 * sum(optimize.linprog(y, **dual).fun for y in responses.T)


def test_lifting_keeps_the_positive_variance():
    root, positive = _frk_bins.lifted(np.diag([-1.0, 1, 6]))
    assert positive
    assert_allclose(np.diag(root @ root.T), np.array([0, 2, 7]) * 7 / 9, atol=1e-5)
    assert not _frk_bins.lifted(np.diag([-3.0, -1]))[1]


def test_the_robust_nugget_resists_outliers(rng):
    values, sites = sample(rng, 1500)
    values[::20] += rng.normal(0, 10, 75)
    robust, moments = (fit_fixed_rank(values, sites, method=m).nugget for m in METHODS[:0:-1])
    assert 0.2 < robust < 0.45 and moments > 3


def test_intervals_cover(rng):
    sites, points = rng.random((600, 2)), rng.random((100, 2))
    basis = BisquareBasis.over(sites, counts=[25])
    coef = rng.normal(size=(100, 25))
    fit = fit_fixed_rank(coef @ basis(sites).T + rng.normal(size=(100, 600)), sites, basis=basis)
    for smooth in (True, False):
        truth = coef @ basis(points).T + (not smooth) * rng.normal(size=(100, 100))
        low, high = np.moveaxis(fit.predict(points, smooth=smooth).conf_int(), -1, 0)
        assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97


@settings(max_examples=8)
@given(st.sampled_from(METHODS), st.integers(-12, 12), st.floats(-1e6, 1e6))
def test_units_and_origin(method, power, shift):
    (values, sites), unit = sample(np.random.default_rng(1)), 10.0**power
    plain = fit_fixed_rank(values, sites, method=method, trend=1).predict(sites[:9])
    sites = (sites + shift) * unit
    moved = fit_fixed_rank((values + shift) / unit, sites, method=method, trend=1).predict(
        sites[:9]
    )
    assert_allclose([moved.mean * unit - shift, moved.se * unit], [plain.mean, plain.se], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_bad_fields_and_points(rng, method):
    values, sites = sample(rng, fields=(5,))
    values[1, ::7], values[2], values[3, 2:], values[4] = np.inf, 0.1, np.nan, np.nan
    sites[5], sites[6] = np.nan, sites[8]
    fit = fit_fixed_rank(values, sites, method=method)
    assert_array_equal(fit.status[2:], [Status.EXACT_FIT, Status.TOO_FEW, Status.TOO_FEW])
    assert_array_equal(fit.count, [399, 341, 399, 2, 0])
    found = fit.predict([[0.5, 0.5], [np.nan, 0], [9, 9]])
    alone = fit_fixed_rank(values[1], sites, method=method).predict([[0.5, 0.5]])
    assert_allclose(found.mean[1:3, 0], [alone.mean[0], 0.1])
    assert_array_equal(found.status[0, 1:], [Status.INVALID, Status.TOO_FEW])
    assert np.isnan(found.mean[3:]).all() and np.isnan(found.mean[:, 1:]).all()
    assert found.variance[2, 0] == 0 and fit.predict(np.empty((0, 2))).mean.shape == (5, 0)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("direction", [[1], [1, 0], [1, 2]])
def test_collinear_sites(rng, method, direction):
    along = rng.random(2000)
    values, sites = np.sin(4 * along) + 0.1 * rng.normal(size=2000), along[:, None] * direction
    found = fit_fixed_rank(values, sites, method=method).predict(sites)
    assert np.std(found.mean - np.sin(4 * along)) < 0.05
    if len(direction) == 2:
        assert fit_fixed_rank(values, sites, method=method, trend=1).status == Status.SINGULAR


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z, s: fit_fixed_rank(z, s * 0), "one place"),
        (lambda z, s: fit_fixed_rank(z[:99], s[:99], method="robust"), "more bins"),
        (lambda z, s: fit_fixed_rank(z, s, bins=50), "bins is for"),
        (lambda z, s: fit_fixed_rank(z, s, basis=BisquareBasis(s, 1), lonlat=True), "basis has"),
        (lambda z, s: fit_fixed_rank(z, s, covariates=s).predict(s), "2 too few"),
        (lambda z, s: BisquareBasis(s, 0), "radius must"),
        (lambda z, s: BisquareBasis.over(s, counts=[2000, 2000]), "3,000"),
    ],
)
def test_refusals(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(*sample(rng))


def predictions(values, sites, **options):
    fits = (fit_fixed_rank(values, sites, method=method, **options) for method in METHODS)
    return [fit.predict(sites[:9]).conf_int() for fit in fits]


def test_engines_agree(rng, engine):
    values, sites = sample(rng, 250, (2,))
    found = predictions(values.astype("float32"), sites, engine=engine)
    assert found[0].dtype == "float32"
    assert_allclose(found, predictions(values, sites), atol=1e-4)


def test_stays_on_its_device(rng):
    xp, (values, sites) = pytest.importorskip("array_api_strict"), sample(rng, 250)
    found = predictions(xp.asarray(values, device=xp.Device("device1")), sites)
    assert found[0].device == xp.Device("device1")
    assert_allclose(list(map(to_host, found)), predictions(values, sites))


def test_labelled_lazy_and_shown(rng):
    pytest.importorskip("dask")
    values, sites = sample(rng, fields=(2,))
    lazy = xr.DataArray(values.T, {"day": [1, 2]}, ("site", "day")).chunk(day=1, site=99)
    fit = lazy.gpukit.fit_fixed_rank(sites, dim="site")
    mean = fit.predict(sites[:4]).mean
    assert mean.chunks and mean.dims == ("day", "point")
    assert_allclose(mean.sel(day=2), fit_fixed_rank(values[1], sites).predict(sites[:4]).mean)
    assert "OK 2" in fit.summary() and fit.plot(1).axes[0].get_title() == "Knots"


def test_airs(rng, data):
    table = pd.read_csv(data / "tables/airs_co2_2003-05-01_03.csv")
    held, sites = rng.random(len(table)) < 0.1, table[["lon", "lat"]]
    found = fit_fixed_rank(table.co2avgret.mask(held), sites, lonlat=True).predict(sites[held])
    error = found.mean - table.co2avgret[held]
    assert error.std() < 0.9 * table.co2avgret.std()
    assert 0.93 < np.mean(np.abs(error) < 1.96 * found.se) < 0.97
