"""Cut a stream into windows as it arrives, holding no more than one of them."""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxdoa.likelihood.counting import most_countable
from jaxdoa.recordings.formats.streams import NAME, Piece
from jaxdoa.recordings.inputs import Inputs
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.recording import Recording
from jaxdoa.recordings.timeline import Timeline
from jaxdoa.recordings.verdicts import fallback_counts
from jaxdoa.recordings.windows import Cut, least_window, stream_windows
from jaxdoa.runtime.settings import current_settings
from jaxdoa.runtime.threads import in_threads

_BLOCK_VALUES = 2**17  # Each pass over a block then finds it in the processor's cache.
_MAX_WINDOW_VALUES = 2**27  # A gigabyte of complex samples.
_REHEARSAL_SAMPLES = 4096  # Enough snapshots to count sources at any array.

_Held = collections.deque[tuple[int, np.ndarray]]  # Pieces, each with the tick of its first sample.


def live_windows(pieces: Iterator[Piece], inputs: Inputs) -> Iterator[Inputs]:
    """Each window as a short recording of its own, as soon as its last sample has come."""
    whole, cut, summarizer = inputs.recording, inputs.cut, inputs.summarizer
    assert whole and cut and summarizer
    if cut.size * whole.file_channels > _MAX_WINDOW_VALUES:
        raise ValueError(f"a --window of {cut.size:,} samples is too long to hold; shorten it")
    least, count = least_window(summarizer), 0
    if cut.size < least:
        raise ValueError(f"--window is {cut.size} samples long, and must be at least {least}")
    for parts in _gathered(pieces, cut):
        if sum(samples.shape[1] for _, samples in parts) >= least:
            recording, count = _as_recording(whole, parts), count + 1
            windows = stream_windows(recording, [range(recording.num_samples)], summarizer, None)
            yield inputs._replace(recording=recording, windows=windows)
    if not count:
        raise ValueError(f"{NAME} ended before it had filled a window")


def rehearse(inputs: Inputs, options: Options) -> None:
    """Run every program that a later window could need, so that none compiles in mid-stream."""
    recording, cut, summarizer = inputs.recording, inputs.cut, inputs.summarizer
    assert recording and cut and summarizer
    length = cut.size
    if recording.is_complex:  # Only a real recording's programs depend on the window's length.
        length = min(length, max(_REHEARSAL_SAMPLES, 4 * least_window(summarizer)))
    if not least_window(summarizer) <= length <= _MAX_WINDOW_VALUES // recording.file_channels:
        return  # `live_windows` says what is wrong.
    parts = np.random.default_rng(0).normal(size=(2, len(recording.channels) + 1, length))
    waves = parts[0] + 1j * parts[1] if recording.is_complex else parts[0]
    summary = summarizer.summarize(iter([3 * waves[0] + waves[1:]]), length)
    size, analyser = inputs.analyser.num_noise_powers, inputs.analyser
    counts = range(1, most_countable(size) + 1)
    if options.num_sources is None:
        analyser.count_sources(summary, [])
    tried = fallback_counts(options.num_sources) if options.num_sources else counts
    in_threads(lambda count: analyser.analyse([summary], [[]], count), tried, current_settings())


def _gathered(pieces: Iterator[Piece], cut: Cut) -> Iterator[_Held]:
    """The samples of each window, by the clock. After a long loss, the count begins afresh."""
    held: _Held = collections.deque()
    start, now, count = cut.span.start, 0, 0
    for samples, lost in pieces:
        held.append((now + lost, samples))
        now += lost + samples.shape[1]
        while held:
            start = max(start, held[0][0])
            if held[0][0] + held[0][1].shape[1] <= start:
                held.popleft()
            elif start + cut.size <= min(now, cut.span.stop):
                yield _between(held, start, start + cut.size)
                start, count = start + (cut.hop or cut.size), count + 1
            else:
                break
        if now >= cut.span.stop:
            break
    end = min(now, cut.span.stop)
    if held and end > start and (not count or (not cut.hop and 2 * (end - start) >= cut.size)):
        yield _between(held, start, end)


def _between(held: _Held, start: int, stop: int) -> _Held:
    parts = ((max(x, start), y[:, max(start - x, 0) : max(stop - x, 0)]) for x, y in held)
    return collections.deque(part for part in parts if part[1].size)


def _as_recording(whole: Recording, parts: _Held) -> Recording:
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
