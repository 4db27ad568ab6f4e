"""vfp cycle runs a real, small program, and gives what the Kalman filter gives."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, kalman
from toy_runs import (
    COMMAND,
    ERROR,
    HOUR,
    LAT,
    LON,
    SIZE,
    START,
    STEP,
    calls,
    hanging,
    is_gone,
    order,
    read,
    run_file,
    set_up,
    soon,
)  # fmt: skip

import vfp_nb as vfp
from vfp_nb.cli import cycle as stages
from vfp_nb.cli.main import main

CYCLE = np.linalg.matrix_power(STEP, 3)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "figure" not in request.node.name:
        monkeypatch.setattr(stages, "draw_table", lambda *_: None)  # it takes longer than the run


@pytest.fixture
def cycle(capsys):
    def run(*flags, status=0, file="run.toml"):
        found = main(["cycle", file, *flags])
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def kalman_filter(first, rows, cycles, at_own_time=False):
    """With the state at the start of each cycle as the unknown, which is exact for a linear model."""
    mean, cov = first.mean(axis=0), np.cov(first.T)
    for k in range(cycles):
        own = rows[(rows.hour > 6 * k) & (rows.hour <= 6 * k + 6)]
        if len(own):
            steps = (own.hour - 6 * k) / 2 if at_own_time else np.full(len(own), 3)
            matrix = np.array([_between(step)[point] for step, point in zip(steps, own.point)])
            noise = ERROR**2 * np.eye(len(own))
            mean, cov = kalman(mean[None], matrix, own.value.to_numpy(), noise, cov)
        mean, cov = CYCLE @ mean, CYCLE @ cov @ CYCLE.T
    return mean, cov


def _between(step):
    low, share = divmod(max(step, 1), 1)  # the first history is after one step
    return ((1 - share) * np.eye(SIZE) + share * STEP) @ np.linalg.matrix_power(STEP, int(low))


def assert_is(expected, found):
    np.testing.assert_allclose(found.mean(axis=0), expected[0], atol=1e-9)
    np.testing.assert_allclose(np.cov(found.T), expected[1], atol=1e-9)


@pytest.mark.parametrize("memory", [None, "12kB"])
def test_a_linear_run_is_the_kalman_filter(cycle, memory):
    first, rows = set_up(hours=(0, 1, 6, 7, 24, 25))
    run_file(4, analysis={"memory": memory})
    before = contents("state")
    out, err = cycle()
    assert_is(kalman_filter(first, rows, 4), read("run/latest/*.nc"))
    assert not err and "3 at or before the start, 3 after the last cycle" in out
    assert contents("state") == before and len(calls()) == 20
    np.testing.assert_allclose(read("run/latest/*.nc", "hidden"), read("state/*.nc", "hidden") / 2**12)
    table = pd.read_csv("run/cycles.csv")
    assert table.used.tolist() == [6, 3, 0, 3]
    predicted = (first @ CYCLE.T)[:, rows.point[3:9]]
    assert table.innovation_mean[0] == pytest.approx(np.mean(rows.value[3:9] - predicted.mean(axis=0)))
    assert table.spread[0] == pytest.approx(np.sqrt(predicted.var(axis=0, ddof=1).mean()))


def test_rows_meet_the_history_at_their_own_time(cycle):
    first, rows = set_up(hours=(2, 3, 6, 7, 10))
    run_file(model={"command": [*COMMAND, "--history"], "history": "history_*.nc"})
    assert not cycle()[1]
    assert_is(kalman_filter(first, rows, 2, at_own_time=True), read("run/latest/*.nc"))
    assert pd.read_csv("run/cycles.csv").used.tolist() == [9, 6]


def test_a_window_is_centred_on_the_end_of_its_cycle(cycle):
    first, rows = set_up(hours=(3, 4, 8, 9, 11, 14))
    run_file(analysis={"window": "4h"})
    assert "9 between the windows" in cycle()[0]
    kept = rows[rows.hour.isin([8, 11, 14])]
    assert_is(
        kalman_filter(first, kept.assign(hour=np.where(kept.hour == 8, 6, 12)), 2), read("run/latest/*.nc")
    )


def test_files_of_observations_are_joined(cycle):
    first, rows = set_up()
    table = pd.read_csv("obs.csv")
    table[::2].to_csv("a.csv", index=False)
    table[1::2].drop(columns="variable").rename(columns={"value": "gauge"}).to_csv("b.csv", index=False)
    own = {"path": "b.csv", "variable": "x", "column": {"value": "gauge"}}
    run_file(observations={"files": ["a*.csv", own, "a.csv"]})
    assert not cycle()[1]
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*.nc"))


def test_a_free_run_needs_no_rows_and_may_have_one_member(cycle):
    first, _ = set_up(members=1)
    run_file(observations={"files": []})
    cycle()
    np.testing.assert_allclose(read("run/latest/*.nc"), first @ (CYCLE @ CYCLE).T)


@pytest.mark.parametrize("inflation", ["auto", "adaptive"])
def test_a_later_end_extends_the_run_with_all_that_it_has_learned(cycle, inflation):
    first, rows = set_up(6, hours=(6, 12, 24))
    settings = {"analysis": {"inflation": inflation, "radius_km": "auto"}, "cycle": {"keep": 1}}
    for cycles in (1, 3, 4):
        run_file(cycles, **settings)
        cycle()
    assert len(calls()) == 24 and len(list(Path("run").glob("cycles/*/analysis"))) == 1
    lat, lon = (one.ravel() for one in np.meshgrid(LAT, LON, indexing="ij"))
    method = vfp.GaussianVFP(
        localization=vfp.Localization.sphere(lat, lon, "auto"), inflation=inflation, mixing=0
    )
    seen = [
        vfp.Observation(own.value, vfp.GaussianError(std=ERROR), own.point.to_numpy(), time=hour)
        for hour, own in rows.groupby("hour")
    ]
    run = vfp.assimilate(
        method, lambda x, t0, t1: x @ np.linalg.matrix_power(STEP, int(t1 - t0) // 2).T, first, seen
    )
    np.testing.assert_allclose(read("run/latest/*.nc"), run.ensemble, atol=1e-6)


def test_thinning_keeps_the_newest_and_every_so_many(cycle):
    set_up(2)
    run_file(7, cycle={"keep": 2, "keep_every": 4}, observations={"files": []})
    cycle()
    kept = [(folder / "analysis").exists() for folder in sorted(Path("run/cycles").iterdir())]
    assert np.flatnonzero(kept).tolist() == [3, 5, 6] and len(list(Path("run").glob("cycles/*/logs"))) == 7


def test_the_figure_is_drawn(cycle):
    set_up(3)
    cycle()
    assert Path("run/cycles.png").read_bytes().startswith(b"\x89PNG")


FAULTS = {
    "crash": "ended with status 1, after printing 'the solver diverged'",
    "signal": "was killed by signal 9",
    "silent": "wrote no output/m",
    "half": "cannot be used",
    "empty": "cannot be used",
    "nan": "of x missing, NaN or infinite",
    "inf": "of x missing, NaN or infinite",
    "large": "blew up: x reaches 4e+03",
    "huge": "blew up: x reaches 1e+30",
    "zeros": "left 50% of x at 0",
    "early": "ended at 2020-01-01T02:00:00, and the others at 2020-01-01T06:00:00",
    "idle": "ended at 2020-01-01T00:00:00",
}


def test_a_member_that_fails_once_is_named_and_run_again(cycle):
    first, rows = set_up(2 * len(FAULTS) + 1)
    run_file(1)
    for k, fault in enumerate(FAULTS):
        order(k, 6, fault)
    lines = cycle()[1].splitlines()
    for k, cause in enumerate(FAULTS.values()):
        [line] = [line for line in lines if f": m{k}.nc " in line]
        assert cause in line and "run again" in line
    assert_is(kalman_filter(first, rows, 1), read("run/latest/*.nc"))


@pytest.mark.parametrize("fault", ["crash", "large"])
def test_a_member_that_fails_again_is_a_blend_of_two_others_throughout(cycle, fault):
    set_up()
    run_file(1, observations={"files": []})
    order(2, 6, fault, fault)
    assert "m2.nc is replaced by a blend" in cycle()[1]
    record = json.loads(next(Path("run").glob("cycles/*/record.json")).read_text())
    whole = np.hstack([read("run/latest/*.nc", name) for name in ("x", "hidden")])
    one, other = (whole[int(name[1])] for name in record["replaced"]["m2.nc"])
    shares = (whole[2] - other) / (one - other)
    assert 0 < shares[0] < 1 and np.ptp(shares) < 1e-9
    assert (read("run/latest/*.nc", "time") == 6).all() and pd.read_csv("run/cycles.csv").replaced[
        0
    ] == "m2.nc"


def test_a_lost_member_gets_a_history_too(cycle):
    first, rows = set_up(hours=(2, 4))
    run_file(1, model={"command": [*COMMAND, "--history"], "history": "history_*.nc", "retries": 0})
    order(1, 6, "crash")
    cycle()
    replaced = read("run/cycles/*/replaced/m1.nc")[0]
    first[1] = np.linalg.solve(CYCLE, replaced)
    assert_is(kalman_filter(first, rows, 1, at_own_time=True), read("run/latest/*.nc"))


def test_a_hang_is_ended_with_all_that_it_started(cycle):
    set_up(3)
    run_file(1, model={"timeout": 1.5, "retries": 0})
    order(1, 6, "hang")
    assert "m1.nc passed the time limit of 1.5 s" in cycle()[1]
    assert len(hanging()) == 2 and all(map(is_gone, hanging()))


@pytest.mark.parametrize("fault", ["crash", "huge"])
def test_too_many_failures_stop_the_run_and_it_goes_on_when_mended(cycle, fault):
    first, rows = set_up()
    for k in range(5 if fault == "huge" else 2):
        order(k, 12, fault, fault)
    last = cycle(status=2)[1].splitlines()[-1]
    assert "Cycle 2" in last and FAULTS[fault] in last and "001.log" in last
    for path in Path().glob("m?.nc@*"):
        path.unlink()
    cycle()
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*.nc"))


def started(*flags):
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
            main(["cycle", "run.toml", *flags])
        finally:
            os._exit(0)
    return child


def finished_runs():
    ends = {
        path: str(pd.Timestamp(path.parents[1].name).isoformat())
        for path in Path("run").glob("cycles/*/members/*.ended")
    }
    return {f"m{int(path.stem) - 1}.nc@{end}" for path, end in ends.items()}


def test_killed_at_random_moments_it_ends_the_same_and_repeats_nothing(cycle):
    set_up(4, hours=(6, 12, 18, 24))
    settings = {"analysis": {"inflation": "auto", "radius_km": 5000, "memory": "12kB"}}
    run_file(4, cycle={"output": "whole"}, **settings)
    cycle()
    began = time.monotonic()
    shutil.rmtree("whole")
    cycle()
    length = time.monotonic() - began
    run_file(4, **settings)
    rng = np.random.default_rng(0)
    for _ in range(12):
        done, earlier = finished_runs(), len(calls())
        child = started()
        time.sleep(0.05 + rng.uniform(0, 0.3 * length))
        os.kill(child, [signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT][rng.integers(4)])
        os.waitpid(child, 0)
        assert not done & set(calls()[earlier:])
    assert not cycle()[1]
    np.testing.assert_array_equal(read("run/latest/*.nc"), read("whole/latest/*.nc"))
    assert Path("run/cycles.csv").read_text() == Path("whole/cycles.csv").read_text()
    names = [
        {str(path.relative_to(folder)) for path in Path(folder).rglob("*")} for folder in ("run", "whole")
    ]
    assert names[0] == names[1]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_no_process_outlives_it(cycle, number):
    set_up(2)
    order(0, 6, "hang")
    child = started()
    assert soon(lambda: len(hanging()) == 2)
    assert "Another vfp cycle" in cycle(status=2)[1]
    os.kill(child, number)
    assert soon(lambda: all(map(is_gone, [child, *hanging()])))
    os.waitpid(child, 0)


def test_on_a_cluster_it_gives_the_same_and_stops_with_its_client(cycle):
    distributed = pytest.importorskip("distributed")
    first, rows = set_up(3)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        order(0, 6, "hang")
        for k in (1, 2):
            order(k, 6, "crash", "crash")
        run_file(model={"max_lost": 1})
        cycle("--scheduler", cluster.scheduler_address, status=2)
        assert hanging() and soon(lambda: all(map(is_gone, hanging())))
        cycle("--scheduler", cluster.scheduler_address)
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*.nc"))


def test_names_stay_text(cycle):
    first, rows = set_up(3)
    names = ["=1+1; touch a.nc", "$(touch b) {end}.nc", "-x 'y' [z].nc"]
    for k, name in enumerate(names):
        Path(f"state/m{k}.nc").rename(f"state/{name}")
    Path(f"{names[0]}@{START + 6 * HOUR}").write_text("crash")
    Path("odd {input} [1]").mkdir()
    for path in list(Path().iterdir()):
        if path.name != "odd {input} [1]":
            path.rename(Path("odd {input} [1]", path.name))
    cycle(file="odd {input} [1]/run.toml")
    os.chdir("odd {input} [1]")
    assert sorted(os.listdir("run/latest")) == sorted(names) and not list(Path().rglob("[ab]"))
    assert pd.read_csv("run/cycles.csv").retried[0] == "'" + names[0]
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*.nc"))


def test_a_model_with_fixed_names_gets_its_files_and_a_template(cycle):
    first, rows = set_up(3)
    Path("job.sh").write_bytes(
        b"# caf\xe9 ${HOME} {{start}}\n"
        b'"$PYTHON" -S "$MODEL" INPUT/restart.nc "r_{end:%Y%m%d%H}_$$.nc" {start} {end}\n'
        b"cat table > {member:03}\n"
    )
    Path("job.sh").chmod(0o755)
    Path("table").write_text("constants")
    model = {
        "command": ["sh", "job.sh"],
        "templates": "job.sh",
        "link": ["table"],
        "input": "INPUT/restart.nc",
    }
    model |= {"output": "r_{end:%Y%m%d%H}_*.nc", "env": {"PYTHON": COMMAND[0], "MODEL": "{here}/model.py"}}
    run_file(model=model)
    cycle()
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*.nc"))
    folder = Path("run/cycles/20200101T060000/members/002")
    assert (folder / "002").read_text() == "constants"
    assert (folder / "job.sh").read_bytes().startswith(b"# caf\xe9 ${HOME} {start}\n")


def test_a_model_may_overwrite_its_input_and_members_may_share_a_name(cycle):
    first, rows = set_up(3)
    for k in range(3):
        os.renames(f"state/m{k}.nc", f"state/{k}/restart.nc")
        os.chmod(f"state/{k}/restart.nc", 0o444)
    before = contents("state")
    run_file(
        ensemble={"members": "state/*/restart.nc"}, model={"command": [*COMMAND[:4], "{input}", *COMMAND[5:]]}
    )
    cycle()
    assert contents("state") == before
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*/restart.nc"))


@pytest.mark.parametrize(
    "times, ends",
    [
        (
            {"start": "2020-02-28", "end": "2020-03-01T12:00", "every": "1d", "calendar": "noleap"},
            ["2020-03-01T00"],
        ),
        (
            {"start": "2020-02-29", "end": "2020-03-01", "every": "1d", "calendar": "360_day"},
            ["2020-02-30T00", "2020-03-01T00"],
        ),
        ({"start": "2020-01-15", "end": "2020-03-20", "every": "1month"}, ["2020-02-15T00", "2020-03-15T00"]),
        ({"start": "2020-01-01T09:00:00+09:00", "end": "2020-01-01T06:00:00Z"}, ["2020-01-01T06"]),
    ],
)
def test_cycles_follow_the_calendar(cycle, times, ends):
    set_up(1)
    script = 'cp "$0" "$1"; echo "$2" >> "$3"'
    run_file(
        cycle=times,
        observations={"files": []},
        model={"command": ["sh", "-c", script, "{input}", "{output}", "{end:%Y-%m-%dT%H}", "{here}/calls"]},
    )
    assert "The forecasts are dated 2020-01-01T00:00:00" in cycle()[1]
    assert calls() == ends


def test_a_run_goes_on_only_as_it_began(cycle):
    set_up(3)
    run_file(1, analysis={"variable": ["y"]})
    assert "y" in cycle(status=2)[1]
    run_file(1)
    cycle()
    assert len(calls()) == 3  # the mistake has cost no forecast
    run_file(2, analysis={"inflation": 1.1}, model={"timeout": "1h"})
    assert "other settings: [analysis] inflation. " in cycle(status=2)[1]
    run_file(2, cycle={"every": "3h"})
    assert "[cycle] every has changed" in cycle("--accept-changes", status=2)[1]
    os.utime("state/m0.nc", (0, 0))
    pd.read_csv("obs.csv")[1:].to_csv("obs.csv", index=False)
    run_file(2, analysis={"inflation": 1.1})
    assert "other rows for 1 finished cycle" in cycle("--accept-changes")[1]
    run_file(1, analysis={"inflation": 1.1})
    assert "analysis of 2020-01-01T12:00:00" in cycle()[0] and (read("run/latest/*.nc", "time") == 12).all()
    set_up(3, seed=1)
    assert "the first ensemble has changed" in cycle("--accept-changes", status=2)[1]


def test_a_run_that_was_stored_in_format_1_goes_on(cycle):
    first, rows = set_up(4, hours=(6, 12, 18))
    shutil.unpack_archive(ROOT / "tests" / "stored" / "cycle-1.tar.gz", filter="data")
    command = ["{here}/python", *COMMAND[1:]]
    Path("python").symlink_to(COMMAND[0])
    settings = {"model": {"command": command}, "analysis": {"inflation": "auto", "radius_km": "auto"}}
    run_file(3, **settings)
    assert "finished before: 2 cycles" in cycle()[0] and len(calls()) == 4
    run_file(3, cycle={"output": "whole"}, **settings)
    cycle()
    np.testing.assert_allclose(read("run/latest/*.nc"), read("whole/latest/*.nc"), atol=1e-6)
    Path("run/run.json").write_text('{"format_version": 99}')
    run_file(3, **settings)
    assert "Upgrade" in cycle(status=2)[1]


def test_check_runs_one_member_and_changes_nothing(cycle):
    set_up()
    before = contents(".")
    out, _ = cycle("--check")
    assert len(calls()) == 1 and "m0.nc" in out and not Path("run").exists()
    Path("calls").unlink()
    assert contents(".") == before
    order(0, 6, "crash")
    assert "the solver diverged" in cycle("--check", status=2)[1]
    order(0, 6, "nan")
    assert "NaN" in cycle("--check", status=2)[1]
    run_file(**{"variables.xx": {"bounds": [0, 1]}})
    assert "Did you mean x?" in cycle("--check", status=2)[1]
    run_file()
    pd.read_csv("obs.csv").assign(variable=["x"] * 5 + ["z"]).to_csv("obs.csv", index=False)
    assert "'z'" in cycle("--check", status=2)[1]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"analysis": {"radius_kms": 5}}, "Did you mean radius_km?"),
        ({"analysis": {"inflation": "atuo"}}, "Did you mean auto?"),
        ({"analysis": {"error": "studnet"}}, "Did you mean student?"),
        ({"analysis": {"radius_km": True}}, "[analysis] radius_km is True"),
        ({"analysis": {"radius_km": -5}}, "radius"),
        ({"analysis": {"method": "GVPF"}}, "GVFP"),
        ({"analysis": {"window": "7h"}}, "used twice"),
        ({"analysis": {"predictions": True}}, "no use in a cycle"),
        ({"analyses": {"seed": 1}}, "Did you mean analysis?"),
        ({"cycle": {"radius_km": 5}}, "It belongs in [analysis]"),
        ({"cycle": {"evry": "6h"}}, "Did you mean every?"),
        ({"cycle": {"every": 6}}, 'such as "6h"'),
        ({"cycle": {"every": "6m"}}, "with its unit"),
        ({"cycle": {"every": "0h"}}, "at least one"),
        ({"cycle": {"every": None}}, "lacks the key every"),
        ({"cycle": {"every": "1s", "end": "2030-01-01"}}, "the limit is a million"),
        ({"cycle": {"end": "2019-01-01"}}, "after start"),
        ({"cycle": {"end": "2020-02-30"}}, "expected a date"),
        ({"cycle": {"start": "2021-01-01", "end": "2021-01-02"}}, "No row lies in a cycle"),
        ({"cycle": {"calendar": "noleep"}}, "Did you mean noleap?"),
        ({"cycle": {"output": "state"}}, "overlaps its input"),
        ({"cycle": {"output": "."}}, "overlaps its input"),
        ({"cycle": {"output": "obs.csv"}}, "not the folder of a run"),
        ({"cycle": {"keep": 0}}, "at least 1"),
        ({"ensemble": {"members": "stat/*.nc"}}, "nothing matches"),
        ({"ensemble": {"members": "state/m0.nc"}}, "names one file"),
        ({"ensemble": {"members": ["state/*.nc", "state/m0.nc"]}}, "twice"),
        ({"model": {"command": "./model {input}"}}, "no shell splits it"),
        ({"model": {"command": ["./modl", "{input}"]}}, "no such file"),
        ({"model": {"command": ["model.py", "{input}"]}}, "chmod +x"),
        ({"model": {"command": [*COMMAND, "{strat}"]}}, "Did you mean start?"),
        ({"model": {"command": [*COMMAND, "{member:%Y}"]}}, "format"),
        ({"model": {"command": COMMAND[:3]}}, "never given its restart"),
        ({"model": {"output": "../out.nc"}}, "inside each run's own folder"),
        ({"model": {"link": "state", "input": "state/restart.nc"}}, "all runs share"),
        ({"model": {"max_lost": 3}}, "at most 1"),
        ({"model": {"timeout": "soon"}}, "[model] timeout"),
        ({"observations": {"files": ["none.csv"]}}, "nothing matches"),
        ({"observations": {"files": [{"pth": "obs.csv"}]}}, "Did you mean path?"),
        ({"variables.x": {"bound": [0, 1]}}, "bounds"),
    ],
)
def test_a_mistake_is_named_before_anything_is_run(cycle, changes, message):
    set_up(3)
    run_file(**changes)
    before = contents(".")
    assert message in cycle(status=2)[1]
    assert contents(".") == before


def test_rows_with_no_times_are_refused(cycle):
    set_up(3)
    pd.read_csv("obs.csv").drop(columns="time").to_csv("obs.csv", index=False)
    assert "has no times" in cycle(status=2)[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_analyze_reads_the_same_file_and_its_flags_win(capsys, encoding):
    set_up(hours=(0,))
    run_file(
        analysis={"radius_km": 4000, "inflation": 1.2, "bounds": {"x": [-9, float("inf")]}},
        **{"observations.x": {"error_scale": 2}},
    )
    Path("run.toml").write_text(Path("run.toml").read_text(), encoding, newline="\r\n")
    priors = sorted(map(str, Path("state").iterdir()))
    for folder, flags in {
        "a": "--config run.toml --inflation 1.1",
        "b": "--variable x --radius-km 4000 --inflation 1.1 --bounds x=-9: --error-scale 2",
    }.items():
        Path(folder).mkdir()
        assert main(["analyze", *priors, "obs.csv", "-o", folder, *flags.split()]) == 0
    assert not capsys.readouterr().err
    np.testing.assert_allclose(read("a/*.nc"), read("b/*.nc"), atol=1e-12)
    assert json.loads(xr.load_dataset("a/m0.nc").attrs["vfp_settings"])["radius_km"] == 4000


def test_a_model_that_writes_where_nobody_looks_has_failed(cycle):
    set_up(3)
    run_file(model={"command": [*COMMAND[:4], "elsewhere.nc", *COMMAND[5:]]})
    assert "name that as the model's output" in cycle(status=2)[1]


def test_zeros_that_come_twice_are_the_models_own(cycle):
    set_up(4)
    run_file(1)
    order(1, 6, "zeros", "zeros")
    assert "replaced" not in cycle()[1]


def test_rows_after_the_history_meet_the_restart(cycle):
    first, rows = set_up(hours=(2, 4, 6))
    run_file(1, model={"command": [*COMMAND, "--history"], "history": "history_[01].nc"})
    assert not cycle()[1]
    assert_is(kalman_filter(first, rows, 1, at_own_time=True), read("run/latest/*.nc"))


def test_members_may_be_folders_which_must_be_whole_and_the_first_ones_may_go(cycle):
    first, rows = set_up(3)
    for k in range(3):
        os.renames(f"state/m{k}.nc", f"state/m{k}/restart.nc")
        Path(f"state/m{k}/clock").write_text("0")
    script = '"$0" -S "$1" "$2/restart.nc" "$3/restart.nc" $4 $5; touch "$3/clock"; '
    script += '[ $6 = 2 ] && mkdir "$1.once" || echo $5 > "$3/clock"'
    settings = {"ensemble": {"members": "state/*"}}
    settings["model"] = {"command": ["sh", "-c", script, COMMAND[0], *COMMAND[2:], "{member}"]}
    run_file(1, **settings)
    assert "m1 wrote no contents of clock" in cycle()[1]
    shutil.rmtree("state")
    run_file(2, **settings)
    cycle()
    assert_is(kalman_filter(first, rows, 2), read("run/latest/*/restart.nc"))
    assert Path("run/latest/m1/clock").read_text() == "2020-01-01T12:00:00\n"
