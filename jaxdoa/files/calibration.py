"""Files of the receivers' gains."""

from pathlib import Path

import numpy as np

from jaxdoa.files import geometry_xml
from jaxdoa.files.output import to_csv
from jaxdoa.files.phasors import Phasors, cartesian, polar
from jaxdoa.files.rows import Wanted, rows_for
from jaxdoa.files.table import Column, Table, quoted, read_table
from jaxdoa.files.text import read_text
from jaxdoa.store import write_atomically

_RELEVANT = (
    "real",
    "imag",
    "gain",
    "phase",
    "angle",
    "phi",
    "delay",
    "time",
    "polarity",
    "frequency",
)


def read_calibration(path: Path, wanted: Wanted | None = None) -> np.ndarray:
    """Each sensor's complex gain, by which its channel is divided."""
    if (text := read_text(path)).lstrip().startswith("<"):
        return 1 / geometry_xml.factors(path, geometry_xml.parse_xml(path, text)).astype(complex)
    table = read_table(path)
    gains, used = _gains(table)
    if len(table.lines) == 1:
        return gains.values[0, gains.order].astype(complex)
    if gains.values.shape[1] > 1:
        raise _unclear(table)
    table.account_for(used, _RELEVANT)
    rows = rows_for(table, gains.values, wanted or Wanted(), are_places=False)
    return gains.values[rows.order, 0].astype(complex)


def _gains(table: Table) -> tuple[Phasors, list[Column]]:
    parts = [column for column in table.columns if column.name in ("real", "imag")]
    if any(column.name == "imag" for column in parts):
        return cartesian(table, parts), parts
    if len(table.lines) == 1 or not (table.find("gain") or table.find("phase")):
        columns = table.data()
        unit = columns[0].heading.unit
        sizes = [x for x in columns if x.name == "gain" or (unit and unit.kind == "level")]
        phases = [x for x in columns if x.name == "phase" or (unit and unit.kind == "angle")]
        if sizes or phases:
            return polar(table, sizes, phases), sizes + phases
        if unit or {column.name for column in columns} - {None, "real", "label"}:
            raise _unclear(table)
        return Phasors(table.numbers(columns), [x.heading.number for x in columns]), columns
    sizes, phases = ([x] if (x := table.find(name)) else [] for name in ("gain", "phase"))
    # With one of the two missing, a column that is not understood may be the other.
    if not (sizes and phases) and any(x.varies for x in table.columns if x.name is None):
        raise _unclear(table)
    return polar(table, sizes, phases), sizes + phases


def _unclear(table: Table) -> ValueError:
    has = f"has the columns {quoted(table.columns)}, but " * table.has_header
    return ValueError(
        f"{table.path} {has}needs one complex gain a line, such as 0.9+0.1j; or a header "
        "'real,imag', or 'gain' or 'gain_db' with 'phase_deg' or 'phase_rad'"
    )


def write_calibration(path: Path, gains: np.ndarray) -> None:
    """As `read_calibration` reads them."""
    write_atomically(path, to_csv(["real", "imag"], [(g.real, g.imag) for g in gains.tolist()]))
