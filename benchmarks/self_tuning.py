"""What it costs to find the radius and the inflation, as ratios within one run.

python benchmarks/self_tuning.py [cycles] [analyses] [--cpu]

Each ratio is the time with "auto" over that with the radius that it found, and a fixed inflation. The two
take turns, and the best time of each counts. With --cpu the clock is the process's own, for a busy machine.
The result is one line of JSON. The chapter on self-tuning shows that in nbs/results/self-tuning-cost.json.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import vfp_nb as vfp
from vfp_nb.core.resources import thread_count
from vfp_nb.lab.problems import named_problem

Clock = Callable[[], float]
MEMBERS = 40
OBSERVATIONS = 100_000


def compared(fixed: Callable[[], object], auto: Callable[[], object], rounds: int, clock: Clock) -> Any:
    best = {"fixed": np.inf, "auto": np.inf}
    for _ in range(rounds):
        for name, function in {"fixed": fixed, "auto": auto}.items():
            start = clock()
            function()
            best[name] = min(best[name], clock() - start)
    return {name: round(one, 4) for name, one in (best | {"ratio": best["auto"] / best["fixed"]}).items()}


def cycles(clock: Clock) -> dict[str, Any]:
    """2,200 cycles of Lorenz '96 by `assimilate`, with its defaults."""
    found = {}
    for name, members in (("lorenz96", 10), ("lorenz96", 20), ("lorenz96", 40), ("lorenz96-cauchy", 20)):
        problem = named_problem(name)
        pilot = vfp.twin(name, "GVFP", members, rng=0, radius="auto", inflation="auto", mixing=None)
        seen = [
            vfp.Observation(row, problem.error, time=t) for row, t in zip(pilot.observed, pilot.run.times)
        ]
        first = problem.start + np.random.default_rng(0).normal(size=(members, 40))

        def cycle(radius: Any, inflation: Any, problem: Any = problem, given: Any = (first, seen)) -> None:
            ring = vfp.Localization(problem.coords, radius, problem.period)
            with vfp.quietly():
                vfp.assimilate(vfp.GaussianVFP(localization=ring, inflation=inflation), problem.model, *given)

        fixed = partial(cycle, np.median(pilot.run.radius), np.median(pilot.run.inflation))
        found[f"{name}, {members} members"] = compared(fixed, partial(cycle, "auto", "auto"), 3, clock)
    return found


def fields(shape: tuple[int, ...], lengths: tuple[float, ...]) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((MEMBERS, *shape), "f4")
    smooth = gaussian_filter(noise, (0, *lengths), mode="wrap", truncate=3)
    return smooth / smooth[0].std()


def analyses(clock: Clock) -> dict[str, Any]:
    """A million values, as an array on a plane and as a dataset with levels."""
    rng = np.random.default_rng(1)
    prior = fields((1000, 1000), (4, 4)).reshape(MEMBERS, -1)
    coords = np.indices((1000, 1000)).reshape(2, -1).T
    points = rng.choice(len(coords), OBSERVATIONS, replace=False)
    seen = vfp.Observation(rng.normal(size=OBSERVATIONS), vfp.GaussianError(std=1), points)

    def array(radius: Any) -> Any:
        return vfp.GaussianVFP(localization=vfp.Localization(coords, radius)).analyze(prior, seen).settings

    grid = {"depth": 10.0 * np.arange(25), "lat": 0.1 * np.arange(200), "lon": 0.1 * np.arange(200)}
    ocean = xr.Dataset({"t": (("member", *grid), fields((25, 200, 200), (1.5, 4, 4)))}, grid)
    ocean.depth.attrs = {"units": "m", "positive": "down"}
    table = pd.DataFrame(
        rng.uniform(0, [240, 19.9, 19.9], (OBSERVATIONS // 5, 3)), columns=["level", "lat", "lon"]
    ).assign(value=rng.normal(size=OBSERVATIONS // 5), error_std=1.0)

    def dataset(across: Any, down: Any) -> Any:
        return vfp.analyze_dataset(ocean, table, radius_km=across, level_radius=down).analysis.settings

    on_plane = partial(array, "auto")
    with_levels = partial(dataset, "auto", "auto")
    return {
        "a plane": compared(partial(array, on_plane().radius), on_plane, 2, clock),
        "a dataset with levels": compared(partial(dataset, *with_levels().radius), with_levels, 2, clock),
    }


if __name__ == "__main__":
    PARTS = {"cycles": cycles, "analyses": analyses}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    timer = time.process_time if arguments.cpu else time.perf_counter
    found = {name: PARTS[name](timer) for name in arguments.parts}
    print(json.dumps({"clock": "processor" if arguments.cpu else "wall", "threads": thread_count()} | found))
