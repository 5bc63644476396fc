"""Try every single fault on the phases between the sensors."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxdoa.arrays.layout import FLATNESS
from jaxdoa.likelihood.goodness_of_fit import POOR_FIT
from jaxdoa.recordings.wiring.faults import Miswiring
from jaxdoa.recordings.wiring.fitting import (
    Versions,
    best_delays,
    direction_grid,
    fit_waves,
    scan_grid,
    systematic_misfit,
)

# When a fault explains the data far better. Misfits are shares of the signal, or squared radians.
_LEAST_GAIN = 0.025  # Summed over the sensors. Phases within 5 degrees reach it once in 1000.
_FAR_BETTER = 3.0  # Times the misfit that is left.
_CHANCE = 15.0  # Variances of the subspace's own error, which no fault among fifty gains by luck.
_USUAL_RIPPLE = 0.0044  # Of gains that are uniform within 1 dB.
_LEAST_DELAY = 0.08  # Of the time to cross the array. It moves a square's bearing by 5 degrees.
_LEAST_DEGREES = 20.0  # Smaller phase errors are those of any real array.
_WHOLE_SAMPLE = 0.2  # A delay this near a whole number of samples is a slip in the stream.
_MAX_ALTERNATIVES = 4  # As many as one warning can usefully list.

# What keeps the work to a few hundredths of a second.
_MAX_SUSPECTS = 8  # The sensors that fit worst.
_MAX_SCANNED_SENSORS = 12  # Among more, one fault leaves the peaks where they were.
# These keep the check to a small part of an estimate's time.
_MAX_BINS, _MAX_SCANNED_BINS = 48, 12
_MAX_POINTS = 4000
_POINTS_IN_A_BEAM = (3, 8)  # The fewest that find a peak, and the most that are of use.
_LEAST_EXTENT = FLATNESS / 10  # Of the longest axis. Along a shorter one, phases hardly differ.
# However wide the array, the bins up to so many times the lowest strong one's frequency are kept.
_STRONG_BIN, _LEAST_BAND = 0.1, 1.5


class Observation(NamedTuple):
    """One window, as the sensors saw it."""

    covariances: np.ndarray  # (F, M, M); zero for a sensor that was left out
    frequencies: np.ndarray  # (F,) in cycles a sample; a one for complex baseband
    weights: np.ndarray  # (F,)
    snapshots: float
    positions: np.ndarray  # (M, 1) or (M, 3), in samples of delay; or in wavelengths
    directions: np.ndarray  # (L, 1) or (L, 3), which the estimate found
    frame_size: int | None  # None for complex baseband.


class _Signal(NamedTuple):
    """The part of the live sensors' coherences that L sources could make."""

    as_wired: Versions
    independent_bins: float
    incoherence: float  # The share of a sensor's power that is left over.
    variance: float  # Of a misfit, from noise alone.
    ripple: float  # The variance of the logarithms of the signal's amplitudes.


def miswirings(seen: Observation) -> list[Miswiring]:
    """The fault that explains the phases far better, and any that do as well; or none."""
    live = np.flatnonzero(np.einsum("fmm->m", seen.covariances).real > 0)
    if len(live) <= max(2, len(seen.directions)) or seen.snapshots <= 2 * len(seen.directions):
        return []
    axes = _principal_axes(seen.positions[live])
    seen = _in_few_bins(
        seen._replace(
            covariances=seen.covariances[:, live[:, None], live],
            positions=(seen.positions[live] - seen.positions[live].mean(0)) @ axes,
            directions=seen.directions @ axes,
        )
    )
    signal = _signal_of(seen)
    found = fit_waves(signal.as_wired, seen.directions[None], np.zeros(1))
    least = max(_LEAST_GAIN / len(live), _CHANCE * signal.variance)
    if not found.misfit[0] > least:
        return []

    faults = _candidates(signal.as_wired, found.directions)
    versions = _mended(signal.as_wired, faults)
    starts = _starts(versions.without_late(), found.directions)
    top = seen.frequencies.max()
    longest = top * seen.frame_size / 4 if seen.frame_size else 0.5
    fit = fit_waves(versions, starts, best_delays(versions, starts, longest))
    gains = min(fit.misfit[0], found.misfit[0]) - fit.misfit

    # What is left of a misfit evens out over the bins, but for the part that they all share.
    luck, shared = signal.independent_bins**-0.5, systematic_misfit(versions, fit)
    # A coherent echo ripples the amplitudes as much as the phases, and a fault does not.
    scattered = fit.misfit - shared + max(signal.ripple - _USUAL_RIPPLE, 0)
    is_plain = gains > np.maximum(least, _FAR_BETTER * (luck * scattered + shared))
    is_plain &= fit.misfit < POOR_FIT + 3 * signal.incoherence  # Or else more is wrong.
    is_plain &= fit.misfit <= (1 + luck) * fit.misfit.min() + least / 2
    amounts = fit.delays / top if seen.frame_size else (360 * fit.delays + 180) % 360 - 180
    is_late = versions.is_late.any(1)
    # A delay has a free number to fit with, so it yields to any plainer cause that does as well.
    if (is_plain & ~(is_late & _is_no_misplacement(seen, amounts))).any():
        is_plain &= ~is_late
    unit = "samples" if seen.frame_size else "degrees"
    return [
        faults[row - 1]._replace(
            sensors=tuple(live[list(faults[row - 1].sensors)].tolist()),
            amount=float(amounts[row]),
            unit=unit,  # type: ignore[arg-type]
        )
        for row in np.lexsort((fit.misfit, amounts < 0))
        if is_plain[row]
    ][:_MAX_ALTERNATIVES]


def _is_no_misplacement(seen: Observation, amounts: np.ndarray) -> np.ndarray:
    """Whether delays are more than a real array's errors: long, or whole and well determined."""
    if not seen.frame_size:
        return abs(amounts) > _LEAST_DEGREES
    size, dimensions = seen.positions.shape
    is_whole = (abs(amounts - amounts.round()) < _WHOLE_SAMPLE) & (amounts.round() != 0)
    is_long = abs(amounts) > _LEAST_DELAY * np.ptp(seen.positions, axis=0).max()
    return is_long | (is_whole & (size > dimensions + 2))


def _principal_axes(positions: np.ndarray) -> np.ndarray:
    """``(3, D)``, along which the array has any extent to speak of."""
    _, extents, axes = np.linalg.svd(positions - positions.mean(0), full_matrices=False)
    return axes[extents > _LEAST_EXTENT * extents[0]].T


def _in_few_bins(seen: Observation) -> Observation:
    """Bins that stand for equal shares of the weight, of those that a modest grid can search."""
    dimensions, aperture = seen.positions.shape[1], np.ptp(seen.positions, axis=0).max()
    highest = _finest_grid(dimensions) / (_POINTS_IN_A_BEAM[0] * aperture)
    lowest = seen.frequencies[seen.weights > _STRONG_BIN * seen.weights.max()].min()
    weights = np.where(seen.frequencies <= max(highest, _LEAST_BAND * lowest), seen.weights, 0)
    chosen, counts = np.unique(_spread(weights, _MAX_BINS), return_counts=True)
    return seen._replace(
        covariances=seen.covariances[chosen],
        frequencies=seen.frequencies[chosen],
        weights=counts / _MAX_BINS,
    )


def _spread(weights: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights), weights.sum() * (np.arange(count) + 0.5) / count)


def _finest_grid(dimensions: int) -> float:
    """One over the step of a grid that has the most points."""
    if dimensions == 1:
        return _MAX_POINTS / 2
    return math.sqrt(_MAX_POINTS / (2 * np.pi * (dimensions - 1)))


def _signal_of(seen: Observation) -> _Signal:
    """Coherences do not depend on the gains, which are then no part of any misfit."""
    size, count = len(seen.positions), len(seen.directions)
    powers = np.maximum(np.einsum("fmm->fm", seen.covariances).real, 1e-300)
    coherences = seen.covariances / np.sqrt(powers[:, None]) / np.sqrt(powers[..., None])
    noise = 1 / np.einsum("fmm->fm", np.linalg.inv(coherences + 1e-9 * np.eye(size))).real
    shares = np.clip(1 - noise, 1e-9, 1)
    values, vectors = np.linalg.eigh(coherences - noise[..., None] * np.eye(size))
    values = np.maximum(values[:, -count:], 1e-9)
    strength = values.sum(1)
    signals = vectors[..., -count:] * np.sqrt(values * (seen.weights / strength)[:, None])[:, None]
    top = seen.frequencies.max()
    as_wired = Versions(
        signals[None],
        np.sqrt(shares)[None],
        np.zeros((1, size), bool),
        seen.positions * top,
        seen.frequencies / top,
    )
    rest = np.linalg.eigvalsh(coherences)[:, :-count].mean(1)
    variances = count * rest * (strength + rest) / (strength**2 * seen.snapshots)
    logarithms = np.log(shares * powers) / 2
    means = np.average(logarithms, 1, shares, keepdims=True)
    return _Signal(
        as_wired,
        1 / (seen.weights**2).sum(),
        seen.weights @ rest,
        seen.weights**2 @ variances,
        seen.weights @ np.average((logarithms - means) ** 2, 1, shares),
    )


def _candidates(as_wired: Versions, directions: np.ndarray) -> list[Miswiring]:
    steering = as_wired.steering(directions, np.zeros(1))
    residual = as_wired.signals - steering @ (np.linalg.pinv(steering) @ as_wired.signals)
    suspects = sorted(np.argsort(-(abs(residual) ** 2).sum((0, 1, 3)))[:_MAX_SUSPECTS].tolist())
    size, dimensions = as_wired.positions.shape
    faults = [Miswiring("swapped", pair) for pair in itertools.combinations(suspects, 2)]
    faults += [Miswiring("reversed", (sensor,)) for sensor in suspects]
    # The other sensors must fix the direction by themselves.
    return faults + [Miswiring("late", (sensor,)) for sensor in suspects if size > dimensions + 1]


def _mended(as_wired: Versions, faults: list[Miswiring]) -> Versions:
    """As wired, and then with each fault undone."""
    signals, amplitudes, is_late = (np.repeat(x, 1 + len(faults), 0) for x in as_wired[:3])
    for row, (kind, sensors, *_) in enumerate(faults, 1):
        if kind == "swapped":
            for values in (signals[row], amplitudes[row]):
                values[:, sensors] = values[:, sensors[::-1]]
        elif kind == "reversed":
            signals[row][:, sensors] *= -1
        else:
            is_late[row, sensors] = True
    return as_wired._replace(signals=signals, amplitudes=amplitudes, is_late=is_late)


def _starts(versions: Versions, found: np.ndarray) -> np.ndarray:
    size, dimensions = versions.positions.shape
    aperture = np.ptp(versions.positions, axis=0).max()
    fewest, most = (points * max(aperture, 1) for points in _POINTS_IN_A_BEAM)
    if size > _MAX_SCANNED_SENSORS or fewest > 3 * _finest_grid(dimensions):
        return np.repeat(found, len(versions.signals), 0)
    fineness = max(fewest, min(most, _finest_grid(dimensions)) if len(versions.ratios) < 3 else 0)
    weights = (abs(versions.signals[0]) ** 2).sum((1, 2))
    scanned = versions.in_bins(np.unique(_spread(weights, _MAX_SCANNED_BINS)))
    return scan_grid(scanned, direction_grid(dimensions, 1 / fineness))
