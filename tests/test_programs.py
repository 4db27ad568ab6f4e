"""An outside program as the model of assimilate and the simulator of calibrate."""

import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toy_runs import COMMAND, ERROR, HOUR, START, STEP, calls, hanging, is_gone, order, read, set_up

import vfp_nb as vfp
from vfp_nb.grids.doubts import InputWarning
from vfp_nb.programs.restarts import Summary, faults
from vfp_nb.programs.vectors import read_vector, write_vector


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_python(ensemble, t0, t1):
    return ensemble @ np.linalg.matrix_power(STEP, int((t1 - t0) / HOUR) // 2).T


def observations(rows):
    law = vfp.GaussianError(std=ERROR)
    return [
        vfp.Observation(own.value, law, own.point.to_numpy(), time=START + hour * HOUR)
        for hour, own in rows.groupby("hour")
    ]


@pytest.mark.parametrize("method", [vfp.ETKF(), vfp.GaussianVFP(lag=1)], ids=["filter", "lag"])
def test_a_program_is_a_model_and_carries_the_rest_of_its_restarts(method):
    first, rows = set_up(3)
    program = vfp.Program(COMMAND, "state/*.nc", variables="x", folder="work")
    np.testing.assert_array_equal(program.grid.ensemble, first)
    found, expected = (
        vfp.assimilate(method, model, first, observations(rows), START, rng=0)
        for model in (program, in_python)
    )
    np.testing.assert_allclose(found.ensemble, expected.ensemble, atol=1e-9)
    newest = max(Path("work").glob("restarts-*"), key=lambda path: int(path.name[9:]))
    assert (read(f"{newest}/*.nc", "time") == 12).all()
    np.testing.assert_allclose(read(f"{newest}/*.nc", "hidden"), read("state/*.nc", "hidden") / 2**6)


def test_a_checkpoint_resumes_only_with_the_restarts_of_its_time():
    first, rows = set_up(3)
    seen = observations(rows)

    def run(count, command=COMMAND, **options):
        program = vfp.Program(command, "state/*.nc", variables="x", **options)
        return vfp.assimilate(vfp.ETKF(), program, first, seen[:count], START, rng=0, checkpoint="saved")

    run(1, folder="work")
    with pytest.raises(ValueError, match="no restart files for t=2020-01-01T06"):
        run(2)
    with pytest.raises(ValueError, match="model"):
        run(2, [*COMMAND, "--history"], folder="work")
    expected = vfp.assimilate(vfp.ETKF(), in_python, first, seen, START, rng=0)
    np.testing.assert_allclose(run(2, folder="work").ensemble, expected.ensemble, atol=1e-9)
    assert len(calls()) == 6


def test_a_lost_member_is_left_to_assimilate():
    first, rows = set_up(4)
    program = vfp.Program(COMMAND, "state/*.nc", variables="x", retries=0)
    order(1, 6, "crash", "crash")
    with (
        pytest.warns(InputWarning, match="m1.nc ended with status 1"),
        pytest.raises(vfp.CycleError, match="member 1"),
    ):
        vfp.assimilate(vfp.ETKF(), program, first, observations(rows), START)
    with pytest.warns(InputWarning):
        run = vfp.assimilate(
            vfp.ETKF(), program, first, observations(rows), START, rng=0, on_failure="replace"
        )
    assert run.replaced.tolist() == [1, 0]


def awk(program, *more):
    return ["awk", *more, "-v", "OFMT=%.17g", "-v", "out={output}", program, "{input}"]


def test_a_program_of_plain_numbers_is_a_model():
    model = vfp.Program(awk("{ if ($1 == 3) exit 4; print $1 + span > out }", "-v", "span={seconds}"))
    with pytest.warns(InputWarning, match="Member 1 failed. The program ended with status 4"):
        np.testing.assert_array_equal(model([[0.1, 2], [3, 4]], 1, 1.5), [[0.6, 2.5], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="wrote 1 numbers in place of 2"):
        vfp.Program(awk("NR == 1 { print > out }"))([[1, 2]], 0, 1)


def test_a_program_is_calibrated_like_the_same_function():
    Path("line.awk").write_text(
        'BEGIN { OFMT = "%.17g"; if ({slope} > 1.7) exit 1; for (t = 0; t < 3; t++) print {base} + t * '
        '{slope} > "line" }'
    )
    program = vfp.Program(["awk", "-f", "line.awk"], templates="line.awk", output="line")

    def line(p):
        return np.where(p[:, :1] > 1.7, np.nan, p[:, 1:] + np.arange(3) * p[:, :1])

    prior = {"slope": stats.uniform(0, 2), "base": stats.uniform(0, 2)}
    with vfp.quietly():
        found, expected = (
            vfp.calibrate(one, prior, [1, 1.5, 2], vfp.GaussianError(std=0.1), 24, 0, members=50)
            for one in (program, line)
        )
    np.testing.assert_allclose(found.ensemble, expected.ensemble, atol=1e-6)
    assert ["status 1" in cause for cause in found.causes] == [bool(cause) for cause in expected.causes]
    assert any(found.causes)
    with pytest.raises(ValueError, match="never given the parameter other"):
        vfp.calibrate(program, prior | {"other": stats.norm()}, [1, 1.5, 2], vfp.GaussianError(std=0.1))


def test_the_time_limit_of_calibrate_stops_the_program():
    program = vfp.Program(["sh", "-c", 'echo $$ >> "$0"; sleep 60', "{here}/hanging", "{input}"], workers=16)
    with pytest.raises(ValueError, match="time limit of 0.5 s"):
        vfp.calibrate(program, {"a": stats.norm()}, [1.0], vfp.GaussianError(std=1), 16, 0, timeout=0.5)
    assert hanging() and all(map(is_gone, hanging()))


def test_a_program_that_cannot_start_says_why():
    Path("script").write_text("no line says what runs this")
    Path("script").chmod(0o755)
    with pytest.raises(ValueError, match="could not be started"):
        vfp.Program(["./script", "{input}"])([[1.0]])
    with pytest.raises(ValueError, match="No shell splits it"):
        vfp.Program(f"{sys.executable} model.py")


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from(["v.txt", "v.npy"]))
def test_a_vector_keeps_all_its_digits(tmp_path_factory, values, name):
    path = tmp_path_factory.getbasetemp() / name
    write_vector(np.array(values), path)
    assert read_vector(path).tolist() == values


def test_numbers_are_read_as_fortran_writes_them_and_nothing_is_skipped():
    Path("v").write_text("# head\r\n 1.5D+03, -2.5-100\r\n.5 4,\r\n")
    assert read_vector(Path("v")).tolist() == [1500, -2.5e-100, 0.5, 4]
    for text in ("1 ***** 2", "1,,2", "flow\n1", "1_0"):
        Path("v").write_text(text)
        with pytest.raises(ValueError, match="no number"):
            read_vector(Path("v"))


def summaries(**columns):
    count = len(next(iter(columns.values())))
    usual = {"shape": [100], "low": 10.0, "high": 20.0}
    return [
        {"t": Summary(**usual | {name: values[k] for name, values in columns.items()})} for k in range(count)
    ]


@pytest.mark.parametrize(
    "first, now, unsound",
    [
        ({"gaps": [0.3] * 4}, {"gaps": [0.3, 0.3, 0.31, 0.3]}, [2]),
        ({"gaps": [0.3] * 4}, {"gaps": [0.4, 0.5, 0.6, 0.7]}, [0, 1, 2, 3]),
        ({"gaps": [0.0] * 4}, {"gaps": [1.0] * 4}, [0, 1, 2, 3]),
        ({"gaps": [0.1, 0.2, 0.3, 0.2]}, {"gaps": [0.5, 0.1, 0.9, 1.0]}, [3]),  # sea ice
        ({"low": [0] * 4, "high": [0] * 4}, {"low": [0] * 4, "high": [0, 0, 0, 30]}, []),  # a first shower
        ({"low": [0] * 4, "high": [9] * 4}, {"low": [0] * 4, "high": [0.01, 0.01, 0.02, 30]}, []),
        ({"high": [20] * 5}, {"high": [21, 3e3, 22, 1e9, 19]}, [1, 3]),
        ({"high": [1e25] * 4}, {"high": [2e25] * 4}, []),  # molecules in a cubic metre
        ({"high": [20] * 4}, {"high": [1.7e308] * 4, "low": [-1.7e308] * 4}, [0, 1, 2, 3]),
    ],
)
def test_which_restarts_are_unsound(first, now, unsound):
    restarts = dict(enumerate(summaries(**now)))
    assert sorted(faults(restarts, summaries(**first), [])) == unsound
    assert not faults(restarts, summaries(**first), ["t*"])
