"""What a beam should suppress besides the other sources, as a covariance in each bin.

A beam that minimised its own output would cancel the talker with the talker's echoes. So this is
built only of what cannot correlate with the talker: a measurement of the noise alone, and waves
from outside the sector, each taken by itself (as Gu and Leshem 2012 do).
"""

import numpy as np

from jaxdoa.recordings.analysis.findings import Analyser

# Of the sensors' mean power. It bounds what errors in the array can cost the talker.
_LOADING = 0.01
_DIRECTIONS = {1: (360,), 2: (90, 4)}  # Along each angle; a null is broad enough to cover a gap.
_DIRECTIONS_FOR_MORE = 8
_STEPS = 8  # Of the powers' fit, which need only find where the loud sources are.
_MAX_VALUES = 2**21  # Of steering vectors at a time, which bounds the memory.


class Interference:
    """For bins at ``frequencies`` in cycles a sample, and any ``measured`` noise in them."""

    def __init__(
        self, analyser: Analyser, frequencies: np.ndarray, measured: np.ndarray | None
    ) -> None:
        self._analyser, self._frequencies, self._measured = analyser, frequencies, measured
        limits, region = analyser.limits, analyser.region
        counts = _DIRECTIONS.get(len(limits), (_DIRECTIONS_FOR_MORE,) * len(limits))
        axes = (np.linspace(*x, 2 * n + 1)[1::2] for x, n in zip(limits, counts, strict=True))
        angles = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(limits))
        (low, high), later = (
            region.span,
            [region.elevations] if region.elevations else region.others,
        )
        first = low + (angles[:, 0] - low) % 360 if region.has_azimuth else angles[:, 0]
        self._is_outside = (first < low) | (first > high)
        for (low, high), values in zip(later, angles.T[1:], strict=False):
            self._is_outside |= (values < low) | (values > high)
        self._angles = angles[:, 0] if len(limits) == 1 else angles

    def whitener(self, seen: np.ndarray, is_live: np.ndarray) -> np.ndarray | None:
        """``(F, M, M)`` for samples ``(F, M, T)``; None if there is nothing to suppress."""
        if self._is_outside.any():
            count = -(-seen[:, :, 0].size * len(self._angles) // _MAX_VALUES)
            groups = np.array_split(np.arange(len(seen)), min(count, len(seen)))
            matrix = np.concatenate([self._outside(seen[x], x, is_live) for x in groups])
        elif self._measured is not None:
            matrix = self._measured[:, is_live][..., is_live]
        else:
            return None
        matrix = _loaded(matrix)
        whitener = np.zeros((*seen.shape[:2], len(is_live)), complex)
        whitener[:, *np.ix_(is_live, is_live)] = np.linalg.inv(np.linalg.cholesky(matrix))
        return whitener

    def _outside(self, seen: np.ndarray, bins: np.ndarray, is_live: np.ndarray) -> np.ndarray:
        """Fit a power to every direction, as ``sbl`` does, and leave out the sector's.

        Each sensor's own noise gets a power too, and so does each mode of the measured noise.
        """
        seen, eye = seen[:, is_live], np.eye(is_live.sum())
        covariance = _loaded(seen @ seen.conj().mT)
        vectors = self._analyser.steering(self._angles, self._frequencies[bins])[:, is_live]
        others = [np.broadcast_to(eye, covariance.shape)]
        if self._measured is not None:
            others.append(np.linalg.eigh(self._measured[bins][:, is_live][..., is_live])[1])
        vectors = np.concatenate([vectors, *others], -1)
        adjoint = vectors.conj().mT

        def outputs(beams: np.ndarray, images: np.ndarray) -> np.ndarray:
            return np.vecdot(beams.mT, images.mT).real + 1e-30

        powers = 1 / outputs(vectors, np.linalg.inv(covariance) @ vectors)  # Capon's
        # There are far more directions than sensors, which must not give them a head start.
        powers[:, : len(self._angles)] *= len(eye) / len(self._angles)
        for _ in range(_STEPS):
            beams = np.linalg.inv((vectors * powers[:, None]) @ adjoint) @ vectors
            powers *= outputs(beams, covariance @ beams) / outputs(beams, vectors)
        powers[:, : len(self._angles)] *= self._is_outside
        return (vectors * powers[:, None]) @ adjoint


def _loaded(covariances: np.ndarray) -> np.ndarray:
    """Scaled to a mean power of one, and with the loading."""
    size = covariances.shape[-1]
    scale = np.einsum("fmm->f", covariances).real[:, None, None] / size
    return covariances / np.where(scale > 0, scale, 1) + _LOADING * np.eye(size)
