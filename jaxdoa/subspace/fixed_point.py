"""Iterate a noise update to its fixed point, for a batch of covariances."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.pool import iterate_pooled
from jaxdoa.linalg.trials import map_trials
from jaxdoa.status import Status
from jaxdoa.subspace.alternating import Step, has_settled, initial_noise
from jaxdoa.subspace.fit import Fit, finish
from jaxdoa.subspace.screening import Screened, screen


def fit_by_iteration(
    step: Step, covariance: Array, num_sources: int, tolerance: Array, max_iterations: Array
) -> Fit:
    """Run ``step`` on ``(..., M, M)`` until the noise powers settle.

    The last iteration is taken outside the loop, where it also yields the subspace and carries
    the derivative.
    """
    batch_shape, elements = covariance.shape[:-2], covariance.shape[-1] ** 2
    prepare = functools.partial(screen, num_sources=num_sources)

    def advance(tolerance: Array, cov: Screened, noise: Array) -> tuple[Array, Array]:
        moved = step(cov, noise, num_sources)[1]
        return moved, has_settled(cov, noise, moved, tolerance)

    def drift(noise: Array, cov: Screened) -> Array:
        return step(cov, noise, num_sources)[1] - noise

    def conclude(tolerance: Array, trials: tuple[Array, ...]) -> Fit:
        covariance, start, noise, count, had_settled = trials
        cov = prepare(covariance)
        noise = jnp.where((count == 0)[None], start, implicit_solution(drift, noise, cov))
        subspace, moved = step(cov, noise, num_sources)
        is_done = had_settled | has_settled(cov, noise, moved, tolerance)
        status = jnp.where(is_done, subspace.status, jnp.int32(Status.NOT_CONVERGED))
        return finish(cov, subspace._replace(status=status), moved, iterations=count + 1)

    start = map_trials(lambda _, r: initial_noise(prepare(r)), (), covariance, batch_shape, elements)
    frozen = lax.stop_gradient((tolerance, covariance, start))
    looped = iterate_pooled(prepare, advance, *frozen, max_iterations - 1, batch_shape, elements)
    trials = (covariance, start, *looped)
    return map_trials(conclude, tolerance, trials, batch_shape, elements)  # type: ignore[no-any-return]
