"""The two learning notebooks, each over three seeds."""

import contextlib
import io
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdoa
from bench.measure import print_table
from bench.notebooks import run_notebook

SEEDS = (0, 1, 2)


def coherent() -> None:
    """SubspaceNet's benchmark: the mean of each trial's RMS error, in degrees."""
    for snr in (10, 20):
        print(f"{snr} dB")
        _over_seeds("learn_coherent", ("scores",), SNR=snr)


def posterior() -> None:
    """About the least that any method can score on that benchmark at 10 dB.

    Its model is known, so each trial's posterior can be sampled on a grid. The estimate with the
    least expected RMS error is the samples' geometric median.
    """
    first, second = jax.random.split(jax.random.key(0))
    array, power, grid = jaxdoa.ula(8), 10.0, jnp.linspace(-89.75, 89.75, 360)
    truth = jaxdoa.random_angles(first, 60_000, 2, (-90, 90), 15, period=180)
    covariances = jaxdoa.draw_covariance(second, array, truth, power, 1.0, 2, correlation=1)
    vectors, gaps = jaxdoa.steering(array, grid), grid[None] - grid[:, None]
    gains = 1 + power * (16 + 2 * (vectors.conj().T @ vectors).real)
    prior = jnp.where((gaps >= 15) & (gaps <= 165), -2 * jnp.log(gains), -jnp.inf)
    levels = (jnp.arange(128) + 0.5) / 128

    def median_of_posterior(cov: Array) -> Array:
        cross = (vectors.conj().T @ cov @ vectors).real
        beams = cross.diagonal()[:, None] + cross.diagonal()[None] + 2 * cross
        weights = jax.nn.softmax(2 * power * beams / gains + prior, axis=None)
        rows = jnp.searchsorted(jnp.cumsum(weights.sum(1)), levels)
        along = jnp.cumsum(weights[rows], 1)
        shuffled = levels[jnp.arange(128) * 79 % 128, None]  # A Fibonacci-like lattice.
        samples = jnp.stack([grid[rows], grid[(along < along[:, -1:] * shuffled).sum(1)]], 1)
        apart = jaxdoa.matched_errors(samples[None], samples[::4, None], 180)
        centre = samples[::4][jnp.linalg.norm(apart, axis=2).sum(1).argmin()]
        for _ in range(6):  # Weiszfeld's iteration, smoothed over half a cell of the grid.
            steps = jaxdoa.matched_errors(samples, centre, 180)
            pulls = 1 / (jnp.linalg.norm(steps, axis=1) + 0.25)
            centre += pulls @ steps / pulls.sum()
        return centre

    # A trial to a call: on a single core, XLA's memory grows with every turn of such a loop.
    one = jax.jit(median_of_posterior)
    found = np.array([np.asarray(one(cov)) for cov in np.asarray(covariances)])
    errors = jaxdoa.matched_errors(found, truth, 180)
    scores = np.sqrt(np.mean(np.square(errors), axis=1))
    print(f"{scores.mean():.3f} ± {scores.std() / len(scores) ** 0.5:.3f} degrees")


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
