"""What knowing the noise gains: its form, equal powers, and a recording of it in a room."""

import dataclasses
import importlib.util
import itertools
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

import jaxdoa
from bench import rooms
from bench.maximum import SPARSE
from bench.measure import print_table
from bench.waveforms import distortion_ratio
from jaxdoa.montecarlo.paper import EXAMPLE_1
from tests import reference

TRIALS, SCENES, ROOMS = 1000, 10_000, 100
NETWORK = {(2, 0): 5.7e-5, (4, 0): 5.0e-4, (4, 20): 6.6e-5, (6, 20): 1.3e-3}  # Chen and Rao's MSE.
SECTOR = {"sector": (-60, 60)}
ASSUMPTIONS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the sector": SECTOR,
    "and equal noise": SECTOR | {"noise_model": "equal"},
    "and equal powers": SECTOR | {"noise_model": "equal", "equal_powers": True},
}


def blocks() -> None:
    """RMSE in degrees in block noise, beside a NumPy transcription of Esfandiari's iteration."""
    scenes = {
        "line of 20": (np.array([-10.0, 34, 36]), 100, *reference.block_noise()),
        "coupled pairs": (reference.ANGLES, 500, reference.coupled_pairs(), [2] * 4),
    }

    def rows() -> Iterator[list[Any]]:
        for (name, (angles, snapshots, noise, sizes)), snr in itertools.product(
            scenes.items(), (-5, 0, 5, 15, 30)
        ):
            array, count = jaxdoa.ula(len(noise)), len(angles)
            power, places = reference.power_at(snr, noise.diagonal()), array.positions
            exact = reference.exact(places, angles, power, 0) + noise
            batch = reference.sampled(exact, TRIALS, snapshots)
            given = places, angles, power * np.eye(count), noise, snapshots, "uncorrelated"
            found = [
                jaxdoa.estimate(batch, array, count, "ml", **options).angles
                for options in ({"noise_model": noise != 0}, {}, {"noise_covariance": noise})
            ]
            subspaces = (reference.block_noise_subspace(r, count, sizes) for r in batch)
            found.append([reference.root_music_angles(x, count) for x in subspaces])
            bound = np.sqrt(reference.structured_bound(*given, noise != 0).mean())
            yield [name, snr, bound, *(reference.rmse(x, angles) for x in found)]

    methods = "ml, mask", "ml, no mask", "ml, Q known", "their iteration"
    print_table(["", "dB", "bound", *methods], rows())


def assumptions() -> None:
    """The mean squared error of `ml` in square radians, as it is told more; rightly, or not."""
    respond = reference.responder(SPARSE.positions)

    def errors(count: int, snr: float, noise_db: float = 0, source_db: float = 0) -> list[str]:
        """The powers of the noise and of the sources are spread evenly over so many decibels."""
        rng = np.random.default_rng([count, snr])
        truth = reference.separated_scenes(rng, respond, [(-60, 60)], count, SCENES, snr)[1]

        def waves(size: int, level: float, spread: float) -> np.ndarray:
            decibels = level + spread * rng.uniform(-0.5, 0.5, (SCENES, size, 1))
            return 10 ** (decibels / 20) * reference.white(rng, SCENES, size, 50)

        x = respond(truth) @ waves(count, snr, source_db) + waves(5, 0, noise_db)
        batch = x @ x.conj().mT / 50
        found = (jaxdoa.estimate(batch, SPARSE, count, "ml", **own) for own in ASSUMPTIONS.values())
        return [f"{np.mean(np.deg2rad(x.angles - truth[..., 0]) ** 2):.1e}" for x in found]

    def rows() -> Iterator[list[Any]]:
        for scene, theirs in NETWORK.items():
            yield [*scene, "", *errors(*scene), f"{theirs:.1e}"]
        for scene in (2, 0), (4, 20):
            yield [*scene, "noise over 20 dB", *errors(*scene, noise_db=20), ""]
            yield [*scene, "sources over 10 dB", *errors(*scene, source_db=10), ""]

    print_table(["sources", "dB", "unequal", *ASSUMPTIONS, "the network"], rows())


def tails() -> None:
    """Phase 2's RMSE in degrees in Example 1 at 10 dB, from each kind of covariance."""
    methods = {kind: {"covariance": kind} for kind in ("sample", "huber", "tyler")}

    def rows() -> Iterator[list[Any]]:
        for law in ("gaussian", "student:2.5", "outliers:0.05:10"):
            scenario = dataclasses.replace(EXAMPLE_1, noise_law=law)
            result = jaxdoa.sweep(scenario, "snr", [10], methods, SCENES, progress=False)
            yield [law, *(row.rmse for row in result.rows)]

    print_table(["noise", *methods], rows())


def _in_a_room(scene: rooms.Scene, decibels: float, seconds: float, **options: Any) -> list[float]:
    """The azimuth's error, whether it is ok, and what the beam gains on the best microphone.

    The machine is so much louder than in its reference, which is so long; or there is none.
    """
    assert scene.machine is not None and scene.hiss is not None
    before = np.split(scene.machine, 2, axis=1)[1]
    alone = (before * 10 ** (-decibels / 20) + scene.hiss)[:, : int(seconds * rooms.RATE)]
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.savez(path := Path(name) / "room.npz", x=scene.samples, fs=rooms.RATE)
        np.savez(noise := Path(name) / "noise.npz", x=alone, fs=rooms.RATE)
        options |= {"positions": scene.positions, "noise": noise if seconds else None}
        found = jaxdoa.estimate_recording(path, None, 1, extract=name, **options)
        beams = [soundfile.read(file)[0] for file in found.files]
    best = max(distortion_ratio(channel, scene.talkers[0]) for channel in scene.samples)
    gain = distortion_ratio(beams[0], scene.talkers[0]) - best if beams else np.nan
    return [abs((found.angles[0, 0] - scene.angles[0, 0] + 180) % 360 - 180), found.ok, gain]


def machines() -> None:
    """A talker under a steady source that is 10 dB louder. The columns count rooms."""
    if importlib.util.find_spec("pyroomacoustics") is None:
        print('Left out: pip install ".[bench]" adds pyroomacoustics.')
        return
    rng = np.random.default_rng(0)
    kinds = itertools.islice(itertools.cycle(itertools.product(*rooms.OTHER[:2])), ROOMS)
    scenes = [rooms.simulate(rng, size, 1, time, rooms.OTHER, 10) for size, time in kinds]
    references = {
        "none": (0, 0),
        "4 s": (0, 4),
        "1 s": (0, 1),
        "0.25 s": (0, 0.25),
        "4 s, machine 6 dB quieter in it": (6, 4),
        "4 s, machine 6 dB louder in it": (-6, 4),
    }

    def rows() -> Iterator[list[Any]]:
        for name, given in references.items():
            errors, is_ok, gains = np.array([_in_a_room(x, *given) for x in scenes], float).T
            is_right, is_ok = errors < 8, is_ok > 0
            gain = np.median(gains[is_right]) if is_right.any() else ""
            yield [name, is_right.sum(), is_ok.sum(), (is_ok & ~is_right).sum(), gain]

    print_table(["reference", "within 8°", "ok", "ok and not within", "median gain, dB"], rows())
