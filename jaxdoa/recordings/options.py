"""The options of `estimate_recording`, as one value."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxdoa.checks import one_of, positive_number, whole_number

_NEEDS = {"hop": "window", "track": "window", "pause": "track", "overwrite": "extract"}


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """`estimate_recording` describes each. Messages name them as the command line does."""

    array: Any = None
    num_sources: int | None = None  # None to count them.
    method: str = "phase2"
    search: str = "grid"
    positions: Any = None
    manifold: Any = None
    units: str | None = None
    frequency: float | None = None
    speed: float | None = None
    slowness: float | None = None
    covariance: bool = False
    snapshots: float | None = None
    variable: str | None = None
    sensor_axis: int | None = None
    time_axis: int | None = None
    channels: Sequence[int] | None = None
    calibration: Any = None
    conjugate: bool = False
    format: str | None = None
    file_channels: int | None = None
    planar: bool = False
    sample_rate: float | None = None
    start: float | str | None = None
    duration: float | str | None = None
    window: float | str | None = None
    band: Sequence[float] | None = None
    frame_size: int | None = None
    keep_dc: bool = False
    intermittent: bool = False
    correlated: bool = False
    unknown_gains: bool = False
    sector: Any = None
    elevations: Sequence[float] | None = None
    elevation: float | None = None
    smooth: int | None = None
    hop: float | str | None = None
    track: bool = False
    pause: float | str | None = None
    extract: Any = None
    overwrite: bool = False
    progress: Callable[[int, int], object] | None = None

    def __post_init__(self) -> None:
        for name in ("frequency", "speed", "sample_rate", "snapshots", "slowness"):
            if self.has(name):
                positive_number(flag(name), getattr(self, name))
        for name in ("num_sources", "smooth", "frame_size"):
            if self.has(name):
                whole_number(flag(name), getattr(self, name), least=1)
        if self.has("units"):
            one_of("--units", self.units, ("metres", "wavelengths"))
        if sum(map(self.has, ("array", "positions", "manifold"))) > 1:
            raise ValueError("--array, --positions and --manifold each give the array; keep one")
        for name, needed in _NEEDS.items():
            if self.has(name) and not self.has(needed):
                raise ValueError(f"{flag(name)} needs {flag(needed)}")
        if self.has("extract") and self.has("window") and not self.track:
            raise ValueError("--extract with --window needs --track, to know which source is which")

    @property
    def may_outnumber_sensors(self) -> bool:
        """Whether the method can find as many sources as there are sensors, or more."""
        is_free = self.method == "ml" and not self.correlated and not self.smooth
        return self.intermittent or self.method == "coarray" or is_free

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
