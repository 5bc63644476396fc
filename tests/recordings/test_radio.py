"""Complex samples: crowded bands, offsets, calibration, stacks and cubes."""

import numpy as np
import pytest

import jaxdoa
from jaxdoa import Status, estimate_recording
from jaxdoa.cli import main
from tests import captures, reference

RATE, CARRIER, COUNT = 2.4e6, 30e6, 2**16
CIRCLE = jaxdoa.uca(5, 0.3)
METRES = CIRCLE.positions * 299_792_458 / CARRIER
WHERE = {"positions": METRES, "elevation": 0}


def transmitter(rng, azimuth, offset, decibels, width=20e3):
    is_inside = abs(np.fft.fftfreq(COUNT, 1 / RATE) - offset) < width / 2
    wave = np.fft.ifft(reference.white(rng, COUNT) * is_inside)
    a = reference.steering(CIRCLE.positions * (1 + offset / CARRIER), np.array([[azimuth, 0]]))
    return a * wave / wave.std() * 10 ** (decibels / 20)


def saved(path, x):
    np.savez(path, x=x.astype("c8"), fs=RATE, fc=CARRIER)
    return path


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    rng = np.random.default_rng(0)
    stations = (200, 875e3, 25), (63, 900e3, 0), (310, 925e3, 25)
    x = sum(transmitter(rng, *station) for station in stations) + reference.white(rng, 5, COUNT)
    return saved(tmp_path_factory.mktemp("radio") / "band.npz", x + 5 * reference.white(rng, 5, 1))


@pytest.mark.parametrize("origin", [0, CARRIER])
@pytest.mark.lengthy
def test_a_weak_transmitter_between_strong_ones(crowded, origin):
    found = estimate_recording(crowded, num_sources=1, band=origin + np.r_[890e3, 910e3], **WHERE)
    assert found.ok and abs(found.angles[0] - 63) < min(1, 4 * found.std[0])
    assert found.bearings[0] == pytest.approx(90 - found.angles[0])


@pytest.mark.parametrize("band", [(-500e3, -400e3), (-20e3, 20e3), (940e3, 960e3)])
def test_an_empty_band_is_no_signal_even_around_dc(crowded, band):
    found = estimate_recording(crowded, num_sources=1, band=band, **WHERE)
    assert found.status == Status.NO_SIGNAL and np.isnan(found.angles).all()


def test_a_whole_band_is_steered_at_its_signal_and_two_carriers_are_not_ok(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(400)

    def carrier(angle, share):
        a = reference.steering(reference.LINE * 0.9 * (1 + share), [angle])
        return a * np.exp(5j * np.pi * share * times) * (1 + 0.3 * reference.white(rng, 400))

    def estimate(x):
        np.savez(tmp_path / "a.npz", x=x + 0.05 * reference.white(rng, 8, 400), fs=40e6, fc=100e6)
        return estimate_recording(tmp_path / "a.npz", "ula:8:0.45", 2)

    alike = estimate(carrier(20, -0.1) + carrier(45, -0.102))
    assert alike.ok and abs(alike.angles - [20, 45]).max() < 1
    with pytest.warns(UserWarning, match="too far apart in frequency"):
        assert not estimate(carrier(20, -0.1) + carrier(45, 0.1)).ok


def test_dc_offsets_are_never_a_source(tmp_path):
    rng = np.random.default_rng(0)
    x = transmitter(rng, 63, 50e3, -5) + reference.white(rng, 5, COUNT) + 3 + 2j
    with pytest.warns(UserWarning, match="DC offsets"):
        found = estimate_recording(saved(tmp_path / "a.npz", x), num_sources=1, **WHERE)
    assert found.ok and abs(found.angles[0] - 63) < 1


def test_one_command_calibrates_and_another_prints_bearings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    gains = rng.uniform(0.5, 2, (5, 1)) * np.exp(2j * np.pi * rng.random((5, 1)))
    for name, azimuth in (("known.npz", 90 - 120), ("unknown.npz", 90 - 250)):
        saved(name, gains * (transmitter(rng, azimuth, 0, 10) + reference.white(rng, 5, COUNT)))
    array = ["--array", "uca:5:0.3", "--keep-dc"]
    assert main(["calibrate", "known.npz", *array, "--bearing", "120", "--out", "gains.csv"]) == 0
    options = ["--sources", "1", "--elevation", "0", "--calibration", "gains.csv", "--compass"]
    assert main(["estimate", "unknown.npz", *array, *options]) == 0
    bearing = capsys.readouterr().out.partition(" ± ")[0].split()[-1]
    assert float(bearing) == pytest.approx(250, abs=0.2)
    saved("noise.npz", reference.white(rng, 5, COUNT))
    with pytest.raises(ValueError, match="no signal"):
        jaxdoa.calibrate_recording("noise.npz", CIRCLE, angle=0)


def test_silent_windows_are_left_out_of_a_track(tmp_path):
    rng = np.random.default_rng(0)
    is_on = np.repeat([1, 0, 0, 1], COUNT // 4)
    x = transmitter(rng, 63, 50e3, 0) * is_on + reference.white(rng, 5, COUNT)
    path, window = saved(tmp_path / "a.npz", x), f"{COUNT // 4}samples"
    track = estimate_recording(path, num_sources=1, window=window, **WHERE)
    assert track.status.tolist() == [Status.OK, Status.NO_SIGNAL, Status.NO_SIGNAL, Status.OK]
    last = estimate_recording(path, num_sources=1, start=f"{3 * COUNT // 4}samples", **WHERE)
    np.testing.assert_allclose(last.angles, track.angles[3])


def test_a_files_geometry_is_used_and_a_contradiction_is_named(crowded):
    opened = jaxdoa.io.load_recording(crowded, 5)
    opened = type(opened)(**vars(opened) | {"positions": METRES})
    options = {"num_sources": 1, "band": (890e3, 910e3), "elevation": 0}
    assert abs(estimate_recording(opened, **options).angles[0] - 63) < 1
    with pytest.warns(UserWarning, match="own geometry differs"):
        estimate_recording(opened, positions=METRES[::-1], **options)


def test_stacks_and_cubes_are_batches(tmp_path):
    x = captures.baseband()
    cube = np.array([[x, x.conj()], [x.conj(), x]])
    np.save(tmp_path / "stack.npy", cube @ cube.conj().mT)
    np.save(tmp_path / "cube.npy", cube.transpose(3, 0, 2, 1))
    expected = [[[-20, 35], [-35, 20]], [[-35, 20], [-20, 35]]]
    stack = estimate_recording(tmp_path / "stack.npy", "ula:8", 2, covariance=True, sensor_axis=2)
    np.testing.assert_allclose(stack.angles, expected, atol=0.1)
    assert np.isnan(stack.std).all()
    found = estimate_recording(tmp_path / "cube.npy", "ula:8", 2, sensor_axis=2, time_axis=0)
    np.testing.assert_allclose(found.angles, stack.angles, atol=1e-6)
    with pytest.raises(ValueError, match="--time-axis"):
        estimate_recording(tmp_path / "cube.npy", "ula:8", 2)


def test_a_copied_channel_is_left_out_in_python_too(tmp_path):
    x = captures.baseband()
    x[6] = x[4]
    np.save(tmp_path / "a.npy", x)
    with pytest.warns(UserWarning, match="4 and 6"):
        found = estimate_recording(jaxdoa.io.load_recording(tmp_path / "a.npy"), jaxdoa.ula(8), 2)
    assert found.ok and found.duplicated == ((4, 6),)
    np.testing.assert_allclose(found.angles, [-20, 35], atol=0.2)
