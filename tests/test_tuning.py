"""Tuning on withheld observations: of runs, of single analyses, of datasets and from the command."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import UNIT, kalman
from scipy import stats

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.cycling.noise import NoisyModel
from vfp_nb.cycling.withholding import tune
from vfp_nb.tiled.tuning import tune_dataset


def still(x, t0, t1):
    return x


def gaussian_crps(mean, std, value):
    z = (value - mean) / std
    return std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def test_the_score_is_the_crps_of_the_kalman_filter_without_that_value(rng):
    prior = rng.normal(size=(3000, 1)) + 0.5 * rng.normal(size=(3000, 4))
    values, std, expected = np.array([1.0, 2.5, -0.5, 0.3]), np.array([0.5, 1, 2, 0.7]), []
    for k in range(4):
        kept = np.arange(4) != k
        mean, cov = kalman(
            1.3 * prior - 0.3 * prior.mean(0), np.eye(4)[kept], values[kept], np.diag(4 * std[kept] ** 2)
        )
        expected.append(gaussian_crps(mean[k], np.sqrt(cov[k, k] + 4 * std[k] ** 2), values[k]) / std[k])
    seen = vfp.Observation(values, vfp.GaussianError(std=std))
    found = tune(vfp.ETKF(), prior, seen, inflation=1.3, error_scale=[2], rng=0)
    assert found.rows[0]["score"] == pytest.approx(np.mean(expected), rel=0.02)
    assert (found.scored, found.folds, found.method.inflation) == (4, 4, 1.3)
    np.testing.assert_array_equal([found.observations[0].error.std, seen.error.std], [2 * std, std])


@dataclass(frozen=True)
class Spy:
    seen: list = field(default_factory=list)

    def analyze(self, prior, observation, rng):
        group = observation if isinstance(observation, list) else [observation]
        self.seen.append({int(value) for one in group for value in one.values if not np.isnan(value)})
        return vfp.Analysis(prior)


@pytest.mark.parametrize("by", ["index", "coords", "label"])
def test_a_sensor_is_withheld_at_all_times_and_in_exactly_one_fold(rng, by):
    seen = []
    for time in range(1, 5):  # each sensor reads its own number, and they come in any order
        order = rng.permutation(6)
        operator = order if by == "index" else np.eye(6)[order]
        seen.append(
            vfp.Observation(order, UNIT, operator, time=time, coords=order if by == "coords" else None)
        )
    sensors = (lambda one: [f"station {value}" for value in one.values]) if by == "label" else None
    found = tune(
        spy := Spy(), rng.normal(size=(5, 6)), seen, model=still, folds=3, sensors=sensors, spin_up=0.25
    )
    folds = [spy.seen[k : k + 4] for k in (0, 4, 8)]
    assert all(one == fold[0] for fold in folds for one in fold) and found.scored == 18
    assert sorted(sensor for fold in folds for sensor in set(range(6)) - fold[0]) == list(range(6))


def test_one_sensor_with_dates_and_gaps_is_scored_before_each_use(rng):
    start, hour = np.datetime64("2024"), np.timedelta64(1, "h")
    values = np.cumsum(0.3 * rng.normal(size=150)) + 3 * rng.normal(size=150)
    values[20::10] = np.nan
    seen = [vfp.Observation(value, UNIT, time=start + (k + 1) * hour) for k, value in enumerate(values)]
    model = NoisyModel(still, std=0.3, per=hour)
    found = tune(vfp.ETKF(), rng.normal(size=30), seen, model=model, t0=start, error_scale=[1, 3, 9], rng=0)
    assert found.best == {"error_scale": 3} and (found.folds, found.scored) == (1, 135 - 13)
    assert abs(found.rows[0]["coverage"] - 0.9) < 0.07 and "look beyond" not in repr(found)


@pytest.mark.parametrize(
    "law",
    [
        vfp.CauchyError(scale=0.5),
        vfp.SkewedError(scale=0.5, df=3),
        vfp.Censored(vfp.GaussianError(std=0.5), lower=5),
        vfp.NegativeBinomialError(dispersion=0.1),
        vfp.LogNormalError(sigma=0.2),
    ],
    ids=lambda law: type(law).__name__,
)
def test_the_true_error_scale_wins_under_any_law(rng, law):
    seen = vfp.Observation(law.scaled(3).sample(np.full(1500, 5.0), rng), law, np.zeros(1500, int))
    prior, each = 5 + 0.05 * rng.normal(size=20), lambda one: np.arange(1500)
    found = tune(vfp.ETKF(), prior, seen, error_scale=[1, 3, 9], sensors=each, folds=2, rng=0)
    assert found.best == {"error_scale": 3} and abs(found.rows[0]["coverage"] - 0.9) < 0.04
    assert found.rows[1]["excess"] > 2 * found.rows[1]["excess_error"] > 0


def test_the_standard_error_is_the_scatter_over_data_sets(rng):
    rows = []
    for seed in range(40):
        seen = vfp.Observation(np.sqrt(2) * rng.normal(size=100), UNIT)
        found = tune(Spy(), rng.normal(size=(30, 100)), seen, error_scale=[1, 3], folds=2, rng=seed)
        rows.append([found.rows[1]["excess"], found.rows[1]["excess_error"]])
    assert np.std(rows, axis=0)[0] == pytest.approx(np.mean(rows, axis=0)[1], rel=0.3)


def test_a_failed_candidate_stays_in_the_table_and_a_radius_keeps_the_other_axes(rng):
    def fragile(x, t0, t1):
        return np.where(x.std() > 20, np.nan, x)

    place = vfp.Localization.sphere([0, 40], [0, 0], 100, level=[1, 2], level_radius=7)
    seen = [vfp.Observation([0.0, 0.0], UNIT, time=time) for time in (1, 2, 3)]
    choices = {"radius": [200], "inflation": [1000, 1], "gate": [None]}
    found = tune(
        vfp.ETKF(localization=place, relaxation=1), rng.normal(size=(9, 2)), seen, model=fragile, **choices
    )
    assert [row["inflation"] for row in found.rows] == [1, 1000] and "failed: Cycle 1" in repr(found)
    assert found.method.localization.radius.tolist() == [200, 200, 7] and place.radius[0] == 100


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"radius": [1, 2]}, "give the method a localization"),
        ({"inflation": []}, "empty"),
        ({"inflation": [1, -1]}, "inflation is -1"),
        ({"error_scale": [0]}, "error_scale is 0"),
        ({"colour": [1]}, "no option colour"),
        ({"folds": 1}, "at least 2"),
        ({"sensors": lambda one: [1]}, "a label for each"),
        ({"sensors": lambda one: [1, 1]}, "1 sensor, too few"),
        ({"observations": []}, "0 sensors"),
        ({"observations": [vfp.Observation([1, 2], UNIT, time=t) for t in (1, 2)]}, "Pass model="),
        ({"observations": vfp.Observation([1, 2], vfp.PoissonError()), "error_scale": [2]}, "no scale"),
        ({"model": still, "spin_up": 1}, "No value is left"),
        ({"model": lambda x, t0, t1: None}, "model returned shape"),
    ],
)
def test_bad_input(change, cause):
    call = {
        "method": vfp.ETKF(),
        "ensemble": np.eye(3, 2),
        "observations": vfp.Observation([1, 2], UNIT, time=1),
    }
    with pytest.raises(ValueError, match=cause):
        tune(**call | change)


@pytest.fixture
def dataset(rng):
    axis = np.arange(6.0)
    values = rng.normal(size=(41, 1, 1)) + 0.5 * rng.normal(size=(41, 6, 6))
    prior = xr.DataArray(values[1:], {"lat": axis, "lon": axis}, ("member", "lat", "lon"), name="t")
    lat, lon = np.divmod(rng.choice(36, 8, replace=False), 6)
    measured = values[0, lat, lon] + 0.3 * rng.normal(size=8)
    return prior, pd.DataFrame({"lat": lat, "lon": lon, "value": measured, "error_std": 0.15})


def test_a_datasets_score_is_that_of_analysing_the_grid_without_each_row(dataset):
    prior, table = dataset
    settings, expected = {"radius_km": 200, "inflation": 1.2, "error_scale": 2}, []
    for k, row in table.iterrows():
        members = vfp.analyze_dataset(prior, table.drop(k), **settings).dataset.sel(lat=row.lat, lon=row.lon)
        errors = 0.3 * stats.norm.ppf((np.arange(50) + 0.5) / 50)
        expected.append(vfp.crps((members.values[:, None] + errors).reshape(-1, 1), [row.value]) / 0.15)
    scores = [tune_dataset(prior, table, folds=8, rng=seed, **settings).rows[0]["score"] for seed in range(4)]
    assert np.mean(scores) == pytest.approx(np.mean(expected), rel=0.03)
    lazy = tune_dataset(prior.chunk(lat=2), table, folds=8, rng=0, memory="50MB", **settings)
    assert lazy.rows[0]["score"] == pytest.approx(scores[0]) and lazy.best == settings


def test_the_command_prints_flags_that_analyze_takes(dataset, tmp_path, monkeypatch, capsys):
    prior, table = dataset
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("prior.nc")
    table.assign(error_law=["student", "gaussian"] * 4).to_csv("obs.csv", index=False)
    table.assign(lat=50).to_csv("far.csv", index=False)
    assert main("tune prior.nc obs.csv --radius-km 1,1000 --error-scale 1,100 --bounds t=-9:".split()) == 0
    flags = capsys.readouterr().out.splitlines()[-1].removeprefix("best: ")
    assert flags == "--radius-km 1000 --error-scale 1"
    assert main(f"analyze prior.nc obs.csv -o out.nc {flags}".split()) == 0
    for bad, cause in {
        "far.csv": "No row can be used",
        "obs.csv --folds 1": "folds",
        "obs.csv --radius-km 1;2": "commas",
    }.items():
        assert main(f"tune prior.nc {bad}".split()) == 2 and cause in capsys.readouterr().err
