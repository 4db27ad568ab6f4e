"""The runs whose first three cycles earlier versions left in tests/stored."""

from functools import partial

import numpy as np

import vfp_nb as vfp

RING = vfp.Localization(np.arange(8), 1.5, 8)
METHODS = {
    "gaussian": vfp.GaussianVFP(localization=RING, inflation="adaptive", relaxation=0.2, max_steps=50),
    "mixture": vfp.MixtureVFP(surprise=0.02, tolerance=0.04),
    "lagged": vfp.GaussianVFP(lag=2, passes=3, mixing=0.5),
    "letkf": vfp.LETKF(localization=RING, gate=5, error_factor=1.5, inflation=1.05),
    "published": vfp.method("VFP(GG)", published=True, beta=0.01),
    "weak": vfp.WeakVFP(model_error=vfp.GaussianError(std=0.2), window=3, markov=False),
}


def cycled(name, cycles, **options):
    """The runs of release 0.2.0, in checkpoints-0.2.0."""
    rng = np.random.default_rng(0)
    first = 8 + rng.normal(size=(24, 8))
    law = vfp.StudentError(df=4, scale=np.linspace(0.5, 1, 4))
    seen = [
        vfp.Observation(8 + rng.normal(size=4), law, np.arange(0, 8, 2), time=k / 20)
        for k in range(1, cycles + 1)
    ]
    with vfp.quietly():
        return vfp.assimilate(METHODS[name], vfp.Lorenz96(), first, seen, rng=0, **options)


def with_nothing_set(cycles, **options):
    """The run of formats 5 and 6."""
    rng = np.random.default_rng(0)
    first = 8 + rng.normal(size=(6, 1)) + rng.normal(size=(6, 8))
    law = vfp.GaussianError(std=1)
    seen = [vfp.Observation(8 + rng.normal(size=4), law, np.arange(4), time=k / 20) for k in range(cycles)]
    method = vfp.GaussianVFP(localization=vfp.Localization(np.arange(8), "auto", 8), inflation="auto")
    return vfp.assimilate(method, vfp.Lorenz96(), first, seen, rng=0, **options)


def raised(x, power):
    return x[:, :1] ** power


def through_a_function(cycles, power=1.5, **options):
    """The run of format 4."""
    first = 8 + np.random.default_rng(0).normal(size=(12, 2))
    law = vfp.GaussianError(std=1)
    seen = [vfp.Observation(20.0 + k, law, partial(raised, power=power), time=k) for k in range(cycles)]
    method = vfp.GaussianVFP(max_runs=500, mixing=0)
    return vfp.assimilate(method, lambda x, t0, t1: x[:, ::-1], first, seen, rng=0, **options)
