"""Kalman filters for a bearing that keeps its rate of turn, but for random accelerations.

Nobody says how fast a source moves, nor by how much a room scatters its bearings beyond their
standard errors. So a bank of filters runs side by side, one for each guess at the two, and the
data weigh them: the interacting multiple model of Blom and Bar-Shalom (1988).
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FIRST_RATE = 3.0  # Degrees a window. A source much faster than this is smeared within each.
_WANDER = 0.05  # Degrees in the root of a window, for a source that stands still.
_SWITCH = 0.03  # The chance in each window that a source takes up another kind of motion.
_LEAST_VARIANCE = 1e-8  # An exact bearing must not make a filter singular.


class Bank(NamedTuple):
    """J guesses. An acceleration of zero stands for a source that does not move at all."""

    accelerations: np.ndarray  # Degrees a window, in the root of a window.
    scatters: np.ndarray  # Degrees, on top of a bearing's own error.

    @classmethod
    def of(cls, accelerations: Sequence[float], scatters: Sequence[float]) -> "Bank":
        """Every pair of them."""
        return cls(*np.transpose(list(itertools.product(accelerations, scatters))))


# From steady motion to a walk close by; and from a clean signal to a reverberant room.
FILTERS = Bank.of((0, 0.01, 0.1, 0.6), (0, 0.8, 2.5))
_SMOOTHERS = Bank.of((0, *np.geomspace(1e-4, 3, 14)), (0, 0.1, 0.2, 0.4, 0.8, 1.5, 3, 6))


class State(NamedTuple):
    """Of each of K coordinates under each of J guesses: ``(K, J)``."""

    angle: np.ndarray
    rate: np.ndarray
    angle_variance: np.ndarray
    covariance: np.ndarray
    rate_variance: np.ndarray

    @classmethod
    def first(cls, bank: Bank, angles: np.ndarray, variances: np.ndarray) -> "State":
        """After one bearing ``(K,)``."""
        spread = _measured(bank, variances)
        zero = np.zeros_like(spread)
        return cls(zero + angles[:, None], zero, spread, zero, zero + _FIRST_RATE**2)

    def predicted(self, bank: Bank, elapsed: float) -> "State":
        """So many windows later."""
        step, noise = elapsed * (bank.accelerations > 0), bank.accelerations**2 * elapsed
        covariance = self.covariance + step * self.rate_variance
        moved = step * (self.covariance + covariance) + noise * elapsed**2 / 3
        return State(
            self.angle + step * self.rate,
            self.rate,
            self.angle_variance + np.where(step, moved, _WANDER**2 * elapsed),
            np.where(step, covariance + noise * elapsed / 2, 0),
            self.rate_variance + noise,
        )

    def log_density(self, bank: Bank, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Of a bearing that lies ``errors (..., K, J)`` from the angles."""
        spread = self.angle_variance + _measured(bank, variances)
        return -(errors**2 / spread + np.log(2 * np.pi * spread)) / 2

    def updated(self, bank: Bank, errors: np.ndarray, variances: np.ndarray) -> "State":
        """With that bearing taken in."""
        spread = self.angle_variance + _measured(bank, variances)
        gain, rate_gain = self.angle_variance / spread, self.covariance / spread
        return State(
            self.angle + gain * errors,
            self.rate + rate_gain * errors,
            (1 - gain) * self.angle_variance,
            (1 - gain) * self.covariance,
            self.rate_variance - rate_gain * self.covariance,
        )


def _measured(bank: Bank, variances: np.ndarray) -> np.ndarray:
    return variances[..., None] + bank.scatters**2 + _LEAST_VARIANCE


def mixed(state: State, weights: np.ndarray, step: float) -> tuple[State, np.ndarray]:
    """Let each filter take over a little of the others' states, and of their weight."""
    moving = FILTERS.accelerations > 0
    # A source that has stood still sets off at a rate that is near zero.
    rate_variance = np.where(moving, state.rate_variance, FILTERS.accelerations.max() ** 2)
    state = state._replace(rate=state.rate * moving, rate_variance=rate_variance)
    switch, size = _SWITCH * min(step, 1), weights.shape[-1]
    flows = weights[:, None] * ((1 - switch) * np.eye(size) + switch / size)  # (K, to, from)
    shares = flows / flows.sum(2, keepdims=True)

    def mean(values: np.ndarray) -> np.ndarray:
        return (shares * values).sum(2)

    angle, rate = mean(state.angle[:, None]), mean(state.rate[:, None])
    off, slower = state.angle[:, None] - angle[..., None], state.rate[:, None] - rate[..., None]
    spreads = zip(state[2:], (off * off, off * slower, slower * slower), strict=True)
    return State(angle, rate, *(mean(x[:, None] + y) for x, y in spreads)), flows.sum(2)


def smoothed(
    times: np.ndarray, angles: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Unwrapped bearings ``(T, K)`` and their errors, in the light of the whole track.

    That is Rauch, Tung and Striebel's (1965) smoother, under the likeliest guess.
    """
    _, likelihood = _filtered(_SMOOTHERS, times, angles, variances, keeps_states=False)
    bank = Bank(*(x[likelihood.argmax(1), None] for x in _SMOOTHERS))
    states, _ = _filtered(bank, times, angles, variances, keeps_states=True)
    means, covariances = _as_matrices(states[-1])
    found = [(means[:, 0, 0], covariances[:, 0, 0])]
    for state, elapsed in zip(states[-2::-1], np.diff(times)[::-1], strict=True):
        own, ahead = _as_matrices(state), _as_matrices(state.predicted(bank, elapsed))
        motion = np.eye(2) + np.eye(2, k=1) * elapsed * (bank.accelerations[..., None] > 0)
        gain = np.linalg.solve(ahead[1], motion @ own[1]).mT
        means = own[0] + gain @ (means - ahead[0])
        covariances = own[1] + gain @ (covariances - ahead[1]) @ gain.mT
        found.append((means[:, 0, 0], covariances[:, 0, 0]))
    values, spreads = np.array(found[::-1]).swapaxes(0, 1)
    return values, np.sqrt(np.maximum(spreads, 0))


def _filtered(
    bank: Bank, times: np.ndarray, angles: np.ndarray, variances: np.ndarray, keeps_states: bool
) -> tuple[list[State], np.ndarray]:
    """The states after each bearing, or only the last; and each guess's log-likelihood."""
    states = [State.first(bank, angles[0], variances[0])]
    likelihood = np.zeros_like(states[0].angle)
    for elapsed, angle, variance in zip(np.diff(times), angles[1:], variances[1:], strict=True):
        ahead = (states[-1] if keeps_states else states.pop()).predicted(bank, elapsed)
        errors = angle[:, None] - ahead.angle
        likelihood += ahead.log_density(bank, errors, variance)
        states.append(ahead.updated(bank, errors, variance))
    return states, likelihood


def _as_matrices(state: State) -> tuple[np.ndarray, np.ndarray]:
    """One guess's means ``(K, 2, 1)`` and covariances ``(K, 2, 2)``."""
    entries = state.angle_variance, state.covariance, state.covariance, state.rate_variance
    return np.stack(state[:2], 1), np.stack(entries, 1).reshape(-1, 2, 2)
