"""No period is silently an instant, and no level number silently a pressure, in look-alikes of real files."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lookalikes import command, members

import vfp_nb as vfp
from vfp_nb.grids.periods import names_period

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
STATION = {"position": (2, 2)}
DAYS = "date,value\n2020-01-01,1\n2020-01-02,2\n"
HOURS = {"units": "hours since 2020-01-01"}
ROW = "lat,lon,value,error_std\n2,2,1,1\n"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    if isinstance(content, str):
        Path("obs").write_text(content)
    else:
        content.to_netcdf("obs")
    return vfp.read_observations("obs", **options)


def series(hours=(0, 24), attrs=(), **others):
    coords = {"lat": 2.0, "lon": 2.0, "time": ("time", list(hours), HOURS)}
    return xr.Dataset({"t": ("time", [1.0, 2], dict(attrs)), **others}, coords)


def test_words_for_periods():
    said = (
        "Monthly mean|mean daily flow|24-hour total|hourly total|DailyMax|averaged over each month|8-day avg"
    )
    assert all(map(names_period, said.split("|")))
    said = (
        "hourly mean|10-minute average|4x daily mean sea level pressure|total ozone|updated daily|1.5 h mean"
    )
    assert not any(map(names_period, said.split("|")))


@pytest.mark.parametrize(
    ("table", "value"),
    [
        ("# Monthly values derived from hourly data\n" + DAYS, "value"),
        ("# Discharge, cubic feet per second (Mean)\n" + DAYS.replace("value", "value (cfs)"), "value"),
        (DAYS.replace("value", "value (daily total)"), "value"),
        (DAYS.replace("value", "temp_max"), "temp_max"),
        ("year,month,value\n2020,1,1\n2020,2,2\n", "value"),
        ("Year,value\n2020,1\n", "value"),
        ("date,value\n2020-07,1\n", "value"),
        ("date,value\nJul 2020,1\n", "value"),
        ("year,month,day,value\n2020,1,15,1\n2020,2,14,2\n2020,3,15,2\n", "value"),
        ("time,start_time,end_time,value\n2020-01-02,2020-01-01,2020-01-03,1\n", "value"),
    ],
)
def test_a_period_is_named(table, value):
    with pytest.warns(UserWarning, match=r"period \("):
        read(table, columns={"value": value}, **STATION)
    read(table, columns={"value": value, "ignore": "period"}, **STATION)


@pytest.mark.parametrize(
    "table",
    [
        DAYS,
        "# Daily means\ndate,value,cell_method,period\n2020-01-02,1,mean,1d\n",
        "# Daily means are in another file\ntime,value\n2020-01-01T00:00,1\n2020-01-01T00:10,2\n",
        "# rain: daily total\ndate,value,rain\n2020-01-01,1,0\n",
        "# Add 9 hours for LST (Local Standard Time).\n# Times and dates are UTC.\n" + DAYS,
    ],
)
def test_a_clean_table_has_no_warning(table):
    read(table, **STATION)


def test_periods_in_netcdf():
    with pytest.warns(UserWarning, match="period .t:long_name"):
        read(series(attrs={"long_name": "daily mean temperature"}))
    bounded = series(edges=(("time", "side"), [[0, 24], [24, 48]]))
    bounded.time.attrs["bounds"] = "edges"
    with pytest.warns(UserWarning, match="has bounds"):
        read(bounded)
    bounded.t.attrs["cell_methods"] = "time: point"
    read(bounded)


def test_rows_with_no_period_meet_a_finer_prior(capsys):
    prior = members(xr.DataArray(np.ones(5), {"time": ("time", 6.0 * np.arange(5), HOURS)}))
    flags = "--position", "2", "2", "--error-std", "1"
    assert command(prior, DAYS, *flags) == 0
    assert "no time of day" in capsys.readouterr().err
    means = "time,value,cell_method\n2020-01-01T06:00,1,mean\n2020-01-01T18:00,1,mean\n"
    assert command(prior, means, *flags, output="means.nc") == 0
    assert "12 h apart" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("attrs", "said"),
    [
        ({"long_name": "Monthly mean of air temperature"}, "values at instants"),
        ({"GRIB_stepType": "accum"}, "values at instants"),
        ({"UNITS": "degF"}, "call it units"),
        ({"Slope": 0.01}, "call it scale_factor"),
    ],
)
def test_what_a_prior_says_otherwise_is_named(attrs, said, capsys):
    assert command(members(1.0, **attrs).assign_coords(time=((), 0.0, HOURS)), ROW) == 0
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(("count", "unit"), [(2, "hPa"), (5, "hPa"), (30, "m")])
def test_level_numbers_with_a_unit(count, unit, capsys):
    prior = members(xr.DataArray(np.ones(count), {"lev": ("lev", np.arange(count) + 1, {"units": unit})}))
    table = "lat,lon,level,value,error_std\n2,2,2,1,1\n"
    assert command(prior, table) == 0
    assert "may hold level numbers" in capsys.readouterr().err
    assert command(prior, table, "--coordinate", "level=lev", "--strict", output="confirmed.nc") == 0


@pytest.mark.parametrize(
    ("label", "attrs", "runs"),
    [("z_feet", {}, True), ("lev_psu", {"units": "m"}, True), ("z_feet", {"units": "hPa"}, False)],
)
def test_a_guessed_unit_of_levels_yields_unless_it_matters(label, attrs, runs, capsys):
    prior = members(xr.DataArray(np.ones(3), {"lev": ("lev", [2.0, 3, 4], attrs)}))
    status = command(prior, f"lat,lon,{label},value,error_std\n2,2,3,1,1\n", "--column", f"level={label}")
    assert (status == 0) == runs == ("suggests" in capsys.readouterr().err)


def test_a_storm_track():
    with pytest.raises(ValueError, match="up to 6 cells"):
        read("lat,lon,value\n246N,870W,1008,DB\n249N,869W,1007,DB,0,L\n")
    track = "lat,lon,value,a,b,c\n246N,870W,1008,DB\n249S,869E,1007,DB,0,L\n"
    with pytest.raises(ValueError, match="in tenths"):
        read(track)
    rows = read(track, units={"lat": "0.1 degree", "lon": "0.1 degree"})
    np.testing.assert_allclose(rows[["lat", "lon"]], [[24.6, -87], [-24.9, 86.9]])


@pytest.mark.parametrize("line", ["  22 07 06 00 00 01   0", "21 2013 05 15 00 00 00"])
def test_a_date_of_bare_numbers(line):
    with pytest.warns(UserWarning, match="date .line 2"):
        read(f"34.66 -87.35 600\n{line}\n10 28 417 20\nHT value\n0.1 33\n", **STATION)


@pytest.mark.parametrize("name", ["t", "value"])
def test_several_stations_at_a_file_s_one_position(name):
    with pytest.warns(UserWarning, match="names of several stations"):
        read(series(station_id=("time", [7, 8])).rename(t=name))
    read(series(station_id=("time", [7, 7])).rename(t=name))


def test_units_in_capitals():
    assert set(read(series(attrs={"UNITS": "degF"})).units) == {"degF"}


def test_what_is_not_the_value_s_is_not_named():
    read(series(attrs={"long_name": "Percent Good Test Status"}))
    winds = series(wComponent=("time", [1.0, 2]), wQualityCode=("time", [0, 0])).rename(t="uComponent")
    read(winds, columns={"value": "uComponent"})
    table = "STID,time,value,PRES\nA,2020-01-01T00:00,1,990\nB,2020-01-01T00:05,2,860\n"
    with pytest.warns(UserWarning, match="names of several stations"):
        assert "PRES" not in read(table, **STATION).attrs["unused"]
