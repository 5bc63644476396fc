"""The columns of a table that say where the sensors are.

If a table has both lengths and degrees, the lengths are used, unless they have no unit and
contradict the degrees. Lengths that look like degrees get a warning.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxdoa.arrays.geodesy import local_positions
from jaxdoa.files.cells import is_counting
from jaxdoa.files.headings import ANGLES, LABELS, LENGTHS, UNITS, Unit, parse_headings
from jaxdoa.files.phasors import in_radians
from jaxdoa.files.table import Column, Table, quoted

_AXES = (("x", "east"), ("y", "north"), ("z", "height", "elevation", "depth"))
NEEDED = (*sum(_AXES, ()), *ANGLES, "latitude", "longitude", "radius")
RELEVANT = (*sum(_AXES, ()), "gain", "phase", "real", "imag", "delay", "polarity", "active", "dip")

_AGREEMENT = 0.02  # Of the array's width.
_PART = r"(\d+\.?\d*)"
_SEXAGESIMAL = re.compile(
    rf"""([-+]?){_PART}(?:[°º˚D: ] ?(?:{_PART}(?:[′'’M: ] ?(?:{_PART}[″"”'′]*)?)?)?)?"""
)
_FAR_FROM_ZERO = 10  # Spreads. Positions in metres are seldom so far from their origin.
_SAME_DEGREES = 1e-4  # Columns x and y this near to the longitude and latitude only repeat them.


class Coordinates(NamedTuple):
    """A row for each of the table's."""

    values: np.ndarray  # Lengths; or latitude, longitude and height.
    unit: str | None  # "metres", "wavelengths" or "degrees", if the table says which.
    columns: list[Column]
    in_words: str  # Of the unit as it was written.


def upright(table: Table) -> Table:
    """Turned, if its rows are the axes."""
    if len(table.lines) > 4 or len(table.columns) < 3:
        return table
    names = [heading.name for heading in parse_headings(table.columns[0].cells)]
    axes = names[names[0] in LABELS :]
    is_sideways = axes and set(axes) <= {*sum(_AXES, ()), "latitude", "longitude"}
    return table.transposed() if is_sideways and len(set(axes)) == len(axes) else table


def coordinates_in(table: Table) -> Coordinates:
    """By the headings; or, with none that name an axis, every column of numbers in turn."""
    flat = [table.find(*names) for names in _AXES[:2]]
    names = {column.name for column in table.columns}
    on_earth = _geographic(table) if {"latitude", "longitude"} <= names else None
    if on_earth and not any(flat):
        return on_earth
    if not all(flat) and names & {"radius", *(() if any(flat) else ANGLES)}:
        return _polar(table)
    if not any(flat) and not table.find("z"):
        return _unnamed(table)
    local = _cartesian(table, flat)
    return _either(table, local, on_earth) if on_earth else local


def looks_like_degrees(values: np.ndarray) -> bool:
    """Whether the first two columns could be places that are close together on the Earth."""
    if values.ndim < 2 or values.shape[1] < 2:
        return False
    sizes, spreads = abs(values[:, :2]).max(0), np.ptp(values[:, :2], axis=0)
    return bool(sizes.min() <= 90 and _FAR_FROM_ZERO * spreads.max() < sizes.max() <= 360)


def _unnamed(table: Table) -> Coordinates:
    columns = table.data()
    is_numbered = all(column.heading.text.isdecimal() for column in columns)
    if table.has_header and len(columns) > 1 and not is_numbered:
        raise _unnamed_error(table)
    values = table.reals(columns)
    is_counted = columns[0].cells[0].isdecimal() and is_counting(columns[0].cells)
    if is_counted and len(values) > 2 and 1 < len(columns) < 4 and (values[:, 1:] % 1).any():
        table.warn("the first column was taken as x; if it numbers the rows, add a header")
    return _in_unit(values, [table.unit_of(columns[0], "position")] * len(columns), columns)


def _cartesian(table: Table, flat: list[Column | None]) -> Coordinates:
    height = table.find(*_AXES[2])
    if height and height.name == "elevation" and _is_an_angle(table, height):
        height = table.find("depth")
    axes = [*flat, height]
    units = {column: table.unit_of(column, "position") for column in axes if column}
    if flat[0] and "easting" in flat[0].heading.text.lower():  # Map grids are in metres.
        units = {column: unit or UNITS["m"] for column, unit in units.items()}
    if height and height.name != "z" and len({x and x.kind for x in units.values()}) > 1:
        if {unit for column, unit in units.items() if column != height} == {UNITS["m"]}:
            units[height] = units[height] or UNITS["m"]
        elif not height.varies:
            del units[height]
    columns, others = list(units), [x for x in table.columns if x.name is None and x.varies]
    for column in columns:  # "x0 (m)" numbers its axis, but "x (0.1 mm)" scales it.
        is_scaled = re.search(r"(?i)(?<![xyz_])\d|\d[a-z]", column.heading.text)
        if is_scaled and column.heading.unit and column.heading.number is not None:
            raise ValueError(f"{table.path}: the unit of {quoted([column])} is not understood")
    if len({unit and unit.kind for unit in units.values()}) > 1 or (len(columns) == 1 and others):
        raise _unnamed_error(table)
    values = table.reals(columns) * [column.heading.sign for column in columns]
    found = _in_unit(values, list(units.values()), columns)
    if len(columns) == 1:
        return found
    places = [axis for axis, column in enumerate(axes) if column in units]
    return found._replace(values=found.values @ np.eye(places[-1] + 1)[places])


def _is_an_angle(table: Table, elevation: Column) -> bool:
    """With no unit, it is one beside an azimuth; but a seismometer's azimuth goes with its dip."""
    names, unit = {column.name for column in table.columns}, elevation.heading.unit
    return unit.kind not in LENGTHS if unit else bool(names & {*ANGLES}) and "dip" not in names


def _polar(table: Table) -> Coordinates:
    """A radius and an azimuth, and perhaps a height or an angle of elevation."""
    radius, third = table.find("radius"), table.find(*_AXES[2])
    turns = [column for column in table.columns if column.name in ANGLES]
    if not radius or len(turns) != 1:  # Theta and phi have no one meaning.
        raise _unnamed_error(table)
    is_sphere = third and third.name == "elevation" and _is_an_angle(table, third)
    found = _cartesian(table, [radius, None])
    azimuths = in_radians(table, turns, "angle")[:, 0]
    azimuths = np.pi / 2 - azimuths if turns[0].name == "bearing" else azimuths
    radii, heights = found.values[:, 0], found.values[:, 2:]
    if third and is_sphere:
        raised = in_radians(table, [*turns, third], "angle")[:, 1]
        radii, heights = radii * np.cos(raised), radii * np.sin(raised)
    values = np.column_stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights])
    return found._replace(values=values, columns=[radius, *turns, *filter(None, [third])])


def _unnamed_error(table: Table) -> ValueError:
    return ValueError(
        f"{table.path} has the columns {quoted(table.columns)}; name the coordinates x, y and z, "
        "radius and azimuth, or latitude and longitude, and give a unit for all of them or for none"
    )


def _in_unit(values: np.ndarray, units: list[Unit | None], columns: list[Column]) -> Coordinates:
    known = [unit for unit in units if unit]
    if not known:
        return Coordinates(values, None, columns, "with no unit")
    return Coordinates(
        values * [unit.size for unit in known],
        "metres" if known[0].kind == "length" else "wavelengths",
        columns,
        "in " + " and ".join(dict.fromkeys(unit.name for unit in known)),
    )


def _geographic(table: Table) -> Coordinates:
    (latitudes, first), (longitudes, second) = (
        _degrees(table, *kind) for kind in (("latitude", "NS"), ("longitude", "EW"))
    )
    heights, columns = np.zeros(len(latitudes)), first + second
    height = table.find("height", "elevation", "z", "depth")
    if height and (all(height.cells) or height.varies):
        size = (table.unit_of(height, "height") or UNITS["m"]).size * height.heading.sign
        heights, columns = table.reals([height])[:, 0] * size, [*columns, height]
    values = np.column_stack([latitudes, longitudes, heights])
    return Coordinates(values, "degrees", columns, "in degrees")


def _degrees(table: Table, name: str, hemispheres: str) -> tuple[np.ndarray, list[Column]]:
    """From one column, or from degrees, minutes, seconds and a hemisphere in several."""
    parts = [x for x in table.columns if x.name == name]
    parts = [x for x in parts if x.heading.unit and x.heading.unit.name in ("minutes", "seconds")]
    after = (x for before, x in itertools.pairwise(table.columns) if before.name == name)
    letters = [x for x in after if {cell.upper() for cell in x.cells} <= set(hemispheres)][:1]
    rest = table._replace(columns=[x for x in table.columns if x not in parts + letters])
    if not (whole := rest.find(name)):
        raise ValueError(f"{table.path} needs a column of the {name} in degrees")
    written = [_sexagesimal(cell, hemispheres) for cell in whole.cells]
    plain = whole._replace(cells=tuple(cell for cell, _ in written))
    sizes = abs(table.in_degrees(whole, table.reals([plain])[:, 0]))
    sizes += sum(abs(table.in_degrees(x, table.reals([x])[:, 0])) for x in parts)
    is_negative = np.array([cell.lstrip("'").startswith(("-", "–")) for cell in plain.cells])
    sides = [side for _, side in written] if not letters else letters[0].cells
    is_named = np.array(
        [x.upper() == hemispheres[1] or (not x and whole.heading.sign < 0) for x in sides]
    )
    if (is_negative & ~is_named & np.array(sides, bool)).any():
        raise ValueError(
            f"{table.path}: {quoted([whole])} has a minus sign beside {hemispheres[0]}"
        )
    if (is_negative & is_named).any():
        table.warn(
            f"{quoted([whole])} has minus signs as well, which were taken as {hemispheres[1]}"
        )
    return np.where(is_negative | is_named, -sizes, sizes), [whole, *parts, *letters]


def _sexagesimal(cell: str, hemispheres: str) -> tuple[str, str]:
    """``40°30′N`` as ``40.5`` and ``N``. Anything else is left to be read as a number."""
    text, side = cell.upper().replace(",", "."), ""
    if match := re.fullmatch(rf"([{hemispheres}]?) ?(.*?) ?([{hemispheres}]?)", text):
        text, side = match[2], match[1] + match[3]
    parts = _SEXAGESIMAL.fullmatch(text)
    if not parts or len(side) > 1 or (not side and text == parts[1] + parts[2]):
        return cell, ""
    degrees, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
    if max(minutes, seconds) > 60:
        return cell, ""
    return f"{parts[1]}{degrees + minutes / 60 + seconds / 3600:.12f}", side


def _either(table: Table, local: Coordinates, on_earth: Coordinates) -> Coordinates:
    """Of lengths and degrees in one table: the lengths, unless they contradict the degrees."""
    metres = local_positions(table.path, on_earth.values)[:, :2]
    if not (width := np.ptp(metres, axis=0).max()) or local.values.shape[1] < 2:
        return local
    lengths = local.values[:, :2]
    if abs(lengths - lengths.mean(0) - metres).max() <= _AGREEMENT * width:
        return local
    used, unused = (local, on_earth) if local.unit else (on_earth, local)
    if not np.allclose(lengths, on_earth.values[:, 1::-1], rtol=0, atol=_SAME_DEGREES):
        kept, left = quoted(used.columns[:2]), quoted(unused.columns[:2])
        table.warn(f"{left} disagree with {kept}, which were used")
    return used
