"""Run a trials-last function over a users' batch: in chunks, and under `vmap` alike."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxdoa.linalg.fusion import MIN_WIDTH

# (what all trials share, what each trial has) -> what each trial gives; all three are pytrees.
TrialFunction = Callable[[Any, Any], Any]

_CPU_CHUNK_ELEMENTS = 2**15
_CPU_WIDTH = 200
_ACCELERATOR_CHUNK_ELEMENTS = 2**24


def cpu_width(elements: int) -> int:
    """How many trials of this many working numbers each stay in the cache together."""
    return _aligned(max(2 * MIN_WIDTH, min(_CPU_WIDTH, _CPU_CHUNK_ELEMENTS // elements)))


def _aligned(width: int) -> int:
    """Round up to an odd number of vector registers; at powers of two, rows clash in cache."""
    return 8 * (-(-width // 8) | 1)


def accelerator_width(elements: int) -> int:
    """How many trials keep an accelerator busy in bounded memory."""
    return max(1, _ACCELERATOR_CHUNK_ELEMENTS // elements)


def trials_last(tree: Any) -> Any:
    """Move every leaf's first axis to the end."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def trials_first(tree: Any) -> Any:
    """Move every leaf's last axis to the front."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def count_trials(tree: Any) -> int:
    """The length of the leaves' first axis."""
    return int(jax.tree.leaves(tree)[0].shape[0])


def map_trials(
    function: TrialFunction,
    shared: Any,
    trials: Any,
    batch_shape: tuple[int, ...],
    elements: int,
    peak_elements: int = 0,
) -> Any:
    """Apply a trials-last function to leaves that start with ``batch_shape``.

    ``elements`` is the size of one trial's hot data, and ``peak_elements`` that of its largest
    array if that is larger; together they set the chunk size. ``function`` must not close over
    traced values: they go in ``shared``.
    """
    memory_limit = accelerator_width(max(elements, peak_elements))
    cpu_limit = min(cpu_width(elements), memory_limit)

    def whole(shared: Any, trials: Any) -> Any:
        return trials_first(function(shared, trials_last(trials)))

    def chunked(shared: Any, trials: Any) -> Any:
        if count_trials(trials) <= cpu_limit:
            return whole(shared, trials)
        return lax.platform_dependent(
            shared,
            trials,
            cpu=functools.partial(in_chunks, whole, cpu_limit),
            default=functools.partial(in_chunks, whole, memory_limit),
        )

    @jax.custom_jvp
    def mapped(shared: Any, trials: Any) -> Any:
        return absorbing_vmap(chunked)(shared, trials)

    # Chunks would save nothing here: reverse mode keeps every trial's intermediates anyway.
    mapped.defjvp(lambda primals, tangents: jax.jvp(whole, primals, tangents))
    return with_flat_batch(mapped, shared, trials, batch_shape)


def with_flat_batch(
    function: TrialFunction, shared: Any, trials: Any, batch_shape: tuple[int, ...]
) -> Any:
    """Call a function that takes one leading axis on leaves that start with ``batch_shape``."""
    count, rank = math.prod(batch_shape), len(batch_shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[rank:]), trials)
    if count == 0:  # Work on one made-up trial, for the shapes.
        flat = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), flat)
    results = function(shared, flat)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(batch_shape + leaf.shape[1:]), results)


def absorbing_vmap(function: TrialFunction) -> TrialFunction:
    """Make `vmap` lengthen a function's leading axis, so that it sees all trials at once."""
    absorbing = custom_vmap(function)

    @absorbing.def_vmap
    def rule(size: int, is_batched: Any, shared: Any, trials: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
            results = jax.vmap(function, axes)(shared, trials)
        else:
            trials = jax.tree.map(
                lambda leaf, batched: leaf if batched else lax.broadcast(leaf, (size,)),
                trials,
                is_batched[1],
            )
            batch_shape = jax.tree.leaves(trials)[0].shape[:2]
            results = with_flat_batch(absorbing, shared, trials, batch_shape)
        return results, jax.tree.map(lambda _: True, results)

    return absorbing


def in_chunks(function: TrialFunction, limit: int, shared: Any, trials: Any) -> Any:
    """Call ``function`` on at most ``limit`` trials of the leading axis at a time."""
    count = count_trials(trials)
    if count <= limit:
        return function(shared, trials)
    chunks = -(-count // limit)
    width = min(limit, _aligned(-(-count // chunks)))
    on_chunk = jax.jit(function)

    def chunk_at(start: Array | int) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width), trials)

    # Slices are clamped, so the last chunk overlaps the one before it and nothing is padded.
    def fill(chunk: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda stored, new: lax.dynamic_update_slice_in_dim(stored, new, chunk * width, 0),
            results,
            on_chunk(shared, chunk_at(chunk * width)),
        )

    shapes = jax.eval_shape(on_chunk, shared, chunk_at(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
    return lax.fori_loop(0, chunks, fill, empty)
