"""Every pair and triple of options, on every route, gives the Kalman filter's numbers.

The problem is linear and Gaussian, and the model stands still. So a lag, a far bound, a rotation or the
size of a tile cannot matter, and a rejected value is a missing one: the dense reference knows none of them.
"""

import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import block_diag

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.covariance.localization import HALF_WIDTH, gaspari_cohn

pytestmark = pytest.mark.filterwarnings("ignore::vfp_nb.grids.doubts.InputWarning")

MEMBERS = 8
PLACES = np.array([0.0, 1, 2, 3, 9, 20])  # the last is out of reach, and only the wild value reaches 9
OBSERVED = np.array([0, 1, 3, 4])
KM = 6371 * np.pi / 180  # in a degree on the equator
POOL = ThreadPoolExecutor(2)

SHARED = [
    "inflation",
    "adaptive",
    "relaxation",
    "mixing",
    "far bounds",
    "missing",
    "single",
    "constant",
    "wide",
]
ARRAYS = ["correlated", "function", "offset", "two parts", "executor", "parameter", "patch"]
OWN = {
    "GVFP": ["local", "tail", "nearly Gaussian"],
    "MVFP": ["local", "nearly Gaussian"],  # with so few members its kernels are one Gaussian
    "ETKF": ["local", "rejected", "error factor"],
}
FLAGS = {"inflation", "far bounds", "missing", "single", "constant", "wide", "local", "nearly Gaussian"}
CLASHES = [
    {"inflation", "adaptive"},
    {"local", "wide"},
    {"local", "parameter"},
    {"correlated", "nearly Gaussian"},
]


class Case:
    """A random problem with some options, and its answer in dense algebra."""

    def __init__(self, label, chosen):
        self.label = label
        self.has = set(chosen).__contains__
        rng = np.random.default_rng(zlib.crc32(repr(chosen).encode()))
        self.prior = 5 + rng.normal(size=(MEMBERS, 1)) + rng.normal(size=(MEMBERS, len(PLACES)))
        if self.has("constant"):
            self.prior[:, 2] = 5
        self.prior = self.prior.astype("f4" if self.has("single") else "f8")
        self.std = rng.uniform(0.5, 1, 4)
        self.cov = (
            np.outer(self.std, self.std) * (np.eye(4) + 1) / 2
            if self.has("correlated")
            else np.diag(self.std**2)
        )
        self.values = 5 + 0.7 * rng.normal(size=(2, 4))  # at two times
        if self.has("missing"):
            self.values[:, 1] = np.nan
        if self.has("rejected"):
            self.values[:, 3] = 1e6
        self.radius = 1.2 if self.has("local") else None
        if not self.radius and any(map(self.has, ("wide", "parameter", "patch"))):
            self.radius = 1e7

    def options(self):
        given = {
            "inflation": {"inflation": 1.2},
            "adaptive": {"inflation": vfp.AdaptiveInflation(factor=1.2, rate=0.02)},
            "relaxation": {"relaxation": 0.6},
            "mixing": {"mixing": 0.7},
            "executor": {"executor": POOL},
            "rejected": {"gate": 8},
            "error factor": {"error_factor": 2.5},
        }
        options = {name: value for key, one in given.items() if self.has(key) for name, value in one.items()}
        if self.label in ("GVFP", "MVFP"):  # a tail so light that it cannot matter either
            options["surprise"] = 1e-12 if self.has("tail") or self.label == "MVFP" else 0
        return options

    def method(self, **more):
        if self.radius:
            parameters = int(self.has("parameter"))
            more["localization"] = vfp.Localization(
                PLACES[: len(PLACES) - parameters],
                self.radius,
                parameters=parameters,
                patch=1e-9 * self.has("patch"),
            )
        if self.has("far bounds"):
            more["bounds"] = (-1e4, 1e4)
        return vfp.method(self.label, **self.options(), **more)

    def observations(self, time):
        groups = [[0, 1, 2, 3]]
        if self.has("two parts"):
            self.cov[0, 1:] = self.cov[1:, 0] = 0
            groups = [[0], [1, 2, 3]]
        offset = 3.0 if self.has("offset") else None
        for k in groups:
            law = vfp.GaussianError(std=self.std[k])
            law = vfp.GaussianError(cov=self.cov[np.ix_(k, k)]) if self.has("correlated") else law
            law = vfp.StudentError(df=1e6, scale=self.std[k]) if self.has("nearly Gaussian") else law
            operator = (lambda x, k=k: x[:, OBSERVED[k]]) if self.has("function") else OBSERVED[k]
            values = self.values[time, k] + (offset or 0)
            yield vfp.Observation(
                values, law, operator, time=time + 1, coords=PLACES[OBSERVED[k]], offset=offset
            )

    def kalman(self, prior, times, inflation=None, distance=np.abs):
        """The analysis of `prior` by the values of these times, and the next inflation."""
        values = self.values[times].ravel()
        kept = values < 1e3
        values, observed = values[kept], np.tile(OBSERVED, len(times))[kept]
        stated = block_diag(*[self.cov] * len(times))[np.ix_(kept, kept)]
        cov = stated * (2.5 if self.has("error factor") else 1)
        if inflation is None:
            inflation = 1.2 if self.has("inflation") or self.has("adaptive") else 1
        mean = prior.mean(axis=0, dtype=float)
        deviations = inflation * (prior - mean)
        result = prior.astype(float)
        for i, place in enumerate(PLACES):
            gaps = distance(PLACES[observed] - place)
            taper = gaspari_cohn(gaps / (HALF_WIDTH * self.radius)) if self.radius else np.ones(len(gaps))
            if not (near := taper > 0).any():
                continue
            errors = cov[np.ix_(near, near)] + np.diag(cov.diagonal()[near] * (1 / taper[near] - 1))
            y = deviations[:, observed[near]] / np.sqrt(MEMBERS - 1)
            gain = np.linalg.solve(y.T @ y + errors, y.T @ deviations[:, i] / np.sqrt(MEMBERS - 1))
            lengths, axes = np.linalg.eigh(np.eye(MEMBERS) + y @ np.linalg.solve(errors, y.T))
            after = axes / np.sqrt(lengths) @ axes.T @ deviations[:, i]
            if self.has("relaxation") and after.any():
                after *= 0.4 + 0.6 * deviations[:, i].std() / after.std()
            result[:, i] = mean[i] + gain @ (values - mean[observed])[near] + after
        if self.has("adaptive"):  # it must learn what it would from the accepted values alone
            alone = vfp.Observation(values, vfp.GaussianError(cov=stated), observed)
            learning = vfp.ETKF(inflation=vfp.AdaptiveInflation(factor=inflation, rate=0.02))
            inflation = learning.analyze(prior.astype(float), alone).inflation
        return result, inflation


def still(x, t0, t1):
    return x.copy()


def filter_route(case):
    found = case.method().analyze(case.prior, list(case.observations(0)), rng=0)
    return (found.ensemble, found.inflation), case.kalman(case.prior, [0])


def cycled(case, **options):
    seen = [*case.observations(0), *case.observations(1)]
    run = vfp.assimilate(case.method(**options), still, case.prior, seen, rng=0, diagnostics=False)
    return run.ensemble, run.inflation[-1]


def twice(case):
    first, inflation = case.kalman(case.prior, [0])
    return case.kalman(first, [1], inflation)


def cycle_route(case):
    return cycled(case), twice(case)


def lag_route(case):
    return cycled(case, lag=2), twice(case)


def window_route(case):
    return cycled(case, window=2), case.kalman(case.prior, [0, 1])


def dataset_of(case):
    """The state along the equator, the table, and the keywords of analyze_dataset."""
    prior = xr.Dataset({"t": (("member", "lat", "lon"), case.prior[:, None])}, {"lat": [0.0], "lon": PLACES})
    table = pd.DataFrame(
        {"lat": 0.0, "lon": PLACES[OBSERVED], "value": case.values[0], "error_std": case.std}
    )
    options = {"radius_km": case.radius and case.radius * KM}
    options |= {"bounds": {"t": (-1e4, 1e4)}} if case.has("far bounds") else {}
    options |= {"error": "student", "df": 1e6} if case.has("nearly Gaussian") else {}
    return prior, table, options


def chord(degrees):
    return np.degrees(2 * np.sin(np.radians(np.abs(degrees)) / 2))


def dataset_route(case, memory=None):
    prior, table, options = dataset_of(case)
    report = vfp.analyze_dataset(prior, table, case.label, rng=0, memory=memory, **options, **case.options())
    assert ("by tiles" in report.analysis.settings.route) == (memory is not None and not case.has("mixing"))
    return (report.dataset.t.values[:, 0], report.analysis.inflation), case.kalman(
        case.prior, [0], distance=chord
    )


def tiles_route(case):
    return dataset_route(case, memory="9kB")


def command_route(case, *flags):
    prior, table, options = dataset_of(case)
    prior.to_netcdf("prior.nc")
    table.to_csv("obs.csv", index=False)
    flags += ("--radius-km", str(options["radius_km"])) * bool(case.radius)
    flags += ("--inflation", "1.2") * case.has("inflation")
    flags += ("--bounds", "t=-1e4:1e4") * case.has("far bounds")
    flags += ("--error", "student", "--df", "1e6") * case.has("nearly Gaussian")
    assert main(["analyze", "prior.nc", "obs.csv", "-o", "out.nc", "--method", case.label, *flags]) == 0
    expected, inflation = case.kalman(case.prior, [0], distance=chord)
    return (xr.load_dataset("out.nc").t.values[:, 0], inflation), (expected, inflation)


def command_tiles_route(case):
    return command_route(case, "--memory", "5kB")


def is_left_to_another(label, chosen):
    """The methods share out the triples of their common options, unless VFP_EXHAUSTIVE is set."""
    if len(chosen) < 3 or set(chosen) & set(OWN[label]) or os.environ.get("VFP_EXHAUSTIVE"):
        return False
    return list(OWN)[zlib.crc32(repr(chosen).encode()) % len(OWN)] != label


def wrong_results(label, route, names, sizes):
    wrong = []
    for chosen in (one for size in sizes for one in combinations(names, size)):
        if any(clash <= set(chosen) for clash in CLASHES) or is_left_to_another(label, chosen):
            continue
        case = Case(label, chosen)
        (found, inflation), (expected, next_inflation) = route(case)
        gaps = (
            np.abs(found.mean(axis=0) - expected.mean(axis=0)).max(),
            np.abs(np.cov(found.T) - np.cov(expected.T)).max(),
            abs(inflation - next_inflation),
        )
        if not max(gaps) < 5e-4 or found.dtype != case.prior.dtype:
            wrong.append(f"{chosen}: {np.round(gaps, 4)}")
    return wrong


SIZES = [pytest.param((0, 1, 2), id="pairs"), pytest.param((3,), id="triples", marks=pytest.mark.slow)]


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("route", [filter_route, cycle_route, lag_route, window_route])
@pytest.mark.parametrize("label", OWN)
def test_arrays(label, route, sizes):
    assert not wrong_results(label, route, SHARED + ARRAYS + OWN[label], sizes)


@pytest.mark.slow
@pytest.mark.parametrize("route", [dataset_route, tiles_route])
@pytest.mark.parametrize("label", OWN)
def test_datasets(label, route):
    assert not wrong_results(label, route, SHARED + OWN[label], range(4))


@pytest.mark.slow
@pytest.mark.parametrize("route", [command_route, command_tiles_route])
@pytest.mark.parametrize("label", ["GVFP", "ETKF"])
def test_the_command(label, route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not wrong_results(label, route, [one for one in SHARED + OWN[label] if one in FLAGS], range(4))


def automatic_reference(case, run):
    """Two analyses in dense algebra, at the radii and the rate that the run reports."""
    ensemble = case.prior
    factors = np.full(len(PLACES), 1.05)
    usual = np.zeros(len(PLACES))
    for time, radius in enumerate(run.radius):
        case.radius = radius if radius < np.inf else None
        after, _ = case.kalman(ensemble, [time], factors)
        reached = (after != ensemble).any(axis=0) & (ensemble.std(axis=0) > 0)
        removed = np.where(reached, 1 - after.var(axis=0) / (factors**2 * ensemble.var(axis=0) + 1e-300), 0)
        kept = factors ** np.minimum(1, 4 * removed / (usual + 1e-300)) if time else factors
        ensemble = after.mean(axis=0) + (after - after.mean(axis=0)) * np.where(reached, kept / factors, 1)
        usual = removed
        factors = run.inflation[time] ** (removed * np.sum(removed**2) / np.sum(removed**3))
    return ensemble


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("label", OWN)
def test_a_radius_and_an_inflation_that_are_found(label, lag):
    apart = {"inflation", "adaptive", "local", "wide", "parameter", "patch"}
    names = [name for name in SHARED + ARRAYS + OWN[label] if name not in apart]
    pairs = [("far bounds", "correlated"), ("far bounds", "two parts"), ("relaxation", "mixing")]
    for chosen in [*combinations(names, 1), *pairs]:
        case = Case(label, chosen)
        run = vfp.assimilate(
            case.method(localization=vfp.Localization(PLACES, "auto"), inflation="auto", lag=lag),
            still,
            case.prior,
            [*case.observations(0), *case.observations(1)],
            rng=0,
        )
        expected = automatic_reference(case, run)
        for moment in (lambda x: x.mean(axis=0), lambda x: x.var(axis=0)):
            np.testing.assert_allclose(moment(run.ensemble), moment(expected), atol=1e-3, err_msg=str(chosen))


EVERY = ["GVFP", "MVFP", "ETKF", "EnKF", "ShrEnSRF", "VFP(GG)", "SIR", "ETPF", "4DVar"]


@pytest.mark.parametrize("label, tolerance", [("VFP(GG)", 0.03), ("EnKF", 1e-6), ("4DVar", 1e-3)])
def test_methods_that_are_no_transform_find_the_kalman_mean(label, tolerance):
    names = [
        "inflation",
        "relaxation",
        "mixing",
        "far bounds",
        "missing",
        "constant",
        "correlated",
        "function",
    ]
    names += ["rejected", "error factor"] if label == "EnKF" else []
    for chosen in combinations(names, 2):
        (found, _), (expected, _) = filter_route(Case(label, chosen))
        np.testing.assert_allclose(
            found.mean(axis=0), expected.mean(axis=0), atol=tolerance, err_msg=str(chosen)
        )


@pytest.mark.parametrize("label", ["ETKF", "LETKF", "ShrEnSRF"])
@pytest.mark.parametrize("law", [vfp.GaussianError(cov=(np.eye(4) + 1) / 8), vfp.CauchyError(scale=0.5)])
def test_a_rejected_value_leaves_the_members_that_a_missing_one_does(label, law, rng):
    prior = rng.normal(size=(30, 1)) + rng.normal(size=(30, 7))
    local = {"localization": vfp.Localization(PLACES, 1.2, parameters=1)} if label == "LETKF" else {}
    method = vfp.method(label, gate=4, inflation="adaptive", relaxation=0.3, **local)
    wild, missing = (
        method.analyze(prior, vfp.Observation([0.3, -0.2, 0.1, last], law, OBSERVED))
        for last in (1e20, np.nan)
    )
    np.testing.assert_allclose(wild.ensemble, missing.ensemble, atol=1e-5)
    assert wild.inflation == pytest.approx(missing.inflation) and list(wild.weights) == [1, 1, 1, 0]


def test_a_filter_that_rejects_every_value_still_inflates(rng):
    prior = rng.normal(size=(10, 2))
    found = vfp.ETKF(gate=4, inflation=1.5).analyze(
        prior, vfp.Observation([50, 60], vfp.GaussianError(std=1))
    )
    np.testing.assert_allclose([found.mean, found.std], [prior.mean(axis=0), 1.5 * prior.std(axis=0, ddof=1)])


@pytest.mark.parametrize("piled", [False, True])
@pytest.mark.parametrize("label", EVERY)
def test_bounds_hold_in_every_result(label, piled, rng):
    prior = np.clip(0.5 + 0.6 * rng.normal(size=(30, 3)), 0, 1) if piled else rng.beta(2, 2, size=(30, 3))
    law = vfp.GaussianError(std=0.05)
    seen = [vfp.Observation([-0.2, 1.2], law, [0, 1], time=1), vfp.Observation([np.nan], law, [0], time=2)]
    steps = [{"inflation": 1.5}, {"relaxation": 0.9}, {"mixing": 1.0}, {"window": 2}]
    if label in ("GVFP", "MVFP", "ETKF"):
        steps += [{"lag": 2}, {"localization": vfp.Localization(np.arange(3), 1)}]

    def overshooting(x, t0, t1):
        return x - 5e-7

    for options in (one | other for one, other in combinations(steps, 2)):
        if {"lag", "window"} <= set(options):
            continue
        method = vfp.method(label, bounds=(0, 1), **{"window": None} | options)
        cycles = []
        with vfp.quietly():
            run = vfp.assimilate(method, overshooting, prior, seen, rng=0, callback=cycles.append)
        results = [
            run.ensemble,
            *(one.ensemble for one in cycles),
            *(one.analysis.ensemble for one in cycles),
        ]
        assert np.min(results) >= 0 and np.max(results) <= 1, options


@pytest.mark.parametrize("through_time", [{"lag": 1}, {"window": 1}])
def test_a_model_that_leaves_the_bounds_is_named(through_time, rng):
    seen = [vfp.Observation(0.0, vfp.GaussianError(std=1), time=1)]
    method = vfp.GaussianVFP(bounds=(0, None), **through_time)
    with pytest.warns(vfp.ConvergenceWarning, match="model took members well outside the bounds"):
        run = vfp.assimilate(method, lambda x, t0, t1: x - 2, rng.gamma(3, size=(20, 1)), seen, rng=0)
    assert run.ensemble.min() == 0


@pytest.mark.parametrize("members, radius", [(200, None), (60, 300.0)])
@pytest.mark.parametrize("options", [{}, {"bounds": {"t": (0, None)}}, {"inflation": 1.1, "relaxation": 0.5}])
def test_the_size_of_a_tile_does_not_change_the_mixture(members, radius, options, rng):
    modes = 10 + np.where(np.arange(members) % 2, 3, -3) + 0.3 * rng.normal(size=members)
    grid = {"lat": np.arange(5.0), "lon": np.arange(5.0)}
    prior = xr.DataArray(modes[:, None, None] * np.ones((5, 5)), grid, ("member", "lat", "lon"), "t")
    table = {"lat": [2.0], "lon": [2.0], "value": [12.0], "error_std": [1.5]}
    whole, *tiled = (
        vfp.analyze_dataset(prior, table, "MVFP", radius_km=radius, rng=0, memory=memory, **options)
        for memory in (None, "1GB", "200kB")
    )
    for report in tiled:
        np.testing.assert_allclose(report.dataset, whole.dataset, atol=1e-4)
        np.testing.assert_allclose(report.analysis.ensemble, whole.analysis.ensemble, atol=1e-4)
    if radius is None:
        likelihood = np.exp(-0.5 * ((modes - 12) / 1.5) ** 2)
        assert float(whole.dataset.mean()) == pytest.approx(np.average(modes, weights=likelihood), abs=0.2)
        assert {report.analysis.settings.route for report in tiled} == {"mixture of kernels"}


def test_a_mixture_that_needs_the_whole_state_is_refused_if_that_does_not_fit(rng):
    grid = {"lat": np.linspace(0, 4, 300), "lon": np.linspace(0, 4, 300)}
    values = np.broadcast_to(rng.normal(size=(200, 1, 1)), (200, 300, 300))
    prior = xr.DataArray(values, grid, ("member", "lat", "lon"), "t")
    table = {"lat": [2.0], "lon": [2.0], "value": [1.0], "error_std": [1.5]}
    with pytest.raises(ValueError, match="cannot go by tiles, since the members vary in so few directions"):
        vfp.analyze_dataset(prior, table, "MVFP", memory="100MB")


@pytest.mark.parametrize("spacing", [1, 100])
@pytest.mark.parametrize("std", [0.1, 1])
@pytest.mark.parametrize("count", [2, 20, 400])
def test_a_parameter_keeps_what_one_observation_says(count, std, spacing, rng):
    state = rng.normal(size=(100, count))
    prior = np.c_[state, state[:, 0]]
    values = np.r_[2.0, rng.normal(size=count - 1)]
    method = vfp.GaussianVFP(localization=vfp.Localization(spacing * np.arange(count), 2, parameters=1))
    found = method.analyze(prior, vfp.Observation(values, vfp.GaussianError(std=std), np.arange(count)))
    gain = 1 / (1 + std**2 / state[:, 0].var(ddof=1))
    expected = state[:, 0].mean() + gain * (2 - state[:, 0].mean())
    assert found.mean[-1] == pytest.approx(expected, abs=0.3 * found.std[-1])
    assert found.std[-1] == pytest.approx(std * np.sqrt(gain), rel=0.05)


@pytest.mark.parametrize("others", [0.1, 1])
def test_a_parameter_keeps_a_weak_observation_with_few_members(others, rng):
    state = rng.normal(size=(20, 1000))
    prior = np.c_[state, state[:, 0]]
    law = vfp.GaussianError(std=np.r_[1, np.full(999, others)])
    seen = vfp.Observation(np.r_[2.0, rng.normal(size=999)], law, np.arange(1000))
    method = vfp.GaussianVFP(localization=vfp.Localization(100 * np.arange(1000), 1, parameters=1))
    found = method.analyze(prior, seen)
    np.testing.assert_allclose(found.ensemble[:, -1], found.ensemble[:, 0], atol=0.01)


@pytest.mark.parametrize("label", ["GVFP", "MVFP", "ETKF"])
@pytest.mark.parametrize("law", [vfp.GaussianError(cov=[[1, 0.5], [0.5, 1]]), vfp.CauchyError(scale=1)])
def test_observations_out_of_reach_leave_the_prior_under_a_lag(label, law, rng):
    prior = rng.normal(size=(20, 5))
    method = vfp.method(label, localization=vfp.Localization(np.arange(5), 1), lag=1, mixing=0, inflation=1.1)
    seen = [vfp.Observation([0.0, 0.0], law, [0, 1], time=1.0, coords=[50, 51])]
    np.testing.assert_array_equal(vfp.assimilate(method, still, prior, seen, rng=0).ensemble, prior)
