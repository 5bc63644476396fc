"""Cut a text file into rows of cells, and tell its header from its title and its data.

A comment is the header, as NumPy writes one, if it has a cell for each column and the first columns
of data have bare, known names. A row of units may follow it.
"""

import csv
import re
from collections.abc import Collection, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from jaxdoa.files.headings import ANGLES, LABELS, parse_headings, unit_in
from jaxdoa.files.prose import PLACE, stated_unit
from jaxdoa.files.text import parse_number

Line = tuple[int, str]  # Its number, counting from 1, and its text.
Row = tuple[int, list[str]]

_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[\w/]+[!?]|#n/a|#{4,}", re.IGNORECASE
)
_ASIDES = ("remark", "time", "start", "end")
_LINES_OF_A_PREAMBLE = 200  # More than an instrument's notes take, and quick to look through.
_ROWS_TO_JUDGE_BY = 20  # Enough to tell a counter from data.


class Cells(NamedTuple):
    """A table as text."""

    prose: list[Line]  # Titles, comments and remarks.
    header: list[str]  # Empty if there is none.
    rows: list[Row]  # All as wide as the header.
    delimiter: str


def read_cells(path: Path, text: str, needed: Collection[str | None]) -> Cells:
    """With any common delimiter and preamble. A comment can head only ``needed`` columns."""
    plain, comments, remarks, declared = _content(text)
    if not plain:
        raise ValueError(f"{path} holds no numbers")
    found = _under_known_header(plain, comments, declared, needed)
    (at, header), rows, delimiter = found or _by_its_numbers(path, plain, declared)
    titles = [line for line in plain if line[0] < rows[0][0]]
    # "x, y, z in mm" is both a header and a statement.
    prose = [x for x in titles + comments + remarks if x[0] != at or stated_unit(x[1])]
    width = max(len(header), *(len(cells) for _, cells in rows))
    rows = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    return Cells(prose, header and header + [""] * (width - len(header)), rows, delimiter)


def number_in(cell: str) -> complex | float | None:
    """With either decimal mark."""
    return parse_number(cell.replace(",", "."))


def is_word(cell: str) -> bool:
    """Whether a cell is plainly no number, not even a missing or a mistyped one."""
    return bool(re.match(r"[^\W\d]", cell)) and not _MISSING.fullmatch(cell)


def is_counting(cells: Collection[str]) -> bool:
    """Whether they number the rows, from 0 or 1."""
    return any(list(map(number_in, cells)) == list(range(x, len(cells) + x)) for x in (0, 1))


def _content(content: str) -> tuple[list[Line], list[Line], list[Line], str | None]:
    """Plain lines, comments, remarks that end a line, and the delimiter if it is declared."""
    plain, comments, remarks, delimiter = [], [], [], None
    for number, text in _lines(content):
        comment = re.match(r"\s*(?:#|%|//)[#%]*(.*)", text)
        if declared := re.fullmatch(r'"?sep=(.)"?[\s,;]*', text, re.IGNORECASE):
            delimiter = declared[1]
        elif comment and not (_MISSING.match(text.strip()) and text.strip("# \t")):
            comments += [(number, comment[1])] * bool(comment[1].strip(" \t#%"))
        elif not re.fullmatch(r'[] \t,;|"]*|-(?:[ \t,;]+-)+|[-+=:| ]*(--|==)[-+=:| ]*|```.*', text):
            if (remark := re.search(r"\s#\s", text)) and _has_numbers(text[: remark.start()]):
                remarks.append((number, f"remark {text[remark.end() :]}"))  # Never a stated form.
                text = text[: remark.start()]
            row = re.sub(r"^\s*(\w+ *= *)?\[|\]?;?$", "", text.rstrip())  # Of a MATLAB matrix.
            is_matrix = row != text.rstrip() and ";" not in row and number_in(row) is None
            plain.append((number, row if is_matrix and _has_numbers(row) else text))
    if len(plain) > 1 and stated_unit(plain[-1][1]):
        comments.append(plain.pop())
    return plain, comments, remarks, delimiter


def _lines(text: str) -> Iterator[Line]:
    """A quoted cell may run over several."""
    pattern = r'(?:(?<=[,;\t])|^)"[^"]{1,4096}"(?=[,;\t]|$)'
    number = 1
    for line in re.sub(pattern, lambda x: x[0].replace("\n", "\0"), text, flags=re.M).split("\n"):
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _under_known_header(
    plain: list[Line], comments: list[Line], declared: str | None, needed: Collection[str | None]
) -> tuple[Row, list[Row], str] | None:
    """A line that names a quantity, above one that has a number for it, settles the layout."""
    top = plain[:_LINES_OF_A_PREAMBLE]
    start = next((x for x in top if _has_numbers(x[1]) or re.search(r"\d[.°]\d", x[1])), top[0])
    above = [line for line in comments if line < start][::-1][:_LINES_OF_A_PREAMBLE]
    of_units = [x for x in above if _is_row_of_units(re.split(r"[\s,;|]", x[1]))]
    # A setting, such as "Fs,16000", has one number and does not end the preamble.
    is_data = [_has_numbers(x) and not re.fullmatch(r"[^\W\d]\D*[\d.]+\D*", x) for _, x in top]
    for line in top[: [*is_data[1:], True].index(True) + 2] + above:
        bare = re.sub('"[^"]*"', "0", line[1]).strip().replace(",\t", ",")
        own = declared or next((x for x in "|;\t," if x in bare), " ")
        after = min((x for x in top + of_units if x > line), default=line)
        (_, words), (_, units) = _split([line, after], own)
        last = after if _is_row_of_units(units) else line
        below = [x for x in top if x > last][:_ROWS_TO_JUDGE_BY]
        # NumPy writes its header as a comment, whatever the delimiter of the rows is.
        for delimiter in (own + ";|\t, " * (line in above)) * bool(below):
            sample = [cells for _, cells in _split(below, delimiter)]
            header = _regrouped(line[1], words, len(sample[0])) if own == " " else words
            is_doubtful = line in above or (header != words and "  " not in bare)
            if last is after and (after in top or len(units) == len(header)):
                header = _with_units(header, units)
            if len(header) + 1 == len(sample[0]) and sample[0][0] == "1" and line in top:
                header = ["", *header]  # R leaves its row names unnamed.
            sample = [_with_one_remark(cells, len(header)) for cells in sample]
            if _is_sure(header, sample, needed) if is_doubtful else _heads(header, sample[0], own):
                rest = _split([x for x in plain if x > last], delimiter)
                rows = [(at, _with_one_remark(cells, len(header))) for at, cells in rest if cells]
                return (line[0], header), rows, delimiter
    return None


def _heads(header: list[str], first: list[str], delimiter: str) -> bool:
    if len(header) < max(2, len(first)) or (delimiter == " " and len(header) > len(first)):
        return False
    headings, numbers = parse_headings(header), [x for x in header if number_in(x) is not None]
    if numbers:  # They can only count the sensors.
        is_counted = len({x for x in numbers if x.isdecimal() and len(x) < 6}) == len(numbers) > 1
        if not is_counted or headings[0].name not in (*ANGLES, "elevation", "time"):
            return False
    return not (delimiter == " " and first[0].endswith((",", ";"))) and any(
        heading.name not in (None, "error", "remark", *LABELS) and re.match(r"[-+(.NSEW ]*\d", cell)
        for heading, cell in zip(headings, first, strict=False)
    )


def _is_sure(header: list[str], rows: list[list[str]], needed: Collection[str | None]) -> bool:
    """Whether a line has a cell for each column, and bare names over the first that hold data."""
    headings, columns = parse_headings(header), list(zip_longest(*rows, fillvalue=""))
    unfilled = {heading.name for heading in headings[len(columns) :]}
    if len(header) < len(columns) or unfilled - {"remark", "end"}:
        return False
    if len(header) == 1:
        return not headings[0].unknown and _is_lone_heading(header[0], rows[0][0], 2)
    is_named: list[bool] = []
    for place, (heading, cells) in enumerate(zip(headings, columns, strict=False)):
        values = [number_in(cell) for cell in cells]
        is_label = heading.name in (*LABELS, *_ASIDES) or (not place and is_counting(cells))
        is_label &= not any(value and value.real % 1 for value in values)
        is_label |= heading.name == "error" and any(is_named)
        if heading.name in needed:
            is_figure = values[0] is not None or bool(re.search(r"\d[°º:NSEW]", cells[0]))
            is_named.append(is_figure and heading.length < 2)
        elif isinstance(values[0], float) and not (is_label and heading.length < 2):
            is_named.append(False)
    return any(is_named) and all(is_named[:2]) and all(x.length < 5 for x in headings)


def _is_lone_heading(text: str, cell: str, most_words: int = 4) -> bool:
    """Above a single column, a title has the right number of cells too."""
    (heading,), value = parse_headings([text]), number_in(cell)
    is_clear = not heading.unknown and len(heading.names - {*LABELS}) < 2 and text[-3:] != " in"
    is_place = not heading.name and re.search(PLACE, text)
    fits = isinstance(value, float) or (value is not None and heading.name == "gain")
    return fits and not is_place and heading.length <= (most_words if is_clear else 1)


def _with_one_remark(cells: list[str], width: int) -> list[str]:
    """A remark at the end of a line may hold the delimiter."""
    is_overfull = len(cells) > width > 1 and is_word(cells[width - 1])
    return [*cells[: width - 1], " ".join(cells[width - 1 :])] if is_overfull else cells


def _regrouped(text: str, words: list[str], width: int) -> list[str]:
    """Headings of several words, between which there are only spaces."""
    if len(words) <= width:
        return words
    if len(spaced := re.split(r"\s{2,}", text.strip())) == width:
        return spaced
    groups: list[str] = []
    for word, heading in zip(words, parse_headings(words), strict=True):
        if groups and (heading.name is None or word[:1] in "([" or words.count(groups[-1]) > 1):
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
    path: Path, lines: list[Line], delimiter: str | None
) -> tuple[Row, list[Row], str]:
    """With no header, or none that is known, the data begin where the numbers do."""
    delimiter = delimiter or _delimiter(path, lines)
    rows = [(number, cells) for number, cells in _split(lines, delimiter) if cells]
    first = _first_data_row(path, rows)
    width = max(len(cells) for _, cells in rows[first:])
    named = [  # A cell for each column, but not a title such as "Array 7".
        (number, cells)
        for number, cells in rows[:first]
        if (len(cells) == width or (delimiter != " " and 1 < width < len(cells)))
        and not (len(cells) == 2 and cells[0] and cells[1].isdecimal())
        and (width > 1 or _is_lone_heading(cells[0], rows[first][1][0]))
    ]
    if len(named) > 1 and _is_row_of_units(named[-1][1]):
        named.append((named[-2][0], _with_units(named[-2][1], named[-1][1])))
    return named[-1] if named else (0, []), rows[first:], delimiter


def _has_numbers(text: str) -> bool:
    cells = re.findall(r'[^\s,;|"]+', text)
    return bool(cells) and 2 * sum(parse_number(cell) is not None for cell in cells) >= len(cells)


def _delimiter(path: Path, lines: list[Line]) -> str:
    """The one that leaves the most numbers whole."""
    numeric = [line for line in lines[:_LINES_OF_A_PREAMBLE] if _has_numbers(line[1])] or lines
    body = numeric[len(numeric) // 2 :]

    def score(delimiter: str) -> int:
        cells = (cell for _, row in _split(body, delimiter) for cell in row if cell)
        return sum(-(not is_word(x)) if number_in(x) is None or x[-1] == "," else 1 for x in cells)

    if not all(re.fullmatch(r"(?i)[-+]?\d+(,\d+(e[-+]?\d+)?)?", x.strip()) for _, x in numeric):
        found = (x for x in ";|\t" if all(x in text.replace(",\t", "") for _, text in body))
        return next(found, None) or max(";, ", key=score)
    # "0,5" on every line is one column or two. A header, or a line without a comma, tells.
    above = "".join([text.strip() for number, text in lines if number < numeric[0][0]][-1:])
    if not all("," in x for _, x in numeric) or re.fullmatch(r'(?i)"?(x|position)\b[^,]*', above):
        return ";"
    if above.count(",") == 1:
        return ","
    raise ValueError(
        f"{path}, line {numeric[0][0]}: {numeric[0][1].strip()!r} could be two whole numbers or "
        "one with a decimal comma; add a header line, 'x,y' or 'x'"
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
