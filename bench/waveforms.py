"""What `--extract` gains over the best microphone, beside pyroomacoustics' delay-and-sum."""

import importlib.util
import itertools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import soundfile

import jaxdoa
from bench.measure import print_table
from bench.rooms import RATE, USUAL, Scene, simulate

REPEATS = 2  # Of each array in each reverberation: 24 rooms a row.
_TAPS = 512  # As in BSS Eval, a filter of 32 ms counts as no distortion.
_EARLY_TAPS = 32  # Of those, so many come before the strongest path.


def distortion_ratio(output: np.ndarray, talker: np.ndarray) -> float:
    """The SDR in decibels (Vincent, Gribonval and Févotte 2006): the talker, over all the rest."""
    cross, own = (scipy.signal.correlate(x, talker)[len(talker) - 1 :] for x in (output, talker))
    first = max(0, int(abs(cross[:2048]).argmax()) - _EARLY_TAPS)
    cross, own = cross[first : first + _TAPS], own[:_TAPS] + 1e-6 * own[0] * (np.arange(_TAPS) == 0)
    wanted = cross @ scipy.linalg.solve_toeplitz(own, cross)
    return 10 * np.log10(wanted / (output @ output - wanted))


def _delay_and_sum(scene: Scene, azimuth: float, elevation: float) -> np.ndarray:
    import pyroomacoustics as pra

    azimuth, elevation = np.deg2rad([azimuth, elevation])
    toward = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    beamformer = pra.Beamformer(scene.positions.T, RATE, N=512, Lg=256)
    beamformer.signals = scene.samples
    beamformer.rake_delay_and_sum_weights(pra.SoundSource(1000 * toward), attn=False, ff=True)
    return beamformer.process()


def _gains(scene: Scene) -> list[tuple[float, float]]:
    """For each talker that was found within 8 degrees. Both beams get the directions we found."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.savez(path := Path(folder) / "room.npz", x=scene.samples, fs=RATE)
        options = {"positions": scene.positions, "extract": folder}
        found = jaxdoa.estimate_recording(path, None, len(scene.angles), **options)
        waveforms = [soundfile.read(file)[0] for file in found.files]
    gains = []
    for direction, waveform in zip(found.angles, waveforms, strict=False):
        apart = abs((direction[0] - scene.angles[:, 0] + 180) % 360 - 180)
        if apart.min() < 8:
            talker = scene.talkers[apart.argmin()]
            best = max(distortion_ratio(channel, talker) for channel in scene.samples)
            rival = _delay_and_sum(scene, *direction)
            gains.append(
                (distortion_ratio(waveform, talker) - best, distortion_ratio(rival, talker) - best)
            )
    return gains


def run() -> None:
    """The mean gain in SDR, in decibels."""
    if importlib.util.find_spec("pyroomacoustics") is None:
        print('Left out: pip install ".[bench]" adds pyroomacoustics.')
        return

    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        for count in (1, 2, 3):
            kinds = list(itertools.product(*USUAL[:2])) * REPEATS
            gains = [x for size, time in kinds for x in _gains(simulate(rng, size, count, time))]
            yield [count, len(gains), *np.mean(gains, axis=0).round(1).tolist()]

    print_table(["talkers", "beams", "jaxdoa", "delay-and-sum"], rows())
