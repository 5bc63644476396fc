"""One spectrum from many bins' nulls, its peaks, and their standard errors.

Each bin adds ``weight · (floor / (null + floor))^½``. The floor caps what any bin can add, as the
normalisation of Salvati, Drioli and Foresti (2014) does. Without it each bin's peak is a needle,
and the sum has a false maximum wherever two needles meet; with it, bins that differ by a few
hundredths of a beamwidth add up. The root widens their skirts, for rooms that scatter them further.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.arrays.responses import PlaneWaves, Response, phases
from jaxdoa.likelihood.evidence import is_elsewhere
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.fusion import stored
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import abs2, ranks, scaled, take_ranked, total, trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.search.charts import Chart, Sphere, is_imprecise, is_on_edge
from jaxdoa.search.mesh import Mesh, build_mesh, in_blocks, local_minima, lowest_points
from jaxdoa.search.peaks import in_users_order, report
from jaxdoa.search.plan import Extent, Search, Space
from jaxdoa.search.polish import Minima, differentiable, polish
from jaxdoa.search.shortlist import merge
from jaxdoa.search.spectrum import Expansion, SubspaceNull, normalized
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.wideband.bins import BIN_OVERLAP

_FLOOR = 0.02
_HEARD_DEPTH = 0.4  # A source's null is deeper than this in the bins that hold it.
_CHANCE_DEPTH = 0.02  # The same with one dimension to spare, where chance makes deep nulls.
_LONE_DEPTH = 0.6  # For a lone source, which may lie deep in reverberation.
_HORIZON = math.radians(1)  # Above it, the slopes tell the elevation's error.
_SAME_AZIMUTH = math.radians(10)
_ECHO_DEPTH = 0.5  # Of the fused null. A source that is heard as clearly as this is no echo.
_RIVAL_SHARE = 0.97  # Of the last source's height.
_BANDS = 8  # Groups of bins, whose disagreement shows errors that neighbouring bins share.


class Votes(NamedTuple):
    """One recording's bins, or its cells of time and frequency: F of them, in ascending order."""

    subspace: Subspace
    ratios: Any  # (F,) of each one's frequency to that at which the array is measured
    weights: Any  # (F,)
    variances: Any  # (F,) of its subspace's error in each dimension, from noise alone
    ranks: Any  # (F,), how many sources it can hold


class Fused(NamedTuple):
    """What the votes come to."""

    angles: Array
    std: Array
    directions: Array  # (L, D), in no order
    status: Array  # Of the peaks alone.
    is_on_edge: Array
    is_imprecise: Array


class FusedNull(NamedTuple):
    """One minus the fused spectrum, for votes that are normalised and come last."""

    response: PlaneWaves
    votes: Votes

    @property
    def spare(self) -> int:
        """As in each bin."""
        return SubspaceNull(self.response, self.votes.subspace).spare

    def sample(self, directions: Array) -> Array:
        """``(G, 1)``."""
        (basis, weights, _), ratios, shares, *_ = self.votes
        beams = stored(scaled(basis, weights[:, None]).conj())

        def on_block(directions: Array) -> Array:
            turns = phases(self.response.positions, directions)[:, :, None] * ratios[None, None]
            outputs = stored(total(beams[:, :, None] * stored(phasor(turns))[:, None]))
            null = jnp.maximum(total(abs2(weights))[None] - total(abs2(outputs)), 0)
            return 1 - (shares[None] * _height(null)).sum(1, keepdims=True)

        return in_blocks(on_block, directions, 4 * weights.size)

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives at ``points (K, C, 1)``."""
        return self.fuse(self.expand_votes(chart, points))

    def expand_votes(self, chart: Chart, points: Array) -> Expansion:
        """Each vote's own null, along the last axis."""

        def at_each_frequency(part: Array) -> Array:
            return part * lax.broadcast(self.votes.ratios, part.shape[:-1])

        frame = jax.tree.map(at_each_frequency, chart.frame(points))
        return SubspaceNull(self.response, self.votes.subspace).expand_at(frame)

    def pull(self, null: Array) -> Array:
        """``(C, F)``: how fast the fused value moves with each vote's null."""
        return 0.5 * self.votes.weights[None] * _height(null) / (null + _FLOOR)

    def fuse(self, each: Expansion) -> Expansion:
        """The sum over the votes."""
        null, slope, curvature, gauss_newton, _ = each
        pull = self.pull(null)[None, None]
        outer = 1.5 * slope[:, None] * slope[None] / (null + _FLOOR)[None, None]
        heights = self.votes.weights[None] * _height(null)
        terms = heights, pull[0] * slope, pull * (curvature - outer), pull * gauss_newton
        height, *derivatives = (term.sum(-1, keepdims=True) for term in terms)
        # No radial slope: an error in the speed must not cost a source at the horizon.
        return Expansion(1 - height, *derivatives, jnp.zeros_like(height))  # type: ignore[call-arg]


def fuse(votes: Votes, plan: Search, num_sources: int) -> Fused:
    """Search votes that start with any batch axes."""
    elements = max(math.prod(votes.subspace.basis.shape[-3:]), math.prod(plan.space.counts))
    footprint, batch_shape = Footprint(elements, cpu_width=1), votes.weights.shape[:-1]
    return map_trials(_fuse_each, plan[1:], votes, batch_shape, footprint, plan.space, num_sources)


def fused_spectrum(votes: Votes, positions: Any, directions: Any) -> Array:
    """One recording's spectrum ``(G,)`` for directions ``(D, G)``."""
    footprint = Footprint(directions.size, cpu_width=1)
    return map_trials(_spectrum, (positions, directions), votes, (), footprint)


def _spectrum(shared: tuple[Array, Array], votes: Votes) -> Array:
    positions, directions = (x.astype(votes.weights.dtype) for x in shared)
    only = jax.tree.map(lambda leaf: leaf[..., 0], votes)
    return 1 - _null_of(PlaneWaves(positions), only).sample(directions)


def _height(null: Array) -> Array:
    return jnp.sqrt(_FLOOR / (null + _FLOOR))


def _null_of(response: Response, votes: Votes) -> FusedNull:
    assert isinstance(response, PlaneWaves)
    subspace = normalized(trials_last(votes.subspace))
    weights = jnp.where(subspace.status == Status.INVALID_INPUT, 0, votes.weights)
    shares = weights / jnp.maximum(weights.sum(), 1e-30)
    return FusedNull(response, votes._replace(subspace=subspace, weights=shares))


def _fuse_each(shared: tuple[Response, Extent], votes: Votes, space: Space, count: int) -> Fused:
    real = votes.subspace.weights.dtype
    mesh = build_mesh(space, *shared, real)
    votes = Votes(votes.subspace, *(part.astype(real) for part in votes[1:]))
    return trials_last(lax.map(lambda one: _fuse(mesh, one, count), trials_first(votes)))


def _fuse(mesh: Mesh, votes: Votes, count: int) -> Fused:
    null = _null_of(mesh.response, votes)
    frozen_mesh, frozen = lax.stop_gradient((mesh, null))
    minima = local_minima(frozen_mesh, frozen.sample(frozen_mesh.directions))
    starts, exists, _ = lowest_points(frozen_mesh, minima, 2 * count + 2)
    found = polish(frozen_mesh, frozen, starts, exists)
    best = merge(
        frozen_mesh,
        null.spare,
        Minima.none(len(starts), 2 * count + 2, starts),
        found,
        can_alias=False,
    )
    best = _echoes_last(frozen_mesh.chart, best)
    each = frozen.expand_votes(frozen_mesh.chart, best.points)
    status = _status(frozen_mesh, frozen, best, each.depth, count)

    points = jnp.where(best.is_peak[None, :count], best.points[:, :count], best.points[:, :1])
    each = jax.tree.map(lambda leaf: leaf[..., :count, :], each)
    steps = _widened_at_horizon(frozen_mesh.chart, points, jnp.sqrt(_variances(frozen, each)))
    std = steps * frozen_mesh.chart.degrees_per_step(points)
    std = jnp.where(best.is_peak[None, :count] & (std >= 0), std, jnp.inf)
    imprecise = is_imprecise(frozen_mesh.chart, points, std)
    std = take_ranked(std, ranks(frozen_mesh.chart.degrees(points)[0]), count)
    std = jnp.where((status == Status.INVALID_INPUT)[None, None], jnp.nan, std)
    angles, _ = report(mesh, differentiable(mesh.chart, null, points), status)
    directions = frozen_mesh.chart.frame(points).direction.swapaxes(0, 1)
    on_edge = is_on_edge(frozen_mesh.chart, points)
    fused = Fused(angles, in_users_order(std), directions, status, on_edge, imprecise)
    return jax.tree.map(lambda x: x[..., 0], fused)


def _widened_at_horizon(chart: Chart, points: Array, std: Array) -> Array:
    """There a level array's slopes are zero, and show no error in the elevation.

    It measures the elevation's cosine, about as well as the azimuth, and that is ``1 - e² / 2``.
    """
    if not isinstance(chart, Sphere):
        return std
    is_at_horizon = chart.is_level & (points[1] < _HORIZON)
    return std.at[1].max(jnp.where(is_at_horizon, jnp.sqrt(2 * std[0]), 0))


def _echoes_last(chart: Chart, best: Minima) -> Minima:
    """A faint peak above or below a higher one is its echo off the ceiling or the floor."""
    if not isinstance(chart, Sphere):
        return best
    azimuths = best.points[0]
    is_in_line = jnp.cos(azimuths[:, None] - azimuths[None]) > math.cos(_SAME_AZIMUTH)
    is_earlier = np.triu(np.ones((len(azimuths),) * 2, bool), 1)[..., None]
    is_echo = (is_in_line & is_earlier).any(0) & (best.depth > _ECHO_DEPTH) & chart.is_level
    is_peak = best.is_peak & ~is_echo
    marked = Minima.of(best.points, best.flattest, best.depth, is_peak, best.has_alias)
    places = ranks(jnp.where(is_peak, best.depth, best.depth + 1e3))
    return Minima(take_ranked(marked.rows, places, len(azimuths)))


def _status(mesh: Mesh, null: FusedNull, best: Minima, depths: Array, count: int) -> Array:
    """Every source must be heard in its share of the votes, and be clear of the next peak."""
    shares, rank = null.votes.weights[None], null.votes.subspace.basis.shape[1]
    own = depths[:count]
    least: Array | float
    if rank < count:  # Each cell holds one source.
        is_heard, least = own < _HEARD_DEPTH / 4, 0.1 / count
    elif null.spare == 1 < count:
        is_heard, least = own < _CHANCE_DEPTH, 0.6
    elif count == 1:
        chance = (_LONE_DEPTH * null.spare / (null.spare + 1)) ** null.spare
        luck = 4 * jnp.sqrt(BIN_OVERLAP * chance * abs2(shares).sum())
        is_heard, least = own < _LONE_DEPTH, chance + jnp.clip(luck, 0.15, 0.4)
    else:
        is_heard, least = own < _HEARD_DEPTH, 0.3 / count
    # A vote speaks for as many sources as it holds: those that it is nearest to.
    is_heard &= (own[:, None] > own[None]).sum(1) < null.votes.ranks[None]
    is_clear = best.is_peak[:count] & ((shares * is_heard).sum(1, keepdims=True) > least)

    rises = 1 - best.depth - _height(jnp.ones((), own.dtype))  # Over the level far from any source.
    is_rival = best.is_peak & is_elsewhere(mesh, best.points, best.points[:, :count])
    has_rival = (is_rival & (rises > _RIVAL_SHARE * rises[count - 1 : count])).any(0)
    status = jnp.where(has_rival, Status.AMBIGUOUS, Status.OK)
    status = jnp.where(is_clear.all(0), status, Status.UNRESOLVED)
    status = jnp.where(mesh.is_coarse, Status.COARSE_GRID, status)
    return jnp.where(shares.any(), status, Status.INVALID_INPUT).astype(jnp.int32)


def _variances(null: FusedNull, each: Expansion) -> Array:
    """``(K, L, 1)`` in the chart's steps: the scatter of the votes' slopes, through the curvature.

    It is the larger of what their nulls' depths imply and of what the bands' disagreement shows.
    """
    votes, pull = null.votes, null.pull(each.depth)
    inverse, log_determinant = invert(null.fuse(each).curvature[..., 0])
    # A vote whose error passes the floor loses its pull, so no error counts for more than that.
    error = jnp.maximum(each.depth / null.spare, jnp.minimum(votes.variances, _FLOOR)[None])
    implied = BIN_OVERLAP * ((abs2(pull) * error)[None, None] * each.gauss_newton).sum(-1)

    band = jnp.floor(_BANDS * (jnp.cumsum(votes.weights) - votes.weights / 2))
    is_in_band = (band[None] == np.arange(_BANDS)[:, None]).astype(pull.dtype)
    slopes = jnp.einsum("klf,bf->klb", pull[None] * each.slope, is_in_band, precision="highest")
    shown = (slopes[:, None] * slopes[None]).sum(-1) * _BANDS / (_BANDS - 1)

    def through_curvature(scatter: Array) -> Array:
        return (inverse[:, :, None] * scatter[None] * inverse[:, None]).sum((1, 2))

    variances = jnp.maximum(through_curvature(implied), through_curvature(shown))
    return (variances + 0 * log_determinant[None])[..., None]
