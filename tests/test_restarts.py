"""Restarts in groups, folders and tiles, against the same data in one plain file."""

import json
from glob import glob
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.covariance.localization import HALF_WIDTH, gaspari_cohn
from vfp_nb.grids.doubts import InputWarning

MEMBERS = 4
LAT = np.arange(5) * 2.0
LON = np.arange(6) * 2.0 + 10
ROWS = pd.DataFrame(
    {"lat": [1.0, 7, 9], "lon": [10.5, 19, 15], "value": 1.0, "error_std": 0.5, "variable": "t"}
)
LOCAL = "--radius-km 300"
ROUTES = pytest.mark.parametrize("route", ["", "--memory 30kB"], ids=["one tile", "by tiles"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    ROWS.to_csv("obs.csv", index=False)


def command(line):
    words = [found for word in line.split() for found in sorted(glob(word)) or [word]]
    return main(words)


def refused(capsys, line, words):
    assert command(line) != 0
    assert words in capsys.readouterr().err
    assert not list(Path("out").iterdir())


@pytest.fixture
def plain(rng):
    values = rng.normal(size=(MEMBERS, len(LAT), len(LON)))
    return xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": LAT, "lon": LON})


def analysed(prior, rows=ROWS, **options):
    return vfp.analyze_dataset(prior, rows, **{"radius_km": 300} | options).dataset


def bare(values, dims=("j", "i")):
    return xr.Dataset({"t": (("member", *dims), np.asarray(values))})


# Veros


def present(path, name):
    with h5py.File(path) as file:
        return file[f"core/{name}"][..., file["core/tau"][()]]


def with_halo(values):
    """Cyclic in x, and closed in y."""
    return np.pad(np.pad(values, [(2, 2), (0, 0), (0, 0)], "wrap"), [(0, 0), (2, 2), (0, 0)])


@pytest.fixture
def veros(rng):
    """Restarts at different time levels, a snapshot, and the same ensemble as a plain dataset."""
    axes = {"xt": LON, "xu": LON + 1, "yt": LAT, "zt": [-100.0, -10]}
    units = {"x": "degrees_east", "y": "degrees_north", "z": "m"}
    grid = xr.Dataset(coords={name: (name, one, {"units": units[name[0]]}) for name, one in axes.items()})
    grid.zt.attrs["positive"] = "up"
    sea = np.ones((len(LON), len(LAT), 2))
    sea[1, 2] = sea[3, :, 0] = np.nan
    shape = (MEMBERS, *sea.shape)
    prior = grid.assign(
        temp=(("member", "xt", "yt", "zt"), sea * rng.normal(size=shape)),
        u=(("member", "xu", "yt", "zt"), sea * rng.normal(size=shape)),
    )
    snapshot = prior.isel(member=[0]).rename(member="Time").transpose("Time", "zt", "yt", ...)
    snapshot.to_netcdf("snapshot.nc", encoding={name: {"_FillValue": -1e18} for name in ("temp", "u")})
    for k in range(MEMBERS):
        with h5py.File(f"m{k}.h5", "w") as file:
            for name, level in zip(("tau", "taup1", "taum1"), np.roll(range(3), -k)):
                file[f"core/{name}"] = np.int32(level)
            file["core/time"] = 43200.0 * k
            file["averages/average_nitts"] = 1.0
            file["averages/temp"] = with_halo(rng.normal(size=sea.shape))
            for name in ("temp", "u", "dtemp"):
                levels = [with_halo(rng.normal(size=sea.shape)) for _ in range(3)]
                if name in prior:
                    levels[k % 3] = with_halo(prior[name][k].fillna(0).values)
                file.create_dataset(f"core/{name}", data=np.stack(levels, axis=-1), compression="gzip")
    ROWS.assign(variable="temp", depth=20.0).to_csv("obs.csv", index=False)
    return prior


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, one: found.update({name: one[()] if "/" in name else None}))
    return found


@pytest.mark.parametrize(
    ("flags", "names"), [("", ["temp"]), ("--memory 30kB --variable core/temp,u", ["temp", "u"])]
)
def test_veros_changes_only_at_its_present_time_level(veros, flags, names):
    assert command(f"analyze m?.h5 obs.csv -o out/ --strict {LOCAL} {flags} --grid snapshot.nc") == 0
    expected = analysed(veros, pd.read_csv("obs.csv").rename(columns={"depth": "level"}).assign(level=-20))
    for k in range(MEMBERS):
        before = contents(f"m{k}.h5")
        after = contents(f"out/m{k}.h5")
        assert list(after) == list(before)
        for name in names:
            wanted = with_halo(expected[name][k].fillna(0).values)
            np.testing.assert_allclose(present(f"out/m{k}.h5", name), wanted, atol=1e-9)
            after[f"core/{name}"][..., k % 3] = before[f"core/{name}"][..., k % 3]
        np.testing.assert_equal(after, before)
    with h5py.File("out/m0.h5") as file:
        assert json.loads(file.attrs["vfp_settings"])["grid"] == ["snapshot.nc"]


def test_inspect_and_tune_read_a_restart_with_its_grid(veros, capsys):
    assert command("inspect m?.h5 obs.csv --grid snapshot.nc") == 0
    said = capsys.readouterr().out
    assert "regular, 5 by 6, from yt and xt" in said and "7 of 60 points missing" in said
    assert "obs.csv: observations" in said
    assert command("tune m?.h5 obs.csv --folds 2 --grid snapshot.nc") == 0
    refused(capsys, "analyze m?.h5 obs.csv -o out/", "--grid")


# Grid files


@pytest.mark.parametrize("dims", [("lat", "lon"), ("a", "b"), ("lon", "lat"), ("b", "a")])
def test_a_grid_is_matched_by_name_or_by_length(plain, dims):
    mask = xr.DataArray(np.ones((5, 6)), dims=("lat", "lon"))
    mask[0, 1] = 0
    order = (0, 1, 2) if dims[0] in ("lat", "a") else (0, 2, 1)
    restart = bare(plain.t.values.transpose(order), dims)
    found = analysed(restart, grid=plain.drop_vars("t").assign(wet=mask))
    assert found.t.dims == restart.t.dims and list(found.variables) == ["t"]
    np.testing.assert_allclose(found.t.values.transpose(order), analysed(plain.assign(wet=mask)).t)


def test_a_square_grid_needs_names_or_warns(plain):
    square = plain.isel(lon=slice(5))
    expected = analysed(square).t
    grid = square.drop_vars("t")
    turned = analysed(bare(square.t.transpose("member", "lon", "lat"), ("nx", "ny")), grid=grid)
    np.testing.assert_allclose(turned.t.transpose("member", "ny", "nx"), expected)
    with pytest.warns(InputWarning, match="equally long"):
        np.testing.assert_allclose(analysed(bare(square.t, "ab"), grid=grid).t, expected)


def test_a_grid_that_does_not_fit_is_refused(plain):
    grid = plain.drop_vars("t")
    staggered = grid.assign_coords(lon_u=LON + 1)
    for prior, options, words in [
        (bare(plain.t), {"grid": staggered}, "by length alone"),
        (bare(plain.t[:, 1:]), {"grid": grid}, "Check --grid"),
        (bare(plain.t, ("lat", "lon")), {"grid": grid.isel(lon=slice(4))}, "--halo 1"),
        (plain, {"grid": grid.isel(lat=slice(None, None, -1))}, "different values"),
        (plain, {"halo": 3}, "leaves none"),
        (plain, {"halo": {"x": 1}}, "expected one of lat, lon"),
    ]:
        with pytest.raises(ValueError, match=words):
            analysed(prior, **options)
    chosen = analysed(bare(plain.t), grid=staggered, coordinates={"lon": "lon"})
    np.testing.assert_allclose(chosen.t, analysed(plain).t)


@pytest.mark.parametrize("blank", [np.nan, 0.0, 1e20])
def test_blocks_of_land_need_no_positions(plain, blank):
    lat, lon = np.meshgrid(LAT + 0.5, LON, indexing="ij")
    wet = np.ones(lat.shape)
    wet[:2, 3:] = 0
    whole = xr.Dataset({"geolat": (("j", "i"), lat), "geolon": (("j", "i"), lon)})
    holed = whole.where(wet > 0, blank)
    holed.to_netcdf("grid.nc", encoding={name: {"_FillValue": 1e20} for name in holed})
    restart = bare(plain.t * wet)
    expected = analysed(restart.merge(whole).assign(wet=(("j", "i"), wet)))
    np.testing.assert_allclose(analysed(restart, grid="grid.nc").t, expected.t)


# Halos


def folded(values):
    """A rim that is cyclic in x, a copy of the edge in the south, and a vector's fold in the north."""
    rows = np.concatenate([values[:, :1], values, -values[:, -1:, ::-1]], axis=1)
    return np.pad(rows, [(0, 0), (0, 0), (1, 1)], "wrap")


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_a_halo_follows_the_cells_that_it_copies(plain, memory):
    found = analysed(bare(folded(plain.t.values)), grid=plain.drop_vars("t"), halo=1, memory=memory)
    np.testing.assert_allclose(found.t, folded(analysed(plain).t.values))


def test_a_halo_with_positions_is_never_observed(plain):
    padded = plain.pad(lat=1, mode="edge").assign_coords(lat=np.arange(-1, 6) * 2.0)
    report = vfp.analyze_dataset(padded, ROWS, radius_km=300, halo={"lat": 1})
    assert list(report.observations.status) == ["used", "used", "outside"]
    np.testing.assert_allclose(report.dataset.t, analysed(plain).t.pad(lat=1, mode="edge"))


def test_a_halo_that_copies_nothing_is_kept_and_named(plain):
    with pytest.warns(InputWarning, match="copies none"):
        found = analysed(plain, ROWS.assign(lat=4.0, lon=[13.0, 15, 17]), halo=1)
    changed = (found.t != plain.t).any("member").values
    assert changed[1:-1, 1:-1].all() and changed.sum() == 12


# Groups


@ROUTES
def test_variables_in_groups_have_bare_names_if_those_are_unique(plain, route):
    plain.drop_vars("t").to_netcdf("p.nc")
    fields = plain.drop_vars(["lat", "lon"])
    fields.assign(s=2 * fields.t).to_netcdf("p.nc", "a", group="sea/now")
    (3 * fields).to_netcdf("p.nc", "a", group="air")
    ROWS.assign(variable="sea/now/t").to_csv("obs.csv", index=False)
    assert command(f"analyze p.nc obs.csv -o a.nc --strict {LOCAL} {route} --variable s,sea/now/t") == 0
    expected = analysed(plain).t.values
    with netCDF4.Dataset("a.nc") as file:
        np.testing.assert_allclose(file["sea/now/t"][:], expected)
        np.testing.assert_allclose(file["sea/now/s"][:], 2 * expected)
        np.testing.assert_array_equal(file["air/t"][:], 3 * plain.t)


def test_a_field_in_a_group_is_not_passed_over_in_silence(plain, capsys):
    plain.to_netcdf("p.nc")
    plain.rename(t="s").to_netcdf("p.nc", "a", group="sea")
    refused(capsys, "analyze p.nc obs.csv -o out/ --strict", "sea/s looks like a field")


# FV3

CELLS = 4
TOP = 100.0


def supergrids():
    """The latitudes and longitudes of a cubed sphere, of shape (6, 2 * CELLS + 1, 2 * CELLS + 1)."""
    a, b = np.meshgrid(*[np.tan(np.linspace(-1, 1, 2 * CELLS + 1) * np.pi / 4)] * 2)
    x, y, z = np.stack(
        [np.roll([side + 0 * a, a, b], k, axis=0) for side in (1, -1) for k in range(3)], axis=1
    )
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


@pytest.fixture
def fv3(rng):
    """A folder for each member, both kinds of grid file, and the same ensemble as lists of points."""
    lat, lon = supergrids()
    mid = slice(1, None, 2)
    edge = slice(None, None, 2)
    shape = (MEMBERS, 6, 3, CELLS, CELLS)
    values = {name: rng.normal(size=shape) for name in ("T", "sphum", "delp")}
    values["T"] += 280
    values["sphum"] = 0.01 + 1e-4 * values["sphum"]
    values["delp"] = 3e4 + 100 * values["delp"]
    values["u"] = rng.normal(size=(MEMBERS, 6, 3, CELLS + 1, CELLS))
    soil = rng.normal(size=(MEMBERS, 6, 2, CELLS, CELLS))
    for n in range(6):
        xr.Dataset({"x": (("nyp", "nxp"), lon[n]), "y": (("nyp", "nxp"), lat[n])}).to_netcdf(
            f"C4_grid.tile{n + 1}.nc"
        )
        spec = {}
        for name, own in (("lat", lat[n]), ("lon", lon[n])):
            spec[f"grid_{name}"] = ("grid_y", "grid_x"), own[edge, edge]
            spec[f"grid_{name}t"] = ("grid_yt", "grid_xt"), own[mid, mid]
        xr.Dataset(spec).to_netcdf(f"grid_spec.tile{n + 1}.nc")
    usual = ("Time", "zaxis_1", "yaxis_1", "xaxis_1")
    centres = ("Time", "zaxis_1", "yaxis_2", "xaxis_1")
    for k in range(MEMBERS):
        (home := Path(f"mem{k}/RESTART")).mkdir(parents=True)
        (home / "coupler.res").write_text(f"member {k}")
        xr.Dataset({"ak": (("Time", "xaxis_1"), [[TOP, 3e3, 1e3, 0]])}).to_netcdf(home / "fv_core.res.nc")
        for n in range(6):
            core = {
                name: (usual if name == "u" else centres, values[name][k, [n]]) for name in ("u", "T", "delp")
            }
            others = {"sphum": (usual, values["sphum"][k, [n]])}, {"stc": (usual, soil[k, [n]])}
            for name, own in zip(("fv_core.res", "fv_tracer.res", "sfc_data"), (core, *others)):
                xr.Dataset(own).to_netcdf(home / f"{name}.tile{n + 1}.nc", format="NETCDF3_64BIT")

    def listed(own):
        return own.swapaxes(1, 2).reshape(MEMBERS, own.shape[2], -1)

    points = xr.Dataset(
        {name: (("member", "z", "cell"), listed(values[name])) for name in ("T", "sphum", "delp")}
    )
    points["u"] = ("member", "z", "side"), listed(values["u"])
    points["stc"] = ("member", "soil", "cell"), listed(soil)
    for name, own in (("lat", lat), ("lon", lon)):
        points.coords[name] = "cell", own[:, mid, mid].ravel()
        points.coords[f"{name}_u"] = "side", own[:, edge, mid].ravel()
    return points


def from_tiles(file, name):
    found = []
    for k in range(MEMBERS):
        for n in range(6):
            with netCDF4.Dataset(f"out/mem{k}/RESTART/{file}.tile{n + 1}.nc") as tile:
                found.append(tile[name][0])
    levels = len(found[0])
    return np.reshape(found, (MEMBERS, 6, levels, -1)).swapaxes(1, 2).reshape(MEMBERS, levels, -1)


# On the edge between two tiles, at the corner of three, and inside one.
ON_EDGES = pd.DataFrame({"lat": [3.0, 35.26, 80], "lon": [45.0, 45, 200], "value": 281.0, "error_std": 0.5})
ON_EDGES["variable"] = "T"


@pytest.mark.parametrize(("grid", "route"), [("C4_grid", ""), ("grid_spec", "--memory 200kB")])
def test_tiles_in_folders_are_one_globe(fv3, grid, route, capsys):
    ON_EDGES.assign(level=1).to_csv("obs.csv", index=False)
    flags = f"--radius-km 2000 --units level=index --strict {route} --grid {grid}.tile?.nc"
    assert command(f"analyze mem? obs.csv -o out/ {flags}") == 0
    assert "3 used" in capsys.readouterr().out
    expected = analysed(fv3, ON_EDGES.assign(level=1, level_kind="index"), radius_km=2000)
    for file, name in (("fv_core.res", "T"), ("fv_tracer.res", "sphum"), ("sfc_data", "stc")):
        np.testing.assert_allclose(from_tiles(file, name), expected[name], rtol=1e-8)
    # Half way between two corners is not quite where this supergrid has a side.
    np.testing.assert_allclose(from_tiles("fv_core.res", "u"), expected.u, atol=0.02 if route else 1e-8)
    for name in ("coupler.res", "fv_core.res.nc"):
        assert Path("out/mem1/RESTART", name).read_bytes() == Path("mem1/RESTART", name).read_bytes()


def test_the_copies_of_an_edge_get_one_increment(rng):
    lat, lon = supergrids()
    grid = xr.Dataset({"x": (("tile", "nyp", "nxp"), lon), "y": (("tile", "nyp", "nxp"), lat)})
    sides = {"u": np.s_[:, ::2, 1::2], "v": np.s_[:, 1::2, ::2]}
    dims = {"u": ("yaxis_1", "xaxis_1"), "v": ("yaxis_2", "xaxis_2"), "W": ("yaxis_2", "xaxis_1")}
    prior = xr.Dataset({"ak": ("edge", [TOP, 0, 0])})
    for name, plane in dims.items():
        shape = (3, 6, 2, CELLS + (name == "u"), CELLS + (name == "v"))
        prior[name] = ("member", "tile", "zaxis_1", *plane), (np.ones(shape).T * [-1, 0, 1]).T
    prior["delp"] = prior.W.dims[1:], rng.uniform(4e4, 5e4, prior.W.shape[1:])
    row = ON_EDGES[:1].assign(variable="W", value=1.0, level=500.0, level_kind="pressure", level_units="hPa")
    found = analysed(prior, row, grid=grid, radius_km=9000, level_radius=3e4).mean("member")
    x, y = np.cos(np.radians(lat)) * [np.cos(np.radians(lon)), np.sin(np.radians(lon))]
    places = np.stack([x, y, np.sin(np.radians(lat))], axis=-1).round(6) + 0.0
    table = pd.concat(
        pd.DataFrame(places[at].reshape(-1, 3)).assign(change=found[name][:, 1].values.ravel())
        for name, at in sides.items()
    )
    copies = table.groupby([0, 1, 2]).change
    assert (copies.size() == 2).sum() == 12 * CELLS and table.change.min() > 0
    np.testing.assert_allclose(copies.max(), copies.min(), atol=1e-9)


def test_tiles_that_do_not_add_up_are_refused(fv3, capsys):
    start = "analyze mem? obs.csv -o out/ --grid"
    refused(capsys, f"{start} C4_grid.tile[1-5].nc", "the grid has [1, 2, 3, 4, 5]")
    refused(capsys, "analyze mem?/*/fv_core.res.tile?.nc obs.csv -o out/", "different tiles")
    refused(capsys, "analyze mem?/*/fv_core.res.tile1.nc obs.csv -o out/ --grid C4_grid.tile2.nc", "has [2]")
    refused(capsys, "analyze mem? obs.csv -o ./", "would replace the input")
    Path("mem0/RESTART/sfc_data.tile3.nc").unlink()
    refused(capsys, f"{start} C4_grid.tile?.nc", "Add those that are missing")


# NEMO


@pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
def test_the_fields_of_nemo_have_their_own_positions_and_masks(rng):
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    dims = ("nav_lev", "y", "x")
    depth = np.array([5.0, 20])
    prior = xr.Dataset({"nav_lat": (dims[1:], lat), "nav_lon": (dims[1:], lon)}, {"nav_lev": depth})
    grid = xr.Dataset({"gdept_0": (dims, depth[:, None, None] + 0 * lat)})
    plain = xr.Dataset(coords={"depth": ("depth", depth, {"units": "m"})})
    for k, (point, north, east) in enumerate([("t", 0, 0), ("u", 0, 1), ("v", 1, 0)]):
        sea = np.ones((2, *lat.shape))
        sea[:, 2, k] = 0
        grid[f"gphi{point}"] = dims[1:], lat + north
        grid[f"glam{point}"] = dims[1:], lon + east
        grid[f"{point}mask"] = dims, sea
        values = rng.normal(size=(MEMBERS, *sea.shape))
        prior[f"{point}n"] = ("member", *dims), values
        plain.coords[f"lat_{point}"] = LAT + north
        plain.coords[f"lon_{point}"] = LON + east
        own = ("member", "depth", f"lat_{point}", f"lon_{point}")
        plain[f"{point}n"] = own, np.where(sea, values, np.nan)
    prior["sshn"] = prior.tn.isel(nav_lev=0, drop=True)
    plain["sshn"] = plain.tn.isel(depth=0, drop=True)
    on_points = ROWS.assign(lat=[2.0, 6, 4], lon=[12.0, 18, 16])
    rows = on_points.assign(variable="tn", level=10.0, level_kind="depth", level_units="m")
    found = analysed(prior, rows, grid=grid, level_radius=10)
    for name, expected in analysed(plain, rows, level_radius=10).items():
        np.testing.assert_allclose(found[name], expected.fillna(prior[name].values), atol=1e-9)
    with pytest.warns(InputWarning, match="n is staggered"):
        analysed(prior, ROWS.assign(variable="sshn"))


def test_the_pieces_of_processors_are_refused(plain, capsys):
    for pattern in ("a{}/r_000{}.nc", "b{}/r.nc.000{}"):
        for k, piece in np.ndindex(2, 2):
            (path := Path(pattern.format(k, piece))).parent.mkdir(exist_ok=True)
            plain.isel(member=k).to_netcdf(path)
        refused(capsys, f"analyze {pattern[0]}? obs.csv -o out/", "rebuild_nemo")
    plain.to_netcdf("p.nc")
    refused(capsys, "analyze p.nc obs.csv -o out/ --grid a0/*", "rebuild_nemo")
    nemo = plain.assign_attrs(DOMAIN_number=0, DOMAIN_size_local=[3, 5], DOMAIN_size_global=[6, 5])
    fms = plain.assign_coords(lon=plain.lon.assign_attrs(domain_decomposition=[1, 6, 1, 3]))
    for k, whole in enumerate((nemo, fms)):
        whole.isel(lon=slice(3)).to_netcdf(f"piece{k}.nc")
        assert command(f"analyze piece{k}.nc obs.csv -o p{k}.nc") == 0
        assert "mppnccombine" in capsys.readouterr().err
        whole.to_netcdf(f"joined{k}.nc")
        assert command(f"analyze joined{k}.nc obs.csv -o a{k}.nc {LOCAL}") == 0
    for k in range(MEMBERS):
        plain.isel(member=k).to_netcdf(f"member_000{k}.nc")
    assert command(f"analyze member_000?.nc obs.csv -o out/ {LOCAL}") == 0


# Levels


def column(**fields):
    """A prior of two by two columns, in which all values of a member are the same number."""
    members = xr.DataArray([-1.0, 0, 1], dims="member")
    flat = xr.DataArray(np.ones((2, 2)), {"lat": [0, 1], "lon": [0, 1]}, ("lat", "lon"))
    return xr.Dataset(
        {
            name: members * xr.DataArray(np.ones(list(own.values())), dims=list(own)) * flat
            for name, own in fields.items()
        }
    )


def gains(distances):
    """The change of the mean at some radii from a row, if it, its error and the prior's spread are 1."""
    taper = gaspari_cohn(np.abs(distances) / HALF_WIDTH)
    return taper / (1 + taper)


def at_origin(prior, row, **options):
    row = {"lat": [0], "lon": [0], "value": 1.0, "error_std": 1.0} | row
    found = vfp.analyze_dataset(prior, row, "LETKF", radius_km=1e3, **options).dataset
    return found.mean("member").isel(lat=0, lon=0)


@pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_interfaces_and_sea_ice_are_localized_beside_the_layers_of_mom6(memory):
    prior = column(Temp={"Layer": 3}, Kd={"Interface": 4}, aicen={"ncat": 3}, qice={"ncat": 3, "nilyr": 4})
    prior["h"] = "Layer", [10.0, 20, 40], {"units": "m"}
    row = {"variable": "Temp", "level": 20.0, "level_kind": "depth", "level_units": "m"}
    found = at_origin(prior, row, level_radius=15, memory=memory)
    depths = {"Temp": [5, 20, 50], "Kd": [0, 10, 30, 70], "aicen": [5], "qice": [5]}
    for name, own in depths.items():
        np.testing.assert_allclose(found[name] - gains((np.array(own) - 20) / 15), 0, atol=1e-9)
    with pytest.raises(ValueError, match="varies along ncat as well"):
        at_origin(prior, row | {"variable": "qice"})


@pytest.mark.filterwarnings("error::vfp_nb.grids.doubts.InputWarning")
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_the_layers_of_fv3_have_pressures_and_a_radius_in_their_logarithm(memory):
    prior = column(W={"zaxis_1": 3}, stc={"zaxis_2": 4}, tsea={})
    prior["delp"] = "zaxis_1", [2e4, 3e4, 4e4]
    prior["ak"] = "xaxis_1", [1e4, 0, 0, 0]
    row = {"variable": "W", "level": 600.0, "level_kind": "pressure", "level_units": "hPa"}
    found = at_origin(prior, row, level_radius=0.5, log_pressure=True, memory=memory)
    for name, own in {"W": [200, 450, 800], "stc": [800], "tsea": 800}.items():
        np.testing.assert_allclose(found[name] - gains(np.log(np.array(own) / 600) / 0.5), 0, atol=1e-9)
    with pytest.warns(InputWarning, match="taken to be 0"):
        at_origin(prior.drop_vars("ak"), row)


def test_log_pressure_needs_pressures_and_a_radius():
    prior = column(t={"depth": 2}).assign_coords(depth=("depth", [5.0, 20], {"units": "m"}))
    with pytest.raises(ValueError, match="--log-pressure"):
        at_origin(prior, {"level": 5.0}, level_radius=1, log_pressure=True)
    with pytest.raises(ValueError, match="--level-radius"):
        at_origin(prior, {"level": 5.0}, log_pressure=True)


# Plain x and y


@ROUTES
def test_a_ring_agrees_with_the_same_analysis_of_arrays(rng, route):
    prior = rng.normal(size=(6, 40))
    xr.Dataset({"u": (("member", "x"), prior)}, {"x": np.arange(40) * 10.0}).to_netcdf("p.nc")
    Path("obs.csv").write_text("x,value\n395,1\n120,2\n")
    flags = f"--radius 25 --period x=400 --error-std 1 --strict --report rows.csv {route}"
    assert command(f"analyze p.nc obs.csv -o a.nc {flags}") == 0
    operator = np.zeros((2, 40))
    operator[0, [0, 39]] = 0.5
    operator[1, 12] = 1
    seen = vfp.Observation([1, 2], vfp.GaussianError(std=1.0), operator, coords=[[395], [120]])
    method = vfp.LETKF(localization=vfp.Localization(np.arange(40) * 10.0, 25, 400), mixing=0)
    np.testing.assert_allclose(xr.load_dataset("a.nc").u, method.analyze(prior, seen).ensemble, atol=1e-9)
    assert {"x", "y", "lat", "lon"} & set(pd.read_csv("rows.csv")) == {"x"}


@pytest.fixture
def box(rng):
    axes = {name: (name, 1e3 * np.arange(size), {"units": "m"}) for name, size in (("y", 5), ("x", 6))}
    return xr.Dataset({"t": (("member", "y", "x"), rng.normal(size=(6, 5, 6)))}, axes)


@pytest.mark.parametrize("listed", [False, True])
def test_a_plane_agrees_with_the_same_analysis_of_arrays(box, listed, capsys):
    (box.stack(node=("y", "x")).reset_index("node") if listed else box).to_netcdf("p.nc")
    Path("obs.csv").write_text("east (km),north (km),value\n2,3,1\n9,3,1\n")
    flags = "--radius 900 --error-std 1 --column x=east --column y=north --strict" + " --plot a.png" * listed
    assert command(f"analyze p.nc obs.csv -o a.nc {flags}") == 0
    assert "1 used" in capsys.readouterr().out
    places = np.column_stack([one.ravel() for one in np.meshgrid(box.x, box.y)])
    method = vfp.LETKF(localization=vfp.Localization(places, 900), mixing=0)
    expected = method.analyze(
        box.t.values.reshape(6, -1), vfp.Observation(1.0, vfp.GaussianError(std=1.0), [20])
    )
    np.testing.assert_allclose(xr.load_dataset("a.nc").t.values.reshape(6, -1), expected.ensemble, atol=1e-9)


def test_a_radius_on_a_plane_is_found_and_tuned(box, capsys):
    rows = box.t[0].to_dataframe("value").reset_index().assign(error_std=1.0)
    prior = box.isel(member=slice(1, None))
    report = vfp.analyze_dataset(prior, rows, radius="auto")
    radius = report.analysis.settings.radius
    assert radius < 1e3 and "km" not in repr(report)
    np.testing.assert_allclose(report.dataset.t, vfp.analyze_dataset(prior, rows, radius=radius).dataset.t)
    assert set(vfp.tune_dataset(prior, rows, radius=[500, 5e3], folds=2, rng=0).best) == {"radius"}
    prior.to_netcdf("p.nc")
    rows.to_csv("obs.csv", index=False)
    assert command("tune p.nc obs.csv --radius 500,5000 --folds 2") == command("inspect p.nc obs.csv") == 0
    said = capsys.readouterr().out
    assert "best: --radius 5" in said and said.count("x 0 to 5000, y 0 to 4000") == 2


def test_the_plane_and_the_globe_are_never_mixed_up(box, plain):
    flat = {"x": [1e3], "y": [1e3], "value": 1.0, "error_std": 1.0}
    for prior, rows, options, words in [
        (plain, flat, {}, "--column lon=x"),
        (box, ROWS, {}, "no latitude and longitude"),
        (plain, ROWS, {"radius": 2}, "--radius-km"),
        (box, flat, {"radius_km": 2}, "--radius in their unit"),
        (box, flat, {"superob_km": 2}, "--superob-km"),
        (box, flat, {"period": {"x": 2e3}}, "more than its period"),
        (box, {"x": [1e3], "value": 1.0, "error_std": 1.0}, {}, "no column y"),
    ]:
        with pytest.raises(ValueError, match=words):
            vfp.analyze_dataset(prior, rows, **options)


def test_a_staggered_field_on_a_plane_is_told_how_to_name_its_x(box):
    prior = box.assign(u=box.t.rename(x="x_u"))
    rows = {"x": [1e3], "y": [1e3], "value": 1.0, "error_std": 1.0, "variable": "t"}
    with pytest.raises(ValueError, match="x=x,NAME"):
        vfp.analyze_dataset(prior, rows, radius=800, coordinates={"x": "x"})
    vfp.analyze_dataset(prior, rows, radius=800, coordinates={"x": "x,x_u"})


def test_each_row_keeps_the_unit_of_its_own_table(box):
    Path("a.csv").write_text("x (km),y (km),value\n2,3,1\n")
    Path("b.csv").write_text("x,y,value\n1000,4000,2\n")
    rows = pd.concat(map(vfp.read_observations, ["a.csv", "b.csv"]))
    found = vfp.analyze_dataset(box, rows, error_std=1.0).observations
    np.testing.assert_allclose(found.prior, box.t.mean("member").values[[3, 4], [2, 1]])


def test_a_variable_has_a_radius_of_its_own_on_a_plane(box):
    rows = {"x": [1e3], "y": [1e3], "value": 1.0, "error_std": 1.0}
    own = vfp.analyze_dataset(box, rows, radius=5e3, variable_settings={"t": {"radius": 800}})
    np.testing.assert_allclose(own.dataset.t, vfp.analyze_dataset(box, rows, radius=800).dataset.t)
    with pytest.raises(ValueError, match="--radius in their unit"):
        vfp.analyze_dataset(box, rows, variable_settings={"t": {"radius_km": 800}})
