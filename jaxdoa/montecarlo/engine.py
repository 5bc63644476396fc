"""Run a design's blocks of trials on every core or device of every process."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdoa.estimator import run_plan
from jaxdoa.linalg.small import trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.table import METHODS
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design, called_for, options_at
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import Mixtures, covariance_law, mixtures_at
from jaxdoa.montecarlo.statistics import count_sums, tally
from jaxdoa.montecarlo.wishart import Wishart, block_key, draw_block, draw_wishart
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.platforms import default_platform, explaining_memory
from jaxdoa.runtime.processes import from_all_processes
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads, num_threads, overlapped
from jaxdoa.status import Status

# Covariance entries that one device holds at a time, unless the user says otherwise.
_CPU_CHUNK_ELEMENTS, _ACCELERATOR_CHUNK_ELEMENTS = 2**19, 16_000_000

Outcome = tuple[Any, ...]  # Angles, statuses and iterations.
Task = tuple[int, str]  # A block's row in its share, and a method's name.
Tallies = Generator[np.ndarray, None, None]  # For each share, by block and method.


class Block(NamedTuple):
    """Up to a thousand trials, which are drawn from one key."""

    place: np.ndarray  # For `block_key`.
    law: Wishart | Mixtures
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
    stride = share * jax.process_count()
    chunks = [
        range(design.num_blocks)[x : x + stride] for x in range(done, design.num_blocks, stride)
    ]
    shares = [chunk[jax.process_index() * share :][:share] for chunk in chunks]
    engine = _on_cpu if default_platform() == "cpu" else _on_accelerators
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
        is_on_cpu = default_platform() == "cpu"
        elements = _CPU_CHUNK_ELEMENTS if is_on_cpu else _ACCELERATOR_CHUNK_ELEMENTS
        chunk_size = elements // design.scenario.array.num_sensors**2
        if is_on_cpu:
            devices = int(from_all_processes(np.array([num_threads()], float)).min())
    # Of equal size, so that the last chunk is not nearly all padding.
    rounds = -(-design.num_blocks // (devices * jax.process_count()))
    chunks = -(-rounds // max(1, chunk_size // design.block_size))
    return devices * -(-rounds // chunks)


def _on_cpu(design: Design, shares: list[range]) -> Tallies:
    """A block at a call, from a thread a core."""
    settings = current_settings()
    # Those that take longest, to compile and to run, go first: the rest then fill the gaps.
    names = sorted(design.plans, key=lambda x: -list(METHODS).index(design.plans[x].method.name))

    def drawn_for(block: Block) -> np.ndarray:
        law = block.law.on_host() if isinstance(block.law, Mixtures) else block.law
        return np.asarray(draw_block(block.place, law, design.block_size))

    def tallies(indices: range) -> np.ndarray:
        blocks = _blocks(design, indices, lambda index: design.angles(design.locate(index)))
        drawn = in_threads(drawn_for, blocks, settings)

        def tallied(task: Task) -> np.ndarray:
            row, name = task
            return _tally(blocks[row], _outcome(design, name, blocks[row], drawn[row]))

        tasks = list(itertools.product(range(len(blocks)), names))
        found = dict(zip(tasks, in_threads(tallied, tasks, settings), strict=True))
        return _in_order(design, found | _users_tallies(design, blocks, drawn))

    yield from map(tallies, shares)


def _on_accelerators(design: Design, shares: list[range]) -> Tallies:
    """A share at a call. Meanwhile the host prepares the next, and scores the last."""
    settings, devices = current_settings(), jax.local_devices()
    spread = NamedSharding(Mesh(np.array(devices), ("blocks",)), PartitionSpec("blocks"))
    # Always as many, so that one program serves.
    size = len(shares[0]) + -len(shares[0]) % len(devices)
    footprint = Footprint(design.block_size * design.scenario.array.num_sensors**2, cpu_width=1)

    def padded(blocks: list[Block]) -> list[Block]:
        return blocks + blocks[-1:] * (size - len(blocks))

    def prepare(truths: dict[int, Any]) -> tuple[list[Block], Any]:
        blocks = _blocks(design, list(truths), truths.__getitem__)
        laws = [(x.place, x.law) for x in padded(blocks)]
        return blocks, jax.tree.map(lambda *leaves: np.stack(leaves), *laws)

    def compute(prepared: tuple[list[Block], Any]) -> tuple[Any, ...]:
        blocks, stacked = prepared
        stacked = jax.device_put(stacked, spread if len(devices) > 1 else None)
        drawn = map_trials(_draw, None, stacked, (size,), footprint, design.block_size)
        outcomes = {name: _outcome(design, name, padded(blocks), drawn) for name in design.plans}
        return blocks, outcomes, _users_tallies(design, blocks, drawn)

    def score(computed: tuple[Any, ...]) -> np.ndarray:
        blocks, outcomes, found = computed
        outcomes = jax.device_get(outcomes)

        def tallied(task: Task) -> np.ndarray:
            row, name = task
            return _tally(blocks[row], tuple(part[row] for part in outcomes[name]))

        tasks = list(itertools.product(range(len(blocks)), outcomes))
        found |= zip(tasks, in_threads(tallied, tasks, settings), strict=True)
        return _in_order(design, found)

    # Random angles join the device's queue ahead of the share before theirs, and not behind it.
    truths = ({index: design.angles(design.locate(index)) for index in x} for x in shares)
    yield from overlapped(prepare, compute, score, truths, settings)


def _users_tallies(design: Design, blocks: list[Block], drawn: Any) -> dict[Task, np.ndarray]:
    """In order, and on the user's own thread."""
    own = {name: method for name, method in design.methods.items() if callable(method)}
    drawn = own and jax.device_get(drawn)
    return {
        (row, name): _tally(block, _run_users_method(block.scenario, name, own[name], drawn[row]))
        for (row, block), name in itertools.product(enumerate(blocks), own)
    }


def _in_order(design: Design, found: dict[Task, np.ndarray]) -> np.ndarray:
    rows = range(len(found) // len(design.methods))
    return np.array([[found[row, name] for name in design.methods] for row in rows])


def _blocks(design: Design, indices: Sequence[int], truth_at: Callable[[int], Any]) -> list[Block]:
    @functools.cache
    def fixed_law(point: int, draw: int) -> Wishart:
        return covariance_law(design.points[point], draw, design.precision)

    def block_at(index: int) -> Block:
        point, draw, number = design.locate(index)
        scenario, kept = design.points[point], design.trials - number * design.block_size
        place, truth = np.array([design.seed, draw, number], np.uint32), truth_at(index)
        if not isinstance(scenario.angles, RandomAngles):
            return Block(place, fixed_law(point, draw), scenario, truth, kept)
        truth = np.asarray(truth, float)
        law = mixtures_at(scenario, draw, design.precision, truth)
        return Block(place, law, scenario, truth[:kept], kept)

    if isinstance(design.scenario.angles, RandomAngles):
        return in_threads(block_at, indices, current_settings())
    return list(map(block_at, indices))


def _draw(_: None, blocks: tuple[Array, Wishart | Mixtures], trials: int) -> Array:
    def one(place: Array, law: Wishart | Mixtures) -> Array:
        law = law.in_a_stage() if isinstance(law, Mixtures) else law
        return draw_wishart(block_key(place), law, (trials,))

    return trials_last(jax.vmap(one)(*trials_first(blocks)))


def _outcome(design: Design, name: str, blocks: Block | list[Block], covariances: Any) -> Outcome:
    """Of a built-in method, for the covariances of one block, or for a stack of several."""

    def noise_of(block: Block) -> Any:
        options: Any = design.methods[name]
        return options_at(options, block.scenario, int(block.place[1]))["noise_covariance"]

    noise = noise_of(blocks if isinstance(blocks, Block) else blocks[0])
    if noise is not None and not isinstance(blocks, Block):
        noise = np.array(list(map(noise_of, blocks)))[:, None]
    result = run_plan(design.plans[name], covariances, noise)
    return result.angles, result.status, result.iterations


def _tally(block: Block, outcome: Outcome) -> np.ndarray:
    return tally(block.scenario, block.truth, *(np.asarray(x)[: block.kept] for x in outcome))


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
