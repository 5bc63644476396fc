"""Stochastic maximum likelihood under nonuniform noise: the best of several descents."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.coarray import most_sources
from jaxdoa.arrays.responses import Response, sensors_of
from jaxdoa.arrays.steering import Sensors, steering
from jaxdoa.likelihood.descent import MAX_STEPS, Descent, Guess, as_guess, as_vector, held
from jaxdoa.likelihood.multistart import (
    NO_RESTARTS,
    SIGNIFICANT,
    best_descent,
    effort_for,
    implied_snapshots,
)
from jaxdoa.likelihood.scoring import Problem, problem_of
from jaxdoa.likelihood.starts import nearby_starts, starting_points
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.lapack import on_any_batch
from jaxdoa.linalg.small import HIGHEST, abs2, diagonal, identity, scaled
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.record import Method, Plan
from jaxdoa.noise.models import Assumptions
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.charts import Line, separation
from jaxdoa.search.mesh import build_mesh
from jaxdoa.search.peaks import Peaks, as_peaks, points_of
from jaxdoa.search.plan import Extent, Space
from jaxdoa.search.pseudo_spectrum import pseudo_spectrum
from jaxdoa.search.region import holds_aliases
from jaxdoa.search.shortlist import is_grating_lobe
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, Subspace, finish, from_users_units, is_diagonal, whiten
from jaxdoa.subspace.music import Music
from jaxdoa.subspace.normalization import normalize_cov
from jaxdoa.subspace.phase3 import Phase3
from jaxdoa.subspace.spans import spanned
from jaxdoa.subspace.stopping import Stopping

_FIRST_SNAPSHOTS = 100  # What the priors are weighed against, until a fit tells better.
_SAME_BEAMWIDTHS = 0.01  # Two sources this close are one that has been split in two.


class MaximumLikelihood(Method):
    """It starts from phase 3; in equal or known noise, from MUSIC."""

    name = "ml"
    options = Assumptions._fields
    max_iterations = MAX_STEPS
    is_consistent = True

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """The subspace is that of its start."""
        count = self.sources_in_subspace(plan.num_sources, covariance.shape[-1])
        is_phased = count == plan.num_sources and not plan.assumed.has_equal_noise
        simpler: Method = Phase3() if is_phased else Music()
        simpler = simpler.given_noise() if plan.whitening else simpler
        start, first = simpler.run(plan._replace(num_sources=count), covariance)
        may_alias = plan.where.space.is_unknown or holds_aliases(plan.region)
        peaks, fit = maximize(plan, covariance, start, first.noise, may_alias=may_alias)
        return peaks, first._replace(noise=fit.noise, iterations=fit.iterations)

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """That of the fitted steering vectors; or if they leave no noise subspace, ``sbl``'s."""
        if plan.num_sources < covariance.shape[-1]:
            return fitted_spectrum(plan, covariance, angles)
        from jaxdoa.likelihood.sbl import SparseLearning  # It builds on this module.

        return SparseLearning().spectrum(plan, covariance, angles)

    def can_outnumber_sensors(self, assumed: Assumptions) -> bool:
        """See `Method`."""
        return not assumed.correlated

    def most_sources(self, searched: Sensors, assumed: Assumptions) -> int:
        """See `Method`."""
        return searched.num_sensors - 1 if assumed.correlated else most_sources(searched)

    def sources_in_subspace(self, num_sources: int, num_sensors: int) -> int:
        """With no noise subspace, its start has one peak."""
        return num_sources if num_sources < num_sensors else 1


def fitted_spectrum(plan: Plan, covariance: Array, angles: Array) -> Array:
    """MUSIC's spectrum, for the span of the whitened steering vectors that a method has fitted."""
    peaks, fit = plan.method.run(plan, covariance)
    weights = jnp.where(fit.noise > 0, fit.noise**-0.5, 0)
    vectors = steering(plan.array, peaks.angles, elevation=plan.region.elevation)
    if plan.whitening:
        vectors = jnp.matmul(plan.whitening.whitener, vectors, precision=HIGHEST)
    basis = on_any_batch(jnp.linalg.qr, vectors * weights[..., None])[0]
    subspace = Subspace(basis, weights / weights.max(-1, keepdims=True), peaks.status)
    return pseudo_spectrum(subspace, plan.where.response, angles, False, plan.whitener)


def scoring_footprint(space: Space, size: int, count: int, assumed: Assumptions) -> Footprint:
    """For a stage that descends on the likelihood, and scans its grid."""
    unknowns = (1 + assumed.unknown_gains) * size + assumed.pairs.size + 3 * count
    samples = 8 * math.prod(space.counts)
    return Footprint(max(2 * unknowns**2, samples // 16), samples)


def maximize(
    plan: Plan,
    covariance: Array,
    start: Peaks,
    noise: Array,
    is_local: bool = False,
    may_alias: bool = True,
) -> tuple[Peaks, Fit]:
    """Improve an estimate. The fit's subspace is the span of the peaks' steering vectors.

    If ``is_local``, it stays near the start. Otherwise it seeks the maximum anywhere, and the
    subspace is left out, for the caller to keep the start's. With no fewer sources than sensors,
    the start has one peak.
    """
    space, assumed, count = plan.where.space, plan.assumed, plan.num_sources
    footprint = scoring_footprint(space, covariance.shape[-1], count, assumed)
    given = (*plan.where[1:], plan.stopping), (covariance, start, noise, plan.whitener)
    # With one dimension of noise or none, a subspace's spectrum is full of nulls that only seem
    # to be rivals.
    keeps_rivals = may_alias or count < covariance.shape[-1] - 1 or space.chart != "line"
    options = space, assumed, count, is_local, keeps_rivals
    return map_trials(_maximize, *given, start.status.shape, footprint, *options)


def _maximize(
    shared: tuple[Response, Extent, Stopping],
    trials: tuple[Array, Peaks, Array, Array | None],
    space: Space,
    assumed: Assumptions,
    count: int,
    is_local: bool,
    keeps_rivals: bool,
) -> tuple[Peaks, Fit]:
    covariance, start, noise, whitener = trials
    size = len(noise)
    mesh = build_mesh(space, *shared[:2], noise.dtype).whitened(whitener)
    cov = normalize_cov(covariance, len(start.angles))
    noise = from_users_units(cov, noise)
    problem = problem_of(mesh, cov, jnp.full_like(cov.scale, _FIRST_SNAPSHOTS), count, assumed)
    frozen, angles, noise, stopping = lax.stop_gradient((problem, start.angles, noise, shared[2]))
    found = points_of(frozen.mesh, angles)
    if count < size:
        starts = (nearby_starts if is_local else starting_points)(frozen, found, noise)
    else:  # The start has one peak, and the restarts must place the rest.
        starts = jnp.repeat(found, count, 1)[None]
    effort = NO_RESTARTS if is_local else effort_for(count, size)
    best, snapshots = best_descent(frozen, starts, noise, stopping, assumed, effort)
    problem = problem._replace(snapshots=snapshots)
    solution = implicit_solution(_stationary, as_vector(best.guess), (problem, best.guess))
    points, _, _, log_noise, _ = as_guess(solution, best.guess)
    is_cleared = (start.status == Status.AMBIGUOUS) & (not keeps_rivals)
    peaks = as_peaks(mesh, points, _status(frozen, best, jnp.where(is_cleared, 0, start.status)))
    subspace: Any = None
    if is_local:
        weights = whiten(cov, jnp.exp(log_noise))[1]
        vectors = mesh.response.vectors(mesh.chart.frame(points).direction)
        subspace = spanned(scaled(vectors, weights[:, None]), weights, start.status)
    return peaks, finish(cov, subspace, jnp.exp(log_noise))._replace(iterations=best.steps)


def _stationary(unknowns: Array, given: tuple[Problem, Guess]) -> Array:
    problem, like = given
    guess = as_guess(unknowns, like)
    gradient = problem.evaluate(guess).gradient
    return jnp.where(held(*lax.stop_gradient((problem, guess, gradient))), 0, gradient)


def _status(problem: Problem, best: Descent, start_status: Array) -> Array:
    """Every source must stand out of the noise, apart from the others and inside the sector."""
    mesh, guess, score = problem.mesh, best.guess, best.score
    count, snapshots = guess.points.shape[1], implied_snapshots(problem, best)
    is_detected = (score.strength > 0) & (snapshots[None] * abs2(score.strength) > SIGNIFICANT)

    direction = mesh.chart.frame(guess.points).direction
    apart = separation(mesh.chart, direction[:, :, None], direction[:, None]) * mesh.aperture**2
    is_distinct = ((apart > _SAME_BEAMWIDTHS**2) | identity(count)).all(0)
    push = as_guess(abs2(score.gradient) / (diagonal(score.fisher) + 1e-30), guess).points
    is_inside = ~mesh.chart.is_pinned(guess.points) | (snapshots[None, None] * push < SIGNIFICANT)

    is_clear = (is_detected & is_distinct & is_inside.all(0)).all(0) & ~is_diagonal(problem.cov)
    status = jnp.where(best.has_converged, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(is_clear, status, Status.UNRESOLVED).astype(jnp.int32)
    if isinstance(mesh.chart, Line):
        # Where the sector's ends look alike, a descent that stops at one may belong at the other.
        positions = sensors_of(mesh.response)[0]
        turns = (positions - positions[:1]) * (mesh.chart.high - mesh.chart.low)
        ends_meet = is_grating_lobe(turns[:, 0])
        is_at_end = mesh.chart.is_on_rim(guess.points).any(0)
        status = jnp.where(ends_meet & is_at_end, jnp.int32(Status.AMBIGUOUS), status)
    is_mendable = (start_status == Status.OK) | (start_status == Status.UNRESOLVED)
    return jnp.where(is_mendable, status, start_status)
