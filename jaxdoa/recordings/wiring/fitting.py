"""Least-squares fits of plane waves to many versions of one signal subspace at once.

This is signal subspace fitting (Viberg and Ottersten 1991), summed over bins. It is in NumPy, as
it runs once for a recording, in less time than the library's own search would take to compile.
Axes are H versions, F bins, M sensors, L sources, D axes of the array and G points of a grid.
"""

import math
from typing import NamedTuple

import numpy as np

REACH = 1.05  # The longest direction, which allows for an error in the speed.

_STEPS = 8  # Gauss-Newton steps from a point of the grid, which is already near.
_LONGEST_STEP = 0.25  # Beamwidths.
_DELAYS_IN_A_PERIOD = 8  # Close enough for Gauss-Newton steps to finish the job.
_DELAY_PENALTY = 0.05  # At the longest. A tone fits as well a period later, so the shortest wins.
_LEAST_ROOM = 1e-3  # Of a steering vector's power. With less left, it is a source already found.
_STEP_RIDGE, _GRAM_RIDGE = 1e-4, 1e-6  # Relative. They keep two sources that meet solvable.


class Versions(NamedTuple):
    """What the sensors would have received, had they been wired in each of H ways."""

    signals: np.ndarray  # (H, F, M, L): eigenvectors, whose squares add up to one over F, M and L
    amplitudes: np.ndarray  # (H, F, M), of a plane wave at each sensor
    is_late: np.ndarray  # (H, M), true for a sensor whose delay is free
    positions: np.ndarray  # (M, D) in wavelengths, at the highest frequency
    ratios: np.ndarray  # (F,) of each bin's frequency to that

    def steering(self, directions: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """``(H, F, M, L)``, for ``directions (H, L, D)`` and ``delays (H,)`` in periods."""
        leads = self.positions @ directions.mT - (self.is_late * delays[:, None])[..., None]
        turns = self.ratios[:, None, None] * leads[:, None]
        return self.amplitudes[..., None] * np.exp(2j * np.pi * turns)

    def without_late(self) -> "Versions":
        """With those sensors left out, so that the directions can be found before the delay."""
        is_kept = ~self.is_late[:, None]
        return self._replace(
            signals=self.signals * is_kept[..., None], amplitudes=self.amplitudes * is_kept
        )

    def in_bins(self, chosen: np.ndarray) -> "Versions":
        """Just those."""
        return self._replace(
            signals=self.signals[:, chosen],
            amplitudes=self.amplitudes[:, chosen],
            ratios=self.ratios[chosen],
        )


class WaveFit(NamedTuple):
    """For each version."""

    directions: np.ndarray  # (H, L, D)
    delays: np.ndarray  # (H,), in periods of the highest frequency
    misfit: np.ndarray  # (H,), the share of the signal's power that the waves leave unexplained


def direction_grid(dimensions: int, step: float) -> np.ndarray:
    """``(G, D)``: a line's sines; or a Fibonacci sphere, of which a plane needs one half."""
    if dimensions == 1:
        return np.linspace(-1, 1, math.ceil(2 / step) + 1)[:, None]
    count = math.ceil(2 * np.pi * (dimensions - 1) / step**2)
    heights = 1 - (dimensions - 1) * (np.arange(count) + 0.5) / count
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(count))
    return np.column_stack([around.real, around.imag, heights])[:, :dimensions]


def scan_grid(versions: Versions, grid: np.ndarray) -> np.ndarray:
    """Directions ``(H, L, D)``: each in turn, the point that adds most to the others."""
    count, size, sources = versions.signals.shape[0], *versions.signals.shape[2:]
    turns = (versions.ratios[:, None, None] * (versions.positions @ grid.T)).astype(np.float32)
    waves = np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns)
    lengths = (versions.amplitudes**2).sum(-1).T[..., None].astype(np.float32)

    def projected_power(vectors: np.ndarray) -> np.ndarray:
        beams = (vectors.conj() * versions.amplitudes[..., None]).transpose(1, 3, 0, 2)
        outputs = beams.reshape(len(waves), -1, size).astype(np.complex64) @ waves
        return (abs(outputs) ** 2).reshape(len(waves), -1, count, len(grid)).sum(1)

    directions = np.zeros((count, 0, grid.shape[1]))
    # The first choice is pulled about by the sources that are still missing, so it is made again.
    for turn in range(sources + (sources > 1)):
        others = directions[:, int(turn == sources) :]
        signals, room = versions.signals, lengths
        if turn:
            basis = np.linalg.qr(versions.steering(others, np.zeros(count)))[0]
            signals = signals - basis @ (basis.conj().mT @ signals)
            room = lengths - projected_power(basis)
        gains = (projected_power(signals) / np.maximum(room, _LEAST_ROOM * lengths + 1e-30)).sum(0)
        directions = np.concatenate([others, grid[gains.argmax(1), None]], axis=1)
    return directions


def best_delays(versions: Versions, directions: np.ndarray, longest: float) -> np.ndarray:
    """The delay, up to ``longest`` periods, by which each late sensor best agrees with the rest."""
    others, zero = versions.without_late(), np.zeros(len(directions))
    loads = _pseudoinverse(others.steering(directions, zero)) @ others.signals
    expected = versions.steering(directions, zero) @ loads
    agreement = np.einsum("hfml,hfml,hm->hf", expected.conj(), versions.signals, versions.is_late)
    delays = np.linspace(-longest, longest, 2 * math.ceil(_DELAYS_IN_A_PERIOD * longest) + 1)
    scores = (agreement @ np.exp(2j * np.pi * np.outer(versions.ratios, delays))).real
    scores *= 1 - _DELAY_PENALTY * abs(delays) / longest
    return delays[scores.argmax(1)] * versions.is_late.any(1)


def fit_waves(versions: Versions, directions: np.ndarray, delays: np.ndarray) -> WaveFit:
    """Damped Gauss-Newton steps, with the waves' amplitudes projected out."""
    aperture, count = np.ptp(versions.positions, axis=0).max(), len(delays)
    best = WaveFit(directions, delays, np.full(count, np.inf))
    step, shrink = np.zeros((count, directions[0].size + 1)), np.ones(count)
    for _ in range(_STEPS):
        moved = best.directions + (shrink[:, None] * step[:, :-1]).reshape(directions.shape)
        moved /= np.maximum(np.linalg.norm(moved, axis=-1, keepdims=True) / REACH, 1)
        later = best.delays + shrink * step[:, -1]
        misfit, onward = _misfit_and_step(versions, moved, later)
        turns = np.maximum(aperture * abs(onward[:, :-1]).max(1), abs(onward[:, -1]))
        onward /= np.maximum(turns / _LONGEST_STEP, 1)[:, None]
        is_better = misfit < best.misfit
        pairs = zip((moved, later, misfit, onward), (*best, step), strict=True)
        *fitted, step = (np.where(is_better, new.T, old.T).T for new, old in pairs)
        best, shrink = WaveFit(*fitted), np.where(is_better, 1, shrink / 3)
    return best


def systematic_misfit(versions: Versions, fit: WaveFit) -> np.ndarray:
    """The part that a delay of each sensor would remove, as misplaced sensors leave it."""
    steering = versions.steering(fit.directions, fit.delays)
    fitted = steering @ (_pseudoinverse(steering) @ versions.signals)
    slopes = np.einsum("hfml,f->hm", (fitted.conj() * versions.signals).imag, versions.ratios)
    curvatures = np.einsum("hfml,f->hm", abs(fitted) ** 2, versions.ratios**2)
    return np.minimum((slopes**2 / (curvatures + 1e-30)).sum(1), fit.misfit)


def _misfit_and_step(
    versions: Versions, directions: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    steering = versions.steering(directions, delays)
    inverse = _pseudoinverse(steering)
    loads = inverse @ versions.signals
    fitted = steering @ loads
    residual = (versions.signals - fitted).reshape(len(delays), -1)
    # How the fitted signals move with each unknown: (H, F, M, L, unknowns).
    by_direction = np.einsum("hfms,hfsl,md->hfmlsd", steering, loads, versions.positions)
    by_delay = -fitted * versions.is_late[:, None, :, None]
    slopes = np.concatenate([by_direction.reshape(*fitted.shape, -1), by_delay[..., None]], -1)
    slopes = slopes.reshape(*fitted.shape[:3], -1) * (2j * np.pi * versions.ratios[:, None, None])
    slopes = (slopes - steering @ (inverse @ slopes)).reshape(*residual.shape, -1)
    curvature = (slopes.conj().mT @ slopes).real
    ridge = _STEP_RIDGE * np.trace(curvature, axis1=1, axis2=2) + 1e-30
    curvature += ridge[:, None, None] * np.eye(curvature.shape[-1])
    step = np.linalg.solve(curvature, (slopes.conj().mT @ residual[..., None]).real)[..., 0]
    return (abs(residual) ** 2).sum(1), step


def _pseudoinverse(steering: np.ndarray) -> np.ndarray:
    gram = steering.conj().mT @ steering
    ridge = _GRAM_RIDGE * gram[..., :1, :1].real + 1e-30
    if steering.shape[-1] == 1:
        return steering.conj().mT / (gram + ridge)
    return np.linalg.inv(gram + ridge * np.eye(gram.shape[-1])) @ steering.conj().mT
