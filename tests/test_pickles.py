"""Each release's pickles, made by `stored/make_pickles.py`, load and work."""

import importlib
import inspect
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdoa

FILES = sorted((Path(__file__).parent / "stored").glob("objects-*.pickle"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_releases_objects_are_whole(file):
    objects = pickle.loads(pickle.dumps(pickle.loads(file.read_bytes())))
    line, circle = objects[:2]
    found = {type(x).__name__: x for x in objects}
    for array, new in ((line, jaxdoa.ula(4)), (circle, jaxdoa.uca(4, 0.3))):
        assert jax.tree.structure(array) == jax.tree.structure(new)
        np.testing.assert_array_equal(array.centred, new.centred)
    scenario = jaxdoa.Scenario(jaxdoa.ula(4), [20.0], noise_power=jaxdoa.RandomNoise(3))
    np.testing.assert_array_equal(
        found["Scenario"].at("snr", 10).covariance(), scenario.covariance()
    )
    np.testing.assert_allclose(found["Result"].noise, scenario.noise(), rtol=0.2)
    assert (
        found["Result"].ok and found["WidebandResult"].ok and found["Status"].label == "ambiguous"
    )
    assert found["SweepResult"].column("music", "trials") == found["Row"].trials == 2
    np.testing.assert_allclose(found["Calibration"].correct(4 * np.eye(4)), np.eye(4))
    if "Manifold" in found:
        vectors = np.asarray(jaxdoa.steering(found["Manifold"], [30.0]))[:, 0]
        np.testing.assert_allclose(vectors / vectors[0], [1, 1j, -1, -1j], atol=1e-3)
        assert found["Bearings"].angles == pytest.approx(20, abs=0.5) and found["Row"].wrong_ok == 0
        assert found["Bearings"].source_ok.tolist() == [True] and found["Bearings"].tracks is None


def test_every_public_class_is_among_them():
    pickled = {type(x) for file in FILES for x in pickle.loads(file.read_bytes())}
    for name in ("jaxdoa", "jaxdoa.io", "jaxdoa.experiments"):
        module = importlib.import_module(name)
        classes = {x for name in module.__all__ if inspect.isclass(x := getattr(module, name))}
        assert classes - pickled <= {jaxdoa.io.Recording}  # An open file, which pickle refuses.
