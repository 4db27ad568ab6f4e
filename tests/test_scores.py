"""Scores, with a truth and without."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vfp_nb as vfp
from vfp_nb.cycling.scores import brier, coverage, pit


@given(st.integers(0, 1000))
def test_a_missing_truth_is_left_out_of_every_score(seed):
    rng = np.random.default_rng(seed)
    ensembles, truth, missing = rng.normal(size=(4, 9, 5)), rng.normal(size=(4, 5)), rng.random((4, 5)) < 0.4
    missing[0], missing[1, 0] = True, False
    kept = ensembles.transpose(1, 0, 2)[:, ~missing], truth[~missing]
    ensembles[0] = np.nan
    for gappy in (np.where(missing, np.nan, truth), np.ma.array(truth, mask=missing)):
        for score in (vfp.crps, vfp.rank_histogram, lambda *a: coverage(*a, 0.5), lambda *a: brier(*a, 0.3)):
            np.testing.assert_allclose(score(ensembles, gappy), score(*kept))
        squares = np.ma.array((ensembles[:, 0] - truth) ** 2, mask=missing)
        assert vfp.rmse(ensembles[:, 0], gappy) == pytest.approx(squares.mean() ** 0.5)
        assert vfp.rmse(ensembles[:, 0], gappy, per_time=True) == pytest.approx(
            np.mean(squares.mean(1) ** 0.5)
        )


def test_a_failed_forecast_is_never_left_out():
    with pytest.raises(ValueError, match="make its truth NaN"):
        vfp.crps([[np.nan, 1], [0, 2]], [0, 0])
    assert np.isnan(vfp.rmse([np.nan, 1], [0, 0]))
    nothing = np.ones((20, 2)), [np.nan, np.nan]
    assert np.isnan(
        [vfp.crps(*nothing), coverage(*nothing), brier(*nothing, 0), vfp.spread(nothing[1])]
    ).all()


@pytest.mark.parametrize(("members", "level"), [(5, 0.5), (19, 0.9), (30, 0.9)])
def test_a_calibrated_ensemble_covers_its_level_even_with_ties(rng, members, level):
    draws = rng.normal(size=(members + 1, 30_000))
    for values in (draws, np.maximum(draws, 0.5)):
        assert coverage(values[1:], values[0], level) == pytest.approx(level, abs=0.01)
    with pytest.raises(ValueError, match="at best"):
        coverage(draws[1:], draws[0], 0.99)


def test_coverage_and_brier_against_closed_forms(rng):
    narrow, truth = 0.5 * rng.normal(size=(300, 10_000)), rng.normal(size=10_000)
    assert coverage(narrow, truth) == pytest.approx(2 * stats.norm.cdf(0.5 * 1.645) - 1, abs=0.015)
    said, happens = stats.norm.sf(0.5, scale=0.5), stats.norm.sf(0.5)
    assert brier(narrow, truth, 0.5) == pytest.approx(
        (said - happens) ** 2 + happens * (1 - happens), abs=0.01
    )
    levels = np.linspace(-6, 6, 601)
    area = 0.02 * sum(brier(narrow[:9, :200], truth[:200], level) for level in levels)
    assert area == pytest.approx(vfp.crps(narrow[:9, :200], truth[:200]), rel=0.01)


ODD = {
    "skewed": vfp.SkewedError(scale=0.5, long_scale=2, df=5),
    "censored": vfp.Censored(vfp.GaussianError(std=0.5), lower=3, upper=6),
    "log-normal": vfp.LogNormalError(sigma=0.3),
    "censored log-normal": vfp.Censored(vfp.LogNormalError(sigma=0.3), lower=2),
    "poisson": vfp.PoissonError(),
    "negative binomial": vfp.NegativeBinomialError(dispersion=0.2),
}


@pytest.mark.parametrize("law", ODD.values(), ids=ODD)
def test_innovations_tell_a_healthy_forecast_from_a_faulty_one_under_any_law(rng, law):
    rates = rng.gamma(2.0, 2.0, size=(21, 4000))
    forecast, seen = rates[1:], vfp.Observation(law.sample(rates[0], rng), law)
    found = vfp.innovations(forecast, forecast, seen)
    assert abs(found.bias) < 0.15 and found.consistency == pytest.approx(1, abs=0.07)
    assert np.isnan(found.desroziers) and stats.kstest(pit(forecast, seen, 0), "uniform").pvalue > 0.001
    narrow = 4 + 0.2 * (forecast - 4)
    assert vfp.innovations(narrow, narrow, seen).consistency > 1.3
    assert vfp.innovations(forecast + 2, forecast, seen).bias < -0.5


def test_the_pit_is_the_forecasts_distribution_function(rng):
    forecast, law = rng.normal(size=(20_000, 1)), vfp.GaussianError(std=1)
    seen = [vfp.Observation([1.0, np.nan], law, [0, 0]), vfp.Observation(-2.0, law)]
    np.testing.assert_allclose(
        pit(forecast, seen, 0), stats.norm.cdf([1, np.nan, -2], scale=2**0.5), atol=0.01
    )
    below = vfp.Observation(np.full(200, -9.0), vfp.Censored(law, lower=0), np.zeros(200, int))
    assert stats.kstest(pit(forecast[:500], below, 0), "uniform", (0, 0.5)).pvalue > 0.001


def test_mixed_laws_each_count_in_their_own_way_and_diagnostics_change_no_run(rng):
    rates, laws = rng.gamma(4.0, 1.0, size=(31, 300)), (vfp.GaussianError(std=1), vfp.PoissonError())
    seen = [vfp.Observation(law.sample(rates[0], rng), law, time=1) for law in laws]
    both, plain = (vfp.innovations(rates[1:], rates[1:], part) for part in (seen, seen[0]))
    assert both.desroziers == pytest.approx(plain.desroziers) and abs(both.consistency - 1) < 0.2
    first, second = (
        vfp.assimilate(vfp.EnKF(), lambda x, t0, t1: x, rates[1:], seen, rng=0, diagnostics=on)
        for on in (True, False)
    )
    np.testing.assert_array_equal(first.ensemble, second.ensemble)
    assert first.pit.sum() == 600 and stats.chisquare(first.pit[0]).pvalue > 0.001 and second.pit is None


def test_the_desroziers_ratio_is_the_chi_square_statistic(rng):
    prior, values = rng.normal(size=(8, 5)), rng.normal(size=5)
    seen, gap = vfp.Observation(values, vfp.GaussianError(std=0.5)), values - prior.mean(axis=0)
    found = vfp.innovations(prior, vfp.ETKF().analyze(prior, seen).ensemble, seen)
    assert found.desroziers == pytest.approx(gap @ np.linalg.solve(np.cov(prior.T) + np.eye(5) / 4, gap) / 5)
