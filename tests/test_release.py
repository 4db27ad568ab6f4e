"""Programs and files of earlier releases keep working. tests/stored holds what those releases wrote."""

import argparse
import importlib
import inspect
import json
import pickle
import pkgutil
import re
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
import released
from helpers import ROOT

import vfp_nb as vfp
from vfp_nb._compat import _HOMES
from vfp_nb.cli.flags import parser
from vfp_nb.cycling.fingerprint import digest

STORED = ROOT / "tests/stored"


@pytest.fixture(params=["0.1.0", "0.2.0"])
def interface(request):
    return json.loads((STORED / f"interface-{request.param}.json").read_text())


def test_modules(interface):
    for path in interface.get("modules", []):
        module = importlib.import_module(path)
        assert all(hasattr(module, name) for name in getattr(module, "__all__", [])), path


def test_names_and_arguments(interface):
    """Arguments are stored as `name=default`, with a colon before those that are keywords only."""
    for path, arguments in interface["names"].items():
        thing = pkgutil.resolve_name(path)
        if arguments is None:
            continue
        signature, positional = inspect.signature(thing), 0
        now = dict(signature.parameters)
        for mark, name, default in re.findall(r"([*:]*)(\w+)(?:=(\S+))?", arguments):
            assert name in now, f"{path} lost {name}"
            found = now.pop(name)
            if not mark:
                assert list(signature.parameters)[positional] == name, f"{path} moved {name}"
                assert found.kind != found.KEYWORD_ONLY
                positional += 1
            assert not default or found.default is not found.empty, f"{path} needs {name}"
            assert default in ("", "...", repr(found.default).replace(" ", "")), f"{path} changed {name}"
        assert all(one.default is not one.empty for one in now.values()), f"{path} needs more arguments"


def test_flags(interface):
    [commands] = [action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)]
    now = {
        f"{command} {flag}": action
        for command, own in commands.choices.items()
        for action in own._actions
        for flag in action.option_strings or [action.dest]
    }
    for flag, old in interface["flags"].items():
        assert (now[flag].default, now[flag].nargs) == (old["default"], old["nargs"]), flag
        assert now[flag].choices is None or set(old["choices"]) <= set(now[flag].choices), flag


def test_old_module_paths_work_in_every_spelling():
    import vfp_nb.core.analysis
    from vfp_nb.core.analysis import Analysis

    from vfp_nb.lab import plot

    assert Analysis is vfp_nb.core.analysis.Analysis is vfp.Analysis and plot.series is vfp.plot.series
    assert pickle.loads(b"cvfp_nb.lab.run\nRun\n.") is vfp.Run
    assert "Method" in vfp_nb.core.analysis.__all__ and not hasattr(vfp_nb.core.analysis, "nothing")


def test_nothing_of_ours_uses_an_old_path():
    old = re.compile(rf"(?:from |import )(?:vfp_nb\.|\.\.)({'|'.join(map(re.escape, _HOMES))})\b")
    files = [
        path
        for pattern in ("vfp_nb/*/*.py", "nbs/**/*.ipynb", "nbs/**/*.py", "benchmarks/*.py")
        for path in ROOT.glob(pattern)
    ]
    assert not [path for path in files if old.search(path.read_text(encoding="utf-8"))]


def test_a_checkpoint_resumes_where_the_release_stopped(tmp_path):
    rng, law = np.random.default_rng(0), vfp.StudentError(df=4, scale=np.linspace(0.5, 1, 4))
    ensemble = 8 + rng.normal(size=(6, 8))
    seen = [
        vfp.Observation(8 + rng.normal(size=4), law, np.arange(0, 8, 2), time=k / 20) for k in range(1, 7)
    ]
    method = vfp.GaussianVFP(
        localization=vfp.Localization(np.arange(8), 1.5, 8), inflation=vfp.AdaptiveInflation(rate=0.01)
    )
    path, new = shutil.copy(STORED / "checkpoint-1-local.npz", tmp_path), []
    run = vfp.assimilate(method, vfp.Lorenz96(), ensemble, seen, rng=0, checkpoint=path, callback=new.append)
    old = vfp.load(STORED / "run-1-local.nc")
    assert [cycle.index for cycle in new] == [3, 4, 5]
    np.testing.assert_array_equal(run.mean[:3], old.mean[:3])
    stored = np.load(STORED / "checkpoint-1-local.npz")
    learned = replace(method, inflation=vfp.AdaptiveInflation(factor=stored["inflation"][-1], rate=0.01))
    rest = vfp.assimilate(learned, vfp.Lorenz96(), stored["ensemble"], seen[3:], t0=3 / 20)
    np.testing.assert_array_equal(run.ensemble, rest.ensemble)
    np.testing.assert_array_equal(run.forecasts, [np.nan] * 3 + [1] * 3)
    assert vfp.rmse(run.mean[-1], old.mean[-1]) < 0.25 * vfp.spread(old.std[-1])  # its places shared no sites


@pytest.mark.parametrize("name", released.METHODS)
def test_a_checkpoint_of_the_second_release_resumes_to_its_result(name, tmp_path):
    folder, new = STORED / "checkpoints-0.2.0", []
    run = released.cycled(name, 6, checkpoint=shutil.copy(folder / name, tmp_path), callback=new.append)
    assert [cycle.index for cycle in new] == [3, 4, 5]
    expected = json.loads((folder / "means.json").read_text())[name]
    if name == "published":  # each of its cycles can magnify a processor's rounding a thousandfold
        np.testing.assert_allclose(run.mean[:4], expected[:4], atol=5e-3)
    else:
        np.testing.assert_allclose(run.mean, expected, atol=1e-4)


def test_a_sweep_table_is_extended_and_not_run_again(tmp_path):
    path, old = shutil.copy(STORED / "sweep-1.jsonl", tmp_path), (STORED / "sweep-1.jsonl").read_text()
    options = json.loads(old.splitlines()[0])["options"]  # with the tuned settings of that release
    rows = vfp.sweep([vfp.Trial("lorenz96-cauchy", "GVFP", 20, 22, seed, options) for seed in range(3)], path)
    text = (tmp_path / "sweep-1.jsonl").read_text()
    assert rows[:2] == [json.loads(line) for line in old.splitlines()] and 0.2 < rows[2]["rmse"] < 0.6
    assert text.startswith(old) and text.count("\n") == 3


def test_a_fingerprint_survives_a_move_and_a_new_option():
    def plain(self, coords, radius, *, parameters=0, novel=3):
        vfp.Localization.__init__(self, coords, radius)
        self.novel = novel

    later = type("Localization", (vfp.Localization,), {"__init__": plain, "__module__": "vfp_nb.elsewhere"})
    assert (
        digest(later([0, 1], 2)) == digest(vfp.Localization([0, 1], 2)) != digest(later([0, 1], 2, novel=4))
    )

    later = dataclass(frozen=True, kw_only=True)(
        type("ETKF", (vfp.ETKF,), {"__annotations__": {"novel": int}, "novel": 3})
    )
    assert digest(later(gate=2)) == digest(vfp.ETKF(gate=2)) != digest(later(gate=2, novel=4))


def test_files_of_format_version_2_still_open(tmp_path):
    first, new = np.array([[0.0, 1], [1, 3], [2, 0], [4, 2]]), []
    seen = [vfp.Observation([1.0 + k % 2], vfp.GaussianError(std=1), [0], time=k) for k in range(1, 7)]
    path, old = shutil.copy(STORED / "checkpoint-2.npz", tmp_path), vfp.load(STORED / "run-2.nc")
    given = {"rng": 0, "checkpoint": path, "callback": new.append}
    run = vfp.assimilate(vfp.GaussianVFP(lag=3), lambda x, t0, t1: x[:, ::-1] * 0.9, first, seen, **given)
    assert len(new) == 2 and vfp.load(STORED / "analysis-2.nc").surprise.min() > 0.9
    for name in ("mean", "smoothed_mean", "smoothed_std", "forecasts", "surprise"):
        np.testing.assert_allclose(getattr(run, name), getattr(old, name), atol=1e-9)


def dated_run(count, **options):
    start, hour = np.datetime64("2024-03-01"), np.timedelta64(1, "h")
    law, first = vfp.CauchyError(scale=1), np.array([[0.0, 1], [1, 3], [2, 0], [4, 2]])
    seen = [
        vfp.Observation([1.0, np.nan, 40][: 1 + k % 3], law, [0, 1, 0][: 1 + k % 3], time=start + k * hour)
        for k in range(1, count + 1)
    ]
    return vfp.assimilate(
        vfp.GaussianVFP(lag=2), lambda x, t0, t1: 0.9 * x, first, seen, start, 0, thin=2, **options
    )


def test_files_of_format_version_3_still_open(tmp_path):
    path, old, new = shutil.copy(STORED / "checkpoint-3", tmp_path), vfp.load(STORED / "run-3.nc"), []
    assert list(vfp.load(path).cycles) == [2, 2, 1]
    run = dated_run(8, checkpoint=path, callback=new.append)
    assert [cycle.index for cycle in new] == [5, 6, 7]
    np.testing.assert_array_equal(run.times, old.times)
    for name in ("mean", "smoothed_mean", "weights", "pit", "cycles"):
        np.testing.assert_allclose(getattr(run, name)[:1], getattr(old, name)[:1], atol=1e-9)
    assert np.abs((run.mean - old.mean) / old.std).max() < 0.25
    analysis = vfp.load(STORED / "analysis-3.nc")
    assert analysis.reason == "Too steep." and np.isnan(analysis.weights).tolist() == [False, True]


def test_files_of_format_version_4_still_open(tmp_path):
    path = shutil.copy(STORED / "checkpoint-4", tmp_path)
    with pytest.raises(ValueError, match="arguments of the observations' functions"):
        released.through_a_function(5, power=2.0, checkpoint=path)
    new = []
    run = released.through_a_function(5, checkpoint=path, callback=new.append)
    old = vfp.load(STORED / "run-4.nc")
    assert [cycle.index for cycle in new] == [3, 4]
    np.testing.assert_allclose(run.mean, old.mean, atol=1e-4)
    np.testing.assert_array_equal(run.operator_runs[:3], old.operator_runs[:3])
    analysis = vfp.load(STORED / "analysis-4.nc")
    assert analysis.operator_runs == old.operator_runs[0] > 0
    assert analysis.settings.max_runs == old.settings.max_runs == 500


@pytest.mark.parametrize("version, done", [(5, 3), (6, 45)])
def test_files_with_nothing_set_still_open(version, done, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-{version}", tmp_path)
    new = []
    run = released.with_nothing_set(done + 3, checkpoint=path, callback=new.append)
    old = vfp.load(STORED / f"run-{version}.nc")
    assert [cycle.index for cycle in new] == [done, done + 1, done + 2]
    for name in ("mean", "radius", "inflation_field"):
        np.testing.assert_allclose(getattr(run, name), getattr(old, name), atol=1e-4)
    analysis = vfp.load(STORED / f"analysis-{version}.nc")
    assert analysis.settings.radius == old.radius[-1]
    np.testing.assert_allclose(analysis.inflation_field, old.inflation_field[-1], atol=1e-6)
