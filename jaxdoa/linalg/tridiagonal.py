"""The largest eigenpairs of real tridiagonal matrices: bisection, then inverse iteration."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import abs2, epsilon, total

_RESIDUAL_ROUNDINGS = 16


def spectral_bound(main: Array, off: Array) -> Array:
    """Gershgorin's bound on the size of any eigenvalue; positive even for a zero matrix."""
    padded = jnp.pad(off, ((1, 1), (0, 0)))
    return jnp.maximum((abs(main) + padded[1:] + padded[:-1]).max(0), epsilon(main))


def count_above(main: Array, off_squared: Array, shifts: Array) -> Array:
    """How many eigenvalues exceed each of ``shifts (L, B)``: the positive pivots of T - shift."""
    pivot = main[0][None] - shifts
    count = (pivot >= 0).astype(main.dtype)
    for row in range(1, main.shape[0]):
        # A zero pivot makes the next one infinite and the one after it finite: still right.
        pivot = main[row][None] - shifts - off_squared[row - 1][None] / pivot
        count += pivot >= 0
    return count


def bisect(main: Array, off_squared: Array, count: int) -> Array:
    """The ``count`` largest eigenvalues, descending, of matrices with spectra in [-1, 1]."""
    rank = np.arange(count, dtype=main.dtype)[:, None]

    def halve(values: Array, step: Array) -> tuple[Array, None]:
        return values + jnp.where(count_above(main, off_squared, values) > rank, step, -step), None

    steps = 0.5 ** np.arange(1, jnp.finfo(main.dtype).nmant + 1, dtype=main.dtype)
    return lax.scan(halve, jnp.zeros((count, main.shape[1]), main.dtype), jnp.asarray(steps))[0]


def inverse_iteration(main: Array, off: Array, values: Array) -> tuple[Array, Array]:
    """Orthonormal eigenvectors ``(M, L, B)``, and which trials' passed the accuracy check."""
    size, count = main.shape[0], values.shape[0]
    eps = epsilon(main)
    padded = jnp.pad(off, ((1, 1), (0, 0)))[:, None]
    before, after = padded[:-1], padded[1:]
    shifted = main[:, None] - values[None]
    zero = jnp.zeros_like(values)

    def factor(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - abs2(row[1]) * previous
        reciprocal = 1 / jnp.where(abs(pivot) < eps, eps, pivot)
        return reciprocal, reciprocal

    reciprocals = lax.scan(factor, zero, (shifted, before))[1]

    def substitute(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = row[0] - row[1] * previous
        return solved, solved

    def iterate(vectors: Array, _: None) -> tuple[Array, Array]:
        forward = lax.scan(substitute, zero, (vectors * reciprocals, before * reciprocals))[1]
        solved = lax.scan(substitute, zero, (forward, after * reciprocals), reverse=True)[1]
        return _orthonormalize(solved * eps)

    # Any start will do that is unrelated to the problem and differs from column to column.
    pattern = np.cos(np.arange(1, size * count + 1) ** 2.0).reshape(size, count, 1)
    start = jnp.broadcast_to(pattern.astype(main.dtype), shifted.shape)
    vectors, is_independent = lax.scan(iterate, start, length=2)

    neighbours = jnp.pad(vectors, ((1, 1), (0, 0), (0, 0)))
    residual = shifted * vectors + before * neighbours[:-2] + after * neighbours[2:]
    is_small = abs2(residual).sum((0, 1)) < count * (_RESIDUAL_ROUNDINGS * eps) ** 2
    return vectors, is_small & is_independent[-1]


@kernel
def _dot(left: Array, right: Array) -> Array:
    return total(left * right)


def _orthonormalize(vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, which keeps the vectors of close eigenvalues apart."""
    power = _dot(vectors, vectors)
    columns = []
    is_independent = jnp.ones(vectors.shape[-1], bool)
    for index in range(vectors.shape[1]):
        column, vectors = vectors[:, :1], vectors[:, 1:]
        left_over = _dot(column, column) if index else power[:1]
        is_independent &= left_over[0] > power[index] / 16
        column = column / jnp.sqrt(left_over)[None]
        columns.append(column)
        if vectors.shape[1]:
            vectors = vectors - column * _dot(column, vectors)[None]
    return jnp.concatenate(columns, axis=1), is_independent
