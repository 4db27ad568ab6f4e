"""The radius and the inflation that are found, against really leaving members out and other plain answers."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vfp_nb as vfp
from vfp_nb.cli.main import main
from vfp_nb.covariance.localization import Geometry
from vfp_nb.covariance.probes import Neighbours
from vfp_nb.update.radius import LeftOutError, Network, Probes

UNIT = vfp.GaussianError(std=1.0)
RING = vfp.Localization(np.arange(40), "auto", 40)


def smooth(rng, count, shape, lengths):
    """Gaussian fields of unit variance, with a correlation length on each axis."""
    from scipy.ndimage import gaussian_filter

    fields = gaussian_filter(rng.normal(size=(count, *shape)), (0, *np.divide(lengths, 2**0.5)), mode="wrap")
    return fields / fields.std()


def radius_for(prior, observation, localization, label="GVFP", **options):
    return vfp.method(label, localization=localization, **options).analyze(prior, observation).settings.radius


def error_at(localization, prior, predicted, observation):
    probes = Probes(prior, localization.coords, np.ones(prior.shape[1]))
    network = Network.of(predicted, observation, 1.0, None)
    return LeftOutError(localization, probes, network)(localization.radius)


def geometries(rng, size, count):
    """Localizations, with places for observations."""
    yield vfp.Localization(rng.uniform(0, 9, size), 1.5), rng.uniform(0, 9, (count, 1))
    yield vfp.Localization(rng.uniform(0, 9, (size, 2)), [1, 3], [9, None]), rng.uniform(-9, 9, (count, 2))
    lat, lon, level = rng.uniform([60, -180, 0], [90, 180, 100], (size + count, 3)).T
    level[-2:] = np.inf
    sphere = vfp.Localization.sphere(lat[:size], lon[:size], 1500, level=level[:size], level_radius=20)
    yield sphere, np.c_[lat, lon, level][size:]


@pytest.mark.parametrize("members, count", [(4, 9), (9, 4)])
def test_the_left_out_error_is_that_of_really_leaving_members_out(members, count, rng):
    for localization, places in geometries(rng, 6, count):
        prior = rng.normal(size=(members, 6)) * rng.uniform(0.1, 10, 6)
        matrix = rng.normal(size=(count, 6))
        law = vfp.GaussianError(std=rng.uniform(0.5, 5, count))
        squares = np.zeros(6)
        for k, truth in enumerate(prior):
            means = [
                vfp.LETKF(localization=localization)
                .analyze(np.delete(prior, k, 0), vfp.Observation(values, law, matrix, coords=places))
                .mean
                for values in matrix @ truth + np.vstack([np.zeros(count), np.diag(law.std)])
            ]
            squares += (means[0] - truth) ** 2 + np.sum((means[1:] - means[0]) ** 2, axis=0)
        seen = vfp.Observation(np.zeros(count), law, coords=places)
        expected = np.mean(squares / members / prior.var(axis=0, ddof=1))
        assert error_at(localization, prior, prior @ matrix.T, seen) == pytest.approx(expected, rel=1e-4)


def test_batches_of_probes_add_up_on_any_number_of_threads(rng, monkeypatch):
    coords = rng.uniform(0, 100, (60, 2))
    prior = rng.normal(size=(12, 60))
    predicted = rng.normal(size=(12, 6000))
    seen = vfp.Observation(np.zeros(6000), vfp.GaussianError(std=2), coords=rng.uniform(0, 50, (6000, 2)))
    localization = vfp.Localization(coords, 4.0)  # from no neighbours to so many that they are thinned
    alone = [error_at(localization.at(coords[[k]]), prior[:, [k]], predicted, seen) for k in range(60)]
    found = set()
    for threads in "13":
        monkeypatch.setenv("VFP_THREADS", threads)
        found.add(error_at(localization, prior, predicted, seen))
    assert list(found) == [pytest.approx(np.mean(alone), rel=1e-10)]


def test_thinned_neighbours_weigh_as_much_as_all(rng):
    for localization, places in geometries(rng, 5, 20_000):
        nearby = Neighbours(localization, localization.coords, places).within(localization.radius)
        whole = Geometry.of(localization).taper(Geometry.of(localization, places)).sum(axis=1)
        assert nearby.copies.max() > 1
        np.testing.assert_allclose((nearby.taper * nearby.copies).sum(axis=1), whole, rtol=0.25)


@pytest.mark.parametrize("label", ["GVFP", "MVFP", "LETKF"])
def test_the_radius_that_is_said_is_the_one_that_was_used(label, rng):
    prior = smooth(rng, 30, [40], [2])
    seen = vfp.Observation(np.r_[np.nan, rng.normal(size=39)], vfp.StudentError(df=4, scale=0.5))
    found = vfp.method(label, localization=RING).analyze(prior, seen, rng=0)
    fixed = vfp.Localization(np.arange(40), found.settings.radius, 40)
    assert 1 < found.settings.radius < 8
    np.testing.assert_array_equal(
        found.ensemble, vfp.method(label, localization=fixed).analyze(prior, seen, rng=0).ensemble
    )


@pytest.mark.parametrize("label", ["GVFP", "LETKF"])
def test_no_localization_is_best_for_one_pattern(label, rng):
    prior = rng.normal(size=(12, 1)) * np.ones(40)
    seen = vfp.Observation(rng.normal(size=8), vfp.GaussianError(std=2), np.arange(0, 40, 5))
    found = vfp.method(label, localization=RING, mixing=0).analyze(prior, seen)
    assert found.settings.radius == np.inf
    np.testing.assert_allclose(found.ensemble, vfp.ETKF().analyze(prior, seen).ensemble, atol=1e-9)


def test_units_do_not_matter(rng):
    prior = smooth(rng, 15, [300], [4])
    points = np.arange(0, 300, 3)
    units = 10.0 ** rng.integers(-30, 30, 300)
    usual, other = (
        radius_for(
            prior * unit,
            vfp.Observation(np.zeros(100), vfp.GaussianError(std=unit[points]), points),
            vfp.Localization(length * np.arange(300), "auto"),
        )
        for unit, length in [(np.ones(300), 1), (units, 1e-6)]
    )
    assert other == pytest.approx(1e-6 * usual)


def test_each_axis_gets_its_own_radius(rng):
    prior = smooth(rng, 20, [40, 40], [1, 5]).reshape(20, -1)
    coords = np.indices((40, 40)).reshape(2, -1).T * [1, 1000]
    seen = vfp.Observation(np.zeros(400), vfp.GaussianError(std=0.5), rng.choice(1600, 400, replace=False))
    short, long = radius_for(prior, seen, vfp.Localization(coords, ["auto", "auto"], [40, 40_000]))
    assert 0.5 < short < 2 and 2500 < long < 10_000
    assert radius_for(prior, seen, vfp.Localization(coords, ["auto", 5000]))[1] == 5000


def test_a_few_observations_in_a_large_domain_are_not_missed(rng):
    prior = smooth(rng, 20, [100_000], [5])
    seen = vfp.Observation(np.zeros(5), vfp.GaussianError(std=0.3), rng.choice(100_000, 5))
    assert 3 < radius_for(prior, seen, vfp.Localization(np.arange(100_000), "auto")) < 15


def test_a_rejected_value_is_a_missing_one(rng):
    prior = smooth(rng, 10, [40], [2])
    method = vfp.LETKF(localization=RING, inflation="auto", gate=5)
    values = rng.normal(size=40)
    wild, missing = (
        method.analyze(prior, vfp.Observation(np.where(np.arange(40) % 3, bad, values), UNIT))
        for bad in (1e9, np.nan)
    )
    assert wild.settings.radius == missing.settings.radius
    assert wild.inflation == pytest.approx(missing.inflation)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: vfp.Localization([0, 1], "automatic"), "expected a positive number, or 'auto'"),
        (lambda: vfp.Localization([0, 1], np.nan), "expected a positive number"),
        (lambda: vfp.GaussianVFP(inflation="Auto"), "'auto' or 'adaptive'"),
        (lambda: vfp.VFP(localization=RING), "cannot find its own radius"),
        (lambda: vfp.EnKF(inflation="auto"), "cannot take inflation='auto'"),
        (lambda: radius_for(np.eye(3, 40), vfp.Observation(0, UNIT, [0]), RING), "at least 4"),
        (lambda: radius_for(np.eye(9, 40), vfp.Observation(0, UNIT, np.ones((1, 40))), RING), "coords="),
    ],
)
def test_what_cannot_work_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


# Datasets.


def ocean(rng, lengths=(1, 3, 3)):
    """A prior with levels and land, and a table."""
    grid = {"depth": 10.0 * np.arange(8), "lat": np.arange(20.0), "lon": np.arange(24.0)}
    fields = smooth(rng, 17, [8, 20, 24], lengths)
    fields[:, :, :4, :5] = np.nan
    prior = xr.Dataset({"t": (("member", *grid), fields[1:])}, grid)
    prior.depth.attrs = {"units": "m", "positive": "down"}
    k, j, i = rng.integers([0, 5, 0], [8, 20, 24], (300, 3)).T
    values = fields[0, k, j, i] + 0.3 * rng.normal(size=300)
    return prior, pd.DataFrame({"lat": j, "lon": i, "level": 10 * k, "value": values, "error_std": 0.3})


def test_tiles_find_the_same_radii_as_memory(rng):
    prior, table = ocean(rng)
    whole, tiled = (vfp.analyze_dataset(prior, table, radius_km="auto", memory=m) for m in (None, "2MB"))
    across, down = whole.analysis.settings.radius
    assert "by tiles" in tiled.analysis.settings.route and tiled.analysis.settings.radius == (across, down)
    assert 150 < across < 700 and 5 < down < 25
    assert f"radius found: {across:g} km; {down:g} in the vertical" in repr(tiled)
    fixed = vfp.analyze_dataset(prior, table, radius_km=across, level_radius=down)
    np.testing.assert_array_equal(whole.dataset.t, fixed.dataset.t)
    np.testing.assert_allclose(tiled.dataset.t, fixed.dataset.t, atol=1e-4)


def test_columns_that_move_as_one_get_no_vertical_localization(rng):
    prior, table = ocean(rng, (50, 3, 3))
    found = vfp.analyze_dataset(prior, table, radius_km="auto")
    flat = vfp.analyze_dataset(prior, table, radius_km="auto", level_radius=np.inf)
    assert found.analysis.settings.radius == (flat.analysis.settings.radius, np.inf)
    np.testing.assert_allclose(found.dataset.t, flat.dataset.t, atol=1e-4)


@pytest.mark.parametrize("flags", [[], ["--memory", "2MB"]])
def test_the_command_says_and_records_the_radius(flags, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prior, table = ocean(rng)
    prior.to_netcdf("prior.nc")
    table.to_csv("obs.csv", index=False)
    assert main(["analyze", "prior.nc", "obs.csv", "-o", "out.nc", "--radius-km", "auto", *flags]) == 0
    result = xr.load_dataset("out.nc")
    across, down = json.loads(result.vfp_settings)["radius_found"]
    assert f"radius found: {across:g} km" in capsys.readouterr().out
    fixed = vfp.analyze_dataset(prior, table, radius_km=across, level_radius=down)
    np.testing.assert_allclose(result.t, fixed.dataset.t, atol=1e-4)


def test_a_field_that_cannot_be_improved_has_no_say(rng):
    prior, table = ocean(rng, (50, 3, 3))
    prior = prior.isel(depth=0, drop=True)
    table = table.drop(columns="level").assign(variable="t")[:60]
    crowded = prior.assign({name: prior.t.copy(data=rng.normal(size=prior.t.shape)) for name in "abc"})
    alone, whole, tiled = (
        vfp.analyze_dataset(one, table, radius_km="auto", memory=memory).analysis.settings.radius
        for one, memory in [(prior, None), (crowded, None), (crowded, "1MB")]
    )
    assert tiled == whole == pytest.approx(alone, rel=0.3)


def test_an_infinite_radius_is_no_localization(rng, tmp_path, monkeypatch):
    prior, table = ocean(rng)

    def analysed(**radii):
        return vfp.analyze_dataset(prior, table[:30], **radii).dataset.t

    np.testing.assert_array_equal(analysed(radius_km=np.inf, level_radius=np.inf), analysed())
    np.testing.assert_array_equal(analysed(radius_km=300, level_radius=np.inf), analysed(radius_km=300))
    wide, boundless = (analysed(radius_km=one, level_radius=10) for one in (1e7, np.inf))
    np.testing.assert_allclose(boundless, wide, atol=1e-4)
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("prior.nc")
    table[:30].to_csv("obs.csv", index=False)
    assert main(["analyze", "prior.nc", "obs.csv", "-o", "out.nc", "--radius-km", "inf"]) == 0
    result = xr.load_dataset("out.nc")
    assert json.loads(result.vfp_settings)["radius_km"] == "inf"
    np.testing.assert_allclose(result.t, analysed(), atol=1e-4)


def test_the_command_says_why_it_cannot_learn_an_inflation(capsys):
    assert main(["analyze", "prior.nc", "obs.csv", "-o", "out.nc", "--inflation", "auto"]) == 2
    assert "learned over many cycles" in capsys.readouterr().err


# Cycles.

MODEL = vfp.Lorenz96()
START = MODEL(8 + np.random.default_rng(0).normal(size=(1, 40)), 0, 10)


def record(cycles, observe):
    """The truth, a first ensemble, and `observe(k, state, rng, time=)` at each time."""
    rng = np.random.default_rng(1)
    truth = [START]
    for _ in range(cycles):
        truth.append(MODEL(truth[-1], 0, 0.05))
    truth = np.concatenate(truth[1:])
    seen = [observe(k, state, rng, time=0.05 * (k + 1)) for k, state in enumerate(truth)]
    return truth, START + rng.normal(size=(12, 40)), seen


def cycled(first, seen, label="GVFP", checkpoint=None, **options):
    method = vfp.method(label, **{"localization": RING, "inflation": "auto"} | options)
    with vfp.quietly():
        return vfp.assimilate(method, MODEL, first, seen, rng=0, diagnostics=False, checkpoint=checkpoint)


def plain(k, state, rng, **when):
    return vfp.Observation(UNIT.sample(state, rng), UNIT, **when)


def changing(k, state, rng, **when):
    points = rng.choice(40, rng.integers(20, 40), replace=False)
    values = np.where(rng.random(len(points)) < (1 if k % 7 == 3 else 0.1), np.nan, state[points])
    return vfp.Observation(UNIT.sample(values, rng), UNIT, points, **when)


def with_law(law, function=None):
    def observe(k, state, rng, **when):
        values = law.sample(function(state) if function else state, rng)
        return vfp.Observation(values, law, function, coords=np.arange(40), **when)

    return observe


OWN_LAW = vfp.Likelihood(score=lambda z, y: y - z, sample=UNIT.sample)
CASES = {
    "a changing network": (changing, {}),
    "a lag": (changing, {"lag": 2}),
    "a window": (plain, {"window": 2}),
    "a mixture": (plain, {"label": "MVFP"}),
    "a gate": (with_law(vfp.CauchyError(scale=0.5)), {"label": "LETKF", "gate": 4}),
    "bounds": (plain, {"bounds": (-30, 30)}),
    "censoring": (with_law(vfp.Censored(UNIT, lower=0)), {}),
    "counts": (with_law(vfp.PoissonError(), lambda x: 5 * np.exp(x / 4)), {}),
    "a score alone": (with_law(OWN_LAW), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_truth_is_followed(name):
    observe, options = CASES[name]
    truth, first, seen = record(60, observe)
    run = cycled(first, seen, **options)
    assert vfp.rmse(run.mean[30:], truth[30:]) < 0.6
    assert 1.5 < run.settings.radius < 15 and 1 <= run.inflation_field.min() <= run.inflation_field.max() < 2


@pytest.mark.parametrize("options", [{}, {"lag": 2}])
def test_a_checkpoint_resumes_to_the_same_bits(options, tmp_path):
    _, first, seen = record(45, changing)
    whole = cycled(first, seen, **options)
    for stop in (1, 4, 33, 45):  # the fourth time has no values
        run = cycled(first, seen[:stop], checkpoint=tmp_path / "run", **options)
    vfp.save(run, tmp_path / "run.nc")
    for other in (run, vfp.load(tmp_path / "run"), vfp.load(tmp_path / "run.nc")):
        assert other.settings == whole.settings
        for name in ("ensemble", "mean", "radius", "inflation", "inflation_field"):
            np.testing.assert_array_equal(getattr(other, name), getattr(whole, name))
    assert np.isnan(whole.radius[3]) and (whole.inflation_field[3] == 1).all()
    with pytest.raises(ValueError, match="other settings .localization"):
        fixed = vfp.Localization(np.arange(40), 4, 40)
        cycled(first, seen, checkpoint=tmp_path / "run", localization=fixed, **options)


def stated_as(std, cycles, stop=None, **options):
    """A run whose true errors are 1, and its RMSE over the last hundred cycles."""
    law = vfp.GaussianError(std=std)
    truth, first, seen = record(
        cycles, lambda k, x, rng, time: vfp.Observation(UNIT.sample(x, rng), law, time=time)
    )
    method = vfp.GaussianVFP(localization=RING, inflation="auto")
    run = vfp.assimilate(method, MODEL, first, seen[:stop], rng=0, diagnostics=False, **options)
    return run, vfp.rmse(run.mean[-100:], truth[:stop][-100:])


@pytest.mark.parametrize("std, words", [(0.8, "stated too small"), (1.4, "stated too large")])
def test_wrongly_stated_errors_are_allowed_for_and_reported(std, words):
    with pytest.warns(vfp.ConvergenceWarning, match=words):
        _, error = stated_as(std, 500)
    assert error < 0.3


@pytest.mark.filterwarnings("error::vfp_nb.ConvergenceWarning")
def test_rightly_stated_errors_give_no_warning():
    assert stated_as(1, 500)[1] < 0.25


def test_a_doubt_is_kept_in_the_checkpoint(tmp_path):
    with vfp.quietly():
        whole, _ = stated_as(0.6, 130)
        for stop in (55, 110):  # before and after the verdict
            stated_as(0.6, 130, stop, checkpoint=tmp_path / "run")
    with pytest.warns(vfp.ConvergenceWarning, match="stated too small"):
        resumed, _ = stated_as(0.6, 130, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.inflation, whole.inflation)


def test_an_inflation_at_its_limit_is_reported():
    forecast = np.linspace(-1, 1, 10)[:, None]
    seen = [vfp.Observation(1e3, UNIT, time=k) for k in range(150)]
    with pytest.warns(vfp.ConvergenceWarning, match="near its limit"):
        vfp.assimilate(vfp.GaussianVFP(inflation="auto"), lambda x, t0, t1: forecast, forecast, seen)


def test_a_method_is_not_changed_by_a_run():
    _, first, seen = record(10, plain)
    method = vfp.GaussianVFP(localization=RING, inflation="auto")
    once, again = (vfp.assimilate(method, MODEL, first, seen, rng=0) for _ in range(2))
    np.testing.assert_array_equal(once.ensemble, again.ensemble)


@pytest.mark.parametrize("law", [UNIT, vfp.StudentError(df=4, scale=1.0)])
def test_outliers_do_not_drive_the_inflation(law, rng):
    prior = 0.3 * rng.normal(size=(20, 200))
    values = rng.normal(size=200)
    wild, missing = (
        vfp.GaussianVFP(inflation="auto").analyze(prior, vfp.Observation(np.r_[[bad] * 20, values[20:]], law))
        for bad in (500, np.nan)
    )
    assert wild.inflation == pytest.approx(missing.inflation, abs=0.01)


def test_a_lone_wild_value_is_an_outlier_until_it_persists(rng):
    def inflation(wild):
        seen = [vfp.Observation(1e6 * (k in wild), UNIT, time=k) for k in range(20)]
        forecast = np.linspace(-1, 1, 10)[:, None]
        method = vfp.GaussianVFP(inflation="auto")
        return vfp.assimilate(method, lambda x, t0, t1: forecast, forecast, seen).inflation[-1]

    assert inflation([5, 12, 19]) < 1.05 and inflation(range(20)) > 1.15


def test_the_spread_of_a_random_walk_becomes_honest(rng):
    """The filter takes the walks for constants. The best factor is that of the Kalman filter that knows."""
    truth = 0.2 * rng.normal(size=(400, 40)).cumsum(axis=0)
    seen = [vfp.Observation(UNIT.sample(state, rng), UNIT, time=k) for k, state in enumerate(truth)]
    method = vfp.GaussianVFP(localization=vfp.Localization(np.arange(40), 0.1), inflation="auto")
    run = vfp.assimilate(method, lambda x, t0, t1: x, rng.normal(size=(20, 40)), seen, diagnostics=False)
    forecast = (0.04 + np.sqrt(0.04**2 + 4 * 0.04)) / 2
    assert run.inflation[200:].mean() == pytest.approx(np.sqrt(1 + forecast), abs=0.03)
    assert vfp.rmse(run.mean[200:], truth[200:]) < 1.05 * np.sqrt(forecast - 0.04)


def test_a_variable_that_is_no_longer_observed_does_not_blow_up(rng):
    walk = rng.normal(size=(200, 2)).cumsum(axis=0)
    walk[100:, 1] = np.nan
    seen = [vfp.Observation(UNIT.sample(state, rng), UNIT, time=k) for k, state in enumerate(walk)]
    method = vfp.GaussianVFP(localization=vfp.Localization([0, 3.3], 1.0), inflation="auto")  # just in reach
    run = vfp.assimilate(method, lambda x, t0, t1: x, rng.normal(size=(20, 2)), seen)
    assert run.inflation_field[99].min() > 1.2 and run.std[-1, 1] < 1.5 * run.std[99, 1]
