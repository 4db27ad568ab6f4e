"""In a table, what can bear on meaning is used or named."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lookalikes import command, members

import vfp_nb as vfp
from vfp_nb.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, **options):
    Path("obs.csv").write_text(text, encoding="utf-8")
    return vfp.read_observations("obs.csv", **options)


def row(header, cells, **options):
    return read(f"lat,lon,value,{header}\n2,3,15,{cells}\n", **options).iloc[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date(dd:mm:yyyy),Time(hh:mm:ss)", "02:07:2021,09:30:00"),
        ("date (MM/DD/YYYY),time", "7/2/2021,9:30"),
        ("time (mm.dd.yyyy hh:mm)", "07.02.2021 09:30"),
        ("time (yyyy-dd-mm)", "2021-02-07 09:30"),
        ("time (yy/mm/dd)", "21/07/02 09:30"),
        ("date (ddmmyy),time (hhmm)", "20721,930"),
        ("time\n,,,dd/mm/yyyy", "02/07/2021 09:30"),
        ("time (dd/mm/yyyy)", "2021-07-02 09:30"),
        ("date,time_utc", "2021-07-02,09:30"),
        ("date,hour,minute", "2021-07-02,9,30"),
        ("date,hhmm", "20210702,0930"),
        ("year,month,day,time", "2021,7,2,09:30"),
        ("year,month,day,hour (UTC+2),minute", "2021,7,2,11,30"),
        ("time,tz", "2021-07-02 11:30,Europe/Berlin"),
        ("time,timeZone", "2021-07-02 15:00,+05:30"),
        ("time,utc_offset", "2021-07-02 06:00,-3.5"),
        ("time,utc_offset", "2021-07-02 11:30,2"),
        ("time,time_zone", "2021-07-02 09:30,UTC"),
        ("time,time_zone", "2021-07-02T09:30Z,Asia/Tokyo"),
        ("datetime,tz_cd", "2021-07-02 02:30,PDT"),
        ("time (America/Denver)", "2021-07-02 03:30"),
        ("time (local; UTC-3)", "2021-07-02 06:30"),
        ("date (UTC+9),time (hh:mm)", "2021-07-02,18:30"),
        ("time", "Fri Jul 2 09:30:00 UTC 2021"),
        ("time", "2-Jul-21 09:30"),
    ],
)
def test_dates_follow_what_the_table_says(header, cells):
    assert row(header, cells).time == "2021-07-02T09:30:00"


def test_a_clock_that_lost_its_zero_and_an_order_from_the_user():
    assert row("date,time", "2021-07-02,130").time == "2021-07-02T01:30:00"
    assert row("time", "03/04/69", units={"time": "dd/mm/yy"}).time == "1969-04-03T00:00:00"


@pytest.mark.parametrize("cell", ["10:07:2021 13:14:27", "12:30 UTC", "14 Mar", "Mon 12:30", "now", "3pm"])
def test_no_date_is_completed_from_today(cell):
    with pytest.raises(ValueError, match="line 2.*not a date"):
        row("time", cell)


@pytest.mark.parametrize(("header", "cells"), [("time (JST)", ""), ("time (local)", ""), ("time,tz", ",CST")])
def test_times_in_an_unknown_zone_are_not_read(header, cells):
    with pytest.warns(UserWarning, match="dates are not read.*may mean several"):
        assert "time" not in row(header, "2021-07-02 18:30" + cells)
    assert row(header, "2021-07-02 18:30" + cells, units={"time": "UTC+9"}).time == "2021-07-02T09:30:00"


def test_units_and_hemispheres_in_columns():
    table = read(
        "latitude,lat_hem,lon,E/W,temp,temp_units,depth,DepthUnit,error,error_unit\n"
        "2,S,3,W,59,degF,100,ft,500,mK\n2,N,3,E,15,degC,5,m,0.5,K\n",
        columns={"value": "temp"},
    )
    assert table[["lat", "lon"]].values.tolist() == [[-2, -3], [2, 3]]
    assert table[["units", "level_units", "error_units"]].values.tolist() == [
        ["degF", "ft", "mK"],
        ["degC", "m", "K"],
    ]
    assert read("lat (S),lon (W),value\n2,3,1\n").iloc[0].tolist() == [-2, -3, 1]
    assert row("depth_ft", "30")[["level", "level_kind", "level_units"]].tolist() == [30, "depth", "ft"]
    with pytest.raises(ValueError, match="hemisphere is N"):
        read("lat,NS,lon,value\n-2,N,3,1\n")


@pytest.mark.parametrize(
    ("header", "cells", "name"),
    [
        ("value_sd", "1", "value_sd"),
        ("scale_factor", "0.1", "scale_factor"),
        ("sensor_quality_word", "7", "sensor_quality_word"),
        ("status", "suspect", "status"),
        ("sample_date", "2020-01-01", "sample_date"),
        ("lat_min", "30", "lat_min"),
        ("depth,depth_datum", "3,seabed", "depth_datum"),
        ("date,hour", "2020-01-01,morning", "hour"),
        ("period", "6h", "period"),
        ("QF,salt,QF", "1,35,4", "QF"),
        ("date,start_time", "2020-01-01,06:00", "start_time"),
        ("value_ATTRIBUTES", "G", "value_ATTRIBUTES"),
        ("flag", "Norway", "flag"),
    ],
)
def test_what_is_not_used_is_named(header, cells, name, capsys):
    with pytest.warns(UserWarning, match=f"not used: {name} "):
        assert row(header, cells).value == 15
    assert main(["inspect", "obs.csv"]) == 0 and f"NOT used: {name} " in capsys.readouterr().out
    assert row(header, cells, columns={"ignore": name}).value == 15


def test_a_note_above_the_header_is_named():
    with pytest.warns(UserWarning, match="units .line 1 says .Units: degF"):
        read("# Units: degF\nlat,lon,value\n2,3,59\n")
    assert len(read("# Units: degF\n# time zone: UTC\n# missing = -999\nlat,lon,value (F)\n2,3,59\n")) == 1


def test_ordinary_columns_get_no_warning():
    others = (
        "station_id,community,elevation,salt,salt_qc,salt_units,sigma_theta,wave_period,snow_depth,wind_dir"
    )
    others += ",time,upload_time,climate_zone,status,position_accuracy,min,max,year,pressure_hpa"
    found = row(others, "A,B,3,35,4,psu,26,8,0,90,2020-01-01,2020-02-02,Cfb,active,5,1,2,2020,1000")
    assert list(found.index) == ["lat", "lon", "value", "time"]


def test_the_flags_of_the_value_and_of_its_place_count():
    text = "lat,lon,wind,wind_gust,wind_gust_qc,wind_qc,lat_qc\n"
    text += "2,3,5,9,bad,good,good\n2,3,5,9,good,bad,good\n2,3,5,9,good,good,bad\n"
    assert list(read(text, columns={"value": "wind"}).rejected) == ["", "wind_qc is bad", "lat_qc is bad"]
    with pytest.warns(UserWarning, match="count as good are: empty, good"):
        table = read("lat,lon,value,qc\n2,3,1,good\n2,3,1,\n2,3,1,X\n2,3,1,not good\n")
    assert list(table.rejected) == ["", "", "qc is x", "qc is not good"]


def test_quantity_statistic_and_period():
    found = row("standard_name,cell_method,period", "precipitation_amount,sum,6h")
    assert found.tolist()[3:] == ["precipitation_amount", "sum", pd.Timedelta(hours=6)]
    assert row("cell_method,period (h)", "mean,24").period == pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("value (daily mean)", None),
        ("value (2 m)", None),
        ('"value (daily mean, degF)"', "degF"),
        ("value (degF) (raw)", "degF"),
        ("value (in degF)", "degF"),
        ("value (buoy 7; degF)", "degF"),
        ("value (0.1 mm)", "0.1 mm"),
        ("value (10 m/s)", "10 m/s"),
        ("value (kg/(m2 s))", "kg/(m2 s)"),
        ("value (in)", "in"),
        ("value (NTU)", "NTU"),
    ],
)
def test_notes_are_told_from_units(header, unit):
    assert read(f"lat,lon,{header}\n2,3,15\n").iloc[0].get("units") == unit


@pytest.mark.parametrize(
    "table",
    [
        "lat,lon,value (daily mean),error_std (estimated)\n2,2,16,0.5\n",
        "lat,lon,value (from the log),error_std (a guess)\n2,2,16,0.5\n",
        "lat,lon,value,error_std,unit\n2,2,16,0.5,SBE37\n",
        "lat,lon,value,error_std,unit\n2,2,16,0.5,A\n2,2,,0.5,C\n",
        "lat,lon,value,error_std,unit\n2,2,16,0.5,2\n2,2,,0.5,1\n",
        "lat,lon,value,error_std,unit\n2,2,16,0.5,CTD-1\n2,2,,0.5,buoy 3\n",
    ],
)
def test_tables_of_the_first_release_run(table):
    with warnings.catch_warnings(action="ignore"):
        assert command(members(15, units="degC"), table) == 0
    assert float(xr.load_dataset("out.nc").t.mean()) == pytest.approx(15 + 0.56 / 0.81, abs=1e-3)


def test_rows_that_look_like_comments():
    text = "station,lat,lon,value\nA,1,2,3\n#2 Buoy,4,2,3\n# B,5,2,3\n#A,6,2,3\n#a note, and more\n"
    assert list(read(text).lat) == [1, 4]
    assert list(read("variable,lat,lon,value\n%RH,1,2,3\nt,2,2,3\n").variable) == ["%RH", "t"]
    assert list(read("station,lat,lon,value\n#1,1,2,3\n#2,2,2,3").lat) == [1, 2]
    assert list(read("lat,lon,value\n1,2,3\n#4,2,3\n").lat) == [1]
    with pytest.warns(UserWarning, match="Line 3 starts with '#B'"):
        assert list(read("station,lat,lon,value\nA,1,2,3\n#B,4,2,3\n").lat) == [1, 4]
    pd.DataFrame({"station": ["A", "#2 Buoy"], "lat": [1, 4], "lon": 2, "value": 3}).to_excel(
        "a.xlsx", index=False
    )
    assert list(vfp.read_observations("a.xlsx").lat) == [1, 4]


def test_a_gauge_in_rdb():
    text = "# a gauge\nagency_cd\tdatetime\ttz_cd\t7_00060\t7_00060_cd\n5s\t20d\t6s\t14n\t10s\n"
    text += "USGS\t2020-03-08 01:00\tEST\t30\tA\nUSGS\t2020-03-08 03:00\tEDT\t40\tP:Ice\n"
    table = read(text, position=(2, 3), columns={"value": "7_00060"})
    assert table[["value", "time", "rejected"]].values.tolist() == [
        [30, "2020-03-08T06:00:00", ""],
        [40, "2020-03-08T07:00:00", "7_00060_cd is p:ice"],
    ]


@pytest.mark.parametrize(
    ("names", "real", "gap"),
    [
        ("GDR", "99", "999"),
        ("OTMP", "9.9", "99.00"),
        ("SRAD1", "99.0", "9999.0"),
        ("HEIGHT", "999", "9999.000"),
    ],
)
def test_nines_in_other_files_of_buoys(names, real, gap):
    text = f"#YY MM DD hh mm {names}\n2019 08 01 00 10 {real}\n2019 08 01 00 20 {gap}\n"
    np.testing.assert_array_equal(
        read(text, position=(2, 3), columns={"value": names}).value, [float(real), np.nan]
    )


def test_drifters_and_current_profilers():
    drifter = read(
        "#YY MM DD hhmm LAT LON WTMP\n2019 08 01 0030 2 3 999.0\n", columns={"value": "WTMP"}
    ).iloc[0]
    assert drifter.time == "2019-08-01T00:30:00" and np.isnan(drifter.value)
    text = "#YY MM DD hh DEP01 SPD01 DEP02 SPD02\n2019 08 01 00 2 99 10 7\n2019 08 01 01 2 70\n"
    table = read(text, position=(2, 3), columns={"value": "SPD02"})
    np.testing.assert_array_equal(table[["value", "level"]], [[7, 10], [np.nan, np.nan]])
    with pytest.warns(UserWarning, match="--missing 99"):
        read(text, position=(2, 3), columns={"value": "SPD01"})


@pytest.mark.parametrize("kind", ["csv", "nc"])
def test_positions_and_gaps_are_checked_alike(kind):
    def written(**columns):
        frame = pd.DataFrame({"lat": np.full(200, 2.0), "lon": 3.0, "t": 15.0} | columns)
        frame.to_csv("obs", index=False) if kind == "csv" else frame.to_xarray().to_netcdf("obs")
        return vfp.read_observations("obs", columns={"value": "t"})

    with pytest.warns(UserWarning, match="lon is -790"):
        assert written(lon=[-790, -999] + [3] * 198).lon.isna().sum() == 2
    with pytest.raises(ValueError, match="lat is 120.*swapped"):
        written(lat=[120] * 20 + [2] * 180)
    with pytest.warns(UserWarning, match="--missing=999.9"):
        written(t=[999.9] + [15] * 199)
    assert written(t=[999] + [1010] * 199).value.iloc[0] == 999


def test_what_spreadsheets_and_notes_add():
    text = "station,lat,lon,value (degC)\nA\0,1,2,3 degC\nB,2,2,4degC\n"
    assert list(read(f"```\n{text}```\n").value) == [3, 4]
    with pytest.warns(UserWarning, match="Line 4 starts with 'Total'"):
        assert list(read(text + "Total,3,4,7\n").value) == [3, 4]


def test_an_offset_that_may_count_minutes_is_not_guessed():
    with pytest.warns(UserWarning, match="dates are not read"):
        assert "time" not in row("time,utc_offset", "2021-07-02 18:30,-300")
