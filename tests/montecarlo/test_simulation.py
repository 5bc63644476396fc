"""Drawn in chunks, a batch has the numbers that `jax.random` gives for the whole of it."""

import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa.montecarlo import variates
from jaxdoa.runtime.settings import current_settings

ARRAY = jaxdoa.ula(3)
SCENARIO = jaxdoa.Scenario(ARRAY, [20.0], num_snapshots=2, noise_power=[1, 2, 3])


def snapshots_by_jax(key, trials, dtype):
    mixing = np.hstack([SCENARIO.mixing(), np.diag(np.sqrt(SCENARIO.noise()))])
    return mixing @ np.asarray(jax.random.normal(key, (trials, 4, 2), dtype))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_chunks_have_the_whole_batchs_numbers(dtype):
    with jax.enable_x64(dtype == "complex128"):
        key, rounding = jax.random.key(5), 1000 * np.finfo(dtype).eps
        assert variates.is_reproduced(current_settings(), np.finfo(dtype).dtype)
        found = jaxdoa.simulate_snapshots(key, SCENARIO, 5000, dtype=dtype)
        np.testing.assert_allclose(found, snapshots_by_jax(key, 5000, dtype), atol=rounding)

        # With two snapshots, many of the gamma variates take several attempts.
        def covariances(key):
            return jaxdoa.simulate_covariance(key, SCENARIO, 1300, dtype=dtype)

        whole = jax.jit(covariances)(key)
        np.testing.assert_allclose(covariances(key), whole, atol=10 * rounding, rtol=rounding)


def test_other_generators_and_settings_keep_their_numbers():
    def check(key):
        found = jaxdoa.simulate_snapshots(key, SCENARIO, 7)
        np.testing.assert_allclose(found, snapshots_by_jax(key, 7, "complex64"), atol=1e-4)

    check(jax.random.key(5, impl="rbg"))
    check(jax.random.PRNGKey(5))
    with jax.threefry_partitionable(False):
        check(jax.random.key(5))


def test_a_new_number_of_trials_compiles_nothing(compilations):
    key = jax.random.key(0)
    for trials in (5000, 5001):
        compilations.clear()
        jaxdoa.simulate_snapshots(key, SCENARIO, trials)
        jaxdoa.simulate_covariance(key, SCENARIO, trials)
        jaxdoa.crb(ARRAY, np.full((trials, 1), 20.0), 1.0, [1, 2, 3], 100)
    assert not compilations
