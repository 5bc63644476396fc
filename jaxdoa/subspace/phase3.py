"""A third, closed-form phase: one scoring step of the noise likelihood. It is not in the paper."""

import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    diagonal,
    epsilon,
    identity,
    matmul,
    matvec,
    projected_diagonal,
)
from jaxdoa.subspace.fit import Fit, finish, noise_ceiling, whiten, whitened_subspace
from jaxdoa.subspace.methods import ClosedForm
from jaxdoa.subspace.normalization import NormalizedCov
from jaxdoa.subspace.two_phase import estimate_noise, masked_subspace

_LEAST_SHARE_OF_CEILING = 0.3  # A power near zero would give one sensor all the weight.
_LEAST_CORRECTION = 0.1  # The step is linear, and could make a power negative.


class Phase3(ClosedForm):
    """Correct phase 2's noise powers, whose error grows with the signal's power."""

    name = "phase3"
    is_consistent = True

    def fit(self, cov: NormalizedCov, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        noise, fallback = estimate_noise(cov, masked_subspace(cov, num_sources).basis)
        ceiling, is_regular = noise_ceiling(cov)
        clipped = jnp.clip(noise, _LEAST_SHARE_OF_CEILING * ceiling, ceiling)
        noise = jnp.where(is_regular[None], clipped, noise)
        whitened, _ = whiten(cov, noise)
        noise = corrected_noise(noise, whitened, top_eigenpairs(whitened, num_sources).vectors)
        return finish(cov, whitened_subspace(cov, noise, num_sources), noise, fallback)


def corrected_noise(noise: Array, whitened: Array, basis: Array) -> Array:
    """Times the factors d that best explain the noise subspace: ``(Π ∘ Π*) d = diag(Π R Π)``.

    A small ridge holds d at one where the equations do not fix it, as when ``(M - L)² < M``.
    """
    projector = identity(len(basis)) - matmul(basis, adjoint(basis))
    excess = projected_diagonal(basis, whitened) - diagonal(projector)
    ridge = jnp.full_like(excess, epsilon(excess) ** 0.5)
    factors = 1 + matvec(invert(add_diagonal(abs2(projector), ridge))[0], excess)
    return noise * jnp.maximum(factors, _LEAST_CORRECTION)
