import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdoa
from tests import reference

PLACES, NOISE = 0.5 * np.arange(-4, 5), np.linspace(1, 5, 9)
CIRCLE = jaxdoa.uca(5, 0.35).positions


def near_field(source, xp=jnp):
    angle, reach = xp.deg2rad(source[0]), source[1]
    paths = xp.hypot(reach * xp.sin(angle) - PLACES, reach * xp.cos(angle))
    return xp.exp(-2j * xp.pi * (paths - reach)) * reach / paths


@pytest.mark.lengthy
def test_two_near_field_sources():
    manifold = jaxdoa.Manifold(near_field, limits=[(-60, 60), (2, 12)], steps=[2, 0.5])
    truth = np.array([[-21.3, 3.7], [14.2, 6.1]])
    a = np.column_stack([near_field(source, np) for source in truth])
    covariance = 10 * a @ a.conj().T + np.diag(NOISE)
    # The signal's power differs from sensor to sensor, which phase 2 assumes that it does not.
    result = jaxdoa.estimate(covariance, manifold, 2, "ml")
    np.testing.assert_allclose(result.angles, truth, atol=0.05)
    check = jaxdoa.assess(covariance, manifold, result, 1000)
    bound = jaxdoa.crb(manifold, truth, 10.0, NOISE, 1000, "uncorrelated")
    assert result.ok and check.ok
    np.testing.assert_allclose(check.std, np.sqrt(bound), rtol=0.05)


def test_it_is_differentiable_in_what_the_function_closes_over():
    def angle(spacing):
        def response(x):
            return jnp.exp(2j * jnp.pi * spacing * jnp.arange(4) * jnp.sin(jnp.deg2rad(x[0])))

        manifold = jaxdoa.Manifold(response, limits=[(-60, 60)], steps=[3])
        return jaxdoa.estimate(reference.exact(0.5 * np.arange(4), [25], 5.0, 1.0), manifold, 1)

    found, slope = jax.jit(jax.value_and_grad(lambda x: angle(x).angles[0]))(0.5)
    # The estimate keeps spacing · sin θ as it is.
    assert found == pytest.approx(25, abs=1e-3)
    assert slope == pytest.approx(-np.rad2deg(np.tan(np.deg2rad(25))) / 0.5, rel=1e-3)


def test_a_table_with_arbitrary_phases_and_order_goes_round_the_circle():
    rng = np.random.default_rng(0)
    angles = rng.permutation(np.arange(0, 360, 5.0))
    responses = reference.coupled_response(CIRCLE, angles) * np.exp(6j * rng.random((72, 1)))
    manifold = jaxdoa.Manifold.from_table(angles, responses)
    for truth in (0.0, 1.7, 93.1, 357.4, 359.9):
        (a,) = reference.coupled_response(CIRCLE, [truth])
        result = jaxdoa.estimate(np.outer(a, a.conj()) + 0.1 * np.eye(5), manifold, 1, "music")
        assert result.ok and abs((result.angles[0] - truth + 180) % 360 - 180) < 0.02


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxdoa.Manifold(near_field, [(60, -60), (2, 9)]), "ascending"),
        (lambda: jaxdoa.Manifold(near_field, [(-60, 60), (2, 9)], [1]), "one for each"),
        (lambda: jaxdoa.Manifold(lambda x: x[0], [(0, 1)]), r"must be \(M,\)"),
        (lambda: jaxdoa.Manifold.from_table([0, 1, 2, 3], np.ones((5, 3))), "shape"),
        (lambda: jaxdoa.Manifold.from_table([0, 1, 2, np.nan], np.ones((4, 3))), "NaN|finite"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
