"""Priors larger than memory: the analysis by tiles is the one in memory, and survives being stopped."""

import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_moments, kalman
from hypothesis import given
from hypothesis import strategies as st
from lookalikes import DOWN, ROW, command, members

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.grids.blocks import block_shape, blocks
from vfp_nb.grids.doubts import doubts
from vfp_nb.grids.missing import extremes, refuse_fills
from vfp_nb.tiled.pieces import Pieces
from vfp_nb.tiled.tile import Tile

LOCAL = ["--radius-km", "300"]
SMALL = ["--memory", "100kB"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VFP_THREADS", "2")


@pytest.fixture
def ocean(rng):
    """Two fields with a coast, in different precisions and orders, and a table that is saved as obs.csv."""
    places = {"depth": ("depth", [5.0, 50, 200], DOWN), "lat": np.arange(9.0), "lon": np.arange(11.0)}
    common = rng.normal(size=(8, 1, 1, 1))
    t = xr.DataArray(10 + common + rng.normal(size=(8, 3, 9, 11)), places, ("member", "depth", "lat", "lon"))
    ice = abs(t.isel(depth=0, drop=True) - 10).astype("f4").transpose("lon", "member", "lat")
    table = pd.DataFrame({"lat": rng.uniform(-1, 8, 40), "lon": rng.uniform(0, 10, 40), "error_std": 0.5})
    table["depth"], table["variable"] = rng.uniform(0, 200, 40), ["t", "t", "t", "ice"] * 10
    table.loc[table.variable == "ice", "depth"] = np.nan
    table.assign(value=np.where(table.variable == "t", 11, 1) + rng.normal(0, 0.3, 40)).to_csv(
        "obs.csv", index=False
    )
    return xr.Dataset({"t": t, "ice": ice}).where((t.lat < 6) | (t.lon < 7)).assign_attrs(title="an ocean")


@pytest.fixture
def moved(monkeypatch):
    """The shapes of the tiles that have been moved in this process."""
    shapes, original = [], Tile.moved
    monkeypatch.setattr(Tile, "moved", lambda tile, *rest: shapes.append(tile.shape) or original(tile, *rest))
    return shapes


def analyze(*words):
    return main(["analyze", *words])


def assert_same(found, expected, tolerance=3e-5):
    found, expected = (
        one if isinstance(one, xr.Dataset) else xr.load_dataset(one) for one in (found, expected)
    )
    xr.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    assert [(one.dtype, one.attrs.keys()) for one in found.values()] == [
        (one.dtype, one.attrs.keys()) for one in expected.values()
    ]


def hidden():
    return [path.name for path in Path().glob(".*")]


@pytest.mark.parametrize(
    "flags",
    [
        "--method ETKF",
        "--radius-km 300 --level-radius 60 --inflation 1.1 --plot map.png",
        "--radius-km 300 --error student --bounds ice=0:",
        "--error cauchy --bounds ice=0: --superob-km 400",
        "--radius-km 300 --method MVFP",
    ],
)
def test_tiles_give_the_analysis_in_memory(ocean, flags, moved, capsys):
    ocean.to_netcdf("prior.nc")
    assert analyze("prior.nc", "obs.csv", "-o", "whole.nc", "--report", "whole.csv", *flags.split()) == 0
    assert not moved
    assert (
        analyze(
            "prior.nc",
            "obs.csv",
            "-o",
            "tiles.nc",
            "--report",
            "tiles.csv",
            "--memory",
            "100kB",
            *flags.split(),
        )
        == 0
    )
    assert len(moved) > 3 and not hidden()
    assert_same("tiles.nc", "whole.nc")
    pd.testing.assert_frame_equal(pd.read_csv("tiles.csv"), pd.read_csv("whole.csv"), atol=3e-5)
    lines = capsys.readouterr().out.splitlines()
    assert (
        lines[:2] == lines[len(lines) // 2 :][:2]
        and abs(xr.load_dataset("tiles.nc").ice - ocean.ice).max() > 0.1
    )


def test_tiles_give_the_kalman_analysis(rng, moved):
    prior = members(0, count=12) + rng.normal(size=(12, 5, 5))
    assert (
        command(prior, "lat,lon,value,error_std\n1.5,2.5,2,0.5\n", "--memory", "10kB") == 0 and len(moved) > 4
    )
    matrix = np.zeros((5, 5))
    matrix[1:3, 2:4] = 0.25
    exact = kalman(prior.t.values.reshape(12, -1), matrix.reshape(1, -1), [2], [[0.25]])
    assert_moments(xr.load_dataset("out.nc").t.values.reshape(12, -1), *exact, 1e-9)


def saved(ocean, kind):
    packed = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.0, "_FillValue": -32767}
    if kind == "classic":
        ocean.to_netcdf("prior.nc", format="NETCDF3_64BIT", encoding={"t": {"_FillValue": -999.0}})
    elif kind == "a chunk for each member":
        ocean.to_netcdf("prior.nc", encoding={"t": {"zlib": True, "chunksizes": (1, 3, 9, 11)}})
    elif kind == "packed":  # so tightly that the analysis does not fit
        ocean.assign(t=ocean.t.clip(7, 10.5)).to_netcdf(
            "prior.nc", encoding={"t": packed | {"add_offset": 7.3}}
        )
    elif kind == "zarr":
        ocean.to_zarr("prior.zarr", zarr_format=2, encoding={"t": {"chunks": (4, 2, 4, 5)}})
        return ["prior.zarr"]
    else:
        for k in range(8):
            one = ocean.isel(member=[k] if kind == "members" else k)
            one = one.transpose(*reversed(list(one.dims))) if k == 3 else one
            one.to_netcdf(
                f"m{k}.nc",
                encoding={"t": packed | {"add_offset": 10 + k / 10, "scale_factor": 3e-4}} if k % 2 else {},
            )
        return [f"m{k}.nc" for k in range(8)]
    return ["prior.nc"]


@pytest.mark.parametrize("kind", ["classic", "a chunk for each member", "packed", "zarr", "members"])
def test_each_kind_of_file(ocean, kind, moved, capsys):
    names, said = saved(ocean, kind), []
    for output, flags in (("whole/", []), ("tiles/", SMALL)):
        Path(output).mkdir()
        assert analyze(*names, "obs.csv", "-o", output, *LOCAL, *flags) == 0
        said.append(capsys.readouterr().err)
    assert moved and sorted(os.listdir("tiles")) == names and said[0][:40] == said[1][:40]
    assert ("does not fit its packing" in said[1]) == (kind == "packed")
    for name in names:
        assert_same(f"tiles/{name}", f"whole/{name}", 4e-4 if kind in ("packed", "members") else 3e-5)


def spoilt(where, value, **attrs):
    prior = members(15.0 + xr.DataArray(np.arange(5.0), {"lon": np.arange(5.0)}), **attrs).transpose(
        "member", "lat", "lon"
    )
    prior.t.values[where] = value
    return prior


SEA = (("lat", "lon"), np.tile([1, 1, 1, 0, 0], (5, 1)))
AWKWARD = {
    "is infinite in member 4": spoilt(np.s_[4, 4, 4], np.inf),
    "no values in member 2": spoilt(np.s_[2], np.nan),
    "only some members at 10 points": spoilt(np.s_[2, 3:], np.nan),
    "--fill=-999": spoilt(np.s_[:, 4, 4], -999),
    "varied values": spoilt(np.s_[0, :, 0], np.arange(50, 55), valid_max=40.0),
    "0 in all members": spoilt(np.s_[:, :, 3:], 0),
    "15 values": spoilt(np.s_[:, :, 3:], 0).assign(mask=SEA),
    "25 values": spoilt(np.s_[:2, :, 3:], 0).assign(mask=SEA),  # only the first members suggest land
    "leaves its valid range": spoilt(np.s_[:, 0, 0], 99, valid_min=13.9, valid_max=50.0),
    "No row was used": spoilt(np.s_[:, 1:4], np.nan),
}


@pytest.mark.parametrize("word", AWKWARD)
def test_refusals_and_warnings_do_not_depend_on_the_tiles(word, capsys):
    table, said = "lat,lon,value,error_std\n2,2.4,13,0.1\n", []
    for output, flags in (("whole.nc", []), ("tiles.nc", ["--memory", "6kB"])):
        status = command(AWKWARD[word], table, *flags, output=output)
        said.append((status, "".join(capsys.readouterr()).replace(output, "").replace(", by tiles", "")))
    assert said[0] == said[1] and word in said[1][1] and not hidden()
    if status == 0:
        assert_same("tiles.nc", "whole.nc", 1e-9)


def test_predictions_in_the_table_and_a_parameter_with_no_grid(ocean, rng):
    table = pd.read_csv("obs.csv")
    for k in range(8):
        table[f"hofx_{k + 1}"] = np.where(table.index % 3, np.nan, table.value + rng.normal(size=40))
    table.to_csv("obs.csv", index=False)
    for prior, flags in (
        (ocean, [*LOCAL, "--level-radius", "80"]),
        (ocean.assign(drag=ocean.t[:, 0, 0, 0].drop_vars(ocean.coords)), []),
    ):
        for name, more in (("whole", []), ("tiles", SMALL)):
            assert (
                command(
                    prior,
                    "obs.csv",
                    "--predictions",
                    "--report",
                    f"{name}.csv",
                    *flags,
                    *more,
                    output=f"{name}.nc",
                )
                == 0
            )
        assert_same("tiles.nc", "whole.nc")
        pd.testing.assert_frame_equal(pd.read_csv("tiles.csv"), pd.read_csv("whole.csv"), atol=3e-5)


@pytest.mark.parametrize(("chunks", "memory"), [({"lat": 4}, None), ({"member": 1}, 20_000), (None, "100kB")])
def test_a_dask_dataset_gives_a_graph(ocean, chunks, memory, moved):
    ocean.t.attrs["valid_max"], ocean.t[:, 0, 0, 0] = 30.0, 99
    table, options = vfp.read_observations("obs.csv"), {"radius_km": 300, "level_radius": 60}
    whole = vfp.analyze_dataset(ocean, table, **options)
    lazy = vfp.analyze_dataset(ocean.chunk(chunks) if chunks else ocean, table, memory=memory, **options)
    assert lazy.dataset.t.chunks and lazy.dataset.ice.dims == ocean.ice.dims and lazy.analysis.converged
    assert repr(lazy).splitlines()[:2] == repr(whole).splitlines()[:2]
    pd.testing.assert_frame_equal(lazy.observations, whole.observations, atol=3e-5)
    assert_same(
        lazy.dataset.compute(),
        whole.dataset.assign(t=whole.dataset.t.where(ocean.t < 30).drop_attrs(deep=False)),
    )
    np.testing.assert_allclose(lazy.analysis.mean, whole.analysis.mean)


def test_other_methods_take_a_dask_dataset_whole(ocean):
    table = vfp.read_observations("obs.csv")
    whole, lazy = (vfp.analyze_dataset(one, table, "EnKF", rng=1) for one in (ocean, ocean.chunk(lat=4)))
    assert_same(lazy.dataset, whole.dataset, 0)


def test_a_large_array_is_analysed_by_tiles_into_an_array(rng, moved):
    values = rng.standard_normal((10, 1000, 1000), "f4")
    prior = xr.DataArray(
        values, {"lat": np.arange(1000) / 20, "lon": np.arange(1000) / 20}, ("member", "lat", "lon")
    )
    report = vfp.analyze_dataset(prior, {"lat": [1], "lon": [2], "value": [3]}, error_std=1)
    expected = vfp.GaussianVFP(mixing=0).analyze(
        values[:, 20], vfp.Observation(3, vfp.GaussianError(std=1), [40])
    )
    np.testing.assert_allclose(report.dataset[:, 20], expected.ensemble, atol=1e-5)
    assert len(moved) > 1 and np.array_equal(report.analysis.ensemble, report.dataset.values.reshape(10, -1))


@pytest.mark.slow
def test_nothing_of_the_size_of_the_state_is_held(rng):
    places = {"depth": ("depth", np.arange(20.0), DOWN), "lat": np.arange(200) / 4, "lon": np.arange(400) / 4}
    prior = xr.Dataset({"t": (("member", *places), rng.standard_normal((10, 20, 200, 400), "f4"))}, places)
    prior["mask"] = (prior.lat + prior.lon > 3).astype(int)
    names = [f"m{k}.nc" for k in range(10)]
    for k, name in enumerate(names):
        prior.isel(member=k).to_netcdf(name)
    table, flags = "lat,lon,depth,value,error_std\n2,2,3,1,1\n", ["--radius-km", "50", "--level-radius", "2"]
    assert (
        command(prior.isel(lat=slice(12), lon=slice(12)), table, *flags, *SMALL) == 0
    )  # loads the libraries
    tracemalloc.start()
    status, peak = command(names, table, *flags, "--memory", "30MB"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 0 and peak < 30e6 < prior.t.nbytes / 2


def stopping(monkeypatch, after, error):
    original, count = Pieces.put, iter(range(10**6))

    def put(*arguments):
        if next(count) >= after:
            raise error
        original(*arguments)

    monkeypatch.setattr(Pieces, "put", put)


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 2)])
def test_an_interrupted_analysis_skips_its_finished_tiles(ocean, moved, error, status, capsys):
    ocean.to_netcdf("prior.nc")
    before, words = Path("prior.nc").read_bytes(), ["prior.nc", "obs.csv", *LOCAL, "--memory", "100kB", "-o"]
    assert analyze(*words, "unbroken.nc") == 0
    total = len(moved)
    with pytest.MonkeyPatch.context() as patch:
        stopping(patch, 4, error)
        assert analyze(*words, "out.nc", "--report", "rows.csv") == status
    assert sorted(os.listdir()) == [".out.nc.tiles", "obs.csv", "prior.nc", "unbroken.nc"]
    torn = next(Path(".out.nc.tiles").rglob("*.npy"))
    torn.write_bytes(torn.read_bytes()[:-8])
    moved.clear()
    assert analyze(*words, "out.nc", "--memory", "200kB") == 0  # other memory keeps the old tiles
    assert len(moved) == total - 3 and f"resumed: 3 of {total} tiles" in capsys.readouterr().out
    assert xr.load_dataset("out.nc").identical(xr.load_dataset("unbroken.nc"))
    assert Path("prior.nc").read_bytes() == before and not hidden()


@pytest.mark.parametrize("change", ["prior", "table", "flag"])
def test_tiles_of_other_inputs_are_not_taken_up(ocean, change):
    ocean.to_netcdf("prior.nc")
    words = ["prior.nc", "obs.csv", *LOCAL]
    with pytest.MonkeyPatch.context() as patch:
        stopping(patch, 2, KeyboardInterrupt())
        assert analyze(*words, *SMALL, "-o", "out.nc") == 130
    if change == "prior":  # with its size and its time of modification as they were
        old = os.stat("prior.nc")
        with netCDF4.Dataset("prior.nc", "a") as file:
            file["t"][0] += 1
        os.utime("prior.nc", ns=(old.st_atime_ns, old.st_mtime_ns))
    Path("obs.csv").write_text(
        Path("obs.csv").read_text().replace(",0.5,", ",0.4," if change == "table" else ",0.5,")
    )
    words += ["--inflation", "1.2"] * (change == "flag")
    assert analyze(*words, *SMALL, "-o", "out.nc") == analyze(*words, "-o", "whole.nc") == 0
    assert_same("out.nc", "whole.nc")


def waited_for(pattern, count, alive):
    while len(list(Path().glob(pattern))) < count and alive():
        time.sleep(0.002)


@pytest.mark.slow
def test_a_killed_command_is_resumed_and_a_running_one_is_left_alone(ocean, capsys):
    ocean.to_netcdf("prior.nc")
    words = ["prior.nc", "obs.csv", "--memory", "10kB", "-o", "out.nc"]
    code = "import sys; from vfp_nb.cli.main import main; main(sys.argv[1:])"
    with subprocess.Popen([sys.executable, "-c", code, "analyze", *words]) as process:
        try:
            waited_for(".out.nc.tiles/*/*/[0-9]*.npy", 5, lambda: process.poll() is None)
            process.send_signal(signal.SIGSTOP)
            assert analyze(*words) == 2 and "Another analysis is writing" in capsys.readouterr().err
        finally:
            process.kill()
    assert not Path("out.nc").exists()
    assert analyze(*words) == analyze("prior.nc", "obs.csv", "-o", "whole.nc") == 0
    assert "resumed" in capsys.readouterr().out and not hidden()
    assert_same("out.nc", "whole.nc")


@pytest.mark.slow
def test_workers_read_and_write_for_themselves_and_one_may_die(ocean, monkeypatch):
    from distributed import Client, LocalCluster

    ocean.to_netcdf("prior.nc")
    names, table = saved(ocean, "members"), vfp.read_observations("obs.csv")
    Path("whole").mkdir(), Path("tiles").mkdir()
    assert (
        analyze("prior.nc", "obs.csv", "-o", "whole.nc", *LOCAL)
        == analyze(*names, "obs.csv", "-o", "whole")
        == 0
    )
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as cluster,
        Client(cluster) as client,
    ):
        victim, finished, killed = min(client.run(os.getpid).values()), threading.Event(), []

        def kill():
            waited_for(".out.nc.tiles/*/*/[0-9]*.npy", 5, lambda: not finished.is_set())
            killed.append(not finished.is_set() and not os.kill(victim, signal.SIGKILL))

        with monkeypatch.context() as patch:
            for owner, name in ((Tile, "survey"), (Tile, "moved"), (Pieces, "read"), (Pieces, "put")):
                patch.setattr(owner, name, lambda *_: pytest.fail("the client has seen the state"))
            flags = ["--scheduler", cluster.scheduler_address, "--memory"]
            (killer := threading.Thread(target=kill)).start()
            status = analyze("prior.nc", "obs.csv", "-o", "out.nc", *LOCAL, *flags, "50kB")
            finished.set(), killer.join()
            assert (
                status == 0
                and killed == [True]
                and analyze(*names, "obs.csv", "-o", "tiles", *flags, "200kB") == 0
            )
            with xr.open_dataset("prior.nc", chunks={"member": 1}) as lazy:
                found = vfp.analyze_dataset(lazy, table, radius_km=300, memory="300kB").dataset.compute()
    for one, other in (("out.nc", "whole.nc"), (found, "whole.nc"), ("tiles/m2.nc", "whole/m2.nc")):
        assert_same(one, other)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--memory 2", "such as 2GB"),
        ("--memory lots", "such as 2GB"),
        ("--superob-km 0", "superob_km"),
        ("--memory 9kB --bounds s=0:", "not among"),
    ],
)
def test_bad_flags(flags, cause, capsys):
    assert (
        command(members(15), ROW, *flags.split()) == 2 and cause in capsys.readouterr().err and not hidden()
    )


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), max_size=4), st.integers(1, 500))
def test_blocks_cover_an_array_once_and_fit(axes, most):
    sizes, chunks = [max(one) for one in axes], [min(one) for one in axes]
    shape, count = block_shape(sizes, chunks, most), np.zeros(sizes)
    for block in blocks(sizes, shape):
        count[block] += 1
    assert (count == 1).all() and np.prod(shape) <= most
    assert np.prod(chunks) > most or all(a % b == 0 or a == size for a, b, size in zip(shape, chunks, sizes))


@given(
    st.lists(
        st.lists(st.sampled_from([1.0, 600, -700, 999, -999, 1e15]), min_size=2, max_size=2),
        min_size=2,
        max_size=9,
    )
)
def test_witnesses_decide_as_the_whole_does(columns):
    def verdict(values):
        try:
            return refuse_fills("t", values)
        except ValueError as error:
            return str(error)

    values = np.transpose(columns)
    assert verdict(
        extremes(np.hstack([extremes(half) for half in np.array_split(values, 2, axis=1)]))
    ) == verdict(values)


def test_superobservations(ocean, rng):
    """Rows at one place lose nothing by being averaged, and those of other levels are kept apart."""
    sites = pd.DataFrame(
        {"lat": [2.2, 2.2, 4.6], "lon": [3.3, 3.3, 1.1], "level": [5, 200, 40], "variable": "t"}
    )
    table = pd.concat([sites] * 50, ignore_index=True)
    table = table.assign(value=rng.normal(11, 1, 150), error_std=rng.uniform(1, 5, 150))
    with doubts():
        each, averaged = (
            vfp.analyze_dataset(ocean, table, radius_km=300, superob_km=side) for side in (None, 20)
        )
    assert_same(averaged.dataset, each.dataset)
    assert "150 used" in repr(averaged) and "averaged into 3 observations" in repr(averaged)
    assert (averaged.observations.groupby("superob")["level"].nunique() == 1).all()
