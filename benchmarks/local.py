"""Time whole local analyses: local.py [NEDAS] CASE... It runs under any release."""

import json
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter


class Case(NamedTuple):
    """A periodic grid with a tenth observed. Radius 3.5 gives each place about 50 observations."""

    members: int = 40
    side: int = 100
    radius: float = 3.5
    std: float = 1.0
    levels: int = 1
    law: str = "gaussian"
    method: str = "GVFP"
    sphere: bool = False
    dtype: str = "f8"
    cycling: bool = False  # the localization is kept from one analysis to the next


CASES = {
    "20 members": Case(members=20),
    "40 members": Case(),
    "100 members": Case(members=100),
    "300 observations a place": Case(radius=8.6),
    "ten times sharper": Case(std=0.1),
    "50 levels": Case(levels=50),
    "a million places": Case(side=1000),
    "the sphere": Case(sphere=True),
    "Student": Case(law="student"),
    "Cauchy": Case(law="cauchy"),
    "Student, 20 members": Case(members=20, law="student"),
    "Cauchy, 20 members": Case(members=20, law="cauchy"),
    "float32": Case(dtype="f4"),
    "mixture": Case(method="MVFP"),
    "mixture, Cauchy": Case(method="MVFP", law="cauchy"),
    "10 members": Case(members=10),
    "200 members": Case(members=200),
    "12 observations a place": Case(radius=1.75),
    "100,000 places": Case(side=316),
}


def problem(case: Case) -> tuple[Any, Any, Any, Any]:
    """The prior, the places of its variables, the observed variables and their values."""
    rng, count = np.random.default_rng(0), case.side**2
    fields = rng.standard_normal((case.members + 1, case.levels, case.side, case.side))
    fields = gaussian_filter(fields, (0, 0, 3, 3), mode="wrap").reshape(case.members + 1, -1)
    fields /= fields[0].std()
    places = np.tile(np.indices((case.side, case.side), float).reshape(2, -1).T, (case.levels, 1))
    seen = np.sort(rng.choice(count, count // 10, replace=False))
    noise = (
        rng.standard_normal(len(seen))
        if case.law == "gaussian"
        else rng.standard_t(1 if case.law == "cauchy" else 4, len(seen))
    )
    return fields[1:].astype(case.dtype), places, seen, fields[0, seen] + case.std * noise


def ours(case: Case) -> Callable[[], Any]:
    """A function that runs one analysis from nothing, the search for neighbours included."""
    import vfp_nb as vfp

    prior, places, seen, values = problem(case)
    law = {
        "gaussian": vfp.GaussianError(std=case.std),
        "student": vfp.StudentError(df=4, scale=case.std),
        "cauchy": vfp.CauchyError(scale=case.std),
    }[case.law]
    # On the sphere every place has the same area, as on the grid.
    lat, lon = np.degrees(np.arcsin(2 * (places[:, 0] + 0.5) / case.side - 1)), places[:, 1] * 360 / case.side
    kilometres = case.radius * 6371 * np.sqrt(4 * np.pi) / case.side

    def localization() -> Any:
        if case.sphere:
            return vfp.Localization.sphere(lat, lon, kilometres)
        return vfp.Localization(places, case.radius, case.side)

    kept = localization() if case.cycling else None

    def analysis() -> Any:
        method = vfp.method(case.method, localization=kept or localization())
        return method.analyze(prior, vfp.Observation(values, law, seen)).ensemble

    return analysis


@cache
def nedas_kernel() -> Callable[..., None]:
    """Called from compiled code, since passing it functions from Python costs more than its work."""
    from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
    from numba import njit

    everywhere = njit(lambda distance, radius: np.ones_like(distance))

    @njit
    def kernel(column: Any, predicted: Any, values: Any, std: Any, taper: Any, rotation: Any) -> None:
        one, zeros, impact = np.zeros(1), np.zeros(len(values)), np.ones((len(values), 1))
        local_analysis_main(
            column, predicted, values, std, taper, one, zeros, 1.0, everywhere, one, zeros, 1.0, everywhere,
            impact, rotation, True,
        )  # fmt: skip

    return kernel


def nedas(case: Case) -> Callable[[], Any]:
    """NEDAS's kernel at every place. Its neighbours and tapers are found beforehand, outside the timing."""
    prior, places, seen, values = problem(case)
    kernel, calls = nedas_kernel(), []
    for place in places:
        gaps = np.abs(places[seen] - place)
        z = np.hypot(*np.minimum(gaps, case.side - gaps).T) / (1.7788 * case.radius)
        z, near = z[z < 2], np.flatnonzero(z < 2)
        far = np.maximum(z, 1)
        taper = np.where(
            z < 1,
            np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z),
            (2 - far) ** 4 * (far * (far + 2) - 0.5) / (12 * far),
        )
        calls.append(
            (prior[:, seen[near]].copy(), values[near], np.full(len(near), case.std), np.sqrt(taper))
        )

    def analysis() -> Any:
        columns, rotation = prior.T.copy()[:, :, None], np.eye(case.members)
        for column, call in zip(columns, calls):
            kernel(column, *call, rotation)
        return columns[:, :, 0].T

    return analysis


def measured(build: Callable[[Case], Callable[[], Any]], case: Case) -> dict[str, Any]:
    """The best time of as many turns as fit in a second, and a few of the members to compare."""
    build(case._replace(side=30))()  # loads the compiled kernels
    analysis, times = build(case), []
    while sum(times) < 1:
        start = time.perf_counter()
        ensemble = analysis()
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "sample": ensemble[:, :: ensemble.shape[1] // 200].tolist()}


if __name__ == "__main__":
    build, names = (nedas, sys.argv[2:]) if sys.argv[1] == "NEDAS" else (ours, sys.argv[1:])
    print(json.dumps({name: measured(build, CASES[name]) for name in names}))
