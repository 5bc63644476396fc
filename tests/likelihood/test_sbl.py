import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE, NOISE


@pytest.mark.parametrize("angles", [[-3.0, 6.0], [-41.3, 2.6, 14.9]])
@pytest.mark.lengthy
def test_within_twice_the_stochastic_bound(angles):
    for snr in (0, 10, 20):
        sources = reference.power_at(snr) * np.eye(len(angles))
        covariances = reference.sampled(reference.exact(LINE, angles, sources), 2000)
        result = jaxdoa.estimate(covariances, jaxdoa.ula(8), len(angles), "sbl")
        bound = reference.slepian_bangs(LINE, angles, sources, NOISE, 500, "stochastic")
        assert result.ok.mean() > 0.98
        assert reference.rmse(result.angles, angles) < 2 * bound.diagonal().mean() ** 0.5
        np.testing.assert_allclose(np.median(result.noise, axis=0), NOISE, rtol=0.1)


def test_its_spectrum_holds_the_sources_powers_and_little_else():
    covariance, grid = reference.exact(LINE, [-30, 20], [8.0, 4.0]), np.arange(-60.0, 60)
    powers = np.asarray(jaxdoa.spatial_spectrum(covariance, jaxdoa.ula(8), 2, "sbl", grid))
    assert abs(grid[powers.argmax()] + 30) <= 1 and abs(grid[60 + powers[60:].argmax()] - 20) <= 1
    assert powers[(abs(grid + 30) > 8) & (abs(grid - 20) > 8)].max() < 0.01 * powers.max()


def test_its_own_updates_are_the_published_ones():
    """The descent that follows them would hide a fault from any test of the angles."""
    grid = np.rad2deg(np.arcsin(np.linspace(-0.99, 0.99, 120)))
    (covariance,) = reference.sampled(reference.exact(LINE, [-3, 6], 5.0), 1)
    found = jaxdoa.spatial_spectrum(covariance, jaxdoa.ula(8), 2, "sbl", grid, grid=grid)
    expected, start = (reference.learned_powers(covariance, grid, "sbl", n)[0] for n in (60, 0))
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())
    # They part two sources that the beamformer, which they start from, does not.
    for powers, is_parted in ((np.asarray(found), True), (start, False)):
        assert (abs(reference.highest_peaks(powers, grid, 2) - [-3, 6]).max() < 1.5) == is_parted
