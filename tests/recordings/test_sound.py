"""Real samples with no --band. The square is that of the real recordings, to share programs."""

import numpy as np
import pytest
import soundfile

from jaxdoa import Status, estimate_recording
from tests import captures, reference

SQUARE = 0.0228 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
RATE, COUNT = 16_000, 32_000
TIMES = np.arange(COUNT) / RATE


@pytest.fixture
def hear(tmp_path):
    def estimate(x, count=1, **options):
        hiss = np.array([[1], [1], [2], [3]]) * np.random.default_rng(1).normal(size=(4, COUNT))
        soundfile.write(tmp_path / "a.wav", (x + 0.02 * hiss).T, RATE, "FLOAT")
        return estimate_recording(tmp_path / "a.wav", None, count, positions=SQUARE, **options)

    return estimate


def noise_in(low, high, seed=0):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=COUNT))
    frequencies = np.fft.rfftfreq(COUNT, 1 / RATE)
    return np.fft.irfft(spectrum * (frequencies > low) * (frequencies < high))


@pytest.mark.parametrize(
    "wave",
    [np.sin(2 * np.pi * 440 * TIMES), np.sin(2 * np.pi * 3011 * TIMES), noise_in(4500, 7900)],
)
def test_a_lone_tone_and_a_hiss_above_the_aliasing_frequency(wave, hear):
    found = hear(captures.delayed(SQUARE, [[130, 25]], [wave], RATE))
    assert found.ok and reference.distance(found.angles[0], [130, 25]) < 2


def test_a_loud_hum_is_not_the_source(hear):
    hum = sum(30 / k * np.sin(2 * np.pi * 50 * k * TIMES) for k in (1, 2, 3))
    found = hear(captures.delayed(SQUARE, [[130, 25]], [noise_in(300, 4000)], RATE) + hum)
    assert found.ok and reference.distance(found.angles[0], [130, 25]) < 2


def test_faint_noise_that_the_channels_share_is_not_the_source(hear, tmp_path):
    rng = np.random.default_rng(0)
    x = captures.delayed(SQUARE, [[100, 15]], [noise_in(200, 2500)], RATE)
    x += 3e-4 * (rng.normal(size=COUNT) + 0.5 * rng.normal(size=x.shape))
    soundfile.write(tmp_path / "b.wav", x.T, RATE, "FLOAT")
    found = estimate_recording(tmp_path / "b.wav", None, 1, positions=SQUARE)
    assert found.ok and reference.distance(found.angles[0], [100, 15]) < 2


def test_one_clean_source_has_no_ghost(hear):
    x = 30 * captures.delayed(SQUARE, [[200, 30]], [noise_in(200, 7000)], RATE)
    assert hear(x, "auto").num_sources == 1 and not hear(x, 2).ok


def test_sound_from_everywhere_is_no_source_overhead(hear):
    rng = np.random.default_rng(0)
    angles = np.column_stack([rng.uniform(0, 360, 300), np.rad2deg(np.arcsin(rng.random(300)))])
    waves = [noise_in(100, 1500, seed) for seed in range(300)]
    assert hear(captures.delayed(SQUARE, angles, waves, RATE)).status == Status.UNRESOLVED


def test_a_low_talker_is_ok_for_its_azimuth_and_the_edge_of_a_sector_is_not(hear):
    x = captures.delayed(SQUARE, [[130, 3]], [noise_in(300, 7000)], RATE)
    with pytest.warns(UserWarning, match="elevation is uncertain"):
        found = hear(0.012 * x)
    assert found.ok and abs(found.angles[0, 0] - 130) < 3 < found.std[0, 1]
    assert not hear(x, sector=(30, 129)).ok


@pytest.mark.lengthy
def test_a_speed_in_the_wrong_unit_fits_poorly(hear):
    x = captures.delayed(SQUARE, [[130, 25]], [noise_in(0, 7000)], RATE)
    assert hear(x, speed=0.343).status == Status.POOR_FIT


def test_straight_above_and_noise_alone(hear):
    above = hear(noise_in(0, 8000))
    assert above.ok and above.angles[0, 1] > 89.5
    assert hear(0).status == Status.NO_SIGNAL


def test_talkers_that_take_turns_may_outnumber_the_microphones(hear):
    truth = np.array([[20, 20], [95, 40], [160, 15], [230, 30], [300, 45.0]])
    turns = np.arange(COUNT) // 3200 % 5
    waves = [noise_in(200, 7000, seed=k) * (turns == k) for k in range(5)]
    x = captures.delayed(SQUARE, truth, waves, RATE)
    found = hear(x, 5, intermittent=True)
    assert found.ok and reference.distance(found.angles, truth).max() < 3
    with pytest.raises(ValueError, match="--intermittent"):
        hear(x, 5)
