"""Judge each trial's covariance, and bring it to a form that no method can trip over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.checks import as_complex
from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import abs2, adjoint, diagonal, epsilon, identity, scaled, total

_ASYMMETRY = 1e-3  # Allows for a matrix that was saved with four digits.
_DEAD_POWER = 1e-20


class Screened(NamedTuple):
    """A Hermitian matrix with no entry above one; the identity where the trial is invalid."""

    matrix: Array  # (M, M, B)
    powers: Array  # (M, B), its diagonal
    is_live: Array  # (M, B)
    scale: Array  # (B,), which turns powers back into the user's units
    is_valid: Array  # (B,)


def screen(covariance: Array, num_sources: int) -> Screened:
    """Normalise by the largest power, and mark invalid trials and dead sensors."""
    covariance = as_complex(covariance)
    # Every method is equivariant to scale, so holding it constant leaves derivatives exact.
    scale, is_valid = _judge(lax.stop_gradient(covariance), num_sources)
    matrix = _normalize(covariance, scale, is_valid)
    powers = diagonal(matrix)
    return Screened(matrix, powers, powers > _DEAD_POWER, scale, is_valid)


def _judge(covariance: Array, num_sources: int) -> tuple[Array, Array]:
    @kernel
    def relative_powers(covariance: Array) -> tuple[Array, Array]:
        powers = diagonal(covariance)
        scale = powers.max(0)
        return powers / scale[None], scale

    @kernel
    def faults(covariance: Array, powers: Array, scale: Array) -> Array:
        matrix = scaled(covariance, (1 / scale)[None, None])
        room = powers[:, None] * powers[None] + epsilon(powers) ** 2
        # Written so that a NaN fails.
        is_sound = (abs2(matrix) <= 1.02 * room) & (
            abs2(matrix - adjoint(matrix)) <= _ASYMMETRY**2 * room + (8 * epsilon(powers)) ** 2
        )
        return total(jnp.where(is_sound, 0, 1).astype(powers.dtype))

    powers, scale = relative_powers(covariance)
    is_valid = (
        (faults(covariance, powers, scale).max(0) == 0)
        & (scale > 0)
        & (powers.min(0) >= -epsilon(powers))
        & ((powers > _DEAD_POWER).sum(0, dtype=jnp.int32) > num_sources)
    )
    return jnp.where(is_valid, scale, 1), is_valid


@kernel
def _normalize(covariance: Array, scale: Array, is_valid: Array) -> Array:
    matrix = scaled(covariance, (0.5 / scale)[None, None])
    return jnp.where(is_valid[None, None], matrix + adjoint(matrix), identity(len(matrix)))
