"""Each flag, position and unit serves only the values that it belongs to."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lookalikes import command, members

import vfp_nb as vfp

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
GOOD = {"flag_values": [1, 4], "flag_meanings": "good bad"}
HOURS = {"units": "hours since 2020-01-01"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(variables, **options):
    coords = {"lat": 2.0, "lon": 2.0, "time": ("time", [0, 1], HOURS)}
    xr.Dataset({name: ("time", *own) for name, own in variables.items()}, coords).to_netcdf("obs.nc")
    return vfp.read_observations("obs.nc", **options)


def text(content, **options):
    Path("obs.csv").write_text(content)
    return vfp.read_observations("obs.csv", **options)


@pytest.mark.parametrize("owner", ["k", "c", "q", "va", "cd", "t_f"])
@pytest.mark.parametrize("pattern", ["qc_{}", "{}_flag"])
def test_a_flag_serves_only_its_namesake(owner, pattern):
    flag = pattern.format(owner)
    for attributes in (GOOD, {"long_name": "Quality check"}):
        variables = {"t_c": ([1.0, 2],), owner: ([1.0, 2],), flag: ([1, 4], attributes)}
        rows = series(variables, accept=["1"])
        assert list(rows.variable[rows.rejected != ""]) == [owner]
    table = f"lat,lon,t_c,{owner},{flag}\n2,2,1,1,bad\n"
    assert "rejected" not in text(table, columns={"value": "t_c"})
    assert text(table, columns={"value": owner}).rejected.iloc[0]


def test_measurements_are_no_flags():
    units = {"mean_c": "mmol/m^3", "mean_q": "mmol/m^3", "cvar_qc": "(mmol/m^3)^2", "qc": "kg/kg"}
    units |= {f"skew_{letter}": "unitless" for letter in "uvcq"}
    rows = series({name: ([1.5, 4], {"units": unit}) for name, unit in units.items()})
    assert set(rows.variable) == set(units) and "rejected" not in rows
    assert "rejected" not in text("lat,lon,value,qc (g/kg)\n2,2,1,4\n")
    assert series({"t": ([1.0, 2], {"units": "K"}), "t_qc": (["good", "bad"], {"units": "K"})}).rejected[2]


@pytest.mark.parametrize("name", ["site_no", "Station", "buoy", "platform_code", "id"])
def test_several_stations_at_one_position_are_named(name):
    table = f"{name},time,value\n7,2020-01-01,1\n8,2020-01-01,2\n"
    with pytest.warns(UserWarning, match=f"{name} .names of several stations"):
        text(table, position=(2, 2))
    with pytest.warns(UserWarning, match="several stations"):
        text("# lat=2, lon=2\n" + table)
    text(table.replace("8,", "7,"), position=(2, 2))


def test_stations_in_netcdf_and_numbers_of_rows():
    with pytest.warns(UserWarning, match="several stations"):
        series({"t": ([1.0, 2],), "station": (["a", "b"],)}, position=(2, 2))
    text("id,time,value\n1,2020-01-01,1\n2,2020-01-02,2\n", position=(2, 2))


@pytest.mark.filterwarnings("default::vfp_nb.grids.doubts.InputWarning")
@pytest.mark.parametrize(("value", "error"), [("t_ppm", "e"), ("t", "e_ppm"), ("t_ppm", "e (K)")])
def test_a_guessed_unit_that_does_not_fit_is_a_warning(value, error, capsys):
    flags = ["--column", f"value={value}", "--column", f"error_std={error}"]
    table = f"lat,lon,{value},{error}\n2,2,13,1\n"
    assert command(members(12.0, units="K"), table, *flags) == 0
    assert "suggests 'ppm'" in capsys.readouterr().err
    stated = ["--units", "value=ppm", "--units", "error_std=ppm"]
    assert command(members(12.0, units="K"), table, *flags, *stated, output="other.nc") != 0


def test_a_guessed_unit_yields_in_netcdf_and_to_a_row_of_units():
    rows = series({"t_ppm": ([13.0, 13],)}, columns={"time": "", "ignore": "time"})
    with pytest.warns(UserWarning, match="suggests 'ppm'"):
        found = vfp.analyze_dataset(members(12.0, units="K"), rows, error_std=1, observes={"*": "t"})
    assert found.observations.value.iloc[0] == 13
    with pytest.warns(UserWarning, match="its label suggests 'm/s'"):
        rows = text("lat,lon,wind_ms\ndegN,degE,knots\n2,2,1\n", columns={"value": "wind_ms"})
    assert rows.units.iloc[0] == "knots"


def test_a_mask_of_zero_can_be_accepted():
    bits = {"flag_masks": [0, 1], "flag_meanings": "no_manoeuvre manoeuvre_ongoing"}
    variables = {
        "t": ([1.0, 2], {"ancillary_variables": "t_qc manoeuvre"}),
        "t_qc": ([0, 0],),
        "manoeuvre": ([0, 1], bits),
    }
    with pytest.warns(UserWarning, match="manoeuvre is 1"):
        assert list(series(variables, accept=[0]).rejected) == ["", "manoeuvre is 1"]


def test_a_long_preamble_and_cells_that_touch():
    assert len(text("a remark\n" * 900 + "lat lon value\n2 2 1\n")) == 1
    with pytest.raises(ValueError, match="fixed widths"):
        text("lat lon value rh\n 2  2   10B-8888\n")


def test_a_named_flag_keeps_those_of_the_position_and_time():
    table = "lat,lon,time,value,mark,position_qc,time_qc\n"
    table += "2,2,2020-01-01,1,A,bad,good\n2,2,2020-01-01,1,A,good,bad\n2,2,2020-01-01,1,A,good,good\n"
    rows = text(table, columns={"qc": "mark"}, accept=["A"])
    assert list(rows.rejected) == ["position_qc is bad", "time_qc is bad", ""]
    assert "rejected" not in text(table, columns={"qc": ""})
    variables = {"t": ([1.0, 2],), "mark": ([1, 1], GOOD), "position_qc": ([1, 4], GOOD)}
    assert list(series(variables, columns={"qc": "mark"}).rejected) == ["", "position_qc is 4"]


def test_a_named_column_of_variables_has_its_meanings_and_its_codes():
    kinds = {"flag_values": [6, 7], "flag_meanings": "temp salt"}
    rows = series({"value": ([13.0, 35],), "what": ([6, 7], kinds)}, columns={"variable": "what", "time": ""})
    assert list(rows.variable) == ["temp", "salt"]
    for name in ("temp", "6"):
        found = vfp.analyze_dataset(members(12.0), rows, error_std=1, observes={name: "t", "*": ""})
        np.testing.assert_array_equal(found.observations.status, ["used", "outside"])
