"""A third, closed-form phase: one scoring step of the noise likelihood. It is not in the paper."""

import jax.numpy as jnp
from jax import Array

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
from jaxdoa.runtime.batching.stage import step
from jaxdoa.subspace.fit import Fit, Noise, in_users_units, noise_ceiling, signal_subspace, whiten
from jaxdoa.subspace.methods import ClosedForm
from jaxdoa.subspace.normalization import NormalizedCov
from jaxdoa.subspace.two_phase import first_phase

_LEAST_SHARE_OF_CEILING = 0.3  # A power near zero would give one sensor all the weight.
_LEAST_CORRECTION = 0.1  # The step is linear, and could make a power negative.


class Phase3(ClosedForm):
    """Correct phase 2's noise powers, whose error grows with the signal's power."""

    name = "phase3"
    is_consistent = True

    def fit(self, cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        first, noise = first_phase(cov, powers, num_sources)
        noise = _under_ceiling(cov, noise)
        second, _ = signal_subspace(cov, noise, Noise.WHITENED, num_sources)
        noise, reported = _corrected(cov, noise, second.basis)
        third, _ = signal_subspace(cov, noise, Noise.WHITENED, num_sources)
        return first._replace(subspace=third, noise=reported)


@step
def _under_ceiling(cov: NormalizedCov, noise: Array) -> Array:
    ceiling, is_regular = noise_ceiling(cov)
    clipped = jnp.clip(noise, _LEAST_SHARE_OF_CEILING * ceiling, ceiling)
    return jnp.where(is_regular[None], clipped, noise)


@step
def _corrected(cov: NormalizedCov, noise: Array, basis: Array) -> tuple[Array, Array]:
    noise = corrected_noise(noise, whiten(cov, noise)[0], basis)
    return noise, in_users_units(cov, noise)


def corrected_noise(noise: Array, whitened: Array, basis: Array) -> Array:
    """Times the factors d that best explain the noise subspace: ``(Π ∘ Π*) d = diag(Π R Π)``.

    A small ridge holds d at one where the equations do not fix it, as when ``(M - L)² < M``.
    """
    projector = identity(len(basis)) - matmul(basis, adjoint(basis))
    excess = projected_diagonal(basis, whitened) - diagonal(projector)
    ridge = jnp.full_like(excess, epsilon(excess) ** 0.5)
    factors = 1 + matvec(invert(add_diagonal(abs2(projector), ridge))[0], excess)
    return noise * jnp.maximum(factors, _LEAST_CORRECTION)
