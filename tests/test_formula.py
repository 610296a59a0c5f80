import numpy as np
import pandas as pd
import pytest

from gpukit.regression import fit_m


@pytest.fixture
def table(rng):
    x, site = rng.uniform(1, 5, 60), rng.choice(["a", "b", "c"], 60)
    y = np.log(x) + (site == "b") + 0.1 * rng.normal(size=60)
    return pd.DataFrame({"y": y, "x": x, "site": site, "dry mass": x**2}, index=[7] * 60)


def test_formula_equals_arrays(table):
    table.iloc[3, 2], table.iloc[5, 1], table.iloc[8, 0] = None, np.nan, np.nan
    fit = fit_m("y ~ np.log(x) + site + sqrt(`dry mass`)", data=table)
    rows = table.dropna()
    design = np.column_stack([np.log(rows.x), rows.site == "b", rows.site == "c", rows.x])
    np.testing.assert_allclose(fit.coef, fit_m(rows.y, design).coef, atol=1e-8)
    assert fit.count == 57 and fit.terms[:3] == ("intercept", "np.log(x)", "site[T.b]")
    np.testing.assert_allclose(fit.predict(rows[:2]), fit.predict()[:2])
    with pytest.raises(ValueError, match="never saw: 'z'"):
        fit.predict(rows.assign(site="z"))


def test_intercepts_and_several_responses(table):
    assert fit_m("y ~ x - 1", data=table).terms == ("x",)
    assert fit_m("y ~ site", data=table, intercept=False).coef.shape == (3,)
    assert fit_m("y ~ 1", data=table).count == 60
    both = fit_m("y + `dry mass` ~ x", data=table)
    np.testing.assert_allclose(both.coef[1], fit_m(table["dry mass"], table.x).coef)


def test_dates_count_in_years():
    dates = pd.date_range("2000", periods=20, freq="1461D")
    fit = fit_m("y ~ date", data={"date": dates, "y": 8.0 * np.arange(20)})
    assert fit.coef[1] == pytest.approx(2)


@pytest.mark.parametrize(
    "term",
    [
        "open('ran', 'w')",
        "{open('ran', 'w')}",
        "I(__import__('pathlib').Path('ran').touch())",
        "I(x.to_csv('ran'))",
        "np.save('ran', x)",
        "log(open('ran', 'w'))",
        "C(site, contrasts=open('ran', 'w'))",
        "I([open('ran', 'w') for x in x])",
        "I(x + '`' + open('ran', 'w') + '`')",
        "I(9**9**9)",
        "I(x * ('a' * 9999999999))",
        "poly(x, 99999)",
        "(x + site)**99999",
    ],
)
def test_a_formula_runs_no_code(table, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in (f"y ~ {term}", f"{term} ~ x"):
        with pytest.raises(ValueError, match=r"not allowed|limited|cannot read"):
            fit_m(formula, data=table)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Site", "no column 'Site'; did you mean 'site'"),
        ("x + y", "looks like"),
        ("y ~ x +", "cannot read"),
        ("site ~ x", "must hold numbers"),
        ("y ~ C(x):C(y)", "limit of 1,000 columns"),
    ],
)
def test_wrong_formulas(table, formula, message):
    with pytest.raises(ValueError, match=message):
        fit_m(formula, data=table)
