"""Apply a function that sees trials last to a user's batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdoa.devices import committed_device, is_on_host
from jaxdoa.linalg.batching import host
from jaxdoa.linalg.batching.primitive import apply, canonical
from jaxdoa.linalg.batching.stage import Stage
from jaxdoa.linalg.target import Footprint
from jaxdoa.settings import current_settings


def map_trials(
    function: Callable[..., Any],
    shared: Any,
    trials: Any,
    batch_shape: tuple[int, ...],
    footprint: Footprint,
    *options: Any,
    eigensolver: str = "auto",
    meanwhile: Callable[[Any], object] | None = None,
    resume: Callable[..., Any] | None = None,
) -> Any:
    """``function(shared, trials, *options)``, for leaves that start with ``batch_shape``.

    ``function`` is defined at a module's top level and ``options`` are hashable, since they name
    the compiled program. If it has to be compiled, ``meanwhile`` is called with the shapes of the
    result; a stage that is given such shapes in place of values only starts to compile.

    A derivative works each chunk through again. In place of ``function`` it then calls
    ``resume(function, shared, trials, results, *options)``, if there is one.
    """
    shared_leaves, shared_tree = jax.tree.flatten(shared)
    trial_leaves, trial_tree = jax.tree.flatten(trials)
    trees = shared_tree, trial_tree
    stage = Stage(function, options, *trees, footprint, eigensolver, current_settings(), resume)
    given = list(map(canonical, shared_leaves)), list(map(canonical, trial_leaves))
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in trial_leaves):
        return host.prepare(stage, *given, len(batch_shape))
    if host.can_run(*given):
        return host.run(stage, *given, len(batch_shape), meanwhile).each
    return apply(stage, *given, len(batch_shape)).each


def broadcast_to(values: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, by NumPy where it can be: JAX would compile for each shape."""
    if np.shape(values) == shape:
        return values
    if is_on_host(values) and not committed_device([values]):
        return np.broadcast_to(values, shape)
    return jnp.broadcast_to(values, shape)
