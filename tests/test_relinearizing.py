"""The loops that linearize a function operator again: they descend, stop, keep a budget, and do not drift."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import vfp_nb as vfp
from vfp_nb.core.ensemble import span
from vfp_nb.methods.components import RUNS_PER_MEMBER, Kernels
from vfp_nb.methods.linearize import Mover, divergence, misfit, relinearize
from vfp_nb.observing.budget import OperatorRuns, OutOfRuns
from vfp_nb.observing.observations import adapted
from vfp_nb.transforms.etkf import gaussian_sites
from vfp_nb.transforms.letkf import fit_transform
from vfp_nb.transforms.local_mixture import PriorMixture

SOURCE = np.array([[0.5, 1, -0.8, 0.6, -1]])
SHARP = vfp.GaussianError(std=0.05)


def plume(z):
    along, side = np.array([[x, y] for x in (1.0, 2, 3, 4) for y in (-1.0, 0, 1)]).T
    downwind = np.maximum(along + 1 - 0.4 * z[:, :1], 0.05)
    width = np.exp(0.5 * z[:, 2:3] - 1) * downwind**0.7
    across = (side - 0.8 * z[:, 1:2] - 0.15 * z[:, 4:5] * downwind) / width
    return np.sqrt(0.02 + np.exp(0.7 * z[:, 3:4] - across**2 / 2) / width)


SENSORS = vfp.Observation(plume(SOURCE)[0], SHARP, plume)


def standard(members, size, seed):
    """Members whose mean is exactly zero and whose covariance is exactly the identity."""
    return span(np.random.default_rng(seed).normal(size=(members, size))) * np.sqrt(members - 1)


def average_misfit(observation, members):
    return -observation.error.log_density(observation.predict(members), observation.values).sum(axis=1).mean()


def passes(prior, observation, max_steps=60, surprise=0.0):
    shape = PriorMixture(surprise)
    move = Mover(partial(fit_transform, observation=observation, solver=gaussian_sites, mixture=shape))
    with np.errstate(all="ignore"):
        return relinearize(prior, observation.predict(prior), observation, move, 0.01, max_steps, False)


def kernels(prior, observation):
    return Kernels(prior, span(prior), observation, gaussian_sites, 0.002)


@pytest.fixture(scope="module")
def plume_posterior():
    """The mean and spread by importance sampling, with a Student proposal that adapts from the source."""
    rng = np.random.default_rng(0)
    mean = SOURCE[0]
    covariance = 0.02 * np.eye(5)
    for _ in range(5):
        proposal = stats.multivariate_t(mean, 1.5 * covariance, df=6, seed=rng)
        draws = proposal.rvs(20_000)
        logs = SHARP.log_density(plume(draws), SENSORS.values).sum(axis=1) - (draws**2).sum(axis=1) / 2
        logs -= proposal.logpdf(draws)
        weights = np.exp(logs - logs.max())
        mean = np.average(draws, axis=0, weights=weights)
        covariance = np.cov(draws.T, aweights=weights)
    assert weights.sum() ** 2 / (weights**2).sum() > 1000
    return mean, np.sqrt(covariance.diagonal())


def test_the_divergence_is_that_of_quadrature():
    members = 0.7 + 0.3 * standard(20, 1, 0)
    narrow = stats.norm(0.7, 0.3)
    assert divergence(members) == pytest.approx(
        narrow.expect(lambda x: narrow.logpdf(x) - stats.norm.logpdf(x))
    )


def test_a_law_with_only_a_score_has_the_same_misfit(rng):
    predicted = rng.normal(size=(50, 2))
    student = vfp.StudentError(df=3, scale=1.0)
    expected = (stats.t.logpdf(1.0, 3) - stats.t.logpdf(1 - predicted, 3)).sum(axis=1).mean()
    for law in student, vfp.Likelihood(score=student.score):
        seen = adapted(vfp.Observation([1.0, 1.0], law), lambda: predicted)
        assert misfit(seen, predicted, np.zeros(2))[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(100, 108))
def test_the_plume_is_found(plume_posterior, seed):
    mean, std = plume_posterior
    found = vfp.GaussianVFP().analyze(standard(100, 5, seed), SENSORS, rng=0)
    assert np.all(np.abs(found.mean - mean) < 0.5 * std)
    np.testing.assert_allclose(found.std, std, rtol=0.25)


@pytest.mark.parametrize("max_steps", [1, 2, 3, 60])
@pytest.mark.parametrize(
    ("members", "law", "options"),
    [
        (60, SHARP, {}),
        (8, SHARP, {}),
        (60, SHARP, {"surprise": 0.01}),
        (60, vfp.HuberError(scale=0.05), {}),
        (20, SHARP, {"localization": vfp.Localization(np.arange(5), radius=4)}),
    ],
    ids=["global", "mirrored", "tail", "huber", "localized"],
)
def test_no_result_fits_worse_than_the_prior(members, law, options, max_steps):
    method = vfp.GaussianVFP(max_steps=max_steps, mixing=0, **options)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        values = law.sample(plume(rng.normal(size=(1, 5))), rng)[0]
        seen = vfp.Observation(values, law, plume, coords=np.linspace(0, 4, 12))
        prior = rng.normal(size=(members, 5))
        with vfp.quietly():
            found = method.analyze(prior, seen, rng=0)
        assert average_misfit(seen, found.ensemble) <= average_misfit(seen, prior) + np.sqrt(12 / 2)


def test_a_chaotic_window_never_ends_worse_than_it_began():
    model = vfp.Lorenz63()
    start = np.array([[-4.0, -1.0, 27.0]])
    times = 0.4 * np.arange(1, 9)

    def path(x):
        return np.hstack([model(x, 0, time)[:, :1] for time in times])

    law = vfp.GaussianError(std=1.0)
    window = [vfp.Observation(value, law, [0], time=time) for value, time in zip(path(start)[0], times)]
    whole = vfp.Observation(path(start)[0], law, path)
    for seed in range(3):
        prior = start + 1 + 2 * standard(20, 3, seed)
        with vfp.quietly():
            found = vfp.GaussianVFP(mixing=0).smooth(prior, model, window, rng=0)
        assert average_misfit(whole, found.ensemble) <= average_misfit(whole, prior) + np.sqrt(8 / 2)


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("local", [None, vfp.Localization([0], 1)])
def test_a_lag_that_overshoots_gives_way_to_the_filter(passes, local):
    prior = standard(30, 1, 0)
    seen = vfp.Observation(60.0, vfp.GaussianError(std=1), np.exp, time=1, coords=[0])
    method = vfp.GaussianVFP(lag=1, passes=passes, surprise=0, localization=local)
    with vfp.quietly():
        run = vfp.assimilate(method, lambda x, t0, t1: x, prior, [seen], rng=0)
    assert average_misfit(seen, run.ensemble) < average_misfit(seen, prior)
    assert run.mean[0, 0] == pytest.approx(np.log(60), abs=0.1)


@pytest.mark.parametrize("rate, true", [(2, 2.5), (3, 2.0)])
def test_a_steep_operator_is_followed_over_the_hill(rate, true):
    value = np.exp(rate * true)
    seen = vfp.Observation(value, vfp.GaussianError(std=0.05 * value), lambda x: np.exp(rate * x))
    found = vfp.GaussianVFP().analyze(standard(40, 1, 0), seen, rng=0)
    np.testing.assert_allclose([found.mean[0], found.std[0]], [true, 0.05 / rate], atol=0.004)


@pytest.mark.parametrize("local", [None, vfp.Localization([0], 1)])
def test_a_line_that_throws_the_observation_away_has_not_converged(local):
    seen = vfp.Observation(
        np.arctan(30), vfp.GaussianError(std=0.005), lambda x: np.arctan(10 * x), coords=[0]
    )
    with pytest.warns(vfp.ConvergenceWarning, match="line misses the operator"):
        vfp.GaussianVFP(localization=local).analyze(standard(40, 1, 0), seen, rng=0)


def test_a_flow_that_finds_one_of_two_modes_has_not_converged():
    seen = vfp.Observation(1.5, vfp.GaussianError(std=0.5), lambda x: x[:, :1] ** 2)
    with pytest.warns(vfp.ConvergenceWarning, match="several modes"):
        found = vfp.GaussianVFP().analyze(standard(500, 2, 0) + [0.4, 0], seen, rng=0)
    assert found.mean[0] > 0.9  # in the heavier mode, where the posterior's mean is 0.4


def test_a_mixture_whose_members_leave_a_curved_valley_has_not_converged():
    times = np.linspace(0.1, 4, 15)

    def decays(x):
        fast = np.exp(x[:, :1] - np.exp(x[:, 1:2]) * times)
        return fast + np.exp(x[:, 2:3] - 0.1 * np.exp(x[:, 3:4]) * times) + x[:, 4:]

    rng = np.random.default_rng(3)
    prior = rng.normal(size=(60, 5))
    seen = vfp.Observation(decays(rng.normal(size=(1, 5)))[0], vfp.GaussianError(std=0.02), decays)
    with pytest.warns(vfp.ConvergenceWarning, match="predictions scatter"):
        vfp.MixtureVFP().analyze(prior, seen, rng=0)


def test_counts_through_a_function_match_quadrature():
    x = np.linspace(-5, 5, 2001)
    density = stats.norm.pdf(x) * stats.poisson.pmf(30, 10 * np.exp(x))
    mean = np.average(x, weights=density)
    std = np.sqrt(np.average((x - mean) ** 2, weights=density))
    seen = vfp.Observation(30, vfp.PoissonError(), lambda x: 10 * np.exp(x))
    found = vfp.GaussianVFP().analyze(standard(200, 1, 0), seen, rng=0)
    assert abs(found.mean[0] - mean) < 0.3 * std and found.std[0] == pytest.approx(std, rel=0.15)


def test_a_stall_stops_early_and_says_what_to_do():
    prior = standard(30, 1, 0)
    noise = np.random.default_rng(0)
    seen = vfp.Observation(1.0, SHARP, lambda x: x + noise.normal(size=x.shape))  # it never repeats itself
    found = passes(prior, seen, max_steps=1000)
    assert not found.converged and found.steps < 200 and "more members" in found.reason


def test_the_prior_is_returned_if_every_pass_blows_up():
    prior = standard(30, 1, 0)
    seen = vfp.Observation(3.0, SHARP, lambda x: x if np.array_equal(x, prior) else np.nan * x)
    found = passes(prior, seen)
    np.testing.assert_array_equal(found.ensemble, prior)
    assert not found.converged and found.steps < 60 and "No pass improved" in found.reason


@pytest.mark.parametrize("members", [8, 60])
def test_a_budget_gives_the_best_result_so_far(members):
    prior = standard(members, 5, 1)
    costs = []
    for calls in range(1, 8):
        runs = OperatorRuns(limit=calls * members)
        try:
            found = passes(prior, runs.counting(SENSORS))
        except OutOfRuns:
            assert not costs  # only while nothing has been reached
            continue
        assert not found.converged and "max_runs" in found.reason and runs.used <= runs.limit
        costs.append(average_misfit(SENSORS, found.ensemble))
    assert 3 <= len(costs) < 7 and costs[-1] <= costs[0] < average_misfit(SENSORS, prior)


def test_the_surprise_belongs_to_the_members_returned():
    prior = standard(30, 2, 0)
    seen = vfp.Observation(6.0, vfp.GaussianError(std=0.5), lambda x: x[:, :1] + 0.02 * x[:, :1] ** 3)
    first = passes(prior, seen, max_steps=1, surprise=0.01)
    calls = iter(range(100))
    failing = vfp.Observation(6.0, seen.error, lambda x: seen.predict(x) + (0 if next(calls) < 2 else np.nan))
    found = passes(prior, failing, surprise=0.01)
    np.testing.assert_array_equal(found.ensemble, first.ensemble)
    np.testing.assert_array_equal(found.surprise, first.surprise)
    assert found.surprise.shape == (2,) and found.surprise[0] > 0.5


def level(x):
    """What a gauge sees of a store and its capacity, as their relative deviations."""
    return np.log((1 + 0.15 * x[:, :1]) / (1 + 0.15 * x[:, 1:]))


def test_posterior_means_average_to_the_prior_mean():
    half = standard(100, 2, 0)
    prior = np.concatenate([half, -half])
    law = vfp.GaussianError(std=0.03)
    values = np.quantile(
        law.sample(level(prior.repeat(200, 0)), np.random.default_rng(0)), np.arange(0.5, 60) / 60
    )
    means = [vfp.GaussianVFP(mixing=0).analyze(prior, vfp.Observation(y, law, level)).mean for y in values]
    assert abs(np.mean(means)) < 0.04  # a line that turns gives -0.14


def test_a_capacity_does_not_drift_in_a_cycle():
    """The store is refilled at random every day. The capacity is fixed, at the prior's mean."""
    law = vfp.GaussianError(std=0.05)
    ends = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        members = standard(100, 2, seed)
        for _ in range(40):
            members[:, 0] = members[:, 1] + 0.5 * rng.normal(size=100)  # in step with the capacity
            value = law.sample(level(np.array([[0.5 * rng.normal(), 0.0]])), rng)[0]
            members = vfp.GaussianVFP().analyze(members, vfp.Observation(value, law, level), rng).ensemble
        ends.append(members[:, 1].mean())
    assert abs(np.mean(ends)) < 0.7


def test_a_line_turns_when_it_must():
    """A sharp observation, far out on a bent ridge, against quadrature."""
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 601)] * 2), axis=-1).reshape(-1, 2)
    seen = vfp.Observation(4.0, SHARP, lambda x: x[:, :1] * (1 + 0.3 * x[:, 1:]))
    weights = np.exp(SHARP.log_density(seen.predict(grid), seen.values)[:, 0] - (grid**2).sum(axis=1) / 2)
    with pytest.warns(vfp.ConvergenceWarning, match="line misses"):  # the members cannot follow the bend
        found = vfp.GaussianVFP().analyze(standard(200, 2, 0), seen, rng=0)
    np.testing.assert_allclose(found.mean, np.average(grid, axis=0, weights=weights), atol=0.25)


@pytest.mark.parametrize("seed", range(100, 103))
def test_the_mixture_finds_the_plume_within_its_budget(plume_posterior, seed):
    mean, std = plume_posterior
    runs = OperatorRuns(limit=100 * RUNS_PER_MEMBER)
    found = vfp.MixtureVFP().analyze(standard(100, 5, seed), runs.counting(SENSORS), rng=0)
    assert found.converged and runs.used < 0.7 * runs.limit
    assert np.all(np.abs(found.mean - mean) < 0.5 * std)


def test_the_kernels_give_their_best_when_the_budget_is_spent():
    prior = standard(50, 5, 0)
    one_pass = 51 * 11
    with pytest.raises(OutOfRuns):
        kernels(prior, OperatorRuns(limit=50 + one_pass).counting(SENSORS)).updated(0.3, 0.05, 60)
    found = kernels(prior, OperatorRuns(limit=50 + 2 * one_pass).counting(SENSORS)).updated(0.3, 0.05, 60)
    first = kernels(prior, SENSORS).updated(0.3, 0.05, 1)
    assert "max_runs" in found.reason and found.residuals[-1] > 0.05 and not first.reason
    np.testing.assert_array_equal(found.means, first.means)
    np.testing.assert_array_equal(found.weights, first.weights)


def test_kernels_that_stall_stop_and_say_so():
    noise = np.random.default_rng(0)
    seen = vfp.Observation(1.0, SHARP, lambda x: x + noise.normal(size=x.shape))
    found = kernels(standard(30, 1, 0), seen).updated(0.3, 1e-6, 1000)
    assert "stalled" in found.reason and len(found.residuals) < 200


def test_kernels_of_full_width_agree_with_the_linear_update(rng):
    prior = rng.normal(size=(30, 2))
    matrix = rng.normal(size=(3, 2))
    known, hidden = (
        kernels(prior, vfp.Observation([9, 0, 2], vfp.GaussianError(std=1.0), operator)).updated(1.0, 1e-6, 9)
        for operator in (matrix, lambda x: x @ matrix.T)
    )
    np.testing.assert_allclose(hidden.weights, known.weights, atol=1e-9)
    np.testing.assert_allclose(hidden.means, known.means)
