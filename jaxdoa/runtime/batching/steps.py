"""Parts of a stage that a CPU compiles apart, so that every stage which needs one shares it.

A stage that is `in_steps` only hands values from one `step` to the next. Traced, it is a function
like any other; but `programs` makes a program of each step.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxdoa.runtime.unstable import PlainContext

Function = TypeVar("Function", bound=Callable[..., Any])

taking_steps = PlainContext(None)  # What stands in for `take_step`, if anything.


def in_steps(function: Function) -> Function:
    """Mark a stage's function as one that computes nothing outside its steps."""
    function.is_in_steps = True  # type: ignore[attr-defined]
    return function


def take_step(function: Callable[..., Any], shared: Any, trials: Any, *options: Any) -> Any:
    """Call a function of a stage's form, as a step."""
    if stand_in := taking_steps.value:
        return stand_in(function, shared, trials, *options)
    return function(shared, trials, *options)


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
