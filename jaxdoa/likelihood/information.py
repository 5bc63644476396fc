"""Fisher information, and the likelihood's gradient, of one snapshot. Trials are the last axis.

Everything is whitened by ``Q^-1/2``, and noise is measured by its logarithm. ``steering`` is
``(M, L, B)``; ``slopes (M, K L, B)`` holds its derivatives, one angle of all sources after another.
Products with ``C⁻¹`` are arranged so that nothing cancels at high SNR.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    adjoint,
    diagonal,
    identity,
    matmul,
    orthonormalize,
    projected_diagonal,
    reject,
    scaled,
)


class Score(NamedTuple):
    """A model's fit to a whitened covariance R."""

    cost: Array  # (B,) ln det C + tr(C⁻¹ R)
    gradient: Array  # (P, B)
    fisher: Array  # (P, P, B)
    strength: Array  # (L, B), each source's SNR after the others are nulled


def uncorrelated_score(steering: Array, slopes: Array, powers: Array, whitened: Array) -> Score:
    """For a diagonal P. The parameters are angles, log source powers and log noise powers."""
    size, count, _ = steering.shape
    amplitudes = jnp.sqrt(powers)
    sources = scaled(steering, amplitudes[None])
    slopes = scaled(slopes, _per_angle(amplitudes, slopes, 0)[None])
    inner, log_determinant = invert(identity(count) + matmul(adjoint(sources), sources))
    filters = matmul(sources, inner)  # C⁻¹ times the sources

    def solve(vectors: Array) -> Array:
        return vectors - matmul(filters, matmul(adjoint(sources), vectors))

    precision = identity(size) - matmul(filters, adjoint(sources))
    # Each parameter changes C by x yᴴ + y xᴴ. A power's x is half its source, which is its y.
    solved_x = jnp.concatenate([solve(slopes), filters / 2], axis=1)
    x = jnp.concatenate([slopes, sources / 2], axis=1)
    repeats = x.shape[1] // count
    solved_y = jnp.tile(filters, (1, repeats, 1))
    yx = jnp.tile(matmul(adjoint(filters), x), (repeats, 1, 1))
    yy = jnp.tile(identity(count) - inner, (repeats, repeats, 1))
    xx = matmul(adjoint(solved_x), x)
    is_power = (jnp.arange(len(xx)) >= slopes.shape[1])[None, :, None]
    xx = jnp.where(is_power & ~is_power.swapaxes(0, 1), adjoint(xx), xx)
    signal = 2 * (yx * yx.swapaxes(0, 1) + yy * xx.swapaxes(0, 1)).real
    cross = 2 * (solved_x * solved_y.conj()).real

    residual = diagonal(solve(adjoint(solve(whitened))))
    echo = jnp.tile(matmul(whitened, filters), (1, repeats, 1))
    heard = 2 * (echo.conj() * solved_x).real.sum(0)
    return Score(
        # As a residual plus a penalty, tr(C⁻¹ R) is never made too small by inexact filters.
        log_determinant + residual.sum(0) + heard[-count:].sum(0),
        jnp.concatenate([2 * diagonal(yx) - heard, diagonal(precision) - residual]),
        _blocks(signal, cross, abs2(precision)),
        1 / diagonal(inner) - 1,
    )


def correlated_score(steering: Array, slopes: Array, whitened: Array) -> Score:
    """For a Hermitian P, at its best value (Jaffer 1988): angles and log noise powers remain."""
    basis, unmix = orthonormalize(steering)
    count = basis.shape[1]
    echo = matmul(whitened, basis)
    inside = matmul(adjoint(basis), echo)
    inverse, log_determinant = invert(inside)
    loads = matmul(inside - identity(count), adjoint(unmix))  # T P
    fisher = correlated_fisher(basis, slopes, loads, inverse)

    leak = matmul(reject(basis, echo), inverse)
    pull = _per_angle(matmul(leak, loads), slopes, 1)
    outside = projected_diagonal(basis, whitened)
    noise_gradient = 1 - outside - (abs2(basis) + 2 * (leak * basis.conj()).real).sum(1)
    return Score(
        log_determinant + count + outside.sum(0),
        jnp.concatenate([-2 * (slopes.conj() * pull).real.sum(0), noise_gradient]),
        fisher,
        diagonal(matmul(unmix, loads)) / abs2(unmix).sum(1),
    )


def correlated_fisher(basis: Array, slopes: Array, loads: Array, inverse: Array) -> Array:
    """Over angles and log noise powers, with a Hermitian P eliminated.

    For ``steering = U T``: ``basis`` is U, ``loads`` is ``T P`` and ``inverse`` is
    ``(I + T P Tᴴ)⁻¹``. P absorbs any change within the span of U, so only the rest informs.
    """
    projector = identity(len(basis)) - matmul(basis, adjoint(basis))
    outside = reject(basis, slopes)
    weighted = _per_angle(matmul(inverse, loads), slopes, 1)
    gram = matmul(adjoint(_per_angle(loads, slopes, 1)), weighted)
    angles = 2 * (matmul(adjoint(outside), outside) * gram.conj()).real
    cross = 2 * (outside * matmul(basis, weighted).conj()).real
    within = matmul(basis, matmul(inverse, adjoint(basis)))
    return _blocks(angles, cross, abs2(projector) + 2 * (projector * within.conj()).real)


def deterministic_fisher(basis: Array, slopes: Array, covariance: Array) -> Array:
    """Over the angles alone, for unknown waveforms whose sample covariance is P."""
    outside = reject(basis, slopes)
    tiled = _per_angle(_per_angle(covariance, slopes, 0), slopes, 1)
    return 2 * (matmul(adjoint(outside), outside) * tiled.conj()).real


def _per_angle(values: Array, slopes: Array, axis: int) -> Array:
    """Repeat what each source has for each of its angles."""
    return jnp.concatenate([values] * (slopes.shape[1] // values.shape[axis]), axis)


def _blocks(signal: Array, cross: Array, noise: Array) -> Array:
    top = jnp.concatenate([signal, cross.swapaxes(0, 1)], axis=1)
    return jnp.concatenate([top, jnp.concatenate([cross, noise], axis=1)])
