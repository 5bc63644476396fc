"""Inverses of small matrices whose last axis counts trials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.linalg.fusion import fusion_barrier, kernel, repeat
from jaxdoa.linalg.lapack import on_each_matrix
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    congruence,
    diagonal,
    first_minimum,
    identity,
    indices,
    matmul,
    pack_hermitian,
    paired,
    total,
    trials_first,
    trials_last,
    unpack_hermitian,
)

_MAX_SWEPT_SIZE = 40  # A larger matrix fills the vector registers by itself.


@jax.custom_jvp
def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse of positive definite matrices, and the log-determinant: NaN for any other."""
    powers = diagonal(matrix)
    balance = 1 / jnp.sqrt(powers)
    balanced = congruence(matrix, balance)
    inverse, log_determinant = (_swept if len(matrix) <= _MAX_SWEPT_SIZE else _factored)(balanced)
    return congruence(inverse, balance), log_determinant + total(jnp.log(powers))


def _swept(matrix: Array) -> tuple[Array, Array]:
    """Goodnight's sweep operator, which keeps a matrix Hermitian, on ``Re A + Im A``."""
    is_complex = jnp.iscomplexobj(matrix)

    @kernel
    def cross(packed: Array, step: Array) -> Array:
        both = paired(packed[:, step], packed[step])
        return jnp.where(indices(both, 1) == step, -1, both)

    def sweep(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        packed, log_determinant = state
        column, row = cross(packed, step)
        share = fusion_barrier(0.5 / packed[step, step])[None]
        update = ((column + row) * share)[:, None] * row[None]
        if is_complex:
            update += ((column - row) * share)[:, None] * column[None]
        in_cross = (indices(packed, 0) == step) | (indices(packed, 1) == step)
        return jnp.where(in_cross, 0, packed) - update, log_determinant - jnp.log(2 * share[0])

    packed = pack_hermitian(matrix) if is_complex else matrix
    packed, log_determinant = repeat(len(matrix), sweep, (packed, jnp.zeros_like(packed[0, 0])))
    return unpack_hermitian(-packed) if is_complex else -packed, log_determinant


def _factored(matrix: Array) -> tuple[Array, Array]:
    """By Cholesky's factor, one matrix at a time: these are too large to share a cache."""

    def factor_and_inverse(matrices: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(matrices, symmetrize_input=False)
        eye = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype), factor.shape)
        return factor, lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)

    factor, root = on_each_matrix(factor_and_inverse, trials_first(matrix))
    inverse = jnp.matmul(root.mT.conj(), root, precision=HIGHEST)
    return trials_last(inverse), 2 * jnp.log(diagonal(trials_last(factor))).sum(0)


@jax.custom_jvp
def inverse_diagonal(matrix: Array, is_wanted: Array) -> tuple[Array, Array]:
    """The diagonal of `invert`'s inverse, and whether the matrix is definite.

    For large matrices it is worked out only in the trials where it is wanted.
    """
    if len(matrix) <= _MAX_SWEPT_SIZE or target.platform() != "cpu":
        inverse, log_determinant = invert(matrix)
        return diagonal(inverse), jnp.isfinite(log_determinant)

    def of_one(matrix: Array) -> Array:
        balance = lax.rsqrt(matrix.diagonal().real)
        factor = lax.linalg.cholesky(congruence(matrix, balance), symmetrize_input=False)
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        return (
            abs2(lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)).sum(0)
            * balance**2
        )

    def if_wanted(trial: tuple[Array, Array]) -> Array:
        return lax.cond(trial[1], of_one, lambda one: jnp.ones_like(one[0].real), trial[0])

    found = lax.map(if_wanted, trials_first((matrix, is_wanted))).T
    return found, jnp.isfinite(found).all(0)


@inverse_diagonal.defjvp
def _diagonal_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> Any:
    inverse, log_determinant = invert(primals[0])
    finite = jnp.where(jnp.isfinite(log_determinant)[None, None], inverse, 0)
    change = -(matmul(finite, tangents[0]) * finite.conj()).real.sum(1)
    no_change = np.zeros(log_determinant.shape, jax.dtypes.float0)
    return (diagonal(inverse), jnp.isfinite(log_determinant)), (change, no_change)


def invert_general(matrix: Array) -> Array:
    """The inverse of any real matrices, by Gauss-Jordan elimination with row exchanges."""
    size = len(matrix)
    if size == 1:
        return 1 / matrix

    def eliminate(step: Array, rows: Array) -> Array:
        index = indices(rows)
        sizes = jnp.where(index[:, 0] >= step, -abs(lax.stop_gradient(rows[:, step])), 1)
        is_pivot = index.astype(rows.dtype) == first_minimum(sizes)[None, None]
        pivot_row = kernel(lambda rows, mask: total(jnp.where(mask, rows, 0)))(rows, is_pivot)
        pivot_row /= pivot_row[step][None]
        rows = jnp.where(is_pivot, rows[step][None], rows)
        cleared = rows - rows[:, step][:, None] * pivot_row[None]
        return jnp.where(index == step, pivot_row[None], cleared)

    eye = jnp.broadcast_to(identity(size), matrix.shape).astype(matrix.dtype)
    return repeat(size, eliminate, jnp.concatenate([matrix, eye], axis=1))[:, size:]


@invert.defjvp
def _inverse_derivative(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_determinant = invert(primals[0])
    finite = jnp.where(jnp.isfinite(log_determinant)[None, None], inverse, 0)
    left = matmul(finite, tangents[0])
    trace = jnp.where(identity(len(left)), left.real, 0).sum((0, 1))
    return (inverse, log_determinant), (-matmul(left, finite), trace)
