"""Sensor positions, from files and from short descriptions."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdoa.arrays.geometries import coprime, nested, uca, ula, ura
from jaxdoa.arrays.layout import shared_places
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.checks import positive_number
from jaxdoa.files import geometry_xml
from jaxdoa.files.cells import is_word, number_in
from jaxdoa.files.coordinates import RELEVANT, coordinates_in, looks_like_degrees, upright
from jaxdoa.files.geodesy import local_positions
from jaxdoa.files.rows import Wanted, rows_for, station_codes
from jaxdoa.files.stations import Instrument, StationCode, instrument_gains, matching
from jaxdoa.files.table import Table, quoted, read_table
from jaxdoa.files.text import parse_number, read_text
from jaxdoa.shapes import Shaped

MAX_SENSORS = 1024  # A longer table is nearly always samples, given by mistake.


class Geometry(NamedTuple):
    """Where the sensors are."""

    positions: np.ndarray
    unit: str | None  # "metres" or "wavelengths", if the file says which.
    origin: str  # Where they came from, in words.
    matched_by: str | None = None  # "station", or "file" for a recording's own: tied to channels.
    gains: np.ndarray | None = None  # From the stations' polarities and sensitivities.


def load_positions(path: str | os.PathLike[str]) -> Shaped[np.ndarray, "M [D]"]:
    """Positions from a text table with a row for each sensor, acoular's XML, or StationXML.

    A header may name the columns x, y and z in any order. If it gives a unit of length, as in
    ``x (mm)``, the result is in metres; otherwise the numbers are as written. Latitudes and
    longitudes become metres east, north and up. Rows that are numbered by a column ``channel``
    come in that order.

    Args:
        path: The file.

    >>> load_positions("microphones.csv")[0].round(3).tolist()
    [0.023, 0.023]
    """
    return read_positions(Path(path)).positions


def read_positions(path: Path, wanted: Wanted | None = None) -> Geometry:
    """If the file names its sensors, those of the ``wanted`` recording."""
    geometry = _read(path, wanted or Wanted())
    if len(pairs := shared_places(geometry.positions)):
        others = f", as do {len(pairs) - 1} more pairs" * (len(pairs) > 1)
        warnings.warn(
            f"{path}: sensors {pairs[0, 0]} and {pairs[0, 1]} (counting from 0) share a place"
            f"{others}; a MIMO radar's virtual antennas may, but otherwise correct the positions",
            stacklevel=3,
        )
    return geometry


def _read(path: Path, wanted: Wanted) -> Geometry:
    if not (text := read_text(path)).lstrip().startswith("<"):
        return _from_table(upright(read_table(path)), wanted)
    root = geometry_xml.parse_xml(path, text)
    if root.tag != "FDSNStationXML":
        return Geometry(geometry_xml.microphones(path, root), "metres", f"{path.name}, in metres")
    sites = geometry_xml.sites(path, root)
    codes, places, epochs, instruments = zip(*sites, strict=True)
    listed = (f"{x.network or ''}.{x.station}" for x in codes if x.channel is None)
    stations = wanted.stations or list(dict.fromkeys(listed))
    rows = matching(path, stations, wanted.time, codes, epochs, np.array(places))
    gains = _gains(path, wanted, [(codes[row], instruments[row]) for row in rows])
    origin, matched_by = f"{path.name}, in degrees", "station" if wanted.stations else None
    return Geometry(
        local_positions(path, np.array(places)[rows]), "metres", origin, matched_by, gains
    )


def _from_table(table: Table, wanted: Wanted) -> Geometry:
    values, unit, columns, in_words = coordinates_in(table)
    rows, gains, used = rows_for(table, values, wanted, are_places=True), None, list(columns)
    if rows.is_by_station:
        listed = list(zip(station_codes(table, wanted.stations), _instruments(table), strict=True))
        gains = _gains(table.path, wanted, [listed[row] for row in rows.order])
        used += [x for x in table.columns if x.name in ("dip", "gain") and not x.heading.unit]
    table.account_for(used, set(RELEVANT) - ({"x", "y"} if unit == "degrees" else set()))
    values = values[rows.order]
    is_named = any(column.name for column in columns)
    if unit == "degrees":
        values, unit = local_positions(table.path, values), "metres"
    elif not is_named and (len(values) == 1 or len(values) <= 3 < values.shape[1]):
        values = values.T
    elif (
        not (is_named or unit) and is_word(table.columns[0].cells[0]) and looks_like_degrees(values)
    ):
        table.warn("the numbers were taken as lengths; if they are degrees, add a header")
    if values.shape[1] > 3 or not 2 <= len(values) <= MAX_SENSORS:
        raise ValueError(
            f"{table.path} has {len(values)} rows of {values.shape[1]} numbers; positions need a "
            f"row for each of 2 to {MAX_SENSORS} sensors, and at most 3 columns or a header 'x,y,z'"
        )
    names = quoted(columns) if table.has_header else ", ".join("xyz"[: values.shape[1]])
    origin = f"{names} {'of' if table.has_header else 'with no header in'} {table.path.name}"
    positions = values[:, 0] if values.shape[1] == 1 else values
    matched_by = "station" if rows.is_by_station else None
    return Geometry(positions, unit, f"{origin}, {in_words}", matched_by, gains)


def _instruments(table: Table) -> list[Instrument]:
    """From the columns that a station service gives for each channel."""

    def reals(name: str) -> list[float | None]:
        column = table.find(name)
        cells = column.cells if column and not (name == "gain" and column.heading.unit) else ()
        numbers = map(number_in, cells or [""] * len(table.lines))
        return [x if isinstance(x, float) and np.isfinite(x) else None for x in numbers]

    units = column.cells if (column := table.find("unit")) else [""] * len(table.lines)
    return list(map(Instrument, reals("azimuth"), reals("dip"), reals("gain"), units))


def _gains(
    path: Path, wanted: Wanted, rows: list[tuple[StationCode, Instrument]]
) -> np.ndarray | None:
    if not wanted.stations:
        return None
    # Another component's row gives the station's place, but says nothing of this instrument.
    instruments = [
        instrument if code.channel in (None, StationCode.of(station).channel) else Instrument()
        for station, (code, instrument) in zip(wanted.stations, rows, strict=True)
    ]
    gains, notes = instrument_gains(wanted.stations, instruments)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=4)
    return gains


def parse_array(description: str) -> SensorArray:
    """``ula:N[:SPACING]``, ``uca:N:RADIUS``, ``ura:ROWS:COLS[:SPACING]``, or a sparse line.

    Those are ``nested:A:B[:SPACING]`` and ``coprime:P:Q[:SPACING]``.
    """
    kind, *fields = (field.strip() for field in description.lower().split(":"))
    if kind == "ura" and fields:
        fields[:1] = fields[0].split("x")
    counts = {"ula": 1, "uca": 1, "ura": 2, "nested": 2, "coprime": 2}.get(kind, 0)
    lengths = [parse_number(field.replace(",", ".")) for field in fields[counts:]]
    if (
        not counts
        or not counts + (kind == "uca") <= len(fields) <= counts + 1
        or not all(field.isdecimal() for field in fields[:counts])
        or not all(isinstance(length, float) for length in lengths)
    ):
        raise ValueError(
            f"the array {description!r} is not of the form ula:N:SPACING, uca:N:RADIUS, "
            "ura:ROWS:COLS:SPACING, nested:INNER:OUTER:SPACING or coprime:P:Q:SPACING"
        )
    sizes = [int(field) for field in fields[:counts]]
    is_sparse = kind in ("nested", "coprime")
    if (sum(sizes) if is_sparse else np.prod(sizes, dtype=float)) > MAX_SENSORS:
        raise ValueError(
            f"the array {description!r} has more than {MAX_SENSORS} sensors, the limit"
        )
    if is_sparse:
        unit = positive_number("spacing", next(iter(lengths), 0.5))
        return SensorArray((nested if kind == "nested" else coprime)(*sizes).positions * 2 * unit)
    return {"ula": ula, "uca": uca, "ura": ura}[kind](*sizes, *lengths)  # type: ignore[operator]
