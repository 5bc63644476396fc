import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa import Status
from tests import reference
from tests.reference import ANGLES, LINE, NOISE, exact

ARRAY = jaxdoa.ula(8)


@pytest.mark.parametrize(
    ("positions", "count", "methods"),
    [
        pytest.param(
            0.5 * np.array([0, 1, 4, 7, 9]), 2, ("phase2", "ml"), marks=pytest.mark.lengthy
        ),
        (jaxdoa.uca(3, 0.25).positions, 1, ("phase2",)),
    ],
)
def test_ok_is_a_promise_on_random_scenes(positions, count, methods):
    array, rng = jaxdoa.SensorArray(positions), np.random.default_rng(0)
    covariances, truth = reference.random_scenes(rng, positions, count, 3000)
    silence = reference.random_scenes(rng, positions, 0, 3000)[0]
    for method in methods:
        result = jax.device_get(jaxdoa.estimate(covariances, array, count, method))
        check = jax.device_get(jaxdoa.assess(covariances, array, result, 100))
        errors = abs((result.angles - truth + 180) % 360 - 180)
        worst = (errors if array.is_linear else reference.distance(result.angles, truth)).max(1)
        assert (worst[check.ok] > 8).mean() <= 0.005
        assert check.ok[result.ok & (worst < 2)].mean() >= 0.9
        assert 0.92 <= (errors < 1.96 * check.std)[check.ok].mean() <= 0.98
        of_noise = jaxdoa.assess(
            silence, array, jaxdoa.estimate(silence, array, count, method), 100
        )
        assert np.mean(of_noise.ok) <= 0.005 and np.mean(of_noise.status == Status.NO_SIGNAL) > 0.99


def test_an_exact_covariance_gives_the_bound_and_the_powers_in_the_angles_order():
    powers = np.array([4.0, 9.0])
    model = exact(LINE, ANGLES, powers)
    bound = reference.slepian_bangs(LINE, ANGLES, np.diag(powers), NOISE, 500, "uncorrelated")
    check = jaxdoa.assess(1e-12 * model, ARRAY, ANGLES[::-1], 500)
    assert check.ok and check.misfit == 1 and (check.gains == 1).all()
    np.testing.assert_allclose(check.std[::-1], bound.diagonal() ** 0.5, rtol=0.02)
    np.testing.assert_allclose(check.source_power[::-1], 1e-12 * powers, rtol=0.02)


def test_what_is_wrong_with_a_users_angles_shows():
    def assessed(covariance, angles, snapshots=500):
        return jaxdoa.assess(covariance, ARRAY, np.array(angles, float), snapshots)

    assert assessed(exact(), [-2, 6]).std[0] == pytest.approx(1, abs=0.05)
    assert not assessed(exact(), [-3, 40]).ok
    assert not assessed(exact(), [6, 6]).ok
    assert assessed(exact(LINE, [6]), [-30, 6]).status == Status.UNRESOLVED
    assert assessed(exact(), [np.nan, 6]).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="num_snapshots"):
        assessed(exact(), ANGLES, 0)


def test_a_misfit_widens_the_errors_and_does_not_veto():
    turns = np.exp(0.1j * np.cos(np.arange(8) ** 2))
    model = exact(LINE, [-20, 30], 50.0) * np.outer(turns, turns.conj())
    few, many = (jaxdoa.assess(model, ARRAY, [-20.0, 30.0], count) for count in (1e4, 1e8))
    assert few.ok and many.ok and many.misfit > 1000 * few.misfit > 1000
    np.testing.assert_allclose(many.std, few.std, rtol=0.05)


def test_a_gross_misfit_is_a_poor_fit_but_gains_and_further_sources_are_not():
    def status(factors, order=range(8), angles=(-20, 30)):
        signal = exact(LINE, angles, 50.0, 0)[np.ix_(order, order)]
        model = signal * np.outer(factors, np.conj(factors)) + np.eye(8)
        return jaxdoa.assess(model, ARRAY, [-20.0, 30.0], 500).status

    assert status(np.exp(1.5j * (np.arange(8) % 3))) == Status.POOR_FIT
    assert status(np.ones(8), [0, 1, 5, 3, 4, 2, 6, 7]) == Status.POOR_FIT
    assert status(np.ones(8), angles=[-20, 30, 62]) != Status.POOR_FIT
    assert status(2 ** np.cos(np.arange(8) ** 2)) != Status.POOR_FIT


def test_a_source_beyond_the_sector_is_not_ok_on_its_edge():
    check = jaxdoa.assess(exact(LINE, [-20, 30], 50.0), ARRAY, [-20, 29.5], 500, sector=(-60, 29.5))
    assert check.status == Status.UNRESOLVED


@pytest.mark.lengthy
def test_unknown_gains_are_found_with_the_angles():
    def median_error(gains_db, **options):
        rng = np.random.default_rng(0)
        covariances, truth = reference.random_scenes(rng, LINE, 2, 2000, gains_db=gains_db)
        result = jaxdoa.estimate(covariances, ARRAY, 2, "ml", **options)
        return np.median(abs(np.asarray(result.angles) - truth).max(1))

    assert median_error(3, unknown_gains=True) <= 1.35 * median_error(0) < median_error(3)

    gains = 10 ** (np.array([3, -3, 1, 0, -2, 2, -1, 0]) / 20)
    model = np.outer(gains, gains) * exact(LINE, [-20, 30], 50.0, 0) + np.diag(NOISE)
    check = jaxdoa.assess(model, ARRAY, [-20.0, 30.0], 1e5, unknown_gains=True)
    assert check.ok and check.misfit == 1
    np.testing.assert_allclose(check.gains, gains, rtol=0.01)
