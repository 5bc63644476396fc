"""The grid of directions on which a spectrum is first sampled."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.arrays.layout import FLATNESS, LEAST_APERTURE, LEVEL_SLOPE
from jaxdoa.arrays.responses import TURN, Modelled, PlaneWaves, Response, in_precision, whitened_by
from jaxdoa.arrays.splines import CLOSING_GAP
from jaxdoa.arrays.steering import STEPS_IN_A_BEAM
from jaxdoa.linalg.fusion import barrier_on_cpu, fusion_barrier, repeat
from jaxdoa.linalg.small import first_minimum, indices
from jaxdoa.search.charts import Box, Chart, Disc, Line, Ring, Sphere, is_arc, separation
from jaxdoa.search.plan import DENSITY, Extent, Padding, Space

_COARSEST_BEAMWIDTHS = 0.75  # In a wider cell, a whole main lobe can lie between two points.
_BLOCK_ELEMENTS = 2**20  # Bounds the memory of sampling a large grid.
_MAX_TAGGED_POINTS = 2**12  # Their index takes half of a float's digits, and leaves enough.
_TAG = np.uint32(_MAX_TAGGED_POINTS - 1)
# Small arrays still resolve close sources at high SNR, so their steps stay as fine as this one's.
_LEAST_APERTURE = {"line": 1.0} | dict.fromkeys(("ring", "sphere", "disc"), LEAST_APERTURE)
_ROUNDING = 1e-6  # Of a unit vector's part, or of an angle in radians, in single precision.
_SAME_MINIMUM = 1.1  # Steps. Neighbours on a level stretch of the grid are all minima.


class Mesh(NamedTuple):
    """A product grid over an array's directions."""

    chart: Chart
    response: Response
    axes: tuple[Array, ...]
    is_closed: tuple[Array | bool, ...]  # Whether each axis goes all the way round.
    step: Array  # The scale below which the spectrum is close to a parabola.
    aperture: Array
    cell: Array  # The widest gap between the grid's points.
    padding: Padding | None = None

    def less_spare(self, dimension: int) -> Any:
        """A dimension that counts every sensor, without those that are padding."""
        return dimension if self.padding is None else dimension - self.padding.num_spare

    @property
    def points(self) -> Array:
        """``(K, G)``."""
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij")).reshape(len(self.axes), -1)

    @property
    def directions(self) -> Array:
        """``(D, G)``."""
        return lax.optimization_barrier(self.chart.frame(self.points).direction)

    @property
    def is_searched(self) -> Array | None:
        """``(G,)``, where some points are padding, lie behind a flat array or outside a disc."""
        if self.padding is not None:
            return np.arange(len(self.axes[0]), dtype=np.int32) < self.padding.num_points
        if isinstance(self.chart, Sphere):
            return self.chart.height(self.directions) >= -_ROUNDING
        if isinstance(self.chart, Disc):
            inside = self.chart.move(self.points, jnp.zeros_like(self.points))
            return separation(self.chart, inside, self.points) <= self.cell**2 / 4
        return None

    @property
    def is_coarse(self) -> Array:
        """Whether the grid could step over a source."""
        return self.cell * self.aperture > _COARSEST_BEAMWIDTHS

    def whitened(self, whitener: Array | None, inverse: Array | None = None) -> "Mesh":
        """With its response `whitened_by` a matrix for each trial."""
        return self._replace(response=whitened_by(self.response, whitener, inverse))


def build_mesh(space: Space, response: Response, extent: Extent, real: np.dtype) -> Mesh:
    """The user's grid, or one that follows the aperture."""
    response = in_precision(response, real)
    axes, cells, ends = _grid_axes(space, response, extent, real)
    cell = jnp.max(jnp.array(cells)) if len(cells) > 1 else cells[0]

    if isinstance(response, Modelled):
        low, high = (jnp.stack(end) for end in zip(*ends, strict=True))
        is_round = extent.normal & (extent.axes is None)
        box, one = Box(low, high, response.units, is_round), jnp.ones((), real)
        return Mesh(box, response, tuple(axes), tuple(is_round), one / STEPS_IN_A_BEAM, one, cell)
    assert isinstance(response, PlaneWaves)
    positions = lax.stop_gradient(response.positions)
    aperture = jnp.ptp(positions) if positions.shape[1] == 1 else _width(positions)
    step = 1 / (DENSITY[len(axes)] * jnp.maximum(aperture, _LEAST_APERTURE[space.chart]))
    chart, is_closed = _chart_of(space, extent, ends, positions, aperture)
    closed = tuple(is_closed[: len(axes)])
    return Mesh(chart, response, tuple(axes), closed, step, aperture, cell, extent.padding)


def _grid_axes(
    space: Space, response: Response, extent: Extent, real: np.dtype
) -> tuple[list[Array], list[Array], list[tuple[Array, Array]]]:
    """Each axis's points, its widest cell, and its limits."""
    ends = [(low, high) for low, high in lax.stop_gradient(extent.limits).astype(real)]
    if extent.padding is not None:
        (low, high), count = ends[0], extent.padding.num_points.astype(real)
        cells = [(high - low) / count]
        axes = [
            low + cells[0] * (jnp.minimum(np.arange(space.counts[0], dtype=real), count - 1) + 0.5)
        ]
    elif extent.axes is None:
        spans = [(real.type(-1), real.type(1))] * 2 if space.chart == "disc" else ends
        cells = [(high - low) / n for (low, high), n in zip(spans, space.counts, strict=False)]
        # Points sit in the middle of their cells, so that none is repeated at a pole or a seam.
        axes = [
            jnp.asarray(low + cell * (np.arange(count, dtype=real) + 0.5))
            for (low, _), cell, count in zip(spans, cells, space.counts, strict=False)
        ]
    else:
        axes = _users_axes(space, response, lax.stop_gradient(extent.axes), real)
        cells = [jnp.diff(axis).max() for axis in axes]
        ends[: len(axes)] = [(axis[0], axis[-1]) for axis in axes]
        if space.chart in ("ring", "sphere"):
            low, high = ends[0]
            ends[0] = low, jnp.where(TURN - (high - low) < CLOSING_GAP * cells[0], low + TURN, high)
    return axes, cells, ends


def _chart_of(
    space: Space, extent: Extent, ends: list[tuple[Array, Array]], positions: Array, aperture: Array
) -> tuple[Chart, list[Array | bool]]:
    """The coordinates in which an array of sensors is searched, and which of them go round."""
    chart: Chart = Line(*ends[0]) if space.chart == "line" else Ring(*ends[0], ends[1][0])
    is_closed: list[Array | bool] = [isinstance(chart, Ring) and ~is_arc(*ends[0]), False]
    if isinstance(chart, Ring) and space.chart == "disc":
        chart, is_closed = Disc(chart), [False, False]
    elif isinstance(chart, Ring) and space.chart == "sphere":
        normal = lax.stop_gradient(extent.normal).astype(positions.dtype)
        if space.is_unknown:
            normal *= _is_level(positions, aperture)
        # Elevations below a level array's plane ask for both of its sides.
        asks_for_both = (normal[2] == 1) & (ends[1][0] < 0) & _is_told(space, extent, ends[1])
        chart = Sphere(chart, *ends[1], normal * ~asks_for_both)
    return chart, is_closed


def _is_level(centred: Array, aperture: Array) -> Array:
    """Whether traced positions are flat, and rise but little across their narrow side."""
    x, y, z = centred.T
    xx, yy, xy = (x * x).sum(), (y * y).sum(), (x * y).sum()
    across = (xx + yy) / 2 - jnp.hypot((xx - yy) / 2, xy)
    return (jnp.ptp(z) <= FLATNESS * aperture) & ((z * z).sum() <= LEVEL_SLOPE**2 * abs(across))


def _is_told(space: Space, extent: Extent, elevations: tuple[Array, ...]) -> Array | bool:
    """With positions of unknown shape, the whole sphere is the default, and no request."""
    return not space.is_unknown or extent.axes is not None or elevations[0] > -TURN / 4 + _ROUNDING


def _users_axes(
    space: Space, response: Response, axes: tuple[Array, ...], real: np.dtype
) -> list[Array]:
    if isinstance(response, Modelled):
        return [axis.astype(real) / unit for axis, unit in zip(axes, response.units, strict=True)]
    radians = [jnp.deg2rad(axis.astype(real)) for axis in axes]
    return [jnp.sin(radians[0])] if space.chart == "line" else radians


def _width(centred: Array) -> Array:
    return 2 * jnp.sqrt((centred * centred).sum(1).max())


def in_blocks(function: Callable[[Array], Array], directions: Array, per_point: int) -> Array:
    """``function(directions)``, which gives ``(G, ...)``, in bounded memory.

    ``per_point`` is how many numbers the function needs for each direction.
    """
    count = directions.shape[1]
    blocks = -(-count * per_point // _BLOCK_ELEMENTS)
    if jax.export.is_symbolic_dim(blocks) or blocks <= 1:
        return function(directions)
    size = -(-count // min(blocks, count))
    padded = jnp.pad(directions, ((0, 0), (0, -count % size)), mode="edge")
    values = lax.map(function, padded.reshape(len(directions), -1, size).swapaxes(0, 1))
    return values.reshape(-1, *values.shape[2:])[:count]


def local_minima(mesh: Mesh, values: Array) -> Array:
    """``values (G, B)`` where no neighbour on the grid is lower, and infinity elsewhere.

    On a small grid the last bits of each hold its index, so that one pass finds the lowest.
    """
    if (is_searched := mesh.is_searched) is not None:
        values = jnp.where(is_searched[:, None], values, jnp.inf)
    counts = tuple(map(len, mesh.axes))
    padded = barrier_on_cpu(values).reshape(*counts, -1)  # Padding is then a plain copy.
    for axis, is_closed in reversed(list(enumerate(mesh.is_closed))):
        if is_closed is False:
            widths = [(int(own == axis),) * 2 for own in range(padded.ndim)]
            padded = jnp.pad(padded, widths, constant_values=jnp.inf)
        else:
            first, last = (lax.index_in_dim(padded, end, axis) for end in (0, -1))
            before, after = (jnp.where(is_closed, end, jnp.inf) for end in (last, first))
            padded = jnp.concatenate([before, padded, after], axis)
    padded = fusion_barrier(padded)
    windows = [
        padded[tuple(slice(start, start + n) for start, n in zip(corner, counts, strict=True))]
        for corner in itertools.product(range(3), repeat=len(counts))
    ]
    own = windows.pop(len(windows) // 2)
    is_minimum = functools.reduce(
        jnp.logical_and, (own <= other for other in windows), own < jnp.inf
    )
    if len(values) <= _MAX_TAGGED_POINTS:
        index = np.arange(len(values), dtype=np.uint32).reshape(*counts, 1)
        bits = lax.bitcast_convert_type(jnp.maximum(own, 1e-30).astype(jnp.float32), jnp.uint32)
        own = lax.bitcast_convert_type(bits & ~_TAG | index, jnp.float32)
    return fusion_barrier(jnp.where(is_minimum, own, jnp.inf)).reshape(values.shape)


def lowest_points(mesh: Mesh, minima: Array, count: int) -> tuple[Array, Array, Array]:
    """The lowest ``count`` of `local_minima`, which of them exist, and the minima that are left."""

    def pick(turn: Array, state: tuple[Array, Array], directions: Array) -> tuple[Array, Array]:
        minima, found = state
        lowest = minima.min(0)
        if len(minima) <= _MAX_TAGGED_POINTS:
            index = (lax.bitcast_convert_type(lowest, jnp.uint32) & _TAG).astype(jnp.int32)
        else:
            index = first_minimum(minima).astype(jnp.int32)
        picked = fusion_barrier(directions.at[:, index].get(mode="clip"))
        distance = separation(mesh.chart, directions[:, :, None], picked[:, None])
        rest = jnp.where(distance < (_SAME_MINIMUM * mesh.step) ** 2, jnp.inf, minima)
        index = jnp.where(lowest < jnp.inf, index, -1)
        return rest, jnp.where(indices(found) == turn, index[None], found)

    start = minima, jnp.zeros((count, minima.shape[1]), jnp.int32)
    minima, found = repeat(count, pick, start, mesh.directions)
    return mesh.points.at[:, jnp.maximum(found, 0)].get(mode="clip"), found >= 0, minima
