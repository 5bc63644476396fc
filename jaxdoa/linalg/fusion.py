"""Control over where XLA ends one compiled loop and starts the next."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

Function = TypeVar("Function", bound=Callable[..., Any])

# Fewer trials do not fill the vector registers; more do not fit the cache.
MIN_WIDTH = 16
MAX_WIDTH = 256

_BARRIERS_REACH_FUSION = jax.__version_info__ >= (0, 12)


def is_tuned_width(trials: int) -> bool:
    """Whether the kernels written for the CPU's cache suit this many trials at once."""
    return MIN_WIDTH <= trials <= MAX_WIDTH


def kernel(function: Function) -> Function:
    """Compute ``function`` once, from stored arguments into stored results.

    Left alone, XLA's CPU compiler copies cheap producers into each of their consumers, which
    makes an unrolled sum tens of times slower. The first argument's last axis counts the trials.
    """
    traced_once = jax.jit(function)

    @functools.wraps(function)
    def fenced(*args: Any) -> Any:
        if not is_tuned_width(jax.tree.leaves(args)[0].shape[-1]):
            return function(*args)
        if _BARRIERS_REACH_FUSION:
            return _stored(function(*_stored(args)))
        in_branch = functools.partial(_call_in_branch, traced_once)
        return lax.platform_dependent(*args, cpu=in_branch, default=traced_once)

    return cast(Function, fenced)


def _stored(tree: Any) -> Any:
    # A barrier for each leaf: one around a value and a tangent together cannot be transposed.
    return jax.tree.map(lax.optimization_barrier, tree)


def _call_in_branch(function: Callable[..., Any], *args: Any) -> Any:
    """Older compilers drop barriers before fusing, but never fuse across a conditional."""
    shapes = jax.eval_shape(function, *args)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *args)
