"""Split a search into what is compiled and what is data, and refuse one that is too large."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.arrays.layout import UP, Layout
from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.responses import Response
from jaxdoa.arrays.steering import STEPS_IN_A_BEAM, Sensors, response_of
from jaxdoa.search.region import (
    Grid,
    Region,
    checked_region,
    elevation_range,
    warn_of_aliases,
    warn_of_mirror,
)

DENSITY = {1: 12, 2: 4}  # Points to a beamwidth, which is one over the aperture; by dimension.
MAX_POINTS = 2**23  # A larger grid is nearly always a mistake in the units.
MAX_WORK = 2**29  # Sensors times points.

_MODEST_WORK = 2**21  # Sensors times points that cost less than another compilation.
_LEAST_POINTS = 4  # On an axis, so that a minimum has neighbours.


class Space(NamedTuple):
    """What a search is compiled for. Sectors and similar arrays share one."""

    chart: str  # "line", "ring", "sphere", "disc" or "box"
    counts: tuple[int, ...]  # Of the grid's points, along each axis.
    is_uniform: bool  # Whether the array was a ULA when it was last measured.
    is_traced: bool  # Whether the positions may have left that behind.
    is_unknown: bool  # Whether only their values can tell if the array is flat, or a ULA.


class Padding(NamedTuple):
    """What is real, of a line that shares the program of a longer one."""

    num_points: Any  # Of the grid. The rest repeat the last.
    num_spare: Any  # Dead sensors at the end, at the place of the last live one.


class Extent(NamedTuple):
    """The part of a search that is data."""

    limits: Any  # (K, 2) in the chart's coordinates; a ring's second row is its elevation
    normal: Any  # (3,), the side of a flat array that is searched; a box's axes that go round
    axes: Grid | None  # The user's grid.
    padding: Padding | None = None


class Search(NamedTuple):
    """All that a stage needs to lay a grid over an array's directions."""

    space: Space
    response: Response
    extent: Extent


def plan_search(
    array: Sensors,
    sector: Any = None,
    grid: Any = None,
    elevation: Any = None,
    *,
    max_slowness: float | None = None,
    warns_of_aliases: bool = True,
) -> tuple[Region, Search]:
    """Check users' options, and warn if the sector holds aliases or a mirror image."""
    whole, region, grid = checked_region(array, sector, grid, elevation, max_slowness)
    is_traced = isinstance(getattr(array, "positions", None), jax.core.Tracer)
    steps = array.steps if isinstance(array, Manifold) else ()
    shape = grid and tuple(map(len, grid))
    space, extent = _laid_out(whole, region, shape, steps, array.num_sensors, is_traced)
    if region.layout and warns_of_aliases:
        warn_of_aliases(region)
    if region.layout and not max_slowness and grid is None:
        warn_of_mirror(region)
    return region, Search(space, response_of(array), extent._replace(axes=grid))


@functools.lru_cache(maxsize=256)
def _laid_out(
    whole: Region,
    region: Region,
    shape: tuple[int, ...] | None,
    steps: tuple[float, ...],
    num_sensors: int,
    is_traced: bool,
) -> tuple[Space, Extent]:
    limits, layout = _limits(region, steps), region.layout
    counts = shape or _counts(region, limits)
    if not shape:
        # A sector of a modest grid keeps all its points, and so needs no program of its own.
        usual = np.maximum(counts, _counts(whole, _limits(whole, steps)))
        is_modest = math.prod(usual.tolist()) * num_sensors <= _MODEST_WORK
        counts = tuple(usual.tolist()) if is_modest else counts
    _check_size(math.prod(counts), num_sensors, layout if not shape else None)
    if layout is None:
        is_round = np.diff([region.span, *region.others])[:, 0] == 360
        return Space("box", counts, False, False, False), Extent(limits, is_round, None)
    chart = "line" if region.is_line else "ring" if region.num_angles == 1 else "sphere"
    normal = np.array(layout.normal or (UP if not layout.is_measured else (0.0, 0.0, 0.0)))
    if shape or region.elevations is not None:
        # The user's elevations overrule the choice of a side, unless they agree with it.
        normal = normal * (normal[2] == 1)
    is_unknown = layout.normal is None and not layout.is_measured
    chart = "disc" if region.max_slowness else chart
    return Space(chart, counts, layout.is_uniform, is_traced, is_unknown), Extent(
        limits, normal, None
    )


def _limits(region: Region, steps: tuple[float, ...]) -> np.ndarray:
    if region.layout is None:
        return np.array([region.span, *region.others]) / (STEPS_IN_A_BEAM * np.c_[list(steps)])
    if region.is_line:
        return np.sin(np.deg2rad([region.span]))
    return np.deg2rad([region.span, elevation_range(region)])


def _counts(region: Region, limits: np.ndarray) -> tuple[int, ...]:
    if region.layout is None:
        counts = np.ptp(limits, 1) * STEPS_IN_A_BEAM - 1e-6  # Rounding must not add a point.
        return tuple(max(_LEAST_POINTS, math.ceil(count)) for count in counts)
    step = 1 / (DENSITY[region.num_angles] * region.layout.aperture)
    spans = [2, 2] if region.max_slowness else np.ptp(limits, 1)[: region.num_angles]
    return tuple(max(_LEAST_POINTS, math.ceil(span / step)) for span in spans)


def _check_size(points: int, num_sensors: int, layout: Layout | None) -> None:
    if points <= MAX_POINTS and points * num_sensors <= MAX_WORK:
        return
    need = f"a grid of {points:,} points for {num_sensors} sensors"
    limit = f"the limit is {MAX_POINTS:,} points, and {MAX_WORK:,} for sensors times points"
    if layout is None:
        raise ValueError(f"that is {need}, and {limit}; make it coarser, or narrow it")
    raise ValueError(
        f"an aperture of about {layout.aperture:.0f} wavelengths needs {need}, and {limit}; check "
        "that positions are in wavelengths and the frequency in hertz, or narrow the sector"
    )
