"""Time from pressing enter, in new processes. `against` compares it with another commit's."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from bench import rooms
from bench.against import ROOT, environment
from bench.measure import covariances, print_table
from jaxdoa.montecarlo.paper import EXAMPLE_1

_ROUNDS = 3
_FIRST_CALL = """
import sys, time, jax, numpy as np, jaxdoa
if sys.argv[1:]:
    jaxdoa.enable_cache()
def seconds(batch, **options):
    batch, start = jax.device_put(batch), time.perf_counter()
    jax.block_until_ready(jaxdoa.estimate(batch, jaxdoa.ula(8), 2, **options))
    return time.perf_counter() - start
batch = np.load("batch.npy")
first = seconds(batch)
if sys.argv[1:] == ["again"]:
    first = seconds(batch[:3333]) + seconds(batch, sector=(-30, 40))
print(first)
"""
_WIDE = """
import resource, warnings, numpy as np, jaxdoa
warnings.simplefilter("ignore")
array = jaxdoa.SensorArray(np.random.default_rng(0).uniform(0, {width}, (96, 2)))
jaxdoa.estimate(jaxdoa.Scenario(array, [[40, 30]]).covariance(), array, 1).angles.tolist()
print(next(int(x.split()[1]) for x in open("/proc/self/status") if "VmHWM" in x) / 1000)
"""


def run() -> None:
    """Figures are medians."""
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name) / "batch.npy", covariances(EXAMPLE_1, 5000))
        print_table(["", "empty cache", "warm cache"], _rows(Path(name)))


def _rows(folder: Path) -> Iterator[list[Any]]:
    def launch(*arguments: Any) -> tuple[float, float]:
        """The whole process's seconds, and the number that it printed, if it did."""
        start, settings = time.perf_counter(), environment(ROOT, folder / "scratch")
        printed = subprocess.check_output(
            [sys.executable, *arguments], cwd=folder, env=settings, stderr=subprocess.DEVNULL
        )
        return time.perf_counter() - start, float(printed) if arguments[0] == "-c" else np.nan

    def cold_and_warm(cold: tuple[Any, ...], warm: tuple[Any, ...]) -> np.ndarray:
        launch(*warm)
        return np.median([[launch(*cold), launch(*warm)] for _ in range(_ROUNDS)], axis=0).T

    first = "-c", _FIRST_CALL
    process, call = cold_and_warm(first, (*first, "cache"))
    yield ["first call on 5000 trials, s", *call]
    yield ["the whole process, s", *process]
    yield ["then 3333 trials, and a new sector, s", "", launch(*first, "again")[1]]

    command = "-m", "jaxdoa", "estimate", *_two_talkers(folder), "--sources", "2"
    process, _ = cold_and_warm((*command, "--no-cache"), command)
    yield ["`jaxdoa estimate` on two talkers, s", *process]
    if sys.platform == "linux":
        narrow, wide = (launch("-c", _WIDE.format(width=width))[1] for width in (6, 30))
        yield ["96 sensors over 30 wavelengths: MB more than over 6", wide - narrow, ""]


def _two_talkers(folder: Path) -> tuple[Any, ...]:
    """The public recording, if it lies beside the clone; otherwise a simulated one."""
    real = ROOT.parent / "shared" / "data" / "respeaker"
    if real.is_dir():
        return real / "two-sources-50cm.wav", "--positions", real / "positions.csv"
    scene = rooms.simulate(np.random.default_rng(0), 4, 2, 0.3)
    soundfile.write(folder / "talkers.wav", scene.samples.T, rooms.RATE)
    np.savetxt(folder / "positions.csv", scene.positions)
    return "talkers.wav", "--positions", "positions.csv"
