"""`find_nulls`, and the two baselines that need no more than a search."""

import numpy as np
import pytest

import jaxdoa
from jaxdoa import Status
from tests import reference
from tests.reference import LINE

ARRAY = jaxdoa.ula(8)


def test_the_lowest_minima_of_any_hermitian_form():
    rng = np.random.default_rng(0)
    # Their polynomials are the same at both ends of a half-wavelength line, so they have no edge.
    sines = np.linspace(-1, 1, 40_000, endpoint=False)
    a = reference.steering(LINE, np.rad2deg(np.arcsin(sines)))
    forms = reference.white(rng, 100, 8, 8)
    forms = forms + forms.conj().mT + 20 * rng.normal(size=(100, 1, 1)) * np.eye(8)
    found = jaxdoa.find_nulls(forms * 10 ** rng.uniform(-9, 9, (100, 1, 1)), ARRAY, 2)
    is_right = []
    for form, angles in zip(forms, np.asarray(found.angles), strict=True):
        expected = reference.highest_peaks(-(a.conj() * (form @ a)).sum(0).real, sines, 2)
        is_right.append(abs(np.sin(np.deg2rad(angles)) - expected).max() < 1e-4)
    is_ok = np.asarray(found.status) == Status.OK
    assert is_ok.mean() > 0.8 and np.array(is_right)[is_ok].all()


def test_an_exact_null_does_not_hide_a_shallow_one():
    a = reference.steering(LINE, [-30.0, 30.0])  # They are orthogonal.
    forms = np.tile(-(a * [1, 0.5]) @ a.conj().T, (100, 1, 1))
    found = jaxdoa.find_nulls(forms, ARRAY, 2)
    assert not found.status.any() and abs(np.asarray(found.angles) - [-30, 30]).max() < 0.01


def test_a_bad_form_is_a_status_and_a_bad_shape_an_error():
    forms = np.tile(np.eye(8, dtype=complex), (100, 1, 1))
    forms[0, 0, 1], forms[1, 2, 2] = 1, np.nan
    found = jaxdoa.find_nulls(forms, ARRAY, 2)
    assert found.status[:3].tolist() == [Status.INVALID_INPUT] * 2 + [Status.UNRESOLVED]
    with pytest.raises(ValueError, match=r"\(\.\.\., 8, 8\)"):
        jaxdoa.find_nulls(np.eye(7), ARRAY, 2)


@pytest.mark.lengthy
def test_minnorm_is_the_textbooks():
    covariances = reference.sampled(reference.exact(LINE, [-12, 9], 3.0, 1.0), 100, 50)
    result = jaxdoa.estimate(covariances, ARRAY, 2, "minnorm")
    noise = np.linalg.eigh(covariances)[1][..., :-2]
    expected = [reference.music_angles(u @ u[:1].conj().T, 2) for u in noise]
    assert result.ok.all() and abs(result.angles - np.array(expected)).max() < 0.02
    probes, vector = np.arange(-80.0, 80, 10), noise[0] @ noise[0, 0].conj()
    found = jaxdoa.spatial_spectrum(covariances[0], ARRAY, 2, "minnorm", probes)
    beams = reference.steering(LINE, probes).conj().T @ vector
    np.testing.assert_allclose(found, abs(np.linalg.norm(vector) / beams) ** 2, rtol=5e-3)


def test_esprit_is_the_textbooks():
    covariances = reference.sampled(reference.exact(LINE, [-12, 9], 3.0, 1.0), 100, 50)
    result = jaxdoa.estimate(covariances, ARRAY, 2, "music", "esprit")
    expected = [reference.esprit_angles(u[:, -2:]) for u in np.linalg.eigh(covariances)[1]]
    np.testing.assert_allclose(result.angles, expected, atol=1e-3)
