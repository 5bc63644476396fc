"""Iterate a noise update to its fixed point, for a batch of covariances."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.pool import iterate_pooled, pooled_footprint
from jaxdoa.linalg.small import epsilon, trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, Subspace, finish, in_known_basis, initial_noise
from jaxdoa.subspace.methods import SubspaceMethod
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov
from jaxdoa.subspace.stopping import Stopping, checked_stopping


class FixedPoint(SubspaceMethod):
    """A method that improves the subspace and the noise powers in turn."""

    max_iterations = 500  # They converge only linearly.

    @abc.abstractmethod
    def step(self, cov: NormalizedCov, noise: Array, num_sources: int) -> tuple[Subspace, Array]:
        """The subspace for these noise powers, and the next powers."""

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
        run = functools.partial(map_trials, eigensolver=eigensolver)
        settled = run(_settle, stopping, covariance, batch, pooled_footprint(elements), count, self)
        given = stopping, (covariance, settled), batch, Footprint(elements), count, self
        return run(_last_step, *given, then=then, resume=in_known_basis)


class Settled(NamedTuple):
    """Where the iteration stood before its last step."""

    noise: Array
    steps: Array
    has_ended: Array  # Whether that step is known to settle it.


def _settle(stopping: Stopping, covariance: Array, num_sources: int, method: FixedPoint) -> Settled:
    """Iterate until the noise powers settle, or until only one step is left to the cap."""
    stopping, covariance = lax.stop_gradient((stopping, covariance))

    def advance(tolerance: Array, cov: NormalizedCov, before: Array) -> tuple[Array, Array]:
        after = method.step(cov, before, num_sources)[1]
        has_ended = _has_settled(cov, before, after, tolerance)
        return jnp.where(has_ended[None], before, after), has_ended

    cov, size = normalize_cov(covariance, num_sources), len(covariance)
    noise, iterations, has_ended = iterate_pooled(
        advance,
        stopping.tolerance,
        trials_first(cov),
        trials_first(initial_noise(cov)),
        stopping.max_iterations - 1,
        size**2,
    )
    return Settled(trials_last(noise), iterations - has_ended, has_ended)


def _last_step(
    stopping: Stopping, trials: tuple[Array, Settled], num_sources: int, method: FixedPoint
) -> Fit:
    """Take the last step, from noise powers that move with the data as the fixed point does."""
    cov, (before, steps, has_ended) = normalize_cov(trials[0], num_sources), trials[1]
    step = functools.partial(method.step, num_sources=num_sources)
    # A cap of one asks for the first step, which has an exact derivative of its own.
    is_first = stopping.max_iterations == 1
    before = lax.cond(
        is_first,
        lambda: initial_noise(cov),
        lambda: implicit_solution(lambda noise, cov: step(cov, noise)[1] - noise, before, cov),
    )
    subspace, after = step(cov, before)
    has_ended |= _has_settled(cov, before, after, stopping.tolerance)
    status = jnp.where(has_ended, subspace.status, jnp.int32(Status.NOT_CONVERGED))
    fit = finish(cov, subspace._replace(status=status), after)
    return fit._replace(iterations=jnp.where(cov.is_valid, steps + 1, 0))


def _has_settled(cov: NormalizedCov, before: Array, after: Array, tolerance: Array) -> Array:
    """Whether no noise power moved by more than its share ``tolerance``, or than rounding."""
    allowed = tolerance * after + 4 * epsilon(after) * cov.powers
    return ((abs(after - before) <= allowed) | ~cov.is_live).all(0) | ~cov.is_valid
