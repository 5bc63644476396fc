"""Public recordings, against their authors' labels; from Python and from the command alike."""

import numpy as np
import pytest
import soundfile

from jaxdoa import estimate_recording
from tests import reference

SKY = [[150.0, 68.9], [154.0, 32.7], [352.4, 35.2]]
TALKERS = np.array([[180, 20], [225, 35], [270, 50]])


@pytest.mark.lengthy
def test_lofar_finds_the_sun_and_the_dead_antenna(run, data):
    path, positions = data / "lofar" / "covariance.npy", data / "lofar" / "positions.csv"
    options = ["--covariance", "--positions", positions, "--frequency", 68359375]
    found = run(path, *options, "--sources", 3)
    assert found["status"] == "ok" and found["dead"] == [46] and found["noise"][46] == 0
    assert reference.distance(found["angles"], SKY).max() < 1.5
    keywords = {"positions": positions, "frequency": 68359375, "covariance": True}
    for snapshots in (2000, 195_312, 10**7):
        with pytest.warns(UserWarning, match="46"):
            same = estimate_recording(path, num_sources=3, snapshots=snapshots, **keywords)
        assert same.ok and same.angles.tolist() == found["angles"] and same.std.max() < 3


@pytest.mark.lengthy
def test_lofar_with_its_short_baselines_masked(run, data):
    path, positions = data / "lofar" / "covariance.npy", data / "lofar" / "positions.csv"
    options = ["--covariance", "--positions", positions, "--frequency", 68359375, "--sources", 3]
    found = run(path, *options, "--method", "ml", "--noise-model", "within:4")
    assert found["status"] == "ok" and reference.distance(found["angles"], SKY).max() < 0.7


@pytest.mark.lengthy
def test_one_radar_snapshot(run, data):
    options = "--array", "ula:86:0.5", "--sources", 2, "--smooth", 43
    found = run(data / "radar" / "snapshot.mat", *options)
    assert found["status"] == "ok" and found["variable"] == "bv_final"
    np.testing.assert_allclose(found["angles"], [0, 7], atol=0.2)


@pytest.mark.parametrize(
    ("name", "count", "limit"),
    [
        ("one-source-50cm", 1, 0.7),
        ("one-source-250cm", 1, 6.1),
        ("two-sources-50cm", 2, 8),
        ("two-sources-250cm", 2, 8),
        ("three-sources-150cm", 3, 8),
    ],
)
@pytest.mark.lengthy
def test_talkers_in_a_room(name, count, limit, run, data):
    path, positions = data / "respeaker" / f"{name}.wav", data / "respeaker" / "positions.csv"
    found = run(
        path, "--positions", positions, "--sources", count, *["--intermittent"] * (count > 2)
    )
    assert found["status"] == "ok"
    assert reference.distance(found["angles"], TALKERS[:count]).max() < limit
    same = estimate_recording(path, num_sources=count, positions=positions)
    if count < 3:
        assert same.angles.tolist() == found["angles"] and same.std.tolist() == found["std"]
    else:
        assert not same.ok or reference.distance(same.angles, TALKERS).max() < limit


def test_two_microphones_drown_in_noise(run, data, tmp_path):
    x, rate = soundfile.read(data / "respeaker" / "one-source-50cm.wav")
    x[:, 2:] += x.std() * np.array([3, 10]) * np.random.default_rng(0).normal(size=(len(x), 2))
    soundfile.write(tmp_path / "six.wav", np.pad(x, ((0, 0), (1, 1))), rate, "FLOAT")
    options = "--positions", data / "respeaker" / "positions.csv", "--channels", "1-4"
    found = run(tmp_path / "six.wav", *options, "--sources", 1)
    assert found["status"] == "ok" and found["angles"][0][0] == pytest.approx(180, abs=3)


@pytest.mark.parametrize(
    ("start", "bearing", "slowness"), [(415, 319.6, 2.62), (680, 250.5, 2.99), (800, 321.6, 2.58)]
)
def test_infrasound_arrivals_agree_with_obspy(start, bearing, slowness, run, data):
    options = f"--sources 1 --slowness 4 --band 1 5 --start {start} --duration 20".split()
    found = run(*sorted((data / "infrasound").glob("*.sac")), *options)
    assert found["status"] == "ok" and found["bearings"][0] == pytest.approx(bearing, abs=2)
    assert found["slowness"][0] == pytest.approx(slowness, abs=0.15)
