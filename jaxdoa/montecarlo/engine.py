"""Run a design's blocks of trials on every core or device of every process."""

import contextlib
import functools
import itertools
from collections.abc import Generator, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.table import METHODS
from jaxdoa.montecarlo.blocks import Block, blocks_at, covariances_of, snapshots_of
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.simulation import Mixtures
from jaxdoa.montecarlo.statistics import count_sums, tally
from jaxdoa.montecarlo.swept_methods import (
    SAMPLE,
    BuiltIn,
    Outcome,
    takes_snapshots,
    users_outcome,
)
from jaxdoa.montecarlo.wishart import Wishart, block_key, draw_wishart
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.platforms import default_platform, explaining_memory
from jaxdoa.runtime.processes import from_all_processes
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads, num_threads, overlapped

# Covariance entries that one device holds at a time, unless the user says otherwise.
_CPU_CHUNK_ELEMENTS, _ACCELERATOR_CHUNK_ELEMENTS = 2**19, 16_000_000

Task = tuple[int, str]  # A block's row in its share, and a method's name.
Tallies = Generator[np.ndarray, None, None]  # For each share, by block and method.


def empty_sums(design: Design) -> np.ndarray:
    """Zero tallies, by value, method and draw."""
    shape = (len(design.values), len(design.methods), max(x.draws for x in design.points))
    return np.zeros((*shape, count_sums(design.most_angles)))


def run_blocks(
    design: Design, sums: np.ndarray, done: int, chunk_size: int | None
) -> Iterator[int]:
    """Add blocks from ``done`` on into ``sums``. Yields how many are done.

    A block's trials depend on the seed and its place alone, and blocks are added in order in
    float64. So neither the chunk size nor the number of devices changes the result.
    """
    share = _blocks_per_process(design, chunk_size)
    stride = share * jax.process_count()
    chunks = [
        range(design.num_blocks)[x : x + stride] for x in range(done, design.num_blocks, stride)
    ]
    shares = [chunk[jax.process_index() * share :][:share] for chunk in chunks]
    is_sharded = default_platform() != "cpu" and _is_one_batch(design)
    engine = _on_accelerators if is_sharded else _block_by_block
    with contextlib.closing(engine(design, list(filter(None, shares)))) as found:
        for chunk, mine in zip(chunks, shares, strict=True):
            tallies = np.zeros((len(chunk), *sums.shape[1::2]))
            if mine:
                with jax.enable_x64(design.precision == "complex128"), explaining_memory():
                    tallies[mine.start - chunk.start :][: len(mine)] = next(found)
            for index, tallied in zip(chunk, from_all_processes(tallies).sum(0), strict=True):
                point, draw, _ = design.locate(index)
                sums[point, :, draw] += tallied
            yield chunk.stop


def _blocks_per_process(design: Design, chunk_size: int | None) -> int:
    devices = max(1, jax.device_count() // jax.process_count())
    if chunk_size is None:
        is_on_cpu = default_platform() == "cpu" or not _is_one_batch(design)
        elements = _CPU_CHUNK_ELEMENTS if is_on_cpu else _ACCELERATOR_CHUNK_ELEMENTS
        chunk_size = elements // max(x.array.num_sensors for x in design.points) ** 2
        if is_on_cpu:
            devices = int(from_all_processes(np.array([num_threads()], float)).min())
    # Of equal size, so that the last chunk is not nearly all padding.
    rounds = -(-design.num_blocks // (devices * jax.process_count()))
    chunks = -(-rounds // max(1, chunk_size // design.block_size))
    return devices * -(-rounds // chunks)


def _block_by_block(design: Design, shares: list[range]) -> Tallies:
    """A block at a call, from a thread a core."""
    settings, first = current_settings(), design.built_ins[0]
    # Those that take longest, to compile and to run, go first: the rest then fill the gaps.
    names = sorted(first, key=lambda x: -list(METHODS).index(first[x].plan.method.name))
    draw = functools.partial(covariances_of, design, kinds={x.covariance for x in first.values()})

    def tallies(indices: range) -> np.ndarray:
        blocks = blocks_at(design, indices, lambda index: design.angles(design.locate(index)))
        drawn = in_threads(draw, blocks, settings)

        def tallied(task: Task) -> np.ndarray:
            (row, name), block = task, blocks[task[0]]
            method, scenario = design.built_ins[block.point][name], block.scenario
            known = method.noise_at(scenario, block.draw), scenario.num_snapshots
            return _tally(design, block, method.outcome(drawn[row][method.covariance], *known))

        tasks = list(itertools.product(range(len(blocks)), names))
        found = dict(zip(tasks, in_threads(tallied, tasks, settings), strict=True))
        found |= _users_tallies(design, blocks, [kinds[SAMPLE] for kinds in drawn])
        return _in_order(design, found)

    yield from map(tallies, shares)


def _is_one_batch(design: Design) -> bool:
    """Whether every block is a Wishart draw, and all are for the same plans."""
    first = design.built_ins[0]
    return (
        all(point.is_gaussian for point in design.points)
        and all(methods is first for methods in design.built_ins)
        and all(method.covariance == SAMPLE for method in first.values())
    )


def _on_accelerators(design: Design, shares: list[range]) -> Tallies:
    """A share at a call. Meanwhile the host prepares the next, and scores the last."""
    settings, devices = current_settings(), jax.local_devices()
    spread = NamedSharding(Mesh(np.array(devices), ("blocks",)), PartitionSpec("blocks"))
    # Always as many, so that one program serves.
    size = len(shares[0]) + -len(shares[0]) % len(devices)
    footprint = Footprint(design.block_size * design.points[0].array.num_sensors ** 2, cpu_width=1)

    def padded(blocks: list[Block]) -> list[Block]:
        return blocks + blocks[-1:] * (size - len(blocks))

    def prepare(truths: dict[int, Any]) -> tuple[list[Block], Any]:
        blocks = blocks_at(design, list(truths), truths.__getitem__)
        laws = [(x.place, x.law) for x in padded(blocks)]
        return blocks, jax.tree.map(lambda *leaves: np.stack(leaves), *laws)

    def compute(prepared: tuple[list[Block], Any]) -> tuple[Any, ...]:
        blocks, stacked = prepared
        stacked = jax.device_put(stacked, spread if len(devices) > 1 else None)
        drawn = map_trials(_draw, None, stacked, (size,), footprint, design.block_size)
        outcomes = {
            name: _stacked_outcome(method, padded(blocks), drawn)
            for name, method in design.built_ins[0].items()
        }
        return blocks, outcomes, _users_tallies(design, blocks, drawn)

    def score(computed: tuple[Any, ...]) -> np.ndarray:
        blocks, outcomes, found = computed
        outcomes = jax.device_get(outcomes)

        def tallied(task: Task) -> np.ndarray:
            row, name = task
            return _tally(design, blocks[row], jax.tree.map(lambda x: x[row], outcomes[name]))

        tasks = list(itertools.product(range(len(blocks)), outcomes))
        found |= zip(tasks, in_threads(tallied, tasks, settings), strict=True)
        return _in_order(design, found)

    # Random angles join the device's queue ahead of the share before theirs, and not behind it.
    truths = ({index: design.angles(design.locate(index)) for index in x} for x in shares)
    yield from overlapped(prepare, compute, score, truths, settings)


def _users_tallies(design: Design, blocks: list[Block], drawn: Any) -> dict[Task, np.ndarray]:
    """In order, and on the user's own thread."""
    own = design.functions
    drawn = own and jax.device_get(drawn)

    def outcome(row: int, name: str) -> Outcome:
        block, size = blocks[row], blocks[row].scenario.array.num_sensors
        run = functools.partial(users_outcome, name, own[name], block.scenario)
        if not takes_snapshots(own[name]):
            return run(drawn[row][:, :size, :size])
        pieces = map(run, snapshots_of(design, block, drawn[row]))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)

    tasks = itertools.product(range(len(blocks)), own)
    return {(row, name): _tally(design, blocks[row], outcome(row, name)) for row, name in tasks}


def _in_order(design: Design, found: dict[Task, np.ndarray]) -> np.ndarray:
    rows = range(len(found) // len(design.methods))
    return np.array([[found[row, name] for name in design.methods] for row in rows])


def _draw(_: None, blocks: tuple[Array, Wishart | Mixtures], trials: int) -> Array:
    def one(place: Array, law: Wishart | Mixtures) -> Array:
        law = law.in_a_stage() if isinstance(law, Mixtures) else law
        return draw_wishart(block_key(place), law, (trials,))

    return trials_last(jax.vmap(one)(*trials_first(blocks)))


def _stacked_outcome(method: BuiltIn, blocks: list[Block], covariances: Array) -> Outcome:
    noise: Any = [method.noise_at(block.scenario, block.draw) for block in blocks]
    snapshots = np.array([[block.scenario.num_snapshots] for block in blocks])
    noise = None if noise[0] is None else np.array(noise)[:, None]
    return method.outcome(covariances, noise, snapshots)


def _tally(design: Design, block: Block, outcome: Outcome) -> np.ndarray:
    kept = (None if part is None else np.asarray(part)[: block.kept] for part in outcome)
    return tally(block.scenario, block.truth, Outcome(*kept), design.most_angles)
