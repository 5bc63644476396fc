"""Equal noise, masks of correlated noise, and equal powers: in `ml`, `assess`, `crb` and counts."""

import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa.noise.models import checked_noise_model
from tests import reference
from tests.reference import ANGLES, LINE, NOISE, exact, power_at, rmse, sampled, structured_bound

ARRAY, PAIRS = jaxdoa.ula(8), "blocks:2,2,2,2"
SPARSE = jaxdoa.SensorArray(0.5 * np.array([0, 1, 4, 7, 9]))
COUPLED = reference.coupled_pairs() * np.exp(0.7j * np.subtract.outer(range(8), range(8)))
COEFFICIENTS = COUPLED / np.sqrt(np.outer(NOISE, NOISE))


def test_words_and_masks_name_the_same_pairs():
    line = jaxdoa.SensorArray([0, 0.3, 0.6, 2])
    for model, pairs in (
        ("Blocks: 3, 1", ((0, 1), (0, 2), (1, 2))),
        ("band:1", ((0, 1), (1, 2), (2, 3))),
        ("within:0.3", ((0, 1), (1, 2))),
        (np.eye(4)[::-1], ((0, 3), (1, 2))),
        (np.eye(4, dtype=bool), "unequal"),
        ("band:0", "unequal"),
    ):
        assert checked_noise_model(model, 4, line) == pairs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_model": "band:5"}, "3 pairs with 2 distinct .* 4 real numbers, .* 4 unknowns"),
        ({"noise_model": "band:5", "correlated": True}, "3 pairs, which hold 6 .* 6 unknowns"),
        ({"noise_model": "blocks:8"}, "0 real numbers"),
        ({"noise_model": "blocks:2,2"}, "hold 4 sensors, but there are 8"),
        ({"noise_model": "band:1.5"}, "band:WIDTH"),
        ({"noise_model": "equl"}, "did you mean 'equal'"),
        ({"noise_model": np.tri(8)}, "not symmetric"),
        ({"noise_model": COUPLED}, "is a noise_covariance"),
        ({"noise_model": PAIRS, "noise_covariance": COUPLED}, "leave out noise_model"),
        ({"equal_powers": True, "correlated": True}, "uncorrelated sources"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jaxdoa.estimate(exact(), ARRAY, 2, "ml", **options)
    with pytest.raises(ValueError, match=message):
        jaxdoa.assess(exact(), ARRAY, ANGLES, 500, **options)


def test_other_refusals():
    with pytest.raises(ValueError, match="noise_model is an option of method='ml'"):
        jaxdoa.estimate(exact(), ARRAY, 2, noise_model="equal")
    with pytest.raises(ValueError, match="unidentifiable"):
        jaxdoa.crb(ARRAY, ANGLES, 1, NOISE, 500, noise_model="band:6")
    with pytest.raises(ValueError, match="58 unknowns, but even one source leaves only 49"):
        jaxdoa.count_sources(exact(), 500, noise_model="band:5")
    with pytest.raises(ValueError, match="needs an array"):
        jaxdoa.count_sources(exact(), 500, noise_model="within:1")
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda x: jaxdoa.estimate(exact(), ARRAY, 2, "ml", noise_model=x))(COUPLED != 0)


@pytest.mark.parametrize(
    ("model", "mask", "equal_powers", "gains"),
    [("stochastic", COUPLED != 0, False, True), ("uncorrelated", None, True, True)],
)
def test_bounds_are_slepian_and_bangs(model, mask, equal_powers, gains):
    sources = np.array([[5, 2j], [-2j, 4]]) if model == "stochastic" else 5 * np.eye(2) + 0j
    options = {"equal_powers": equal_powers, "unknown_gains": gains}
    options |= {"noise_model": "equal" if mask is None else mask, "noise_correlation": COEFFICIENTS}
    np.testing.assert_allclose(
        jaxdoa.crb(ARRAY, ANGLES, sources, NOISE, 500, model, **options),
        structured_bound(LINE, ANGLES, sources, COUPLED, 500, model, mask, equal_powers, gains),
        rtol=1e-3,
    )


@pytest.mark.lengthy
def test_ml_with_a_mask_reaches_its_bound_and_assess_knows_it():
    for snr in (0, 10, 30):
        batch = sampled(exact(power=power_at(snr), noise=0) + COUPLED, 1000)
        batch[0, 3] = batch[0, :, 3] = 0  # One of a pair is dead.
        given = LINE, ANGLES, power_at(snr) * np.eye(2), COUPLED, 500, "uncorrelated", COUPLED != 0
        bound = np.sqrt(structured_bound(*given).mean())
        result = jaxdoa.estimate(batch, ARRAY, 2, "ml", noise_model=PAIRS)
        assert rmse(result.angles) == pytest.approx(bound, rel=0.07) and result.ok.all()
        np.testing.assert_allclose(np.median(result.noise, 0), NOISE, rtol=0.05)
        check = jaxdoa.assess(batch, ARRAY, result, 500, noise_model=PAIRS)
        assert rmse(check.std, 0) == pytest.approx(bound, rel=0.07) and check.ok.all()


@pytest.mark.lengthy
def test_equal_powers_in_equal_noise_beat_the_published_network():
    rng, respond = np.random.default_rng(0), reference.responder(SPARSE.positions)
    batch, truth = reference.separated_scenes(rng, respond, [(-60, 60)], 4, 3000, 20)
    options = {"sector": (-60, 60), "noise_model": "equal", "equal_powers": True}
    result = jaxdoa.estimate(batch, SPARSE, 4, "ml", **options)
    assert np.mean(np.deg2rad(result.angles - truth[..., 0]) ** 2) < 6.6e-5
    assert result.ok.mean() > 0.99 and np.ptp(result.noise, axis=1).max() == 0
    check = jaxdoa.assess(batch, SPARSE, result, 50, **options)
    assert np.mean(abs(result.angles - truth[..., 0]) < 1.96 * check.std) > 0.92
    assert np.median(check.source_power) == pytest.approx(100, rel=0.05) and check.ok.mean() > 0.98


@pytest.mark.lengthy
def test_counts_with_a_band():
    """Steps on a band, unlike those on blocks, are not exact."""
    noise = np.sqrt(np.outer(NOISE, NOISE)) * (
        np.eye(8) + 0.45 * (np.eye(8, k=1) + np.eye(8, k=-1))
    )
    for power, count in (0, 0), (power_at(0), 2), (power_at(40), 2):
        batch = sampled(exact(angles=[-20, 15], power=power, noise=0) + noise, 20)
        assert (jaxdoa.count_sources(batch, 500, noise_model="band:1") == count).all()


def test_counts_in_equal_noise_are_wax_and_kailaths():
    batch = sampled(exact(angles=[-20, 15, 40], power=[1, 0.3, 0.15], noise=1), 200, 60)
    values, counts = np.linalg.eigvalsh(batch)[:, ::-1], np.arange(8)
    misfits = [
        (8 - k) * np.log(values[:, k:].mean(1)) - np.log(values[:, k:]).sum(1) for k in counts
    ]
    expected = (60 * np.transpose(misfits) + counts * (16 - counts) * np.log(60) / 2).argmin(1)
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(jaxdoa.count_sources(batch, 60, noise_model="equal"), expected)


def test_draws_have_the_scenarios_noise():
    scenario = jaxdoa.Scenario(ARRAY, ANGLES, noise_power=NOISE, noise_correlation=COEFFICIENTS)
    expected, key = exact(power=power_at(10), noise=0) + COUPLED, jax.random.key(0)
    np.testing.assert_allclose(scenario.covariance(), expected, atol=1e-9)
    drawn = jaxdoa.simulate_covariance(key, scenario, 1000)
    assert (
        abs(np.mean(np.asarray(drawn), 0) - expected)
        < 4 * expected.diagonal().real / (500 * 1000) ** 0.5
    ).all()
    scene = ARRAY, np.tile(ANGLES, (1000, 1)), power_at(10), NOISE, 500
    same = jaxdoa.draw_covariance(key, *scene, noise_correlation=COEFFICIENTS)
    np.testing.assert_allclose(same, drawn, atol=1e-3)
    halved = scenario.at("noise_correlation", 0.4).noise_covariance()
    np.testing.assert_allclose(halved, (COUPLED + np.diag(NOISE)) / 2)
