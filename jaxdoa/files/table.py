"""Tables, as people and spreadsheets save them.

Columns are found by their headings, and only those that are used must hold numbers. What could
change the result is applied, or named in a warning, or refused.
"""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdoa.files.cells import is_word, number_in, read_cells
from jaxdoa.files.headings import LABELS, Heading, parse_headings

_SUMMARIES = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
_NO_DATA = (*LABELS, "remark", "time", "start", "end", "unit")


class Column(NamedTuple):
    """Cells as they were written."""

    heading: Heading
    cells: tuple[str, ...]

    @property
    def name(self) -> str | None:
        """What its heading calls it, in the words of `headings`."""
        return self.heading.name

    @property
    def varies(self) -> bool:
        """Whether it holds numbers, and not all the same."""
        numbers = [number_in(cell) for cell in self.cells if cell]
        return None not in numbers and len(set(numbers)) > 1


class Table(NamedTuple):
    """With no header, every heading is blank."""

    path: Path
    columns: list[Column]
    lines: list[int]  # Each row's, counting from 1.
    has_header: bool
    titles: list[str]  # The lines above the data.
    is_comma_decimal: bool

    def find(self, *names: str) -> Column | None:
        """The column of the first of these names that any has."""
        for name in names:
            found = [column for column in self.columns if column.name == name]
            plain = [column for column in found if not column.heading.unknown] or found
            if len({column.cells for column in plain}) > 1:
                raise ValueError(
                    f"{self.path} has two columns for {name}, {quoted(plain)}; keep one"
                )
            if plain:
                return plain[0]
        return None

    def data(self) -> list[Column]:
        """All but the labels and the notes, for a table whose other headings do not say."""
        kept = [
            column
            for column in self.columns
            if (column.name not in _NO_DATA or isinstance(number_in(column.cells[0]), complex))
            and not all(is_word(cell) or not cell for cell in column.cells)
        ]
        if not kept and len(self.columns) > 1:
            raise ValueError(f"{self.path} holds no column of numbers")
        return kept or self.columns  # A single column is never a label, whatever it is called.

    def numbers(self, columns: Sequence[Column]) -> np.ndarray:
        """``(rows, columns)`` as they were written: float64, or complex128."""
        rows = list(zip(self.lines, zip(*(x.cells for x in columns), strict=True), strict=True))
        self._check_decimal_marks(rows)
        return np.array([[self._value(line, cell) for cell in cells] for line, cells in rows])

    def reals(self, columns: Sequence[Column]) -> np.ndarray:
        """`numbers`, of which none may be complex."""
        if np.iscomplexobj(values := self.numbers(columns)):
            raise ValueError(f"{self.path} has complex numbers where real ones are needed")
        return values

    def in_degrees(self, column: Column, values: np.ndarray) -> np.ndarray:
        """A column's angles, by its unit; with none, they are degrees."""
        self.check_unit(column, "angle")
        return values * (column.heading.unit.size if column.heading.unit else 1)

    def check_unit(self, column: Column, *kinds: str) -> None:
        """Refuse a unit of another kind."""
        if (unit := column.heading.unit) and unit.kind not in kinds:
            raise ValueError(
                f"{self.path}: the column {quoted([column])} cannot be in {unit.name}; correct it"
            )

    def account_for(self, used: Iterable[Column], relevant: Collection[str]) -> None:
        """Name the words in ``used`` headings that were not understood, and what went unused."""
        used = list(used)
        if unclear := [x for x in used if x.heading.unknown and not self._may_be_a_title(x)]:
            words = dict.fromkeys(word for column in unclear for word in column.heading.unknown)
            self.warn(f"{', '.join(map(repr, words))} in {quoted(unclear)} was not understood")
        known = {column.cells for column in used}
        unused = [x for x in self.columns if x.name in relevant and x.cells not in known]
        is_flag = {x: x.name in ("polarity", "active") and len(set(x.cells)) > 1 for x in unused}
        if unused := [column for column in unused if column.varies or is_flag[column]]:
            self.warn(f"{quoted(unused)} could change the angles, but was not used")

    def transposed(self) -> "Table":
        """With the first column as the header."""
        first, *others = self.columns
        rows = zip(*(column.cells for column in others), strict=True)
        columns = list(map(Column, parse_headings(first.cells), rows))
        return self._replace(columns=columns, lines=self.lines[:1] * len(others), has_header=True)

    def warn(self, message: str) -> None:
        """Of this file."""
        warnings.warn(f"{self.path}: {message}", stacklevel=4)

    def _may_be_a_title(self, column: Column) -> bool:
        """Several words above a lone column, among which there is no place for a unit."""
        text = column.heading.text
        is_alone = len(self.columns) == 1 and not column.name
        return is_alone and " " in text and not re.search(r"[(\[/]|\bin\b", text)

    def _check_decimal_marks(self, rows: list[tuple[int, tuple[str, ...]]]) -> None:
        commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
        has_points = any("." in cell for _, cells in rows for cell in cells)
        is_grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
        if commas and (has_points or (is_grouped and not self.is_comma_decimal)):
            line, cell = commas[0]
            raise ValueError(
                f"{self.path}, line {line}: the comma in {cell[:40]!r} could mark decimals or "
                "thousands; use one decimal mark throughout, and no thousands separators"
            )

    def _value(self, line: int, cell: str) -> complex | float:
        value = number_in(cell)
        if value is None or not max(abs(value.real), abs(value.imag)) < float("inf"):
            fault = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
            raise ValueError(f"{self.path}, line {line}: {fault}; correct it, or remove the line")
        return value


def read_table(path: Path) -> Table:
    """Read a table with any common encoding, delimiter and decimal mark, and any preamble."""
    titles, header, rows, delimiter = read_cells(path)
    for line, cells in rows:
        if _SUMMARIES.fullmatch(cells[0]):
            raise ValueError(f"{path}, line {line}: {cells[0]!r} is not data; remove the line")
    lines, by_column = [line for line, _ in rows], list(zip(*(x for _, x in rows), strict=True))
    headings = parse_headings(header) if header else [Heading("")] * len(by_column)
    for place, own in enumerate(by_column):
        # A decimal comma or a stray delimiter has pushed this row's cells along.
        if header and place and not any(header[place:]) and any(map(number_in, own)):
            line = next(line for line, cell in zip(lines, own, strict=True) if number_in(cell))
            raise ValueError(f"{path}, line {line}: there are more numbers than headings")
    columns = list(map(Column, headings, by_column))
    table = Table(path, columns, lines, bool(header), titles, delimiter == ";")
    for title in () if header else titles[-1:]:
        names = [x.name for x in parse_headings(re.split("[,;|\t]", title))]
        if len(names) > 1 and sum(name not in (None, *_NO_DATA) for name in names) > 1:
            table.warn(f"{title[:40]!r} does not fit the {len(columns)} columns, and was not used")
    return table


def quoted(columns: Iterable[Column]) -> str:
    """Their headings, for a message."""
    names = [repr(column.heading.text[:40]) for column in columns]
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
