import numpy as np
import optax
import pytest

import jaxdoa
from tests import reference
from tests.reference import ANGLES, LINE, NOISE, exact, example1

ARRAY = jaxdoa.ula(8)
SNRS = np.array([-2.5, 0, 5, 10, 15, 20, 30, 40])
BOUNDS = {
    "stochastic": [0.5738, 0.3975, 0.2053, 0.1119, 0.06224, 0.03488, 0.01101, 0.00348],
    "uncorrelated": [0.482, 0.3339, 0.1808, 0.1052, 0.0608, 0.0346, 0.0110, 0.00348],
}


@pytest.mark.parametrize("model", BOUNDS)
def test_example1_bounds_to_three_digits_in_single_precision(model):
    variances = jaxdoa.crb(ARRAY, ANGLES, reference.power_at(SNRS)[:, None], NOISE, 500, model)
    np.testing.assert_allclose(np.sqrt(variances.mean(-1)), BOUNDS[model], rtol=1e-3)


@pytest.mark.parametrize("model", ["stochastic", "uncorrelated", "deterministic"])
@pytest.mark.parametrize("is_linear", [True, False])
def test_bounds_against_a_numerical_fisher_matrix(model, is_linear, x64):
    rng = np.random.default_rng(0)
    if is_linear:
        positions, angles, noise = (
            np.cumsum(rng.uniform(0.3, 0.7, 7)),
            np.array([-40.0, 5, 18]),
            2.0,
        )
    else:
        positions, noise = rng.uniform(0, 1.5, (7, 3)), rng.uniform(1, 20, 7)
        angles = np.array([[10.0, 20], [50, -30], [200, 70]])
    factors = reference.white(rng, 3, 4)
    sources = factors @ factors.conj().T * (np.eye(3) if model == "uncorrelated" else 1)
    expected = reference.slepian_bangs(positions, angles, sources, noise, 50, model)
    arguments = (jaxdoa.SensorArray(positions), angles, sources, noise, 50, model)
    np.testing.assert_allclose(jaxdoa.crb(*arguments, full=True), expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(
        jaxdoa.crb(*arguments), expected.diagonal().reshape(angles.shape), rtol=1e-5
    )


@pytest.mark.parametrize("model", BOUNDS)
def test_singular_and_impossible_problems_are_reported_trial_by_trial(model):
    angles, powers, noise = np.tile(ANGLES, (9, 1)), np.ones((9, 2)), np.tile(NOISE, (9, 1))
    angles[1], angles[2], powers[3, 0] = [5, 5], [0, 90], 0
    powers[4, 0], noise[5, 0], angles[6, 0] = -1, 0, np.nan
    variances = np.asarray(jaxdoa.crb(ARRAY, angles, powers, noise, 500, model))
    assert np.isposinf(variances[1:4]).all() and np.isnan(variances[4:7]).all()
    assert np.isfinite(variances[[0, 7]]).all()


def test_the_likelihood_is_the_textbook_one(x64):
    r, gains = example1(5, trials=3), np.exp(0.3j * np.arange(8)) * np.linspace(0.5, 2, 8)
    sources = np.array([[2, 1j], [-1j, 3]])
    model = np.outer(gains, gains.conj()) * exact(LINE, [1, 9], sources, 0) + np.diag(NOISE)
    expected = (
        np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, r), axis1=1, axis2=2).real
    )
    found = jaxdoa.negative_log_likelihood(r, ARRAY, [1.0, 9.0], sources, NOISE, gains=gains)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.lengthy
def test_a_line_search_optimizer_reaches_the_maximum_likelihood_estimate():
    covariance = example1(0, trials=1)[0]
    best = jaxdoa.estimate(covariance, ARRAY, 2, "ml")
    refined = jaxdoa.refine(covariance, ARRAY, [-4.0, 7.5], 1.5 * NOISE, optax.lbfgs(), 40)
    np.testing.assert_allclose(refined.angles, best.angles, atol=0.02)
    np.testing.assert_allclose(refined.noise, best.noise, rtol=0.01)


def test_the_bound_with_unknown_gains():
    angles, sources = np.array([-20.0, 5.0]), np.diag([3, 8 + 0j])
    arguments = angles, sources, NOISE, 500, "uncorrelated"
    expected = reference.slepian_bangs(LINE, *arguments, unknown_gains=True).diagonal()
    np.testing.assert_allclose(
        jaxdoa.crb(ARRAY, *arguments, unknown_gains=True), expected, rtol=1e-3
    )
    assert (expected > reference.slepian_bangs(LINE, *arguments).diagonal()).all()


@pytest.mark.parametrize("correlation", [0, 0.8j])
@pytest.mark.lengthy
def test_the_large_sample_error_of_music_is_that_of_a_simulation(correlation):
    sources = 20 * np.array([[1, correlation], [np.conj(correlation), 1]], complex)
    covariances = reference.sampled(exact(LINE, ANGLES, sources, 2.0), 5000, snapshots=2000)
    found = np.asarray(jaxdoa.estimate(covariances, ARRAY, 2, "music").angles)
    expected = jaxdoa.music_variance(ARRAY, ANGLES, sources, 2.0, 2000)
    np.testing.assert_allclose(found.var(0), expected, rtol=0.07)
