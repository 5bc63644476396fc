"""Match estimates to sources, and measure their errors: in JAX, or in NumPy for a sweep."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.checks import as_real, positive_number, true_or_false, warn_of_two_readings
from jaxdoa.likelihood.model import batch_shape
from jaxdoa.runtime.devices import namespace, own_transfers
from jaxdoa.shapes import Angles, FoundAngles

_MOST_ENUMERATED = 4  # Sources. Their 24 orders are tried faster than an assignment is solved.
_MOST_LIKELY_SOURCES = 16  # A longer axis is taken for trials, where the shape leaves it open.
_FAR = 1e6  # The squared distance of an estimate that is not finite.
_AS_PAIRS = "(azimuth, elevation) pairs; to say so, pass spherical=True"
_AS_TWO_SOURCES = "two sources of one angle each; to say so, pass spherical=False"


class Metric(NamedTuple):
    """How far apart directions of K angles are."""

    periods: tuple[float | None, ...]  # Of each angle; None for one that does not go round.
    is_spherical: bool = False

    def offsets(self, origin: Any, target: Any) -> Any:
        """Signed degrees ``(..., K)``; on the sphere, the great circle's split east and north."""
        xp = np if isinstance(origin, np.ndarray) and isinstance(target, np.ndarray) else jnp
        if self.is_spherical:
            return _along_great_circle(xp, origin, target)
        if not any(self.periods):
            return target - origin
        steps = (target[..., k] - origin[..., k] for k in range(len(self.periods)))
        pairs = zip(steps, self.periods, strict=True)
        return xp.stack([x - turn * xp.round(x / turn) if turn else x for x, turn in pairs], -1)


LINE, CIRCLE, SPHERE = Metric((None,)), Metric((360.0,)), Metric((360.0, None), True)


@own_transfers()
def matched_errors(
    angles: Angles, truth: Angles, period: Any = None, *, spherical: bool | None = None
) -> FoundAngles:
    """``angles - truth`` in the order of ``truth``, once each estimate is matched to a source.

    The matching has the least sum of squared errors, as in `sweep`. The result is differentiable
    in both arguments. A trial with an angle that is not finite is all NaN and has no gradient, so
    `jax.numpy.nanmean` leaves it out of a loss.

    Args:
        angles: The estimates, ``(..., L)``; or ``(..., L, K)`` for directions of K angles.
        truth: The sources, shaped likewise. The batch axes broadcast.
        period: Errors are taken modulo this: 360 for azimuths, or 180 to join a line's two
            endfires. For a `Manifold` of K parameters, give K of them, with None for a parameter
            that does not go round.
        spherical: True for ``(azimuth, elevation)`` pairs. Each error is then a step along the
            great circle, split into east and north, and its norm is the distance in degrees.
            A shape such as ``(3, 2)`` or ``(5, 3, 2)`` fits both pairs and two sources on a line;
            unless this says which, a warning tells how it was read.

    Returns:
        Signed degrees, shaped as the two arguments broadcast.

    >>> matched_errors([31.0, -9.5], [-10.0, 30.0]).tolist()
    [0.5, 1.0]
    >>> matched_errors([359.0], [2.0], period=360).tolist()
    [-3.0]
    """
    found, true = as_real("angles", angles), as_real("truth", truth)
    shapes = found.shape, true.shape
    metric, has_axis = _checked_metric(*shapes, period, spherical)
    if not has_axis:
        found, true = found[..., None], true[..., None]
    size = found.shape[-2:]
    if len(size) < 2 or size != true.shape[-2:] or size[1] != len(metric.periods) or not size[0]:
        wanted = f"(..., L, {len(metric.periods)})" if has_axis else "(..., L)"
        raise ValueError(
            f"angles have shape {shapes[0]} and the truth {shapes[1]}; pass both as {wanted}, "
            "with the same number of sources"
        )
    shape = batch_shape(angles=found.shape[:-2], truth=true.shape[:-2]) + size
    xp = namespace(found, true)  # NumPy needs no compilation.
    given = xp.broadcast_to(found, shape), xp.broadcast_to(true, shape)
    errors = _valid_errors(metric, *given, np) if xp is np else _traced_errors(metric, *given, jnp)
    return jnp.asarray(errors if has_axis else errors[..., 0])


def _checked_metric(
    found: tuple[int, ...], true: tuple[int, ...], period: Any, spherical: bool | None
) -> tuple[Metric, bool]:
    """And whether the arguments end in an axis of K angles."""
    is_each = isinstance(period, (tuple, list)) or np.ndim(period) > 0
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(period)):
        raise ValueError("period cannot be traced; make it static in jit")
    periods = tuple(
        None if x is None else positive_number("period", x)
        for x in (period if is_each else [period])
    )
    may_be_pairs = periods in ((None,), (360,)) and found[-2:] == true[-2:] and found[-1:] == (2,)
    if spherical is not None:
        spherical = true_or_false("spherical", spherical)
    elif may_be_pairs and len(found) > 1:
        has_batch, is_few = max(len(found), len(true)) > 2, found[-2] <= _MOST_LIKELY_SOURCES
        spherical = has_batch and is_few
        if has_batch or is_few:
            readings = (_AS_PAIRS, _AS_TWO_SOURCES) if spherical else (_AS_TWO_SOURCES, _AS_PAIRS)
            warn_of_two_readings("angles", found, *readings)
    if spherical and periods not in ((None,), (360,)):
        raise ValueError(f"period is {period!r}, but a sphere has its own; leave it out")
    return (SPHERE, True) if spherical else (Metric(periods), is_each)


def _valid_errors(metric: Metric, found: Any, truth: Any, xp: Any) -> Any:
    is_valid = (xp.isfinite(found) & xp.isfinite(truth)).all((-2, -1), keepdims=True)
    errors = errors_once_matched(metric, xp.where(is_valid, found, 0), xp.where(is_valid, truth, 0))
    return xp.where(is_valid, errors, np.nan)


_traced_errors = jax.jit(_valid_errors, static_argnums=(0, 3))


def errors_once_matched(metric: Metric, found: Any, truth: Any) -> Any:
    """``(..., L, K)``, for arguments of that rank which are both NumPy's or both JAX's."""
    xp = np if isinstance(found, np.ndarray) else jnp
    if metric == LINE:  # There the best matching keeps the order.
        places = truth.argsort(-2).argsort(-2)
        return xp.take_along_axis(xp.sort(found, -2), places, -2) - truth
    with np.errstate(invalid="ignore"):
        costs = (metric.offsets(truth[..., :, None, :], found[..., None, :, :]) ** 2).sum(-1)
        matches: Any = (
            best_matches(costs)
            if xp is np
            else _assign(metric, *jax.lax.stop_gradient((costs, found, truth)))
        )
        return metric.offsets(truth, xp.take_along_axis(found, matches[..., None], -2))


def best_matches(costs: np.ndarray) -> np.ndarray:
    """For each row of ``(..., L, C)``, a column of its own, with the least sum of costs."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only needed here.

    flat = np.nan_to_num(costs, nan=_FAR, posinf=_FAR).reshape(-1, *costs.shape[-2:])
    matches: np.ndarray = flat.argmin(-1)
    is_contested = (np.diff(np.sort(matches)) == 0).any(-1)
    for trial in np.flatnonzero(is_contested):
        matches[trial] = linear_sum_assignment(flat[trial])[1]
    return matches.reshape(costs.shape[:-1])


def _assign(metric: Metric, costs: Array, found: Array, truth: Array) -> Array:
    """For each source, which estimate is its own."""
    count, batch = costs.shape[-1], costs.shape[:-2]
    if count <= _MOST_ENUMERATED:
        orders = np.array(list(itertools.permutations(range(count))))
        return jnp.asarray(orders)[costs[..., np.arange(count)[None], orders].sum(-1).argmin(-1)]
    if len(metric.periods) == 1 and (period := metric.periods[0]):
        # On a circle the best matching keeps the order too, from one of L starts.
        order, places = ((x[..., 0] % period).argsort(-1) for x in (found, truth))
        shifted = order[..., (np.arange(count)[:, None] + np.arange(count)) % count]
        candidates = jnp.take_along_axis(shifted, places.argsort(-1)[..., None], -2)
        best = jnp.take_along_axis(costs, candidates, -1).sum(-2).argmin(-1)
        return jnp.take_along_axis(candidates, best[..., None, None], -1)[..., 0]
    from optax.assignment import hungarian_algorithm  # Slow to import, and only needed here.

    sources, estimates = jax.vmap(hungarian_algorithm)(costs.reshape(-1, count, count))
    return jnp.take_along_axis(estimates, sources.argsort(-1), -1).reshape(*batch, count)


def _along_great_circle(xp: Any, origin: Any, target: Any) -> Any:
    turn = xp.deg2rad(target[..., 0] - origin[..., 0])
    start, end = xp.deg2rad(origin[..., 1]), xp.deg2rad(target[..., 1])
    # In this form, directions that are close keep their digits.
    sag = 2 * xp.cos(end) * xp.sin(turn / 2) ** 2
    east, north = xp.cos(end) * xp.sin(turn), xp.sin(end - start) + xp.sin(start) * sag
    along, square = xp.cos(end - start) - xp.cos(start) * sag, east**2 + north**2
    is_in_line = square < xp.finfo(square.dtype).eps ** 2
    across = xp.sqrt(xp.where(is_in_line, 1, square))
    scale = xp.where(is_in_line, 1, xp.arctan2(across, along) / across)
    east = xp.where(is_in_line & (along < 0), np.pi, scale * east)  # Any way leads to the antipode.
    return xp.rad2deg(xp.stack([east, scale * north], -1))
