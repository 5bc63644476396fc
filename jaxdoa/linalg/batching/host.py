"""Run known values on a CPU: one compiled chunk, called over the batch from a thread a core.

The number of trials alone chooses among three widths. So a new batch size compiles nothing, and
no result depends on what was called before or on how many threads there are.
"""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxdoa.cache import Program, program
from jaxdoa.devices import committed_device, is_on_host
from jaxdoa.linalg.batching.chunks import in_chunks, on_chunk
from jaxdoa.linalg.batching.stage import Leaves, Node, Outputs
from jaxdoa.linalg.target import aligned

_MOST_ALONE = 4  # Trials that are run one by one.
_MOST_LOOPED = 128
_WIDENING = 16
_WIDE_ELEMENTS = 160_000


def can_run(shared: Leaves, trials: Leaves) -> bool:
    """Whether every value is known, and all are on one CPU device."""
    is_placed = False
    for leaf in (*shared, *trials):
        if isinstance(leaf, jax.core.Tracer):
            return False
        if isinstance(leaf, jax.Array):
            if not is_on_host(leaf):
                return False
            is_placed = True
    return is_placed or jax.default_backend() == "cpu"


def num_threads() -> int:
    """One for each CPU device, if the user has made several; otherwise one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = jax.local_device_count("cpu")
    return devices if devices > 1 else cores or 1


def prepare(node: Node, shared: Leaves, trials: Leaves, rank: int) -> tuple[Program, int]:
    """Start to compile for leaves of these shapes. Also returns the width: 0 for no axis at all."""
    width = _width(node, math.prod(trials[0].shape[:rank]))
    lead = (width,) * bool(width)
    types = (
        tuple((leaf.shape, leaf.dtype) for leaf in shared),
        tuple((lead + leaf.shape[rank:], leaf.dtype) for leaf in trials),
    )
    return program(_on_chunk, (node, width), types, width > 1, node.root.settings), width


@jax.disable_jit(False)  # Thousands of tiny steps would take minutes one by one.
def run(
    node: Node,
    shared: Leaves,
    trials: Leaves,
    rank: int,
    meanwhile: Callable[[Any], object] | None = None,
) -> Outputs:
    """`apply` for known values. While it compiles, ``meanwhile`` gets the results' shapes."""
    batch_shape = trials[0].shape[:rank]
    compiling, width = prepare(node, shared, trials, rank)
    if meanwhile and not compiling.is_ready:
        meanwhile(_widened(compiling.shapes.each, batch_shape, width, jax.ShapeDtypeStruct))
    compiled, device = compiling.wait(), committed_device((*shared, *trials))
    shared, trials = ([np.asarray(leaf) for leaf in leaves] for leaves in (shared, trials))
    if not rank:
        with unchecked():
            results = compiled(shared, trials)
        if device or jax.config.jax_default_device:
            results = jax.device_put(jax.device_get(results), device)
        return checked(results, node)

    count, step = math.prod(batch_shape), width or 1
    flat = [leaf.reshape(count, *leaf.shape[rank:]) for leaf in trials]
    each = _widened(compiling.shapes.each, batch_shape, width, _aligned_empty)
    rows = [leaf.reshape(count, *leaf.shape[rank:]) for leaf in jax.tree.leaves(each)]
    is_double, num_values = jax.config.jax_enable_x64, node.root.trials.num_leaves

    def on_chunk_at(start: int) -> list[np.ndarray]:
        chunk = [
            _padded(leaf[start : start + step], width, repeats=index < num_values)
            for index, leaf in enumerate(flat)
        ]
        with jax.enable_x64(is_double), unchecked():
            results = compiled(shared, chunk)
        for row, result in zip(rows, jax.tree.leaves(results.each), strict=True):
            row[start : start + step] = np.asarray(result)[: count - start] if width else result
        return [np.asarray(leaf) for leaf in results.summed]

    starts = range(0, count, step)
    is_shared_out = len(starts) > (1 if width else _MOST_ALONE) and num_threads() > 1
    parts = list((_threads(os.getpid()).map if is_shared_out else map)(on_chunk_at, starts))
    summed = [
        sum((part[index] for part in parts), np.zeros(leaf.shape, leaf.dtype))
        for index, leaf in enumerate(compiling.shapes.summed)
    ]
    return checked(jax.device_put(Outputs(each, summed), device, may_alias=True), node)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Handing a chunk to a program is no transfer of the user's, and `checked` looks for NaN."""
    with (
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def checked(results: Any, node: Node) -> Any:
    """Raise as a jitted function does, if the user is looking for NaN or for infinity."""
    for name, test in (("nan", np.isnan), ("inf", np.isinf)):
        is_sought = getattr(jax.config, f"jax_debug_{name}s")
        if is_sought and any(test(np.asarray(leaf)).any() for leaf in jax.tree.leaves(results)):
            function = node.root.function
            raise FloatingPointError(
                f"invalid value ({name}) encountered in {function.__module__}.{function.__name__}"
            )
    return results


def _width(node: Node, count: int) -> int:
    footprint = node.footprint
    usual, most = footprint.width("cpu"), footprint.most_trials("cpu")
    if count <= _MOST_ALONE or usual == 1:
        return 0
    if footprint.cpu_width and usual <= _MOST_LOOPED:  # Too few for a call: the program loops.
        narrow, wide = usual, 8 * usual
    elif footprint.cpu_width:
        narrow, wide = max(1, usual // 8), usual
    else:
        # A call from Python costs as much as tens of trials, so these chunks are wider.
        wide = aligned(max(usual, min(_WIDENING * usual, _WIDE_ELEMENTS // footprint.hot)))
        narrow = aligned(usual // 2)
    return min(narrow if count <= max(narrow, wide // 2) else wide, most)


def _on_chunk(node: Node, width: int, shared: Leaves, trials: Leaves) -> Outputs:
    if width:
        run = in_chunks if node.footprint.cpu_width else on_chunk
        return run(node, "cpu", list(shared), list(trials))
    each, summed = on_chunk(node, "cpu", list(shared), [leaf[None] for leaf in trials])
    return Outputs(jax.tree.map(lambda leaf: leaf[0], each), summed)


def _widened(shapes: Any, batch_shape: tuple[int, ...], width: int, make: Any) -> Any:
    return jax.tree.map(lambda x: make(batch_shape + x.shape[bool(width) :], x.dtype), shapes)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over memory that starts at a multiple of 64 bytes, without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _padded(chunk: np.ndarray, width: int, repeats: bool) -> np.ndarray:
    """Fill a chunk with copies of its last trial, or with zeros, which add to no gradient."""
    if not width:
        return chunk[0, ...]
    if len(chunk) == width:
        return chunk
    full = np.empty((width, *chunk.shape[1:]), chunk.dtype)
    full[: len(chunk)], full[len(chunk) :] = chunk, chunk[-1] if repeats else 0
    return full


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Keyed on the process, since threads do not survive a fork."""
    return ThreadPoolExecutor(num_threads(), "jaxdoa")
