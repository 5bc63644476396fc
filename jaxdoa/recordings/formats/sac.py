"""What ObsPy leaves out of a SAC file: the footer of version 7, and the sensor's orientation.

``CMPINC`` and ``CMPAZ`` give each channel's sign. Without the footer the sample rate has seven
digits, and the roundest rate that fits them is taken. Files with no station codes are a station
each, named after the file.
"""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.arrays.geodesy import local_positions
from jaxdoa.arrays.instruments import Instrument, instrument_gains

_HEADER_BYTES, _VERSION_AT, _COUNT_AT = 632, 304, 316
# The footer repeats 22 fields in double precision. These are the places of those that matter.
_FOOTER_BYTES, _IN_FOOTER = 176, {"delta": 0, "b": 1, "stlo": 18, "stla": 19}
_UNSET = -12345
_SINGLE_PRECISION = 2**-22  # Two last places: writers divide in it, as well as round to it.


def is_sac(head: bytes, size: int) -> bool:
    """Whether a file is as long as its first bytes say that a SAC file would be."""
    counts = (int.from_bytes(head[_COUNT_AT : _COUNT_AT + 4], x) for x in ("little", "big"))
    return any(size - _HEADER_BYTES - 4 * count in (0, _FOOTER_BYTES) for count in counts)


def read_footer(path: Path) -> dict[str, float]:
    """Empty before version 7. A file of the wrong length is refused."""
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
        if len(head) < _HEADER_BYTES or not is_sac(head, size := path.stat().st_size):
            raise ValueError(f"{path} is cut off, or is not an evenly sampled SAC file")
        order = "<" if head[_VERSION_AT] else ">"
        version, _, _, count = struct.unpack_from(f"{order}4i", head, _VERSION_AT)
        if version < 7 or size == _HEADER_BYTES + 4 * count:
            return {}
        file.seek(size - _FOOTER_BYTES)
        values = struct.unpack(f"{order}22d", file.read())
    return {name: values[place] for name, place in _IN_FOOTER.items() if values[place] != _UNSET}


def apply_footer(stats: Any, footer: dict[str, float]) -> None:
    """To ObsPy's description of the trace."""
    if "b" in footer:
        stats.starttime += footer["b"] - float(stats.sac.get("b", 0))
    if footer.get("delta", 0) > 0:
        stats.delta = footer["delta"]
    elif (delta := float(stats.sac.get("delta", 0))) > 0:
        stats.sampling_rate = _roundest_rate(delta)
    stats.sac.update(footer)


def _roundest_rate(delta: float) -> float:
    """The header has single precision. Either the rate or the spacing was a round number."""
    for digits in range(1, 8):
        for rate in float(f"{1 / delta:.{digits}g}"), 1 / float(f"{delta:.{digits}g}"):
            if abs(rate * delta - 1) < _SINGLE_PRECISION:
                return rate
    return 1 / delta


def from_headers(
    codes: Sequence[str], headers: Sequence[Any]
) -> tuple[np.ndarray | None, np.ndarray | None, list[str]]:
    """The stations' positions and polarities, where the headers have them; and notes."""
    instruments = [
        Instrument(x.get("cmpaz"), x["cmpinc"] - 90 if "cmpinc" in x else None) for x in headers
    ]
    gains, notes = instrument_gains(codes, instruments)
    scales = [float(header.get("scale", 1)) or 1 for header in headers]
    if min(scales) * max(scales) < 0 or max(map(abs, scales)) > 2 * min(map(abs, scales)):
        notes.append("the SAC files' SCALE differs, and was not applied; see --calibration")
    if not all("stla" in header and "stlo" in header for header in headers):
        return None, gains, notes
    heights = [x["stel"] - x.get("stdp", 0) for x in headers if "stel" in x]
    if 0 < len(heights) < len(headers):
        notes.append("only some of the SAC files have an elevation, so none was used")
    places = np.array([(header["stla"], header["stlo"], 0) for header in headers], float)
    places[:, 2] = heights if len(heights) == len(headers) else 0
    return local_positions("a header", places), gains, notes
