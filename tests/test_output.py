"""What is written is the analysis and says nothing false of itself; what cannot be opened is named."""

import fcntl
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from lookalikes import ROW, command, members

import vfp_nb as vfp
from vfp_nb.cli import analyze
from vfp_nb.cli.main import main
from vfp_nb.io import rewriting
from vfp_nb.io.packing import Packing

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

ROUTES = pytest.mark.parametrize("route", [[], ["--memory", "7kB"]], ids=["in memory", "by tiles"])
HEAD = "lat,lon,value,error_std\n"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def visible():
    return sorted(path.name for path in Path().iterdir())


BYTES = numcodecs.FixedScaleOffset(offset=0, scale=10, dtype="<f8", astype="u1")  # from 0 to 25.5


@pytest.mark.parametrize(
    ("encoding", "row", "flags", "status", "words"),
    [
        ({"filters": [BYTES]}, "26,0.05", [], 2, "is read back as 0."),
        ({"filters": [BYTES]}, "26,0.05", ["--memory", "7kB"], 2, "is read back as 0."),
        ({"filters": [BYTES]}, "24.5,0.05", [], 0, ""),
        ({"filters": [BYTES]}, "24.5,3", [], 0, "rounds off much of its change"),
        ({"filters": [BYTES], "_FillValue": 25.0}, "25,0.001", [], 2, "missing where the analysis has one"),
        ({"dtype": "f2"}, "24.5,9", [], 0, "rounds off much of its change"),
    ],
)
def test_zarr_filters(encoding, row, flags, status, words, capsys):
    members(23.5).to_zarr("p.zarr", zarr_format=2, encoding={"t": encoding})
    assert command("p.zarr", f"{HEAD}2,2,{row}\n", *flags, output="out.zarr") == status
    said = capsys.readouterr().err
    assert words in said if words else not said
    assert visible() == ["obs.csv", *["out.zarr"] * (not status), "p.zarr"]


@ROUTES
@pytest.mark.parametrize("rounding", [{"least_significant_digit": 1}, {"significant_digits": 3}])
def test_netcdf_rounding(rounding, route, capsys):
    members(15).to_netcdf("p.nc", encoding={"t": rounding | {"zlib": True}})
    assert command("p.nc", ROW, "--strict", *route) == 0
    assert command("p.nc", f"{HEAD}2,2,16,5\n", *route) == 0
    assert "rounds off much of its change" in capsys.readouterr().err


def test_a_fault_in_our_own_packing_is_caught_too(monkeypatch, capsys):
    members(15).to_netcdf("p.nc", encoding={"t": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}})
    codes = Packing.codes
    monkeypatch.setattr(Packing, "codes", lambda *given: -codes(*given))
    assert command("p.nc", ROW) == 2 and "does not survive" in capsys.readouterr().err
    assert visible() == ["obs.csv", "p.nc"]


def fms_sum(*fields):
    numbers = [one for field in fields for one in np.ravel(field)]
    return "%16X" % (sum(struct.unpack("Q", struct.pack("d", one))[0] for one in numbers) % 2**64)


@ROUTES
def test_checksums_are_renewed_if_they_can_be_reproduced_and_else_removed(route, capsys):
    for k, t in enumerate(members(15, count=3).t):
        fields = {
            "t": t.assign_attrs(checksum=fms_sum(t), MD5="0" * 32),
            "u": t.assign_attrs(checksum=fms_sum(t, t + 1)),  # with another tile
            "orography": (0 * t).assign_attrs(checksum="1F"),
        }
        xr.Dataset(fields).to_netcdf(f"m{k}.nc", format="NETCDF3_64BIT")
    table = "variable," + ROW.replace("\n2", "\nt,2")
    assert command(["m0.nc", "m1.nc", "m2.nc"], table, "--strict", *route) == 0
    assert "removed the checksums of u, which" in capsys.readouterr().out
    new = xr.load_dataset("out_003.nc")
    assert new.t.attrs == {"checksum": fms_sum(new.t)} and new.t[0, 0] == pytest.approx(15.8 + 0.2**0.5)
    assert not new.u.attrs and new.orography.checksum == "1F"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("p.nc", {"dtype": "f4", "_FillValue": -999}),
        ("p.nc", {"dtype": "i2", "scale_factor": np.float32(0.01), "_FillValue": -1}),
        ("p.zarr", {}),
    ],
)
def test_stated_extremes_are_those_of_the_stored_values(name, encoding):
    prior = members(15, actual_range=[14, 16], data_max=16.0, STATISTICS_MEAN=15.0)
    save = xr.Dataset.to_zarr if "zarr" in name else xr.Dataset.to_netcdf
    save(prior.where(prior.lon < 4), name, encoding={"t": encoding})
    assert command(name, ROW, "--strict", output=f"new_{name}") == 0
    t = xr.load_dataset(f"new_{name}").t
    assert list(t.actual_range) == [t.min(), t.max()] and t.data_max == t.max() > 16.2
    assert "STATISTICS_MEAN" not in t.attrs and np.asarray(t.actual_range).dtype == t.dtype


@pytest.mark.parametrize("memory", [None, "7kB"])
def test_a_dataset_in_python_keeps_nothing_that_would_falsify_it(memory):
    prior = members(23.5, checksum="1F", actual_range=[22.5, 24.5], long_name="warmth")
    prior.t.encoding["filters"] = [BYTES]
    table = {"lat": [2], "lon": [2], "value": [26]}
    vfp.analyze_dataset(prior, table, error_std=0.05, memory=memory).dataset.to_zarr("a.zarr", zarr_format=2)
    t = xr.load_dataset("a.zarr").t
    assert t.attrs == {"long_name": "warmth"} and t.mean() == pytest.approx(26, abs=0.02)


@pytest.mark.parametrize(
    ("pattern", "kept"), [("run/mem{}/RESTART/r.nc", "mem{}/RESTART/r.nc"), ("mem{0}/r{0}.nc", "r{}.nc")]
)
def test_members_of_one_name_keep_their_folders(pattern, kept):
    names = [pattern.format(k) for k in range(3)]
    for k, name in enumerate(names):
        Path(name).parent.mkdir(parents=True)
        members(15, count=3).isel(member=k).to_netcdf(name)
    Path("next").mkdir()
    assert command(names, ROW, "--inflation", "-1", output="next/") == 2 and not list(Path("next").iterdir())
    assert command(names, ROW, output="next/") == 0
    found = [xr.load_dataset(f"next/{kept.format(k)}").t[0, 0] for k in range(3)]
    np.testing.assert_allclose(found, 15.8 + 0.2**0.5 * np.array([-1, 0, 1]))


# Opening.


def test_a_scalar_may_be_named_like_a_dimension():
    members(15).assign(edges=("two", [0, 1])).to_netcdf("p.nc")
    with netCDF4.Dataset("p.nc", "a") as file:
        file.createVariable("two", "i4")[...] = 2
    assert command("p.nc", ROW, "--strict") == 0
    with netCDF4.Dataset("out.nc") as file:
        assert file["edges"].dimensions == ("two",) and file["t"][:].mean() > 15.5


def bare_zarr():
    zarr.open_group("p", mode="w").create_array("t", shape=(2, 2), dtype="f8")


def text_for_a_scale():
    members(15).to_netcdf("p")
    with netCDF4.Dataset("p", "a") as file:
        file["t"].scale_factor = "one"


def spoilt_chunk():
    members(15).to_netcdf("p", encoding={"t": {"fletcher32": True}})
    Path("p").write_bytes(Path("p").read_bytes().replace(struct.pack("d", 16), bytes(8)))


def spoilt_zarr_chunk():
    members(15).to_zarr("p", zarr_format=2)
    Path("p/t/0.0.0").write_bytes(b"not what was compressed")


def cut_zip():
    members(15).to_zarr("store", zarr_format=2)
    Path("p").write_bytes(Path(shutil.make_archive("p", "zip", "store")).read_bytes()[:-40])


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (bare_zarr, "An array in p has no names for its dimensions"),
        (lambda: zarr.create_array("p", shape=(2,), dtype="f8"), "p is a single Zarr array"),
        (lambda: zarr.create_array("p", shape=(2,), dtype="f8", zarr_format=2), "p is a single Zarr array"),
        (text_for_a_scale, "scale_factor of t in p is 'one'"),
        (spoilt_chunk, "The values of t in p cannot be read"),
        (spoilt_zarr_chunk, "The values of t in p cannot be read"),
        (cut_zip, "zip archive"),
        (lambda: Path("p").write_bytes(b"\x0e\x03\x13\x01" + bytes(99)), "Convert HDF4"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_cause(write, words, capsys):
    write()
    assert command("p", ROW) == 2
    assert words in (said := capsys.readouterr().err) and "damaged" not in said and said.count("\n") == 1


def test_a_file_that_another_program_writes_is_not_called_damaged(monkeypatch, capsys):
    members(15).to_netcdf("p.nc")
    with open("p.nc", "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does for a writer
        assert command("p.nc", ROW) == 2
    assert "Another program has p.nc open for writing" in capsys.readouterr().err


HELD = """
import netCDF4
from vfp_nb.cli.main import main
words = ["analyze", "p.nc", "obs.csv", "--method", "ETKF", "-o"]
statuses = [main([*words, "alone.nc", "--memory", "7kB"])]
with netCDF4.Dataset("p.nc") as held:
    statuses += [main([*words, "out.nc", *flags]) for flags in ([], ["--memory", "7kB"], [])]
    print(held["name"][0])
with netCDF4.Dataset("p.nc", "a") as held:
    held["name"][0] = "unflushed"
    statuses += [main([*words, "never.nc"]) for _ in range(2)]
print(statuses)
"""


@pytest.mark.slow
def test_a_prior_with_strings_may_be_open_elsewhere_in_the_process():
    members(15).assign(name=("member", list("abcdef"))).to_netcdf("p.nc")
    Path("obs.csv").write_text(ROW)
    done = subprocess.run([sys.executable, "-c", HELD], capture_output=True, text=True)
    assert done.stdout.endswith("a\n[0, 0, 0, 0, 2, 2]\n") and "open for writing in this" in done.stderr
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), xr.load_dataset("alone.nc"))


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (lambda *_: {}["x"], 1, "does not foresee, at cli/analyze.py"),
        (lambda *_: np.ones(2) + np.ones(3), 2, "(ValueError: operands"),
        (lambda *_: np.empty(2**59), 2, "The memory has run out"),
        (lambda *_: Path("absent/file").read_text(), 2, "Cannot use absent/file: No such file"),
    ],
)
def test_no_bare_python_error(fault, status, words, monkeypatch, capsys):
    monkeypatch.setattr(analyze, "observations_in", fault)
    assert command(members(15), ROW) == status
    assert words in (said := capsys.readouterr().err) and said.count("\n") == 1


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize(("side", "words"), [(10**8, "of disk"), (30_000, "The grid of")])
def test_a_grid_past_the_limits_is_refused_before_any_value_is_read(files, side, words, monkeypatch, capsys):
    for k in range(files):
        with netCDF4.Dataset(f"m{k}.nc", "w") as file:
            for name, size in (("member", 2 // files), ("y", side), ("x", side)):
                file.createDimension(name, size)
            for name, dims in (("lat", ("y", "x")), ("lon", ("y", "x")), ("t", ("member", "y", "x"))):
                file.createVariable(name, "f4", dims, chunksizes=[1, 100, 100][-len(dims) :])
    names = [f"m{k}.nc" for k in range(files)]
    reading = "xarray.backends.netCDF4_.NetCDF4ArrayWrapper.__getitem__"
    monkeypatch.setattr(reading, lambda *_: pytest.fail("a value was read"))
    monkeypatch.setattr("vfp_nb.core.resources._group_limits", lambda: [(2**33, 2**32)])
    assert command(names, ROW) == main(["inspect", *names]) == 2
    assert capsys.readouterr().err.count(words) == 2


@ROUTES
def test_the_route_is_printed_and_not_stored(route, capsys):
    assert command(members(15), ROW, *route) == 0
    [line] = [one for one in capsys.readouterr().out.splitlines() if one.startswith("route: ")]
    assert "transform" in line and ("by tiles" in line) == bool(route)
    assert "route" not in xr.load_dataset("out.nc").vfp_report


@ROUTES
def test_a_prior_that_the_library_will_not_change(route, capsys):
    # Made with h5py.File(track_order=False): t is 15 + linspace(-1, 1, 4) on 5 by 5 degrees.
    shutil.copy(Path(__file__).with_name("no_creation_order.nc"), "p.nc")
    with pytest.raises(OSError, match="Can't write"):
        netCDF4.Dataset(shutil.copy("p.nc", "other.nc"), "r+")
    assert command("p.nc", ROW, "--method", "ETKF", *route) == 0 and not capsys.readouterr().err
    result = xr.load_dataset("out.nc")
    variance = np.linspace(-1, 1, 4).var(ddof=1)
    np.testing.assert_allclose(result.t.mean("member"), 15 + variance / (variance + 0.25), rtol=1e-6)
    assert (result.title, result.t.units, result.t.encoding["chunksizes"]) == (
        "made with h5py",
        "degC",
        (1, 5, 5),
    )


def contents(group):
    """All that the library tells of a group, as text."""
    group.set_auto_maskandscale(False)
    variables = [
        (one, one.__dict__, one.filters(), one.chunking(), one.endian(), np.asarray(one[...]).tolist())
        for one in group.variables.values()
    ]
    return repr([group.__dict__, group.dimensions, variables, *map(contents, group.groups.values())])


def test_a_file_that_is_written_anew_keeps_everything(monkeypatch):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.setncatts({"names": ["a", "b"], "count": np.int16(3), "place": "Tromsø"})
        for name, size in (("time", None), ("empty", None), ("x", 64)):
            file.createDimension(name, size)
        values = np.arange(3 * 64).reshape(3, 64)
        for name in ("zlib", "zstd", "szip"):
            one = file.createVariable(name, "i4", ("time", "x"), name, chunksizes=(2, 32), fill_value=7)
            one[:] = values
            one.scale_factor = np.float32(0.5)
        file.createVariable("big", ">f8", "x", endian="big", fletcher32=True, fill_value=False)[:] = values[1]
        file.createVariable("scalar", "f4")[...] = 2
        file.createVariable("none", "f4", "empty")
        file.createVariable("letters", "S1", "x")[:2] = [b"a", b"b"]
        file.createVariable("words", str, "time")[1] = "word"
        sky = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1})
        inner = file.createGroup("inner")
        inner.createVariable("cover", sky, "time")[:] = np.array([0, 1, 0], "u1")
        pair = inner.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
        inner.createVariable("pairs", pair, "time")[:] = np.ones(3, pair.dtype)
        inner.createVariable("ragged", inner.createVLType("i4", "row"), "time")[2] = np.arange(4, dtype="i4")
    monkeypatch.setattr(rewriting, "_BLOCK", 10)
    rewriting.rewrite(Path("a.nc"), Path("b.nc"))
    with netCDF4.Dataset("a.nc") as old, netCDF4.Dataset("b.nc") as new:
        assert contents(new) == contents(old)
