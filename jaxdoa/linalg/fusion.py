"""Control over where XLA ends one compiled loop and starts the next.

On a CPU each distinct kernel takes about 10 ms to compile, however little it does, and on a GPU
each is a launch. So the kernels are few and large, and loops that a CPU keeps are unrolled for
an accelerator.

A barrier stops the CPU's compiler from copying a cheap operation into everything that uses its
result, which would repeat that work in every term of an unrolled sum. Accelerators get no barriers.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.runtime import unstable

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

_BARRIERS_REACH_FUSION = jax.__version_info__ >= (0, 12)
_MAX_UNROLLED_STEPS = 24  # More would cost more to compile than their launches take.


def is_on_lanes(trials: int) -> bool:
    """Whether there are enough trials for kernels that work across them."""
    return target.nominal(trials) >= target.MIN_WIDTH


def kernel(function: Function) -> Function:
    """Compute ``function`` once, from stored arguments into stored results.

    Left alone, XLA's CPU compiler copies cheap producers into each of their consumers, which
    makes an unrolled sum tens of times slower. The first argument's last axis counts the trials.
    """

    @functools.wraps(function)
    def fenced(*args: Any) -> Any:
        if not is_on_lanes(jax.tree.leaves(args)[0].shape[-1]):
            return function(*args)
        if target.platform() != "cpu":
            return on_lanes(function(*args))
        if _BARRIERS_REACH_FUSION:
            return _fenced(function(*_fenced(args)))
        return _call_in_branch(function, *args)

    return cast(Function, fenced)


def on_lanes(tree: Any) -> Any:
    """Hold an accelerator's compiler to trials last in memory, which it might undo."""

    def pinned(leaf: Array) -> Array:
        if not leaf.ndim or not is_on_lanes(leaf.shape[-1]):
            return leaf
        if jnp.iscomplexobj(leaf):
            return lax.complex(_in_order(leaf.real), _in_order(leaf.imag))
        return _in_order(leaf)

    return tree if target.platform() == "cpu" else jax.tree.map(pinned, tree)


def _in_order(values: Array) -> Array:
    return _bind_in_order(values) if _bind_in_order else values


def _constrained(platform: str, is_exported: bool, values: Array) -> Array:
    """`jax.export` refuses the constraint, whose form may change with the compiler."""
    return values if is_exported else unstable.in_row_major_order(values)


def _beside_trials(operands: Any, axes: Any) -> tuple[Array, int]:
    """A mapped axis goes next to the trials, where a TPU spreads it over a register's rows."""
    return _in_order(jnp.moveaxis(operands[0], axes[0], -2)), operands[0].ndim - 2


# JAX's own constraint can be neither mapped in that way nor transposed.
_bind_in_order = unstable.define_primitive(
    "trials_on_lanes",
    evaluate=lambda values: values,
    types=lambda values: values,
    jvp=lambda primals, tangents: (_in_order(*primals), _in_order(*tangents)),
    transpose=lambda x, _: [None if type(x) is unstable.Zero else _in_order(x)],
    batch=_beside_trials,
    lower=_constrained,
)


def is_unrolled(count: int) -> bool:
    """Whether `repeat` writes so many steps out."""
    return target.platform() != "cpu" and count <= _MAX_UNROLLED_STEPS


def repeat(count: int, step: Callable[..., State], state: State, *constants: Any) -> State:
    """``state = step(index, state, *constants)``, ``count`` times, with an unsigned index.

    XLA would lift each slice of the constants out of the loop, as a kernel of its own.
    """
    if is_unrolled(count):
        for index in range(count):
            state = step(np.uint32(index), state, *constants)
        return state

    def counted(index: Array, state: State) -> State:
        index, inside = lax.optimization_barrier((index, constants))
        return step(index, state, *inside)

    return lax.fori_loop(np.uint32(0), np.uint32(count), counted, state)


def _fenced(tree: Any) -> Any:
    # A barrier for each leaf: one around a value and a tangent together cannot be transposed.
    return jax.tree.map(lax.optimization_barrier, tree)


def _call_in_branch(function: Callable[..., Any], *args: Any) -> Any:
    """Older compilers drop barriers before fusing, but never fuse across a conditional."""
    traced_once = jax.jit(lambda *args: function(*args))
    shapes = jax.eval_shape(traced_once, *args)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), traced_once, never, *args)


# Its argument is computed once and written to memory, and not fused into each of its users.
fusion_barrier = kernel(lambda values: values)


def if_any(mask: Array, needed: Callable[[], State], otherwise: Callable[[], State]) -> State:
    """``needed()``, which a CPU skips if no trial of its chunk needs it.

    An accelerator's chunks are so wide that one nearly always does, and asking would stall it.
    """
    return lax.cond(mask.any(), needed, otherwise) if target.platform() == "cpu" else needed()


def either(condition: Array, first: Callable[[], State], second: Callable[[], State]) -> State:
    """`lax.cond`; but a GPU would wait for its host to decide, so it works out both."""
    if target.platform() != "gpu":
        return lax.cond(condition, first, second)
    return jax.tree.map(functools.partial(jnp.where, condition), first(), second())


def barrier_on_cpu(values: State) -> State:
    """`fusion_barrier`, for values that an accelerator had better work out where they are used."""
    return fusion_barrier(values) if target.platform() == "cpu" else values


def barrier_in_order(values: State) -> State:
    """`fusion_barrier`, with trials last in memory too: a CPU leaves a user's array as it lies."""
    first = jax.tree.leaves(values)[0]
    if target.platform() != "cpu" or not _BARRIERS_REACH_FUSION or not is_on_lanes(first.shape[-1]):
        return fusion_barrier(values)
    return jax.tree.map(lambda x: lax.optimization_barrier(x.ravel()).reshape(x.shape), values)


def grouped(parts: list[Array], axis: int) -> list[Array]:
    """Joined into one for a CPU, which then compiles fewer kernels; others would copy them."""
    return [fusion_barrier(jnp.concatenate(parts, axis))] if target.platform() == "cpu" else parts


def in_one_call(function: Callable[..., State], *args: Any) -> State:
    """Have a CPU run all of ``function``'s kernels from one routine, which calls no library.

    Otherwise XLA hands independent ones to other threads, which takes longer than they do.
    """
    if target.platform() != "cpu" or not _BARRIERS_REACH_FUSION:
        return function(*args)
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}  # XLA's own, for its small loops.
    return unstable.with_xla_attributes(function, **hints)(*args)
