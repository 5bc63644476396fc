"""Synthetic talkers in simulated reverberant rooms, beside pyroomacoustics' NormMUSIC."""

import importlib.util
import itertools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal

import jaxdoa
from bench.measure import print_table

RATE, SECONDS = 16_000, 4
REPEATS = 17  # Of each array in each reverberation: 204 rooms a row.


class Family(NamedTuple):
    """Of rooms and arrays."""

    radii: dict[int, float]  # Metres, by the number of microphones.
    reverberations: tuple[float, ...]  # Seconds.
    walls: tuple[list[float], list[float]]  # The smallest room and the largest.
    decibels: float  # The most by which a gain is off.


# The thresholds were set on the first, so the statuses are reported on the second.
USUAL = Family({4: 0.032, 6: 0.046, 8: 0.1}, (0.2, 0.4, 0.6, 0.8), ([5, 4, 2.6], [9, 7, 3.6]), 2)
OTHER = Family(
    {4: 0.04, 5: 0.055, 7: 0.075}, (0.25, 0.35, 0.5, 0.75), ([4.5, 3.5, 2.4], [10, 8, 4]), 3
)


class Scene(NamedTuple):
    """A recording, and the truth about it."""

    samples: np.ndarray
    positions: np.ndarray
    angles: np.ndarray
    talkers: np.ndarray  # What each one said.
    machine: np.ndarray | None = None  # Its part of the samples; and then as long again.
    hiss: np.ndarray | None = None  # The microphones' own noise, to go with that further part.


def _talker(rng: np.random.Generator) -> np.ndarray:
    """Syllables of a gliding voice or a hiss, each through formants of its own, with pauses."""
    parts, pitch = [], rng.uniform(90, 240)
    while sum(map(len, parts)) < RATE * SECONDS:
        length = int(RATE * rng.uniform(0.08, 0.3))
        turns = np.cumsum(pitch * np.linspace(*rng.uniform(0.85, 1.15, 2), length)) / RATE
        is_voiced = rng.random() < 0.75
        wave = turns % 1 - 0.5 if is_voiced else 0.1 * rng.normal(size=length)
        ranges = [(300, 800), (900, 2200), (2400, 3400)] if is_voiced else [(3000, 7000)]
        peaks = (scipy.signal.iirpeak(rng.uniform(*ends), 5, RATE) for ends in ranges)
        syllable = sum(scipy.signal.lfilter(*peak, wave) for peak in peaks) * np.hanning(length)
        parts += [syllable, np.zeros(int(RATE * rng.exponential(0.05)))]
    voice = np.concatenate(parts)[: RATE * SECONDS]
    return voice / voice.std()


def _machine(rng: np.random.Generator, length: int) -> np.ndarray:
    """A steady noise that falls by 6 dB an octave, from somewhere between 500 and 3000 Hz."""
    falling = scipy.signal.butter(1, rng.uniform(500, 3000), fs=RATE)
    return scipy.signal.lfilter(*falling, rng.normal(size=length))


def simulate(
    rng: np.random.Generator,
    size: int,
    count: int,
    reverberation: float,
    family: Family = USUAL,
    machine: float | None = None,
) -> Scene:
    """Talkers 1 to 4 m from a level circle, with unequal noise 10 to 30 dB below them.

    ``machine`` is the decibels by which a further, steady source is louder than they are.
    """
    import pyroomacoustics as pra

    walls = rng.uniform(*family.walls)
    absorption, order = pra.inverse_sabine(reverberation, walls)
    room = pra.ShoeBox(walls, RATE, materials=pra.Material(absorption), max_order=min(order, 28))
    centre = np.append(walls[:2] / 2 + rng.uniform(-1, 1, 2), rng.uniform(0.7, 1.3))
    places, length = count + (machine is not None), RATE * SECONDS
    azimuths = (rng.uniform(0, 360) + np.cumsum(rng.uniform(45, 120, places))) % 360
    angles = np.column_stack([azimuths, rng.uniform(0, 40, places)])
    for source, (azimuth, elevation) in enumerate(np.deg2rad(angles)):
        toward = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
        to_a_wall = (np.where(toward > 0, walls - centre, centre) / abs(toward)).min()
        distance = min(rng.uniform(1, 4), 0.85 * to_a_wall)
        signal = _talker(rng) if source < count else _machine(rng, 2 * length + RATE)
        room.add_source(centre + distance * toward, signal=signal)
    positions = np.pad(jaxdoa.uca(size, family.radii[size]).positions, ((0, 0), (0, 1)))
    room.add_microphone_array((positions + centre).T)
    each = room.simulate(return_premix=True)
    each *= 10 ** (rng.uniform(-1, 1, (size, 1)) * family.decibels / 20)
    heard = each[:count, :, :length].sum(0)
    levels = 10 ** ((rng.uniform(-5, 5, (size, 1)) - rng.uniform(10, 30)) / 20)
    samples = heard / heard.std() + levels * rng.normal(size=heard.shape)
    talkers = np.array([source.signal for source in room.sources[:count]])
    if machine is None:
        return Scene(0.05 * samples, positions, angles, talkers)
    steady = each[-1, :, RATE : RATE + 2 * length]  # Once its echoes have built up.
    steady *= 10 ** (machine / 20) / steady.std()
    samples, hiss = samples + steady[:, :length], levels * rng.normal(size=heard.shape)
    return Scene(0.05 * samples, positions, angles[:count], talkers, 0.05 * steady, 0.05 * hiss)


def _ours(scene: Scene, intermittent: bool = False) -> tuple[np.ndarray, bool]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.savez(path := Path(folder) / "room.npz", x=scene.samples, fs=RATE)
        count, where = len(scene.angles), scene.positions
        found = jaxdoa.estimate_recording(
            path, None, count, positions=where, intermittent=intermittent
        )
    return found.angles, bool(found.ok)


def _norm_music(scene: Scene) -> tuple[np.ndarray, bool]:
    """From 1 to 7 kHz, on a grid of 3 degrees. It has no status, so every answer counts as ok."""
    import pyroomacoustics as pra

    grid = {
        "azimuth": np.deg2rad(np.arange(0, 360, 3)),
        "colatitude": np.deg2rad(np.arange(3, 91, 3)),
    }
    doa = pra.doa.NormMUSIC(scene.positions.T, RATE, 256, num_src=len(scene.angles), dim=3, **grid)
    frames = scipy.signal.stft(scene.samples, nperseg=256)[2]
    doa.locate_sources(frames, freq_range=[1000, 7000])
    found = np.rad2deg([doa.azimuth_recon, np.pi / 2 - doa.colatitude_recon]).T
    return np.resize(found, scene.angles.shape), True


def run() -> None:
    """A room's error is that of its worst talker's azimuth, in degrees."""
    if importlib.util.find_spec("pyroomacoustics") is None:
        print('Left out: pip install ".[bench]" adds pyroomacoustics.')
        return
    contenders: dict[str, Callable[[Scene], tuple[np.ndarray, bool]]] = {
        "jaxdoa": _ours,
        "jaxdoa, intermittent": lambda scene: _ours(scene, intermittent=True),
        "NormMUSIC": _norm_music,
    }

    def score(method: Callable[[Scene], Any], scene: Scene) -> tuple[float, bool, float]:
        start = time.perf_counter()
        angles, is_ok = method(scene)
        seconds = time.perf_counter() - start
        apart = abs((np.nan_to_num(angles[:, :1]) - scene.angles[:, 0] + 180) % 360 - 180)
        return apart[scipy.optimize.linear_sum_assignment(apart)].max(), is_ok, seconds

    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        for count in (1, 2, 3):
            kinds = list(itertools.product(*OTHER[:2])) * REPEATS
            scenes = [simulate(rng, size, count, seconds, OTHER) for size, seconds in kinds]
            for name, method in contenders.items():
                errors, is_ok, seconds = np.transpose([score(method, scene) for scene in scenes])
                is_right, is_ok = errors <= 5, is_ok > 0
                tallies = is_right, is_right & is_ok, is_ok, is_ok & (errors > 8)
                yield [count, name, np.median(errors), *map(sum, tallies), np.median(seconds)]

    header = "median error", "within 5°", "of those, ok", "ok", "of those, over 8°", "s"
    print_table(["talkers", "", *header], rows())
