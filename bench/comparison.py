"""Time, error, compilation and memory: of every contender, and over batches."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxdoa
from bench.measure import (
    Entry,
    compiled,
    covariances,
    eager,
    estimator,
    on_host,
    print_table,
    race,
    random_sizes,
    rmse,
)
from bench.rivals import (
    NUMPY_METHODS,
    as_doa_py_input,
    doa_py_methods,
    looped_music,
    plain_vmap,
)
from jaxdoa.estimator import METHODS
from jaxdoa.montecarlo.paper import EXAMPLE_1

_ROUNDS = 25  # A small batch's time is mostly the machine's noise.
_COLUMNS = ["µs a trial", "RMSE", "first call s"]


def _figures(scenario: jaxdoa.Scenario, entry: Entry, microseconds: float) -> list[float]:
    return [
        microseconds,
        rmse(scenario, entry.result),
        entry.compile_seconds,
    ]


def rivals() -> None:
    """Example 1 at 10 dB, un-jitted. The slow rivals get the first 200 of the 5000 trials."""
    scenario = EXAMPLE_1.at("snr", 10)
    batch = covariances(scenario, 5000)
    choices = {name: (name,) for name in METHODS} | {
        f"phase2, {x}": ("phase2", x) for x in ("root", "esprit")
    }
    entries = {}
    for name, choice in choices.items():
        jax.clear_caches()
        entries[f"jaxdoa {name}"] = eager(estimator(scenario, *choice), batch)
    for name, rival in NUMPY_METHODS.items():
        given = batch[:200] if name == "sbl" else batch
        entries[f"NumPy {name}"] = on_host(functools.partial(rival, count=2), given)
    entries["NumPy MUSIC, a loop on a 1° grid"] = on_host(
        functools.partial(looped_music, count=2), batch
    )
    entries["plain `vmap` phase2"] = compiled(functools.partial(plain_vmap, count=2), batch)
    peers = doa_py_methods(8, 2)
    entries |= {name: on_host(peer, as_doa_py_input(batch[:200])) for name, peer in peers.items()}
    times = race(entries)
    rows = (
        [name, *_figures(scenario, entry, times[name]), times[name] / times["jaxdoa phase2"]]
        for name, entry in entries.items()
    )
    print_table(["", *_COLUMNS, "time over phase2's"], rows)


def batches() -> None:
    """Un-jitted, at sizes drawn at random. No batch should take much longer than a larger one."""
    scenario = EXAMPLE_1.at("snr", 10)
    circle = jaxdoa.Scenario(jaxdoa.uca(6, 0.45), [[40, 30], [200, 55]])
    jobs = {
        "phase2": (scenario, estimator(scenario)),
        "phase2, a circle of 6": (circle, estimator(circle)),
        "imlse": (scenario, estimator(scenario, "imlse")),
        "ml": (scenario, estimator(scenario, "ml")),
        "`count_sources`": (scenario, lambda cov: jaxdoa.count_sources(cov, 500)),
        "`spatial_smoothing`": (scenario, lambda cov: jaxdoa.spatial_smoothing(cov, 5)),
    }
    sizes = sorted({1, 2, *random_sizes(3, 5000, 7)})

    def rows() -> Iterator[list[Any]]:
        for name, (scene, function) in jobs.items():
            batch = np.asarray(covariances(scene, sizes[-1]))
            calls = [eager(function, jax.device_put(batch[:n])).call for n in sizes]
            each = np.median([list(map(_milliseconds, calls)) for _ in range(_ROUNDS)], axis=0)
            fastest_larger = np.minimum.accumulate(each[::-1])[::-1][1:]
            yield [name, *each, (each[:-1] / fastest_larger).max()]

    print_table(["ms for so many trials", *map(str, sizes), "most over a larger batch"], rows())


def _milliseconds(call: Any) -> float:
    """Of a second call, which finds its program in the processor's cache."""
    jax.block_until_ready(call())
    start = time.perf_counter()
    jax.block_until_ready(call())
    return 1000 * (time.perf_counter() - start)
