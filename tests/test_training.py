"""The pieces of a loss: matched errors, the distance from a subspace, and clipped gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxdoa
from tests import reference


def unit_vectors(pairs):
    azimuth, elevation = np.moveaxis(np.deg2rad(pairs), -1, 0)
    flat = np.cos(elevation)
    return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)


@pytest.mark.parametrize("count", [3, 10])
@pytest.mark.parametrize("kind", ["line", "circle", "sphere", "box"])
def test_the_matching_is_the_best(kind, count, x64):
    rng = np.random.default_rng(count)
    found, truth = rng.uniform(-90, 90, (2, 50, count, 2)) * [3, 1]
    options = {"circle": {"period": 180}, "box": {"period": (360, None)}}.get(kind, {})
    steps = found[:, None] - truth[:, :, None]
    if kind == "sphere":
        options = {"spherical": True}
        distances = np.rad2deg(np.arccos(unit_vectors(truth) @ unit_vectors(found).mT))
    elif kind == "box":
        distances = np.hypot((steps[..., 0] + 180) % 360 - 180, steps[..., 1])
    else:
        found, truth = found[..., 0], truth[..., 0]
        distances = (steps[..., 0] + 90) % 180 - 90 if kind == "circle" else steps[..., 0]
    expected = [x[linear_sum_assignment(x**2)] for x in distances]
    function = functools.partial(jaxdoa.matched_errors, **options)
    for errors in (function(found, truth), jax.jit(function)(found, truth)):
        sizes = errors if errors.ndim == 2 else np.linalg.norm(errors, axis=-1)
        np.testing.assert_allclose(sizes, expected, atol=1e-8)


def test_gradients_at_no_error_at_a_pole_and_beside_an_invalid_trial():
    truth = np.array([[[10.0, 20]], [[0, 90]], [[10, 0]], [[10, 0]]])
    found = np.array([[[10.0, 20]], [[50, 90]], [[13, 0]], [[np.nan, 0]]])

    def loss(found):
        return jnp.nansum(jaxdoa.matched_errors(found, truth, spherical=True) ** 2)

    expected = [[0, 0], [0, 0], [6, 0], [0, 0]]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(found)[:, 0], expected, atol=1e-3)
    assert np.isnan(jaxdoa.matched_errors([np.nan, 30.0], [-10.0, 30.0])).all()
    opposite = jaxdoa.matched_errors([[180.0, 0]], [[0.0, 0]], spherical=True)
    assert np.linalg.norm(opposite) == pytest.approx(180)


def test_shapes_that_are_open_to_doubt_or_wrong_are_named():
    pairs = np.zeros((5, 3, 2))
    with pytest.warns(Warning, match="read as .azimuth, elevation. pairs"):
        jaxdoa.matched_errors(pairs, pairs)
    with pytest.warns(Warning, match="read as two sources"):
        jaxdoa.matched_errors(np.zeros((5, 100, 2)), np.zeros((100, 2)))
    with pytest.raises(ValueError, match="same number of sources"):
        jaxdoa.matched_errors(np.zeros((5, 3)), np.zeros(2))


def test_the_distance_is_that_of_a_projection():
    rng, weights = np.random.default_rng(0), reference.NOISE**-0.5
    bases, angles = reference.white(rng, 3, 8, 2), rng.uniform(-60, 60, (3, 2))
    subspace = jaxdoa.Subspace(bases, weights, np.array([0, 0, jaxdoa.Status.INVALID_INPUT]))
    found = jaxdoa.subspace_distance(subspace, jaxdoa.ula(8), angles)
    for basis, truth, distance in zip(bases[:2], angles, found, strict=False):
        vectors = weights[:, None] * reference.steering(reference.LINE, truth)
        residuals = np.linalg.lstsq(basis, vectors)[1]
        assert distance == pytest.approx(np.sqrt(residuals.mean() / (weights**2).sum()), rel=1e-4)
    assert np.isnan(found[2])


def test_clipping_shortens_only_the_outliers_and_keeps_their_direction():
    slopes = np.array([[3, 4], [0, 0], [0, 0], [0, 0], [0, 1], [600, 800], [np.nan, 1]], "f4")

    def loss(values):
        real, imag = jaxdoa.clip_trial_gradients(values, 2)
        return real @ slopes[:, 0] + imag.imag @ slopes[:, 1]

    real, imag = jax.jit(jax.grad(loss))((jnp.ones(7), jnp.ones(7, "complex64")))
    np.testing.assert_allclose(real, [3, 0, 0, 0, 0, 6, 0], rtol=1e-6)
    np.testing.assert_allclose(imag, -1j * np.array([4, 0, 0, 0, 1, 8, 0]), rtol=1e-6)
