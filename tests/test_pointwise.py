"""A pointwise flow is right, by quadrature, or says that it has not converged."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vfp_nb as vfp

GRID = np.linspace(-10, 10, 8001)


def two_piece(error):
    """A Gaussian side of scale 0.3 and a Student side of scale 1 that meet at their peaks."""
    return np.where(error < 0, np.exp(-((error / 0.3) ** 2) / 2), (1 + error**2 / 2) ** -1.5)


def rate(x):
    return np.maximum(4 + 2 * x, 1e-300)


def counted(count, law):
    return vfp.Observation(count, law, [[2.0, 0.0]], offset=4.0, coords=[0.0])


def direct(value, law):
    return vfp.Observation(value, law, [0])


def at_least(limit, std):
    return direct(limit, vfp.Censored(vfp.GaussianError(std=std), upper=limit))


ONE_SIDED = vfp.Likelihood(score=lambda z, y: np.maximum(y - z, 0) / 0.1**2)
# An observation of a standard normal variable, and its likelihood from SciPy.
CASES = {
    "steep inequality": (at_least(0.0, 0.05), lambda x: stats.norm.cdf(x / 0.05)),
    "unlikely inequality": (at_least(1.5, 0.3), lambda x: stats.norm.cdf((x - 1.5) / 0.3)),
    "gentle inequality": (at_least(0.0, 1.5), lambda x: stats.norm.cdf(x / 1.5)),
    "one-sided score": (direct(0.5, ONE_SIDED), lambda x: np.exp(-(np.maximum(0.5 - x, 0) ** 2) / 0.02)),
    "skewed": (direct(0.5, vfp.SkewedError(scale=0.3, long_scale=1.0)), lambda x: two_piece(0.5 - x)),
    "no count": (counted(0, vfp.PoissonError()), lambda x: stats.poisson.pmf(0, rate(x))),
    "one count": (counted(1, vfp.PoissonError()), lambda x: stats.poisson.pmf(1, rate(x))),
    "many counts": (counted(12, vfp.PoissonError()), lambda x: stats.poisson.pmf(12, rate(x))),
    "dispersed counts": (
        counted(2, vfp.NegativeBinomialError(dispersion=0.5)),
        lambda x: stats.nbinom.pmf(2, 2, np.minimum(2 / (2 + rate(x)), 1 - 1e-16)),
    ),
    "factor": (counted(5, vfp.LogNormalError(sigma=0.5)), lambda x: stats.lognorm.pdf(5, 0.5, scale=rate(x))),
    "sharp Cauchy": (direct(1.0, vfp.CauchyError(scale=0.2)), lambda x: stats.cauchy.pdf(x, 1, 0.2)),
}
LOCAL = vfp.Localization([0.0, 1.0], 2)
FLOWS = {
    "global": vfp.VFP(),
    "localized": vfp.VFP(localization=LOCAL),
    "kernel": vfp.VFP(current=vfp.Kernel(shrink=True)),
    "plain kernel": vfp.method("VFP(GK)"),
    "localized kernel": vfp.method("LVFP(GK)", localization=LOCAL),
    "Huber": vfp.method("VFP(GH)"),
    "Stein": vfp.method("SVGD", max_steps=300),
}


def standard_prior(seed, members=50, size=2):
    x = np.random.default_rng(seed).normal(size=(members, size))
    return (x - x.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(x.T)))).T


def error_of(members, likelihood):
    """The larger of the mean's error in standard deviations, and the logarithm of the spreads' ratio."""
    p = stats.norm.pdf(GRID) * likelihood(GRID)
    mean = np.average(GRID, weights=p)
    std = np.sqrt(np.average((GRID - mean) ** 2, weights=p))
    return max(abs(members.mean() - mean) / std, abs(np.log(members.std(ddof=1) / std)))


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("case", CASES)
def test_converged_means_right(flow, case):
    observation, likelihood = CASES[case]
    with vfp.quietly():
        result = FLOWS[flow].analyze(standard_prior(1), observation, rng=0)
    error = error_of(result.ensemble[:, 0], likelihood)
    assert error < 0.3 or not result.converged
    assert error > 0.15 or not result.reason
    assert result.converged or case not in ("gentle inequality", "many counts")


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), limit=st.floats(-2, 2), std=st.sampled_from([0.05, 0.3, 1.0]))
def test_the_verdict_on_an_inequality_is_that_of_quadrature(seed, limit, std):
    with vfp.quietly():
        result = vfp.VFP().analyze(standard_prior(seed, 30), at_least(limit, std), rng=seed)
    error = error_of(result.ensemble[:, 0], lambda x: stats.norm.cdf((x - limit) / std))
    assert error < 0.3 if result.converged else error > 0.2 or not result.reason


def test_the_warning_says_what_to_use():
    with pytest.warns(vfp.ConvergenceWarning, match="observed value 0.5.*Use GaussianVFP") as caught:
        result = vfp.VFP().analyze(standard_prior(0), CASES["one-sided score"][0], rng=0)
    assert len(caught) == 1 and not result.converged and "max_steps" not in str(caught[0].message)


@pytest.mark.parametrize("localized", [False, True])
def test_one_inequality_is_noticed_among_many_ordinary_observations(localized):
    prior = standard_prior(1, 60, 30)
    method = vfp.VFP(localization=vfp.Localization(np.arange(30), 1) if localized else None)
    ordinary = vfp.Observation(np.ones(29), vfp.StudentError(df=30, scale=1), np.arange(1, 30))
    assert method.analyze(prior, ordinary, rng=0).converged
    with pytest.warns(vfp.ConvergenceWarning, match="observed value 0.25"):
        result = method.analyze(prior, [ordinary, at_least(0.25, 0.05)], rng=0)
    assert error_of(result.ensemble[:, 0], lambda x: stats.norm.cdf((x - 0.25) / 0.05)) > 0.25


def test_a_wall_that_the_score_does_not_show_is_noticed():
    wall = vfp.Likelihood(score=lambda z, y: 0 * z, log_density=lambda z, y: np.where(z > y, 0.0, -np.inf))
    for label in ("VFP(GG)", "SVGD", "VFPLn(G)"):
        with pytest.warns(vfp.ConvergenceWarning, match="Use GaussianVFP"):
            vfp.method(label).analyze(standard_prior(3), direct(0.0, wall), rng=0)


def test_a_langevin_sample_is_not_blamed_for_its_sampling_error():
    for seed in range(10):
        prior = standard_prior(seed, 20)
        assert vfp.method("VFPLn(G)").analyze(prior, CASES["steep inequality"][0], rng=seed).converged


def test_the_second_opinion_runs_no_operator():
    calls = []

    def operator(x):
        calls.append(len(x))
        return x[:, :1]

    counts = []
    for law in (vfp.GaussianError(std=1), vfp.StudentError(df=1e6, scale=1)):
        calls.clear()
        vfp.VFP().analyze(standard_prior(0), vfp.Observation(1.0, law, operator), rng=0)
        counts.append(len(calls))
    assert counts[1] - counts[0] <= 1  # for the observation's weight


@pytest.mark.parametrize("local_update", [True, False])
def test_a_localized_black_box_with_errors_correlated_far_apart(local_update):
    prior, cov = standard_prior(4), 0.25 * np.array([[1, 0.9], [0.9, 1]])
    seen = vfp.Observation([0, 2.0], vfp.GaussianError(cov=cov), lambda x: x.copy(), coords=[0.0, 100.0])
    method = vfp.VFP(localization=vfp.Localization([0.0, 100.0], 1), local_update=local_update)
    exact = np.linalg.solve(np.eye(2) + cov, [0, 2.0])
    np.testing.assert_allclose(method.analyze(prior, seen, rng=0).mean, exact, atol=0.02)


@pytest.mark.parametrize("std", [1.0, 0.3])
def test_one_observation_of_a_large_state_is_not_lost_in_the_average(std):
    prior = np.random.default_rng(0).normal(size=(12, 20_000))
    prior = (prior - prior.mean(axis=0)) / prior.std(axis=0, ddof=1)
    method = vfp.VFP(localization=vfp.Localization(np.arange(20_000), 0.5))
    result = method.analyze(prior, direct(2.0, vfp.GaussianError(std=std)), rng=0)
    assert error_of(result.ensemble[:, 0], lambda x: stats.norm.pdf(x, 2, std)) < 0.15


def test_counts_given_by_a_score_with_a_pole_are_refused_with_advice():
    prior = np.random.default_rng(1).gamma(6.25, 0.8, (40, 1))
    method = vfp.VFP(localization=vfp.Localization([0.0], 1))
    with pytest.warns(vfp.ConvergenceWarning, match="use PoissonError"):
        method.analyze(prior, vfp.Observation(2, vfp.Likelihood(score=lambda z, y: y / z - 1)), rng=0)


@pytest.mark.parametrize(
    ("label", "size", "options"),
    [
        ("SVGD", 1, {}),
        ("SVGD", 25, {}),
        ("PFF", 25, {}),
        ("VFP(GK)", 1, {"current": vfp.Kernel(bandwidth=0.5)}),
        ("VFP(GK)", 25, {"current": vfp.Kernel(), "max_steps": 3}),
        ("VFP(GK)", 25, {"published": True, "step": 0.1}),
        ("VFP(GH)", 25, {}),
    ],
)
def test_a_cloud_of_under_half_the_kalman_spread_is_reported(label, size, options):
    prior = np.random.default_rng(size).normal(size=(60, size))
    observation = vfp.Observation(np.ones(size), vfp.GaussianError(std=1))
    with vfp.quietly():
        found = vfp.method(label, **options).analyze(prior, observation, rng=0)
    precision = np.linalg.inv(np.atleast_2d(np.cov(prior.T))) + np.eye(size)
    width = np.sqrt(np.trace(precision @ np.atleast_2d(np.cov(found.ensemble.T))) / size)
    assert (width < 0.5) == (size > 1 and label in ("SVGD", "VFP(GK)"))
    if width < 0.5:
        assert not found.converged and f"only {width:.2g} times the spread" in found.reason
    else:
        assert not found.reason


def test_the_published_local_kernel_flow_reports_its_collapse():
    result = vfp.twin("lorenz96", "LVFP(GK)", 20, 4, rng=0, published=True, bandwidth=1.0)
    kalman = vfp.twin("lorenz96", "LETKF", 20, 4, rng=0)
    assert result.spread < kalman.spread / 2 and not result.run.converged[0]
