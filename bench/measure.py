"""Timing in turns, so that a machine's drift falls on every contender alike."""

import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdoa

_SETTLING_SECONDS = 0.1


class Entry(NamedTuple):
    """A contender that is ready to run."""

    call: Callable[..., Any]
    trials: int
    result: Any
    compile_seconds: float
    working_bytes: int  # Beyond its input and its result.


def compiled(function: Callable[..., Any], *arguments: Any, trials: int | None = None) -> Entry:
    """Compile from nothing; the time includes tracing and lowering."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    memory = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    return Entry(
        lambda *others: program(*others or arguments),
        trials or len(arguments[0]),
        program(*arguments),
        seconds,
        memory,
    )


def eager(function: Callable[[Any], Any], batch: Any) -> Entry:
    """Called as it is, outside `jit`. The first call compiles what is not yet compiled."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(batch))
    return Entry(lambda: function(batch), len(batch), result, time.perf_counter() - start, 0)


def on_host(function: Callable[[np.ndarray], Any], batch: Any) -> Entry:
    """A NumPy contender, whose memory is the peak that Python allocated for it."""
    values = np.asarray(batch)
    tracemalloc.start()
    result = function(values)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return Entry(lambda: function(values), len(values), result, 0.0, peak - kept)


def race(entries: dict[Any, Entry], seconds: float = 3.0) -> dict[Any, float]:
    """Median microseconds a trial, over at least three rounds and about ``seconds``."""
    times: dict[Any, list[float]] = {name: [] for name in entries}
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < deadline:
        rounds += 1
        for name, entry in entries.items():
            # BLAS's threads spin for a while after a call, on the next contender's cores.
            settled = time.perf_counter() + _SETTLING_SECONDS
            while time.perf_counter() < settled and sum(times[name][-1:]) < 3 * _SETTLING_SECONDS:
                jax.block_until_ready(entry.call())
            start = time.perf_counter()
            jax.block_until_ready(entry.call())
            times[name].append(time.perf_counter() - start)
    return {name: 1e6 * float(np.median(times[name])) / entries[name].trials for name in entries}


def random_sizes(least: int, most: int, count: int) -> list[int]:
    """One from each of ``count`` equal parts of that range's logarithm. They differ in each run."""
    shares = (np.arange(count) + np.random.default_rng().random(count)) / count
    return [round(least * (most / least) ** share) for share in shares]


def line_scenario(size: int, count: int) -> jaxdoa.Scenario:
    """A ULA with noise powers from 1 to 30, and sources spread over ±50 degrees."""
    angles = np.linspace(-50, 50, count + 2)[1:-1] + 1.3
    return jaxdoa.Scenario(jaxdoa.ula(size), angles, noise_power=jaxdoa.RandomNoise(30))


def covariances(scenario: jaxdoa.Scenario, trials: int) -> jax.Array:
    """The same complex64 draws for every contender."""
    return jaxdoa.simulate_covariance(jax.random.key(0), scenario, trials)


def estimator(scenario: jaxdoa.Scenario, *choice: str, **options: Any) -> Callable[[Any], Any]:
    """`estimate` as a function of the covariances alone."""
    return lambda cov: jaxdoa.estimate(
        cov, scenario.array, scenario.num_sources, *choice, **options
    )


def rmse(scenario: jaxdoa.Scenario, result: Any) -> float:
    """Degrees, of a result or of bare angles."""
    errors = jaxdoa.experiments.angle_errors(scenario, getattr(result, "angles", result))
    return float(np.sqrt(np.mean(errors**2)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time as it is measured."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{float(f'{x:.3g}'):g}" if isinstance(x, float) else str(x) for x in row)
        print("| " + " | ".join(cells) + " |", flush=True)
