"""Titles and comments. Only a line that is wholly of a stated form sets a unit.

The forms are what is measured and its unit, as in "Positions in mm" or "phases: rad"; the unit of
everything, as in "units: mm" or "[mm]"; and either, after a model's name or before the origin, as
in "UMA-16 array geometry (mm)". A heading's own unit comes first, and two lines that disagree are
refused.
"""

import itertools
import re

from jaxdoa.files.headings import UNITS, Unit, unit_in, words_in

PLACE = r"yard\b|(?-i:MI\b|Ft\b)"  # In a title, these are places more often than units.
_OWNER = r"(?:all|the|mic|microphone|sensor|antenna|element|hydrophone|station|receiver|array)s?"
_FORM = re.compile(
    rf"""\W* (?: (?: (?-i:\S*?(?:\d|[a-z][A-Z])\S*+)\s+ | {_OWNER}\W+ )*  # "UMA-16 microphone"
        (?: (?P<position> positions?|coord(?:inate)?s?|locations|geometry|layout|array|lengths?
                |dimensions|distances|[xyz](?:\W*(?:and\s)?[xyz])+ )
            | (?P<gain> gains?|amplitudes?|sensitivit(?:y|ies) ) | (?P<phase> phases? )
            | (?P<angle> angles?|azimuths? ) | all|values|numbers|units? )
        (?:\s+of(?:\s+(?:\d+|{_OWNER}|length))+)? (?:\W+units?)? (?:\s+(?:are|is))?
        (?:\s+(?:given|measured|expressed))? )?
    (?: \W*\bin\s | \W*[(\[:=] | (?<=\bare)|(?<=\bis) ) \W*?
    (?!{PLACE}) (?P<unit> half.\w+ | dB\w*\sre\b.* | [\w°]+(?:/2)? )
    (?: \W+(?:relative\sto|from)\s(?:{_OWNER}\s)*(?:centre|center|origin) )? \W*""",
    re.IGNORECASE | re.VERBOSE,
)
_LONGEST_FORM = 120  # Characters; it also bounds the time that a match can take.


def stated_unit(line: str, role: str | None = None) -> Unit | None:
    """The unit in "Positions (mm)" or "Units: cm", unless the line is about another role."""
    line = line.strip(",; \t")
    form = _FORM.fullmatch(line) if len(line) <= _LONGEST_FORM else None
    if not form or (role and any(form[x] for x in _FORM.groupindex if x not in (role, "unit"))):
        return None
    return unit_in(form["unit"])


def mentioned_units(line: str) -> list[Unit]:
    """Those anywhere in a line, except in a speed or after a number, as in "40 mm apart"."""
    line = re.sub(r"(?i)[(\[]in[)\]]", " inches ", re.sub(r"\b\w+/s\b", "", line))
    line = re.sub(r"(?i)(?:[(\[:=]|\b(?:in|units of)\b(?: *[\d.,/]+)?)", " in ", line)
    pairs = itertools.pairwise(["in", *words_in(line)])
    words = [x for before, x in pairs if before == "in" or (len(x) > 1 and not before.isdecimal())]
    return [UNITS[word] for word in words if word in UNITS]
