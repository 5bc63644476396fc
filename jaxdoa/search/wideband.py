"""Peaks of many frequency bins' spectra, each normalised and then averaged.

This is the incoherent fusion of Salvati, Drioli and Foresti (2014), with a floor under each null.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import HIGHEST, abs2, epsilon, ranks, take_ranked
from jaxdoa.linalg.trials import trials_first, trials_last, with_flat_batch
from jaxdoa.search.charts import Chart, Line, Sphere
from jaxdoa.search.grid import build_tables, pick_minima
from jaxdoa.search.mesh import Mesh, build_mesh, local_minima
from jaxdoa.search.peaks import Peaks, report
from jaxdoa.search.region import Region
from jaxdoa.search.spectrum import normalized, phases
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

# Without a floor, each bin's peak is a needle, and their sum has a spurious maximum wherever two
# needles happen to meet. With it, bins that differ by a few hundredths of a beamwidth add up.
_FLOOR = 0.01
_HEARD_DEPTH = 0.4  # A source's null is deeper than this in most bins.


class Bins(NamedTuple):
    """One recording's bins."""

    positions: Array  # (M, D), in wavelengths at the top of the band
    ratios: Array  # (F,) of each bin's frequency to that
    subspace: Subspace  # bins first


def nulls(bins: Bins, direction: Array) -> Array:
    """Each bin's null spectrum ``(F, G)`` at directions ``(D, G)``."""
    turns = phases(bins.positions, direction)

    def of_bin(given: tuple[Array, Subspace]) -> Array:
        ratio, (basis, weights, _) = given
        vectors = phasor(ratio * turns) * weights[:, None]
        inside = jnp.matmul(basis.T.conj(), vectors, precision=HIGHEST)
        return abs2(vectors - jnp.matmul(basis, inside, precision=HIGHEST)).sum(0)

    subspace = trials_first(normalized(trials_last(bins.subspace)))
    at_once = max(1, 2**20 // turns.size)
    return lax.map(of_bin, (bins.ratios, subspace), batch_size=at_once)


def combined(bins: Bins, depths: Array, deepest: Array) -> Array:
    """The mean ``(G,)`` over usable bins of spectra that peak at one."""
    is_used = (bins.subspace.status != Status.INVALID_INPUT)[:, None]
    heights = jnp.where(is_used, (deepest[:, None] + _FLOOR) / (depths + _FLOOR), 0)
    return heights.sum(0) / jnp.maximum(is_used.sum(dtype=depths.dtype), 1)


@jax.jit(static_argnums=3)
def locate_wideband(subspace: Subspace, positions: Array, ratios: Array, region: Region) -> Peaks:
    """Search subspaces of shape ``(..., F, M, L)``."""
    positions, ratios = (x.astype(subspace.weights.dtype) for x in (positions, ratios))
    mesh = build_mesh(region, positions, None)

    def one_by_one(_: None, subspaces: Subspace) -> Any:
        return lax.map(lambda one: _locate(region, mesh, Bins(positions, ratios, one)), subspaces)

    return with_flat_batch(one_by_one, None, subspace, subspace.status.shape[:-1])


def _locate(region: Region, mesh: Mesh, bins: Bins) -> Peaks:
    count = bins.subspace.basis.shape[-1]
    tables = build_tables(region, mesh, bins.positions)
    depths = nulls(bins, tables.directions)
    given = (mesh.chart, bins, depths.min(1))
    frozen = lax.stop_gradient(given)
    pool = local_minima(mesh, -combined(frozen[1], lax.stop_gradient(depths), frozen[2])[:, None])
    starts, exists, _ = pick_minima(mesh, tables, pool, 2 * count)
    points = _climb(mesh, frozen, starts[..., 0])

    direction = mesh.chart.frame(points).direction
    heights = _height(points, frozen)
    heights = jnp.where(exists[:, 0], heights, -1)
    places = ranks(-heights[:, None])[:, 0]
    is_near = abs2(direction[:, :, None] - direction[:, None]).sum(0) < (mesh.step / 2) ** 2
    is_peak = exists[:, 0] & ~(is_near & (places[:, None] < places[None])).any(0)
    depth = nulls(frozen[1], direction)
    is_used = (bins.subspace.status != Status.INVALID_INPUT)[:, None]
    is_heard = 2 * ((depth < _HEARD_DEPTH) & is_used).sum(0) > is_used.sum()
    is_clear = is_peak & is_heard & ~_is_cut_off(mesh.chart, points)

    places = ranks(jnp.where(is_peak, -heights, 1)[:, None])
    points, heights, is_peak, is_clear = (
        take_ranked(x[..., None], places, count + 1)[..., 0]
        for x in (points, heights, is_peak, is_clear)
    )
    status = jnp.where(is_clear[:-1].all(), Status.OK, Status.UNRESOLVED)
    has_rival = is_clear.all() & (heights[-1] > 0.99 * heights[-2])
    status = jnp.where(has_rival, Status.AMBIGUOUS, status)
    status = jnp.where(is_used.any(), status, Status.INVALID_INPUT).astype(jnp.int32)
    points = jnp.where(is_peak[None, :-1], points[:, :-1], points[:, :1])
    points = implicit_solution(_slope, points, given)
    return jax.tree.map(lambda leaf: leaf[..., 0], report(mesh, points[..., None], status[None]))


def _height(points: Array, given: tuple[Chart, Bins, Array]) -> Array:
    chart, bins, deepest = given
    return combined(bins, nulls(bins, chart.frame(points).direction), deepest)


def _slope(points: Array, given: tuple[Chart, Bins, Array]) -> Array:
    slope = jax.grad(lambda points: _height(points, given).sum())(points)
    return jnp.where(given[0].is_pinned(points), 0, slope)


def _climb(mesh: Mesh, given: tuple[Chart, Bins, Array], points: Array) -> Array:
    """A pattern search: go to the highest neighbour, and look closer when there is none."""
    offsets = list(itertools.product((0, -1, 1), repeat=len(points)))
    stencil = jnp.array(offsets, points.dtype).T[:, :, None]

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        points, radius = state
        steps = stencil * radius[None, None]
        near = mesh.chart.move(jnp.broadcast_to(points[:, None], steps.shape), steps)
        best = _height(near.reshape(len(points), -1), given).reshape(near.shape[1:]).argmax(0)
        points = jnp.take_along_axis(near, best[None, None], axis=1)[:, 0]
        return (points, jnp.where(best == 0, radius / 2, radius)), None

    halvings = round(-math.log2(epsilon(points)) / 2)
    start = (points, jnp.zeros_like(points[0]) + mesh.step / 2)
    return lax.scan(step, start, length=16 + 2 * halvings)[0][0]


def _is_cut_off(chart: Chart, points: Array) -> Array:
    """Whether a peak lies against an edge that the user drew, and may really be beyond it."""
    is_pinned = chart.is_pinned(points)
    if isinstance(chart, Line):
        return is_pinned[0] & (abs(points[0]) < 1)
    if isinstance(chart, Sphere):
        return is_pinned[0] | (is_pinned[1] & (abs(jnp.sin(2 * points[1])) > 1e-6))
    return is_pinned[0]
