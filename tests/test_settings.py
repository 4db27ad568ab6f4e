"""A result says what was done, and how often the operator was run for it."""

import pickle

import numpy as np
import pytest
from helpers import UNIT, build

import vfp_nb as vfp
from vfp_nb.update.method import Method

METHODS = [one for one in vars(vfp).values() if isinstance(one, type) and issubclass(one, Method)]
LABELS = ["GVFP", "local GVFP", "MVFP", "ETKF", "EnKF", "ShrEnSRF", "VFP(GG)", "VFPLn(G)", "SIR", "4DVar"]


class Counted:
    """A curved operator that counts the members that it is given."""

    runs = 0

    def __call__(self, x):
        self.runs += len(x)
        return np.exp(x[:, :2] / 2)


def observed(operator, law=UNIT, time=None):
    return vfp.Observation([2.5, 0.4], law, operator, coords=[0, 1], time=time)


def test_a_method_has_one_base_class():
    assert len(METHODS) == 11 and all(one.__mro__[1:] == (Method, object) for one in METHODS)


def test_methods_that_were_subclasses_still_count_as_such():
    assert isinstance(vfp.MixtureVFP(), vfp.GaussianVFP) and not isinstance(vfp.GaussianVFP(), vfp.MixtureVFP)
    assert issubclass(vfp.LETKF, vfp.ETKF) and issubclass(vfp.WeakVFP, vfp.VFP)


@pytest.mark.parametrize("label", LABELS)
def test_the_printed_settings_are_those_that_were_used(label, rng):
    prior = rng.normal(size=(30, 3))
    seen = observed([0, 1], vfp.StudentError(df=3, scale=0.3))
    with vfp.quietly():
        found = build(label, 3, inflation=1.1).analyze(prior, seen, rng=0)
        named = found.settings._asdict()
        given = {
            name: one
            for name, one in named.items()
            if one is not None and name not in ("route", "kernel_width")
        }
        again = pickle.loads(pickle.dumps(build(label, 3, **given))).analyze(prior, seen, rng=0)
    np.testing.assert_array_equal(again.ensemble, found.ensemble)
    assert again.settings == found.settings and "inflation:    1.1" in str(found.settings)


@pytest.mark.parametrize("law", [vfp.GaussianError(std=0.1), vfp.StudentError(df=3, scale=0.1)])
@pytest.mark.parametrize("options", [{}, {"inflation": "adaptive", "bounds": (-9, 9)}])
@pytest.mark.parametrize("label", LABELS)
def test_the_runs_of_an_operator_are_counted_and_keep_to_a_budget(label, options, law, rng):
    prior = rng.normal(size=(30, 3))
    with vfp.quietly():
        whole = build(label, 3, **options).analyze(prior, observed(operator := Counted(), law), rng=0)
        assert whole.operator_runs == operator.runs > 0
        assert f"{operator.runs:,} runs of the operator" in repr(whole)

        budget = whole.operator_runs - 1
        method = build(label, 3, max_runs=budget, **options)
        if whole.steps == 1:
            with pytest.raises(ValueError, match="Raise max_runs"):
                method.analyze(prior, observed(operator := Counted(), law), rng=0)
        else:
            short = method.analyze(prior, observed(operator := Counted(), law), rng=0)
            assert not short.converged and "Raise max_runs" in short.reason
            assert short.operator_runs == operator.runs and short.settings.max_runs == budget
        assert operator.runs <= budget


@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"window": 2}, {"lag": 2, "max_runs": 70}])
def test_a_run_counts_the_operator_and_keeps_its_settings(options, rng, tmp_path):
    operator = Counted()
    seen = [observed(operator, time=time) for time in (1, 2)]
    given = {"rng": 0, "diagnostics": False, "checkpoint": tmp_path / "checkpoint"}
    first = rng.normal(size=(30, 3))
    with vfp.quietly():
        run = vfp.assimilate(vfp.GaussianVFP(**options), lambda x, t0, t1: 0.9 * x, first, seen, **given)
        resumed = vfp.assimilate(vfp.GaussianVFP(**options), lambda x, t0, t1: 0.9 * x, first, seen, **given)
    if "window" in options:  # a run is through the whole window, and the last needs no operator
        assert 2 * (run.operator_runs.sum() - 30) == operator.runs
    else:
        assert run.operator_runs.sum() == operator.runs
    assert run.operator_runs.max() <= options.get("max_runs", np.inf)
    assert run.settings.lag == options.get("lag") and "members in all" in repr(run)
    vfp.save(run, tmp_path / "run.nc")
    for other in (resumed, vfp.load(tmp_path / "checkpoint"), vfp.load(tmp_path / "run.nc")):
        assert other.settings == run.settings
        np.testing.assert_array_equal(other.operator_runs, run.operator_runs)
