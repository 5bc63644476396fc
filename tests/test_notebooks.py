"""Run each notebook at a small size, and check what it says that it shows."""

import numpy as np
import pytest

from bench.notebooks import FOLDER
from bench.notebooks import run_notebook as run

pytestmark = pytest.mark.slow


def test_every_notebook_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in FOLDER.glob("*.ipynb"))


def test_quick_start():
    assert run("quick_start")["rmse"] == pytest.approx(0.218, rel=0.05)


def test_reproduce_paper():
    shown = run("reproduce_paper", TRIALS=10, DRAWS=2)
    assert shown["first"].column("phase 2")[4] < 0.5 < 5 < shown["first"].column("MUSIC")[4]
    assert shown["second"].column("IMLSE, 1 iteration", "iterations").tolist() == [1] * 6


def test_refine():
    shown = run("refine", TRIALS=15)
    assert shown["after"] < 0.85 * shown["before"] and shown["cost_after"] < shown["cost_before"]


def test_calibrate():
    shown = run("calibrate", TRIALS=15)
    assert shown["gain_error"] < 0.03 and shown["position_error"] < 0.005
    assert shown["after"] < shown["before"] / 5
    with pytest.raises(ValueError, match="do not identify the positions"):
        shown["calibrate"](shown["pilots"][:1], shown["nominal"], [[-50]], ("phases", "positions"))


def test_place_sensors():
    shown = run("place_sensors", TRIALS=15)
    positions = np.sort(shown["placed"].positions)
    assert positions[0] >= 0 and positions[-1] <= 3.5 and np.diff(positions).min() > 0.24
    assert shown["after"] < 0.9 * shown["before"]


def test_train_correction():
    shown = run("train_correction", TRAINING=15, TRIALS=15)
    assert shown["after"] < shown["before"] / 2


def test_file_to_bearing():
    result = run("file_to_bearing")["result"]
    assert result.ok and result.noise.argmax() == 3
    np.testing.assert_allclose(result.angles, [[130, 25]], atol=1.5)


def test_time_on_your_device():
    shown = run("time_on_your_device", TRIALS=1)
    assert shown["codes"] == [0, 0]


def test_measured_manifold():
    shown = run("measured_manifold")
    assert shown["found"].ok and abs(shown["found"].bearings[0] - 238.3) < 0.3
    assert abs(shown["ideal"].bearings[0] - 238.3) > 1


@pytest.mark.lengthy
def test_learn_coherent():
    sizes = {"SCENES": 60_000, "FIT_STEPS": 400, "TUNE_STEPS": 20, "TRIALS": 1000}
    scores = run("learn_coherent", **sizes)["scores"]
    assert max(scores["network, fitted"], scores["then through estimate"]) < 0.7 * scores["ml"]


@pytest.mark.lengthy
def test_learn_noise():
    shown = run("learn_noise", FIT_STEPS=300, TUNE_STEPS=20, TRIALS=5000)
    scores, tuned = shown["scores"], shown["scores"]["then through find_peaks"]
    assert scores["ml"] < tuned < 1.2 * scores["true powers"] and tuned != scores["network, fitted"]
