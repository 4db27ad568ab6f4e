"""Inputs that trip users, in every method."""

import numpy as np
import pytest
from helpers import FILTERS, UNIT, assert_moments, build

import vfp_nb as vfp

pytestmark = pytest.mark.filterwarnings("ignore::vfp_nb.ConvergenceWarning")
every_method = pytest.mark.parametrize("label", FILTERS)


@every_method
def test_missing_values_are_left_out(rng, label):
    prior, method = rng.normal(size=(12, 4)), build(label, 4, inflation=1.1)
    expected = method.analyze(
        prior, vfp.Observation([1, -1], vfp.GaussianError(std=[1, 2]), [0, 3]), rng=0
    ).ensemble
    for values in ([1, np.nan, None, -1], np.ma.array([1, 1e30, np.inf, -1], mask=[0, 1, 1, 0])):
        observation = vfp.Observation(values, vfp.GaussianError(std=[1, np.nan, 5, 2]))
        np.testing.assert_allclose(method.analyze(prior, observation, rng=0).ensemble, expected, atol=1e-6)
    for nothing in (vfp.Observation([np.nan] * 4, UNIT), vfp.Observation([], UNIT, []), []):
        np.testing.assert_array_equal(method.analyze(prior, nothing).ensemble, prior)


@every_method
def test_types_are_kept_and_inputs_untouched(rng, label):
    whole, method, observation = (
        rng.integers(-5, 5, size=(12, 3)),
        build(label, 3),
        vfp.Observation(1, UNIT, 1),
    )
    frozen = whole.astype(float)
    frozen.flags.writeable = False
    expected = method.analyze(frozen, observation, rng=0).ensemble
    for prior in (whole, whole.tolist(), np.asfortranarray(frozen)):
        np.testing.assert_allclose(method.analyze(prior, observation, rng=0).ensemble, expected, atol=1e-6)
    single = method.analyze(whole.astype(np.float32), observation, rng=0).ensemble
    assert (
        single.dtype == np.float32
        and np.allclose(single, expected, atol=1e-5)
        and np.array_equal(frozen, whole)
    )


@every_method
@pytest.mark.parametrize("members", [2, 30])
def test_a_scalar_state(label, members):
    result = build(label, 1).analyze(list(np.linspace(-1, 1, members)), vfp.Observation(3.0, UNIT), rng=0)
    assert result.ensemble.shape == (members, 1) and result.mean[0] > 0


@every_method
@pytest.mark.parametrize("members", [2, 15])
def test_constant_and_duplicated_variables_and_observations(rng, label, members):
    a, b = rng.normal(size=(2, members))
    prior = np.column_stack([a, np.full(members, 0.1), a, b])
    method = build(
        label,
        4,
        inflation=1.1,
        **({"localization": vfp.Localization([0, 1, 0, 2], 2)} if label[0] in "Ll" else {}),
    )
    result = method.analyze(prior, vfp.Observation([3, 3, 5], UNIT, [0, 0, 1]), rng=0)
    assert np.all(result.ensemble[:, 1] == 0.1)
    assert result.mean[0] > a.mean() or members == 2  # two random draws can land anywhere
    if "Shr" not in label and label not in (
        "LVFP(GK)",
        "local PFF",
    ):  # those treat variables as partly independent
        np.testing.assert_allclose(result.ensemble[:, 0], result.ensemble[:, 2], atol=1e-3)


@every_method
def test_only_constant_variables_observed(rng, label):
    prior = np.column_stack([rng.normal(size=40), np.full(40, 0.1)])
    result = build(label, 2).analyze(prior, vfp.Observation(5.0, UNIT, [1]), rng=0)
    assert abs(result.mean[0] - prior[:, 0].mean()) < 0.5 and np.all(result.ensemble[:, 1] == 0.1)


@pytest.mark.parametrize(
    "label", ["GVFP", "local GVFP", "VFP(GG)", "LVFP(GG)", "ShrVFP(GG)", "LETKF", "EnKF", "SIR", "4DVar"]
)
def test_half_a_million_observations(rng, label):
    prior, count = rng.normal(size=(8, 3)), 500_000
    result = build(label, 3).analyze(
        prior, vfp.Observation(np.ones(count), vfp.GaussianError(cov=count / 2), np.arange(count) % 2), rng=0
    )
    pooled = build(label, 3).analyze(prior, vfp.Observation([1, 1], UNIT, [0, 1]), rng=0)
    np.testing.assert_allclose(result.mean, pooled.mean, atol=1e-4)


@every_method
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_bounds_hold_through_inflation_and_round_off(rng, label, dtype):
    prior = np.column_stack(
        [np.maximum(rng.normal(size=20), -1e-9), rng.uniform(0.1, 0.7, 20), rng.normal(size=20)]
    ).astype(dtype)
    method = build(label, 3, bounds=([0, 0.1, None], [None, 0.7, None]), inflation=1.5)
    result = method.analyze(
        prior, vfp.Observation([-5, 4, -9], vfp.GaussianError(std=0.3)), rng=0
    ).ensemble.astype(float)
    assert (
        result[:, 0].min() >= 0
        and 0.1 <= result[:, 1].min() <= result[:, 1].max() <= 0.7
        and result[:, 2].mean() < 0
    )


def test_distant_bounds_change_nothing(rng):
    prior, observation = 100 + rng.normal(size=(20, 2)), vfp.Observation([101, 99], UNIT)
    free = vfp.GaussianVFP().analyze(prior, observation, rng=0).ensemble
    assert_moments(
        vfp.GaussianVFP(bounds=(0, 200)).analyze(prior, observation, rng=0).ensemble,
        free.mean(axis=0),
        np.cov(free.T),
        1e-6,
    )


def test_neutral_inflation_changes_nothing(rng):
    prior, observation = rng.normal(size=(8, 3)), vfp.Observation([1, 2, 3], UNIT)
    neutral = vfp.ETKF(inflation=vfp.AdaptiveInflation(factor=1, rate=0), relaxation=0).analyze(
        prior, observation
    )
    np.testing.assert_array_equal(neutral.ensemble, vfp.ETKF().analyze(prior, observation).ensemble)


def test_a_function_that_overwrites_its_argument_does_no_harm(rng):
    def doubled(x):
        x *= 2
        return x

    prior = rng.normal(size=(10, 2))
    for method in (vfp.VFP(), vfp.GaussianVFP(), vfp.ETKF()):
        found, expected = (
            method.analyze(prior, vfp.Observation([1, 2], UNIT, h), rng=0).mean
            for h in (doubled, 2 * np.eye(2))
        )
        np.testing.assert_allclose(found, expected, atol=1e-6)
