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
        ([0.5, 0.5], "one place"),
        ([0, np.nan], "NaN"),
        ([0.0], "at least two"),
        (np.ones((2, 8)), "one row for each"),
        ([0, 1j], "complex"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        jaxdoa.SensorArray(positions)
