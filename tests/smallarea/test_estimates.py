import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from bench.area_studies import IOWA, estimate, surveys
from gpukit import Status
from gpukit._areas import Areas
from gpukit._arrays import to_host
from gpukit.smallarea import adaptive_fence, estimate_areas, fit_nested_error
from gpukit.smallarea._components import fit_components
from gpukit.smallarea._simulate import Replicates
from gpukit.smallarea._sums import reduce

PREDICTORS = ["eblup", "survey-regression", "synthetic", "obp"]


@pytest.fixture
def fit(survey):
    return fit_nested_error("y ~ a + b", data=survey.frame, groups="area")


def test_iowa_eblups_match_lme4(iowa, data):
    counties = pd.read_csv(data / "tables/bhf_counties.csv")
    clean = iowa.drop(32).to_numpy()
    fit = fit_nested_error(clean[:, 1], clean[:, 3:], groups=clean[:, 0])
    found = estimate_areas(fit, counties.iloc[:, 4:], areas=counties["CountyIndex"])
    expected = [122.196, 126.223, 106.696, 108.443, 144.281, 112.141]
    expected += [112.804, 121.999, 115.327, 124.420, 106.904, 143.015]
    assert_allclose(found.mean, expected, atol=6e-4)


def test_the_eblup_adds_predictions_for_unseen_units_to_the_sample(survey, fit):
    found = estimate_areas(fit, survey.table, sizes="N")
    sums = survey.frame.groupby("area").sum().reindex(range(12), fill_value=0)
    unseen = 40 - found.count
    rest = 40 * survey.means - sums[["a", "b"]].to_numpy()
    effects = np.append(fit.area_effect, [0, 0])
    assert_allclose(found.total, sums["y"] + rest @ fit.coef[1:] + unseen * (fit.coef[0] + effects))
    assert_allclose(found.conf_int(total=True), 40 * found.conf_int())
    assert np.isnan(estimate_areas(fit, survey.table).total).all()


@pytest.mark.parametrize(("predictor", "weight"), [("synthetic", 0), ("survey-regression", 1)])
def test_fixed_weights_have_the_error_of_their_linear_form(survey, fit, predictor, weight):
    found = estimate_areas(fit, survey.table, predictor=predictor)
    X, means = np.c_[np.ones(50), survey.X], np.c_[np.ones(12), survey.means]
    Z = 1.0 * (survey.area[:, None] == np.arange(12))
    V = fit.error_variance * np.eye(50) + fit.area_variance * Z @ Z.T
    coef = fit.cov @ np.linalg.solve(V, X).T
    linear = means @ coef + weight * (Z / np.maximum(Z.sum(0), 1)).T @ (np.eye(50) - X @ coef)
    assert_allclose(found.mean, linear @ survey.y)
    missed = ((linear @ Z - np.eye(12)) ** 2).sum(1)
    assert_allclose(found.mse, fit.area_variance * missed + fit.error_variance * (linear**2).sum(1))


def test_observed_best_prediction_minimises_its_criterion(survey, fit):
    frame, means = survey.frame.set_index("area"), survey.means[:10]
    averages, count = frame.groupby("area").mean().to_numpy(), np.bincount(survey.area)
    within = frame.to_numpy() - averages[survey.area]
    slopes, (rss,) = np.linalg.lstsq(within[:, 1:], within[:, 0])[:2]
    direct = averages[:, 0] + (means - averages[:, 1:]) @ slopes
    factor = (1 - count / 40) / count

    def weight(point):
        return 1 - (1 - count / 40) / (1 + count * np.exp(point[3]))

    def criterion(point):
        bias = (direct - point[0] - means @ point[1:3]) ** 2 - factor * rss / 38
        variance = factor * np.sum((within @ [1, -point[1], -point[2]]) ** 2) / 40
        return np.sum((1 - weight(point)) ** 2 * bias + weight(point) ** 2 * variance)

    best = optimize.minimize(criterion, [5, 2, 0, 0], tol=1e-9).x
    residual = averages[:, 0] - best[0] - averages[:, 1:] @ best[1:3]
    found = estimate_areas(fit, survey.table, sizes="N", predictor="obp", replicates=10)
    assert_allclose(
        found.mean[:10], best[0] + means @ best[1:3] + weight(best) * residual, atol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml"},
        {"method": "constants"},
        {"predictor": "survey-regression"},
        {"predictor": "synthetic"},
        {"mse": "bootstrap", "replicates": 30},
        {"predictor": "obp", "replicates": 30},
    ],
    ids=str,
)
def test_intervals_cover_and_errors_are_the_right_size(options):
    resampled = "replicates" in options
    case = surveys([*IOWA, 0] * 3, 1, 80 if resampled else 400)
    found = estimate(case, **options)
    low, high = np.moveaxis(found.conf_int(), -1, 0)
    assert 0.92 < np.mean((low < case.truth) & (case.truth < high)) < 0.97
    true = np.mean((found.mean - case.truth) ** 2)
    assert found.mse.mean() == pytest.approx(true, rel=0.15 if resampled else 0.04)


def test_drawn_sums_are_those_of_drawn_rows(survey, rng):
    areas, X = Areas(survey.area, np.arange(10)), np.c_[np.ones(50), survey.X, survey.area]
    with np.errstate(all="ignore"):
        sums = reduce(survey.y[None], X, areas, alone=True).sums
        model = fit_components(sums, "reml")
        drawn = Replicates(0, slice(0, 2000), sums.count).sample(sums, model)[0]
        ours = fit_components(drawn, "reml")
    area_sd, error_sd = np.sqrt(model.variance)
    y = area_sd * rng.normal(size=(2000, 10))[:, survey.area] + error_sd * rng.normal(
        size=(2000, 50)
    )
    theirs = fit_nested_error(y, X, groups=survey.area, intercept=False)
    assert stats.ks_2samp(ours.variance.area[:, 0], theirs.area_variance).pvalue > 0.01
    assert stats.ks_2samp(ours.variance.error[:, 0], theirs.error_variance).pvalue > 0.01
    for df in (1, 2, 38, 10**6):
        with np.errstate(all="ignore"):
            squares = Replicates(0, slice(0, 4000), sums.count)._chi_squared(np.array([1.0 * df]))
        assert stats.kstest(squares[:, 0], stats.chi2(df).cdf).pvalue > 0.01


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_areas_join_by_label_and_follow_the_units(survey, fit, rng, predictor):
    options = {"sizes": "N", "predictor": predictor, "mse": "bootstrap", "replicates": 10}
    table = survey.table.assign(N=40 + np.arange(12))
    table.loc[3, "a"] = np.nan
    plain, order = estimate_areas(fit, table, **options), rng.permutation(12)
    frame = survey.frame.sample(frac=1, random_state=0).eval("y = 1000 * y + 1e6")
    moved = fit_nested_error("y ~ a + b", data=frame, groups="area")
    moved = estimate_areas(moved, table.iloc[order], **options, memory="100kB")
    assert_array_equal(moved.areas, order)
    assert_allclose((moved.mean - 1e6) / 1000, plain.mean[order], atol=1e-6)
    assert_allclose(moved.total_se / 1000, plain.total_se[order], rtol=1e-6)
    assert_array_equal(plain.status == Status.TOO_FEW, np.arange(12) == 3)
    assert_array_equal(np.isnan(plain.mean), np.arange(12) == 3)
    assert (plain.weight[10:] == 0).all() and plain.se[10:].min() > plain.se[9] * (
        predictor != "synthetic"
    )


def test_every_way_to_give_labels_and_sizes(survey, fit):
    table = survey.table.assign(N=40 + np.arange(12))
    expected = estimate_areas(fit, table, sizes="N").total[::-1]
    back = table[::-1].reset_index(drop=True)
    for population, options in [
        (back, {"sizes": back["N"]}),
        (back.set_index("area"), {"sizes": dict(table["N"])}),
        (back.to_dict("list"), {"sizes": list(back["N"])}),
        (back.rename(columns={"area": "id"}), {"areas": "id", "sizes": "N"}),
        (back.set_index("area").to_xarray(), {"sizes": "N"}),
    ]:
        assert_allclose(estimate_areas(fit, population, **options).total, expected)
    named = fit_nested_error(
        survey.frame["y"], survey.frame[["b", "a"]], groups=survey.frame["area"]
    )
    assert_allclose(estimate_areas(named, back, sizes="N").total, expected, rtol=1e-7)
    plain = fit_nested_error(survey.y, survey.X, groups=survey.area)
    for population in (back.set_index("area")[["a", "b"]], back[["area", "a", "b"]]):
        options = {"areas": "area"} if "area" in population else {}
        found = estimate_areas(plain, population, sizes=back["N"].to_numpy(), **options)
        assert_allclose(found.total, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(2), {}, "the sample has the area 2, which the table of areas does not"),
        (lambda t: t.astype({"area": str}), {}, "is the area '0' meant"),
        (lambda t: pd.concat([t, t[:1]]), {}, "lists the area 0 twice"),
        (lambda t: t.replace({"area": {11: np.nan}}), {}, "a row without a label"),
        (lambda t: t.drop(columns="area"), {}, "give areas="),
        (lambda t: t.drop(columns="b"), {}, "no column 'b'"),
        (lambda t: t.assign(N=10), {"sizes": "N"}, "'9' has the size 10 and 17 sampled rows"),
        (lambda t: t, {"sizes": [1, 2]}, "each of the 12 areas"),
        (lambda t: t, {"predictor": "obp", "mse": "analytic"}, "no analytic error"),
    ],
)
def test_bad_tables(survey, fit, change, options, message):
    with pytest.raises(ValueError, match=message):
        estimate_areas(fit, change(survey.table), **options)


def test_a_term_is_made_from_means_only_where_that_is_right(survey, rng):
    regions = np.array(list("nsnsnsnsnsns"))
    frame = survey.frame.assign(region=regions[survey.area], soil=rng.choice(["clay", "sand"], 50))
    table = survey.table.assign(region=regions)

    def means(formula, table):
        return estimate_areas(fit_nested_error(formula, data=frame, groups="area"), table).mean

    south = regions == "s"
    X, population = (
        np.c_[a, s, a * s] for a, s in [(frame.a, south[survey.area]), (table.a, south)]
    )
    by_hand = fit_nested_error(survey.y, X, groups=survey.area)
    expected = estimate_areas(by_hand, population, areas=range(12)).mean
    assert_allclose(means("y ~ scale(a) * region", table), expected, rtol=1e-7)
    for term in ("I(a**2)", "a:b", "log(a + 9)"):
        with pytest.raises(ValueError, match="does not follow from the means"):
            means(f"y ~ a + {term}", table)
    with pytest.raises(ValueError, match=r"soil\[T.sand\]"):
        means("y ~ soil", table.assign(soil="clay"))
    given = table.assign(**{"I(a ** 2)": 2.0, "square": 2.0})
    frame["square"] = frame.a**2
    assert_allclose(means("y ~ I(a**2)", given), means("y ~ square", given))


def test_a_census_has_no_error_and_no_area_variance_is_an_answer(survey, fit):
    table = survey.table.copy()
    table.loc[9, ["a", "b", "N"]] = [*survey.X[-17:].mean(axis=0), 17]
    found = estimate_areas(fit, table, sizes="N")
    assert_allclose(found.conf_int()[9], survey.y[-17:].mean())

    flat = survey.frame.assign(y=survey.y - survey.frame.groupby("area").y.transform("mean"))
    fit = fit_nested_error("y ~ 1", data=flat, groups="area")
    for predictor in PREDICTORS:
        found = estimate_areas(fit, survey.table, predictor=predictor, replicates=10)
        assert (found.status == Status.BOUNDARY).all() and (found.se > 0).all()
        assert_allclose(found.mean, 0, atol=1e-9)


def everything(convert, survey, **options):
    y = np.stack([survey.y, np.where(survey.area == 3, np.nan, -survey.y), np.nan * survey.y])
    y, X = convert(y), convert(survey.X)
    fit = fit_nested_error(y, X, groups=survey.area, **options)
    table = {"areas": range(12), "sizes": [40] * 12, "replicates": 10, **options}
    found = [estimate_areas(fit, survey.means, predictor=p, **table) for p in ("eblup", "obp")]
    constants = fit_nested_error(y, X, groups=survey.area, method="constants", **options)
    fence = adaptive_fence(y, X, groups=survey.area, criterion="mspe", replicates=10, **options)
    return [fit.conf_int(), constants.df, *(f.conf_int() for f in found), fence.bic, fence.curve]


def test_engines_agree(survey, engine):
    expected = everything(np.asarray, survey, engine="numpy", memory="100kB")
    for ours, theirs in zip(everything(np.asarray, survey, engine=engine), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("library", ["torch", "array_api_strict", "dask.array"])
def test_results_keep_the_array_type_and_width(survey, library):
    xp = pytest.importorskip(library)
    where = {"device": xp.Device("device1")} if hasattr(xp, "Device") else {}

    def convert(array):
        return xp.asarray(array.astype("float32"), **where)

    like = convert(survey.y)
    for ours, theirs in zip(
        everything(convert, survey), everything(np.asarray, survey), strict=True
    ):
        assert type(ours) is type(like) and ours.dtype == like.dtype
        assert getattr(ours, "device", None) == getattr(like, "device", None)
        assert_allclose(to_host(ours), theirs, rtol=1e-3, atol=1e-4)


def test_labelled_batches_frames_and_plots(survey):
    y = xr.DataArray([survey.y, -survey.y], {"crop": ["corn", "soy"]}, ("crop", "unit"))
    fit = fit_nested_error(y, survey.X, groups=survey.area)
    found = estimate_areas(fit, xr.DataArray(survey.means, {"area": range(12)}, ("area", "term")))
    frame = found.to_pandas()
    assert_allclose(frame.loc["soy", "lower"], -frame.loc["corn", "upper"])
    assert "12 areas, 95% intervals: OK 24" in found.summary() and "soy" in found.summary()
    assert len(found.plot(1).axes[0].get_yticklabels()) == 12
    with pytest.raises(ValueError, match="one series"):
        found.plot()


def test_sizes_whose_labels_look_like_row_numbers_join_by_label(survey):
    fit = fit_nested_error("y ~ a", data=survey.frame, groups="area")
    table = survey.table.assign(N=np.arange(12) + 40)
    sizes, table = table.set_index("area").N, table[::-1].reset_index(drop=True)
    expected = estimate_areas(fit, table, sizes="N").total
    for given in (sizes, table.N):
        assert_array_equal(estimate_areas(fit, table, sizes=given).total, expected)
    with pytest.raises(ValueError, match="labels or the row numbers"):
        estimate_areas(fit, table, sizes=sizes.rename_axis(None))
