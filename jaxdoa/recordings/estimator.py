"""From a file to bearings: all that ``jaxdoa estimate`` does."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxdoa.recordings.bearings import Bearings
from jaxdoa.recordings.findings import Findings, blank_findings
from jaxdoa.recordings.health import Faults
from jaxdoa.recordings.inputs import Inputs, Source, open_inputs
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.placement import overlap
from jaxdoa.recordings.windows import Window
from jaxdoa.recordings.wiring.faults import Miswiring, describe
from jaxdoa.recordings.wiring.inspection import MAX_WINDOWS, agreed, inspect
from jaxdoa.search.charts import MAX_STD
from jaxdoa.search.region import Region
from jaxdoa.status import Status

_BATCH_VALUES = 2**18
_MAX_BATCH = 256
_SILENT = -1  # In place of a status: all zeros, which is no signal in a track and an error alone.
_EMPTY = (Status.NO_SIGNAL, Status.INVALID_INPUT)


def estimate_recording(
    source: Source,
    array: Any = None,
    num_sources: int | str = "auto",
    method: str = "phase2",
    search: str = "grid",
    *,
    positions: Any = None,
    manifold: Any = None,
    units: str | None = None,
    frequency: float | None = None,
    speed: float | None = None,
    slowness: float | None = None,
    covariance: bool = False,
    snapshots: float | None = None,
    variable: str | None = None,
    sensor_axis: int | None = None,
    time_axis: int | None = None,
    channels: Sequence[int] | None = None,
    calibration: Any = None,
    conjugate: bool = False,
    format: str | None = None,
    file_channels: int | None = None,
    planar: bool = False,
    sample_rate: float | None = None,
    start: float | str | None = None,
    duration: float | str | None = None,
    window: float | str | None = None,
    band: Sequence[float] | None = None,
    frame_size: int | None = None,
    keep_dc: bool = False,
    intermittent: bool = False,
    correlated: bool = False,
    unknown_gains: bool = False,
    sector: Any = None,
    elevations: Sequence[float] | None = None,
    elevation: float | None = None,
    smooth: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Bearings:
    """The directions of the sources in a recording of any length, with their standard errors.

    Complex samples are narrowband, and real ones wideband. Dead and copied channels are named and
    left out; swapped, reversed and late ones are named, and the result is then not ok. The work
    is in double precision where the device has it. Input that cannot be used raises `ValueError`,
    whose message names these arguments as the command line's options.

    Args:
        source: A file, several whose channels follow one another, or an open `io.Recording`.
        array: A `SensorArray`, a `Manifold`, or words such as ``"ula:8:0.5"``. A file that has its
            geometry needs none of this, ``positions`` or ``manifold``.
        num_sources: L, or ``"auto"`` to count them.
        method: As for `estimate`; for real samples, a subspace method.
        search: As for `estimate`.
        positions: The sensors' coordinates, or a file of them.
        manifold: A file of measured responses.
        units: ``"metres"`` or ``"wavelengths"``. By default lengths are metres for real samples,
            with ``frequency``, or for ``positions`` with a file that gives its carrier.
        frequency: The carrier of complex samples, in hertz.
        speed: In metres a second. By default light's for complex samples, and 343 for real ones.
        slowness: Search back-azimuth and slowness, up to this many seconds a kilometre.
        covariance: The file holds a covariance, or a stack of them.
        snapshots: How many went into it. Standard errors and counting need this.
        variable: As for `io.load_recording`.
        sensor_axis: Likewise.
        time_axis: Likewise.
        channels: Likewise.
        calibration: Likewise; or a file of gains.
        conjugate: Likewise.
        format: Likewise.
        file_channels: Likewise.
        planar: Likewise.
        sample_rate: In hertz, if the file does not give it.
        start: Where to begin: seconds, or text such as ``"4096samples"`` or ``"20ms"``.
        duration: How much to take, likewise.
        window: Follow the sources over consecutive windows of this length, likewise.
        band: ``(low, high)`` in hertz. For complex samples, frequencies or offsets from the
            carrier. For real ones the default is every bin that holds a signal.
        frame_size: Samples to a frame of the Fourier transform.
        keep_dc: Do not take a constant in complex samples for the receivers' offset.
        intermittent: The sources take turns in time and frequency, and may outnumber the sensors.
        correlated: As for `estimate`.
        unknown_gains: As for `estimate`.
        sector: ``(low, high)`` degrees from broadside, or of azimuth.
        elevations: ``(low, high)`` degrees of elevation.
        elevation: Seek the azimuth alone, at this elevation.
        smooth: Average a ULA's subarrays of this many sensors, for coherent sources.
        progress: Is called with the number of samples that have been read, and the total.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    if isinstance(num_sources, str) and num_sources.lower() == "auto":
        given["num_sources"] = None
    options = Options(**given)
    with in_best_precision(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = _follow(open_inputs(source, options), options)
    # Each is said once, however many windows raised it.
    ours = (x for x in caught if not issubclass(x.category, (DeprecationWarning, ResourceWarning)))
    notes = dict.fromkeys(found.warnings, UserWarning) | {str(x.message): x.category for x in ours}
    for note, category in notes.items():
        warnings.warn(note, category, stacklevel=2)
    return dataclasses.replace(found, warnings=tuple(notes))


def in_best_precision() -> contextlib.AbstractContextManager[Any]:
    """Double, unless the device is a TPU."""
    return jax.enable_x64(jax.default_backend() != "tpu")


@dataclasses.dataclass
class _Log:
    """What the windows so far have shown."""

    spans: list[range] = dataclasses.field(default_factory=list)
    parts: list[Findings] = dataclasses.field(default_factory=list)
    faults: Faults = dataclasses.field(default_factory=lambda: Faults([], [], []))
    left_out: set[int] = dataclasses.field(default_factory=set)
    spectrum: Callable[[Any], np.ndarray] | None = None
    inspections: list[list[Miswiring]] = dataclasses.field(default_factory=list)


def _follow(inputs: Inputs, options: Options) -> Bearings:
    if options.num_sources is None and (options.has("window") or inputs.batch_shape):
        raise ValueError(
            "--window and batches follow a fixed number of sources; give --sources a number"
        )
    log, size = _Log(), len(inputs.channels)
    for batch in _batches(inputs.windows):
        dropped = [window.faults.left_out(size, options.num_sources or 1) for window in batch]
        for window, sensors in zip(batch, dropped, strict=True):
            log.spans.append(window.span)
            if window.covariance.any():  # In silence every channel looks dead.
                log.left_out.update(sensors)
                log.faults = log.faults.union(window.faults)
        log.parts.append(_analyse(batch, dropped, inputs, options, log))
    found = Findings(*map(np.concatenate, zip(*log.parts, strict=True)))
    if ((found.status == Status.INVALID_INPUT) | (found.status == _SILENT)).all():
        raise ValueError(_why_unusable(batch[-1], inputs, options) or Status.INVALID_INPUT.message)
    status = np.where(found.status == _SILENT, Status.NO_SIGNAL, found.status)
    found.angles[status == Status.NO_SIGNAL] = found.std[status == Status.NO_SIGNAL] = np.nan
    if agreed(log.inspections):
        status = np.where(np.isin(status, _EMPTY), status, Status.POOR_FIT)
    return _bearings(found._replace(status=status), log, inputs, options)


def _batches(windows: Iterator[Window]) -> Iterator[list[Window]]:
    for first in windows:
        values = sum(np.size(leaf) for leaf in jax.tree.leaves(first.summary))
        size = min(_MAX_BATCH, max(1, _BATCH_VALUES // values))
        yield [first, *itertools.islice(windows, size - 1)]


def _analyse(
    batch: list[Window], dropped: list[list[int]], inputs: Inputs, options: Options, log: _Log
) -> Findings:
    analyser, summaries = inputs.analyser, [window.summary for window in batch]
    usable = [i for i, window in enumerate(batch) if not _why_unusable(window, inputs, options)]
    count = options.num_sources or 1
    if usable and options.num_sources is None:
        count, powers = analyser.count_sources(summaries[0], dropped[0])
        if count == 0:
            return blank_findings(1, 0, analyser, Status.NO_SIGNAL)._replace(noise=powers[None])
    if not usable or count < 0:
        found = blank_findings(len(batch), max(count, 1), analyser, Status.INVALID_INPUT)
    else:
        found = analyser.analyse(summaries, dropped, count)
        log.spectrum = log.spectrum or analyser.spectrum(
            summaries[usable[0]], dropped[usable[0]], count
        )
        _inspect_wiring(batch, dropped, found, inputs, log)
    is_doubted = np.array([_is_doubted(*x, inputs) for x in zip(batch, dropped, strict=True)])
    status = np.where(is_doubted & (found.status == Status.OK), Status.UNCERTAIN, found.status)
    is_silent = [not window.covariance.any() for window in batch]
    return found._replace(status=np.where(is_silent, _SILENT, status))


def _inspect_wiring(
    batch: list[Window], dropped: list[list[int]], found: Findings, inputs: Inputs, log: _Log
) -> None:
    heard = np.flatnonzero(~np.isin(found.status, _EMPTY))
    count = min(len(heard), MAX_WINDOWS - len(log.inspections))
    for row in heard[((np.arange(count) + 0.5) * len(heard) / max(count, 1)).astype(int)]:
        window, analyser = batch[row], inputs.analyser
        if seen := analyser.observe(window.summary, dropped[row], found.angles[row]):
            log.inspections.append(inspect(seen, inputs.recording, window.span, analyser.crossing))


def _is_doubted(window: Window, dropped: list[int], inputs: Inputs) -> bool:
    """Whether a warning says that this window's angles cannot be trusted."""
    has_moved = any(overlap(span, window.span) for span in inputs.placement.moved)
    has_doubts = bool(inputs.recording and inputs.recording.doubts)
    return has_moved or has_doubts or window.faults.keeps_copies(dropped)


def _why_unusable(window: Window, inputs: Inputs, options: Options) -> str | None:
    if not np.isfinite(window.covariance).all():
        return (
            "the samples hold a NaN or an infinity; remove them, or use --window to pass over them"
        )
    if not window.covariance.any():
        return "every value is zero, or lies in a gap"
    count = options.num_sources or 1
    if options.may_outnumber_sensors and (options.method != "ml" or count >= len(inputs.channels)):
        count = 1
    if len(inputs.channels) - len(window.faults.dead) <= count:
        dead = ", ".join(str(inputs.channels[sensor]) for sensor in window.faults.dead)
        return f"channels {dead} are dead, which leaves too few for {count} sources"
    return None


def _bearings(found: Findings, log: _Log, inputs: Inputs, options: Options) -> Bearings:
    ends = np.array([(span.start, span.stop) for span in log.spans])
    if inputs.batch_shape:
        ends = ends - ends[:, :1]
    elif inputs.recording:
        ends = inputs.recording.timeline.tick_of(ends - [0, 1]) + [0, 1]  # noqa: RUF005
    found = _below_360(found, inputs.analyser.region)
    shape = (len(ends),) if options.has("window") else inputs.batch_shape
    parts = (*found, *(ends / inputs.sample_rate if inputs.sample_rate else ends).T)
    angles, std, noise, gains, status, fallback, start, end = (
        x.reshape(shape + x.shape[1:]) for x in parts
    )
    channel, has_slowness = inputs.channels, options.has("slowness")
    stations = inputs.recording.stations if inputs.recording else ()
    notes = log.faults.describe(channel, log.left_out, len(ends) > 1)
    if miswirings := agreed(log.inspections):
        notes.append(describe(miswirings, channel, stations, inputs.is_matched))
    if inputs.analyser.region.is_level and (found.std[found.status == 0, :, 1] > MAX_STD).any():
        notes.append(
            f"an elevation is uncertain by over {MAX_STD:g} degrees, as a flat array sees low ones "
            "poorly; the status speaks for the azimuth"
        )
    return Bearings(
        angles=angles[..., 0] if has_slowness else angles,
        std=std[..., 0] if has_slowness else std,
        status=status,
        noise=noise,
        fallback=fallback,
        gains=gains if options.unknown_gains and np.isfinite(gains).any() else None,
        slowness=angles[..., 1] if has_slowness else None,
        slowness_std=std[..., 1] if has_slowness else None,
        start=start,
        end=end,
        time_unit="s" if inputs.sample_rate else "samples",
        is_track=options.has("window"),
        method=options.method,
        band=inputs.band,
        variable=inputs.variable,
        channels=channel,
        stations=stations,
        dead=tuple(channel[m] for m in log.faults.dead),
        clipped=tuple(channel[m] for m in log.faults.clipped),
        duplicated=tuple((channel[m], channel[n]) for m, n in log.faults.duplicated),
        warnings=tuple(notes),
        description=inputs.description,
        region=inputs.analyser.region,
        spectrum=log.spectrum and _quietly(log.spectrum),
        geometry=inputs.geometry,
        north=inputs.placement.north,
    )


def _below_360(found: Findings, region: Region) -> Findings:
    """A table of responses across zero has azimuths that run on past 360."""
    if region.layout or not 0 <= region.span[0] < 360 < region.span[1] <= region.span[0] + 360:
        return found
    angles, std = (x.reshape(*x.shape[:2], region.num_angles).copy() for x in found[:2])
    angles[..., 0] %= 360
    order = np.argsort(angles[..., :1], axis=1)
    angles, std = (np.take_along_axis(x, order, 1).reshape(found.std.shape) for x in (angles, std))
    return found._replace(angles=angles, std=std)


def _quietly(spectrum: Callable[[Any], np.ndarray]) -> Callable[[Any], np.ndarray]:
    """In the estimate's precision, and without its warnings again."""

    def at(angles: Any) -> np.ndarray:
        with in_best_precision(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return spectrum(angles)

    return at
