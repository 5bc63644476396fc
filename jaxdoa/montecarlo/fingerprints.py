"""Digests of the values that decide a sweep's results but that its design cannot hold.

A user's function is more than its source: it has the arguments of a `functools.partial`, defaults,
the variables around it, and perhaps an object. Equal values have equal digests in any process.

Other arguments in a partial make another sweep. Any other change, in those values, a `Manifold`'s
arrays or JAX's random settings, starts an unfinished sweep again.
"""

import contextlib
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.montecarlo.design import Design

ARGUMENT = "the argument"  # How the names begin of what a `functools.partial` binds.

_MAX_DEPTH = 24  # Deeper than any model's layers nest, and far from Python's limit of recursion.


def fingerprints(design: Design) -> dict[str, str]:
    """A digest of each value, under a name that a message can use."""
    values: dict[str, Any] = {
        f"JAX's setting {name}": repr(value)
        for name, value in jax.config.values.items()
        if "random" in name or "threefry" in name
    }
    manifolds = {id(x.array): x.array for x in design.points if isinstance(x.array, Manifold)}
    if manifolds:
        values["the manifold"] = jax.tree.leaves(list(manifolds.values()))
    for name, method in design.methods.items():
        if callable(method):
            values |= {f"{ARGUMENT} {key} of method {name!r}": x for key, x in _arguments(method)}
            values |= {f"{part} in method {name!r}": x for part, x in _surroundings(method)}
    return {name: _digest(value, ()) for name, value in values.items()}


def is_whole_in_its_source(function: Callable[..., Any]) -> bool:
    """Whether it is a plain function, which was given no values when it was made."""
    return inspect.isfunction(function) and not function.__closure__


def _arguments(function: Any) -> list[tuple[str, Any]]:
    """Each is on its own, so that one that the function changes does not hide the others."""
    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = {}
    while isinstance(function, functools.partial):
        positional, keywords = function.args + positional, function.keywords | keywords
        function = function.func
    bound = {str(place): value for place, value in enumerate(positional)} | keywords
    return [("list", set(bound)), *bound.items()]


def _surroundings(function: Any, seen: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The variables that a function reads, and those of the user's functions that it calls."""
    if any(function is other for other in seen):
        return
    seen = (*seen, function)
    if isinstance(function, functools.partial):
        yield from _surroundings(function.func, seen)
    elif inspect.ismethod(function):
        yield from _attributes(function.__self__)
        yield from _surroundings(function.__func__, seen)
    elif inspect.isfunction(function):
        yield f"the code of {function.__name__}", _identity(function)
        for name, value in _variables(function).items():
            if inspect.isfunction(value) and value.__module__ == function.__module__:
                yield from ((f"{name}: {part}", x) for part, x in _surroundings(value, seen))
            else:
                yield name, value
    elif hasattr(function, "__wrapped__"):  # As by `jax.jit`.
        yield from _surroundings(function.__wrapped__, seen)
    else:
        yield from _attributes(function)
        if inspect.isfunction(call := type(function).__call__):
            yield from _surroundings(call, seen)


def _attributes(owner: Any) -> Iterator[tuple[str, Any]]:
    if attributes := getattr(owner, "__dict__", None):
        yield from ((f"self.{name}", value) for name, value in attributes.items())
    else:
        yield "self", owner


def _variables(function: types.FunctionType, with_globals: bool = True) -> dict[str, Any]:
    found = {"the defaults": (function.__defaults__, function.__kwdefaults__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has not been assigned yet.
            found[name] = cell.cell_contents
    names = _names(function.__code__) & function.__globals__.keys() if with_globals else ()
    return {name: function.__globals__[name] for name in names} | found


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _identity(function: types.FunctionType) -> tuple[Any, ...]:
    """Its source; and its literals, which tell apart lambdas on one line or at a prompt."""
    code, source = function.__code__, ""
    with contextlib.suppress(OSError, TypeError):
        source = inspect.getsource(code)
    if source and code.co_name != "<lambda>":
        return (source,)
    return code.co_code, code.co_names, [x for x in code.co_consts if not inspect.iscode(x)]


def _digest(value: Any, owners: tuple[int, ...]) -> str:
    """``owners`` are the objects through which it was reached, so that a cycle ends."""
    if id(value) in owners or len(owners) > _MAX_DEPTH:
        return ""
    inner = functools.partial(_digest, owners=(*owners, id(value)))
    if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, (np.ndarray, np.generic, jax.Array)) and value.dtype != object:
        content: Any = str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
    elif value is None or isinstance(value, (bool, int, float, complex, str, bytes)):
        content = value
    elif isinstance(value, (list, tuple)):
        content = list(map(inner, value))
    elif isinstance(value, (dict, set, frozenset)):
        content = sorted(map(inner, value.items() if isinstance(value, dict) else value))
    elif isinstance(value, (type, types.ModuleType)):
        content = value.__name__
    elif inspect.isfunction(value):
        content = inner((_identity(value), _variables(value, with_globals=False)))
    else:
        content = type(value).__name__, inner(_state(value))
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32]


def _state(value: Any) -> Any:
    """What a pickle of it would hold."""
    with contextlib.suppress(Exception):  # An open file, say.
        if hasattr(value, "__wrapped__"):
            return value.__wrapped__
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
    return None
