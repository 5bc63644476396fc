"""The Cramér-Rao bound at each value of a sweep."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdoa.likelihood.bounds import squared_distances
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design, shape_of
from jaxdoa.montecarlo.padding import padded_line
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.runtime.platforms import in_best_precision

_FEW_SCENES = 32  # One by one, their bounds take a hundredth of the time to compile a chunk's.
_DEAF = 1e20  # Times the largest noise power. A sensor with so much adds no digit to a bound.


def sweep_bounds(design: Design) -> list[float]:
    """The root of the mean bound at each value, averaged over draws, in double precision."""
    alike: dict[Any, list[int]] = {}
    for index, point in enumerate(design.points):
        alike.setdefault((shape_of(point), point.draws), []).append(index)
    found: dict[int, float] = {}
    for indices in alike.values():
        found |= zip(indices, _of_like_points(design, indices), strict=True)
    return [found[index] for index in range(len(found))]


def _of_like_points(design: Design, indices: list[int]) -> list[float]:
    points = [design.points[index] for index in indices]
    draws, given = range(points[0].draws), (design.bound_options, design.paddings[indices[0]])
    if not isinstance(points[0].angles, RandomAngles):
        angles = np.array([point.angles for point in points])[:, None]
        return np.sqrt(_mean_bounds(points, draws, angles, *given)).mean(-1).tolist()

    def over_scenes(index: int, draw: int) -> float:
        """The scenes of a draw's first block stand for all of them."""
        angles = np.asarray(design.angles((index, draw, 0)), float)[None]
        return np.sqrt(_mean_bounds([design.points[index]], [draw], angles, *given).mean())

    return [float(np.mean([over_scenes(index, draw) for draw in draws])) for index in indices]


def _mean_bounds(
    points: list[Scenario],
    draws: Sequence[int],
    angles: np.ndarray,
    options: Mapping[str, Any],
    padding: int | None,
) -> np.ndarray:
    """Squared degrees, by point and by draw or scene, as means over the sources."""
    array, elevation = points[0].array, points[0].elevation
    sources = np.array([[point.source_covariance(d) for d in draws] for point in points], complex)
    noise = np.array([[point.noise(d) for d in draws] for point in points])
    snapshots = np.array([[point.num_snapshots] for point in points])
    is_correlated = points[0].noise_correlation is not None
    # Under any further assumption, a deaf sensor would still tell something of the others.
    if padding and not is_correlated and set(options) <= {"model"}:
        spare = (0, 0), (0, 0), (0, padding - array.num_sensors)
        noise = np.pad(noise, spare, constant_values=_DEAF * noise.max())
        array = padded_line(array, padding)
    # With the further axis, M draws of the noise cannot pass for a matrix.
    scenes = [part[:, :, None] for part in (angles, sources, noise, snapshots)]
    if is_correlated:
        scenes.append(np.array([point.noise_correlation for point in points])[:, None, None])
    shape = np.broadcast_shapes(*(part.shape[:2] for part in scenes))

    def bounds_of(*scenes: Any) -> np.ndarray:
        given: Any = array, *scenes[:4], elevation, *scenes[4:]
        return np.asarray(squared_distances(*given, **options))

    with in_best_precision():
        if math.prod(shape) > _FEW_SCENES:
            variances = bounds_of(*scenes)
        else:
            parts = [np.broadcast_to(part, shape + part.shape[2:]) for part in scenes]
            places = np.ndindex(shape)
            variances = np.array([bounds_of(*(x[at][None] for x in parts)) for at in places])
    return variances.reshape(*shape, points[0].num_sources, -1).sum(-1).mean(-1)
