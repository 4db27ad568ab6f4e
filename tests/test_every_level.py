"""An observation with an infinite level reaches all levels."""

import numpy as np
import pytest

import vfp_nb as vfp
from vfp_nb.covariance.localization import HALF_WIDTH, Geometry, gaspari_cohn

LON, LEVEL = (one.ravel() for one in np.meshgrid(np.arange(12.0), [-50.0, 200, 500, 900]))
SEEN = np.array([[0, 2, np.inf], [0, 3, 500], [0, 2.5, np.inf], [0, 1, 850]])


def tapers():
    chords = 2 * 6371 * np.sin(np.radians(LON[:, None] - SEEN[:, 1]) / 2)
    gaps = np.where(np.isinf(SEEN[:, 2]), 0, LEVEL[:, None] - SEEN[:, 2])
    return gaspari_cohn(np.hypot(chords / 150, gaps / 100) / HALF_WIDTH)


@pytest.mark.parametrize("method", [vfp.ETKF, vfp.GaussianVFP])
def test_each_place_has_the_kalman_mean_of_its_tapered_errors(method, rng):
    prior = rng.normal(size=(12, len(LON)))
    operator = rng.normal(size=(4, len(LON))) / 5
    values = rng.normal(size=4)
    localization = vfp.Localization.sphere(0 * LON, LON, 150, level=LEVEL, level_radius=100)
    seen = vfp.Observation(values, vfp.GaussianError(std=1), operator, coords=SEEN)
    found = method(localization=localization, mixing=0).analyze(prior, seen, rng=0).mean

    covariance = np.cov(prior.T)
    right = prior.mean(axis=0)
    innovation = values - operator @ right
    for k, taper in enumerate(tapers()):
        system = np.eye(4) + taper[:, None] * (operator @ covariance @ operator.T)
        right[k] += covariance[k] @ operator.T @ np.linalg.solve(system, taper * innovation)
    np.testing.assert_allclose(found, right, atol=1e-4)


def test_the_searches_by_tree_agree():
    localization = vfp.Localization.sphere(0 * LON, LON, 150, level=LEVEL, level_radius=100)
    places, observed = Geometry.of(localization), Geometry.of(localization, SEEN)
    np.testing.assert_allclose(places.taper(observed).toarray(), tapers(), atol=1e-12)
    np.testing.assert_array_equal(places.beyond(observed), ~tapers().any(axis=1))
    assert not observed.beyond(places).any()
