"""A user's function as a pytree: what it closes over is the leaves, and its steps are static.

Two functions that take the same steps have the same structure, whatever they close over and
however often they are wrapped. So they share their compiled programs.
"""

import copy
import dataclasses
import pickle
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.runtime.unstable import evaluate_jaxpr

Function = Callable[[Array], Any]

_CUSTOM_RULE = "jvp_jaxpr_fun"  # The parameter in which JAX keeps a rule that it has yet to trace.
_ROUNDING = 1e-3  # Of a response. A greater change is not another machine's rounding.


@dataclasses.dataclass(frozen=True)
class Code:
    """The steps of a function of its constants and then its argument."""

    signature: Hashable = dataclasses.field(repr=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    example: np.ndarray = dataclasses.field(compare=False, repr=False)  # Of the argument.
    source: Function | None = dataclasses.field(compare=False, repr=False)  # For pickling.

    def __repr__(self) -> str:
        return object.__repr__(self)  # An address, which keeps its programs off the disk.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function of one vector."""

    constants: list[Any]  # Random keys are held as their bits.
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, argument: Array) -> Array:
        """In the precision in which it was traced."""
        given = zip((*self.constants, argument), self.code.jaxpr.invars, strict=True)
        return evaluate_jaxpr(self.code.jaxpr, *(_as_type(x, var.aval) for x, var in given))[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> "TracedFunction":
        return TracedFunction(copy.deepcopy(self.constants, memo), self.code)

    def __reduce__(self) -> tuple[Any, ...]:
        """By the function's name, as Python pickles any function: a jaxpr has no stable form."""
        source, example = self.code.source, self.code.example
        if source is None:
            raise pickle.PicklingError(
                "this Manifold's function closed over values that were being traced, so it was "
                "not kept; make the Manifold again outside jit, grad and vmap"
            )
        with jax.enable_x64(example.dtype == np.float64):
            response = np.asarray(self(example))  # type: ignore[arg-type]
        return _unpickled, (source, example, list(map(np.asarray, self.constants)), response)


def trace(function: Function, example: np.ndarray) -> TracedFunction:
    """``function`` for arguments like ``example``."""
    closed = jax.make_jaxpr(lambda x: jnp.asarray(function(x)))(example)
    jaxpr = closed.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    # The code outlives this trace in JAX's caches, and must not keep its tracers alive.
    is_traced = any(isinstance(x, jax.core.Tracer) for x in closed.consts)
    code = Code(_signature(jaxpr), jaxpr, example, None if is_traced else function)
    traced = TracedFunction(list(map(_as_leaf, closed.consts)), code)
    if _mentions(code.signature, _CUSTOM_RULE):
        signature = code.signature, _signature(_second_derivative(traced))
        return TracedFunction(traced.constants, dataclasses.replace(code, signature=signature))
    return traced


def _unpickled(
    source: Function, example: np.ndarray, constants: list[np.ndarray], response: np.ndarray
) -> TracedFunction:
    """Pickles name this function."""
    with jax.enable_x64(example.dtype == np.float64):
        fresh = trace(source, example)
        if list(map(np.shape, fresh.constants)) != list(map(np.shape, constants)):
            raise pickle.UnpicklingError(
                f"{source!r} closes over other arrays than when this Manifold was pickled"
            )
        traced = TracedFunction(constants, fresh.code)
        change = abs(np.asarray(traced(example)) - response).max()  # type: ignore[arg-type]
    if change > _ROUNDING * abs(response).max():
        warnings.warn(f"{source!r} has changed since this Manifold was pickled", stacklevel=2)
    return traced


def _is_key(values: Any) -> bool:
    return bool(jnp.issubdtype(values.dtype, jax.dtypes.prng_key))


def _as_leaf(constant: Any) -> Any:
    if not isinstance(constant, Array):
        return np.array(constant)  # A copy, as the user may go on to change the original.
    return jax.random.key_data(constant) if _is_key(constant) else constant


def _as_type(leaf: Any, like: Any) -> Array:
    if _is_key(like):
        return jax.random.wrap_key_data(leaf, dtype=like.dtype)
    return jnp.asarray(leaf).astype(like.dtype)


def _second_derivative(traced: TracedFunction) -> Any:
    """Its steps show the custom rules of differentiation, which the function's own do not."""

    def derivative(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda values: jax.jvp(function, (values,), (values,))[1]

    def whole(constants: list[Any], argument: Array) -> Any:
        def of_inexact(moved: dict[int, Array]) -> Array:
            *own, last = (moved.get(index, x) for index, x in enumerate([*constants, argument]))
            return TracedFunction(own, traced.code)(last)

        leaves = enumerate([*constants, argument])
        moved = {index: x for index, x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)}
        return derivative(derivative(of_inexact))(moved)

    return jax.make_jaxpr(whole)(traced.constants, traced.code.example)


def _signature(value: Any) -> Hashable:
    """Of a jaxpr or of a parameter of one of its steps: equal only if they compute the same."""
    if hasattr(value, "eqns"):
        return _steps(getattr(value, "jaxpr", value)), _signature(getattr(value, "consts", ()))
    if isinstance(value, (tuple, list)):
        return tuple(map(_signature, value))
    if isinstance(value, (np.ndarray, np.generic, Array, int, float, complex)):
        numbers = np.asarray(_as_leaf(value))
        return numbers.dtype.str, numbers.shape, numbers.tobytes()
    return value  # JAX requires parameters to be hashable. What it cannot compare is unequal.


def _steps(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def named(atom: Any) -> Hashable:
        if hasattr(atom, "val"):
            return atom.aval.dtype, _signature(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval.dtype, atom.aval.shape

    inputs = tuple(map(named, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (
            step.primitive,
            step.ctx,
            tuple(map(named, (*step.invars, *step.outvars))),
            tuple(k if k == _CUSTOM_RULE else (k, _signature(v)) for k, v in step.params.items()),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(named, jaxpr.outvars))


def _mentions(signature: Any, word: str) -> bool:
    if isinstance(signature, tuple):
        return any(_mentions(part, word) for part in signature)
    return isinstance(signature, str) and signature == word
