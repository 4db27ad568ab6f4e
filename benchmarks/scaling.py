"""Where a local analysis spends its memory and its time. Prints both as JSON."""

import json
import time
import tracemalloc

import numpy as np
from local import CASES, Case, ours
from numba import njit

from vfp_nb.transforms import letkf
from vfp_nb.transforms.lanczos import _project, _spread


def memory(case: Case) -> float:
    """The peak in megabytes, with the prior and the result."""
    ours(case._replace(side=30))()
    analysis = ours(case)
    tracemalloc.start()
    size = analysis().nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak + size) / 1e6


@njit
def multiply(loadings: np.ndarray, vectors: np.ndarray, times: int) -> None:
    weights, seen, new = np.ones((len(loadings), 16)), np.empty((len(loadings), 16)), np.zeros_like(vectors)
    for _ in range(times):
        for low in range(0, len(loadings), 40):
            _project(loadings, vectors, weights, low, min(low + 40, len(loadings)), seen)
            _spread(loadings, seen, low, min(low + 40, len(loadings)), new)


def products(case: Case) -> dict[str, float]:
    """The analysis, beside nothing but as many matrix products of the same size."""
    original, counts = letkf.transform_tiles, []

    def counting(sites, tiles, *rest):
        counts.append(
            (
                original(sites, tiles, *rest),
                len(tiles.which),
                len(tiles.starts) - 1,
                np.count_nonzero(tiles.tapers),
            )
        )

    analysis, letkf.transform_tiles = ours(case), counting
    analysis()
    letkf.transform_tiles = original
    multiplied, rows, tiles, pairs = np.sum(counts, axis=0)
    loadings, vectors = np.ones((rows // tiles, case.members)), np.ones((case.members, 16))
    best = {"analysis": np.inf, "products": np.inf}
    for _ in range(6):
        for name, work in zip(
            best, (analysis, lambda: multiply(loadings, vectors, multiplied // len(loadings)))
        ):
            start = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - start)
    return best | {"steps": multiplied / rows, "in reach": pairs / (16 * rows)}


if __name__ == "__main__":
    large = CASES["100,000 places"]
    sizes = {"float64": large, "float32": large._replace(dtype="f4")}
    sizes |= {
        "mixture": CASES["mixture"]._replace(side=50),
        "mixture, four times the state": CASES["mixture"],
    }
    found = {"memory": {name: memory(case) for name, case in sizes.items()}}
    found["products"] = {name: products(CASES[name]) for name in ("20 members", "40 members", "100 members")}
    print(json.dumps(found))
