"""Recordings with a measurement of their noise, in free space."""

import io
import warnings

import numpy as np
import pytest
import soundfile

import jaxdoa
from jaxdoa.cli import main
from tests import captures, reference
from tests.reference import LINE, white

RING = jaxdoa.uca(4, 0.032).positions
TALKER, MACHINE = [100.0, 25.0], [220.0, 10.0]


def radio(seed, length, source=1.0, jammer=10.0):
    rng = np.random.default_rng(seed)
    waves = np.array([[source], [jammer]]) * white(rng, 2, length)
    return reference.steering(LINE, [-20, 35]) @ waves + white(rng, 8, length), waves[0]


def room(machine=3.0):
    """Two seconds of the machine alone, and then two with the talker too."""
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(2, 64_000))
    waves[0, :32_000] = 0
    waves[1] *= np.repeat([3, machine], 32_000)
    x = captures.delayed(RING, [TALKER, MACHINE], waves, 16_000)
    return 0.02 * (x + 0.1 * rng.normal(size=x.shape)), 0.02 * waves[0]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.lengthy
def test_a_transmitter_under_a_jammer(run):
    def found(*options, noise=4000, **levels):
        np.save("x.npy", radio(0, 4000, **levels)[0])
        np.save("q.npy", radio(1, noise, source=0)[0])
        return run("x.npy", "--array", "ula:8", "--noise", "q.npy", "--sources", *options)

    result = found("auto", "--extract", "out")
    assert result["status"] == "ok" and result["angles"] == pytest.approx([-20], abs=0.2)
    error = np.fromfile("out/source-1.sigmf-data", "c8") - radio(0, 4000)[1]
    assert np.mean(abs(error) ** 2) < 1.1 / 8  # What the sensors' own noise leaves.
    assert found(1, source=0)["status"] == "no signal"
    assert "grown louder" in found(1, source=0, jammer=30)["reasons"]
    assert "over 12 snapshots" in found(1, noise=12)["reasons"]
    assert found(1, noise=40)["status"] == "ok" and found(1, noise=40, source=0)["status"] != "ok"
    x = radio(0, 4000)[0]
    np.save("x.npy", x @ x.conj().T)
    np.save("q.npy", np.cov(radio(1, 4000, source=0)[0]))
    stored = run("x.npy", "--array", "ula:8", "--noise", "q.npy", "--sources", 1, "--covariance")
    assert stored["angles"] == pytest.approx(result["angles"], abs=0.01)


@pytest.mark.parametrize("machine", [3.0, 6.0, 0.5])
def test_a_talker_under_a_machine_whose_level_changes(machine):
    samples, talker = room(machine)
    soundfile.write("x.wav", samples.T, 16_000, "FLOAT")
    options = {"positions": RING, "noise_span": (0, "2000ms"), "start": 2, "extract": "."}
    found = jaxdoa.estimate_recording("x.wav", None, 1, **options)
    assert found.ok and reference.distance(found.angles[0], TALKER) < 3
    error = soundfile.read("source-1.wav")[0] - talker[32_000:]
    assert error.var() < 0.1 * samples[0, 32_000:].var() or machine < 1


@pytest.mark.lengthy
def test_windows_of_a_file_and_of_a_stream():
    soundfile.write(file := io.BytesIO(), room()[0].T, 16_000, "FLOAT", format="WAV")
    options = {"positions": RING, "window": 0.5, "noise_span": (0.25, 1.5), "track": True}
    whole = jaxdoa.estimate_recording(io.BytesIO(file.getvalue()), None, 1, **options)
    live = list(jaxdoa.stream_bearings(io.BytesIO(file.getvalue()), None, 1, **options))
    assert whole.ok.tolist() == [x.ok for x in live] == [False] * 4 + [True] * 4
    assert len(whole.tracks) == 1 and abs(whole.tracks[0].angles[:, 0] - 100).max() < 3
    assert abs(live[-1].angles[0, 0] - 100) < 3
    with pytest.raises(ValueError, match="ended before --noise-span"):
        options["noise_span"] = 3, 5
        next(jaxdoa.stream_bearings(io.BytesIO(file.getvalue()), None, 1, **options))


def test_a_beam_suppresses_what_is_outside_the_sector_and_keeps_a_source_with_an_echo():
    rng = np.random.default_rng(0)
    waves, a = white(rng, 2, 4000), reference.steering(LINE, [-20, 50, 15])
    x = a @ [waves[0], 0.5 * waves[0], 5 * waves[1]] + 0.1 * white(rng, 8, 4000)
    np.save("x.npy", x)
    with warnings.catch_warnings(action="ignore"):  # They tell of the echo.
        jaxdoa.estimate_recording("x.npy", "ula:8", 1, "capon", sector=(-30, -10), extract=".")
    assert np.mean(abs(np.fromfile("source-1.sigmf-data", "c8") - waves[0]) ** 2) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--noise slow.wav", "at 8000 Hz, but the recording has"),
        ("--noise three.wav", "--noise: "),
        ("--noise silent.wav", "--noise is silent"),
        ("--noise missing.wav", "--noise: "),
        ("--noise x.wav --noise-span 0 1", "keep one"),
        ("--noise-span 1 0.5", "must end after it starts"),
        ("--noise-span 3 9", "past the end"),
        ("--noise-span 0 1ms", "16 samples, and needs"),
        ("--noise-span 0 1 --intermittent", "--intermittent takes too few frames"),
        ("--noise-model equal", "--noise-model has no use here"),
        ("--noise slow.wav --csv slow.wav", "would overwrite an input"),
    ],
)
def test_refusals(options, message, capsys):
    x = room()[0].T
    for name, *content in ("x", x, 16_000), ("slow", x, 8000), ("three", x[:, :3], 16_000):
        soundfile.write(f"{name}.wav", *content)
    soundfile.write("silent.wav", 0 * x, 16_000)
    assert main(f"estimate x.wav --array uca:4:0.032 --sources 1 {options}".split()) == 2
    assert message in capsys.readouterr().err
