"""The compiled route of the published flows is the plain flow of the chapters."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import vfp_nb as vfp
from vfp_nb.flow import compiled
from vfp_nb.flow.drift import Cloud
from vfp_nb.flow.fused import take_steps
from vfp_nb.flow.loop import residual
from vfp_nb.methods import vfp as chapter

LAWS = {
    "Gaussian": lambda count: vfp.GaussianError(std=np.linspace(0.7, 1.5, count)),
    "Cauchy": lambda count: vfp.CauchyError(scale=1.0),
    "Student": lambda count: vfp.StudentError(df=np.linspace(2, 9, count), scale=0.8),
}
SETTINGS = {  # members, variables and options
    "three variables": (19, 3, {"beta": 0.1}),
    "full lanes": (32, 3, {"beta": 0.01}),
    "one variable": (5, 1, {}),
    "even": (11, 4, {}),
    "a ring": (5, 40, {"localization": vfp.Localization(np.arange(40), 2, 40)}),
    "a line": (20, 17, {"localization": vfp.Localization(np.arange(17) ** 1.2, 2)}),
    "solved whole": (7, 9, {"localization": vfp.Localization(np.arange(9), 1), "local_update": False}),
}
LABELS = ["VFP(GG)", "VFP(GH)", "VFP(HH)", "VFP(LG)", "VFP(GK)", "VFP(KK)", "VFPLn(G)", "VFPLn(K)"]


class PlainREM(vfp.REM):
    """The same steps, which the compiled route does not know."""


def plain(flow):
    return replace(flow, integrator=PlainREM(**vars(flow.integrator)))


def ran_compiled(found):
    return found.settings.route.endswith(", compiled")


def problem(members, size, law="Gaussian", seed=0):
    rng = np.random.default_rng(seed)
    prior = 5 + rng.normal(size=(members, size)) @ (np.eye(size) + 0.5 * np.eye(size, k=1))
    places = rng.integers(size, size=size + 1)  # some twice, and some never
    return prior, vfp.Observation(5 + rng.normal(size=size + 1), LAWS[law](size + 1), places)


def both(flow, prior, seen, seed=0):
    with vfp.quietly():
        return flow.analyze(prior, seen, seed), plain(flow).analyze(prior, seen, seed)


def assert_alike(fast, slow, gap=1e-4):
    assert ran_compiled(fast) and not ran_compiled(slow)
    assert (fast.steps, fast.converged, fast.reason) == (slow.steps, slow.converged, slow.reason)
    np.testing.assert_allclose(fast.ensemble, slow.ensemble, rtol=0, atol=gap * slow.std.max())
    np.testing.assert_allclose(fast.residuals, slow.residuals, rtol=10 * gap)


def linearized(flow, prior, seen, x, monkeypatch):
    """The plain cloud at `x`, and there the compiled drift, residual and product with the Jacobian."""
    calls = []
    monkeypatch.setattr(chapter, "run_compiled", lambda *given: calls.append(given))
    with vfp.quietly():
        replace(flow, max_steps=1).analyze(prior, seen, 0)
    ((recipe, start, seen, _, _),) = calls
    drift, room = compiled._arrays(compiled._Shape.of(recipe, start, seen))
    members, origin, found = len(x), prior.mean(axis=0), np.empty(1)
    numbers = flow.localization is not None, 1.0, 0.0, np.empty((0, *x.shape))
    compiled._fill(drift, recipe.alpha, start, seen, origin)
    take_steps(drift, room, *numbers, True, found)
    drift.particles[:, :members] = (x - origin).T

    def product(direction):
        drift.direction[:, :members] = direction.T
        take_steps(drift, room, *numbers, False, found)
        return drift.product[:, :members].T.copy()

    product(0 * x)
    return Cloud(start.flow, x), drift.velocity[:, :members].T.copy(), found[0], product


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("label", LABELS)
def test_the_drift_and_its_product_are_the_plain_ones(label, setting, monkeypatch):
    members, size, options = SETTINGS[setting]
    prior, seen = problem(members, size, list(LAWS)[LABELS.index(label) % len(LAWS)])
    flow = vfp.method(label, published=True, alpha=0.5, **options)
    if label == "VFP(HH)":
        flow = replace(flow, prior=vfp.Huber(tail=0.6, core=1.3))
    nudge, u = np.random.default_rng(1).normal(size=(2, members, size))
    cloud, drift, left, product = linearized(flow, prior, seen, 1 + 0.8 * prior + 0.2 * nudge, monkeypatch)
    np.testing.assert_allclose(drift, cloud.drift, rtol=0, atol=1e-10 * np.abs(drift).max())
    assert left == pytest.approx(residual(cloud), rel=1e-9)
    slope = (cloud.moved(1e-6 * u, 0).drift - cloud.moved(-1e-6 * u, 0).drift) / 2e-6
    np.testing.assert_allclose(product(u), slope, rtol=0, atol=1e-6 * np.abs(slope).max())


def test_the_local_product_is_that_of_dense_algebra(monkeypatch):
    members, size, options = SETTINGS["a line"]
    prior = problem(members, size)[0]
    seen = vfp.Observation(np.zeros(size), vfp.GaussianError(std=2))
    x, u = np.random.default_rng(1).normal(size=(2, members, size))
    flow = vfp.method("LVFP(GG)", published=True, **options)
    cloud, _, _, product = linearized(flow, prior, seen, x, monkeypatch)
    taper = cloud.covariance.taper.toarray() * (1 + 1e-8 * np.eye(size))

    def covariance(members):
        a = members - members.mean(axis=0)
        return taper * (a.T @ a) / (len(a) - 1)

    def score(members, points):
        found = np.empty_like(points)
        for i, near in enumerate(map(np.flatnonzero, taper)):
            gaps = (members.mean(axis=0) - points)[:, near]
            found[:, i] = np.linalg.solve(covariance(members)[np.ix_(near, near)], gaps.T)[near == i][0]
        return found

    z = x + 1e-30j * u  # a complex step differentiates to all digits
    drift = score(prior, z) - z / 4 + score(z, z) @ (0.1**2 / 2 * covariance(prior) - np.eye(size))
    np.testing.assert_allclose(product(u), drift.imag / 1e-30, rtol=0, atol=1e-11)


@pytest.mark.parametrize("setting", ["three variables", "even", "a line"])
@pytest.mark.parametrize("law", ["Gaussian", "Cauchy"])
@pytest.mark.parametrize("label", ["VFP(GG)", "VFP(GH)", "VFP(KK)", "VFPLn(G)"])
def test_an_analysis_is_the_plain_one_with_the_same_random_numbers(label, law, setting):
    members, size, options = SETTINGS[setting]
    flow = vfp.method(label, published=True, step=0.05, max_steps=14, **options)
    assert_alike(*both(flow, *problem(members, size, law)))


@pytest.mark.parametrize("tolerance", [2.0, 0.2, 0.08, 1e-9])
def test_both_routes_stop_warn_and_leave_the_generator_alike(tolerance):
    flow = vfp.method("VFP(GG)", published=True, beta=0.01, step=0.2, tolerance=tolerance, max_steps=30)
    outcomes = []
    for one in (flow, plain(flow)):
        rng = np.random.default_rng(3)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = one.analyze(*problem(12, 3), rng)
        outcomes.append((found, [str(warning.message) for warning in said], rng.random()))
    (fast, *ours), (slow, *theirs) = outcomes
    assert_alike(fast, slow)
    assert ours == theirs and len(ours[0]) == (tolerance < 1e-3)


@pytest.mark.parametrize(
    ("members", "operator", "options"),
    [
        (9, np.array([[0, 1, 0, -2.0], [0, 0, 0, 0], [1, 1, 1, 1]]), {}),
        (9, sparse.csr_array(np.eye(4)[1:]), {"inflation": 1.1, "relaxation": 0.5, "mixing": 1.0}),
        (3, [3, 0, 1], {"alpha": 0}),  # it flows in the span of the members
    ],
)
def test_matrices_offsets_gaps_and_the_steps_around_the_flow(members, operator, options):
    prior = 1e4 + problem(members, 4)[0]
    law = vfp.GaussianError(cov=np.eye(3) + 0.3)
    values = vfp.Observation(np.zeros(3), law, operator).predict(prior)[0] + [3.5, np.nan, 2]
    flow = vfp.method("VFP(GG)", published=True, step=0.1, max_steps=4, **options)
    for error in (law, vfp.GaussianError(std=1)):
        assert_alike(*both(flow, prior, vfp.Observation(values, error, operator, offset=3.0)))


@pytest.mark.parametrize(
    "options",
    [
        {"prior": vfp.Cauchy()},
        {"prior": vfp.Gaussian(mean=np.zeros(4), cov=np.eye(4))},
        {"current": vfp.Kernel(shrink=True)},
        {"current": vfp.Kernel(full=True)},
        {"current": type("Own", (vfp.Gaussian,), {})()},
        {"metric": vfp.CurrentCovariance()},
        {"diffusion": vfp.Diffusion(0.1, "current")},
        {"diffusion": vfp.Diffusion(0.1, noise=False)},
        {"diffusion": None},
        {"regularizer": vfp.Coulomb()},
        {"beta": 0.1},  # in four variables
        {"covariance": vfp.Shrinkage()},
        {"integrator": vfp.REM(jacobian="gmres", step=1.0)},
        {"integrator": vfp.REM(jacobian="gmres", step=1.0, control=None, split=True)},
        {"integrator": vfp.REM(jacobian="block", step=1.0, control=None)},
        {"stop": vfp.Settled()},
        {"first_guess": vfp.ETKF()},
        {"bounds": (0, None)},
        {"error": vfp.HuberError(scale=1)},
        {"error": type("Own", (vfp.GaussianError,), {})(std=1)},
        {"operator": np.abs},
    ],
)
def test_other_parts_take_the_plain_route(options):
    own = {name: value for name, value in options.items() if name not in ("error", "operator")}
    seen = vfp.Observation(
        np.ones(4), options.get("error", vfp.GaussianError(std=1)), options.get("operator")
    )
    with vfp.quietly():
        found = vfp.method("VFP(GG)", published=True, max_steps=1, **own).analyze(problem(9, 4)[0], seen, 0)
    assert found.settings.route == "pointwise flow, stepped by REM"


def test_a_flow_that_fails_is_the_plain_routes_to_mend_or_report():
    prior, seen = problem(9, 3)
    fast, slow = both(vfp.method("VFP(GG)", published=True, step=np.finfo(float).max, alpha=9), prior, seen)
    assert not ran_compiled(fast) and (fast.steps, fast.converged) == (slow.steps, slow.converged)
    np.testing.assert_array_equal(fast.ensemble, slow.ensemble)
    flow = vfp.method("VFP(GG)", published=True, step=0.1, max_steps=3)
    for one in (flow, plain(flow)):
        with pytest.raises(ValueError, match="posterior's score"):
            one.analyze(prior, vfp.Observation(np.full(3, 1e300), vfp.GaussianError(std=1e-9)), 0)
    assert_alike(*both(flow, prior, seen))


def test_a_result_does_not_depend_on_earlier_or_simultaneous_analyses():
    flow = vfp.method("VFP(KK)", published=True, beta=0.01, max_steps=5)

    def analysis(seed):
        with vfp.quietly():
            return flow.analyze(*problem(10, 3, list(LAWS)[seed % 3], seed), seed).ensemble

    forwards = [analysis(seed) for seed in range(12)]
    with ThreadPoolExecutor(3) as threads:
        backwards = list(threads.map(analysis, range(11, -1, -1)))
    np.testing.assert_array_equal(forwards, backwards[::-1])


@pytest.mark.parametrize(("name", "label"), [("lorenz63-cauchy", "VFPLn(G)"), ("lorenz96", "LVFP(GG)")])
def test_the_experiments_take_the_compiled_route(name, label):
    assert ran_compiled(vfp.twin(name, label, 10, 1, 0, published=True).run)
