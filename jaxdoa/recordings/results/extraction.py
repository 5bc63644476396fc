"""Beamform a recording of any length into one waveform for each source, or for each track."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdoa.beamformers.waveforms import nulling_weights
from jaxdoa.notes import warn
from jaxdoa.recordings.analysis.findings import Analyser
from jaxdoa.recordings.inputs import Inputs
from jaxdoa.recordings.options import Options
from jaxdoa.recordings.results.bearings import Bearings
from jaxdoa.recordings.results.interference import Interference
from jaxdoa.recordings.results.outputs import Destination, write_waveforms
from jaxdoa.recordings.sources.recording import Recording
from jaxdoa.recordings.windows.baseband import OneBand
from jaxdoa.wideband.frames import framed

# A sensor that seems far quieter than the rest is more often misjudged than so good.
_LEAST_NOISE = 0.01  # Of the median sensor's.
_BLIND_LOADING = 0.05  # For as many sources as sensors, where nothing is left to show the noise.
_CROSSINGS_IN_A_FRAME = 16  # A phase stands for a delay only if the frame is far longer than it.
_FRAMES_AT_A_TIME = 64  # They share their weights: a second of speech.


class Segment(NamedTuple):
    """A stretch of the recording, and the beams that are formed over it."""

    span: range
    outputs: list[int]
    angles: np.ndarray  # (L, [K]), with any slowness
    noise: np.ndarray  # (M,)
    is_last: bool = True  # No other will then complete its last frames.


def extract(
    folder: Path, found: Bearings, spans: list[range], inputs: Inputs, options: Options
) -> tuple[Path, ...]:
    """Write the files, for the bearings that were found in windows at ``spans``."""
    recording = inputs.recording
    assert recording and inputs.cut
    frame_size, bins = _transform_for(inputs, options)
    measured = inputs.noise and _covariances(*inputs.noise[:2], frame_size, bins)
    unwanted = Interference(inputs.analyser, bins / max(frame_size, 1), measured)
    blocks = (
        (segment.outputs, *block)
        for segment in _segments(found, spans)
        if segment.outputs
        for block in _beams(recording, inputs.analyser, unwanted, segment, frame_size, bins)
    )
    stem, carrier = "track" if options.track else "source", options.frequency or recording.frequency
    shared = recording, inputs.cut.span, inputs.sample_rate, carrier, options.overwrite
    destination = Destination(folder, stem, *shared)
    if not (files := write_waveforms(destination, blocks)):
        warn(f"there is no {stem}, and so no waveform to extract")
    elif found.track_ids is not None:
        is_heard = found.source_ok & (found.track_ids == 0)
        if len(lost := np.flatnonzero(is_heard.any(1))):
            times = [f"{x:g}" for x in found.start[lost[:4]]] + ["and more"] * (len(lost) > 4)
            warn(
                f"sound at {', '.join(times)} {found.time_unit} was too brief for a track, and "
                "is in no file of its own; shorten --window"
            )
    return files


def _transform_for(inputs: Inputs, options: Options) -> tuple[int, np.ndarray]:
    """The frame size, which is zero if there is no transform, and the bins that are kept."""
    summarizer, rate = inputs.summarizer, inputs.sample_rate
    if isinstance(summarizer, OneBand):
        return summarizer.frame_size, np.array(summarizer.bins)
    if not (summarizer and summarizer.hop and rate):
        return 0, np.zeros(1, int)
    size = 2 * max(summarizer.hop, math.ceil(_CROSSINGS_IN_A_FRAME * inputs.analyser.crossing / 2))
    low, high = np.array((0, rate / 2) if options.band is None else options.band) * size / rate
    return size, np.arange(math.ceil(low), math.floor(high) + 1)


def _segments(found: Bearings, spans: list[range]) -> Iterator[Segment]:
    """A track has a beam from its first window to its last, and through its pauses."""
    size = len(found.channels)
    if found.tracks is None:
        angles = found.coordinates()[0]
        with_signal = np.flatnonzero(np.isfinite(angles).all(1))
        yield Segment(
            spans[0], (with_signal + 1).tolist(), angles[with_signal], _noise(found.noise, size)
        )
        return
    middles = [(first.stop + second.start) // 2 for first, second in itertools.pairwise(spans)]
    ends, times = [spans[0].start, *middles, spans[-1].stop], (found.start + found.end) / 2
    paths = []
    for track in found.tracks:
        values = track.coordinates()[0]
        values[:, 0] = np.unwrap(values[:, 0], period=360)
        own = times[track.windows[0] : track.windows[-1] + 1]
        paths.append(np.transpose([np.interp(own, track.time, x) for x in values.T]))
    for window, (start, stop) in enumerate(itertools.pairwise(ends)):
        beams = {
            track.id: path[window - track.windows[0]]
            for track, path in zip(found.tracks, paths, strict=True)
            if track.windows[0] <= window <= track.windows[-1]
        }
        angles, noise = np.array(list(beams.values())), _noise(found.noise[window], size)
        yield Segment(range(start, stop), list(beams), angles, noise, stop == ends[-1])


def _noise(powers: np.ndarray, size: int) -> np.ndarray:
    """Equal, where those of the sensors are not known."""
    if len(powers) != size or not np.isfinite(powers).all() or not (powers > 0).any():
        return np.ones(size)
    return np.where(powers > 0, np.maximum(powers, _LEAST_NOISE * np.median(powers[powers > 0])), 0)


def _beams(
    recording: Recording,
    analyser: Analyser,
    unwanted: Interference,
    segment: Segment,
    frame_size: int,
    bins: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks ``(L, T)`` with their first samples' places. They overlap, and are to be added up.

    With no ``frame_size`` all frequencies share one beam. Otherwise each of the ``bins`` of a
    short-time Fourier transform has its own, and the other bins are dropped.
    """
    angles = segment.angles[:, 0] if segment.angles.shape[1] == 1 else segment.angles
    vectors = analyser.steering(angles, bins / max(frame_size, 1))
    if frame_size:
        yield from _filtered(recording, unwanted, segment, vectors, frame_size, bins)
        return
    is_crowded = len(angles) > np.count_nonzero(segment.noise)
    for start in segment.span[:: recording.block_size]:
        seen = _read(recording, start, min(start + recording.block_size, segment.span.stop))[None]
        weights = _weights(seen, vectors, segment.noise, unwanted, _BLIND_LOADING * is_crowded)
        yield start, (weights @ seen)[0]


def _filtered(
    recording: Recording,
    unwanted: Interference,
    segment: Segment,
    vectors: np.ndarray,
    frame_size: int,
    bins: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Frames lie on one grid for the whole recording, so that segments fade into each other."""
    hop = frame_size // 2
    backward: Callable[..., np.ndarray] = np.fft.ifft if recording.is_complex else np.fft.irfft
    frames = range(segment.span.start // hop, segment.span.stop // hop + 2 * segment.is_last)
    most = max(1, min(_FRAMES_AT_A_TIME, recording.block_size // hop))
    parts = -(-len(frames) // most)
    for own in np.array_split(np.array(frames), parts) if parts else ():
        start = (own[0] - 1) * hop
        spectra = _transformed(_read(recording, start, (own[-1] + 1) * hop), frame_size)
        seen = np.moveaxis(spectra[..., bins], -1, 0)  # (F, M, frames)
        outputs = np.zeros((vectors.shape[-1], *spectra.shape[1:]), complex)
        weights = _weights(seen, vectors, segment.noise, unwanted)
        outputs[..., bins] = np.moveaxis(weights @ seen, 0, -1)
        halves = (backward(outputs, frame_size) * _window(frame_size)).reshape(
            len(outputs), -1, 2, hop
        )
        yield start, halves[:, :, 0].reshape(len(outputs), -1)
        yield start + hop, halves[:, :, 1].reshape(len(outputs), -1)


def _window(frame_size: int) -> np.ndarray:
    """Applied twice, its overlapping halves add up to one."""
    return np.sin(np.pi * (np.arange(frame_size) + 0.5) / frame_size)


def _transformed(samples: np.ndarray, frame_size: int) -> np.ndarray:
    forward: Callable[..., np.ndarray] = np.fft.fft if np.iscomplexobj(samples) else np.fft.rfft
    return forward(framed(samples, frame_size) * _window(frame_size))


def _covariances(
    recording: Recording, span: range, frame_size: int, bins: np.ndarray
) -> np.ndarray:
    """``(F, M, M)`` of a span, in the beams' own bins."""
    products, count = np.zeros(()), 0
    for start in span[:: recording.block_size]:
        seen = _read(recording, start, min(start + recording.block_size, span.stop))
        if frame_size:
            seen = np.pad(seen, ((0, 0), (0, max(0, frame_size - seen.shape[1]))))
            seen = np.moveaxis(_transformed(seen, frame_size)[..., bins], -1, 0)
        products, count = products + seen @ seen.conj().mT, count + seen.shape[-1]
    return products.reshape(-1, *products.shape[-2:]) / count


def _weights(
    seen: np.ndarray,
    vectors: np.ndarray,
    noise: np.ndarray,
    unwanted: Interference,
    loading: float | None = None,
) -> np.ndarray:
    """``(F, L, M)``. By default, the samples ``(F, M, T)`` tell how deep the nulls should be."""
    if (whitener := unwanted.whitener(seen, noise > 0)) is not None:
        seen, vectors, noise = whitener @ seen, whitener @ vectors, 1.0 * (noise > 0)
    loadings = _loading(seen, vectors, noise) if loading is None else loading
    weights = np.asarray(nulling_weights(vectors, noise, loadings))
    return weights if whitener is None else weights @ whitener


def _loading(seen: np.ndarray, vectors: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each bin's noise over a source's power, from what lies outside the sources' span and within.

    A small array's vectors are nearly alike at low frequencies, where exact nulls would roar.
    """
    is_live, count = noise > 0, vectors.shape[-1]
    if (noise_dimension := is_live.sum() - count) < 1:
        return np.full(len(seen), _BLIND_LOADING)
    whitening = noise[is_live, None] ** -0.5
    whitened, basis = seen[:, is_live] * whitening, np.linalg.qr(vectors[:, is_live] * whitening)[0]
    inside = (abs(basis.conj().mT @ whitened) ** 2).sum((1, 2))
    outside = np.maximum((abs(whitened) ** 2).sum((1, 2)) - inside, 0) / noise_dimension
    return outside / (np.maximum(inside / count - outside, outside) + 1e-300)


def _read(recording: Recording, start: int, stop: int) -> np.ndarray:
    """With zeros before the recording, after it, and in its gaps."""
    first, last = max(start, 0), min(stop, recording.num_samples)
    samples = recording.read(first, last)
    is_known = np.isfinite(samples)
    if not recording.is_complex:  # An offset may be far larger than any wave, and would leak.
        sums = samples.sum(1, keepdims=True, where=is_known)
        samples = samples - sums / np.maximum(is_known.sum(1, keepdims=True), 1)
    samples = np.where(is_known, samples, 0)
    return np.pad(samples, ((0, 0), (first - start, stop - first - samples.shape[1])))
