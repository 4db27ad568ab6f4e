"""Milliseconds for an analysis of Lorenz '63 with 50 members, under any release: small.py LABEL..."""

import json
import sys
from functools import partial

import numpy as np
from timing import race

import vfp_nb as vfp

LAWS = {
    "Gaussian": vfp.GaussianError(cov=8.0),
    "Cauchy": vfp.CauchyError(scale=1.0),
    "Laplace": vfp.LaplaceError(scale=2.0),
}


def forecasts(law: vfp.GaussianError) -> list[tuple[np.ndarray, vfp.Observation]]:
    """Priors and observations from a cycling filter."""
    rng, truth, cycles = np.random.default_rng(0), vfp.twin("lorenz63", "free", 2, 120, 0).truth, []
    seen = [vfp.Observation(law.sample(x, rng), law, time=0.12 * k) for k, x in enumerate(truth)]
    vfp.assimilate(
        vfp.GaussianVFP(inflation=1.04),
        vfp.Lorenz63(),
        truth[0] + rng.normal(size=(50, 3)),
        seen,
        rng=0,
        callback=cycles.append,
    )
    return [(cycle.forecast, one) for cycle, one in zip(cycles[20:], seen[20:])]


def analyses(label: str, cases: list[tuple[np.ndarray, vfp.Observation]]) -> None:
    method, rng = vfp.method(label), np.random.default_rng(0)
    for case in cases:
        method.analyze(*case, rng)


if __name__ == "__main__":
    with vfp.quietly():
        cases = {name: forecasts(law) for name, law in LAWS.items()}
        pairs = [
            (label, name)
            for label in sys.argv[1:]
            for name in LAWS
            if name == "Gaussian" or label.endswith("VFP")
        ]
        found = race({f"{label}, {name}": partial(analyses, label, cases[name]) for label, name in pairs}, 7)
    print(json.dumps({name: 10 * seconds for name, seconds in found.items()}))
