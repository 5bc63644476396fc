"""IMLSE and ILSSE (Liao, Chan, Huang and Guo 2016): alternate between subspace and noise.

Each step is written with the noise projector Π, as a sum of small terms. The textbook form,
``diag(R - B Bᴴ)``, is the same number but cancels to nothing in complex64 at high SNR.
"""

import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import abs2, add_diagonal, epsilon, projected_diagonal
from jaxdoa.subspace.fit import Subspace, subspace_of, whiten
from jaxdoa.subspace.fixed_point import FixedPoint
from jaxdoa.subspace.normalization import NormalizedCov


class Imlse(FixedPoint):
    """Maximum likelihood: ``B = Q^1/2 U (Λ - I)^1/2`` from the eigenpairs of the whitened R."""

    name = "imlse"
    is_consistent = True

    def step(self, cov: NormalizedCov, noise: Array, num_sources: int) -> tuple[Subspace, Array]:
        """See `FixedPoint`."""
        whitened, weights = whiten(cov, noise)
        pairs = top_eigenpairs(whitened, num_sources)
        kept = (abs2(pairs.vectors) * jnp.minimum(pairs.values, 1)[None]).sum(1)
        noise *= projected_diagonal(pairs.vectors, whitened) + kept
        return subspace_of(cov, pairs, weights), jnp.maximum(noise, epsilon(noise) * cov.powers)


class Ilsse(FixedPoint):
    """Least squares: ``B = U Λ^1/2`` from the eigenpairs of ``R - Q``."""

    name = "ilsse"
    is_consistent = True

    def step(self, cov: NormalizedCov, noise: Array, num_sources: int) -> tuple[Subspace, Array]:
        """See `FixedPoint`."""
        signal = add_diagonal(cov.matrix, jnp.where(cov.is_live, -noise, -1))
        pairs = top_eigenpairs(signal, num_sources)
        kept = (abs2(pairs.vectors) * jnp.minimum(pairs.values, 0)[None]).sum(1)
        noise += projected_diagonal(pairs.vectors, signal) + kept
        return subspace_of(cov, pairs), jnp.maximum(noise, 0)
