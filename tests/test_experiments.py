"""The experiments run, their stored tables are whole, and the baselines reach published scores."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.lab.candidates import SEARCHES
from vfp_nb.lab.contests import CONTESTS
from vfp_nb.lab.experiments import EXPERIMENTS
from vfp_nb.lab.problems import named_problem
from vfp_nb.lab.search import tune
from vfp_nb.lab.summaries import Runs
from vfp_nb.lab.sweep import _key, _resolved, read_table

pytestmark = pytest.mark.slow


def stored(name):
    rows = {_key(row): row for row in read_table(ROOT / "nbs/results" / f"{name}.jsonl")}
    return lambda trials: [rows[_key(_resolved(trial))] for trial in trials]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_quick_scale(name, tmp_path, capsys):
    assert (
        main(["reproduce", name, "-o", str(tmp_path), "--workers", "2" if name == "lorenz96" else "1"]) == 0
    )
    rows = read_table(tmp_path / f"{name}.jsonl")
    assert (
        len(rows) >= 3
        and all(0 < row["rmse"] < 20 for row in rows)
        and "median RMSE" in capsys.readouterr().out
    )


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_book_has_every_run_with_the_shipped_settings(name):
    trials = EXPERIMENTS[name]("book")
    assert [row["seed"] for row in stored(name)(trials)] == [trial.seed for trial in trials]


@pytest.mark.parametrize("name", CONTESTS)
def test_a_contest_runs_at_the_quick_scale(name, tmp_path):
    assert main(["reproduce", name, "-o", str(tmp_path), "--workers", "1"]) == 0
    rows = read_table(tmp_path / f"{name}.jsonl")
    assert rows[-1]["options"]["radius"] == "auto" and all(0 < row["rmse"] < 20 for row in rows)


def test_the_shipped_settings_are_the_winners_of_the_stored_search():
    winners = [
        row for group, searches in SEARCHES.items() for row in tune(searches(), stored(f"tuning-{group}"))
    ]
    assert winners == json.loads((ROOT / "vfp_nb/lab/tuned.json").read_text())["winners"]


@pytest.mark.parametrize("group", SEARCHES)
def test_rivals_are_searched_equally(group):
    rows, budgets = Runs.read(ROOT / f"nbs/results/tuning-{group}.jsonl"), {}
    for search in SEARCHES[group]():
        own = rows.where(problem=search.problem, method=search.method, members=search.members)
        size = None if group.startswith("chaos") else search.members  # those compare across sizes
        budgets.setdefault((search.problem, size), set()).add(own["cycles"].sum())
    assert {case: found for case, found in budgets.items() if len(found) > 1} == {}


def test_lorenz63_flow_ties_the_tuned_etkf():
    flow, kalman = (vfp.twin("lorenz63", label, 50, 2200, rng=0).rmse for label in ("VFP(GG)", "ETKF"))
    assert abs(flow / kalman - 1) < 0.05 and kalman < 1.3


def test_lorenz96_cauchy_flow_beats_the_gated_letkf():
    flow, kalman = (vfp.twin("lorenz96-cauchy", label, 20, 1100, rng=0).rmse for label in ("GVFP", "LETKF"))
    assert flow < 0.34 and flow < 0.95 * kalman


@pytest.mark.parametrize(
    ("name", "members", "options", "listed"),
    [
        ("lorenz96", 24, {"inflation": 1.013}, 0.18),
        (
            "lorenz96",
            7,
            {"inflation": 1.04, "localization": vfp.Localization(np.arange(40), 4 * 1.82 / 1.7788, 40)},
            0.22,
        ),
        ("lorenz63", 10, {"inflation": 1.02}, 0.60),
    ],
)
def test_kalman_filters_reach_dappers_listed_scores(name, members, options, listed):
    problem = replace(named_problem(name), spread=0.1)
    if name == "lorenz63":
        problem = replace(problem, interval=0.25, error=vfp.GaussianError(cov=2.0))
    scores = [
        vfp.twin(problem, vfp.ETKF(mixing=1, **options), members, 2200, seed).rmse_per_time
        for seed in range(3)
    ]
    assert np.median(scores) == pytest.approx(listed, rel=0.07)


@pytest.mark.parametrize("name", ["run.txt", "absent/run.png"])
def test_a_bad_figure_path_is_refused_before_the_run(tmp_path, capsys, name):
    assert main(["twin", "--cycles", "11", "--plot", str(tmp_path / name)]) == 2
    printed = capsys.readouterr()
    assert not printed.out and "--plot" in printed.err and not list(tmp_path.iterdir())
