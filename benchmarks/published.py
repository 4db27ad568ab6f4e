"""The paper's flows as published, beside release 0.2.0: published.py RELEASE [WORD ...] [--rounds N]

Both releases analyse the same forecasts with the same seeds, taking turns. The words choose among the cases.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from timing import ONE_THREAD

import vfp_nb as vfp
from vfp_nb.core.resources import one_blas_thread
from vfp_nb.lab.presets import configure, tuned
from vfp_nb.lab.problems import named_problem


class Case(NamedTuple):
    problem: str
    label: str
    members: int

    def __str__(self) -> str:
        return f"{self.problem}, {self.label}, {self.members}"


CASES = [
    Case(problem, label, members)
    for problem in ("lorenz63", "lorenz63-cauchy")
    for label in ("VFP(GG)", "VFP(GH)", "VFP(KK)", "VFPLn(G)")
    for members in (10, 50)
]
CASES += [Case("lorenz96", f"LVFP({pair})", 20) for pair in ("GG", "GK", "GH", "HH", "KK")]
CASES += [Case("lorenz96", "LVFP(GG)", 5), Case("lorenz96-cauchy", "LVFP(GG)", 20)]
SPIN_UP = 30  # cycles before the forecasts that are timed
ANALYSES = {"lorenz63": 20, "lorenz96": 2}  # about half a second of the plain flow


def forecasts(case: Case, settings: dict[str, Any]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Priors and observed values from the flow's own cycle."""
    problem, rng, cycles = named_problem(case.problem), np.random.default_rng(0), []
    truth = vfp.twin(case.problem, "free", 2, SPIN_UP + ANALYSES[case.problem.split("-")[0]], 0).truth
    values = problem.error.sample(truth, rng)
    seen = [vfp.Observation(y, problem.error, time=problem.interval * k) for k, y in enumerate(values)]
    first = truth[0] + rng.normal(size=(case.members, truth.shape[1]))
    with vfp.quietly():
        flow = configure(case.label, problem, settings)
        vfp.assimilate(flow, problem.model, first, seen, rng=0, callback=cycles.append)
    return [(cycle.forecast, y) for cycle, y in zip(cycles[SPIN_UP:], values[SPIN_UP:])]


def analyses(case: Case, settings: dict[str, Any], given: list[Any]) -> list[tuple[float, int]]:
    """Processor milliseconds and steps for each analysis."""
    problem, found = named_problem(case.problem), []
    flow = configure(case.label, problem, settings)
    with vfp.quietly():
        for seed, (prior, values) in enumerate(given):
            seen, rng = vfp.Observation(values, problem.error), np.random.default_rng(seed)
            start = time.process_time()
            steps = flow.analyze(prior, seen, rng).steps
            found.append((1e3 * (time.process_time() - start), steps))
    return found


def compare(case: Case, release: ProcessPoolExecutor, rounds: int) -> dict[str, float]:
    """The mean over the analyses of each one's best time."""
    settings = tuned(case.problem, case.label, case.members, published=True)
    task = case, settings, forecasts(case, settings)
    turns = [(analyses(*task), release.submit(analyses, *task).result()) for _ in range(rounds)]
    (ours, steps), (theirs, their_steps) = np.min(turns, axis=0).mean(axis=1)
    return {"ours": ours, "0.2.0": theirs, "ratio": theirs / ours, "steps": steps, "its steps": their_steps}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="the folder that holds the release's vfp_nb")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_intermixed_args()
    os.environ.update(ONE_THREAD)
    sys.path.insert(0, os.path.abspath(arguments.release))  # for the other process; this one has imported
    table = {}
    with one_blas_thread(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as release:
        if release.submit(package_file).result() == package_file():
            parser.error(f"{arguments.release} holds no other vfp_nb.")
        for case in CASES:
            if all(word in str(case) for word in arguments.words):
                table[str(case)] = row = compare(case, release, arguments.rounds)
                print(
                    f"{case!s:34}", *(f"{name} {value:7.2f} " for name, value in row.items()), file=sys.stderr
                )
    print(json.dumps(table))


def package_file() -> str:
    return vfp.__file__


if __name__ == "__main__":
    main()
