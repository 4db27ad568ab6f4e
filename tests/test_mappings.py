"""Appendix F of the CF conventions, against each map's equations on a sphere, and with no help from PROJ."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from lookalikes import matched, members, smooth
from numpy import cos, degrees, log, radians, sin, sqrt, tan

from vfp_nb.grids.doubts import doubts
from vfp_nb.grids.layout import Layout

R = 6371e3
HEIGHT = 35786e3
LAT0, LON0 = 40.0, 10.0
ORIGIN = {"latitude_of_projection_origin": LAT0, "longitude_of_projection_origin": LON0}
CONE = {"latitude_of_projection_origin": LAT0, "longitude_of_central_meridian": LON0}
MERIDIAN = {"longitude_of_projection_origin": LON0}
SCALE = {"scale_factor_at_projection_origin": 0.9}


# Each map takes a latitude, and a longitude from the central one, in radians, to x + iy in radii.


def azimuthal(radius, centre=LAT0):
    """`radius` gives the distance on the map from the angle to the centre."""

    def project(p, q):
        c = radians(centre)
        angle = np.arccos(sin(c) * sin(p) + cos(c) * cos(p) * cos(q))
        return (
            radius(angle) / sin(angle) * (cos(p) * sin(q) + 1j * (cos(c) * sin(p) - sin(c) * cos(p) * cos(q)))
        )

    return project


def conic(n, radius):
    return lambda p, q: 1j * (radius(radians(LAT0)) - radius(p) * np.exp(1j * n * q))


def isometric(p):
    return log(tan(np.pi / 4 + p / 2))


def lambert(*parallels):
    a, b = radians(parallels)
    n = sin(a) if a == b else log(cos(a) / cos(b)) / (isometric(b) - isometric(a))
    return conic(n, lambda p: cos(a) / n * np.exp(n * (isometric(a) - isometric(p))))


def albers(*parallels):
    a, b = radians(parallels)
    n = (sin(a) + sin(b)) / 2
    return conic(n, lambda p: sqrt(cos(a) ** 2 + 2 * n * (sin(a) - sin(p))) / n)


def oblique(p, q):
    """Mercator's map about the great circle through the origin, turned so that north is up there."""
    c = radians(LAT0)
    azimuth = radians(30)
    up = sin(c) * sin(p) + cos(c) * cos(p) * cos(q)
    side = (cos(p) * sin(q) + 1j * (cos(c) * sin(p) - sin(c) * cos(p) * cos(q))) * np.exp(1j * azimuth)
    return 0.9 * (np.arctanh(side.real) + 1j * np.arctan2(side.imag, up)) * np.exp(-1j * azimuth)


def view(sweep):
    def project(p, q):
        ahead, east, north = 1 + HEIGHT / R - cos(p) * cos(q), cos(p) * sin(q), sin(p)
        if sweep == "x":
            return np.arctan(east / np.hypot(north, ahead)) + 1j * np.arctan(north / ahead)
        return np.arctan(east / ahead) + 1j * np.arctan(north / np.hypot(east, ahead))

    return project


SATELLITE = MERIDIAN | {"latitude_of_projection_origin": 0.0, "perspective_point_height": HEIGHT}
NORTH = {"latitude_of_projection_origin": 90.0}
MAPS = [
    ("albers_conical_equal_area", CONE | {"standard_parallel": [50.0, 30.0]}, albers(50, 30)),
    ("albers_conical_equal_area", CONE | {"standard_parallel": 45.0}, albers(45, 45)),
    ("azimuthal_equidistant", ORIGIN, azimuthal(lambda c: c)),
    ("geostationary", SATELLITE | {"sweep_angle_axis": "X"}, view("x")),
    ("geostationary", SATELLITE | {"fixed_angle_axis": "x"}, view("y")),
    ("lambert_azimuthal_equal_area", ORIGIN, azimuthal(lambda c: 2 * sin(c / 2))),
    ("lambert_conformal_conic", CONE | {"standard_parallel": [60.0, 30.0]}, lambert(60, 30)),
    ("lambert_conformal_conic", CONE | {"standard_parallel": 45.0}, lambert(45, 45)),
    ("lambert_conformal_conic", ORIGIN | {"standard_parallel": "60, 30"}, lambert(60, 30)),
    (
        "lambert_cylindrical_equal_area",
        {"longitude_of_central_meridian": LON0, "standard_parallel": 60.0},
        lambda p, q: q / 2 + 2j * sin(p),
    ),
    (
        "lambert_cylindrical_equal_area",
        {"longitude_of_central_meridian": LON0} | SCALE,
        lambda p, q: 0.9 * q + 1j * sin(p) / 0.9,
    ),
    ("mercator", MERIDIAN | {"standard_parallel": 60.0}, lambda p, q: (q + 1j * isometric(p)) / 2),
    ("mercator", MERIDIAN | SCALE, lambda p, q: 0.9 * (q + 1j * isometric(p))),
    ("oblique_mercator", ORIGIN | SCALE | {"azimuth_of_central_line": 30.0}, oblique),
    ("orthographic", ORIGIN, azimuthal(sin)),
    (
        "polar_stereographic",
        MERIDIAN | NORTH | {"standard_parallel": 30.0},
        azimuthal(lambda c: 1.5 * tan(c / 2), 90),
    ),
    (
        "polar_stereographic",
        {"straight_vertical_longitude_from_pole": LON0} | NORTH | SCALE,
        azimuthal(lambda c: 1.8 * tan(c / 2), 90),
    ),
    (
        "polar_stereographic",
        MERIDIAN | {"latitude_of_projection_origin": -90.0, "standard_parallel": 30.0},
        azimuthal(lambda c: 1.5 * tan(c / 2), -90),
    ),
    ("sinusoidal", MERIDIAN, lambda p, q: q * cos(p) + 1j * p),
    ("stereographic", ORIGIN | SCALE, azimuthal(lambda c: 1.8 * tan(c / 2))),
    (
        "transverse_mercator",
        CONE | {"scale_factor_at_central_meridian": 0.9},
        lambda p, q: 0.9 * (np.arctanh(cos(p) * sin(q)) + 1j * (np.arctan2(tan(p), cos(q)) - radians(LAT0))),
    ),
    (
        "vertical_perspective",
        ORIGIN | {"perspective_point_height": 2 * R},
        azimuthal(lambda c: 2 * sin(c) / (3 - cos(c))),
    ),
]


def on_map(mapping, point, step, unit):
    """A field on three rows and columns about a point of a map."""
    axes = {
        name: (
            name,
            middle + step * np.arange(-1, 2),
            {"standard_name": f"projection_{axis}_coordinate"} | unit,
        )
        for name, axis, middle in (("north", "y", point.imag), ("east", "x", point.real))
    }
    values = ("north", "east"), np.zeros((3, 3)), {"grid_mapping": "crs"}
    return xr.Dataset({"t": values, "crs": ((), 0, mapping)}, axes)


def plane_of(dataset):
    return Layout(dataset, "t").fields["t"].horizontal


def assert_centred(plane, lat, lon, within=1e-6):
    np.testing.assert_allclose([plane.lat[1, 1], plane.lon[1, 1]], [lat, lon], atol=within, rtol=0)
    nodes, shares = plane.surface(0).stencil(np.array([lat]), np.array([lon]))
    assert shares[nodes == 4].sum() > 0.99


@pytest.mark.parametrize(("name", "parameters", "project"), MAPS, ids=[one[0] for one in MAPS])
def test_every_map(name, parameters, project):
    size, unit = (1, "rad") if name == "geostationary" else (R / 1000, "km")
    false = size * (0.03 - 0.02j)
    mapping = {"grid_mapping_name": name, "earth_radius": R, **parameters}
    mapping |= {"false_easting": false.real, "false_northing": false.imag}
    p, q = radians(52), radians(17)
    with doubts() as said:
        plane = plane_of(on_map(mapping, size * project(p, q) + false, size / 1000, {"units": unit}))
    assert len(said) == (name == "oblique_mercator")
    assert_centred(plane, 52, LON0 + 17)

    east = (project(p, q + 1e-6) - project(p, q - 1e-6)) / cos(p)
    north = project(p + 1e-6, q) - project(p - 1e-6, q)
    along_x = np.linalg.solve([[east.real, north.real], [east.imag, north.imag]], [1, 0])
    found = plane.angle(np.array([52.0]), np.array([LON0 + 17]))
    np.testing.assert_allclose(found, np.arctan2(along_x[1], along_x[0]), atol=1e-5)


@pytest.mark.parametrize("shift", [0.0, 25.0])
def test_a_rotated_pole_puts_the_true_one_where_it_says(shift):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", "north_pole_grid_longitude": shift}
    mapping |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    assert plane_of(on_map(mapping, shift + 40j, 1, {})).lat[1, 1] == pytest.approx(90)
    assert_centred(plane_of(on_map(mapping, shift + 5j, 1, {})), 55, 10)
    assert_centred(plane_of(on_map(mapping, radians(1) * (shift + 5j), 0.01, {"units": "radians"})), 55, 10)


MERCATOR = {"grid_mapping_name": "mercator", "standard_parallel": 0.0} | MERIDIAN
METRES = {"units": "m"}


@pytest.mark.parametrize(
    ("figure", "major", "flattening"),
    [
        ({"earth_radius": 6371.229}, 6371229, 0),
        ({"semi_major_axis": R}, R, 0),
        ({"semi_major_axis": R, "inverse_flattening": 0.0}, R, 0),
        ({"semi_major_axis": R, "inverse_flattening": 200.0}, R, 1 / 200),
        ({"semi_major_axis": R, "semi_minor_axis": 0.99 * R}, R, 0.01),
        ({"reference_ellipsoid_name": "Clarke 1866"}, 6378206.4, 1 / 294.9786982),
        ({}, 6378137, 1 / 298.257223563),
    ],
)
def test_the_figure_of_the_earth(figure, major, flattening):
    p, e = radians(52), sqrt(flattening * (2 - flattening))
    point = major * (radians(7) + 1j * (isometric(p) - e * np.arctanh(e * sin(p))))
    with doubts() as said:
        assert_centred(plane_of(on_map(MERCATOR | figure, point, 1e3, METRES)), 52, 17)
    assert ["WGS 84" in one for one in said] == [True] * (not figure)


@pytest.mark.parametrize(
    "meridian", [{"longitude_of_prime_meridian": 2.33722917}, {"prime_meridian_name": "Paris"}]
)
def test_longitudes_count_from_the_prime_meridian(meridian):
    assert_centred(
        plane_of(on_map(MERCATOR | {"earth_radius": R} | meridian, 0j, 1e3, METRES)), 0, 12.33722917
    )
    prior = members(xr.DataArray(np.arange(5.0), dims="lon"), grid_mapping="crs: lat lon")
    prior["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"} | meridian
    assert matched(prior, lon=3).prior[0] == pytest.approx(3 - 2.33722917)


def test_well_known_text_takes_precedence_and_a_contradiction_is_named():
    wkt = pyproj.CRS(f"+proj=merc +lon_0=10 +R={R} +units=ft").to_wkt()
    mapping = MERCATOR | {"earth_radius": R, "crs_wkt": wkt}
    for changed in ({}, {"longitude_of_projection_origin": 11.0}):
        with doubts() as said:
            assert_centred(plane_of(on_map(mapping | changed, R * radians(7) + 0j, 1e3, METRES)), 0, 17)
        assert ["disagrees" in one for one in said] == [True] * len(changed)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"grid_mapping_name": "lambert_conformal_conic"} | CONE, "lacks standard_parallel"),
        ({"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30, -30]}, "define no map"),
        ({"grid_mapping_name": "mercator", "standard_parallel": "equator"}, "no number"),
        ({"grid_mapping_name": "robinson"}, "not one of the CF conventions"),
        ({"crs_wkt": "PROJCRS["}, "cannot be read"),
    ],
)
def test_a_map_that_is_not_defined_is_refused_in_words(mapping, message):
    with pytest.raises(ValueError, match=f"{message}.*add latitudes"):
        plane_of(on_map(mapping, 0j, 1e3, METRES))


def numbered(index, **mapping):
    attrs = {"standard_name": f"{mapping['grid_mapping_name']}_index"}
    values = "cell", np.zeros(len(index)), {"grid_mapping": "crs"}
    return xr.Dataset({"t": values, "crs": ((), 0, mapping)}, {"cell": ("cell", index, attrs)})


def healpix(index, scheme, **more):
    plane = plane_of(numbered(index, grid_mapping_name="healpix", indexing_scheme=scheme, **more))
    return np.column_stack([plane.lat, plane.lon])


def test_healpix_cells_are_in_rings_of_equal_area():
    counts = [4, 8, 12, *[16] * 9, 12, 8, 4]  # at level 2
    rings = healpix(np.arange(192), "ring", refinement_level=2)
    sines = [1 - k**2 / 48 for k in (1, 2, 3)] + [(8 - k) / 6 for k in range(4, 9)]
    np.testing.assert_allclose(sin(radians(rings[:, 0])), np.repeat([*sines, *-np.flip(sines[:-1])], counts))
    offsets = [0.5] * 4 + [0, 0.5] * 4 + [0.5] * 3
    lons = [(np.arange(count) + offset) * 360 / count for count, offset in zip(counts, offsets)]
    np.testing.assert_allclose(rings[:, 1], np.concatenate(lons))


def test_nested_healpix_cells_are_the_same_and_lie_in_their_parents():
    nested = healpix(np.arange(192), "nested", refinement_level=2)
    in_rings = nested[np.lexsort((nested[:, 1], -nested[:, 0]))]
    np.testing.assert_allclose(in_rings, healpix(np.arange(192), "ring", refinement_level=2))
    parents = healpix(np.arange(48), "nested", refinement_level=1)
    south, east, west, north = nested.reshape(48, 4, 2).swapaxes(0, 1)
    assert (south[:, 0] < parents[:, 0]).all() and (parents[:, 0] < north[:, 0]).all()
    assert ((east - parents)[:, 1] % 360 < 45).all() and ((parents - west)[:, 1] % 360 < 45).all()

    index, level = np.array([3, 47, 0, 191]), np.array([1, 1, 2, 2])
    right = [parents[3], parents[47], nested[0], nested[191]]
    np.testing.assert_allclose(healpix(index + 4 ** (1 + level), "nuniq"), right)
    np.testing.assert_allclose(healpix((2 * index + 1) * 4 ** (29 - level), "zuniq"), right)


@pytest.mark.parametrize("key", ["points_per_latitude", "accumulated_points_per_latitude"])
def test_a_part_of_a_reduced_gaussian_grid(key):
    mapping = {"latitude_dimension": "lat", key: "pl", "longitude_of_first_meridian": 5.0}
    dataset = numbered([1, 4, 6, 19, 23], grid_mapping_name="reduced_gaussian", **mapping)
    counts = [4, 12, 20, 24] if "accumulated" in key else [4, 8, 8, 4]
    plane = plane_of(dataset.assign_coords(lat=[59.4, 19.9, -19.9, -59.4]).assign(pl=("lat", counts)))
    np.testing.assert_allclose(plane.lat, [59.4, 19.9, 19.9, -19.9, -59.4])
    np.testing.assert_allclose(plane.lon, [95, 5, 95, 320, 275])


def test_a_grid_that_is_compressed_by_gathering():
    lat, lon = np.meshgrid(np.arange(5.0), np.arange(7.0), indexing="ij")
    kept = np.flatnonzero(lon > 1)
    prior = members(xr.DataArray(smooth(lat, lon).flat[kept], dims="cell"))
    prior = prior.assign_coords(lat=lat[:, 0], lon=lon[0], cell=("cell", kept, {"compress": "lat lon"}))
    rows = matched(prior, lat=1.5, lon=[4.2, 0.5])
    np.testing.assert_allclose(rows.prior, [smooth(1.5, 4.2), np.nan], atol=1e-3)


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_the_angle_of_a_curvilinear_grid(dims):
    x, y = np.meshgrid(np.linspace(0.1, 0.3, 21), np.linspace(-0.4, -0.2, 21))  # on a map about the pole
    places = {"lat": 90 - 2 * degrees(np.arctan(np.hypot(x, y) / 2)), "lon": degrees(np.arctan2(x, -y))}
    dataset = xr.Dataset({"t": (("y", "x"), x)}, {name: (("y", "x"), one) for name, one in places.items()})
    found = plane_of(dataset.transpose(*dims)).angle(np.array([70.0, 68, 0]), np.array([25.0, 40, 0]))
    np.testing.assert_allclose(degrees(found), [-25, -40, np.nan], atol=0.01)
