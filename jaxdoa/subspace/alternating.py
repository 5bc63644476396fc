"""IMLSE and ILSSE (Liao, Chan, Huang and Guo 2016): alternate between subspace and noise.

They differ only in whether the noise is whitened or subtracted. That is data, so they share their
programs. Each step is written with the noise projector Π, as a sum of small terms. The textbook
form, ``diag(R - B Bᴴ)``, is the same number but cancels to nothing in complex64 at high SNR.

The equations are those of S. Alibani's public MATLAB scripts. Both start from ``q_m = 1 /
[R⁻¹]_mm``. IMLSE takes the top L eigenpairs (U, Λ) of ``Q^-1/2 R Q^-1/2``, has ``B = Q^1/2 U (Λ -
I)^1/2``, and lowers ``ln det Q + tr(Q⁻¹R) + L - Σ(λ - ln λ)``. ILSSE takes those of ``R - Q``, has
``B = U Λ^1/2``, and lowers ``‖R - Q‖² - Σλ²``. Unlike the scripts, these keep powers from going
negative, have a cap, and stop on the powers' relative change, so that the data's scale does not
matter.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.pool import iterate_pooled, pooled_footprint
from jaxdoa.linalg.small import (
    abs2,
    epsilon,
    projected_diagonal,
    total,
    trials_first,
    trials_last,
    unpack_hermitian,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.stage import in_steps, take_step
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.status import Status
from jaxdoa.subspace.fit import (
    Fit,
    Noise,
    Subspace,
    finish,
    in_known_basis,
    initial_noise,
    signal_subspace,
    treated,
)
from jaxdoa.subspace.methods import SubspaceMethod, normalized
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov
from jaxdoa.subspace.stopping import Stopping, checked_stopping


class Alternating(SubspaceMethod):
    """A method that improves the subspace and the noise powers in turn."""

    noise: ClassVar[Noise]
    max_iterations = 500  # They converge only linearly.
    is_consistent = True

    def fit_batch(
        self,
        covariance: Array,
        count: int,
        stopping: Stopping | None = None,
        eigensolver: str = "auto",
        then: Next | None = None,
    ) -> Any:
        """See `SubspaceMethod`."""
        batch, elements = covariance.shape[:-2], covariance.shape[-1] ** 2
        stopping = stopping or checked_stopping(None, self.max_iterations, covariance.dtype)
        rule = _Rule(np.int32(self.noise), stopping)
        run = functools.partial(map_trials, eigensolver=eigensolver)
        trials = covariance, np.ones(batch, bool)
        settled = run(_settle, rule, trials, batch, pooled_footprint(elements), count)
        given = rule, (covariance, settled), batch, Footprint(elements), count
        return run(_last_step, *given, then=then, resume=in_known_basis)


class Imlse(Alternating):
    """Maximum likelihood: ``B = Q^1/2 U (Λ - I)^1/2`` from the eigenpairs of the whitened R."""

    name, noise = "imlse", Noise.WHITENED


class Ilsse(Alternating):
    """Least squares: ``B = U Λ^1/2`` from the eigenpairs of ``R - Q``."""

    name, noise = "ilsse", Noise.SUBTRACTED


class _Rule(NamedTuple):
    how: Any  # A `Noise`.
    stopping: Stopping


class _Settled(NamedTuple):
    """Where the iteration stood before its last step."""

    noise: Array
    steps: Array
    has_ended: Array  # Whether that step is known to settle it.


def _next_noise(how: Array, cov: NormalizedCov, noise: Array, basis: Array, values: Array) -> Array:
    """From the eigenpairs that ``noise`` led to."""
    is_whitened = how == Noise.WHITENED
    kept = abs2(basis) * jnp.minimum(values, is_whitened.astype(values.dtype))[None]
    matrix = unpack_hermitian(treated(cov, noise, how)[0])
    left = projected_diagonal(basis, matrix) + total(kept.swapaxes(0, 1))
    floor = jnp.where(is_whitened, epsilon(noise) * cov.powers, 0)
    return jnp.maximum(jnp.where(is_whitened, noise * left, noise + left), floor)


def _improved(how: Array, cov: NormalizedCov, noise: Array, num_sources: int) -> Array:
    subspace, values = signal_subspace(cov, noise, how, num_sources)
    return _next_noise(how, cov, noise, subspace.basis, values)


def _settle(rule: _Rule, trials: tuple[Array, Array], num_sources: int) -> _Settled:
    """Iterate until the noise powers settle, or until only one step is left to the cap."""
    rule, (covariance, is_wanted) = lax.stop_gradient((rule, trials))

    def advance(rule: _Rule, cov: NormalizedCov, before: Array) -> tuple[Array, Array]:
        after = _improved(rule.how, cov, before, num_sources)
        has_ended = _has_settled(cov, before, after, rule.stopping.tolerance)
        return jnp.where(has_ended[None], before, after), has_ended

    cov = normalize_cov(covariance, num_sources)
    given = trials_first(cov), trials_first(initial_noise(cov)), is_wanted
    cap = rule.stopping.max_iterations - 1
    noise, iterations, has_ended = iterate_pooled(advance, rule, *given, cap, len(covariance) ** 2)
    return _Settled(trials_last(noise), iterations - has_ended, has_ended)


@in_steps
def _last_step(rule: _Rule, trials: tuple[Array, _Settled], num_sources: int) -> Fit:
    cov, _ = normalized(trials[0], num_sources)
    settled = take_step(_moving_with_data, rule, (cov, trials[1]), num_sources)
    subspace, values = signal_subspace(cov, settled.noise, rule.how, num_sources)
    return take_step(_findings, rule, (cov, settled, subspace, values))


def _moving_with_data(rule: _Rule, trials: Any, num_sources: int) -> _Settled:
    """Give the noise powers the fixed point's derivative; for a cap of one, that of the start."""

    def residual(noise: Array, given: tuple[_Rule, NormalizedCov]) -> Array:
        (how, stopping), cov = given
        wanted = initial_noise(cov), _improved(how, cov, noise, num_sources)
        return jnp.where(stopping.max_iterations == 1, *wanted) - noise

    cov, settled = trials
    return settled._replace(noise=implicit_solution(residual, settled.noise, (rule, cov)))


def _findings(rule: _Rule, trials: tuple[NormalizedCov, _Settled, Subspace, Array]) -> Fit:
    cov, (before, steps, has_ended), subspace, values = trials
    after = _next_noise(rule.how, cov, before, subspace.basis, values)
    has_ended |= _has_settled(cov, before, after, rule.stopping.tolerance)
    status = jnp.where(has_ended, subspace.status, jnp.int32(Status.NOT_CONVERGED))
    fit = finish(cov, subspace._replace(status=status), after)
    return fit._replace(iterations=jnp.where(cov.is_valid, steps + 1, 0))


def _has_settled(cov: NormalizedCov, before: Array, after: Array, tolerance: Array) -> Array:
    """Whether no noise power moved by more than its share ``tolerance``, or than rounding."""
    allowed = tolerance * after + 4 * epsilon(after) * cov.powers
    return ((abs(after - before) <= allowed) | ~cov.is_live).all(0) | ~cov.is_valid
