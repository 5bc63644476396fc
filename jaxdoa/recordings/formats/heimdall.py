"""Frames from the Heimdall firmware of a KrakenSDR: a header, then one channel after another."""

import itertools
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdoa.recordings.formats.raw import samples_at
from jaxdoa.recordings.formats.stored import Stored, in_sequence

SYNC_WORD = struct.pack("<I", 0x2BF7B95A)

# The fields of `_Header`, at their places in the firmware's structure of 1024 bytes.
_LAYOUT = struct.Struct("<4xI16s4xI8xQ8xQI4xQ4xI12xII128xII4xI772x")
_DATA_FRAME = 0
_PARTS = {32: ("<f4", 0), 8: ("u1", 127.5)}  # By the bits in each: its type, and its zero.
_YEAR_2001 = 10**12  # In milliseconds. An earlier time was not set, or is in another unit.
_JITTER = 0.5  # Seconds by which a busy computer may be late in stamping a frame.


class _Header(NamedTuple):
    frame_type: int
    hardware: bytes
    channels: int
    frequency: int
    sample_rate: int
    length: int
    milliseconds: int  # Since 1970, by the computer's clock.
    number: int  # The frame's, since the firmware started.
    bits: int
    overdrive: int
    has_delay_sync: int
    has_iq_sync: int
    is_noise_source_on: int


def open_heimdall(paths: Sequence[Path]) -> Stored:
    """The data frames of the files, in the order of their times; not those of calibration."""
    frames = [frame for path in paths for frame in _frames(path)]
    data = [x for x in frames if x[0].frame_type == _DATA_FRAME and not x[0].is_noise_source_on]
    kept = [x for x in data if x[0].has_delay_sync and x[0].has_iq_sync] or data
    if not kept:
        raise ValueError(f"{paths[0]} holds only frames of calibration, and none from the antennas")
    if len({(x.channels, x.frequency, x.sample_rate) for x, _ in kept}) > 1:
        raise ValueError(f"{paths[0]} changes its frequency, rate or channels; split it there")
    first = kept[0][0]
    is_timed = bool(first.sample_rate) and all(_YEAR_2001 < x.milliseconds < 2**43 for x, _ in kept)
    if is_timed:
        kept.sort(key=lambda frame: (frame[0].milliseconds, frame[0].number))
    elif len({header.number for header, _ in kept}) == len(kept):
        kept.sort(key=lambda frame: frame[0].number)
    is_synchronised = first.has_delay_sync and first.has_iq_sync
    doubt = "the receiver had not synchronised its channels, so the angles may mean nothing"
    remarks = {
        f"{len(frames) - len(kept)} of {len(frames)} frames are calibration, or not synchronised, "
        "and were left out": len(kept) < len(frames),
        "the receiver was overdriven; lower its gain": any(x.overdrive for x, _ in kept),
    }
    return in_sequence([samples for _, samples in kept])._replace(
        sample_rate=float(first.sample_rate) or None,
        frequency=float(first.frequency) or None,
        notes=tuple(remark for remark, applies in remarks.items() if applies),
        doubts=() if is_synchronised else (doubt,),
        jumps=tuple(_jumps([header for header, _ in kept], is_timed)),
        receiver=first.hardware.partition(b"\0")[0].decode("latin-1").lower(),
    )


def _jumps(headers: list[_Header], is_timed: bool) -> Iterator[tuple[int, int]]:
    """The frames' numbers count what was lost exactly, unless their times contradict them."""
    place = 0
    for before, header in itertools.pairwise(headers):
        place += before.length
        lost = max(header.number - before.number - 1, 0) * header.length
        if is_timed:
            ticks = (header.milliseconds - before.milliseconds) * header.sample_rate // 1000
            allowed = _JITTER * header.sample_rate if header.number > before.number else 0
            if abs(ticks - header.length - lost) > max(allowed, header.length / 2):
                lost = ticks - header.length
        if 0 < lost < 2**48:
            yield place, lost


def _frames(path: Path) -> Iterator[tuple[_Header, Stored]]:
    place, end = 0, path.stat().st_size
    with path.open("rb") as file:
        while place < end:
            file.seek(place)
            head = file.read(_LAYOUT.size)
            if padding := len(head) - len(head.lstrip(b"\0")):  # The firmware's recorder adds it.
                place += padding
                continue
            if len(head) < _LAYOUT.size or not head.startswith(SYNC_WORD):
                raise ValueError(f"{path} is cut off or damaged: no frame starts at byte {place:,}")
            header, place = _Header(*_LAYOUT.unpack(head)), place + _LAYOUT.size
            if not header.length * header.channels:
                continue
            if header.bits not in _PARTS:
                raise ValueError(
                    f"{path} has samples of {header.bits} bits; only 8 and 32 are read"
                )
            part, zero = _PARTS[header.bits]
            shape = header.length, header.channels, 2
            yield header, samples_at(path, place, np.dtype(part), shape, zero, is_planar=True)
            place += header.length * header.channels * header.bits // 4
