"""Reduction of Hermitian matrices to real tridiagonal form by Householder reflections.

The matrix is held as the one real array ``Re A + Im A``, whose symmetric part is ``Re A`` and
whose antisymmetric part is ``Im A``. That halves the memory and the work of each update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import Planes, abs2, diagonal, epsilon, total

_MIN_TWO_STAGE_SIZE = 7


class Tridiagonal(NamedTuple):
    """``A = H D T Dᴴ Hᴴ``, with T real, D a diagonal of phases and H a product of reflections."""

    main: Array  # (M, B)
    off: Array  # (M - 1, B), not negative
    turns: Array  # (M - 1, B), the ratio of each of D's entries to the one before it
    reflectors: list[Planes]  # (steps, rows, B) a stage: each v of a reflection I - v vᴴ


def tridiagonalize(packed: Array) -> Tridiagonal:
    """Reduce ``packed = Re A + Im A``, whose largest entry is of order one.

    Each step clears a row and a column, but a loop cannot shrink its arrays. So there are two
    loops, the second on the corner that is left; more would cost more to compile than they save.
    """
    size = len(packed)
    first = 2 * size // 5 if size >= _MIN_TWO_STAGE_SIZE else 0
    bands, reflectors = [], []
    for steps in filter(None, (first, size - 2 - first)):
        packed, vectors = lax.scan(_reflect, packed, jnp.arange(steps, dtype=jnp.uint32))
        reflectors.append(vectors)
        done = steps if len(packed) > steps + 2 else None
        bands.append([diagonal(packed, offset)[:done] for offset in (0, -1, 1)])
        packed = packed[steps:, steps:]
    main, below, above = (jnp.concatenate(band) for band in zip(*bands, strict=True))
    off, turns = _polar((below + above) / 2, (below - above) / 2)
    return Tridiagonal(main, off, lax.complex(*turns), reflectors)


def back_transform(form: Tridiagonal, vectors: Array) -> Array:
    """Turn eigenvectors ``(M, L, B)`` of T into those of A."""

    def advance(phase: Array, turn: Array) -> tuple[Array, Array]:
        return phase * turn, phase

    last, phases = lax.scan(advance, jnp.ones_like(form.turns[0]), form.turns)
    phases = jnp.concatenate([phases, last[None]])

    def reflect(x: Planes, v: Planes) -> tuple[Planes, None]:
        (a, b), (c, d) = (part[:, None] for part in v), (part[None] for part in _overlap(v, x))
        return (x[0] - a * c + b * d, x[1] - a * d - b * c), None

    def joined(*stages: Array) -> Array:
        rows = len(vectors)
        return jnp.concatenate(
            [jnp.pad(v, ((0, 0), (rows - v.shape[1], 0), (0, 0))) for v in stages]
        )

    start = (phases.real[:, None] * vectors, phases.imag[:, None] * vectors)
    reflectors = jax.tree.map(joined, *form.reflectors)
    return lax.complex(*lax.scan(reflect, start, reflectors, reverse=True)[0])


def _reflect(packed: Array, step: Array) -> tuple[Array, Planes]:
    """Clear one column: ``A - v wᴴ - w vᴴ`` with ``w = A v - (vᴴ A v / 2) v``."""
    v = _reflector(packed, step)
    w = _companion(v, _times(packed, v))
    return packed - _outer(v, w) - _outer(w, v), v


def _polar(real: Array, imag: Array) -> tuple[Array, Planes]:
    power = abs2(real) + abs2(imag)
    is_zero = power < 100 * jnp.finfo(power.dtype).tiny
    size = jnp.sqrt(power)
    return size, (jnp.where(is_zero, 1, real / size), jnp.where(is_zero, 0, imag / size))


def _reflector(packed: Array, step: Array) -> Planes:
    index = jnp.arange(packed.shape[0], dtype=step.dtype)[:, None]

    @kernel
    def column_below(packed: Array, step: Array) -> Planes:
        column, row = packed[:, step], packed[step]
        half = jnp.where(index > step, 0.5, 0).astype(packed.dtype)
        return half * (column + row), half * (column - row)

    @kernel
    def factors(x: Planes, step: Array) -> tuple[Array, Array]:
        power = total(abs2(x[0]) + abs2(x[1]))
        norm = jnp.sqrt(power)
        head = jnp.sqrt(abs2(x[0][step + 1]) + abs2(x[1][step + 1]))
        is_clear = power < epsilon(power) ** 3
        return norm, jnp.where(is_clear, 0, 1 / jnp.sqrt(power + norm * head))

    @kernel
    def assemble(x: Planes, norm: Array, scale: Array, step: Array) -> Planes:
        _, phase = _polar(x[0][step + 1], x[1][step + 1])
        real, imag = (
            (part + jnp.where(index == step + 1, (norm * unit)[None], 0)) * scale[None]
            for part, unit in zip(x, phase, strict=True)
        )
        return real, imag

    x = column_below(packed, step)
    return assemble(x, *factors(x, step), step)


@kernel
def _times(packed: Array, v: Planes) -> Planes:
    minus, plus = (v[0] - v[1])[:, None], (v[0] + v[1])[:, None]
    transposed = packed.swapaxes(0, 1)
    return (
        total(transposed * minus + packed * plus) / 2,
        total(transposed * plus - packed * minus) / 2,
    )


def _companion(v: Planes, product: Planes) -> Planes:
    half = kernel(lambda v, p: total(v[0] * p[0] + v[1] * p[1]) / 2)(v, product)[None]
    return kernel(lambda v, p, half: (p[0] - half * v[0], p[1] - half * v[1]))(v, product, half)


def _outer(left: Planes, right: Planes) -> Array:
    """``Re + Im`` of ``left rightᴴ``."""
    minus, plus = (right[0] - right[1])[None], (right[0] + right[1])[None]
    return left[0][:, None] * minus + left[1][:, None] * plus


@kernel
def _overlap(v: Planes, x: Planes) -> Planes:
    a, b = (part[:, None] for part in v)
    return total(a * x[0] + b * x[1]), total(a * x[1] - b * x[0])
