"""A stream's windows as they arrive, of which no more than one is held."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from jaxdoa.recordings.formats.streams import NAME, Piece
from jaxdoa.recordings.sources.recording import Recording
from jaxdoa.recordings.sources.timeline import Timeline
from jaxdoa.recordings.windows.cutting import Cut, Stretch, cut_up
from jaxdoa.recordings.windows.summaries import Summarizer, Window, least_window, summarised

_BLOCK_VALUES = 2**17  # Each pass over a block then finds it in the processor's cache.
_MAX_WINDOW_VALUES = 2**27  # A gigabyte of complex samples.


def live_windows(
    pieces: Iterator[Piece], whole: Recording, cut: Cut, summarizer: Summarizer
) -> Iterator[Window]:
    """Each is a short recording of its own. A last one under half the length is dropped."""
    if cut.size * whole.file_channels > _MAX_WINDOW_VALUES:
        raise ValueError(f"a --window of {cut.size:,} samples is too long to hold; shorten it")
    if cut.size < (least := least_window(summarizer)):
        raise ValueError(f"--window is {cut.size} samples long, and must be at least {least}")

    def windows(has_begun: bool = False) -> Iterator[Window]:
        for ticks, held in cut_up(_stretches(pieces), cut.span, cut):
            recording = _as_recording(whole, ticks, held)
            if recording.num_samples >= least and (2 * len(ticks) >= cut.size or not has_begun):
                has_begun = True
                yield from summarised(recording, [range(recording.num_samples)], summarizer, None)
        if not has_begun:
            raise ValueError(f"{NAME} ended before it had filled a window")

    return windows()


def read_ahead(
    pieces: Iterator[Piece], whole: Recording, ticks: range
) -> tuple[Recording, Iterator[Piece]]:
    """Wait for a part of a stream. Returns that part, and the whole stream again."""
    if ticks.stop * whole.file_channels > _MAX_WINDOW_VALUES:
        raise ValueError("--noise-span ends too late to hold the stream until then; give --noise")
    held, now = collections.deque[Piece](), 0
    while now < ticks.stop:
        if (piece := next(pieces, None)) is None:
            raise ValueError(f"{NAME} ended before --noise-span did")
        held.append(piece)
        now += piece.lost + piece.samples.shape[1]
    part = _as_recording(whole, ticks, [x for x in _stretches(held) if x[0].stop > ticks.start])
    again = (held.popleft() for _ in range(len(held)))  # Each is let go once it has been used.
    return part, itertools.chain(again, pieces)


def _stretches(pieces: Iterable[Piece], now: int = 0) -> Iterator[Stretch]:
    for samples, lost in pieces:
        yield range(now + lost, now := now + lost + samples.shape[1]), samples


def _as_recording(whole: Recording, ticks: range, held: list[Stretch]) -> Recording:
    parts = [
        (
            max(own.start, ticks.start),
            samples[:, max(ticks.start - own.start, 0) : ticks.stop - own.start],
        )
        for own, samples in held
        if own.start < ticks.stop
    ]
    places = np.cumsum([0, *(samples.shape[1] for _, samples in parts)])
    lost = np.diff([tick for tick, _ in parts] - places[:-1], prepend=0)
    is_every = whole.channels == tuple(range(whole.file_channels))
    rows = slice(None) if is_every else list(whole.channels)

    dtype = np.complex64 if whole.is_complex else float  # A radio's stream leaves no time for more.

    def read(start: int, stop: int) -> np.ndarray:
        found = np.empty((len(whole.channels), stop - start), dtype)
        first, last = np.searchsorted(places, start, "right") - 1, np.searchsorted(places, stop)
        for index in range(first, last):
            low, high = max(start, places[index]), min(stop, places[index + 1])
            own = slice(low - places[index], high - places[index])
            found[:, low - start : high - start] = parts[index][1][rows, own]
        return found

    return dataclasses.replace(
        whole,
        num_samples=int(places[-1]),
        read_uncalibrated=read,
        block_size=_BLOCK_VALUES >> (len(whole.channels) - 1).bit_length(),
        timeline=Timeline(tuple((int(x), int(y)) for x, y in zip(places, lost, strict=False) if y)),
    )
