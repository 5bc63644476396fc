"""The largest eigenpairs of real tridiagonal matrices: bisection, then inverse iteration.

``bands (2, M, B)`` holds the diagonal, and each row's entry to the left of it: zero for the first.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel, repeat
from jaxdoa.linalg.small import abs2, epsilon, gram_schmidt, identity, indices, total

_RESIDUAL_EPSILONS = 16  # What rounding leaves in the residual of an exact eigenvector.
_STAND_OFF_EPSILONS = 4  # A shift exactly at an eigenvalue would give a zero pivot.
_FURTHER_STEPS = 4  # Of inverse iteration, for a trial that failed its first check.


@kernel
def spectral_bound(bands: Array) -> Array:
    """Gershgorin's bound on the size of any eigenvalue; positive even for a zero matrix."""
    main, off = bands
    rows = (abs(main[row]) + off[row - len(main) + 1] + off[row] for row in range(len(main)))
    return jnp.maximum(functools.reduce(jnp.maximum, rows), epsilon(main))


def count_above(bands: Array, shifts: Array) -> Array:
    """How many eigenvalues exceed each of ``shifts (L, B)``: the positive pivots of T - shift."""
    main, off = bands
    pivot = main[:1] - shifts
    count = (pivot >= 0).astype(main.dtype)
    for row in range(1, main.shape[0]):
        # A zero pivot makes the next one infinite and the one after it finite: still right.
        pivot = main[row : row + 1] - shifts - abs2(off[row : row + 1]) / pivot
        count += pivot >= 0
    return count


def bisect(bands: Array, count: int) -> Array:
    """The ``count`` largest eigenvalues, descending, of matrices with spectra in [-1, 1]."""
    steps = 0.5 ** np.arange(1, jnp.finfo(bands.dtype).nmant + 1, dtype=bands.dtype)

    def halve(index: Array, values: Array, bands: Array) -> Array:
        step, rank = jnp.asarray(steps)[index], indices(values).astype(values.dtype)
        return values + jnp.where(count_above(bands, values) > rank, step, -step)

    return repeat(len(steps), halve, jnp.zeros((count, bands.shape[-1]), bands.dtype), bands)


def inverse_iteration(bands: Array, values: Array) -> tuple[Array, Array]:
    """Orthonormal eigenvectors ``(M, L, B)``, and which trials' passed the accuracy check."""
    size, count = bands.shape[1], values.shape[0]
    reciprocals = _reciprocal_pivots(bands, values)
    # Any start will do that is unrelated to the problem and differs from column to column.
    pattern = np.cos(np.arange(1, size * count + 1) ** 2.0).reshape(size, count, 1)
    start = jnp.broadcast_to(pattern.astype(bands.dtype), reciprocals.shape)
    vectors = repeat(2, _iterate, start, bands, reciprocals)
    return vectors, _is_accurate(vectors, bands, values, _RESIDUAL_EPSILONS)


def iterated_further(bands: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Go on with vectors that may have failed the check; as `inverse_iteration` returns.

    They fail where tied eigenvalues are amplified unequally, so the shifts now stand a little off.
    """
    reciprocals = _reciprocal_pivots(bands, values + _STAND_OFF_EPSILONS * epsilon(values))
    finite = jnp.where(jnp.isfinite(vectors), vectors, 1)
    vectors = lax.fori_loop(
        0, _FURTHER_STEPS, lambda i, v: _iterate(i, v, bands, reciprocals), finite
    )
    return vectors, _is_accurate(vectors, bands, values, 2 * _RESIDUAL_EPSILONS)


def _iterate(_: Array, vectors: Array, bands: Array, reciprocals: Array) -> Array:
    solved = _backward(_forward(vectors, bands, reciprocals), bands, reciprocals)
    return gram_schmidt(solved, len(solved))  # It keeps the vectors of close eigenvalues apart.


def _is_accurate(vectors: Array, bands: Array, values: Array, epsilons: int) -> Array:
    errors = total(total(_errors(vectors, bands, values)))
    return errors < len(values) * (epsilons * epsilon(bands)) ** 2


def _running(step: Callable[[Array, int], Array], like: Array, rows: range) -> Array:
    """Every state of a recurrence over rows, as one kernel: each row works through its own past."""
    state, index = jnp.zeros_like(like), indices(like)
    for row in rows:
        state = jnp.where(index >= row if rows.step > 0 else index <= row, step(state, row), state)
    return state


@kernel
def _reciprocal_pivots(bands: Array, values: Array) -> Array:
    main, off = bands

    def factor(previous: Array, row: int) -> Array:
        pivot = main[row][None, None] - (values[None] + abs2(off[row])[None, None] * previous)
        return 1 / jnp.where(abs(pivot) < epsilon(main), epsilon(main), pivot)

    return _running(factor, main[:, None] - values[None], range(len(main)))


@kernel
def _forward(vectors: Array, bands: Array, reciprocals: Array) -> Array:
    off = bands[1]

    def substitute(previous: Array, row: int) -> Array:
        return (vectors[row][None] - off[row][None, None] * previous) * reciprocals[row][None]

    return _running(substitute, vectors, range(len(vectors)))


@kernel
def _backward(vectors: Array, bands: Array, reciprocals: Array) -> Array:
    off = bands[1]

    def substitute(previous: Array, row: int) -> Array:
        pull = off[(row + 1) % len(off)][None, None] * previous
        return vectors[row][None] - pull * reciprocals[row][None]

    return _running(substitute, vectors, range(len(vectors) - 1, -1, -1)) * epsilon(vectors)


@kernel
def _errors(vectors: Array, bands: Array, values: Array) -> Array:
    """``(L, L, B)``: each vector's squared residual, and each pair's squared overlap."""
    (main, off), size, squares = bands, len(vectors), jnp.zeros_like(values)
    for row in range(size):
        after = (row + 1) % size
        neighbours = off[row][None] * vectors[row - 1] + off[after][None] * vectors[after]
        squares += abs2(main[row][None] * vectors[row] + neighbours - values * vectors[row])
    overlaps = total(vectors[:, :, None] * vectors[:, None])
    return jnp.where(identity(len(values)), squares[None], abs2(overlaps))
