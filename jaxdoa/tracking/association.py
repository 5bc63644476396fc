"""Decide, window by window, which track each bearing belongs to, and when tracks begin and end."""

import dataclasses
import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxdoa.tracking.motion import FILTERS, State, mixed

# A track is confirmed by so many bearings, whose windows start so far apart that no one burst of
# noise can be in them all.
_LEAST_BEARINGS, _LEAST_AGE = 3, 1.5
_NEW_SOURCE = 0.1 / 360  # The density, for each degree, of a bearing that no track explains.
_TENTATIVE_ODDS = 0.2  # Against a confirmed track's, that a track is heard in the next window.
SECOND_SPAN = 90.0  # Degrees. Every coordinate after the first is scaled to about this range.
_STRAY_ELEVATIONS = 0.05  # The share of a level array's that an echo puts anywhere.
_BEAMWIDTH = 30.0  # Degrees. Sources that are closer may give one peak, somewhere between them.
# Two tracks that pass each other at more than this many degrees a window lose nothing by coasting,
# and would lose their rates to a shared peak. So such a peak is given the benefit of the doubt.
_PASSING_RATE, _PASSING_LOG_ODDS = 0.4, 4.0
_SAME_SOURCE = 10.0  # Degrees between a track that fell silent and one that began just then.
_LONGEST_CROSSING = 3  # In pauses, for which two tracks may live on one peak.


class Rules(NamedTuple):
    """What the tracker must know of the search and of the windows."""

    is_round: bool  # Whether the first angle goes round.
    is_level: bool  # Whether the second is an elevation that is poorly seen.
    hop: float
    pause: float  # The longest silence that a track outlives.


class Detection(NamedTuple):
    """One bearing of a track."""

    window: int
    source: int
    time: float
    angles: np.ndarray  # (K,), unwrapped
    variances: np.ndarray


@dataclasses.dataclass(eq=False)
class Candidate:
    """A track as it grows. Its id is zero until it is confirmed."""

    state: State
    weights: np.ndarray  # (K, J), of the filters
    born: float
    updated: float
    alive: float  # When it was last heard, alone or together with another.
    count: int = 1
    id: int = 0
    history: list[Detection] = dataclasses.field(default_factory=list)

    @property
    def rate(self) -> float:
        """Of its first angle, in degrees a window."""
        return float(self.weights[0] @ self.state.rate[0])

    def position(self, time: float) -> np.ndarray:
        """Where it is expected, ``(K,)``."""
        return (self.weights * self.state.predicted(FILTERS, time - self.updated).angle).sum(1)


class Tracker:
    """Global nearest neighbours, by likelihood. Without histories its memory does not grow."""

    def __init__(self, rules: Rules, keeps_history: bool) -> None:
        self.rules, self.keeps_history = rules, keeps_history
        self.live: list[Candidate] = []
        self.histories: dict[int, list[Detection]] = {}
        self._ids = itertools.count(1)

    def add(
        self, window: int, time: float, angles: np.ndarray, std: np.ndarray, is_ok: np.ndarray
    ) -> np.ndarray:
        """Take in a window's bearings ``(L, K)``, and return their tracks' ids; zero for none."""
        self.live = [track for track in self.live if self._survives(track, time)]
        ids, sources = np.zeros(len(angles), int), np.flatnonzero(is_ok)
        # Windows that overlap share their noise, and must not count it more than once.
        variances = np.fmin(std, SECOND_SPAN) ** 2 / min(self.rules.hop, 1)
        owners, scores = self._assign(time, angles[sources], variances[sources])
        for place, source in enumerate(sources.tolist()):
            detection = Detection(window, source, time, angles[source], variances[source])
            if (track := owners.get(place)) is None:
                state = State.first(FILTERS, detection.angles, detection.variances)
                weights = np.full_like(state.angle, 1 / len(FILTERS.scatters))
                track = Candidate(state, weights, time, time, time)
            detection = detection._replace(
                angles=self._nearest(detection.angles, track.position(time))
            )
            if (pair := self._merged(detection, owners, place, scores[place])) is not None:
                track, detection = self._coast(*pair, detection)
            elif place in owners:
                self._update(track, detection)
            else:
                self.live.append(track)
            if self.keeps_history:
                track.history.append(detection)
            ids[source] = self._confirm(track, time, owners.values())
        return ids

    def _survives(self, track: Candidate, time: float) -> bool:
        pause = self.rules.pause if track.id else self.rules.pause / 2
        longest = pause + max(self.rules.hop, 1)
        return time - track.alive <= longest and time - track.updated <= _LONGEST_CROSSING * longest

    def _nearest(self, angles: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The same directions ``(..., K)``, in the turn that is nearest."""
        turns = np.round((angles - expected) / 360) * self.rules.is_round
        return angles - 360 * turns * (np.arange(angles.shape[-1]) == 0)

    def _log_odds(
        self, track: Candidate, time: float, angles: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """That each bearing is this track's, and not a new source's."""
        ahead = track.state.predicted(FILTERS, time - track.updated)
        errors = self._nearest(angles, track.position(time))[..., None] - ahead.angle
        densities = (track.weights * np.exp(ahead.log_density(FILTERS, errors, variances))).sum(-1)
        others = densities[:, 1:] * SECOND_SPAN + _STRAY_ELEVATIONS * self.rules.is_level
        odds = densities[:, 0] / _NEW_SOURCE * others.prod(1) * (1 if track.id else _TENTATIVE_ODDS)
        return np.log(odds + 1e-300)

    def _assign(
        self, time: float, angles: np.ndarray, variances: np.ndarray
    ) -> tuple[dict[int, Candidate], np.ndarray]:
        """The track of each bearing that has one, and the odds for it."""
        from scipy.optimize import linear_sum_assignment  # Slow to import, and only needed here.

        scores = np.zeros(len(angles))
        if not (self.live and len(angles)):
            return {}, scores
        odds = np.array([self._log_odds(x, time, angles, variances) for x in self.live]).clip(0)
        rows, columns = linear_sum_assignment(odds, maximize=True)
        scores[columns] = odds[rows, columns]
        pairs = zip(rows, columns.tolist(), strict=True)
        return {column: self.live[row] for row, column in pairs if scores[column]}, scores

    def _merged(
        self, detection: Detection, owners: dict[int, Candidate], place: int, log_odds: float
    ) -> tuple[Candidate, Candidate] | None:
        """Two tracks that are crossing, if this peak is likelier to be both of them than one."""
        taken = [track for own, track in owners.items() if own != place]
        free = [track for track in self.live if track.id and track not in taken]
        best = None
        for pair in itertools.combinations(free, 2):
            ends = np.array(
                [self._nearest(x.position(detection.time), detection.angles) for x in pair]
            )
            gap = np.linalg.norm(ends[0] - ends[1])
            # The peak lies anywhere between them, give or take their errors.
            spread = (
                (ends[0] - ends[1]) ** 2 / 12 + detection.variances + FILTERS.scatters.mean() ** 2
            )
            offsets = (detection.angles - ends.mean(0)) ** 2 / spread
            ratios = np.exp(-offsets / 2) / np.sqrt(2 * np.pi * spread)
            odds = ratios[0] / _NEW_SOURCE * (ratios[1:] * SECOND_SPAN).prod()
            is_passing = abs(pair[0].rate - pair[1].rate) > _PASSING_RATE
            prior = _PASSING_LOG_ODDS if is_passing else -((2 * gap / _BEAMWIDTH) ** 2)
            score = np.log(odds + 1e-300) + prior
            if gap < _BEAMWIDTH and score > log_odds:
                is_first = np.diff(np.linalg.norm(ends - detection.angles, axis=1))[0] > 0
                best, log_odds = pair if is_first else pair[::-1], score
        return best

    def _coast(
        self, nearer: Candidate, other: Candidate, detection: Detection
    ) -> tuple[Candidate, Detection]:
        """Neither learns from a shared peak, which would give both the mean of their rates."""
        nearer.alive = other.alive = detection.time
        expected = nearer.position(detection.time)
        gap = self._nearest(other.position(detection.time), expected) - expected
        angles, variances = self._nearest(detection.angles, expected), detection.variances + gap**2
        return nearer, detection._replace(angles=angles, variances=variances)

    def _update(self, track: Candidate, detection: Detection) -> None:
        elapsed = detection.time - track.updated
        ahead = track.state.predicted(FILTERS, elapsed)
        errors = detection.angles[:, None] - ahead.angle
        logs = np.log(track.weights) + ahead.log_density(FILTERS, errors, detection.variances)
        weights = np.exp(logs - logs.max(1, keepdims=True))
        state = ahead.updated(FILTERS, errors, detection.variances)
        track.state, track.weights = mixed(state, weights / weights.sum(1, keepdims=True), elapsed)
        track.updated = track.alive = detection.time
        track.count += 1

    def _confirm(self, track: Candidate, time: float, active: Collection[Candidate]) -> int:
        """Give a track that has lasted an id: a new one, or that of the track it continues."""
        if track.id or track.count < _LEAST_BEARINGS or time - track.born < _LEAST_AGE:
            return track.id
        start = track.position(time)

        def distance(old: Candidate) -> float:
            ends = self._nearest(np.array([old.position(x) for x in (old.updated, time)]), start)
            return np.linalg.norm(
                (ends - start)[:, : 1 if self.rules.is_level else None], axis=1
            ).min()

        silent = [old for old in self.live if old.id and old.updated < track.born]
        silent = [old for old in silent if old not in active]
        old = min(silent, key=distance, default=None)
        if old is None or distance(old) > _SAME_SOURCE:
            track.id = next(self._ids)
        else:
            self.live.remove(old)
            track.id, track.history = old.id, old.history + track.history
        if self.keeps_history:
            self.histories[track.id] = track.history
        return track.id
