"""From estimates to errors, and from errors to a sweep's figures. All in float64 NumPy."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.matching import CIRCLE, LINE, SPHERE, Metric, errors_once_matched
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.swept_methods import Outcome
from jaxdoa.shapes import Angles, Shaped
from jaxdoa.status import Status

NORMAL_QUANTILE = 1.959964  # For 95% intervals.
_COUNTED = (Status.OK, Status.UNRESOLVED, Status.NOT_CONVERGED, Status.INVALID_INPUT)
_WRONG_DEGREES = 8.0  # The error that the status ok promises to make rare.
# Checkpoints store these in this order, and then each error's sum.
_SUMS = (
    "trials",
    "finite",
    "square",
    "fourth",
    "square_ok",
    "resolved",
    "iterations",
    *(status.name for status in _COUNTED),
)
# The last sums of a tally. A checkpoint keeps each under its own key, which an older one may lack.
COUNTS = ("count_right", "count_high", "count_low")
NAMED_SUMS = ("rms", "wrong", *COUNTS)
_ATTRIBUTES = ("wrong_ok", "mean_rms", *COUNTS)  # Of a row, beside the fields of its tuple.
TIMING_COLUMNS = ("batched_us", "alone_us", "iterations", "not_converged", "compile_s")


class _Fields(NamedTuple):
    value: Any
    method: str
    trials: int
    rmse: float
    """Over every trial that gave angles, whatever its status."""
    rmse_low: float
    rmse_high: float
    """The 95% confidence interval, from the variance of the squared errors."""
    rmse_ok: float
    """Over the trials whose status is ok."""
    bias: float
    """The root mean square, over the sources, of their mean errors."""
    resolution: float
    """The share of trials with each error under half the distance to the nearest other source."""
    failures: int
    """Trials whose status is not ok. The next three are its main kinds."""
    unresolved: int
    not_converged: int
    invalid: int
    """Trials that gave no angles: the only ones that the RMSE leaves out."""
    iterations: float
    bound: float
    """The root of the mean Cramér-Rao bound."""


class Row(_Fields):
    """One method's figures at one value of the swept parameter. Angles are in degrees.

    With random noise, the RMSE, its interval and the bound are means over the draws.
    """

    wrong_ok: float = np.nan
    """The share of the ok trials with a source over 8 degrees off. It is not in the tuple.

    NaN if none was ok, or if some were counted by a version that did not keep this.
    """

    mean_rms: float = np.nan
    """The mean over the trials of each one's RMS error, as papers on learning report it.

    Rare outliers weigh less in it than in ``rmse``. Like ``wrong_ok``, it is not in the tuple.
    """

    count_right: float = np.nan
    """The share of the trials whose sources were counted right; NaN if the method does not count.

    This and the next two are not in the tuple either. An invalid trial is in none of them.
    """
    count_high: float = np.nan
    count_low: float = np.nan

    def _replace(self, /, **changes: Any) -> "Row":  # type: ignore[override]
        attributes = {name: changes.pop(name, getattr(self, name)) for name in _ATTRIBUTES}
        return make_row(super()._replace(**changes)._asdict() | attributes)

    __replace__ = _replace  # For `copy.replace`.


COLUMNS = (*Row._fields, *_ATTRIBUTES)


def make_row(values: Mapping[str, Any]) -> Row:
    """From a value for each of `COLUMNS`."""
    row = Row(*(values[name] for name in Row._fields))
    vars(row).update({name: values.get(name, np.nan) for name in _ATTRIBUTES})
    return row


def angle_errors(scenario: Scenario, angles: Angles) -> Shaped[np.ndarray, "... L"]:
    """Each source's distance in degrees from the estimate that is matched to it.

    The matching minimises the sum of squared distances. Azimuths wrap, and directions in two
    angles are compared along the great circle. This is the size of `matched_errors`, in float64.

    Args:
        scenario: It gives the true angles, and the kind of array.
        angles: The estimates, with any batch axes.

    Returns:
        Degrees ``(..., L)``, in the order of the scenario's sources.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> angle_errors(scenario, [7.0, -3.5]).tolist()
    [0.5, 1.0]
    """
    return np.linalg.norm(_error_vectors(scenario, angles, scenario.fixed_angles()), axis=-1)


def count_sums(most_angles: int) -> int:
    """The length of a `tally`."""
    return len(_SUMS) + most_angles + len(NAMED_SUMS)


def tally(scenario: Scenario, truth: np.ndarray, outcome: Outcome, most_angles: int) -> np.ndarray:
    """Sums over a block of trials, which add up over blocks. Each may have its own ``truth``."""
    angles, status, iterations, found = outcome
    counted = [np.nan] * len(COUNTS)
    if found is not None:
        true = scenario.num_sources
        counted = [x.sum() for x in (found == true, found > true, (found >= 0) & (found < true))]
    if angles is None:
        sums = dict.fromkeys(_SUMS, np.nan) | {"trials": len(status), "iterations": 0}
        sums |= {kind.name: float(np.sum(status == kind.value)) for kind in _COUNTED}
        return np.array([*sums.values(), *[np.nan] * (most_angles + 2), *counted], float)
    # Trials last, as NumPy sums slowly over a short last axis.
    errors = np.ascontiguousarray(np.moveaxis(_error_vectors(scenario, angles, truth), 0, -1))
    is_finite = np.isfinite(errors).all((0, 1))
    status = np.where(is_finite, status, Status.INVALID_INPUT.value)
    is_finite &= status != Status.INVALID_INPUT.value
    errors = errors if is_finite.all() else errors[..., is_finite]
    squares = (errors**2).sum(1)
    square, is_ok = squares.mean(0), status[is_finite] == Status.OK.value
    nearest = _nearest_neighbours(scenario, truth)
    nearest = nearest[:, is_finite] if nearest.shape[1] == len(is_finite) else nearest
    is_resolved = (squares < (nearest / 2) ** 2).all(0) if len(nearest) > 1 else is_ok
    moments = [len(square), square.sum(), (square**2).sum(), square[is_ok].sum()]
    counts = [np.count_nonzero(status == kind.value) for kind in _COUNTED]
    others = [is_resolved.sum(), np.sum(iterations, dtype=float)]
    wrong = np.count_nonzero(is_ok & (squares > _WRONG_DEGREES**2).any(0))
    named, each = (np.sqrt(square).sum(), wrong, *counted), errors.sum(-1).ravel()
    spare = [0] * (most_angles - len(each))
    return np.array([len(status), *moments, *others, *counts, *each, *spare, *named], float)


def summarize(scenario: Scenario, value: Any, method: str, sums: np.ndarray, bound: float) -> Row:
    """The figures for tallies ``(draws, count_sums)``."""
    sums = sums[: scenario.draws]
    by_draw = dict(zip(_SUMS, sums.T, strict=False))
    by_draw |= zip(NAMED_SUMS, sums.T[-len(NAMED_SUMS) :], strict=True)
    whole = {name: column.sum() for name, column in by_draw.items()}
    with np.errstate(invalid="ignore", divide="ignore"):
        finite = by_draw["finite"]
        mean = by_draw["square"] / finite
        variance = np.maximum(by_draw["fourth"] / finite - mean**2, 0) / (finite - 1)
        rmse = np.sqrt(mean).mean()
        spread = np.sqrt((variance / np.maximum(4 * mean, 1e-300)).sum()) / len(sums)
        mean_errors = sums[:, len(_SUMS) : -len(NAMED_SUMS)].sum(0) / whole["finite"]
        rmse_ok = np.sqrt(by_draw["square_ok"] / by_draw["OK"])[by_draw["OK"] > 0]
        wrong_ok, mean_rms = whole["wrong"] / whole["OK"], (by_draw["rms"] / finite).mean()
    row = Row(
        value,
        method,
        int(whole["trials"]),
        float(rmse),
        float(np.maximum(rmse - NORMAL_QUANTILE * spread, 0)),
        float(rmse + NORMAL_QUANTILE * spread),
        float(rmse_ok.mean()) if len(rmse_ok) else np.nan,
        float(np.sqrt((mean_errors**2).sum() / scenario.num_sources)),
        float(whole["resolved"] / whole["trials"]),
        int(whole["trials"] - whole["OK"]),
        int(whole["UNRESOLVED"]),
        int(whole["NOT_CONVERGED"]),
        int(whole["INVALID_INPUT"]),
        float(whole["iterations"] / whole["trials"]),
        bound,
    )
    row.wrong_ok, row.mean_rms = float(wrong_ok), float(mean_rms)
    vars(row).update({name: float(whole[name] / whole["trials"]) for name in COUNTS})
    return row


def _metric(scenario: Scenario) -> Metric:
    array, period = scenario.array, getattr(scenario.angles, "period", None)
    if isinstance(array, Manifold):
        first, *others = (360.0 if high - low == 360 else None for low, high in array.limits)
        return Metric((period or first, *others))
    if len(scenario.angles.shape) > 1:
        return SPHERE
    return Metric((period,)) if period else LINE if array.is_linear else CIRCLE


def _as_directions(scenario: Scenario, angles: np.ndarray) -> np.ndarray:
    """``(trials, L, K)``."""
    return angles.reshape(-1, scenario.num_sources, math.prod(scenario.angles.shape[1:]))


def _error_vectors(scenario: Scenario, angles: Any, truth: np.ndarray) -> np.ndarray:
    """``(..., L, K)``: from each source to its estimate."""
    angles, shape = np.asarray(angles, float), scenario.angles.shape
    if angles.shape[-len(shape) :] != shape:
        raise ValueError(f"the estimates have shape {angles.shape}; it must end in {shape}")
    found, true = (_as_directions(scenario, x) for x in (angles, truth))
    errors = errors_once_matched(_metric(scenario), found, true)
    return errors.reshape(angles.shape[: -len(shape)] + found.shape[1:])


def _nearest_neighbours(scenario: Scenario, truth: np.ndarray) -> np.ndarray:
    """``(L, trials)`` or ``(L, 1)``: the distance from each source to the nearest other."""
    true = _as_directions(scenario, truth)
    gaps = np.linalg.norm(_metric(scenario).offsets(true[:, :, None], true[:, None]), axis=-1)
    return (gaps + np.diag(np.full(scenario.num_sources, np.inf))).min(1).T
