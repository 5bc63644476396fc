"""Find the samples that hold the noise alone: in a file of their own, or in the recording."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdoa.notes import warn
from jaxdoa.recordings.formats.detection import is_raw
from jaxdoa.recordings.formats.streams import Stream
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.sources.recording import Recording, as_paths, load_recording
from jaxdoa.recordings.windows.cutting import length_of
from jaxdoa.recordings.windows.live import read_ahead


class NoiseSamples(NamedTuple):
    """They have the recording's channels and its calibration."""

    recording: Recording
    span: range
    flag: str  # The option that gave them.


def noise_samples(
    options: Options, recording: Recording, rate: float | None, stream: Stream | None
) -> NoiseSamples | None:
    """None if no option asks for them. A stream is read up to their end, and then starts again."""
    if options.has("noise"):
        noise = _like(recording, _opened(options, recording))
        return NoiseSamples(noise, range(noise.num_samples), "--noise")
    if not options.has("noise_span"):
        return None
    if recording.batch_shape:
        options.refuse(("noise_span",), "cannot cut up a cube's recordings")
    if np.array(options.noise_span, object).shape != (2,):
        raise ValueError(f"--noise-span is {options.noise_span!r}; give its start and its end")
    start, end = (length_of(x, "noise-span", rate) for x in options.noise_span or ())
    if start >= end:
        raise ValueError(f"--noise-span is {options.noise_span!r}; it must end after it starts")
    if stream:
        part, stream.pieces = read_ahead(stream.pieces, recording, range(start, end))
        return NoiseSamples(part, range(part.num_samples), "--noise-span")
    timeline = recording.timeline
    ticks = int(timeline.tick_of(recording.num_samples - 1)) + 1
    if end > ticks + 1:
        length = f"{ticks / rate:g} s" if rate else f"{ticks:,} samples"
        raise ValueError(f"--noise-span reaches past the end of the recording, at {length}")
    span = range(timeline.sample_at(start), timeline.sample_at(min(end, ticks)))
    return NoiseSamples(recording, span, "--noise-span")


def _opened(options: Options, recording: Recording) -> Recording:
    if isinstance(options.noise, Recording):
        return options.noise
    if hasattr(options.noise, "dtype"):
        raise ValueError("--noise takes a file; a matrix goes to estimate, as its noise_covariance")
    paths = as_paths(options.noise)
    try:
        return load_recording(
            paths,
            len(recording.channels),
            variable=options.variable,
            sensor_axis=options.sensor_axis,
            channels=recording.channels,
            format=options.format if is_raw(paths[0]) else None,  # A raw stream's is not a WAV's.
            file_channels=recording.file_channels if len(paths) == 1 else options.file_channels,
            planar=options.planar and is_raw(paths[0]),
            time_axis=options.time_axis,
        )
    except ValueError as error:
        raise ValueError(f"--noise: {error}") from None


def _like(recording: Recording, noise: Recording) -> Recording:
    """The noise with the recording's calibration, if the two were made alike."""

    def described(own: Recording) -> str:
        kind = "complex" if own.is_complex else "real"
        rate = own.sample_rate if noise.sample_rate and recording.sample_rate else None
        return f"{len(own.channels)} channels of {kind} samples" + (
            f" at {rate:g} Hz" if rate else ""
        )

    if described(noise) != described(recording):
        raise ValueError(
            f"--noise has {described(noise)}, but the recording has {described(recording)}"
        )
    if noise.stations and recording.stations and noise.stations != recording.stations:
        raise ValueError(
            f"--noise has the stations {', '.join(noise.stations)}, but the recording has "
            f"{', '.join(recording.stations)}"
        )
    if noise.frequency and recording.frequency and noise.frequency != recording.frequency:
        warn(f"--noise was recorded at another carrier, {noise.frequency:.10g} Hz")
    return dataclasses.replace(noise, gains=recording.gains, is_conjugated=recording.is_conjugated)
