"""Sensor positions from files."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdoa.arrays.geodesy import from_earth_centred, local_positions
from jaxdoa.arrays.instruments import Instrument, instrument_gains
from jaxdoa.arrays.layout import shared_places
from jaxdoa.files import geometry_xml
from jaxdoa.files.cells import is_word, number_in
from jaxdoa.files.coordinates import NEEDED, RELEVANT, coordinates_in, looks_like_degrees, upright
from jaxdoa.files.rows import MAX_SENSORS, Wanted, check_length, rows_for, station_codes
from jaxdoa.files.stations import StationCode, matching
from jaxdoa.files.table import Table, parse_table, quoted
from jaxdoa.files.text import read_text
from jaxdoa.notes import warn
from jaxdoa.shapes import Shaped

_ROOM = 15  # Metres. Coordinates within a room may look like degrees, and seldom are.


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
    longitudes, and Earth-centred coordinates, become metres east, north and up; a radius and an
    azimuth become x and y. Rows that are numbered by a column ``channel`` come in that order.

    Args:
        path: The file.

    Returns:
        A NumPy array with a row for each sensor.

    >>> load_positions("microphones.csv")[0].round(3).tolist()
    [0.023, 0.023]
    """
    return read_positions(Path(path)).positions


def read_positions(path: Path, wanted: Wanted | None = None) -> Geometry:
    """If the file names its sensors, those of the ``wanted`` recording."""
    geometry = _read(path, wanted or Wanted())
    if len(pairs := shared_places(geometry.positions)):
        others = f", as do {len(pairs) - 1} more pairs" * (len(pairs) > 1)
        warn(
            f"{path}: sensors {pairs[0, 0]} and {pairs[0, 1]} (counting from 0) share a place"
            f"{others}; a MIMO radar's virtual antennas may, but otherwise correct the positions",
            stacklevel=3,
        )
    return geometry


def _read(path: Path, wanted: Wanted) -> Geometry:
    check_length(path, text := read_text(path), wanted)
    if not text.lstrip().startswith("<"):
        return _from_table(upright(parse_table(path, text, NEEDED)), wanted)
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
    elif unit != "wavelengths" and (local := from_earth_centred(values)) is not None:
        values, unit, in_words = local, "metres", "from the Earth's centre"
    elif not columns[0].heading.unit and looks_like_degrees(values):
        is_list = not (is_named or unit) and is_word(table.columns[0].cells[0])
        if is_list or abs(values[:, :2]).max() > _ROOM:
            table.warn("taken as lengths; if these are degrees, head them latitude and longitude")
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
        warn(f"{path}: {note}", stacklevel=4)
    return gains
