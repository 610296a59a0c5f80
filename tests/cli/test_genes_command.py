import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpukit.glm import all_pairs, fit_gee, fit_glm, simultaneous_test

_rng = np.random.default_rng(0)
SAMPLES = pd.DataFrame({"sample": list("abcdefgh"), "dose": ["low", "high"] * 4})
SAMPLES["lane"], SAMPLES["reads"] = np.repeat(["x", "y"], 4), np.arange(20, 28)
COUNTS = pd.DataFrame(
    _rng.poisson(50, (6, 8)), ["=g0", "g1", "g2", "g3", "g4", "g5"], list("abcdefgh")
)
COUNTS.loc["g4"], COUNTS.loc["g5", list("aceg")] = 0, 0
COMMAND = ("genes", "counts", "samples", "--compare", "dose", "--replicates", "39", "-o", "out.csv")


def write(counts=COUNTS, samples=SAMPLES):
    Path("counts").write_text(counts if isinstance(counts, str) else counts.to_csv())
    samples.to_csv("samples", index=False)


def test_equals_the_library_whatever_the_order(succeeds):
    write(COUNTS.iloc[:, ::-1].assign(Length=900), SAMPLES.sample(frac=1, random_state=1))
    options = ("--adjust", "lane", "--control", "low", "--sizes", "reads", "--ignore", "Length")
    shown = succeeds(*COMMAND, *options)
    assert "1 are all zero, and 1 are absent" in shown and Path("out.png").exists()
    contrasts = all_pairs("dose", control="low")
    expected = simultaneous_test(
        COUNTS,
        "~ dose + lane",
        data=SAMPLES,
        contrasts=contrasts,
        offset=np.log(SAMPLES.reads.to_numpy()),
        replicates=39,
    ).to_pandas()
    found, numbers = pd.read_csv("out.csv"), ["estimate", "lower", "pvalue"]
    np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-5)
    assert found.loc[0, ["gene", "contrast", "format"]].tolist() == [
        "'=g0",
        "high - low",
        "gpukit-genes-1",
    ]
    assert found.status.tolist() == ["OK"] * 4 + ["INFINITE"] * 2


@pytest.mark.parametrize("form", ["write.table", "htseq", "parquet"])
def test_counts_as_other_tools_write_them(succeeds, monkeypatch, form):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, path, **_: path.touch())
    text = COUNTS.to_csv(sep="\t", index_label=form == "htseq" and "gene")
    write(
        text + ("__no_feature" + "\t9000" * 8 + "\n") * (form == "htseq"),
        SAMPLES.rename(columns={"sample": "id"}),
    )
    if form == "parquet":
        pytest.importorskip("pyarrow")
        COUNTS.to_parquet("counts")
    succeeds(*COMMAND)
    sums = COUNTS.T.groupby(SAMPLES.dose.to_numpy()).sum()
    shares = sums["g1"] / sums.sum(axis=1)
    found = pd.read_csv("out.csv", index_col="gene")
    assert found.estimate["g1"] == pytest.approx(np.log(shares["low"] / shares["high"]))
    assert len(found) == 6


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"samples": SAMPLES[1:]}, "no row for a of counts"),
        ({"counts": COUNTS.drop(columns="c")}, "no column for the sample c"),
        ({"samples": SAMPLES.replace("b", "a")}, "'a' twice"),
        ({"samples": SAMPLES.replace("b", "")}, "row 3: the sample has no name"),
        ({"samples": SAMPLES.assign(dose=[None, *SAMPLES.dose[1:]])}, "sample a has no dose"),
        ({"samples": SAMPLES.assign(dose="low")}, "2 to 100 levels; got 1"),
        ({"counts": COUNTS.replace(0, -1)}, "g4 has -1 in a"),
        ({"counts": COUNTS.replace(0, 0.5)}, "g4 has 0.5 in a"),
        ({"counts": COUNTS.rename(index={"g2": ""})}, "row 4: the gene has no name"),
        ({"counts": COUNTS.assign(d=0)}, "library size of d"),
        ({"counts": COUNTS.to_csv(index=False)}, "names in its first column"),
    ],
)
def test_what_is_wrong_is_named(refuses, tables, message):
    write(**tables)
    assert message in refuses(*COMMAND)


def test_pasilla_example(data, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["gene_counts.py", "19"])
    test = runpy.run_path(f"{Path(__file__).parents[2]}/examples/gene_counts.py")["test"]
    frame = test.to_pandas().set_index("gene")
    assert len(frame) == 14_599 and frame.pvalue.isna().sum() > 2240
    # The treatment silences the pasilla gene itself.
    assert frame.estimate["FBgn0261552"] < -1 and 0 < np.sum(frame.pvalue <= 0.05) < 500


def test_glm_and_gee_through_gpukit_fit(gpukit_cli, succeeds, refuses):
    table = pd.DataFrame({"id": np.arange(90) // 3, "week": np.tile([0, 1, 4], 30)})
    table["x"], table["area"] = _rng.normal(size=90).round(3), _rng.integers(1, 9, 90)
    table["y"], table["site"] = _rng.poisson(3 * table.area), table.id % 2
    table.to_csv("t.csv", index=False)

    def run(method, *settings, more=()):
        words = [word for setting in settings for word in ("--set", setting)]
        return json.loads(gpukit_cli("fit", method, "t.csv", "y ~ x", "--json", *words, *more)[1])

    found = run("glm", "family=poisson", "offset=log(area)", "dispersion=estimate")
    options = {"data": table, "family": "poisson"}
    expected = fit_glm("y ~ x", offset=np.log(table.area), dispersion="estimate", **options)
    np.testing.assert_allclose(found["se"], expected.se)
    by_site = run("poisson", more=("--by", "site"))["fits"][1]
    np.testing.assert_allclose(
        by_site["coef"], fit_glm("y ~ x", data=table[table.site == 1], family="poisson").coef
    )
    clustered = ("family=poisson", "groups=id", "time=week")
    expected = fit_gee("y ~ x", groups="id", time="week", correlation="ar1", **options)
    for found in (
        run("gee", *clustered, "correlation=ar1"),
        run("choose-covariance", *clustered, "candidates=ar1,ma1")["candidates"]["ar1"],
    ):
        assert found["criteria"]["L_G"] == pytest.approx(expected.criteria[0])
    assert "by stratum" in succeeds(
        "fit", "choose-covariance", "t.csv", "y ~ x", "--set", "groups=id", "--set", "strata=site"
    )
    assert "outside the family's range" in refuses("fit", "logistic", "t.csv", "y ~ x")
    assert "separates" in refuses("fit", "logistic", "t.csv", "I(x > 0) ~ x")
    assert "--set family=" in refuses("fit", "glm", "t.csv", "y ~ x")
    assert "2 clusters are too few" in refuses(
        "fit", "gee", "t.csv", "y ~ x", "--set", "groups=site"
    )
