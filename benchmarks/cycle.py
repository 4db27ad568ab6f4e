"""The own time of `vfp cycle` beside that of `vfp analyze`, on 20 restarts of a million values each.

python benchmarks/cycle.py

The model is `cp`, so all the time counts as the command's own. Each command is a process of its own, and the
run has one cycle, which also bears the first reading of the ensemble. The result is one line of JSON.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from timing import race

MEMBERS = 20
SHAPE = (25, 200, 200)
ROWS = 5000
RADIUS = 100  # kilometres
RUN_FILE = f"""
[ensemble]
members = "state/*.nc"
[model]
command = ["cp", "{{input}}", "{{output}}"]
[cycle]
start = 2020-01-01T00:00:00
end = 2020-01-01T06:00:00
every = "6h"
[observations]
files = ["obs.csv"]
[analysis]
radius_km = {RADIUS}
"""


def write_files(folder: Path) -> None:
    rng = np.random.default_rng(0)
    axes = {
        "depth": 10.0 * np.arange(SHAPE[0]),
        "lat": np.arange(SHAPE[1]) / 10,
        "lon": np.arange(SHAPE[2]) / 10,
    }
    (folder / "state").mkdir()
    for k in range(MEMBERS):
        field = gaussian_filter(rng.standard_normal(SHAPE), (2, 5, 5))
        xr.Dataset({"t": (list(axes), field / field.std())}, axes).to_netcdf(folder / "state" / f"m{k:02}.nc")
    places = {name: rng.uniform(0, axis[-1], ROWS) for name, axis in axes.items()}
    table = pd.DataFrame(places).assign(value=rng.normal(size=ROWS), error_std=1, time="2020-01-01T06:00Z")
    table.round(4).to_csv(folder / "obs.csv", index=False)
    (folder / "run.toml").write_text(RUN_FILE)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name))

        def command(*words: str) -> None:
            shutil.rmtree(folder / "run", ignore_errors=True)
            (folder / "run").mkdir()
            code = "import sys; from vfp_nb.cli.main import main; sys.exit(main())"
            subprocess.run(
                [sys.executable, "-c", code, *words], cwd=folder, check=True, stdout=subprocess.DEVNULL
            )

        priors = sorted(str(path) for path in folder.glob("state/*.nc"))
        contenders = {
            "analyze": lambda: command("analyze", *priors, "obs.csv", "-o", "run/", f"--radius-km={RADIUS}"),
            "cycle": lambda: command("cycle", "run.toml"),
        }
        print(json.dumps(race(contenders, 4)))


if __name__ == "__main__":
    main()
