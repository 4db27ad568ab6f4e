"""Time one twin experiment: cycles.py PROBLEM METHOD. DAPPER runs it in its own environment."""

import gc
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

CYCLES, SKIP = 2200, 200
MEMBERS = {"lorenz63": 50, "lorenz96": 20}
spent = [0.0]


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        spent[0] += time.perf_counter() - start
        return result

    return wrapper


def dapper(problem: str) -> tuple[float, float]:
    """DAPPER's own models and filters, in the paper's settings, with its usual statistics."""
    import dapper.da_methods.ensemble as filters
    import dapper.mods as modelling
    import dapper.tools.progressbar as bars
    from dapper.mods.Lorenz63.sakov2012 import HMM as three
    from dapper.mods.Lorenz96.sakov2008 import HMM as forty
    from dapper.tools.seeding import set_seed

    bars.disable_progbar = True
    set_seed(1)
    if problem == "lorenz63":
        noise = modelling.partial_Id_Obs(3, np.arange(3)) | {"noise": 8}
        system = modelling.HiddenMarkovModel(
            three.Dyn, noise, modelling.Chronology(0.01, dko=12, Ko=CYCLES - 1, BurnIn=2), three.X0
        )
        method, filters.EnKF_analysis = (
            filters.EnKF("Sqrt", 50, infl=1.02, rot=True),
            timed(filters.EnKF_analysis),
        )
    else:
        system, forty.tseq.Ko = forty, CYCLES - 1
        method, filters.local_analyses = filters.LETKF(20, 5, infl=1.02), timed(filters.local_analyses)
    filters.post_process = timed(filters.post_process)
    truth, observations = system.simulate()
    gc.collect()  # on both sides, so that neither pays for sweeping up after its imports
    start = time.perf_counter()
    method.assimilate(system, truth, observations, liveplots=False)
    return time.perf_counter() - start, float(np.sqrt(np.mean(method.stats.err.rms.a[SKIP:] ** 2)))


def ours(problem: str, label: str) -> tuple[float, float]:
    import vfp_nb as vfp
    from vfp_nb.update.method import Method

    options = {"inflation": 1.02} | (
        {"radius": 5, "mixing": 0.0} if problem == "lorenz96" else {"mixing": 1.0}
    )
    vfp.twin(problem, label, MEMBERS[problem], 5, 0, **options)  # loads the compiled kernels
    Method.analyze = timed(Method.analyze)
    gc.collect()
    result = vfp.twin(problem, label, MEMBERS[problem], CYCLES, 1, **options)
    return result.seconds, result.rmse


if __name__ == "__main__":
    problem, label = sys.argv[1:]
    seconds, rmse = dapper(problem) if label == "DAPPER" else ours(problem, label)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        json.dumps(
            {
                "cycle_ms": 1e3 * seconds / CYCLES,
                "analysis_ms": 1e3 * spent[0] / CYCLES,
                "rmse": rmse,
                "peak_mb": peak,
            }
        )
    )
