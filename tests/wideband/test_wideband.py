import functools

import jax
import numpy as np
import pytest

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


@pytest.mark.lengthy
def test_the_angle_moves_with_the_speed_and_the_positions_as_its_delays_require():
    positions = 0.05 * np.arange(4)
    x = captures.sound(positions, [20.0]).astype("f4")

    def angle(positions, speed, **band):
        found = jaxdoa.estimate_wideband(x, positions, 16_000, 1, "music", speed=speed, **band)
        return found.angles[0]

    slopes = jax.grad(functools.partial(angle, band=(800, 3000)), (0, 1))
    by_position, by_speed = jax.jit(slopes)(positions, 343.0)
    # Where all sensors weigh alike, the sine is the speed times the delays' least-squares slope.
    centred, tangent = positions - positions.mean(), np.rad2deg(np.tan(np.deg2rad(20)))
    assert by_speed == pytest.approx(tangent / 343, rel=0.01)
    np.testing.assert_allclose(by_position, -tangent * centred / (centred @ centred), rtol=0.05)
    with pytest.raises(ValueError, match=r"pass band="):
        jax.jit(angle)(positions, 343.0)
    # With only the speed unknown, a line is a line however its positions are written.
    slanted = np.outer(positions, [0.6, 0.8])
    assert jax.eval_shape(lambda speed: angle(slanted, speed, band=(800, 3000)), 343.0).shape == ()
