"""Write the sources' waveforms, each in the usual format of the recording's own field."""

import json
import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.files.output import as_utc
from jaxdoa.recordings.formats.stored import optional_library
from jaxdoa.recordings.recording import Recording

_OURS = re.compile(r"(source|track)-\d+\.(wav|mseed|sigmf-meta|sigmf-data)")
_BLOCK = 2**20
_MAX_WAVE_BYTES = 2**32 - 2**10  # A larger file needs the 64-bit sizes of RF64.


class Destination(NamedTuple):
    """What the files have in common."""

    folder: Path
    stem: str  # "source" or "track"
    recording: Recording
    span: range
    sample_rate: float | None
    frequency: float | None


def check_folder(folder: Path, overwrite: bool, inputs: Sequence[Any]) -> None:
    """Refuse, before the work is done, a folder in which a file could be lost."""
    nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"--extract {folder} is not a folder that can be written to")
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if not _OURS.fullmatch(path.name.lower()):
            continue
        if not overwrite:
            raise ValueError(f"{path} exists; choose another folder, or give --overwrite")
        named = (Path(x).resolve().with_suffix("") for x in inputs if isinstance(x, (str, Path)))
        if path.resolve().with_suffix("") in named:
            raise ValueError(f"--extract would overwrite the input {path}; choose another folder")


def write_waveforms(
    destination: Destination, blocks: Iterable[tuple[list[int], int, np.ndarray]]
) -> tuple[Path, ...]:
    """Add up blocks ``(outputs, first sample, (L, T))`` on disk, and then give each its format.

    Every file covers the whole span. They appear under their names only once all are complete.
    """
    destination.folder.mkdir(parents=True, exist_ok=True)
    dtype, span = np.dtype("<c8" if destination.recording.is_complex else "<f4"), destination.span
    with tempfile.TemporaryDirectory(dir=destination.folder, prefix=".jaxdoa-") as scratch:
        sums: dict[int, Path] = {}
        for outputs, start, values in blocks:
            first, last = max(start, span.start), min(start + values.shape[1], span.stop)
            for number, row in zip(outputs, values, strict=True) if first < last else ():
                if number not in sums:
                    sums[number] = Path(scratch) / f"{destination.stem}-{number}.sigmf-data"
                    sums[number].touch()
                    os.truncate(sums[number], len(span) * dtype.itemsize)
                offset = (first - span.start) * dtype.itemsize
                part = np.memmap(sums[number], dtype, "r+", offset, last - first)
                part += row[first - start : last - start]
        written = [
            x for number in sorted(sums) for x in _formatted(destination, number, sums[number])
        ]
        placed = [path.replace(destination.folder / path.name) for path in written]
    return tuple(path for path in placed if path.suffix != ".sigmf-data")


def _formatted(destination: Destination, number: int, raw: Path) -> list[Path]:
    recording, rate = destination.recording, destination.sample_rate
    if recording.stations:
        return [_as_miniseed(destination, number, raw)]
    if recording.is_complex or not rate or rate % 1 or rate >= 2**31:  # WAV holds whole rates.
        return [raw, _sigmf_metadata(destination, raw)]
    import soundfile

    path, kind = raw.with_suffix(".wav"), "WAV" if raw.stat().st_size < _MAX_WAVE_BYTES else "RF64"
    with soundfile.SoundFile(path, "w", int(rate), 1, "FLOAT", format=kind) as file:
        for start in range(0, len(destination.span), _BLOCK):
            file.write(np.fromfile(raw, "<f4", _BLOCK, offset=4 * start))
    return [path]


def _sigmf_metadata(destination: Destination, raw: Path) -> Path:
    recording, rate, captures = destination.recording, destination.sample_rate, []
    for stretch, tick in recording.timeline.stretches(destination.span):
        utc = recording.utc_of(np.array([[tick, tick]]), rate) if rate else None
        capture = {
            "core:sample_start": stretch.start - destination.span.start,
            "core:global_index": tick,
            "core:frequency": destination.frequency,
            "core:datetime": None if utc is None else as_utc(utc[0, 0]),
        }
        captures.append({key: value for key, value in capture.items() if value is not None})
    fields: dict[str, Any] = {"core:datatype": "cf32_le" if recording.is_complex else "rf32_le"}
    fields |= {"core:version": "1.2.0", "core:recorder": "jaxdoa"}
    fields |= {"core:sample_rate": rate} if rate else {}
    path = raw.with_suffix(".sigmf-meta")
    path.write_text(
        json.dumps({"global": fields, "captures": captures, "annotations": []}, indent=1)
    )
    return path


def _as_miniseed(destination: Destination, number: int, raw: Path) -> Path:
    """With the first station's network and channel, and a station code such as T1."""
    recording, rate, path = (
        destination.recording,
        destination.sample_rate or 1,
        raw.with_suffix(".mseed"),
    )
    obspy = optional_library("obspy", path, "seismic")
    network, *_, channel = recording.stations[0].split(".")
    codes = {
        "network": network,
        "station": f"{destination.stem[0].upper()}{number}",
        "channel": channel,
    }
    with path.open("wb") as file:
        for start in range(0, len(destination.span), _BLOCK):
            time = (
                obspy.UTCDateTime(recording.start_time or 0)
                + (destination.span.start + start) / rate
            )
            samples = np.fromfile(raw, "<f4", _BLOCK, offset=4 * start)
            header = codes | {"sampling_rate": rate, "starttime": time}
            obspy.Trace(samples, header).write(file, "MSEED")
    return path
