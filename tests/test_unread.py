"""What could place an observation is used or named, in look-alikes of real files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lookalikes import DOWN, command, members

import vfp_nb as vfp
from vfp_nb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
TIME = ("time", [0.0, 1], {"units": "hours since 2020-01-01"})
PLACE = {"lat": 2.0, "lon": 3.0, "time": TIME}
QUALITY = {"flag_values": [0, 1], "flag_meanings": "valid invalid"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arrays(variables, coords=PLACE, position=None, **columns):
    xr.Dataset(variables, coords).to_netcdf("obs.nc")
    return vfp.read_observations("obs.nc", columns=columns, position=position)


def text(content, position=None, **columns):
    Path("obs.csv").write_text(content)
    return vfp.read_observations("obs.csv", columns=columns, position=position)


def named(name):
    return pytest.warns(UserWarning, match=rf"not used: {name} \(")


def profiler(bins, attributes, **columns):
    variables = {"u": (("time", bins), np.ones((2, 2))), "DEPTH": ("time", [40.0, 41], DOWN)}
    nominal = {"NOMINAL_DEPTH": ((), 44.0, DOWN | {"axis": "Z"})}
    return arrays(variables, PLACE | nominal | {bins: (bins, [5.0, 15], attributes)}, **columns)


def test_bins_lie_above_their_instrument_and_other_dimensions_are_named():
    up = {"units": "m", "positive": "up", "axis": "Z", "standard_name": "height"}
    rows = profiler("HEIGHT_ABOVE_SENSOR", up)
    assert list(rows.level) == [35, 25, 36, 26] and set(rows.level_kind) == {"depth"}
    assert list(profiler("HEIGHT_ABOVE_SENSOR", up, level="NOMINAL_DEPTH").level) == [39, 29, 39, 29]
    with named("(range|DEPTH)"):
        profiler("range", up)
    with named("frequency"):
        profiler("frequency", {"units": "Hz"})
    assert "level" not in profiler("range", up, level="")


def test_a_second_vertical_coordinate_is_named_unless_it_says_the_same():
    depth = {"depth": ("time", [5.0, 6], DOWN)}
    with named("z"):
        arrays({"t": ("time", [1.0, 2])}, PLACE | depth | {"z": ("time", [1.0, 9], DOWN)})
    pressure = {"p": ("time", [5.0, 6], {"units": "dbar", "axis": "Z"})}
    assert list(arrays({"t": ("time", [1.0, 2])}, PLACE | depth | pressure).level) == [5, 6]


@pytest.mark.parametrize("kind", ["text", "netCDF"])
@pytest.mark.parametrize(
    ("name", "unit", "values", "is_level"),
    [
        ("pres", "hPa", [990, 500], True),
        ("alt", "m", [300, 5000], True),
        ("sensor", "dbar", [5, 50], True),
        ("pres", "hPa", [990, 1020], False),
        ("pres", "hPa", [990, 9999], False),
        ("alt", "m", [300, 300], False),
        ("station_pressure", "hPa", [700, 1020], False),
        ("wave_height", "m", [1, 5], False),
    ],
)
def test_what_looks_like_a_level_is_named(kind, name, unit, values, is_level):
    def read(**columns):
        if kind == "netCDF":
            variables = {"t": ("time", [1.0, 2]), name: ("time", values, {"units": unit})}
            return arrays(variables, value="t", **columns)
        rows = [f"2,3,2020-01-0{day},1,{value}" for day, value in enumerate(values, 1)]
        return text("\n".join([f"lat,lon,time,value,{name}", f",,,,{unit}", *rows]), **columns)

    if is_level:
        with named(name):
            read()
        assert list(read(level=name).level) == values
    assert "level" not in (read(level="") if is_level else read())


def test_unread_times_and_positions_are_named():
    with named("taken"):
        text("lat,lon,value,taken\n2,3,1,2020-01-01 06:00\n2,3,1,2020-02-01 06:00\n")
    pd.DataFrame({"lat": 2, "lon": 3, "value": 1, "at": pd.date_range("2020", periods=2)}).to_parquet("obs")
    with named("at"):
        vfp.read_observations("obs")
    with named("ship_lat"):
        text("ship_lat,value\n2,1\n4,1\n", position=(2, 3))
    with named("lat"):
        arrays({"t": ("time", [1.0, 2])}, PLACE | {"lat": ("time", [2.0, 4])}, position=(2, 3))
    with named("pres"):  # a shallow sounding, with one time for all
        text("lat,lon,value,pres\n2,3,1,1000\n2,3,1,950\n")


def test_positions_on_dimensions_of_their_own_follow_the_time():
    listed = {"ancillary_variables": "POSITION_QC"}
    coords = {"time": TIME, "LATITUDE": ("LATITUDE", [2.0, 4], listed), "LONGITUDE": [3.0, 5]}
    rows = arrays({"t": ("time", [1.0, 2]), "POSITION_QC": ("POSITION", [0, 1], QUALITY)}, coords)
    assert rows[["lat", "lon", "rejected"]].values.tolist() == [[2, 3, ""], [4, 5, "POSITION_QC is 1"]]
    with pytest.raises(ValueError, match="a grid"):
        arrays({"t": (("time", "LATITUDE", "LONGITUDE"), np.ones((2, 2, 2)))}, coords)


def test_a_bottle_file():
    rows = text(
        "BOTTLE,20120821\nLATITUDE,LONGITUDE,DEPTH,BTLNBR_FLAG_W,CTDPRS,ALKALI,ALKALI_FLAG_W\n"
        ",,METERS,,DBAR,UMOL/KG,\n"
        "2,3,4000,2,5,2317,2\n2,3,4000,2,15,2318,6\n2,3,4000,2,25,2319,1\n2,3,4000,3,35,2320,2\nEND_DATA\n",
        value="ALKALI",
    )
    assert list(rows.level) == [5, 15, 25, 35]
    assert list(rows.iloc[0][["level_kind", "level_units", "units"]]) == ["sea pressure", "dbar", "umol/kg"]
    assert list(rows.rejected) == ["", "", "ALKALI_FLAG_W is 1", "BTLNBR_FLAG_W is 3"]


def test_a_cast_that_lists_its_columns():
    rows = text(
        "* Sea-Bird\n* NMEA Latitude = 02 30.00 S\n* NMEA Longitude = 038 15.00 W\n"
        "# name 0 = t090C: Temperature [ITS-90, deg C]\n# name 1 = prDM: Pressure, Digiquartz [db]\n"
        "# name 2 = flag:  0.000e+00\n# name 3 = timeJ: Julian Days\n# start_time = Feb 01 2011 12:00:00\n"
        "*END*\n 27.5 2.0 0.000e+00 32.5\n -9.990e-29 3.0 0.000e+00 32.5\n 27.0 4.0 -9.990e-29 32.5\n",
        value="t090C",
    )
    assert list(rows.loc[10, ["lat", "lon", "value", "level", "level_units"]]) == [
        -2.5,
        -38.25,
        27.5,
        2,
        "dbar",
    ]
    assert rows.time[10] == "2011-02-01T12:00:00"
    assert np.isnan(rows.value[11]) and list(rows.rejected != "") == [False, False, True]


@pytest.mark.parametrize(
    ("header", "kind", "unit"),
    [
        ("height above ground (m)", "height above ground", "m"),
        ("height_agl (m)", "height above ground", "m"),
        ("height_ft_agl", "height above ground", "ft"),
        ("heightAGL [km]", "height above ground", "km"),
        ("height above sea level (m)", "altitude", "m"),
        ("alt_msl_m", "altitude", "m"),
    ],
)
def test_a_name_may_hold_the_datum(header, kind, unit):
    row = text(f"lat,lon,value,{header}\n2,3,1,10\n").iloc[0]
    assert (row.level, row.level_kind, row.level_units) == (10, kind, unit)


def test_a_position_above_the_header():
    note = "Location=Agoufou,long=-1.479,lat=15.345,elev=305\n"
    assert text(f"{note}value,n\n1,2\n")[["lat", "lon"]].values.tolist() == [[15.345, -1.479]]
    assert list(text(f"{note}lat,lon,value\n2,3,1\n").lat) == [2]
    with named("position"):
        assert list(text(f"{note}value,n\n1,2\n", position=(2, 3)).lat) == [2]
    for unclear in (f"{note}value,n\n1,2\n# lat=16,long=2\n3,4\n", "# lat=15,3; lon=2,5\nvalue;n\n1;2\n"):
        with pytest.raises(ValueError, match="--position"):
            text(unclear)


def test_flags_that_a_file_or_its_network_explains():
    swath = {f"nadir_{name}_box": ("time", [1.0, 2]) for name in ("swh", "wind")}
    swath |= {
        "flag_valid_swh_box": ("time", [0, 1], QUALITY),
        "flag_valid_wind_box": ("time", [1, 0], QUALITY),
    }
    assert list(arrays(swath).rejected) == ["", "flag_valid_swh_box is 1", "flag_valid_wind_box is 1", ""]
    arm = {"t": ("time", [1.0, 2]), "qc_t": ("time", [0, 2]), "base_time": ((), 0, TIME[2])}
    arm["time_offset"] = (*TIME[:2], TIME[2] | {"ancillary_variables": "base_time"})
    assert list(arrays(arm).rejected) == ["", "qc_t is 2"]
    header = "Latitude|Longitude|temperature|temperature_Quality_Code|temperature_Source_Code\n"
    rows = text(header + "2|3|4|5|343\n2|3|4||343\n2|3|4|2|343\n", value="temperature")
    assert list(rows.rejected) == ["", "", "temperature_Quality_Code is 2"]


def test_an_interpolated_pressure_still_places_oxygen():
    level = ("N_PROF", "N_LEVELS")
    variables = {name: ("N_PROF", [2.0]) for name in ("LATITUDE", "LONGITUDE")}
    variables |= {"JULD": ("N_PROF", [0.0], TIME[2]), "DATA_MODE": ("N_PROF", ["A"])}
    variables |= {name: (level, [[10.0, 20, 30]]) for name in ("PRES", "PRES_ADJUSTED", "DOXY")}
    flags = {"PRES_QC": [1, 1, 1], "PRES_ADJUSTED_QC": [8, 4, 1], "DOXY_QC": [1, 1, 8]}
    rows = arrays(variables | {name: (level, [own]) for name, own in flags.items()}, {})
    assert list(rows.rejected) == ["", "PRES_ADJUSTED_QC is 4", "DOXY_QC is 8"]


def test_flags_of_what_is_not_observed_raise_no_warning(capsys):
    with pytest.warns(UserWarning, match="rain_qc"):
        arrays({"t": ("time", [1.0, 2]), "rain": ("time", [1.0, 2]), "rain_qc": ("time", [0, 4])})
    flags = "--method ETKF --error-std 1 --column time= --observes rain= --strict".split()
    assert command(members(1.5), "obs.nc", *flags) == 0, capsys.readouterr().err


def test_inspect_says_which_file_is_which(capsys):
    def said(*names):
        assert main(["inspect", *names]) == 0
        return capsys.readouterr().out

    members(1.5).to_netcdf("prior.nc")
    xr.Dataset({"t": ("time", [1.0, 2])}, PLACE).to_netcdf("station.nc")
    places = {"lat": ("n", [1.0, 2]), "lon": ("n", [1.0, 2])}
    for k, name in enumerate(("a.nc", "b.nc")):
        xr.Dataset({"t": ("n", [1.0, 2 + k])}, places).to_netcdf(name)
    assert said("station.nc").startswith("Taken as observations")
    assert "station.nc: a prior" in said("station.nc", "--variable", "t")
    assert said("a.nc").startswith("Taken as a prior") and "Taken" not in said("prior.nc")
    assert "a.nc: observations" in said("prior.nc", "a.nc")
    assert "a.nc to b.nc: a prior" in said("a.nc", "b.nc")


@pytest.mark.parametrize("counter", ["cell_index", "cell"])
def test_a_flag_is_not_lost_to_a_variable_that_shares_its_word(counter):
    variables = {counter: ("time", [1, 2], {"cf_role": "profile_id"} if counter == "cell" else {})}
    variables |= {"speed": ("time", [5.0, 6]), "cell_quality_flag": ("time", [0, 1], QUALITY)}
    with named("cell_quality_flag"):
        arrays(variables, value="speed")


def test_a_flag_that_an_attribute_names_is_used():
    variables = {"swh": ("time", [5.0, 6], {"quality_flag": "check"}), "wind": ("time", [1.0, 2])}
    table = arrays(variables | {"check": ("time", [0, 1], QUALITY)})
    assert list(table.rejected) == ["", "check is 1", "", ""]


@pytest.mark.parametrize("code", [-9900, -8888, -7777, -6999, 9990, -1e9])
def test_a_repeated_value_far_from_the_rest_is_named(code):
    others = [0, 700, 16100] if code < 0 else [-3, 700, 1013]
    rows = "".join(f"1,2,{value}\n" for value in [*others, code, code])
    with pytest.warns(UserWarning, match="line 5 and 1 more.*looks like a gap") as said:
        text("lat,lon,value\n" + rows)
    advice = str(said[0].message).split("--missing=")[1].rstrip(".")
    assert vfp.read_observations("obs.csv", missing=[advice]).value.count() == 3


@pytest.mark.parametrize("values", [[0, 0, 0, 35], [0, 0, 100, 100], [1013, 1013, 990], [-120, -120, -40, 3]])
def test_real_extremes_may_repeat(values):
    assert list(text("lat,lon,value\n" + "".join(f"1,2,{one}\n" for one in values)).value) == values


def test_tmy3_has_its_zone_in_the_first_line_and_hours_to_24():
    table = "Date (MM/DD/YYYY),Time (HH:MM),ETRN (W/m^2),GHI source,Hvis (m)\n"
    table += "12/31/1997,23:00,0,1,-9900\n12/31/1997,24:00,0,1,900\n"
    found = text('700000,"A POINT",AK,-9.0,55.3,-160.5,7\n' + table, (55.3, -160.5), value="Hvis")
    assert list(found.time) == ["1998-01-01T08:00:00", "1998-01-01T09:00:00"]
    assert list(found.value.isna()) == [True, False]
    with pytest.warns(UserWarning, match="zone 'local'"):
        assert "time" not in text(table, (55.3, -160.5), value="Hvis")


def test_the_end_of_a_day_is_the_start_of_the_next():
    table = text("lat,lon,value,time\n1,2,3,1997-12-31 24:00\n1,2,3,2016-12-31 23:59:60\n")
    assert list(table.time) == ["1998-01-01T00:00:00", "2017-01-01T00:00:00"]


def test_clocks_beside_dates_are_used_or_named_whatever_they_are_called():
    table = "lat,lon,value,date,{}\n1,2,3,2018-10-14,09:30\n"
    assert list(text(table.format("UTC")).time) == ["2018-10-14T09:30:00"]
    with pytest.warns(UserWarning, match="zone 'MST'"):
        assert "time" not in text(table.format("MST"))
    assert list(vfp.read_observations("obs.csv", units={"time": "UTC-7"}).time) == ["2018-10-14T16:30:00"]
    with named("Uhrzeit"):
        text(table.format("Uhrzeit"))
    pd.read_csv("obs.csv").to_parquet("obs.parquet")
    with named("Uhrzeit"):
        vfp.read_observations("obs.parquet")
    assert len(text("lat,lon,value,date,LST\n1,2,3,2018-10-14,295.1\n")) == 1


def test_a_glider_has_the_level_that_it_names_though_that_was_not_checked():
    scheme = {"flag_values": [0, 1, 4], "flag_meanings": "no_qc_performed good_data bad_data"}
    variables = {
        "pressure": ("time", [10.1, 20.2], {"positive": "down", "units": "dbar"}),
        "depth": ("time", [10.0, 20], DOWN | {"axis": "Z"}),
        "temp": ("time", [5.0, 6], {"coordinates": "lat lon depth"}),
        "depth_qc": ("time", [0, 4], scheme),
        "temp_qc": ("time", [1, 1], scheme),
    }
    table = arrays(variables)
    assert list(table.level) == [10, 20] and list(table.rejected) == ["", "depth_qc is 4"]


def test_a_pressure_is_named_with_its_unit_in_its_name():
    with named("pressure_hPa"):
        text("lat,lon,value,pressure_hPa\n1,2,20,959\n1,2,-20,500\n")


def test_what_is_empty_or_left_out_raises_no_warning():
    variables = {"sst": ("time", [5.0, 6]), "adi_dtime_from_sst": ("time", [np.nan] * 2)}
    arrays(variables | {"wind": ("time", [1.0, 2]), "wind_error": ("time", [0.0, 0])}, value="sst")
    assert list(vfp.read_observations("obs.nc", observes={"sst": "t", "*": ""}).variable) == ["sst", "sst"]
    Path("obs.csv").write_text("lat,lon,variable,value\n1,2,wind,3\n1,2,wind,999.9\n")
    assert len(vfp.read_observations("obs.csv", observes={"wind": ""})) == 2


@pytest.mark.parametrize("quote", ["'", ""])
def test_commas_separate_cells_that_hold_spaces(quote):
    content = "'time PST', salt [psu]\n'2001-08-15 19:06:55', 27.5\n'2001-08-15 19:07:55', 27\n"
    with named("time PST"):
        assert list(text(content.replace("'", quote), (2, 3), value="salt").value) == [27.5, 27]
    rows = vfp.read_observations(
        "obs.csv", columns={"value": "salt"}, position=(2, 3), units={"time": "UTC-8"}
    )
    assert rows.time.iloc[0] == "2001-08-16T03:06:55"


def test_single_quotes_hold_a_separator_and_a_name_may_hold_a_zone():
    rows = text("site,lat,lon,value,time UTC+9\n'Ise, bay',1,2,3,'2020-01-01 12:00'\n", time="time UTC+9")
    assert (rows.value.iloc[0], rows.time.iloc[0]) == (3, "2020-01-01T03:00:00")
    assert list(text("lat lon value site\n1 2 3 'Ise bay'\n4 5 6 O'Hare\n").value) == [3, 6]


def test_flags_under_unknown_names_are_named():
    with named("tempDD"):
        text("lat,lon,temp,tempDD,temp_max,temp_soil,salt,saltDD\n1,2,3,X,4,2.5,5,X\n", value="temp")
    variables = {"temp": ("time", [1.0, 2]), "temp_soil": ("time", [1.0, 2], {"units": "K"})}
    variables["medEDR"] = ("time", [1.0, 2])
    variables["medEDRDD"] = ("time", [0, 1], {"long_name": "QC summary"})
    assert len(arrays(variables, value="temp")) == 2
    for name, attributes in (("tempXR", {}), ("latXR", {}), ("word", {"long_name": "QC results"})):
        with named(name):
            arrays(variables | {name: ("time", [0, 17], attributes)}, value="temp")


def test_madis_summaries_count_and_a_stray_unreadable_time_does_not():
    seconds = {"units": "seconds since 1970-1-1"}
    variables = {
        "soundingSecs": ("n", [1.0, 2, 3], {"units": "seconds since 1/1/1970"}),
        "timeObs": ("n", [60.0, 120, 180], seconds),
        "latitude": ("n", [1.0, 2, 3]),
        "longitude": ("n", [1.0, 2, 3]),
        "temperature": ("n", [280.0, 281, 282]),
        "temperatureDD": ("n", ["S", "Q", "C"]),
        "latitudeDD": ("n", ["C", "C", "X"]),
        "temperatureQCA": ("n", [3, 19, 3]),
        "temperatureQCR": ("n", [0, 17, 0]),
    }
    rows = arrays(variables, {})
    assert list(rows.rejected) == ["", "temperatureDD is q", "latitudeDD is x"]
    assert rows.time.iloc[0] == "1970-01-01T00:01:00"
    wind = {"windSpeed": ("n", [5.0, 6, 7]), "windSpeedError": ("n", list(b"pFp"))}
    rows = arrays(variables | wind, {}, value="windSpeed")
    assert "error_std" not in rows and rows.rejected.iloc[1] == "windSpeedError is 70"
    with pytest.raises(ValueError, match="soundingSecs: The time unit"):
        arrays(variables, {}, time="soundingSecs")


def test_a_dimension_with_a_unit_is_named_beside_a_possible_level():
    dims = ("station", "lag")
    variables = {"pwv": (dims, np.ones((2, 2))), "pres": (dims, [[1000.0, 1001], [700, 701]])}
    place = {"lat": ("station", [1.0, 2]), "lon": ("station", [1.0, 2])}
    with named("pres"), named("lag"):
        arrays(variables, place | {"lag": ("lag", [0.0, 1800], {"units": "s"})}, value="pwv")


def test_short_nines_among_values_that_are_never_negative_are_doubted():
    content = "lat,lon,value\n1,2,-9.9\n1,3,-9.9\n1,4,30\n"
    with pytest.warns(UserWarning, match="--missing=-9.9"):
        text(content)
    assert len(text(content + "1,5,-4\n")) == 4


def test_packed_dates_clocks_and_pressures_are_named_until_they_are_used():
    content = "day hms lat lon pre value\n20050825 2245 1 2 225 25\n20050825 2245 3 4 325 26\n"
    with named("day"):
        text(content, level="pre")
    with named("hms"):
        text(content, level="pre", date="day")
    with named("pre"):
        assert set(text(content, date="day", time="hms").time) == {"2005-08-25T22:45:00"}
    with pytest.raises(ValueError, match="no column for clock"):
        text(content, date="day", time="absent")
    assert len(text("lat,lon,pre,value\n1,2,0,3\n2,3,80,4\n")) == 2


def test_flags_that_all_pass_are_still_flags():
    meanings = {"flag_values": [0, 1], "flag_meanings": "gps_good gps_bad"}
    rows = arrays({"u": ("time", [1.0, 2]), "u_qc": ("time", [0, 1], meanings)})
    assert list(rows.rejected) == ["", "u_qc is 1"]
    assert list(vfp.read_observations("obs.nc", accept=[0, 1]).rejected) == ["", ""]


def test_a_level_that_only_other_variables_list_is_theirs():
    variables = {
        "temp": ("time", [1.0, 2], {"coordinates": "time lat lon depth"}),
        "current": ("time", [1.0, 1], {"coordinates": "time lat lon"}),
        "depth": ("time", [5.0, 50], DOWN),
    }
    assert list(arrays(variables, value="temp").level) == [5, 50]
    with named("depth"):
        assert "level" not in arrays(variables, value="current")
