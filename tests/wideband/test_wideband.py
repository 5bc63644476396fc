import numpy as np

import jaxdoa
from tests import captures


def test_wideband_in_every_format_in_blocks_and_in_the_library(run, tmp_path, monkeypatch):
    positions, truth = 0.05 * np.arange(4), [-35.0, 20.0]
    x = captures.sound(positions, truth)
    expected = jaxdoa.estimate_wideband(np.round(x * 2**15).astype(np.int16), positions, 16_000, 2)
    assert expected.ok and expected.frequencies[-1] < 343 / 0.1
    np.testing.assert_allclose(expected.angles, truth, atol=0.5)
    monkeypatch.setattr(jaxdoa.recordings.recording, "_BLOCK_VALUES", 20_000)
    options = "--array", "ula:4:0.05", "--sources", 2, "--band", *expected.frequencies[np.r_[0, -1]]
    for path in captures.write_sound(tmp_path, x):
        np.testing.assert_allclose(run(path, *options)["angles"], expected.angles, atol=0.01)
    levels = np.array([2000, 2000, 3000, 5000])
    noise = (levels[:, None] * np.random.default_rng(1).normal(size=x.shape)).astype(np.int16)
    assert jaxdoa.estimate_wideband(noise, positions, 16_000, 2).status == jaxdoa.Status.NO_SIGNAL
    # One source: with two, four sensors barely identify their noise powers.
    lone = (captures.sound(positions, [20.0]) * 2**15).astype(np.int16)
    noisy = jaxdoa.estimate_wideband(noise + lone, positions, 16_000, 1)
    # White noise has the share of its power that the band has of the whole.
    share = len(noisy.frequencies) * np.diff(noisy.frequencies)[0] / 8000
    np.testing.assert_allclose(noisy.noise, levels**2 * share, rtol=0.2)
