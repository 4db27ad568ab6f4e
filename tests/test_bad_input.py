"""Bad input raises ValueError, and the message names the cause."""

import numpy as np
import pytest
from helpers import FILTERS, UNIT, build

import vfp_nb as vfp

PRIOR = np.random.default_rng(0).normal(size=(10, 3))
SEEN = vfp.Observation([1, 2, 3], UNIT)
HOLED = np.where(np.arange(30).reshape(10, 3) == 13, np.nan, PRIOR)
LINE = vfp.Localization([0, 1, 2], 1)


@pytest.mark.parametrize("label", FILTERS)
@pytest.mark.parametrize(
    ("prior", "observation", "cause"),
    [
        (PRIOR.T, SEEN, "transpose"),
        (PRIOR[None], SEEN, r"expected \(members, state\)"),
        (HOLED, SEEN, "member 4, variable 1"),
        (np.ma.masked_invalid(HOLED), SEEN, "member 4, variable 1"),
        (PRIOR[:1], SEEN, "1 member"),
        (np.ones((5, 3)), SEEN, "identical members"),
        ([[1, 2, 3], [1, 2]], SEEN, "rectangular"),
        (PRIOR + 1j, SEEN, "real numbers"),
        (PRIOR, vfp.Observation(1, UNIT, [3]), "index 3 is out of range"),
        (PRIOR, vfp.Observation(1, UNIT, np.ones((1, 4)), coords=[0]), r"shape \(1, 4\)"),
        (PRIOR, vfp.Observation([1, 2], UNIT, lambda x: x[:, :2].T, coords=[0, 1]), "returned shape"),
        (PRIOR, vfp.Observation(1, UNIT, lambda x: x[:, :1] * np.nan, coords=[0]), "for member 0"),
        (PRIOR, vfp.Observation([1, 2, 3], vfp.GaussianError(std=[1, np.nan, 1])), "NaN at index 1"),
        (PRIOR, [1, 2, 3], "expected Observation"),
    ],
)
def test_analyze(label, prior, observation, cause):
    with pytest.raises(ValueError, match=cause):
        build(label, 3).analyze(prior, observation, rng=0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: vfp.GaussianError(std=0), "positive"),
        (lambda: vfp.GaussianError(std=[1, -2]), "-2.0 at index 1"),
        (lambda: vfp.GaussianError(std=1, cov=1), "exactly one"),
        (lambda: vfp.GaussianError(cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: vfp.GaussianError(cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: vfp.StudentError(df=0, scale=1), "df"),
        (lambda: vfp.CauchyError(scale=np.nan), "scale"),
        (lambda: vfp.Observation([1, np.inf], UNIT), "value 1 is infinite"),
        (lambda: vfp.Observation([1, 2], 0.5), "GaussianError"),
        (lambda: vfp.Observation([1, 2], vfp.GaussianError(std=[1, 2, 3])), "3 entries"),
        (lambda: vfp.Observation([1, 2], UNIT, [0]), "one index or row for each"),
        (lambda: vfp.Observation([1], UNIT, [-1]), "out of range"),
        (lambda: vfp.Observation([1], UNIT, [0.5]), "integer indices"),
        (lambda: vfp.Observation([1], UNIT, time="noon"), "time"),
        (lambda: vfp.Observation([1, 2], UNIT, coords=[0, 1, 2]), "coords"),
        (lambda: vfp.GaussianVFP(inflation=0), "inflation"),
        (lambda: vfp.GaussianVFP(mixing=2), "mixing"),
        (lambda: vfp.GaussianVFP(localization=5), "Localization"),
        (lambda: vfp.VFP(prior=vfp.Kernel), "expected an object"),
        (lambda: vfp.VFP(current=None), "needs a current density"),
        (lambda: vfp.VFP(metric=vfp.Langevin(), current=None), "needs a diffusion"),
        (lambda: vfp.method("VFP(GX)"), "Unknown method"),
        (lambda: vfp.method("LVFP(GG)"), "localization="),
        (lambda: vfp.method("ETKF", radius=3), "no option 'radius'"),
        (lambda: vfp.Localization([0, 1], -1), "radius"),
        (lambda: vfp.Localization([0, np.nan], 1), "Variable 1"),
        (lambda: vfp.Localization.sphere([120], [10], 100), r"\(lat, lon\)"),
        (
            lambda: vfp.ETKF(localization=LINE).analyze(PRIOR, vfp.Observation(1, UNIT, np.ones((1, 3)))),
            "coords=",
        ),
        (lambda: vfp.SIR(localization=LINE).analyze(PRIOR, SEEN), "cannot be localized"),
        (lambda: vfp.ETKF(bounds=(0, None)).analyze(PRIOR, SEEN), "outside the bounds"),
        (lambda: vfp.ETKF(bounds=(1, 0)).analyze(PRIOR, SEEN), "lower must be below"),
        (
            lambda: vfp.ETKF().analyze(PRIOR, vfp.Observation([1, 2, 3], vfp.Likelihood(score=np.subtract))),
            "variance",
        ),
        (lambda: vfp.sample(lambda x: x[:, :2], PRIOR), "score returned shape"),
        (lambda: vfp.sample(lambda x: x * np.nan, PRIOR), "member 0"),
        (lambda: vfp.check_score(lambda x: -np.sum(x**2, axis=1), lambda x: -x, PRIOR), "differs"),
        (lambda: vfp.Lorenz63()(PRIOR.T, 0, 1), r"expected \(members, 3\)"),
        (lambda: vfp.Lorenz63()(PRIOR, 1, 0), "only runs forward"),
        (lambda: vfp.twin("lorenz64"), "Unknown problem"),
    ],
)
def test_construction(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_errors_take_keywords_only():
    with pytest.raises(TypeError):
        vfp.GaussianError(0.5)


@pytest.mark.parametrize(
    ("label", "shape", "options", "alternative"),
    [
        ("VFP(KK)", (400_000, 1), {}, "Mixture"),
        ("SVGD", (400_000, 1), {}, "fewer members"),
        ("ETPF", (400_000, 1), {}, "SIR"),
        (
            "LVFP(GG)",
            (3, 300_000),
            {"localization": vfp.Localization(np.arange(300_000), 1e5)},
            "GaussianVFP",
        ),
        ("ShrVFP(GG)", (3, 300_000), {"integrator": vfp.REM(jacobian="block")}, "gauss-newton"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(rng, label, shape, options, alternative):
    with pytest.raises(ValueError, match=f"GiB.*{alternative}"):
        vfp.method(label, **options).analyze(
            rng.normal(size=shape), vfp.Observation(3.0, vfp.GaussianError(std=0.1), [0])
        )
