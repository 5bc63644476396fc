"""Weighted subspace fitting (Viberg and Ottersten 1991), on the whitened covariance.

It minimises ``tr(Π U W Uᴴ)`` over all the angles at once. Π projects away from their whitened
steering vectors, U is the signal subspace, and ``W = (Λ - σ² I)² Λ⁻¹``. A dimension that holds only
noise gets no weight, so coherent sources need no smoothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import Response
from jaxdoa.likelihood.descent import MAX_STEPS, Descent, Guess, as_vector, descend, unscored
from jaxdoa.likelihood.information import Score, deterministic_fisher, steering_and_slopes
from jaxdoa.likelihood.maximum import fitted_spectrum, scoring_footprint
from jaxdoa.likelihood.multistart import BRIEF_STEPS
from jaxdoa.likelihood.relocation import relocate
from jaxdoa.likelihood.scoring import Problem, problem_of
from jaxdoa.likelihood.starts import guess_at, starting_points
from jaxdoa.linalg import small
from jaxdoa.linalg.fusion import repeat
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import add_diagonal, adjoint, diagonal, matmul, project_out, select, total
from jaxdoa.methods.record import Method, Plan
from jaxdoa.noise.models import Assumptions
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.charts import is_on_edge
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks, points_of
from jaxdoa.search.plan import Extent, Space
from jaxdoa.status import Status, first_that_holds
from jaxdoa.subspace.fit import (
    Fit,
    Noise,
    Subspace,
    finish,
    from_users_units,
    is_diagonal,
    power_outside,
    signal_subspace,
    whiten,
)
from jaxdoa.subspace.generalized import GeneralizedMusic
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov
from jaxdoa.subspace.phase3 import Phase3, corrected_noise
from jaxdoa.subspace.stopping import Stopping

# What a source must explain by itself, over what is left in each dimension: about a χ², which a
# source that is made of noise seldom reaches.
_LEAST_SHARE = 25
_ROUNDS = 3  # Of alternating projection, which has only to reach the right basin.
_ROUNDING = 8  # Machine epsilons in the weighted residual's length, whose square is the cost.


class SubspaceFitting(Method):
    """It starts from phase 3."""

    name = "wsf"
    max_iterations = MAX_STEPS
    is_consistent = True

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """Fit twice, the second time under the noise powers that the first one's angles leave.

        Coherent sources leave the first subspace a spare dimension, which takes a sensor's noise.
        """
        simpler = GeneralizedMusic() if plan.whitening else Phase3()
        (start, first), (space, *where) = simpler.run(plan, covariance), plan.where
        footprint = scoring_footprint(
            plan.where.space, covariance.shape[-1], plan.num_sources, Assumptions()
        )
        options, shared = (start.status.shape, footprint, space), (*where, plan.stopping)
        trials = covariance, start, first.subspace, plan.whitener
        rough, steps = map_trials(_fit, shared, trials, *options)
        if plan.whitening:  # The noise is known.
            return rough, first._replace(iterations=steps)
        fit = map_trials(_whiten_again, where, (covariance, rough.angles, first.noise), *options)
        start = start._replace(angles=rough.angles)
        peaks, more = map_trials(_fit, shared, (covariance, start, fit.subspace, None), *options)
        return peaks, fit._replace(fallback=first.fallback, iterations=steps + more)

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """That of the fitted steering vectors."""
        return fitted_spectrum(plan, covariance, angles)

    def judged_by(self, assumed: Assumptions) -> Assumptions:
        """It fits sources of any correlation."""
        return assumed._replace(correlated=True)


class Target(NamedTuple):
    """What the steering vectors are fitted to: an `Objective`."""

    mesh: Mesh
    cov: NormalizedCov
    subspace: Subspace
    weighting: Array  # (L, L, B): W in the subspace's basis, for unit noise

    def evaluate(self, guess: Guess) -> Score:
        """A source's strength is how far the cost would rise without it."""
        mesh, _, (signal, weights, _), weighting = self
        frame = mesh.chart.frame(guess.points)
        steering, slopes = steering_and_slopes(mesh.response, frame, weights)
        basis, unmix = small.orthonormalize(steering)
        residual, loads = project_out(basis, signal), matmul(unmix, matmul(adjoint(basis), signal))
        weighted = matmul(residual, weighting)
        sources = matmul(matmul(loads, weighting), adjoint(loads))
        pull = jnp.tile(matmul(weighted, adjoint(loads)), (1, len(guess.points), 1))
        return Score(
            total(small.row_products(weighted, residual)),
            -2 * total((slopes.conj() * pull).real),
            deterministic_fisher(project_out(basis, slopes), sources),
            diagonal(sources) / small.row_powers(unmix),
        )

    def rounding(self, guess: Guess, cost: Array) -> tuple[Array, Array]:
        """See `Objective`."""
        length = _ROUNDING * small.epsilon(cost) * jnp.sqrt(abs(total(diagonal(self.weighting))))
        return length * jnp.sqrt(abs(cost)), 2 * length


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
    return finish(cov, signal_subspace(cov, noise, Noise.WHITENED, len(angles))[0], noise)


def _fit(
    shared: tuple[Response, Extent, Stopping],
    trials: tuple[Array, Peaks, Subspace, Array | None],
    space: Space,
) -> tuple[Peaks, Array]:
    covariance, start, subspace, whitener = trials
    (size, count, _), real = subspace.basis.shape, subspace.weights.dtype
    mesh = build_mesh(space, *shared[:2], real).whitened(whitener)
    cov = normalize_cov(covariance, count)
    weighting, noise = _weighting(cov, subspace)
    target = Target(mesh, cov, subspace, weighting)
    problem = problem_of(mesh, cov, cov.scale, count, Assumptions())
    frozen, problem, noise, angles, stopping = lax.stop_gradient(
        (target, problem, noise, start.angles, shared[2])
    )
    starts = _starts(problem, points_of(frozen.mesh, angles), noise)

    def attempt(index: Array, best: Descent) -> Descent:
        is_last = index == len(starts)
        points = jnp.where(is_last, best.guess.points, starts[jnp.minimum(index, len(starts) - 1)])
        cap = jnp.where(is_last, stopping[1], jnp.minimum(BRIEF_STEPS, stopping[1]))
        new = descend(frozen, _only(points), Stopping(stopping.tolerance, cap))
        kept = select(is_last | ~(new.score.cost >= best.score.cost), new, best)
        return kept._replace(steps=best.steps + new.steps)

    first = unscored(frozen, _only(starts[0]))
    best, score, has_converged, steps = lax.fori_loop(0, len(starts) + 1, attempt, first)
    flat = implicit_solution(_slope, as_vector(best), target)
    is_clear = (
        score.strength * mesh.less_spare(size - count) > _LEAST_SHARE * score.cost[None]
    ).all(0)
    is_clear &= ~is_on_edge(frozen.mesh.chart, best.points) & ~is_diagonal(frozen.cov)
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

    start = guess_at(problem, starts[1], noise, Assumptions(correlated=True))
    moved = repeat(_ROUNDS * count, move, start)
    return jnp.concatenate([starts, moved.points[None]])


def _only(points: Array) -> Guess:
    """The angles are the only unknowns."""
    return Guess(points, *[points[0, :0]] * 4)


def _slope(flat: Array, target: Target) -> Array:
    points = flat.reshape(-1, len(target.weighting), flat.shape[-1])
    is_pinned = target.mesh.chart.is_pinned(points).reshape(flat.shape)
    return jnp.where(is_pinned, 0, target.evaluate(_only(points)).gradient)
