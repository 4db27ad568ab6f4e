"""Localization, against dense algebra and across executors."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import UNIT, build, kalman
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import sqrtm

import vfp_nb as vfp


def taper(distance, radius):
    """Gaspari and Cohn's equation 4.10, term by term."""
    z = np.abs(distance) / (1.7788 * radius) + 1e-300
    far = np.clip(z, 1, 2)
    outer = far**5 / 12 - far**4 / 2 + 5 * far**3 / 8 + 5 * far**2 / 3 - 5 * far + 4 - 2 / (3 * far)
    return np.where(
        z < 1, -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1, np.where(z < 2, outer, 0)
    )


@given(seed=st.integers(0, 10**6), members=st.integers(2, 25), std=st.sampled_from([1e-3, 0.1, 3.0]))
def test_local_flow_is_the_textbook_letkf(seed, members, std):
    rng = np.random.default_rng(seed)
    coords = np.repeat(rng.uniform(0, 10, (15, 2)), 2, axis=0)  # two variables at each place
    prior, seen, values = rng.normal(size=(members, 30)), rng.integers(0, 30, 6), rng.normal(size=6)
    local = vfp.Localization(coords, radius=[0.8, 1.5], period=[10, None])
    expected, a = prior.copy(), 1.1 * (prior - prior.mean(axis=0))
    for i, gap in enumerate(coords[:, None] - coords[seen]):
        weights = taper(np.hypot(((gap[:, 0] + 5) % 10 - 5) / 0.8, gap[:, 1] / 1.5), 1) / std**2
        if weights.any():
            cov = np.linalg.inv((members - 1) * np.eye(members) + a[:, seen] * weights @ a[:, seen].T)
            shift = cov @ a[:, seen] @ (weights * (values - prior.mean(axis=0)[seen]))
            expected[:, i] = prior[:, i].mean() + shift @ a[:, i] + sqrtm((members - 1) * cov).real @ a[:, i]
    for label in ("GVFP", "LETKF"):
        found = vfp.method(label, localization=local, inflation=1.1).analyze(
            prior, vfp.Observation(values, vfp.GaussianError(std=std), seen)
        )
        np.testing.assert_allclose(found.ensemble, expected, atol=1e-5)


def dense_letkf(prior, predicted, weights, innovations):
    """The transform by one SVD at each variable. `weights` are (variables, observations)."""
    a, y, out = prior - prior.mean(axis=0), predicted - predicted.mean(axis=0), prior.copy()
    for i, row in enumerate(np.sqrt(weights / (len(prior) - 1))):
        u, s, vt = np.linalg.svd(y * row, full_matrices=False)
        along = u.T @ a[:, i]
        out[:, i] += u @ (along / np.sqrt(1 + s**2) - along) + along * s / (1 + s**2) @ vt @ (
            row * innovations
        )
    return out


@given(
    seed=st.integers(0, 10**6),
    members=st.sampled_from([3, 10, 40, 100]),
    count=st.sampled_from([3, 30, 300]),
    std=st.sampled_from([1e-4, 1e-2, 0.1, 1.0, 100.0]),
    levels=st.sampled_from([1, 3, 30]),
    surprise=st.sampled_from([1, 30]),
)
@settings(max_examples=60)
def test_members_are_within_1e_5_of_the_dense_transform(seed, members, count, std, levels, surprise):
    rng = np.random.default_rng(seed)
    coords = np.repeat(rng.uniform(0, 10, 60 // levels), levels)
    units = 10.0 ** rng.integers(-8, 9, 60)
    prior = (
        rng.normal(size=(members, 60)) + 3 * np.sin(coords + rng.normal(size=(members, 1))) + 100
    ) * units
    seen = rng.integers(0, 60, count)  # with repeats
    errors = std * units[seen] * rng.uniform(0.5, 2, count)
    values = prior[0, seen] + surprise * errors * rng.normal(size=count)
    weights = taper(coords[:, None] - coords[seen], 1.0) / errors**2
    expected = dense_letkf(
        prior, prior[:, seen], np.maximum(weights, 0), values - prior[:, seen].mean(axis=0)
    )
    found = vfp.GaussianVFP(localization=vfp.Localization(coords, 1.0)).analyze(
        prior, vfp.Observation(values, vfp.GaussianError(std=errors), seen)
    )
    assert np.abs((found.ensemble - expected) / expected.std(axis=0, ddof=1)).max() < 1e-5


@pytest.mark.parametrize("geometry", ["line", "torus", "sphere", "levels"])
def test_the_compiled_search_finds_the_neighbours_of_a_brute_force_one(rng, geometry):
    coords, seen = rng.uniform([-90, 0, 0], [90, 360, 9], (1500, 3)), rng.choice(1500, 120)
    gaps = np.abs(coords[:, None] - coords[seen])
    lat, lon = np.radians(coords[:, :2].T)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    chord = 6371 * np.linalg.norm(unit[:, None] - unit[seen], axis=2) / 700
    local, distance = {
        "line": (vfp.Localization(coords[:, 0], 1), gaps[..., 0]),
        "torus": (
            vfp.Localization(coords[:, :2], 8, [180, 360]),
            np.linalg.norm(np.minimum(gaps[..., :2], [180, 360] - gaps[..., :2]), axis=2) / 8,
        ),
        "sphere": (vfp.Localization.sphere(*coords.T[:2], 700), chord),
        "levels": (
            vfp.Localization.sphere(*coords.T[:2], 700, level=coords[:, 2], level_radius=2),
            np.hypot(chord, gaps[..., 2] / 2),
        ),
    }[geometry]
    prior, values = rng.normal(size=(6, 1500)), rng.normal(size=120)
    expected = dense_letkf(
        prior, prior[:, seen], np.maximum(taper(distance, 1), 0), values - prior[:, seen].mean(axis=0)
    )
    np.testing.assert_allclose(
        vfp.ETKF(localization=local).analyze(prior, vfp.Observation(values, UNIT, seen)).ensemble,
        expected,
        atol=1e-5,
    )


@pytest.mark.parametrize("law", [UNIT, vfp.GaussianError(std=1e-2), vfp.StudentError(df=4, scale=1)])
def test_single_precision_gives_the_same_analysis_to_its_own_accuracy(rng, law):
    prior = (280 + rng.normal(size=(20, 300)).cumsum(axis=1) / 5).astype("f4")
    seen = vfp.Observation(prior[0, ::3] + 0.01, law, np.arange(0, 300, 3))
    method = vfp.GaussianVFP(localization=vfp.Localization(np.arange(300), 4), inflation=1.05)
    single, double = (method.analyze(members, seen) for members in (prior, prior.astype(float)))
    assert single.ensemble.dtype == single.std.dtype == np.float32
    np.testing.assert_allclose(single.ensemble, double.ensemble, atol=3e-4)
    np.testing.assert_allclose(single.std, double.std, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_single_precision_takes_any_units(rng, unit):
    prior, method = (
        rng.normal(size=(10, 20)).astype("f4"),
        vfp.ETKF(localization=vfp.Localization(np.arange(20), 2)),
    )
    seen = {u: vfp.Observation(np.full(20, u), vfp.GaussianError(std=u)) for u in (1.0, unit)}
    plain, scaled = (method.analyze(prior * np.float32(u), seen[u]).ensemble / u for u in seen)
    np.testing.assert_allclose(scaled, plain, atol=1e-4)


@pytest.mark.parametrize("surprise", [0, 0.01])
def test_an_observation_of_a_constant_settles_and_changes_nothing(rng, surprise):
    prior, law = rng.normal(size=(10, 6)), vfp.CauchyError(scale=1)
    prior[:, 2] = 3
    method = vfp.GaussianVFP(
        localization=vfp.Localization(np.arange(6), 2), surprise=surprise, tolerance=1e-3
    )
    both, one = (method.analyze(prior, vfp.Observation([4.0, y], law, [1, 2])) for y in (5, np.nan))
    np.testing.assert_allclose(both.ensemble, one.ensemble, atol=5e-3)


def test_each_site_is_at_rest_under_the_posterior_at_its_own_place(rng):
    prior, values, law = (
        rng.normal(size=(10, 12)).cumsum(axis=1),
        2 * rng.normal(size=12),
        vfp.HuberError(scale=1),
    )
    found = vfp.GaussianVFP(localization=vfp.Localization(np.arange(12), 2), tolerance=1e-4).analyze(
        prior, vfp.Observation(values, law)
    )
    nodes = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    scores = law.score(found.mean + found.std * nodes, values)
    precision = -(scores * nodes).mean(axis=0) / found.std
    innovations = found.mean + scores.mean(axis=0) / precision - prior.mean(axis=0)
    weights = np.maximum(taper(np.subtract.outer(np.arange(12), np.arange(12)), 2), 0) * precision
    np.testing.assert_allclose(found.ensemble, dense_letkf(prior, prior, weights, innovations), atol=5e-3)


@pytest.mark.parametrize("scale", [0.01, 0.3, 1.0])
@pytest.mark.parametrize("value", [0.5, 2, 3, 4, 6, 50])
def test_one_outlier_is_as_close_to_quadrature_as_without_localization(scale, value):
    prior, x = stats.norm.ppf((np.arange(50) + 0.5) / 50)[:, None], np.linspace(-9, 9, 36_001)
    density = stats.norm.pdf(x, 0, prior.std(ddof=1)) * stats.cauchy.pdf(x, value, scale)
    mean = np.average(x, weights=density)
    exact = np.array([mean, np.sqrt(np.average((x - mean) ** 2, weights=density))])
    seen = vfp.Observation(value, vfp.CauchyError(scale=scale))
    local, whole = (
        vfp.GaussianVFP(localization=where, tolerance=0.01, max_steps=300).analyze(prior, seen, 0)
        for where in (vfp.Localization([0.0], 1), None)
    )
    assert np.all(
        np.abs([local.mean[0], local.std[0]] - exact) < np.abs([whole.mean[0], whole.std[0]] - exact) + 0.03
    )


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([0.01, 0.3]), shift=st.sampled_from([2.0, 4.0, 1e6]))
def test_many_conflicting_observations_leave_a_sane_posterior(seed, scale, shift):
    rng = np.random.default_rng(seed)
    prior = rng.normal(size=(12, 1)) + 0.3 * rng.normal(size=(12, 20))
    seen = vfp.Observation(shift * rng.choice([-1, 1], 20), vfp.CauchyError(scale=scale))
    with vfp.quietly():
        found = vfp.GaussianVFP(localization=vfp.Localization(np.arange(20), 3)).analyze(prior, seen)
    assert np.all(found.std < 2.5 * prior.std(axis=0, ddof=1)) and np.abs(found.mean).max() < 15


@pytest.mark.parametrize("law", [UNIT, vfp.StudentError(df=4, scale=1)])
def test_a_cluster_of_far_more_observations_than_places(rng, law):
    prior = rng.normal(size=(10, 1)) + np.zeros(40)
    seen = vfp.Observation(
        law.sample(np.full(20_000, 0.7), rng), law, np.full(20_000, 20), coords=rng.normal(20, 0.1, 20_000)
    )
    found = vfp.GaussianVFP(localization=vfp.Localization(np.arange(40), 3)).analyze(prior, seen)
    assert abs(found.mean[20] - 0.7) < 0.03 and 0.006 < found.std[20] < 0.01


@pytest.mark.slow
def test_a_terminal_is_told_of_compilation_and_progress(tmp_path):
    code = """if True:
        import time, numpy as np, vfp_nb as vfp
        from concurrent.futures import ThreadPoolExecutor

        class Slow(ThreadPoolExecutor):
            def submit(self, *task):
                time.sleep(0.03)
                return super().submit(*task)

        prior, seen = np.random.default_rng(0).normal(size=(3, 60_000)), np.arange(0, 60_000, 500)
        method = vfp.ETKF(localization=vfp.Localization(np.arange(60_000), 1), executor=Slow())
        method.analyze(prior, vfp.Observation(np.zeros(120), vfp.GaussianError(std=1), seen))
    """
    termios = pytest.importorskip("termios")
    leader, follower = os.openpty()
    termios.tcsetwinsize(follower, (24, 100))
    subprocess.run(
        [sys.executable, "-c", code],
        stderr=follower,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        check=True,
    )
    shown = os.read(leader, 100_000).decode()
    assert shown.count("compiling") == 1 and "region" in shown


@pytest.mark.parametrize("size", [40, 400])  # dense and sparse storage
@pytest.mark.parametrize("black_box", [False, True])
def test_schur_flow_has_the_tapered_kalman_mean(rng, size, black_box):
    prior, seen = rng.normal(size=(15, size)), np.arange(0, size, 3)
    values, ring = (
        rng.normal(size=len(seen)),
        (np.subtract.outer(np.arange(size), np.arange(size)) + size // 2) % size - size // 2,
    )
    mean, cov = kalman(prior, np.eye(size)[seen], values, np.eye(len(seen)), taper(ring, 2) * np.cov(prior.T))
    observation = vfp.Observation(values, UNIT, (lambda x: x[:, seen]) if black_box else seen, coords=seen)
    for local_update, tolerance in ((False, 1e-5), (True, 0.02)):
        result = vfp.VFP(
            localization=vfp.Localization(np.arange(size), 2, size), local_update=local_update
        ).analyze(prior, observation)
        np.testing.assert_allclose(result.mean, mean, atol=tolerance)
        assert abs(vfp.spread(result.std) / np.sqrt(cov.diagonal().mean()) - 1) < 0.1


def test_an_overshoot_at_a_few_places_is_caught(rng):
    model, seen = vfp.Lorenz96(), np.arange(0, 1000, 4)
    states = model(model(8 + rng.normal(size=(1, 1000)), 0, 10) + rng.normal(size=(21, 1000)), 0, 0.2)

    def adjoint(x, v):
        return (v * np.exp(x[:, seen] / 6) / 6) @ np.eye(1000)[seen]

    observation = vfp.Observation(
        np.exp(states[0, seen] / 6),
        vfp.GaussianError(std=0.1),
        lambda x: np.exp(x[:, seen] / 6),
        adjoint=adjoint,
        coords=seen,
    )
    with vfp.quietly():
        result = vfp.VFP(localization=vfp.Localization(np.arange(1000), 3, 1000), max_steps=4).analyze(
            states[1:], observation
        )
    assert result.std.max() < 2 * states.std(axis=0).max()


def test_local_diffusion_and_regularization_keep_the_answer(rng):
    prior, observation = rng.normal(size=(15, 30)), vfp.Observation(rng.normal(size=30), UNIT)
    plain = build("LVFP(GG)", 30)
    stirred = replace(
        plain, diffusion=vfp.Diffusion(0.3, rng.normal(size=(200, 30))), regularizer=vfp.Coulomb(0.1)
    )
    first, second = (method.analyze(prior, observation, rng=0) for method in (plain, stirred))
    assert vfp.rmse(first.mean, second.mean) < 0.05 < vfp.rmse(first.ensemble, second.ensemble)


@pytest.mark.parametrize("label", ["local GVFP", "LETKF", "LVFP(GG)"])
def test_places_out_of_reach_are_left_alone(rng, label):
    prior = rng.normal(size=(10, 40))
    result = (
        build(label, 40, inflation=1.3, relaxation=0.3)
        .analyze(prior, vfp.Observation(2.0, UNIT, [3]), rng=0)
        .ensemble
    )
    assert np.array_equal(result[:, 11:], prior[:, 11:]) and np.all(result[:, :11] != prior[:, :11])


def test_sphere_reaches_across_the_pole_and_the_date_line_but_not_between_levels(rng):
    local = vfp.Localization.sphere(
        [89, 89, 0, 0, 0], [0, 180, 179, -179, 179], 300, level=[0, 0, 0, 0, 50], level_radius=5
    )
    prior, method = rng.normal(size=(10, 5)), vfp.GaussianVFP(localization=local)
    moved = [
        (method.analyze(prior, vfp.Observation(1.0, UNIT, [i])).ensemble != prior).any(axis=0) for i in (0, 2)
    ]
    np.testing.assert_array_equal(moved, [[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]])


def test_patches_approximate_the_pointwise_analysis(rng):
    prior, observation = (
        rng.normal(size=(10, 300)).cumsum(axis=1),
        vfp.Observation(rng.normal(size=10), UNIT, np.arange(0, 300, 30)),
    )
    fine, coarse = (
        vfp.ETKF(localization=vfp.Localization(np.arange(300), 30, patch=p)).analyze(prior, observation).mean
        for p in (0, 0.2)
    )
    assert 0 < vfp.rmse(coarse, fine) < 0.1 * vfp.rmse(prior.mean(axis=0), fine)


@pytest.fixture
def large(rng):
    """A problem of several regions, with a random rotation so that the seed matters."""
    size = 20_000
    prior, law = rng.normal(size=(8, size)), vfp.CauchyError(scale=1)
    method = vfp.GaussianVFP(localization=vfp.Localization(np.arange(size), 5, size), mixing=0.5)
    observation = vfp.Observation(law.sample(np.zeros(size // 10), rng), law, np.arange(0, size, 10))
    return method, prior, observation, method.analyze(prior, observation, rng=0).ensemble


@pytest.mark.slow
def test_threads_and_processes_give_the_same_result(large, monkeypatch):
    method, prior, observation, expected = large
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            np.testing.assert_array_equal(
                replace(method, executor=pool).analyze(prior, observation, rng=0).ensemble, expected
            )
    monkeypatch.setenv("VFP_THREADS", "1")
    np.testing.assert_array_equal(method.analyze(prior, observation, rng=0).ensemble, expected)


@pytest.mark.slow
def test_dask_gives_the_same_result_and_gets_only_its_own_part(large, tmp_path):
    from distributed import Client, LocalCluster

    method, prior, observation, expected = large
    sizes = []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):

        class Measured:
            def submit(self, *task):
                sizes.append(len(pickle.dumps(task)))
                return client.get_executor().submit(*task)

        np.testing.assert_array_equal(
            replace(method, executor=Measured()).analyze(prior, observation, rng=0).ensemble, expected
        )
        trials = [vfp.Trial("lorenz63", "EnKF", 10, 11, seed) for seed in range(3)]
        rows = vfp.sweep(trials, tmp_path / "dask.jsonl", client.get_executor())
    assert len(sizes) > 3 and max(sizes) < prior.nbytes / 2
    assert rows == vfp.sweep(trials, tmp_path / "serial.jsonl") and len({row["rmse"] for row in rows}) == 3


@pytest.mark.parametrize(
    "parts",
    [{}, {"first_guess": vfp.ETKF(), "integrator": vfp.Adam(step=0.02), "max_steps": 2000}],
    ids=["default", "paper"],
)
def test_shrinkage_flow_has_the_shrunk_kalman_mean(rng, parts):
    prior, seen, values = (
        rng.normal(size=(12, 60)).cumsum(axis=1) / 4,
        np.arange(0, 60, 6),
        rng.normal(size=10),
    )
    p = np.cov(prior.T)
    weight = (10 / 12 * np.trace(p @ p) + np.trace(p) ** 2) / (14 * (np.trace(p @ p) - np.trace(p) ** 2 / 60))
    mean, cov = kalman(
        prior, np.eye(60)[seen], values, np.eye(10), (1 - weight) * p + weight * np.trace(p) / 60 * np.eye(60)
    )
    result = vfp.method("ShrVFP(GG)", **parts).analyze(prior, vfp.Observation(values, UNIT, seen), rng=0)
    assert vfp.rmse(result.mean, mean) < 0.05 * np.sqrt(cov.diagonal().mean()) and vfp.spread(
        result.std
    ) < vfp.spread(prior.std(axis=0))


@pytest.mark.parametrize("label", ["ShrVFP(GG)", "ShrVFP(GH)", "ShrVFP(HG)"])
@pytest.mark.parametrize("members", [10, 30])
def test_a_shrunk_flow_does_not_widen_what_it_did_not_observe(label, members):
    prior = np.random.default_rng(0).normal(size=(members, 300))
    prior[:, :2] *= 30
    with vfp.quietly():
        result = vfp.method(label).analyze(prior, vfp.Observation([0, 0], UNIT, [0, 1]))
    assert vfp.spread(result.std[2:]) < 1.1 * vfp.spread(prior[:, 2:].std(axis=0, ddof=1))
