"""Skewed, log-normal, censored and counted observations, against quadrature on a fine grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vfp_nb as vfp
from vfp_nb.observing.errors import stack_laws

GAUSSIAN, STUDENT = vfp.GaussianError(std=0.5), vfp.StudentError(df=3, scale=0.5)
SKEWED = vfp.SkewedError(scale=0.5, long_scale=1, df=3)
FACTOR = vfp.LogNormalError(sigma=0.3)


def skewed(z, y):
    return np.where(y > z, stats.t.pdf(y - z, 3) / stats.t.pdf(0, 3), np.exp(-2 * (y - z) ** 2))


def poisson(z, y):
    return stats.poisson.pmf(y, np.maximum(z, 0))


def binomial(z, y):
    return stats.nbinom.pmf(y, 2, 2 / (2 + np.maximum(z, 0)))


def readings(z, sigma=0.3):
    return stats.lognorm(sigma, scale=np.maximum(z, 1e-100))


def wall(z, y):
    return 1.0 * (z > y)


# A law, a value, and the likelihood written independently. The prior is N(2, 2²).
CASES = {
    "skewed": (SKEWED, 3.0, skewed),
    "below": (vfp.Censored(GAUSSIAN, lower=1), 1.0, lambda z, y: stats.norm.cdf(y, z, 0.5)),
    "far below": (vfp.Censored(GAUSSIAN, lower=-7), -9.0, lambda z, y: stats.norm.cdf(-7, z, 0.5)),
    "saturated": (vfp.Censored(STUDENT, upper=3), 3.0, lambda z, y: stats.t.sf(y, 3, z, 0.5)),
    "in range": (vfp.Censored(GAUSSIAN, lower=0, upper=9), 3.0, lambda z, y: stats.norm.pdf(y, z, 0.5)),
    "inequality": (vfp.Censored(vfp.GaussianError(std=1e-4), upper=3), 3.0, wall),
    "laplace": (
        vfp.Censored(vfp.LaplaceError(scale=0.1), lower=2),
        2.0,
        lambda z, y: stats.laplace.cdf(y, z, 0.1),
    ),
    **{f"count {y}": (vfp.PoissonError(), y, poisson) for y in (0, 1, 2, 15)},
    **{f"overdispersed {y}": (vfp.NegativeBinomialError(dispersion=0.5), y, binomial) for y in (0, 4)},
    "factor": (FACTOR, 3.0, lambda z, y: readings(z).pdf(y)),
    "wide factor": (vfp.LogNormalError(sigma=1), 0.2, lambda z, y: readings(z, 1).pdf(y)),
    "undetected": (vfp.Censored(FACTOR, lower=1), 0.0, lambda z, y: readings(z).cdf(1)),
    "detected": (vfp.Censored(FACTOR, lower=1), 1.5, lambda z, y: readings(z).pdf(y)),
    "off the scale": (vfp.Censored(FACTOR, upper=3), 3.0, lambda z, y: readings(z).sf(y)),
    "own count": (vfp.Likelihood(log_density=lambda z, y: y * np.log(z) - z), 1.0, poisson),
    "own step": (vfp.Likelihood(log_density=lambda z, y: np.log(wall(z, y))), 3.0, wall),
    "own score": (vfp.Likelihood(score=lambda z, y: 1e4 * np.maximum(y - z, 0)), 3.0, wall),
    "own smooth": (
        vfp.Likelihood(log_density=lambda z, y: -((y - z) ** 2)),
        3.0,
        lambda z, y: np.exp(-((y - z) ** 2)),
    ),
}
NEAR = vfp.Localization([0.0, 0.0], 1)
FLOWS = {
    "global": vfp.GaussianVFP(),
    "local": vfp.GaussianVFP(localization=NEAR),
    "tail": vfp.GaussianVFP(surprise=1e-9),
    "local tail": vfp.GaussianVFP(surprise=1e-9, localization=NEAR),
    "mixture": vfp.MixtureVFP(surprise=0),
    "local mixture": vfp.MixtureVFP(surprise=0, localization=NEAR),
}


def gaussian_prior(members=200):
    """N(2, 2²) by its quantiles, beside a variable with the correlation 0.8."""
    z = stats.norm.ppf((np.arange(members) + 0.5) / members)
    other = np.random.default_rng(0).normal(size=members)
    other -= np.polyval(np.polyfit(z, other, 1), z)
    z, other = z / z.std(ddof=1), other / other.std(ddof=1)
    return np.c_[2 + 2 * z, 0.8 * z + 0.6 * other]


def moments(likelihood, mean=2.0, std=2.0):
    z = np.linspace(mean - 12 * std, mean + 12 * std, 48001)
    weights = stats.norm.pdf(z, mean, std) * likelihood(z)
    return (found := np.average(z, weights=weights)), np.average((z - found) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize("case", CASES)
def test_a_flow_gives_the_moments_of_the_posterior(case, flow):
    law, value, likelihood = CASES[case]
    if "mixture" in flow and case in ("far below", "count 15"):
        pytest.skip("so far out, the kernels are another prior than the Gaussian")
    found = FLOWS[flow].analyze(gaussian_prior(), vfp.Observation(value, law, [0]), 0)
    mean, std = moments(lambda z: likelihood(z, value))
    within = 0.2 if "mixture" in flow or case == "skewed" else 0.03
    assert (
        found.converged and abs(found.mean[0] - mean) < within * std and abs(found.std[0] / std - 1) < within
    )
    if "mixture" not in flow:
        assert np.isclose(found.mean[1], 0.4 * (found.mean[0] - 2), atol=1e-3)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("case", ["below", "inequality", "count 1", "own count", "factor"])
def test_the_wide_tail_gets_its_exact_weight(case, local):
    law, value, likelihood = CASES[case]
    prior = gaussian_prior() + (8 if case == "below" else -8)
    z = np.linspace(-80, 80, 160001)
    usual, wide = (np.sum(stats.norm.pdf(z, prior[:, 0].mean(), s) * likelihood(z, value)) for s in (2, 8))
    gain = 0.01 * (wide / usual - 1)
    method = vfp.GaussianVFP(surprise=0.01, localization=NEAR if local else None)
    found = method.analyze(prior, vfp.Observation(value, law, [0]), 0)
    assert np.isclose(found.surprise[0], gain / (1 + gain), atol=0.03)


@pytest.mark.parametrize("method", ["global", "local"])
def test_many_observations_of_many_kinds(method):
    names = ["skewed", "saturated", "count 2", "overdispersed 4", "in range", "own count"] + ["below"] * 5
    observations = [vfp.Observation(CASES[name][1], CASES[name][0], [0]) for name in names]
    found = FLOWS[method].analyze(gaussian_prior(), observations, 0)
    mean, std = moments(lambda z: np.prod([CASES[name][2](z, CASES[name][1]) for name in names], axis=0))
    assert abs(found.mean[0] - mean) < 0.25 * std and abs(found.std[0] / std - 1) < 0.15


@pytest.mark.parametrize(
    "case", ["skewed", "saturated", "count 1", "overdispersed 0", "factor", "undetected"]
)
@pytest.mark.parametrize("options", [{"lag": 2, "surprise": 0}, {"window": 2}], ids=["lag", "window"])
def test_through_a_model_that_stands_still(case, options):
    law, value, likelihood = CASES[case]
    observations = [vfp.Observation(y, law, [0], time=t) for t, y in [(1, np.nan), (2, value)]]
    run = vfp.assimilate(
        vfp.GaussianVFP(**options), lambda x, t0, t1: x, gaussian_prior(), observations, rng=0
    )
    mean, std = moments(lambda z: likelihood(z, value))
    assert abs(run.mean[-1, 0] - mean) < 0.2 * std and abs(run.std[-1, 0] / std - 1) < 0.2


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e3])
@pytest.mark.parametrize("count", [0, 1, 1000])
def test_counts_whatever_the_size_of_the_rates(scale, count):
    prior = scale * gaussian_prior(40)
    found = vfp.GaussianVFP().analyze(prior, vfp.Observation(count, vfp.PoissonError(), [0]), 0)
    z = np.linspace(-20, 100, 1200001) * scale
    logs = stats.norm.logpdf(z, 2 * scale, 2 * scale) + stats.poisson.logpmf(count, np.maximum(z, 0))
    mean = np.average(z, weights=np.exp(logs - logs.max()))
    assert abs(found.mean[0] - mean) < 0.1 * found.std[0]


@pytest.mark.parametrize("method", ["global", "local", "mixture"])
def test_a_score_with_a_pole_is_right_or_says_that_it_is_not(method):
    law = vfp.Likelihood(score=lambda z, y: y / z - 1)
    for shift in np.linspace(0, 12, 7):
        with vfp.quietly():
            found = FLOWS[method].analyze(gaussian_prior(40) + shift, vfp.Observation(2, law, [0]), 0)
        mean, std = moments(lambda z: poisson(z, 2), 2 + shift)
        assert (
            not found.converged or method == "mixture" and shift > 2 or abs(found.mean[0] - mean) < 0.3 * std
        )
    assert found.converged


def test_the_warning_about_a_pole_names_the_way_out():
    with pytest.warns(vfp.ConvergenceWarning, match="PoissonError"):
        vfp.GaussianVFP().analyze(
            gaussian_prior(), vfp.Observation(1, vfp.Likelihood(score=lambda z, y: y / z - 1), [0])
        )


LAWS = [
    SKEWED,
    vfp.SkewedError(scale=1, side="below"),
    vfp.PoissonError(),
    vfp.NegativeBinomialError(dispersion=2),
]
LAWS += [vfp.Censored(law, lower=1, upper=4) for law in (GAUSSIAN, STUDENT, SKEWED, vfp.HuberError(scale=1))]
LAWS += [vfp.Censored(FACTOR, lower=1, upper=4)]


@given(st.sampled_from(LAWS), st.floats(0.1, 30), st.integers(0, 6))
def test_the_score_is_the_slope_of_the_log_density(law, z, y):
    logs = law.log_density(z + np.array([-1e-6, 1e-6]), np.array([y, y], dtype=float))
    assert np.isclose(law.score(np.array([z]), np.array([float(y)]))[0], np.diff(logs)[0] / 2e-6, 1e-4, 1e-5)


@pytest.mark.parametrize("law", [*LAWS, FACTOR], ids=repr)
def test_samples_follow_the_density(law, rng):
    """Weighted by the ratio of densities, draws at one prediction stand for draws at another."""
    here, there = np.full(40000, 2.0), np.full(40000, 2.2)
    drawn, others = law.sample(here, rng), law.sample(there, rng)
    ratios = np.exp(law.log_density(there, drawn) - law.log_density(here, drawn))
    assert abs(ratios.mean() - 1) < 0.02
    for level in 1, 2, 3:
        assert abs(np.mean(ratios * (drawn <= level)) - np.mean(others <= level)) < 0.015


def test_the_kalman_filter_takes_a_count_with_the_variance_of_its_rate():
    prior = gaussian_prior() + 20
    found = vfp.ETKF().analyze(prior, vfp.Observation(30, vfp.PoissonError(), [0]))
    assert np.isclose(found.mean[0], 22 + 4 / (4 + 22) * 8)


def test_a_limit_survives_single_precision_and_may_differ_between_values():
    law = vfp.Censored(GAUSSIAN, lower=[0.1, np.nan, 0.1])
    pulls = law.score(np.full(3, -5.0), np.array([np.float32(0.1), 0.1, 0.2]))
    np.testing.assert_allclose(pulls, [0, 5.1 / 0.25, 5.2 / 0.25], atol=1e-9)


@pytest.mark.parametrize(
    "law", [GAUSSIAN, STUDENT, SKEWED, vfp.LaplaceError(scale=1), vfp.HuberError(scale=1)]
)
def test_a_scaled_law_is_that_of_scaled_errors(law, rng):
    errors = rng.normal(size=9) * 3
    np.testing.assert_allclose(
        law.scaled(3).log_density(0 * errors, 3 * errors), law.log_density(0 * errors, errors)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vfp.Observation([1, -999], vfp.PoissonError()), "value 1 is -999.*NaN"),
        (lambda: vfp.Observation(0.5, vfp.NegativeBinomialError(dispersion=1)), "whole"),
        (lambda: vfp.NegativeBinomialError(dispersion=0), "positive"),
        (lambda: vfp.SkewedError(scale=1, side="left"), "'above' or 'below'"),
        (lambda: vfp.Censored(GAUSSIAN), "needs a limit"),
        (lambda: vfp.Censored(GAUSSIAN, lower=2, upper=1), "not below"),
        (lambda: vfp.Censored(vfp.PoissonError(), upper=9), "Likelihood"),
        (lambda: vfp.Censored(vfp.GaussianError(cov=[[1, 0.5], [0.5, 1]]), lower=0), "independent"),
        (lambda: vfp.Censored(vfp.GaussianError(std=[1, 1]), lower=[0, 0, 0]), "one length"),
        (lambda: vfp.Observation([1, 2], vfp.Censored(GAUSSIAN, lower=[0, 0, 0])), "3 entries"),
        (lambda: vfp.Observation([1, 0], FACTOR), "value 1 is 0.*NaN.*Censored"),
        (lambda: vfp.Observation([0, -1], vfp.Censored(FACTOR, lower=[1, np.nan])), "value 1 is -1"),
        (lambda: vfp.Censored(FACTOR, lower=0), "limit at or below zero"),
        (lambda: vfp.LogNormalError(sigma=0), "positive"),
        (lambda: vfp.Observation(1, vfp.LogNormalError(sigma=[1, 1])), "2 entries"),
        (lambda: vfp.WeakVFP(model_error=FACTOR), "log-normal error is a factor"),
        (lambda: vfp.Likelihood(), "one of them"),
        (lambda: vfp.PoissonError().scaled(2), "no error scale"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("method", ["global", "local", "mixture"])
@pytest.mark.parametrize("count", [7, 40])
def test_a_count_through_a_nonlinear_operator(method, count):
    observation = vfp.Observation(count, vfp.PoissonError(), lambda x: np.exp(x[:, :1]), coords=[0.0])
    found = FLOWS[method].analyze(gaussian_prior(60) / 2, observation, 0)
    mean, std = moments(lambda z: poisson(np.exp(z), count), 1, 1)
    assert abs(found.mean[0] - mean) < 0.4 * std and abs(found.std[0] / std - 1) < 0.2


def test_the_kalman_filter_learns_little_from_no_count_at_a_negative_rate():
    found = vfp.ETKF().analyze(gaussian_prior() - 30, vfp.Observation(0, vfp.PoissonError(), [0]))
    assert abs(found.mean[0] + 28) < 0.2 and found.std[0] > 1.9


def test_laws_side_by_side_are_scaled_where_they_can_be():
    both = stack_laws([GAUSSIAN, vfp.PoissonError()], [1, 1]).scaled(2)
    np.testing.assert_allclose(both.score(np.ones(2), np.full(2, 3.0)), [2, 2])
