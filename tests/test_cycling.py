"""Cycling: failures, checkpoints, stored results and sweeps."""

import json
import subprocess
import sys
import time
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, UNIT

import vfp_nb as vfp

MODEL = vfp.Lorenz63()


def setting(method=None, count=12):
    rng = np.random.default_rng(0)
    start, times = np.array([[1.5, -1.5, 25.5]]), 0.1 * np.arange(1, count + 1)
    observations = [vfp.Observation(UNIT.sample(MODEL(start, 0, t)[0], rng), UNIT, time=t) for t in times]
    ensemble = start + np.random.default_rng(1).normal(size=(12, 3))
    return {
        "method": method or vfp.GaussianVFP(inflation="adaptive"),
        "model": MODEL,
        "ensemble": ensemble,
        "observations": observations,
        "rng": 3,
    }


def assert_same(first, second):
    for field in fields(first):
        np.testing.assert_equal(getattr(first, field.name), getattr(second, field.name))


def failing(x, t0, t1):
    x = MODEL(x, t0, t1)
    x[7] *= np.nan if 0.45 < t1 < 0.55 else 1
    return x


def test_a_failed_forecast_names_cycle_and_member_and_keeps_the_run_so_far():
    with pytest.raises(vfp.CycleError, match="Cycle 4 .*member 7") as caught:
        vfp.assimilate(**setting() | {"model": failing})
    assert_same(caught.value.run, vfp.assimilate(**setting(count=4)))


@pytest.mark.parametrize("window", [None, 3])
def test_a_failed_member_can_be_replaced_and_is_counted(window):
    run = vfp.assimilate(
        **setting(vfp.ETKF(window=window)) | {"model": failing if window is None else once(failing)},
        on_failure="replace",
    )
    assert list(run.replaced) == [0] * 4 + [1] + [0] * 7 and "1 replaced" in repr(run)


def once(model):
    failed = []

    def wrapped(x, t0, t1):
        result = (MODEL if failed else model)(x, t0, t1)
        failed.extend(np.flatnonzero(np.isnan(result)))
        return result

    return wrapped


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"observations": [vfp.Observation([1, 2, 3], UNIT, time=t) for t in (1, 3, 2)]},
            "Observation 2 has time 2.0, before",
        ),
        ({"observations": [vfp.Observation([1, 2, 3], UNIT)]}, "no time"),
        ({"observations": [vfp.Observation([1, 2], UNIT, time=1)]}, "Cycle 0.*2 observations"),
        ({"t0": 5.0}, "before t0"),
        ({"model": lambda x, t0, t1: x.T}, "Cycle 0.*model returned shape"),
        ({"model": lambda x, t0, t1: None}, "Cycle 0.*model returned shape"),
        ({"model": lambda x, t0, t1: x * np.nan, "on_failure": "replace"}, "Too few are left"),
        ({"method": "GVFP"}, "takes a method"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        vfp.assimilate(**setting() | change)


def test_generators_callbacks_float32_and_no_observations():
    call, seen = setting(), []
    run = vfp.assimilate(
        **call | {"observations": iter(call["observations"]), "ensemble": np.float32(call["ensemble"])},
        callback=seen.append,
    )
    assert [cycle.index for cycle in seen] == list(
        range(12)
    ) and run.ensemble.dtype == run.mean.dtype == np.float32
    np.testing.assert_allclose([cycle.ensemble.std(axis=0, ddof=1) for cycle in seen], run.std, rtol=1e-4)
    assert vfp.assimilate(**call | {"observations": []}).mean.shape == (0, 3)


@pytest.mark.parametrize(
    "method", [vfp.GaussianVFP(inflation="adaptive"), vfp.SIR(), vfp.method("VFPS(GG)", window=4)], ids=type
)
@pytest.mark.parametrize("crash", [0, 5, 11])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, method, crash):
    def die(cycle):
        if cycle.index == crash:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        vfp.assimilate(**setting(method), checkpoint=tmp_path / "run", callback=die)
    assert_same(
        vfp.assimilate(**setting(method), checkpoint=tmp_path / "run"), vfp.assimilate(**setting(method))
    )


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    path, seen = tmp_path / "run.npz", []
    script = (
        f"import time, test_cycling as t; t.vfp.assimilate(**t.setting(count=60), checkpoint={str(path)!r}, "
        "callback=lambda c: (print(flush=True), time.sleep(0.05)))"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT / "tests", stdout=subprocess.PIPE
    ) as child:
        assert all(child.stdout.readline() for _ in range(20))
        time.sleep(0.051)  # about when it writes
        child.kill()
    assert_same(
        vfp.assimilate(**setting(count=60), checkpoint=path, callback=seen.append),
        vfp.assimilate(**setting(count=60)),
    )
    assert len(seen) < 60


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": vfp.GaussianVFP(inflation=1.1)}, "inflation"),
        ({"method": vfp.ETKF(inflation="adaptive")}, "method"),
        (
            {"method": vfp.GaussianVFP(inflation="adaptive", localization=vfp.Localization([0, 1, 2], 1))},
            "localization",
        ),
        ({"model": vfp.Lorenz63(rho=29)}, "model"),
        ({"rng": 4}, "rng"),
        ({"ensemble": setting()["ensemble"] + 1e-9}, "first ensemble"),
        ({"observations": setting()["observations"][1:]}, "observations"),
        (
            {
                "observations": [
                    vfp.Observation(o.values, vfp.CauchyError(scale=1), time=o.time)
                    for o in setting()["observations"]
                ]
            },
            "observations",
        ),
    ],
)
def test_a_checkpoint_from_other_settings_is_refused_and_kept(tmp_path, change, cause):
    vfp.assimilate(**setting(), checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"other settings.*{cause}"):
        vfp.assimilate(**setting() | change, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


def damped(x, t0, t1, rate=0.9, scratch=None):
    return rate * x


def gained(x, gain):
    return np.multiply(gain, x)


def pull(predicted, values, variance):
    return (values - predicted) / variance


def seen_through(operator=None, law=UNIT):
    return {"observations": [vfp.Observation(np.ones(3), law, operator, time=t) for t in (1, 2, 3)]}


@pytest.mark.parametrize(
    "first, second",
    [
        ({"model": damped}, {"model": vfp.NoisyModel(damped, std=0.5)}),
        ({"model": vfp.NoisyModel(damped, std=0.5)}, {"model": damped}),
        ({"model": damped}, {"model": partial(damped, rate=0.5)}),
        ({"model": partial(damped, rate=0.4)}, {"model": partial(damped, rate=0.5)}),
        ({"model": MODEL.__call__}, {"model": vfp.Lorenz63(rho=29).__call__}),
        [{"model": vfp.NoisyModel(partial(damped, rate=rate), std=0.5)} for rate in (0.4, 0.5)],
        [seen_through(partial(gained, gain=gain)) for gain in (1, 2)],
        [seen_through(partial(gained, gain)) for gain in ([1, 1, 1], [1, 1, 2])],
        [seen_through(law=vfp.Likelihood(score=partial(pull, variance=one), variance=1)) for one in (1, 2)],
    ],
)
def test_a_changed_wrapper_is_refused(tmp_path, first, second):
    call = setting(vfp.GaussianVFP(), count=3) | {"model": damped, "checkpoint": tmp_path / "run"}
    whole = vfp.assimilate(**call | first)
    with pytest.raises(ValueError, match="other settings.*(wrappers|arguments)"):
        vfp.assimilate(**call | second)
    assert_same(vfp.assimilate(**call | first), whole)


def test_a_run_resumes_with_another_scratch_folder(tmp_path):
    call = setting(count=3) | {"checkpoint": tmp_path / "run"}
    first = vfp.assimilate(**call | {"model": partial(damped, scratch=tmp_path / "a")})
    assert_same(vfp.assimilate(**call | {"model": partial(damped, scratch=str(tmp_path / "b"))}), first)


@pytest.mark.parametrize("content", [b"", b"my notes", b"PK\x03\x04 cut short"])
def test_another_file_is_never_taken_for_a_checkpoint(tmp_path, content):
    (tmp_path / "run").write_bytes(content)
    with pytest.raises(ValueError, match="not a checkpoint"):
        vfp.assimilate(**setting(), checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == content


def test_results_survive_netcdf(tmp_path):
    call = setting()
    run, smoothed = (
        vfp.assimilate(**call),
        vfp.VFP().smooth(np.float32(call["ensemble"]), MODEL, call["observations"][:3], rng=0),
    )
    plain = vfp.ETKF().analyze(call["ensemble"], call["observations"][0])
    for result in (run, replace(run, method="=<b>"), smoothed, plain, vfp.assimilate(**setting(count=0))):
        vfp.save(result, tmp_path / "result.nc")
        assert_same(again := vfp.load(tmp_path / "result.nc"), result)
        assert again.ensemble.dtype == result.ensemble.dtype


def test_files_of_format_version_1_still_open(tmp_path):
    """tests/stored holds files as version 0.1.0 wrote them. They must never be written again."""
    run = vfp.load(ROOT / "tests/stored/run-1.nc")
    (tmp_path / "run").write_bytes((ROOT / "tests/stored/checkpoint-1.npz").read_bytes())
    observations = [vfp.Observation([t, 0.5], UNIT, time=t) for t in range(1, 5)]
    method = vfp.GaussianVFP(inflation=1.05, localization=vfp.Localization([0, 1], 2))
    resumed = vfp.assimilate(
        method,
        lambda x, t0, t1: x,
        [[0, 1], [1, 0], [2, 2]],
        observations,
        rng=0,
        checkpoint=tmp_path / "run",
    )
    np.testing.assert_array_equal(resumed.mean[:3], run.mean)
    assert len(resumed.times) == 4 and vfp.load(ROOT / "tests/stored/analysis-1.nc").ensemble.shape == (3, 2)


def test_a_sweep_resumes_after_a_torn_line_and_keeps_failures(tmp_path):
    path = tmp_path / "sweep.jsonl"
    trials = [vfp.Trial("lorenz63", "etkf", 5, 11, seed) for seed in range(3)] + [
        vfp.Trial("lorenz63", "ETKF", 5, 11, 0, {"inflation": 1e200})
    ]
    rows = vfp.sweep(trials, path)
    assert "Cycle" in rows[3]["failed"] and rows[0]["rmse"] == pytest.approx(
        vfp.twin("lorenz63", "ETKF", 5, 11, 0).rmse, rel=1e-3
    )
    whole = path.read_text()
    for cut in (1, 30, len(whole) // 2, len(whole) - 3):
        path.write_text(whole[:-cut])
        assert vfp.sweep(trials, path) == rows == [json.loads(line) for line in path.read_text().splitlines()]
    path.write_text("my notes")
    with pytest.raises(ValueError, match="Line 1"):
        vfp.sweep(trials, path)
    assert path.read_text() == "my notes"


@pytest.mark.parametrize(
    "law",
    [
        vfp.GaussianError(std=2),
        vfp.StudentError(df=6, scale=2),
        vfp.LaplaceError(scale=2),
        vfp.HuberError(scale=2),
        vfp.HuberError(scale=2, threshold=0.5),
    ],
    ids=repr,
)
def test_a_healthy_analysis_has_ratios_near_one_under_any_law(law):
    rng, size = np.random.default_rng(0), 30_000
    prior = rng.normal(size=(30, size))
    observation = vfp.Observation(law.sample(rng.normal(size=size), rng), law)
    method = vfp.GaussianVFP(localization=vfp.Localization(np.arange(size), 0.1))
    found = vfp.innovations(prior, method.analyze(prior, observation).ensemble, observation)
    assert (found.consistency, found.desroziers) == pytest.approx((1, 1), abs=0.05)


def test_errors_without_a_variance_stay_out_of_the_ratios():
    prior, method = np.random.default_rng(0).normal(size=(10, 1)), vfp.GaussianVFP(mixing=0)
    wild = [vfp.Observation(1e6, vfp.CauchyError(scale=1), time=time) for time in (1, 2)]
    tame = vfp.Observation(1.0, UNIT, time=2)
    run = vfp.assimilate(method, lambda x, t0, t1: x, prior, wild)
    assert np.isnan(run.innovations.consistency) and "healthy" not in repr(run)
    run = vfp.assimilate(method, lambda x, t0, t1: x, prior, [*wild, tame])
    expected = (1 - prior.mean()) ** 2 / (1 + prior.var(ddof=1))
    assert run.innovations.consistency == pytest.approx(expected, rel=1e-3)
    assert "10 members, 1 variable\n" in repr(run)


def test_a_saved_run_that_is_cut_or_damaged_is_refused(tmp_path):
    vfp.save(run := vfp.assimilate(**setting()), path := tmp_path / "run.nc")
    data = path.read_bytes()
    at = data.index(run.mean[5].tobytes())
    for broken in (b"", data[:100], data[: len(data) // 2], data[:-1], data[:at] + bytes(8) + data[at + 8 :]):
        path.unlink()
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="run.nc"):
            vfp.load(path)


def test_a_plot_takes_the_offset_off_the_observations():
    seen = [vfp.Observation([11.0, 22.0], UNIT, [1, 0], time=1, offset=[10, 20])]
    run = vfp.assimilate(vfp.ETKF(), lambda x, t0, t1: x, np.eye(3), seen)
    assert vfp.plot.series(run, 0, observations=seen).lines[-1].get_ydata().tolist() == [2]
