"""Algorithm 1 of Esfandiari, Vorobyov, Alibani and Karimi (2019)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.small import Planes, abs2, add_diagonal, epsilon, least_entry, matvec, total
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
    hollow = add_diagonal(cov.matrix, jnp.where(cov.is_live, -cov.powers, -1))
    return subspace_of(cov, top_eigenpairs(hollow, num_sources))


def estimate_noise(cov: Screened, basis: Array) -> tuple[Array, Array]:
    """``Q = σ² I + diag(R) - R_kk I``, where sensor k is the quietest live one.

    ``σ² = e_kᵀ R Π e_k / e_kᵀ Π e_k``, and Π projects on the noise subspace. Also returns the
    trials whose σ² is not positive, which get ``1 / [R⁻¹]_mm`` instead.
    """
    is_quietest, least_power = least_entry(jnp.where(cov.is_live, cov.powers, jnp.inf))
    least_noise = _least_noise(cov.planes, basis, is_quietest, least_power)
    noise = (cov.powers - least_power[None]) + least_noise[None]

    def with_fallback() -> Array:
        ceiling, is_regular = noise_ceiling(cov)
        level = lax.cond(is_regular.all(), lambda: ceiling, lambda: mean_noise(cov, basis))
        return jnp.where(fallback[None], jnp.where(is_regular[None], ceiling, level), noise)

    fallback = least_noise <= 16 * epsilon(least_power) * least_power
    return lax.cond(fallback.any(), with_fallback, lambda: noise), fallback


def _least_noise(planes: Planes, basis: Array, is_quietest: Array, least_power: Array) -> Array:
    """With ``Π = I - U Uᴴ``, σ² needs only row k of R and row k of U."""

    @kernel
    def rows(is_chosen: Array, *matrices: Array) -> list[Array]:
        return [total(jnp.where(is_chosen[:, None], matrix, 0)) for matrix in matrices]

    real, imag, of_basis = rows(is_quietest, *planes, basis)
    echo = matvec(basis.swapaxes(0, 1), lax.complex(real, imag))
    outside = jnp.maximum(1 - total(abs2(of_basis)), epsilon(real))
    return (least_power - total((echo * of_basis.conj()).real)) / outside
