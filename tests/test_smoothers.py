"""Smoothers against exact linear solutions, and under members that blow up."""

import numpy as np
import pytest
from helpers import UNIT, assert_moments, build, kalman
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import vfp_nb as vfp


class Linear:
    """x -> M x for each unit of time."""

    def __init__(self, matrix, with_adjoint):
        self.matrix = matrix
        if with_adjoint:
            self.adjoint = lambda x, t0, t1, v: v @ self.power(t1 - t0)

    def power(self, steps):
        return np.linalg.matrix_power(self.matrix, round(steps))

    def __call__(self, x, t0, t1):
        return x @ self.power(t1 - t0).T


@pytest.mark.parametrize("label", ["VFPS(GG)", "GVFPS", "EnKS"])
@given(
    seed=st.integers(0, 10**6),
    members=st.integers(3, 20),
    with_adjoint=st.booleans(),
    first=st.integers(0, 1),
)
def test_strong_constraint_is_exact(label, seed, members, with_adjoint, first):
    rng = np.random.default_rng(seed)
    model, prior = (
        Linear(np.eye(5) + 0.3 * rng.normal(size=(5, 5)), with_adjoint),
        rng.normal(size=(members, 5)),
    )
    times, picks, values = first + np.array([0, 1, 1, 3]), rng.normal(size=(4, 2, 5)), rng.normal(size=(4, 2))
    result = vfp.method(label).smooth(
        prior, model, [vfp.Observation(y, UNIT, h, time=t) for y, h, t in zip(values, picks, times)], rng=0
    )
    assert_moments(
        result.ensemble,
        *kalman(
            prior, np.vstack([h @ model.power(t) for h, t in zip(picks, times)]), values.ravel(), np.eye(8)
        ),
    )
    np.testing.assert_allclose(
        result.trajectories, [model(result.ensemble, 0, t) for t in result.times], atol=1e-9
    )


def rauch_tung_striebel(mean, cov, matrix, noise, pick, values):
    filtered, forecasts = [], []
    for y in values:
        forecasts.append((mean, cov))
        if np.isfinite(y):
            gain = cov @ pick / (pick @ cov @ pick + 1)
            mean, cov = mean + gain * (y - pick @ mean), cov - np.outer(gain, pick @ cov)
        filtered.append((mean, cov))
        mean, cov = matrix @ mean, matrix @ cov @ matrix.T + noise
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, ahead_cov) in zip(filtered[-2::-1], forecasts[::-1]):
        gain, (later, later_cov) = cov @ matrix.T @ np.linalg.inv(ahead_cov), smoothed[-1]
        smoothed.append((mean + gain @ (later - ahead), cov + gain @ (later_cov - ahead_cov) @ gain.T))
    return smoothed[::-1]


@given(
    seed=st.integers(0, 10**6),
    members=st.sampled_from([20, 60]),
    with_adjoint=st.booleans(),
    singular=st.booleans(),
    late=st.booleans(),
)
def test_weak_constraint_matches_rauch_tung_striebel(seed, members, with_adjoint, singular, late):
    rng = np.random.default_rng(seed)
    matrix, noise = (
        block_diag([[0.9, 0.4], [-0.4, 0.9]], 0.8),
        0.2 * np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 2]]),
    )
    prior, pick, values = rng.normal(size=(members, 3)), rng.normal(size=3), 2 * rng.normal(size=12)
    prior[:, 2], values[[0] * late + [5]] = prior[:, 0] if singular else prior[:, 2], np.nan
    observations = [vfp.Observation(y, UNIT, [pick], time=t) for t, y in enumerate(values)][late:]
    result = vfp.method("VFPS(GG)", model_error=vfp.GaussianError(cov=noise)).smooth(
        prior, Linear(matrix, with_adjoint), observations, rng=0
    )
    exact = rauch_tung_striebel(prior.mean(axis=0), np.cov(prior.T), matrix, noise, pick, values)
    assert result.trajectories.shape == (12 - late, members, 3)
    for ensemble, moments in zip([result.ensemble, *result.trajectories], [exact[0], *exact[late:]]):
        assert_moments(ensemble, *moments, 0.1)


def test_weak_constraint_keeps_bounds_and_precision_and_refuses_too_few_members(rng):
    method = vfp.method("VFPS(GG)", model_error=vfp.GaussianError(std=0.2), bounds=(0, None))
    prior, observations = (
        rng.gamma(2, size=(20, 1)).astype(np.float32),
        [vfp.Observation(0.1, UNIT, time=t) for t in (1, 2, 3)],
    )
    with vfp.quietly():
        paths = method.smooth(prior, lambda x, t0, t1: x, observations, rng=0).trajectories
    assert paths.dtype == np.float32 and paths.min() >= 0 and paths.mean() < 0.6 * prior.mean()
    with pytest.raises(ValueError, match="needs 4 members"):
        method.smooth(prior[:3], lambda x, t0, t1: x, observations)


@pytest.mark.parametrize("label", ["VFPS(GG)", "GVFPS", "VFPSLn(G)"])
@pytest.mark.parametrize("raises", [False, True])
def test_a_member_that_blows_up_shrinks_the_step(rng, label, raises):
    blown = []

    def model(x, t0, t1):  # x' = x², which reaches infinity within the window if x >= 1
        blown.append((x >= 1).any())
        if raises and blown[-1]:
            raise OverflowError
        return np.where(x < 1, x / (1 - x), np.nan)

    prior = np.linspace(-0.4, 0.5, 30)[:, None]
    result = vfp.method(label).smooth(
        prior, model, [vfp.Observation(4.0, vfp.GaussianError(std=0.1), time=1)], rng=0
    )
    assert (
        any(blown)
        and result.converged
        and abs(result.mean[0] - 0.8) < 0.005
        and 0.002 < result.std[0] < 0.007
    )


@pytest.mark.parametrize("label", ["VFPS(KK)", "VFPS(GH)", "VFPS(LG)", "VFPSLn(G)", "GVFPS", "En4DVar"])
def test_other_densities_and_heavy_tails(rng, label):
    model, truth, law = vfp.Lorenz63(), np.array([[-4.0, -1.0, 27.0]]), vfp.StudentError(df=3, scale=0.3)
    observations = [
        vfp.Observation(model(truth, 0, t)[0] + [0, 40 * (t == 0.2), 0], law, time=t) for t in (0.1, 0.2, 0.3)
    ]
    with vfp.quietly():
        result = build(label, 3).smooth(
            truth + 0.7 + 0.7 * rng.normal(size=(30, 3)), model, observations, rng=0
        )
    assert vfp.rmse(result.mean, truth[0]) < 0.4


@pytest.mark.parametrize("window", [None, 1, 3, 50])
def test_cycling_by_windows_uses_each_observation_once(rng, window):
    prior, values = rng.normal(size=(10, 1)), rng.normal(size=7)
    observations = [vfp.Observation(y, UNIT, time=t) for t, y in zip([0, 1, 2, 2, 3, 4, 5], values)]
    run = vfp.assimilate(vfp.GaussianVFP(window=window), lambda x, t0, t1: x, prior, observations, rng=0)
    assert_moments(run.ensemble, *kalman(prior, np.ones((7, 1)), values, np.eye(7)), 1e-6)
    assert list(run.times) == [0, 1, 2, 3, 4, 5] and run.innovations.observed == 7
