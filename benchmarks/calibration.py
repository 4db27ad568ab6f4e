"""Calibrate each problem by each method, against a long MCMC: make calibrations, or calibration.py SECTION.

Each result is a row of nbs/results/calibration.jsonl, and rows that are there are not made again.
The sections `es-mda` and `pyvbmc` need the rivals' environment. Run `times` on an idle machine.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import vfp_nb as vfp
from vfp_nb.calibration.prior import as_prior
from vfp_nb.core.ensemble import Array
from vfp_nb.core.resources import one_blas_thread
from vfp_nb.lab.inverse import PROBLEMS, InverseProblem, cosines, heads
from vfp_nb.lab.mcmc import long_chains
from vfp_nb.lab.rivers import RIVERS

Row = dict[str, Any]
Job = tuple[Row, Callable[[], Row]]  # what names a row, and what finds the rest of it

TABLE = Path(__file__).resolve().parents[1] / "nbs" / "results" / "calibration.jsonl"
SEEDS = range(10)  # the defaults were chosen on seeds from 100 on
FIELD = "groundwater, 1,000"  # its prior is an ensemble, and it is scored on its cells
FIELD_MEMBERS = 100
TIMED = "Falling River"
BUDGETS = dict.fromkeys(RIVERS.values(), (160, 800)) | {
    TIMED: (80, 160, 320, 800),
    "groundwater, 20": (160, 320, 800),
}
STEPS = {"lynx and hare": 400, "groundwater, 20": 2000, "groundwater, 80": 4000, FIELD: 2000}
POPULATIONS = 4  # of 400 chains each
ASSIMILATIONS = (1, 2, 4, 8, 16, 32)  # ES-MDA is run with each, and the best is reported
LEAST_MEMBERS = 5  # of ES-MDA


def rows() -> list[Row]:
    return [json.loads(line) for line in TABLE.read_text().splitlines()] if TABLE.exists() else []


def rounded(numbers: Any) -> Any:
    return np.vectorize(lambda number: float(f"{number:.5g}"))(numbers).tolist()


@cache
def problem_named(name: str) -> InverseProblem:
    return PROBLEMS[name]()


@cache
def parameters_of(name: str) -> Callable[[Array], Array]:
    """From standard normal coordinates to the problem's parameters."""
    return np.asarray if name.startswith("groundwater") else as_prior(problem_named(name).prior).parameters


def scored_part(name: str, parameters: Array) -> Array:
    return parameters @ cosines(1000, 1000) if name == FIELD else parameters


def reference(name: str) -> Row:
    """The posterior's moments, and their own errors from the scatter of independent populations."""
    problem = problem_named(name)
    parameters = parameters_of(name)
    means, squares = [], []
    for seed in range(POPULATIONS):
        z = long_chains(
            lambda z: problem.log_likelihood(parameters(z)), len(problem.prior), STEPS.get(name, 400), seed
        )
        draws = scored_part(name, parameters(z))
        means.append(draws.mean(axis=0))
        squares.append(draws.var(axis=0))
    std = np.sqrt(np.mean(squares, axis=0) + np.var(means, axis=0))
    error = np.sqrt(np.mean(np.var(means, axis=0, ddof=1) / std**2) / POPULATIONS)
    spread = np.max(np.std(np.sqrt(squares), axis=0, ddof=1) / std) / np.sqrt(POPULATIONS)
    found = {"mean": np.mean(means, axis=0), "std": std, "error": error, "spread": spread}
    return {key: rounded(value) for key, value in found.items()}


def scores(name: str, draws: Array) -> Row:
    """The root mean square error of the means, and the worst relative error of a spread."""
    [exact] = [row for row in rows() if row["problem"] == name and row["method"] == "MCMC"]
    gaps = (draws.mean(axis=0) - exact["mean"]) / exact["std"]
    ratios = draws.std(axis=0, ddof=1) / exact["std"]
    return {"error": rounded(np.sqrt(np.mean(gaps**2))), "spread": rounded(np.abs(ratios - 1).max())}


def prior_members(name: str, members: int, seed: int) -> Array:
    return np.random.default_rng(seed).normal(size=(members, len(problem_named(name).prior)))


def ours(name: str, problem: InverseProblem, budget: int, seed: int) -> Row:
    if name == FIELD:
        field = scored_part(name, prior_members(name, FIELD_MEMBERS, seed))
        arguments = {"simulator": heads, "prior": field, "values": problem.values, "law": problem.law}
    else:
        arguments = problem.arguments()
    with vfp.quietly():
        found = vfp.calibrate(**arguments, runs=budget, rng=seed, progress=False)
    return scores(name, found.ensemble) | {"runs": found.runs, "converged": found.converged}


def es_mda(name: str, problem: InverseProblem, budget: int, seed: int, assimilations: int) -> Row:
    """In normal coordinates, so that it keeps the bounds. Where there are outliers, it screens at 3σ."""
    from iterative_ensemble_smoother import ESMDA

    members = FIELD_MEMBERS if name == FIELD else budget // assimilations
    z = prior_members(name, members, seed)
    parameters = parameters_of(name)
    outputs = problem.simulator(parameters(z))
    variance = np.full(len(problem.values), problem.law.variance)
    used = np.ones(len(variance), dtype=bool)
    rng = np.random.default_rng([seed, 1])
    for step in range(assimilations):
        outputs = problem.simulator(parameters(z)) if step else outputs
        if not problem.law.is_gaussian:
            used = (problem.values - outputs.mean(axis=0)) ** 2 < 9 * (outputs.var(axis=0) + variance)
        smoother = ESMDA(assimilations * variance[used], problem.values[used], alpha=1, seed=rng)
        smoother.prepare_assimilation(Y=outputs[:, used].T)
        z = smoother.assimilate_batch(X=z.T).T
    return scores(name, scored_part(name, parameters(z))) | {"runs": members * assimilations}


def pyvbmc(name: str, problem: InverseProblem, budget: int, seed: int) -> Row:
    from pyvbmc import VBMC

    size = len(problem.prior)
    parameters = parameters_of(name)
    runs = 0

    def log_posterior(z: Array) -> float:
        nonlocal runs
        runs += 1
        z = np.atleast_2d(z)
        return float(problem.log_likelihood(parameters(z))[0] + stats.norm.logpdf(z).sum())

    ones = np.ones((1, size))
    options = {"max_fun_evals": budget, "display": "off"}
    method = VBMC(
        log_posterior,
        prior_members(name, 1, seed) / 2,
        -np.inf * ones,
        np.inf * ones,
        -ones,
        ones,
        options,
        seed=seed,
    )
    posterior, _ = method.optimize()
    return scores(name, parameters(posterior.sample(20_000)[0])) | {"runs": runs}


def own_time(method: Callable[..., Row], name: str, budget: int) -> Row:
    """Seconds on one core, apart from the simulator's. The median over seeds, after one that warms up."""
    problem = problem_named(name)
    spent = 0.0

    def timed(parameters: Array) -> Array:
        nonlocal spent
        start = time.perf_counter()
        outputs = problem.simulator(parameters)
        spent += time.perf_counter() - start
        return outputs

    seconds = []
    for seed in range(1 if method is pyvbmc else 4):
        spent = 0.0
        start = time.perf_counter()
        method(name, replace(problem, simulator=timed), budget, seed)
        seconds.append(time.perf_counter() - start - spent)
    return {"seconds": rounded(np.median(seconds[-3:]))}


MANY_VALUES = """
import resource, sys, time
import numpy as np
from scipy import stats
import vfp_nb as vfp

times = np.linspace(0, 1, int(sys.argv[1]))
def simulator(x):
    a, b, c, d, e = x.T[..., None]
    return a * np.exp(-b * times) + c * np.sin(6 * d * times + e)
law = vfp.StudentError(df=4, scale=0.5)
values = law.sample(simulator(np.array([[1.2, 0.8, 0.9, 1.1, 1.3]]))[0], np.random.default_rng(0))
start = time.perf_counter()
found = vfp.calibrate(simulator, dict.fromkeys("abcde", stats.norm(1, 0.3)), values, law, rng=0)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, found.runs)
"""


def many_values(count: int) -> Row:
    """Seconds and peak megabytes of a whole process."""
    printed = subprocess.run([sys.executable, "-c", MANY_VALUES, str(count)], check=True, capture_output=True)
    return dict(
        zip(("seconds", "megabytes", "runs"), rounded([float(one) for one in printed.stdout.split()]))
    )


def coverage(seed: int) -> Row:
    """Where a truth that is drawn from the prior ranks among the posterior's draws."""
    rng = np.random.default_rng([seed, 2])
    times = np.linspace(0.5, 6, 8)
    prior = {"dose": stats.lognorm(0.5), "uptake": stats.uniform(1, 3), "decay": stats.uniform(0.1, 0.7)}
    size = stats.lognorm(0.5, scale=0.15)

    def simulator(parameters: Array) -> Array:
        dose, uptake, decay = parameters.T[..., None]
        return dose * (np.exp(-decay * times) - np.exp(-uptake * times))

    truth = np.array([one.rvs(random_state=rng) for one in (*prior.values(), size)])
    values = vfp.LogNormalError(sigma=truth[3]).sample(simulator(truth[None, :3])[0], rng)
    with vfp.quietly():
        found = vfp.calibrate(
            simulator, prior, values, vfp.LogNormalError(sigma=1), 200, rng, error_size=size, members=600
        )
    return {"ranks": rounded(np.mean(found.ensemble < truth, axis=0)), "converged": found.converged}


def trials(method: str, function: Callable[..., Row], name: str, seeds: range = SEEDS) -> Iterator[Job]:
    for budget in (160,) if function is pyvbmc else BUDGETS.get(name, (800,)):
        for seed in seeds:
            head = {"method": method, "problem": name, "budget": budget, "seed": seed}
            yield head, partial(function, name, problem_named(name), budget, seed)


def timing(method: str, function: Callable[..., Row], name: str, budget: int) -> Job:
    head = {"method": f"{method}, timed", "problem": name, "budget": budget}
    return head, partial(own_time, function, name, budget)


def jobs(section: str) -> Iterator[Job]:
    if section == "references":
        for name in PROBLEMS:
            yield {"method": "MCMC", "problem": name}, partial(reference, name)
    elif section == "ours":
        for name in PROBLEMS:
            yield from trials("calibrate", ours, name)
    elif section == "coverage":
        for seed in range(200):
            yield {"method": "calibrate, ranked", "problem": "a drug", "seed": seed}, partial(coverage, seed)
    elif section == "es-mda":
        for name in (name for name in PROBLEMS if not problem_named(name).error_sizes):
            for number in ASSIMILATIONS:
                members = FIELD_MEMBERS if name == FIELD else LEAST_MEMBERS
                for head, job in trials(f"ES-MDA {number}", partial(es_mda, assimilations=number), name):
                    if number * members <= head["budget"]:
                        yield head, job
    elif section == "pyvbmc":
        yield from trials("PyVBMC", pyvbmc, TIMED, range(3))
    else:
        yield timing("ES-MDA", partial(es_mda, assimilations=8), TIMED, 800)
        yield timing("PyVBMC", pyvbmc, TIMED, 160)
        for name, budget in (TIMED, 160), (TIMED, 800), ("groundwater, 20", 800), ("groundwater, 80", 800):
            yield timing("calibrate", ours, name, budget)
        for count in 1000, 10_000:
            yield {"method": "calibrate, sized", "problem": f"{count} values"}, partial(many_values, count)


def main() -> None:
    sections = "references", "ours", "coverage", "es-mda", "pyvbmc", "times"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=sections)
    with one_blas_thread():
        for section in parser.parse_args().sections:
            done = rows()
            for head, job in jobs(section):
                if not any(head.items() <= row.items() for row in done):
                    row = {"format_version": 1} | head | job()
                    with TABLE.open("a") as file:
                        print(json.dumps(row, separators=(",", ":")), file=file)
                    print(head, flush=True)


if __name__ == "__main__":
    main()
