"""The methods of a sweep, built in or a user's: what each is given, and what it gives back."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.checks import one_of, suggestion
from jaxdoa.estimator import given_noise, make_plan, run_plan
from jaxdoa.likelihood.counting import check_countable, count_sources
from jaxdoa.methods.record import Plan
from jaxdoa.montecarlo.padding import padded_plan
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.noise.models import Assumptions, checked_noise_model
from jaxdoa.noise.whitening import checked_noise_covariance
from jaxdoa.robust import LOSSES
from jaxdoa.status import Status

OPTIONS = (
    "method",
    "search",
    "sector",
    "tolerance",
    "max_iterations",
    "correlated",
    "unknown_gains",
    "eigensolver",
    "noise_model",
    "equal_powers",
    "noise_covariance",
    "covariance",
    "count_sources",
)
SAMPLE = "sample"  # The covariance that a method gets unless it names a robust one.

Method = dict[str, Any] | Callable[..., Any]


class Outcome(NamedTuple):
    """What a method found in each trial."""

    angles: Any  # None from one that only counts.
    status: Any
    iterations: Any
    num_sources: Any = None  # None from one that does not count.


class BuiltIn(NamedTuple):
    """A built-in method's options, checked for an array and a number of sources."""

    plan: Plan
    covariance: str
    noise_covariance: Any  # A matrix, True for the scenario's own, or None.
    counts_with: Any  # The ``noise_model`` of `count_sources`, or None.

    def noise_at(self, scenario: Scenario, draw: int) -> Any:
        """Its ``noise_covariance`` there."""
        given = self.noise_covariance
        return scenario.noise_covariance(draw) if given is True else given

    def outcome(self, covariances: Any, noise: Any, num_snapshots: Any) -> Outcome:
        """For covariances with the plan's sensors, which may be followed by dead ones."""
        array, counts = self.plan.array, None
        if covariances.shape[-1] > array.num_sensors:
            covariances = covariances[..., : array.num_sensors, : array.num_sensors]
        result = run_plan(self.plan, covariances, noise)
        if self.counts_with is not None:
            known = {"noise_model": self.counts_with, "noise_covariance": noise, "array": array}
            counts = count_sources(covariances, num_snapshots, **known)
        return Outcome(result.angles, result.status, result.iterations, counts)


def checked_built_in(
    name: str, options: Mapping[str, Any], scenario: Scenario, dtype: Any, padding: int | None
) -> BuiltIn:
    """Of the scenario, only the array, the elevation and the number of sources matter."""
    check_options(f"method {name!r}", options, OPTIONS)
    options, array = dict(options), scenario.array
    covariance = one_of("covariance", options.pop("covariance", SAMPLE), (SAMPLE, *LOSSES))
    noise, counts = (options.pop(key, None) for key in ("noise_covariance", "count_sources"))
    noise, counts = (None if x is False else x for x in (noise, counts))
    plan = make_plan(array, scenario.num_sources, dtype, elevation=scenario.elevation, **options)
    if noise is not None:
        if noise is not True and checked_noise_covariance(noise, array.num_sensors).ndim > 2:
            raise ValueError(
                f"method {name!r} has a batch as its noise_covariance; give one matrix"
            )
        plan = given_noise(plan)
    counted = Assumptions()
    if counts is not None:
        counts = options.get("noise_model") if counts is True else counts
        counts = "unequal" if counts is None else counts
        counted = Assumptions(noise_model=checked_noise_model(counts, array.num_sensors, array))
        check_countable(array.num_sensors, counted if noise is None else counted.given_noise())
    if noise is None and not counted.pairs.size:
        plan = padded_plan(plan, options.get("sector"), padding)
    return BuiltIn(plan, covariance, noise, counts)


def check_options(owner: str, options: Iterable[str], allowed: Sequence[str]) -> None:
    """Refuse a key that is not allowed."""
    for key in options:
        if key not in allowed:
            raise ValueError(f"{owner} has no option {key!r}; {suggestion(key, allowed)}")


def named_methods(methods: Any) -> dict[str, Method]:
    """Users' methods as ``{name: options of estimate, or a function}``."""
    if isinstance(methods, str) or callable(methods) or not isinstance(methods, Iterable):
        methods = [methods]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        pairs = [(m if isinstance(m, str) else getattr(m, "__name__", None), m) for m in methods]
    named: dict[str, Method] = {}
    for name, method in pairs:
        if not isinstance(name, str) or not (
            isinstance(method, (str, Mapping)) or callable(method)
        ):
            raise ValueError(
                f"{method!r} is not a method with a name; pass a list of names and functions, or "
                "a dict from names to methods, options or functions"
            )
        if name in named:
            raise ValueError(f"two methods are called {name!r}; give each its own name")
        named[name] = {"method": method} if isinstance(method, str) else method  # type: ignore[assignment]
    if not named:
        raise ValueError("methods is empty; name at least one")
    return named


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # It is compiled, and has no signature.
        return []


def takes_snapshots(method: Method) -> bool:
    """Whether it is a function whose first parameter asks for them."""
    return callable(method) and [x.name for x in _parameters(method)[:1]] == ["snapshots"]


def called_for(function: Callable[..., Any], scenario: Scenario) -> Callable[[Any], Any]:
    """A method as a function of its data alone, with what its signature asks of the scenario."""
    known = {"num_snapshots": scenario.num_snapshots, "elevation": scenario.elevation}
    asked = {
        x.name: known[x.name]
        for x in _parameters(function)[3:]
        if x.name in known
        and x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
        and x.name not in getattr(function, "keywords", ())  # What a partial has set stays set.
        and (known[x.name] is not None or x.default is x.empty)
    }
    return lambda data: function(data, scenario.array, scenario.num_sources, **asked)


def users_outcome(
    name: str, function: Callable[..., Any], scenario: Scenario, data: Any
) -> Outcome:
    """Called outside `jit`, so that it may be written in NumPy as well as in JAX."""
    trials, found = len(data), called_for(function, scenario)(jax.device_put(data))
    angles, wanted = np.asarray(getattr(found, "angles", found)), (trials, *scenario.angles.shape)
    if angles.shape == (trials,) and angles.dtype.kind in "iu":
        status = np.where(angles < 0, Status.INVALID_INPUT, Status.OK)
        return Outcome(None, status, np.zeros(trials), angles)
    if angles.shape != wanted or angles.dtype.kind not in "iuf":
        raise ValueError(
            f"method {name!r} returned {angles.dtype} values of shape {angles.shape}; it must "
            f"return real angles of shape {wanted}, or a result that has them, or {trials} "
            "integers that count the sources"
        )
    status = np.broadcast_to(getattr(found, "status", Status.OK), trials)
    if not np.isin(status, list(Status)).all():
        raise ValueError(f"method {name!r} returned a status that is not a jaxdoa.Status")
    counts: Any = getattr(found, "num_sources", None)
    counts = np.asarray(counts) if np.shape(counts) == (trials,) else None
    iterations = np.broadcast_to(getattr(found, "iterations", 0), trials)
    return Outcome(angles, status.astype(int), iterations, counts)
