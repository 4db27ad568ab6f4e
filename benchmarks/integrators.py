"""Work against precision for every integrator, on analyses of Lorenz '96."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

import vfp_nb as vfp

LEVELS = (0.3, 0.1, 0.03, 0.01)
STEPS = (0.03, 0.1, 0.3, 1.0, 10.0, 1000.0)
CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "default": [{}],
    "published: identity, GMRES": [
        {"metric": vfp.Identity(), "integrator": vfp.REM(jacobian="gmres", step=step)}
        for step in (None, *STEPS)
    ],
    "identity, block Jacobian": [
        {"metric": vfp.Identity(), "integrator": vfp.REM(jacobian="block", step=step)}
        for step in (None, 0.01)
    ],
    "identity, Euler-Maruyama": [{"metric": vfp.Identity(), "integrator": vfp.EulerMaruyama()}],
    "Gauss-Newton, Euler-Maruyama": [{"integrator": vfp.EulerMaruyama(step=step)} for step in (0.5, 0.7)],
    "Gauss-Newton, ADAM": [{"integrator": vfp.Adam(step=step)} for step in (0.003, 0.01, 0.03, 0.1)],
}


def cases(count: int) -> list[tuple[np.ndarray, vfp.Observation]]:
    """Forecasts and observations from a cycling filter, in the paper's setting with 20 members."""
    result, model, law = (
        vfp.twin("lorenz96", "LVFP(GG)", 20, 200, 0),
        vfp.Lorenz96(),
        vfp.GaussianError(std=1.0),
    )
    rng, truth, ensemble, found = np.random.default_rng(0), result.truth[-1:], result.run.ensemble, []
    method = vfp.method("LVFP(GG)", localization=vfp.Localization(np.arange(40), 5, 40), inflation=1.02)
    for _ in range(10 * count):
        truth, ensemble = model(truth, 0, 0.05), model(ensemble, 0, 0.05)
        found.append((ensemble, vfp.Observation(law.sample(truth[0], rng), law)))
        ensemble = method.analyze(*found[-1]).ensemble
    return found[::10]


def cost(method: vfp.VFP, problems: list[tuple[np.ndarray, vfp.Observation]]) -> float | None:
    """Milliseconds for each analysis, or None if any does not converge."""
    total = 0.0
    for prior, observation in problems:
        times = []
        while len(times) < 5 and sum(times) < 0.03:
            start = time.perf_counter()
            if not method.analyze(prior, observation, rng=0).converged:
                return None
            times.append(time.perf_counter() - start)
        total += min(times)
    return 1e3 * total / len(problems)


def work_precision() -> dict[str, Any]:
    """For each integrator and residual, the time of its best step size."""
    problems, local = cases(6), vfp.Localization(np.arange(40), 5, 40)
    times: dict[str, list[float | None]] = {}
    with vfp.quietly():
        for name, variants in CANDIDATES.items():
            methods = [
                vfp.VFP(localization=local, max_steps=60 if "GMRES" in name else 400, **one)
                for one in variants
            ]
            costs = [
                [cost(replace(one, stop=vfp.Settled(level)), problems) for one in methods] for level in LEVELS
            ]
            times[name] = [min(filter(None, level), default=None) for level in costs]
    return {"residuals": LEVELS, "ms": times}
