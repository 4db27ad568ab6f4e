"""Run the benchmarks on an idle machine and store them: run.py [SECTION ...], after make bench."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from integrators import work_precision
from local import CASES, ours
from timing import ONE_THREAD, in_process, race

import vfp_nb as vfp
from vfp_nb.core.resources import one_blas_thread
from vfp_nb.lab.presets import configure, tuned
from vfp_nb.lab.problems import named_problem

HERE = Path(__file__).resolve().parent
DAPPER, NEDAS = (HERE.parent / f".venv-{name}/bin/python" for name in ("dapper", "nedas"))
RELEASE = {"PYTHONPATH": str(HERE.parent / ".release")}  # release 0.1.0, unpacked from git
SECOND_RELEASE = HERE.parent / ".release-0.2.0"
TABLE = HERE.parent / "nbs" / "results" / "benchmarks.json"


def cycles() -> list[dict[str, Any]]:
    """Whole twin experiments, each in a process of its own with one thread. The best of two turns."""
    entries = [("lorenz63", label) for label in ("DAPPER", "VFP(GG)", "GVFP", "ETKF")]
    entries += [("lorenz96", label) for label in ("DAPPER", "GVFP", "LVFP(GG)", "LETKF")]
    turns = [
        [
            in_process(DAPPER if label == "DAPPER" else sys.executable, HERE / "cycles.py", problem, label)
            for problem, label in entries
        ]
        for _ in range(2)
    ]
    best = (min(runs, key=lambda run: run["cycle_ms"]) for runs in zip(*turns))
    return [{"problem": problem, "method": label} | run for (problem, label), run in zip(entries, best)]


def start_up() -> dict[str, float]:
    """Seconds to import, and to get a first local analysis with an empty and with a filled cache."""

    with tempfile.TemporaryDirectory() as cache:
        # Both sides import from bytecode, as after pip install, even where writing it is switched off.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}

        def python(code: str, **environment: str) -> Any:
            return partial(
                subprocess.run, [sys.executable, "-P", "-c", code], check=True, env=settings | environment
            )

        python("import numba, vfp_nb; vfp_nb.twin('lorenz96-cauchy', 'GVFP', cycles=2)")()
        times = race(
            {"scipy": python("import scipy.linalg, scipy.sparse.linalg"), "vfp_nb": python("import vfp_nb")},
            7,
        )
        twin = "import vfp_nb; vfp_nb.twin('lorenz96-cauchy', 'GVFP', cycles=2)"
        first, old = python(twin, NUMBA_CACHE_DIR=cache), python(twin, NUMBA_CACHE_DIR=cache, **RELEASE)
        return (
            times | race({"first run": first, "first run of 0.1.0": old}, 1) | race({"second run": first}, 1)
        )


def compared(ours: dict[str, Any], theirs: dict[str, Any], peer: str) -> dict[str, float]:
    """Both times, and the largest gap between the members in posterior standard deviations."""
    gap = np.max(np.abs(np.subtract(ours["sample"], theirs["sample"])) / np.std(theirs["sample"], axis=0))
    return {"ours": ours["seconds"], peer: theirs["seconds"], f"gap to {peer}": gap}


def local() -> dict[str, dict[str, float]]:
    """Seconds for whole local analyses, the first ten beside release 0.1.0."""
    table, run = {}, partial(in_process, sys.executable, HERE / "local.py")
    for k, (name, case) in enumerate(CASES.items()):
        if not name.endswith((", 20 members", "float32")):  # those are among the variants
            now = run(name)[name]
            table[name] = (
                compared(now, run(name, **RELEASE)[name], "0.1.0") if k < 10 else {"ours": now["seconds"]}
            )
            if case.law != "gaussian":
                table[name].pop("gap to 0.1.0", None)
    return table


def nedas() -> dict[str, dict[str, float]]:
    """The three sizes of ensemble, beside NEDAS's kernel."""
    names, script = list(CASES)[:3], HERE / "local.py"
    now, peer = in_process(sys.executable, script, *names), in_process(NEDAS, script, "NEDAS", *names)
    return {name: compared(now[name], peer[name], "NEDAS") for name in names}


def variants() -> dict[str, float]:
    """Seconds for variants of one local analysis that take turns in one process."""
    names = [
        "40 members",
        "Student",
        "Cauchy",
        "float32",
        "20 members",
        "Student, 20 members",
        "Cauchy, 20 members",
    ]
    return race({name: ours(CASES[name]) for name in names}, 12)


def cores() -> dict[str, float]:
    """Seconds for a local analysis of 100,000 places on one core and on two."""
    case = CASES["100,000 places"]
    analyses = {"": ours(case), ", cycling": ours(case._replace(cycling=True))}

    def on(threads: str, analysis: Any) -> None:
        os.environ["VFP_THREADS"] = threads
        analysis()
        os.environ["VFP_THREADS"] = "1"

    return race(
        {threads + kind: partial(on, threads, one) for kind, one in analyses.items() for threads in "12"}, 7
    )


def small() -> dict[str, dict[str, float]]:
    """Milliseconds for one analysis of Lorenz '63, here and in release 0.1.0. The best of three turns."""
    run = partial(in_process, sys.executable, HERE / "small.py", "GVFP", "ETKF", "VFP(GG)")
    turns = [{"ours": run("MVFP"), "0.1.0": run(**RELEASE)} for _ in range(3)]
    return {
        who: {name: min(turn[who][name] for turn in turns) for name in times}
        for who, times in turns[0].items()
    }


def published() -> dict[str, Any]:
    return in_process(sys.executable, HERE / "published.py", SECOND_RELEASE)


def scaling() -> dict[str, Any]:
    return in_process(sys.executable, HERE / "scaling.py")


def reading() -> dict[str, Any]:
    return in_process(sys.executable, HERE / "reading.py", RELEASE["PYTHONPATH"], "--rows", 200_000)


def large() -> dict[str, Any]:
    return in_process(sys.executable, HERE / "large.py")


def checkpoints() -> dict[str, Any]:
    return in_process(sys.executable, HERE / "checkpoints.py")


def ocean() -> dict[str, float]:
    """Seconds for one day's forecast and one analysis, with 20 members on one core."""
    setting, rng = named_problem("ocean"), np.random.default_rng(0)
    result = vfp.twin("ocean", "GVFP", 20, 10, 0)
    prior, seen = (
        result.run.ensemble,
        vfp.Observation(
            setting.error.sample(result.truth[-1, setting.operator], rng), setting.error, setting.operator
        ),
    )
    methods = {
        label: configure(label, setting, tuned("ocean", label, 20))
        for label in ("GVFP", "ShrVFP(GG)", "ShrEnSRF")
    }
    methods["GVFP, no patches"] = configure("GVFP", setting, tuned("ocean", "GVFP", 20) | {"patch": 0.0})
    contenders = {label: partial(method.analyze, prior, seen) for label, method in methods.items()}
    return race({"forecast": partial(setting.model, prior, 0, setting.interval)} | contenders, 3)


def window() -> dict[str, float]:
    """Seconds for each step of the weak-constraint smoother, by the window's length."""
    rng, times = np.random.default_rng(0), {}
    for length in (100, 1000):
        seen = [
            vfp.Observation(rng.normal(size=2), vfp.GaussianError(std=1.0), time=k) for k in range(length)
        ]
        smoother = vfp.method(
            "VFPS(GG)", model_error=vfp.GaussianError(std=0.5), stop=vfp.Settled(0), max_steps=5
        )
        with vfp.quietly():
            seconds = race(
                {
                    "": partial(
                        smoother.smooth, rng.normal(size=(30, 2)), lambda x, t0, t1: 0.9 * x, seen, rng=0
                    )
                },
                2,
            )
        times[str(length)] = seconds[""] / 5
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="by default all")
    arguments = parser.parse_args()
    sections = {
        function.__name__: function
        for function in (
            cycles,
            start_up,
            local,
            nedas,
            variants,
            cores,
            small,
            published,
            scaling,
            reading,
            large,
            checkpoints,
            ocean,
            window,
        )
    }
    sections["integrators"] = work_precision
    table = json.loads(TABLE.read_text()) if arguments.sections and TABLE.exists() else {}
    table |= {
        "format_version": 1,
        "version": vfp.__version__,
        "machine": f"{platform.machine()}, {os.cpu_count()} cores",
    }
    os.environ.update(ONE_THREAD)
    for name in arguments.sections or sections:
        with one_blas_thread():
            table[name] = json.loads(
                json.dumps(sections[name]()), parse_float=lambda text: float(f"{float(text):.4g}")
            )
        print(name, json.dumps(table[name]), flush=True)
        TABLE.write_text(json.dumps(table, indent=1) + "\n")


if __name__ == "__main__":
    main()
