"""Derivatives in awkward places. `test_transformations.py` has each function's usual ones."""

import jax
import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE, exact, white

ARRAY = jaxdoa.ula(8)


@pytest.mark.parametrize(
    ("method", "search"),
    [("phase2", "root"), pytest.param("imlse", "grid", marks=pytest.mark.lengthy)],
)
def test_vmapped_gradients_on_exact_scaled_dead_and_invalid_trials(method, search):
    truth = np.rad2deg(np.arcsin([0, 0.25]))  # With equal noise, the eigenvalues repeat.
    model = exact(LINE, truth, noise=1.0)
    dead = model * np.outer(*[np.arange(8) != 3] * 2)
    batch = np.array(
        [model, 1e24 * model, 1e-24 * model, dead, np.nan * model, 0 * model, np.eye(8)],
        "complex64",
    )

    def second_angle(covariance):
        return jaxdoa.estimate(covariance, ARRAY, 2, method, search).angles[1]

    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(second_angle)))(batch))
    assert np.isfinite(gradients).all() and not gradients[4:6].any()
    # Turning the second source turns its estimate by as much.
    moved = [exact(LINE, truth + np.array([0, step]), noise=1.0) for step in (1e-4, -1e-4)]
    change = (moved[0] - moved[1]) / 2e-4
    for gradient, scale in zip(gradients, (1, 1e24, 1e-24, dead != 0), strict=False):
        assert np.sum(gradient * scale * change).real == pytest.approx(1, abs=1e-3)


def test_forward_and_reverse_mode_on_the_tuned_path(x64):
    covariances = reference.example1(20, trials=20)  # Half of these take the fallback.
    direction = reference.example1(5, trials=20)

    def angles(covariance):
        return jaxdoa.estimate(covariance, ARRAY, 2).angles.sum(-1)

    forward = jax.jit(lambda x, v: jax.jvp(angles, (x,), (v,))[1])(covariances, direction)
    gradient = np.asarray(jax.jit(jax.grad(lambda x: angles(x).sum()))(covariances))
    ahead, behind = (
        np.array([reference.music_angles(reference.algorithm1(r, 2)[1], 2).sum() for r in moved])
        for moved in (covariances + 1e-3 * direction, covariances - 1e-3 * direction)
    )
    for found in (forward, (gradient * direction).sum((1, 2)).real):
        np.testing.assert_allclose(found, (ahead - behind) / 2e-3, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize(
    ("method", "options"), [("phase2", {}), ("ml", {"tolerance": 1e-12, "search": "esprit"})]
)
@pytest.mark.lengthy
def test_hessians_match_differences(method, options, x64):
    line, rng = jaxdoa.ula(4), np.random.default_rng(0)
    (covariance,) = reference.sampled(exact(line.positions, [20], 3.0, [1, 2, 4, 3]), 1, 50)
    directions = white(rng, 2, 4, 4)
    directions += directions.conj().mT

    def function(x):
        moved = covariance + (x[:, None, None] * directions).sum(0)
        result = jaxdoa.estimate(moved, line, 1, method, **options)
        return result.angles.sum() + result.noise.sum()

    steps = 1e-3 * np.eye(2)
    expected = [
        [function(a + b) - function(a - b) - function(b - a) + function(-a - b) for a in steps]
        for b in steps
    ]
    found = jax.jit(jax.hessian(function))(np.zeros(2))
    np.testing.assert_allclose(found, np.array(expected) / 4e-6, rtol=1e-3, atol=1e-4)


@pytest.mark.lengthy
def test_an_angle_at_the_edge_of_its_sector_has_no_derivative():
    def first_angle(covariance, low):
        return jaxdoa.estimate(covariance, ARRAY, 2, sector=(low, 40)).angles[0]

    (covariance,) = reference.sampled(exact(LINE, [-20, 25]), 1, snapshots=50)
    for low in float(first_angle(covariance, -40)) + np.linspace(0.005, 0.05, 12):
        angle, gradient = jax.value_and_grad(first_angle)(covariance, low)
        assert angle == pytest.approx(low, abs=1e-4) and not gradient.any()
