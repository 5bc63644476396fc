"""From a file to bearings: all that ``jaxdoa estimate`` does."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.notes import Notes, collecting
from jaxdoa.recordings.driver import Driver, Outcome, joined
from jaxdoa.recordings.formats.streams import Stream
from jaxdoa.recordings.inputs import Inputs, Source, open_inputs
from jaxdoa.recordings.options import Options, with_every_option
from jaxdoa.recordings.results import extraction, outputs
from jaxdoa.recordings.results.bearings import Bearings
from jaxdoa.recordings.results.reporting import as_bearings
from jaxdoa.recordings.sources.spooling import as_stream, spooled
from jaxdoa.runtime.platforms import in_best_precision
from jaxdoa.status import Status
from jaxdoa.tracking.tracks import Follower, default_pause


@with_every_option
def estimate_recording(
    source: Source,
    array: Any = None,
    num_sources: int | str = "auto",
    method: str = "phase2",
    search: str = "grid",
    **options: Any,
) -> Bearings:
    """The directions of the sources in a recording of any length, with their standard errors.

    Complex samples are narrowband, and real ones wideband. Dead and copied channels are named and
    left out; swapped, reversed and late ones are named. ``reasons`` says why a result is not ok.
    The work is in double precision where the device has it. Input that cannot be used raises
    `ValueError`, whose message names these arguments as the command line's options.

    Args:
        source: A file, several whose channels follow one another, an open `io.Recording`, or a
            binary file object or a named pipe, which is read to its end first. With a ``duration``,
            it may be ``"heimdall://HOST:PORT"``.
        array: A `SensorArray`, a `Manifold`, or words such as ``"ula:8:0.5"``. A file that has its
            geometry needs none of this, ``positions`` or ``manifold``.
        num_sources: L, or ``"auto"`` to count them.
        method: One of `estimate`'s; for real samples, one of its subspace methods.
        search: ``"grid"``; or for complex samples at a ULA, ``"root"`` or ``"esprit"``.
        **options: The fields of `Options`.

    Returns:
        `Bearings`: the angles with their errors and statuses, for each window if there are any.

    >>> import jaxdoa, numpy as np
    >>> np.round(estimate_recording("capture.npy", "ula:8:0.5", num_sources=2).angles).tolist()
    [-20.0, 35.0]
    """
    settings = _options(array, num_sources, method=method, search=search, **options)
    notes: Notes = {}
    if settings.has("extract"):
        given = (x if isinstance(x, (list, tuple)) else [x] for x in (source, settings.noise))
        files = [file for files in given for file in files]
        outputs.check_folder(Path(settings.extract), settings.overwrite, files)
    with in_best_precision(), collecting(notes), spooled(source, settings) as stored:
        found = _whole(open_inputs(stored, settings), settings)
    return _with_notes(found, notes, set())


def stream_bearings(
    source: Any,
    array: Any = None,
    num_sources: int | str = "auto",
    method: str = "phase2",
    search: str = "grid",
    **options: Any,
) -> Iterator[Bearings]:
    """The `Bearings` of each window, as soon as its last sample has been read.

    Each has the shapes of a result without windows, its own ``start`` and ``end``, and with
    ``track`` its ``track_ids``. Memory does not grow with the length of the recording. For a
    stream, all that may be needed is compiled before the first window.

    Args:
        source: As for `estimate_recording`; a file object or a named pipe must carry WAV, AU,
            Heimdall frames, or raw samples in the given ``format``.
        array: The sensors, as for `estimate_recording`.
        num_sources: L, or ``"auto"`` to count them in each window.
        method: As for `estimate_recording`.
        search: As for `estimate`.
        **options: Those of `estimate_recording`, but for ``extract``. ``window`` is needed.

    Returns:
        An iterator of `Bearings`, which ends with the input.

    >>> with open("walk.wav", "rb") as pipe:
    ...     windows = stream_bearings(pipe, None, 2, positions="microphones.csv", window=0.25)
    ...     float(next(windows).end)
    ...     windows.close()
    0.25
    """
    settings = _options(array, num_sources, method=method, search=search, **options)
    settings.refuse(("extract",), "needs the whole recording, not a window at a time")
    if not settings.has("window"):
        raise ValueError("bearings come a window at a time, so give --window")
    return _streamed(source, settings)


def _options(array: Any, num_sources: Any, **given: Any) -> Options:
    is_counted = isinstance(num_sources, str) and num_sources.lower() == "auto"
    return Options(array, None if is_counted else num_sources, **given)


def _whole(inputs: Inputs, options: Options) -> Bearings:
    found = joined(list((driver := Driver(inputs, options, is_stream=False)).outcomes()))
    if driver.refusal is not None:
        raise ValueError(driver.refusal or Status.INVALID_INPUT.message)
    shape = found.status.shape if options.has("window") else inputs.batch_shape
    result = as_bearings(found, driver, shape)
    if follower := _follower(inputs, options, keeps_history=True):
        _follow(follower, found, inputs)
        times = (result.start + result.end) / 2
        tracks, ids = follower.finish(times, result.num_sources, result.north)
        result = dataclasses.replace(result, tracks=tracks, track_ids=ids)
    if options.has("extract"):
        spans = [range(*span) for span in found.spans.tolist()]
        files = extraction.extract(Path(options.extract), result, spans, inputs, options)
        result = dataclasses.replace(result, files=files)
    return result


def _streamed(source: Any, options: Options) -> Iterator[Bearings]:
    lasting: Notes = {}
    said: set[str] = set()
    with as_stream(source, options, is_live=True) as file, contextlib.ExitStack() as stack:
        if stream := None if file is None else Stream(file):
            stack.callback(stream.pipe.close)
        with in_best_precision(), collecting(lasting):
            driver = Driver(
                inputs := open_inputs(stream or source, options), options, is_stream=True
            )
            if stream:
                with collecting({}):
                    driver.rehearse()
        follower, outcomes = _follower(inputs, options, keeps_history=False), driver.outcomes()
        while True:
            # Never across a `yield`, where the caller's code runs.
            with in_best_precision(), collecting(notes := dict(lasting)):
                found = next(outcomes, None)
            if not found:
                return _say(notes, said)
            ids = _follow(follower, found, inputs)[0] if follower else None
            yield _with_notes(
                dataclasses.replace(as_bearings(found, driver, ()), track_ids=ids), notes, said
            )


def _with_notes(found: Bearings, notes: Notes, said: set[str]) -> Bearings:
    _say(notes := dict.fromkeys(found.warnings, UserWarning) | notes, said)
    return dataclasses.replace(found, warnings=tuple(notes))


def _say(notes: Notes, said: set[str]) -> None:
    for note in [note for note in notes if note not in said]:
        said.add(note)
        warnings.warn(note, notes[note], stacklevel=4)


def _follower(inputs: Inputs, options: Options, keeps_history: bool) -> Follower | None:
    if not (options.track and (cut := inputs.cut)):
        return None
    hop, step = cut.hop or cut.size, max(cut.hop or 0, cut.size)
    usual = step * default_pause(inputs.sample_rate and step / inputs.sample_rate)
    pause = usual if cut.pause is None else cut.pause
    return Follower(inputs.analyser.region, hop / cut.size, pause / cut.size, keeps_history)


def _follow(follower: Follower, found: Outcome, inputs: Inputs) -> list[np.ndarray]:
    assert inputs.cut
    times = found.ticks.mean(1) / inputs.cut.size
    return list(map(follower.add, times, found.angles, found.std, found.source_ok))
