"""The two learning notebooks, each over three seeds."""

import contextlib
import io
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.measure import print_table
from bench.notebooks import run_notebook

SEEDS = (0, 1, 2)


def coherent() -> None:
    """SubspaceNet's benchmark: the mean of each trial's RMS error, in degrees."""
    for snr in (10, 20):
        print(f"{snr} dB")
        _over_seeds("learn_coherent", ("scores",), SNR=snr)


def noise() -> None:
    """Predicted noise powers near the threshold: that error, and the share that is resolved."""
    _over_seeds("learn_noise", ("scores", "resolved"))


def _over_seeds(name: str, figures: tuple[str, ...], **constants: Any) -> None:
    runs, start = [], time.perf_counter()
    for seed in SEEDS:
        with contextlib.redirect_stdout(io.StringIO()):
            shown = run_notebook(name, SEED=seed, **constants)
        runs.append({figure: shown[figure] for figure in figures})

    def rows() -> Iterator[list[Any]]:
        for figure in figures:
            for method in runs[0][figure]:
                values = [float(run[figure][method]) for run in runs]
                yield [figure, method, *(f"{x:.3f}" for x in (*values, np.mean(values)))]

    print_table(["", "", *(f"seed {seed}" for seed in SEEDS), "mean"], rows())
    print(f"{(time.perf_counter() - start) / len(SEEDS):.0f} s a run\n", flush=True)
