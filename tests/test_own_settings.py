"""Settings by variable and by kind of observation, parameters by tiles, and what a cycle of files learns."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import sqrtm
from scipy.ndimage import gaussian_filter

import vfp_nb as vfp
from vfp_nb.cli.analyze import Memory, analyze_files
from vfp_nb.cli.flags import parser
from vfp_nb.cli.main import main
from vfp_nb.covariance.localization import Geometry
from vfp_nb.covariance.tiles import reached
from vfp_nb.tiled import files
from vfp_nb.tiled.visits import TileBudget
from vfp_nb.update import inflation_field
from vfp_nb.update.method import taught

MEMBERS = 8
AXES = {"depth": [0.0, 40.0], "lat": np.arange(5.0), "lon": np.arange(6.0)}
KINDS = {"buoy": "t", "ship": "t", "s": "s"}


def ocean(seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(3, MEMBERS, 2, 5, 6)), (0, 0, 1, 1, 1))
    t, s = 5 * noise[0], 3 * (noise[0] + noise[1])
    dims = ("member", *AXES)
    made = xr.Dataset({"t": (dims, t), "drag": ("member", t[:, 0, 2, 2] + noise[2, :, 0, 0, 0])}, AXES)
    made["s"] = dims, s
    made.depth.attrs = {"units": "m", "positive": "down"}
    return made


def table(seed=0, count=9):
    rng = np.random.default_rng(seed)
    places = {"lat": rng.uniform(0, 4, count), "lon": rng.uniform(0, 5, count)}
    places["level"] = rng.choice(AXES["depth"], count)
    return pd.DataFrame(places | {"value": rng.normal(size=count), "variable": np.resize(list(KINDS), count)})


def predictions(prior, rows):
    return np.transpose(
        [
            prior[KINDS[row.variable]].interp(lat=row.lat, lon=row.lon, depth=row.level)
            for row in rows.itertuples()
        ]
    )


def taper(z):
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * np.maximum(z, 1))
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def unit(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def dense_letkf(field, predicted, rows, errors, radii, inflation=1.0, relaxation=0.0):
    """Hunt's LETKF, point by point. `radii` has those of each kind that may change the field."""
    result = field.values.copy()
    across, down = np.transpose([radii.get(kind, (np.inf, np.inf)) for kind in rows.variable])
    loadings = predicted - predicted.mean(axis=0)
    for point in np.ndindex(field.shape[1:]):
        depth, lat, lon = (axis[k] for axis, k in zip(AXES.values(), point))
        chord = 6371 * np.linalg.norm(unit(rows.lat, rows.lon) - unit(lat, lon), axis=1)
        distance = np.hypot(chord / across, (rows.level.to_numpy() - depth) / down) / 1.7788
        precision = taper(distance) * rows.variable.isin(radii).to_numpy() / errors**2
        if precision.any():
            x = result[:, *point]
            anomalies = inflation * (x - x.mean())
            cov = np.linalg.inv((MEMBERS - 1) * np.eye(MEMBERS) + loadings * precision @ loadings.T)
            shift = anomalies @ cov @ (loadings * precision) @ (rows.value - predicted.mean(axis=0))
            new = sqrtm((MEMBERS - 1) * cov).real @ anomalies
            result[:, *point] = x.mean() + shift + new * (1 + relaxation * (anomalies.std() / new.std() - 1))
    return result


def cut_into(monkeypatch, points):
    monkeypatch.setattr(TileBudget, "points", points)


def analysed(prior, rows, tiles=False, **options):
    options = {"error_std": 0.5, "observes": KINDS, "memory": "1GB" if tiles else None} | options
    report = vfp.analyze_dataset(prior, rows, **options)
    assert ("by tiles" in report.analysis.settings.route) == tiles
    return replace(report, dataset=report.dataset.compute())


@pytest.mark.parametrize("tiles", [False, True])
@pytest.mark.parametrize("general", [(120, 30), (np.inf, np.inf)])
def test_each_variable_gets_the_letkf_of_its_own_rows_and_radii(tiles, general, monkeypatch):
    cut_into(monkeypatch, 24)
    prior, rows = ocean(), table()
    report = analysed(
        prior,
        rows,
        tiles,
        **(dict(zip(("radius_km", "level_radius"), general)) if general[0] < np.inf else {}),
        inflation=1.1,
        relaxation=0.3,
        error_scale=2,
        variable_settings={
            "s": {"radius_km": 200, "inflation": 1.3, "relaxation": 0.8, "error_std": 0.2, "changes": ["s"]},
            "t": {"error_scale": 0.5},
        },
        observation_settings={"ship": {"radius_km": 40, "error_scale": 1.5}, "buoy": {"level_radius": 15}},
    )
    predicted = predictions(prior, rows)
    predicted += np.where(rows.variable == "s", 0.3, 0.1) * (predicted - predicted.mean(axis=0))
    errors = rows.variable.map({"buoy": 0.5, "ship": 1.5, "s": 0.4}).to_numpy()
    np.testing.assert_allclose(report.observations.error_std, errors)
    radii = {"buoy": (general[0], 15), "ship": (40, general[1])}
    expected = dense_letkf(prior.t, predicted, rows, errors, radii, 1.1, 0.3)
    np.testing.assert_allclose(report.dataset.t, expected, atol=2e-5)
    radii = {"buoy": (200, 15), "ship": (40, general[1]), "s": (200, general[1])}
    expected = dense_letkf(prior.s, predicted, rows, errors, radii, 1.3, 0.8)
    np.testing.assert_allclose(report.dataset.s, expected, atol=2e-5)


def test_a_radius_of_its_own_holds_beside_one_that_is_found():
    prior, rows = ocean(), table()
    own = {"observation_settings": {"ship": {"radius_km": 60, "level_radius": 20}}, "level_radius": np.inf}
    found = analysed(prior, rows, radius_km="auto", **own)
    across, down = found.analysis.settings.radius
    assert down == np.inf
    radii = dict.fromkeys(KINDS, (across, down)) | {"ship": (60, 20)}
    expected = dense_letkf(prior.t, predictions(prior, rows), rows, 0.5, radii)
    np.testing.assert_allclose(found.dataset.t, expected, atol=2e-5)


@pytest.mark.parametrize("method", ["GVFP", "MVFP", "ETKF"])
def test_tiles_change_nothing_under_bounds_and_heavy_tails(method, monkeypatch):
    cut_into(monkeypatch, 24)
    prior, rows = ocean(), table()
    prior["s"] = prior.s.clip(0)
    options = {
        "method": method,
        "radius_km": 150,
        "variable_settings": {"s": {"bounds": [0, np.inf], "inflation": 1.2}, "drag": {"bounds": [-9, 9]}},
        "observation_settings": {
            "ship": {"error": "student", "df": 3, "radius_km": 70, "changes": ["s", "drag"]}
        },
    }
    one, many = (analysed(prior, rows, tiles, **options) for tiles in (False, True))
    xr.testing.assert_allclose(one.dataset, many.dataset, atol=1e-4)
    assert one.dataset.s.min() >= 0


@pytest.mark.parametrize("tiles", [False, True])
def test_a_parameter_beside_local_fields_is_that_of_the_whole_state(tiles):
    prior, rows = ocean()[["t", "drag"]], table().assign(variable="t")
    grid = vfp.Gridded(prior)
    operator = grid.operator("t", rows.lat, rows.lon, rows.level)
    seen = vfp.Observation(rows.value, vfp.GaussianError(std=0.5), operator, coords=rows[["lat", "lon"]])
    method = vfp.GaussianVFP(localization=grid.localization(100), inflation=1.1, relaxation=0.5)
    found = analysed(prior, rows, tiles, radius_km=100, inflation=1.1, relaxation=0.5).dataset
    xr.testing.assert_allclose(found, grid.restore(method.analyze(grid.ensemble, seen).ensemble), atol=1e-5)


@pytest.mark.parametrize("radius", [None, 100])
def test_a_variable_that_no_row_may_change_is_not_even_inflated(radius):
    settings = {"t": {"changes": "t"}, "s": {"changes": []}}
    found = analysed(ocean(), table(), radius_km=radius, inflation=1.5, observation_settings=settings).dataset
    assert found[["s", "drag"]].equals(ocean()[["s", "drag"]]) and not found.t.equals(ocean().t)


def test_each_kind_has_its_own_law():
    prior, rows = ocean()[["t"]], table(count=2)
    settings = {"t": {"error": "student", "df": 2}, "ship": {"df": 30, "error_std": 0.1}}
    grid = vfp.Gridded(prior)
    seen = [
        vfp.Observation(row.value, law, grid.operator("t", row.lat, row.lon, row.level))
        for row, law in zip(
            rows.itertuples(), [vfp.StudentError(df=2, scale=0.5), vfp.StudentError(df=30, scale=0.1)]
        )
    ]
    expected = grid.restore(vfp.GaussianVFP(mixing=0).analyze(grid.ensemble, seen).ensemble)
    xr.testing.assert_allclose(analysed(prior, rows, observation_settings=settings).dataset, expected)


def test_kinds_that_differ_are_not_averaged():
    rows = table(count=5).assign(lat=1.0, lon=1.0, level=0.0)
    report = analysed(ocean(), rows, superob_km=50, observation_settings={"ship": {"changes": ["t"]}})
    assert report.observations.superob.nunique() == 3


def test_the_searches_by_tree_know_a_radius_of_its_own(rng):
    coords = rng.uniform(0, 20, (200, 2))
    radii = rng.choice([0.3, 1.0], (12, 2))
    wide = vfp.Localization(coords, 1.0, period=20).resized(np.ones(2), own_radii=True)
    places, observed = Geometry.of(wide), Geometry.of(wide, np.hstack([coords[:12], radii]))
    gaps = (coords[:, None] - coords[:12] + 10) % 20 - 10
    expected = taper(np.linalg.norm(gaps / radii, axis=2) / 1.7788)
    np.testing.assert_allclose(places.taper(observed).toarray(), expected, atol=1e-12)
    assert (reached(places, observed) == expected.any(axis=1)).all()
    assert (places.beyond(observed) != expected.any(axis=1)).all()


@pytest.mark.parametrize(
    "variables, kinds, options, message",
    [
        ({"t": {"radius_kms": 5}}, {}, {}, "key 'radius_kms'.*Did you mean radius_km"),
        ({"drga": {}}, {}, {}, "'drga'.*Did you mean drag"),
        ({}, {"bouy": {}}, {}, "'bouy'.*Did you mean buoy"),
        ({}, {"Ship": {}}, {}, "'Ship'.*Did you mean ship"),
        ({}, {"ship": {"bounds": [0, 1]}}, {}, "key 'bounds'"),
        ({}, {"ship": {"changes": ["dragg"]}}, {}, "changes of ship.*Did you mean drag"),
        ({}, {"ship": {"error": "studnet"}}, {}, "Did you mean student"),
        ({}, {"ship": {"df": 3}}, {}, "df of ship is for the law student"),
        ({}, {"ship": {"error_std": "1"}}, {}, "error_std of the kind of observation ship is '1'"),
        ({"t": {"radius_km": "auto"}}, {}, {}, "Only the general radius"),
        ({"t": {"inflation": True}}, {}, {}, "no switch"),
        ({"t": {"relaxation": 2}}, {}, {}, "relaxation of the variable t is 2"),
        ({"t": {"bounds": [1, 0]}}, {}, {}, r"bounds of the variable t is \[1, 0\]"),
        ({"t": {"bounds": [-9, 9]}}, {}, {"bounds": {"t": (-8, 9)}}, "Give one"),
        ({"t": 5}, {}, {}, "its own keys"),
        ({"t": {"inflation": 1.1}}, {}, {"inflation": "adaptive"}, "serves all variables"),
        ({"t": {"radius_km": 50}}, {}, {"mixing": 1}, "radius_km of t takes a method"),
    ],
)
def test_a_wrong_setting_is_named(variables, kinds, options, message):
    with pytest.raises(ValueError, match=message):
        analysed(ocean(), table(), variable_settings=variables, observation_settings=kinds, **options)


def test_a_known_kind_may_be_absent():
    analysed(ocean(), table(count=1), observation_settings={"ship": {"error_std": 1}, "s": {"error_std": 1}})


# ---- cycles of files


def arguments_of(**settings):
    arguments = parser().parse_args("analyze a b -o c --error-std 0.5".split())
    vars(arguments).update(settings)
    return arguments


def one_cycle(folder, k, prior, rows, executor=None, **settings):
    prior.to_netcdf(source := folder / f"prior-{k}.nc")
    memory = Memory(folder / f"learned-{k - 1}" if k else None, folder / f"learned-{k}")
    target = folder / f"analysis-{k}.nc"
    report = analyze_files(
        arguments_of(**settings), [source], rows, [target], executor, table=Path("rows.csv"), memory=memory
    )
    return xr.load_dataset(target), report


def model(ensemble, t0, t1):
    return ensemble + 0.3 * np.abs(ensemble) * np.cos(2 * np.roll(ensemble, 1, axis=1))


@pytest.mark.parametrize(
    "names, settings, points",
    [
        (["t"], {"inflation": "adaptive", "radius_km": "auto", "level_radius": np.inf}, [None, 24, None, 30]),
        (["t", "s", "drag"], {"inflation": "auto", "radius_km": 50, "relaxation": 0.2}, [None, 12, 30, 24]),
        (["t", "s"], {"inflation": "auto", "radius_km": 50, "bounds": ["s=-9:9"]}, [24, None, 24, 30]),
        (["t"], {"inflation": "auto", "radius_km": "auto", "level_radius": np.inf}, [None] * 4),
    ],
)
def test_a_cycle_of_files_learns_what_assimilate_does(names, settings, points, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(inflation_field, "_SPIN_UP", 1)  # so that the increments count
    prior = ocean()[names]
    prior.t[:, :, 4, 5] = np.nan
    grid = vfp.Gridded(prior)
    tables = [table(k, 4).assign(variable="t", lat=lambda rows: rows.lat / 2) for k in range(4)]
    seen = [
        vfp.Observation(
            rows.value,
            vfp.GaussianError(std=0.5),
            grid.operator("t", rows.lat, rows.lon, rows.level),
            coords=rows[["lat", "lon"]],
            time=k + 1,
        )
        for k, rows in enumerate(tables)
    ]
    limit = np.where(np.isin(np.arange(grid.ensemble.shape[1]), grid.index.get("s", [])), 9, np.inf)
    method = vfp.GaussianVFP(
        localization=grid.localization(settings["radius_km"]),
        inflation=settings["inflation"],
        relaxation=settings.get("relaxation", 0),
        bounds=(-limit, limit) if "bounds" in settings else None,
        mixing=0,
    )
    run = vfp.assimilate(method, model, grid.ensemble, seen, t0=0, rng=0)

    states = grid.ensemble
    for k, (rows, size) in enumerate(zip(tables, points)):
        cut_into(monkeypatch, size or 10**6)
        monkeypatch.setattr("vfp_nb.cli.analyze.is_large", lambda *_, size=size: bool(size))
        found, report = one_cycle(tmp_path, k, grid.restore(model(states, k, k + 1)), rows, **settings)
        states = vfp.Gridded(found, names).ensemble
        assert report.analysis.inflation == pytest.approx(run.inflation[k], rel=1e-6)
        used = json.loads(found.vfp_settings)["inflation_used"]
        assert f"inflation used: {used:.4g}" in repr(report)
        assert not k or used == pytest.approx(run.inflation[k - 1], rel=1e-6)
        assert settings["radius_km"] != "auto" or report.analysis.settings.radius == run.radius[k]
    np.testing.assert_allclose(states, run.ensemble, atol=1e-4)
    assert capsys.readouterr().out == ""


def test_the_summary_of_a_field_has_the_persistence_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(inflation_field, "_SPIN_UP", 1)
    cut_into(monkeypatch, 24)
    prior = ocean()[["t"]]
    grid = vfp.Gridded(prior)
    method = vfp.GaussianVFP(inflation="auto", mixing=0)
    for k in range(2):
        rows = table(k).assign(variable="t")
        operator = grid.operator("t", rows.lat, rows.lon, rows.level)
        whole = method.analyze(
            grid.ensemble, vfp.Observation(rows.value, vfp.GaussianError(std=0.5), operator)
        )
        method = taught(method, whole.learned)
        summary = one_cycle(tmp_path, k, prior, rows, inflation="auto")[1].analysis.learned.inflation
    assert summary.persistence.weight
    np.testing.assert_allclose(summary.persistence, whole.learned.inflation.persistence, atol=1e-9)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


LEARNING = {"inflation": "auto", "radius_km": "auto", "observes": ["buoy=t", "ship=t"]}


@pytest.mark.parametrize("rows, window", [(pd.DataFrame(), "6h"), (table().assign(lat=80.0), None)])
def test_a_cycle_with_no_usable_row_changes_and_forgets_nothing(rows, window, tmp_path):
    one_cycle(tmp_path, 0, ocean(), table(), **LEARNING)
    with pytest.warns(UserWarning) as caught:
        found, _ = one_cycle(tmp_path, 1, ocean(1), rows, window=window, **LEARNING)
    assert any("No row was used" in str(one.message) for one in caught)
    assert found.equals(ocean(1))
    assert contents(tmp_path / "learned-0") == contents(tmp_path / "learned-1")


def test_an_interrupted_cycle_resumes_to_the_same_result(tmp_path, monkeypatch):
    cut_into(monkeypatch, 24)
    settings = LEARNING | {"radius_km": 30}
    one_cycle(tmp_path, 0, ocean(), table(), **settings)
    before = contents(tmp_path / "learned-0")
    expected, _ = one_cycle(tmp_path, 1, ocean(1), table(1), **settings)

    def again(rows, executor=None):
        said = []
        paths = [tmp_path / "prior-1.nc"], rows, [tmp_path / "again.nc"]
        memory = Memory(tmp_path / "learned-0", tmp_path / "again")
        analyze_files(
            arguments_of(**settings), *paths, executor, table=Path("t"), memory=memory, tell=said.append
        )
        return said[0]

    def interrupt(*_):
        raise KeyboardInterrupt

    for rows, resumes in (table(1), True), (table(2), False):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(files, "next_summary", interrupt)
            again(rows)
        next(tmp_path.glob(".again.nc.tiles/*/inflation-0/*.npy")).write_bytes(b"torn")
        with ThreadPoolExecutor(2) as executor:  # whose tasks get only the rows in reach
            assert again(table(1), executor).startswith("resumed") == resumes
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / "again.nc"), expected, atol=1e-5)
    assert contents(tmp_path / "learned-0") == before


def test_what_was_learned_is_checked(tmp_path):
    one_cycle(tmp_path, 0, ocean(), table(), **LEARNING)
    with pytest.raises(ValueError, match="learned for the variables"):
        one_cycle(tmp_path, 1, ocean()[["t", "s"]], table(), **LEARNING)
    tile = next(tmp_path.glob("learned-0/inflation-0/*"))
    tile.write_bytes(tile.read_bytes()[:-4] + b"torn")
    with pytest.raises(ValueError, match="damaged"):
        one_cycle(tmp_path, 1, ocean(), table(), **LEARNING)
    for text, message in ('{"format_version": 2}', "version 2"), ("[", "Cannot read"):
        (tmp_path / "learned-0/learned.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            one_cycle(tmp_path, 1, ocean(), table(), **LEARNING)


def test_the_command_relaxes_and_records_its_settings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ocean().to_netcdf("prior.nc")
    table().assign(variable="t").to_csv("rows.csv", index=False)
    command = "analyze prior.nc rows.csv -o out.nc --error-std 0.5".split()
    assert main([*command, "--relaxation", "1"]) == 0
    xr.testing.assert_allclose(xr.load_dataset("out.nc").std("member"), ocean().std("member"))
    assert main([*command, "--inflation", "auto"]) == 2 and "vfp cycle" in capsys.readouterr().err
    own = {"s": {"bounds": [-9, np.inf]}}
    found, _ = one_cycle(tmp_path, 0, ocean(), table().assign(variable="t"), variable_settings=own)
    assert json.loads(found.vfp_settings)["variable_settings"] == {"s": {"bounds": [-9, "inf"]}}
