import jax
import numpy as np
import pytest

import jaxdoa
from tests import reference


def test_steering_follows_the_conventions():
    quarter = jaxdoa.SensorArray([[0, 0, 0], [0.25, 0, 0], [0, 0.25, 0], [0, 0, 0.25]])
    towards_x_y_z = jaxdoa.steering(quarter, [[0, 0], [90, 0], [0, 90]])
    np.testing.assert_allclose(towards_x_y_z[1:], 1 + (1j - 1) * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(jaxdoa.steering(jaxdoa.ula(2), [30]), [[1], [1j]], atol=1e-6)
    np.testing.assert_allclose(
        jaxdoa.steering(quarter, [10, 200], elevation=25),
        reference.steering(quarter.positions, np.array([[10, 25], [200, 25]])),
        atol=1e-6,
    )


def test_constructors():
    np.testing.assert_allclose(jaxdoa.ula(3, 0.4).positions, [0, 0.4, 0.8])
    np.testing.assert_allclose(jaxdoa.uca(4, 2).positions[:2], [[2, 0], [0, 2]], atol=1e-12)
    np.testing.assert_allclose(jaxdoa.ura(2, 3, 0.5).positions[[1, 3]], [[0.5, 0], [0, 0.5]])


def test_collinear_points_are_a_line():
    slanted = jaxdoa.SensorArray(np.outer(0.5 * np.arange(4), [0.6, 0.8]))
    assert slanted.is_linear and jaxdoa.ura(1, 4).is_linear and not jaxdoa.ura(2, 2).is_linear
    np.testing.assert_allclose(
        jaxdoa.steering(slanted, [20]), jaxdoa.steering(jaxdoa.ula(4), [20]), atol=1e-6
    )


def test_an_array_is_a_pytree_of_its_positions():
    arrays = jax.tree.map(lambda *x: np.stack(x), jaxdoa.ula(4, 0.5), jaxdoa.ula(4, 0.4))
    vectors = jax.vmap(lambda array: jaxdoa.steering(array, [30.0]))(arrays)
    np.testing.assert_allclose(vectors[1], reference.steering(0.4 * np.arange(4), [30]), atol=1e-6)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([0, 0.5, 0.5], "sensors 1 and 2 .* coincident"),
        ([0, np.nan], "NaN"),
        ([0.0], "at least two"),
        (np.ones((2, 8)), "one row for each"),
        ([0, 1j], "complex"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        jaxdoa.SensorArray(positions)


def test_sample_covariance_in_chunks_and_under_vmap():
    snapshots = reference.white(np.random.default_rng(0), 70, 8, 500)
    true = snapshots @ snapshots.conj().mT / 500
    for function in (jaxdoa.sample_covariance, jax.vmap(jaxdoa.sample_covariance)):
        np.testing.assert_allclose(function(snapshots), true, atol=2e-6)


def test_integer_samples_do_not_overflow():
    samples = np.full((3, 1000), 32767, np.int16)
    np.testing.assert_allclose(jaxdoa.sample_covariance(samples), 32767.0**2, rtol=1e-5)


def test_smoothing_is_the_mean_over_subarrays():
    covariance = reference.example1(0, trials=2)
    forward = sum(covariance[:, k : k + 5, k : k + 5] for k in range(4)) / 4
    exchange = np.eye(5)[::-1]
    both = (forward + exchange @ forward.conj() @ exchange) / 2
    np.testing.assert_allclose(jaxdoa.spatial_smoothing(covariance, 5, False), forward, rtol=1e-5)
    np.testing.assert_allclose(jaxdoa.spatial_smoothing(covariance, 5), both, rtol=1e-5)
    with pytest.raises(ValueError, match="only 8 sensors"):
        jaxdoa.spatial_smoothing(covariance, 9)
