"""The likelihood's derivatives for any parameters, each of which changes C by ``x yᴴ + y xᴴ``.

`information` has faster forms for independent noise. These serve where whitening mixes the sensors.
The arguments are whitened by the whole of Q, and shaped as they are there. Trials are last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.small import (
    adjoint,
    identity,
    matmul,
    orthonormalize,
    project_out,
    scaled,
    total,
)


class Changes(NamedTuple):
    """A column for each of P parameters."""

    x: Array  # (M, P, B)
    y: Array


class Gains(NamedTuple):
    """The whitened steering vectors as ``sensing @ steering``, in which a gain scales a column."""

    sensing: Array  # (M, M, B)
    steering: Array  # (M, L, B)


def joined(*parts: Changes) -> Changes:
    """The parameters of one after another."""
    return jax.tree.map(lambda *columns: jnp.concatenate(columns, 1), *parts)


def pair_changes(sensors: Array, pairs: Array) -> Changes:
    """Of the real and then the imaginary parts of Q at ``pairs (2, J)``.

    ``sensors (M, M, B)`` holds each sensor's unit vector, whitened.
    """
    first, second = (sensors.at[:, x].get(mode="clip") for x in pairs)
    return joined(Changes(first, second), Changes(lax.complex(-first.imag, first.real), second))


def fisher_of(changes: Changes, others: Changes | None = None) -> Array:
    """``tr(∂_i C ∂_j C)``. With ``others``, a further subspace's parts, also the mixed terms."""

    def products(x: Array, y: Array) -> tuple[Array, ...]:
        return tuple(matmul(adjoint(left), right) for left, right in ((y, x), (y, y), (x, x)))

    def traces(first: tuple[Array, ...], second: tuple[Array, ...]) -> Array:
        return 2 * (first[0] * second[0].swapaxes(0, 1) + first[1] * second[2].swapaxes(0, 1)).real

    own = products(*changes)
    if others is None:
        return traces(own, own)
    other = products(*others)
    return traces(own, jax.tree.map(jnp.add, own, other)) + traces(other, own)


def traces_of(x: Array, y: Array) -> Array:
    """``tr(x yᴴ + y xᴴ)`` for each column."""
    return 2 * total((y.conj() * x).real)


def whitened_sources(sources: Array) -> tuple[Array, Array]:
    """W with ``Wᴴ W = (I + S Sᴴ)⁻¹``, and ``W S``: an orthonormal basis of ``[I; Sᴴ]`` is both."""
    size = len(sources)
    eye = jnp.broadcast_to(identity(size), (size, size, sources.shape[-1])).astype(sources.dtype)
    both = adjoint(orthonormalize(jnp.concatenate([eye, adjoint(sources)]), passes=2)[0])
    return both[:, :size], both[:, size:]


def of_uncorrelated(
    steering: Array, slopes: Array, amplitudes: Array, noise: Changes, gains: Gains | None
) -> tuple[Array, Changes]:
    """The whitener of C; and whitened by it, the angles, log powers, noise and log gains."""
    repeats = slopes.shape[1] // len(amplitudes)
    whitener, sources = whitened_sources(scaled(steering, amplitudes[None]))
    slopes = matmul(whitener, scaled(slopes, jnp.tile(amplitudes, (repeats, 1))[None]))
    parts = [
        Changes(slopes, jnp.tile(sources, (1, repeats, 1))),
        Changes(sources / 2, sources),
        Changes(*(matmul(whitener, part) for part in noise)),
    ]
    if gains:
        carried = matmul(sources, adjoint(scaled(gains.steering, amplitudes[None])))
        parts.append(Changes(matmul(whitener, gains.sensing), carried))
    return whitener, joined(*parts)


def of_correlated(
    basis: Array, within: Array, loads: Array, slopes: Array, noise: Changes, gains: Gains | None
) -> tuple[Changes, Changes]:
    """The angles, noise and log gains: their parts outside the sources' span, and inside it.

    ``within (L, M, B)`` whitens C inside the span, and ``loads`` is its product with ``A P``.
    P absorbs all that lies wholly inside, so `fisher_of` the two parts has P eliminated.
    """

    def of_signal(x: Array, y: Array) -> tuple[Changes, Changes]:
        return Changes(project_out(basis, x), jnp.zeros_like(x)), Changes(jnp.zeros_like(y), y)

    parts = [of_signal(slopes, jnp.tile(loads, (1, slopes.shape[1] // len(loads), 1)))]
    if noise.x.shape[1]:
        outside, inside = (project_out(basis, x) for x in noise), (matmul(within, x) for x in noise)
        parts.append((Changes(*outside), Changes(*inside)))
    if gains:
        parts.append(of_signal(gains.sensing, matmul(loads, adjoint(gains.steering))))
    return joined(*(part[0] for part in parts)), joined(*(part[1] for part in parts))


def tied(values: Array, first: int, shares: Array) -> Array:
    """A gradient ``(P, B)`` or a Fisher matrix, once one parameter moves several by ``shares``."""
    stop = first + len(shares)

    def rows(values: Array) -> Array:
        summed = total(values[first:stop] * lax.expand_dims(shares, range(1, values.ndim - 1)))
        return jnp.concatenate([values[:first], summed[None], values[stop:]])

    return rows(values) if values.ndim == 2 else rows(rows(values).swapaxes(0, 1))
