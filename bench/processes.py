"""What people wait for from pressing enter. It uses public names, so any release can run it."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

import jaxdoa
from bench.measure import random_sizes

_RATE = 16_000
_SCENES = {
    "Example 1": "jaxdoa.ula(8), [-3, 6], noise_power=[1, 1, 1, 1, 1, 20, 30, 50]",
    "a circle of 6": "jaxdoa.uca(6, 0.45), [[40, 30], [200, 55]], noise_power=[1, 2, 3, 4, 5, 6]",
}
_BATCHES = """
import numpy as np, jaxdoa
scene = jaxdoa.Scenario({scene})
white = np.random.default_rng(0).normal(size=(100, scene.array.num_sensors, 1000)).view(complex)
samples = np.linalg.cholesky(scene.covariance()) @ white
some = (samples @ samples.conj().mT / 1000).astype(np.complex64)
for shape in {shapes}:
    print(jaxdoa.estimate(np.resize(some, shape + some.shape[1:]), scene.array, 2).angles.shape)
"""
_SWEEP = """
import jaxdoa
methods = ["music", "phase1", "phase2", "phase3", "imlse", "ilsse", "ml"]
jaxdoa.sweep(jaxdoa.Scenario({scene}), "snr", [0, 5, 10, 15, 20], methods, 1000)
"""
_README = """
import jax, jaxdoa
if not hasattr(jaxdoa, "disable_cache"):  # It keeps nothing unasked.
    getattr(jaxdoa, "enable_cache", int)()
array = jaxdoa.ula(8, spacing=0.5)
scenario = jaxdoa.Scenario(array, [-3, 6], snr=5, noise_power=[1, 1, 1, 1, 1, 20, 30, 50])
cov = jaxdoa.sample_covariance(jaxdoa.simulate_snapshots(jax.random.key(0), scenario, trials=1000))
result = jaxdoa.estimate(cov, array, num_sources=2)
if hasattr(jaxdoa, "assess"):
    check = jaxdoa.assess(cov, array, result, num_snapshots=500)
    print(result.angles[0], check.std[0], check.ok.mean())
"""


class Process(NamedTuple):
    """Python's arguments; and for a stream, the file that it reads."""

    arguments: list[str]
    stream: Path | None = None

    def seconds(self, environment: dict[str, str]) -> float:
        """Until it ends, or until a stream's first line."""
        # In a new folder, since results that are there are not made again.
        with tempfile.TemporaryDirectory() as folder, (self.stream or Path(__file__)).open() as fed:
            start, command = time.perf_counter(), [sys.executable, *self.arguments]
            pipes = {"stdin": fed, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:
                process.stdout.readline()
                first_line = time.perf_counter()
                process.stdout.read()
            if process.returncode:
                raise subprocess.CalledProcessError(process.returncode, command)
            return (first_line if self.stream else time.perf_counter()) - start


def processes(folder: Path) -> Iterator[tuple[str, Process]]:
    """Each with its name. A simulated recording is left in the folder."""
    yield "import jaxdoa", Process(["-c", "import jaxdoa"])
    batches = {
        "one trial": [()],
        "5000 trials": [(5000,)],
        "five batch sizes from 2 to 3000": [(x,) for x in random_sizes(2, 3000, 5)],
    }
    for name, scene in _SCENES.items():
        for label, shapes in batches.items():
            yield f"{name}: {label}", Process(["-c", _BATCHES.format(scene=scene, shapes=shapes)])
        yield f"{name}: a sweep of seven methods", Process(["-c", _SWEEP.format(scene=scene)])
    yield "the README's example", Process(["-c", _README])
    yield "`jaxdoa reproduce example1`", Process(["-m", "jaxdoa", "reproduce", "example1"])

    microphones, rng = jaxdoa.uca(4, 0.04), np.random.default_rng(0)
    # Two white sources for five seconds. At 343 Hz a metre is a wavelength, so these are phases.
    phases = np.angle(jaxdoa.steering(microphones, [[40, 20], [200, 35]]))
    shifts = np.exp(1j * phases[..., None] * np.fft.rfftfreq(5 * _RATE, 1 / _RATE) / 343)
    samples = np.fft.irfft((shifts * np.fft.rfft(rng.normal(size=(2, 5 * _RATE)))).sum(1))
    samples += 0.1 * rng.normal(size=samples.shape)
    sound, positions = folder / "talkers.wav", folder / "positions.csv"
    soundfile.write(sound, samples.T / abs(samples).max(), _RATE)
    np.savetxt(positions, microphones.positions)
    command = ["-m", "jaxdoa", "estimate", "--positions", str(positions), "--sources", "2"]
    yield "`jaxdoa estimate` on four simulated microphones", Process([*command, str(sound)])
    live = [*command, "-", "--json-lines", "--window", "0.25"]
    yield "the same as a stream, to its first line", Process(live, sound)
