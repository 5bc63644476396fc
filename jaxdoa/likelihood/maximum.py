"""Stochastic maximum likelihood under nonuniform noise: the best of several descents."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.likelihood.scoring import (
    Descent,
    Guess,
    Problem,
    cost_rounding,
    descend,
    evaluate,
    held,
    pack,
    spare_dimensions,
    unpack,
    unscored,
)
from jaxdoa.likelihood.starts import guess_at, nearby_starts, starting_points
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import abs2, add_diagonal, diagonal, identity, scaled, select
from jaxdoa.linalg.target import Footprint
from jaxdoa.search.charts import Line, separation
from jaxdoa.search.mesh import build_mesh
from jaxdoa.search.peaks import Peaks, points_of, report
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.search.shortlist import comes_round
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, finish, whiten
from jaxdoa.subspace.screening import screen
from jaxdoa.subspace.spans import spanned
from jaxdoa.subspace.stopping import Stopping

# Each start gets this far before they are compared; only the best goes on.
_AUDITION_TOLERANCE = 3e-3
_AUDITION_STEPS = 8
_SIGNIFICANT = 20  # A squared number of standard deviations that noise rarely reaches.
_FIRST_SNAPSHOTS = 100  # What the gains' prior is weighed against, until a fit tells better.


class Assumptions(NamedTuple):
    """What the likelihood leaves free."""

    correlated: bool = False
    unknown_gains: bool = False


def scoring_footprint(space: Space, size: int, count: int, assumed: Assumptions) -> Footprint:
    """For a stage that descends on the likelihood, and scans its grid."""
    unknowns, samples = (1 + assumed.unknown_gains) * size + 3 * count, 8 * math.prod(space.counts)
    return Footprint(max(2 * unknowns**2, samples // 16), samples)


def maximize(
    covariance: Array,
    start: Peaks,
    noise: Array,
    plan: Search,
    stopping: Stopping,
    assumed: Assumptions,
    is_local: bool = False,
) -> tuple[Peaks, Fit]:
    """Improve an estimate. The fit's subspace is the span of the peaks' steering vectors.

    If ``is_local``, it stays near the start. Otherwise a beamformer's peaks are tried as well, and
    the subspace is left out, for the caller to keep the start's.
    """
    batch_shape = start.status.shape
    count = start.angles.shape[len(batch_shape)]
    footprint = scoring_footprint(plan.space, covariance.shape[-1], count, assumed)
    given = (*plan[1:], stopping), (covariance, start, noise)
    return map_trials(_maximize, *given, batch_shape, footprint, plan.space, assumed, is_local)


def _maximize(
    shared: tuple[Response, Extent, Stopping],
    trials: tuple[Array, Peaks, Array],
    space: Space,
    assumed: Assumptions,
    is_local: bool,
) -> tuple[Peaks, Fit]:
    covariance, start, noise = trials
    mesh, cov = build_mesh(space, *shared[:2], noise.dtype), screen(covariance, len(start.angles))
    noise = jnp.where(cov.is_live & cov.is_valid[None], noise / cov.scale[None], 1)
    problem = Problem(mesh, cov, jnp.full_like(cov.scale, _FIRST_SNAPSHOTS))
    frozen, angles, noise, stopping = lax.stop_gradient((problem, start.angles, noise, shared[2]))
    found = points_of(frozen.mesh, angles)
    starts = (nearby_starts if is_local else starting_points)(frozen, found, noise)
    best, snapshots = _best_descent(frozen, starts, noise, stopping, assumed)
    problem = problem._replace(snapshots=snapshots)
    solution = implicit_solution(_stationary, pack(best.guess), (problem, best.guess))
    points, _, log_noise, _ = unpack(solution, best.guess)
    peaks = report(mesh, points, _status(frozen, best, start.status))
    subspace: Any = None
    if is_local:
        weights = whiten(cov, jnp.exp(log_noise))[1]
        steering = mesh.response.vectors(mesh.chart.frame(points).direction)
        subspace = spanned(scaled(steering, weights[:, None]), weights, start.status)
    return peaks, finish(cov, subspace, jnp.exp(log_noise))._replace(iterations=best.steps)


def _best_descent(
    problem: Problem, starts: Array, noise: Array, stopping: Stopping, assumed: Assumptions
) -> tuple[Descent, Array]:
    """The descent, and the number of snapshots that its prior on the gains was weighed against."""
    # With unknown gains the best goes on three times, with the prior that its fit calls for.
    auditions, finals = len(starts) * (len(starts) > 1), 1 + 2 * assumed.unknown_gains

    def attempt(index: Array, state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        best, snapshots = state
        is_final = index >= auditions
        fresh = guess_at(problem, starts[jnp.minimum(index, len(starts) - 1)], noise, *assumed)
        start = select(is_final, best.guess, fresh)
        if assumed.unknown_gains:
            # Rounded, so that it does not move with the data and the derivative stays exact.
            implied = 4 ** jnp.round(jnp.log(_implied_snapshots(problem, best)) / math.log(4))
            snapshots = jnp.where(index > auditions, implied, snapshots)
        is_last, brief = index == auditions + finals - 1, jnp.minimum(_AUDITION_STEPS, stopping[1])
        limits = Stopping(
            jnp.where(is_last, stopping.tolerance, _AUDITION_TOLERANCE),
            jnp.where(is_last, stopping.max_iterations, brief),
        )
        new = descend(problem._replace(snapshots=snapshots), start, limits)
        surely = new.score.cost + cost_rounding(problem.cov, new.guess)
        kept = select(is_final | (surely < best.score.cost), new, best)
        return kept._replace(steps=best.steps + new.steps), snapshots

    first = unscored(problem, guess_at(problem, starts[0], noise, *assumed))
    return lax.fori_loop(0, auditions + finals, attempt, (first, problem.snapshots))


def _stationary(unknowns: Array, given: tuple[Problem, Guess]) -> Array:
    problem, like = given
    guess = unpack(unknowns, like)
    gradient = evaluate(problem, guess).gradient
    return jnp.where(held(*lax.stop_gradient((problem, guess, gradient))), 0, gradient)


def _implied_snapshots(problem: Problem, fit: Descent) -> Array:
    """The misfit is χ² / 2N, which tells how many snapshots the covariance is worth."""
    cov = problem.cov
    live = cov.is_live.sum(0, dtype=cov.scale.dtype)
    misfit = fit.score.cost - live - invert(add_diagonal(cov.matrix, 1.0 * ~cov.is_live))[1]
    least = cost_rounding(cov, fit.guess)
    snapshots = spare_dimensions(cov, fit.guess) / (2 * jnp.maximum(misfit, least))
    return jnp.where(jnp.isfinite(misfit), snapshots, 1)


def _status(problem: Problem, best: Descent, start_status: Array) -> Array:
    """Every source must stand out of the noise, apart from the others and inside the sector."""
    mesh, guess, score = problem.mesh, best.guess, best.score
    count, snapshots = guess.points.shape[1], _implied_snapshots(problem, best)
    is_heard = (score.strength > 0) & (snapshots[None] * abs2(score.strength) > _SIGNIFICANT)

    direction = mesh.chart.frame(guess.points).direction
    apart = separation(mesh.chart, direction[:, :, None], direction[:, None]) * mesh.aperture**2
    is_distinct = ((apart > 0.01**2) | identity(count)).all(0)
    push = unpack(abs2(score.gradient) / (diagonal(score.fisher) + 1e-30), guess).points
    is_inside = ~mesh.chart.is_pinned(guess.points) | (snapshots[None, None] * push < _SIGNIFICANT)

    is_clear = (is_heard & is_distinct & is_inside.all(0)).all(0)
    status = jnp.where(best.has_converged, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(is_clear, status, Status.UNRESOLVED).astype(jnp.int32)
    if isinstance(mesh.chart, Line):
        # Where the sector's ends look alike, a descent that stops at one may belong at the other.
        positions = mesh.response[0]
        turns = (positions - positions[:1]) * (mesh.chart.high - mesh.chart.low)
        ends_meet = comes_round(turns[:, 0])
        is_at_end = mesh.chart.is_on_rim(guess.points).any(0)
        status = jnp.where(ends_meet & is_at_end, jnp.int32(Status.AMBIGUOUS), status)
    is_mendable = (start_status == Status.OK) | (start_status == Status.UNRESOLVED)
    return jnp.where(is_mendable, status, start_status)
