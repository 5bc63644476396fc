"""From batches of windows to findings, with all that casts doubt on them."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdoa.recordings.findings import Findings, blank_findings, joined
from jaxdoa.recordings.health import Faults
from jaxdoa.recordings.inputs import Inputs
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.placement import overlap
from jaxdoa.recordings.verdicts import analyse_each
from jaxdoa.recordings.windows import Window
from jaxdoa.recordings.wiring.faults import Miswiring
from jaxdoa.recordings.wiring.inspection import MAX_WINDOWS, agreed, inspect
from jaxdoa.search.region import Region
from jaxdoa.status import Status

SILENT = -1  # In place of a status: all zeros, which is no signal in a track and an error alone.

_BATCH_VALUES = 2**18  # A few megabytes of summaries, which fill the compiled programs' chunks.
_MAX_BATCH = 256
_EMPTY = (Status.NO_SIGNAL, Status.INVALID_INPUT)


@dataclasses.dataclass
class Log:
    """What some windows have shown, besides their findings."""

    spans: list[range] = dataclasses.field(default_factory=list)
    faults: Faults = dataclasses.field(default_factory=lambda: Faults([], [], []))
    left_out: set[int] = dataclasses.field(default_factory=set)
    spectrum: Callable[[Any], np.ndarray] | None = None
    inspections: list[list[Miswiring]] = dataclasses.field(default_factory=list)


def in_batches(windows: Iterator[Window]) -> Iterator[list[Window]]:
    """As many at a time as suit the memory."""
    for first in windows:
        values = sum(np.size(leaf) for leaf in jax.tree.leaves(first.summary))
        size = min(_MAX_BATCH, max(1, _BATCH_VALUES // values))
        yield [first, *itertools.islice(windows, size - 1)]


def analyse(batch: list[Window], inputs: Inputs, options: Options, log: Log) -> Findings:
    """Each window has its own number of sources, if they are counted; the rest are NaN."""
    size, analyser = len(inputs.channels), inputs.analyser
    dropped = [window.faults.left_out(size, options.num_sources or 1) for window in batch]
    for window, sensors in zip(batch, dropped, strict=True):
        log.spans.append(window.span)
        if window.covariance.any():  # In silence every channel looks dead.
            log.left_out.update(sensors)
            log.faults = log.faults.union(window.faults)
    counts, powers = _counts(batch, dropped, inputs, options)
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts)]

    def findings_of(rows: np.ndarray) -> Findings:
        if (count := int(counts[rows[0]])) < 0:
            blank = options.num_sources or 1
            return blank_findings(len(rows), blank, analyser, Status.INVALID_INPUT)
        if not count:
            found = blank_findings(len(rows), 0, analyser, Status.NO_SIGNAL)
            return found._replace(noise=np.array([powers[row] for row in rows]))
        return _estimate([batch[i] for i in rows], [dropped[i] for i in rows], count, inputs, log)

    order = np.concatenate(groups).argsort()
    found = Findings(*(part[order] for part in joined(list(map(findings_of, groups)))))
    is_doubted = np.array([_is_doubted(*x, inputs) for x in zip(batch, dropped, strict=True)])
    status = np.where(is_doubted & (found.status == Status.OK), Status.UNCERTAIN, found.status)
    status = np.where([window.covariance.any() for window in batch], status, SILENT)
    return found._replace(status=status, source_ok=found.source_ok & ~is_doubted[:, None])


def settled(found: Findings, log: Log, region: Region) -> Findings:
    """As they are reported: with no angles for no signal, and with what the wiring has shown."""
    status = np.where(found.status == SILENT, Status.NO_SIGNAL, found.status)
    found.angles[status == Status.NO_SIGNAL] = found.std[status == Status.NO_SIGNAL] = np.nan
    if agreed(log.inspections):
        status = np.where(np.isin(status, _EMPTY), status, Status.POOR_FIT)
    source_ok = found.source_ok & ~np.isin(status, (*_EMPTY, Status.POOR_FIT))[:, None]
    return _below_360(found._replace(status=status, source_ok=source_ok), region)


def why_unusable(window: Window, inputs: Inputs, options: Options) -> str | None:
    """In words; None for a window that can be analysed."""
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
    return None


def _counts(
    batch: list[Window], dropped: list[list[int]], inputs: Inputs, options: Options
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Each window's number of sources, or -1; and the sensors' powers, if they were counted."""
    usable = [i for i, window in enumerate(batch) if not why_unusable(window, inputs, options)]
    counts, powers = np.full(len(batch), -1), {}
    if options.num_sources:
        # The unusable ones go along, so that batches keep their size. They come out invalid.
        counts[:] = options.num_sources if usable else -1
    for row in () if options.num_sources else usable:
        counts[row], powers[row] = inputs.analyser.count_sources(batch[row].summary, dropped[row])
    return counts, powers


def _estimate(
    batch: list[Window], dropped: list[list[int]], count: int, inputs: Inputs, log: Log
) -> Findings:
    analyser = inputs.analyser
    found = analyse_each(analyser, [window.summary for window in batch], dropped, count)
    first = int(np.argmax(found.status != Status.INVALID_INPUT))
    log.spectrum = log.spectrum or analyser.spectrum(batch[first].summary, dropped[first], count)
    with_signal = np.flatnonzero(~np.isin(found.status, _EMPTY))
    wanted = min(len(with_signal), MAX_WINDOWS - len(log.inspections))
    for row in with_signal[
        ((np.arange(wanted) + 0.5) * len(with_signal) / max(wanted, 1)).astype(int)
    ]:
        window = batch[row]
        if seen := analyser.observe(window.summary, dropped[row], found.angles[row]):
            log.inspections.append(inspect(seen, inputs.recording, window.span, analyser.crossing))
    return found


def _is_doubted(window: Window, dropped: list[int], inputs: Inputs) -> bool:
    """Whether a warning says that this window's angles cannot be trusted."""
    has_moved = any(overlap(span, window.span) for span in inputs.placement.moved)
    has_doubts = bool(inputs.recording and inputs.recording.doubts)
    return has_moved or has_doubts or window.faults.keeps_copies(dropped)


def _below_360(found: Findings, region: Region) -> Findings:
    """A table of responses across zero has azimuths that run on past 360."""
    if region.layout or not 0 <= region.span[0] < 360 < region.span[1] <= region.span[0] + 360:
        return found
    angles, std = (x.reshape(*x.shape[:2], region.num_angles).copy() for x in found[:2])
    angles[..., 0] %= 360
    order = np.argsort(angles[..., :1], axis=1)
    angles, std = (np.take_along_axis(x, order, 1).reshape(found.std.shape) for x in (angles, std))
    source_ok = np.take_along_axis(found.source_ok, order[..., 0], 1)
    return found._replace(angles=angles, std=std, source_ok=source_ok)
