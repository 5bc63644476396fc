"""Apply a function that sees trials last to a user's batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import tree_flatten

from jaxdoa.devices import committed_device, namespace
from jaxdoa.linalg.batching import host
from jaxdoa.linalg.batching.primitive import apply, canonical
from jaxdoa.linalg.batching.stage import Stage
from jaxdoa.linalg.target import Footprint
from jaxdoa.settings import current_settings


class Next(NamedTuple):
    """A stage that follows another, on ``select(results)``. The rest are as for `map_trials`."""

    select: Callable[[Any], Any]
    function: Callable[..., Any]
    shared: Any
    footprint: Footprint
    options: tuple[Any, ...]
    resume: Callable[..., Any] | None = None


def map_trials(
    function: Callable[..., Any],
    shared: Any,
    trials: Any,
    batch_shape: tuple[int, ...],
    footprint: Footprint,
    *options: Any,
    eigensolver: str = "auto",
    resume: Callable[..., Any] | None = None,
    then: Next | None = None,
) -> Any:
    """``function(shared, trials, *options)``, for leaves that start with ``batch_shape``.

    ``function`` is defined at a module's top level and ``options`` are hashable, since they name
    the compiled program.

    A derivative works each chunk through again. In place of ``function`` it then calls
    ``resume(function, shared, trials, results, *options)``, if there is one.

    With ``then``, both stages' results are returned. They are still two programs, which a CPU
    compiles side by side, and runs on each chunk without coming back to Python in between.
    """
    settings, rank = current_settings(), len(batch_shape)

    def call_of(stage: Next, trials: Any, eigensolver: str = "auto") -> host.Call:
        shared_leaves, shared_tree = tree_flatten(stage.shared)
        trial_leaves, trial_tree = tree_flatten(trials)
        described = stage.function, stage.options, shared_tree, trial_tree, stage.footprint
        node = Stage(*described, eigensolver, settings, stage.resume)
        return host.Call(node, [*map(canonical, shared_leaves)], [*map(canonical, trial_leaves)])

    call = call_of(Next(id, function, shared, footprint, options, resume), trials, eigensolver)
    if then is None:
        # `apply` would come to the same, but its checks for sharding cost a small batch dearly.
        is_known = host.can_run(call.shared, call.trials)
        return (host.run(call, rank, settings)[0] if is_known else apply(*call, rank)).each
    later = jax.tree.leaves(then.shared)
    if host.can_run([*call.shared, *later], call.trials) and not committed_device(later):
        both = host.run(call, rank, settings, host.Then(then.select, lambda x: call_of(then, x)))
        return both[0].each, both[1].each
    first = apply(*call, rank).each
    return first, apply(*call_of(then, then.select(first)), rank).each


def broadcast_to(values: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, by NumPy where it can be: JAX would compile for each shape."""
    if np.shape(values) == shape:
        return values
    return namespace(values).broadcast_to(values, shape)
