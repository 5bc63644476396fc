"""Batches for the platform's own factorisations, in a form that cannot hang a CPU."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxdoa.linalg import target

# Before JAX 0.12, a LAPACK call shares its batch among XLA's threads, and blocks one of them while
# it waits. With as many calls at once as there are cores, none is left to do the work.
BATCHES_CAN_HANG = jax.__version_info__ < (0, 12)


def on_each_matrix(function: Callable[[Array], Any], matrices: Array) -> Any:
    """``function``, which takes one matrix or a batch of them, of ``(B, M, M)``."""
    if BATCHES_CAN_HANG and target.platform() == "cpu" and len(matrices) > 1:
        return lax.map(function, matrices)
    return function(matrices)
