"""Independent answers and lists that several test files share."""

from pathlib import Path

import numpy as np

import vfp_nb as vfp

ROOT = Path(__file__).resolve().parents[1]
UNIT = vfp.GaussianError(std=1.0)
FILTERS = [
    "GVFP", "local GVFP", "MVFP", "local MVFP", "VFP(GG)", "VFP(KK)", "VFP(LH)", "VFP(MG)", "VFPLn(G)",
    "LVFP(GG)", "LVFP(GK)", "ShrVFP(GG)", "SVGD", "MPF", "local PFF", "ALDI",
    "ETKF", "LETKF", "EnKF", "ShrEnSRF", "SIR", "ETPF", "ETPF2", "4DVar", "En4DVar",
]  # fmt: skip


def build(label, size, **options):
    """A method for `size` variables on a line, with few steps."""
    if label.startswith(("L", "local")):
        options.setdefault("localization", vfp.Localization(np.arange(size), radius=2))
    label = label.removeprefix("local ")
    if isinstance(vfp.method(label, **options), vfp.VFP):
        options.setdefault("max_steps", 25)
    return vfp.method(label, **options)


def kalman(prior, matrix, values, cov, background=None):
    """The Kalman filter's mean and covariance, in dense algebra."""
    b = np.atleast_2d(np.cov(prior.T)) if background is None else background
    gain = np.linalg.solve(matrix @ b @ matrix.T + cov, matrix @ b).T
    rest = np.eye(len(b)) - gain @ matrix
    return prior.mean(axis=0) + gain @ (
        values - matrix @ prior.mean(axis=0)
    ), rest @ b @ rest.T + gain @ cov @ gain.T


def assert_moments(ensemble, mean, cov, tolerance=0.02):
    std = np.sqrt(np.diag(cov))
    assert np.abs((ensemble.mean(axis=0) - mean) / std).max() < tolerance
    assert np.abs(ensemble.std(axis=0, ddof=1) / std - 1).max() < tolerance
