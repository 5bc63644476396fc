"""Of bins whose values are known, keep those that are worth their share of the search."""

import math

import numpy as np

from jaxdoa.wideband.bins import Bins
from jaxdoa.wideband.frames import HIGHEST_SHARE, Analysis, gaps_between

_MAX_BINS = 256  # The time grows with the bins, and the weakest add little.
# A live search must keep up with its stream. These make it take about 10 ms on one slow core.
_LIVE_BINS_BY_SENSORS = 512
_LIVE_WAVELENGTHS = {1: 8.0, 2: 2.75}  # Across the array, by the number of angles.
_MAX_WORK = 2**29  # Points times sensors times bins: a second or two.
_LEAST_SHARE = 1e-4  # Of the best bin's weight.
# About a grid's points: for each wavelength of a ring, and each square wavelength for two angles.
_POINTS_ON_A_RING, _POINTS_ON_A_SPHERE = 75, 160
_LEAST_BAND = 1.1  # Times the lowest frequency with a signal: a few bins.
_LEAST_PADDED = 32  # Fewer bins would save no time, and each count is a program to compile.


def most_bins(num_sensors: int, is_live: bool) -> int:
    """How many bins are searched."""
    return min(
        _MAX_BINS, padded_count(_LIVE_BINS_BY_SENSORS // num_sensors) if is_live else _MAX_BINS
    )


def live_band(delays: np.ndarray, num_angles: int, rate: float) -> tuple[float, float] | None:
    """The default band of a stream, where it is narrower than all that the sample rate allows."""
    centred = (delays - delays.mean(0)).reshape(len(delays), -1)
    top = _LIVE_WAVELENGTHS[num_angles] / (2 * np.linalg.norm(centred, axis=1).max())
    return (0, top) if top < HIGHEST_SHARE * rate else None


def highest_affordable(analysis: Analysis, num_angles: int, count: int) -> float:
    """The frequency, in hertz, up to which ``count`` bins can be searched."""
    points = _MAX_WORK / (len(analysis.delays) * count)
    wavelengths = (
        points / _POINTS_ON_A_RING if num_angles == 1 else math.sqrt(points / _POINTS_ON_A_SPHERE)
    )
    return wavelengths / gaps_between(analysis.delays).max()


def affordable(bins: Bins, analysis: Analysis, num_angles: int, count: int) -> Bins:
    """Leave out the frequencies at which a wide array's grid would be too fine to search.

    A window whose signal lies only up there keeps its lowest few bins. ``count`` bins are kept.
    """
    highest = highest_affordable(analysis, num_angles, count)
    is_used = bins.weights > _LEAST_SHARE * bins.weights.max(-1, keepdims=True)
    lowest = np.where(is_used, bins.frequencies, np.inf).min(-1, keepdims=True)
    is_used &= bins.frequencies <= np.maximum(highest, _LEAST_BAND * lowest)
    return bins._replace(weights=np.where(is_used, bins.weights, 0))


def heaviest(bins: Bins, analysis: Analysis, num_angles: int, most: int) -> Bins:
    """The bins ``(W, F)`` that weigh most, in order; a power of two of them, to share programs."""
    bins = affordable(bins, analysis, num_angles, min(most, len(analysis.bins)))
    count = min(most, padded_count(len(analysis.bins)))
    order = np.sort(np.argsort(-bins.weights, kind="stable")[:, :count])
    order = np.pad(order, ((0, 0), (0, count - order.shape[1])), mode="edge")
    covariances, frequencies, weights = (
        part[np.arange(len(order))[:, None], order] for part in bins[:3]
    )
    return Bins(
        covariances, frequencies, weights * (np.arange(count) < len(analysis.bins)), *bins[3:]
    )


def padded_count(count: int) -> int:
    """The next power of two, so that windows share a few programs."""
    return max(_LEAST_PADDED, 2 ** math.ceil(math.log2(max(count, 1))))
