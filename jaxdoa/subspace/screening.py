"""Judge each trial's covariance, and bring it to a form that no method can trip over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.checks import as_complex
from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import Planes, abs2, diagonal, epsilon, identity, total

_ASYMMETRY = 1e-3  # Allows for a matrix that was saved with four digits.
_DEAD_POWER = 1e-20


class Screened(NamedTuple):
    """A Hermitian matrix with no entry above one; the identity where the trial is invalid."""

    planes: Planes  # (M, M, B)
    powers: Array  # (M, B), its diagonal
    is_live: Array  # (M, B)
    scale: Array  # (B,), which turns powers back into the user's units
    is_valid: Array  # (B,)

    @property
    def matrix(self) -> Array:
        """The planes as complex numbers, which XLA never stores if they are taken apart again."""
        return lax.complex(*self.planes)


def screen(covariance: Array, num_sources: int) -> Screened:
    """Normalise by the largest power, and mark invalid trials and dead sensors."""
    # Real planes vectorise better than complex numbers, whose parts are interleaved.
    planes = kernel(lambda matrix: (matrix.real, matrix.imag))(as_complex(covariance))
    # Every method is equivariant to scale, so holding it constant leaves derivatives exact.
    scale, is_valid = _judge(lax.stop_gradient(planes), num_sources)
    real, imag = _normalize(planes, scale, is_valid)
    powers = diagonal(real)
    return Screened((real, imag), powers, powers > _DEAD_POWER, scale, is_valid)


def _judge(planes: Planes, num_sources: int) -> tuple[Array, Array]:
    eps = epsilon(planes[0])

    @kernel
    def relative_powers(real: Array) -> tuple[Array, Array]:
        powers = diagonal(real)
        scale = powers.max(0)
        return powers / scale[None], scale

    @kernel
    def faults(planes: Planes, powers: Array, scale: Array) -> Array:
        real, imag = (part * (1 / scale)[None, None] for part in planes)
        room = powers[:, None] * powers[None] + eps**2
        skew = abs2(real - real.swapaxes(0, 1)) + abs2(imag + imag.swapaxes(0, 1))
        # Written so that a NaN fails.
        is_sound = abs2(real) + abs2(imag) <= 1.02 * room
        is_sound &= skew <= _ASYMMETRY**2 * room + (8 * eps) ** 2
        return total(jnp.where(is_sound & (powers >= -eps)[None], 0, 1).astype(powers.dtype))

    @kernel
    def verdict(faults: Array, powers: Array, scale: Array) -> Array:
        live = total((powers > _DEAD_POWER).astype(powers.dtype))
        return (total(faults) == 0) & (scale > 0) & (live > num_sources)

    powers, scale = relative_powers(planes[0])
    is_valid = verdict(faults(planes, powers, scale), powers, scale)
    return jnp.where(is_valid, scale, 1), is_valid


@kernel
def _normalize(planes: Planes, scale: Array, is_valid: Array) -> Planes:
    real, imag = (part * (0.5 / scale)[None, None] for part in planes)
    return (
        jnp.where(is_valid[None, None], real + real.swapaxes(0, 1), identity(len(real))),
        jnp.where(is_valid[None, None], imag - imag.swapaxes(0, 1), 0),
    )
