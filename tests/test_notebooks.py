"""Run each notebook at a small size, and check what it says that it shows."""

import json
import re

import numpy as np
import pytest

from bench.notebooks import FOLDER
from bench.notebooks import run_notebook as run

pytestmark = pytest.mark.slow


def test_every_notebook_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_outputs_are_kept_small_and_without_paths(path):
    cells = [x for x in json.loads(path.read_text())["cells"] if x["cell_type"] == "code"]
    assert [x["execution_count"] for x in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    texts = ["".join(x.get("text") or x["data"]["text/plain"]) for x in outputs]
    assert texts and not re.search(r"(?<!\w)/\w+/|:\\|://", "".join(texts))
    assert path.stat().st_size < 200_000


def test_quick_start():
    assert run("quick_start")["rmse"] == pytest.approx(0.218, rel=0.05)


@pytest.mark.lengthy
def test_reproduce_paper():
    shown = run("reproduce_paper", TRIALS=10, DRAWS=2)
    assert shown["first"].column("phase 2")[4] < 0.5 < 5 < shown["first"].column("MUSIC")[4]
    assert shown["second"].column("IMLSE, 1 iteration", "iterations").tolist() == [1] * 6
    assert len(shown["times"]) == 5 and all(row["batched_us"] > 0 for row in shown["times"])


@pytest.mark.lengthy
def test_descend():
    shown = run("descend", TRIALS=15)
    assert shown["errors"][1] < 0.85 * shown["errors"][0] and shown["costs"][1] < shown["costs"][0]
    positions = np.sort(shown["placed"].positions)
    assert positions[0] >= 0 and positions[-1] <= 3.5 and np.diff(positions).min() > 0.24
    assert shown["placing"][1] < 0.9 * shown["placing"][0]


@pytest.mark.lengthy
def test_imperfect_array():
    shown = run("imperfect_array", TRAINING=15, TRIALS=15)
    assert shown["gain_error"] < 0.03 and shown["position_error"] < 0.005
    assert shown["calibrated"][1] < shown["calibrated"][0] / 5
    assert shown["corrected"][1] < shown["corrected"][0] / 2
    assert abs(shown["measured"] - 211.7) < 0.3 and abs(shown["ideal"] - 211.7) > 1
    with pytest.raises(ValueError, match="do not identify the positions"):
        shown["calibrate"](shown["pilots"][:1], shown["nominal"], [[-50]], ("phases", "positions"))


@pytest.mark.lengthy
def test_file_to_bearing():
    shown = run("file_to_bearing")
    assert shown["found"].ok and shown["found"].noise.argmax() == 3
    np.testing.assert_allclose(shown["found"].angles, [[130, 25]], atol=1.5)
    ends = [track.angles[[0, -1], 0] for track in shown["moving"].tracks]
    np.testing.assert_allclose(ends, [[21, 99], [220, 220]], atol=1.5)
    shown["scratch"].cleanup()


@pytest.mark.lengthy
def test_learn_coherent():
    sizes = {"SCENES": 60_000, "FIT_STEPS": 400, "TUNE_STEPS": 100, "TRIALS": 5000}
    scores = run("learn_coherent", **sizes)["scores"]
    assert scores["then through estimate"] < scores["network, fitted"] < 0.7 * scores["ml"]


@pytest.mark.lengthy
def test_learn_noise():
    shown = run("learn_noise", FIT_STEPS=300, TUNE_STEPS=300, TRIALS=5000)
    scores, tuned = shown["scores"], shown["scores"]["then through find_peaks"]
    assert scores["ml"] < tuned < 0.97 * scores["network, fitted"] < 1.2 * scores["true powers"]
