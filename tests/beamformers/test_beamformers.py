import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE, exact

ARRAY, GRID = jaxdoa.ula(8), np.arange(-89, 89, 0.005)


def textbook(method, r, angles):
    a = reference.steering(LINE, angles)
    if method == "bartlett":
        return (a.conj() * (r @ a)).sum(0).real / 8
    return 1 / (a.conj() * np.linalg.solve(r, a)).sum(0).real


@pytest.mark.parametrize("method", ["bartlett", "capon"])
def test_peaks_and_spectrum_are_the_textbooks(method):
    rng = np.random.default_rng(0)
    for _ in range(25):
        truth = np.array([rng.uniform(-60, -15), rng.uniform(15, 60)])
        model = exact(LINE, truth, 10 ** rng.uniform(0.3, 2.5) * rng.uniform(0.5, 1, 2))
        (r,) = reference.sampled(model, 1, snapshots=60, seed=rng.integers(99))
        power = textbook(method, r, GRID)
        peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
        expected = np.sort(GRID[peaks[np.argsort(-power[peaks])[:2]]])
        np.testing.assert_allclose(jaxdoa.estimate(r, ARRAY, 2, method).angles, expected, atol=0.02)
    found = jaxdoa.spatial_spectrum(r, ARRAY, 2, method, GRID[::500])
    np.testing.assert_allclose(found, power[::500], rtol=5e-3)


@pytest.mark.parametrize("method", ["bartlett", "capon", "iaa", "minnorm"])
def test_scaled_dead_singular_and_invalid_covariances(method):
    model = exact(LINE, [-30, 25], 100.0, 1.0)
    dead = model * np.outer(*[np.arange(8) != 3] * 2)
    for covariance in (model, 1e24 * model, 1e-24 * model, dead, model - np.eye(8)):
        result = jaxdoa.estimate(covariance, ARRAY, 2, method)
        assert result.ok and abs(result.angles - np.array([-30, 25])).max() < 1.5
    assert jaxdoa.estimate(np.nan * model, ARRAY, 2, method).status == jaxdoa.Status.INVALID_INPUT
    assert not jaxdoa.estimate(np.eye(8) + 0j, ARRAY, 2, method).ok
    with pytest.raises(ValueError, match="search='grid'"):
        jaxdoa.estimate(model, ARRAY, 2, method, "root")
