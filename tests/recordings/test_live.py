"""Streams: each window as it comes, with the numbers that the same samples give in a file."""

import io
import json
import os
import signal
import struct
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
import soundfile

import jaxdoa
from tests import captures, reference

LINE = 0.05 * np.arange(4)
SOUND = captures.sound(LINE, [-35.0, 20.0])
RADIO = {"array": "ula:8", "num_sources": 2, "format": "cf32", "window": "100samples"}


class Trickle(io.RawIOBase):
    """Gives a few bytes at a time, which cut through samples and headers."""

    def __init__(self, content, size=997, repeats=1):
        self.content, self.size, self.place, self.end = content, size, 0, repeats * len(content)

    def read(self, count):
        start = self.place % len(self.content)
        part = self.content[start : start + min(count, self.size, self.end - self.place)]
        self.place += len(part)
        return part


def streamed(content, **options):
    return list(jaxdoa.stream_bearings(Trickle(content), **options))


def tracked_with_no_later_compilation(content, compilations, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        windows = jaxdoa.stream_bearings(Trickle(content), **options, track=True)
        first = next(windows)
        compilations.clear()
        found = [first, *windows]
    assert not compilations
    return found


def raw(samples):
    return samples.T.astype("<c8").tobytes()


def wave(subtype, **options):
    file = io.BytesIO()
    soundfile.write(file, SOUND.T, 16_000, subtype, **{"format": "WAV"} | options)
    return file.getvalue()


@pytest.mark.lengthy
def test_every_kind_of_sound_gives_the_windows_of_its_file(tmp_path):
    options = {"positions": LINE, "num_sources": 2, "window": 0.25, "hop": 0.15}
    (tmp_path / "a.wav").write_bytes(plain := wave("PCM_16"))
    expected = jaxdoa.estimate_recording(tmp_path / "a.wav", **options)
    np.testing.assert_allclose(expected.start, 0.15 * np.arange(6))
    np.testing.assert_allclose(expected.angles, [[-35, 20]] * 6, atol=0.5)
    size = plain.index(b"data") + 4
    waves = [plain + b"LIST" + bytes(400), wave("PCM_24", format="WAVEX"), wave("FLOAT")]
    waves += [plain[:size] + struct.pack("<I", x) + plain[size + 4 :] for x in (0, 2**31, 800)]
    cases = [(content, {}) for content in waves]
    subtypes = {"s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT"}
    for name, subtype in subtypes.items():
        (tmp_path / name).write_bytes(content := wave(subtype, format="RAW"))
        cases.append((content, {"format": name, "sample_rate": 16_000}))
        stored = jaxdoa.io.load_recording(tmp_path / name, 4, format=name)
        np.testing.assert_allclose(stored.read(), SOUND, atol=2**-15)
    for content, own in cases:
        found = streamed(content, **options, **own)
        assert [x.end for x in found] == expected.end.tolist() and all(x.ok for x in found)
        np.testing.assert_allclose([x.angles for x in found], expected.angles, atol=0.01)
        np.testing.assert_allclose([x.noise for x in found], expected.noise, rtol=0.02)


def test_heimdall_frames_keep_their_clock_across_a_loss():
    x = captures.baseband(500)
    frames = [
        captures.heimdall_frame(x[:, 100 * i : 100 * i + 100], kind, n, n / 10, rate=1000)
        for i, (kind, n) in enumerate([(3, 0), (0, 1), (0, 2), (0, 50), (0, 51)])
    ]
    with pytest.warns(UserWarning, match="calibration|ends within a frame"):
        found = streamed(b"".join(frames) + frames[0][:2000], **RADIO | {"format": None})
    assert [float(x.start) for x in found] == [0, 0.1, 4.9, 5.0]
    assert str(found[2].start_utc) == "2023-11-14T22:13:25.000000"
    np.testing.assert_allclose([x.angles for x in found], [[-20, 35]] * 4, atol=0.3)


def test_nothing_compiles_after_the_first_window_whatever_comes(compilations):
    rng, both = np.random.default_rng(0), captures.baseband(100)
    one = reference.steering(reference.LINE, [35.0]) @ reference.white(rng, 1, 100)
    noise, dead = reference.white(rng, 8, 100), both * (np.arange(8) != 3)[:, None]
    parts = [0 * both, both, 5 * one + noise, noise, np.nan * both, dead, both, both, both[:, :60]]
    found = tracked_with_no_later_compilation(raw(np.hstack(parts)), compilations, **RADIO)
    assert [x.source_ok.sum() for x in found] == [0, 2, 1, 0, 0, 2, 2, 2, 2]
    assert found[5].dead == (3,) and not found[6].dead and found[-1].end == 860
    assert not found[1].track_ids.any() and found[-1].track_ids.tolist() == [2, 1]


@pytest.mark.lengthy
@pytest.mark.parametrize(("kind", "sources"), [("sound", 2), ("sound", "auto"), ("radio", "auto")])
def test_sound_and_counted_sources_compile_nothing_later(kind, sources, compilations):
    rng = np.random.default_rng(0)
    if kind == "sound":
        one, both = (captures.sound(LINE, angles, 0.25) for angles in ([20.0], [-35.0, 20.0]))
        noise, stored = 0.01 * rng.normal(size=both.shape), "<f4"
        options = {"positions": LINE, "format": "f32", "sample_rate": 16_000, "window": 0.25}
    else:
        both, noise, stored = captures.baseband(100), reference.white(rng, 8, 100), "<c8"
        one = 5 * reference.steering(reference.LINE, [35.0]) @ reference.white(rng, 1, 100) + noise
        options = RADIO
    dead = one * (np.arange(len(one)) != 3)[:, None]  # Three live sensors can count only to one.
    parts = [0 * both, both, one, noise, np.nan * both, dead, both, both[:, : len(both.T) * 3 // 4]]
    content, options = (
        np.hstack(parts).T.astype(stored).tobytes(),
        options | {"num_sources": sources},
    )
    found = tracked_with_no_later_compilation(content, compilations, **options)
    assert [x.source_ok.sum() for x in found] == [0, 2, 1, 0, 0, 1, 2, 2]


def test_memory_does_not_grow(monkeypatch):
    monkeypatch.setattr("jaxdoa.recordings.formats.pipe._READ_AHEAD_BYTES", 2**16)
    stream, held = Trickle(raw(captures.baseband(4000)), 2**16, repeats=60), []
    options = RADIO | {"window": "4000samples", "track": True}
    for index, _ in enumerate(jaxdoa.stream_bearings(stream, **options)):
        if index == 9:
            tracemalloc.start()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert len(held) == 60 and held[-1] - max(held[:20]) < 3 * len(stream.content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"fLaC" + bytes(99), {"format": None}, "neither WAV nor Heimdall"),
        (wave("PCM_16")[:30], {"format": None}, "header is damaged or cut off"),
        (wave("ULAW"), {"format": None}, "only integers and floats"),
        (wave("PCM_16"), {}, "leave out --format"),
        (wave("PCM_16"), {"format": None}, "has 4 channels, but the array has 8"),
        (captures.heimdall_frame(captures.baseband(9), is_synced=False), {"format": None}, "synch"),
        (bytes(640), {"window": None}, "give --window"),
        (bytes(640), {"window": "1e9samples"}, "too long to hold"),
        (bytes(640), {"start": "50samples"}, "ended before"),
    ],
    ids=range(9),
)
def test_bad_streams_are_named(content, options, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        streamed(content, **RADIO | options)


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "code"), [("end", 0), ("interrupt", 130), ("no reader", 1)])
@pytest.mark.lengthy
def test_through_a_real_pipe(ending, code, root, run, tmp_path, request):
    options = "--array ula:8 --sources 2 --format cf32"
    command = f"-m jaxdoa estimate - {options} --window 100samples --json-lines --track"
    pipe, window = subprocess.PIPE, raw(captures.baseband(100))
    (tmp_path / "a").write_bytes(window)
    whole = run(tmp_path / "a", *options.split())
    # A shell's background job ignores Ctrl-C, and its children inherit that unless it is handled.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with subprocess.Popen(
        [sys.executable, *command.split()],
        **dict.fromkeys(("stdin", "stdout", "stderr"), pipe),
        cwd=root,
        env=os.environ | {"PYTHONUNBUFFERED": ""},
    ) as process:
        for index in range(3):  # Each line comes before the next window is sent.
            process.stdin.write(window)
            process.stdin.flush()
            line = json.loads(process.stdout.readline())
            assert (line["start"], line["end"]) == (100 * index, 100 * index + 100)
        assert set(line) == {*whole, "start", "end", "time_unit", "track_ids"}
        assert line["track_ids"] == [1, 2] and line["source_ok"] == [True, True]
        np.testing.assert_allclose(line["angles"], whole["angles"], atol=1e-3)
        if ending == "end":
            process.stdin.close()
        elif ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(window)
            process.stdin.flush()
        assert process.wait(60) == code
        assert all(x.startswith(b"jaxdoa: ") for x in process.stderr.read().splitlines())
