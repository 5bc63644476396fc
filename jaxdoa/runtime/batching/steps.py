"""Parts of a stage that a CPU compiles apart, so that every stage which needs one shares it.

A stage that is `in_steps` only hands values from one `step` to the next. Traced, it is a function
like any other. But `host` runs it in Python for each chunk, and each step is then a program's call.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# While `host` runs a stage, this takes the arguments of `take_step`.
runner: contextvars.ContextVar[Any] = contextvars.ContextVar("runner", default=None)


def in_steps(function: Function) -> Function:
    """Mark a stage's function as one that computes nothing outside its steps."""
    function.is_in_steps = True  # type: ignore[attr-defined]
    return function


def take_step(function: Callable[..., Any], shared: Any, trials: Any, *options: Any) -> Any:
    """Call a function of a stage's form, as a step."""
    run = runner.get()
    return run(function, shared, trials, options) if run else function(shared, trials, *options)


def step(function: Function) -> Function:
    """Make a step of a function that takes pytrees whose trials are last, and then any integers."""

    @functools.wraps(function)
    def as_stage(_: None, trials: tuple[Any, ...], *numbers: int) -> Any:
        return function(*trials, *numbers)

    @functools.wraps(function)
    def taken(*arguments: Any) -> Any:
        trials = tuple(x for x in arguments if not isinstance(x, int))
        return take_step(as_stage, None, trials, *arguments[len(trials) :])

    return cast(Function, taken)
