import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RBFInterpolator, make_smoothing_spline

from gpukit import Status
from gpukit.spatial import ThinPlate, cubic_spline, krige, median_polish, thin_plate_spline
from gpukit.spatial._penalty import thin_plate_penalty


@pytest.fixture
def curve(rng):
    x = np.sort(rng.uniform(0, 10, 50))
    return np.sin(x) + rng.normal(0, 0.3, 50), x


def test_cubic_matches_scipy(curve, rng, engine):
    (y, x), weights, between = curve, rng.uniform(0.5, 2, 50), np.linspace(0.5, 9.5, 7)
    found = cubic_spline(y, x, smoothing=0.3, weights=weights, engine=engine)
    expected = make_smoothing_spline(x, y, weights, lam=0.3)
    assert_allclose(found.fitted, expected(x), atol=1e-8)
    assert_allclose(found.predict(between), expected(between), atol=1e-8)
    assert_allclose(
        cubic_spline(y, x, engine=engine).fitted, make_smoothing_spline(x, y)(x), atol=1e-4
    )
    through = cubic_spline(y, x, smoothing=0, engine=engine).predict(between)
    assert_allclose(through, CubicSpline(x, y, bc_type="natural")(between), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "expected", "tol"),
    [  # Tps(x, y, scale.type = "unscaled", ...): lambda, eff.df, tauHat.GCV, and two predictions
        (
            {"smoothing": 1e-3},
            [1e-3, 21.19630683, 0.07791544086, 0.5570558171, -0.1726568931],
            1e-8,
        ),
        ({"df": 10}, [0.009540524529, 10, 0.1365034909, 0.4974130996, -0.3501685118], 1e-5),
        ({}, [0.0004946775131, 25.68834824, 0.06701990379, 0.5532710491, -0.1437535288], 1e-2),
    ],
)
def test_thin_plate_matches_fields(engine, options, expected, tol):
    i = np.arange(1.0, 41)
    sites = i[:, None] * [0.618034, 0.414214] % 1
    values = np.sin(5 * sites[:, 0]) * sites[:, 1] + 0.1 * np.sin(i**2)
    fit = thin_plate_spline(values, sites, **options, engine=engine)
    found = [fit.smoothing, fit.df, fit.scale, *fit.predict([[0.3, 0.6], [1.1, 0]])]
    assert_allclose(found, expected, rtol=tol)


def test_thin_plate_is_kriging_and_scipys_and_the_penalised_fit(field):
    values, sites, points = field[0], field[1] * 700 + 4e6, field[2] * 700 + 4e6
    spline = thin_plate_spline(values, sites, smoothing=90)
    kriged = krige(values, sites, np.vstack([sites, points]), model=ThinPlate(2, 180), smooth=True)
    assert_allclose(kriged.mean, np.r_[spline.fitted, spline.predict(points)], atol=1e-10)
    scipys = RBFInterpolator(sites, values, smoothing=8 * np.pi * 90)
    assert_allclose(spline.predict(points), scipys(points), atol=1e-8)
    penalised = np.linalg.solve(np.eye(60) + 90 * thin_plate_penalty(sites), values)
    assert_allclose(spline.fitted, penalised, atol=1e-8)


def test_ocv_is_the_error_of_refits_and_is_minimised(curve):
    y, x = curve
    best = cubic_spline(y, x, smoothing="ocv")
    refits = cubic_spline(np.where(np.eye(50), np.nan, y), x, smoothing=float(best.smoothing))
    assert_allclose(best.ocv, np.mean((y - np.diag(refits.fitted)) ** 2))
    for factor in (0.1, 0.98, 1.02, 10):
        assert cubic_spline(y, x, smoothing=float(best.smoothing) * factor).ocv > best.ocv


@pytest.mark.parametrize("options", [{}, {"smoothing": "ocv"}, {"df": 6}])
def test_a_batch_with_gaps_equals_a_loop(curve, rng, engine, options):
    y, x = curve
    batch = y + rng.normal(0, 0.1, (24, 50))
    batch[1, ::3], batch[7, :9], batch[2], batch[3, 1:], batch[4] = *[np.nan] * 4, 3 * x + 1
    found = cubic_spline(batch, x, **options, engine=engine)
    for k in (0, 1, 7):
        known = ~np.isnan(batch[k])
        alone = cubic_spline(batch[k, known], x[known], **options)
        assert_allclose(found.fitted[k], alone.predict(x), atol=1e-4)
    assert list(found.status[:5]) == [0, 0, Status.TOO_FEW, Status.TOO_FEW, Status.EXACT_FIT]
    assert np.isnan(found.fitted[2:4]).all()
    assert_allclose(found.fitted[4], 3 * x + 1)


def test_ties_order_units_and_dates(curve, rng):
    y, x = curve
    order, plain = rng.permutation(100), cubic_spline(y, x, smoothing=0.2)
    tied = cubic_spline(np.r_[y + 1, y - 1][order], np.r_[x, x][order], smoothing=0.4)
    assert_allclose(tied.predict(x), plain.fitted, atol=1e-8)
    chosen, moved = cubic_spline(y, x), cubic_spline(1e-7 * (y + 1e3), 1e9 * (x + 1e4))
    assert_allclose([moved.df, moved.smoothing], [chosen.df, chosen.smoothing * 1e27], rtol=1e-4)
    dates = np.datetime64("2001-01-01") + (x * 365.25 * 86400).astype("timedelta64[s]")
    assert_allclose(cubic_spline(y, dates, smoothing=0.2).predict(dates), plain.fitted, atol=1e-6)


def test_degenerate_sites(field):
    values, sites, _ = field
    with pytest.raises(ValueError, match="one line"):
        thin_plate_spline(values, 1e6 + sites[:, :1] * [1, 2])
    with pytest.raises(ValueError, match="coincide"):
        cubic_spline(values, np.ones(60))
    with pytest.raises(ValueError, match="from 3 to 60"):
        thin_plate_spline(values, sites, df=61)
    with pytest.raises(ValueError, match="at most 5,000"):
        cubic_spline(np.zeros(10**5))
    sites[:10, 1], sites[59] = 0.5, np.nan
    found = thin_plate_spline([np.where(np.arange(60) < 10, values, np.nan), 0 * values + 7], sites)
    assert list(found.status) == [Status.SINGULAR, Status.EXACT_FIT]
    assert_allclose(found.fitted[1], [*[7] * 59, np.nan])


def test_median_polish_matches_r(engine):
    # medpolish(matrix(round(10 * sin((1:30)^2)), 5, byrow = TRUE), eps = 0, maxiter = 200)
    grid = np.round(10 * np.sin(np.arange(1.0, 31) ** 2)).reshape(5, 6)
    found = median_polish(grid, tol=1e-12, engine=engine)
    assert_allclose(found.overall, -3.875)
    assert_allclose(found.row_effect, [0, -0.625, -2.625, 6.375, 1.625], atol=1e-9)
    assert_allclose(found.column_effect, [0.5, -2.75, 3.25, -0.5, 6.5, -0.5])
    assert_allclose(found.fitted + found.residual, grid, atol=1e-12)


def test_median_polish_ignores_outliers_and_gaps(rng):
    truth = rng.normal(size=(7, 1)) + rng.normal(size=8)
    grids = np.stack([truth, truth * np.nan, rng.normal(size=(7, 8))])
    grids[0, 1, 1], grids[0, 2, 3], grids[0, 6] = 500, np.nan, np.nan
    found = median_polish(grids, tol=1e-12)
    assert_allclose(found.fitted[0, :6], truth[:6], atol=1e-8)
    assert np.isnan(found.row_effect[0, 6]) and found.status[1] == Status.TOO_FEW
    assert_allclose(found.residual[2], median_polish(grids[2], tol=1e-12).residual)
    assert median_polish(grids[2], max_iter=1).status == Status.NOT_CONVERGED
