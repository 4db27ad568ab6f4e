"""What is named reads as what is recognized, and no unit in a label is lost."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lookalikes import DOWN, command, members

import vfp_nb as vfp
from vfp_nb.grids.layout import Layout
from vfp_nb.grids.units import conversion

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
GOOD = {"flag_values": [1, 4], "flag_meanings": "good bad"}
HOURS = {"units": "hours since 2020-02-28"}
# By its usual name: the role, the stored numbers and the attributes. Each of the first four has a fill.
STORED = {
    "lat": ("lat", [-1, 2, 3, 4, 5, 6], {"units": "radians", "scale_factor": 0.01, "_FillValue": -1}),
    "lon": ("lon", [1, -1, 3, 4, 5, 6], {"units": "degrees_west", "add_offset": 0.5, "_FillValue": -1}),
    "time": ("time", [0, 12, -1, 24, 48, 72], HOURS | {"calendar": "noleap", "_FillValue": -1}),
    "z": ("level", [1, 2, 3, -1, 5, 6], {"units": "ft", "positive": "down", "_FillValue": -1}),
    "t": ("value", [1, 2, 3, 4, 5, 6], {"units": "degF", "scale_factor": 0.5, "valid_max": 5}),
    "t_error": ("error_std", [1, 2, 3, 4, 5, 6], {"units": "mK", "scale_factor": 10.0}),
    "t_qc": ("qc", [1, 1, 1, 1, 4, 1], GOOD),
}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arrays(variables, coords=None, **options):
    xr.Dataset(variables, coords).to_netcdf("obs.nc")
    return vfp.read_observations("obs.nc", **options)


def text(content, **options):
    Path("obs.csv").write_text(content)
    return vfp.read_observations("obs.csv", **options)


def assert_same(found, expected):
    """Equal rows, though a reason has the name of its flag."""
    first, second = (one.assign(rejected=one.rejected != "") for one in (found, expected))
    pd.testing.assert_frame_equal(first, second)


def stored(layout, role=None):
    """The rows of one file, in which the variable for `role` is called xq and is named so."""
    names = {"t": "value", "t_error": "error", "t_qc": "qc"} if layout == "table" else {}
    variables = {
        "xq" if own == role else names.get(name, name): ("obs", np.array(values, "i2"), attributes)
        for name, (own, values, attributes) in STORED.items()
    }
    columns = {role: "xq"} if role else {}
    if layout == "points" and role == "value":
        variables |= {"xq_error": variables.pop("t_error"), "xq_qc": variables.pop("t_qc")}
    if layout == "table" and role == "value":
        variables["value"] = ("obs", np.zeros(6))
    return arrays(variables, columns=columns).drop(columns="variable", errors="ignore")


@pytest.mark.parametrize("layout", ["points", "table"])
@pytest.mark.parametrize("role", [role for role, *_ in STORED.values()])
def test_a_named_variable_reads_as_a_recognized_one(layout, role):
    found = stored(layout, role)
    assert_same(found, stored(layout))
    row = found.iloc[4]
    assert (row.lon, row.value, row.error_std) == (-5.5, 2.5, 50) and np.isclose(row.lat, np.degrees(0.05))
    assert (row.units, row.error_units, row.level_units, row.level_kind) == ("degF", "mK", "ft", "depth")
    assert row.time == "2020-03-02T00:00:00" and row.rejected


@pytest.mark.parametrize("role", ["lat", "lon", "time", "level", "value", "error_std", "qc"])
def test_a_named_column_of_text_reads_as_a_recognized_one(role):
    header = "lat (rad),lon (degrees_west),time (UTC+2),level (ft below),value (degF),error_std (%),qc"
    rows = "\n0.1,2,2020-01-01 12:00,30,50,10,good\n0.1,2,2020-01-01 13:00,-999,60,10,bad\n"
    found = text(header.replace(role, "xq") + rows, columns={role: "xq"})
    assert_same(found, text(header + rows))


@pytest.mark.parametrize("role", ["lat", "lon", "time", "level"])
def test_a_named_variable_of_ioda_reads_as_a_recognized_one(role):
    usual = {"lat": "latitude", "lon": "longitude", "time": "dateTime", "level": "depth"}
    own = {
        f"{usual[one]}@MetaData": ("nlocs", np.array(values, "i2"), attributes)
        for one, values, attributes in STORED.values()
        if one in usual
    }
    own["t@ObsValue"] = ("nlocs", np.arange(6.0))
    expected = arrays(own)
    own["xq@MetaData"] = own.pop(f"{usual[role]}@MetaData")
    pd.testing.assert_frame_equal(arrays(own, columns={role: "xq"}), expected)


def profile(name, attributes, unit="degC", **options):
    variables = {"t": ("n", [15.0, 14], {"units": unit}), name: ("n", [10.0, 20], attributes)}
    return arrays(variables, {"lat": 2.0, "lon": 2.0}, columns={"level": name}, **options)


def analysed(rows, levels, **attributes):
    axis = xr.DataArray(np.array(levels, float), dims="z")
    prior = members(axis * 0 + [16, 12], units="degC").assign_coords(z=axis.assign_attrs(attributes))
    return vfp.analyze_dataset(prior, rows, "ETKF", error_std=1).observations


@pytest.mark.parametrize(
    ("name", "attributes", "kind"),
    [
        ("DEPH_CORRECTED", {"units": "metre"}, "depth"),
        ("xq", {"units": "m", "long_name": "corrected depth"}, "depth"),
        ("xq", {"units": "meters below sea level"}, "depth"),
        ("GpsAlt", {"units": "m"}, "altitude"),
        ("xq", {"units": "m"}, ""),
        ("xq_m", {}, ""),
    ],
)
def test_a_named_level_keeps_its_unit(name, attributes, kind):
    rows = profile(name, attributes)
    assert set(rows.get("level_kind", [""])) == {kind}
    way = "up" if kind == "altitude" else "down"
    attributes = {"units": "cm", "positive": way, "standard_name": kind or "depth"}
    np.testing.assert_allclose(analysed(rows, [0, 4000], **attributes).prior, [15, 14])


def test_levels_that_may_count_the_other_way_are_named():
    up = {"units": "m", "positive": "up"}
    with pytest.warns(UserWarning) as said:
        analysed(profile("xq", {"units": "m"}), [0, -40], **up)
    assert any("other sign" in str(one.message) for one in said)
    rows = profile("xq", {"units": "m"}, units={"level": "m positive down"})
    np.testing.assert_allclose(analysed(rows, [0, -40], **up).prior, [15, 14])


def test_only_a_cf_file_is_expected_to_give_units():
    with pytest.warns(UserWarning, match="levels have no unit, and are taken to be in m"):
        analysed(profile("depth", {}), [0, 40], **DOWN)
    with pytest.warns(UserWarning, match="t has no unit, and is taken to be in degC"):
        analysed(profile("depth", DOWN, unit=""), [0, 40], **DOWN)
    analysed(text("lat,lon,depth,value\n2,2,10,15\n"), [0, 40], **DOWN)


def test_a_prior_reads_the_same_with_its_coordinates_named():
    start = ((), 0.0, HOURS | {"standard_name": "forecast_reference_time"})
    coords = {"start": start, "step": ("step", [0, 6], {"units": "hours"}), "z": ("z", [-1.0, -9], DOWN)}
    prior = members(xr.DataArray(np.zeros((2, 2)), dims=("step", "z"))).assign_coords(coords)
    for named in ({}, {"time": "start", "level": "z"}):
        field = Layout(prior, ["t"], "member", named).fields["t"]
        assert np.ptp(field.clock[1].seconds) == 6 * 3600
        assert next(field.vertical.physical()).scale.kind == "height"


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("streamflow_cms", "m3/s"),
        ("current_speed_cms", "cm/s"),
        ("wind_ms", "m/s"),
        ("flow_m3_per_s", "m3/s"),
        ("flow_cfs_mean", "ft3/s"),
        ("wind_ft_s", "ft/s"),
        ("pm25_ugm3", "ug/m3"),
        ("NO3_MG_L", "mg/l"),
        ("rad_W_m2", "W/m2"),
        ("baro_kPa", "kPa"),
        ("airTempF", "degF"),
        ("Discharge..cfs.", "ft3/s"),
    ],
)
def test_a_known_ending_is_the_unit(label, unit):
    rows = text(f"lat,lon,{label}\n2,2,1\n", columns={"value": label})
    assert conversion(rows.units.iloc[0], unit) == (1, 0)
    rows = arrays({label: ("n", [1.0, 2])}, {"lat": 2.0, "lon": 2.0, "time": ("n", [0, 1], HOURS)})
    assert conversion(rows.units.iloc[0], unit) == (1, 0)


@pytest.mark.parametrize("ending", ["cms", "mgd", "bar", "in", "mm_day", "per_km", "ft_bgs"])
@pytest.mark.parametrize(
    ("role", "matter"), [("value", "units"), ("level", "levels"), ("error_std", "error units")]
)
def test_an_ending_that_may_be_a_unit_is_named(ending, role, matter):
    content = "lat,lon,value,level,error_std\n2,2,1,1,1\n".replace(role, f"xq_{ending}")
    with pytest.warns(UserWarning, match=rf"{matter} \(the label says"):
        text(content, columns={role: f"xq_{ending}"})
    text(content, columns={role: f"xq_{ending}"}, units={role: "m"})


@pytest.mark.parametrize(
    "label",
    [
        "air_temp_2m",
        "rain_day",
        "wind_speed_max",
        "SW_IN",
        "dew_point",
        "t_500hPa",
        "sea_water_temp",
        "heat_flux",
        "solar_rad",
        "wind_10_meters",
    ],
)
def test_an_everyday_label_is_silent(label):
    assert "units" not in text(f"lat,lon,{label}\n2,2,1\n", columns={"value": label})


def test_a_filled_series_of_fluxnet_is_not_in_fahrenheit():
    content = "TIMESTAMP_START,TIMESTAMP_END,TA_F,P_F\n202001010000,202001010030,5,0\n"
    assert text(content, position=(2, 2), columns={"value": "TA_F", "time": ""}).units.iloc[0] == "degC"
    assert "units" not in text(content, position=(2, 2), columns={"value": "P_F", "time": ""})


def swath(**columns):
    pixels = ("scan", "pixel")
    variables = {
        "ratio": (pixels, np.ones((2, 2))),
        "LATITUDE": ("scan", [1.0, 2]),
        "LONGITUDE": ("scan", [1.0, 2]),
        "PIERCE_LATITUDE": (pixels, [[1.0, 1], [2, 2]]),
        "PIERCE_LONGITUDE": (pixels, [[0.0, 2], [1, 3]]),
        "time": ("scan", [0, 1], HOURS),
        "pixel_time": (pixels, [[0.0, 9], [0, 9]], {"units": "s"}),
    }
    return arrays(variables, columns={"value": "ratio"} | columns)


def test_what_may_misplace_a_swath_has_a_warning_of_its_own():
    with pytest.warns(UserWarning, match="the rows may be misplaced") as said:
        swath()
    names = [str(one.message).split("not used: ")[1].split()[0] for one in said]
    assert sorted(names) == ["PIERCE_LATITUDE", "pixel", "pixel_time"]
    assert list(swath(lat="PIERCE_LATITUDE", lon="PIERCE_LONGITUDE", time="time").lon) == [0, 2, 1, 3]


def test_a_named_time_that_does_not_fit_is_not_passed_over():
    variables = {"t": ("time", [1.0, 2]), "other": ("n", [0, 1, 2], HOURS)}
    with pytest.warns(UserWarning, match="other has dimensions that t lacks"):
        arrays(
            variables, {"lat": 2.0, "lon": 2.0, "time": ("time", [0, 1], HOURS)}, columns={"time": "other"}
        )


def test_an_aircraft_is_told_how_to_name_its_track():
    clock = {"time": ("time", [0, 60], {"units": "Seconds since 2008-03-29, 00:00:00"})}
    variables = dict.fromkeys(["GpsLat", "GpsLon", "t"], ("time", [1.0, 2]))
    with pytest.raises(ValueError, match="--column lat=GpsLat --column lon=GpsLon"):
        arrays(variables, clock)
    rows = arrays(variables, clock, columns={"lat": "GpsLat", "lon": "GpsLon"})
    assert rows.time.iloc[1] == "2008-03-29T00:01:00"


@pytest.mark.parametrize(("dim", "flags"), [("timestep", []), ("n", ["--coordinate", "time=n"])])
def test_times_with_no_dates_are_not_levels(dim, flags, capsys):
    prior = members(xr.DataArray([1.0, 2], {dim: [0, 6]}))
    assert command(prior, "lat,lon,height (m),value,error_std\n2,2,3,1,1\n", *flags) != 0
    assert f"{dim}, which has no dates" in capsys.readouterr().err


def test_an_error_of_zero_is_dropped():
    with pytest.warns(UserWarning, match="line 2, the error is not positive"):
        rows = text("lat,lon,value,error\n2,2,0,0\n2,3,5,0.5\n")
    np.testing.assert_array_equal(rows.error_std, [np.nan, 0.5])


def test_blank_flags_and_numbers_of_stations_and_odd_degrees():
    variables = {
        "t": ("n", [1.0, 2, 3, 4], {"units": "ºC", "_fillvalue": 99999.0}),
        "t_qc": ("n", ["1", "1", "4", ""]),
        "depth_qc": ("n", [""] * 4),
        "stationnumber": ("n", [541, 541, 1, 1]),
    }
    coords = {"lat": ("n", [2.0, 2, 3, 3]), "lon": ("n", [2.0] * 4), "depth": ("n", [1.0, 2, 3, 4], DOWN)}
    rows = arrays(variables, coords, accept=["1"])
    assert list(rows.rejected[:4]) == ["", "", "t_qc is 4", "t_qc is empty"]
    assert arrays(variables, coords, accept=["1", "empty"]).rejected.iloc[3] == ""
    assert conversion(rows.units.iloc[0], "degC") == (1, 0)


def test_a_barometer_is_no_profile_and_left_out_rows_are_not_outside(capsys):
    rows = [f"2,2,2020-01-01T00:0{k},{770 + k},1{k},1,t" for k in range(6)]
    table = "\n".join(["lat,lon,time,pressure,value,error,variable", *rows, "2,2,,,1,1,q"])
    assert command(members(12.0), table, "--observes", "q=", "--strict") == 0
    assert "0 outside the domain, 0 suspect, 1 left out by --observes" in capsys.readouterr().out
    assert command(members(12.0), table.replace(",775,", ",600,"), "--observes", "q=", "--strict") != 0
