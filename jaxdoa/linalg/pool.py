"""A batched `while_loop` whose cost follows the mean number of iterations, not the largest.

A fixed number of slots iterate together. A trial that ends hands its slot to the next in the
queue, and the last stragglers finish in ever narrower pools.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.linalg.small import select, trials_first, trials_last

# (shared, a trial's data, its state) -> its next state, and whether that is its last
Advance = Callable[[Any, Any, Any], tuple[Any, Array]]

_STEPS_BETWEEN_REFILLS = 4  # A refill has a cost, but a finished slot idles until the next.
_MAX_CPU_SLOTS = 120  # A wider pool idles longer once the queue has run dry.
_CPU_STRAGGLER_SLOTS = 4  # The few trials that run to the cap then waste little.
_CPU_QUEUE = 2000  # Longer ones would not share a batch of a few thousand among the cores.
_NARROWING = 4  # From one of an accelerator's pools to the next.


class Progress(NamedTuple):
    """Where each trial stands."""

    state: Any
    iterations: Array
    has_ended: Array


def pooled_footprint(elements: int) -> target.Footprint:
    """For a stage that calls `iterate_pooled`: the longer its queue, the fewer slots stand idle."""
    return target.Footprint(elements, cpu_width=_CPU_QUEUE)


def pool_widths(count: int, elements: int) -> list[int]:
    """The slots of each pool that ``count`` trials pass through."""
    if target.platform() == "cpu":
        if count <= 6 * _CPU_STRAGGLER_SLOTS:
            return [count]
        return [min(count, _cpu_slots(elements)), _CPU_STRAGGLER_SLOTS]
    widths = [count // _NARROWING**level for level in (1, 2, 3)]
    return [width for width in widths if width >= 4] or [count]


def _cpu_slots(elements: int) -> int:
    return min(target.Footprint(elements).width("cpu"), _MAX_CPU_SLOTS)


def iterate_pooled(
    advance: Advance,
    shared: Any,
    data: Any,
    state: Any,
    is_wanted: Array,
    cap: Array,
    elements: int,
) -> Progress:
    """Advance each trial's state until it ends, at most ``cap`` times. Not differentiable.

    ``data`` and ``state`` have their trials first, since whole trials are moved in and out of the
    slots. ``advance`` sees them last.
    A trial that only fills a chunk is not wanted, and never runs.
    """
    count = len(jax.tree.leaves(state)[0])

    def is_running(progress: Progress) -> Array:
        return ~progress.has_ended & (progress.iterations < cap)

    def iterate(data: Any, progress: Progress, steps: Array | int) -> Progress:
        own = trials_last(data)

        def once(loop: tuple[Array, Progress]) -> tuple[Array, Progress]:
            step, old = loop
            state, has_ended = advance(shared, own, old.state)
            return step + 1, select(
                is_running(old), Progress(state, old.iterations + 1, has_ended), old
            )

        def goes_on(loop: tuple[Array, Progress]) -> Array:
            return (loop[0] < steps) & is_running(loop[1]).any()

        ended = lax.while_loop(goes_on, once, (jnp.int32(0), trials_last(progress)))[1]
        return trials_first(ended)

    def serve(progress: Progress, queue: Array, slots: int, leave: int) -> tuple[Progress, Array]:
        """Work through ``queue`` until ``leave`` trials remain. Index ``count`` is no trial."""

        def turn(loop: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
            progress, seated, served = loop
            mine, my_data = jax.tree.map(lambda x: x.at[seated].get(mode="clip"), (progress, data))
            mine = mine._replace(has_ended=mine.has_ended | (seated == count))
            mine = iterate(my_data, mine, _STEPS_BETWEEN_REFILLS)
            progress = jax.tree.map(lambda x, y: x.at[seated].set(y, mode="drop"), progress, mine)
            is_free = ~is_running(mine)
            tickets = served + jnp.cumsum(is_free, dtype=jnp.int32) - 1
            newcomers = queue.at[tickets].get(mode="fill", fill_value=count)
            return progress, jnp.where(is_free, newcomers, seated), tickets[-1] + 1

        def is_busy(loop: tuple[Progress, Array, Array]) -> Array:
            return (loop[1] < count).sum() > leave

        return lax.while_loop(is_busy, turn, (progress, queue[:slots], jnp.int32(slots)))[:2]

    progress = Progress(state, jnp.zeros(count, jnp.int32), ~is_wanted)
    widths = pool_widths(count, elements)
    if widths == [count]:
        return iterate(data, progress, cap)
    queue = jnp.arange(count, dtype=jnp.int32)
    for slots, narrower in zip(widths, [*widths[1:], 0], strict=True):
        leave = min(3 * narrower, slots - 1)
        progress, seated = serve(progress, queue, slots, leave)
        queue = jnp.sort(seated)[:leave]
    return progress
