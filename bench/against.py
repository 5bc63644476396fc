"""Time the checkout beside another commit, and list whatever has become slower."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench.jobs import JOBS
from bench.measure import print_table, random_sizes
from bench.processes import Process, processes

ROOT = Path(__file__).parents[1]

_SLOWER = 1.15
_ROUNDS = 7
_SECONDS_A_JOB = 2.0  # After two rounds, no more are begun.
_NO_CACHE = {"JAXDOA_CACHE_DIR": "off"}


def run(commit: str, words: Sequence[str] = ()) -> bool:
    """Whether nothing is slower, among the jobs whose names hold one of the words, or among all."""
    slower = []

    def rows(sides: list[dict[str, str]]) -> Iterator[list[Any]]:
        for name, first, later in itertools.chain(_calls(sides, words), _processes(sides, words)):
            ratios = {"first": first[0] / first[1], "later": later[0] / later[1]}
            slower.extend(f"{name}, {x}: {y:.2f}" for x, y in ratios.items() if y > _SLOWER)
            yield [name, first[0], ratios["first"], 1000 * later[0], ratios["later"]]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = [
            environment(source, folder / str(side))
            for side, source in enumerate((ROOT, unpacked(commit, folder / "other")))
        ]
        over = f"over {commit}'s"
        print_table(["", "first call, s", over, "later calls, ms", over], rows(sides))
    print(f"\nOver {_SLOWER} times as slow:", *slower or ["nothing"], sep="\n- ")
    return not slower


def unpacked(commit: str, folder: Path) -> Path:
    """A commit's package, which is pure Python and runs on this environment's libraries."""
    archive = subprocess.run(["git", "archive", commit, "jaxdoa"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"cannot unpack {commit}: {archive.stderr.decode().strip()}")
    folder.mkdir()
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    return folder


def environment(source: Path, scratch: Path) -> dict[str, str]:
    """For a process that imports that source, and keeps its programs in ``scratch``."""
    own = {"PYTHONPATH": source, "PYTHONPYCACHEPREFIX": scratch.parent / "bytecode"}
    own |= {"JAXDOA_CACHE_DIR": scratch / "programs", "PYTHONDONTWRITEBYTECODE": ""}
    return os.environ | {name: str(value) for name, value in own.items()}


def _is_chosen(name: str, words: Sequence[str]) -> bool:
    return not words or any(word in name for word in words)


def _in_turns(measure: Callable[[], np.ndarray]) -> np.ndarray:
    """Medians, so that the machine's drift falls on both sides alike."""
    rounds, deadline = [measure()], time.perf_counter() + _SECONDS_A_JOB
    while len(rounds) < 2 or (len(rounds) < _ROUNDS and time.perf_counter() < deadline):
        rounds.append(measure())
    return np.median(rounds, axis=0)


def _calls(sides: list[dict[str, str]], words: Sequence[str]) -> Iterator[tuple[str, Any, Any]]:
    """Each first call starts with no compiled program, in memory or on disk."""
    with contextlib.ExitStack() as stack:
        command, pipe = [sys.executable, "-P", ROOT / "bench" / "jobs.py"], subprocess.PIPE
        workers: list[Any] = [
            stack.enter_context(
                subprocess.Popen(command, env=x | _NO_CACHE, stdin=pipe, stdout=pipe, text=True)
            )
            for x in sides
        ]

        def ask(*request: Any) -> np.ndarray:
            seconds = []
            for worker in workers:
                print(json.dumps(request), file=worker.stdin, flush=True)
                seconds.append(float(worker.stdout.readline()))
            return np.array(seconds)

        for name, (_, _, *sizes) in JOBS.items():
            for is_jitted, least in ((bool(x), n) for x in (0, 1) for n in sizes[x]):
                # At random, so that no size is worth tuning for.
                trials = random_sizes(least, least * 3 // 2, 1)[0]
                if not _is_chosen(label := f"{name}, {trials:,}{' under jit' * is_jitted}", words):
                    continue
                job = name, trials, is_jitted
                first = ask(*job, True)
                if first[0] > _SLOWER * first[1]:  # One measurement is mostly the machine's noise.
                    first = np.minimum(first, ask(*job, True))
                yield label, first, _in_turns(lambda job=job: ask(*job, False))


def _processes(sides: list[dict[str, str]], words: Sequence[str]) -> Iterator[tuple[str, Any, Any]]:
    """From pressing enter: with an empty cache of programs, and then with what that left."""
    folder = Path(sides[0]["JAXDOA_CACHE_DIR"]).parents[1]
    for side in sides:  # For the bytecode.
        Process(["-c", "import jaxdoa.cli, jaxdoa.plot, scipy.linalg"]).seconds(side)
    for index, (name, process) in enumerate(processes(folder)):
        if _is_chosen(name, words):
            own = [x | {"JAXDOA_CACHE_DIR": f"{x['JAXDOA_CACHE_DIR']} {index}"} for x in sides]

            def both(process: Process = process, own: Any = own) -> np.ndarray:
                return np.array([process.seconds(side) for side in own])

            yield name, both(), both()
