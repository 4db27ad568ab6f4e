"""Error laws, densities and the sampler, against quadrature and finite differences."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import vfp_nb as vfp
from vfp_nb.covariance.operators import Diagonal, sample_covariance
from vfp_nb.flow.densities import bessel_ratio

LAWS = [
    vfp.GaussianError(std=0.7),
    vfp.CauchyError(scale=0.7),
    vfp.StudentError(df=5, scale=0.7),
    vfp.LaplaceError(scale=0.7),
    vfp.HuberError(scale=0.7),
]
every_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)


@every_law
def test_score_and_samples_match_the_density(rng, law):
    assert (
        vfp.check_score(
            lambda z: law.log_density(z, np.ones(1)),
            lambda z: law.score(z, np.ones(1)),
            3 * rng.normal(size=(30, 1)),
        )
        < 1e-6
    )
    r = np.sinh(np.linspace(-12, 12, 20_001))
    cdf = integrate.cumulative_trapezoid(np.exp(law.log_density(0 * r, r)), r, initial=0)
    assert (
        stats.kstest(law.sample(np.zeros(5000), rng), lambda x: np.interp(x, r, cdf / cdf[-1])).pvalue > 0.01
    )


@every_law
@given(distance=st.floats(-4, 4), std=st.sampled_from([1e-3, 0.3, 3.0, 60.0]))
def test_gaussian_averages(law, distance, std):
    mean, t = distance * max(std, 1), np.linspace(-9, 9, 400_001)
    weighted = law.score(mean + std * t, np.zeros(1)) * stats.norm.pdf(t)
    exact = np.array([np.trapezoid(weighted, t), -np.trapezoid(weighted * t, t)])
    for one in (law, vfp.Likelihood(score=law.score)):
        found = np.ravel(one.expected(np.array([mean]), np.array([std**2]), np.zeros(1))) * [1, std]
        np.testing.assert_allclose(found, exact, atol=2e-3 * np.abs(exact).max() + 1e-9)


def test_gaussian_flow_minimizes_kl_with_mixed_laws(rng):
    prior, matrix, values = (
        rng.normal(size=(40, 2)) * [2, 1],
        rng.normal(size=(3, 2)),
        np.array([1.0, 6.0, 3.0]),
    )
    counts = vfp.Likelihood(
        score=lambda z, y, exposure: y - exposure * np.exp(z),
        log_density=lambda z, y, exposure: y * z - exposure * np.exp(z),
        parameters={"exposure": [9.0, 2.0]},
    )
    seen = [
        vfp.Observation(values[:2], vfp.CauchyError(scale=[1, 2]), matrix[:2]),
        vfp.Observation([np.nan, 3], counts, matrix[1:]),
    ]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    grid, weights = (
        np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2),
        np.outer(weights, weights).ravel() / (2 * np.pi),
    )

    def root(a):
        return np.array([[np.exp(a[2]), a[3]], [0, np.exp(a[4])]])

    def kl(a):
        x = a[:2] + grid @ root(a)
        z = x @ matrix.T
        log_p = stats.multivariate_normal(prior.mean(axis=0), np.cov(prior.T)).logpdf(x)
        log_p += (
            stats.cauchy.logpdf(z[:, :2], values[:2], [1, 2]).sum(axis=1) + 3 * z[:, 2] - 2 * np.exp(z[:, 2])
        )
        return -weights @ log_p - a[2] - a[4]

    best, result = (
        optimize.minimize(kl, np.zeros(5)).x,
        vfp.GaussianVFP(tolerance=1e-5).analyze(prior, seen, rng=0),
    )
    np.testing.assert_allclose(result.mean, best[:2], atol=5e-3)
    np.testing.assert_allclose(np.cov(result.ensemble.T), root(best).T @ root(best), atol=5e-3)


@given(
    seed=st.integers(0, 10**6),
    scale=st.sampled_from([1e-3, 0.1, 1.0]),
    outlier=st.sampled_from([0, 5, 1e3, 1e12]),
)
def test_gaussian_flow_stays_sane_under_cauchy_errors(seed, scale, outlier):
    rng = np.random.default_rng(seed)
    prior, values = rng.normal(size=(15, 4)), rng.normal(size=4) + [outlier, 0, 0, 0]
    result = vfp.GaussianVFP(max_steps=300).analyze(
        prior, vfp.Observation(values, vfp.CauchyError(scale=scale)), rng=0
    )
    assert np.abs(result.mean).max() < 7 and 0 < result.std.min() <= result.std.max() < 5


@pytest.mark.parametrize("members", [4, 50])
def test_a_sharp_nonlinear_black_box_finds_its_root(rng, members):
    prior, truth = 1 + 0.4 * rng.normal(size=(members, 2)), np.array([[1.3, 0.8]])

    def operator(x):
        return np.column_stack([np.exp(x[:, 0]) + x[:, 1], x[:, 1] ** 3])

    for method in (vfp.GaussianVFP(), vfp.VFP()):
        result = method.analyze(
            prior, vfp.Observation(operator(truth)[0], vfp.GaussianError(std=0.002), operator), rng=0
        )
        np.testing.assert_allclose(result.mean, truth[0], atol=0.002)


@pytest.mark.parametrize("size", [1, 2, 3, 400, 1000, 8001])
def test_bessel_ratio(size):
    for theta in (1e-3, 1.0, 90.0):
        exact = mpmath.besselk(size / 2, theta) / mpmath.besselk(size / 2 - 1, theta)
        assert bessel_ratio(size, np.array([theta]))[0] == pytest.approx(float(exact), rel=1e-10)


@pytest.mark.parametrize(
    "density", [vfp.Gaussian(), vfp.Laplace(), vfp.Huber(), vfp.Cauchy(), vfp.Kernel(), vfp.Kernel(full=True)]
)
def test_scores_are_finite_at_the_centre_and_far_away_in_8001_dimensions(rng, density):
    particles = rng.normal(size=(10, 8001))
    points = np.vstack([particles, particles.mean(axis=0), 1e3 * particles[0]])
    assert np.isfinite(density.fit(particles, vfp.Shrinkage()(particles))(points)).all()


def test_huber_and_kernel_scores_are_gradients(rng):
    particles = 2 * rng.normal(size=(25, 1))
    mean, variance = particles.mean(), particles.var(ddof=1)
    huber = vfp.Huber().fit(particles, sample_covariance(particles))  # in one dimension, Huber's classic loss
    assert (
        vfp.check_score(lambda x: -special.huber(2**0.5, (x - mean) / variance**0.5), huber, particles) < 1e-6
    )
    particles = rng.normal(size=(25, 2)) * [1, 5]
    width = np.sqrt(0.7 * 25 ** (-1 / 3)) * particles.std(axis=0, ddof=1)
    kernel = vfp.Kernel(bandwidth=0.7).fit(particles, Diagonal(particles.var(axis=0, ddof=1)))
    assert (
        vfp.check_score(
            lambda x: special.logsumexp(stats.norm.logpdf(x[:, None], particles, width).sum(-1), axis=1),
            kernel,
            particles,
        )
        < 1e-6
    )


SHAPES = np.linspace(1, 4, 10)
TARGETS = {
    "skewed": (lambda u: SHAPES - np.exp(u), special.digamma(SHAPES), np.sqrt(special.polygamma(1, SHAPES))),
    "gaussian": (lambda u: 1e3 - u, 1e3, 1.0),
    "student": (lambda u: -9 * u / (8 + u * u), 0.0, (8 / 6) ** 0.5),
    "quartic": (lambda u: -((u - 5) ** 3), 5.0, (2 * special.gamma(0.75) / special.gamma(0.25)) ** 0.5),
}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("narrowest", [0.01, 1.0])
@pytest.mark.slow
def test_sampler_at_condition_1e8(rng, target, narrowest):
    score, mean, std = TARGETS[target]
    inverse = np.linalg.inv(
        narrowest * np.geomspace(1, 1e4, 10)[:, None] * stats.ortho_group.rvs(10, random_state=2)
    )
    u = (
        vfp.sample(lambda x: score(x @ inverse) @ inverse.T, rng.normal(size=(2000, 10)), rng=1).ensemble
        @ inverse
    )
    assert np.abs((u.mean(axis=0) - mean) / std).max() < 0.1 and np.abs(u.std(axis=0) / std - 1).max() < 0.1


def test_sampler_with_fewer_members_than_variables(rng):
    std = np.geomspace(0.1, 10, 60)
    u = vfp.sample(lambda x: -x / std**2, rng.normal(size=(20, 60)), rng=0).ensemble / std
    assert abs(u.std() - 1) < 0.1


@pytest.mark.parametrize("label", ["VFP(GG)", "VFP(GK)", "VFP(GM)"])
def test_step_control_keeps_particles_from_running_away_on_a_curved_posterior(rng, label):
    def adjoint(x, v):
        return v * np.column_stack([-2 * x[:, 0], np.ones(len(x))])

    banana = vfp.Observation(
        -1.0, vfp.GaussianError(std=0.4), lambda x: x[:, 1] - x[:, 0] ** 2, adjoint=adjoint
    )
    with vfp.quietly():
        assert (
            vfp.method(label, max_steps=100)
            .analyze(rng.normal(size=(500, 2)) + [0.4, 0], banana, rng=1)
            .std.max()
            < 1.5
        )
