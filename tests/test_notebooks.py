"""Every notebook runs alone in a fresh kernel, sliders included, and is stored clean."""

import re

import nbformat
import pytest
import yaml
from helpers import ROOT
from nbclient import NotebookClient

NOTEBOOKS = sorted(
    path.relative_to(ROOT / "nbs").as_posix()
    for path in ROOT.glob("nbs/**/*.ipynb")
    if ".ipynb_checkpoints" not in path.parts
)


def texts(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "".join(
        output.get("text") or output.get("data", {}).get("text/markdown", "") for output in outputs
    )


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_runs(name, monkeypatch):
    monkeypatch.setenv("VFP_SCALE", "quick")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    path = ROOT / "nbs" / name
    notebook = nbformat.read(path, 4)
    before = texts(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(path.parent)}}).execute()
    assert "Warning:" not in texts(notebook).replace("ConvergenceWarning]", "")
    if name == "reference/api.ipynb":
        assert texts(notebook) == before, "The reference is stale; run and save it."


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_is_stored_run_and_small(name):
    path = ROOT / "nbs" / name
    notebook = nbformat.read(path, 4)
    code = [
        cell for cell in notebook.cells if cell.cell_type == "code" and "#| eval: false" not in cell.source
    ]
    assert all(cell.execution_count for cell in code)
    assert not any(
        output.output_type == "error" or output.get("name") == "stderr"
        for cell in code
        for output in cell.outputs
    )
    assert path.stat().st_size < 700_000 and not re.search(r"/(tmp|home|root|Users)/", texts(notebook))
    for cell in code:
        for module in re.findall(r"#\| default_exp (\S+)", cell.source):
            assert name == module.replace(".", "/") + ".ipynb"


def test_every_notebook_is_a_chapter():
    index, *parts = yaml.safe_load((ROOT / "_quarto.yml").read_text())["book"]["chapters"]
    assert sorted([index, *(name for part in parts for name in part["chapters"])]) == NOTEBOOKS
