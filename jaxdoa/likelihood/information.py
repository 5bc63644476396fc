"""Fisher information, and the likelihood's gradient, of one snapshot. Trials are the last axis.

Everything is whitened by ``Q^-1/2``, and noise is measured by its logarithm. ``steering`` is
``(M, L, B)``; ``slopes (M, K L, B)`` holds its derivatives, one angle of all sources after another.
Products with ``C⁻¹`` are arranged so that nothing cancels at high SNR.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdoa.arrays.responses import Frame, Response
from jaxdoa.linalg.fusion import barrier_on_cpu
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    identity,
    matmul,
    orthonormalize,
    project_out,
    projected_diagonal,
    row_products,
    scaled,
    total,
)


class Score(NamedTuple):
    """A model's fit to a whitened covariance R."""

    cost: Array  # (B,) ln det C + tr(C⁻¹ R)
    gradient: Array  # (P, B)
    fisher: Array  # (P, P, B)
    strength: Array  # (L, B), each source's SNR after the others are nulled


class Within(NamedTuple):
    """The model inside the span U of ``steering = U T``. Each is ``(L, L, B)``."""

    inverse: Array  # (I + T P Tᴴ)⁻¹
    weighted: Array  # That, times T P
    signal: Array  # P Tᴴ, times that


def steering_and_slopes(response: Response, frame: Frame, weights: Array) -> tuple[Array, Array]:
    """The two arguments that every function below starts with."""
    vectors, slopes, *_ = response.local(frame, weights)
    return vectors, slopes.reshape(len(slopes), -1, slopes.shape[-1])


def source_filters(sources: Array) -> tuple[Array, Array, Array]:
    """For ``C = I + S Sᴴ``: ``C⁻¹ S``, ``(I + Sᴴ S)⁻¹`` and ``ln det C``."""
    gram = identity(sources.shape[1]) + matmul(adjoint(sources), sources)
    inner, log_determinant = invert(gram)
    return matmul(sources, inner), inner, log_determinant


def uncorrelated_score(
    steering: Array, slopes: Array, powers: Array, whitened: Array, with_gains: bool = False
) -> Score:
    """For a diagonal P. The parameters are angles, and logarithms of powers, noise and gains."""
    size, count, _ = steering.shape
    amplitudes = jnp.sqrt(powers)
    sources = scaled(steering, amplitudes[None])
    slopes = scaled(slopes, _per_angle(amplitudes, slopes, 0)[None])
    if count > size:  # Their Gram matrix is then singular, and worse conditioned than C is.
        precision, log_determinant = invert(identity(size) + matmul(sources, adjoint(sources)))
        filters, explained = matmul(precision, sources), identity(size) - precision
        inner = identity(count) - matmul(adjoint(sources), filters)
    else:
        filters, inner, log_determinant = source_filters(sources)
        explained = matmul(filters, adjoint(sources))
        precision = identity(size) - explained

    def solve(vectors: Array) -> Array:
        if count > size:
            return matmul(precision, vectors)
        return vectors - matmul(filters, matmul(adjoint(sources), vectors))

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
    r_filters = matmul(whitened, filters)  # R C⁻¹ S
    # 2 Re xᴴ C⁻¹ R C⁻¹ y, for each parameter.
    x_r_y = 2 * total((jnp.tile(r_filters, (1, repeats, 1)).conj() * solved_x).real)
    score = Score(
        # As a residual plus a penalty, tr(C⁻¹ R) is never made too small by inexact filters.
        log_determinant + total(residual) + total(x_r_y[-count:]),
        jnp.concatenate([2 * diagonal(yx) - x_r_y, diagonal(precision) - residual]),
        _blocks(signal, cross, abs2(precision)),
        1 / diagonal(inner) - 1,
    )
    if not with_gains:
        return score
    # A gain's x is its sensor's unit vector, and its y that sensor's column of S Sᴴ.
    through_x, through_y = (matmul(sources, part[:count]) for part in (yx, yy))
    with_signal = 2 * (through_x * solved_y.conj() + through_y * solved_x.conj()).real
    twice = matmul(through_y[:, :count], adjoint(sources))  # S Sᴴ C⁻¹ S Sᴴ
    among = 2 * (abs2(explained) + (twice * precision.conj()).real)
    with_noise = 2 * (precision * explained.conj()).real
    gradient = 2 * (diagonal(explained) - row_products(sources, solve(r_filters)))
    return score._replace(
        gradient=jnp.concatenate([score.gradient, gradient]),
        fisher=_blocks(score.fisher, jnp.concatenate([with_signal, with_noise], axis=1), among),
    )


def correlated_score(
    steering: Array, slopes: Array, whitened: Array, loading: Array, with_gains: bool = False
) -> Score:
    """For a Hermitian P, at its best value: angles, noise and gains remain.

    Within the sources' span, R is loaded with ``loading (B,)`` times the noise.
    """
    basis, unmix = orthonormalize(steering)
    count = basis.shape[1]
    r_basis = matmul(whitened, basis)  # R U
    inside = add_diagonal(matmul(adjoint(basis), r_basis), jnp.tile(loading, (count, 1)))
    inverse, log_determinant = invert(inside)
    # Rounding can leave a beam that misses every source no power at all. That is no perfect fit.
    log_determinant = jnp.where(jnp.isfinite(log_determinant), log_determinant, jnp.inf)
    loads = matmul(inside - identity(count), adjoint(unmix))  # T P
    projector, weighted = (
        identity(len(basis)) - matmul(basis, adjoint(basis)),
        matmul(inverse, loads),
    )
    within = Within(inverse, weighted, matmul(adjoint(loads), weighted))
    fisher = correlated_fisher(basis, projector, slopes, within, steering if with_gains else None)

    leak = matmul(project_out(basis, r_basis), inverse)
    pull = matmul(leak, loads)
    angle_gradient = -2 * total((slopes.conj() * _per_angle(pull, slopes, 1)).real)
    gain_gradient = [-2 * row_products(pull, steering)] if with_gains else []
    outside = projected_diagonal(basis, whitened)
    loaded = scaled(matmul(basis, inverse), loading[None, None])
    noise_gradient = 1 - outside - row_products(basis + 2 * leak - loaded, basis)
    return Score(
        log_determinant + count + outside.sum(0),
        jnp.concatenate([angle_gradient, noise_gradient, *gain_gradient]),
        fisher,
        diagonal(matmul(unmix, loads)) / abs2(unmix).sum(1),
    )


def correlated_fisher(
    basis: Array, projector: Array, slopes: Array, model: Within, steering: Array | None = None
) -> Array:
    """Over angles, log noise powers and, given ``steering``, log gains; with P eliminated.

    P absorbs any change within the span of the basis, so only what ``projector`` leaves informs.
    """
    filters, outside = matmul(basis, model.weighted), project_out(basis, slopes)  # C⁻¹ A P, Π D
    signal = deterministic_fisher(outside, model.signal, projector, steering)
    cross = 2 * (outside * _per_angle(filters, slopes, 1).conj()).real
    within = matmul(basis, matmul(model.inverse, adjoint(basis)))
    count = slopes.shape[1]
    noise = abs2(projector) + 2 * (projector * within.conj()).real
    fisher = _blocks(signal[:count, :count], cross, noise)
    if steering is None:
        return fisher
    # C⁻¹ A P Aᴴ is I - C⁻¹, which a quiet sensor's large row of A does not swamp.
    with_noise = 2 * (projector * (identity(len(within)) - projector - within).conj()).real
    border = jnp.concatenate([signal[count:, :count], with_noise], axis=1)
    return _blocks(fisher, border, signal[count:, count:])


def deterministic_fisher(
    outside: Array, covariance: Array, projector: Array | None = None, steering: Array | None = None
) -> Array:
    """Over angles and, given ``steering``, log gains, for waveforms of sample covariance P.

    ``outside`` is what the ``projector`` on the noise subspace leaves of the slopes.
    """
    tiled = _per_angle(_per_angle(covariance, outside, 0), outside, 1)
    angles = 2 * (matmul(adjoint(outside), outside) * tiled.conj()).real
    if steering is None or projector is None:
        return angles
    carried = matmul(steering, covariance)
    cross = 2 * (outside * _per_angle(carried, outside, 1).conj()).real
    return _blocks(angles, cross, 2 * (projector * matmul(carried, adjoint(steering)).conj()).real)


def _per_angle(values: Array, slopes: Array, axis: int) -> Array:
    """Repeat what each source has for each of its angles."""
    return jnp.concatenate([values] * (slopes.shape[1] // values.shape[axis]), axis)


def _blocks(signal: Array, cross: Array, noise: Array) -> Array:
    cross, noise = barrier_on_cpu((cross, noise))  # A concatenation is not vectorised.
    top = jnp.concatenate([signal, cross.swapaxes(0, 1)], axis=1)
    return jnp.concatenate([top, jnp.concatenate([cross, noise], axis=1)])
