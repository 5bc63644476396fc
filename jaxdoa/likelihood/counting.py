"""How many sources there are, when every sensor has its own noise power."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.checks import checked_covariance, concrete
from jaxdoa.likelihood.model import batch_shape, checked_snapshots
from jaxdoa.linalg.batching.trials import broadcast_to, map_trials
from jaxdoa.linalg.eigen import descending_eigh
from jaxdoa.linalg.small import abs2, add_diagonal, congruence, diagonal, epsilon
from jaxdoa.linalg.target import Footprint
from jaxdoa.shapes import Covariances, Shaped
from jaxdoa.subspace.alternating import initial_noise
from jaxdoa.subspace.screening import screen

_MAX_STEPS = 200
_SETTLED_NATS = 0.01


def count_sources(
    cov: Covariances, num_snapshots: Shaped[ArrayLike, "..."]
) -> Shaped[Array, "..."]:
    """The number of sources by minimum description length; -1 for an invalid trial.

    The usual MDL (Wax and Kailath 1985) counts every noisy sensor as a source. This one fits
    ``B Bᴴ + Q``, with k columns in B and any diagonal Q, and charges ``ln(N) / 2`` for each of the
    ``k (2M - k)`` further parameters. It counts at most ``M - √M``, beyond which that model fits
    anything, and coherent sources count as one. A count has no derivative.

    >>> import numpy as np
    >>> int(count_sources(np.diag([1.0, 1, 20, 50]) + 3 * np.ones((4, 4)), 500))
    1
    """
    covariance = checked_covariance(cov)
    snapshots, size = checked_snapshots(num_snapshots), covariance.shape[-1]
    known = concrete(num_snapshots)
    if known is not None and not (known >= size).all():
        raise ValueError(
            f"num_snapshots is {num_snapshots}, but counting needs at least one for each of the "
            f"{size} sensors; take more, or smooth spatially"
        )
    batch = batch_shape(covariance.shape[:-2], snapshots.shape)
    trials = broadcast_to(covariance, (*batch, size, size)), broadcast_to(snapshots, batch)
    return map_trials(_count_trials, None, trials, batch, Footprint(16 * size**2))


def _count_trials(_: None, trials: tuple[Array, Array]) -> Array:
    trials = lax.stop_gradient(trials)
    cov = screen(trials[0], num_sources=1)
    snapshots = trials[1].astype(cov.scale.dtype)
    live = cov.is_live.sum(0, dtype=cov.scale.dtype)
    # Loading hides rounding; a dead sensor becomes an independent one, which costs nothing.
    loading = 32 * len(cov.powers) ** 0.5 * epsilon(live) * cov.powers
    matrix = add_diagonal(cov.matrix, jnp.where(cov.is_live, loading, 1))
    start = initial_noise(screen(matrix, 1)) * diagonal(matrix).max(0)[None]
    misfit = functools.partial(_misfit, matrix, start, snapshots)
    most = jnp.maximum(1, jnp.floor(live - jnp.sqrt(live) + 1e-3))

    def penalty(count: Array) -> Array:
        return count * (2 * live - count) * jnp.log(snapshots) / 2

    def could_win(state: tuple[Array, Array, Array]) -> Array:
        return (penalty(state[0]) < state[2]) & (state[0] <= most)

    def consider(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, best, shortest = state
        length = misfit(count, could_win(state)) + penalty(count)
        wins = could_win(state) & (length < shortest)
        return count + 1, jnp.where(wins, count, best), jnp.where(wins, length, shortest)

    first = (jnp.int32(0), jnp.zeros(live.shape, jnp.int32), live + jnp.inf)
    best = lax.while_loop(lambda state: could_win(state).any(), consider, first)[1]
    return jnp.where(cov.is_valid & (snapshots >= live), best, -1)


def _misfit(matrix: Array, noise: Array, snapshots: Array, count: Array, runs: Array) -> Array:
    """The nats by which the best model with ``count`` factors falls short of a perfect fit."""
    is_factor = (jnp.arange(len(matrix)) < count)[:, None]

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        noise, previous, runs, steps = state
        values, vectors = descending_eigh(congruence(matrix, lax.rsqrt(noise)))
        values = jnp.maximum(jnp.where(is_factor, jnp.minimum(values, 1), values), 1e-12)
        nats = jnp.where(runs, snapshots * (values - 1 - jnp.log(values)).sum(0), previous)
        noise *= (abs2(vectors) * values[None]).sum(1)
        moves = previous - nats > _SETTLED_NATS + 1e-4 * nats
        return noise, nats, runs & moves, steps + 1

    start = (noise, snapshots + jnp.inf, runs, jnp.int32(0))
    return lax.while_loop(lambda s: s[2].any() & (s[3] < _MAX_STEPS), improve, start)[1]
