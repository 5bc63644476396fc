import jax
import numpy as np
import optax
import pytest

import jaxdoa
from tests import reference
from tests.reference import bound, exact, example1, example1_bound, rmse

ARRAY, CIRCLE = jaxdoa.ula(8), jaxdoa.uca(8, 0.6)


def test_ml_reaches_the_bound_and_holds_below_the_threshold():
    for snr in (-9, -7.5, -5, 0, 10, 20, 30):
        error = rmse(jaxdoa.estimate(example1(snr), ARRAY, 2, "ml").angles)
        assert error < 2 * example1_bound(snr, "stochastic")
        if snr >= -5:
            assert error == pytest.approx(example1_bound(snr, "uncorrelated"), rel=0.05)


@pytest.mark.parametrize(
    ("angles", "powers"), [([20, 31], [1, 1]), ([-50, 10], [3, 0.3]), ([-3, 6], [10, 0.5])]
)
def test_ml_in_other_scenes(angles, powers):
    scene = (np.array(angles, float), np.array(powers, float), reference.NOISE[::-1])
    covariances = reference.sampled(reference.exact(reference.LINE, *scene), 5000)
    error = rmse(jaxdoa.estimate(covariances, ARRAY, 2, "ml").angles, scene[0])
    assert error == pytest.approx(bound(scene, "uncorrelated"), rel=0.05)


@pytest.mark.parametrize("correlation", [0.9j, 0.999])
@pytest.mark.lengthy
def test_ml_for_correlated_sources(correlation):
    scene = (
        np.array([-10.0, 12.0]),
        5 * np.array([[1, correlation], [np.conj(correlation), 1]]),
        reference.NOISE,
    )
    covariances = reference.sampled(reference.exact(reference.LINE, *scene), 5000)
    error = rmse(jaxdoa.estimate(covariances, ARRAY, 2, "ml", correlated=True).angles, scene[0])
    assert error == pytest.approx(bound(scene, "stochastic"), rel=0.05)


@pytest.mark.parametrize(
    ("positions", "angles", "powers"),
    [
        (np.array([0, 0.5, 1.3, 2, 2.4, 3.5, 4.1, 5]), [-30.0, -21.0, 14.0], [0.6, 0.6, 2]),
        (CIRCLE.positions, [[50.0, 40.0], [85.0, 45.0]], [2, 1]),
    ],
)
@pytest.mark.lengthy
def test_ml_on_other_geometries(positions, angles, powers):
    angles, noise = np.array(angles), np.array([1, 5, 2, 1, 9, 1, 3, 20.0])
    covariances = reference.sampled(exact(positions, angles, powers, noise), 1500)
    result = jaxdoa.estimate(covariances, jaxdoa.SensorArray(positions), len(angles), "ml")
    variances = reference.slepian_bangs(
        positions, angles, np.diag(powers), noise, 500, "uncorrelated"
    )
    assert result.ok.mean() > 0.99
    assert reference.rmse(result.angles, angles) == pytest.approx(
        np.sqrt(variances.diagonal().mean()), rel=0.07
    )


@pytest.mark.lengthy
def test_refine_compiles_once_and_takes_a_traced_rate(compilations):
    line, optimizer = jaxdoa.ula(3), optax.sgd(0.1)
    covariance = reference.exact(line.positions, [20.0], 5.0, np.ones(3))

    def refined(optimizer, start=19.0):
        return jaxdoa.refine(covariance, line, [start], np.ones(3), optimizer, steps=40).angles

    for start in (19.0, 21.0):
        compilations.clear()
        found = [np.asarray(refined(own, start)) for own in (None, optimizer)]
        np.testing.assert_allclose(found, 20, atol=0.2)
    assert not compilations
    with jax.checking_leaks():
        assert jax.eval_shape(lambda rate: refined(optax.sgd(rate)), 0.1).shape == (1,)
