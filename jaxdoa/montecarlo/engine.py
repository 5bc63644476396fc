"""Run a design's blocks of trials on every core or device of every process."""

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdoa.estimator import run_plan
from jaxdoa.linalg.batching.host import num_threads
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.simulation import covariance_root, draw_wishart
from jaxdoa.montecarlo.statistics import count_sums, tally
from jaxdoa.status import Status
from jaxdoa.unstable import process_allgather

_COMPILING_THREADS = 4
# Covariance entries that one device holds at a time, unless the user says otherwise.
_CPU_CHUNK_ELEMENTS, _ACCELERATOR_CHUNK_ELEMENTS = 2**19, 2**24

Outcome = tuple[np.ndarray, ...]  # Angles, statuses and iterations.


def empty_sums(design: Design) -> np.ndarray:
    """Zero tallies, by value, method and draw."""
    shape = (len(design.values), len(design.methods), design.scenario.draws)
    return np.zeros((*shape, count_sums(design.scenario)))


def run_blocks(
    design: Design, sums: np.ndarray, done: int, chunk_size: int | None
) -> Iterator[int]:
    """Compile; then add blocks from ``done`` on into ``sums``. Yields how many are done.

    A block's trials depend on the seed and its place alone, and blocks are added in order in
    float64. So neither the chunk size nor the number of devices changes the result.
    """
    share = _blocks_per_process(design, chunk_size)
    # A CPU takes a block at a call, from a thread a core. An accelerator takes all at once.
    width = 1 if _is_on_cpu() else share
    with ThreadPoolExecutor(_COMPILING_THREADS) as threads:  # XLA compiles while Python traces.
        list(threads.map(lambda name: _run(design, [name], range(width)), design.plans))
    yield done

    with ThreadPoolExecutor(num_threads() if _is_on_cpu() else 1) as threads:
        for first in range(done, design.num_blocks, share * jax.process_count()):
            chunk = range(first, min(first + share * jax.process_count(), design.num_blocks))
            mine = chunk[jax.process_index() * share :][:share]
            calls = [range(start, start + width) for start in mine[::width]]
            ran = threads.map(functools.partial(_run, design, list(design.plans)), calls)
            tallies = np.zeros((len(chunk), *sums.shape[1::2]))
            for index, block in zip(mine, (block for call in ran for block in call), strict=False):
                tallies[index - first] = _score(design, index, *block)
            for index, tallied in zip(chunk, from_all_processes(tallies).sum(0), strict=True):
                point, draw, _ = design.locate(index)
                sums[point, :, draw] += tallied
            yield chunk.stop


def from_all_processes(values: np.ndarray) -> np.ndarray:
    """Every process's float64 values, stacked. They travel as integers, to keep their digits."""
    if jax.process_count() == 1:
        return values[None]
    return np.asarray(process_allgather(values.view(np.uint32))).view(np.float64)


def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _blocks_per_process(design: Design, chunk_size: int | None) -> int:
    devices = max(1, jax.device_count() // jax.process_count())
    if chunk_size is None:
        elements = _CPU_CHUNK_ELEMENTS if _is_on_cpu() else _ACCELERATOR_CHUNK_ELEMENTS
        chunk_size = elements // design.scenario.array.num_sensors**2
        if _is_on_cpu():
            devices = int(from_all_processes(np.array([num_threads()], float)).min())
    # Of equal size, so that the last chunk is not nearly all padding.
    rounds = -(-design.num_blocks // (devices * jax.process_count()))
    chunks = -(-rounds // max(1, chunk_size // design.block_size))
    return devices * -(-rounds // chunks)


def _run(
    design: Design, names: list[str], indices: range
) -> list[tuple[np.ndarray, dict[str, Outcome]]]:
    """Each block's covariances, and what the built-in methods make of them.

    Indices past the end repeat the last block.
    """
    places = [design.locate(min(index, design.num_blocks - 1)) for index in indices]
    roots = {(p, d): covariance_root(design.points[p], d) for p, d in {x[:2] for x in places}}
    blocks = (
        np.array([(design.seed, draw, block) for _, draw, block in places], np.uint32),
        np.array([roots[point, draw] for point, draw, _ in places], design.precision),
        np.array([design.points[point].num_snapshots for point, _, _ in places], np.float32),
    )
    with jax.enable_x64(design.precision == "complex128"):
        if not _is_on_cpu():
            mesh = Mesh(np.array(jax.local_devices()), ("blocks",))
            blocks = jax.device_put(blocks, NamedSharding(mesh, PartitionSpec("blocks")))
        footprint = Footprint(design.block_size * blocks[1][0].size, cpu_width=1)
        covariances = map_trials(_draw, None, blocks, (len(places),), footprint, design.block_size)
        results = {name: run_plan(design.plans[name], covariances) for name in names}
    found = jax.device_get({n: (x.angles, x.status, x.iterations) for n, x in results.items()})
    drawn = (
        np.asarray(covariances)
        if len(design.methods) > len(design.plans)
        else np.zeros(len(places))
    )
    return [
        (drawn[row], jax.tree.map(operator.itemgetter(row), found)) for row in range(len(places))
    ]


def _draw(_: None, blocks: tuple[Array, Array, Array], trials: int) -> Array:
    def draw_block(block: tuple[Array, Array, Array]) -> Array:
        (seed, draw, number), root, num_snapshots = block
        # The swept value is left out of the key: common random numbers make curves smooth.
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), draw)
        return draw_wishart(jax.random.fold_in(key, number), root, num_snapshots, trials)

    if len(blocks[2]) == 1:
        return trials_last(lax.map(draw_block, trials_first(blocks)))
    return trials_last(jax.vmap(draw_block)(trials_first(blocks)))


def _score(
    design: Design, index: int, covariances: np.ndarray, found: dict[str, Outcome]
) -> np.ndarray:
    """One block's tallies, by method."""
    point, _, block = design.locate(index)
    kept, tallies = design.trials - block * design.block_size, []
    for name, method in design.methods.items():
        with jax.enable_x64(design.precision == "complex128"):
            outcome = (
                _run_users_method(design, name, method, covariances)
                if callable(method)
                else found[name]
            )
        tallies.append(tally(design.points[point], *(part[:kept] for part in outcome)))
    return np.array(tallies)


def _run_users_method(
    design: Design, name: str, function: Callable[..., Any], covariances: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Called outside `jit`, so that it may be written in NumPy as well as in JAX."""
    scenario, count = design.scenario, len(covariances)
    found = function(jnp.asarray(covariances), scenario.array, scenario.num_sources)
    angles, wanted = np.asarray(getattr(found, "angles", found)), (count, *scenario.angles.shape)
    if angles.shape != wanted or angles.dtype.kind not in "iuf":
        raise ValueError(
            f"method {name!r} returned {angles.dtype} values of shape {angles.shape}; it must "
            f"return real angles of shape {wanted}, or a result that has them"
        )
    status = np.broadcast_to(getattr(found, "status", Status.OK), count)
    if not np.isin(status, list(Status)).all():
        raise ValueError(f"method {name!r} returned a status that is not a jaxdoa.Status")
    return angles, status.astype(int), np.broadcast_to(getattr(found, "iterations", 0), count)
