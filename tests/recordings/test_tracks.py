"""Verdicts for each source, overlapping windows, times in UTC, and tracks."""

import csv
import json

import numpy as np
import pytest

import jaxdoa
from jaxdoa.cli import main
from jaxdoa.plot import plot_bearings
from jaxdoa.search.region import Region
from jaxdoa.tracking.motion import smoothed
from jaxdoa.tracking.tracks import Follower
from tests import captures, moving, reference

RING = Region(jaxdoa.uca(5, 0.3).layout, (0.0, 360.0), elevation=0.0)


def followed(windows, hop=1.0, pause=20):
    """Each window is a list of azimuths, with an error of half a degree."""
    follower, rng, live = Follower(RING, hop, pause, True), np.random.default_rng(0), []
    for index, azimuths in enumerate(windows):
        angles = np.sort((azimuths + rng.normal(0, 0.5, len(azimuths))) % 360)
        live.append(follower.add(hop * index, angles, 0.5 + 0 * angles, angles >= 0).tolist())
    return follower.finish(np.arange(len(windows)), 3, 90)[0], live


def test_tracks_cross_each_other_and_north_while_a_stray_makes_none():
    paths = np.array([330 + 1.5 * np.arange(50), 30 - np.arange(50)]).T
    windows = [[x.mean() + 180] if abs(x[0] - 360 - x[1]) < 12 else list(x) for x in paths]
    windows[5].append(200)
    tracks, live = followed(windows)
    assert live[0] == [0, 0] and len(tracks) == 2
    for track, path in zip(tracks, paths.T[::-1], strict=True):
        errors = (track.angles - path[track.windows] + 180) % 360 - 180
        assert track.windows[[0, -1]].tolist() == [0, 49] and abs(errors).max() < 0.5
        assert ((track.angles >= 0) & (track.angles < 360)).all()


def test_a_track_outlives_a_pause_and_ends_at_a_long_one():
    tracks, _ = followed([[40]] * 5 + [[]] * 15 + [[40]] * 5 + [[]] * 25 + [[40]] * 5)
    assert [(x.id, x.windows[0], x.windows[-1]) for x in tracks] == [(1, 0, 24), (2, 50, 54)]
    one_burst = [[]] * 3 + [[70]] * 5 + [[]] * 9
    assert not followed(one_burst, hop=0.25)[0]


def test_the_smoother_of_steady_motion_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    times, std = np.sort(rng.uniform(0, 40, 30)), rng.uniform(0.2, 2, 30)
    angles = 5 + 0.8 * times + 0.3 * std * rng.normal(size=30)
    line, covariance = np.polyfit(times, angles, 1, w=1 / std, cov="unscaled")
    found, errors = (x[:, 0] for x in smoothed(times, angles[:, None], std[:, None] ** 2))
    np.testing.assert_allclose(found, np.polyval(line, times), atol=0.005)
    design = np.vander(times, 2)
    np.testing.assert_allclose(errors**2, ((design @ covariance) * design).sum(1), rtol=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["radio line", "sound line"])
@pytest.mark.lengthy
def test_simulated_scenes(kind, tmp_path):
    rng, scores = np.random.default_rng(0), []
    for _ in range(4):
        scene = moving.simulate(rng, kind)
        np.save(tmp_path / "a.npy", scene.samples)
        found = jaxdoa.estimate_recording(tmp_path / "a.npy", None, 2, **scene.options)
        scores.append(moving.score(scene, found))
    survive, of_tracks, of_windows = zip(*scores, strict=True)
    assert all(survive) and np.concatenate(of_tracks).mean() < np.concatenate(of_windows).mean()


@pytest.fixture
def taking_turns(tmp_path):
    """Of nine windows, the source at -20 misses the fourth and fifth, and both miss the last."""
    rng, levels = np.random.default_rng(0), np.ones((2, 900))
    levels[0, 300:500] = levels[:, 800:] = 0
    x = reference.steering(reference.LINE, [-20, 35]) @ (levels * reference.white(rng, 2, 900))
    meta = captures.write_sigmf(
        tmp_path / "a", x + 0.2 * reference.white(rng, 8, 900), "cf32_le", "<f4"
    )
    meta.add_capture(0, {"core:datetime": "2024-02-29T23:59:59.99Z"})
    meta.add_capture(700, {"core:datetime": "2024-03-01T12:00:00Z"})
    meta.tofile(tmp_path / "a.sigmf-meta", overwrite=True)
    return [tmp_path / "a.sigmf-meta", "--array", "ula:8", "--window", "100samples", "--track"]


@pytest.mark.parametrize("sources", [2, "auto"])
def test_a_silent_source_does_not_spoil_the_other(sources, taking_turns, run, tmp_path):
    found = run(*taking_turns, "--sources", sources, "--csv", tmp_path / "a.csv")
    is_ok, angles = np.array(found["source_ok"]), np.array(found["angles"], float)
    assert is_ok.sum(1).tolist() == [2, 2, 2, 1, 1, 2, 2, 2, 0]
    assert found["ok"][3] == (sources == "auto") and found["status"][-1] == "no signal"
    np.testing.assert_allclose(angles[3:5][is_ok[3:5]], 35, atol=0.3)
    left, right = found["tracks"]
    assert (left["id"], left["windows"], len(right["time"])) == (1, [0, 1, 2, 5, 6, 7], 8)
    np.testing.assert_allclose(left["angles"], -20, atol=0.1)
    assert found["start_utc"][6:8] == ["2024-03-01T00:00:00.002500Z", "2024-03-01T12:00:00.000000Z"]
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert {
        (round(float(x["angle_deg"])), x["track"]) for x in rows if x["source_ok"] == "true"
    } == {
        (-20, "1"),
        (35, "2"),
    }
    assert rows[0]["start_utc"] == "2024-02-29T23:59:59.990000Z"


def test_the_table_the_lines_and_the_plot(taking_turns, capsys):
    arguments = ["estimate", *map(str, taking_turns), "--sources", "2"]
    assert main(arguments) == 0 and "windows" in capsys.readouterr().out.split("\n\n")[2]
    assert main([*arguments, "--json-lines"]) == 0
    lines = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert [x["track_ids"] for x in lines[1:3]] == [[None, None], [1, 2]] and len(lines) == 9
    found = jaxdoa.estimate_recording(taking_turns[0], "ula:8", 2, window="100samples", track=True)
    drawn = [x for x in plot_bearings(found).axes[0].lines if x.get_label().startswith("track")]
    assert len({x.get_color() for x in drawn}) == 2
    np.testing.assert_array_equal(drawn[1].get_ydata(), found.tracks[1].angles)


@pytest.mark.filterwarnings("ignore:an elevation is uncertain")
@pytest.mark.parametrize("name", ["two-sources-50cm", "two-sources-250cm"])
def test_two_talkers_give_two_tracks(name, data):
    folder = data / "respeaker"
    options = {"positions": folder / "positions.csv", "window": 0.25, "track": True}
    found = jaxdoa.estimate_recording(folder / f"{name}.wav", None, 2, **options)
    talkers = np.array([[180, 20], [225, 35]])
    for track, talker in zip(
        sorted(found.tracks, key=lambda x: x.angles[0, 0]), talkers, strict=True
    ):
        assert reference.distance(track.angles, [talker] * len(track.time)).max() < 8
    azimuths = found.angles[found.source_ok][:, :1]
    assert len(azimuths) > 10 and abs(azimuths - talkers[:, 0]).min(1).max() < 8


def test_infrasound_arrivals_are_separate_tracks(data):
    options = {"slowness": 4, "band": (1, 5), "window": 20, "hop": 10, "track": True}
    found = jaxdoa.estimate_recording(
        sorted((data / "infrasound").glob("*.sac")), None, 1, **options
    )
    assert str(found.start_utc[0]).startswith("2012-04-09")
    arrivals = (425, 319.6, 2.62), (690, 250.5, 2.99), (810, 321.6, 2.58)
    for track, (time, bearing, slowness) in zip(found.tracks, arrivals, strict=True):
        nearest = abs(track.time - time).argmin()
        assert abs(track.time[nearest] - time) <= 10 and abs(track.bearings[nearest] - bearing) < 3
        assert track.slowness[nearest] == pytest.approx(slowness, abs=0.25)
