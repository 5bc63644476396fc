"""Stochastic maximum likelihood under nonuniform noise: the best of several descents."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.checks import as_complex
from jaxdoa.likelihood.scoring import (
    Descent,
    Problem,
    cost_rounding,
    descend,
    evaluate,
    held,
    pack,
    unpack,
    unscored,
)
from jaxdoa.likelihood.starts import guess_at, starting_points
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import abs2, add_diagonal, diagonal, identity, select
from jaxdoa.linalg.trials import map_trials
from jaxdoa.search.charts import Line
from jaxdoa.search.grid import Tables, build_tables
from jaxdoa.search.mesh import build_mesh
from jaxdoa.search.peaks import Peaks, report
from jaxdoa.search.region import Grid, Region
from jaxdoa.search.shortlist import comes_round
from jaxdoa.status import Status
from jaxdoa.subspace.fit import in_users_units
from jaxdoa.subspace.screening import screen
from jaxdoa.subspace.stopping import Stopping

# Each start gets this far before they are compared; only the best goes on.
_AUDITION_TOLERANCE = 3e-3
_AUDITION_STEPS = 8
_SIGNIFICANT = 20  # A squared number of standard deviations that noise rarely reaches.


@jax.jit(static_argnums=(6, 7))
def maximize(
    covariance: Array,
    start: Peaks,
    noise: Array,
    positions: Array,
    grid: Grid | None,
    stopping: Stopping,
    region: Region,
    correlated: bool,
) -> tuple[Peaks, Array, Array]:
    """Improve a subspace estimate: the angles, the noise powers and the number of steps taken."""
    positions = positions.astype(noise.dtype)
    mesh = build_mesh(region, positions, grid)
    batch_shape = start.status.shape
    size, count = len(positions), start.angles.shape[len(batch_shape)]

    def on_trials(shared: Any, trials: tuple[Array, Peaks, Array]) -> tuple[Peaks, Array, Array]:
        mesh, tables, positions, stopping = shared
        cov = screen(trials[0], count)
        angles = jnp.deg2rad(jnp.nan_to_num(trials[1].angles))
        found = angles.swapaxes(0, 1) if region.num_angles == 2 else angles[None]
        found = mesh.chart.move(jnp.sin(found) if region.is_line else found, jnp.zeros_like(found))
        noise = jnp.where(cov.is_live & cov.is_valid[None], trials[2] / cov.scale[None], 1)

        problem = Problem(mesh, positions, cov)
        frozen = lax.stop_gradient((problem, tables, found, noise, stopping))
        best = _best_descent(*frozen, correlated)
        status = _status(frozen[0], best, trials[1].status)
        solution = implicit_solution(_stationary, pack(best.guess), (problem, best.guess))
        points, _, log_noise = unpack(solution, best.guess)
        return report(mesh, points, status), in_users_units(cov, jnp.exp(log_noise)), best.steps

    shared = (mesh, build_tables(region, mesh, positions), positions, stopping)
    samples = math.prod(mesh.points.shape[1:]) * 8
    elements = max(2 * (size + 3 * count) ** 2, samples // 16)
    trials = (as_complex(covariance), start, noise)
    return map_trials(on_trials, shared, trials, batch_shape, elements, samples)


def _best_descent(
    problem: Problem,
    tables: Tables,
    found: Array,
    noise: Array,
    stopping: Stopping,
    correlated: bool,
) -> Descent:
    starts = starting_points(problem, tables, found, noise)

    def attempt(index: Array, best: Descent) -> Descent:
        is_last = index == len(starts)
        fresh = guess_at(problem, starts[jnp.minimum(index, len(starts) - 1)], noise, correlated)
        start = select(is_last, best.guess, fresh)
        brief = jnp.minimum(_AUDITION_STEPS, stopping.max_iterations)
        limits = Stopping(
            jnp.where(is_last, stopping.tolerance, _AUDITION_TOLERANCE),
            jnp.where(is_last, stopping.max_iterations, brief),
        )
        new = descend(problem, start, limits)
        surely = new.score.cost + cost_rounding(problem.cov, new.guess)
        kept = select(is_last | (surely < best.score.cost), new, best)
        return kept._replace(steps=best.steps + new.steps)

    first = unscored(problem, guess_at(problem, found, noise, correlated))
    return lax.fori_loop(0, len(starts) + 1, attempt, first)


def _stationary(unknowns: Array, given: tuple[Problem, Any]) -> Array:
    problem, like = given
    guess = unpack(unknowns, like)
    gradient = evaluate(problem, guess).gradient
    return jnp.where(held(*lax.stop_gradient((problem, guess, gradient))), 0, gradient)


def _status(problem: Problem, best: Descent, start_status: Array) -> Array:
    """Every source must stand out of the noise, apart from the others and inside the sector."""
    mesh, positions, cov = problem
    guess, score = best.guess, best.score
    # The misfit is χ² / 2N, which tells how many snapshots the covariance is worth.
    live = cov.is_live.sum(0, dtype=cov.scale.dtype)
    misfit = score.cost - live - invert(add_diagonal(cov.matrix, 1.0 * ~cov.is_live))[1]
    count = guess.points.shape[1]
    unknowns = live + len(guess.points) * count + (len(guess.log_powers) or count**2)
    snapshots = jnp.maximum(live**2 - unknowns, 1) / (
        2 * jnp.maximum(misfit, cost_rounding(cov, guess))
    )
    snapshots = jnp.where(jnp.isfinite(misfit), snapshots, 1)
    is_heard = (score.strength > 0) & (snapshots[None] * abs2(score.strength) > _SIGNIFICANT)

    direction = mesh.chart.frame(guess.points).direction
    apart = abs2(direction[:, :, None] - direction[:, None]).sum(0) * mesh.aperture**2
    is_distinct = ((apart > 0.01**2) | identity(count)).all(0)
    push = unpack(abs2(score.gradient) / (diagonal(score.fisher) + 1e-30), guess).points
    is_inside = ~mesh.chart.is_pinned(guess.points) | (snapshots[None, None] * push < _SIGNIFICANT)

    is_clear = (is_heard & is_distinct & is_inside.all(0)).all(0)
    status = jnp.where(best.has_converged, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(is_clear, status, Status.UNRESOLVED).astype(jnp.int32)
    if isinstance(mesh.chart, Line):
        # Where the sector's ends look alike, a descent that stops at one may belong at the other.
        turns = (positions - positions[:1]) * (mesh.chart.high - mesh.chart.low)
        ends_meet = comes_round(turns[:, 0])
        is_at_end = mesh.chart.is_on_rim(guess.points).any(0)
        status = jnp.where(ends_meet & is_at_end, jnp.int32(Status.AMBIGUOUS), status)
    is_mendable = (start_status == Status.OK) | (start_status == Status.UNRESOLVED)
    return jnp.where(is_mendable, status, start_status)
