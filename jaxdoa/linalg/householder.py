"""Reduction of Hermitian matrices to real tridiagonal form by Householder reflections.

The matrix is held as the one real array ``Re A + Im A``, whose symmetric part is ``Re A`` and
whose antisymmetric part is ``Im A``. That halves the memory and the work of each update. A
complex vector is ``(2, M, B)``: its real and its imaginary part.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.fusion import fusion_barrier, is_unrolled, kernel, repeat
from jaxdoa.linalg.small import abs2, diagonal, epsilon, indices, paired, times_j, total

_MIN_TWO_STAGE_SIZE = 12  # From here on, a second loop on a smaller block repays its compilation.


class Tridiagonal(NamedTuple):
    """``A = H T Hᴴ``, with T Hermitian and H a product of reflections ``I - v vᴴ``."""

    main: Array  # (M, B)
    below: Array  # (M - 1, B): the real plus the imaginary part of the entries below the diagonal
    above: Array  # and of those above it
    reflectors: Array  # (M - 2, 2, M, B): each v


def tridiagonalize(packed: Array) -> Tridiagonal:
    """Reduce ``packed = Re A + Im A``, whose largest entry is of order one.

    Each step clears a row and a column, but a loop cannot shrink its arrays. So the steps come in
    stages, each on the corner that is left: as many as are worth compiling.
    """
    size = len(packed)
    stages = [size - 2] if size < _MIN_TWO_STAGE_SIZE else [2 * size // 5, size - 2 - 2 * size // 5]

    def reflect(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        v = _reflector(state[0], step)
        return _reflected(state[0], v), lax.dynamic_update_index_in_dim(state[1], v, step, 0)

    parts = []
    for steps in [1] * (size - 2) if is_unrolled(size) else stages:
        packed, vectors = repeat(steps, reflect, (packed, lax.broadcast(packed[0], (steps, 2))))
        done = steps if len(packed) > steps + 2 else None
        vectors = jnp.pad(vectors, ((0, 0), (0, 0), (size - len(packed), 0), (0, 0)))
        parts.append([*(diagonal(packed, offset)[:done] for offset in (0, -1, 1)), vectors])
        packed = packed[steps:, steps:]
    return Tridiagonal(*map(jnp.concatenate, zip(*parts, strict=True)))


def back_transform(form: Tridiagonal, vectors: Array) -> Array:
    """Turn eigenvectors ``(M, L, B)`` of T's magnitudes into those of A.

    Each step reflects, and turns the rows below by the phase that T has there.
    """

    @kernel
    def overlap(x: Array, v: Array) -> Array:
        return total((v[:1, :, None] * x - v[1:, :, None] * times_j(x)).swapaxes(0, 1))

    def reflect(done: Array, x: Array, reflectors: Array, turns: Array) -> Array:
        step = len(vectors) - 3 - done
        v, (cosine, sine) = fusion_barrier(reflectors[step]), turns[:, step, None, None, None]
        along = overlap(x, v)
        moved = x - v[:1, :, None] * along[:, None] - v[1:, :, None] * times_j(along)[:, None]
        turned = cosine * moved + sine * times_j(moved)
        return jnp.where(indices(x, 1) > step, turned, x)

    turns, x = _turns(form.below, form.above), paired(vectors, jnp.zeros_like(vectors))
    x = jnp.where(indices(x, 1) == len(vectors) - 1, turns[:, -1:, None] * vectors[None], x)
    return lax.complex(*repeat(len(vectors) - 2, reflect, x, form.reflectors, turns))


@kernel
def real_bands(main: Array, below: Array, above: Array) -> Array:
    """``(2, M, B)``: T's diagonal, and the size of each row's entry to the left of it."""
    left, above = (jnp.pad(band, ((1, 0), (0, 0))) for band in (below, above))
    off = jnp.sqrt((abs2(left) + abs2(above)) / 2 + epsilon(main) ** 4) * (indices(left) > 0)
    return paired(main, off)


@kernel
def _turns(below: Array, above: Array) -> Array:
    # An entry of zero would have no phase. This is far below rounding.
    below = jnp.where(abs(below) < epsilon(above) ** 2, epsilon(above) ** 2, below)
    parts, others = paired(below + above, below - above), paired(below - above, below + above)
    return parts / jnp.sqrt(abs2(parts) + abs2(others))


def _reflector(packed: Array, step: Array) -> Array:
    """The v that clears a column below the entry next to the diagonal, which is its head."""

    @kernel
    def column_below(packed: Array, step: Array) -> Array:
        column, row = packed[:, step], packed[step]
        x = paired(column + row, column - row) / 2
        index, least = indices(x, 1), epsilon(x) ** 2
        # A head of zero would have no phase. This is far below rounding.
        is_faint = (index == step + 1) & (abs(x) < least)
        return jnp.where(index > step, jnp.where(is_faint, least, x), 0)

    @kernel
    def lengths(x: Array, step: Array) -> Array:
        power = total(abs2(x[0]) + abs2(x[1]))
        return jnp.sqrt(paired(power, abs2(x[0, step + 1]) + abs2(x[1, step + 1])))

    @kernel
    def factors(lengths: Array) -> Array:
        norm, head = lengths
        return paired(head + norm, head) / (head * jnp.sqrt(norm * (norm + head)))[None]

    x = column_below(packed, step)
    of_head, of_rest = factors(lengths(x, step))
    return fusion_barrier(
        x * jnp.where(indices(x, 1) == step + 1, of_head[None, None], of_rest[None, None])
    )


def _reflected(packed: Array, v: Array) -> Array:
    """``A - v wᴴ - w vᴴ`` with ``w = A v - (vᴴ A v / 2) v``."""
    product = _times(packed, v)
    half = kernel(lambda v, p: total(v[0] * p[0] + v[1] * p[1]) / 2)(v, product)
    w = product - half[None, None] * v
    return packed - _outer(v, w) - _outer(w, v)


@kernel
def _times(packed: Array, v: Array) -> Array:
    plus, minus = (paired(v[0] - sign * v[1], v[1] + sign * v[0])[:, :, None] for sign in (1, -1))
    return total((packed.swapaxes(0, 1)[None] * plus + packed[None] * minus).swapaxes(0, 1)) / 2


def _outer(left: Array, right: Array) -> Array:
    """``Re + Im`` of ``left rightᴴ``."""
    minus, plus = (right[0] - right[1])[None], (right[0] + right[1])[None]
    return left[0][:, None] * minus + left[1][:, None] * plus
