"""The wide tail, the mixture flow and the lag, against quadrature and dense algebra."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import UNIT, kalman
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vfp_nb as vfp

CAUCHY = vfp.CauchyError(scale=1)
LINE = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
LINE /= LINE.std(ddof=1)
GRID = np.linspace(-30, 30, 12_001)
LAWS = [
    UNIT,
    CAUCHY,
    vfp.LaplaceError(scale=1),
    vfp.HuberError(scale=1),
    vfp.Likelihood(score=vfp.StudentError(df=4, scale=1).score),
]


def ring(size=8, radius=1.5):
    return vfp.Localization(np.arange(size), radius, size)


@given(seed=st.integers(0, 10**6), members=st.integers(3, 12), offset=st.sampled_from([0, 3, 10]))
def test_the_tail_pools_two_kalman_filters(seed, members, offset):
    rng = np.random.default_rng(seed)
    prior, matrix, values = (
        rng.normal(size=(members, 5)),
        rng.normal(size=(2, 5)),
        rng.normal(size=2) + offset,
    )
    covs = [size * np.cov(prior.T) for size in (1, 16)]
    usual, wide = (
        stats.multivariate_normal(matrix @ prior.mean(axis=0), matrix @ b @ matrix.T + np.eye(2)).logpdf(
            values
        )
        for b in covs
    )
    share = max(0, (1 / (1 + 99 * np.exp(usual - wide)) - 0.01) / 0.99)
    (first, narrow), (second, broad) = (kalman(prior, matrix, values, np.eye(2), b) for b in covs)
    gap = second - first
    seen = vfp.Observation(values, UNIT, matrix, coords=[0, 0])
    for localization in (None, vfp.Localization(np.zeros(5), 1)):
        found = vfp.GaussianVFP(surprise=0.01, localization=localization).analyze(prior, seen, rng)
        np.testing.assert_allclose(found.surprise, share, atol=2e-4)
        np.testing.assert_allclose(found.mean, first + share * gap, atol=3e-3)
        np.testing.assert_allclose(
            np.cov(found.ensemble.T),
            (1 - share) * narrow + share * broad + share * (1 - share) * np.outer(gap, gap),
            atol=0.01,
        )


@pytest.mark.parametrize("localization", [None, vfp.Localization([0.0], 1)])
@pytest.mark.parametrize("law", [CAUCHY, vfp.Likelihood(score=CAUCHY.score)], ids=["known", "score only"])
def test_one_wild_value_is_ignored_and_several_that_agree_are_believed(localization, law):
    method = vfp.GaussianVFP(surprise=0.01, localization=localization)
    alone, together = (method.analyze(LINE, vfp.Observation([8.0] * n, law, [0] * n), 0) for n in (1, 4))
    density = (0.99 * stats.norm.pdf(GRID) + 0.01 * stats.norm.pdf(GRID, 0, 4)) * stats.cauchy.pdf(
        GRID, 8
    ) ** 4
    assert alone.surprise[0] < 0.1 and abs(alone.mean[0]) < 0.6
    assert together.surprise[0] > 0.9 and abs(together.mean[0] - np.average(GRID, weights=density)) < 0.2


def test_the_tail_is_weighed_place_by_place(rng):
    prior = rng.normal(size=(20, 40))
    seen = vfp.Observation([9.0, 0.0], UNIT, [5, 25])
    plain, tailed = (
        vfp.GaussianVFP(localization=ring(40), surprise=s).analyze(prior, seen) for s in (0, 0.01)
    )
    assert tailed.surprise[5] > 0.9 and not tailed.surprise[12:38].any() and plain.surprise is None
    np.testing.assert_allclose(tailed.ensemble[:, 12:38], plain.ensemble[:, 12:38], atol=1e-9)


@pytest.mark.parametrize(
    "method", [vfp.GaussianVFP(surprise=0.1), vfp.MixtureVFP(), vfp.MixtureVFP(localization=ring(3))]
)
def test_an_observation_that_says_nothing_keeps_the_moments(rng, method):
    prior = rng.gamma(2, size=(60, 3))
    found = method.analyze(prior, vfp.Observation(0.0, vfp.GaussianError(std=1e7), [0]), rng)
    np.testing.assert_allclose(found.mean, prior.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(np.cov(found.ensemble.T), np.cov(prior.T), atol=1e-6)


@pytest.mark.parametrize(
    "law", [vfp.GaussianError(std=0.05), vfp.GaussianError(std=0.4), vfp.StudentError(df=4, scale=0.2)]
)
@pytest.mark.parametrize("mean", [0.0, 0.3, -0.6])
def test_the_mixture_finds_both_roots_of_a_square(law, mean):
    found = vfp.MixtureVFP().analyze(LINE + mean, vfp.Observation(2.0, law, np.square), 0).ensemble
    density = stats.norm.pdf(GRID, mean) * np.exp(law.log_density(GRID**2, np.array(2.0)))
    assert abs(np.mean(found > 0) - np.average(GRID > 0, weights=density)) < 0.02
    assert abs(np.abs(found).mean() - np.average(np.abs(GRID), weights=density)) < 0.04


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_the_mixture_follows_a_skewed_prior_under_every_law(law):
    prior = stats.gamma(2).ppf((np.arange(400) + 0.5) / 400)[:, None]
    logs = np.cumsum(law.score(GRID, np.full_like(GRID, 0.5))) * (GRID[1] - GRID[0])
    exact = np.average(GRID, weights=stats.gamma(2).pdf(GRID) * np.exp(logs - logs.max()))
    mixture, gaussian = (
        method.analyze(prior, vfp.Observation(0.5, law), 0).mean[0]
        for method in (vfp.MixtureVFP(), vfp.GaussianVFP())
    )
    assert abs(mixture - exact) < min(0.04, abs(gaussian - exact))


@pytest.mark.parametrize("std", [1e-6, 0.1, 1.0])
@pytest.mark.parametrize("local", [False, True])
def test_on_a_gaussian_problem_the_mixture_is_within_sampling_error_of_kalman(rng, std, local):
    misses, method = [], vfp.MixtureVFP(localization=vfp.Localization(np.zeros(3), 1) if local else None)
    for prior in rng.normal(size=(12, 100, 3)) * [1, 1e4, 1e-4]:
        mean, cov = kalman(prior, np.eye(3)[:1], [0.5], std**2 * np.eye(1))
        found = method.analyze(prior, vfp.Observation(0.5, vfp.GaussianError(std=std), [0]), rng)
        misses.append(
            [(found.mean - mean) / np.sqrt(cov.diagonal()), found.std / np.sqrt(cov.diagonal()) - 1]
        )
    assert np.sqrt(np.mean(np.square(misses))) < 1.5 / np.sqrt(100)


@pytest.mark.parametrize(("members", "size", "local"), [(20, 40, False), (5, 500, False), (20, 8, True)])
def test_with_too_few_members_the_mixture_is_the_gaussian_flow(rng, members, size, local):
    prior, seen = rng.normal(size=(members, size)), vfp.Observation([1.0, 4.0], CAUCHY, [0, 3])
    options = {"localization": ring() if local else None, "surprise": 0.01}
    mixture, gaussian = (
        kind(**options).analyze(prior, seen, 0) for kind in (vfp.MixtureVFP, vfp.GaussianVFP)
    )
    np.testing.assert_array_equal(mixture.ensemble, gaussian.ensemble)


def test_kernels_on_which_the_operator_fails_get_no_weight():
    def logarithm(x):
        with np.errstate(invalid="ignore"):
            return np.log(x)

    law = vfp.GaussianError(std=0.2)
    found = vfp.MixtureVFP().analyze(3 + LINE, vfp.Observation(0.7, law, logarithm), 0)
    x = GRID[GRID > 0]
    assert (
        abs(found.mean[0] - np.average(x, weights=stats.norm.pdf(x, 3) * stats.norm.pdf(np.log(x), 0.7, 0.2)))
        < 0.05
    )


@pytest.mark.parametrize("local", [False, True])
def test_the_mixture_keeps_bounds_and_ignores_the_executor(rng, local):
    size = 2500 if local else 2
    prior, seen = (
        rng.gamma(1.5, size=(24, size)),
        vfp.Observation(np.zeros(size // 2), UNIT, np.arange(0, size, 2)),
    )
    method = vfp.MixtureVFP(
        bounds=(0, None) if not local else None, inflation=1.1, localization=ring(size, 1) if local else None
    )
    found = method.analyze(prior, seen, 0)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            replace(method, executor=pool).analyze(prior, seen, 0).ensemble, found.ensemble
        )
    assert (local or found.ensemble.min() >= 0) and found.mean[::2].mean() < 0.7 * prior.mean()


def linear_problem(rng, size=4, count=9):
    rates, times = rng.normal(size=(size, size)) / 3, np.cumsum(rng.uniform(0.2, 1, count))
    times -= times[0] * rng.integers(2)  # the first observation may be at the start
    values = np.where(rng.random((count, 2)) < 0.3, np.nan, rng.normal(size=(count, 2)))
    seen = [vfp.Observation(y, UNIT, [0, 2], time=t) for y, t in zip(values, times)]
    return (lambda x, t0, t1: x @ (np.eye(size) + (t1 - t0) * rates).T), seen


@given(
    seed=st.integers(0, 10**6),
    lag=st.integers(1, 10),
    mixing=st.sampled_from([0, 1]),
    kind=st.sampled_from(["GVFP", "ETKF", "local"]),
)
def test_on_a_linear_problem_every_lag_is_the_kalman_filter(seed, lag, mixing, kind):
    rng = np.random.default_rng(seed)
    (model, seen), first = linear_problem(rng), rng.normal(size=(7, 4))
    options = {
        "lag": lag,
        "mixing": mixing,
        "localization": vfp.Localization(np.zeros(4), 1) if kind == "local" else None,
    }
    method = vfp.ETKF(**options) if kind == "ETKF" else vfp.GaussianVFP(surprise=0, **options)
    run, mean, cov, time = (
        vfp.assimilate(method, model, first, seen, rng=0),
        first.mean(axis=0),
        np.cov(first.T),
        0,
    )
    for k, one in enumerate(seen):
        step, present, time = model(np.eye(4), time, one.time).T, ~np.isnan(one.values), one.time
        mean, cov = kalman(
            (step @ mean)[None],
            np.eye(4)[[0, 2]][present],
            one.values[present],
            np.eye(present.sum()),
            step @ cov @ step.T,
        )
        np.testing.assert_allclose(
            [run.mean[k], run.std[k]], [mean, np.sqrt(cov.diagonal())], atol=1e-4, rtol=1e-4
        )
    np.testing.assert_array_equal(run.smoothed_mean[-1], run.mean[-1])
    assert run.smoothed_std[0].sum() <= run.std[0].sum() + 1e-6


def chaotic(local, count=14):
    rng, model = np.random.default_rng(0), vfp.Lorenz96()
    truth = model(8 + rng.normal(size=(1, 8)), 0, 5)
    seen = [
        vfp.Observation(CAUCHY.sample(model(truth, 0, k / 10)[0], rng), CAUCHY, time=k / 10)
        for k in range(1, count)
    ]
    return model, truth + rng.normal(size=(12, 8)), seen, {"localization": ring() if local else None}


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("crash", [1, 2, 7])
@pytest.mark.parametrize("label", ["GVFPLag", "IEnKS", "MVFP"])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, local, crash, label):
    model, first, seen, options = chaotic(local)
    seen[4] = vfp.Observation(seen[4].values + 9, UNIT, time=seen[4].time)  # a surprise
    method = vfp.method(label, inflation="adaptive", mixing=0.5, **options)
    with vfp.quietly():
        whole = vfp.assimilate(method, model, first.astype("f4"), seen, rng=0)
        for count in (crash, None):
            resumed = vfp.assimilate(
                method, model, first.astype("f4"), seen[:count], rng=0, checkpoint=tmp_path / "run"
            )
    vfp.save(resumed, tmp_path / "run.nc")
    for name, value in vars(vfp.load(tmp_path / "run.nc")).items():
        np.testing.assert_array_equal(value, getattr(whole, name), name)
    assert label == "IEnKS" or (whole.surprise[4].max() > 0.1 and "took over" in repr(whole))


@pytest.mark.parametrize("local", [False, True])
def test_a_lag_counts_its_forecasts_and_shows_the_present_to_callbacks(local):
    model, first, seen, options = chaotic(local)
    calls, cycles = [], []
    with vfp.quietly():
        run = vfp.assimilate(
            vfp.GaussianVFP(lag=3, bounds=(-30, 30), relaxation=0.1, **options),
            lambda *given: calls.append(0) or model(*given),
            first,
            seen,
            rng=0,
            callback=cycles.append,
        )
    assert run.forecasts.sum() == len(calls) and run.forecasts.max() <= 14
    for before, cycle in zip(cycles, cycles[1:]):
        np.testing.assert_array_equal(cycle.forecast, model(before.ensemble, before.time, cycle.time))
        np.testing.assert_array_equal(cycle.analysis.ensemble, cycle.ensemble)


@pytest.mark.parametrize("failing_run", range(1, 8))
def test_a_member_that_fails_in_any_pass_is_replaced_or_named(failing_run):
    model, first, seen, _ = chaotic(False, 7)

    def run(on_failure):
        inputs = {}

        def fragile(x, t0, t1):
            failing = inputs.setdefault(x.tobytes(), len(inputs) + 1) == failing_run
            return np.where((np.arange(12)[:, None] == 3) & failing, np.nan, model(x, t0, t1))

        with vfp.quietly():
            method = vfp.GaussianVFP(lag=2, passes=2)
            return vfp.assimilate(method, fragile, first, seen, rng=0, on_failure=on_failure)

    assert run("replace").replaced.sum() == 1
    with pytest.raises(vfp.CycleError, match="member 3"):
        run("stop")


@pytest.mark.parametrize(
    ("noise", "start", "refused"), [(1e-13, 0, False), (0.01, 0, True), (0.01, 0.55, True)]
)
def test_a_model_that_does_not_repeat_itself_is_refused(rng, noise, start, refused):
    model, first, seen, _ = chaotic(False)

    def run():
        with vfp.quietly():
            return vfp.assimilate(
                vfp.ETKF(lag=2, gate=3),
                lambda x, t0, t1: model(x, t0, t1) + noise * (t0 >= start) * rng.normal(size=x.shape),
                first,
                seen,
            )

    if refused:
        with pytest.raises(ValueError, match="same result each time"):
            run()
    else:
        assert len(run().times) == len(seen)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lag": -1}, "lag"),
        ({"lag": 1.5}, "lag"),
        ({"lag": 2, "window": 3}, "one of them"),
        ({"passes": 2}, "lag="),
        ({"lag": 1, "passes": 0}, "passes"),
        ({"surprise": 1}, "probability"),
        ({"surprise": -0.1}, "surprise"),
        ({"surprise": "yes"}, "surprise"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        vfp.MixtureVFP(**options)


@pytest.mark.slow
def test_both_beat_the_tuned_etkf_on_lorenz63():
    kalman, mixture, lagged = (
        vfp.twin("lorenz63-sparse", label, members, 660, rng=0).rmse_per_time
        for label, members in [("ETKF", 50), ("MVFP", 50), ("GVFPLag", 10)]
    )
    assert mixture < 0.85 * kalman and lagged < 0.7 * kalman
