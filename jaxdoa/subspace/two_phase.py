"""Algorithm 1 of Esfandiari, Vorobyov, Alibani and Karimi (2019)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import epsilon, identity, least_entry, matvec, reject
from jaxdoa.subspace.fit import (
    Fit,
    Subspace,
    finish,
    mean_noise,
    noise_ceiling,
    subspace_of,
    whitened_subspace,
)
from jaxdoa.subspace.screening import Screened


def phase1(cov: Screened, num_sources: int) -> Fit:
    """The masked subspace, with the noise powers that it implies."""
    masked = masked_subspace(cov, num_sources)
    return finish(cov, masked, *estimate_noise(cov, masked.basis))


def phase2(cov: Screened, num_sources: int) -> Fit:
    """The whole algorithm."""
    masked = masked_subspace(cov, num_sources)
    noise, fallback = estimate_noise(cov, masked.basis)
    return finish(cov, whitened_subspace(cov, noise, num_sources), noise, fallback)


def masked_subspace(cov: Screened, num_sources: int) -> Subspace:
    """Zeroing R's diagonal removes the noise, and shifts every eigenvalue by the same amount."""
    # A dead sensor's eigenvalue goes below all others, where it cannot pass for a source.
    mask = jnp.where(cov.is_live, 0, -1)[None].astype(cov.matrix.dtype)
    hollow = jnp.where(identity(len(cov.matrix)), mask, cov.matrix)
    return subspace_of(cov, top_eigenpairs(hollow, num_sources))


def estimate_noise(cov: Screened, basis: Array) -> tuple[Array, Array]:
    """``Q = σ² I + diag(R) - R_kk I``, where sensor k is the quietest live one.

    ``σ² = e_kᵀ R Π e_k / e_kᵀ Π e_k``, and Π projects on the noise subspace. Also returns the
    trials whose σ² is not positive, which get ``1 / [R⁻¹]_mm`` instead.
    """
    is_quietest, least_power = least_entry(jnp.where(cov.is_live, cov.powers, jnp.inf))
    projected = reject(basis, is_quietest[:, None].astype(basis.dtype))[:, 0]
    numerator = jnp.where(is_quietest, matvec(cov.matrix, projected).real, 0).sum(0)
    denominator = jnp.where(is_quietest, projected.real, 0).sum(0)
    least_noise = numerator / jnp.maximum(denominator, epsilon(denominator))
    noise = (cov.powers - least_power[None]) + least_noise[None]

    def with_fallback() -> Array:
        ceiling, is_regular = noise_ceiling(cov)
        level = lax.cond(is_regular.all(), lambda: ceiling, lambda: mean_noise(cov, basis))
        return jnp.where(fallback[None], jnp.where(is_regular[None], ceiling, level), noise)

    fallback = least_noise <= 16 * epsilon(least_power) * least_power
    return lax.cond(fallback.any(), with_fallback, lambda: noise), fallback
