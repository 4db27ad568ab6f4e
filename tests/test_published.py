"""The paper's flows as published, and the verdicts on them."""

from datetime import datetime

import numpy as np
import pytest
from scipy.stats import ttest_rel

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.lab.presets import configure, tuned
from vfp_nb.lab.problems import named_problem
from vfp_nb.lab.summaries import Ratio, Runs
from vfp_nb.lab.sweep import Trial, sweep


def paper_drift(x, prior, y, alpha, beta):
    """The optimal drift in the identity metric with Gaussian densities, unit errors and Coulomb's force."""
    background = np.cov(prior.T)
    posterior = np.linalg.solve(background, (prior.mean(axis=0) - x).T).T + (y - x)
    current = np.linalg.solve(np.cov(x.T), (x.mean(axis=0) - x).T).T
    repulsion = [
        sum((a - b) / np.linalg.norm(a - b) ** 3 for b in np.delete(x, e, 0)) for e, a in enumerate(x)
    ]
    diffusion = alpha**2 / 2 * background
    return posterior + current @ (diffusion - np.eye(len(y))) + beta / len(x) * np.array(repulsion)


def first_step(prior, y, seed, **numbers):
    flow = vfp.method("VFP(GG)", published=True, max_steps=1, **numbers)
    with vfp.quietly():
        return flow.analyze(prior, vfp.Observation(y, vfp.GaussianError(std=1)), seed).ensemble


@pytest.mark.parametrize("seed", range(3))
def test_a_published_step_is_the_papers_rosenbrock_step(seed):
    rng = np.random.default_rng(seed)
    prior, y, step = rng.normal(size=(6, 2)) * [1, 3], rng.normal(size=2), 0.2

    def drift(flat):
        return paper_drift(flat.reshape(6, 2), prior, y, 0.0, 0.1).ravel()

    x = prior.ravel()
    jacobian = np.array([drift(x + nudge) - drift(x - nudge) for nudge in 1e-6 * np.eye(12)]).T / 2e-6
    move = step * np.linalg.solve(np.eye(12) - step * jacobian, drift(x))
    found = first_step(prior, y, seed, alpha=0, beta=0.1, step=step)
    np.testing.assert_allclose((found - prior).ravel(), move, atol=0.01 * np.abs(move).max())


def test_the_published_noise_is_a_tenth_of_the_priors_anomalies():
    prior = np.random.default_rng(0).normal(size=(2000, 2)) @ [[1, 1], [0, 2]]
    one, other = (first_step(prior, np.zeros(2), seed, step=0.5) for seed in (1, 2))
    np.testing.assert_allclose(np.cov((one - other).T), 2 * 0.5 * 0.1**2 * np.cov(prior.T), rtol=0.15)


@pytest.mark.parametrize(("members", "radius"), [(5, 2), (10, 4), (15, 5), (30, 5)])
def test_published_flows_have_the_papers_radii_and_none_of_our_tuning(members, radius):
    settings = tuned("lorenz96", "LVFP(GK)", members, published=True)
    flow = configure("LVFP(GK)", named_problem("lorenz96"), settings)
    assert settings["radius"] == radius and flow.current == vfp.Kernel(bandwidth=settings["bandwidth"])
    assert (flow.inflation, flow.mixing, flow.regularizer) == (1, 0, None)
    assert "published" not in tuned("lorenz96", "LVFP(GK)", members)


def test_the_ocean_recipe_is_adam_from_the_etkf():
    flow = vfp.method("ShrVFP(GG)", published=True)
    assert flow.first_guess == vfp.ETKF() and isinstance(flow.integrator, vfp.Adam) and flow.covariance.refit


@pytest.mark.parametrize(
    ("label", "options", "words"),
    [
        ("ETKF", {"published": True}, "no published form"),
        ("GVFP", {"published": True}, "no published form"),
        ("VFP(GG)", {"published": "no"}, "True or False"),
        ("VFP(GG)", {"published": True, "beta": -1}, "beta"),
        ("VFP(GG)", {"published": True, "step": 0}, "step"),
    ],
)
def test_bad_published_options_are_refused(label, options, words):
    with pytest.raises(ValueError, match=words):
        vfp.method(label, **options)
    with pytest.raises(ValueError, match=words):
        vfp.twin("lorenz63", label, cycles=1, **options)


def test_the_flag_the_keyword_and_a_sweep_run_the_same_flow(tmp_path, capsys):
    result = vfp.twin("lorenz63", "VFP(GG)", 8, 3, 0, published=True)
    (row,) = sweep(
        [Trial("lorenz63", "VFP(GG)", 8, 3, 0, {"published": True})], tmp_path / "t.jsonl", timed=True
    )
    assert row["rmse"] == pytest.approx(result.rmse, rel=1e-3) and row["seconds"] > 0
    assert row["options"] == result.settings and result.settings["beta"] == 0.01
    assert main(["twin", "--published", "--members", "8", "--cycles", "3"]) == 0
    flow, kalman = capsys.readouterr().out.splitlines()[1:3]
    assert f"{result.rmse:.3f}" in flow and "as published" in flow and "published" not in kalman
    assert main(["twin", "lorenz63", "ETKF", "--published"]) == 2


def scores(values):
    return Runs([{"seed": seed} | ({"rmse": value} if value else {}) for seed, value in enumerate(values)])


@pytest.mark.parametrize("seed", range(5))
def test_a_ratio_decides_as_a_paired_t_test_does(seed):
    rng = np.random.default_rng(seed)
    a, b = np.exp(rng.normal(size=(2, 3 + seed)) * 0.3 + [[0.2 * seed], [0]])
    ratio = Ratio.of(Runs(scores(a).rows[::-1]), scores([*b, 9.0]))
    test = ttest_rel(np.log(a), np.log(b))
    np.testing.assert_allclose(np.log([ratio.low, ratio.high]), test.confidence_interval())
    assert (ratio.verdict(low=1) == "undecided") == (test.pvalue > 0.05)


def test_failed_runs_and_single_seeds_never_flatter():
    assert Ratio.of(scores([0.5, 0.5, None]), scores([1, 1, 1])).verdict(high=1) == "undecided"
    assert Ratio.of(scores([None, None]), scores([1, 1])).verdict(low=1) == "reproduced"
    assert Ratio.of(scores([0.1]), scores([1])).verdict(high=1) == "undecided"
    with pytest.raises(ValueError, match="one seed"):
        Ratio.of(Runs(2 * scores([1]).rows), scores([1]))
    with pytest.raises(ValueError, match="in common"):
        Ratio.of(scores([]), scores([1]))


@pytest.mark.parametrize("time", [np.datetime64("2020-01-01", "ns"), datetime(2020, 1, 1), np.timedelta64(1)])
def test_the_models_refuse_dates(time):
    for model, size in [(vfp.Lorenz63(), 3), (vfp.Lorenz96(), 8), (vfp.QuasiGeostrophic(nx=3), 21)]:
        with pytest.raises(ValueError, match="time_unit"):
            model(np.ones((2, size)), time, time)
