"""Subspaces of sources that take turns in time and frequency, as talkers do.

A cell is a few frames of one bin. Where one source has it to itself, its covariance has rank one
and points at that source, however many others there are.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.wideband.frames import Analysis

FRAMES_IN_A_CELL = 4  # Enough to show a rank of one, and still within a syllable.

_KEPT_SHARE = 1 / 3  # Of each bin's cells: those nearest to rank one.
_MAX_VALUES = 2**15  # Cells times sensors.
_LEAST_CELLS = 2048  # That a large array keeps all the same, so that each source has its share.


class TimeFrequencyCells(NamedTuple):
    """The cells that were kept."""

    phases: np.ndarray  # (C, M), of size one; zero for a sensor that was silent
    bins: np.ndarray  # (C,), counting from the band's first


def stride_for(analysis: Analysis, num_samples: int) -> int:
    """Keep one cell in so many, so that memory does not grow with a window's length."""
    cells = len(analysis.bins) * analysis.count_frames(num_samples) / FRAMES_IN_A_CELL
    most = max(_LEAST_CELLS, _MAX_VALUES // len(analysis.delays))
    return max(1, math.ceil(cells * _KEPT_SHARE / most))


def purest_cells(values: np.ndarray, stride: int) -> TimeFrequencyCells:
    """From a block's `frames.transform`, ``(F, M, frames)``."""
    num_bins, size, frames = values.shape
    count = frames // FRAMES_IN_A_CELL
    cells = values[..., : count * FRAMES_IN_A_CELL].reshape(num_bins, size, count, FRAMES_IN_A_CELL)
    cells = cells.transpose(0, 2, 1, 3)
    cells = cells / (np.linalg.norm(cells, axis=-1, keepdims=True) + 1e-300)
    among_frames = cells.conj().mT @ cells  # It has the covariance's eigenvalues, and is smaller.
    purity = (abs(among_frames) ** 2).sum((-2, -1))
    times = np.argsort(-purity, axis=1)[:, : math.ceil(count * _KEPT_SHARE)]
    bins, places = np.indices(times.shape)
    is_kept = (bins + places) % stride == 0
    chosen = bins[is_kept], times[is_kept]
    waveforms = np.linalg.eigh(among_frames[chosen])[1][..., -1:]
    vectors = (cells[chosen] @ waveforms)[..., 0]
    return TimeFrequencyCells(vectors / (abs(vectors) + 1e-300), chosen[0])


def subspaces_of(phases: np.ndarray) -> Subspace:
    """Each cell as a subspace of one dimension, in which every live sensor counts alike."""
    weights = abs(phases).round()
    live = weights.sum(-1)
    basis = phases / np.sqrt(np.maximum(live, 1))[..., None]
    status = np.where(live > 1, Status.OK, Status.INVALID_INPUT).astype(np.int32)
    return Subspace(basis[..., None], weights, status)  # type: ignore[arg-type]
