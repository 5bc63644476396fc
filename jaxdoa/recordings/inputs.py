"""Open what `estimate_recording` was given, and check that its options suit it."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.checks import warn_if_real
from jaxdoa.files.calibration import read_calibration
from jaxdoa.files.positions import Geometry
from jaxdoa.notes import warn
from jaxdoa.recordings.analysis.findings import Analyser
from jaxdoa.recordings.analysis.narrowband import NarrowbandAnalyser
from jaxdoa.recordings.analysis.wideband import BroadbandAnalyser
from jaxdoa.recordings.formats.detection import is_seismic, open_files
from jaxdoa.recordings.formats.streams import NAME, Stream
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.sources.covariances import Stack, open_covariances
from jaxdoa.recordings.sources.geometry import (
    check_agreement,
    count_sensors,
    describe_geometry,
    geometry_of,
    leaves_sensors_out,
    narrowband_array,
    of_channels,
    stated_geometry,
    wanted_rows,
)
from jaxdoa.recordings.sources.noise import NoiseSamples, noise_samples
from jaxdoa.recordings.sources.placement import Pose, placed
from jaxdoa.recordings.sources.recording import (
    PathLike,
    Recording,
    as_paths,
    assemble,
    with_calibration,
)
from jaxdoa.recordings.trust.health import covariance_faults
from jaxdoa.recordings.windows.baseband import Narrowband, WholeBand, plan_band
from jaxdoa.recordings.windows.cutting import Cut, chosen_cut, window_spans
from jaxdoa.recordings.windows.live import live_windows
from jaxdoa.recordings.windows.summaries import Summarizer, Window, least_window, summarised
from jaxdoa.subspace.normalization import ASYMMETRY
from jaxdoa.wideband.estimator import SPEED_OF_SOUND
from jaxdoa.wideband.frames import plan_analysis
from jaxdoa.wideband.selection import live_band

Source = PathLike | Sequence[PathLike] | Recording

_FOR_FILES = ("variable", "sensor_axis", "channels", "conjugate")
_FOR_SAMPLE_FILES = ("format", "file_channels", "planar", "time_axis")
_FOR_SAMPLES = ("sample_rate", "band", "window", "start", "duration", "frame_size", "keep_dc")
_FOR_REAL = ("slowness", "intermittent")
_FOR_COMPLEX = (
    "frequency",
    "smooth",
    "correlated",
    "unknown_gains",
    "keep_dc",
    "manifold",
    "noise_model",
    "equal_powers",
)


class Inputs(NamedTuple):
    """What is to be analysed. Samples are read as the windows are used."""

    analyser: Analyser
    windows: Iterator[Window]
    channels: tuple[int, ...]
    description: str
    geometry: str
    variable: str | None
    batch_shape: tuple[int, ...]
    sample_rate: float | None = None
    band: tuple[float, float] | None = None
    recording: Recording | None = None
    is_matched: bool = False  # Whether the positions follow the channels when those are reordered.
    placement: Pose = Pose()
    summarizer: Summarizer | None = None
    cut: Cut | None = None
    noise: NoiseSamples | None = None


class _Setup(NamedTuple):
    """The recording, its array, and how much of it makes a window."""

    recording: Recording
    geometry: Geometry | Manifold
    placement: Pose
    rate: float | None
    window_size: int
    is_live: bool


class _Plan(NamedTuple):
    """How samples of one kind are analysed."""

    analyser: Analyser
    summarizer: Summarizer
    band: tuple[float, float] | None
    unit: str  # Of the positions.
    description: str


def open_inputs(source: Source | Stream, options: Options) -> Inputs:
    """A covariance, complex baseband, or real samples."""
    if options.covariance and not isinstance(source, Stream):
        return _covariances(source, options)
    options.refuse(("snapshots",), "is for a --covariance")
    options.refuse(("covariance",), "has no use with a stream")
    recording, geometry = _recording_and_geometry(source, options)
    if count_sensors(geometry) != len(recording.channels):
        raise ValueError(
            f"the recording has {len(recording.channels)} channels, but the array has "
            f"{count_sensors(geometry)} sensors; correct the array, or pick with --channels"
        )
    rate = options.sample_rate or recording.sample_rate
    cut, placement = chosen_cut(options, recording, rate), Pose()
    span, is_live = cut.span, isinstance(source, Stream)
    if recording.batch_shape:
        options.refuse(("extract",), "cannot take a cube's recordings")
    if isinstance(geometry, Geometry):
        geometry, placement = placed(geometry, recording, span)
    setup = _Setup(recording, geometry, placement, rate, cut.size, is_live)
    plan = (_baseband if recording.is_complex else _real)(setup, options)
    stream, description = source if isinstance(source, Stream) else None, plan.description
    if noise := noise_samples(options, recording, rate, stream):
        if len(noise.span) < (least := least_window(plan.summarizer)):
            raise ValueError(
                f"{noise.flag} has {len(noise.span)} samples, and needs at least {least}"
            )
        (window,) = summarised(noise.recording, [noise.span], plan.summarizer, None)
        _take_reference(plan.analyser, window, noise.flag)
        description += "; noise measured over " + (
            f"{len(noise.span) / rate:.4g} s" if rate else f"{len(noise.span):,} samples"
        )
    length = f"{len(span):,} complex samples"
    if not recording.is_complex and rate:
        length = f"{len(span) / rate:.4g} s of real samples"
    if isinstance(source, Stream):
        length = f"a stream of {'complex' if recording.is_complex else 'real'} samples"
        windows = live_windows(source.pieces, recording, cut, plan.summarizer)
    else:
        least = least_window(plan.summarizer)
        spans = window_spans(cut, least, recording.timeline, options.has("window"))
        windows = summarised(recording, spans, plan.summarizer, options.progress)
    return Inputs(
        plan.analyser,
        windows,
        recording.channels,
        f"{length}; {description}",
        describe_geometry(geometry, plan.unit),
        recording.variable,
        recording.batch_shape,
        rate,
        plan.band,
        recording,
        isinstance(geometry, Geometry) and bool(geometry.matched_by),
        placement,
        plan.summarizer,
        cut,
        noise,
    )


def _take_reference(analyser: Analyser, noise: Window, flag: str) -> None:
    if not np.isfinite(noise.covariance).all() or not noise.covariance.any():
        raise ValueError(f"{flag} is silent, or holds a NaN or an infinity; it must hold the noise")
    analyser.take_reference(noise.summary, noise.faults.dead)


def read_gains(options: Options, recording: Recording | None = None) -> Any:
    """The calibration, from its table if it is a path."""
    if not isinstance(options.calibration, (str, Path)):
        return options.calibration
    return read_calibration(Path(options.calibration), wanted_rows(options, recording))


def _recording_and_geometry(
    source: Source | Stream, options: Options
) -> tuple[Recording, Geometry | Manifold]:
    if isinstance(source, Recording):
        options.refuse((*_FOR_FILES, *_FOR_SAMPLE_FILES, "calibration"), "is for load_recording")
        recording, stated = source, stated_geometry(options, source)
        for doubt in recording.doubts:
            warn(doubt)
    else:
        recording, stated = _opened(source, options)
    geometry, gains = geometry_of(stated, recording, options), read_gains(options, recording)
    is_uncalibrated = source is not recording or (recording.gains == 1).all()
    if isinstance(geometry, Geometry) and geometry.gains is not None and is_uncalibrated:
        recording = dataclasses.replace(recording, gains=geometry.gains)
    chosen = recording.channels, recording.file_channels
    if np.shape(gains) == (recording.file_channels,) and leaves_sensors_out(*chosen):
        gains = np.asarray(gains)[list(recording.channels)]
    return with_calibration(recording, gains), of_channels(geometry, *chosen)


def _opened(
    source: PathLike | Sequence[PathLike] | Stream, options: Options
) -> tuple[Recording, Geometry | Manifold | None]:
    """The array tells a file's axes apart; but a seismic file's stations choose its positions."""
    paths = [NAME] if isinstance(source, Stream) else as_paths(source)
    open_parts = source.open if isinstance(source, Stream) else functools.partial(open_files, paths)

    def load(size: int | None, file_channels: int | None) -> Recording:
        axes = options.sensor_axis, options.time_axis
        chosen = options.variable, axes, options.channels, options.conjugate
        raw = options.format, file_channels, options.planar
        return assemble(paths, open_parts, size, *chosen, raw)

    if not isinstance(source, Stream) and is_seismic(paths[0], options.format):
        recording = load(None, options.file_channels)
        return recording, stated_geometry(options, recording)
    stated = stated_geometry(options)
    size = None if stated is None else count_sensors(stated)
    if isinstance(stated, Geometry) and leaves_sensors_out(options.channels, size):
        return load(None, options.file_channels or (size if len(paths) == 1 else None)), stated
    return load(size, options.file_channels), stated


def _covariances(source: Source, options: Options) -> Inputs:
    options.refuse(
        (*_FOR_SAMPLE_FILES, *_FOR_SAMPLES, *_FOR_REAL, "extract", "noise_span"),
        "is for samples, not for a --covariance",
    )
    if isinstance(source, Recording) or len(paths := as_paths(source)) > 1:
        raise ValueError("--covariance takes one file")
    if options.num_sources is None and options.snapshots is None:
        raise ValueError(
            "--sources auto needs the number behind the covariance; give --snapshots N"
        )
    geometry, (path,) = geometry_of(stated_geometry(options), None, options), paths
    settings = options.variable, options.channels, read_gains(options), options.conjugate
    stack = open_covariances(path, *settings, options.sensor_axis)
    for note in stack.stored.notes:
        warn(note)
    geometry = of_channels(geometry, stack.channels, stack.file_channels)
    if (size := len(stack.channels)) != count_sensors(geometry):
        raise ValueError(
            f"the covariance in {path} is {size} x {size}, but the array has "
            f"{count_sensors(geometry)} sensors; correct the array, or pick with --channels"
        )
    carrier = options.frequency or stack.stored.frequency
    array, unit, text = narrowband_array(geometry, options, carrier, None)

    def window(index: int) -> Window:
        found = _as_window(path, stack, index, options.snapshots)
        matrix = found.covariance
        warn_if_real(matrix if matrix.imag.any() else matrix.real, "covariances")
        return found

    count, analyser = math.prod(stack.batch_shape), NarrowbandAnalyser(array, carrier, options)
    if options.has("noise"):
        if isinstance(options.noise, Recording) or len(paths := as_paths(options.noise)) > 1:
            raise ValueError("with --covariance, --noise takes one file that holds a covariance")
        noise = open_covariances(paths[0], *settings, None)
        if noise.batch_shape or noise.file_channels != stack.file_channels:
            raise ValueError(f"--noise must hold one covariance, of as many channels as {path}")
        _take_reference(analyser, _as_window(paths[0], noise, 0, options.snapshots), "--noise")
    return Inputs(
        analyser,
        map(window, range(count)),
        stack.channels,
        f"{count:,} covariances; {text}" if stack.batch_shape else f"a covariance; {text}",
        describe_geometry(geometry, unit),
        stack.stored.variable,
        stack.batch_shape,
    )


def _as_window(path: Path, stack: Stack, index: int, snapshots: float | None) -> Window:
    matrix = stack.read(index)
    if not np.isfinite(matrix).all() and not stack.batch_shape:
        raise ValueError(
            f"{path} holds a NaN or an infinity; set a bad sensor's row and column to zero"
        )
    if abs(matrix - matrix.conj().T).max() > ASYMMETRY * abs(matrix).max():
        raise ValueError(
            f"{path} is not Hermitian, as a covariance is; for snapshots, leave out --covariance"
        )
    summary = Narrowband(matrix, snapshots)
    return Window(range(int(snapshots or 0)), summary, covariance_faults(matrix), matrix)


def _baseband(setup: _Setup, options: Options) -> _Plan:
    recording, geometry, placement, rate, size, is_live = setup
    options.refuse(_FOR_REAL, "is for real samples, but these are complex baseband")
    carrier = options.frequency or recording.frequency
    array, unit, text = narrowband_array(geometry, options, carrier, _to_compare(setup))
    analyser = NarrowbandAnalyser(array, carrier, options, placement.boresight, rate, is_live)
    if options.band is None:
        options.refuse(("frame_size",), "has no use for complex samples without a --band")
        return _Plan(analyser, WholeBand(options.keep_dc, rate, carrier), None, unit, text)
    band = plan_band(options.band, carrier, rate, options.frame_size, size, options.keep_dc)
    low, high = (band.offsets[[0, -1]] + (carrier or 0)).tolist()
    text = f"{len(band.bins)} bins from {low:.10g} to {high:.10g} Hz; {text}"
    return _Plan(analyser, band, (low, high), unit, text)


def _to_compare(setup: _Setup) -> np.ndarray | None:
    """The file's own positions, unless they are the ones in use."""
    is_own = isinstance(setup.geometry, Geometry) and setup.geometry.matched_by == "file"
    return None if is_own else setup.recording.positions


def _real(setup: _Setup, options: Options) -> _Plan:
    recording, geometry, placement, rate, size, is_live = setup
    why = "the samples are real, not complex baseband, so they are analysed as wideband"
    if rate is None:
        raise ValueError(f"{why}, which needs --sample-rate and positions in metres")
    if isinstance(geometry, Manifold) or geometry.unit == "wavelengths":
        raise ValueError(f"{why}, which needs positions in metres")
    if options.search != "grid":
        raise ValueError(f"{why}, which needs --search grid")
    if recording.frequency and options.speed is None and options.slowness is None:
        raise ValueError(f"{why}; as the file gives a carrier, confirm the waves' --speed")
    if recording.stations and options.speed is None and options.slowness is None:
        warn("the waves were taken to be sound at 343 m/s; see --slowness")
    options.refuse(_FOR_COMPLEX, f"has no use here: {why} (see --band)")
    positions, speed = geometry.positions, options.speed or SPEED_OF_SOUND
    check_agreement(positions, _to_compare(setup))
    waves = f"at {speed:g} m/s"
    if options.slowness:
        options.refuse(("speed", "elevation", "elevations"), "has no use with --slowness")
        positions = positions[:, :2] if positions.ndim == 2 else positions
        speed, waves = 1000 / options.slowness, f"at up to {options.slowness:g} s/km"
    band = None if options.band is None else tuple(options.band)
    if is_live and band is None:
        is_single = options.has("elevation") or SensorArray(positions).is_linear
        band = live_band(positions / speed, 1 if is_single else 2, rate)
    analysis = plan_analysis(positions, rate, band, speed, options.frame_size, size, True)
    low, high = analysis.frequencies[[0, -1]].tolist()
    text = (
        f"{len(analysis.bins)} bins from {low:.4g} to {high:.5g} Hz; positions in metres, {waves}"
    )
    analyser = BroadbandAnalyser(
        analysis, options, bool(recording.gaps), placement.boresight, is_live
    )
    return _Plan(analyser, analyser, (low, high), "metres", text)
