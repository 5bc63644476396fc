"""The best of several descents: a few for every trial, and more for those whose fit is in doubt.

Every trial starts from phase 3, from a beamformer's peaks, and from those peaks split in two. If
one more source would still improve its fit, it gets up to 21 further starts, in which each source
in turn moves to its best place on the whole grid.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.likelihood.descent import Descent, Guess, descend, has_equal_powers, unscored
from jaxdoa.likelihood.relocation import relocate, without_weakest
from jaxdoa.likelihood.scoring import Problem, cost_rounding, degrees_of_freedom
from jaxdoa.likelihood.starts import guess_at, scattered, with_modest_noise
from jaxdoa.linalg.fusion import either
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, select
from jaxdoa.noise.models import Assumptions
from jaxdoa.subspace.stopping import Stopping

SIGNIFICANT = 20  # A squared number of standard deviations that noise rarely reaches.

# Each start gets this far before they are compared; only the best goes on.
_BRIEF_TOLERANCE = 3e-3
BRIEF_STEPS, _STEPS_AFTER_A_MOVE = 8, 14


class Effort(NamedTuple):
    """How hard the maximum is sought beyond the given starts."""

    restarts: int
    least_worth: float  # In the cost, of one more source. Below it a fit is not in doubt.


NO_RESTARTS = Effort(0, 0.0)
# With a source for nearly every sensor, the noise powers hide most of a missing one, and the
# likelihood has more local maxima. `python -m bench maximum` counts the misses that these leave.
_USUAL_EFFORT, _CROWDED_EFFORT = Effort(9, 0.015), Effort(21, 0.002)


def effort_for(count: int, size: int) -> Effort:
    """For ``count`` sources at ``size`` sensors."""
    return _CROWDED_EFFORT if count >= size - 1 else _USUAL_EFFORT


class _Attempts(NamedTuple):
    number: Array
    best: Descent
    last: Descent
    snapshots: Array  # That the priors are weighed against.
    is_doubted: Array  # (B,), whether the best fit so far calls for another start


def best_descent(
    problem: Problem,
    starts: Array,
    noise: Array,
    stopping: Stopping,
    assumed: Assumptions,
    effort: Effort,
) -> tuple[Descent, Array]:
    """The descent, and the number of snapshots that its priors were weighed against.

    Every trial tries the ``starts``, those in doubt try the restarts, and then the best goes on.
    It is all one loop, so that the descent is compiled once.
    """
    given = len(starts) * (len(starts) > 1 or effort.restarts > 0)
    # With a prior, the best goes on three times, each with the weight that its fit calls for.
    has_prior = assumed.unknown_gains or problem.mask is not None
    tries, finals = given + effort.restarts, 1 + 2 * has_prior

    def attempt(old: _Attempts) -> _Attempts:
        index, best, _, snapshots, is_doubted = old
        start = guess_at(problem, starts[jnp.minimum(index, len(starts) - 1)], noise, assumed)
        is_restart, steps = (given <= index) & (index < tries), jnp.int32(BRIEF_STEPS)
        if effort.restarts:
            asked, unasked = old._replace(is_doubted=is_doubted & is_restart), (start, is_doubted)
            start, is_doubted = either(
                is_restart, lambda: _restart(problem, asked, index - given, effort), lambda: unasked
            )
            steps = jnp.where(is_restart & ((index - given) % 2 == 0), _STEPS_AFTER_A_MOVE, steps)
            index = jnp.where(is_restart & ~is_doubted.any(), tries, index)
        is_final, is_last = index >= tries, index == tries + finals - 1
        if has_prior:
            # Rounded, so that it does not move with the data and the derivative stays exact.
            implied = 4 ** jnp.round(jnp.log(implied_snapshots(problem, best)) / math.log(4))
            snapshots = jnp.where(index > tries, implied, snapshots)
        limits = Stopping(
            jnp.where(is_last, stopping.tolerance, _BRIEF_TOLERANCE),
            jnp.where(is_last, stopping[1], jnp.minimum(steps, stopping[1])),
        )
        start, runs = select(is_final, best.guess, start), is_final | is_doubted
        new = descend(problem._replace(snapshots=snapshots), start, limits, runs)
        surely = new.score.cost + cost_rounding(problem.cov, new.guess)
        kept = select(is_final | (surely < best.score.cost), new, best)
        kept = kept._replace(steps=best.steps + new.steps)
        return _Attempts(index + 1, kept, new, snapshots, is_doubted)

    first = unscored(problem, guess_at(problem, starts[0], noise, assumed))
    state = _Attempts(jnp.int32(0), first, first, problem.snapshots, problem.cov.is_valid)
    state = lax.while_loop(lambda state: state.number < tries + finals, attempt, state)
    return state.best, state.snapshots


def _restart(
    problem: Problem, so_far: _Attempts, number: Array, effort: Effort
) -> tuple[Guess, Array]:
    """Another start, and which trials need one: those whose best fit one more source would improve.

    Odd restarts scatter the sources afresh. Even ones take the last descent, or every other time
    the best, without its weakest source. Then each source in turn moves to its best place.
    """
    best, count = so_far.best, so_far.best.guess.points.shape[1]
    least = jnp.minimum(effort.least_worth, SIGNIFICANT / (2 * implied_snapshots(problem, best)))
    least += cost_rounding(problem.cov, best.guess)
    earlier, is_fresh = select(number % 4 == 0, best, so_far.last), number % 2 == 1
    start = earlier.guess
    if len(start.log_powers) and not has_equal_powers(start):
        start = without_weakest(problem, start, earlier.score.strength)
    start = with_modest_noise(problem, select(is_fresh, scattered(problem, start, number), start))

    def move(state: tuple[Array, Guess, Array]) -> tuple[Array, Guess, Array]:
        turn, guess, is_doubted = state
        # The first turn moves no source, and only finds the worth of one more.
        moved, worth = relocate(problem, guess, jnp.where(turn < 0, turn, turn % count))
        return (
            turn + 1,
            select(turn < 0, start, moved),
            is_doubted & ((turn >= 0) | (worth > least)),
        )

    def goes_on(state: tuple[Array, Guess, Array]) -> Array:
        return (state[0] < (1 + is_fresh) * count) & state[2].any()

    return lax.while_loop(goes_on, move, (jnp.int32(-1), best.guess, so_far.is_doubted))[1:]


def implied_snapshots(problem: Problem, fit: Descent) -> Array:
    """The misfit is χ² / 2N, which tells how many snapshots the covariance is worth."""
    cov = problem.cov
    live = cov.is_live.sum(0, dtype=cov.scale.dtype)
    misfit = fit.score.cost - live - invert(add_diagonal(cov.matrix, 1.0 * ~cov.is_live))[1]
    least = cost_rounding(cov, fit.guess)
    snapshots = degrees_of_freedom(cov, fit.guess) / (2 * jnp.maximum(misfit, least))
    return jnp.where(jnp.isfinite(misfit), snapshots, 1)
