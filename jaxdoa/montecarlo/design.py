"""Everything that decides a sweep's result: its scenario, its values, its methods and its seed."""

import dataclasses
import functools
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.steering import steering
from jaxdoa.checks import one_of, suggestion, whole_number
from jaxdoa.estimator import given_noise, make_plan
from jaxdoa.likelihood.bounds import MODELS, checked_bound, squared_distances
from jaxdoa.methods.record import Plan
from jaxdoa.montecarlo.angles import RandomAngles, random_angles
from jaxdoa.montecarlo.scenario import RandomNoise, Scenario, check_scenario
from jaxdoa.montecarlo.wishart import angles_key
from jaxdoa.noise.models import check_identifiable
from jaxdoa.noise.whitening import checked_noise_covariance
from jaxdoa.runtime.platforms import check_complex128, default_platform, in_best_precision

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
)
BOUND_OPTIONS = ("model", "unknown_gains", "noise_model", "equal_powers")
PRECISIONS = ("complex64", "complex128")

# Trials are drawn in blocks, each from its own key. Changing this changes every stored result.
_BLOCK_SIZE = 1000
_FEW_SCENES = 32  # One by one, their bounds take a hundredth of the time to compile a chunk's.
_MAX_CELLS = 5_000_000  # Their tallies take half a gigabyte, in memory and in each checkpoint.

Method = dict[str, Any] | Callable[..., Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A checked sweep. Its work is a row of blocks: by value, then by draw, then by trial."""

    scenario: Scenario
    over: str
    values: Sequence[float]
    methods: Mapping[str, Method]
    trials: int
    seed: int
    bound: str | Mapping[str, Any]
    precision: str

    def __post_init__(self) -> None:
        check_scenario(self.scenario)
        if np.array(self.values, object).ndim != 1 or not len(self.values):
            raise ValueError(f"the values of {self.over} are {self.values!r}; give a list of them")
        values = [v.item() if hasattr(v, "item") else v for v in self.values]
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "trials", whole_number("trials", self.trials, least=1))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, least=0))
        if self.seed >= 2**32:
            raise ValueError(f"seed is {self.seed}; it must be below 2**32")
        cells = self.scenario.draws * len(values) * max(len(self.methods), 1)
        if cells > _MAX_CELLS:
            raise ValueError(
                f"draws is {self.scenario.draws:,}, and each has a tally for every value and "
                f"method: {cells:,}, past the limit of {_MAX_CELLS:,}; ask for fewer draws"
            )
        if one_of("precision", self.precision, PRECISIONS) == "complex128":
            check_complex128(default_platform())
        self._check_bound()
        # Made now, so that a mistake shows before any work is done.
        self.points, self.plans  # noqa: B018

    @property
    def _bound_options(self) -> Mapping[str, Any]:
        """Those of `crb`."""
        if isinstance(self.bound, Mapping):
            return self.bound
        return {"model": one_of("bound", self.bound, MODELS)}

    def _check_bound(self) -> None:
        scenario = self.scenario
        _check_options("bound", self._bound_options, BOUND_OPTIONS)
        kind, assumed = checked_bound(scenario.array, scenario.noise(), **self._bound_options)
        num_angles = math.prod(scenario.angles.shape[1:])
        check_identifiable(scenario.array, scenario.num_sources, num_angles, assumed)
        if kind == "uncorrelated" and any(np.tril(x.correlation, -1).any() for x in self.points):
            raise ValueError("bound is 'uncorrelated', but the sources are not; use 'stochastic'")

    @functools.cached_property
    def points(self) -> list[Scenario]:
        """The scenario at each value."""
        return [self.scenario.at(self.over, value) for value in self.values]

    @functools.cached_property
    def plans(self) -> dict[str, Plan]:
        """The built-in methods' options, checked."""
        with jax.enable_x64(self.precision == "complex128"):
            return {
                name: self._plan(name, method)
                for name, method in self.methods.items()
                if not callable(method)
            }

    def _plan(self, name: str, options: dict[str, Any]) -> Plan:
        _check_options(f"method {name!r}", options, OPTIONS)
        scenario, options = self.scenario, options_at(options, self.scenario, 0)
        noise = options.pop("noise_covariance")
        settings = scenario.array, scenario.num_sources, np.dtype(self.precision)
        plan = make_plan(*settings, elevation=scenario.elevation, **options)
        if (
            noise is not None
            and checked_noise_covariance(noise, scenario.array.num_sensors).ndim > 2
        ):
            raise ValueError(
                f"method {name!r} has a batch as its noise_covariance; give one matrix"
            )
        return plan if noise is None else given_noise(plan)

    @property
    def blocks_per_draw(self) -> int:
        """How many blocks hold the trials of one value and one draw."""
        return -(-self.trials // _BLOCK_SIZE)

    @property
    def block_size(self) -> int:
        """How many trials each block computes. The last may keep fewer."""
        return -(-self.trials // self.blocks_per_draw)

    @property
    def num_blocks(self) -> int:
        """How many blocks the whole sweep has."""
        return len(self.values) * self.scenario.draws * self.blocks_per_draw

    def locate(self, index: int) -> tuple[int, int, int]:
        """A block's value, its draw, and its place among that draw's blocks."""
        cell, block = divmod(index, self.blocks_per_draw)
        return *divmod(cell, self.scenario.draws), block

    def bounds(self) -> list[float]:
        """The root of the mean bound at each value, averaged over draws, in double precision."""
        points, draws = self.points, range(self.scenario.draws)
        if not isinstance(self.scenario.angles, RandomAngles):
            angles = np.array([point.angles for point in points])[:, None]
            return np.sqrt(self._mean_bounds(points, draws, angles)).mean(-1).tolist()

        def over_scenes(point: int, draw: int) -> float:
            """The scenes of a draw's first block stand for all of them."""
            angles = np.asarray(self.angles((point, draw, 0)), float)[None]
            return np.sqrt(self._mean_bounds([points[point]], [draw], angles).mean())

        return [float(np.mean([over_scenes(p, d) for d in draws])) for p in range(len(points))]

    def _mean_bounds(
        self, points: list[Scenario], draws: Sequence[int], angles: np.ndarray
    ) -> np.ndarray:
        """Squared degrees, by point and by draw or scene, as means over the sources."""
        array, elevation = self.scenario.array, self.scenario.elevation
        sources = np.array(
            [[point.source_covariance(d) for d in draws] for point in points], complex
        )
        noise = np.array([[point.noise(d) for d in draws] for point in points])
        snapshots = np.array([[point.num_snapshots] for point in points])
        # With the further axis, M draws of the noise cannot pass for a matrix.
        scenes: Any = (
            angles[:, :, None],
            sources[:, :, None],
            noise[:, :, None],
            snapshots[:, :, None],
        )
        if any(point.noise_correlation is not None for point in points):
            scenes += (np.array([point.noise_correlation for point in points])[:, None, None],)
        shape = np.broadcast_shapes(*(part.shape[:2] for part in scenes))

        def bounds_of(*scenes: Any) -> np.ndarray:
            given: Any = array, *scenes[:4], elevation, *scenes[4:]
            return np.asarray(squared_distances(*given, **self._bound_options))

        with in_best_precision():
            if math.prod(shape) > _FEW_SCENES:
                variances = bounds_of(*scenes)
            else:
                parts = [np.broadcast_to(part, shape + part.shape[2:]) for part in scenes]
                places = np.ndindex(shape)
                variances = np.array([bounds_of(*(x[at][None] for x in parts)) for at in places])
        return variances.reshape(*shape, self.scenario.num_sources, -1).sum(-1).mean(-1)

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
        scenario, errors = self.scenario, self.scenario.imperfections
        shared = scenario.noise_correlation
        described = {
            "scenario": {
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
            },
            "over": self.over,
            "values": self.values,
            "methods": [{"name": name, **_describe(m)} for name, m in self.methods.items()],
            "trials": self.trials,
            "seed": self.seed,
            "bound": self.bound,
            "precision": self.precision,
        }
        return json.loads(json.dumps(described, default=_as_plain))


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


def options_at(options: Mapping[str, Any], scenario: Scenario, draw: int) -> dict[str, Any]:
    """A built-in method's options, with the scenario's own Q where ``noise_covariance`` is true."""
    noise = options.get("noise_covariance")
    if isinstance(noise, bool):
        noise = scenario.noise_covariance(draw) if noise else None
    return {**options, "noise_covariance": noise}


def called_for(function: Callable[..., Any], scenario: Scenario) -> Callable[[Any], Any]:
    """A method as a function of covariances alone, with what its signature asks of the scenario."""
    known = {"num_snapshots": scenario.num_snapshots, "elevation": scenario.elevation}
    try:
        listed = list(inspect.signature(function).parameters.values())[3:]
    except (TypeError, ValueError):  # It is compiled, and has no signature.
        listed = []
    asked = {
        x.name: known[x.name]
        for x in listed
        if x.name in known
        and x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
        and x.name not in getattr(function, "keywords", ())  # What a partial has set stays set.
        and (known[x.name] is not None or x.default is x.empty)
    }
    return lambda cov: function(cov, scenario.array, scenario.num_sources, **asked)


def _as_plain(value: Any) -> Any:
    if isinstance(value, (RandomAngles, RandomNoise)):
        return dataclasses.asdict(value)
    values = np.asarray(value)
    return (
        {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else values.tolist()
    )


def _check_options(owner: str, options: Iterable[str], allowed: Sequence[str]) -> None:
    for key in options:
        if key not in allowed:
            raise ValueError(f"{owner} has no option {key!r}; {suggestion(key, allowed)}")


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
