"""Tracks as users get them, and the units in which the tracker works."""

import dataclasses

import numpy as np

from jaxdoa.search.region import Region, second_range
from jaxdoa.shapes import Shaped
from jaxdoa.tracking.association import SECOND_SPAN, Detection, Rules, Tracker
from jaxdoa.tracking.motion import smoothed

# By default a track outlives the pauses of speech, within limits that suit any length of window.
_PAUSE_SECONDS, _PAUSE_WINDOWS = 5.0, (8, 40)


@dataclasses.dataclass(frozen=True, eq=False)
class Track:
    """One source over time, in the T windows in which it was heard."""

    id: int
    """From 1, in the order in which the tracks were confirmed."""
    time: Shaped[np.ndarray, "T"]
    """The middle of each of those windows, in the unit of `Bearings.start`."""
    angles: Shaped[np.ndarray, "T [K]"]
    """Degrees, as in `Bearings`, but smoothed along the whole track."""
    std: Shaped[np.ndarray, "T [K]"]
    """Their standard errors. A bias that lasts, such as an echo's, is not in them."""
    windows: Shaped[np.ndarray, "T"]
    """The index of each of those windows."""
    bearings: Shaped[np.ndarray, "T"] | None = None
    """Degrees clockwise from north or +y; None if there is no azimuth."""
    slowness: Shaped[np.ndarray, "T"] | None = None
    """Seconds a kilometre, if that was sought."""
    slowness_std: Shaped[np.ndarray, "T"] | None = None
    """Its standard errors."""

    def coordinates(self, compass: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """All that was sought as ``(T, K)``, slowness included; and its standard errors.

        Args:
            compass: Give the bearing in place of the azimuth, where there is one.
        """
        parts = (self.angles, self.slowness), (self.std, self.slowness_std)
        values, std = (np.column_stack([x for x in own if x is not None]) for own in parts)
        if compass and self.bearings is not None:
            values[:, 0] = self.bearings
        return values, std


def default_pause(window_seconds: float | None) -> float:
    """In windows."""
    return float(np.clip(_PAUSE_SECONDS / (window_seconds or 1e-9), *_PAUSE_WINDOWS))


class Follower:
    """Follows the sources of one search. ``hop`` and ``pause`` are in windows."""

    def __init__(self, region: Region, hop: float, pause: float, keeps_history: bool) -> None:
        self.region, self._scales = region, np.ones(region.num_angles)
        if region.max_slowness or region.others:  # These are not angles, or may not be.
            self._scales[1:] = SECOND_SPAN / np.ptp(region.others or [second_range(region)], axis=1)
        is_round = region.has_azimuth and (bool(region.layout) or np.ptp(region.span) == 360)
        self._tracker = Tracker(Rules(is_round, region.is_level, hop, pause), keeps_history)
        self._count = 0

    def add(
        self, time: float, angles: np.ndarray, std: np.ndarray, is_ok: np.ndarray
    ) -> np.ndarray:
        """The track id of each of the next window's sources ``(L, [K])``; zero for none."""
        angles, std = (x.reshape(len(x), len(self._scales)) * self._scales for x in (angles, std))
        self._count += 1
        return self._tracker.add(self._count - 1, time, angles, std, is_ok)

    def finish(
        self, times: np.ndarray, num_sources: int, north: float
    ) -> tuple[tuple[Track, ...], np.ndarray]:
        """The tracks; and every window's ids, now also of the bearings before a confirmation."""
        ids, histories = np.zeros((len(times), num_sources), int), self._tracker.histories
        for number, history in histories.items():
            ids[[x.window for x in history], [x.source for x in history]] = number
        return tuple(self._track(*item, times, north) for item in sorted(histories.items())), ids

    def _track(
        self, number: int, history: list[Detection], times: np.ndarray, north: float
    ) -> Track:
        region, by_window = self.region, sorted({x.window: x for x in history}.items())
        windows, _, steps, angles, variances = map(
            np.array, zip(*dict(by_window).values(), strict=True)
        )
        if is_round := self._tracker.rules.is_round:
            angles[:, 0] = np.unwrap(angles[:, 0], period=360)
        values, std = (x / self._scales for x in smoothed(steps, angles, variances))
        low = 0 if region.layout or region.span[0] >= 0 else region.span[0]
        if is_round or region.span[1] > 360:
            values[:, 0] = low + (values[:, 0] - low) % 360
        else:
            values[:, 0] = values[:, 0].clip(*region.span)
        if region.num_angles == 2:
            values[:, 1] = values[:, 1].clip(*second_range(region))
        bearings = (north - values[:, 0]) % 360 if region.has_azimuth else None
        if region.num_angles > 1 and not region.max_slowness:
            return Track(number, times[windows], values, std, windows, bearings)
        slowness = (values[:, 1], std[:, 1]) if region.max_slowness else ()
        return Track(number, times[windows], values[:, 0], std[:, 0], windows, bearings, *slowness)
