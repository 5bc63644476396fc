"""Iterate a noise update to its fixed point, for a batch of covariances."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.pool import Progress, iterate_pooled
from jaxdoa.linalg.trials import map_trials
from jaxdoa.status import Status
from jaxdoa.subspace.alternating import Step, has_settled, initial_noise
from jaxdoa.subspace.fit import Fit, Subspace, finish
from jaxdoa.subspace.screening import Screened, screen
from jaxdoa.subspace.stopping import Stopping


class _Iterate(NamedTuple):
    previous: Array  # The noise powers that gave this fit's subspace.
    noise: Array
    fit: Fit


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fit_by_iteration(step: Step, num_sources: int, covariance: Array, stopping: Stopping) -> Fit:
    """Run ``step`` on ``(..., M, M)`` until the noise powers settle."""
    return _labelled(_iterate(step, num_sources, covariance, stopping))


def _iterate(step: Step, num_sources: int, covariance: Array, stopping: Stopping) -> Progress:
    batch_shape, elements = covariance.shape[:-2], covariance.shape[-1] ** 2
    prepare = functools.partial(screen, num_sources=num_sources)

    def begin(_: None, covariance: Array) -> _Iterate:
        cov = prepare(covariance)
        noise, none = initial_noise(cov), jnp.zeros(cov.scale.shape, jnp.int32)
        blank = Subspace(jnp.zeros_like(cov.matrix[:, :num_sources]), noise, none)
        return _Iterate(noise, noise, finish(cov, blank, noise))

    def advance(tolerance: Array, cov: Screened, state: _Iterate) -> tuple[_Iterate, Array]:
        subspace, noise = step(cov, state.noise, num_sources)
        advanced = _Iterate(state.noise, noise, finish(cov, subspace, noise))
        return advanced, has_settled(cov, state.noise, noise, tolerance)

    start = map_trials(begin, None, covariance, batch_shape, elements)
    tolerance, cap = stopping
    return iterate_pooled(
        prepare, advance, tolerance, covariance, start, cap, batch_shape, elements
    )


def _labelled(progress: Progress) -> Fit:
    fit: Fit = progress.state.fit
    status = jnp.where(progress.has_ended, fit.subspace.status, jnp.int32(Status.NOT_CONVERGED))
    iterations = jnp.where(status == Status.INVALID_INPUT, 0, progress.iterations)
    return fit._replace(subspace=fit.subspace._replace(status=status), iterations=iterations)


@fit_by_iteration.defjvp
def _fixed_point_derivative(
    step: Step, num_sources: int, primals: tuple[Array, Stopping], tangents: tuple[Array, Any]
) -> tuple[Fit, Fit]:
    """Take the last step again, from noise powers that move as the fixed point does."""
    covariance = primals[0]
    progress = _iterate(step, num_sources, *jax.lax.stop_gradient(primals))

    def drift(noise: Array, cov: Screened) -> Array:
        return step(cov, noise, num_sources)[1] - noise

    def last_step(_: None, trials: tuple[Array, Array, Array, Array]) -> Fit:
        covariance, noise, count, has_ended = trials
        cov = screen(covariance, num_sources)
        # A cap of one asks for the first step, which has an exact derivative of its own.
        is_first = ((count == 1) & ~has_ended)[None]
        noise = jnp.where(is_first, initial_noise(cov), implicit_solution(drift, noise, cov))
        return finish(cov, *step(cov, noise, num_sources))

    def refit(covariance: Array) -> Fit:
        trials = (covariance, progress.state.previous, progress.iterations, progress.has_ended)
        fit = map_trials(last_step, None, trials, covariance.shape[:-2], covariance.shape[-1] ** 2)
        return _labelled(progress._replace(state=progress.state._replace(fit=fit)))

    return jax.jvp(refit, (covariance,), (tangents[0],))
