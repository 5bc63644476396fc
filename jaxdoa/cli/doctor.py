"""Check accuracy and speed on this machine's device."""

import argparse
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxdoa.arrays.geometries import uca, ula
from jaxdoa.covariance import sample_covariance
from jaxdoa.estimator import estimate
from jaxdoa.files.output import to_table
from jaxdoa.likelihood.bounds import crb
from jaxdoa.linalg.target import EIGENSOLVERS
from jaxdoa.methods.table import METHODS
from jaxdoa.montecarlo import paper
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import simulate_covariance
from jaxdoa.montecarlo.statistics import angle_errors
from jaxdoa.timing import describe_device, time_call

Check = tuple[str, float, float]  # What was checked, what was measured, and the most that passes.

_TRIALS = {"cpu": 5000, "gpu": 100_000, "tpu": 100_000}  # Enough to fill the device.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(options: argparse.Namespace) -> int:
    """Exit with 1 if an accuracy check fails. Speed is reported, and not judged."""
    print(f"Device: {describe_device()}; {jax.device_count()} visible\n", flush=True)
    scenario = paper.EXAMPLE_1.at("snr", 10)
    batch = simulate_covariance(
        jax.random.key(0), scenario, _TRIALS.get(jax.default_backend(), 5000)
    )
    timing, result = time_call(lambda cov: estimate(cov, scenario.array, 2), batch)
    rmse = np.sqrt(np.mean(angle_errors(scenario, result.angles) ** 2))
    bound = crb(
        scenario.array, scenario.angles, scenario.source_covariance(), scenario.noise(), 500
    )
    checks = [
        ("phase 2 at 10 dB: RMSE over the bound", rmse / np.sqrt(np.mean(bound)), 1.15),
        *_checks(),
    ]
    rows = [
        [name, float(value), limit, "pass" if value <= limit else "FAIL"]
        for name, value, limit in checks
    ]
    print(to_table(["check", "measured", "limit", ""], rows))

    alone = time_call(lambda cov: estimate(cov, scenario.array, 2), batch[0])[0]
    reference = time_call(np.linalg.eigh, np.asarray(batch))[0]
    print(
        f"\nPhase 2, 8 sensors: {1e6 * timing.best / len(batch):.2f} µs a trial in a batch of "
        f"{len(batch)}, which is {timing.best / reference.best:.2f} of numpy.linalg.eigh.\n"
        f"One trial alone: {1e6 * alone.best:.0f} µs. Compilation: {timing.compilation:.1f} s."
    )
    print(_eigensolver_advice(batch, scenario))
    return int(any(row[-1] == "FAIL" for row in rows))


def _eigensolver_advice(batch: Array, scenario: Scenario) -> str:
    seconds = {}
    for name in EIGENSOLVERS:
        call = functools.partial(estimate, array=scenario.array, num_sources=2, eigensolver=name)
        seconds[name] = time_call(call, batch)[0].best
    rows = [[name, 1e6 * time / len(batch)] for name, time in seconds.items()]
    advice = "Keep the default."
    if seconds["platform"] < seconds["auto"]:
        advice = 'The platform\'s eigh is faster here: pass eigensolver="platform" to estimate.'
    return f"\n{to_table(['eigensolver', 'µs a trial'], rows)}\n{advice}"


def _checks() -> Iterator[Check]:
    rng = np.random.default_rng(0)
    snapshots = (rng.normal(size=(8, 500)) + 1j * rng.normal(size=(8, 500))).astype(np.complex64)
    exact = snapshots.astype(complex) @ snapshots.astype(complex).conj().T / 500
    yield (
        "sample covariance: error against float64",
        abs(sample_covariance(snapshots) - exact).max(),
        1e-5,
    )

    line = paper.EXAMPLE_1.at("snr", 15)
    circle = Scenario(uca(8, 0.6), [[40, 20], [250, 55]], noise_power=line.noise())
    cases = [(line, name, "grid") for name, method in METHODS.items() if method.is_consistent]
    cases += [(line, "phase2", "root"), (line, "phase2", "esprit"), (circle, "phase2", "grid")]
    for scenario, method, search in cases:
        found = estimate(
            scenario.covariance().astype(np.complex64), scenario.array, 2, method, search
        )
        shape = "line" if scenario is line else "circle"
        name = f"{method}, {search}, {shape}: exact covariance, degrees off"
        yield name, angle_errors(scenario, found.angles).max(), 0.01

    covariance, array = line.covariance().astype(np.complex64), ula(8)
    scaled = jax.jacfwd(lambda s: estimate(covariance, array.moved(s * array.positions), 2).angles)
    # Stretching a line by s turns sin θ into sin θ / s.
    expected = -np.rad2deg(np.tan(np.deg2rad(line.angles)))
    yield "gradient: relative error", abs(scaled(1.0) / expected - 1).max(), 0.01
