"""From batches of windows to what is reported of each: the one way, for files and for streams."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdoa.notes import collecting
from jaxdoa.recordings.analysis.fewer import analyse_each, fallback_counts
from jaxdoa.recordings.analysis.findings import Findings, blank_findings
from jaxdoa.recordings.inputs import Inputs
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.sources.placement import overlap
from jaxdoa.recordings.trust.health import Faults
from jaxdoa.recordings.trust.history import Explanation, History, Sighting
from jaxdoa.recordings.windows.summaries import Window, least_window
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads
from jaxdoa.search.charts import MAX_STD
from jaxdoa.status import Status
from jaxdoa.verdicts import Check, judge

_BATCH_VALUES = 2**18  # A few megabytes of summaries, which fill the compiled programs' chunks.
_MAX_BATCH = 256
_REHEARSAL_SAMPLES = 4096  # Enough snapshots to count sources at any array.


class Outcome(NamedTuple):
    """One entry for each window. Those with fewer sources than the rest are filled up with NaN."""

    angles: np.ndarray
    std: np.ndarray
    source_ok: np.ndarray
    status: np.ndarray
    reasons: np.ndarray
    noise: np.ndarray
    gains: np.ndarray
    fallback: np.ndarray
    spans: np.ndarray  # (W, 2) samples
    ticks: np.ndarray  # (W, 2), by the clock of the recording


def joined(parts: list[Outcome]) -> Outcome:
    """One after another."""
    most = max(part.angles.shape[1] for part in parts)

    def filled(values: np.ndarray) -> np.ndarray:
        widths = [(0, 0), (0, most - values.shape[1]), (0, 0)][: values.ndim]
        return np.pad(values, widths, constant_values=values.dtype != bool and np.nan)

    each = ((*map(filled, part[:3]), *part[3:]) for part in parts)
    return Outcome(*map(np.concatenate, zip(*each, strict=True))) if parts[1:] else parts[0]


class Driver:
    """Goes through one recording, and keeps what its windows show besides their outcomes."""

    def __init__(self, inputs: Inputs, options: Options, is_stream: bool) -> None:
        self.inputs, self.options, self.history = inputs, options, History(inputs, is_stream)
        self.faults, self.left_out, self._count = Faults([], [], []), set[int](), 0
        self.spectrum: Callable[[Any], np.ndarray] | None = None
        self.refusal: str | None = ""  # Why no window could be used; None once one has been.
        self._is_stream = is_stream

    def outcomes(self) -> Iterator[Outcome]:
        """Of as many windows at a time as suit the memory; for a stream, of each by itself."""
        for first in (windows := self.inputs.windows):
            values = sum(np.size(leaf) for leaf in jax.tree.leaves(first.summary))
            size = min(_MAX_BATCH, max(1, _BATCH_VALUES // values))
            if self._is_stream:
                self.faults, self.left_out, self.spectrum, size = Faults([], [], []), set(), None, 1
            yield self._outcome([first, *itertools.islice(windows, size - 1)])

    def rehearse(self) -> None:
        """Run every program that a later window could need, so that none compiles in mid-stream."""
        recording, cut, summarizer = self.inputs.recording, self.inputs.cut, self.inputs.summarizer
        assert recording and cut and summarizer
        length, analyser, wanted = cut.size, self.inputs.analyser, self.options.num_sources
        if recording.is_complex:  # Only a real recording's programs depend on the window's length.
            length = min(length, max(_REHEARSAL_SAMPLES, 4 * least_window(summarizer)))
        parts = np.random.default_rng(0).normal(size=(2, len(recording.channels) + 1, length))
        waves = parts[0] + 1j * parts[1] if recording.is_complex else parts[0]
        summary = summarizer.summarize(iter([3 * waves[0] + waves[1:]]), length)

        def run(count: int) -> None:
            with collecting({}):
                analyser.analyse([summary], [[]], count)

        if wanted is None:
            analyser.count_sources(summary, [])
        every = range(1, analyser.most_countable + 1)
        in_threads(run, fallback_counts(wanted) if wanted else every, current_settings())

    def _outcome(self, batch: list[Window]) -> Outcome:
        size, wanted = len(self.inputs.channels), self.options.num_sources or 1
        dropped = [window.faults.left_out(size, wanted) for window in batch]
        for window, sensors in zip(batch, dropped, strict=True):
            if window.covariance.any():  # In silence every channel looks dead.
                self.left_out.update(sensors)
                self.faults = self.faults.union(window.faults)
        groups, seen, first = list(self._estimates(batch, dropped)), [], self._count
        for rows, found in groups:
            status = judge(found.evidence, *found.angles.shape[:2]).status
            for row, code, *own in zip(
                rows.tolist(), status, found.angles, found.fits_well, strict=True
            ):
                if code not in (Status.NO_SIGNAL, Status.INVALID_INPUT):
                    seen.append(Sighting(first + row, batch[row], dropped[row], *own))
        explained, parts = self.history.follow(sorted(seen, key=lambda x: x.number)), []
        for rows, found in groups:
            causes = [explained.get(first + row, Explanation()) for row in rows]
            parts.append(self._judged(found, [batch[row] for row in rows], causes))
        self._count += len(batch)
        order = np.concatenate([rows for rows, _ in groups]).argsort()
        return Outcome(*(part[order] for part in joined(parts)))

    def _estimates(
        self, batch: list[Window], dropped: list[list[int]]
    ) -> Iterator[tuple[np.ndarray, Findings]]:
        """For each number of sources: the windows that have it, and their findings."""
        analyser, wanted, powers = self.inputs.analyser, self.options.num_sources, {}
        flaws = np.array([_why_unusable(x, self.inputs, self.options) for x in batch], object)
        # With a given number the unusable ones go along, so that batches keep their size.
        counts = np.full(len(batch), wanted if wanted and not all(flaws) else -1)
        for row in () if wanted else np.flatnonzero(flaws == ""):
            counts[row], powers[row] = analyser.count_sources(batch[row].summary, dropped[row])
        for count in np.unique(counts).tolist():
            rows = np.flatnonzero(counts == count)
            is_valid = flaws[rows] == ""
            if count > 0:
                summaries = [batch[row].summary for row in rows]
                found = analyse_each(analyser, summaries, [dropped[row] for row in rows], count)
                is_valid &= ~found.evidence["invalid"].fails.any(1)
            elif count:
                found = blank_findings(len(rows), wanted or 1, analyser)
                flaws[rows[is_valid]] = "the window is too short to count sources in"
                is_valid[:] = False
            else:
                found = blank_findings(len(rows), 0, analyser)
                found.noise[:] = [powers[row] for row in rows]
            self.refusal = None if self.refusal is None or is_valid.any() else flaws[rows[-1]]
            self.spectrum = self.spectrum or (found.spectrum if is_valid.any() else None)
            doubts = np.array([self._doubt(batch[x], dropped[x]) for x in rows], object)
            found.evidence.update(
                silence=Check(np.array([not batch[x].covariance.any() for x in rows])),
                unusable=Check(flaws[rows] != "", flaws[rows]),
                uncounted=Check(count == 0),
                doubt=Check(doubts != "", doubts),
            )
            if analyser.reference:
                found.evidence.update(analyser.reference.evidence([dropped[x] for x in rows]))
            yield rows, found

    def _doubt(self, window: Window, dropped: list[int]) -> str:
        """What a warning says against this window's angles."""
        recording, moved = self.inputs.recording, self.inputs.placement.moved
        if turned := next((x for x in moved if overlap(x, window.span)), None):
            return f"the array has turned, at sample {turned.start:,}"
        if window.faults.keeps_copies(dropped):
            return f"{len(window.faults.duplicated)} channels are copies, and too few others remain"
        return next(iter(recording.doubts if recording else ()), "")

    def _judged(self, found: Findings, windows: list[Window], causes: list[Explanation]) -> Outcome:
        """With the evidence of the causes, and in the order of the first angles."""
        shape, region = found.angles.shape[:2], self.inputs.analyser.region
        turns = np.array([np.resize(cause.turns, shape[1]) for cause in causes])
        words, is_fault = (
            np.array([x.words for x in causes], object),
            np.array([x.is_fault for x in causes]),
        )
        angles, std = (x.reshape(*shape, region.num_angles).copy() for x in found[:2])
        widened = np.hypot(np.nan_to_num(std[..., 0], posinf=np.inf), turns)
        is_turned = (widened > MAX_STD) & ~(std[..., 0] > MAX_STD)
        std[..., 0] = np.hypot(std[..., 0], turns)
        more = {"wiring": Check(is_fault, words), "turned": Check(is_turned, widened, MAX_STD)}
        for name in {"edge", "alias"} & found.evidence.keys():
            fails, figures = found.evidence[name].fails, np.full(shape[0], "", object)
            figures[fails.any(1)] = [str(x.round(1).tolist()) for x in found.angles[fails.any(1)]]
            more[name] = Check(fails, figures)
        status, source_ok, reasons = judge(found.evidence | more, *shape)
        is_explained = (status != Status.OK) & (words != "") & ~is_fault
        reasons[is_explained] += "; " + words[is_explained]
        angles[status == Status.NO_SIGNAL] = std[status == Status.NO_SIGNAL] = np.nan
        if not region.layout and 0 <= region.span[0] < 360 < region.span[1] <= region.span[0] + 360:
            angles[..., 0] %= 360  # A table of responses across zero has azimuths that run on.
        order = np.arange(shape[0])[:, None], np.argsort(angles[..., 0], axis=1, kind="stable")
        spans = ticks = np.array([(x.span.start, x.span.stop) for x in windows])
        if self.inputs.batch_shape:
            ticks = spans - spans[:, :1]
        elif recording := windows[0].recording:  # It ends a tick after its last sample.
            ticks = np.add(recording.timeline.tick_of(spans - [0, 1]), [0, 1])
        angles, std = (x[order].reshape(found.angles.shape) for x in (angles, std))
        return Outcome(angles, std, source_ok[order], status, reasons, *found[2:5], spans, ticks)


def _why_unusable(window: Window, inputs: Inputs, options: Options) -> str:
    """In words; empty for a window that can be analysed."""
    if not np.isfinite(window.covariance).all():
        return (
            "the samples hold a NaN or an infinity; remove them, or use --window to pass over them"
        )
    if not window.covariance.any():
        return "every value is zero, or lies in a gap"
    count = options.num_sources or 1
    if options.may_outnumber_sensors:
        size = len(inputs.channels)
        count = 1 if options.intermittent else options.record.sources_in_subspace(count, size)
    if len(inputs.channels) - len(window.faults.dead) <= count:
        dead = ", ".join(str(inputs.channels[sensor]) for sensor in window.faults.dead)
        return f"channels {dead} are dead, which leaves too few for {count} sources"
    return ""
