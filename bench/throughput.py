"""Phase 2 once it is compiled, over one `numpy.linalg.eigh` of the same covariances."""

import functools
from collections.abc import Callable, Iterator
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
    line_scenario,
    on_host,
    print_table,
    race,
    random_sizes,
)
from jaxdoa.montecarlo.paper import EXAMPLE_1
from tests import reference


def run() -> None:
    """Then the other costs that scale with the batch."""
    print_table(
        ["", "trials", "`eigh` µs", "un-jitted", "under `jit`", "working MB"], _against_eigh()
    )
    print()
    print_table(["un-jitted", "µs a trial", "over `eigh`"], _monte_carlo())
    print()
    print_table(["", "ratio"], [*_sample_covariance(), *_iterations()])


def _against_eigh() -> Iterator[list[Any]]:
    circle = jaxdoa.Scenario(
        jaxdoa.uca(8, 0.6), [[40, 30], [200, 55]], noise_power=EXAMPLE_1.noise()
    )
    phase2 = estimator(EXAMPLE_1)
    cases: dict[str, Any] = {
        "Example 1": (phase2, [EXAMPLE_1], 40_000),
        "its gradient": (jax.grad(lambda cov: phase2(cov).angles.sum()), [EXAMPLE_1], 10_000),
        "a circle of 8, two angles": (estimator(circle), [circle], 10_000),
    }
    for size, trials in ((16, 5000), (33, 1000), (48, 400), (64, 240), (128, 64), (256, 32)):
        scenarios = [line_scenario(size, 3).at("snr", snr) for snr in (-5, 20)]
        cases[f"{size} sensors, 3 sources"] = estimator(scenarios[0]), scenarios, trials
    for name, (function, scenarios, least) in cases.items():
        (trials,) = random_sizes(least, least * 3 // 2, 1)
        batches = [_drawn(scenario, trials) for scenario in scenarios]
        program = compiled(function, batches[0])
        for scenario, batch in zip(scenarios, batches, strict=True):
            jitted = program._replace(call=lambda b=batch, p=program: p.call(b))
            entries = {"eager": eager(function, batch), "jit": jitted}
            times = race(entries | {"eigh": on_host(np.linalg.eigh, batch)}, seconds=1.5)
            ratios = (times[way] / times["eigh"] for way in entries)
            label = f"{name}, {scenario.snr:g} dB"
            yield [label, trials, times["eigh"], *ratios, program.working_bytes / 1e6]


def _monte_carlo() -> Iterator[list[Any]]:
    batch, key, phase2 = covariances(EXAMPLE_1, 5000), jax.random.key(0), estimator(EXAMPLE_1)

    def of(trials: int, call: Callable[[], Any]) -> Entry:
        return Entry(call, trials, call(), 0.0, 0)

    entries = {"eigh": on_host(np.linalg.eigh, batch)}
    for size in (1, *random_sizes(3, 3000, 3)):
        some = batch[:size] if size > 1 else batch[0]
        entries[f"`estimate` of {size}"] = of(size, functools.partial(phase2, some))
    entries |= {
        "`sweep`: drawn, estimated and scored": of(
            40_000, lambda: jaxdoa.sweep(EXAMPLE_1, "snr", [10], trials=40_000, progress=False).rows
        ),
        "`simulate_covariance`": of(40_000, lambda: covariances(EXAMPLE_1, 40_000)),
        "`simulate_snapshots`": of(1000, lambda: jaxdoa.simulate_snapshots(key, EXAMPLE_1, 1000)),
    }
    for snr in (10, -5):
        counted = covariances(EXAMPLE_1.at("snr", snr), 5000)
        entries[f"`count_sources`, {snr} dB"] = eager(
            lambda x: jaxdoa.count_sources(x, 500), counted
        )
    times = race(entries, seconds=15)
    yield from ([name, times[name], times[name] / times["eigh"]] for name in entries)


def _drawn(scenario: jaxdoa.Scenario, trials: int) -> jax.Array:
    return jax.device_put(reference.sampled(scenario.covariance(), trials).astype(np.complex64))


def _sample_covariance() -> Iterator[tuple[str, float]]:
    snapshots = jaxdoa.simulate_snapshots(jax.random.key(0), EXAMPLE_1, 5000)
    entries = {"un-jitted": eager(jaxdoa.sample_covariance, snapshots)}
    times = race(entries | {"numpy": on_host(lambda x: x @ x.conj().mT, snapshots)})
    for way in entries:
        yield f"sample covariance over NumPy's product, {way}", times[way] / times["numpy"]


def _iterations() -> Iterator[tuple[str, float]]:
    """Against a batch in which every trial takes the mean number of iterations."""
    for method, snr in (("imlse", -5), ("ilsse", 0)):
        batch = covariances(EXAMPLE_1.at("snr", snr), 5000)

        def capped(cov: Any, tolerance: Any, cap: Any, method: str = method) -> Any:
            return estimator(EXAMPLE_1, method, tolerance=tolerance, max_iterations=cap)(cov)

        free = compiled(jax.vmap(capped, (0, None, None)), batch, 1e-4, 500)
        counts = np.asarray(free.result.iterations)
        even = compiled(capped, batch, 1e-30, round(counts.mean()))
        times = race({"free": free, "even": even})
        ratio = times["free"] / times["even"] * float(even.result.iterations.mean()) / counts.mean()
        yield (
            f"{method} at {snr} dB, whose slowest trial takes {counts.max()} iterations, over a "
            f"batch whose trials all take the mean of {counts.mean():.0f}",
            ratio,
        )
