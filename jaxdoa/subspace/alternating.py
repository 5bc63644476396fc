"""IMLSE and ILSSE (Liao, Chan, Huang and Guo 2016): alternate between subspace and noise.

Each step is written with the noise projector Π, as a sum of small terms. The textbook form,
``diag(R - B Bᴴ)``, is the same number but cancels to nothing in complex64 at high SNR.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import abs2, add_diagonal, epsilon, projected_diagonal
from jaxdoa.subspace.fit import Subspace, noise_ceiling, subspace_of, whiten
from jaxdoa.subspace.normalization import NormalizedCov

# (covariance, noise powers, L) -> the subspace for those powers, and the next powers
Step = Callable[..., tuple[Subspace, Array]]


def initial_noise(cov: NormalizedCov) -> Array:
    """``1 / [R⁻¹]_mm``, or each sensor's whole power if R has no inverse."""
    ceiling, is_regular = noise_ceiling(cov)
    return jnp.where(cov.is_live, jnp.where(is_regular[None], ceiling, cov.powers), 0)


def imlse_step(cov: NormalizedCov, noise: Array, num_sources: int) -> tuple[Subspace, Array]:
    """Maximum likelihood: ``B = Q^1/2 U (Λ - I)^1/2`` from the eigenpairs of the whitened R."""
    whitened, weights = whiten(cov, noise)
    pairs = top_eigenpairs(whitened, num_sources)
    kept = (abs2(pairs.vectors) * jnp.minimum(pairs.values, 1)[None]).sum(1)
    noise *= projected_diagonal(pairs.vectors, whitened) + kept
    return subspace_of(cov, pairs, weights), jnp.maximum(noise, epsilon(noise) * cov.powers)


def ilsse_step(cov: NormalizedCov, noise: Array, num_sources: int) -> tuple[Subspace, Array]:
    """Least squares: ``B = U Λ^1/2`` from the eigenpairs of ``R - Q``."""
    signal = add_diagonal(cov.matrix, jnp.where(cov.is_live, -noise, -1))
    pairs = top_eigenpairs(signal, num_sources)
    kept = (abs2(pairs.vectors) * jnp.minimum(pairs.values, 0)[None]).sum(1)
    noise += projected_diagonal(pairs.vectors, signal) + kept
    return subspace_of(cov, pairs), jnp.maximum(noise, 0)


STEPS: dict[str, Step] = {"imlse": imlse_step, "ilsse": ilsse_step}


def has_settled(cov: NormalizedCov, before: Array, after: Array, tolerance: Array) -> Array:
    """Whether no noise power moved by more than its share ``tolerance``, or than rounding."""
    allowed = tolerance * after + 4 * epsilon(after) * cov.powers
    return ((abs(after - before) <= allowed) | ~cov.is_live).all(0) | ~cov.is_valid
