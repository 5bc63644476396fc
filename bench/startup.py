"""Time from pressing enter, in new processes. `against` compares it with another commit's."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.against import ROOT, environment
from bench.measure import print_table
from bench.processes import Process, processes

_ROUNDS = 3
_LINES = range(4, 13), range(10, 25)
_WIDE = """
import warnings, numpy as np, jaxdoa
warnings.simplefilter("ignore")
array = jaxdoa.SensorArray(np.random.default_rng(0).uniform(0, {width}, (96, 2)))
jaxdoa.estimate(jaxdoa.Scenario(array, [[40, 30]]).covariance(), array, 1).angles.tolist()
print(next(int(x.split()[1]) for x in open("/proc/self/status") if "VmHWM" in x) / 1000)
"""
_SIZES = """
import numpy as np, jaxdoa
sizes = {sizes}
lines = [jaxdoa.Scenario(jaxdoa.ula(m), [-10, 15], noise_power=np.linspace(1, 9, m)) for m in sizes]
jaxdoa.sweep(lines, "sensors", sizes, {methods}, progress=False)
"""


def run() -> None:
    """The count of kernels follows the versions of jaxdoa and JAX, and not the machine."""
    with tempfile.TemporaryDirectory() as name:
        print_table(["", "empty cache, s", "warm cache, s", "kernels"], _rows(Path(name)))
    if sys.platform == "linux":
        commands = {x: [sys.executable, "-c", _WIDE.format(width=x)] for x in (6, 30)}
        rows = ([x, float(subprocess.check_output(command))] for x, command in commands.items())
        print()
        print_table(["96 sensors: wavelengths across", "the process's peak memory, MB"], rows)


def sizes() -> None:
    """Seconds for a sweep over lines of many sizes, and over the longest alone, with no cache."""
    settings = os.environ | {"JAXDOA_CACHE_DIR": "off"}

    def rows() -> Iterator[list[Any]]:
        for methods, every in itertools.product((["phase2"], ["music", "phase2", "ml"]), _LINES):
            codes = (_SIZES.format(sizes=x, methods=methods) for x in (every, every[-1:]))
            both, alone = (Process(["-c", code]).seconds(settings) for code in codes)
            yield [", ".join(methods), f"{every[0]} to {every[-1]}", both, alone, both / alone]

    print_table(["methods", "sensors", "all sizes, s", "the longest, s", "ratio"], rows())


def _rows(folder: Path) -> Iterator[list[Any]]:
    for index, (name, process) in enumerate(processes(folder)):
        settings = environment(ROOT, folder / str(index))
        kernels = _count_kernels(process, settings)  # Which also leaves Python's bytecode.
        cold = process.seconds(settings)
        yield [name, cold, np.median([process.seconds(settings) for _ in range(_ROUNDS)]), kernels]


def _count_kernels(process: Process, settings: dict[str, str]) -> int:
    """The fused loops in every program that XLA compiles."""
    with tempfile.TemporaryDirectory() as dump:
        flags = f"{settings.get('XLA_FLAGS', '')} --xla_dump_to={dump} --xla_dump_hlo_as_text"
        process.seconds(settings | {"XLA_FLAGS": flags, "JAXDOA_CACHE_DIR": "off"})
        programs = Path(dump).glob("*after_optimizations.txt")
        return sum(program.read_text().count(" fusion(") for program in programs)
