"""Simulated sources that move, cross and pause; and how well tracks follow them."""

from typing import NamedTuple

import numpy as np

from tests import reference

WINDOWS, SOUND_RATE, RADIO_RATE = 60, 16_000, 1000
KINDS = ("radio line", "radio circle", "sound line", "sound circle")
_MICROPHONES = {
    "line": 0.04 * np.arange(8),
    "circle": 0.08 * np.exp(2j * np.pi * np.arange(6) / 6).view(float).reshape(6, 2),
}


class Scene(NamedTuple):
    samples: np.ndarray
    options: dict  # For `estimate_recording`.
    paths: np.ndarray  # (2, WINDOWS): the angles in the middle of each window
    crossing: int  # The window in which they meet.


def simulate(rng, kind):
    """Two sources meet near the middle, on paths that curve; one also falls silent for a while.

    Their rates differ by 1 to 3 degrees a window. A circle's often pass through 360.
    """
    is_sound, is_line = kind.startswith("sound"), kind.endswith("line")
    size, crossing = (4000 if is_sound else 250), int(rng.integers(24, 36))
    since = np.arange(WINDOWS * 8) / 8 + 1 / 16 - crossing - 0.5  # Eight steps to a window.
    closing = rng.uniform(1, 2 if is_line else 3) * rng.choice([-1, 1])
    rates = closing * (rng.uniform(0.3, 0.7) - np.array([0, 1])) + rng.uniform(-1, 1) * (
        not is_line
    )
    where = rng.uniform(-10, 10) if is_line else rng.uniform(-60, 60)
    paths = where + rates[:, None] * since + rng.uniform(-0.008, 0.008, (2, 1)) * since**2
    levels = np.ones_like(paths) * 10 ** rng.uniform(-0.15, 0.15, (2, 1))
    start = rng.choice([rng.integers(5, 9), rng.integers(47, 51)])
    levels[rng.integers(2), 8 * start : 8 * (start + rng.integers(3, 8))] = 0
    angles = paths.T if is_line else np.stack([paths.T, np.zeros(paths.T.shape)], -1)
    if is_sound:
        positions = _MICROPHONES[kind.split()[1]]
        heard = _sound(rng, positions, angles, levels, size // 8)
        options = {"positions": positions, "sample_rate": SOUND_RATE, "band": (300, 4000)}
        noise = rng.normal(size=heard.shape)
    else:
        positions = reference.LINE if is_line else 7 * _MICROPHONES["circle"]
        vectors = np.array([reference.steering(positions, x) for x in angles]) * levels.T[:, None]
        steps = np.arange(WINDOWS * size) * 8 // size
        heard = (vectors[steps] @ reference.white(rng, len(steps), 2, 1))[..., 0].T
        options = {"positions": positions, "units": "wavelengths", "sample_rate": RADIO_RATE}
        noise = reference.white(rng, *heard.shape)
    decibels = rng.uniform(-5, 5, (len(heard), 1)) - rng.uniform(0, 15)
    options |= {"window": 0.25, "track": True} | ({} if is_line else {"elevation": 0})
    middles = paths.reshape(2, WINDOWS, 8).mean(2)
    return Scene(heard + 10 ** (decibels / 20) * noise, options, middles, crossing)


def _sound(rng, positions, angles, levels, step):
    """White sources, with the delays of each step held over a Hann frame."""
    delays = (
        np.array([np.angle(reference.steering(1e-3 * positions / 343, x)) for x in angles]) * 1e3
    )
    waves = rng.normal(size=(2, (len(angles) + 1) * step))
    heard, window = np.zeros((len(positions), waves.shape[1])), np.hanning(2 * step + 1)[:-1]
    frequencies = np.fft.rfftfreq(2 * step, 1 / SOUND_RATE)
    for index, (own, level) in enumerate(zip(delays, levels.T, strict=True)):
        frame = slice(index * step, (index + 2) * step)
        spectra = np.fft.rfft(waves[:, frame] * window) * level[:, None]
        heard[:, frame] += np.fft.irfft(
            (np.exp(1j * own[..., None] * frequencies) * spectra).sum(1)
        )
    return heard[:, step // 2 : -step // 2]


def score(scene, found):
    """Whether both identities survive the crossing; and squared errors, of tracks and of windows.

    A source's identity is the track that is nearest to it, within 5 degrees, over the ten windows
    that start 8 from the crossing.
    """

    def errors(angles, windows):
        return abs((angles - scene.paths[:, windows] + 180) % 360 - 180)

    def owners(windows):
        best = [(5.0, None), (5.0, None)]
        for track in found.tracks:
            if (is_in := np.isin(track.windows, windows)).any():
                apart = errors(track.angles[is_in], track.windows[is_in]).mean(1)
                source = apart.argmin()
                best[source] = min(best[source], (apart[source], track.id), key=lambda x: x[0])
        return [number for _, number in best]

    before, after = (owners(scene.crossing + sign * np.arange(8, 18)) for sign in (-1, 1))
    of_tracks = [errors(x.angles, x.windows).min(0) for x in found.tracks]
    of_windows = errors(found.angles[found.source_ok], np.nonzero(found.source_ok)[0]).min(0)
    has_survived = before == after and None not in before
    return has_survived, np.concatenate([[], *of_tracks]) ** 2, of_windows**2
