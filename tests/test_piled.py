"""Values that pile up at a bound, against the prior's members weighted by their likelihood."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import vfp_nb as vfp
from vfp_nb.bounded.anamorphosis import bounds_through
from vfp_nb.update.fitted import fit_to_predictions

SHAPES = {
    "rain": (lambda z: 5 * np.maximum(z - 0.25, 0) ** 1.5, 0, np.nan),
    "mostly wet": (lambda z: np.maximum(z + 0.9, 0) ** 2, 0, np.nan),
    "ice": (lambda z: np.clip(0.5 + 0.8 * z, 0, 1), 0, 1),
    "saturated": (lambda z: np.minimum(95 + 10 * z, 100), np.nan, 100),
}


def case(shape, members=400, seed=0):
    """A bounded variable beside a correlated free one, and their bounds."""
    function, low, high = SHAPES[shape]
    z, noise = np.random.default_rng(seed).normal(size=(2, members))
    return np.c_[function(z), 0.7 * z + 0.7 * noise], ([low, np.nan], [high, np.nan])


def method_for(name, bounds, **options):
    near = vfp.Localization([0.0, 0.0], 1) if name.startswith("local") else None
    return vfp.method(name.removeprefix("local "), bounds=bounds, localization=near, **options)


@pytest.mark.parametrize("name", ["GVFP", "local GVFP", "MVFP", "ETKF", "local ETKF", "EnKF", "VFP(GG)"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("index", [0, 1])
def test_an_observation_with_no_information_changes_nothing(name, shape, index):
    prior, bounds = case(shape, 60)
    if name == "MVFP" and index == 1:
        pytest.skip("the mixture flow draws new members")
    found = method_for(name, bounds).analyze(
        prior, vfp.Observation(0, vfp.GaussianError(std=1e9), [index]), 0
    )
    np.testing.assert_allclose(
        found.ensemble, prior, atol=1e-4 if "VFP(" not in name else 0.2 * prior[:, 0].std()
    )


@pytest.mark.parametrize("name", ["GVFP", "local GVFP", "MVFP"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("index", "level", "error"),
    [
        (0, 0.0, 0.01),
        (0, 0.0, 0.15),
        (0, 0.0, 1),
        (0, 0.65, 0.2),
        (0, 0.9, 0.5),
        (0, 0.97, 0.1),
        (1, 0.1, 0.5),
        (1, 0.9, 0.5),
    ],
)
def test_share_and_mean_are_those_of_the_posterior(name, shape, index, level, error):
    prior, bounds = case(shape, 1000)
    level = level if index or shape != "saturated" else 1 - level
    value, std = np.quantile(prior[:, index], level), error * prior[:, index].std()
    weights = np.exp(-0.5 * ((prior[:, index] - value) / std) ** 2)
    observation = vfp.Observation(value, vfp.GaussianError(std=std), [index])
    found = method_for(name, bounds).analyze(prior, observation, 0).ensemble
    for bound in np.array(bounds)[:, 0]:
        assert abs(np.mean(found[:, 0] == bound) - np.average(prior[:, 0] == bound, weights=weights)) < 0.1
    gaps = (found.mean(axis=0) - np.average(prior, axis=0, weights=weights)) / prior.std(axis=0)
    assert abs(gaps[0]) < 0.1 and abs(gaps[1]) < 0.2


OPERATORS = {
    "matrix": (np.array([[2.0, 0]]), 2),
    "sparse": (sparse.csr_array([[2.0, 0]]), 2),
    "function": (lambda x: 2 * x[:, :1], 2),
}


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(
    "law", [vfp.GaussianError(std=0.6), vfp.StudentError(df=4, scale=0.3), vfp.PoissonError()]
)
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_any_operator_and_any_law(operator, law, value):
    (prior, bounds), (given, factor) = case("rain", 1000), OPERATORS[operator]
    weights = np.exp(law.log_density(factor * prior[:, 0], np.array(value)))
    found = (
        vfp.GaussianVFP(bounds=bounds).analyze(prior, vfp.Observation(value, law, given), 0).ensemble[:, 0]
    )
    assert abs(np.mean(found == 0) - np.average(prior[:, 0] == 0, weights=weights)) < 0.1
    assert abs(found.mean() - np.average(prior[:, 0], weights=weights)) < 0.1 * prior[:, 0].std()


@pytest.mark.parametrize("options", [{"lag": 2}, {"window": 2}], ids=str)
def test_through_time(options):
    prior, bounds = case("rain")
    observations = [
        vfp.Observation(y, vfp.GaussianError(std=0.3), [0], time=t) for t, y in [(1, np.nan), (2, 0)]
    ]
    run = vfp.assimilate(
        vfp.GaussianVFP(bounds=bounds, **options), lambda x, t0, t1: x, prior, observations, rng=0
    )
    exact = np.average(prior[:, 0] == 0, weights=np.exp(-0.5 * (prior[:, 0] / 0.3) ** 2))
    assert abs(np.mean(run.ensemble[:, 0] == 0) - exact) < 0.1


@pytest.mark.parametrize("value", [0.0, 4.0])
def test_a_pointwise_flow_is_right_or_says_that_it_is_not(value):
    prior, bounds = case("rain")
    weights = np.exp(-0.5 * ((prior[:, 0] - value) / 0.3) ** 2)
    with vfp.quietly():
        found = vfp.VFP(bounds=bounds).analyze(
            prior, vfp.Observation(value, vfp.GaussianError(std=0.3), [0]), 0
        )
    assert (
        not found.converged
        or abs(found.mean[0] - np.average(prior[:, 0], weights=weights)) < 0.1 * prior[:, 0].std()
    )
    assert (
        not found.converged
        or abs(np.mean(found.ensemble[:, 0] == 0) - np.average(prior[:, 0] == 0, weights=weights)) < 0.1
    )


def test_a_dry_gauge_says_nothing_of_unrelated_rain():
    prior = np.c_[case("rain", 2000)[0][:, 0], case("rain", 2000, seed=1)[0][:, 0]]
    found = vfp.GaussianVFP(bounds=(0, None)).analyze(
        prior, vfp.Observation(0, vfp.GaussianError(std=0.1), [0]), 0
    )
    assert abs(np.mean(found.ensemble[:, 1] == 0) - np.mean(prior[:, 1] == 0)) < 0.03


def test_bounds_far_away_change_nothing(rng):
    prior, observation = (
        35 + rng.normal(size=(20, 30)),
        vfp.Observation([36, 33], vfp.GaussianError(std=1), [0, 5]),
    )
    with_bounds, without = (
        vfp.GaussianVFP(bounds=one).analyze(prior, observation) for one in [(0, 100), None]
    )
    np.testing.assert_allclose(with_bounds.ensemble, without.ensemble, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_past_a_bound_is_accepted(dtype, rng):
    prior = np.c_[rng.normal(0.5, 0.1, 12), np.zeros(12), np.ones(12)].astype(dtype)
    prior[0, 1:] = -1e-9, np.nextafter(dtype(1), dtype(2))
    found = vfp.GaussianVFP(bounds=(0, 1)).analyze(
        prior, vfp.Observation(0.6, vfp.GaussianError(std=0.1), [0]), 0
    )
    assert (found.ensemble[:, 1] == 0).all() and (found.ensemble[:, 2] == 1).all()


@given(st.integers(0, 10**6), st.integers(3, 12), st.floats(-3, 3), st.floats(-3, 1), st.booleans())
def test_small_ensembles_stay_within_bounds(seed, members, shift, log_error, local):
    rng = np.random.default_rng(seed)
    prior = np.clip(rng.normal(shift / 3, 1, size=(members, 6)), 0, 1)
    prior[:, 5] = rng.random(members)
    observation = vfp.Observation(rng.uniform(-1, 2, 3), vfp.GaussianError(std=10**log_error), [0, 1, 5])
    method = vfp.GaussianVFP(bounds=(0, 1), localization=vfp.Localization(np.arange(6), 1) if local else None)
    with vfp.quietly():
        found = method.analyze(prior, observation, 0).ensemble
    assert np.all((found >= 0) & (found <= 1))


def rain_field(rng, members, size=80):
    x = np.arange(float(size))
    root = np.linalg.cholesky(np.exp(-np.abs(x - x[:, None]) / 6))
    return x, np.maximum(rng.normal(size=(members + 1, size)) @ root.T - 0.2, 0) ** 1.5


@pytest.mark.parametrize("label", ["GVFP", "MVFP", "ETKF"])
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("bounded", [False, True])
def test_pieces_are_those_of_the_analysis_in_memory(label, local, bounded, rng):
    x, fields = rain_field(rng, 30)
    where = np.arange(1, 50, 5)
    matrix = sparse.csr_array(0.7 * np.eye(80)[where] + 0.3 * np.eye(80)[where + 1])
    observation = vfp.Observation(
        matrix @ fields[0], vfp.StudentError(df=5, scale=0.2), matrix, coords=x[where]
    )
    bounds, prior = (0, None) if bounded else None, fields[1:]
    options = {
        "localization": vfp.Localization(x, 3) if local else None,
        "inflation": 1.05,
        "relaxation": 0.2,
    }
    method = vfp.method(label, mixing=0, bounds=bounds, **options)
    limits = bounds_through(matrix, np.zeros(80), np.full(80, np.inf)) if bounded else None
    whole, found = (
        fit_to_predictions(method, observation.predict(prior), observation, limits),
        method.analyze(prior, observation),
    )
    pieces = [
        whole.update.near(x[k]).move(prior[:, k], x[k], bounds).ensemble
        for k in np.split(np.arange(80), [1, 17, 70])
    ]
    np.testing.assert_allclose(np.hstack(pieces), found.ensemble, atol=1e-4)
    np.testing.assert_allclose(whole.weights(observation.predict(found.ensemble).mean(axis=0)), found.weights)
