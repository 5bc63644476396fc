"""Algorithm 1 of Esfandiari, Vorobyov, Alibani and Karimi (2019)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.linalg.fusion import if_any, is_on_lanes
from jaxdoa.linalg.small import (
    entry_at,
    epsilon,
    first_minimum,
    row_powers,
)
from jaxdoa.runtime.batching.stage import step, taking_steps
from jaxdoa.subspace.fit import (
    Fit,
    Noise,
    finish,
    mean_noise,
    noise_ceiling,
    power_outside,
    signal_subspace,
)
from jaxdoa.subspace.methods import ClosedForm
from jaxdoa.subspace.normalization import NormalizedCov

_ROUNDING = 16  # Machine epsilons of a sensor's power. A noise power below that is as good as zero.


class Phase1(ClosedForm):
    """The masked subspace, with the noise powers that it implies."""

    name = "phase1"
    is_consistent = keeps_fallback = takes_any_hermitian = True

    def fit(self, cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        return first_phase(cov, powers, num_sources)[0]


class Phase2(ClosedForm):
    """The whole algorithm."""

    name = "phase2"
    is_consistent = keeps_fallback = True

    def fit(self, cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
        """See `ClosedForm`."""
        is_traced_for_cpu = not taking_steps.value and target.platform() == "cpu"
        in_a_loop = is_traced_for_cpu and is_on_lanes(powers.shape[-1])
        return (_both_in_a_loop if in_a_loop else both_phases)(cov, powers, num_sources)


def both_phases(cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
    """Estimate the noise, and then whiten it."""
    fit, noise = first_phase(cov, powers, num_sources)
    return fit._replace(subspace=signal_subspace(cov, noise, Noise.WHITENED, num_sources)[0])


def first_phase(cov: NormalizedCov, powers: Array, num_sources: int) -> tuple[Fit, Array]:
    """Its findings, and its noise powers in the units of ``cov``."""
    # Zeroing R's diagonal removes the noise, and shifts every eigenvalue by the same amount.
    masked, _ = signal_subspace(cov, powers, Noise.SUBTRACTED, num_sources)
    fit, noise = _noise_outside(cov, masked.basis)
    return fit._replace(subspace=masked), noise


@step
def _noise_outside(cov: NormalizedCov, basis: Array) -> tuple[Fit, Array]:
    noise, fallback = estimate_noise(cov, basis)
    return finish(cov, None, noise, fallback), noise


def estimate_noise(cov: NormalizedCov, basis: Array) -> tuple[Array, Array]:
    """``Q = σ² I + diag(R) - R_kk I``, where sensor k is the quietest live one.

    ``σ² = e_kᵀ R Π e_k / e_kᵀ Π e_k``, and Π projects on the noise subspace. Also returns the
    trials whose σ² is not positive, which get ``1 / [R⁻¹]_mm`` instead.
    """
    quietest = first_minimum(jnp.where(cov.is_live, lax.stop_gradient(cov.powers), jnp.inf))
    outside = power_outside(cov, basis)  # diag(R Π)
    share = jnp.maximum(1 - row_powers(basis), epsilon(outside))  # diag(Π)
    least_noise, least_power = entry_at(outside / share, quietest), entry_at(cov.powers, quietest)
    noise = (cov.powers - least_power[None]) + least_noise[None]

    def with_fallback() -> Array:
        ceiling, is_regular = noise_ceiling(cov, fallback)
        stand_in = jnp.where(is_regular[None], ceiling, mean_noise(cov, outside, basis.shape[1]))
        return jnp.where(fallback[None], stand_in, noise)

    fallback = least_noise <= _ROUNDING * epsilon(least_power) * least_power
    return if_any(fallback, with_fallback, lambda: noise), fallback


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _both_in_a_loop(cov: NormalizedCov, powers: Array, num_sources: int) -> Fit:
    """`both_phases` within a user's `jit`, as two turns, so that it compiles one eigensolver."""

    def turn(index: Array, state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        how = jnp.where(index == 0, Noise.SUBTRACTED, Noise.WHITENED)
        subspace, _ = signal_subspace(cov, state[1], how, num_sources)
        kept = state[0]._replace(subspace=None), state[1]  # type: ignore[arg-type]
        fit, noise = lax.cond(index == 0, lambda: _noise_outside(cov, subspace.basis), lambda: kept)
        return fit._replace(subspace=subspace), noise

    shapes = jax.eval_shape(lambda: first_phase(cov, powers, num_sources)[0])
    return lax.fori_loop(0, 2, turn, (jax.tree.map(jnp.zeros_like, shapes), powers))[0]


@_both_in_a_loop.defjvp
def _derivative(num_sources: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(lambda cov, powers: both_phases(cov, powers, num_sources), primals, tangents)
