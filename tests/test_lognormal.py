"""What is peculiar to log-normal errors. The cases that all laws share are with those laws."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lookalikes import members
from scipy import stats

import vfp_nb as vfp
from vfp_nb.tables.laws import RowLaws, Tails, imputed, suspects

LAW = vfp.LogNormalError(sigma=0.3)
UNDETECTED = vfp.Observation(0, vfp.Censored(LAW, lower=1))
SCORES = stats.norm.ppf((np.arange(200) + 0.5) / 200)
SCORES /= SCORES.std(ddof=1)
PRIOR = 2 + 2 * SCORES[:, None]
GRID = np.linspace(-10, 16, 26001)


def readings(z, sigma=0.3):
    return stats.lognorm(sigma, scale=np.maximum(z, 1e-100))


def moments(z, weights):
    mean = np.average(z, weights=weights)
    return mean, np.average((z - mean) ** 2, weights=weights) ** 0.5


def still(x, t0, t1):
    return x


def test_the_density_and_score_are_exact_for_any_positive_prediction():
    z = np.geomspace(1e-200, 1e100, 31)
    values = np.full(31, 3.0)
    np.testing.assert_array_equal(LAW.log_density(z, values), -((np.log(3 / z) / 0.3) ** 2) / 2)
    np.testing.assert_allclose(LAW.score(z, values), np.log(3 / z) / (0.09 * z))
    assert np.isneginf(LAW.log_density(np.array([0.0, -0.0, -1.0]), values[:3])).all()
    assert LAW.scaled(2).sigma == 0.6


def test_a_prediction_of_zero_or_less_is_certain_to_go_undetected():
    z = np.array([[0.0], [-1.0]])
    assert not UNDETECTED.error.log_density(z, np.zeros(1)).any()
    assert not UNDETECTED.error.score(z, np.zeros(1)).any()


@pytest.mark.parametrize("law", [LAW, vfp.Censored(LAW, lower=3), vfp.Censored(LAW, upper=3)], ids=repr)
def test_below_the_floor_the_score_is_still_the_slope(law):
    values = np.array([3.0])
    law = law.around(PRIOR, values)
    z = np.linspace(-3, 6, 50)[:, None]
    slope = (law.log_density(z + 1e-6, values) - law.log_density(z - 1e-6, values)) / 2e-6
    np.testing.assert_allclose(law.score(z, values), slope, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("mean", "value"), [(50, 1e-4), (50, 5), (-20, 1), (1, 1e-6), (1, 1e3)])
def test_the_moments_hold_far_from_the_prior(mean, value):
    z = np.geomspace(1e-9, 200, 100_000)
    logs = stats.norm.logpdf(z, mean) + readings(z, 0.2).logpdf(value) + np.log(z)
    found = vfp.LogNormalError(sigma=0.2).tilted(np.array([mean]), np.ones(1), np.array([value]))
    exact = moments(z, np.exp(logs - logs.max()))
    np.testing.assert_allclose([found.mean[0], found.variance[0] ** 0.5], exact, rtol=0.01)


@pytest.mark.parametrize("method", [vfp.SIR(rejuvenation=0), vfp.FourDVar(perturbed=True)], ids=["SIR", "4D"])
def test_methods_that_sample_are_near_the_posterior(method):
    prior = stats.norm.pdf(GRID, 2, 2)
    found = method.analyze(PRIOR, vfp.Observation(3, LAW), 0)
    exact = moments(GRID, prior * readings(GRID).pdf(3))
    np.testing.assert_allclose([found.mean[0], found.std[0]], exact, rtol=0.15)
    below = method.analyze(PRIOR, UNDETECTED, 0).ensemble
    assert below.min() == pytest.approx(PRIOR.min(), abs=1) and np.mean(below < 1.3) > 0.95


def test_a_particle_filter_gives_impossible_members_no_weight():
    seen = vfp.Observation(0.01, LAW)
    assert (vfp.SIR(rejuvenation=0).analyze([0.0, 0.0, 5.0, 6.0], seen, 0).ensemble == 5).all()
    with pytest.raises(ValueError, match="Every member predicts zero or less"):
        vfp.SIR().analyze(PRIOR - 20, seen, 0)


@pytest.mark.parametrize("mean", [2, -6])
def test_4dvar_finds_the_mode(mean):
    found = vfp.FourDVar().analyze(PRIOR + mean - 2, vfp.Observation(1, LAW))
    logs = stats.norm.logpdf(GRID, mean, 2) + readings(GRID).logpdf(1)
    assert found.converged and found.mean[0] == pytest.approx(GRID[logs.argmax()], abs=2e-3)


def test_4dvar_says_when_no_state_is_possible():
    with pytest.warns(vfp.ConvergenceWarning, match="zero or less"):
        vfp.FourDVar().analyze(PRIOR, vfp.Observation([1, 1], LAW, [[1.0], [-1.0]]))


@pytest.mark.parametrize("law", [LAW, vfp.Censored(LAW, lower=1)], ids=repr)
def test_kalman_filters_use_the_mean_square_error_and_check_the_background(law):
    prior = 10 + SCORES[:, None]
    noise = np.mean(prior**2) * stats.lognorm(0.3).expect(lambda factor: (factor - 1) ** 2)
    found = vfp.ETKF(gate=4).analyze(prior, vfp.Observation([14, np.nan, 90], law, [0, 0, 0]))
    assert found.mean[0] == pytest.approx(10 + 4 / (1 + noise))
    np.testing.assert_array_equal(found.weights, [1, np.nan, 0])


def test_each_value_has_its_own_sigma_and_may_be_missing():
    law = vfp.Censored(vfp.LogNormalError(sigma=[0.2, np.nan, 0.5]), lower=[np.nan, 1, 4])
    found = vfp.GaussianVFP().analyze(PRIOR, vfp.Observation([3, np.nan, 0], law, [0, 0, 0]), 0)
    weights = stats.norm.pdf(GRID, 2, 2) * readings(GRID, 0.2).pdf(3) * readings(GRID, 0.5).cdf(4)
    np.testing.assert_allclose([found.mean[0], found.std[0]], moments(GRID, weights), rtol=0.02)


@pytest.mark.parametrize("prior", [np.exp(SCORES), np.maximum(1 + 2 * SCORES, 0)], ids=["skewed", "piled"])
def test_with_bounds(prior):
    found = vfp.GaussianVFP(bounds=(0, None)).analyze(prior, vfp.Observation(2, LAW), 0)
    np.testing.assert_allclose([found.mean[0], found.std[0]], moments(prior, readings(prior).pdf(2)), 0.1)


@pytest.mark.parametrize("law", [LAW, vfp.Censored(LAW, lower=8)], ids=repr)
def test_inflation_grows_only_for_a_prior_that_is_too_narrow(law, rng):
    seen = vfp.Observation(law.sample(10 + 2 * rng.normal(size=2000), rng), law)
    method = vfp.ETKF(inflation=vfp.AdaptiveInflation(factor=1.1, rate=0.01))
    narrow, wide = (
        method.analyze(np.tile(10 + spread * SCORES[5::10, None], 2000), seen).inflation for spread in (1, 4)
    )
    assert wide < 1.1 < narrow


def test_the_weak_constraint_smoother_takes_it_for_observations():
    smoother = vfp.WeakVFP(model_error=vfp.GaussianError(std=0.6))
    found = smoother.smooth(6 + 0.8 * SCORES, still, [vfp.Observation(8, LAW, time=1)], rng=0)
    mean, _ = moments(GRID, stats.norm.pdf(GRID, 6) * readings(GRID).pdf(8))
    assert found.converged and found.trajectories[-1].mean() == pytest.approx(mean, abs=0.15)


def test_a_twin_experiment_needs_a_positive_truth():
    problem = vfp.Problem(model=vfp.Lorenz63(), start=[1.0, 1, 20], interval=0.1, error=LAW, cycles=30)
    with pytest.raises(ValueError, match="The truth predicts -"):
        vfp.twin(problem, vfp.ETKF(), members=20)
    positive = replace(problem, operator=np.eye(3), error=vfp.Censored(LAW, lower=1))
    assert vfp.twin(positive, vfp.GaussianVFP(), members=20).rmse < 2
    shifted = replace(problem, operator=lambda x: x + 30, error=LAW.scaled(0.1))
    assert vfp.twin(shifted, vfp.GaussianVFP(), members=20).rmse < 2


def test_a_checkpoint_knows_sigma(tmp_path):
    def run(cycles, sigma=0.3, **options):
        law = vfp.Censored(vfp.LogNormalError(sigma=sigma), lower=1)
        seen = [vfp.Observation(t, law, time=t) for t in range(1, cycles + 1)]
        return vfp.assimilate(vfp.GaussianVFP(), still, PRIOR, seen, rng=0, **options)

    path = tmp_path / "run.ckpt"
    run(2, checkpoint=path)
    with pytest.raises(ValueError, match="observations"):
        run(3, 0.4, checkpoint=path)
    np.testing.assert_array_equal(run(3, checkpoint=path).ensemble, run(3).ensemble)


def test_tuning_does_not_depend_on_the_size_of_each_quantity(rng):
    prior = 5 + 2 * rng.normal(size=(20, 40))
    values = LAW.sample(np.full(40, 5.0), rng)

    def score(sizes):
        seen = vfp.Observation(sizes * values, LAW)
        return vfp.tune(vfp.ETKF(), sizes * prior, seen, error_scale=[1], folds=2, rng=0).rows[0]["score"]

    assert score(np.geomspace(1e-3, 1e3, 40)) == pytest.approx(score(1.0))


def field(unit, **attributes):
    prior = members(0, count=20) * 0 + xr.DataArray(6 + SCORES[5::10], dims="member")
    return prior.assign(t=prior.t.assign_attrs(units=unit, **attributes))


ROW = {"lat": [2], "lon": 2, "value": 8, "error_std": 0.1, "error_law": "lognormal"}


@pytest.mark.parametrize(
    ("unit", "table"),
    [
        ("mg m-3", "value (ug m-3),sigma\n8000,0.1"),
        ("mg m-3", "value (ug m-3),error (%)\n8000,10"),
        ("mg m-3", "value (ug m-3),error (relative)\n8000,0.1"),
        ("mg m-3", "value (ug m-3),error (1)\n8000,0.1"),
        ("mg m-3", "value,error_variance\n8,0.01"),
        ("%", "value,error\n8,10%"),
        ("kg m-2", "value (cm),sigma\n0.8,0.1"),
    ],
)
def test_no_change_of_unit_scales_sigma(unit, table, tmp_path):
    header, row = table.split("\n")
    (path := Path(tmp_path, "obs.csv")).write_text(f"lat,lon,{header}\n2,2,{row}\n")
    prior = field(unit, long_name="rain")
    found = vfp.analyze_dataset(prior, vfp.read_observations(path), error="lognormal")
    xr.testing.assert_allclose(found.dataset, vfp.analyze_dataset(prior, ROW).dataset)
    assert found.observations.error_std.iloc[0] == pytest.approx(0.1)


@pytest.mark.parametrize("units", [{}, {"error_std": "1"}], ids=str)
def test_a_relative_error_in_netcdf_is_sigma(units, tmp_path):
    points = xr.Dataset(
        {
            "t": ("obs", [8000.0], {"units": "ug m-3", "ancillary_variables": "t_relative_error"}),
            "t_relative_error": ("obs", [0.1]),
        },
        {"lat": ("obs", [2.0]), "lon": ("obs", [2.0])},
    )
    points.to_netcdf(path := tmp_path / "points.nc")
    found = vfp.analyze_dataset(field("mg m-3"), vfp.read_observations(path, units=units), error="lognormal")
    assert found.observations.error_std.iloc[0] == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:The rows of t would fit")
@pytest.mark.parametrize(
    ("prior", "unit", "cause"),
    [
        (field("K"), "degC", "an offset or a logarithm"),
        (field("degC"), "K", "an offset or a logarithm"),
        (field("dBZ"), "mm6 m-3", "an offset or a logarithm"),
        (field("degree", standard_name="wind_from_direction"), "degree", "is a direction"),
    ],
)
def test_a_factor_does_not_survive_an_offset(prior, unit, cause):
    with pytest.raises(ValueError, match=cause):
        vfp.analyze_dataset(prior, ROW | {"units": unit})


def rows_of(values, sides, sigma):
    count = len(values)
    names = np.full(count, "lognormal")
    return RowLaws(
        np.array(values), names, np.full(count, sigma), np.array(sides), np.zeros(count), names, Tails()
    )


def test_a_row_is_suspect_by_its_ratio():
    values = 100 * np.exp(0.5 * np.array([3.9, 4.1, -3.9, -4.1, 9, -9, 9, -9]))
    rows = rows_of(values, [0, 0, 0, 0, -1, -1, 1, 1], 0.5)
    found = suspects(rows, np.tile(100 + SCORES[:, None], 8))
    assert list(np.flatnonzero(found)) == [1, 3, 5, 6]


def test_a_censored_row_is_imputed_by_the_readings_that_it_may_hide(rng):
    drawn = LAW.sample(np.tile(PRIOR, 2000), rng)
    hidden = [drawn[drawn < 1], drawn[drawn > 4]]
    means, spreads = imputed(rows_of([1.0, 4.0], [-1, 1], 0.3), np.tile(PRIOR, 2))
    np.testing.assert_allclose(means, [one.mean() for one in hidden], rtol=0.02)
    np.testing.assert_allclose(spreads, [one.std() for one in hidden], rtol=0.02)
