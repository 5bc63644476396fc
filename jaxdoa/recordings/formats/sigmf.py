"""SigMF recordings, with the ``spatial`` extension's order, phases, geometry and calibrations.

``core:global_index`` aligns recordings that start at different times, and keeps the clock right
across lost samples. A capture that starts past the last sample is left out. Unsigned samples are
centred on half their range, as the sigmf library does.

The extension puts the boresight along +x, with +y on its left. The array is rolled about the
boresight by ``aperture_rotation`` (right-handedly), raised to the elevation of
``aperture_bearing``, and turned to its azimuth.
"""

import datetime
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.arrays.layout import STRAIGHTNESS
from jaxdoa.recordings.formats.naming import shell_order
from jaxdoa.recordings.formats.raw import Encoding, samples_at
from jaxdoa.recordings.formats.sigmf_files import Member, find_members
from jaxdoa.recordings.formats.stored import Mounting, Stored, in_sequence, side_by_side

_UNDERSTOOD = ("spatial", "antenna", "signal", "capture_details", "traceability")  # Extensions.
_APERTURE = tuple(f"spatial:aperture_{name}" for name in ("azimuth", "bearing", "rotation"))


class _Segment(NamedTuple):
    """One capture of one recording."""

    fields: dict[str, Any]
    times: range  # In the original stream's count of samples.
    samples: Stored


def open_sigmf(paths: Sequence[Path], variable: str | None) -> Stored:
    """The channels of all the recordings, over the samples that every one of them has."""
    members, collection = find_members(paths, variable)
    notes = [note for member in members for note in _unknown_extensions(member)]
    if not any("spatial:channel_index" in member.meta["global"] for member in members):
        notes += shell_order(paths)
    members = _in_array_order(paths[0], members)
    streams = _without_calibrations([_segments(member, notes) for member in members], notes)
    frequency, rate = _common_tuning(paths[0], members, streams)
    pieces = _shared(streams)
    if not pieces:
        raise ValueError(f"the recordings of {paths[0]} share no sample; see core:global_index")
    stored = in_sequence([side_by_side([_cut(x, times) for x in own]) for times, own in pieces])
    places = list(itertools.accumulate((len(times) for times, _ in pieces), initial=0))
    lost = (after.start - before.stop for (before, _), (after, _) in itertools.pairwise(pieces))
    mountings = tuple(
        _mounting(range(*ends), members, own, collection)
        for ends, (_, own) in zip(itertools.pairwise(places), pieces, strict=True)
    )
    notes += _misalignment(streams, stored.shape[0])
    stamps = _stamps(streams[0], pieces[0][0].start, notes)
    return stored._replace(
        sample_rate=rate,
        frequency=frequency,
        variable=members[0].name if len(members) == 1 and paths[0].suffix == ".sigmf" else None,
        positions=mountings[0].positions,
        notes=tuple(notes),
        jumps=tuple(jump for jump in zip(places[1:], lost, strict=False) if jump[1] > 0),
        mountings=mountings,
        stamps=stamps,
    )


def _without_calibrations(captures: list[list[_Segment]], notes: list[str]) -> list[list[_Segment]]:
    """Each recording's other captures; or all of them, if a recording has no other."""
    streams = [[x for x in own if "spatial:calibration" not in x.fields] for own in captures]
    if not all(streams):
        notes.append(
            "every capture is marked as calibration, and so shows the calibration's source"
        )
        return captures
    if sum(map(len, streams)) < sum(map(len, captures)):
        notes.append("captures marked as calibration were left out")
    return streams


def _common_tuning(
    path: Path, members: Sequence[Member], streams: list[list[_Segment]]
) -> tuple[float | None, float | None]:
    """The one carrier and the one sample rate, where they are given."""
    segments = [segment for stream in streams for segment in stream]
    frequencies = {segment.fields.get("core:frequency") for segment in segments} - {None}
    rates = {member.meta["global"].get("core:sample_rate") for member in members} - {None}
    if len(frequencies) > 1 or len(rates) > 1 or len({x.samples.is_complex for x in segments}) > 1:
        raise ValueError(
            f"{path} has more than one frequency, sample rate or type of sample, so its "
            "channels are not one array's; split it by capture or by recording"
        )
    return next(iter(frequencies), None) or None, next(iter(rates), None)


def _misalignment(streams: list[list[_Segment]], shared: int) -> list[str]:
    """A note, if the recordings do not cover the same times."""
    if any(sum(len(x.times) for x in stream) > shared for stream in streams):
        return [f"the recordings start or end apart; their {shared:,} shared samples were read"]
    if len({stream[0].fields.get("core:datetime") for stream in streams} - {None}) > 1:
        return [
            "the recordings' first samples have different times, but were taken as simultaneous"
        ]
    return []


def _stamps(
    segments: list[_Segment], origin: int, notes: list[str]
) -> tuple[tuple[int, float], ...]:
    """Each capture's tick, counted from the first sample that is read, and its time."""
    stamps = []
    for segment in segments:
        if (text := segment.fields.get("core:datetime")) is None:
            continue
        try:
            time = datetime.datetime.fromisoformat(text)
        except ValueError:
            notes.append(
                f"core:datetime is {text[:40]!r}, which is no time, so none is given in UTC"
            )
            return ()
        seconds = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
        stamps.append((segment.times.start - origin, seconds))
    return tuple(stamps)


def _unknown_extensions(member: Member) -> list[str]:
    listed = member.meta["global"].get("core:extensions")
    return [
        f"{member.path} requires the extension {str(x.get('name'))[:40]!r}, which was not applied"
        for x in (listed if isinstance(listed, list) else ())
        if isinstance(x, dict) and x.get("optional") is False and x.get("name") not in _UNDERSTOOD
    ]


def _in_array_order(path: Path, members: list[Member]) -> list[Member]:
    places = [member.meta["global"].get("spatial:channel_index") for member in members]
    if len(members) == 1 or all(place is None for place in places):
        return members
    if None in places or len(set(places)) < len(places):
        raise ValueError(
            f"the recordings of {path} need a spatial:channel_index each, all different"
        )
    return [members[index] for index in np.argsort(places)]


def _segments(member: Member, notes: list[str]) -> list[_Segment]:
    fields, origin = member.meta["global"], f"{member.name} in {member.path}"
    kind = re.fullmatch(r"([cr])([fiu])(8|16|32|64)(?:_([lb])e)?", fields["core:datatype"])
    if not kind or (kind[3] != "8" and not kind[4]):
        raise ValueError(f"{origin} has the unknown core:datatype {fields['core:datatype']!r}")
    part = np.dtype(f"{'>' if kind[4] == 'b' else '<'}{kind[2]}{int(kind[3]) // 8}")
    zero = 2 ** (int(kind[3]) - 1) if kind[2] == "u" else 0  # As the sigmf library has it.
    encoding = Encoding(part.str, 1 + (kind[1] == "c"), zero)
    channels = fields.get("core:num_channels", 1)
    frame = channels * encoding.parts * encoding.width

    captures = sorted(
        member.meta.get("captures") or [{}], key=lambda x: x.get("core:sample_start", 0)
    )
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    # Indices are absolute, but some writers count them from the file's first sample.
    offset = fields.get("core:offset", 0)
    first = offset if starts[0] >= offset else 0
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    size = len(member.extent) - fields.get("core:trailing_bytes", 0)
    # The specification has applications ignore a capture of samples that do not exist.
    while len(starts) > 1 and (starts[-1] - first) * frame + sum(headers) >= size:
        del captures[-1], headers[-1]
        if (starts.pop() - first) * frame + sum(headers) > size:
            notes.append(f"{origin} lists a capture past its last sample, and may be cut off")
    count, left_over = divmod(size - sum(headers), frame)
    ends = (
        x.get("core:sample_start", 0) + x.get("core:sample_count", 0)
        for x in member.meta.get("annotations", ())
    )
    if left_over or starts[-1] - first >= count or any(end > offset + count for end in ends):
        raise ValueError(f"{origin} is cut off: its metadata describes more samples than it holds")

    segments = []
    inherited: dict[str, Any] = {}
    time = starts[0] - first + offset
    for index, (capture, start, stop) in enumerate(
        zip(captures, starts, [*starts[1:], first + count], strict=True)
    ):
        if any(key in capture for key in _APERTURE[:2]):  # The two say the same in two ways.
            inherited = {key: x for key, x in inherited.items() if key not in _APERTURE[:2]}
        lasting = ("core:frequency", "spatial:element_geometry", *_APERTURE)
        inherited |= {key: capture[key] for key in lasting if key in capture}
        place = member.extent.start + sum(headers[: index + 1]) + (start - first) * frame
        time = capture.get("core:global_index", time)
        if stop > start:
            samples = samples_at(member.path, place, encoding, (stop - start, channels))
            samples = _aligned(origin, samples, capture.get("spatial:phase_offset", 0))
            segments.append(
                _Segment(inherited | capture, range(time, time + stop - start), samples)
            )
        time += stop - start
    return segments


def _aligned(origin: str, samples: Stored, degrees: float) -> Stored:
    if not degrees:
        return samples
    if not samples.is_complex:
        raise ValueError(f"{origin} has a spatial:phase_offset, but real samples have no phase")
    turn = np.exp(-1j * np.deg2rad(float(degrees)))
    return samples._replace(read=lambda *slices: samples.read(*slices) * turn)


def _shared(streams: list[list[_Segment]]) -> list[tuple[range, list[_Segment]]]:
    """The stretches of time that all streams have, each with its capture in every stream."""
    shared: list[tuple[range, list[_Segment]]] = [(x.times, [x]) for x in streams[0]]
    for stream in streams[1:]:
        shared = [
            (both, [*others, x])
            for times, others in shared
            for x in stream
            if (both := range(max(times.start, x.times.start), min(times.stop, x.times.stop)))
        ]
    return shared


def _cut(segment: _Segment, times: range) -> Stored:
    kept = range(times.start - segment.times.start, times.stop - segment.times.start)

    def read(rows: slice, columns: slice) -> np.ndarray:
        return segment.samples.read(slice(kept[rows].start, kept[rows].stop), columns)

    return segment.samples._replace(shape=(len(kept), segment.samples.shape[1]), read=read)


def _mounting(
    samples: range, members: list[Member], segments: list[_Segment], collection: dict[str, Any]
) -> Mounting:
    """The boresight is +x, with +y on its left. A line gives no bearing, and is left as it is."""
    positions, boresight = _geometry(members, segments, collection), np.array([1.0, 0, 0])
    fields = {key: value for x in reversed(segments) for key, value in x.fields.items()}
    aperture = fields.get("spatial:aperture_bearing", {})
    azimuth = aperture.get("azimuth", fields.get("spatial:aperture_azimuth"))
    elevation, roll = aperture.get("elevation", 0), fields.get("spatial:aperture_rotation", 0)
    bearing = (azimuth, elevation, roll) if azimuth is not None or elevation or roll else None
    if positions is None or np.linalg.matrix_rank(positions - positions[0], rtol=STRAIGHTNESS) < 2:
        return Mounting(samples, positions, boresight, bearing, False)
    points = np.vstack([positions, boresight])
    # Rolled right-handedly about the boresight, then raised, then turned to its azimuth.
    for axes, degrees in (
        ([1, 2], roll),
        ([0, 2], elevation),
        ([0, 1], 90 - (90 if azimuth is None else azimuth)),
    ):
        turned = points[:, axes] @ [1, 1j] * np.exp(1j * np.deg2rad(degrees))
        points[:, axes] = np.column_stack([turned.real, turned.imag])
    return Mounting(samples, points[:-1], points[-1], bearing, True)


def _geometry(
    members: list[Member], segments: list[_Segment], collection: dict[str, Any]
) -> np.ndarray | None:
    points: list[Any] = []
    for member, segment in zip(members, segments, strict=True):
        channels, key = segment.samples.shape[1], "spatial:element_geometry"
        listed = segment.fields.get(key) or collection.get(key) or []
        index = member.meta["global"].get("spatial:channel_index", len(points))
        own = listed if len(listed) == channels else listed[index : index + channels]
        if len(own) < channels or not all("point" in element for element in own):
            return None
        points += [element["point"] for element in own]
    return np.array(points, float)
