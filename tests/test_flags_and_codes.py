"""Flags, codes and packed numbers are used or named, and sound files pass in silence."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.grids.doubts import InputWarning
from vfp_nb.grids.missing import Storage, unpacked
from vfp_nb.io.stores import open_store

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
HOURS = {"units": "hours since 2020-01-01"}
STATES = {"flag_values": [0, 1, 2], "flag_meanings": "unfrozen frozen melting"}
VALUES = [1.5, 2.5, 3.5]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(variables, **options):
    """Read sm from a file that holds these numbers and attributes, exactly as they are given."""
    with netCDF4.Dataset("obs.nc", "w") as file:
        file.createDimension("obs", 3)
        usual = {"lat": ([2.0] * 3, {}), "lon": ([2.0] * 3, {}), "time": ([0, 1, 2], HOURS)}
        for name, (values, attributes) in (usual | {"sm": (VALUES, {})} | variables).items():
            variable = file.createVariable(name, np.asarray(values).dtype, "obs")
            variable[:] = values
            variable.setncatts(attributes)
    return vfp.read_observations("obs.nc", columns={"value": "sm"}, **options)


def station(content, **options):
    Path("obs.txt").write_text(content)
    return vfp.read_observations("obs.txt", position=(2, 2), columns={"value": "DD"}, **options)


@pytest.mark.parametrize(
    "name, attributes",
    [("ssf", STATES), ("x", {"description": "Status of the receiver"}), ("pump_status", {}), ("icflag", {})],
)
def test_whatever_speaks_of_flags_is_named_unless_constant_or_anothers(name, attributes):
    with pytest.warns(InputWarning, match=name):
        series({name: ([0, 1, 2], attributes)})
    series({name: ([1, 1, 1], attributes)})
    series({name: ([0, 1, 2], attributes), "rain": (VALUES, {"ancillary_variables": name})})


def test_a_column_of_status_is_named():
    with pytest.warns(InputWarning, match="pump_status"):
        station("DD,pump_status\n1,0\n2,3\n")
    station("DD,pump,pump_status\n1,5,0\n2,6,3\n")


@pytest.mark.parametrize("link", ["wet", "other, wetland_fraction"])
def test_what_an_attribute_lists_is_named(link):
    with pytest.warns(InputWarning, match="wet "):
        series({"sm": (VALUES, {"screen_by": link}), "wet": (VALUES, {"standard_name": "wetland_fraction"})})


@pytest.mark.parametrize("stored", ["u1", "i1", "u2", "i2", "u4", "i4"])
def test_the_limits_of_unsigned_numbers(stored):
    size = stored[1]
    top = 256 ** int(size) - 3
    limits = {
        "valid_min": np.array(0, f"i{size}"),
        "valid_max": np.array(-3, f"i{size}"),
        "_Unsigned": "true",
    }
    rows = series({"sm": (np.array([1, top, top + 1], f"u{size}").view(stored), limits)})
    np.testing.assert_array_equal(rows.value, [1, top, np.nan])
    with open_store(Path("obs.nc")) as prior:
        assert Storage.of(prior.variables["sm"]).limits == (-0.5, top + 0.5)


@pytest.mark.parametrize("fill", [{}, {"missing_value": np.int32(-1)}])
def test_packed_times_keep_their_seconds(fill):
    counts = np.array([1, 2, 3], "i4") + 7305 * 86400
    packing = {"units": "seconds since 2000-01-01", "scale_factor": np.float32(1)} | fill
    assert list(series({"time": (counts, packing)}).time) == [f"2020-01-01T00:00:0{k}" for k in (1, 2, 3)]
    np.testing.assert_array_equal(
        unpacked(xr.Dataset(coords={"time": ("time", counts, packing)})).time, counts
    )


def test_a_variable_with_no_values_says_why():
    with pytest.warns(InputWarning, match="from 1.5 to 3.5 and its valid range is 0 to 1"):
        series({"sm": (VALUES, {"valid_range": [0.0, 1.0]})})
    with pytest.warns(InputWarning, match="only fill values in sm"):
        series({"sm": ([7.0] * 3, {"missing_value": 7.0})})
    with pytest.warns(InputWarning, match="mean missing: '-999'"):
        station("DD,n\n-999,1\n-999,2\n")


@pytest.mark.parametrize(
    "note, code",
    [
        ("DD = direction (90=east, 990=variable)", 990),
        ("DD = direction. See the manual (0=calm)", 0),
        ("DD = rain (-1 for <0.05 mm)", -1),
        ("Trace amounts are coded as -1", -1),
        ("DD: cloud, where 9 means sky invisible", 9),
    ],
)
def test_codes_in_a_legend_are_named_if_they_occur(note, code):
    table = f"# FH = speed. Given in tenths (90=gale)\n# N = cloud\n# U = damp\n# {note}\n"
    table += "DD,FH,N,U\n90,1,1,1\n250,1,1,1\n"
    station(table)
    with pytest.warns(InputWarning, match=f"--missing={code}"):
        station(f"{table}{code},1,1,1\n")
    station(f"{table}{code},1,1,1\n", missing=[code])


@pytest.mark.parametrize(
    "said",
    [{"flag_values": 251, "flag_meanings": "pole_hole"}, {"comment": "251 = land"}, {"land_value": 251}],
)
def test_codes_in_attributes_are_named(said):
    packed = {"sm": (np.array([10, 200, 251], "i2"), said | {"scale_factor": 0.01})}
    with pytest.warns(InputWarning, match="--missing=2.51"):
        series(packed)
    assert series(packed, missing=[2.51]).value.count() == 2


def test_names_between_tabs_may_hold_spaces():
    assert list(station("S. vel.\tDD\tn\t\t\n1440\t8.2\t1\n1441\t8.1\t2\n").value) == [8.2, 8.1]


def test_blocks_are_called_so():
    with pytest.raises(ValueError, match="in blocks"):
        station("2023-04-04 00:15\n# z DD W U\n30 3 1 1\n\n2023-04-04 00:30\n# z DD W U\n30 4 1 1\n")


def test_a_stations_gps_height_is_no_level():
    station("time,DD,gps_alt\n2020-01-01,1,2100\n2020-01-02,2,2140\n2020-01-03,3,2110\n")
    with pytest.warns(InputWarning, match="gps_alt"):
        station("time,DD,gps_alt\n2020-01-01T01:00,1,2100\n2020-01-01T01:05,2,2140\n")


def test_scans_are_no_repeats(capsys):
    Path("cast.txt").write_text("SCANS depth DD\n1 5 8.2\n2 5 8.2\n3 6 8.1\n")
    main("inspect cast.txt --position 2 2 --column value=DD".split())
    assert "of which 3 have" in capsys.readouterr().out


def test_a_restart_of_one_column_has_no_extent(capsys):
    same = (("y", "x"), np.full((3, 3), 40.0))
    field = {
        "temp": (("y", "x"), np.ones((3, 3)), {"geometry": "shape"}),
        "shape": ((), 0, {"geometry_type": "point"}),
    }
    xr.Dataset(field, {"lat": same, "lon": same}).to_netcdf("column.nc")
    xr.Dataset({"ice": ("layer", VALUES)}, {"lat": 2.0, "lon": 2.0}, {"title": "State File"}).to_netcdf(
        "cell.nc"
    )
    main(["inspect", "column.nc"])
    main(["inspect", "cell.nc"])
    said = "".join(capsys.readouterr())
    assert "has no extent" in said and "cell.nc: a prior" in said and "polygons" not in said
