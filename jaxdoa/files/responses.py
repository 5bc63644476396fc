"""Tables of an array's measured response in each direction."""

import os
from pathlib import Path

import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.files.headings import ANGLES
from jaxdoa.files.phasors import Phasors, cartesian, polar
from jaxdoa.files.table import Column, Table, parse_table, quoted
from jaxdoa.files.text import read_text

_ANGLES = (*ANGLES, "elevation")
_PARTS = ("real", "imag", "gain", "phase")
# So many directions within a turn's worth of radians are an unlikely table in degrees.
_MANY_ROWS, _MOST_RADIANS = 8, 6.3


def load_manifold(path: str | os.PathLike[str]) -> Manifold:
    """Measured responses: a row a direction, with its one or two angles and then each sensor's.

    An arc across zero, written as 300 to 359 and 0 to 60, has limits that run on past 360.

    Args:
        path: A text table.

    Returns:
        A `Manifold` of splines through the table.

    >>> load_manifold("responses.txt").num_sensors
    5
    """
    table = parse_table(Path(path), read_text(Path(path)), (*_ANGLES, *_PARTS, "frequency"))
    directions = _direction_columns(table)
    others = [x for x in table.data() if x not in directions and x.name != "frequency"]
    responses, used = _responses(table, others) if others else (Phasors(np.zeros((0, 0)), []), [])
    if not np.iscomplexobj(responses.values) or responses.values.shape[1] < 2:
        raise ValueError(
            f"{table.path} needs an angle in degrees on each line, and then each sensor's "
            "response: as 0.9+0.1j, or in columns named like re1,im1 or gain1,phase1_deg"
        )
    directions = directions[:1] + [column for column in directions[1:] if column.varies]
    rest = table._replace(columns=[x for x in table.columns if x not in used])
    rest.account_for(directions, ("frequency", "delay"))
    angles = [_angles(table, column) for column in directions]
    try:
        return Manifold.from_table(
            np.column_stack([_unwrapped(angles[0]), *angles[1:]]),
            responses.values[:, responses.order],
        )
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from None


def _direction_columns(table: Table) -> list[Column]:
    """The first angle, and the elevation if there is one. Unnamed, it is the first column."""
    named = [x for x in table.columns if x.name in _ANGLES and x.heading.number is None]
    first = [column for column in named if column.name != "elevation"]
    if len(first) > 1 or len(named) > 2:
        raise ValueError(
            f"{table.path} has the angles {quoted(named)}; keep one, or two that are named "
            "azimuth and elevation"
        )
    return first + [column for column in named if column not in first] or table.data()[:1]


def _angles(table: Table, column: Column) -> np.ndarray:
    written = table.numbers([column])[:, 0]
    if written.imag.any():
        raise ValueError(f"{table.path} needs an angle in degrees at the start of each line")
    is_small = abs(written).max() < _MOST_RADIANS and len(written) > _MANY_ROWS
    if is_small and not table.unit_of(column, "angle"):
        table.warn(
            "the angles were taken as degrees; if they are radians, add (rad) to the heading"
        )
    degrees = table.in_degrees(column, written.real)
    return (90 - degrees) % 360 if column.name == "bearing" else degrees


def _responses(table: Table, columns: list[Column]) -> tuple[Phasors, list[Column]]:
    parts = [column for column in columns if column.name in _PARTS]
    phases = [column for column in parts if column.name == "phase"]
    if phases:
        sizes = [x for x in columns if x.name == "gain"] or [x for x in columns if x not in phases]
        return polar(table, sizes, phases), sizes + phases
    is_paired = {column.name for column in parts} == {"real", "imag"} and len(parts) > 2
    used = parts if is_paired else columns
    return cartesian(table, used), used


def _unwrapped(azimuths: np.ndarray) -> np.ndarray:
    """An arc across 0, written as 300 to 359 and 0 to 60, runs on past 360."""
    known = np.unique(azimuths)
    gaps = np.diff(known, append=known[0] + 360)
    if gaps[-1] >= gaps.max() / 3 or len(known) < 2 or gaps.max() < 3 * np.median(gaps):
        return azimuths
    return np.where(azimuths <= known[gaps.argmax()], azimuths + 360, azimuths)
