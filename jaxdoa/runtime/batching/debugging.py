"""JAX's checks for NaN and for transfers, made on a stage as a whole and not on its chunks."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdoa.runtime.batching.stage import Node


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
