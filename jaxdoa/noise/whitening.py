"""Whiten covariances by the Cholesky factor of a noise covariance that is known up to its scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.checks import as_array
from jaxdoa.likelihood.model import batch_shape
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    congruence,
    epsilon,
    identity,
    matmul,
    row_powers,
    scaled,
    total,
)
from jaxdoa.linalg.square_roots import inverse_cholesky
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.subspace.fit import MOST_LOADED, Fit, loaded
from jaxdoa.subspace.normalization import normalize_cov
from jaxdoa.subspace.spans import spanned

_ROUNDING = 2  # Machine epsilons of each of R's powers.


class Whitening(NamedTuple):
    """For ``Q = L Lᴴ``, at a mean power of one. A dead sensor's rows and columns are zero."""

    whitener: Any  # (..., M, M): L⁻¹
    root: Any  # (..., M, M): L


def checked_noise_covariance(noise_covariance: Any, size: int) -> Array:
    """An array of shape ``(..., M, M)``."""
    noise = as_array("noise_covariance", noise_covariance)
    if noise.shape[-2:] != (size, size) or noise.dtype.kind == "b":
        raise ValueError(
            f"noise_covariance has shape {noise.shape} and type {noise.dtype}; pass numbers as "
            f"(..., {size}, {size}). Powers go on its diagonal, and a mask is a noise_model"
        )
    return noise


def whitened(covariance: Array, noise_covariance: Any) -> tuple[Array, Whitening]:
    """``L⁻¹ R L⁻ᴴ`` for a user's batches; zero, and so invalid, where either matrix is."""
    size = covariance.shape[-1]
    noise = checked_noise_covariance(noise_covariance, size)
    batch = batch_shape(cov=covariance.shape[:-2], noise_covariance=noise.shape[:-2])
    trials = tuple(broadcast_to(x, (*batch, size, size)) for x in (covariance, noise))
    return map_trials(_whitened, None, trials, batch, Footprint(4 * size**2))


def whitening_of(noise: Array, is_live: Array) -> tuple[Whitening, Array]:
    """Of ``(M, M, B)`` at the live sensors; and where it is Hermitian and has an inverse."""
    cov = normalize_cov(jnp.where(is_live[:, None] & is_live[None], noise, 0), 0)
    (matrix, loading), eye = loaded(cov), identity(len(noise))
    live = (is_live & cov.is_live).astype(loading.dtype)
    # Of the loaded matrix, as in `noise_ceiling`.
    precisions = total(abs2(inverse_cholesky(lax.stop_gradient(matrix))))
    is_regular = cov.is_valid & (cov.is_live | ~is_live).all(0)
    is_regular &= total(loading * precisions) < MOST_LOADED
    level = total(cov.powers * live) / jnp.maximum(total(live), 1)
    matrix = add_diagonal(scaled(cov.matrix, 1 / jnp.maximum(level, 1e-30)[None, None]), 1 - live)
    matrix = jnp.where(is_regular[None, None], matrix, eye)
    whitener = congruence(inverse_cholesky(matrix), live)
    return Whitening(whitener, matmul(matrix, adjoint(whitener))), is_regular


def _whitened(_: None, trials: tuple[Array, Array]) -> tuple[Array, Whitening]:
    cov = normalize_cov(trials[0], 1)
    whitening, is_regular = whitening_of(trials[1].astype(cov.matrix.dtype), cov.is_live)
    matrix = matmul(whitening.whitener, cov.times(adjoint(whitening.whitener)))
    # Whitening raises R's rounding too. White noise as strong hides it, and turns no eigenvector.
    rounding = _ROUNDING * epsilon(cov.scale) * total(cov.powers * total(abs2(whitening.whitener)))
    matrix = add_diagonal(matrix, lax.stop_gradient(rounding)[None] * cov.is_live)
    half = jnp.where(is_regular, cov.scale / 2, 0)
    return scaled(matrix + adjoint(matrix), half[None, None]), whitening


def at_sensors(fit: Fit, whitening: Whitening) -> Fit:
    """What was found in whitened covariances, in the terms of the sensors themselves.

    A `Subspace` has only a weight for each sensor, so it keeps the span and the noise powers.
    """
    footprint = Footprint(2 * fit.noise.shape[-1] ** 2)
    return map_trials(_at_sensors, None, (fit, whitening.root), fit.fallback.shape, footprint)


def _at_sensors(_: None, trials: tuple[Fit, Array]) -> Fit:
    fit, root = trials
    (basis, weights, status), powers = fit.subspace, row_powers(root)
    is_live = (weights > 0) & (powers > 0)
    basis = scaled(basis, (is_live / jnp.where(is_live, weights, 1))[:, None])
    weights = is_live * lax.rsqrt(jnp.where(is_live, powers, 1))
    subspace = spanned(scaled(matmul(root, basis), weights[:, None]), weights, status)
    level = total(fit.noise) / jnp.maximum(total(is_live.astype(powers.dtype)), 1)
    return fit._replace(subspace=subspace, noise=level[None] * powers)
