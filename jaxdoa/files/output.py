"""Format results as JSON, CSV and aligned tables, in which users' text stays text."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, which has no NaN or infinity: they become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, (list, tuple)):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(value), indent=indent, allow_nan=False)


def as_utc(times: Any) -> Any:
    """NumPy's times as ISO 8601 text, to the microsecond; an array of them as a list."""
    return np.datetime_as_string(times, "us", "UTC").tolist()


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        return ("'" if cell.lstrip()[:1] in tuple("=+-@") else "") + printable(cell)

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in (header, *rows))
    return text.getvalue().encode()


def printable(text: object) -> str:
    """One line with no control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def to_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: words to the left and figures to the right."""
    cells = [
        [f"{cell:.4g}" if isinstance(cell, float) else printable(cell) for cell in row]
        for row in (header, *rows)
    ]
    columns = []
    for column in zip(*cells, strict=True):
        is_words = all(cell[:1].isalpha() and cell not in ("nan", "inf") for cell in column[1:])
        width = max(map(len, column))
        columns.append([cell.ljust(width) if is_words else cell.rjust(width) for cell in column])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
