import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpukit.smallarea import estimate_areas, fit_nested_error

COMMAND = ("smallarea", "units.csv", "areas.csv")
OUTPUT = ("--area", "area", "-o", "out.csv")


@pytest.fixture(autouse=True)
def tables(survey, tmp_path):
    survey.frame.to_csv(tmp_path / "units.csv", index=False)
    survey.table.to_csv(tmp_path / "areas.csv", index=False)


def test_writes_what_the_library_finds(survey, succeeds):
    table = survey.table.rename(columns={"area": "id", "a": "mean a"})[::-1]
    table["title"] = ["=1+1", "Café $x", *"cdefghijkl"]
    table.loc[4, "b"] = np.nan
    table.to_csv("areas.csv", index=False, sep=";", decimal=",")
    options = ("--area", "area=id", "--mean", "a=mean a", "--size", "N", "--name", "title")
    said = succeeds(*COMMAND, "y ~ a + b", *options, "--level", 0.9, "-o", "out.csv")
    assert "2 of 12 areas have no sample" in said and "1 of 12 areas have no estimate" in said

    written = pd.read_csv("out.csv")
    fit = fit_nested_error("y ~ a + b", data=survey.frame, groups="area")
    expected = estimate_areas(fit, table.assign(a=table["mean a"]), areas="id", sizes="N")
    assert written["area"].tolist() == table["id"].tolist()
    assert_allclose(written[["lower", "upper"]], expected.conf_int(0.9), rtol=1e-7)
    assert_allclose(written[["total_lower", "total_upper"]], 40 * expected.conf_int(0.9), rtol=1e-7)
    assert written["name"][:2].tolist() == ["'=1+1", "Café $x"]
    assert set(written["format"]) == {"gpukit-smallarea-1"}
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_selects_terms_and_takes_the_means_of_any_term(survey, succeeds):
    survey.frame.eval("y = y + b ** 2").to_csv("units.csv")
    survey.table.eval("square = b ** 2 + 1").drop(columns="b").to_parquet("areas.parquet")
    options = ("--mean", "I(b**2)=square", "--select", "fence", *OUTPUT)
    said = succeeds("smallarea", "units.csv", "areas.parquet", "y ~ a + b + I(b**2)", *options)
    assert "\ny ~ a + I(b ** 2)\n" in said and Path("out-fence.png").exists()
    assert "total" not in pd.read_csv("out.csv")


def test_blanks_and_infinities_are_counted_as_left_out(survey, refuses, succeeds):
    frame = survey.frame.astype({"y": object})
    for cells, left_out in ((["", "NA"], 2), (["", "inf", "-"], 3)):
        frame.loc[: len(cells) - 1, "y"] = cells
        frame.to_csv("units.csv", index=False)
        said = succeeds("fit", "huber", "units.csv", "y ~ a")
        assert f"{50 - left_out} observations" in said
    said = succeeds(*COMMAND, "I(2 * y) ~ a", *OUTPUT)
    assert "3 of 50 rows" in said and "nothing is transformed back" in said
    frame.loc[0, "y"] = "1.2.3"
    frame.to_csv("units.csv", index=False)
    assert "row 2, column y: '1.2.3' is not a number" in refuses(*COMMAND, "y ~ a", *OUTPUT)


def test_refusals(survey, refuses):
    assert "--mean 'I(a ** 2)=COLUMN'" in refuses(*COMMAND, "y ~ a + I(a**2)", *OUTPUT)
    assert "I(2 * a) is constant or a" in refuses(*COMMAND, "y ~ a + I(2*a)", *OUTPUT)
    assert "one response" in refuses(*COMMAND, "y + b ~ a", *OUTPUT)
    assert "TERM=COLUMN" in refuses(*COMMAND, "y ~ a", "--mean", "c=a", *OUTPUT)
    assert "is an input" in refuses(*COMMAND, "y ~ a", "--area", "area", "-o", "areas.csv")
    survey.table.drop(columns="b").to_csv("areas.csv")
    assert "--mean b=COLUMN" in refuses(*COMMAND, "y ~ b", *OUTPUT)
    survey.table.drop(index=1).to_csv("areas.csv")
    assert "the sample has the area 1," in refuses(*COMMAND, "y ~ a", *OUTPUT)


def test_the_fit_command_knows_the_model(succeeds):
    said = succeeds("fit", "nested-error", "units.csv", "y ~ a", "--set", "groups=area", "--json")
    assert json.loads(said.splitlines()[0])["area_variance"] > 0


def test_the_iowa_example(data, monkeypatch, tmp_path, capsys):
    files = [str(data / f"tables/bhf_{name}.csv") for name in ("segments", "counties")]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["iowa_crops.py", *files])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/iowa_crops.py"))
    said = capsys.readouterr().out
    assert "minimum dimension: I(corn ** 2)," in said and "minimum dimension: soy," in said
