"""A batched `while_loop` whose cost follows the mean number of iterations, not the largest.

A fixed number of slots iterate together. A trial that ends hands its slot to the next in the
queue, and the last few stragglers finish in a much narrower pool.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.small import select
from jaxdoa.linalg.trials import (
    absorbing_vmap,
    accelerator_width,
    count_trials,
    cpu_width,
    trials_first,
    trials_last,
    with_flat_batch,
)

# (shared, a trial's prepared data, its state) -> its next state, and whether that is its last
Advance = Callable[[Any, Any, Any], tuple[Any, Array]]

_STEPS_BETWEEN_REFILLS = 4
_MAX_CPU_SLOTS = 120
_STRAGGLER_SLOTS = 4
_MAX_STRAGGLERS = 12


class Progress(NamedTuple):
    """Where each trial stands."""

    state: Any
    iterations: Array
    has_ended: Array


def iterate_pooled(
    prepare: Callable[[Any], Any],
    advance: Advance,
    shared: Any,
    data: Any,
    state: Any,
    cap: Array,
    batch_shape: tuple[int, ...],
    elements: int,
) -> Progress:
    """Advance each trial's state until it ends, at most ``cap`` times. Not differentiable.

    ``data`` and ``state`` start with ``batch_shape``; the two functions see trials last.
    """

    def run(settings: tuple[Any, Array], trials: tuple[Any, Any]) -> Progress:
        count = count_trials(trials)
        on_cpu = min(cpu_width(elements), _MAX_CPU_SLOTS)
        drain = functools.partial(_drain, prepare, advance)
        if count <= on_cpu:
            return drain(count, settings, trials)
        return lax.platform_dependent(
            settings,
            trials,
            cpu=functools.partial(drain, on_cpu),
            default=functools.partial(drain, min(count, accelerator_width(elements))),
        )

    return with_flat_batch(absorbing_vmap(run), (shared, cap), (data, state), batch_shape)


def _drain(
    prepare: Callable[[Any], Any],
    advance: Advance,
    width: int,
    settings: tuple[Any, Array],
    trials: tuple[Any, Any],
) -> Progress:
    (shared, cap), (data, state) = settings, trials
    count = count_trials(data)

    def is_running(progress: Progress) -> Array:
        return ~progress.has_ended & (progress.iterations < cap)

    def iterate(data: Any, progress: Progress, steps: Array | int) -> Progress:
        prepared = prepare(trials_last(data))

        def once(loop: tuple[Array, Progress]) -> tuple[Array, Progress]:
            step, old = loop
            state, has_ended = advance(shared, prepared, old.state)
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

    progress = Progress(state, jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))
    if count <= 2 * _MAX_STRAGGLERS:
        return iterate(data, progress, cap)
    progress, seated = serve(progress, jnp.arange(count, dtype=jnp.int32), width, _MAX_STRAGGLERS)
    return serve(progress, jnp.sort(seated)[:_MAX_STRAGGLERS], _STRAGGLER_SLOTS, 0)[0]
