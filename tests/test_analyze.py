"""Gridded data, and the analyze command."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import assert_moments, kalman

import vfp_nb as vfp
from vfp_nb.cli.main import main

TABLE = "lat,lon,value,error_std\n5,175,1.5,0.3\n-2,-172,-1,0.3\n0,160,NA,0.3\n60,0,1,0.3\n20,150,1,0.3\n"


@pytest.fixture
def prior(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("obs.csv").write_text(TABLE)
    values = rng.normal(size=(12, 5, 6)).round(2)
    values[:, 4, 0] = np.nan
    return xr.Dataset(
        {
            "sst": (("member", "lat", "lon"), values, {"units": "K"}),
            "depth": (("lat", "lon"), rng.integers(0, 99, (5, 6), dtype="i4")),
        },
        {"lat": np.arange(-20.0, 21, 10), "lon": np.arange(150.0, 201, 10)},
        {"title": "a test"},
    )


def analyze(*arguments):
    return main(["analyze", *arguments])


def expected(prior):
    return vfp.analyze_dataset(prior, vfp.read_observations("obs.csv"), radius_km=900).dataset.sst


@pytest.mark.parametrize("flags", [[], ["--radius-km", "900"]])
def test_the_command_runs_the_mixture_flow(prior, flags):
    (prior := xr.concat([prior.sst, prior.sst**2, -prior.sst], "member")).to_netcdf("prior.nc")
    assert analyze("prior.nc", "obs.csv", "-o", "out.nc", "--method", "MVFP", *flags) == 0
    before, after = (one.interp(lat=5, lon=175) for one in (prior, xr.load_dataarray("out.nc")))
    assert abs(after.mean() - 1.5) < 0.4 * abs(before.mean() - 1.5) and after.std() < 0.6 * before.std()


def test_the_command_gives_the_kalman_analysis_and_keeps_the_rest(prior, capsys):
    prior.to_netcdf("prior.nc")
    assert analyze("prior.nc", "obs.csv", "-o", "out.nc", "--plot", "map.png") == 0
    assert "2 used, 1 missing, 2 outside the domain, 0 suspect" in capsys.readouterr().out
    result, sea = xr.load_dataset("out.nc"), np.isfinite(prior.sst[0].to_numpy())
    matrix = np.zeros((2, 5, 6))
    matrix[0, 2:4, 2:4], matrix[1, 1:3, 3:5] = 0.25, np.outer([0.2, 0.8], [0.2, 0.8])
    assert_moments(
        result.sst.to_numpy()[:, sea],
        *kalman(prior.sst.to_numpy()[:, sea], matrix[:, sea], [1.5, -1], 0.09 * np.eye(2)),
        1e-6,
    )
    assert (
        result.depth.identical(prior.depth)
        and result.sst.attrs == {"units": "K"}
        and result.title == "a test"
    )
    assert result.sst[:, 4, 0].isnull().all() and json.loads(result.vfp_settings)["method"] == "GVFP"
    assert sorted(path.name for path in Path().iterdir()) == ["map.png", "obs.csv", "out.nc", "prior.nc"]


def curvilinear(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    data = data.rename(lat="y", lon="x").drop_vars(["y", "x"])
    return data.assign_coords(
        nav_lat=(("y", "x"), lat.data), nav_lon=(("y", "x"), (lon.data + 180) % 360 - 180)
    )


LAYOUTS = {
    "members last": lambda data: data.transpose("lon", "lat", "member"),
    "descending latitude": lambda data: data.sortby("lat", ascending=False),
    "descending longitude": lambda data: data.sortby("lon", ascending=False),
    "date line": lambda data: data.assign_coords(lon=(data.lon + 180) % 360 - 180),
    "date line, sorted": lambda data: data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon"),
    "singletons": lambda data: data.expand_dims(zlev=[0.0], time=[59.0]).assign_coords(
        time=("time", [59.0], {"units": "days since 0001-01-01", "calendar": "360_day"})
    ),
    "other names": lambda data: data.rename(member="realization", lat="Latitude", lon="Longitude"),
    "single precision": lambda data: data.assign(sst=data.sst.astype("f4")),
    "curvilinear": curvilinear,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("flavour", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_layouts_give_the_same_analysis(prior, layout, flavour):
    LAYOUTS[layout](prior).to_netcdf("prior.nc", format=flavour)
    assert (
        analyze(
            "prior.nc",
            "obs.csv",
            "-o",
            "out.nc",
            "--radius-km",
            "900",
            "--variable",
            "sst",
            "--plot",
            "map.png",
        )
        == 0
    )
    wanted, found = (
        LAYOUTS[layout](prior.assign(sst=expected(prior))).sst,
        xr.load_dataset("out.nc", decode_times=False).sst,
    )
    assert found.dims == wanted.dims and found.dtype == wanted.dtype
    np.testing.assert_allclose(found, wanted, atol=0.05 if layout == "curvilinear" else 1e-5)


@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0},
        {"_FillValue": None},
        {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767},
    ],
)
def test_fill_values_and_an_analysis_beyond_the_packed_range(prior, encoding):
    prior.sst.attrs["valid_range"] = [-400, 400]
    prior.to_netcdf("prior.nc", encoding={"sst": encoding})
    Path("obs.csv").write_text("lat,lon,value,error_std\n0,170,900,0.01\n")
    assert analyze("prior.nc", "obs.csv", "-o", "out.nc") == 0
    result = xr.load_dataset("out.nc").sst
    assert (
        abs(result.sel(lat=0, lon=170).mean() - 900) < 1
        and result.isnull().sum() == 12
        and "valid_range" not in result.attrs
    )


@pytest.mark.parametrize("kept", [False, True])
def test_one_file_for_each_member(prior, kept):
    names = [f"m{k:02}.nc" for k in range(12)]
    for k, name in enumerate(names):
        prior.assign_coords(member=range(12)).isel(member=[k] if kept else k).to_netcdf(name)
    assert analyze(*names, "obs.csv", "-o", "out.nc", "--radius-km", "900") == 0
    np.testing.assert_allclose(
        [xr.load_dataset(f"out_{k + 1:03}.nc").sst.squeeze() for k in range(12)], expected(prior)
    )


@pytest.mark.filterwarnings("ignore:z does not say what kind")
def test_variables_levels_and_times_in_a_360_day_calendar(prior):
    deep = prior.sst + xr.DataArray([0, 10], {"z": [0, 100]}) + xr.DataArray([0, 4], {"time": [58, 60]})
    deep.time.attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    data = prior.assign(temp=deep, salt=abs(prior.sst))
    Path("obs.csv").write_text(
        "lat,lon,value,variable,depth,time\n0,170,5,TEMP,25,2000-02-30\n0,170,0.0,salt,,\n0,170,5,temp,500,2000-02-30\n0,170,5,temp,25,2000-01-31\n"
    )
    for given in (data, xr.decode_cf(data)):
        report = vfp.analyze_dataset(
            given, vfp.read_observations("obs.csv"), error_std=0.1, bounds={"salt": (0, None)}
        )
        assert (
            list(report.observations.status) == ["used", "used", "outside", "outside"]
            and report.dataset.salt.min() >= 0
        )
        assert report.observations.prior.iloc[0] == pytest.approx(
            float(prior.sst.sel(lat=0, lon=170).mean()) + 2.5 + 2
        )


def test_no_usable_observation_returns_the_prior(prior, capsys):
    prior.to_netcdf("prior.nc")
    for table in ("lat,lon,value,error_std\n", "lat,lon,value,error_std\n0,170,NA,\n"):
        Path("obs.csv").write_text(table)
        assert (
            analyze("prior.nc", "obs.csv", "-o", "out.nc", "--inflation", "2") == 0
            and "unchanged" in capsys.readouterr().out
        )
        assert xr.load_dataset("out.nc").sst.identical(prior.sst)


def test_a_dask_scheduler_gives_the_same_file(prior):
    from distributed import LocalCluster

    prior.to_netcdf("prior.nc")
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert (
            analyze(
                "prior.nc",
                "obs.csv",
                "-o",
                "out.nc",
                "--radius-km",
                "900",
                "--scheduler",
                cluster.scheduler_address,
            )
            == 0
        )
    np.testing.assert_allclose(xr.load_dataset("out.nc").sst, expected(prior))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("prior.nc obs.csv -o prior.nc", "would replace the input"),
        ("prior.nc obs.csv -o link.nc", "would replace the input"),
        ("prior.nc obs.csv -o .", "would replace the input"),
        ("prior.nc obs.csv -o out.nc --plot obs.csv", "must end in"),
        ("prior.nc obs.csv -o nowhere/out.nc", "no folder"),
        ("absent.nc obs.csv -o out.nc", "no file"),
        ("obs.csv prior.nc -o out.nc", "not a netCDF file"),
        ("cut4.nc obs.csv -o out.nc", "truncated"),
        ("cut3.nc obs.csv -o out.nc", "truncated"),
        ("prior.nc one.nc -o out.nc", "is netCDF"),
        ("one.nc obs.csv -o out.nc", "no member dimension"),
        ("one.nc prior.nc obs.csv -o out.nc", "holds 12 members"),
        ("one.nc one.nc obs.csv -o out.nc", "occurs twice"),
        ("huge.nc obs.csv -o out.nc", "GiB"),
        ("prior.nc obs.csv -o out.nc --variable rain", "no variable 'rain'"),
        ("prior.nc obs.csv -o out.nc --method best", "Unknown method"),
        ("prior.nc obs.csv -o out.nc --radius-km -1", "radius"),
        ("prior.nc obs.csv -o out.nc --bounds sst=1", "LOWER:UPPER"),
        ("prior.nc obs.csv -o out.nc --column error_std=", "Line 2 has a value but no error_std"),
        ("prior.nc obs.csv", "required"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(prior, capsys, command, cause):
    import netCDF4

    (
        prior.to_netcdf("prior.nc"),
        prior.isel(member=0).to_netcdf("one.nc"),
        Path("link.nc").symlink_to("prior.nc"),
    )
    for name, flavour in (("cut4.nc", "NETCDF4"), ("cut3.nc", "NETCDF3_64BIT")):
        prior.to_netcdf(name, format=flavour, unlimited_dims=["member"])
        Path(name).write_bytes(Path(name).read_bytes()[:-100])
    with netCDF4.Dataset("huge.nc", "w") as file:  # declares 40 TB and stores nothing
        dims = [
            file.createDimension(name, size).name
            for name, size in (("member", 1000), ("y", 10**5), ("x", 10**5))
        ]
        file.createVariable("sst", "f4", dims, chunksizes=(1, 100, 100))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert analyze(*command.split()) == 2
    message = capsys.readouterr().err
    assert cause in message and message.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
