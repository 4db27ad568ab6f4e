"""Seconds to read a million rows and match them with a grid, beside an earlier release.

python benchmarks/reading.py RELEASE [--rows N] [--cases NAME...]

RELEASE is the folder of an unpacked release, such as `git archive fc8988a` gives. Each case runs in a process
of its own, and the result is one line of JSON. The release is timed on the first two cases. It parses zones
one by one, so those are timed on a fiftieth of the rows and scaled up.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from timing import in_process

ROOT = Path(__file__).resolve().parents[1]
CASES = ("regular", "zones", "curvilinear", "projected", "mesh", "terrain")
SIDE = 300


def prior(case: str) -> xr.Dataset:
    """Three members at two times, on 90,000 columns that cover the observations."""
    rng, line = np.random.default_rng(0), np.linspace(-1, 1, SIDE)
    y, x = np.meshgrid(line, line, indexing="ij")
    dims, places, extra = ("y", "x"), {"lat": ("y", 45 + 20 * line), "lon": ("x", 25 * line)}, {}
    if case in ("curvilinear", "terrain"):
        places = {"lat": (dims, 45 + 20 * y + 3 * x**2), "lon": (dims, 25 * x + 4 * y)}
    if case == "mesh":
        lat, lon = (one.ravel() + rng.uniform(-0.04, 0.04, SIDE**2) for one in (45 + 20 * y, 25 * x))
        dims, places = ("cell",), {"lat": ("cell", lat), "lon": ("cell", lon)}
    if case == "projected":
        places = {name: (name, 2500 * line, {"units": "km"}) for name in dims}
        cone = {"standard_parallel": 45, "latitude_of_projection_origin": 45}
        cone |= {"grid_mapping_name": "lambert_conformal_conic", "longitude_of_central_meridian": 0}
        extra = {"map": ((), 0, cone)}
    if case == "terrain":
        sigma = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s depth: h"}
        extra, places["s"] = {"h": (dims, 300 + 100 * x)}, ("s", np.linspace(-0.95, -0.05, 10), sigma)
        dims = ("s", *dims)
    dataset = xr.Dataset(extra, places | {"time": ("time", [0, 31], {"units": "days since 2020-01-01"})})
    values = rng.normal(size=(3, 2, *(dataset.sizes[dim] for dim in dims)))
    attrs = {"grid_mapping": "map"} if case == "projected" else {}
    return dataset.assign(t=(("member", "time", *dims), values, attrs))


def write_tables(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    times = (np.datetime64("2020-01-01T00:00:00") + 2 * rng.permutation(rows) % 2_600_000).astype(str)
    numbers = {"lat": rng.uniform(30, 60, rows), "lon": rng.uniform(-20, 20, rows)}
    numbers |= {"value": rng.normal(size=rows), "error_std": 1.0}
    table = pd.DataFrame(numbers).round(4).assign(time=times)
    table.to_csv(folder / "regular.csv", index=False)
    table.assign(**{"depth (m)": rng.uniform(0, 180, rows).round(1)}).to_csv(
        folder / "terrain.csv", index=False
    )
    zoned = table.assign(time=table.time + "+00:00")
    zoned.to_csv(folder / "zones.csv", index=False)
    zoned[: rows // 50].to_csv(folder / "few.csv", index=False)


def measure(case: str, table: str) -> dict[str, float]:
    """Time the package that is first on the path, with a method that does nothing."""
    import vfp_nb as vfp

    vfp.GaussianVFP.analyze = lambda self, ensemble, observation, rng: vfp.Analysis(ensemble)
    dataset, start = prior(case), time.perf_counter()
    rows = vfp.read_observations(table)
    read = time.perf_counter()
    report = vfp.analyze_dataset(dataset, rows, mixing=1.0)  # a rotation makes every release call analyze
    end = time.perf_counter()
    assert (report.observations.status == "used").mean() > 0.999
    return {"read": read - start, "match": end - read, "total": end - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments = parser.parse_args()
    if not (arguments.release / "vfp_nb").is_dir():
        parser.error(f"{arguments.release} holds no vfp_nb")
    result = {"rows": arguments.rows, "release": {}, "now": {}}
    with tempfile.TemporaryDirectory() as scratch:
        write_tables(folder := Path(scratch), arguments.rows)

        def timed(package: Path, case: str, table: str, factor: int = 1) -> dict[str, float]:
            command = (sys.executable, __file__, "--measure", case, folder / f"{table}.csv")
            found = in_process(*command, PYTHONPATH=str(package.resolve()))
            return {name: round(factor * seconds, 2) for name, seconds in found.items()}

        for case in arguments.cases:
            if case in CASES[:2]:
                old = ("few", 50) if case == "zones" else ("regular", 1)
                result["release"][case] = timed(arguments.release, case, *old)
            result["now"][case] = timed(ROOT, case, case if case in ("zones", "terrain") else "regular")
    print(json.dumps(result))


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[2:]))) if sys.argv[1:2] == ["--measure"] else main()
