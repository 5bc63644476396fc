"""The jobs that people wait for, timed on request by whichever jaxdoa is on the path.

`against` runs this file in two processes. It uses only public names, so any release can run it.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxdoa

_SECONDS_A_ROUND = 0.04

LINE, CIRCLE, LONG = jaxdoa.ula(8), jaxdoa.uca(8, 0.6), jaxdoa.ula(36)
NOISE, ANGLES = np.array([1, 1, 1, 1, 1, 20, 30, 50.0]), np.array([-3.0, 6.0])
EXAMPLE = jaxdoa.Scenario(LINE, ANGLES, noise_power=NOISE)
ROUND = jaxdoa.Scenario(CIRCLE, [[40, 30], [200, 55]], noise_power=NOISE)
LARGE = jaxdoa.Scenario(LONG, [-24, 1, 26], noise_power=jaxdoa.RandomNoise(30))


def _white(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5


def _repeated(values: Any, trials: int) -> np.ndarray:
    """One trial has no batch axis."""
    return values[0] if trials == 1 else np.resize(values, (trials, *values.shape[1:]))


def _snapshots(trials: int, scenario: Any = EXAMPLE) -> np.ndarray:
    root = np.linalg.cholesky(scenario.covariance())
    return _repeated(root @ _white(min(trials, 8000 // len(root)), len(root), 500), trials)


def _covariances(trials: int, scenario: Any = EXAMPLE) -> np.ndarray:
    some = _snapshots(max(2, min(trials, 1000)), scenario)
    return _repeated(some @ some.conj().mT / 500, trials)


def _subspaces(trials: int) -> Any:
    basis = np.linalg.eigh(_covariances(trials) / np.sqrt(np.outer(NOISE, NOISE)))[1][..., -2:]
    weights = np.broadcast_to(NOISE**-0.5, basis.shape[:-1])
    return jaxdoa.Subspace(basis, weights, np.zeros(basis.shape[:-2], np.int32))


def _angles(trials: int) -> np.ndarray:
    return _repeated(ANGLES[None], trials)


def _sound(trials: int) -> np.ndarray:
    voice, hiss = _white(16_000).real, _white(4, 16_000).imag
    return _repeated((np.stack([np.roll(voice, m) for m in range(4)]) + hiss)[None], trials)


def _estimate(*choice: str, scenario: Any = EXAMPLE) -> Callable[[Any], Any]:
    return lambda cov: jaxdoa.estimate(cov, scenario.array, scenario.num_sources, *choice)


def _simulate(name: str) -> Callable[[Any], Any]:
    return lambda x: getattr(jaxdoa, name)(x[0], EXAMPLE, len(x[1]))


def _key(trials: int) -> Any:
    return jax.random.key(0), np.zeros((trials, 0))  # The second carries the number through `jit`.


def _sweep(given: Any) -> Any:
    methods = ["music", "phase2"]
    return jaxdoa.sweep(EXAMPLE, "snr", [0, 10], methods, len(given[1]), progress=False).rows


# The function, its input for a number of trials, and the least such numbers without `jit` and with
# it. Sizes are few where a release compiles for each.
JOBS: dict[str, tuple[Callable[[Any], Any], Callable[[int], Any], list[int], list[int]]] = {
    "phase2": (_estimate(), _covariances, [1, 6, 40, 250, 1000, 100_000], [1, 10_000]),
    "its gradient": (jax.grad(lambda x: _estimate()(x).angles.sum()), _covariances, [], [1000]),
    "root-MUSIC": (_estimate("music", "root"), _covariances, [1000], []),
    "imlse": (_estimate("imlse"), _covariances, [1000], []),
    "ml": (_estimate("ml"), _covariances, [1000], []),
    "a circle": (
        _estimate(scenario=ROUND),
        functools.partial(_covariances, scenario=ROUND),
        [1000],
        [],
    ),
    "36 sensors": (
        _estimate(scenario=LARGE),
        functools.partial(_covariances, scenario=LARGE),
        [300],
        [],
    ),
    "assess": (lambda x: jaxdoa.assess(x, LINE, ANGLES, 500), _covariances, [1000], []),
    "count_sources": (lambda x: jaxdoa.count_sources(x, 500), _covariances, [1, 300], []),
    "find_peaks": (lambda x: jaxdoa.find_peaks(x, LINE), _subspaces, [10_000], []),
    "music_spectrum": (
        lambda x: jaxdoa.music_spectrum(x, LINE, np.arange(-90.0, 90)),
        _subspaces,
        [1, 1000],
        [],
    ),
    "sample_covariance": (jaxdoa.sample_covariance, _snapshots, [1, 100, 5000], [5000]),
    "spatial_smoothing": (lambda x: jaxdoa.spatial_smoothing(x, 5), _covariances, [1, 10_000], []),
    "crb": (lambda x: jaxdoa.crb(LINE, x, 9.0, NOISE, 500), _angles, [1, 10_000], []),
    "refine": (lambda x: jaxdoa.refine(x, LINE, ANGLES, NOISE), _covariances, [10], []),
    "simulate_covariance": (_simulate("simulate_covariance"), _key, [1, 100_000], [10_000]),
    "simulate_snapshots": (_simulate("simulate_snapshots"), _key, [1, 1000], [100]),
    "estimate_wideband": (
        lambda x: jaxdoa.estimate_wideband(x, 0.04 * np.arange(4), 16_000, 1),
        _sound,
        [1],
        [],
    ),
    "sweep": (_sweep, _key, [10_000], []),
}


def serve() -> None:
    """Answer each line ``[job, trials, is_jitted, is_first]`` with the seconds of a call."""
    call: Any = None
    for line in sys.stdin:
        name, trials, is_jitted, is_first = json.loads(line)
        function, make, *_ = JOBS[name]
        if name == "assess" and not hasattr(jaxdoa, name):
            print("nan", flush=True)
            continue
        if is_first:
            given = jax.block_until_ready(jax.device_put(make(trials)))
            jax.clear_caches()
            call = functools.partial(jax.jit(function) if is_jitted else function, given)
        times: list[float] = []
        while not times or (not is_first and sum(times) < _SECONDS_A_ROUND):
            start = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
        print(np.median(times), flush=True)


if __name__ == "__main__":
    serve()
