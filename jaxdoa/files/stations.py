"""Seismic stations: their codes, and what their instruments do to the sign and size of a wave."""

import datetime
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

Epoch = tuple[float, float]  # Seconds since 1970.

_ALIGNED = 0.9  # The cosine of 26 degrees, beyond which two components record different motions.
_PREFIXES = {"NM": ("M", 1e-9), "UM": ("M", 1e-6), "MM": ("M", 1e-3), "CM": ("M", 1e-2)}
_PREFIXES |= {"HPA": ("PA", 100), "KPA": ("PA", 1e3), "MBAR": ("PA", 100)}


class StationCode(NamedTuple):
    """In capitals. A part that is None was not given, and matches any."""

    network: str | None
    station: str
    location: str | None = None
    channel: str | None = None

    @classmethod
    def of(cls, text: str, stations: Collection[str] = ()) -> "StationCode":
        """From ``NET.STA.LOC.CHA``, or as much of it as starts with NET or one of ``stations``."""
        parts = text.upper().split(".")[:4]
        if len(parts) == 1 or (len(parts) < 4 and parts[0] in stations):
            parts.insert(0, "")
        code = cls(parts[0] or None, parts[1])
        for name, part in zip(cls._fields[2:], parts[2:], strict=False):
            code = code.with_part(name, part)
        return code

    def with_part(self, name: str, text: str) -> "StationCode":
        """A blank location is written in several ways, and spreadsheets turn 01 into 1."""
        text = text.upper().strip(" -")
        if name == "location":
            return self._replace(location=text.zfill(2) if text.isdecimal() else text)
        return self._replace(**{name: text or None})  # type: ignore[arg-type]


class Instrument(NamedTuple):
    """One channel's, as StationXML describes it."""

    azimuth: float | None = None  # Clockwise from north.
    dip: float | None = None  # Down from the horizontal: -90 if positive counts are upwards.
    sensitivity: float | None = None  # Counts for each of its input's units.
    units: str = ""
    poles: tuple[complex, ...] = ()


def matching(
    path: Path,
    stations: Sequence[str],
    time: float | None,
    codes: Sequence[StationCode],
    epochs: Sequence[Epoch],
    values: np.ndarray,
) -> list[int]:
    """For each ``NET.STA.LOC.CHA``, the row that has the most of that code at that time."""
    found = []
    for station in stations:
        own = StationCode.of(station)
        rows = [
            row
            for row, code in enumerate(codes)
            if code.station == own.station
            and (code.network == own.network or None in (code.network, own.network))
            and (time is None or epochs[row][0] <= time < epochs[row][1])
        ]
        for part in (2, 3):
            same, general = ([x for x in rows if codes[x][part] == y] for y in (own[part], None))
            rows = same or general or rows
        if len(np.unique(values[rows], axis=0)) != 1:
            fault = "more than one position or gain" if rows else "no position"
            raise ValueError(f"{path} has {fault} for {station} at the time of the recording")
        found.append(rows[0])
    return found


def seconds_of(date: str | None, default: float) -> float:
    """Since 1970, of a date in ISO 8601; the default for anything else."""
    try:
        time = datetime.datetime.fromisoformat((date or "").strip())
    except ValueError:
        return default
    return time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()


def instrument_gains(
    stations: Sequence[str], instruments: Sequence[Instrument]
) -> tuple[np.ndarray | None, list[str]]:
    """What makes the channels alike, if they differ; and notes on what cannot be made so."""
    signs, notes = _polarities(stations, instruments)
    sizes, kinds = np.ones(len(signs)), set()
    lacking = [x for x, own in zip(stations, instruments, strict=True) if not own.sensitivity]
    if not lacking:
        for row, own in enumerate(instruments):
            head, slash, rest = own.units.upper().partition("/")
            head, size = _PREFIXES.get(head, (head, 1))
            sizes[row] = (own.sensitivity or 1) / size
            kinds.add(head + slash + rest)
    elif len(lacking) < len(stations):
        notes.append(f"{lacking[0]} has no sensitivity, so no station's was applied")
    if len(kinds - {""}) > 1 or len({own.poles for own in instruments} - {()}) > 1:
        notes.append(
            "the stations' instruments differ in their units or poles, and so in phase, which was "
            "not corrected; remove their responses first, or keep to a band where they agree"
        )
    gains = signs * sizes / np.median(abs(sizes))
    return (None if (gains == gains[0]).all() else gains), notes


def _polarities(
    stations: Sequence[str], instruments: Sequence[Instrument]
) -> tuple[np.ndarray, list[str]]:
    signs, askew, reference = np.ones(len(stations)), [], None
    for row, (station, own) in enumerate(zip(stations, instruments, strict=True)):
        if own.dip is None:
            continue
        if (StationCode.of(station).channel or "")[1:2] == "D":  # Pressure has a sign, but no axis.
            signs[row] = -1 if own.dip > 0 else 1
            continue
        azimuth, dip = np.deg2rad([own.azimuth or 0, own.dip])
        axis = np.array(
            [np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)]
        )
        if reference is None:
            reference = np.array([0, 0, 1]) if abs(own.dip) > 45 else axis
        signs[row] = np.copysign(1, axis @ reference)
        askew += [station] * bool(abs(axis @ reference) < _ALIGNED)
    note = f"{', '.join(askew[:8])} point another way than the rest; rotate the components alike"
    return signs, [note] * bool(askew)
