"""Run known values on a CPU: one compiled chunk, called over the batch from a thread a core.

The number of trials alone chooses among a few widths. So once those are compiled no batch size
compiles anything, and no result depends on what was called before or on how many threads there are.

A call from Python costs as much as tens of trials, and so does making a JAX array from NumPy's.
But a compiled program runs while Python goes on, so both are done while one is running.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import tree_leaves

from jaxdoa import threads
from jaxdoa.cache import Program, program
from jaxdoa.devices import committed_device, is_on_host
from jaxdoa.linalg.batching.chunks import in_chunks, on_chunk, padded
from jaxdoa.linalg.batching.debugging import checked, unchecked
from jaxdoa.linalg.batching.stage import Leaves, Node, Outputs
from jaxdoa.linalg.target import MIN_WIDTH, MOST_ALONE, ROUND_WIDTHS
from jaxdoa.settings import Settings

Stages = list[tuple[Program, Leaves]]  # Each with what its trials share.


class Call(NamedTuple):
    """A node and its arguments."""

    node: Node
    shared: Leaves
    trials: Leaves


class Then(NamedTuple):
    """A second stage, which takes a part of the first one's results as its trials."""

    select: Callable[[Any], Any]
    call: Callable[[Any], Call]  # Of that part.


def can_run(shared: Leaves, trials: Leaves) -> bool:
    """Whether every value is known, and all are on one CPU device."""
    is_placed = False
    for leaf in (*shared, *trials):
        if not isinstance(leaf, np.ndarray):
            if not is_on_host(leaf):
                return False
            is_placed |= isinstance(leaf, jax.Array)
    return is_placed or jax.default_backend() == "cpu"


def run(call: Call, rank: int, settings: Settings, then: Then | None = None) -> list[Outputs]:
    """Each stage's results, over the first ``rank`` axes. ``settings`` are those in force.

    Within a job that `threads` has shared out, they may be NumPy's arrays.
    """
    device = committed_device((*call.shared, *call.trials))
    if device is None and not settings.watches_arrays:
        return _run(call, rank, settings, then)
    with unchecked(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        results = _run(Call(call.node, *jax.device_get(call[1:])), rank, settings, then)
    return checked(jax.device_put(jax.device_get(results), device, may_alias=True), call.node)


def _run(call: Call, rank: int, settings: Settings, then: Then | None) -> list[Outputs]:
    batch_shape = call.trials[0].shape[:rank]
    width = _width(call.node, batch_shape)
    first = _prepare(call, rank, width, settings)
    # If the batch is one whole chunk, the program's own results serve.
    is_whole = batch_shape == (width,) or not rank
    running = first.wait()(call.shared, call.trials) if is_whole and first.is_ready else None
    stages = [(first, call.shared)]
    if then:  # It is traced while the first is compiled, or looked up while the first runs.
        following = then.call(then.select(first.shapes.each))
        own_width = _width(following.node, batch_shape)
        stages.append((_prepare(following, bool(rank), own_width, settings), following.shared))
        if own_width != width:
            (found,) = [_after(call, running)] if running else _run(call, rank, settings, None)
            return [found, *_run(then.call(then.select(found.each)), rank, settings, None)]
    if not is_whole:
        return _over_chunks(stages, then, call, rank, width, settings)
    results = _followed(running or first.wait()(call.shared, call.trials), stages, then)
    return [_after(call, results[0]), *results[1:]]


def _after(call: Call, running: Outputs) -> Outputs:
    """Wait for a program that reads NumPy's memory, which its owner may refill once we return."""
    if any(isinstance(leaf, np.ndarray) for leaf in call.trials):
        tree_leaves(running)[0].block_until_ready()
    return running


def _followed(first: Outputs, stages: Stages, then: Then | None) -> list[Outputs]:
    if then is None:
        return [first]
    second, shared = stages[1]
    return [first, second.wait()(shared, tree_leaves(then.select(first.each)))]


def _width(node: Node, batch_shape: tuple[int, ...]) -> int:
    """Zero for a program that takes one trial, with no batch axis."""
    return node.footprint.host_width(math.prod(batch_shape)) if batch_shape else 0


def _prepare(call: Call, rank: int, width: int, settings: Settings) -> Program:
    """Find the program for chunks of this width, or start to compile it."""
    lead = (width,) * bool(width)
    types = (
        tuple([(leaf.shape, leaf.dtype) for leaf in call.shared]),
        tuple([(lead + leaf.shape[rank:], leaf.dtype) for leaf in call.trials]),
    )
    return program(_on_chunk, (call.node, width), types, width > 1, settings)


def _on_chunk(node: Node, width: int, shared: Leaves, trials: Leaves) -> Outputs:
    if node.footprint.cpu_width and width:
        return in_chunks(node, "cpu", shared, trials)
    lanes = width + -width % MIN_WIDTH if width in ROUND_WIDTHS else width
    if width:
        each, summed = on_chunk(node, "cpu", list(shared), padded(node, trials, lanes))
    else:
        each, summed = on_chunk(node, "cpu", list(shared), [leaf[None] for leaf in trials])
    return Outputs(jax.tree.map(lambda leaf: leaf[:width] if width else leaf[0], each), summed)


def _over_chunks(
    stages: Stages, then: Then | None, call: Call, rank: int, width: int, settings: Settings
) -> list[Outputs]:
    """Each chunk goes through all the stages before Python waits for it.

    The results' memory is handed to JAX while the first chunk runs, and is filled afterwards.
    """
    batch_shape = call.trials[0].shape[:rank]
    count, first = math.prod(batch_shape), stages[0][0].wait()
    flat = [np.asarray(leaf).reshape(count, *leaf.shape[rank:]) for leaf in call.trials]
    shapes, structure = jax.tree.flatten([own.shapes.each for own, _ in stages])
    results = [_aligned_empty(batch_shape + x.shape[1:], x.dtype) for x in shapes]
    rows = [leaf.reshape(count, *leaf.shape[rank:]) for leaf in results]
    sums: dict[int, Leaves] = {}
    views: list[Any] = []
    stays_in_numpy = threads.is_shared_out()
    # Near the end, a thread that took two chunks at once would leave another idle.
    near_end = count - 2 * threads.num_threads() * width

    def begin(start: int) -> list[Outputs]:
        chunk = padded(call.node, [leaf[start : start + width] for leaf in flat], width)
        return _followed(first(call.shared, chunk), stages, then)

    def end(start: int, running: list[Outputs]) -> None:
        for row, leaf in zip(rows, tree_leaves([x.each for x in running]), strict=True):
            row[start : start + width] = np.asarray(leaf)[: count - start]
        sums[start] = running[0].summed

    def work(queue: Iterator[int], is_caller: bool) -> None:
        with contextlib.nullcontext() if is_caller else unchecked():
            begun: list[tuple[int, list[Outputs]]] = []
            for start in queue:
                begun.append((start, begin(start)))
                if is_caller and not views and not stays_in_numpy:
                    views.extend(jax.device_put(results, may_alias=True))
                while len(begun) > (start < near_end):
                    end(*begun.pop(0))
            for chunk in begun:
                end(*chunk)

    starts = range(0, count, width)
    if width == 1 and not call.node.footprint.cpu_width and count <= MOST_ALONE:
        work(iter(starts), True)  # They are done before another thread would have woken.
    else:
        threads.share_out(work, starts, settings)
    summed = [
        sum((np.asarray(sums[start][index]) for start in starts), np.zeros(x.shape, x.dtype))
        for index, x in enumerate(stages[0][0].shapes.summed)
    ]
    if not stays_in_numpy:
        is_viewed = views and all(map(_is_view, views, results))
        results = views if is_viewed else jax.device_put(results, may_alias=True)
        summed = summed and jax.device_put(summed)
    return [Outputs(each, summed) for each in jax.tree.unflatten(structure, results)]


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over memory that starts at a multiple of 64 bytes, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def _is_view(view: Any, values: np.ndarray) -> bool:
    """Whether JAX did take the memory over, and so holds what has been written to it since."""
    if isinstance(view, jax.core.Tracer):
        return False
    return view.unsafe_buffer_pointer() == values.ctypes.data
