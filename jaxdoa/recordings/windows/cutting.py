"""Where each window starts and ends, by the clock of the recording."""

import collections
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from jaxdoa.recordings.options import Options
from jaxdoa.recordings.sources.recording import Recording
from jaxdoa.recordings.sources.timeline import Timeline

MAX_WINDOWS = 100_000  # Every result is held in memory.

Stretch = tuple[
    range, Any
]  # Ticks with none lost between them, and their samples if they are held.


class Cut(NamedTuple):
    """Which samples are analysed, and in what windows."""

    span: range
    size: int
    hop: int | None = None  # None for windows that follow one another.
    pause: int | None = None  # The longest that a track outlives, if the user says.


def chosen_cut(options: Options, recording: Recording, rate: float | None) -> Cut:
    """The samples from ``start`` for ``duration``, and the length of a window in them."""
    total = recording.num_samples
    if recording.batch_shape:
        options.refuse(("start", "duration", "window"), "cannot cut up a cube's recordings")
        return Cut(range(total), total // math.prod(recording.batch_shape))
    start, duration, size, hop, pause = (
        in_samples(options, name, rate) for name in ("start", "duration", "window", "hop", "pause")
    )
    if hop == 0:
        raise ValueError(f"--hop is {options.hop!r}; it must be at least one sample")
    start, timeline = start or 0, recording.timeline
    ticks = int(timeline.tick_of(total - 1)) + 1
    if start >= ticks or (duration is not None and start + duration > ticks + 1):
        length = f"{ticks / rate:g} s" if rate else f"{ticks:,} samples"
        raise ValueError(f"--start and --duration reach past the end of the recording, at {length}")
    stop = ticks if duration is None else min(start + duration, ticks)
    span = range(timeline.sample_at(start), timeline.sample_at(stop))
    hop = None if hop == size else hop
    return Cut(span, len(span) if size is None else min(size, stop - start), hop, pause)


def cut_up(
    stretches: Iterable[Stretch], ticks: range, cut: Cut
) -> Iterator[tuple[range, list[Stretch]]]:
    """Each window's ticks, once all have come, with the stretches that it may draw on.

    After a long loss the count begins afresh. Without a hop, a shorter window takes what is left.
    """
    held: collections.deque[Stretch] = collections.deque()
    start = now = ticks.start
    for stretch in stretches:
        held.append(stretch)
        now = min(stretch[0].stop, ticks.stop)
        while held:
            if held[0][0].stop <= (start := max(start, held[0][0].start)):
                held.popleft()
            elif start + cut.size <= now:
                yield range(start, start + cut.size), list(held)
                start += cut.hop or cut.size
            else:
                break
        if now == ticks.stop:
            break
    if held and start < now and (not cut.hop or start == ticks.start):
        yield range(start, now), list(held)


def window_spans(cut: Cut, least: int, timeline: Timeline, is_windowed: bool) -> list[range]:
    """A file's, of ``least`` samples or more. One under half its length joins the one before."""
    span, size, timeline = cut.span, cut.size, timeline if is_windowed else Timeline()
    if min(size, len(span)) < least:
        short = "--window" if is_windowed and size < len(span) else "the recording"
        raise ValueError(
            f"{short} is {min(size, len(span))} samples long, and must be at least {least}"
        )
    if (count := len(span) // (cut.hop or size)) > MAX_WINDOWS:
        raise ValueError(
            f"that makes {count:,} windows, past the limit of {MAX_WINDOWS:,}; "
            f"lengthen {'--hop' if cut.hop else '--window'}"
        )
    stretches = [(range(tick, tick + len(x)), None) for x, tick in timeline.stretches(span)]
    spans: list[range] = []
    end = None
    for ticks, _ in cut_up(stretches, range(stretches[0][0].start, stretches[-1][0].stop), cut):
        own = range(timeline.sample_at(ticks.start), timeline.sample_at(ticks.stop))
        if len(own) < max(least, size / 2) and ticks.start == end and spans and not cut.hop:
            spans[-1] = range(spans[-1].start, own.stop)
        elif len(own) >= least:
            spans.append(own)
        end = ticks.stop
    return spans or [span]


def in_samples(options: Options, name: str, rate: float | None) -> int | None:
    """An option that is a length of time, if it was given."""
    return length_of(getattr(options, name), name, rate) if options.has(name) else None


def length_of(given: Any, name: str, rate: float | None) -> int:
    """In samples, for the option whose flag has this name."""
    match = re.fullmatch(
        r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?) ?(s|ms|samples)?", str(given).strip().lower()
    )
    if not match:
        raise ValueError(f"--{name} is {given!r}; give seconds, as 0.5, or samples, as 4096samples")
    per_unit = {"samples": 1, "ms": rate and rate / 1000}.get(match[2], rate)
    if not per_unit:
        raise ValueError(
            f"--{name} is in seconds, but the file gives no --sample-rate; give that, or write "
            f"{match[1]}samples"
        )
    return round(float(match[1]) * per_unit)
