"""Where and when a prior's values are: grids, levels, times and masks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lookalikes import DOWN, matched, members, smooth

import vfp_nb as vfp
from vfp_nb.grids.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::vfp_nb.grids.doubts.InputWarning")


def on_points(lat, lon, dims):
    return members(xr.DataArray(smooth(lat, lon), dims=dims)).assign_coords(lat=(dims, lat), lon=(dims, lon))


def angles(x, y, z):
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def tilted(lat, lon, tilt):
    """Places on a sphere that is turned by `tilt` degrees about the y axis."""
    lat, lon, tilt = np.radians(lat), np.radians(lon), np.radians(tilt)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return angles(x * np.cos(tilt) - z * np.sin(tilt), y, x * np.sin(tilt) + z * np.cos(tilt))


def cubed_sphere():
    a, b = np.tan(np.radians(np.meshgrid(*[np.arange(-43.5, 45, 3)] * 2)))
    faces = np.array([np.roll([side + 0 * a, a, b], k, axis=0) for k in range(3) for side in (1, -1)])
    return on_points(*angles(*faces.swapaxes(0, 1)), ("face", "y", "x"))


def mpas():
    lat, lon = np.degrees(np.arcsin(np.linspace(-1, 1, 3000))), 137.508 * np.arange(3000) % 360
    data = on_points(lat, lon, ("cell",)).drop_vars(["lat", "lon"])
    return data.assign(latCell=("cell", np.radians(lat)), lonCell=("cell", np.radians(lon)))


LAT, LON = np.meshgrid(np.arange(-88.5, 90, 3), np.arange(1.5, 360, 3), indexing="ij")
GLOBAL = {
    "regular": lambda: members(xr.DataArray(smooth(LAT, LON), {"lat": LAT[:, 0], "lon": LON[0]})),
    "north to south": lambda: GLOBAL["regular"]().isel(lat=slice(None, None, -1)),
    "displaced poles": lambda: on_points(*tilted(LAT, LON, 25), ("y", "x")),
    "longitude first": lambda: on_points(*tilted(LAT.T, LON.T, 25), ("y", "x")),
    "halo columns": lambda: on_points(LAT, LON, ("y", "x")).isel(x=[-1, *range(120), 0]),
    "cubed sphere": cubed_sphere,
    "mesh in radians": mpas,
}


@pytest.mark.parametrize("kind", GLOBAL)
def test_the_whole_globe_is_inside_a_global_grid(kind, rng):
    lat = np.r_[90, -90, 89.4, 65, -65, 0, 0, 0, np.degrees(np.arcsin(rng.uniform(-1, 1, 400)))]
    lon = np.r_[0, 77, -100, 180, 0, 0, 180, 360, rng.uniform(-180, 360, 400)]
    rows = matched(GLOBAL[kind](), lat=lat, lon=lon)
    np.testing.assert_allclose(rows.prior, smooth(lat, lon), atol=0.01)


@pytest.mark.parametrize("size", [10, 1e-3])
def test_a_regional_mesh_ends_at_its_edge_and_its_holes(size, rng):
    y, x = (one.ravel() + rng.uniform(-0.01, 0.01, 900) for one in np.meshgrid(*[np.linspace(-1, 1, 30)] * 2))
    sea = np.hypot(x, y) > 0.4
    prior = members(xr.DataArray((y + 2 * x)[sea], dims="cell"))
    prior = prior.assign_coords(lat=("cell", 40 + size * y[sea]), lon=("cell", size * x[sea]))
    rows = matched(prior, lat=40 + size * np.array([0.7, 0, 1.05, -9]), lon=size * np.array([-0.6, 0, 0, 9]))
    np.testing.assert_allclose(rows.prior, [-0.5, np.nan, np.nan, np.nan], atol=1e-3)


def test_a_projection_in_kilometres_with_a_false_easting():
    y, x = np.arange(4000.0, 6000, 100), np.arange(0.0, 2000, 100)
    prior = members(xr.DataArray(y[:, None] + 3 * x, dims=("y", "x")), grid_mapping="map")
    mapping = {"grid_mapping_name": "mercator", "standard_parallel": 0.0, "earth_radius": 6371e3}
    mapping |= {"longitude_of_projection_origin": 10.0, "false_easting": 500.0}
    prior = prior.assign(map=((), 0, mapping)).assign_coords(
        y=("y", y, {"units": "km"}), x=("x", x, {"units": "km"})
    )
    right = 6371 * np.log(np.tan(np.radians(45 + 40 / 2))) + 3 * (500 + 6371 * np.radians(2))
    np.testing.assert_allclose(
        matched(prior, {"radius_km": 500}, lat=[40, -40], lon=12).prior, [right, np.nan]
    )


def test_a_rotated_pole():
    rlat, rlon = np.meshgrid(np.arange(-8.0, 9), np.arange(-9.0, 9), indexing="ij")
    lat, lon = tilted(rlat, rlon, 50)
    prior = members(xr.DataArray(smooth(lat, lon + 10), dims=("y", "x")), grid_mapping="pole")
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    prior = prior.assign(
        pole=((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})
    ).assign_coords(
        lat=("y", rlat[:, 0], {"standard_name": "grid_latitude", "units": "degrees"}),
        lon=("x", rlon[0], {"standard_name": "grid_longitude", "units": "degrees"}),
    )
    np.testing.assert_allclose(
        matched(prior, lat=[53, 2], lon=[4, 2]).prior, [smooth(53, 4), np.nan], atol=1e-3
    )
    np.testing.assert_allclose(
        vfp.Gridded(prior).localization(1).coords.T, [lat.ravel(), lon.ravel() + 10], atol=1e-9
    )


@pytest.mark.parametrize("attrs", [{}, {"grid_mapping_name": "mercator"}])
def test_plain_coordinates_hold_against_a_loose_mapping_and_a_stale_range(attrs):
    prior = GLOBAL["regular"]().assign(crs=((), 0, attrs))
    prior.t.attrs["grid_mapping"] = "crs"
    prior.lat.attrs["axis"], prior.lon.attrs = "Y", {"axis": "X", "valid_range": [-180, 180]}
    assert matched(prior, lon=300).prior[0] == pytest.approx(smooth(2, 300), abs=0.01)


def test_stations_are_not_interpolated():
    prior = on_points(np.array([0.0, 0, 4, 4]), np.array([0.0, 4, 0, 4]), ("station",))
    np.testing.assert_allclose(matched(prior, lat=[4.001, 2], lon=[0, 2]).prior, [smooth(4, 0), np.nan])


def test_variables_on_the_same_dimensions_keep_their_own_coordinates():
    y, x = np.indices((5, 5), dtype=float)
    prior = members(xr.DataArray(y + x, dims=("y", "x")), coordinates="TLONG TLAT")
    prior["u"] = prior.t.assign_attrs(coordinates="ULONG ULAT")
    places = {"ULAT": y + 0.5, "TLAT": y, "TLONG": x, "ULONG": x + 0.5}
    prior = prior.assign({name: (("y", "x"), one) for name, one in places.items()})
    np.testing.assert_allclose(matched(prior, variable=["t", "u"]).prior, [4, 3], atol=1e-3)
    del prior.t.attrs["coordinates"]
    with pytest.warns(UserWarning, match="Both ULAT and TLAT.*--coordinate"):
        vfp.Gridded(prior).operator("t", 2, 2)
    named = {"coordinates": {"lat": "TLAT", "lon": "TLONG"}}
    np.testing.assert_allclose(matched(prior, named, variable="t").prior, 4, atol=1e-3)


def wrf():
    """A nest that moves east, whose u is its longitude plus its pressure in hPa."""
    time, level, y, x = np.indices((2, 4, 5, 6), dtype=float)
    mass, edge = ("Time", "bottom_top", "south_north", "west_east"), x + time - 0.5
    pressure = 1000 - 100 * level - 4 * (x + time)
    prior = members(xr.DataArray(edge + pressure + 2, dims=(*mass[:3], "west_east_stag")), "U")
    return prior.assign(
        Times=("Time", np.array([b"2005-08-28_12:00:00", b"2005-08-28_18:00:00"])),
        XLAT_U=(("Time", "south_north", "west_east_stag"), y[:, 0]),
        XLONG_U=(("Time", "south_north", "west_east_stag"), edge[:, 0]),
        P=(mass, 100 * pressure[..., :5] - 5e4, {"units": "Pa"}),
        PB=(mass, np.full((2, 4, 5, 5), 500.0), {"units": "hPa"}),
    )


def test_a_moving_staggered_nest_with_levels_that_the_user_names():
    seen = {"lon": [2.2, 0, 0], "time": ["2005-08-28 14:00"] * 2 + ["2005-08-28 12:00"], "level": 850}
    rows = matched(wrf(), {"coordinates": {"level": "P+PB"}}, level_units="mb", **seen)
    np.testing.assert_allclose(rows.prior, [852.2, np.nan, 850], atol=1e-2)
    np.testing.assert_allclose(matched(wrf(), level_units="mb", **seen).prior, rows.prior)
    with pytest.raises(ValueError, match="bottom_top.*--coordinate level=NAME"):
        matched(wrf().drop_vars("PB"), level_units="mb", **seen)
    rows = matched(wrf(), lon=2, time="2005-08-28 12:00", level=2, level_kind=["model level", ""])
    np.testing.assert_allclose(rows.prior, [894, 794], atol=1e-2)


S = np.array([-0.9, -0.6, -0.3, -0.1])
FLOOR = xr.DataArray(
    100 + 20 * np.indices((5, 5)).sum(axis=0), {"lat": np.arange(5.0), "lon": np.arange(5.0)}
)
s = xr.DataArray(S, dims="k")
FORMULAS = {  # the terms, the levels that Appendix D of the conventions gives them, and a level to look at
    "ocean_sigma_coordinate": ({"sigma": s, "depth": FLOOR}, s * FLOOR, -70, "m"),
    "ocean_s_coordinate_g2": (
        {"s": s, "C": -(s**2), "eta": FLOOR / 99, "depth": FLOOR, "depth_c": 20.0},
        FLOOR / 99 + (FLOOR / 99 + FLOOR) * (20 * s - FLOOR * s**2) / (20 + FLOOR),
        -0.07,
        "km",
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        {"a": -s / 9, "b": -s, "p0": 1e5, "ps": 1e5 - 50 * FLOOR},
        -s / 9 * 1e5 - s * (1e5 - 50 * FLOOR),
        500,
        "hPa",
    ),
    "atmosphere_hybrid_height_coordinate": (
        {"a": 900 * (1 + s), "b": -s, "orog": FLOOR},
        900 * (1 + s) - s * FLOOR,
        500,
        "m",
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formula_terms(name):
    terms, levels, level, unit = FORMULAS[name]
    attrs = {"standard_name": name, "formula_terms": " ".join(f"{term}: v{term}" for term in terms)}
    prior = members(levels).assign({f"v{term}": one for term, one in terms.items()})
    prior = prior.assign_coords(k=("k", S, attrs))
    rows = matched(prior, lat=[1.3, 2], level=[level, 99 * level], level_units=unit)
    np.testing.assert_allclose(rows.prior, [level * {"m": 1, "km": 1e3, "hPa": 100}[unit], np.nan])
    assert rows.reason[1] == "outside the prior's levels"
    with pytest.raises(ValueError, match="lacks.*--coordinate level=NAME"):
        matched(prior.drop_vars(f"v{next(iter(terms))}"), level=level, level_units=unit)
    del prior.k.attrs["formula_terms"]
    with pytest.raises(ValueError, match="--coordinate level=NAME"):
        matched(prior, level=level, level_units=unit)


def layered(values, **attrs):
    axis = xr.DataArray(np.array(values, float), dims="k")
    return members(axis).assign_coords(k=axis.assign_attrs(attrs))


@pytest.mark.parametrize(
    ("prior", "level", "kind", "unit", "right"),
    [
        (layered([500, 3000], units="cm", positive="down"), 10, "depth", "m", 1000),
        (layered([-5, -30], units="m", positive="up"), 10, "depth", "", -10),
        (layered([5, 30], **DOWN), -10, "height", "m", 10),
        (layered([5, 30], **DOWN), 1, "depth", "m", 5),
        (layered([500, 600], **DOWN), 1, "depth", "m", np.nan),
        (layered([5, 30], **DOWN), 31, "depth", "m", np.nan),
        (layered([10, 50], units="m", positive="up"), 2, "height", "m", np.nan),
        (layered([5, 1e4], **DOWN), 1e4, "sea pressure", "dbar", 9712.653),
        (layered([5, 2e4], units="dbar"), 9712.653, "depth", "m", 1e4),
        (layered([1e5, 5e4], units="Pa"), 850, "pressure", "mb", 85000),
    ],
)
def test_levels_in_any_unit_and_direction(prior, level, kind, unit, right):
    rows = matched(
        prior.assign_coords(lat=prior.lat + 28), lat=30, level=level, level_kind=kind, level_units=unit
    )
    np.testing.assert_allclose(rows.prior, right, atol=0.01)


@pytest.mark.parametrize(
    "prior", [layered([1e5, 5e4], units="Pa"), layered([1, 2, 3]), layered([-0.9, -0.1])]
)
def test_a_height_meets_no_pressure_and_no_count(prior):
    with pytest.raises(ValueError, match="The table has height in m"):
        matched(prior, level=1, level_kind="height", level_units="m")


@pytest.mark.parametrize(
    ("levels", "attrs", "top"), [([5, 300, 900], DOWN, 0), ([200, 600, 1000], {"units": "hPa"}, 2)]
)
def test_a_surface_field_is_localized_at_the_surface(levels, attrs, top):
    prior = layered(levels, **attrs).merge(members(0, "surface"))
    table = {"lat": [2], "lon": [2], "variable": "surface", "value": 1}
    change = vfp.analyze_dataset(prior, table, error_std=0.01, radius_km=300, level_radius=50).dataset - prior
    np.testing.assert_allclose(change.t.mean("member").sel(lat=2, lon=2), np.eye(3)[top], atol=0.01)


@pytest.mark.parametrize(
    ("units", "values"),
    [
        ("hours since 2020-01-01", [0, 24]),
        ("h since 2020-1-1 9:00:00 +9:00", [0, 24]),
        ("Hours since 2019-12-31 18:00:00.0 -6:00", [0, 24]),
        ("hours since 2019-12-31 18:00 -600", [0, 24]),
        ("minutes after 20200101T000000Z", [0, 1440]),
        ("d since 2020-01", [0, 1]),
        ("weeks since 2020-01-01T00:00:00 UTC", [0, 1 / 7]),
        ("days since 1-1-1 00:00:0.0", [737426, 737427]),
        ("days since -4713-01-01 12:00", [2458849.5, 2458850.5]),
    ],
)
def test_spellings_of_a_time_unit(units, values):
    prior = members(xr.DataArray([0, 24], dims="n")).assign_coords(when=("n", values, {"units": units}))
    dates = [
        "2020-01-01T03:00",
        "2020-01-01 12:00+09:00",
        pd.Timestamp("2019-12-31 22:00", tz="Etc/GMT+5"),
        None,
    ]
    rows = matched(prior, time=dates)
    np.testing.assert_allclose(rows.prior, [3, 3, 3, np.nan])
    assert rows.reason[3] == "no time"


@pytest.mark.parametrize("valid", [False, True])
@pytest.mark.parametrize("decoded", [False, True])
def test_a_forecast_is_matched_at_its_valid_time(valid, decoded):
    start = {"units": "hours since 2020-01-01", "standard_name": "forecast_reference_time"}
    prior = members(xr.DataArray([0, 12], dims="step")).expand_dims("time")
    prior = prior.assign_coords(time=("time", [6], start), step=("step", [0, 12], {"units": "hours"}))
    if valid:
        prior = prior.assign_coords(
            valid_time=(("time", "step"), [[6, 18]], start | {"standard_name": "time"})
        )
    prior = xr.decode_cf(prior, decode_timedelta=True) if decoded else prior
    assert matched(prior, time="2020-01-01 09:00").prior[0] == pytest.approx(3)
    with pytest.raises(ValueError, match="several forecasts"):
        matched(prior.isel(time=[0, 0]), time="2020-01-01 09:00")


def coast(land, **attrs):
    prior = members(15, **attrs)
    prior.t[..., 3:] = land
    return prior


SEA = (("lat", "lon"), np.broadcast_to(np.arange(5) < 3, (5, 5)).astype(int))
COASTS = {
    "valid_min": (coast(-999, valid_min=-2.0), {}),
    "valid_max": (coast(99, valid_max="40"), {}),
    "missing_value in double": (coast(1e20, missing_value=1e20).astype("f4"), {}),
    "several missing values": (coast(-8, missing_value=[-9, -8]), {}),
    "the default fill": (coast(9.96921e36), {}),
    "not yet decoded": (coast(-7, _FillValue=-7.0), {}),
    "an ocean model's mask": (coast(0).assign(tmask=SEA, umask=(SEA[0], np.ones((5, 5)))), {}),
    "a mask that is 1 on land": (coast(0).assign(lsm=(SEA[0], 1 - SEA[1])), {}),
    "a named mask": (coast(0).assign(coast=(SEA[0], 1 - SEA[1])), {"mask": "coast=1"}),
    "a named fill": (coast(1e36), {"fill": [1e36]}),
}


@pytest.mark.parametrize("name", COASTS)
def test_land_is_neither_interpolated_nor_changed(name):
    prior, options = COASTS[name]
    attrs = dict(prior.t.attrs)
    report = vfp.analyze_dataset(
        prior, {"lat": [2, 2], "lon": [2.3, 3.5], "value": 15.5}, error_std=1, **options
    )
    np.testing.assert_allclose(report.observations.prior, [15, np.nan], atol=1e-5)
    assert report.observations.reason[1] == "on land or masked" and prior.t.attrs == attrs
    np.testing.assert_array_equal(
        report.dataset.t[..., 3:], np.nan if "decoded" in name else prior.t[..., 3:]
    )


def test_the_air_over_land_is_not_masked():
    assert matched(members(15).assign(LANDMASK=SEA), lon=[0, 4]).status.eq("used").all()
    shower = coast(0).assign(LANDMASK=SEA)
    shower.t[5, :, 3:] = 6  # only the last member rains there
    assert matched(shower, lon=4).prior[0] == pytest.approx(1)


def test_a_time_with_no_dates_is_not_taken_for_a_level():
    with pytest.raises(ValueError, match="no dates"):
        matched(members(xr.DataArray([0, 6], {"time": [0, 6]})), level=3, time="2020-01-01")


def test_plain_arrays_reach_the_poles_too():
    matrix = vfp.interpolation(LAT[:, 0], LON[0], [90, -89], [0, 200])
    np.testing.assert_allclose(matrix @ smooth(LAT, LON).ravel(), [3, smooth(-89, 200)], atol=0.002)


@pytest.mark.parametrize("fill", [1e36, -1e20, 1e15, -999, -9999.9, 999, 99999])
def test_an_undeclared_fill_is_refused(fill):
    with pytest.raises(ValueError, match="--fill="):
        vfp.Gridded(coast(fill).astype("f4"))
    assert vfp.Gridded(members(100) * 2.5e19).ensemble.size == 150  # molecules are many


def test_a_layout_reads_two_members_at_most():
    import dask.array

    def member(block, block_id=None):
        read.append(block_id[0])
        return block

    read, prior = [], coast(0).assign(mask_rho=SEA)
    lazy = dask.array.from_array(prior.t.values, (1, 5, 5)).map_blocks(member, meta=np.empty((0, 0, 0)))
    field = Layout(prior.assign(t=prior.t.copy(data=lazy)), member_dim="member").fields["t"]
    assert field.horizontal.dims == ("lat", "lon") and field.vertical is None and not read
    assert field.land[1].sum() == 10 and sorted(read) == [0, 1]


@pytest.mark.parametrize(
    "unit, sign",
    [(one, 1) for one in ("degrees", "Degrees", "DEGREES", "degree", "deg", "degs", "°", "degreesN")]
    + [(one, -1) for one in ("degrees_south", "degrees S", "degreesS", "degreeS", "degS", "deg s", "°S")],
)
def test_only_a_unit_that_names_the_south_negates_a_latitude(unit, sign, tmp_path):
    (tmp_path / "obs.csv").write_text(f"lat ({unit}),lon (degrees),value\n3,2,1\n", encoding="utf-8")
    table = vfp.read_observations(tmp_path / "obs.csv")
    assert (table.lat.item(), table.lon.item()) == (3 * sign, 2)

    prior = members(xr.DataArray(10 * np.arange(5.0)[:, None] + np.arange(5.0), dims=("lat", "lon")))
    prior = prior.assign_coords(
        lat=("lat", np.arange(5.0), {"units": unit}), lon=("lon", np.arange(5.0), {"units": "degrees"})
    )
    assert matched(prior, lat=3.0 * sign, lon=2.0).prior.item() == pytest.approx(32)
