"""Everything that decides a sweep's result: its scenarios, its values, its methods and its seed."""

import bisect
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.steering import steering
from jaxdoa.checks import one_of, whole_number
from jaxdoa.likelihood.bounds import MODELS, checked_bound
from jaxdoa.montecarlo.angles import RandomAngles, random_angles
from jaxdoa.montecarlo.padding import paddings
from jaxdoa.montecarlo.scenario import RandomNoise, Scenario, check_scenario
from jaxdoa.montecarlo.statistics import COLUMNS, TIMING_COLUMNS
from jaxdoa.montecarlo.swept_methods import BuiltIn, Method, check_options, checked_built_in
from jaxdoa.montecarlo.wishart import angles_key
from jaxdoa.noise.models import check_identifiable
from jaxdoa.notes import warn
from jaxdoa.runtime.platforms import check_complex128, default_platform

BOUND_OPTIONS = ("model", "unknown_gains", "noise_model", "equal_powers")
PRECISIONS = ("complex64", "complex128")

# Trials are drawn in blocks, each from its own key. Changing this changes every stored result.
_BLOCK_SIZE = 1000
_MAX_CELLS = 5_000_000  # Their tallies take half a gigabyte, in memory and in each checkpoint.


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A checked sweep. Its work is a row of blocks: by value, then by draw, then by trial."""

    scenario: Scenario | Sequence[Scenario]
    over: str
    values: Sequence[Any]
    methods: Mapping[str, Method]
    trials: int
    seed: int
    bound: str | Mapping[str, Any]
    precision: str

    def __post_init__(self) -> None:
        is_list = isinstance(self.scenario, (list, tuple))
        given: Any = self.scenario if is_list else [self.scenario]
        draws = max((check_scenario(scenario).draws for scenario in given), default=0)
        if np.array(self.values, object).ndim != 1 or not len(self.values):
            raise ValueError(f"the values of {self.over} are {self.values!r}; give a list of them")
        values = [v.item() if hasattr(v, "item") else v for v in self.values]
        object.__setattr__(self, "values", values)
        if is_list:
            _check_labels(given, self.over, values)
        object.__setattr__(self, "trials", whole_number("trials", self.trials, least=1))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, least=0))
        if self.seed >= 2**32:
            raise ValueError(f"seed is {self.seed}; it must be below 2**32")
        if (cells := draws * len(values) * max(len(self.methods), 1)) > _MAX_CELLS:
            raise ValueError(
                f"draws is {draws:,}, and each has a tally for every value and "
                f"method: {cells:,}, past the limit of {_MAX_CELLS:,}; ask for fewer draws"
            )
        if one_of("precision", self.precision, PRECISIONS) == "complex128":
            check_complex128(default_platform())
        self._check_bound()
        self.built_ins  # noqa: B018  # Made now, so that a mistake shows before any work is done.

    @functools.cached_property
    def points(self) -> list[Scenario]:
        """The scenario at each value."""
        if isinstance(self.scenario, Scenario):
            return [self.scenario.at(self.over, value) for value in self.values]
        return list(self.scenario)

    @contextlib.contextmanager
    def _naming(self, value: Any) -> Iterator[None]:
        """Say which of a list's scenarios is at fault."""
        try:
            yield
        except ValueError as error:
            if isinstance(self.scenario, Scenario):
                raise
            raise ValueError(f"where {self.over} is {value!r}: {error}") from None

    @property
    def bound_options(self) -> Mapping[str, Any]:
        """Those of `crb`."""
        if isinstance(self.bound, Mapping):
            return self.bound
        return {"model": one_of("bound", self.bound, MODELS)}

    def _check_bound(self) -> None:
        check_options("bound", self.bound_options, BOUND_OPTIONS)
        for point, value in zip(self.points, self.values, strict=True):
            with self._naming(value):
                kind, assumed = checked_bound(point.array, point.noise(), **self.bound_options)
                num_angles = math.prod(point.angles.shape[1:])
                check_identifiable(point.array, point.num_sources, num_angles, assumed)
                if kind == "uncorrelated" and np.tril(point.correlation, -1).any():
                    raise ValueError(
                        "bound is 'uncorrelated', but the sources are not; use 'stochastic'"
                    )

    @functools.cached_property
    def paddings(self) -> list[int | None]:
        """See `padding.paddings`."""
        return paddings(self.points, self.trials)

    @property
    def functions(self) -> dict[str, Any]:
        """The user's own methods."""
        return {name: method for name, method in self.methods.items() if callable(method)}

    @functools.cached_property
    def built_ins(self) -> list[dict[str, BuiltIn]]:
        """The other methods, at each value. Points that are alike share one dict."""
        made: dict[Any, dict[str, BuiltIn]] = {}
        listed, dtype = [], np.dtype(self.precision)
        for point, value, padding in zip(self.points, self.values, self.paddings, strict=True):
            # A count asks for a snapshot for each sensor, even for a dead one.
            counting = padding if point.num_snapshots >= (padding or 0) else None
            key = shape_of(point), padding, counting
            with self._naming(value), jax.enable_x64(dtype == np.complex128):
                if key not in made:
                    made[key] = {
                        name: checked_built_in(
                            name,
                            method,
                            point,
                            dtype,
                            counting if "count_sources" in method else padding,
                        )
                        for name, method in self.methods.items()
                        if not callable(method)
                    }
                _check_enough_to_count(made[key], point)
            listed.append(made[key])
        return listed

    @functools.cached_property
    def most_angles(self) -> int:
        """In a trial of any of the points."""
        return max(math.prod(point.angles.shape) for point in self.points)

    @property
    def blocks_per_draw(self) -> int:
        """How many blocks hold the trials of one value and one draw."""
        return -(-self.trials // _BLOCK_SIZE)

    @property
    def block_size(self) -> int:
        """How many trials each block computes. The last may keep fewer."""
        return -(-self.trials // self.blocks_per_draw)

    @functools.cached_property
    def draws_before(self) -> list[int]:
        """The draws of all the earlier values, at each value and at the end."""
        return [0, *itertools.accumulate(point.draws for point in self.points)]

    @property
    def num_blocks(self) -> int:
        """How many blocks the whole sweep has."""
        return self.draws_before[-1] * self.blocks_per_draw

    def locate(self, index: int) -> tuple[int, int, int]:
        """A block's value, its draw, and its place among that draw's blocks."""
        cell, block = divmod(index, self.blocks_per_draw)
        point = bisect.bisect_right(self.draws_before, cell) - 1
        return point, cell - self.draws_before[point], block

    def angles(self, place: tuple[int, int, int]) -> Any:
        """The true angles of the block at this place. Random ones are being drawn on the device."""
        law = self.points[place[0]].angles
        if not isinstance(law, RandomAngles):
            return law
        with jax.enable_x64(False):  # Both precisions then have the same scenes.
            key = angles_key(np.array([self.seed, *place[1:]], np.uint32))
            given = law.num_sources, law.limits, law.min_separation
            return random_angles(key, self.block_size, *given, period=law.period)

    def describe(self) -> dict[str, Any]:
        """The design as plain JSON values, which tell one sweep from another."""
        if isinstance(self.scenario, Scenario):
            described: dict[str, Any] = {"scenario": _describe_scenario(self.scenario)}
        else:
            described = {"scenarios": list(map(_describe_scenario, self.points))}
        described |= {
            "over": self.over,
            "values": self.values,
            "methods": [{"name": name, **_describe(m)} for name, m in self.methods.items()],
            "trials": self.trials,
            "seed": self.seed,
            "bound": self.bound,
            "precision": self.precision,
        }
        return json.loads(json.dumps(described, default=_as_plain))


def shape_of(scenario: Scenario) -> Hashable:
    """What scenarios must have in common to share a plan, and to be drawn in one batch."""
    array: Any = scenario.array
    sensors = (
        id(array) if isinstance(array, Manifold) else (array.positions.tobytes(), array.layout)
    )
    kinds = isinstance(scenario.angles, RandomAngles), scenario.noise_correlation is None
    elevation = None if scenario.elevation is None else float(scenario.elevation)
    return sensors, array.num_sensors, scenario.angles.shape, elevation, kinds


def _check_labels(scenarios: Sequence[Scenario], over: Any, values: list[Any]) -> None:
    if not isinstance(over, str) or not over.strip() or over in (*COLUMNS[1:], *TIMING_COLUMNS):
        raise ValueError(f"over is {over!r}; give a label that no column of the results has")
    if len(scenarios) != len(values):
        raise ValueError(
            f"there are {len(scenarios)} scenarios and {len(values)} values of {over}; give one "
            "value for each"
        )
    are_numbers = all(isinstance(x, (int, float)) and math.isfinite(x) for x in values)
    if not are_numbers and not all(isinstance(x, str) for x in values):
        raise ValueError(f"the values of {over} are {values!r}; give finite numbers, or names")
    own = {float(getattr(x, over)) for x in scenarios} if over in ("snr", "num_snapshots") else ()
    if len(own) == 1 < len(set(values)):
        warn(
            f"every scenario's {over} is {min(own):g}: beside a list of scenarios, the values are "
            f"only labels, so set {over} in each"
        )


def _check_enough_to_count(methods: dict[str, BuiltIn], scenario: Scenario) -> None:
    size = scenario.array.num_sensors
    for name, method in methods.items():
        if method.counts_with is not None and scenario.num_snapshots < size:
            raise ValueError(
                f"method {name!r} counts, which takes a snapshot for each of the {size} sensors, "
                f"but num_snapshots is {scenario.num_snapshots}"
            )


def _as_plain(value: Any) -> Any:
    if isinstance(value, (RandomAngles, RandomNoise)):
        return dataclasses.asdict(value)
    values = np.asarray(value)
    return (
        {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else values.tolist()
    )


def _describe_scenario(scenario: Scenario) -> dict[str, Any]:
    """A later setting is left out while it has its default, so that stored sweeps still match."""
    errors, shared = scenario.imperfections, scenario.noise_correlation
    laws = {"signal": scenario.signal, "noise_law": scenario.noise_law}
    return {
        **_describe_array(scenario),
        "angles": scenario.angles,
        "elevation": scenario.elevation,
        "snr": scenario.snr,
        "num_snapshots": scenario.num_snapshots,
        "noise_power": scenario.noise_power,
        "source_power": scenario.source_power,
        "correlation": scenario.correlation,
        **({"imperfections": errors.describe()} if errors else {}),
        **({} if shared is None else {"noise_correlation": shared}),
        **{name: law for name, law in laws.items() if law != "gaussian"},
    }


def _describe_array(scenario: Scenario) -> dict[str, Any]:
    array = scenario.array
    if not isinstance(array, Manifold):
        return {"positions": array.positions}
    # A function has no value to store, so its responses in a few directions stand for it.
    probes = np.transpose([np.linspace(low, high, 7)[1:-1] for low, high in array.limits])
    responses = np.asarray(steering(array, probes[:, 0] if array.is_linear else probes), complex)
    sampled = np.stack([responses.real, responses.imag]).round(3)
    return {"manifold": {"limits": array.limits, "steps": array.steps, "responses": sampled}}


def _describe(method: Method) -> dict[str, Any]:
    if not callable(method):
        return dict(method)
    function = getattr(method, "func", method)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = ""
    return {
        "function": getattr(function, "__qualname__", type(function).__qualname__),
        "source_sha256": hashlib.sha256(source.encode()).hexdigest(),
    }
