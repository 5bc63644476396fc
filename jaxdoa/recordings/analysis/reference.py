"""Noise that was measured by itself: how to take it out of a window, and how far to trust that."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdoa.verdicts import Check, Evidence

# For each sensor. With twice as many snapshots, whitening loses 3 dB (Reed, Mallett and Brennan).
_LEAST_SNAPSHOTS = 2
# Of a sensor's power, added to it: so that Q has an inverse, and if it is short, a useful one.
_LOADING, _LOADING_IF_SHORT = 1e-9, 1e-2
# How much more noise than a half-power beamwidth away makes a source of noise. In simulated rooms,
# a lower limit begins to doubt talkers that were found.
_PEAK = 1.5
_TURNS = np.geomspace(0.1, 180, 32)  # Degrees, among which that beamwidth is sought.


class Modes(NamedTuple):
    """``Q = root diag(powers) rootᴴ`` in each bin, at the sensors that are used."""

    sensors: np.ndarray  # (S,)
    amplitudes: np.ndarray  # (F, S, 1)
    powers: np.ndarray  # (F, S), the ascending eigenvalues of the noise's coherences
    vectors: np.ndarray  # (F, S, S), their eigenvectors


class Removal(NamedTuple):
    """The noise of one window."""

    whitener: np.ndarray  # (F, M, M). It favours no sensor, and is zero for one that is left out.
    covariances: np.ndarray  # (F, M, M), as if that noise had been independent, and as loud.


class Reference:
    """The covariances ``(F, M, M)`` of the noise in each bin; for complex samples, in one."""

    def __init__(self, covariances: np.ndarray, snapshots: float | None, dead: list[int]) -> None:
        self.snapshots, self.dead = snapshots or np.inf, dead
        self._size = size = covariances.shape[-1]
        powers = np.einsum("fmm->fm", covariances).real
        powers = np.where(powers > 0, powers, powers.max())
        loading = _LOADING_IF_SHORT if self.snapshots < _LEAST_SNAPSHOTS * size else _LOADING
        # A sensor that was dead then is taken to be as noisy as any.
        is_dead = np.isin(range(size), dead)
        loadings = np.where(is_dead, powers.max(1, keepdims=True), loading * powers)
        self.covariances = covariances + loadings[..., None] * np.eye(size)
        self._last = self._modes_of(np.arange(size))

    def effective(self, snapshots: np.ndarray) -> np.ndarray:
        """How many snapshots would be as uncertain as these are, with the reference's own error."""
        return 1 / (1 / snapshots + 1 / max(self.snapshots - self._size, 1))

    def whitener(self, dropped: Sequence[int]) -> np.ndarray:
        """As in `Removal`, for the noise as it was measured."""
        modes = self._modes(dropped)
        return self._at_all_sensors(_root(modes, -1) / modes.amplitudes.mT, modes)

    def removal(self, covariances: np.ndarray, dropped: list[int], snapshots: float) -> Removal:
        """Subtract the noise at its present level, and keep what exceeds it by more than chance.

        A machine may have grown louder or quieter while the sensors' own noise has not. So the
        reference's strongest and weakest modes each get the level that the window shows in them.
        """
        modes = self._modes(dropped)
        (sensors, amplitudes, powers, vectors), size = modes, len(modes.sensors)
        own = covariances[:, sensors][..., sensors] / (amplitudes * amplitudes.mT)
        if size < 2 or not np.isfinite(own).all() or not own.any():
            return Removal(self.whitener(dropped), covariances)
        in_modes, worth = vectors.conj().mT @ own @ vectors, self.effective(np.array(snapshots))
        levels = np.einsum("fmm->fm", in_modes).real
        if snapshots > _LEAST_SNAPSHOTS * size:  # Capon's powers, in which no source is left.
            loading = _LOADING * levels.max(1)[:, None, None] * np.eye(size) + 1e-300
            levels = 1 / np.einsum("fmm->fm", np.linalg.inv(in_modes + loading)).real
            levels /= 1 - (size - 1) / worth if worth > _LEAST_SNAPSHOTS * size else 0.5
        floor, loud = powers[:, :1], levels[:, -1:] / powers[:, -1:]
        # The sources' echoes fill the weakest mode, so it is not taken to have grown by itself.
        quiet = np.minimum(levels[:, :1] / floor, np.maximum(loud, 1))
        present = np.maximum(loud * (powers - floor) + quiet * floor, _LOADING * levels.max())
        modes = modes._replace(powers=present)
        whitener, root = _root(modes, -1), amplitudes * _root(modes, 1)
        values, waves = np.linalg.eigh(whitener @ own @ whitener)
        # Less the spread that chance gives the eigenvalues of noise, or it would draw the sources.
        excess = np.maximum(values - 1 - np.sqrt(size / worth), 0)
        signals = root @ waves * np.sqrt(excess)[:, None]
        cleaned = signals @ signals.conj().mT + (abs(root) ** 2).sum(-1)[..., None] * np.eye(size)
        return Removal(
            *(self._at_all_sensors(x, modes) for x in (whitener / amplitudes.mT, cleaned))
        )

    def evidence(self, dropped: list[list[int]]) -> Evidence:
        """Against the reference itself, for windows that leave out these sensors."""
        least = _LEAST_SNAPSHOTS * self._size
        lacking = np.array([len(set(self.dead) - set(own)) for own in dropped])
        is_short = np.full(len(dropped), self.snapshots < least)
        return {
            "short reference": Check(is_short, self.snapshots, least),
            "deaf reference": Check(lacking > 0, lacking),
        }

    def peaks(
        self, steering: Callable[[np.ndarray], np.ndarray], angles: np.ndarray, bins: np.ndarray
    ) -> np.ndarray:
        """``(L,)``: how much more noise came from each of the ``angles`` than from beside it.

        A source of noise that has grown louder cannot be told from a new source in its direction.
        ``steering`` gives ``(F, M, G)`` in these bins, for G angles.
        """
        points = np.repeat(
            np.nan_to_num(angles).reshape(len(angles), 1, -1), 2 * len(_TURNS) + 1, 1
        )
        points[:, 1:, 0] += np.concatenate([-_TURNS, _TURNS])
        vectors = steering(points.reshape(-1, *angles.shape[1:]))
        vectors = vectors.reshape(*vectors.shape[:2], len(angles), -1)
        vectors = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
        likeness = (abs((vectors[..., :1].conj() * vectors[..., 1:]).sum(1)) ** 2).mean(0)
        white = np.einsum("fmn,fnlg->fmlg", self.whitener(self.dead)[bins], vectors, optimize=True)
        gains = np.log((abs(white) ** 2).sum(1) + 1e-300).mean(0)
        sides = (len(angles), 2, -1)
        edges = np.maximum(likeness, 0.5).reshape(sides).argmin(-1, keepdims=True)
        beside = np.take_along_axis(gains[:, 1:].reshape(sides), edges, -1).min((1, 2))
        return np.exp(beside - gains[:, 0])

    def _modes(self, dropped: Sequence[int]) -> Modes:
        """The same sensors are usually left out of window after window."""
        modes, sensors = self._last, np.setdiff1d(range(self._size), dropped)
        if not np.array_equal(modes.sensors, sensors):
            self._last = modes = self._modes_of(sensors)
        return modes

    def _modes_of(self, sensors: np.ndarray) -> Modes:
        covariances = self.covariances[:, sensors][..., sensors]
        amplitudes = np.sqrt(np.einsum("fmm->fm", covariances).real)[..., None]
        powers, vectors = np.linalg.eigh(covariances / (amplitudes * amplitudes.mT))
        return Modes(sensors, amplitudes, np.maximum(powers, _LOADING), vectors)

    def _at_all_sensors(self, matrices: np.ndarray, modes: Modes) -> np.ndarray:
        whole = np.zeros_like(self.covariances)
        whole[:, *np.ix_(modes.sensors, modes.sensors)] = matrices
        return whole


def from_the_noise(peaks: np.ndarray) -> Check:
    """For `Reference.peaks` of each window."""
    return Check(peaks > _PEAK, peaks, _PEAK)


def _root(modes: Modes, sign: int) -> np.ndarray:
    """The Hermitian square root of the coherences, or its inverse."""
    return modes.vectors * modes.powers[:, None] ** (sign / 2) @ modes.vectors.conj().mT
