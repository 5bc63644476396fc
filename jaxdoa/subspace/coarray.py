"""Coarray MUSIC (Pal and Vaidyanathan 2010), which finds more sources than there are sensors.

For uncorrelated sources, R depends only on the separation of two sensors. Its mean at each
separation fills the Toeplitz covariance T of a longer, virtual ULA. Unequal noise touches only
separation zero, so in T it is uniform.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import HIGHEST, epsilon, scaled, total
from jaxdoa.subspace.fit import Fit, finish, subspace_of
from jaxdoa.subspace.normalization import normalize_cov


def coarray_music(pairs: Array, covariance: Array, num_sources: int) -> Fit:
    """The subspace is the virtual ULA's; the noise powers are the real sensors'."""
    cov, size = normalize_cov(covariance, num_sources=1), len(pairs)
    is_live = cov.is_live.astype(cov.scale.dtype)

    def over_pairs(matrix: Array) -> Array:
        return jnp.einsum("vmn,mnb->vb", pairs.astype(matrix.dtype), matrix, precision=HIGHEST)

    counts = over_pairs(is_live[:, None] * is_live[None])
    correlations = scaled(over_pairs(cov.matrix), 1 / jnp.maximum(counts, 1))
    lags = np.arange(size)[:, None] - np.arange(size)
    toeplitz = jnp.concatenate([correlations[:0:-1].conj(), correlations])[lags + size - 1]
    found = top_eigenpairs(toeplitz, num_sources)

    mean_power = correlations[0].real
    mean_noise = (size * mean_power - total(found.values)) / (size - num_sources)
    noise = jnp.maximum(cov.powers - (mean_power - mean_noise)[None], epsilon(counts))
    # A dead sensor can leave a separation that no pair has.
    found = found._replace(has_gap=found.has_gap & (counts > 0).all(0))
    return finish(cov, subspace_of(cov, found, jnp.ones_like(counts)), noise)
