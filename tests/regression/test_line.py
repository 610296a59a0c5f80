import numpy as np
import pytest
from scipy import optimize

from gpukit import Status
from gpukit.regression import fit_line, fit_m, fit_mm

# Direction, its options, and the noise in x and y that it assumes for a slope of 2.
MODELS = [
    ("direct", {}, 0, 0.6),
    ("inverse", {}, 0.3, 0),
    ("orthogonal", {}, 0.4, 0.4),
    ("deming", {"variance_ratio": 9}, 0.3, 0.9),
    ("rma", {}, 0.4, 0.8),
]


def simulate(rng, in_x, in_y, shape):
    truth, first, second = rng.normal(size=(3, *shape))
    return 1 + 2 * (truth + 3) + in_y * second, truth + 3 + in_x * first


@pytest.mark.parametrize(("direction", "options", "in_x", "in_y"), MODELS)
def test_intervals_cover(direction, options, in_x, in_y, rng):
    y, x = simulate(rng, in_x, in_y, (1500, 100))
    bounds = fit_line(y, x, direction=direction, method="bisquare", **options).conf_int()
    covered = np.mean((bounds[..., 0] < [1, 2]) & (bounds[..., 1] > [1, 2]), axis=0)
    assert (covered > 0.93).all() and (covered < 0.97).all()


@pytest.mark.parametrize(("direction", "options", "in_x", "in_y"), MODELS)
def test_outliers_in_both_variables(direction, options, in_x, in_y, rng):
    y, x = simulate(rng, in_x, in_y, (10_000,))
    x[:1500], y[1500:3000] = x[:1500] + 30, y[1500:3000] + 40
    fit = fit_line(y, x, direction=direction, **options)
    assert fit.coef[1] == pytest.approx(2, abs=0.04) and fit.status == Status.OK


@pytest.mark.parametrize(
    ("direction", "ratio"), [("orthogonal", None), ("deming", 4), ("rma", None)]
)
def test_the_line_minimises_the_loss_of_its_distances(direction, ratio, rng):
    y, x = simulate(rng, 0.5, 0.5, (200,))
    y[:9] += 8
    fit = fit_line(y, x, direction=direction, method="huber", variance_ratio=ratio)

    def stretch(slope):
        return np.sqrt(abs(slope) if direction == "rma" else (ratio or 1) + slope**2)

    def distances(line):
        return (y - line[0] - line[1] * x) / stretch(line[1])

    limit, tight = 1.345 * fit.scale / stretch(fit.coef[1]), dict.fromkeys(("xtol", "ftol"), 1e-14)
    peer = optimize.least_squares(distances, [0, 1], loss="huber", f_scale=limit, **tight)
    np.testing.assert_allclose(fit.coef, peer.x, atol=1e-5)


def test_swapping_the_variables(rng):
    y, x = simulate(rng, 0.5, 0.5, (3, 80))
    for direction, other in (("orthogonal",) * 2, ("rma",) * 2, ("inverse", "direct")):
        one = fit_line(-y, x, direction=direction, method="huber")
        back = fit_line(x, -y, direction=other, method="huber")
        np.testing.assert_allclose(one.coef[:, 1] * back.coef[:, 1], 1, rtol=1e-6)
        np.testing.assert_allclose(one.se[:, 1], back.se[:, 1] / back.coef[:, 1] ** 2, rtol=1e-5)


def test_direct_is_the_plain_fit_in_any_layout(rng):
    y, x = simulate(rng, 0, 1, (3, 50))
    np.testing.assert_array_equal(fit_line(y.T, x.T, axis=0).coef, fit_mm(y, x[..., None]).coef)
    fit = fit_line("y ~ x", data={"y": y[0], "x": x[0]}, method="huber")
    np.testing.assert_allclose(fit.se, fit_m(y[0], x[0]).se)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + z", {}, "an intercept and one term"),
        ("y ~ x", {"direction": "deming"}, "needs variance_ratio"),
        ("y ~ x", {"variance_ratio": 2}, "no other direction"),
        ("y ~ x", {"direction": "rma", "method": "lts"}, "'mm', 'huber', 'bisquare'; got 'lts'"),
    ],
)
def test_wrong_options(formula, options, message, rng):
    with pytest.raises(ValueError, match=message):
        fit_line(formula, data=dict(zip("xyz", rng.normal(size=(3, 9)), strict=True)), **options)


@pytest.mark.parametrize("direction", ["inverse", "orthogonal"])
def test_float32_responses_keep_a_distant_origin_and_small_units(direction, rng):
    x, noise = rng.normal(size=(2, 50))
    y, options = 2 * x + noise / 2, {"direction": direction, "method": "huber"}
    expected = fit_line(y, x, **options)
    for unit, origin in ((1, 1e8), (1e-12, 0)):
        found = fit_line((y * unit).astype("f4"), x * unit + origin, **options)
        assert found.coef.dtype == found.se.dtype == np.float32
        np.testing.assert_allclose(found.coef[1], expected.coef[1], rtol=1e-4)
        np.testing.assert_allclose(found.se[1], expected.se[1], rtol=1e-3)


def test_an_inverse_line_through_a_constant_x_has_no_slope(rng):
    found = fit_line(rng.normal(size=60), np.ones(60), direction="inverse")
    assert found.status == Status.SINGULAR and np.isnan(found.coef).all()
