"""Simulators that fail, run elsewhere or are interrupted, and the result that is kept."""

import dataclasses
import os
import shutil
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT
from scipy import stats

import vfp_nb as vfp

TIMES = np.linspace(0, 1, 6)
PRIOR = {"a": stats.norm(), "b": stats.uniform(0, 2)}
VALUES = 0.3 + np.exp(TIMES)
LAW = vfp.GaussianError(std=0.1)
STORED = ROOT / "tests" / "stored"


def one(member, shift=0):
    return member[0] + np.exp(member[1] * TIMES) + shift


def calibrate(simulator=one, prior=PRIOR, values=VALUES, runs=120, rng=0, **options):
    with vfp.quietly():
        return vfp.calibrate(
            simulator, prior, values, LAW, runs, rng, **{"vectorized": False, "members": 600} | options
        )


plain = cache(calibrate)


def assert_same(a, b):
    for field in dataclasses.fields(a):
        np.testing.assert_equal(getattr(a, field.name), getattr(b, field.name), field.name)


def assert_close(found):
    assert found.converged, found.reason
    np.testing.assert_allclose((found.mean - plain().mean) / plain().std, 0, atol=0.25)


def test_the_result_does_not_depend_on_how_runs_are_made():
    distributed = pytest.importorskip("distributed")
    assert_same(calibrate(lambda x: np.array([one(member) for member in x]), vectorized=True), plain())
    with ThreadPoolExecutor(3) as pool:
        assert_same(calibrate(executor=pool, timeout=60), plain())
    with distributed.Client(processes=False, protocol="inproc", dashboard_address=None) as client:
        assert_same(calibrate(executor=client), plain())


def test_failures_of_every_kind_are_counted():
    calls = iter(range(1000))

    def simulator(member):
        match next(calls):
            case 1 | 20:
                raise RuntimeError("the solver\nstalled")
            case 3:
                raise SystemExit(2)
            case 5:
                return np.full(6, np.inf)
            case 7:
                return [1.0, 2.0]
            case 9:
                while True:
                    time.sleep(0.01)
        return one(member)

    found = calibrate(simulator, timeout=1.5)
    assert found.failures == {
        "RuntimeError: the solver stalled": 2,
        "SystemExit: 2": 1,
        "it gave NaN or infinity": 1,
        "it returned shape (2,), where (6,) was expected": 1,
        "it passed the time limit of 1.5 s": 1,
    }
    assert "6 runs failed" in repr(found) and np.isnan(found.outputs[9]).all()
    assert_close(found)


def test_one_bad_member_does_not_fail_a_vectorized_simulator_for_ever():
    spent = []

    def simulator(members):
        spent.append(len(members))
        if (members[:, 0] < -1).any():
            raise ValueError("too low")
        return np.array([one(member) for member in members])

    found = calibrate(simulator, vectorized=True, runs=200)
    assert found.runs == sum(spent) and set(spent[1:]) == {1}
    assert_close(found)


def test_failures_within_the_posterior_are_named():
    edge = np.quantile(plain()["b"], 0.7)
    found = calibrate(lambda member: one(member, np.nan if member[1] > edge else 0), runs=400)
    assert not found.converged and "where 'b' is high" in found.reason


def test_a_simulator_that_never_works_says_why_and_leaves_no_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="All .* failed.*vectorized=False"):
        calibrate(vectorized=True, checkpoint=tmp_path / "runs")
    assert not any(tmp_path.iterdir())


def fatal(member, folder):
    """Kills its process at the 30th run."""
    (folder / str(member[0])).touch()
    return os._exit(1) if len(os.listdir(folder)) == 30 else one(member)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_dead_pool_ends_the_calibration_and_loses_nothing(tmp_path):
    (folder := tmp_path / "seen").mkdir()
    again = partial(calibrate, partial(fatal, folder=folder), checkpoint=tmp_path / "runs")
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        found = again(executor=pool)
    assert not found.converged and "executor stopped" in found.reason and found.runs == 29
    (folder / "one more").touch()
    assert_same(again(), plain())


def crashing(member):
    return os._exit(1) if member[0] < -1.4 else one(member)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_that_always_kills_its_process_is_found(tmp_path):
    for _ in range(6):
        with ProcessPoolExecutor(2, get_context("fork")) as pool, suppress(ValueError):
            if (found := calibrate(crashing, checkpoint=tmp_path / "runs", executor=pool)).converged:
                break
    blamed = np.array(found.causes) == "it killed its process"
    assert blamed.any() and np.array_equal(blamed, found.tried[:, 0] < -1.4)
    assert_close(found)


def test_an_interruption_keeps_the_runs_that_are_under_way(tmp_path):
    class Impatient(ThreadPoolExecutor):
        def submit(self, *arguments):
            if len(begun) == 3:
                raise KeyboardInterrupt
            future = super().submit(*arguments)
            while not (future.running() or future.done()):
                time.sleep(0.001)
            begun.append(future)
            return future

    def slow(member):
        time.sleep(0.3 * (not finished))
        finished.append(member)
        return one(member)

    begun, finished = [], []
    with Impatient(3) as pool, pytest.raises(KeyboardInterrupt):
        calibrate(slow, runs=16, checkpoint=tmp_path / "runs", executor=pool)
    assert calibrate(slow, runs=16, checkpoint=tmp_path / "runs").runs == len(finished) == 16


class Interrupted:
    """Is stopped at some of its calls, and remembers the runs that it finished."""

    def __init__(self, stops=()):
        self._stops, self._calls, self._finished = set(stops), 0, []

    def __call__(self, member):
        self._calls += 1
        if self._calls in self._stops:
            raise KeyboardInterrupt
        self._finished.append(tuple(member))
        return one(member)

    def until_done(self, **options):
        while True:
            try:
                found = calibrate(self, **options)
            except KeyboardInterrupt:
                continue
            assert len(set(self._finished)) == len(self._finished) == found.runs
            return found


@pytest.mark.parametrize("seed", range(2))
def test_interruptions_change_nothing_and_repeat_no_run(tmp_path, seed):
    simulator = Interrupted(np.random.default_rng(seed).integers(1, 40, 5))
    assert_same(simulator.until_done(checkpoint=tmp_path / "runs"), plain())


def test_the_gaussian_flow_resumes_and_goes_on_with_more_runs(tmp_path):
    options = {"prior": np.random.default_rng(0).normal(0.5, 0.3, (12, 40)), "members": None}
    simulator = Interrupted([5, 30, 50])
    assert not simulator.until_done(checkpoint=tmp_path / "runs", runs=40, **options).converged
    found = simulator.until_done(checkpoint=tmp_path / "runs", runs=400, **options)
    assert_same(found, calibrate(runs=400, **options))


def test_a_larger_budget_goes_on(tmp_path):
    simulator = Interrupted()
    first = simulator.until_done(checkpoint=tmp_path / "runs", runs=16)
    assert not first.converged and "Raise runs" in first.reason
    found = simulator.until_done(checkpoint=tmp_path / "runs")
    np.testing.assert_equal(found.tried[:16], first.tried)
    assert_close(found)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"values": VALUES + 1}, "values"),
        ({"prior": PRIOR | {"b": stats.uniform(0, 3)}}, "prior"),
        ({"simulator": partial(one, shift=2)}, "simulator"),
        ({"rng": 1}, "rng"),
        ({"error_size": stats.halfnorm()}, "error_size"),
    ],
)
def test_a_checkpoint_refuses_another_problem_and_is_kept(tmp_path, change, words):
    path = shutil.copy(STORED / "calibration-checkpoint-1", tmp_path)
    with pytest.raises(ValueError, match=rf"other settings \({words}\)"):
        calibrate(checkpoint=path, **change)
    assert (tmp_path / "calibration-checkpoint-1").read_bytes() == (
        STORED / "calibration-checkpoint-1"
    ).read_bytes()


def test_other_files_are_no_checkpoints(tmp_path):
    whole = (STORED / "calibration-checkpoint-1").read_bytes()
    for contents, words in [
        (b"notes", "not a calibration's checkpoint"),
        (whole.replace(b"calibration 1", b"calibration 3", 1), "format version 3"),
        (whole[:5000] + b"?" * 50 + whole[5050:], "damaged"),
    ]:
        (tmp_path / "file").write_bytes(contents)
        with pytest.raises(ValueError, match=words):
            calibrate(checkpoint=tmp_path / "file")
        assert (tmp_path / "file").read_bytes() == contents
    with pytest.raises(ValueError, match="same call of calibrate"):
        vfp.load(STORED / "calibration-checkpoint-1")


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_formats_open(tmp_path, version):
    saved = vfp.load(STORED / "calibration-1.nc")
    assert saved.names == ("a", "b") and saved.runs == 24 and saved.ensemble.shape == (20, 2)
    np.testing.assert_allclose(saved.outputs, [one(member) for member in saved.tried])
    path = shutil.copy(STORED / f"calibration-checkpoint-{version}", tmp_path)
    found = calibrate(checkpoint=path)
    kept = 24 if version == 1 else 12  # both began with the same round
    np.testing.assert_equal(found.tried[:kept], saved.tried[:kept])
    assert_close(found)
    assert_same(calibrate(checkpoint=path), found)


def test_a_checkpoint_tells_lambdas_apart(tmp_path):
    calibrate(lambda x: one(x), runs=16, checkpoint=tmp_path / "runs")
    with pytest.raises(ValueError, match="simulator"):
        calibrate(lambda x: 2 * one(x), runs=16, checkpoint=tmp_path / "runs")


ODD = "k/$x^$ <b>", "chain"


def test_saving_keeps_every_field_and_any_name(tmp_path):
    for found in plain(), dataclasses.replace(plain(), names=ODD, replicates=None, shifts=(np.inf,)):
        vfp.save(found, tmp_path / "found.nc")
        assert_same(vfp.load(tmp_path / "found.nc"), found)


def test_the_layout_is_arvizs():
    tree = dataclasses.replace(plain(), names=ODD).to_xarray()
    assert set(tree.children) == {
        "posterior",
        "prior",
        "predictions",
        "posterior_predictive",
        "observed_data",
    }
    assert tree.posterior["chain_"].sizes == {"chain": 2, "draw": 300}
    np.testing.assert_equal(tree.posterior["k∕$x^$ <b>"].values.ravel(), plain()["a"])
    np.testing.assert_equal(tree.posterior_predictive.y.sel(chain=1, draw=0).values, plain().replicates[300])


def test_the_table_and_the_figures_show_the_draws():
    found = dataclasses.replace(plain(), names=ODD)
    [row] = [line for line in repr(found).splitlines() if line.startswith("chain")]
    numbers = [found.mean[1], found.std[1], *np.quantile(found["chain"], [0.05, 0.95])]
    np.testing.assert_allclose([float(word) for word in row.split()[1:5]], numbers, atol=0.05 * found.std[1])
    figure = found.plot_corner()
    figure.canvas.draw()
    assert figure.axes[1].get_xlabel() == ODD[0]
    np.testing.assert_equal(found.plot_fit(TIMES).lines[0].get_xydata(), np.c_[TIMES, VALUES])
    plt.close("all")


def test_progress_counts_the_runs(capsys):
    calibrate(runs=16, progress=True)
    assert "/16" in capsys.readouterr().err
