"""Priors in the manner of known models, and attributes that are used or named."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from lookalikes import DOWN, command, matched, members

import vfp_nb as vfp
from vfp_nb.grids.doubts import doubts
from vfp_nb.grids.layout import Layout

pytestmark = pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")

FLAT = members(0).t.mean("member").round()


def along(dim, values, **attrs):
    return xr.DataArray(np.array(values, float), dims=dim, attrs=attrs)


def predicted(prior, options=None, **columns):
    """What the prior predicts for one row, and the warnings."""
    table = {"lat": [2.0], "lon": 2.0, "value": 0.0, "error_std": 1e6} | columns
    with doubts() as said:
        rows = vfp.analyze_dataset(prior, table, "ETKF", **(options or {})).observations
    return rows.prior[0], " ".join(said)


def at(level, kind="depth", unit="m"):
    return {"level": level, "level_kind": kind, "level_units": unit}


def on(axis):
    """A field that holds its own coordinate."""
    return members(axis).assign_coords({axis.dims[0]: axis})


def test_a_habit_completes_what_is_read_and_not_what_is_returned():
    prior = members(5, "T", units="K", description="perturbation potential temperature (theta-t0)")
    field = Layout(prior, member_dim="member").fields["T"]
    assert (field.standard_name, field.offset) == ("air_potential_temperature", 300)
    grid = vfp.Gridded(prior)
    assert set(grid.restore(grid.ensemble)["T"].attrs) == set(prior["T"].attrs) == {"units", "description"}


def test_wrf_heights_above_the_sea_and_above_the_ground():
    interfaces = (along("bottom_top_stag", [700, 800, 1000, 1400]) + FLAT) * 9.81
    prior = members(along("bottom_top", [750, 900, 1200])).assign(HGT=700 + FLAT)
    prior = prior.assign(
        PH=(interfaces / 10).assign_attrs(units="m2 s-2", description="perturbation geopotential")
    )
    prior = prior.assign(PHB=(0.9 * interfaces).assign_attrs(units="m2 s-2"))
    assert predicted(prior, **at(850, "altitude")) == (pytest.approx(850), "")
    assert predicted(prior, **at(100, "height above ground")) == (pytest.approx(800), "")
    turned = {"coordinates": {"level": "PHB+PH"}}
    assert predicted(prior, turned, **at(100, "height above ground")) == (pytest.approx(800), "")
    assert "level=PH+PHB" in predicted(prior, {"coordinates": {"level": "PH"}}, **at(85, "altitude"))[1]


def test_wrf_pressures_are_whole_though_one_term_is_a_perturbation():
    pressure = (along("bottom_top", [9e4, 8e4, 7e4]) + FLAT).assign_attrs(units="Pa")
    prior = members(pressure).assign(
        PB=pressure.copy(data=pressure - 100), P=pressure.copy(data=0 * pressure + 100)
    )
    prior["P"].attrs["description"] = "perturbation pressure"
    assert predicted(prior, **at(850, "pressure", "hPa")) == (pytest.approx(85000), "")


def hybrid(ps, **attrs):
    """A field that holds its own sigma, over a surface pressure."""
    said = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "b: k ps: ps"}
    return on(along("k", [0.2, 0.6, 1], **said)).assign(ps=(ps + FLAT).assign_attrs(attrs))


@pytest.mark.parametrize(
    ("ps", "attrs"),
    [
        (np.log(9e4), {"units": "1 ln(re 1Pa)"}),
        (np.log10(900), {"units": "lg(re 1 hPa)"}),
        (np.log(9e4), {"units": "ln(Pa)"}),
        (np.log(9e4), {"units": "~", "long_name": "Logarithm of surface pressure"}),
    ],
)
def test_a_surface_pressure_may_be_a_logarithm(ps, attrs):
    assert predicted(hybrid(ps, **attrs), **at(450, "pressure", "hPa")) == (pytest.approx(0.5), "")


def test_rows_meet_a_logarithmic_field():
    prior = members(11.4, units="1 ln(re 1Pa)")
    rows = matched(prior, {"method": "ETKF"}, value=[900, -1], error_std=2, units="hPa")
    np.testing.assert_allclose([rows.value[0], rows.error_std[0]], [np.log(9e4), 2 / 900], rtol=1e-5)
    assert list(rows.status) == ["used", "missing"]


def test_a_formula_that_fails_stops_only_the_rows_that_need_it():
    assert (
        predicted(hybrid(9e4), level=0.5) == predicted(hybrid(9e4), level=45000) == (pytest.approx(0.5), "")
    )
    broken = hybrid(3.0, units="Pa")
    broken["z"] = (along("k", [9e3, 4e3, 0]) + FLAT).assign_attrs(standard_name="altitude", units="m")
    assert predicted(broken, level=0.5) == (pytest.approx(0.5), "")
    assert predicted(broken, **at(2000, "altitude")) == (pytest.approx(0.8), "")
    with pytest.raises(ValueError, match="no surface pressure"):
        predicted(broken, **at(450, "pressure", "hPa"))
    nominal = broken.assign_coords(plev=along("k", [200, 600, 1000], units="hPa"))
    assert "only nominal levels" in predicted(nominal, **at(450, "pressure", "hPa"))[1]


LAEA = "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000 +y_0=3210000 +ellps=GRS80"


@pytest.mark.parametrize("owner", ["field", "file", "mapping"])
@pytest.mark.parametrize(
    "attrs",
    [{"esri_pe_string": pyproj.CRS(3035).to_wkt("WKT1_ESRI")}, {"proj4_params": LAEA}, {"epsg_code": 3035}],
    ids=["esri", "proj", "epsg"],
)
def test_a_map_in_one_string(attrs, owner):
    x = along("x", [4300, 4320, 4340], units="km")
    y = along("y", [3220, 3200], units="km")
    prior = members(x + 2 * y).assign_coords(x=x, y=y)
    with pytest.raises(ValueError, match="attribute crs"):
        predicted(prior.assign_attrs(projection="Lambert"), lat=[52.0], lon=10.0)
    if owner == "mapping":
        prior["laea"] = 0
        prior.t.attrs["grid_mapping"] = "laea"
    prior.get({"field": "t", "mapping": "laea"}.get(owner, ""), prior).attrs.update(attrs)
    assert predicted(prior, lat=[52.0], lon=10.0) == (pytest.approx(4321 + 2 * 3210), "")  # the false origin


@pytest.mark.parametrize(
    ("middles", "edges", "options"),
    [("nVertLevels", "nVertLevelsP1", {}), ("layer", "edge", {"coordinates": {"level": "zgrid"}})],
)
def test_levels_on_interfaces(middles, edges, options):
    prior = members(along(middles, [50, 200, 500]))
    prior["zgrid"] = (along(edges, [0, 100, 300, 700]) + FLAT).assign_attrs(units="m")
    assert predicted(prior, options, **at(150, "altitude")) == (pytest.approx(150), "")


@pytest.mark.parametrize("form", [1, 2])
def test_roms_levels_without_formula_terms(form):
    s = along("s_rho", [-0.8, -0.2])
    right = [20 * s + 80 * -(s**2), 100 * (20 * s - 100 * s**2) / 120][form - 1]
    prior = members(right).assign(Cs_r=-(s**2), zeta=FLAT, h=100 + FLAT, hc=20.0, Vtransform=form)
    assert predicted(prior.assign_coords(s_rho=s), **at(30)) == (pytest.approx(-30), "")


def test_a_perturbation_that_is_observed_is_named():
    assert "base state" in predicted(members(0, "P", description="perturbation pressure"))[1]


def test_a_nominal_latitude_is_named_until_it_is_confirmed():
    prior = members(FLAT.lat + FLAT)
    prior.lat.attrs["long_name"] = "h point nominal latitude"
    assert "nominal" in predicted(prior)[1]
    assert predicted(prior, {"coordinates": {"lat": "lat"}}) == (pytest.approx(2), "")


def test_mom6_thicknesses_serve_a_staggered_field():
    thickness = along("Layer", [20, 20, 100]) * (1 + along("lonh", range(4)))
    depth = along("Layer", [10, 30, 90]) * (0.5 + along("lonq", range(5)))
    prior = members(depth + FLAT.lat * 0).assign(h=thickness.assign_attrs(units="m"))
    prior = prior.assign_coords(lonq=along("lonq", range(5), units="degrees_east"))
    assert predicted(prior, lon=1.5, **at(70)) == (pytest.approx(70), "")


def mom6(kind):
    return on(along("Layer", [5, 50, 500], units="meter", positive="up", long_name=f"Layer {kind}"))


def test_mom6_layers():
    assert predicted(mom6("pseudo-depth, -z*"), **at(30)) == (pytest.approx(30), "")
    value, said = predicted(mom6("z-rho"), **at(30))
    assert value == pytest.approx(30) and "nominal" in said
    thickness = (along("Layer", [20, 20, 100]) + FLAT).assign_attrs(units="m")
    assert predicted(mom6("z-rho").assign(h=thickness), **at(30)) == (pytest.approx(50), "")


@pytest.mark.parametrize(
    ("axis", "right"),
    [(along("depth", [5, 50], units="m", positive="up"), 30), (along("z", [-5, -50], **DOWN), -30)],
)
def test_a_sign_that_contradicts_the_values_is_named(axis, right):
    value, said = predicted(on(axis), **at(30))
    assert value == pytest.approx(right) and "positive=" in said


@pytest.mark.parametrize(
    ("axis", "row"),
    [
        (
            along("height", [1, 2, 3], standard_name="height", long_name="generalized_height"),
            at(2, "height", ""),
        ),
        (along("height", [1, 5, 9], standard_name="height", long_name="generalized_height"), at(2, "height")),
        (along("lev", [1, 60, 137], long_name="model_level_number"), at(100, "pressure", "hPa")),
        (along("lev", range(1, 73), units="hPa"), at(50, "pressure", "hPa")),
    ],
)
def test_level_numbers_are_not_taken_for_heights_or_pressures(axis, row):
    with pytest.raises(ValueError, match="only level numbers"):
        predicted(on(axis), **row)
    assert predicted(on(axis), level=2) == (pytest.approx(2), "")


def test_heights_that_go_by_ones_can_be_confirmed():
    named = {"coordinates": {"level": "height"}}
    assert predicted(on(along("height", [1, 2, 3])), named, **at(2, "height", "")) == (pytest.approx(2), "")


@pytest.mark.parametrize("axis", [along("depth", [1, 2, 3]), along("lev", [1, 5, 20])])
def test_what_may_be_level_numbers_gets_a_warning(axis):
    value, said = predicted(on(axis), **at(2, "depth", ""))
    assert value == pytest.approx(2) and "unit" in said


def test_a_height_that_goes_by_ones_gets_a_warning():
    value, said = predicted(on(along("height", [3, 2, 1])), **at(2, "height", ""))
    assert value == pytest.approx(2) and "level numbers" in said


def test_half_levels_are_not_taken_for_heights():
    with pytest.raises(ValueError, match="only level numbers"):
        predicted(on(along("half_levels", [0.5, 1.5, 2.5])), **at(2, "height"))


def test_negative_pressures_are_named():
    axis = along("lev", [-100, -500, -900], units="hPa", positive="up")
    assert "negative pressures" in predicted(on(axis), **at(700, "pressure", "hPa"))[1]


@pytest.mark.parametrize("name", ["ref full pressure level", "hybrid level at midpoints (1000*(A+B))"])
def test_nominal_pressures_get_a_warning(name):
    value, said = predicted(
        on(along("lev", [500, 900], units="mb", long_name=name)), **at(700, "pressure", "hPa")
    )
    assert value == pytest.approx(700) and "true ones" in said


def test_hybrid_coefficients_that_are_listed_for_all_levels():
    attrs = {"standard_name": "hybrid_sigma_pressure", "formula_terms": "ap: hyam b: hybm ps: aps"}
    prior = members(along("lev", [5.2e4, 9.1e4])).assign_coords(lev=along("lev", [2, 3], **attrs))
    prior = prior.assign(hyam=("nhym", [3e3, 2e3, 1e3]), hybm=("nhym", [0, 0.5, 0.9]), aps=1e5 + FLAT)
    assert predicted(prior, **at(700, "pressure", "hPa")) == (pytest.approx(7e4), "")


def test_a_field_of_pressures_is_found_by_its_standard_name():
    pressure = along("height", [2e4, 5e4, 9e4]) + 100 * FLAT.lat + FLAT
    prior = members(pressure).assign(pfull=pressure.assign_attrs(standard_name="air_pressure", units="Pa"))
    assert predicted(prior, **at(700, "pressure", "hPa")) == (pytest.approx(7e4), "")


@pytest.mark.parametrize(
    ("units", "calendar", "values", "date", "right"),
    [
        ("day as %Y%m%d.%f", "standard", [20001231.75, 20010101.25], "2001-01-01T03:00", 0.75),
        ("day as %Y%m%d.%f", "360_day", [20000229, 20000301], "2000-02-30", 0.5),
        ("month as %Y%m.%f", "standard", [200012, 200102.5], "2001-01-01", 31 / 76),
        ("year as %Y.%f", "noleap", [2000, 2001], "2000-02-01", 31 / 365),
    ],
)
def test_an_absolute_time_axis(units, calendar, values, date, right):
    prior = members(along("time", [0, 1])).assign_coords(
        time=along("time", values, units=units, calendar=calendar)
    )
    assert predicted(prior, time=date) == (pytest.approx(right), "")


@pytest.mark.parametrize(
    "attrs", [{"units": "day as %Y%m%d.%f"}, {"units": "days since 2000-1-1", "month_lengths": [30] * 12}]
)
def test_a_time_that_is_not_understood_is_named(attrs):
    prior = members(along("time", [0, 1])).assign_coords(time=along("time", [20001301, 20001302], **attrs))
    with pytest.raises(ValueError, match="calendar"):
        predicted(prior, time="2000-01-01")
    assert "not understood" in predicted(prior.isel(time=[0]), time="2000-01-01")[1]


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("axis", ["time", "step"])
def test_the_cells_of_a_time_or_a_step(axis, decoded):
    start = "hours since 1970-01-02"
    ends = along(axis, [6, 12], units=start if axis == "time" else "hours", bounds="cells")
    prior = members(ends, cell_methods=f"lat: lon: mean {axis}: sum (interval: 1 h)").assign_coords(
        {axis: ends}
    )
    prior["cells"] = (axis, "nv"), [[0, 6], [6, 12]]
    if axis == "step":
        prior = prior.assign_coords(time=((), 0, {"units": start}))
    prior = xr.decode_cf(prior, decode_timedelta=True) if decoded else prior
    field = Layout(prior, member_dim="member").fields["t"]
    np.testing.assert_array_equal(field.time_bounds / 3600, [[24, 30], [30, 36]])
    assert field.cell_methods == {"lat": "mean", "lon": "mean", "time": "sum"}


@pytest.mark.parametrize("limits", [np.int16([0, 255]), np.int8([0, -2])])
@pytest.mark.parametrize("apart", [False, True])
def test_bytes_that_are_unsigned_by_their_valid_range(limits, apart, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    codes = np.rint(20 * members(1.5 + 2 * FLAT.lat + FLAT).t).astype("u1").transpose("member", ...)
    parts = list(codes) if apart else [codes]
    for k, part in enumerate(parts):
        attrs = {"valid_range": limits, "scale_factor": np.float32(0.5)}
        xr.DataArray(part.values.view("i1"), part.coords, part.dims, "t", attrs).to_netcdf(f"m{k}.nc")
    names = [f"m{k}.nc" for k in range(len(parts))]
    assert command(names, "lat,lon,value,error_std\n3,2,85,0.01\n", "--method", "ETKF") == 0
    for path in tmp_path.glob("out*.nc"):
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            written = 0.5 * file["t"][:].view("u1")
        np.testing.assert_allclose(written, 25 + 20 * np.indices(written.shape)[-2], atol=0.5)


def with_a_block_of_land(value, position):
    lat, lon = np.indices((5, 5), dtype=float)
    lat[3:, 3:] = lon[3:, 3:] = position
    prior = members(10).drop_vars(["lat", "lon"]).rename(lat="yh", lon="xh")
    prior.t[:, 3:, 3:] = value
    return prior.assign_coords(geolat=(("yh", "xh"), lat), geolon=(("yh", "xh"), lon))


@pytest.mark.parametrize("position", [np.nan, -1])
def test_points_with_no_position_are_land_if_the_members_agree(position):
    table = {"lat": [1], "lon": [1], "value": 11}
    found = vfp.analyze_dataset(
        with_a_block_of_land(0, position), table, "ETKF", error_std=1e-3, radius_km=300
    ).dataset
    np.testing.assert_allclose(found.t[:, 1, 1], 11, atol=0.01)
    assert not found.t[:, 3:, 3:].any()
    varied = with_a_block_of_land(np.linspace(-1, 1, 6)[:, None, None], position)
    np.testing.assert_allclose(
        vfp.analyze_dataset(varied, table, error_std=1e-3).dataset.t[:, 4, 4], 1, atol=0.01
    )
    with pytest.raises(ValueError, match="give no position"):
        vfp.analyze_dataset(varied, table, error_std=1, radius_km=300)


@pytest.mark.parametrize(
    "attrs", [{"flag_values": [0, 1]}, {"standard_name": "soil_type"}, {"description": "LAND USE CATEGORY"}]
)
def test_categories_are_analysed_only_on_request(attrs):
    prior = members(10).merge(members(0, "kind", **attrs))
    assert vfp.Gridded(prior).variables == ["t"]
    with pytest.warns(UserWarning, match="kind holds categories"):
        assert vfp.Gridded(prior, "kind").variables == ["kind"]


@pytest.mark.parametrize(
    ("attrs", "word"),
    [
        ({"cell_methods": "area: mean where sea time: point", "cell_measures": "area: absent"}, ""),
        ({"cell_methods": "area:mean depth:sum"}, "depth: sum"),
        ({"cell_methods": "area: mean where sea_ice over sea"}, "sea_ice over sea"),
        ({"standard_name": "air_temperature standard_error"}, "standard_error"),
        ({"ancillary_variables": "quality"}, "quality"),
        ({"grid_mapping": "rotated_pole"}, "rotated_pole"),
        ({"geometry": "basins"}, "geometry"),
    ],
)
def test_an_attribute_that_is_not_used_is_named(attrs, word):
    prior = members(1, **attrs).assign(quality=FLAT.astype(int).assign_attrs(flag_meanings="good bad"))
    said = predicted(prior)[1]
    assert word in said and bool(said) == bool(word)
    assert matched(prior).prior[0] == pytest.approx(1)


@pytest.mark.parametrize(("meridian", "warned"), [(10, False), (12, True)])
def test_complete_parameters_come_before_a_proj_string(meridian, warned):
    x = along("x", [-2e5, 2e5], units="m")
    y = along("y", [-2e5, 2e5], units="m")
    prior = members(x + y, grid_mapping="map").assign_coords(x=x, y=y).assign(map=0)
    prior["map"].attrs = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 52,
        "longitude_of_projection_origin": 10,
        "earth_radius": 6371e3,
        "proj4": f"+proj=laea +lat_0=52 +lon_0={meridian} +R=6371000",
    }
    value, said = predicted(prior, lat=[52.0], lon=10.0)
    assert value == pytest.approx(0, abs=1e-3) and ("proj4" in said) == bool(said) == warned
