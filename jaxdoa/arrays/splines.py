"""Cubic splines through a table of measured responses."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdoa.checks import as_array, concrete, finite_numbers

CLOSING_GAP = 1.5  # Widest cells. Angles that stop less than this short of a turn go all round.
_ROUNDING_DEGREES = 1e-6  # A table's last angle may be its first again, computed another way.


def fit_spline(angles: Any, responses: Any) -> tuple[tuple[np.ndarray, ...], Any]:
    """Each parameter's knots, and the coefficients in each cell, highest power first.

    The coefficients are linear in the responses, which may therefore be traced.
    """
    responses = as_array("responses", responses)
    known = concrete(responses)
    xp: Any = jnp if known is None or not isinstance(responses, np.ndarray) else np
    points, values = finite_numbers("angles", angles), xp.asarray(responses) + 0j
    if points.ndim not in (1, 2) or values.ndim != 2 or len(points) != len(values):
        raise ValueError(
            f"the table has angles of shape {points.shape} and responses of shape {values.shape}; "
            "pass (G,) or (G, K), and (G, M): a row for each direction"
        )
    if known is not None and not np.isfinite(known).all():
        raise ValueError("the table holds a NaN or an infinity; leave that direction out")
    if known is not None and not np.any(known, axis=1).all():
        raise ValueError("a row of the table is all zeros; leave that direction out")
    points = points.reshape(len(points), -1)
    axes = [np.unique(column) for column in points.T]
    shape = tuple(map(len, axes))
    if min(shape) < 4 or not np.prod(shape) == len(np.unique(points, axis=0)) == len(points):
        raise ValueError(
            "the table's angles must fill a grid, with each direction once and at least four "
            "values of each angle"
        )
    if np.ptp(axes[0]) > 360 + _ROUNDING_DEGREES:
        raise ValueError("the table's angles span more than 360 degrees; give each direction once")
    table = values[np.lexsort(points.T[::-1])].reshape(*shape, -1)
    is_round = 360 - np.ptp(axes[0]) < CLOSING_GAP * np.diff(axes[0]).max()
    if is_round:  # The first direction comes again as the last.
        kept = int((axes[0] < axes[0][0] + 360 - _ROUNDING_DEGREES).sum())
        axes[0] = np.append(axes[0][:kept], axes[0][0] + 360)
        table = xp.concatenate([table[:kept], table[:1]])
    table = _phased_alike(xp, table, is_round)
    for index, knots in enumerate(axes):
        weights = _spline_weights(knots, is_round and index == 0)
        options = {"precision": "highest"} if xp is jnp else {}
        table = xp.moveaxis(
            xp.tensordot(weights, table, (2, index), **options), (1, 0), (index, -2)
        )
    return tuple(axes), table


def _spline_weights(knots: np.ndarray, is_round: bool) -> np.ndarray:
    """``(4, cells, knots)``: what each value adds to each coefficient."""
    from scipy.interpolate import CubicSpline  # Slow to import, and only needed here.

    units = np.eye(len(knots))
    if is_round:
        units[-1] = units[0]
    return CubicSpline(knots, units, bc_type="periodic" if is_round else "not-a-knot").c


def _phased_alike(xp: Any, table: Any, is_round: bool) -> Any:
    """Turn each direction's response to the phase of its neighbour's, so that it varies slowly."""
    for axis in range(table.ndim - 1):
        lines = xp.moveaxis(table, axis, 0)
        overlaps = (lines[1:] * lines[:-1].conj()).sum(-1)
        # Later axes must not undo earlier ones, which have left one phase free for each line.
        overlaps = overlaps.sum(tuple(range(1, axis + 1)), keepdims=True)
        turns = xp.cumsum(xp.concatenate([0 * overlaps[:1].real, xp.angle(overlaps)]), axis=0)
        if is_round and axis == 0:  # Spread what is left over the circle, so that it closes.
            shares = np.linspace(0, 1, len(turns)).reshape(-1, *[1] * (turns.ndim - 1))
            turns = turns - shares * xp.angle(xp.exp(1j * turns[-1:]))
        table = xp.moveaxis(lines * xp.exp(-1j * turns)[..., None], 0, axis)
    return table
