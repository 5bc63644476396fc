"""Run a design's blocks of trials on every core or device of every process."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdoa.estimator import run_plan
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.record import Plan
from jaxdoa.methods.table import METHODS
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design, called_for
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import covariance_law
from jaxdoa.montecarlo.statistics import count_sums, tally
from jaxdoa.montecarlo.wishart import Wishart, block_key, draw_block, draw_wishart
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads, num_threads
from jaxdoa.runtime.unstable import process_allgather
from jaxdoa.status import Status

# Covariance entries that one device holds at a time, unless the user says otherwise.
_CPU_CHUNK_ELEMENTS, _ACCELERATOR_CHUNK_ELEMENTS = 2**19, 2**24

Outcome = tuple[np.ndarray, ...]  # Angles, statuses and iterations.


class Block(NamedTuple):
    """Up to a thousand trials, which are drawn from one key."""

    place: np.ndarray  # For `block_key`.
    law: Wishart
    scenario: Scenario
    truth: np.ndarray
    kept: int  # The last block of a draw may hold more trials than are wanted.


def empty_sums(design: Design) -> np.ndarray:
    """Zero tallies, by value, method and draw."""
    shape = (len(design.values), len(design.methods), design.scenario.draws)
    return np.zeros((*shape, count_sums(design.scenario)))


def run_blocks(
    design: Design, sums: np.ndarray, done: int, chunk_size: int | None
) -> Iterator[int]:
    """Add blocks from ``done`` on into ``sums``. Yields how many are done.

    A block's trials depend on the seed and its place alone, and blocks are added in order in
    float64. So neither the chunk size nor the number of devices changes the result.
    """
    share = _blocks_per_process(design, chunk_size)
    for first in range(done, design.num_blocks, share * jax.process_count()):
        chunk = range(first, min(first + share * jax.process_count(), design.num_blocks))
        mine = chunk[jax.process_index() * share :][:share]
        tallies = np.zeros((len(chunk), *sums.shape[1::2]))
        if mine:
            with jax.enable_x64(design.precision == "complex128"):
                tallies[mine.start - first : mine.stop - first] = _tallies(design, mine, share)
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


def _tallies(design: Design, indices: range, share: int) -> np.ndarray:
    """By block and method."""
    names, settings = list(design.plans), current_settings()
    blocks = _blocks(design, indices)
    if _is_on_cpu():  # A block at a call, from a thread a core.

        def drawn_at(block: Block) -> np.ndarray:
            return np.asarray(draw_block(block.place, block.law, design.block_size))

        drawn: Any = in_threads(drawn_at, blocks, settings)

        def tallied(task: tuple[int, str]) -> np.ndarray:
            row, name = task
            return _tally(blocks[row], _outcome(design.plans[name], drawn[row]))

        # Those that take longest, to compile and to run, go first: the rest then fill the gaps.
        names.sort(key=lambda name: -list(METHODS).index(design.plans[name].method.name))
        tasks = list(itertools.product(range(len(blocks)), names))
        found = dict(zip(tasks, in_threads(tallied, tasks, settings), strict=True))
    else:  # All at once, and always as many, so that one program serves.
        padded = [(x.place, x.law) for x in (*blocks, *[blocks[-1]] * (share - len(blocks)))]
        mesh = Mesh(np.array(jax.local_devices()), ("blocks",))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        stacked = jax.device_put(stacked, NamedSharding(mesh, PartitionSpec("blocks")))
        footprint = Footprint(design.block_size * design.scenario.array.num_sensors**2, cpu_width=1)
        drawn = map_trials(_draw, None, stacked, (share,), footprint, design.block_size)
        outcomes = {name: _outcome(design.plans[name], drawn) for name in names}
        found = {
            (row, name): _tally(block, tuple(part[row] for part in outcomes[name]))
            for (row, block), name in itertools.product(enumerate(blocks), names)
        }
    for (row, block), name in itertools.product(enumerate(blocks), design.methods):
        if callable(method := design.methods[name]):  # In order, and on the user's own thread.
            outcome = _run_users_method(block.scenario, name, method, np.asarray(drawn[row]))
            found[row, name] = _tally(block, outcome)
    return np.array([[found[row, name] for name in design.methods] for row in range(len(blocks))])


def _blocks(design: Design, indices: Sequence[int]) -> list[Block]:
    @functools.cache
    def fixed_law(point: int, draw: int) -> Wishart:
        return covariance_law(design.points[point], draw, design.precision)

    def block_at(index: int) -> Block:
        point, draw, number = design.locate(index)
        scenario, kept = design.points[point], design.trials - number * design.block_size
        truth = design.angles((point, draw, number))
        if isinstance(scenario.angles, RandomAngles):
            law, truth = covariance_law(scenario, draw, design.precision, truth), truth[:kept]
        else:
            law = fixed_law(point, draw)
        return Block(np.array([design.seed, draw, number], np.uint32), law, scenario, truth, kept)

    if isinstance(design.scenario.angles, RandomAngles):
        return in_threads(block_at, indices, current_settings())
    return list(map(block_at, indices))


def _draw(_: None, blocks: tuple[Array, Wishart], trials: int) -> Array:
    def one(place: Array, law: Wishart) -> Array:
        return draw_wishart(block_key(place), law, (trials,))

    return trials_last(jax.vmap(one)(*trials_first(blocks)))


def _outcome(plan: Plan, covariances: Any) -> Outcome:
    result = run_plan(plan, covariances)
    return tuple(map(np.asarray, (result.angles, result.status, result.iterations)))


def _tally(block: Block, outcome: Outcome) -> np.ndarray:
    return tally(block.scenario, block.truth, *(part[: block.kept] for part in outcome))


def _run_users_method(
    scenario: Scenario, name: str, function: Callable[..., Any], covariances: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Called outside `jit`, so that it may be written in NumPy as well as in JAX."""
    count, found = len(covariances), called_for(function, scenario)(jax.device_put(covariances))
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
