"""How often `ml` stops short of the likelihood's maximum, on sparse arrays and others."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxdoa
from bench.measure import print_table
from tests import reference

TRIALS = 1000
SPARSE = jaxdoa.SensorArray(0.5 * np.array([0, 1, 4, 7, 9]))
SCENES = (
    ("0, 1, 4, 7, 9", SPARSE, 2, (0,), ("ml",)),
    ("0, 1, 4, 7, 9", SPARSE, 4, (0, 20), ("ml", "sbl", "coarray")),
    ("0, 1, 4, 7, 9", SPARSE, 6, (0, 20), ("ml", "coarray")),
    ("line of 8", jaxdoa.ula(8), 4, (0, 20), ("ml",)),
    ("circle of 6", jaxdoa.uca(6, 0.5), 3, (0, 20), ("ml",)),
)


def run() -> None:
    """Percentages, and the mean squared error in square radians for a line."""

    def rows() -> Iterator[list[Any]]:
        for name, array, count, snrs, methods in SCENES:
            respond = reference.responder(array.positions)
            limits = [(-60, 60)] if array.is_linear else [(0, 356), (10, 70)]
            for snr in snrs:
                rng = np.random.default_rng([count, snr])
                batch, truth = reference.separated_scenes(rng, respond, limits, count, TRIALS, snr)
                for method in methods:
                    result = jaxdoa.estimate(batch, array, count, method)
                    missed = reference.missed(batch, respond, truth, snr, result)
                    errors = np.deg2rad(np.asarray(result.angles).reshape(truth.shape) - truth)
                    mse = f"{np.mean(errors**2):.1e}" if array.is_linear else ""
                    shares = 100 * missed.mean(), 100 * np.mean(np.asarray(result.ok))
                    yield [name, count, snr, method, *shares, mse]

    print_table(["", "sources", "dB", "", "missed", "ok", "MSE"], rows())
