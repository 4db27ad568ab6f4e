"""On linear Gaussian problems, the flows must agree with the Kalman filter."""

import itertools

import numpy as np
import pytest
from helpers import UNIT, assert_moments, kalman
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import vfp_nb as vfp


@pytest.mark.parametrize("method", [vfp.VFP(), vfp.GaussianVFP()], ids=["VFP", "GVFP"])
@given(
    seed=st.integers(0, 10**6),
    members=st.integers(2, 40),
    size=st.integers(1, 50),
    count=st.integers(1, 30),
    sharpness=st.sampled_from([0.1, 1, 100]),
    units=st.sampled_from([1, 1e10]),
)
def test_defaults_need_no_tuning(method, seed, members, size, count, sharpness, units):
    rng = np.random.default_rng(seed)
    prior, matrix, values = (
        rng.normal(size=(members, size)),
        rng.normal(size=(count, size)) / size**0.5,
        rng.normal(size=count),
    )
    scale = rng.permutation(np.geomspace(units**-0.5, units**0.5, size))
    result = method.analyze(
        prior * scale, vfp.Observation(values, vfp.GaussianError(std=1 / sharpness), matrix / scale), rng=seed
    )
    assert result.converged and result.steps <= 30
    assert_moments(result.ensemble / scale, *kalman(prior, matrix, values, np.eye(count) / sharpness**2))


FORMS = {
    "dense": lambda m: m,
    "list": lambda m: m.tolist(),
    "sparse": sparse.coo_matrix,
    "operator": aslinearoperator,
    "operator without transpose": lambda m: LinearOperator(m.shape, lambda v: m @ v),
    "function": lambda m: lambda x: x @ m.T,
}


@pytest.mark.parametrize("label", ["VFP(GG)", "GVFP", "ETKF"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("members", [4, 30])
def test_operator_forms_with_correlated_errors_and_a_gap(rng, label, form, members):
    prior, matrix, values = (
        rng.normal(size=(members, 6)),
        rng.normal(size=(4, 6)),
        np.array([1, np.nan, -1, 2.0]),
    )
    cov, seen = 0.5 ** np.abs(np.subtract.outer(range(4), range(4))), [0, 2, 3]
    observations = [
        vfp.Observation(values, vfp.GaussianError(cov=cov), FORMS[form](matrix)),
        vfp.Observation(0.5, UNIT, 2),
    ]
    whole = np.eye(4)
    whole[:3, :3] = cov[np.ix_(seen, seen)]
    exact = kalman(prior, np.vstack([matrix[seen], np.eye(6)[2]]), np.append(values[seen], 0.5), whole)
    assert_moments(vfp.method(label).analyze(prior, observations, rng=0).ensemble, *exact)


@pytest.mark.parametrize(
    "parts",
    [
        {"metric": vfp.Identity()},
        {"metric": vfp.Identity(), "integrator": vfp.REM(jacobian="block")},
        {"metric": vfp.CurrentCovariance(), "integrator": vfp.EulerMaruyama()},
        {"metric": vfp.TaperedCovariance(vfp.Localization(np.arange(3), 1))},
        {"metric": vfp.Renyi(1.5)},
        {"integrator": vfp.Adam(), "max_steps": 1000},
        {"diffusion": vfp.Diffusion(0.5)},
        {"diffusion": vfp.Diffusion(0.5, np.random.default_rng(1).normal(size=(50, 3)))},
        {"diffusion": vfp.StateDiffusion(lambda x: 0.3 + 0.1 * np.tanh(x))},
        {"regularizer": vfp.Coulomb(0.1), "stop": vfp.Settled(0.002)},
        {"first_guess": vfp.ETKF()},
        {"stop": vfp.MeanChange(1e-4), "integrator": vfp.REM(step=0.5)},
    ],
    ids=lambda parts: ",".join(type(part).__name__ for part in parts.values()),
)
def test_parts_change_the_path_and_not_the_end(rng, parts):
    prior, values = rng.normal(size=(25, 3)), np.array([1.0, -1.0])
    result = vfp.VFP(**parts).analyze(prior, vfp.Observation(values, UNIT, [0, 2]), rng=0)
    assert_moments(result.ensemble, *kalman(prior, np.eye(3)[[0, 2]], values, np.eye(2)), 0.03)


@pytest.mark.parametrize("label", ["VFPLn(G)", "ALDI"])
def test_langevin_flows_sample_the_posterior(rng, label):
    prior, values = rng.normal(size=(3000, 3)), np.array([1.0, -1.0])
    result = vfp.method(label).analyze(
        prior, vfp.Observation(values, vfp.GaussianError(std=0.1), [0, 2]), rng=0
    )
    assert_moments(result.ensemble, *kalman(prior, np.eye(3)[[0, 2]], values, 0.01 * np.eye(2)), 0.08)


@pytest.mark.slow
def test_every_combination_runs_or_is_refused_with_a_reason(rng):
    prior, observation, ran = rng.normal(size=(20, 2)), vfp.Observation([2.0], UNIT, [0]), 0
    densities = [
        vfp.Gaussian(),
        vfp.Laplace(),
        vfp.Huber(),
        vfp.Cauchy(),
        vfp.Kernel(),
        vfp.Kernel(full=True),
        vfp.Mixture(),
    ]
    metrics = [
        vfp.Identity(),
        vfp.GaussNewton(),
        vfp.CurrentCovariance(),
        vfp.Langevin(),
        vfp.Stein(),
        vfp.ComponentStein(),
    ]
    metrics += [vfp.Renyi(0.5), vfp.TaperedCovariance(vfp.Localization([0, 1], 1))]
    integrators = [
        vfp.EulerMaruyama(),
        vfp.Adam(),
        vfp.Metropolis(),
        *(vfp.REM(jacobian=j) for j in ("gauss-newton", "gmres", "block")),
    ]
    for first, current, metric, integrator in itertools.product(
        densities, [*densities, None], metrics, integrators
    ):
        diffusion = vfp.Diffusion(1.0) if metric == vfp.Langevin() else None
        try:
            method = vfp.VFP(
                prior=first,
                current=current,
                metric=metric,
                integrator=integrator,
                diffusion=diffusion,
                max_steps=2,
            )
        except ValueError as error:
            assert len(str(error).split()) > 8
            continue
        with vfp.quietly():
            result = method.analyze(prior, observation, rng=0)
        assert result.steps and 0 < vfp.rmse(result.ensemble, prior) < 5, method
        ran += 1
    assert ran > 1300


def test_a_flow_that_runs_out_of_steps_warns_and_says_so(rng):
    with pytest.warns(vfp.ConvergenceWarning, match="did not converge"):
        result = vfp.VFP(max_steps=1).analyze(
            rng.normal(size=(9, 2)), vfp.Observation([1, 1], vfp.GaussianError(std=0.01))
        )
    assert not result.converged and result.steps == 1


@pytest.mark.parametrize("label", ["EnKF", "En4DVar", "SIR", "ALDI", "VFPLn(G)"])
def test_the_seed_that_drew_the_prior_can_be_used_again(label):
    prior = np.random.default_rng(5).standard_normal((2000, 2))
    result = vfp.method(label).analyze(prior, vfp.Observation([0.0, 0.0], UNIT), rng=5)
    assert_moments(result.ensemble, *kalman(prior, np.eye(2), np.zeros(2), np.eye(2)), 0.08)
