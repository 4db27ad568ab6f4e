"""Signals, kills and full disks: outputs are all old or all new, and the rerun always works and tidies up."""

import ast
import errno
import itertools
import os
import resource
import shutil
import signal
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lookalikes import ROW, command, members

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.core.delivery import delivery, finish_interrupted
from vfp_nb.tiled.pieces import Pieces

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

TILED = ["--memory", "7kB"]
CHANGES = {"os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.link", "os.chmod", "fcntl.flock"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VFP_THREADS", "1")


def in_child(work):
    """The exit status of a forked child that does `work`, or minus the signal that ended it."""
    if not (child := os.fork()):
        status = 1
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            status = work() or 0
        except KeyboardInterrupt:
            status = 130
        except SystemExit as stop:
            status = stop.code
        finally:
            sys.stderr.flush()
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def stopped(work, number, when):
    """Do `work` in a child, which signals itself before the first change to a file at which `when` holds."""
    count = itertools.count()
    sent = []

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event in CHANGES) and not sent and when(next(count)):
            sent.append(True)
            signal.raise_signal(number)

    return in_child(lambda: sys.addaudithook(hook) or work())


def litter():
    return [path for path in Path().rglob(".*") if not path.name.startswith(".z")]


# The delivery alone, stopped at every step.

PATHS = [Path("a"), Path("far/b"), Path("store"), Path("fresh")]
CONTENTS = [Path("a"), Path("far/b"), Path("store/part"), Path("fresh")]


def deliver(text):
    with delivery(PATHS) as drafts:
        drafts[2].mkdir()
        for path in (*drafts[:2], drafts[2] / "part", drafts[3]):
            path.write_text(text)


def start_over():
    Path("far").mkdir(exist_ok=True)
    deliver("old")
    assert not litter()
    Path("fresh").unlink()


def contents():
    return [path.read_text() if path.exists() else None for path in CONTENTS]


OLD = ["old", "old", "old", None]
NEW = ["new"] * 4


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_delivery_that_is_stopped_at_any_step_is_all_or_none(number, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    seen = []
    for step in itertools.count(0, 1 if number == signal.SIGKILL else 3):
        start_over()
        status = stopped(lambda: deliver("new"), number, step.__eq__)
        seen.append(contents())
        if number == signal.SIGKILL:
            finish_interrupted(PATHS[step % 4])
        assert contents() in (OLD, NEW) and status in (0, -number, 128 + number)
        if not status:
            break
    mixed = [one for one in seen if one not in (OLD, NEW)]
    assert OLD in seen and NEW in seen[:-1] and bool(mixed) == (number == signal.SIGKILL)


def killed_half_way():
    start_over()
    assert stopped(lambda: deliver("new"), signal.SIGKILL, lambda _: contents()[0] == "new") < 0
    assert contents() == ["new", *OLD[1:]]


def test_a_kill_of_the_run_that_finishes_a_delivery_is_mended_too(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for step in range(0, 24, 4):
        killed_half_way()
        assert stopped(lambda: finish_interrupted(PATHS[1]), signal.SIGKILL, step.__eq__) < 0
        finish_interrupted(PATHS[2])
        assert contents() == NEW


def test_a_file_written_since_the_kill_is_not_replaced():
    killed_half_way()
    Path("far/b").write_text("the next forecast")
    assert not finish_interrupted(Path("a")).finished and contents()[1] == "the next forecast"
    deliver("newer")
    assert contents() == ["newer"] * 4 and not litter()


@pytest.mark.parametrize("links", [True, False])
def test_a_rename_that_fails_undoes_the_others(links, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    start_over()
    replace = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda old, new: (refuse if new.name == "fresh" else replace)(old, new)
    )
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(PermissionError):
        deliver("new")
    assert contents() == OLD and not litter()


def test_a_delivery_at_work_and_a_folder_of_the_users_are_left_alone():
    with delivery([Path("a"), Path("b")]) as drafts:
        for draft in drafts:
            draft.write_text("first")
        with pytest.raises(ValueError, match="Another analysis is writing"), delivery([Path("b")]):
            pass
    Path(".a.partial").mkdir()
    Path(".a.partial/notes").write_text("mine")
    with pytest.raises(ValueError, match="in the way"), delivery([Path("a")]):
        pass
    assert Path("b").read_text() == "first" and Path(".a.partial/notes").exists()


# The command.


def saved(kind):
    """The names of a prior of three members, and of its outputs in the folder out."""
    prior = members(15, count=3)
    Path("out").mkdir()
    if kind == "zarr":
        prior.to_zarr("p.zarr", zarr_format=2)
        return ["p.zarr"]
    for k in range(3):
        Path(f"m{k}").mkdir()
        prior.isel(member=k).to_netcdf(f"m{k}/r.nc")
    return [f"m{k}/r.nc" for k in range(3)]


def analysed(names, folder="out"):
    return np.reshape([xr.load_dataset(f"{folder}/{name}").t for name in names], (3, 25))


RIGHT = 15.8 + np.sqrt(0.2) * np.array([[-1], [0], [1]]) + np.zeros(25)  # by the scalar Kalman filter


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "flags", "steps"), [("members", TILED, 80), ("zarr", [], 100)])
def test_a_command_killed_at_random_steps_runs_again_and_leaves_nothing(kind, flags, steps, rng):
    names = saved(kind)

    def run():
        return command(names, "obs.csv", "--method", "ETKF", *flags, output="out/")

    Path("obs.csv").write_text(ROW)
    assert run() == 0
    for pair in rng.integers(steps, size=(3, 2)).tolist():  # the second kill meets what the first has left
        statuses = [stopped(run, signal.SIGKILL, step.__eq__) for step in pair]
        assert set(statuses) <= {0, -signal.SIGKILL} and any(statuses)
        assert run() == 0 and not litter()
        np.testing.assert_allclose(analysed(names), RIGHT)


def test_a_mixed_ensemble_is_finished_before_it_is_read(capsys):
    names = saved("members")
    for name in names:
        shutil.copytree(Path(name).parent, Path("out", name).parent)
    first = Path("out", names[0])
    old = first.stat().st_ino
    stopped(lambda: command(names, ROW, output="out/"), signal.SIGKILL, lambda _: first.stat().st_ino != old)
    assert analysed(names)[2, 0] == 16
    assert main(["inspect", *(f"out/{name}" for name in reversed(names))]) == 0
    assert "was killed while it put in place 3 files" in capsys.readouterr().err and not litter()
    np.testing.assert_allclose(analysed(names), RIGHT, atol=1e-6)


def tiles():
    return sorted(Path().glob("out/m0/.r.nc.tiles/*/analysis-0/*.npy"))


@pytest.mark.parametrize("then", ["a bit flips", "the lock is lost", "it is run in memory"])
def test_kept_tiles(then):
    names = saved("members")
    stopped(lambda: command(names, ROW, *TILED, output="out/"), signal.SIGKILL, lambda _: len(tiles()) == 2)
    if then == "a bit flips":
        data = bytearray(tiles()[0].read_bytes())
        data[-6] ^= 1
        tiles()[0].write_bytes(data)
    elif then == "the lock is lost":  # as release 0.2.0 could leave it
        Path("out/m0/.r.nc.tiles/lock").unlink()
    assert command(names, ROW, *TILED * ("memory" not in then), output="out/") == 0 and not litter()
    np.testing.assert_allclose(analysed(names), RIGHT, atol=1e-6)


def test_every_file_of_a_store_is_synced_before_it_takes_its_name(monkeypatch):
    names = saved("zarr")
    synced = set()

    def fsync(descriptor):
        if not Path("out/p.zarr").exists():
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    assert command(names, ROW, output="out/") == 0
    assert {path.stat().st_ino for path in Path("out").rglob("*")} <= synced


def test_a_full_disk_is_named_and_the_tiles_are_kept(monkeypatch, capsys):
    def full(source, copy):
        raise OSError(errno.ENOSPC, "No space left on device", str(source), None, str(copy))

    names = saved("members")
    monkeypatch.setattr(shutil, "copyfile", full)
    assert command(names, ROW, *TILED, output="out/") == 2
    assert "The disk is full at " in (said := capsys.readouterr().err) and "out/m0/r.nc (" in said
    assert tiles() and not list(Path("out").glob("*/r.nc")) and os.listdir("out") == ["m0"]


@pytest.mark.parametrize("flavour", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_no_room_inside_the_netcdf_library_is_named(flavour, capfd):
    def run():
        resource.setrlimit(resource.RLIMIT_FSIZE, (Path("p.nc").stat().st_size + 8,) * 2)
        return command("p.nc", "obs.csv")

    members(15, count=60).to_netcdf("p.nc", format=flavour)
    Path("obs.csv").write_text(ROW)
    assert in_child(run) == 2 and "larger than the disk" in capfd.readouterr().err
    assert sorted(os.listdir()) == ["obs.csv", "p.nc"]


def test_chunks_spilled_by_a_killed_program_are_removed_by_the_next(monkeypatch, rng):
    def analysis():
        prior = (members(0) + rng.normal(size=(6, 5, 5))).chunk(member=1)
        return vfp.analyze_dataset(prior, {"lat": [2], "lon": [2], "value": [1]}, error_std=1, memory=1000)

    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    Path("vfp-chunks-killed/values").mkdir(parents=True)
    first = analysis()
    [own] = os.listdir()
    assert own != "vfp-chunks-killed" and analysis() and own in os.listdir()
    assert np.isfinite(first.dataset.t.compute()).all()


def test_no_worker_thread_parses_python(monkeypatch, rng):
    """In Python 3.11 two threads in `ast.parse` can raise SystemError, and `np.load` calls it."""
    threads = {"ast": set(), "tiles": set()}

    def noting(key, function):
        return lambda *given, **more: threads[key].add(threading.current_thread()) or function(*given, **more)

    prior = members(0) + rng.normal(size=(6, 5, 5))
    prior.to_netcdf("p.nc", encoding={"t": {"zlib": True, "chunksizes": (1, 5, 5)}})  # so it is unpacked
    monkeypatch.setenv("VFP_THREADS", "2")
    monkeypatch.setattr(ast, "parse", noting("ast", ast.parse))
    monkeypatch.setattr(Pieces, "read", noting("tiles", Pieces.read))
    assert command("p.nc", ROW, *TILED) == 0
    assert threads["ast"] <= {threading.main_thread()} < threads["tiles"]
    np.save("seen.npy", [1])
    threads["ast"].clear()
    assert np.load("seen.npy") == [1] and threads["ast"]  # the spy does see it
