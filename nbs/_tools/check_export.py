"""Fail unless nbdev-export and nbdev-clean would leave the checkout as it is."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def contents(root: Path) -> dict[Path, bytes]:
    paths = [*root.glob("vfp_nb/**/*.py"), *root.glob("nbs/**/*.ipynb")]
    return {
        path.relative_to(root): path.read_bytes() for path in paths if ".ipynb_checkpoints" not in path.parts
    }


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in ("nbs", "vfp_nb"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        for path in copy.glob("vfp_nb/**/*.py"):  # exporting alone would leave stale modules in place
            if path.name != "__init__.py":
                path.unlink()
        apart = os.environ | {"JUPYTER_DATA_DIR": folder}  # cleaning also marks notebooks as trusted
        for command in ("nbdev-clean", "nbdev-export"):
            subprocess.run([Path(sysconfig.get_path("scripts")) / command], cwd=copy, env=apart, check=True)
        ours, theirs = contents(ROOT), contents(copy)
    stale = sorted(str(path) for path in ours.keys() | theirs.keys() if ours.get(path) != theirs.get(path))
    print(f"Out of sync; run make export: {', '.join(stale)}" if stale else "The export is in sync.")
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main())
