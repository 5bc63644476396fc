"""Pickle an object of each public class. With a release installed: ``python make_pickles.py FILE``.

`Recording` is left out, and `Bearings` has no spectrum: both hold closures, which pickle refuses.
"""

import contextlib
import dataclasses
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdoa
from jaxdoa import experiments

line, circle = jaxdoa.ula(4), jaxdoa.uca(4, 0.3)
scenario = jaxdoa.Scenario(line, [20.0], noise_power=jaxdoa.RandomNoise(3))
result = jaxdoa.estimate(scenario.covariance(), line, 1)  # Which leaves the array's caches filled.
swept = jaxdoa.sweep(scenario, "snr", [10], ["music"], 2, progress=False)
ones = jnp.ones(4)
objects = [
    *(line, circle, scenario, scenario.noise_power, result, result.subspace, swept, swept.rows[0]),
    jaxdoa.Peaks(result.angles, result.status),
    jaxdoa.NoiseEstimate(result.noise, result.fallback),
    jaxdoa.Refined(result.angles, ones[:1], ones, ones),
    jaxdoa.WidebandResult(result.angles, ones, result.status, ones, result.subspace),
    jaxdoa.Status.AMBIGUOUS,
    jaxdoa.AliasingWarning("text"),
    experiments.Calibration(line, 2 * ones, ones, ones),
    experiments.Correction(jnp.eye(4), ones),
    experiments.Placement(line, ones),
]
if hasattr(jaxdoa, "Manifold"):
    angles = np.linspace(-60, 60, 25)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("samples.npy", jaxdoa.simulate_snapshots(jax.random.key(0), scenario, 1)[0])
        bearings = jaxdoa.estimate_recording("samples.npy", line, 1)
    objects += [
        jaxdoa.Manifold.from_table(angles, np.asarray(jaxdoa.steering(line, angles)).T),
        jaxdoa.assess(scenario.covariance(), line, result, 500),
        dataclasses.replace(bearings, spectrum=None),
        jaxdoa.Imperfections(gain_error=1.0),
        jaxdoa.RealSamplesWarning("text"),
    ]
if hasattr(jaxdoa, "RandomAngles"):
    objects += [jaxdoa.RandomAngles(2, (-60, 60), 15), jaxdoa.Track(1, ones, ones, ones, ones)]
if hasattr(jaxdoa, "AmbiguousShapeWarning"):
    objects += [jaxdoa.AmbiguousShapeWarning("text")]
Path(sys.argv[1]).write_bytes(pickle.dumps(objects, 4))
