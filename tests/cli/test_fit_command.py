import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpukit.glm import fit_glm
from gpukit.regression import fit_m, fit_quantile

_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"höhe": _rng.uniform(0, 3000, 40).round(2), "site": _rng.choice(["NA", "é", "c"], 40)}
)
TABLE["dry mass"] = (0.5 * TABLE["höhe"] + _rng.normal(0, 50, 40)).round(2)
FORMULA = "`dry mass` ~ höhe"
CSV, GERMAN = TABLE.to_csv(index=False), TABLE.to_csv(index=False, sep=";", decimal=",")


@pytest.fixture
def fit(gpukit_cli):
    def run(path, *options, formula=FORMULA):
        code, output, errors = gpukit_cli("fit", "huber", path, formula, "--json", *options)
        assert code == 0, errors
        return json.loads(output)

    return run


def assert_clean_result(found):
    np.testing.assert_allclose(found["coef"], fit_m(FORMULA, data=TABLE).coef, rtol=1e-9)
    assert (found["count"], found["status"], found["version"]) == (40, "OK", 1)


TEXTS = {
    "plain": CSV.encode(),
    "bom and crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "cp1252": CSV.encode("cp1252"),
    "decimal commas": f"sep=;\n{GERMAN}".encode(),
    "title and blanks": (
        "Survey, 2020\n\n" + CSV.replace("\n", "\n,,\n") + "Source: us\n"
    ).encode(),
    "spaces": CSV.replace(",", " , ").replace("\n", " \n ").encode(),
    "total": f"{CSV}Total,,999\n".encode(),
    "repeated header": (CSV + CSV.splitlines()[0]).encode(),
    "other case": CSV.replace("dry mass", "Dry_Mass").encode(),
    "one pasted byte": CSV.encode().replace("é".encode(), b"\xe9", 1),
    "thousands": TABLE.to_csv(index=False, float_format="{:,.2f}".format).encode(),
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text_as_people_save_it(fit, variant):
    Path("t.csv").write_bytes(TEXTS[variant])
    assert_clean_result(fit("t.csv"))


def test_workbook_and_parquet(fit, refuses):
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    assert_clean_result(fit("t.xlsx"))
    assert "it has About, Data" in refuses("fit", "m", "t.xlsx", FORMULA, "--sheet", "x")
    pytest.importorskip("pyarrow")
    TABLE.set_index("höhe").to_parquet("t.parquet")
    assert_clean_result(fit("t.parquet"))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_count_in_years(fit, form):
    dates = pd.date_range("2001-01-05", periods=20, freq="37D")
    pd.DataFrame({"y": np.arange(20) * 37 / 365.25, "t": dates.strftime(form)}).to_csv("t.csv")
    assert fit("t.csv", formula="y ~ t")["coef"][1] == pytest.approx(1)


def test_by_equals_a_loop(fit, succeeds):
    table = pd.concat([TABLE, TABLE[:1].assign(site="lone")]).assign(wet=lambda t: t["höhe"] > 1000)
    table.loc[table.site == "c", "wet"] = True
    table.to_csv("t.csv", index=False)
    formula = f"{FORMULA} + C(wet)"
    fits = {
        f["group"]["site"]: f
        for f in fit("t.csv", "--by", "site", "--set", "c=2", formula=formula)["fits"]
    }
    lone = fits.pop("lone")
    assert (
        lone["status"] == "TOO_FEW"
        and set(lone["coef"]) == {None}
        and set(fits) == {"NA", "é", "c"}
    )
    for site, found in fits.items():
        np.testing.assert_allclose(
            found["se"], fit_m(formula, data=table[table.site == site], c=2).se
        )
    assert "site = é" in succeeds("fit", "bisquare", "t.csv", FORMULA, "--by", "site")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x\n1,2\n2,3\n3,4O\n4,5\n", "row 4, column x: '4O' is not a number"),
        ('y,x\n1,"1,234"\n2,"2,345"\n3,"3,456"\n', "give --decimal"),
        ("y,x\n1,2\n2,3,5\n3,4\n", "row 3 has 3 fields"),
        ("y,x\n1,01/02/2020\n2,03/02/2020\n", "not clear about day and month"),
        ("y,x1\n1,2\n", "no column 'x'; did you mean 'x1'"),
        ("y,x\n1,\n2,\n", "the column x is empty"),
        ("y,x,x\n1,2,3\n", "2 columns are called 'x'"),
        ("y,x\n1,2\n2,3\n", "2 complete rows are too few"),
        ("y,x\n1,2\n2,2\n3,2\n", "a term is constant"),
        ("y,x\n", "no rows"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_is_named(refuses, text, message):
    Path("t.csv").write_text(text)
    assert message in refuses("fit", "m", "t.csv", "y ~ x")


def test_wrong_commands(refuses):
    Path("t.csv").write_bytes(TEXTS["plain"])
    assert "'huber'" in refuses("fit", "ols", "t.csv", FORMULA)
    assert "'loss'" in refuses("fit", "m", "t.csv", FORMULA, "--set", "k=1")
    assert "not allowed" in refuses("fit", "m", "t.csv", "höhe ~ I(open('ran', 'w'))")


@pytest.mark.parametrize(("method", "setting"), [("s", "c=auto"), ("line", "direction=rma")])
def test_a_group_gets_the_fit_that_it_would_alone(succeeds, method, setting, rng):
    frame = pd.DataFrame({"x": rng.normal(size=80), "site": np.arange(80) // 40})
    frame["y"] = 50 + 3 * frame.x + rng.normal(size=80)
    frame.to_csv("both.csv", index=False)
    frame[:40].to_csv("one.csv", index=False)
    words = ("y ~ x", "--set", setting, "--json")
    grouped = json.loads(succeeds("fit", method, "both.csv", *words, "--by", "site"))["fits"][0]
    alone = json.loads(succeeds("fit", method, "one.csv", *words))
    for name in {"coef", "se", "r_squared", "c"} & set(alone):
        np.testing.assert_allclose(grouped[name], alone[name], rtol=1e-5)


def test_several_quantiles_by_group(succeeds):
    """center() must see each group alone, as it does when groups are not batched."""
    Path("t.csv").write_bytes(TEXTS["plain"])
    formula = "`dry mass` ~ center(höhe)"
    words = ("fit", "quantile", "t.csv", formula, "--set", "q=0.1,0.9", "--set", "smooth=FALSE")
    assert "|  q = 0.9" in succeeds(*words)
    fits = json.loads(succeeds(*words, "--by", "site", "--json"))["fits"]
    assert len(fits) == 6
    for found in fits[2:4]:
        site, q = found["group"].values()
        alone = fit_quantile(formula, data=TABLE[TABLE.site == site], q=q, smooth=False)
        np.testing.assert_allclose(found["coef"], alone.coef)


def test_a_response_may_say_yes_or_no(gpukit_cli):
    table = TABLE.assign(wet=np.where(TABLE.site == "c", "Yes", "no"))
    table.to_csv("t.csv", index=False)
    found = json.loads(gpukit_cli("fit", "logistic", "t.csv", "wet ~ höhe", "--json")[1])
    expected = fit_glm(table.site == "c", table["höhe"], family="binomial")
    np.testing.assert_allclose(found["coef"], expected.coef)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("quantile --set q=0.1 --set q=0.9", "given twice"),
        ("quantile --set q=0.1,0.9 --by q", "clashes"),
        ("quantile --set q=[]", "q must be"),
        ("rank --set groups=q", "too few groups"),
        ("aft --set event=I(q>1)", "too few events"),
        ("aft --set event=I(2*q) --by q", "where q = 1"),
        ("m --by blank", "no row has a value for blank"),
    ],
)
def test_refusals_name_the_cause(refuses, words, message):
    TABLE.assign(q=np.arange(40) % 2, blank=None).to_csv("t.csv", index=False)
    method, *options = words.split()
    assert message in refuses("fit", method, "t.csv", "höhe ~ `dry mass`", *options)
