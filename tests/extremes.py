"""Two well separated sources, in scenes that strain single precision. All in float64 NumPy."""

from typing import NamedTuple

import numpy as np

from tests.reference import distance, responder, white


class Family(NamedTuple):
    snr: float = 20  # Of each source, over unit noise. Infinite for no noise at all.
    noise: str = "equal"
    snapshots: int = 100
    coherent: bool = False


FAMILIES = [
    *(Family(snr) for snr in (-10, 0, 10, 20, 30, 40, 50, 60, 70, 80, np.inf)),
    *(Family(20, noise) for noise in ("one quiet", "one loud", "spread")),
    Family(60, "spread"),
    *(Family(snr, snapshots=1) for snr in (15, 30, 50, 80, np.inf)),
    Family(snapshots=4),
    *(Family(snr, coherent=True) for snr in (20, 50, 55, 60, 70, np.inf)),
]


def noise_powers(rng, kind, trials, size):
    """All but the equal ones span 90 dB."""
    decades = {
        "equal": np.zeros(size),
        "one quiet": -9 * np.eye(size)[0],
        "one loud": 9 * np.eye(size)[0],
        "spread": np.linspace(-7, 2, size),
    }[kind]
    return 10 ** rng.permuted(np.tile(decades, (trials, 1)), axis=1)


def draw(family, positions, trials, seed=0):
    """Covariances, and the true angles."""
    rng, size = np.random.default_rng(seed), len(positions)
    angles = rng.uniform([-50, 15], [-15, 50], (trials, 2))
    if np.ndim(positions) == 2:
        angles = np.stack([2 * angles + 180, rng.uniform(20, 60, (trials, 2))], -1)
    signals = white(rng, trials, 1 if family.coherent else 2, family.snapshots)
    if family.snapshots == 1:
        signals /= abs(signals)
    signals = signals * np.exp(2j * np.pi * rng.random((trials, 2, 1)))
    noise = noise_powers(rng, family.noise, trials, size) * 10 ** (-family.snr / 10)
    x = responder(positions)(angles.reshape(trials, 2, -1)) @ signals
    x += np.sqrt(noise)[..., None] * white(rng, *x.shape)
    return x @ x.conj().mT / family.snapshots, angles


def apart(first, second):
    """The largest angle between two trials' sources, in the better of the two pairings."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    between = distance if first.ndim == 3 else lambda a, b: abs(a - b)
    return np.fmin(between(first, second).max(1), between(first, second[:, ::-1]).max(1))
