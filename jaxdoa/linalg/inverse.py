"""Inverses of small positive definite matrices whose last axis counts trials."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import congruence, diagonal, identity, matmul, pack, unpack


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant; the latter is NaN unless the matrix is definite.

    This is Goodnight's (1979) sweep operator, which keeps a matrix Hermitian, applied to the real
    array ``Re A + Im A``. A positive definite matrix needs no row exchanges.
    """
    size = matrix.shape[0]
    is_complex = jnp.iscomplexobj(matrix)
    index = jnp.arange(size, dtype=jnp.uint32)[:, None]
    powers = diagonal(matrix)
    balance = 1 / jnp.sqrt(powers)

    @kernel
    def cross(packed: Array, step: Array) -> tuple[Array, Array, Array]:
        pivot = packed[step, step]
        column, row = (jnp.where(index == step, -1, x) for x in (packed[:, step], packed[step]))
        share = (0.5 / pivot)[None]
        return (
            jnp.stack([column, row]),
            jnp.stack([column + row, column - row]) * share[None],
            pivot,
        )

    def sweep(packed: Array, step: Array) -> tuple[Array, Array]:
        (column, row), (real, imag), pivot = cross(packed, step)
        update = real[:, None] * row[None]
        if is_complex:
            update += imag[:, None] * column[None]
        in_cross = (index == step)[:, None] | (index == step)[None]
        return jnp.where(in_cross, 0, packed) - update, pivot

    packed = congruence(pack(matrix) if is_complex else matrix, balance)
    packed, pivots = lax.scan(sweep, packed, index[:, 0])
    packed = congruence(-packed, balance)
    return unpack(packed) if is_complex else packed, jnp.log(pivots * powers).sum(0)


@invert.defjvp
def _inverse_derivative(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_determinant = invert(primals[0])
    finite = jnp.where(jnp.isfinite(log_determinant)[None, None], inverse, 0)
    left = matmul(finite, tangents[0])
    trace = jnp.where(identity(len(left)), left.real, 0).sum((0, 1))
    return (inverse, log_determinant), (-matmul(left, finite), trace)
