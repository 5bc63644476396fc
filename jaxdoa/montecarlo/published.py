"""A sweep's results beside published figures, in the measure that their authors used."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.checks import one_of, positive_number, true_or_false, whole_number
from jaxdoa.montecarlo.results import SweepResult
from jaxdoa.montecarlo.statistics import NORMAL_QUANTILE, Row

MEASURES = {
    "rmse": "RMSE in degrees",
    "mse_radians": "Mean squared error in square radians",
    "mean_rms": "Mean of the trials' RMS errors, in degrees",
}


class Figure(NamedTuple):
    """What was published for a method. If the sweep has one of that name, it checks the set-up."""

    name: str
    value: float


class Published(NamedTuple):
    """The table ``[published]`` of a scenario file."""

    source: str = "Published"
    knows: str = ""  # What their method is told, or has learnt.
    measure: str = "rmse"
    pooled: bool = False  # Whether a figure is over all the values together.
    trials: int | None = None  # Theirs, for each value.
    figures: Sequence[Figure] = ()


class Comparison(NamedTuple):
    """One of the sweep's methods beside a published figure, or with none, beside the bound."""

    value: Any  # None for all the values together.
    method: str
    ours: float
    low: float
    high: float
    beside: str
    figure: float
    verdict: str


def checked_published(table: dict[str, Any], num_values: int) -> Published:
    """From a file's table, whose keys are known."""
    if any(len(entry) < len(Figure._fields) for entry in table["figures"]):
        raise ValueError("each of the published figures needs a name and a value")
    figures = [
        Figure(str(x["name"]), positive_number("value", x["value"])) for x in table["figures"]
    ]
    published = Published(**table)._replace(figures=figures)
    one_of("measure", published.measure, MEASURES)
    if published.trials is not None:
        whole_number("the published trials", published.trials, least=1)
    if not true_or_false("pooled", published.pooled) and figures and num_values > 1:
        raise ValueError(
            f"a published figure is for one value, but the sweep has {num_values}; remove "
            "[published], or set pooled = true in it if the figure is over them all"
        )
    return published


def comparisons(result: SweepResult, published: Published) -> Iterator[Comparison]:
    """Each method beside the figure of its own name, or else beside those of other methods."""
    names = [method["name"] for method in result.design["methods"]]
    rivals = [figure for figure in published.figures if figure.name not in names]
    groups = [[row] for row in result.rows]
    if published.pooled:
        groups = [[row for row in result.rows if row.method == name] for name in names]
    for rows in groups:
        mean, margin, their_margin = _mean_and_margins(rows, published)
        ours = [_shown(x, published) for x in (mean, max(mean - margin, 0), mean + margin)]
        bound = float(np.mean([row.bound**2 for row in rows]))
        start: Any = None if published.pooled else rows[0].value, rows[0].method, *ours
        checks = [figure for figure in published.figures if figure.name == rows[0].method]
        if not checks + rivals:
            bound = (
                math.sqrt(bound) if published.measure == "mean_rms" else _shown(bound, published)
            )
            yield Comparison._make((*start, "bound", bound, ""))
        # Our scatter tells of theirs only where the method is the same.
        reach = math.hypot(margin, their_margin) if checks else margin
        low, high = (_shown(x, published) for x in (max(mean - reach, 0), mean + reach))
        for name, value in checks or rivals:
            verdict = "we lose" if value < low else "we win" if value > high else "level"
            if checks:
                verdict = "agrees" if verdict == "level" else "differs"
            verdict = verdict if math.isfinite(reach) else "too few trials"
            yield Comparison._make((*start, name, value, verdict))


def _mean_and_margins(rows: list[Row], published: Published) -> tuple[float, float, float]:
    """Of the squared or the RMS error: its mean, and the 95% margins of our trials and theirs."""
    rmse, high, rms, trials = np.array(
        [(row.rmse, row.rmse_high, row.mean_rms, row.trials) for row in rows]
    ).T
    means, margins = rmse**2, 2 * rmse * (high - rmse)
    if published.measure == "mean_rms":
        means, margins = rms, NORMAL_QUANTILE * np.sqrt(np.maximum(rmse**2 - rms**2, 0) / trials)
    # Our values share their random numbers, so their margins may add up. Theirs are independent.
    theirs = np.sqrt((margins**2 * trials).sum() / (published.trials or np.inf)) / len(rows)
    return float(means.mean()), float(margins.mean()), float(theirs)


def _shown(mean: Any, published: Published) -> float:
    if published.measure == "rmse":
        return math.sqrt(mean)
    return float(mean) * (math.radians(1) ** 2 if published.measure == "mse_radians" else 1)


def knowledge(method: dict[str, Any]) -> str:
    """What a method of a result's design is told of the scenes."""
    if "function" in method:
        return "whatever its function assumes"
    name, model = method.get("method", "phase2"), method.get("noise_model", "unequal")
    is_equal = model == "equal" or name in ("music", "minnorm")
    facts = {
        "the sector": method.get("sector") is not None,
        "that the sources are uncorrelated": (
            name in ("phase1", "phase2", "ml", "sbl", "coarray") and not method.get("correlated")
        ),
        "that their powers are equal": method.get("equal_powers"),
        "the noise's covariance": (is_told := method.get("noise_covariance") not in (None, False)),
        "that the noise is equal": is_equal and not is_told,
        "which sensors share noise": model not in ("equal", "unequal"),
    }
    return ", ".join(["the number of sources", *(fact for fact, holds in facts.items() if holds)])
