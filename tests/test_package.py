"""The package as a whole: its layers, and installing it."""

import ast
import os
import re
import shutil
import subprocess
import sys
import venv

import pytest
from helpers import ROOT

ROWS = [
    "core",
    "covariance models",
    "observing",
    "bounded transforms",
    "update",
    "flow baselines cycling",
    "methods",
    "calibration",
    "grids",
    "tables",
    "io lab",
    "tiled programs",
    "cli",
]
MAY_IMPORT = {layer: set(" ".join(ROWS[:k]).split()) for k, row in enumerate(ROWS) for layer in row.split()}
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_follow_the_layers(layer):
    used = set()
    for path in (ROOT / "vfp_nb" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (
                node.level == 2 or (node.module or "").startswith("vfp_nb")
            ):
                module = (node.module or "").removeprefix("vfp_nb").lstrip(".")
                used |= {module.split(".")[0]} if module else {name.name for name in node.names}
    assert used - {layer, "__version__"} <= MAY_IMPORT[layer]


def test_every_folder_is_a_layer():
    folders = {path.parent for path in ROOT.glob("vfp_nb/*/*.py")}
    assert {folder.name for folder in folders} == set(MAY_IMPORT)


def test_objects_are_probed_only_at_the_boundary():
    paths = [path for path in ROOT.glob("vfp_nb/*/*.py") if path.name != "fingerprint.py"]  # whose job it is
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    assert len(re.findall(r"(?m)^.*\b(?:hasattr|getattr|vars)\(", source)) <= 21
    assert not re.findall(
        r"\w+(?<!self)(?<!cls)\._(?!fields|replace|asdict|make|on_sphere|numba_type_|compiled)[a-z]\w*",
        source,
    )


def test_the_drift_and_its_loop_stand_once():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("vfp_nb/**/*.py"))
    assert source.count("posterior_score - current_score") == 1
    assert source.count("integrator.steps(") == 1


def test_import_loads_nothing_heavy():
    loaded = subprocess.check_output(
        [sys.executable, "-c", "import sys, vfp_nb; print(*sys.modules)"], text=True
    ).split()
    assert not {
        "numba",
        "matplotlib",
        "xarray",
        "pandas",
        "tqdm",
        "scipy.special",
        "scipy.spatial",
        "scipy.optimize",
    } & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installs_in_a_clean_environment(tmp_path, route):
    source, scripts = tmp_path / "source", tmp_path / "env" / "bin"
    shutil.copytree(ROOT / "vfp_nb", source / "vfp_nb", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)

    def run(*command, check=True, **environment):
        clean = {
            name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
        }
        done = subprocess.run(command, cwd=tmp_path, env=clean | environment, capture_output=True, text=True)
        assert not check or done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
        package = next(tmp_path.glob("*.whl"))
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "test"],
        ):
            run("git", "-C", source, *command)
        package = f"git+{source.as_uri()}"
    venv.create(tmp_path / "env", with_pip=False)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        scripts / "python",
        "install",
        "--quiet",
        "--no-compile",
        package,
    )

    assert "analyze" in run(scripts / "vfp", "--help")
    if route == "git":  # the same files as the wheel's, and their first run is slow
        return
    assert "0 cycles did not converge" in run(scripts / "python", "-c", EXAMPLE)
    assert re.search(
        r"VFP\(GG\) +[01]\.\d+", run(scripts / "vfp", "twin", "--cycles", "55", "--plot", "twin.png")
    )
    again = run(scripts / "vfp", "twin", "--cycles", "55", NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in again and "data saved" not in again, "a second run must not compile"
    assert "'transport' extra" in run(scripts / "vfp", "twin", "lorenz63", "ETPF", check=False)
    assert "'io' extra" in run(scripts / "vfp", "analyze", "a.nc", "b.csv", "-o", "c.nc", check=False)
    assert "'dask' extra" in run(
        scripts / "vfp", "reproduce", "lorenz63", "--scheduler", "local", check=False
    )
    assert (
        run(
            scripts / "python", "-c", "import vfp_nb; print(vfp_nb.QuasiGeostrophic().spun_up().size)"
        ).strip()
        == "8001"
    )
    assert len(list((tmp_path / "env").rglob("vfp_nb/py.typed"))) == 1
