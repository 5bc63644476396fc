"""Cut a text file into rows of cells, and tell its header from its title and its data."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxdoa.files.headings import LABELS, parse_headings, unit_in
from jaxdoa.files.text import parse_number, read_text

Line = tuple[int, str]  # Its number, counting from 1, and its text.
Row = tuple[int, list[str]]

_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[\w/]+[!?]|#n/a|#{4,}", re.IGNORECASE
)
_LINES_OF_A_PREAMBLE = 200  # More than an instrument's notes take, and quick to look through.


class Cells(NamedTuple):
    """A table as text."""

    titles: list[str]  # The lines above it.
    header: list[str] | None
    rows: list[Row]  # All as wide as the header.
    delimiter: str


def read_cells(path: Path) -> Cells:
    """With any common encoding, delimiter and preamble."""
    lines, comments, delimiter = _content(path)
    found = _under_known_header(lines, comments, delimiter)
    header, rows, delimiter = found or _by_its_numbers(path, lines, comments, delimiter)
    width = max(len(header or ()), *(len(cells) for _, cells in rows))
    return Cells(
        [text for number, text in lines if number < rows[0][0]],
        header and header + [""] * (width - len(header)),
        [(number, cells + [""] * (width - len(cells))) for number, cells in rows],
        delimiter,
    )


def number_in(cell: str) -> complex | float | None:
    """With either decimal mark."""
    return parse_number(cell.replace(",", "."))


def is_word(cell: str) -> bool:
    """Whether a cell is plainly no number, not even a missing or a mistyped one."""
    return bool(re.match(r"[^\W\d]", cell)) and not _MISSING.fullmatch(cell)


def _content(path: Path) -> tuple[list[Line], set[int], str | None]:
    """The lines that hold something, which are comments, and the delimiter if it is declared."""
    lines: list[Line] = []
    comments, delimiter = set(), None
    for number, text in _lines(read_text(path)):
        comment = re.match(r"\s*(?:#|%|//)(.*)", text)
        if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', text, re.IGNORECASE):
            delimiter = declared[1]
        elif comment and not (_MISSING.match(text.strip()) and text.strip("# \t")):
            if comment[1].strip(" \t#%"):
                lines.append((number, comment[1].lstrip("#%")))
                comments.add(number)
        elif not re.fullmatch(r'[ \t,;|"]*|-(?:[ \t,;]+-)+|[-+=:| ]*(--|==)[-+=:| ]*|```.*', text):
            is_remarked = " # " in text.replace("\t", " ") and _has_numbers(text)
            lines.append((number, re.sub(r"\s+#\s.*", "", text) if is_remarked else text))
    if len(lines) == len(comments):
        raise ValueError(f"{path} holds no numbers")
    return lines, comments, delimiter


def _lines(text: str) -> Iterator[Line]:
    """A quoted cell may run over several."""
    pattern = r'(?:(?<=[,;\t])|^)"[^"]{1,4096}"(?=[,;\t]|$)'
    number = 1
    for line in re.sub(pattern, lambda x: x[0].replace("\n", "\0"), text, flags=re.M).split("\n"):
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _under_known_header(
    lines: list[Line], comments: set[int], declared: str | None
) -> tuple[list[str], list[Row], str] | None:
    """A line that names a quantity, above one that has a number for it, settles the layout.

    The header may be a comment, as NumPy writes it.
    """
    plain = [line for line in lines if line[0] not in comments]
    above = [line for line in lines[:_LINES_OF_A_PREAMBLE] if line[0] < plain[0][0]]
    for line in [*plain[:1], *reversed(above), *plain[1:_LINES_OF_A_PREAMBLE]]:
        below = [other for other in plain[: _LINES_OF_A_PREAMBLE + 2] if other[0] > line[0]][:2]
        delimiter = declared or next((x for x in "|;\t," if x in _unquoted(line[1])), " ")
        (_, header), *following = _split([line, *below], delimiter)
        has_units = len(following) > 1 and _is_row_of_units(following[0][1])
        first = following[has_units][1] if following else []
        header = _regrouped(line[1], header, len(first)) if delimiter == " " else header
        if has_units:
            header = _with_units(header, following[0][1])
        if len(header) + 1 == len(first) and first[0] == "1":  # R leaves its row names unnamed.
            header = ["", *header]
        if _heads(header, first, delimiter):
            rest = _split([x for x in plain if x[0] >= following[has_units][0]], delimiter)
            rows = [(line, _with_one_remark(cells, len(header))) for line, cells in rest]
            return header, [row for row in rows if any(row[1])], delimiter
        if line[0] not in comments and _has_numbers(line[1]) and line != plain[0]:
            break
    return None


def _heads(header: list[str], first: list[str], delimiter: str) -> bool:
    # A remark at the end of a line may hold the delimiter.
    is_overfull = len(first) > len(header) > 0 and not is_word(first[len(header) - 1])
    if len(header) < 2 or is_overfull:
        return False
    if delimiter == " " and (len(header) > len(first) or first[0].endswith((",", ";"))):
        return False
    numbers = [cell for cell in header if number_in(cell) is not None]
    counted = sorted(int(cell) for cell in numbers if cell.isdecimal() and len(cell) < 6)
    if numbers and (len(counted) < max(2, len(numbers)) or len(set(counted)) < len(counted)):
        return False
    headings = parse_headings(header)
    if numbers and headings[0].name not in ("angle", "azimuth", "bearing", "elevation", "time"):
        return False
    return any(
        heading.name not in (None, "remark", *LABELS) and re.match(r"[-+(.NSEW ]*\d", cell)
        for heading, cell in zip(headings, first, strict=False)
    )


def _with_one_remark(cells: list[str], width: int) -> list[str]:
    is_overfull = len(cells) > width and is_word(cells[width - 1])
    return [*cells[: width - 1], " ".join(cells[width - 1 :])] if is_overfull else cells


def _regrouped(text: str, words: list[str], width: int) -> list[str]:
    """Headings of several words, between which there are only spaces."""
    if len(words) <= width:
        return words
    if len(spaced := re.split(r"\s{2,}", text.strip())) == width:
        return spaced
    groups: list[str] = []
    for word, heading in zip(words, parse_headings(words), strict=True):
        if groups and (heading.name is None or word[:1] in "(["):
            groups[-1] += f" {word}"
        else:
            groups.append(word)
    return groups


def _is_row_of_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-[]() ")]
    return bool(filled) and all(unit_in(re.sub(r"(?<=°)[NSEW]", "", cell)) for cell in filled)


def _with_units(header: list[str], units: list[str]) -> list[str]:
    units = units + [""] * len(header)
    return [f"{name} {unit}".strip() for name, unit in zip(header, units, strict=False)]


def _by_its_numbers(
    path: Path, lines: list[Line], comments: set[int], delimiter: str | None
) -> tuple[list[str] | None, list[Row], str]:
    """With no header, or none that is known, the data begin where the numbers do."""
    plain = [line for line in lines if line[0] not in comments]
    start = next((number for number, text in plain if _has_numbers(text)), plain[0][0])
    lines = [
        (number, text)
        for number, text in lines
        if number not in comments or (number < start and not _has_numbers(text))
    ]
    delimiter = delimiter or _delimiter(path, lines)
    rows = [(number, cells) for number, cells in _split(lines, delimiter) if any(cells)]
    first = _first_data_row(path, rows)
    width = max(len(cells) for _, cells in rows[first:])
    header = _header(rows[:first], width, may_be_wider=delimiter != " " and width > 1)
    return header, rows[first:], delimiter


def _unquoted(text: str) -> str:
    return re.sub(r'"[^"]*"', "0.0", text).strip()


def _has_numbers(text: str) -> bool:
    cells = re.findall(r'[^\s,;|"]+', text)
    return bool(cells) and 2 * sum(parse_number(cell) is not None for cell in cells) >= len(cells)


def _delimiter(path: Path, lines: list[Line]) -> str:
    numeric = [line for line in lines[:_LINES_OF_A_PREAMBLE] if _has_numbers(line[1])] or lines
    sample = [_unquoted(text) for _, text in numeric]
    body = sample[len(sample) // 2 :]
    for delimiter in ";|":
        if all(delimiter in text for text in body):
            return delimiter
    if all("\t" in text and not re.search(r",\s*\t|\t\s*,", text) for text in body):
        return "\t"
    if all(re.fullmatch(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", text, re.IGNORECASE) for text in sample):
        return _comma_or_decimal(path, lines, numeric)
    for delimiter in ", ":
        cells = [cells for _, cells in _split(numeric[len(numeric) // 2 :], delimiter)]
        if all(
            number_in(cell) is not None for row in cells for cell in row[len(row) > 1 :] if cell
        ):
            has_comma = any("," in text for text in body)
            is_spaced = any(number_in(row[0]) is None and not is_word(row[0]) for row in cells)
            if (delimiter == " ") or not (is_spaced and (not has_comma or len(cells[0]) > 1)):
                return delimiter
    return "," if any("," in text for text in body) else " "


def _comma_or_decimal(path: Path, lines: list[Line], numeric: list[Line]) -> str:
    """``0,5`` on every line is one column or two. A header, or a line without a comma, tells."""
    if not all("," in text for _, text in numeric):
        return ";"
    above = [text.strip() for number, text in lines if number < numeric[0][0]]
    if above and above[-1].count(",") == 1:
        return ","
    if above and re.fullmatch(r'"?(x|position)\b[^,]*', above[-1], re.IGNORECASE):
        return ";"
    number, text = numeric[0]
    raise ValueError(
        f"{path}, line {number}: {text.strip()!r} could be two whole numbers or one with a "
        "decimal comma; add a header line, 'x,y' or 'x'"
    )


def _split(lines: list[Line], delimiter: str) -> list[Row]:
    rows = []
    for number, text in lines:
        if delimiter == " ":
            # Keep "1 + 2i" and "x (m)" in one piece.
            text = re.sub(r"(?<=[\d.]) ([-+]) (?=[\d.,eE+-]*[ijIJ])", r"\1", " ".join(text.split()))
            text = re.sub(r"(?<=[A-Za-z]) (?=[(\[][A-Za-zλ]+[)\]])", "", text)
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [text]
        cells = [cell.strip() for cell in cells]
        if delimiter == "|" and cells and not cells[0] and text.rstrip().endswith("|"):
            del cells[0]  # Markdown's.
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _first_data_row(path: Path, rows: list[Row]) -> int:
    """Skip titles and headers, but never a row that looks like data with a slip in it."""
    width = len(rows[-1][1]) if rows else 0
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numeric = sum(number_in(cell) is not None for cell in filled)
        counting = [str(column) for column in range(len(filled))]
        below = rows[index + 1][1] if index + 1 < len(rows) else []
        if filled == counting and (len(filled) > 2 or not cells[0]) and "." in "".join(below):
            continue  # pandas numbers columns that have no names.
        if numeric == len(filled):
            return index
        is_slip = 2 * numeric >= len(filled) or all(re.match(r"[-+.\d]\S*$", c) for c in filled)
        is_slip |= any(
            _MISSING.fullmatch(c) or re.fullmatch(r"(\w+ )?[-+]?\d+[.,]\d+", c) for c in filled
        )
        kinds, kinds_below = ([number_in(cell) is None for cell in x] for x in (cells, below))
        is_slip |= numeric > 0 and kinds == kinds_below
        # "Array 7" is a title, unless the rows below start with words too.
        is_title = re.fullmatch(r"[^\W\d]{4,}:?", cells[0]) and below and not is_word(below[0])
        if len(cells) == width and is_slip and not (is_title and numeric < 2):
            return index
    raise ValueError(f"{path} holds no rows of numbers; is it the right kind of file?")


def _header(preamble: list[Row], width: int, may_be_wider: bool) -> list[str] | None:
    """The last line that names every column, with a line of units below it joined on."""
    named = [
        cells
        for _, cells in preamble
        if (len(cells) == width or (may_be_wider and len(cells) > width))
        and not (len(cells) == 2 and cells[0] and cells[1].isdecimal())  # A title: "Array 7".
    ]
    if not named:
        return None
    if len(named) > 1 and _is_row_of_units(named[-1]):
        return _with_units(*named[-2:])
    return named[-1]
