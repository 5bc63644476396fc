"""From estimates to errors, and from errors to a sweep's figures. All in float64 NumPy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.shapes import Angles, Shaped
from jaxdoa.status import Status

_NORMAL_QUANTILE = 1.959964  # For 95% intervals.
_COUNTED = (Status.OK, Status.UNRESOLVED, Status.NOT_CONVERGED, Status.INVALID_INPUT)
_WRONG_DEGREES = 8.0
# Checkpoints store these in this order, then each error's sum, and apart the count of wrong ones.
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


class _Fields(NamedTuple):
    value: float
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

    def _replace(self, /, **changes: Any) -> "Row":  # type: ignore[override]
        wrong_ok = changes.pop("wrong_ok", self.wrong_ok)
        row = super()._replace(**changes)
        row.wrong_ok = wrong_ok
        return row

    __replace__ = _replace  # For `copy.replace`.


COLUMNS = (*Row._fields, "wrong_ok")


def make_row(values: Mapping[str, Any]) -> Row:
    """From a value for each of `COLUMNS`."""
    row = Row(*(values[name] for name in Row._fields))
    row.wrong_ok = values.get("wrong_ok", np.nan)
    return row


def angle_errors(scenario: Scenario, angles: Angles) -> Shaped[np.ndarray, "... L"]:
    """Each source's distance in degrees from the estimate that is matched to it.

    The matching minimises the sum of squared distances. Azimuths wrap, and directions in two
    angles are compared along the great circle.
    """
    return np.linalg.norm(_error_vectors(scenario, angles), axis=-1)


def count_sums(scenario: Scenario) -> int:
    """The length of a `tally`."""
    return len(_SUMS) + int(scenario.angles.size) + 1


def tally(scenario: Scenario, angles: Any, status: Any, iterations: Any) -> np.ndarray:
    """Sums over a block of trials, which add up over blocks."""
    # Trials last, as NumPy sums slowly over a short last axis.
    errors = np.ascontiguousarray(np.moveaxis(_error_vectors(scenario, angles), 0, -1))
    is_finite = np.isfinite(errors).all((0, 1))
    status = np.where(is_finite, status, Status.INVALID_INPUT.value)
    is_finite &= status != Status.INVALID_INPUT.value
    errors = errors if is_finite.all() else errors[..., is_finite]
    squares = (errors**2).sum(1)
    square, is_ok = squares.mean(0), status[is_finite] == Status.OK.value
    truth = scenario.angles.reshape(scenario.num_sources, -1)
    gaps = np.linalg.norm(_offsets(scenario, truth[:, None], truth[None]), axis=-1)
    nearest = (gaps + np.diag(np.full(len(gaps), np.inf))).min(0)
    is_resolved = (squares < (nearest[:, None] / 2) ** 2).all(0) if len(gaps) > 1 else is_ok
    moments = [len(square), square.sum(), (square**2).sum(), square[is_ok].sum()]
    counts = [np.count_nonzero(status == kind.value) for kind in _COUNTED]
    others = [is_resolved.sum(), np.sum(iterations, dtype=float)]
    wrong = np.count_nonzero(is_ok & (squares > _WRONG_DEGREES**2).any(0))
    return np.array(
        [len(status), *moments, *others, *counts, *errors.sum(-1).ravel(), wrong], float
    )


def summarize(scenario: Scenario, value: float, method: str, sums: np.ndarray, bound: float) -> Row:
    """The figures for tallies ``(draws, count_sums)``."""
    by_draw = dict(zip(_SUMS, sums.T, strict=False))
    whole = {name: column.sum() for name, column in by_draw.items()}
    with np.errstate(invalid="ignore", divide="ignore"):
        finite = by_draw["finite"]
        mean = by_draw["square"] / finite
        variance = np.maximum(by_draw["fourth"] / finite - mean**2, 0) / (finite - 1)
        rmse = np.sqrt(mean).mean()
        spread = np.sqrt((variance / np.maximum(4 * mean, 1e-300)).sum()) / len(sums)
        mean_errors = sums[:, len(_SUMS) : -1].sum(0) / whole["finite"]
        rmse_ok = np.sqrt(by_draw["square_ok"] / by_draw["OK"])[by_draw["OK"] > 0]
        wrong_ok = sums[:, -1].sum() / whole["OK"]
    row = Row(
        value,
        method,
        int(whole["trials"]),
        float(rmse),
        float(np.maximum(rmse - _NORMAL_QUANTILE * spread, 0)),
        float(rmse + _NORMAL_QUANTILE * spread),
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
    row.wrong_ok = float(wrong_ok)
    return row


def _error_vectors(scenario: Scenario, angles: Any) -> np.ndarray:
    """``(..., L, K)``: from each source to its estimate."""
    angles, shape = np.asarray(angles, float), scenario.angles.shape
    if angles.shape[-len(shape) :] != shape:
        raise ValueError(f"the estimates have shape {angles.shape}; it must end in {shape}")
    truth = scenario.angles.reshape(shape[0], -1)
    found = angles.reshape(-1, *truth.shape)
    if scenario.array.is_linear and not isinstance(
        scenario.array, Manifold
    ):  # On a line, the best matching keeps the order.
        errors = np.sort(found, axis=1)[:, truth[:, 0].argsort().argsort()] - truth
    else:
        offsets = _offsets(scenario, truth[None, :, None], found[:, None])
        matches = _best_matches(np.nan_to_num((offsets**2).sum(-1), nan=1e6, posinf=1e6))
        errors = np.take_along_axis(offsets, matches[:, :, None, None], axis=2)[:, :, 0]
    return errors.reshape(angles.shape[: -len(shape)] + truth.shape)


def _best_matches(costs: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only needed here.

    matches: np.ndarray = costs.argmin(-1)
    is_contested = (np.sort(matches) != np.arange(matches.shape[1])).any(-1)
    for trial in np.flatnonzero(is_contested):
        matches[trial] = linear_sum_assignment(costs[trial])[1]
    return matches


def _offsets(scenario: Scenario, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Signed degrees; on the sphere, the great-circle distance split into east and north."""
    if isinstance(scenario.array, Manifold):
        is_round = np.ptp(scenario.array.limits, axis=1) == 360
        return np.where(is_round, (target - origin + 180) % 360 - 180, target - origin)
    if scenario.array.is_linear:
        return target - origin
    with np.errstate(invalid="ignore"):
        if origin.shape[-1] == 1:
            return (target - origin + 180) % 360 - 180
        turn = np.deg2rad(target[..., 0] - origin[..., 0])
        start, end = np.deg2rad(origin[..., 1]), np.deg2rad(target[..., 1])
        east = np.cos(end) * np.sin(turn)
        north = np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn)
        along = np.sin(start) * np.sin(end) + np.cos(start) * np.cos(end) * np.cos(turn)
    distance, bearing = np.arctan2(np.hypot(east, north), along), np.arctan2(north, east)
    return np.rad2deg(distance)[..., None] * np.stack([np.cos(bearing), np.sin(bearing)], -1)
