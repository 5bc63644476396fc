"""Iterate a noise update to its fixed point, for a batch of covariances."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.pool import iterate_pooled
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.status import Status
from jaxdoa.subspace.alternating import STEPS, has_settled, initial_noise
from jaxdoa.subspace.fit import Fit, finish
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov
from jaxdoa.subspace.stopping import Stopping


class Settled(NamedTuple):
    """Where the iteration stood before its last step."""

    noise: Array
    steps: Array
    has_ended: Array  # Whether that step is known to settle it.


def settle(stopping: Stopping, covariance: Array, num_sources: int, method: str) -> Settled:
    """Iterate until the noise powers settle, or until only one step is left to the cap."""
    stopping, covariance = lax.stop_gradient((stopping, covariance))

    def advance(tolerance: Array, cov: NormalizedCov, before: Array) -> tuple[Array, Array]:
        after = STEPS[method](cov, before, num_sources)[1]
        has_ended = has_settled(cov, before, after, tolerance)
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


def last_step(
    stopping: Stopping, trials: tuple[Array, Settled], num_sources: int, method: str
) -> Fit:
    """Take the last step, from noise powers that move with the data as the fixed point does."""
    cov, (before, steps, has_ended) = normalize_cov(trials[0], num_sources), trials[1]
    step = functools.partial(STEPS[method], num_sources=num_sources)
    # A cap of one asks for the first step, which has an exact derivative of its own.
    is_first = stopping.max_iterations == 1
    before = lax.cond(
        is_first,
        lambda: initial_noise(cov),
        lambda: implicit_solution(lambda noise, cov: step(cov, noise)[1] - noise, before, cov),
    )
    subspace, after = step(cov, before)
    has_ended |= has_settled(cov, before, after, stopping.tolerance)
    status = jnp.where(has_ended, subspace.status, jnp.int32(Status.NOT_CONVERGED))
    fit = finish(cov, subspace._replace(status=status), after)
    return fit._replace(iterations=jnp.where(cov.is_valid, steps + 1, 0))
