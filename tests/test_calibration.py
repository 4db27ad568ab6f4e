"""Calibration against posteriors that are known: in closed form, or by quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vfp_nb as vfp
from vfp_nb.calibration.emulator import fit_emulator
from vfp_nb.calibration.misfit import ErrorSizes, Misfit
from vfp_nb.calibration.tempering import Emulated

NORMAL = stats.norm()
PAIR = {"a": NORMAL, "b": NORMAL}
TIMES = np.linspace(0, 1, 12)
MIXING = np.random.default_rng(0).normal(size=(3, 8))


def line(x):
    return x[:, :1] + x[:, 1:2] * TIMES


def growth(x):
    return np.exp(x[:, :1]) + np.exp(2 * x[:, 1:2] * TIMES)


def calibrate(simulator, prior, values, law, runs=200, rng=0, **options):
    with vfp.quietly():
        return vfp.calibrate(simulator, prior, values, law, runs, rng, **{"members": 600} | options)


def quadrature(log_likelihood, distributions, points=400):
    """The posterior's mean and standard deviation, from a grid of the prior's quantiles."""
    axes = [one.ppf((np.arange(points) + 0.5) / points) for one in distributions]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_likelihood(grid).sum(axis=1), nan=-np.inf, neginf=-np.inf)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))


def assert_matches(found, mean, std, tolerance=0.17):
    assert found.converged, found.reason
    np.testing.assert_allclose((found.mean - mean) / std, 0, atol=tolerance)
    np.testing.assert_allclose(found.std / std, 1, atol=tolerance)


def kalman(mean, covariance, matrix, values, errors):
    gain = covariance @ matrix @ np.linalg.inv(matrix.T @ covariance @ matrix + errors)
    return mean + gain @ (values - mean @ matrix), np.sqrt(np.diag(covariance - gain @ matrix.T @ covariance))


NOISE = np.random.default_rng(1).normal(size=12)
STRAIGHT = 0.3 + 0.5 * TIMES + 0.2 * NOISE
WILD = STRAIGHT + 5 * (np.arange(12) == 3)
POSITIVE = (1.5 + np.exp(TIMES)) * np.exp(0.15 * NOISE)
COUNTS = np.round(POSITIVE)
LAWS = {
    "student": (line, WILD, vfp.StudentError(df=4, scale=0.2), lambda h: stats.t.logpdf(WILD, 4, h, 0.2)),
    "laplace": (
        line,
        STRAIGHT,
        vfp.LaplaceError(scale=0.2),
        lambda h: stats.laplace.logpdf(STRAIGHT, h, 0.2),
    ),
    "log-normal": (
        growth,
        POSITIVE,
        vfp.LogNormalError(sigma=0.15),
        lambda h: stats.lognorm.logpdf(POSITIVE, 0.15, scale=h),
    ),
    "log-normal, reaching zero": (
        line,
        POSITIVE / 5,
        vfp.LogNormalError(sigma=0.5),
        lambda h: stats.lognorm.logpdf(POSITIVE / 5, 0.5, scale=h),
    ),
    "counts": (growth, COUNTS, vfp.PoissonError(), lambda h: stats.poisson.logpmf(COUNTS, h)),
    "censored": (
        line,
        np.maximum(STRAIGHT, 0.6),
        vfp.Censored(vfp.GaussianError(std=0.2), lower=0.6),
        lambda h: np.where(
            STRAIGHT > 0.6, stats.norm.logpdf(STRAIGHT, h, 0.2), stats.norm.logcdf(0.6, h, 0.2)
        ),
    ),
    "a score alone": (
        line,
        COUNTS,
        vfp.Likelihood(score=lambda h, y: y - np.exp(h)),
        lambda h: stats.poisson.logpmf(COUNTS, np.exp(h)),
    ),
    "a box": (
        line,
        STRAIGHT,
        vfp.Likelihood(log_density=lambda h, y: np.where(np.abs(h - y) < 0.5, 0, -np.inf)),
        lambda h: stats.uniform.logpdf(STRAIGHT, h - 0.5, 1),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_any_law_gives_its_posterior(name):
    simulator, values, law, log_likelihood = LAWS[name]
    exact = quadrature(lambda x: log_likelihood(simulator(x)), PAIR.values())
    assert_matches(calibrate(simulator, PAIR, values, law), *exact)


def test_correlated_errors_and_missing_values_give_the_kalman_answer():
    errors = 0.1 * 0.7 ** np.abs(np.subtract.outer(range(8), range(8)))
    values = np.array([0.5, np.nan, 1, -1, 0.2, np.nan, 0, 2])
    seen = ~np.isnan(values)

    def simulator(x):
        return np.where(np.arange(8) == 5, np.nan, x @ MIXING)

    found = calibrate(simulator, dict.fromkeys("abc", NORMAL), values, vfp.GaussianError(cov=errors))
    assert_matches(
        found, *kalman(np.zeros(3), np.eye(3), MIXING[:, seen], values[seen], errors[seen][:, seen])
    )
    assert found.runs < 100 and not found.failures
    np.testing.assert_allclose(found.predictions, simulator(found.ensemble), atol=1e-6)
    drawn = (found.replicates - found.predictions)[:, :5]
    np.testing.assert_allclose(np.cov(drawn.T), errors[:5, :5], atol=0.02)


def test_supports_are_kept_when_the_values_press_on_them():
    prior = {"share": stats.beta(2, 2), "rate": stats.Uniform(a=0, b=0.4)}
    found = calibrate(line, prior, 1.1 + TIMES, vfp.GaussianError(std=0.4))
    for draws in found.tried, found.ensemble:
        assert (draws >= 0).all() and (draws <= [1, 0.4]).all()
    exact = quadrature(
        lambda x: -((line(x) - 1.1 - TIMES) ** 2) / 0.32, [prior["share"], stats.uniform(0, 0.4)]
    )
    assert_matches(found, *exact)


def test_an_ensemble_keeps_its_correlations_and_its_fixed_columns():
    draws = np.random.default_rng(2).normal(size=(80, 2)) @ [[1, 0.8], [0, 0.6]] + [1, -1]
    frame = pd.DataFrame({"a": draws[:, 0], "b": draws[:, 1], "fixed": 0.1})
    found = calibrate(lambda x: x[:, :1] + x[:, 2:], frame, [2.1], vfp.GaussianError(std=0.3))
    mean, std = kalman(draws.mean(axis=0), np.cov(draws.T), np.eye(2)[:, :1], [2.0], 0.09)
    assert found.names == ("a", "b", "fixed") and (found["fixed"] == 0.1).all() and "fixed" in repr(found)
    np.testing.assert_allclose((found.mean[:2] - mean) / std, 0, atol=0.15)
    np.testing.assert_allclose(found.std[:2], std, rtol=0.15)


def test_a_skewed_ensemble_is_not_taken_for_a_gaussian():
    skewed = stats.lognorm(1)
    draws = skewed.rvs((1000, 1), random_state=3)
    found = calibrate(np.sqrt, draws, [0.4], vfp.GaussianError(std=0.4))
    assert not found.failures
    assert_matches(found, *quadrature(lambda x: -((np.sqrt(x) - 0.4) ** 2) / 0.32, [skewed], 4000), 0.2)


def test_a_posterior_beyond_a_bounded_ensemble_is_not_vouched_for():
    draws = np.random.default_rng(0).uniform(-1, 1, (400, 1))
    found = calibrate(np.asarray, draws, [1.5], vfp.GaussianError(std=0.05))
    assert not found.converged and "outside the prior's members" in found.reason


def test_a_curved_ensemble_is_not_vouched_for():
    angle = np.random.default_rng(0).normal(size=500)
    draws = np.c_[angle, angle**2 + 0.1 * np.roll(angle, 1)]
    found = calibrate(line, draws, STRAIGHT, vfp.GaussianError(std=0.2), 40)
    assert not found.converged and "along a curve" in found.reason


def test_values_beyond_the_priors_reach_blame_the_prior():
    found = calibrate(np.asarray, {"a": NORMAL}, [9.0], vfp.GaussianError(std=0.1), 40)
    assert not found.converged and "widen that prior" in found.reason


SIZES = {
    "gaussian": (STRAIGHT, vfp.GaussianError(std=0.5), lambda h, s: stats.norm.logpdf(STRAIGHT, h, 0.5 * s)),
    "log-normal": (
        POSITIVE,
        vfp.LogNormalError(sigma=0.5),
        lambda h, s: stats.lognorm.logpdf(POSITIVE, 0.5 * s, scale=h),
    ),
    "censored": (
        np.minimum(STRAIGHT, 0.6),
        vfp.Censored(vfp.GaussianError(std=1), upper=0.6),
        lambda h, s: np.where(STRAIGHT < 0.6, stats.norm.logpdf(STRAIGHT, h, s), stats.norm.logsf(0.6, h, s)),
    ),
}


@pytest.mark.parametrize("name", SIZES)
def test_an_unknown_size_of_error(name):
    values, law, log_likelihood = SIZES[name]
    size = stats.halfnorm()

    def simulator(x):
        assert x.shape[1] == 1
        return np.exp(x + 0.5 * TIMES)

    found = calibrate(simulator, {"a": NORMAL}, values, law, error_size=size)
    assert found.names == ("a", "error size")
    exact = quadrature(lambda x: log_likelihood(simulator(x[:, :1]), x[:, 1:]), [NORMAL, size])
    assert_matches(found, *exact)
    if name != "censored":
        drawn = (
            np.log(found.replicates / found.predictions)
            if law.adapts
            else found.replicates - found.predictions
        )
        assert np.isclose(np.std(drawn / found.ensemble[:, 1:]), 0.5, rtol=0.05)


def test_each_size_serves_its_own_values():
    values = np.r_[0.1 * NOISE, np.nan, 2 * NOISE]
    size = stats.lognorm(1.5)
    sizes = {"fine": (size, slice(12)), "coarse": (size, np.arange(25) > 11)}
    found = calibrate(
        lambda x: np.zeros((len(x), 25)), {"a": NORMAL}, values, vfp.GaussianError(std=1), error_size=sizes
    )
    for name, own in ("fine", values[:12]), ("coarse", values[13:]):
        [mean], [std] = quadrature(lambda s: stats.norm.logpdf(own, 0, s), [size], 20_000)
        assert abs(found[name].mean() - mean) < 0.17 * std


@pytest.mark.parametrize("count", [12, 400])
@pytest.mark.parametrize("law", [vfp.StudentError(df=3, scale=0.3), vfp.LogNormalError(sigma=0.3)])
def test_the_emulators_gradient_is_exact(law, count):
    rng = np.random.default_rng(count)
    times = np.linspace(0, 1, count)
    seen = vfp.Observation(2 + times, law)
    misfit = Misfit(seen, ErrorSizes(stats.gamma(3), seen))
    points, cloud = rng.normal(size=(60, 3)), rng.normal(size=(50, 3))
    outputs = np.exp(points[:, :1] * times) + np.exp(points[:, 1:2])
    fit = fit_emulator(points, outputs, np.arange(30), cloud, np.ones(count), misfit)
    assert (fit.emulator.directions is None) == (count == 12)
    target = Emulated(fit, misfit, flattening=0.7)
    slopes = [
        (target.log_density(cloud + step) - target.log_density(cloud - step)) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(target(cloud), np.transpose(slopes), rtol=1e-4, atol=1e-4)


def test_many_values_give_the_kalman_answer():
    matrix = np.random.default_rng(4).normal(size=(2, 600))
    values = np.array([0.5, -1]) @ matrix + np.random.default_rng(5).normal(size=600)
    found = calibrate(lambda x: x @ matrix, PAIR, values, vfp.GaussianError(std=1))
    assert_matches(found, *kalman(np.zeros(2), np.eye(2), matrix, values, np.eye(600)))


def folded(x):
    return np.c_[(x[:, 0] + 0.4) ** 2, x[:, 1] + 0.3 * np.sin(x[:, 0] ** 2)]


@pytest.mark.parametrize("seed", range(2))
def test_both_modes_get_their_weight(seed):
    values = np.array([1.5, 0.5])
    found = calibrate(folded, PAIR, values, vfp.GaussianError(std=0.1), 300, seed, members=1500)
    assert_matches(found, *quadrature(lambda x: -((folded(x) - values) ** 2) / 0.02, PAIR.values(), 1200))


@pytest.mark.parametrize("seed", [6, 11])
def test_an_aliased_frequency_keeps_both_modes_or_does_not_converge(seed):
    steps = np.arange(12)
    prior = {"frequency": stats.uniform(0.2, 5.8), "amplitude": stats.lognorm(0.5)}
    found = calibrate(
        lambda x: x[:, 1:] * np.cos(x[:, :1] * steps),
        prior,
        np.cos(2 * steps),
        vfp.GaussianError(std=0.2),
        rng=seed,
    )
    assert not found.converged or abs(np.mean(found["frequency"] > np.pi) - 0.5) < 0.12


def test_a_mode_that_the_sampler_misses_is_named(monkeypatch):
    from vfp_nb.calibration import rounds

    def one_sided(target, count, steps, rng, temper=rounds.temper):
        *earlier, cloud = temper(target, 3 * count, steps, rng)
        return [*earlier, cloud[cloud[:, 0] > 0][:count]]

    monkeypatch.setattr(rounds, "temper", one_sided)
    found = calibrate(np.square, {"a": NORMAL}, [1.5], vfp.GaussianError(std=0.05), 60)
    assert not found.converged and "another mode near a=-1.2" in found.reason


@pytest.mark.parametrize("kind", ["noisy", "rough"])
def test_a_noisy_or_rough_simulator_does_not_converge(kind):
    rng = np.random.default_rng(0)

    def simulator(x):
        wiggle = rng.normal(size=(len(x), 12)) if kind == "noisy" else np.sin(300 * line(x))
        return line(x) + 0.3 * wiggle

    with pytest.warns(vfp.ConvergenceWarning, match="rough or noisy"):
        found = vfp.calibrate(simulator, PAIR, STRAIGHT, vfp.GaussianError(std=0.2), 200, 0, members=600)
    assert not found.converged and found.runs == 200


def test_ground_that_a_ringing_spline_rules_out_is_noticed():
    rain = np.array([20, 35, 50, 60.0])
    prior = {"capacity": stats.uniform(0, 120), "share": stats.uniform(0.3, 0.7)}

    def overflow(x):
        return x[:, 1:] * np.maximum(rain - x[:, :1], 0)

    found = calibrate(overflow, prior, 0 * rain, vfp.GaussianError(std=0.1))
    mean, std = quadrature(lambda x: -(overflow(x) ** 2) / 0.02, prior.values())
    assert "ruled that out" in found.reason or np.abs((found.mean - mean) / std).max() < 0.17


def test_the_gaussian_flow_thins_a_large_prior():
    prior = np.random.default_rng(0).normal(size=(500, 300))
    found = calibrate(lambda x: x[:, :1], prior, [1.0], vfp.GaussianError(std=1), members=None)
    assert found.ensemble.shape == (25, 300) and np.isin(found.tried[:25, 0], prior[:, 0]).all()


def test_fill_values_do_not_spoil_the_emulator():
    found = calibrate(
        lambda x: np.where(x[:, 1:] < -0.8, 1e30, line(x)), PAIR, STRAIGHT, vfp.GaussianError(std=0.2), 300
    )
    matrix = np.array([np.ones(12), TIMES])
    assert_matches(found, *kalman(np.zeros(2), np.eye(2), matrix, STRAIGHT, 0.04 * np.eye(12)))


@pytest.mark.parametrize("seed", range(6))
def test_the_budget_is_never_passed(seed):
    rng = np.random.default_rng(seed)
    size, runs, calls = rng.integers(1, 12), int(rng.integers(16, 50)), []

    def simulator(x):
        calls.append(len(x))
        return np.where(rng.random((len(x), 1)) < 0.1, np.nan, np.sin(9 * x.sum(axis=1, keepdims=True)))

    prior = {f"p{k}": NORMAL for k in range(size)}
    found = calibrate(simulator, prior, [0.3], vfp.GaussianError(std=0.05), runs, seed, members=None)
    assert sum(calls) == found.runs == len(found.tried) <= runs and np.isfinite(found.ensemble).all()


def test_many_parameters_go_to_the_gaussian_flow():
    rng = np.random.default_rng(0)
    prior, matrix, values = rng.normal(size=(30, 300)), rng.normal(size=(300, 5)) / 17, rng.normal(size=5)
    found = calibrate(lambda x: x @ matrix, prior, values, vfp.GaussianError(std=0.5), members=None)
    assert found.route == "the Gaussian flow" and "at most 200 parameters" in repr(found)
    assert_matches(
        found, *kalman(prior.mean(axis=0), np.cov(prior.T), matrix, values, 0.25 * np.eye(5)), 1e-6
    )
    np.testing.assert_allclose(found.predictions, found.ensemble @ matrix, atol=1e-9)


def test_a_localization_gives_the_letkf():
    prior = np.random.default_rng(0).normal(size=(15, 60)).cumsum(axis=1)
    where, law, near = np.arange(0, 60, 4), vfp.GaussianError(std=1), vfp.Localization(np.arange(60), 4)
    found = calibrate(
        lambda x: x[:, where], prior, np.ones(15), law, members=None, localization=near, coords=where
    )
    exact = vfp.LETKF(localization=near).analyze(prior, vfp.Observation(np.ones(15), law, where))
    assert_matches(found, exact.mean, exact.std, 0.01)


def test_the_gaussian_flow_keeps_supports_and_goes_on_after_failures():
    rng = np.random.default_rng(0)
    prior = dict.fromkeys(map(str, range(250)), stats.uniform())

    def simulator(x):
        return np.where(rng.random((len(x), 1)) < 0.04, np.nan, x.mean(axis=1, keepdims=True))

    found = calibrate(simulator, prior, [0.53], vfp.GaussianError(std=0.005), 800, members=None)
    assert found.failures and found.tried.min() > 0 and found.tried.max() < 1
    mean, std = kalman(np.array([0.5]), np.array([[1 / 3000]]), np.eye(1), [0.53], 0.005**2)
    means = found.ensemble.mean(axis=1)
    assert abs(means.mean() - mean) < 0.4 * std and 0.7 < means.std() / std < 1.4


BAD = {
    "expected a function": {"simulator": 3},
    "runs is 5": {"runs": 5},
    "prior is empty": {"prior": {}},
    "need names": {"prior": [NORMAL, NORMAL]},
    "expected a distribution": {"prior": {"a": (0, 1), "b": (0, 1)}},
    "of one number": {"prior": {"a": stats.multivariate_normal([0, 0])}},
    "discrete": {"prior": {"a": stats.poisson(300), "b": NORMAL}},
    "no quantiles": {"prior": {"a": stats.norm(0, -1), "b": NORMAL}},
    "one number each": {"prior": {"a": stats.norm([0, 1], 1)}},
    "lacks its arguments": {"prior": {"a": stats.uniform, "b": NORMAL}},
    "missing": {"values": np.full(12, np.nan)},
    "expected a law": {"law": 0.3},
    "timeout": {"timeout": 0},
    "Executor": {"executor": 4},
    "no scale": {"values": COUNTS, "law": vfp.PoissonError(), "error_size": stats.halfnorm()},
    "negative sizes": {"error_size": NORMAL},
    "two unknown sizes": {"error_size": dict.fromkeys("st", stats.halfnorm())},
    "indices, a slice or a mask": {"error_size": {"s": (stats.halfnorm(), [12])}},
    "called 'a'": {"error_size": {"a": stats.halfnorm()}},
    "needs an emulator": {"prior": np.eye(6, 9), "error_size": stats.halfnorm()},
    "at least 3 for each": {"prior": np.eye(100, 300), "members": 50},
    "If these are bounds": {"prior": np.array([[0.1, 3], [0.1, 2]])},
    "Give coords": {"localization": vfp.Localization([0, 1], 1)},
    "3 positions": {"localization": vfp.Localization([0, 1, 2], 1)},
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused_before_any_run(words):
    calls = []
    given = {"simulator": calls.append, "prior": PAIR, "values": STRAIGHT, "law": vfp.GaussianError(std=1)}
    with pytest.raises(ValueError, match=words):
        vfp.calibrate(**given | {"runs": 100} | BAD[words])
    assert not calls
