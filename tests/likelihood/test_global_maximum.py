"""`ml` against Fisher scoring from the truth, in NumPy. `python -m bench maximum` has more."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from tests import reference

SPARSE = 0.5 * np.array([0, 1, 4, 7, 9])


def share_missed(array, positions, limits, count, snr):
    respond, rng = reference.responder(positions), np.random.default_rng(0)
    covariances, truth = reference.separated_scenes(rng, respond, limits, count, 200, snr)
    result = jaxdoa.estimate(covariances, array, count, "ml")
    return reference.missed(covariances, respond, truth, snr, result).mean()


@pytest.mark.parametrize(("count", "limit"), [(4, 0.03), (6, 0.05)])
@pytest.mark.lengthy
def test_on_a_sparse_line(count, limit):
    for snr in (0, 20):
        assert share_missed(jaxdoa.SensorArray(SPARSE), SPARSE, [(-60, 60)], count, snr) <= limit


@pytest.mark.lengthy
def test_a_noise_power_that_is_bound_for_zero_does_not_stall_the_descent():
    respond, rng = reference.responder(SPARSE), np.random.default_rng(0)
    covariances, _ = reference.separated_scenes(rng, respond, [(-60, 60)], 4, 200, 10)
    result = jaxdoa.estimate(covariances, jaxdoa.SensorArray(SPARSE), 4, "ml")
    assert np.mean(np.asarray(result.noise).min(1) < 0.1) > 0.3
    assert np.mean(np.asarray(result.status) == jaxdoa.Status.NOT_CONVERGED) < 0.05


@pytest.mark.lengthy
def test_in_two_angles():
    array = jaxdoa.uca(6, 0.5)
    assert share_missed(array, array.positions, [(0, 356), (10, 70)], 3, 10) <= 0.03


@pytest.mark.lengthy
def test_through_a_manifold():
    def response(angle):
        return jnp.exp(2j * jnp.pi * SPARSE * jnp.sin(jnp.deg2rad(angle[0])))

    manifold = jaxdoa.Manifold(response, [(-80, 80)], [1])
    assert share_missed(manifold, SPARSE, [(-60, 60)], 4, 10) <= 0.03


def test_more_sources_than_can_be_identified_are_refused():
    for array, count, options in (
        (jaxdoa.SensorArray(SPARSE), 10, {}),
        (jaxdoa.SensorArray(SPARSE), 5, {"correlated": True}),
        (jaxdoa.ula(5), 5, {}),
    ):
        with pytest.raises(ValueError, match=f"at most {count - 1} sources"):
            jaxdoa.estimate(np.eye(5) + 0j, array, count, "ml", **options)
