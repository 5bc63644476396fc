"""Tracks through crossings and pauses, on simulated radio and sound."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxdoa
from bench.measure import print_table
from tests import moving

SCENES = 50  # Of each kind.


def run() -> None:
    """Shares of the scenes, and RMS errors in degrees."""

    def measured(scene: moving.Scene, path: Path) -> tuple[Any, ...]:
        np.save(path, scene.samples)
        found = jaxdoa.estimate_recording(path, None, 2, **scene.options)
        return len(found.tracks or ()) == 2, *moving.score(scene, found)

    def rows(path: Path) -> Iterator[list[Any]]:
        for seed, kind in enumerate(moving.KINDS):
            rng = np.random.default_rng(seed)
            results = [measured(moving.simulate(rng, kind), path) for _ in range(SCENES)]
            are_two, survive, *squares = zip(*results, strict=True)
            errors = (np.concatenate(x).mean() ** 0.5 for x in squares)
            yield [kind, f"{np.mean(survive):.0%}", f"{np.mean(are_two):.0%}", *errors]

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = "identities survive", "exactly two tracks", "tracks' error", "windows' error"
        print_table(["", *header], rows(Path(folder) / "scene.npy"))
