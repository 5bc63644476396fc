"""What can be known of GPUs and TPUs without one: the programs that they would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from jaxdoa.estimator import METHODS
from tests import reference

ARRAY, CIRCLE = jaxdoa.ula(8), jaxdoa.uca(8, 0.6)
CASES = [(method, "grid", ARRAY) for method in METHODS]
CASES += [("phase2", "root", ARRAY), ("phase2", "esprit", ARRAY), ("phase2", "grid", CIRCLE)]


def check_lowering(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not re.search(r"callback|lapack|geev|stablehlo\.(send|recv|infeed|outfeed)", text)
        # Attributes such as dimension numbers are 64-bit, but no value may be, but for the
        # unsigned counters inside jax.random.
        assert not re.findall(r"tensor<[^>]*f64|%[^\n]*-> tensor<[^>]*(?<!u)i64>", text)
        products = re.findall(r"stablehlo\.(?:dot|convolution)[^\n]*", text)
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return products


@pytest.mark.parametrize(("method", "search", "array"), CASES)
def test_estimates_and_gradients_lower(method, search, array):
    def loss(snapshots, array):
        result = jaxdoa.estimate(jaxdoa.sample_covariance(snapshots), array, 2, method, search)
        return result.angles.sum() + result.noise.sum()

    def both(*arguments):
        return loss(*arguments), jax.grad(loss, (0, 1))(*arguments)

    assert check_lowering(both, jax.ShapeDtypeStruct((100, 8, 16), jnp.complex64), array)


def test_the_other_functions_lower():
    def everything(covariance, samples):
        return (
            jaxdoa.count_sources(covariance, 500),
            jaxdoa.spatial_smoothing(covariance, 6),
            jaxdoa.estimate(covariance, ARRAY, 2, "ml", correlated=True).angles,
            jaxdoa.negative_log_likelihood(covariance, ARRAY, [0.0, 9.0], 1.0, 1.0),
            jaxdoa.crb(ARRAY, samples[0, :2], 1.0, 1.0, 500),
            jaxdoa.estimate_wideband(samples, 0.05 * np.arange(4), 16000, 1).angles,
        )

    assert check_lowering(everything, jnp.zeros((300, 8, 8), "complex64"), jnp.zeros((4, 2000)))


@pytest.mark.parametrize("simulate", [jaxdoa.simulate_covariance, jaxdoa.simulate_snapshots])
def test_simulation_lowers(simulate):
    scenario = jaxdoa.Scenario(ARRAY, [-3, 6])
    assert check_lowering(lambda key: simulate(key, scenario, 300), jax.random.key(0))


@pytest.mark.parametrize("method", ["phase2", "imlse"])
def test_the_accelerators_branches_give_the_same_answer_on_a_cpu(method, monkeypatch):
    covariances, taken = reference.example1(10, trials=300), []

    def default_branch(*arguments, default, **_):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", default_branch)
    # Any change of configuration keeps these traces apart from the other tests'.
    with jax.default_matmul_precision("float32"):
        result = jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, method))
    assert taken and result.ok.all()
    for r, noise, angles in zip(
        covariances[::10], result.noise[::10], result.angles[::10], strict=True
    ):
        expected = (
            reference.algorithm1(r, 2)[2]
            if method == "phase2"
            else reference.baseline_step(method, r, noise, 2)[0]
        )
        np.testing.assert_allclose(noise, expected, rtol=1e-3, atol=1e-3)
        rest = np.linalg.eigh(r / np.sqrt(np.outer(expected, expected)))[1][:, :-2]
        np.testing.assert_allclose(
            angles, reference.music_angles(rest / np.sqrt(expected)[:, None], 2), atol=0.01
        )
