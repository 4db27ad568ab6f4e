"""Observations in other files than plain tables, and what their columns mean."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from lookalikes import DOWN, command, matched, members

import vfp_nb as vfp

TABLE = "lat,lon,value,error_std,time\n2,3,15.5,0.25,2020-03-14 06:00\n1,-2,,0.5,2020-03-02 00:00\n"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    Path("obs").write_bytes(content if isinstance(content, bytes) else content.encode())
    return vfp.read_observations("obs", **options)


def frame():
    return pd.DataFrame(
        {"lat": [2, 1], "lon": [3, -2], "value": [15.5, None], "error_std": np.float32([0.25, 0.5])}
        | {"time": pd.to_datetime(["2020-03-14 06:00", "2020-03-02 00:00"])}
    )


def written(write):
    write("made.xlsx")
    return Path("made.xlsx").read_bytes()


def zipped(name):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/obs.csv", TABLE)


CONTAINERS = {
    "gzip": lambda: gzip.compress(TABLE.encode("utf-16"), mtime=0),
    "bzip2": lambda: bz2.compress(TABLE.encode()),
    "xz": lambda: lzma.compress(TABLE.encode()),
    "zip": lambda: written(zipped),
    "workbook": lambda: written(lambda name: frame().to_excel(name, startrow=2, startcol=1)),
    "parquet": lambda: (
        frame().assign(time=frame().time.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-9")).to_parquet()
    ),
    "netcdf": lambda: written(lambda name: frame().to_xarray().to_netcdf(name, engine="netcdf4")),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_hold_the_same_table_and_are_refused_when_cut(kind):
    data = CONTAINERS[kind]()
    pd.testing.assert_frame_equal(read(data).reset_index(drop=True), read(TABLE).reset_index(drop=True))
    with pytest.raises(ValueError, match="truncated"):
        read(data[:-30])


def test_a_workbook_with_two_tables_and_percentages():
    with pd.ExcelWriter("two.xlsx") as book:
        frame().to_excel(book, sheet_name="March")
        frame().assign(value=40, error_std=0.05).to_excel(book, sheet_name="April")
        for cell in book.sheets["April"]["E"][1:]:
            cell.number_format = "0%"
    with pytest.raises(ValueError, match="March, April.*--sheet"):
        vfp.read_observations("two.xlsx")
    assert list(vfp.read_observations("two.xlsx", sheet="April").error_std) == [2, 2]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("value (degC),error_std", "15,0.5"),
        ("value (degC),error (K2)", "15,0.25"),
        ("value,obs_err_var", "288.15,0.25"),
        ("value,error (variance; mK2)", "288.15,250000"),
        ("value,error (degF)", "288.15,0.9"),
        ("value,error,units", "59,0.9,F"),
        ("value,error\n,,degC,", "15,0.5"),
        ("value,error\n,,,mK", "288.15,500"),
        ("value,error\n# deg,deg,deg C,%", "15,3.33333333"),
        ("value [mK],error (relative)", "288150,0.00173520736"),
    ],
)
def test_values_and_errors_reach_the_unit_of_the_prior(header, cells):
    row = vfp.analyze_dataset(
        members(288, units="K"), read(f"lat,lon,{header}\n2,2,{cells}\n")
    ).observations.iloc[0]
    assert (row.value, row.error_std) == pytest.approx((288.15, 0.5))


def test_units_that_need_care():
    assert read("lat,lon,value (%),error (%)\n2,2,80,5\n").error_std.iloc[0] == 5
    for header in ("value (%),error variance (%)", "value (psu),error (psu^2)", "value (m),error (m2)"):
        assert read(f"lat,lon,{header}\n2,2,80,4\n").iloc[0][["error_std", "error_units"]].tolist() == [
            2,
            header.split("(")[1].split(")")[0],
        ]
    assert read("lat,lon,value,year,month,day,min\n2,2,1,2020,1,2,30\n").time.iloc[0] == "2020-01-02T00:00:00"
    anomaly = members(0, units="K", units_metadata="temperature: difference")
    assert matched(anomaly, value=1, units="degC").value[0] == 1
    salt = members(35, units="1", standard_name="sea_water_practical_salinity")
    np.testing.assert_allclose(matched(salt, value=35, units=["PSU", "1e-3", "1"]).value, 35)
    row = read("lat (rad),lon (degrees_west),value\n0.5,20,1\n").iloc[0]
    assert (row.lat, row.lon) == pytest.approx((np.degrees(0.5), -20))
    with pytest.raises(ValueError, match="--units value=UNIT"):
        read("lat,lon,value (K)\ndeg,deg,degC\n2,2,15\n")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time", "2020-03-01 02:30 UTC+9"),
        ("time", "2020-02-29 1730"),
        ("time", "20200229T123000-0500"),
        ("time", "1 Mar 2020 2:30 AM GMT+9"),
        ("time (UTC+05:30)", "2020-02-29 23:00"),
        ("time (local)", "2020-02-29 18:30+01"),
        ("date,time (UTC-3)", "29.02.2020,14:30"),
        ("Year,Month,Day,Hour,Minute", "2020,2,29,17,30"),
        ("time (hours since 2020-02-29)", "17.5"),
    ],
)
def test_times_are_put_in_utc(header, cells):
    assert read(f"lat,lon,value,{header}\n2,2,1,{cells}\n").time.iloc[0] == "2020-02-29T17:30:00"


@pytest.mark.parametrize(
    ("header", "cell"),
    [("time", "2020-03-01 12:00 CST"), ("time", "2020-13-01")],
)
def test_doubtful_times_are_refused(header, cell):
    with pytest.raises(ValueError, match="line 2.*zone"):
        read(f"lat,lon,value,{header}\n2,2,1,{cell}\n")


def test_flags_of_an_unknown_scheme():
    def flagged(*flags, **options):
        return list(
            read("lat,lon,value,qc\n" + "".join(f"2,2,1,{one}\n" for one in flags), **options).rejected
        )

    with pytest.warns(UserWarning, match="count as good are: 1, 2"):
        assert flagged(1, 2, 4) == ["", "", "qc is 4"]
    with pytest.raises(ValueError, match="either may be good.*--accept"):
        flagged(0, 1)
    assert flagged(0, "1.0", accept=[1]) == ["qc is 0", ""]


BUOY = """#YY  MM DD hh mm WDIR   PRES  WTMP
#yr  mo dy hr mn degT    hPa  degC
2019 08 01 00 10   99  999.0  15.0
2019 08 01 00 20  999 9999.0 999.0
2019 08 01 00 30   MM     MM    MM
"""


def test_the_file_of_a_buoy(capsys):
    for name, first in (("WDIR", 99), ("PRES", 999), ("WTMP", 15)):
        rows = read(BUOY, position=(2, -3), columns={"value": name})
        np.testing.assert_array_equal(rows.value, [first, np.nan, np.nan])
    assert list(rows.iloc[0][["lat", "lon", "time", "units"]]) == [2, -3, "2019-08-01T00:10:00", "degC"]
    assert command(members(288, units="K"), BUOY) == 2 and "--position LAT LON" in capsys.readouterr().err
    flags = ["--position", "2", "-358", "--column", "value=WTMP", "--error-std", "0.001", "--strict"]
    assert command(members(288, units="K"), BUOY, *flags) == 0
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, 288.15, atol=0.01)


def profiles(layout):
    """Two profiles, of two levels and of one, in one of the layouts of the CF conventions."""
    when = {"units": "days since 2020-01-01", "standard_name": "time"}
    heads = {"lat": ("profile", [1, 2]), "lon": ("profile", [3, 4]), "time": ("profile", [0, 1.5], when)}
    flags = {"flag_values": np.int8([0, 1]), "flag_meanings": "failed quality_good"}
    data = xr.Dataset(
        {
            "temp": ("obs", [15.0, 12, 14], {"units": "degC", "ancillary_variables": "sd check"}),
            "sd": (
                "obs",
                [100.0, 200, 300],
                {"standard_name": "sea_water_temperature standard_error", "units": "mK"},
            ),
            "check": ("obs", np.int8([1, 0, 1]), flags),
        },
        {"z": ("obs", [5.0, 50, 6], DOWN)},
    )
    if layout == "points":
        return data.assign_coords(xr.Dataset(heads).isel(profile=xr.Variable("obs", [0, 0, 1])).variables)
    if layout == "padded":
        data = data.isel(obs=xr.Variable(("profile", "k"), [[0, 1], [2, 2]]))
        data["temp"][1, 1] = np.nan
    elif layout == "contiguous":
        data["count"] = ("profile", [2, 1], {"sample_dimension": "obs"})
    else:
        data["whose"] = ("obs", [0, 0, 1], {"instance_dimension": "profile"})
    return data.assign_coords(heads)


@pytest.mark.parametrize("layout", ["points", "padded", "contiguous", "indexed"])
def test_cf_profiles(layout):
    profiles(layout).to_netcdf("obs.nc")
    depth = xr.DataArray([0.0, 100], dims="depth", attrs=DOWN)
    prior = members(288 - depth / 20, "temp", units="K").assign_coords(depth=depth)
    with pytest.warns(UserWarning, match="span 36 h"):  # the prior has no time
        rows = vfp.analyze_dataset(prior, vfp.read_observations("obs.nc")).observations[:3]
    assert list(rows.reason) == ["", "check is 0", ""] and rows.time[3] == "2020-01-02T12:00:00"
    np.testing.assert_allclose(
        rows.loc[[1, 3], ["lat", "lon", "value", "error_std", "prior"]],
        [[1, 3, 288.15, 0.1, 287.75], [2, 4, 287.15, 0.3, 287.7]],
    )


@pytest.mark.parametrize("by_parameter", [False, True])
def test_argo_takes_adjusted_values_where_there_are_any(by_parameter):
    with netCDF4.Dataset("argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        dims = file.createDimension("N_PROF", 3).name, file.createDimension("N_LEVELS", 2).name

        def add(name, values, **attrs):
            values = np.array(values, "S1" if name.endswith(("QC", "MODE")) else "f8")
            file.createVariable(name, values.dtype, dims[: values.ndim]).setncatts(attrs)
            file[name][:] = values

        if by_parameter:
            names = dims[0], file.createDimension("N_PARAM", 2).name, file.createDimension("STRING6", 6).name
            file.createVariable("PARAMETER_DATA_MODE", "S1", names[:2])[:] = [[mode] * 2 for mode in "RDD"]
            listed = file.createVariable("STATION_PARAMETERS", "S1", names, fill_value=b" ")
            listed[:] = [[list("PRES  "), list("TEMP  ")]] * 3
        else:
            add("DATA_MODE", list("RDD"))
        add("POSITION_QC", list("184")), add("JULD_QC", list("111"))
        add("LATITUDE", [1, 2, 3]), add("LONGITUDE", [4, 5, 6])
        add("JULD", [0.5, 1, 2], units="days since 1950-01-01 00:00:00 UTC")
        for name, unit, raw in (("PRES", "decibar", 10), ("TEMP", "degree_Celsius", 15)):
            add(name, np.full((3, 2), raw), units=unit), add(f"{name}_ADJUSTED", np.full((3, 2), raw + 1))
        add("TEMP_QC", [[1, 4], [4, 4], [1, 1]]), add("TEMP_ADJUSTED_QC", [[4, 4], [2, 1], [1, 1]])
        add("PRES_QC", np.ones((3, 2), int)), add("PRES_ADJUSTED_QC", [[4, 4], [1, 3], [1, 1]])
    rows = vfp.read_observations("argo.nc")
    assert list(rows.rejected) == ["", "TEMP_QC is 4", "", "PRES_ADJUSTED_QC is 3", *["POSITION_QC is 4"] * 2]
    np.testing.assert_array_equal(rows.loc[[1, 3], ["lat", "value", "level"]], [[1, 15, 10], [2, 16, 11]])
    assert list(rows.loc[1, ["variable", "time", "level_kind"]]) == [
        "TEMP",
        "1950-01-01T12:00:00",
        "sea pressure",
    ]


def test_ioda_with_channels_and_predictions():
    with netCDF4.Dataset("ioda.nc", "w") as file:
        dims = file.createDimension("Location", 2).name, file.createDimension("Channel", 2).name
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 9]
        for name, values in (("latitude", [1, 2]), ("longitude", [3, 4]), ("dateTime", [0, 60])):
            file.createVariable(f"MetaData/{name}", "i8" if "Time" in name else "f4", "Location")[:] = values
        file["MetaData/dateTime"].units = "seconds since 2020-01-01T00:00:00Z"
        groups = {"ObsValue": [[250, 251], [-3e38, 253]], "ObsError": 2, "PreQC": [[0, 5], [0, 0]]}
        for group, values in (groups | {"hofx0_10": 260, "hofx0_2": 240}).items():
            file.createVariable(f"{group}/brightnessTemperature", "f4", dims, fill_value=-3e38)[:] = values
    rows = vfp.read_observations("ioda.nc", predictions=True)
    assert list(rows.variable.str[-2:]) == ["_7", "_9"] * 2 and list(rows.rejected) == [
        "",
        "PreQC is 5",
        "",
        "",
    ]
    np.testing.assert_array_equal(rows.value, [250, 251, np.nan, 253])
    last = rows.loc[4, ["lat", "error_std", "predicted_1", "predicted_2", "time"]]
    assert list(last) == [2, 2, 240, 260, "2020-01-01T00:01:00"]


def obs_seq(*observations):
    names = ["observation", *(f"prior ensemble member {k:6}" for k in range(1, 7)), "DART quality control"]
    lines = [
        " obs_sequence",
        "obs_type_definitions",
        " 1",
        " 68 ACARS_TEMPERATURE",
        " num_copies: 7 num_qc: 1",
    ]
    lines += [f" num_obs: {len(observations)} max_num_obs: 9", *names, f" first: 1 last: {len(observations)}"]
    for k, (value, flag, level) in enumerate(observations, 1):
        lines += [f" OBS {k}", value, *(15 + np.linspace(-1, 1, 6)), flag, " -1 -1 -1", "obdef", "loc3d"]
        lines += [f"{np.radians(3)} {np.radians(2)} {level}", "kind", 68, " 3600 153005", 0.25]
    return "\n".join(map(str, lines)) + "\n"


def test_dart_by_interpolation_and_by_its_own_predictions(capsys):
    text = obs_seq((16, 0, "85000 2"), (90, 7, "300 3"), (-888888, 0, "12 -1"))
    rows = read(text.replace("obdef", " \nobdef") + "\n\n")
    np.testing.assert_allclose(rows[["lat", "lon", "error_std"]], [[2, 3, 0.5]] * 3)
    np.testing.assert_array_equal(rows[["value", "level"]].T, [[16, 90, np.nan], [85000, 300, np.nan]])
    assert (
        list(rows.rejected) == ["", "DART quality control is 7", ""] and rows.time[1] == "2019-12-01T01:00:00"
    )
    prior = members(xr.DataArray([14, 16], dims="p")).assign_coords(p=("p", [800, 900], {"units": "hPa"}))
    assert command(prior, text) == 2 and "--observes ACARS_TEMPERATURE=NAME" in capsys.readouterr().err
    for flags in (["--observes", "*_temperature=t"], ["--predictions"]):
        assert command(prior, text, "--strict", *flags) == 0
        assert float(xr.load_dataset("out.nc").t.mean()) == pytest.approx(15 + 0.56 / 0.81)
    for cut in (text[: text.rindex(" OBS")], text[:-20]):
        with pytest.raises(ValueError, match="cut short|damaged"):
            read(cut)


RICH = (
    "Survey\nlat,lon,depth (m),value,error (variance),variable,time,qc\ndegN,degE,,degC,K2,,UTC,\n"
    "2,3,10,15.5,0.25,t,2020-03-14 06:00,1\n1.5N,2,20,NA,0.5,t,14/03/2020,4\n"
    "3,1,30,14,1e-1,T,2020-03-14T09:00+02:00,1\n"
)
PIECES = [
    *",;\t \n\r\"'#%()[]-+.:/eEN09\0é°",
    "",
    "inf",
    "1e999",
    "-999",
    "since",
    "99999999999999999999",
    "UTC+",
]
DEEP = members(
    xr.DataArray(np.zeros((2, 2)), {"time": pd.to_datetime(["2020", "2021"]), "z": [0, 50]}), units="degC"
)


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_a_mangled_table_is_read_or_clearly_refused(seed):
    rng, text = np.random.default_rng(seed), RICH
    for _ in range(rng.integers(1, 5)):
        start = rng.integers(len(text) + 1)
        text = text[:start] + PIECES[rng.integers(len(PIECES))] + text[start + rng.choice([0, 1, 1, 4, 30]) :]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            report = vfp.analyze_dataset(DEEP, read(text), "ETKF", error_std=1)
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith((".", "?")) and str(error)[0] in "oLTt", (
            error
        )
    else:
        rows = report.observations
        assert np.isfinite(report.dataset.t).all() and ((rows.status == "used") == (rows.reason == "")).all()
