"""Weighted subspace fitting (Viberg and Ottersten 1991), on the whitened covariance.

It minimises ``tr(Π U W Uᴴ)`` over all the angles at once. Π projects away from their whitened
steering vectors, U is the signal subspace, and ``W = (Λ - σ² I)² Λ⁻¹``. A dimension that holds only
noise gets no weight, so coherent sources need no smoothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.likelihood.information import deterministic_fisher, steering_and_slopes
from jaxdoa.likelihood.maximum import scoring_footprint
from jaxdoa.likelihood.multistart import BRIEF_STEPS
from jaxdoa.likelihood.relocation import relocate
from jaxdoa.likelihood.scoring import (
    FIRST_DAMPING,
    HELD_CURVATURE,
    LONGEST_TURN,
    Assumptions,
    Guess,
    Problem,
    is_pushed_out,
    next_damping,
)
from jaxdoa.likelihood.starts import guess_at, starting_points
from jaxdoa.linalg import small
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.fusion import repeat
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, adjoint, diagonal, matmul, project_out, select, total
from jaxdoa.search.charts import is_on_edge
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks, points_of
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.status import Status, first_that_holds
from jaxdoa.subspace.fit import (
    Fit,
    Subspace,
    finish,
    from_users_units,
    power_outside,
    whiten,
    whitened_subspace,
)
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov
from jaxdoa.subspace.phase3 import corrected_noise
from jaxdoa.subspace.stopping import Stopping

# What a source must explain by itself, over what is left in each dimension: about a χ², which a
# source that is made of noise seldom reaches.
_LEAST_SHARE = 25
_RIDGE = 1e-6  # Keeps the curvature invertible where two sources meet, or one has no weight.
_ROUNDS = 3  # Of alternating projection, which has only to reach the right basin.
_ROUNDING = 8  # Machine epsilons in the weighted residual's length, whose square is the cost.


class Target(NamedTuple):
    """What the steering vectors are fitted to."""

    mesh: Mesh
    subspace: Subspace
    weighting: Array  # (L, L, B): W in the subspace's basis, for unit noise


class Fitted(NamedTuple):
    """The cost at some points, with its slope and its Gauss-Newton curvature."""

    points: Array
    cost: Array
    gradient: Array  # (K L, B)
    curvature: Array
    shares: Array  # (L, B), by which the cost would rise without each source


def fit_weighted_subspace(
    covariance: Array, start: Peaks, first: Fit, plan: Search, stopping: Stopping
) -> tuple[Peaks, Fit]:
    """Fit twice, the second time under the noise powers that the first one's angles leave.

    Coherent sources leave the first subspace a spare dimension, which takes up a sensor's noise.
    """
    size, count = first.subspace.basis.shape[-2:]
    footprint = scoring_footprint(plan.space, size, count, Assumptions())
    options, shared = (start.status.shape, footprint, plan.space), (*plan[1:], stopping)
    rough, steps = map_trials(_fit, shared, (covariance, start, first.subspace), *options)
    fit = map_trials(_whiten_again, plan[1:], (covariance, rough.angles, first.noise), *options)
    start = start._replace(angles=rough.angles)
    peaks, more = map_trials(_fit, shared, (covariance, start, fit.subspace), *options)
    return peaks, fit._replace(fallback=first.fallback, iterations=steps + more)


def _whiten_again(
    shared: tuple[Response, Extent], trials: tuple[Array, Array, Array], space: Space
) -> Fit:
    covariance, angles, noise = trials
    mesh, cov = build_mesh(space, *shared, noise.dtype), normalize_cov(covariance, len(angles))
    noise = from_users_units(cov, noise)
    steering = mesh.response.vectors(mesh.chart.frame(points_of(mesh, angles)).direction)
    whitened, weights = whiten(cov, noise)
    basis = small.orthonormalize(small.scaled(steering, weights[:, None]))[0]
    noise = corrected_noise(noise, whitened, basis)
    return finish(cov, whitened_subspace(cov, noise, len(angles)), noise)


def _fit(
    shared: tuple[Response, Extent, Stopping], trials: tuple[Array, Peaks, Subspace], space: Space
) -> tuple[Peaks, Array]:
    covariance, start, subspace = trials
    (size, count, _), real = subspace.basis.shape, subspace.weights.dtype
    mesh, cov = build_mesh(space, *shared[:2], real), normalize_cov(covariance, count)
    weighting, noise = _weighting(cov, subspace)
    target = Target(mesh, subspace, weighting)
    frozen, problem, noise, angles, stopping = lax.stop_gradient(
        (target, Problem(mesh, cov, cov.scale), noise, start.angles, shared[2])
    )
    starts = _starts(problem, points_of(frozen.mesh, angles), noise)

    def attempt(index: Array, state: tuple[Fitted, Array, Array]) -> tuple[Fitted, Array, Array]:
        (best, _, steps), is_last = state, index == len(starts)
        points = jnp.where(is_last, best.points, starts[jnp.minimum(index, len(starts) - 1)])
        cap = jnp.where(is_last, stopping[1], jnp.minimum(BRIEF_STEPS, stopping[1]))
        new, has_converged, more = _descend(frozen, points, Stopping(stopping.tolerance, cap))
        return select(is_last | ~(new.cost >= best.cost), new, best), has_converged, steps + more

    first = _unfitted(starts[0]), cov.is_valid, jnp.zeros_like(start.status)
    best, has_converged, steps = lax.fori_loop(0, len(starts) + 1, attempt, first)
    flat = implicit_solution(_slope, best.points.reshape(len(best.gradient), -1), target)
    is_clear = (best.shares * (size - count) > _LEAST_SHARE * best.cost[None]).all(0)
    is_clear &= ~is_on_edge(frozen.mesh.chart, best.points)
    status = first_that_holds(
        ((start.status != Status.OK) & (start.status != Status.UNRESOLVED), start.status),
        (~is_clear, Status.UNRESOLVED),
        (~has_converged, Status.NOT_CONVERGED),
    )
    return as_peaks(mesh, flat.reshape(best.points.shape), status), steps


def _weighting(cov: NormalizedCov, subspace: Subspace) -> tuple[Array, Array]:
    """W, and the sensors' noise powers."""
    basis, weights, _ = subspace
    whitened = NormalizedCov(small.congruence(cov.packed, weights), cov.scale)
    noise_dimension = jnp.maximum(total(cov.is_live.astype(weights.dtype)) - basis.shape[1], 1)
    least = small.epsilon(weights) * total(whitened.powers)
    level = jnp.maximum(total(power_outside(whitened, basis)) / noise_dimension, least)
    inside = small.scaled(matmul(adjoint(basis), whitened.times(basis)), 1 / level[None, None])
    ones = jnp.ones_like(diagonal(inside))
    inverse = jnp.nan_to_num(invert(add_diagonal(inside, 4 * (least / level)[None] * ones))[0])
    noise = jnp.where(cov.is_live, level[None] / jnp.maximum(small.abs2(weights), 1e-30), 1)
    return add_diagonal(inside + inverse, -2 * ones), noise


def _starts(problem: Problem, found: Array, noise: Array) -> Array:
    """Those of ``ml``; and since coherent sources mislead them, alternating projection's."""
    starts, count = starting_points(problem, found, noise), found.shape[1]

    def move(turn: Array, guess: Guess) -> Guess:
        return relocate(problem, guess, (turn % count).astype(jnp.int32))[0]

    moved = repeat(_ROUNDS * count, move, guess_at(problem, starts[1], noise, True, False))
    return jnp.concatenate([starts, moved.points[None]])


def _evaluate(target: Target, points: Array) -> Fitted:
    mesh, (signal, weights, _), weighting = target
    steering, slopes = steering_and_slopes(mesh.response, mesh.chart.frame(points), weights)
    basis, unmix = small.orthonormalize(steering)
    residual, loads = project_out(basis, signal), matmul(unmix, matmul(adjoint(basis), signal))
    weighted, sources = (
        matmul(residual, weighting),
        matmul(matmul(loads, weighting), adjoint(loads)),
    )
    pull = jnp.tile(matmul(weighted, adjoint(loads)), (1, len(points), 1))
    return Fitted(
        points,
        total(small.row_products(weighted, residual)),
        -2 * total((slopes.conj() * pull).real),
        deterministic_fisher(basis, slopes, sources),
        diagonal(sources) / small.row_powers(unmix),
    )


def _unfitted(points: Array) -> Fitted:
    flat = jnp.zeros_like(points).reshape(-1, points.shape[-1])
    return Fitted(points, flat[0] + jnp.inf, flat, flat[:, None] * flat[None], points[0] * 0)


def _slope(flat: Array, target: Target) -> Array:
    points = flat.reshape(-1, len(target.weighting), flat.shape[-1])
    is_pinned = target.mesh.chart.is_pinned(points).reshape(flat.shape)
    return jnp.where(is_pinned, 0, _evaluate(target, points).gradient)


def _descend(target: Target, start: Array, stopping: Stopping) -> tuple[Fitted, Array, Array]:
    """Levenberg and Marquardt's method. Also, whether it converged, and in how many steps."""
    chart, longest = target.mesh.chart, LONGEST_TURN / target.mesh.aperture
    rounding = _ROUNDING * small.epsilon(start) * jnp.sqrt(abs(total(diagonal(target.weighting))))

    def improve(state: tuple[Fitted, Array, Array, Array, Array]) -> tuple[Fitted, ...]:
        old, is_done, steps, trial, damping = state
        new = _evaluate(target, trial)
        is_better = ~is_done & (new.cost <= old.cost + rounding * jnp.sqrt(abs(old.cost)))
        fit = select(is_better, new, old)
        damping = next_damping(damping, is_better)
        downhill = -jnp.sign(fit.gradient).reshape(start.shape)
        is_held = is_pushed_out(chart, fit.points, downhill, longest).reshape(fit.gradient.shape)
        ridge = (damping[None] + _RIDGE) * (diagonal(fit.curvature) + _RIDGE)
        ridge += jnp.where(is_held, HELD_CURVATURE, 0)
        step = -small.matvec(invert(add_diagonal(fit.curvature, ridge))[0], fit.gradient)
        step = jnp.nan_to_num(step / jnp.maximum(abs(step).max(0) / longest, 1)[None])
        has_settled = -total(fit.gradient * step) < stopping.tolerance**2 + 4 * rounding**2
        moved = chart.move(fit.points, step.reshape(start.shape))
        return fit, is_done | has_settled, steps + ~is_done, moved, damping  # type: ignore[return-value]

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (~state[1] & (state[2] < stopping.max_iterations)).any()

    zero = jnp.zeros_like(rounding)
    first = _unfitted(start), zero > 0, zero.astype(jnp.int32), start, zero + FIRST_DAMPING
    return lax.while_loop(goes_on, improve, first)[:3]  # type: ignore[arg-type,return-value]
