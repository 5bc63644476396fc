"""Users' recordings, in any format, as channels by time."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.checks import positive_number, whole_number
from jaxdoa.notes import warn
from jaxdoa.recordings.formats.detection import Request, open_files, reading
from jaxdoa.recordings.formats.stored import Mounting, Stored, side_by_side
from jaxdoa.recordings.sources.channels import checked_gains, chosen_channels, time_by_channel
from jaxdoa.recordings.sources.timeline import Timeline
from jaxdoa.shapes import Shaped

PathLike = str | os.PathLike[str]

_BLOCK_VALUES = 2**20  # Read at a time, which bounds the memory for any length of file.


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """An open recording. Samples stay on disk until they are read."""

    channels: tuple[int, ...]
    """The file's channel, counting from 0, that each sensor is."""
    num_samples: int
    is_complex: bool
    sample_rate: float | None
    frequency: float | None
    """The carrier in hertz, if the file gives it."""
    read_uncalibrated: Callable[[int, int], np.ndarray] = dataclasses.field(repr=False)
    """As `read`, but before the gains and the conjugation."""
    gains: np.ndarray = dataclasses.field(repr=False)
    is_conjugated: bool = dataclasses.field(repr=False)
    block_size: int = dataclasses.field(repr=False)
    variable: str | None = None
    """Which of the file's arrays this is."""
    positions: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """``(M, 3)`` metres, if the file gives them."""
    stations: tuple[str, ...] = ()
    """Each sensor's code, for seismic data."""
    start_time: float | None = None
    """Seconds since 1970, for seismic data."""
    gaps: tuple[range, ...] = ()
    """Samples that some station lacks, which are read as NaN."""
    batch_shape: tuple[int, ...] = ()
    """For a cube: how many recordings of equal length follow one another."""
    file_channels: int = 0
    """How many channels the files have, chosen or not."""
    timeline: Timeline = dataclasses.field(default=Timeline(), repr=False)
    """Where the receiver's stream has lost samples."""
    mountings: tuple[Mounting, ...] = dataclasses.field(default=(), repr=False)
    """How the array stood, stretch by stretch, if the file says."""
    receiver: str = ""
    """Its make, if the file says."""
    doubts: tuple[str, ...] = ()
    """Why the file itself says that no angle can be trusted."""
    stamps: tuple[tuple[int, float], ...] = dataclasses.field(default=(), repr=False)
    """Ticks of the timeline whose times the file gives, in seconds since 1970."""

    def read(self, start: int = 0, stop: int | None = None) -> Shaped[np.ndarray, "M T"]:
        """Samples in double precision, calibrated."""
        span = range(self.num_samples)[start:stop]
        return self.calibrated(self.read_uncalibrated(span.start, max(span.start, span.stop)))

    def calibrated(self, samples: np.ndarray) -> np.ndarray:
        """Divide by the gains, and conjugate if that was asked for."""
        if (self.gains != 1).any():
            samples = samples * (1 / self.gains[:, None]).astype(samples.dtype)
        return samples.conj() if self.is_conjugated else samples

    def utc_of(self, ticks: np.ndarray, rate: float) -> np.ndarray | None:
        """The times of spans ``(W, 2)``, each from the last stamp before it; None with no stamp."""
        stamps = self.stamps or (() if self.start_time is None else ((0, self.start_time),))
        if not stamps:
            return None
        places, seconds = np.array(sorted(stamps)).T
        own = np.searchsorted(places[1:], ticks[:, :1], "right")
        since = np.round(1e6 * seconds[own]) + np.round(1e6 * (ticks - places[own]) / rate)
        return since.astype("datetime64[us]")

    def blocks(self) -> Iterator[np.ndarray]:
        """The whole recording, a few megabytes at a time."""
        for start in range(0, self.num_samples, self.block_size):
            yield self.read(start, start + self.block_size)

    def covariance(self) -> np.ndarray:
        """The sample covariance of complex samples, in bounded memory."""
        if not self.is_complex:
            raise ValueError("the samples are real, not complex baseband; use estimate_wideband")
        return sum(block @ block.conj().T for block in self.blocks()) / self.num_samples  # type: ignore[return-value]


def load_recording(
    path: PathLike | Sequence[PathLike],
    num_sensors: int | None = None,
    *,
    variable: str | None = None,
    sensor_axis: int | None = None,
    channels: Sequence[int] | None = None,
    calibration: Any = None,
    conjugate: bool = False,
    format: str | None = None,
    file_channels: int | None = None,
    planar: bool = False,
    time_axis: int | None = None,
) -> Recording:
    """Open ``.npy``, ``.npz``, ``.mat``, HDF5, SigMF, Heimdall, raw IQ, audio, seismic or CSV.

    A file that cannot be read, or that could be read in two ways, raises `ValueError`. Its message
    names these arguments as the command line's options.

    Args:
        path: A file, or several whose channels follow one another.
        num_sensors: M, which tells the sensor axis from the time axis.
        variable: Which array to take, from a file that has several.
        sensor_axis: 0 if each row is a sensor, 1 if each column is; any axis of a cube.
        channels: The file's channels, counting from 0, in the order of the sensors.
        calibration: Each sensor's gain ``(M,)``, by which its channel is divided.
        conjugate: Conjugate after that, for data whose steering is ``exp(-2πj p·u)``.
        format: For raw samples with another suffix: ``"cf32"``, ``"ci16"``, ``"ci8"`` or ``"cu8"``
            if they are complex, and ``"s16"``, ``"s24"``, ``"s32"`` or ``"f32"`` if they are real.
        file_channels: How many channels one raw file interleaves, if not M.
        planar: A raw file holds all of one channel, and then all of the next.
        time_axis: Of a cube, with ``sensor_axis``. Its other axes are a batch of recordings,
            which are read one after another.

    Returns:
        A `Recording`, from which the samples can be read.

    >>> recording = load_recording("room.wav", 4, channels=[1, 2, 3, 4])
    >>> recording.sample_rate, recording.read(0, 100).shape
    (16000.0, (4, 100))
    """
    paths = as_paths(path)
    axes, raw = (sensor_axis, time_axis), (format, file_channels, planar)
    opened = functools.partial(open_files, paths)
    recording = assemble(paths, opened, num_sensors, variable, axes, channels, conjugate, raw)
    return with_calibration(recording, calibration)


def assemble(
    paths: Sequence[Path],
    open_parts: Callable[[Request], list[Stored]],
    num_sensors: int | None,
    variable: str | None,
    axes: tuple[int | None, int | None],
    channels: Sequence[int] | None,
    conjugate: bool,
    raw: tuple[str | None, int | None, bool],
) -> Recording:
    """`load_recording`, for files or a stream, before any calibration."""
    (sensor_axis, time_axis), (format, file_channels, planar) = axes, raw
    if file_channels is not None:
        whole_number("--file-channels", file_channels, least=1)
    # How many channels each file must have, where that is known.
    expected = file_channels or (num_sensors if channels is None and len(paths) == 1 else None)

    def fits(shape: tuple[int, ...]) -> bool:
        return expected is None or expected in shape

    raw_channels = expected or (1 if len(paths) > 1 else None)
    opened = open_parts(Request(variable, fits, format, raw_channels, bool(planar)))
    parts, batch_shapes = zip(
        *(
            time_by_channel(file, part, expected, sensor_axis, time_axis)
            for file, part in zip(paths, opened, strict=False)
        ),
        strict=True,
    )
    stored = _joined(paths, parts)
    chosen = chosen_channels(paths[0], stored.shape[1], channels, num_sensors)
    for note in dict.fromkeys(note for part in parts for note in part.notes + part.doubts):
        warn(note, stacklevel=3)
    picked: Any = slice(None) if chosen == tuple(range(stored.shape[1])) else list(chosen)

    def read(start: int, stop: int) -> np.ndarray:
        with reading(*paths):
            samples = stored.read(slice(start, stop), slice(None)).T[picked]
        return np.ascontiguousarray(samples, complex if stored.is_complex else float)

    def of_chosen(values: np.ndarray | None) -> Any:
        return None if values is None else values[picked]

    rate = stored.sample_rate
    return Recording(
        chosen,
        stored.shape[0],
        stored.is_complex,
        rate and positive_number(f"the sample rate in {paths[0]}", rate),
        stored.frequency,
        read,
        checked_gains(of_chosen(stored.gains), len(chosen)),
        bool(conjugate),
        max(1, _BLOCK_VALUES // stored.shape[1]),
        stored.variable,
        of_chosen(stored.positions),
        stored.stations and tuple(stored.stations[channel] for channel in chosen),
        stored.start_time,
        stored.gaps,
        batch_shapes[0],
        stored.shape[1],
        Timeline(stored.jumps),
        tuple(x._replace(positions=of_chosen(x.positions)) for x in stored.mountings),
        stored.receiver,
        tuple(doubt for part in parts for doubt in part.doubts),
        stored.stamps,
    )


def with_calibration(recording: Recording, calibration: Any) -> Recording:
    """The user's gains take the place of any that the file gives."""
    gains = recording.gains
    if calibration is not None:
        if (gains != 1).any():
            warn(
                "the stations' own polarities and sensitivities were not applied, as there is a "
                "--calibration",
                stacklevel=3,
            )
        gains = checked_gains(calibration, len(recording.channels))
    if not recording.is_complex and (recording.is_conjugated or np.iscomplexobj(gains)):
        raise ValueError("the samples are real, so they have no phase to conjugate or calibrate")
    return dataclasses.replace(recording, gains=gains)


def as_paths(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """One path or several, as a list that is not empty."""
    if hasattr(path, "dtype") and path.dtype.kind in "iufc":
        raise TypeError("pass a path; samples in memory go to estimate or estimate_wideband")
    paths = [Path(path)] if isinstance(path, (str, os.PathLike)) else [Path(p) for p in path]
    if not paths:
        raise ValueError("no file was given")
    return paths


def _joined(paths: Sequence[Path], parts: Sequence[Stored]) -> Stored:
    """Several files' channels, which must have been recorded alike."""
    for path, part in zip(paths, parts, strict=False):
        if _description(part) != _description(parts[0]):
            raise ValueError(
                f"{paths[0]} has {_description(parts[0])}, but {path} has {_description(part)}"
            )
    if len(carriers := {part.frequency for part in parts} - {None}) > 1:
        raise ValueError(f"{paths[0]} and the other files have different carriers: {carriers}")
    if len(parts) == 1:
        return parts[0]
    return side_by_side(parts)._replace(
        positions=None, stations=(), gains=None, mountings=(), frequency=next(iter(carriers), None)
    )


def _description(part: Stored) -> str:
    kind = "complex" if part.is_complex else "real"
    rate = f" at {part.sample_rate:g} Hz" if part.sample_rate else ""
    return f"{part.shape[0]:,} {kind} samples{rate}"
