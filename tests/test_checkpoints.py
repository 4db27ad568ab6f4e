"""Runs that lose nothing: crashes, signals, torn and damaged files, full disks, and long histories."""

import multiprocessing
import os
import pickle
import resource
import signal
import stat
import subprocess
import sys
import threading
import time
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from helpers import ROOT, UNIT
from test_cycling import MODEL, assert_same, setting

import vfp_nb as vfp
from vfp_nb.core.files import atomically
from vfp_nb.cycling import checkpoint, checkpoint_file

FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def every_cycle(monkeypatch):
    monkeypatch.setattr(checkpoint, "_PAUSES", (0, 0))


@pytest.fixture
def rarely(monkeypatch):
    monkeypatch.setattr(checkpoint, "_PAUSES", (1e9, 1e9))


def still(x, t0, t1):
    return x


def resumed(call, path):
    """The run, and the cycles that had to be done."""
    done = []
    return vfp.assimilate(**call, checkpoint=path, callback=lambda cycle: done.append(cycle.index)), done


def flat(size, cycles):
    seen = (vfp.Observation(0.0, UNIT, [0], time=k + 1) for k in range(cycles))
    return vfp.ETKF(), still, np.random.default_rng(0).normal(size=(4, size)), seen


@pytest.mark.parametrize("kind", [OSError, KeyboardInterrupt, SystemExit, MemoryError, ValueError])
@pytest.mark.parametrize("source", ["model", "callback", "observations"])
def test_any_exception_saves_the_last_finished_cycle_and_carries_it(path, rarely, kind, source):
    def fail(where, now):
        if where == source and now:
            raise kind("mine")

    call = setting()
    broken = {
        "model": lambda x, t0, t1: fail("model", t1 > 0.75) or MODEL(x, t0, t1),
        "callback": lambda cycle: fail("callback", cycle.index == 7),
        "observations": (fail("observations", k == 8) or one for k, one in enumerate(call["observations"])),
    }
    with pytest.raises(kind, match="mine") as caught:
        vfp.assimilate(**call | broken, checkpoint=path)
    assert caught.type is (vfp.CycleError if kind is ValueError and source != "callback" else kind)
    assert_same(caught.value.run, vfp.assimilate(**setting(count=7)))
    assert_same(vfp.load(path), pickle.loads(pickle.dumps(caught.value)).run)
    run, done = resumed(call, path)
    assert done == list(range(7, 12)) and os.listdir(path.parent) == ["run"]
    assert_same(run, vfp.assimilate(**call))


def test_an_exception_keeps_an_attribute_of_its_own():
    class Failed(Exception):
        run = 17

    def model(x, t0, t1):
        raise Failed

    with pytest.raises(Failed) as caught:
        vfp.assimilate(**setting() | {"model": model})
    assert caught.value.run == 17


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (vfp.GaussianVFP(inflation="adaptive", mixing=1), {}),
        (vfp.GaussianVFP(lag=3, inflation="adaptive"), {}),
        (vfp.GaussianVFP(lag=2), {"thin": 7}),
    ],
    ids=["filter", "lag", "thinned lag"],
)
def test_a_run_killed_at_random_moments_equals_the_unbroken_one(path, every_cycle, rng, method, options):
    call = setting(method, 60) | options | {"model": lambda x, t0, t1: np.asfortranarray(MODEL(x, t0, t1))}
    whole, kills = vfp.assimilate(**call), 0

    def work(started):
        with suppress(KeyboardInterrupt):
            vfp.assimilate(**call, checkpoint=path, callback=lambda cycle: started.send(cycle.index))

    while kills < 6:
        ours, theirs = FORK.Pipe(duplex=False)
        (child := FORK.Process(target=work, args=(theirs,))).start()
        theirs.close()
        try:
            ours.recv()
        except EOFError:  # the run had ended, so start another
            child.join()
            assert child.exitcode == 0
            assert_same(vfp.load(path), whole)
            path.unlink()
            continue
        time.sleep(rng.uniform(0, 0.015))
        os.kill(child.pid, [signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT][kills % 4])
        child.join()
        kills += 1
    assert_same(resumed(call, path)[0], whole)
    assert os.listdir(path.parent) == ["run"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("moment", ["forecast", "save"])
def test_a_signal_saves_first(path, monkeypatch, every_cycle, number, moment):
    def model(x, t0, t1):
        if t1 > 0.45 and moment == "forecast":
            signal.raise_signal(number)
        if t1 > 0.35 and moment == "save":
            monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
        return MODEL(x, t0, t1)

    def work():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            vfp.assimilate(**setting() | {"model": model}, checkpoint=path)
        except BaseException as error:
            assert len(error.run.times) == 4 and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
            sys.exit(130 if isinstance(error, KeyboardInterrupt) else error.code)

    (child := FORK.Process(target=work)).start()
    child.join()
    assert child.exitcode == 128 + number and resumed(setting(), path)[1] == list(range(4, 12))


def test_a_run_works_outside_the_main_thread(path):
    (thread := threading.Thread(target=resumed, args=(setting(), path))).start()
    thread.join()
    assert len(vfp.load(path).times) == 12


def test_every_save_writes_the_same_amount_and_old_ensembles_do_not_pile_up(path, every_cycle, monkeypatch):
    written, write = [0], checkpoint_file._write

    def counting(*arguments):
        written[-1] += (place := write(*arguments)).length
        return place

    monkeypatch.setattr(checkpoint_file, "_write", counting)
    vfp.assimilate(*flat(500, 60), checkpoint=path, callback=lambda cycle: written.append(0))
    assert max(written[3:]) < 1.01 * min(written[3:])
    assert path.stat().st_size < 1.1 * 60 * 4 * 500 * 8


def test_a_torn_last_save_is_dropped_and_a_longer_cut_never_gives_a_wrong_run(path, every_cycle, rng):
    call = setting(vfp.GaussianVFP(lag=2), 6)
    resumed(setting(call["method"], 5), path)
    before, whole, data = path.stat().st_size, resumed(call, path)[0], path.read_bytes()
    for size in [before, before + 1, len(data) - 1, *rng.integers(before, len(data), 8)]:
        for tail in (b"", bytes(len(data) - size + 7)):  # a power cut can leave zeros
            path.write_bytes(data[:size] + tail)
            assert_same(resumed(call, path)[0], whole)
            assert_same(vfp.load(path), whole)
    for size in rng.integers(0, before, 30):
        assert_right_or_refused(call, path, data[:size], whole)


def assert_right_or_refused(call, path, data, whole):
    path.write_bytes(data)
    try:
        assert_same(resumed(call, path)[0], whole)
    except ValueError as error:
        assert "damaged" in str(error) or "format version" in str(error)
        assert path.read_bytes() == data
        return False
    return True


def flipped(data, offset, rng):
    return data[:offset] + bytes([data[offset] ^ 1 << rng.integers(8)]) + data[offset + 1 :]


def test_a_damaged_file_is_refused_and_left_as_it_is(path, every_cycle, rng):
    call = setting(count=8)
    whole, data = resumed(call, path)[0], path.read_bytes()
    frames = [data.index(b"DATA") + k for k in (0, 5, 13, 17, 30)] + [data.index(b"DONE") + 6, 3]
    assert not any(assert_right_or_refused(call, path, flipped(data, at, rng), whole) for at in frames)
    for bit in range(8):  # one bit makes the version 4, which reads the same
        version = bytes([data[18] ^ 1 << bit])
        assert assert_right_or_refused(call, path, data[:18] + version + data[19:], whole) == (
            version == b"4"
        )
    fates = [
        assert_right_or_refused(call, path, flipped(data, at, rng), whole) for at in range(0, len(data), 97)
    ]
    assert np.mean(fates) < 0.3  # only spare room and the last frame can be spared


def test_a_damaged_file_of_format_2_is_refused_too(path, rng):
    seen = [vfp.Observation([1.0 + k % 2], UNIT, [0], time=k) for k in range(1, 6)]
    call = {"method": vfp.GaussianVFP(lag=3), "model": still, "observations": seen, "rng": 0}
    call["ensemble"] = np.array([[0.0, 1], [1, 3], [2, 0], [4, 2]])
    path.write_bytes(data := (ROOT / "tests/stored/checkpoint-2.npz").read_bytes())
    with pytest.raises(ValueError, match="other settings"):
        resumed(call | {"observations": seen[1:]}, path)
    assert path.read_bytes() == data
    whole = resumed(call, path)[0]
    for at in rng.integers(0, len(data), 60):
        assert_right_or_refused(call, path, flipped(data, at, rng), whole)
        assert not assert_right_or_refused(call, path, data[:at], whole)


def test_a_file_in_use_is_refused_and_a_forked_worker_does_not_hold_it(path):
    workers = []

    def intrude(cycle):
        before = path.read_bytes()
        for attempt in (lambda: resumed(setting(), path), lambda: vfp.load(path)):
            with pytest.raises(ValueError, match="in use by another run"):
                attempt()
        assert path.read_bytes() == before
        if cycle.index == 0:
            ready = FORK.Event()
            workers.append(FORK.Process(target=lambda: (ready.set(), time.sleep(60)), daemon=True))
            workers[0].start()
            ready.wait()

    vfp.assimilate(**setting(count=3), checkpoint=path, callback=intrude)
    assert resumed(setting(count=4), path)[1] == [3]
    workers[0].terminate()
    workers[0].join()
    assert workers[0].exitcode == -signal.SIGTERM


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("size", [100, 3000, 6000, 7777])
def test_a_full_disk_leaves_the_earlier_state_whole(path, every_cycle, size):
    whole = vfp.assimilate(**setting())
    with pytest.raises(OSError, match="too large") as caught, files_limited_to(size):
        resumed(setting(), path)
    assert os.listdir(path.parent) == ["run"] * (size > 100)
    run, done = resumed(setting(), path)
    assert size == 100 or done[0] == len(caught.value.run.times) - 1
    assert_same(run, whole)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_replaced_file_keeps_its_permissions_and_is_private_meanwhile(path, mode):
    def mode_of(file):
        return stat.S_IMODE(file.stat().st_mode)

    vfp.save(vfp.Analysis(np.eye(3)), path)
    path.chmod(mode)
    vfp.save(vfp.Analysis(np.eye(3)), path)
    with atomically(path) as temporary:
        temporary.write_bytes((ROOT / "tests/stored/checkpoint-1.npz").read_bytes())
        assert mode_of(temporary) == 0o600
    method = vfp.GaussianVFP(inflation=1.05, localization=vfp.Localization([0, 1], 2))
    seen = [vfp.Observation([t, 0.5], UNIT, time=t) for t in range(1, 4)]
    vfp.assimilate(method, still, [[0, 1], [1, 0], [2, 2]], seen, rng=0, checkpoint=path)
    assert path.read_bytes().startswith(b"vfp_nb checkpoint 6") and mode_of(path) == mode


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_partial_file_stays_behind(path, number):
    def die():
        with atomically(path) as temporary:
            temporary.write_text("half")
            signal.raise_signal(number)

    (child := FORK.Process(target=die)).start()
    child.join()
    assert len(os.listdir(path.parent)) == (number == signal.SIGKILL)
    with subprocess.Popen(["sleep", "60"]) as alive:
        (busy := path.with_name(f".run.{alive.pid}.partial")).touch()
        resumed(setting(count=1), path)
        alive.kill()
    assert set(path.parent.iterdir()) == {path, busy}


def ragged(method):
    """A run with gaps, wild values, changing numbers of values and a member that blows up."""
    rng, law, call = np.random.default_rng(0), vfp.CauchyError(scale=0.5), setting(method, 30)
    seen = []
    for k, one in enumerate(call["observations"]):
        values = np.where(rng.random(3) < 0.2, np.nan, one.values + [0, 100 * (k == 12), 0])
        seen.append(vfp.Observation(values[:2], law, [0, 1], time=one.time))
        seen += [vfp.Observation(values[2], UNIT, [2], time=one.time)] * (k % 4 == 1 and k > 8)
    fired = []

    def model(x, t0, t1):
        x = MODEL(x, t0, t1)
        if t1 > 1.55 and not fired:
            x[5], fired[:] = 1e10, [True]
        return x

    return call | {"observations": seen, "model": model, "on_failure": "replace"}


@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"window": 3}], ids=str)
def test_weights_and_failed_members_are_kept_by_time(path, options):
    cycles, call = [], ragged(vfp.GaussianVFP(**options))
    with vfp.quietly():
        run = vfp.assimilate(**call, checkpoint=path, callback=cycles.append)
    assert np.argwhere(run.failed).tolist() == [[15, 5]] and run.replaced.sum() == 1
    assert run.weights.shape == (30, 3) and run.weights[12, 1] < 1e-3 < np.nanmedian(run.weights)
    for cycle, row in zip(cycles, run.weights):
        values = np.hstack([one.values for one in call["observations"] if one.time == cycle.time])
        np.testing.assert_array_equal(row, np.append(cycle.weights, [np.nan] * (3 - len(values))))
        np.testing.assert_array_equal(np.isnan(cycle.weights), np.isnan(values))
    vfp.save(run, path.with_suffix(".nc"))
    assert_same(vfp.load(path.with_suffix(".nc")), run)
    assert_same(vfp.load(path), run)


def test_a_member_that_has_blown_up_stops_a_run_by_name():
    with pytest.raises(vfp.CycleError, match="Cycle 15 .*1e\\+10 for member 5"):
        vfp.assimilate(**ragged(vfp.ETKF()) | {"on_failure": "stop"})


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("thin", [4, 100])
def test_a_thinned_run_hides_nothing(tmp_path, every_cycle, lag, thin):
    method = vfp.GaussianVFP(lag=lag)
    with vfp.quietly():
        whole = vfp.assimilate(**ragged(method))
        first = ragged(method)
        vfp.assimilate(
            **first | {"observations": first["observations"][:7]}, thin=thin, checkpoint=tmp_path / "run"
        )
        run = vfp.assimilate(**ragged(method), thin=thin, scratch=tmp_path, checkpoint=tmp_path / "run")
        assert_same(run, vfp.assimilate(**ragged(method), thin=thin))
    starts = np.arange(0, 30, thin)
    ends = np.minimum(starts + thin, 30) - 1
    for name in ["times", "mean", "forecast_std"] + ["smoothed_mean"] * bool(lag):
        np.testing.assert_array_equal(getattr(run, name), getattr(whole, name)[ends])
    for name in ("replaced", "pit", "failed"):
        np.testing.assert_array_equal(getattr(run, name), np.add.reduceat(getattr(whole, name), starts))
    np.testing.assert_allclose(run.steps * run.cycles, np.add.reduceat(whole.steps, starts))
    np.testing.assert_allclose(run.innovations[:4], whole.innovations[:4])
    assert "cycles:           30 up to t=3" in repr(run) and os.listdir(tmp_path) == ["run"]
    with pytest.raises(ValueError, match="other settings .thin"):
        vfp.assimilate(**ragged(method), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("option", ["thin", "scratch"])
def test_memory_does_not_grow_with_the_cycles(tmp_path, every_cycle, option):
    def peak(cycles):
        options = {"thin": 10**6} if option == "thin" else {"scratch": tmp_path}
        tracemalloc.start()
        for _ in ("run", "resume"):
            repr(run := vfp.assimilate(*flat(40_000, cycles), **options, checkpoint=tmp_path / str(cycles)))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert run.times[-1] == cycles
        return most

    vfp.assimilate(*flat(40_000, 1))
    assert peak(20) < 1.1 * peak(8)
