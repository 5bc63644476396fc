"""Judge each trial's covariance, and bring it to a form that no method can trip over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.checks import as_complex
from jaxdoa.linalg.fusion import barrier_in_order, fusion_barrier, if_any, kernel
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    as_real_rows,
    diagonal,
    epsilon,
    identity,
    largest,
    packed_matmul,
    thin_product,
    total,
    unpack_hermitian,
)

ASYMMETRY = 1e-3  # Allows for a matrix that was saved with four digits.
DEAD_POWER = 1e-20  # Of the largest. Its reciprocal must not overflow in single precision.
_MAX_LANE_SIZE = 40  # A larger matrix fills the vector registers by itself.
_MOST_COHERENCE = 1.02  # Squared. It cannot exceed one, but for a matrix's rounded digits.
_LIFT = 1.1  # Of the least shift that is sure to do. The margin leaves no sensor looking dead.
_ROUNDING = 8  # Machine epsilons of the largest power, by which a computed R can be asymmetric.


class NormalizedCov(NamedTuple):
    """A Hermitian matrix with no entry above one; the identity where the trial is invalid."""

    packed: Array  # (M, M, B): Re R + Im R
    scale: Array  # (B,), which turns powers back into the user's units; zero if invalid

    @property
    def matrix(self) -> Array:
        """R as complex numbers, which XLA never stores if they are taken apart again."""
        return unpack_hermitian(self.packed)

    @property
    def powers(self) -> Array:
        """``(M, B)``, its diagonal."""
        return diagonal(self.packed)

    @property
    def is_live(self) -> Array:
        """``(M, B)``, false for a sensor with no power."""
        return self.powers > DEAD_POWER

    @property
    def is_valid(self) -> Array:
        """``(B,)``."""
        return self.scale > 0

    def times(self, vectors: Array) -> Array:
        """``R V``."""
        if len(vectors) > _MAX_LANE_SIZE:
            return thin_product(as_real_rows(self.matrix), vectors)
        return packed_matmul(self.packed, vectors)


def normalize_cov(covariance: Array, num_sources: int) -> NormalizedCov:
    """Normalise by the largest power, and mark invalid trials and dead sensors."""
    # Real planes vectorise better than complex numbers, whose parts are interleaved.
    matrix = as_complex(covariance)
    planes = barrier_in_order((matrix.real, matrix.imag))
    # Every method is equivariant to scale, so holding it constant leaves derivatives exact.
    scale = _scale_if_valid(lax.stop_gradient(planes), num_sources)
    return NormalizedCov(_normalize(planes, scale), scale)


def normalize_hermitian(
    covariance: Array, num_sources: int, noise: Array | None = None
) -> tuple[NormalizedCov, Array]:
    """For a method that needs only eigenvectors; and how much ``noise``, or I, was added.

    A Hermitian matrix that is no covariance becomes one by that shift, which moves none of them.
    """
    matrix = as_complex(covariance)
    cov = normalize_cov(matrix, num_sources)

    def lifted() -> tuple[NormalizedCov, Array]:
        sums = lax.stop_gradient(abs(matrix.real) + abs(matrix.imag)).sum(1)
        unit = jnp.ones_like(sums) if noise is None else lax.stop_gradient(noise)
        unit = jnp.where(sums > DEAD_POWER**0.5 * sums.max(0)[None], unit, 0)
        # By Gershgorin's theorem, no eigenvalue is then negative.
        shift = _LIFT * jnp.where(unit > 0, sums / unit, 0).max(0)
        shift = jnp.where(cov.is_valid, 0, shift)
        return normalize_cov(add_diagonal(matrix, shift[None] * unit), num_sources), shift

    return if_any(~cov.is_valid, lifted, lambda: (cov, jnp.zeros_like(cov.scale)))


def _scale_if_valid(planes: tuple[Array, Array], num_sources: int) -> Array:
    eps = epsilon(planes[0])

    @kernel
    def faults(planes: tuple[Array, Array], powers: Array, unit: Array) -> Array:
        (real, imag), unit = planes, unit[None, None]
        room = powers[:, None] * powers[None] + eps**2
        skew = abs2((real - real.swapaxes(0, 1)) * unit) + abs2((imag + imag.swapaxes(0, 1)) * unit)
        # Written so that a NaN fails.
        is_sound = abs2(real * unit) + abs2(imag * unit) <= _MOST_COHERENCE * room
        is_sound &= skew <= ASYMMETRY**2 * room + (_ROUNDING * eps) ** 2
        return total(jnp.where(is_sound & (powers >= -eps)[None], 0, 1).astype(powers.dtype))

    @kernel
    def verdict(faults: Array, powers: Array, scale: Array) -> Array:
        live = total((powers > DEAD_POWER).astype(scale.dtype))
        return jnp.where((total(faults) == 0) & (live > num_sources) & (scale > 0), scale, 0)

    scale = kernel(lambda real: largest(diagonal(real)))(planes[0])
    powers = fusion_barrier(diagonal(planes[0]) / scale[None])
    return verdict(faults(planes, powers, 1 / scale), powers, scale)


@kernel
def _normalize(planes: tuple[Array, Array], scale: Array) -> Array:
    (real, imag), is_valid = planes, (scale > 0)[None, None]
    half = 0.5 / jnp.where(is_valid, scale[None, None], 1)
    packed = (real + imag) * half + (real - imag).swapaxes(0, 1) * half
    return jnp.where(is_valid, packed, identity(len(real)))
