"""Time one local analysis of a large ring: scaling.py VARIABLES. VFP_THREADS sets the cores."""

import json
import sys
import time
import tracemalloc

import numpy as np

import vfp_nb as vfp


def analysis(size: int) -> tuple[float, float]:
    """Seconds, and the peak of extra memory in ensembles. The neighbour search is included."""
    rng = np.random.default_rng(0)
    prior = rng.standard_normal((40, size))
    observation = vfp.Observation(
        rng.normal(size=size // 10), vfp.GaussianError(std=1.0), np.arange(0, size, 10)
    )
    if trace := len(sys.argv) > 2:  # tracing slows the run, so it has one of its own
        tracemalloc.start()
    start = time.perf_counter()
    local = vfp.Localization(np.arange(size), radius=20, period=size)
    vfp.GaussianVFP(localization=local, inflation=1.02).analyze(prior, observation)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] if trace else 0
    tracemalloc.stop()
    return seconds, peak / prior.nbytes


if __name__ == "__main__":
    analysis(10_000)
    print(json.dumps(analysis(int(sys.argv[1]))))
