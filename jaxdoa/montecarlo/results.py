"""A sweep's folder: ``results.json``, ``results.csv`` and, until it ends, ``checkpoint.json``."""

import functools
import importlib.metadata
import itertools
import json
import math
import os
import platform
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.files.atomic import write_atomically
from jaxdoa.files.output import to_csv, to_json
from jaxdoa.files.text import read_text
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.fingerprints import ARGUMENT, is_whole_in_its_source
from jaxdoa.montecarlo.statistics import COLUMNS, COUNTS, NAMED_SUMS, Row, make_row

FORMAT_VERSION = 1
RESULTS, TABLE, CHECKPOINT = "results.json", "results.csv", "checkpoint.json"
GAUSSIAN = "Gaussian"  # How the name begins of a bound that does not hold for a scenario's laws.


class SweepResult(NamedTuple):
    """What a sweep measured, and what it was."""

    rows: list[Row]
    """One for each value and method, by value."""
    design: dict[str, Any]
    """The scenario, the swept parameter and its values, the methods, the trials and the seed."""
    versions: dict[str, str]

    def column(self, method: str, name: str = "rmse") -> np.ndarray:
        """One field of a method's rows, for each swept value."""
        rows = [row for row in self.rows if row.method == method]
        if not rows or name not in COLUMNS:
            raise ValueError(
                f"there is no {name!r} of {method!r}; the methods are "
                f"{[m['name'] for m in self.design['methods']]}, and the fields {COLUMNS}"
            )
        return np.array([getattr(row, name) for row in rows])


def has_counts(result: SweepResult) -> bool:
    """Whether any of its methods counted the sources."""
    return not all(math.isnan(row.count_right) for row in result.rows)


def bound_names(design: dict[str, Any]) -> list[str]:
    """What the bound is at each value of a result's design."""
    model = design["bound"]
    if isinstance(model, dict):
        model = "uncorrelated" if model.get("equal_powers") else model.get("model", "stochastic")
    # A design names only the laws that are not Gaussian. Unknown waveforms may have any law.
    laws = {"noise_law"} if model == "deterministic" else {"noise_law", "signal"}
    scenarios = design.get("scenarios") or [design["scenario"]] * len(design["values"])
    return [f"{GAUSSIAN} " * bool(laws & set(x)) + f"CRB ({model})" for x in scenarios]


def library_versions() -> dict[str, str]:
    """The versions that a result depends on."""
    return dict(_versions())


@functools.cache  # Looking them up takes as long as thousands of trials.
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("jaxdoa", "jax", "jaxlib", "numpy"):
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


def load_results(path: str | os.PathLike[str]) -> SweepResult:
    """Open a finished sweep.

    Args:
        path: Its folder, or its ``results.json``.

    Returns:
        The `SweepResult` that `sweep` returned.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> _ = jaxdoa.sweep(scenario, "snr", [10], ["phase2"], 100, out="done", progress=False)
    >>> load_results("done").rows[0].trials
    100
    """
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    stored = _read(file, "rows")
    try:
        # JSON has no infinity, so a singular bound is stored as null, like any NaN.
        rows = [
            make_row(
                {
                    k: (math.inf if k == "bound" else math.nan) if v is None else v
                    for k, v in row.items()
                }
            )
            for row in stored["rows"]
        ]
        return SweepResult(rows, stored["design"], stored["versions"])
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{file} is damaged ({error!r}); run the sweep again") from None


def save_results(folder: Path, result: SweepResult, fingerprints: dict[str, str]) -> None:
    """The JSON goes last but for the checkpoint's removal, so a kill at any point is resumable."""
    columns = [name for name in COLUMNS if name not in COUNTS or has_counts(result)]
    rows = [{name: getattr(row, name) for name in columns} for row in result.rows]
    names = bound_names(result.design)
    if any(GAUSSIAN in name for name in names):
        for index, row in enumerate(rows):
            row["bound_name"] = names[index // len(result.design["methods"])]
    header = [result.design["over"], *list(rows[0])[1:]]
    write_atomically(folder / TABLE, to_csv(header, (list(row.values()) for row in rows)))
    _write(folder / RESULTS, result.design, {"rows": rows, "fingerprints": fingerprints}, indent=1)
    (folder / CHECKPOINT).unlink(missing_ok=True)


def save_checkpoint(
    folder: Path, design: dict[str, Any], fingerprints: dict[str, str], done: int, sums: np.ndarray
) -> None:
    """Python prints floats so that they read back exactly."""
    listed, named = _parts(sums)
    content = {"blocks_done": done, "sums": listed, **named}
    _write(folder / CHECKPOINT, design, content | {"fingerprints": fingerprints}, indent=None)


def claim_folder(
    folder: Path, sweep: Design, fingerprints: dict[str, str], sums: np.ndarray
) -> int | None:
    """Refuse another sweep's folder. Fill ``sums`` and return the blocks done; None if all are."""
    design = sweep.describe()
    stored = {
        name: _read(folder / name, content)
        for name, content in ((RESULTS, "rows"), (CHECKPOINT, "sums"))
        if (folder / name).exists()
    }
    for file, content in stored.items():
        changes = _changes(content, fingerprints)
        # Any other change starts the sweep again, unless it would only be read back.
        if file != RESULTS or sweep.functions:
            changes = [name for name in changes if name.startswith(ARGUMENT)]
        if differing := _differences(content["design"], design) or changes:
            raise ValueError(
                f"{folder} holds the results of another sweep, which differs in "
                f"{', '.join(differing)}; choose another folder, or move that one away"
            )
    if CHECKPOINT in stored and (doubt := _doubt(stored[CHECKPOINT], sweep, fingerprints)):
        names = (folder / f"checkpoint.{number}.json" for number in itertools.count(1))
        aside = (folder / CHECKPOINT).rename(next(name for name in names if not name.exists()))
        warnings.warn(
            f"the sweep starts again, because {doubt}; its checkpoint is kept as {aside}",
            stacklevel=4,
        )
        return 0
    if CHECKPOINT in stored:
        try:
            content = stored[CHECKPOINT]
            listed, named = _parts(sums)
            listed[...] = np.array(content["sums"], float).reshape(listed.shape)
            for name, part in named.items():  # Without it, it is known only where no trial has run.
                part[...] = np.array(content.get(name, np.where(listed[..., 0], np.nan, 0)), float)
            return int(content["blocks_done"])
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{folder / CHECKPOINT} is damaged; delete it to start over") from None
    if RESULTS in stored:
        return None
    if (folder / TABLE).exists():
        raise ValueError(f"{folder} holds a {TABLE} of unknown origin; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    save_checkpoint(folder, design, {}, 0, sums)
    return 0


def _parts(sums: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Views of tallies, as a checkpoint stores them."""
    start = sums.shape[-1] - len(NAMED_SUMS)
    return sums[..., :start], {name: sums[..., at] for at, name in enumerate(NAMED_SUMS, start)}


def _changes(stored: dict[str, Any], fingerprints: dict[str, str]) -> list[str]:
    old = stored.get("fingerprints")
    old = old if isinstance(old, dict) else {}
    return [name for name, digest in fingerprints.items() if old.get(name, digest) != digest]


def _doubt(checkpoint: dict[str, Any], sweep: Design, fingerprints: dict[str, str]) -> str | None:
    """Why the trials that were run may not be this sweep's, though its design is the same."""
    if changes := _changes(checkpoint, fingerprints):
        return f"these have changed since it was stopped: {', '.join(changes)}"
    if "fingerprints" not in checkpoint and checkpoint.get("blocks_done"):
        for name, method in sweep.methods.items():
            if callable(method) and not is_whole_in_its_source(method):
                return f"an older jaxdoa kept no record of the values in method {name!r}"
    return None


def _differences(old: Any, new: dict[str, Any]) -> list[str]:
    if not isinstance(old, dict):
        return ["everything"]
    names = [name for name in old | new if old.get(name) != new.get(name) and name != "scenario"]
    return names + (_differences(old.get("scenario"), new["scenario"]) if "scenario" in new else [])


def _write(file: Path, design: dict[str, Any], content: dict[str, Any], indent: int | None) -> None:
    head = {"format_version": FORMAT_VERSION, "versions": library_versions(), "design": design}
    write_atomically(file, (to_json(head | content, indent) + "\n").encode())


def _read(file: Path, content: str) -> dict[str, Any]:
    text = read_text(file, limit=2**30, legacy="ascii")
    if "\ufffd" in text:
        raise ValueError(f"{file} has letters in an unknown encoding; save it as UTF-8")
    try:
        stored = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{file} is not JSON ({error}); move it away") from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{file} has format {version}, from a newer jaxdoa; upgrade to open it")
    if version != FORMAT_VERSION or not {"design", content} <= set(stored):
        raise ValueError(f"{file} was not written by a jaxdoa sweep; move it away")
    return stored
