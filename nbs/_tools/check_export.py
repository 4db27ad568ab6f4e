"""Fail unless vfp_nb/ is exactly what the notebooks export."""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def modules(root: Path) -> dict[Path, str]:
    return {path.relative_to(root): path.read_text(encoding="utf-8") for path in root.glob("vfp_nb/**/*.py")}


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in ("nbs", "vfp_nb"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        for path in copy.glob("vfp_nb/**/*.py"):  # exporting alone would leave stale modules in place
            if path.name != "__init__.py":
                path.unlink()
        subprocess.run([Path(sysconfig.get_path("scripts")) / "nbdev-export"], cwd=copy, check=True)
        ours, exported = modules(ROOT), modules(copy)
    stale = sorted(
        str(path) for path in ours.keys() | exported.keys() if ours.get(path) != exported.get(path)
    )
    print(f"Out of sync; run make export: {', '.join(stale)}" if stale else "The export is in sync.")
    return bool(stale)


if __name__ == "__main__":
    sys.exit(main())
