"""Samples in a text table."""

from pathlib import Path

import numpy as np

from jaxdoa.files.cells import number_in
from jaxdoa.files.phasors import cartesian
from jaxdoa.files.table import Column, Table, read_table
from jaxdoa.recordings.formats.stored import Stored, in_memory

_GAP = 2.5  # Median steps. Times that were rounded to a few digits can be two apart.


def open_csv(path: Path) -> Stored:
    """A table of samples. A header may mark columns as real and imaginary parts, or as time."""
    table = read_table(path)
    first = table.columns[0]
    times = first if first.heading.text.lower() == "seconds" else table.find("time")
    samples = cartesian(table, [column for column in table.data() if column is not times])
    notes = []
    if samples.order != sorted(samples.order):
        notes.append(f"the columns of {path} are not in their numbers' order; see --channels")
    rate = times and _rate(table, times, notes)
    return in_memory(path, samples.values)._replace(sample_rate=rate, notes=tuple(notes))


def _rate(table: Table, times: Column, notes: list[str]) -> float | None:
    unit = times.heading.unit
    if not unit or unit.kind != "time" or number_in(times.cells[0]) is None:
        return None
    steps = np.diff(table.reals([times])[:, 0]) * unit.size
    if not len(steps) or steps.min() <= 0:
        return None
    if steps.max() > _GAP * np.median(steps):
        notes.append(f"the times in {table.path} have gaps, which were passed over")
        steps = steps[steps <= _GAP * np.median(steps)]
    return float(f"{1 / steps.mean():.6g}")
