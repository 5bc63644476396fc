"""Scenario files: TOML that describes a sweep."""

import copy
import importlib.util
import os
import re
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from jaxdoa.arrays.descriptions import parse_array
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import Sensors
from jaxdoa.checks import closest, suggestion
from jaxdoa.files.positions import read_positions
from jaxdoa.files.responses import load_manifold
from jaxdoa.files.text import parse_number, read_text
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.imperfections import KINDS, Imperfections
from jaxdoa.montecarlo.published import Figure, Published, checked_published
from jaxdoa.montecarlo.scenario import PARAMETERS, RandomNoise, Scenario
from jaxdoa.montecarlo.swept_methods import OPTIONS

FORMAT_VERSION = 1

_SCENARIO = (
    "angles",
    "snr",
    "num_snapshots",
    "noise_power",
    "source_power",
    "correlation",
    "elevation",
    "imperfections",
    "noise_correlation",
    "signal",
    "noise_law",
)
_SENSORS = ("array", "positions", "manifold")
_DEFAULTS = {"trials": 1000, "seed": 0, "bound": "stochastic", "precision": "complex64"}
_KEYS = (
    "format_version",
    *_SENSORS,
    *_SCENARIO,
    "scenarios",
    "methods",
    *_DEFAULTS,
    "sweep",
    "published",
)
_WHOLE = (
    "format_version",
    "num_snapshots",
    "num_sources",
    "trials",
    "seed",
    "draws",
    "max_iterations",
)
_VERBATIM = ("name", "function", "positions", "manifold", "source", "knows")
_FLAGS = ("correlated", "unknown_gains", "equal_powers", "pooled")
_FLAGS_OR_MATRICES = ("noise_model", "noise_covariance", "count_sources")


def load_sweep(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A scenario file as the arguments of `jaxdoa.sweep`: ``sweep(**load_sweep(path))``.

    A method with ``function = "file.py:name"`` runs that file, so open only files that you trust.

    Args:
        path: The TOML file.

    Returns:
        A dict of those keywords, which have been checked.

    >>> load_sweep("examples/sweep.toml")["over"]
    'num_snapshots'
    """
    return read_scenario_file(path)[0]


def read_scenario_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Published | None]:
    """As `load_sweep`; and the published figures, if the file has any."""
    file = Path(path)
    text = read_text(file, limit=2**20, legacy="ascii")
    try:
        arguments = _arguments(content := _parsed(text), file.parent)
        Design(**arguments)
        published = _published(_tidied(content).get("published"), len(arguments["values"]))
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except RecursionError:
        raise ValueError(f"{file} is nested too deeply; no setting needs that") from None
    return arguments, published


def _parsed(text: str) -> dict[str, Any]:
    """Standard TOML, or else what editors and other habits make of it."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pass
    text = text.translate(str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2013", '"""\'\'-'))
    text = re.sub(r"=\s*(true|false)\b", lambda word: word[0].lower(), text, flags=re.IGNORECASE)
    text = re.sub(
        r"\[[-+\d\s.,eE]*;[-+\d\s.,;eE]*\]",
        lambda row: (
            re.sub(r"(?<=\d),(?=\d)", ".", row[0]).replace(";", ",")
            if not re.search(r",\D", row[0])
            else row[0]
        ),
        text,
    )
    text = re.sub(r"(?m)^(\s*\w+\s*=\s*[-+]?\d+),(\d{1,2}|\d{4,})\s*$", r"\1.\2", text)
    text = re.sub(
        r"(?<=[=,\[\s])([-+\d.][-+\d.eE]*[ijIJ])(?=\s*(?:[,\]#]|$))",
        r'"\1"',
        text,
        flags=re.MULTILINE,
    )
    title = re.match(r"\s*(\w+)[^=\[\n]*\n", text)
    if title and not closest(title[1], _KEYS):
        text = "\n" * title[0].count("\n") + text[title.end() :]
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"this is not TOML: {error}") from None


def _tidied_key(name: str) -> str:
    return re.sub("[- ]", "_", name.strip().lower())


def _tidied(value: Any, key: str = "") -> Any:
    """Lower the case of keys and words, and read numbers that were typed as text."""
    if isinstance(value, dict):
        keys = list(map(_tidied_key, value))
        for name in keys:
            if keys.count(name) > 1:
                raise ValueError(f"{name} is given twice; keep one")
        return {name: _tidied(item, name) for name, item in zip(keys, value.values(), strict=True)}
    if isinstance(value, list):
        return [_tidied(item, key) for item in value]
    if isinstance(value, str):
        if "\ufffd" in value:
            raise ValueError(f"{key} has letters in an unknown encoding; save the file as UTF-8")
        if key in _VERBATIM and (key != "positions" or parse_number(value) is None):
            return value
        word = value.strip().lower()
        number = parse_number(word)
        value = {"true": True, "false": False}.get(word, word) if number is None else number
    is_word = isinstance(value, (bool, int, float, str)) and key not in _FLAGS_OR_MATRICES
    if is_word and isinstance(value, bool) != (key in _FLAGS):
        raise ValueError(
            f"{key} is {value!r}; "
            + ("give true or false" if key in _FLAGS else "it cannot be true or false")
        )
    return (
        int(value) if key in _WHOLE and isinstance(value, float) and value.is_integer() else value
    )


def _check_keys(table: Any, allowed: Collection[str], place: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{place} is {table!r}; it must be a table with {', '.join(allowed)}")
    for key in table:
        if key not in allowed:
            is_misplaced = key in _KEYS and allowed is not _KEYS
            cure = "move it above the first [table]" if is_misplaced else suggestion(key, allowed)
            raise ValueError(f"{place} has an unknown key {key!r}; {cure}")
    return table


def _arguments(typed: dict[str, Any], folder: Path) -> dict[str, Any]:
    content = _tidied(typed)
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {content['format_version']!r}, but this jaxdoa reads "
            f"{FORMAT_VERSION}; upgrade it"
        )
    _check_keys(content, _KEYS, "the file")
    if "scenarios" in content:
        over, values = _labels(typed)
        scenario: Any = _scenarios(content, folder)
    else:
        swept = _check_keys(content.get("sweep", {}), PARAMETERS, "[sweep]")
        if len(swept) != 1:
            raise ValueError(f"[sweep] needs a list of values for one of {', '.join(PARAMETERS)}")
        ((over, values),), scenario = swept.items(), _scenario(content, folder)
    return {
        "scenario": scenario,
        "over": over,
        "values": values if isinstance(values, list) else [values],
        "methods": _methods(content.get("methods", ["phase2"]), folder),
        **{key: content.get(key, default) for key, default in _DEFAULTS.items()},
    }


def _labels(typed: dict[str, Any]) -> tuple[str, Any]:
    """The label of a list of scenarios and its values, which are the user's text and stay so."""
    swept = next((table for key, table in typed.items() if _tidied_key(key) == "sweep"), None)
    if not isinstance(swept, dict) or len(swept) != 1:
        raise ValueError("beside scenarios, [sweep] needs one label, with a value for each of them")
    ((label, values),) = swept.items()
    values = values if isinstance(values, list) else [values]
    numbers = [parse_number(x.strip()) if isinstance(x, str) else x for x in values]
    if any(isinstance(x, str) and "\ufffd" in x for x in (label, *values)):
        raise ValueError("[sweep] has letters in an unknown encoding; save the file as UTF-8")
    return label, numbers if all(isinstance(x, (int, float)) for x in numbers) else values


def _scenarios(content: dict[str, Any], folder: Path) -> list[Scenario]:
    """Each table replaces some of the file's own settings."""
    if not isinstance(tables := content["scenarios"], list):
        raise ValueError("scenarios must be a list of tables, with one for each value")
    scenarios = []
    for number, table in enumerate(tables, 1):
        own = _check_keys(table, (*_SENSORS, *_SCENARIO), f"scenario {number}")
        replaced = _SENSORS if own.keys() & _SENSORS else ()
        shared = {key: value for key, value in content.items() if key not in replaced}
        try:
            scenarios.append(_scenario(shared | own, folder))
        except ValueError as error:
            raise ValueError(f"scenario {number}: {error}") from None
    return scenarios


def _scenario(content: dict[str, Any], folder: Path) -> Scenario:
    if "angles" not in content:
        raise ValueError("angles is missing; give the sources' angles in degrees")
    settings = {key: copy.copy(content[key]) for key in _SCENARIO if key in content}
    if isinstance(law := settings["angles"], dict):
        _check_keys(law, ("num_sources", "limits", "min_separation", "period"), "angles")
        settings["angles"] = RandomAngles(law.pop("num_sources", None), **law)
    if isinstance(law := settings.get("noise_power"), dict):
        _check_keys(law, ("ratio", "draws", "seed"), "noise_power")
        settings["noise_power"] = RandomNoise(law.pop("ratio", None), **law)
    if "imperfections" in settings:
        keys = (*KINDS, "draws", "seed")
        settings["imperfections"] = Imperfections(
            **_check_keys(settings["imperfections"], keys, "imperfections")
        )
    return Scenario(_array(content, folder), **settings)


def _published(table: Any, num_values: int) -> Published | None:
    if table is None:
        return None
    table = dict(_check_keys(table, Published._fields, "[published]"))
    listed = table.get("figures", [])
    entries = listed if isinstance(listed, list) else [listed]
    table["figures"] = [_check_keys(x, Figure._fields, "an entry of figures") for x in entries]
    return checked_published(table, num_values)


def _array(content: dict[str, Any], folder: Path) -> Sensors:
    if sum(key in content for key in _SENSORS) != 1:
        raise ValueError('give either array, such as "ula:8:0.5", or positions, or a manifold')
    if "manifold" in content:
        return load_manifold(folder / str(content["manifold"]))
    if "array" in content:
        return parse_array(str(content["array"]))
    positions = content["positions"]
    if isinstance(positions, str):
        positions, unit, *_ = read_positions(folder / positions)
        if unit == "metres":
            raise ValueError("positions are given in metres, but a scenario's are in wavelengths")
    try:
        return SensorArray(positions)
    except (TypeError, ValueError) as error:
        raise ValueError(f"positions: {error}") from None


def _methods(entries: Any, folder: Path) -> dict[str, Any]:
    methods: dict[str, Any] = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        entry = {"method": entry} if isinstance(entry, str) else entry
        options = dict(_check_keys(entry, ("name", "function", *OPTIONS), "an entry of methods"))
        name = str(options.pop("name", options.get("function", options.get("method", "phase2"))))
        if name in methods:
            raise ValueError(f"two methods are called {name!r}; give each its own name")
        if "function" in options and len(options) > 1:
            raise ValueError(f"method {name!r} is a function, and takes no other options")
        methods[name] = (
            _function(str(options["function"]), folder) if "function" in options else options
        )
    if not methods:
        raise ValueError("methods is empty; name at least one")
    return methods


def _function(reference: str, folder: Path) -> Callable[..., Any]:
    name, _, attribute = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location(Path(name).stem, folder / name)
    if spec is None or spec.loader is None or not (folder / name).is_file():
        raise ValueError(f"function is {reference!r}; give FILE.py:NAME, beside the scenario file")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if not callable(function := getattr(module, attribute, None)):
        raise ValueError(f"function is {reference!r}, but {name} defines no {attribute}")
    return function
