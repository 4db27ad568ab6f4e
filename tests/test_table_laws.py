"""Skewed, censored and counted rows from the command, against quadrature, and their report."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT
from lookalikes import command, members
from scipy import stats

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.tables.laws import RowLaws, Tails

HEAD = "lat,lon,value,error_std"
SCORES = stats.norm.ppf((np.arange(40) + 0.5) / 40)
PRIOR = members(0, count=40) * 0 + xr.DataArray(6 + SCORES / SCORES.std(ddof=1), dims="member")  # 6 ± 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def skewed(error, df=2, long=0.5):
    return np.where(error > 0, (1 + (error / long) ** 2 / df) ** (-(df + 1) / 2), np.exp(-2 * error**2))


CASES = [
    (f"{HEAD}\n2,2,8,0.5", "--error-scale 3", lambda x: stats.norm.pdf(8, x, 1.5)),
    (f"{HEAD}\n2,2,<5,0.5", "", lambda x: stats.norm.cdf(5, x, 0.5)),
    (f"{HEAD}\n2,2,≥ 7,0.5", "--error student --df 3", lambda x: stats.t.sf(7, 3, x, 0.5)),
    ("lat;lon;value;error_std\n2;2;<=5,5;0,5", "--radius-km 500", lambda x: stats.norm.cdf(5.5, x, 0.5)),
    (f"{HEAD},censored\n2,2,7,0.5,>", "", lambda x: stats.norm.sf(7, x, 0.5)),
    (f"{HEAD}\n2,2,0,0.5", "--censored 5:", lambda x: stats.norm.cdf(5, x, 0.5)),
    (f"{HEAD}\n2,2,7,0.5", "--censored t=5:7 --memory 20kB", lambda x: stats.norm.sf(7, x, 0.5)),
    (f"{HEAD}\n2,2,12,0.5", "--error skewed", lambda x: skewed(12 - x)),
    (f"{HEAD}\n2,2,12,0.5", "--error skewed-below", lambda x: stats.norm.pdf(12, x, 0.5)),
    (f"{HEAD}\n2,2,9,0.5", "--error skewed --df 5 --long-scale 4", lambda x: skewed(9 - x, 5, 2)),
    (f"{HEAD}\n2,2,8,0.1", "--error lognormal", lambda x: stats.lognorm.pdf(8, 0.1, scale=x)),
    (f"{HEAD}\n2,2,8,5%", "--error log-normal --error-scale 2", lambda x: stats.lognorm.pdf(8, 0.1, scale=x)),
    (
        "lat,lon,value\n2,2,0",
        "--error lognormal --error-std 0.1 --censored 5: --memory 20kB",
        lambda x: stats.lognorm.cdf(5, 0.1, scale=x),
    ),
    (
        f"{HEAD},error_law\n2,2,7,0.2,lognormal\n2,2,4,0.3,lognormal\n2,2,6,2,",
        "--radius-km 500 --superob-km 50",
        lambda x: (
            stats.lognorm.pdf(7, 0.2, scale=x) * stats.lognorm.pdf(4, 0.3, scale=x) * stats.norm.pdf(6, x, 2)
        ),
    ),
    ("lat,lon,value\n2,2,12", "--error poisson", lambda x: stats.poisson.pmf(12, x)),
    (
        "lat,lon,value\n2,2,1",
        "--error negative-binomial --dispersion 0.1",
        lambda x: stats.nbinom.pmf(1, 10, 10 / (10 + x)),
    ),
    (
        f"{HEAD},error_law,error_dispersion\n2,2,<6,1,,\n2,2,14,,Negative binomial,0.05\n2,2,9,,poisson,",
        "--memory 20kB --radius-km 500 --superob-km 50",
        lambda x: stats.norm.cdf(6, x) * stats.nbinom.pmf(14, 20, 20 / (20 + x)) * stats.poisson.pmf(9, x),
    ),
]


@pytest.mark.parametrize(("table", "flags", "likelihood"), CASES)
def test_the_command_gives_the_posterior(table, flags, likelihood):
    assert command(PRIOR, table + "\n", *flags.split()) == 0
    x, found = np.linspace(0.01, 16, 4000), xr.load_dataset("out.nc").t.sel(lat=2, lon=2)
    density = stats.norm.pdf(x, 6) * likelihood(x)
    mean = np.average(x, weights=density)
    assert found.mean() == pytest.approx(mean, abs=0.05)
    assert found.std(ddof=1) == pytest.approx(np.average((x - mean) ** 2, weights=density) ** 0.5, rel=0.08)


def test_limits_are_converted_like_values_and_may_be_given_in_python():
    prior = (PRIOR + 273.15).assign(t=lambda data: data.t.assign_attrs(units="K"))
    row = {"lat": [2], "lon": 2, "error_std": 0.5}
    kelvin = vfp.analyze_dataset(prior, row | {"value": ["<278.15"]})
    celsius = vfp.analyze_dataset(prior, row | {"value": -3, "units": "degC"}, censored=(5, None))
    xr.testing.assert_allclose(kelvin.dataset, celsius.dataset)
    assert list(celsius.observations.censored) == ["below"] and celsius.observations.value[
        0
    ] == pytest.approx(278.15)


def test_readings_drawn_for_any_row_keep_to_the_limits_of_its_variable(rng):
    values, sides, names = (
        np.array([1.0, 2, 1.5, 2, 9, 3]),
        np.array([-1, -1, 0, 0, 1, 0]),
        np.array([*"aaaaab"]),
    )
    laws = RowLaws(values, np.full(6, "gaussian"), np.full(6, 99.0), sides, np.zeros(6), names, Tails())
    drawn = laws.law().sample(np.zeros((99, 6)), rng)
    assert (
        list(drawn.min(axis=0)[:5]) == [1, 2, 1, 1, 2]
        and (drawn.max(axis=0)[:5] == 9).all()
        and drawn[:, 5].min() < 0
    )


def test_a_limit_that_is_declared_missing_stays_missing():
    Path("obs.csv").write_text("lat,lon,value\n1,1,<0.1\n1,1,<0.2\n1,1,<NA>\n")
    table = vfp.read_observations("obs.csv", missing=["<0.1"])
    np.testing.assert_array_equal(table.value, [np.nan, 0.2, np.nan])
    assert list(table.censored) == ["", "below", ""]


@pytest.mark.parametrize(
    ("table", "flags", "cause"),
    [
        (f"{HEAD}\n2,2,<LOD,1", "", "not a number"),
        (f"{HEAD},censored\n2,2,5,1,yes", "", "line 2: censored is 'yes', which does not say below or above"),
        (f"{HEAD},censored\n2,2,<5,1,above", "", "says the opposite"),
        (f"{HEAD},error_law\n2,2,5,1,gamma", "", "Line 2 has the law 'gamma'"),
        (f"{HEAD}\n2,2,5,1\n2,2,5.5,1", "--error poisson", "Line 3, with the value 5.5, is no count"),
        (f"{HEAD}\n2,2,>5,1", "--error poisson", "censored count"),
        (f"{HEAD}\n2,2,5,1", "--error negative-binomial", "Pass --dispersion"),
        (f"{HEAD}\n2,2,5,1\n2,2,0,1", "--error lognormal", "Line 3 has the value 0"),
        (f"{HEAD}\n2,2,<0,1", "--error lognormal", "value or limit is positive"),
        (f"{HEAD}\n2,2,5,", "--error lognormal", "no error_std"),
        (f"{HEAD} (K)\n2,2,5,1", "--error lognormal", "sigma, which has no unit"),
        (f"{HEAD}\n2,2,5,20", "--error lognormal --strict", "for an error of 20%, write 0.2"),
        (f"{HEAD}\n2,2,5,1", "--df 3", "the errors are gaussian"),
        (f"{HEAD}\n2,2,5,1", "--censored 7:5", "limits of censoring"),
        (f"{HEAD}\n2,2,5,1", "--censored 7", "LOWER:UPPER"),
        (f"{HEAD}\n2,2,5,1", "--censored rain=1: --strict", "no row observes"),
    ],
)
def test_refusals(table, flags, cause, capsys):
    assert command(PRIOR, table + "\n", *flags.split()) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--memory 20kB --radius-km 500"])
def test_a_bad_sensor_shows_by_its_weight(flags, capsys):
    table = f"{HEAD}\n1,1,6.2,0.3\n2,3,NA,0.3\n3,1,906,0.3\n2,2,6.4,0.3\n3,3,6.3,0.3\n"
    assert command(PRIOR, table, "--error", "student", "--report", "rows.csv", *flags.split()) == 0
    rows, said = pd.read_csv("rows.csv"), capsys.readouterr().out
    np.testing.assert_allclose(rows.weight, 4 / (4 + ((rows.value - rows.analysis) / 0.3) ** 2), rtol=1e-6)
    assert re.search(r"weights under 0.5: 1 row; the lowest are \S+e-07 in line 4 at \(3, 1\)", said)
    assert "median 0.35, median size 0.35 before" in said


def test_rows_that_follow_their_law_are_not_suspect_and_have_no_mean_innovation(rng):
    count = 4000
    centre = rng.uniform(0, 2, count)
    table = {"lat": np.zeros(count), "lon": 0.0, "error_std": 1.0}

    def report(values, predicted, **options):
        columns = {f"predicted_{k + 1}": one for k, one in enumerate(predicted)}
        return vfp.analyze_dataset(PRIOR, table | columns | {"value": values}, **options)

    readings = centre + rng.normal(0, np.sqrt(2), count)
    censored = report(readings, centre + SCORES[:, None], censored=(1.5, None))
    mean, rms = map(float, re.search(r"mean (\S+), RMS (\S+) before", repr(censored)).groups())
    assert abs(mean) < 0.06 and abs(rms - np.sqrt(2)) < 0.06 and censored.observations.suspect.sum() <= 2
    rates = 0.05 * centre * np.exp(0.3 * SCORES[:, None])
    counts = np.append(9, rng.poisson(rates[rng.integers(40, size=count), np.arange(count)])[1:])
    assert list(np.flatnonzero(report(counts, rates, error="poisson").observations.suspect)) == [0]


def test_a_limit_far_above_the_prior_is_no_surprise(capsys):
    assert (
        command(PRIOR, f"{HEAD}\n2,2,<50,0.5\n", "--strict") == 0 and "0 suspect" in capsys.readouterr().out
    )
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), PRIOR)
    assert main(["inspect", "obs.csv"]) == 0 and "censored: 1 below" in capsys.readouterr().out


@pytest.mark.parametrize("flags", ["", "--memory 10kB", "--radius-km 200", "--radius-km 200 --memory 10kB"])
@pytest.mark.parametrize(("bound", "past"), [(0, -1e-15), (9, 9 + 1e-14)])
def test_rounding_past_a_bound_is_accepted(flags, bound, past):
    prior = members(5).transpose("member", ...)
    prior.t[:, 4, 4], prior.t[0, 4, 4] = bound, past
    assert command(prior, f"{HEAD}\n1,1,5.5,0.3\n", "--bounds", "t=0:9", *flags.split()) == 0
    assert (xr.load_dataset("out.nc").t[:, 4, 4] == bound).all()


def test_an_output_of_format_version_3_is_a_prior_again():
    old = xr.load_dataset(shutil.copy(ROOT / "tests/stored/analyzed-3.nc", "old.nc"))
    assert old.vfp_format_version == 3 and json.loads(old.vfp_settings)["censored"] == ["5:"]
    assert command("old.nc", f"{HEAD}\n2,2,NA,1\n") == 0
    new = xr.load_dataset("out.nc")
    assert new.t.identical(old.t) and set(json.loads(old.vfp_settings)) <= set(json.loads(new.vfp_settings))
