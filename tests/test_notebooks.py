"""Every notebook runs alone in a fresh kernel or process, sliders included, and is stored clean."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib import import_module
from itertools import pairwise

import forked
import nbformat
import pytest
import yaml
from helpers import ROOT
from nbclient import NotebookClient

from vfp_nb.lab.data import SOURCES, at_hand

NOTEBOOKS = sorted(
    path.relative_to(ROOT / "nbs").as_posix()
    for path in ROOT.glob("nbs/**/*.ipynb")
    if ".ipynb_checkpoints" not in path.parts
)

BOOK = yaml.safe_load((ROOT / "_quarto.yml").read_text())["book"]
CHAPTERS = [name for part in BOOK["chapters"][1:] + BOOK["appendices"] for name in part["chapters"]]
MAIN_LINE = [name for name in NOTEBOOKS if name[0].isdigit()]
PROGRAMS = os.pathsep.join([os.environ["PATH"], sysconfig.get_path("scripts")])
IN_A_KERNEL = "index", "guide/", "api/core/signals"  # unless they have sliders
# make quick runs the notebooks that differ from the last commit.
CHANGES = subprocess.run(
    ["git", "status", "--porcelain", "-uall", "nbs"], cwd=ROOT, capture_output=True, text=True
)
EDITED = set(re.findall(r"nbs/(\S+\.ipynb)", CHANGES.stdout))


def prose(name):
    cells = nbformat.read(ROOT / "nbs" / name, 4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


def texts(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(
        output.get("text") or output.get("data", {}).get("text/markdown", "") for output in outputs
    )


def shows_something(notebook):
    return [bool(cell.get("outputs")) for cell in notebook.cells if "#| eval: false" not in cell.source]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in EDITED else pytest.mark.slow) for name in NOTEBOOKS]
)
def test_runs(name, monkeypatch):
    if name.startswith("data/") and name[5:-6] in SOURCES and not at_hand(name[5:-6]):
        pytest.skip("its data are not on this machine: run the chapter once to fetch them, or set VFP_DATA")
    if name == "data/veros.ipynb" and not shutil.which("veros", path=PROGRAMS):
        pytest.skip("it runs the model Veros: pip install veros")
    monkeypatch.setenv("VFP_SCALE", "quick")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    path = ROOT / "nbs" / name
    notebook = nbformat.read(path, 4)
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    if name.startswith("api/") and all(re.match(r"#\| (default_exp|exports?)\b", one) for one in code):
        import_module("vfp_nb." + re.search(r"default_exp (\S+)", "\n".join(code))[1])  # all that it holds
        return
    before, stored = texts(notebook), shows_something(notebook)
    sliders = any("import" in cell.source and "ipywidgets" in cell.source for cell in notebook.cells)
    if forked.CAN_FORK and (sliders or not name.startswith(IN_A_KERNEL)):
        forked.execute(notebook, path.parent)
    else:
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(path.parent)}}).execute()
    assert "Warning:" not in texts(notebook).replace("ConvergenceWarning]", "")
    assert shows_something(notebook) == stored, "An output is not stored; run and save the notebook."
    if name == "reference/api.ipynb":
        assert texts(notebook) == before, "The reference is stale; run and save it."


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_is_stored_clean_and_small(name):
    path = ROOT / "nbs" / name
    notebook = nbformat.read(path, 4)
    code = [
        cell for cell in notebook.cells if cell.cell_type == "code" and "#| eval: false" not in cell.source
    ]
    assert not any(
        output.output_type == "error" or output.get("name") == "stderr"
        for cell in code
        for output in cell.outputs
    )
    assert path.stat().st_size < 700_000 and not re.search(r"/(tmp|home|root|Users)/", texts(notebook))
    modules = re.findall(r"#\| default_exp (\S+)", "\n".join(cell.source for cell in code))
    if name.startswith("api/"):
        assert [name] == [f"api/{module.lstrip('_').replace('.', '/')}.ipynb" for module in modules]
    assert len(modules) == 1 or name not in MAIN_LINE


def test_every_notebook_is_a_chapter():
    assert sorted(["index.ipynb", *CHAPTERS]) == NOTEBOOKS
    assert CHAPTERS[: len(MAIN_LINE)] == MAIN_LINE


@pytest.mark.parametrize(
    "topic",
    [
        "optimal drift",
        "regularization",
        "REM",
        "localization",
        "shrinkage",
        "smoother",
        "experiments",
        "ETKF",
        "LETKF",
    ],
)
def test_a_topic_stands_under_its_name(topic):
    [name] = [name for name in MAIN_LINE if name[3:-6] == topic.lower().replace(" ", "_")]
    assert topic.lower() in re.search("(?m)^# .*", prose(name))[0].lower()
    assert re.search(
        rf"(?i)\[[^]]*{topic}[^]]*\]\(nbs/{name}\)", (ROOT / "README.md").read_text(encoding="utf-8")
    )


def test_no_equation_is_used_before_it_is_derived():
    known = set()
    for name in CHAPTERS:
        for kind, label in re.findall(r"(\{#|@)(eq-[\w-]*\w)", prose(name)):
            assert kind == "{#" or label in known, f"{name} uses {label}"
            known.add(label)


@pytest.mark.parametrize("name", MAIN_LINE[:-1])
def test_a_method_chapter_ends_with_checked_exercises(name):
    cells = nbformat.read(ROOT / "nbs" / name, 4).cells
    checks = [after for cell, after in pairwise(cells) if "<summary>Answer" in cell.source]
    assert len(checks) in (2, 3) and checks[-1] is cells[-1]
    assert all(check.cell_type == "code" and "assert" in check.source for check in checks)


@pytest.mark.parametrize("name", MAIN_LINE)
def test_a_lesson_has_something_to_vary(name):
    cells = nbformat.read(ROOT / "nbs" / name, 4).cells
    assert any("interact" in cell.source for cell in cells if cell.cell_type == "code")
