"""The difference coarray of a line: the separations between its sensors, in a common unit."""

from typing import NamedTuple

import numpy as np

from jaxdoa.arrays.layout import SAME_PLACE, UNIFORMITY
from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.sensors import SensorArray, coordinates
from jaxdoa.arrays.steering import Sensors
from jaxdoa.checks import concrete

_NEAR_A_LAG = 0.1  # Of the least spacing. Pairs this near a multiple of it help to fit the unit.


class Coarray(NamedTuple):
    """The separations 0, 1, ..., V - 1 that all occur: a virtual ULA of V sensors."""

    pairs: np.ndarray  # (V, M, M): one where sensor m is that many units beyond sensor n
    unit: float  # wavelengths


def coarray_of(array: Sensors) -> Coarray | None:
    """None unless the sensors are known to lie on a line."""
    if not isinstance(array, SensorArray) or not array.is_linear:
        return None
    if (places := concrete(coordinates(array))) is None:
        return None
    apart = (places - places.T).astype(float)
    unit = apart[apart > SAME_PLACE * apart.max()].min()
    lags = np.round(apart / unit)
    is_near = abs(apart / unit - lags) < _NEAR_A_LAG
    unit = float((apart * lags)[is_near].sum() / (lags * lags)[is_near].sum())
    lags = np.where(abs(apart - lags * unit) <= 2 * UNIFORMITY, lags, -1)
    size = int(np.setdiff1d(np.arange(lags.size + 1), lags)[0])
    return Coarray(lags == np.arange(size)[:, None, None], unit)


def most_sources(array: Sensors) -> int:
    """How many uncorrelated sources the array can identify, when the noise powers are unknown.

    R's diagonal goes to the noise. Each distinct separation of two sensors gives two more real
    numbers, and each source takes one for its power and one for each of its angles.
    """
    size = array.num_sensors
    separations = count_separations(array, ~np.eye(size, dtype=bool))
    angles = len(array.limits) if isinstance(array, Manifold) else 1 + (not array.is_linear)
    return max(size - 1, 2 * separations // (1 + angles))


def count_separations(array: Sensors, is_paired: np.ndarray) -> int:
    """The distinct ones among the pairs of a symmetric mask; at most, if positions are unknown."""
    if not isinstance(array, SensorArray) or (places := concrete(coordinates(array))) is None:
        return int(is_paired.sum()) // 2
    return (
        _count_distinct((places[:, None] - places[None])[is_paired]) // 2 if is_paired.any() else 0
    )


def _count_distinct(points: np.ndarray) -> int:
    """Points that are within rounding of one another are one."""
    groups = []
    for axis in points.T:
        order = np.argsort(axis)
        steps = np.diff(axis[order], prepend=axis[order[0]]) > 2 * UNIFORMITY
        groups.append(np.cumsum(steps)[np.argsort(order)])
    return np.unique(groups, axis=1).shape[1]
