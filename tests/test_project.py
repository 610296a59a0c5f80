"""The examples, the manual's code and the package's own rules."""

import ast
import configparser
import doctest
import re
import runpy
from pathlib import Path

import pytest

import gpukit
from gpukit._discovery import topics

ROOT = Path(__file__).parents[1]
ESTIMATORS = [
    "_calibration",
    *sorted(p.parent.name for p in ROOT.glob("gpukit/[a-z]*/__init__.py")),
]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["calibrate_scenes", "map_trends"])
def test_example(name):
    runpy.run_path(f"{ROOT}/examples/{name}.py")
    assert list(Path().glob("*.png"))


def test_training_through_a_fit_learns():
    pytest.importorskip("torch")
    losses = runpy.run_path(f"{ROOT}/examples/train_through_a_fit.py")["losses"]
    assert sum(losses[-10:]) / 10 < losses[0] / 3


def test_notebook():
    client, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples/cloud_gpu.ipynb", as_version=4)
    client.execute(notebook, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_manual_code_runs_and_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python\n(.*?)^```", text, flags=re.S | re.M):
        exec(code, names)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("module", [gpukit, *topics("gpukit")], ids=lambda module: module.__name__)
def test_public_names_are_documented_and_their_examples_run(module):
    runner = doctest.DocTestRunner()
    for public in filter(callable, (getattr(module, name) for name in module.__all__)):
        assert public.__doc__, public
        for test in doctest.DocTestFinder().find(public):
            runner.run(test)
    assert runner.failures == 0


def test_the_api_reference_is_current():
    """The page is also the record of the public surface, which later releases must keep."""
    page = runpy.run_path(f"{ROOT}/docs/write_api.py")["page"]()
    assert page == (ROOT / "docs/api.md").read_text(encoding="utf-8"), "run docs/write_api.py"


def test_every_package_is_shipped():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("gpukit/**/__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= set(
        config["options"]["packages"].split()
    )


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("cpu_fallback", "gpukit"),
        ("gpukit/_engines", rf"gpukit\.({'|'.join(ESTIMATORS)}|_files|_plots|_cli)"),
        *((f"gpukit/{name}", r"gpukit\.(_files|_plots|_cli)") for name in ESTIMATORS),
        ("gpukit/_files", r"gpukit\._cli"),
    ],
)
def test_imports_point_one_way(package, forbidden):
    for path in (ROOT / package).glob("*.py"):
        imports = (
            n for n in ast.parse(path.read_text("utf-8")).body if isinstance(n, ast.ImportFrom)
        )
        assert not [n.module for n in imports if re.match(forbidden, n.module)], path
