"""Bring a trace onto another clock, with a windowed sinc."""

import math

import numpy as np

TAPS = 16  # To either side, at the slower of the two rates.
NEGLIGIBLE_SHIFT = 1e-3  # samples

_BLOCK_VALUES = 2**20


def enter(column: np.ndarray, data: np.ndarray, place: float, ratio: float) -> None:
    """Write samples whose first is at ``place``, and of which ``ratio`` go to one of the column."""
    values, last = np.asarray(data, float), place + (len(data) - 1) / ratio
    kept = range(max(round(place), 0), min(round(last) + 1, len(column)))
    if not kept:
        return
    if abs(ratio - 1) * len(values) > NEGLIGIBLE_SHIFT:
        column[kept.start : kept.stop] = _at(
            values, (np.array(kept) - place) * ratio, max(ratio, 1)
        )
        return
    first = round(place)
    if abs(place - first) > NEGLIGIBLE_SHIFT:
        taps = _taps(np.arange(-TAPS, TAPS + 1) - (place - first))
        values = np.convolve(np.pad(values, TAPS, "edge"), taps, "valid")
    values = values[kept.start - first : kept.stop - first]
    column[kept.start : kept.start + len(values)] = values


def _at(values: np.ndarray, places: np.ndarray, widening: float) -> np.ndarray:
    """Between the samples. A filter that is wider by the ratio of the rates keeps aliases out."""
    reach = math.floor(TAPS * widening)
    parts = []
    for block in np.array_split(places, 1 + len(places) * 2 * reach // _BLOCK_VALUES):
        near = np.round(block).astype(int)[:, None] + np.arange(-reach, reach + 1)
        taps = _taps((near - block[:, None]) / widening)
        parts.append((taps * values[near.clip(0, len(values) - 1)]).sum(1))
    return np.concatenate(parts)


def _taps(lags: np.ndarray) -> np.ndarray:
    taps = np.sinc(lags) * np.cos(np.pi * lags / (2 * TAPS + 2)) ** 2
    return taps / taps.sum(-1, keepdims=True)
