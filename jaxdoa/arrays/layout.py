"""What must be known of a geometry before compiling: its kind, its size and its aliases."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

Vector = tuple[float, ...]

UP: Vector = (0.0, 0.0, 1.0)
FLATNESS = 0.05  # An array no thicker than this share of its aperture counts as flat.
UNIFORMITY = 1e-3  # Wavelengths that a sensor of a ULA may be out of place.

# A line whose coordinates were rounded is still one: no phase moves by more than a degree.
STRAIGHTNESS = 1e-3  # Of its length,
_STRAIGHT_WAVELENGTHS = 0.003  # and at most this.
_NEARLY_STRAIGHT = 0.01  # Of its length. An array this thin barely sees its second angle.
_MAX_ALIAS_CANDIDATES = 200_000  # Bounds the time that a very wide array takes to measure.
_ROUNDING = 2e-6  # Of the aperture: how crooked single precision leaves a slanted line.
SAME_PLACE = 1e-6  # Of the aperture: what single precision leaves between virtual antennas.
LEVEL_SLOPE = 0.1  # Of its narrow side. A plane that rises by more is tilted, however long it is.
_AS_GOOD = 2  # Times the best plane's thickness, within which the level one fits about as well.
# A rod that is half as thick as it is wide has no plane, unless its phases hardly show that.
_ROD, _UNSEEN_WAVELENGTHS = 0.5, 0.1
LEAST_APERTURE = 2.8  # Wavelengths. A smaller plane still resolves close sources at high SNR.
# Wavelengths, for traced positions: for each sensor of a line, and for each of a square's side.
_ASSUMED_SPACING, _ASSUMED_PLANE_SPACING, _LEAST_ASSUMED_APERTURE = 2.0, 1.5, 4.0
_LONGEST_ALIAS = 2 - 1e-5  # At 2, only the two ends of the sky look alike.
_ALIAS_MISMATCH = 10 * UNIFORMITY  # Turns. Looser than for a ULA, since errors add along a shift.
_MAX_ALIASES = 8  # The shortest come into a sector first, so the rest decide nothing.


class Layout(NamedTuple):
    """Kept coarse, so that similar arrays share one compiled program."""

    axis: Vector | None  # A line's direction; None for any other array.
    normal: Vector | None  # The side that a flat array faces; None if it is not known to be flat.
    aperture: float  # Wavelengths, rounded up.
    is_uniform: bool = False
    aliases: tuple[Vector, ...] = ()  # Changes of direction that change no sensor's phase.
    is_measured: bool = True  # False if the positions were traced, and all this is assumed.
    wobble: float = 0.0  # For what is nearly a line, its thickness over its length.


def assumed_layout(shape: tuple[int, ...]) -> Layout:
    """A generous guess for positions whose values are not known yet."""
    if len(shape) == 1:
        return Layout((1.0,), None, _ASSUMED_SPACING * shape[0], is_measured=False)
    normal = UP if shape[1] == 2 else None
    aperture = max(_LEAST_ASSUMED_APERTURE, _ASSUMED_PLANE_SPACING * math.sqrt(shape[0]))
    return Layout(None, normal, aperture, is_measured=False)


def measured_layout(positions: np.ndarray) -> Layout:
    """Classify finite positions of shape (M,), (M, 2) or (M, 3)."""
    return _measured(positions.astype(float).tobytes(), len(positions))


@functools.lru_cache(maxsize=64)  # Measuring takes longer than an estimate of a hundred trials.
def _measured(positions: bytes, num_sensors: int) -> Layout:
    points = np.frombuffer(positions).reshape(num_sensors, -1)
    points = points - points.mean(0)
    aperture = _checked_aperture(points)
    axes = np.linalg.svd(points, full_matrices=len(points) < 3)[2]
    along = points @ axes[0]
    wobble = float(np.linalg.norm(points - np.outer(along, axes[0]), axis=1).max())
    if wobble <= max(min(STRAIGHTNESS * aperture, _STRAIGHT_WAVELENGTHS), _ROUNDING * aperture):
        even = np.linspace(along[0], along[-1], len(along))
        is_uniform = bool(abs(along - even).max() <= UNIFORMITY * min(1, aperture))
        rounded = _round_up(aperture, len(points) / 2)
        return Layout(_oriented(axes[0]), None, rounded, is_uniform, _aliases(along[:, None]))

    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    normal = _normal(points, axes, aperture)
    wobble = wobble / aperture if wobble < _NEARLY_STRAIGHT * aperture else 0.0
    rounded = _round_up(aperture, LEAST_APERTURE)
    return Layout(None, normal, rounded, False, _aliases(points), True, wobble)


def _normal(points: np.ndarray, axes: np.ndarray, aperture: float) -> Vector | None:
    """That of the plane which fits best, or None for a solid. ``axes`` are the principal ones."""
    if len(axes) < 3:
        return UP
    height, (_, width, thickness) = np.ptp(points[:, 2]), np.ptp(points @ axes.T, axis=0)
    if (
        thickness > max(_ROD * width, _UNSEEN_WAVELENGTHS)
        or min(height, thickness) > FLATNESS * aperture
    ):
        return None
    if height <= FLATNESS * aperture and height <= max(LEVEL_SLOPE * width, _AS_GOOD * thickness):
        return UP
    return _oriented(axes[2], order=(2, 0, 1))


def shared_places(positions: np.ndarray) -> np.ndarray:
    """The pairs ``(P, 2)`` of sensors that are at one place, to within rounding."""
    distances = _distances(positions.reshape(len(positions), -1))
    return np.argwhere(np.triu(distances <= SAME_PLACE * distances.max(), 1))


def _distances(points: np.ndarray) -> np.ndarray:
    return np.sqrt(sum((part[:, None] - part[None]) ** 2 for part in points.T))


def _checked_aperture(points: np.ndarray) -> float:
    if not np.ptp(points, axis=0).any():
        raise ValueError("all the positions are one place, which tells no direction; correct them")
    return float(_distances(points).max())


def _round_up(aperture: float, least: float) -> float:
    return float(least * 2 ** (max(0, math.ceil(2 * math.log2(aperture / least))) / 2))


def _oriented(vector: np.ndarray, order: tuple[int, ...] = (0, 1, 2)) -> Vector:
    """Of the vector and its opposite, the one whose first non-zero part is positive."""
    leading = next(vector[index] for index in order if abs(vector[index]) > STRAIGHTNESS)
    return tuple((np.sign(leading) * vector).round(12).tolist())


def _aliases(points: np.ndarray) -> tuple[Vector, ...]:
    """The shortest shifts v, below 2 in length, with ``(p_m - p_0)·v`` whole for every m."""
    baselines = points[1:] - points[0]
    basis = np.empty((0, points.shape[1]))
    for baseline in sorted(baselines, key=lambda baseline: float(baseline @ baseline)):
        wider = np.vstack([basis, baseline])
        if np.linalg.matrix_rank(wider, tol=UNIFORMITY) > len(basis):
            basis = wider
    if not len(basis):
        return ()
    most = int(_MAX_ALIAS_CANDIDATES ** (1 / len(basis)) / 2)
    reach = np.minimum(2 * np.linalg.norm(basis, axis=1), most).astype(int)
    orders = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    shifts = orders[len(orders) // 2 + 1 :] @ np.linalg.pinv(basis).T
    shifts = shifts[np.linalg.norm(shifts, axis=1) < _LONGEST_ALIAS]
    for baseline in baselines:
        turns = shifts @ baseline
        shifts = shifts[abs(turns - turns.round()) < _ALIAS_MISMATCH]
    shortest = shifts[np.argsort(np.linalg.norm(shifts, axis=1))[:_MAX_ALIASES]]
    return tuple(tuple(shift) for shift in shortest.round(6).tolist())
