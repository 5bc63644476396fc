import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE

GRID = np.rad2deg(np.arcsin(np.linspace(-0.99, 0.99, 120)))


def test_one_snapshot_against_numpy():
    rng, truth = np.random.default_rng(0), [-20.3, 24.6]
    x = reference.steering(LINE, truth) @ np.exp(2j * np.pi * rng.random((10, 2, 1)))
    x += 0.1 * reference.white(rng, 10, 8, 1)
    covariances = x @ x.conj().mT
    result = jaxdoa.estimate(covariances, jaxdoa.ula(8), 2, "iaa", grid=GRID)
    spectra = (reference.learned_powers(r, GRID, "iaa", 15)[1] for r in covariances)
    expected = [reference.highest_peaks(x, np.arange(-89, 89, 0.002), 2) for x in spectra]
    assert result.ok.all() and abs(np.asarray(result.angles) - truth).max() < 1
    np.testing.assert_allclose(result.angles, expected, atol=0.02)
    probes = np.arange(-89, 89, 0.002)[::2500]
    found = jaxdoa.spatial_spectrum(covariances[0], jaxdoa.ula(8), 2, "iaa", probes, grid=GRID)
    powers = reference.learned_powers(covariances[0], GRID, "iaa", 15)[1][::2500]
    np.testing.assert_allclose(found, powers, rtol=0.02)


@pytest.mark.lengthy
def test_one_snapshot_on_a_circle():
    rng, truth, array = np.random.default_rng(0), [[50, 30], [200, 45.0]], jaxdoa.uca(12, 0.9)
    x = reference.steering(array.positions, np.array(truth)) @ [1, 1j] + 0.03 * reference.white(
        rng, 12
    )
    result = jaxdoa.estimate(np.outer(x, x.conj()), array, 2, "iaa")
    assert result.ok and reference.distance(result.angles, truth).max() < 1.5


@pytest.mark.lengthy
def test_the_radars_snapshot_needs_no_smoothing(run, data):
    options = "--array", "ula:86:0.5", "--sources", 2, "--method", "iaa"
    found = run(data / "radar" / "snapshot.mat", *options)
    assert found["ok"] and found["angles"] == pytest.approx([0, 7], abs=0.2)
