"""The options for a recording, listed once.

The keywords of `estimate_recording`, their documentation and the command's flags come from here.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from jaxdoa.checks import one_of, positive_number, whole_number
from jaxdoa.methods.record import Method
from jaxdoa.methods.table import METHODS
from jaxdoa.noise.models import Assumptions
from jaxdoa.recordings.formats.raw import RAW_FORMATS
from jaxdoa.search.peaks import SEARCHES

Function = TypeVar("Function", bound=Callable[..., Any])

# The groups of the command's help.
ARRAY, FILE, PART, ESTIMATE = "the array", "the file", "the part of it", "the estimate"
NOISE, WINDOWS, WAVEFORMS = "the noise", "moving sources", "waveforms"

_UNITS = ("metres", "wavelengths")
_NEEDS = {"hop": "window", "track": "window", "pause": "track", "overwrite": "extract"}


def _option(group: str | None, text: str, default: Any = None, **parsing: Any) -> Any:
    """``parsing`` is for `argparse`. An option with no group has no flag of this kind."""
    metadata = {"group": group, "text": text, "parsing": parsing}
    return dataclasses.field(default=default, metadata=metadata)


def _switch(group: str, text: str) -> Any:
    return _option(group, text, False, action="store_true")


def _number(group: str, text: str, metavar: str, kind: type = float) -> Any:
    return _option(group, text, type=kind, metavar=metavar)


def _interval(group: str, text: str) -> Any:
    return _option(group, text, type=float, nargs=2, metavar=("LOW", "HIGH"))


def _path(group: str, text: str, metavar: str = "FILE") -> Any:
    return _option(group, text, type=Path, metavar=metavar)


def _length(group: str, text: str) -> Any:
    return _option(group, f"{text}, in seconds or as 20ms or 4096samples.", metavar="LENGTH")


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """Messages name them as the command line does."""

    array: Any = _option(
        ARRAY,
        "One of ula:N:SPACING, uca:N:RADIUS, ura:ROWS:COLS:SPACING, nested:A:B, coprime:P:Q.",
        metavar="KIND",
    )
    num_sources: int | None = _option(None, "L, or None to count them.")
    method: str = _option(
        ESTIMATE, "The method, by default phase2.", "phase2", type=str.lower, choices=tuple(METHODS)
    )
    search: str = _option(
        ESTIMATE, "The search, by default grid.", "grid", type=str.lower, choices=SEARCHES
    )
    positions: Any = _path(
        ARRAY, "The sensors' coordinates, or a table, acoular XML or StationXML that holds them."
    )
    manifold: Any = _path(ARRAY, "A table of the sensors' measured responses.")
    units: str | None = _option(
        ARRAY,
        "Those of the array's lengths. By default they are metres for real samples, with a "
        "frequency, or for positions with a file that gives its carrier; otherwise wavelengths.",
        choices=_UNITS,
    )
    frequency: float | None = _number(ARRAY, "The carrier of complex samples, in hertz.", "HZ")
    speed: float | None = _number(
        ARRAY,
        "In metres a second: by default light's for complex samples, and 343 for real.",
        "M/S",
    )
    slowness: float | None = _number(
        ESTIMATE, "Search back-azimuth and slowness, up to this many seconds a kilometre.", "MAX"
    )
    covariance: bool = _switch(FILE, "The file holds a covariance, or a stack of them.")
    snapshots: float | None = _number(
        FILE, "How many went into that covariance. Errors and counting need this.", "N", int
    )
    variable: str | None = _option(
        FILE, "Which of the file's arrays, recordings or components to take.", metavar="NAME"
    )
    sensor_axis: int | None = _number(
        FILE, "0 if each row is a sensor, 1 if each column is, or any axis of a cube.", "AXIS", int
    )
    time_axis: int | None = _number(
        FILE, "The time axis of a cube, whose other axes are then a batch.", "AXIS", int
    )
    channels: Sequence[int] | None = _option(
        FILE,
        "The file's channels in the sensors' order, from 0. The command takes 1,2,3,4 or 1-4.",
        metavar="LIST",
    )
    calibration: Any = _path(
        FILE, "Each sensor's gain, by which its channel is divided, or a table of those gains."
    )
    conjugate: bool = _switch(
        FILE, "Conjugate the samples, for data whose steering is exp(-j...) and mirrors the angles."
    )
    format: str | None = _option(
        FILE,
        "That of raw samples, if the suffix does not say. Those that start with c are complex.",
        type=str.lower,
        choices=tuple(RAW_FORMATS),
    )
    file_channels: int | None = _number(
        FILE, "How many channels a raw file interleaves, if not one for each sensor.", "N", int
    )
    planar: bool = _switch(FILE, "A raw file holds all of one channel, and then all of the next.")
    sample_rate: float | None = _number(FILE, "In hertz, if the file does not give it.", "HZ")
    start: float | str | None = _length(PART, "Where to begin")
    duration: float | str | None = _length(PART, "How much to take")
    window: float | str | None = _length(WINDOWS, "Estimate in windows of this length")
    band: Sequence[float] | None = _interval(
        PART,
        "The lowest and the highest frequency, in hertz; for complex samples, also as offsets from "
        "the carrier. For real samples the default is every bin that holds a signal.",
    )
    frame_size: int | None = _number(PART, "Samples to a frame of the Fourier transform.", "N", int)
    keep_dc: bool = _switch(PART, "A constant in complex samples is signal, and not an offset.")
    intermittent: bool = _switch(
        ESTIMATE, "The sources take turns, as talkers do, and may outnumber the sensors."
    )
    correlated: bool = _switch(ESTIMATE, "Let the method ml fit correlated sources.")
    unknown_gains: bool = _switch(ESTIMATE, "Let the method ml fit each sensor's gain.")
    sector: Any = _interval(
        ESTIMATE, "The range to search, in degrees from broadside or of azimuth."
    )
    elevations: Sequence[float] | None = _interval(ESTIMATE, "The range of elevation to search.")
    elevation: float | None = _number(ESTIMATE, "Seek the azimuth alone, at this elevation.", "DEG")
    smooth: int | None = _number(
        ESTIMATE,
        "Average a ULA's subarrays of this many sensors, for coherent sources.",
        "SIZE",
        int,
    )
    hop: float | str | None = _length(WINDOWS, "Start a window this often")
    track: bool = _switch(WINDOWS, "Join the windows' bearings into tracks.")
    pause: float | str | None = _length(WINDOWS, "The longest silence that a track outlives")
    extract: Any = _path(WAVEFORMS, "Write each source's or track's waveform there.", "FOLDER")
    overwrite: bool = _switch(WAVEFORMS, "Replace such waveforms where they exist.")
    noise: Any = _option(
        NOISE,
        "A recording of the noise alone, made as this one was. With a file for each channel, "
        "repeat the flag.",
        type=Path,
        action="append",
        metavar="FILE",
    )
    noise_span: Sequence[float | str] | None = _option(
        NOISE,
        "The start and the end of a stretch of this recording that holds only noise, in seconds or "
        "as 20ms or 4096samples.",
        nargs=2,
        metavar=("START", "END"),
    )
    noise_model: Any = _option(
        NOISE,
        "The noise that the method ml fits: unequal, equal, blocks:2,2,4, band:2, or within:4 "
        "wavelengths.",
        metavar="FORM",
    )
    equal_powers: bool = _switch(ESTIMATE, "Let the method ml fit one power for all the sources.")
    progress: Callable[[int, int], object] | None = _option(
        None, "A function that is called with the number of samples read so far, and the total."
    )

    def __post_init__(self) -> None:
        for name in ("frequency", "speed", "sample_rate", "snapshots", "slowness"):
            if self.has(name):
                positive_number(flag(name), getattr(self, name))
        for name in ("num_sources", "smooth", "frame_size"):
            if self.has(name):
                whole_number(flag(name), getattr(self, name), least=1)
        if self.has("units"):
            one_of("--units", self.units, _UNITS)
        if sum(map(self.has, ("array", "positions", "manifold"))) > 1:
            raise ValueError("--array, --positions and --manifold each give the array; keep one")
        if self.has("noise") and self.has("noise_span"):
            raise ValueError("--noise and --noise-span each give the noise; keep one")
        if self.has_reference:
            self.refuse(("intermittent",), "takes too few frames at a time to remove a noise from")
        for name, needed in _NEEDS.items():
            if self.has(name) and not self.has(needed):
                raise ValueError(f"{flag(name)} needs {flag(needed)}")
        if self.has("extract") and self.has("window") and not self.track:
            raise ValueError("--extract with --window needs --track, to know which source is which")

    @property
    def record(self) -> Method:
        """What is known of the method."""
        return METHODS[one_of("method", self.method, METHODS)]

    def judged_by(self, fitted: Assumptions) -> Assumptions:
        """The model by which a fit's angles are judged. Smoothing leaves sources correlated."""
        if self.correlated or self.smooth:
            fitted = fitted._replace(correlated=True, equal_powers=False)
        return self.record.judged_by(fitted)

    @property
    def may_outnumber_sensors(self) -> bool:
        """Whether the method can find as many sources as there are sensors, or more."""
        return self.intermittent or self.record.can_outnumber_sensors(self.judged_by(Assumptions()))

    @property
    def has_reference(self) -> bool:
        """Whether the noise is measured by itself."""
        return self.has("noise") or self.has("noise_span")

    def has(self, name: str) -> bool:
        """Whether an option was given."""
        return getattr(self, name) is not None and getattr(self, name) is not False

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Raise if any of these was given."""
        for name in filter(self.has, names):
            raise ValueError(f"{flag(name)} {reason}; leave it out")


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--sources" if name == "num_sources" else "--" + name.replace("_", "-")


def with_every_option(function: Function) -> Function:
    """Spell out a function's ``**options``, in its signature and at the end of its ``Args``."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    fields = [x for x in dataclasses.fields(Options) if x.name not in signature.parameters]
    kind = inspect.Parameter.KEYWORD_ONLY
    keywords = [
        inspect.Parameter(x.name, kind, default=x.default, annotation=x.type) for x in fields
    ]
    function.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = (textwrap.fill(f"{x.name}: {x.metadata['text']}", 96, **indents) for x in fields)
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("    **options: The fields of `Options`.", "\n".join(lines))
    return function
