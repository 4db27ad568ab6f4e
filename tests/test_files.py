"""The analyze and inspect commands on files of every kind."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, assert_moments, kalman
from hypothesis import given, settings
from hypothesis import strategies as st
from lookalikes import DOWN, ROW, command, members

import vfp_nb as vfp
from vfp_nb.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def updated(count=6):
    """The scalar Kalman mean for `members(15)` and ROW."""
    variance = np.linspace(-1, 1, count).var(ddof=1)
    return 15 + variance / (variance + 0.25)


def structure(group):
    """All of a netCDF group but the values of t and our own attributes."""
    group.set_auto_maskandscale(False)
    return (
        group.data_model,
        {key: group.getncattr(key) for key in group.ncattrs() if not key.startswith("vfp_")},
        [(name, len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()],
        [
            (name, one.dimensions, one.dtype, str(one.__dict__), one.filters(), one.chunking(), one.endian())
            for name, one in group.variables.items()
        ],
        [one[:].tolist() for name, one in group.variables.items() if name != "t"],
        [structure(one) for one in group.groups.values()],
    )


@pytest.mark.parametrize("flavour", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_output_is_the_input_with_new_values(flavour, dtype):
    for k, mean in enumerate(15 + np.linspace(-1, 1, 6)):
        with netCDF4.Dataset(f"m{k}.nc", "w", format=flavour) as file:
            for name, size in (("Time", None), ("lat", 5), ("lon", 5), ("DateStrLen", 19), ("unused", 3)):
                file.createDimension(name, size)
            for name in ("lat", "lon"):
                file.createVariable(name, "f4", name)[:] = range(5)
            file.createVariable("Times", "S1", ("Time", "DateStrLen"))[0] = list("2005-08-28_12:00:00")
            t = file.createVariable("t", dtype, ("Time", "lat", "lon"), "zlib", chunksizes=(1, 2, 5))
            t.setncatts(
                {"scale_factor": 0.001, "add_offset": 10.0 + k} if dtype == "i2" else {"valid_max": 40.0}
            )
            t[0, :4] = np.full((4, 5), mean)  # the last row keeps the default fill
            if flavour == "NETCDF4":
                pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
                file.createVariable("pairs", pair, "unused")[:] = np.array([(1, 2)] * 3, pair.dtype)
                file.createGroup("physics").createVariable("names", str, "unused")[:] = np.array(
                    list("abc"), object
                )
    Path("out").mkdir()
    assert command([f"m{k}.nc" for k in range(6)], ROW, "--strict", output="out") == 0
    found = []
    for k in range(6):
        with netCDF4.Dataset(f"m{k}.nc") as old, netCDF4.Dataset(f"out/m{k}.nc") as new:
            found.append(new["t"][0])
            assert structure(new) == structure(old)
    assert np.mean([one[2, 2] for one in found]) == pytest.approx(updated(), abs=1e-3)
    assert all(one.mask[4].all() and not one.mask[:4].any() for one in found)


@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i2", "scale_factor": np.float32(0.001), "_FillValue": -999},
        {"dtype": "u1", "scale_factor": 0.1, "_FillValue": 255},
        {"dtype": "i1", "scale_factor": 0.1, "_FillValue": -1, "_Unsigned": "true"},
    ],
)
def test_a_value_that_does_not_fit_is_packed_anew_with_a_warning(encoding, capsys):
    prior = members(15).where(lambda data: data.lon < 4)
    prior.t[..., 0] = np.linspace(14, 14.5, 5)
    prior.to_netcdf("prior.nc", encoding={"t": encoding})
    assert command("prior.nc", "lat,lon,value,error_std\n2,2,40,0.001\n") == 0
    result = xr.load_dataset("out.nc").t
    assert (
        "does not fit its packing" in capsys.readouterr().err
        and result.encoding["dtype"] == encoding["dtype"]
    )
    np.testing.assert_allclose(
        result[0, 0], [14, 40, 40, 40, np.nan], atol=2 * result.encoding["scale_factor"]
    )


def test_land_stays_missing_when_the_valid_range_goes(capsys):
    prior = members(15, valid_range=[-2.0, 17.0])
    prior.t[..., 3:] = -99
    assert command(prior, "lat,lon,value,error_std\n2,2,18,0.001\n") == 0
    assert "leaves its valid range" in capsys.readouterr().err
    with netCDF4.Dataset("out.nc") as file:
        np.testing.assert_allclose(file["t"][0, 0].filled(np.nan), [18, 18, 18, np.nan, np.nan], atol=0.01)


@pytest.mark.parametrize(("version", "zipped"), [(2, False), (3, False), (2, True)])
def test_zarr(version, zipped):
    encoding = {"t": {"chunks": (2, 3, 5), "dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}}
    members(15).where(lambda data: data.lon < 4).to_zarr("in.zarr", zarr_format=version, encoding=encoding)
    prior, output = (
        (shutil.make_archive("in", "zip", ".", "in.zarr"), "out.zip") if zipped else ("in.zarr", "out.zarr")
    )
    assert [command(prior, ROW, output=output) for _ in range(2)] == [0, 0]  # the second replaces the first
    if zipped:
        shutil.unpack_archive(output, "unzipped")
    result, old = (
        xr.open_zarr(one, consolidated=True) for one in ("unzipped/in.zarr" if zipped else output, "in.zarr")
    )
    assert (
        float(result.t[:, 2, 2].mean()) == pytest.approx(updated(), abs=1e-3)
        and result.t[..., 4].isnull().all()
    )
    assert result.t.encoding == old.t.encoding and result.vfp_format_version == 6
    assert command("in.zarr", ROW, output="in.zarr/t/out") == 2 and not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        (lambda one: one.assign_coords(lat=one.lat + 1), 2, "coordinate lat"),
        (lambda one: one.assign(nav_lon=one.nav_lon + 1), 2, "coordinate nav_lon"),
        (lambda one: one.assign_coords(depth=one.depth + 1), 2, "coordinate depth"),
        (lambda one: one.assign(t=one.t.assign_attrs(units="degC")), 2, "'degC' and 'K'"),
        (lambda one: one.isel(lat=slice(4)), 2, "sizes"),
        (
            lambda one: one.assign_coords(time=one.time.assign_attrs(units="days since 2001-1-1")),
            0,
            "another time",
        ),
        (lambda one: one.assign(t=one.t.T.assign_attrs(units="kelvin")), 0, ""),
    ],
)
def test_member_files_that_disagree(change, status, words, capsys):
    prior = members(15, units="K").assign_coords(
        time=((), 0, {"units": "days since 2000-1-1"}), depth=((), 5, DOWN)
    )
    files = [prior.assign(nav_lon=prior.lon).isel(member=k) for k in range(3)]
    assert command([*files[:2], change(files[2])], ROW) == status
    said = capsys.readouterr().err
    assert (words in said and "prior2.nc" in said) if words else not said


def test_the_time_bounds_of_a_climatological_ensemble_are_not_analysed():
    files = [members(15).isel(member=k).assign(span=("two", [k, k + 1.0])) for k in range(6)]
    when = {"units": "days since 2000-1-1", "bounds": "span"}
    assert command([one.assign_coords(time=((), k, when)) for k, one in enumerate(files)], ROW) == 0
    assert list(xr.load_dataset("out_004.nc", decode_times=False).span) == [3, 4]


DEEP = members(xr.DataArray([15, 15], {"z": [0, 100]}))
SHALLOW = members(15).assign_coords(time=pd.Timestamp("2020-01-01"), depth=((), 5, DOWN))


@pytest.mark.parametrize(
    ("prior", "table", "words"),
    [
        (
            members(15),
            ROW.replace("2,2", "9,2"),
            "No row was used, so the analysis is the prior: outside the grid in 1",
        ),
        (DEEP.drop_vars("z"), "level," + ROW.replace("\n2", "\n1,2"), "count along it from 0"),
        (members(15).assign_coords(time=("member", pd.date_range("2020", periods=6))), ROW, "differ in time"),
        (
            members(15 + xr.DataArray([0, 9], {"lat": [2, 3]}), valid_max=20).expand_dims(lon=[2]),
            ROW,
            "range right",
        ),
        (members(288), ROW, "273.15 added"),
        (members(60), ROW, "far from the prior"),
        (members(15), ROW.replace("value", "value (K)"), "t has no unit"),
        (DEEP, "depth (m)," + ROW.replace("\n2", "\n5,2"), "levels have no unit"),
        (SHALLOW, "depth," + ROW.replace("\n2", "\n500,2"), "--column level="),
        (SHALLOW, "time," + ROW.replace("\n2", "\n2020-03-01,2"), "--column time="),
        (members(15).where(lambda data: data.lon < 3, 0), ROW.replace("2,2", "2,2.01"), "--mask NAME"),
        (members(15).where(lambda data: (data.lon < 4) | (data.member > 0)), ROW, "only some members"),
    ],
)
def test_a_doubt_is_a_warning_and_with_strict_a_failure(prior, table, words, capsys):
    assert command(prior, table, "--strict", "--report", "rows.csv") == 2
    assert words in capsys.readouterr().err and {path.name for path in Path().iterdir()} == {
        "obs.csv",
        "prior0.nc",
    }
    assert command(prior, table) == 0 and Path("out.nc").exists()
    assert (said := capsys.readouterr().err).startswith("vfp: warning: ") and words in said


def test_units_that_cannot_be_converted_are_both_named(capsys):
    assert command(members(15, units="K"), ROW.replace("value", "value [m/s]")) == 2
    assert "in 'm/s', which cannot be converted to 'K'" in capsys.readouterr().err
    assert command(members(15, units="K"), ROW.replace("value", "value [m/s]"), "--units", "value=K") == 0


def test_the_report_has_every_row_and_no_formula():
    table = "lat,lon,variable,value,qc\n2,2,T,16,good\n2,2,t,,good\n,2,t,1,good\n9,2,t,1,good\n2,2,t,1,bad\n"
    flags = ["--error-std", "0.5", "--report", "rows.csv"]
    assert command(members(15), table + "2,2,=1+1,,good\n2,2,@SUM(A1),,good\n", *flags) == 0
    rows = pd.read_csv("rows.csv", index_col="line", keep_default_na=False)
    assert list(rows.reason[:5]) == ["", "no value", "no position", "outside the grid", "qc is bad"]
    assert list(rows.status[:5]) == ["used", "missing", "missing", "outside", "rejected"]
    assert list(rows.variable[5:]) == ["'=1+1", "'@SUM(A1)"] and list(rows.index) == list(range(2, 9))
    assert float(rows.analysis[2]) == pytest.approx(updated())


def test_predictions_stand_in_for_interpolation(rng, capsys):
    prior = members(0, count=8) + xr.DataArray(rng.normal(size=(8, 5, 5)), dims=("member", "lat", "lon"))
    state = prior.t.values.reshape(8, -1)
    operator = np.array([np.full(25, 0.04), np.eye(25)[12]])
    header = "lat,lon,variable,value,error_std," + ",".join(f"hofx_{k}" for k in range(8, 0, -1))
    radiances = ",".join(map(str, state[::-1] @ operator[0]))
    table = f"{header}\n50,50,radiance,1,0.5,{radiances}\n2,2,t,-1,0.5{',' * 8}\n"
    assert command(prior, table, "--predictions") == 0
    result = xr.load_dataset("out.nc").t.values.reshape(8, -1)
    assert_moments(result, *kalman(state, operator, [1, -1], 0.25 * np.eye(2)), 1e-6)
    assert command(prior.isel(member=slice(7)), table, "--predictions") == 2
    assert "predictions of 8 members and the prior has 7" in capsys.readouterr().err


def test_predictions_are_localized_at_their_own_place_and_level():
    """The second row has no level, so it reaches both."""
    depth = xr.DataArray([5.0, 500], dims="depth", attrs=DOWN)
    prior = members(0 * depth).assign_coords(depth=depth)
    table = {"lat": [0, 4], "lon": [0, 4], "value": [1, 2], "level": [0.5, np.nan], "level_units": "km"}
    table |= {f"predicted_{k + 1}": one for k, one in enumerate(np.linspace(-1, 1, 6))}
    result = vfp.analyze_dataset(prior, table, error_std=0.01, radius_km=100, level_radius=50).dataset.t.mean(
        "member"
    )
    np.testing.assert_allclose([result.sel(lat=k, lon=k) for k in (0, 4)], [[0, 1], [2, 2]], atol=0.01)


def test_inspect(capsys):
    depth = xr.DataArray([5.0, 50], dims="k", attrs=DOWN)
    prior = members(15 + 0 * depth, units="degC").assign_coords(depth=depth)
    prior.assign(mask_rho=(prior.lon < 4) + 0 * prior.lat, total=prior.t.sum(["k", "lat", "lon"])).to_netcdf(
        "a.nc"
    )
    Path("obs.csv").write_text("Latitude,lon,obs (K),height (ft)\n2,2,288,3\n2,2,NA,3\n")
    assert main(["inspect", "a.nc", "obs.csv"]) == 0
    said = capsys.readouterr().out
    prior_words = [
        "6 along member",
        "in degC",
        "regular, 5 by 5",
        "depth in m, from 5 to 50",
        "10 of 50 points missing",
    ]
    table_words = ["lat from Latitude", "no value: 1", "height in ft", "288 K"]
    assert [
        one for one in [*prior_words, "mask_rho", "none: a parameter", *table_words] if one not in said
    ] == []
    assert main(["inspect", "absent.nc"]) == 2


@pytest.mark.parametrize("version", [1, 2, 4, 5, 6])
def test_stored_outputs_are_priors_and_their_settings_are_still_written(version):
    stored = xr.load_dataset(path := ROOT / f"tests/stored/analyzed-{version}.nc")
    assert stored.vfp_format_version == version and command(members(15), ROW) == 0
    now = xr.load_dataset("out.nc")
    np.testing.assert_allclose(now.t, stored.t)
    old, new = (set(json.loads(one.vfp_settings)) for one in (stored, now))
    assert old == new if version == now.vfp_format_version else old < new
    assert command(str(path), ROW) == 0


# One ensemble and one set of observations, written in many ways.

LAT, LON, DEPTH = np.arange(40.0, 44), np.arange(178.0, 183), np.array([5.0, 20, 60])


def as_curvilinear(data):
    lat, lon = (one.values for one in xr.broadcast(data.lat, data.lon))
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return data.assign_coords(
        p=(("y", "x"), lat, {"units": "degree_N"}), q=(("y", "x"), lon, {"units": "degreesE"})
    )


def as_mesh(data):
    data = data.stack(cell=["lat", "lon"]).reset_index("cell")
    return data.assign_coords(
        {one: np.radians(data[one]).assign_attrs(units="radian") for one in ("lat", "lon")}
    )


def as_sigma(data):
    attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: depth depth: h"}
    return data.assign_coords(depth=("depth", -DEPTH / 80, attrs)).assign(h=80 + 0 * data.lat + 0 * data.lon)


GRIDS = [
    lambda data: data,
    lambda data: (
        data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon").sortby("lat", ascending=False)
    ),
    as_curvilinear,
    as_mesh,
    lambda data: data.stack(station=["lat", "lon"]).reset_index("station"),
]
LEVELS = [
    lambda data: data,
    lambda data: data.assign_coords(depth=("depth", -DEPTH, {"units": "metres", "positive": "up"})).sortby(
        "depth"
    ),
    lambda data: data.rename_dims(depth="k"),
    as_sigma,
]
LANDS = [
    lambda data: data,
    lambda data: data.assign(t=data.t.fillna(-999).assign_attrs(valid_min=0.0)),
    lambda data: data.assign(
        t=data.t.fillna(0), mask_rho=data.t.notnull().any(["member", "time", "depth"]) * 1
    ),
]
VALUES = [
    lambda value, error: {"value": value, "error_std": error},
    lambda value, error: {"value (°C)": value - 273.15, "error variance": error**2},
    lambda value, error: {"value [deg F]": (value - 273.15) * 1.8 + 32, "sigma (mK)": 1000 * error},
    lambda value, error: {"obs (K)": value, "error (%)": 100 * error / value},
]
WRITERS = {
    "obs.csv": lambda table, name: table.to_csv(name, sep=";", decimal=","),
    "obs.csv.gz": pd.DataFrame.to_csv,
    "obs.xlsx": pd.DataFrame.to_excel,
    "obs.parquet": pd.DataFrame.to_parquet,
    "obs.nc": lambda table, name: table.to_xarray().to_netcdf(name),
}


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_every_form_gives_the_same_analysis(seed):
    rng = np.random.default_rng(seed)
    grid, levels, land, values, name = (
        one[rng.integers(len(one))] for one in (GRIDS, LEVELS, LANDS, VALUES, list(WRITERS))
    )
    state = 288 + rng.normal(size=(5, 2, 3, 4, 5))
    state[..., 0, 0] = np.nan
    places = {
        "time": pd.to_datetime(["2020-01-01", "2020-01-02"]),
        "depth": ("depth", DEPTH, DOWN),
        "lat": LAT,
        "lon": LON,
    }
    plain = xr.Dataset({"t": (("member", "time", "depth", "lat", "lon"), state, {"units": "K"})}, places)
    lat, lon, depth = rng.choice(LAT[1:], 4), rng.choice(LON, 4), rng.uniform(5, 60, 4)
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1440, 4), "min")
    value, error = 288 + rng.normal(size=4), rng.uniform(0.3, 1, 4)

    points = {
        key: ("row", one) for key, one in {"lat": lat, "lon": lon, "depth": depth, "time": time}.items()
    }
    predicted = plain.t.fillna(0).interp(points).values
    covariance = np.cov(np.c_[predicted, state.reshape(5, -1)].T)
    gain = covariance[4:, :4] @ np.linalg.inv(covariance[:4, :4] + np.diag(error**2))
    right = plain.copy(data={"t": state + (gain @ (value - predicted.mean(axis=0))).reshape(state.shape[1:])})

    zoned = (time + pd.Timedelta("5.5h")).strftime("%Y-%m-%d %H:%M+05:30")
    table = pd.DataFrame(
        {"lat": lat, "lon": lon - 360, "depth (ft)": depth / 0.3048, "time": zoned} | values(value, error)
    )
    WRITERS[name](table, name)
    prior, right = (grid(levels(land(one))) for one in (plain, right))
    prior = prior.transpose(*rng.permutation(list(prior.dims)).tolist())
    assert command(prior, name, "--strict") == 0
    result = xr.load_dataset("out.nc").t.transpose(*right.t.dims)
    np.testing.assert_allclose(result.mean("member"), right.t.mean("member"), atol=1e-6, rtol=0)
