"""Example 1 in complex64, on the tuned path. One batch size keeps compilation down."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxdoa
from jaxdoa import Status
from tests import reference
from tests.reference import ANGLES, example1, example1_bound, rmse

ARRAY = jaxdoa.ula(8)

# RMSE in degrees of a separate float64 implementation, over 10,000 trials.
EXPECTED = {
    "music": {20: 0.098},
    "phase1": {10: 0.184, 15: 0.104, 20: 0.065},
    "phase2": {5: 0.218, 10: 0.120, 15: 0.0692, 20: 0.0422},
    "phase3": {5: 0.214, 10: 0.113, 15: 0.0627, 20: 0.0349},
    "imlse": {5: 0.213, 10: 0.113, 15: 0.0627, 20: 0.0349},
    "ilsse": {10: 0.203, 15: 0.109},
}


@pytest.mark.parametrize("method", EXPECTED)
def test_rmse_is_that_of_the_float64_implementation(method):
    for snr, expected in EXPECTED[method].items():
        result = jaxdoa.estimate(example1(snr), ARRAY, 2, method)
        assert result.angles.dtype == np.float32 and result.ok.all()
        assert rmse(result.angles) == pytest.approx(expected, rel=0.05)
    result = jaxdoa.estimate(example1(40), ARRAY, 2, method)
    assert np.isfinite(result.angles).all() and np.isfinite(result.noise).all()


@pytest.mark.parametrize("snr", [5, 10, 20])
def test_trial_by_trial_against_the_transcription(snr):
    covariances = example1(snr)
    found = {
        m: jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, m))
        for m in ("phase1", "phase2", "phase3")
    }
    by_roots = np.asarray(jaxdoa.estimate(covariances, ARRAY, 2, search="root").angles)
    for trial in range(0, 5000, 50):
        r = covariances[trial]
        first, second, noise, fallback = reference.algorithm1(r, 2)
        third = scipy.linalg.eigh(r, np.diag(reference.phase3_noise(r, 2)))[1][:, :-2]
        for result, subspace in zip(found.values(), (first, second, third), strict=True):
            assert abs(result.angles[trial] - reference.music_angles(subspace, 2)).max() < 0.01
        assert abs(by_roots[trial] - reference.root_music_angles(second, 2)).max() < 0.01
        assert found["phase2"].fallback[trial] == fallback
        np.testing.assert_allclose(found["phase2"].noise[trial], noise, rtol=1e-3, atol=1e-3)


def test_half_the_trials_fall_back_at_20_db_and_are_ok():
    result = jaxdoa.estimate(example1(20), ARRAY, 2)
    assert result.fallback.mean() == pytest.approx(0.51, abs=0.03)
    assert result.ok.all() and (result.noise > 0).all()


def test_merged_peaks_are_never_ok():
    result = jax.device_get(jaxdoa.estimate(example1(-2.5), ARRAY, 2))
    is_far = abs(result.angles - ANGLES).max(1) > 10
    assert is_far.sum() > 100
    assert (result.status[is_far] == Status.UNRESOLVED).all()
    assert result.ok[~is_far].mean() > 0.99


@pytest.mark.parametrize("method", [*EXPECTED, "ml"])
def test_a_bad_trial_touches_no_other(method):
    covariances = example1(10)
    clean = jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, method))
    bad = [3, 250, 251, 1000, 4999]
    covariances[3, 1, 2], covariances[250, 0, 0], covariances[251] = np.nan, np.inf, 0
    covariances[1000, 0, 1] += 5
    covariances[4999] *= 1j if method in ("music", "phase1") else -1  # Any Hermitian one will do.
    result = jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, method))
    assert np.flatnonzero(result.status == Status.INVALID_INPUT).tolist() == bad
    assert np.isnan(result.angles[bad]).all() and np.isnan(result.noise[bad]).all()
    np.testing.assert_allclose(
        np.delete(result.angles, bad, 0), np.delete(clean.angles, bad, 0), atol=1e-3
    )


@pytest.mark.parametrize("method", ["phase2", "phase3", "imlse", "ilsse", "ml"])
def test_scale_changes_nothing(method):
    plain = jaxdoa.estimate(example1(10), ARRAY, 2, method)
    for scale in (1e-24, 1e24):
        scaled = jaxdoa.estimate(example1(10) * scale, ARRAY, 2, method)
        np.testing.assert_allclose(scaled.angles, plain.angles, atol=1e-3)
        np.testing.assert_allclose(
            np.asarray(scaled.noise) / scale, plain.noise, rtol=2e-3, atol=2e-3
        )
        assert scaled.iterations.mean() == pytest.approx(float(plain.iterations.mean()), rel=0.01)


@pytest.mark.parametrize("method", [*EXPECTED, "ml"])
def test_a_dead_sensor_is_left_out(method):
    live = np.delete(np.arange(8), 2)
    covariances = example1(25)
    covariances[:, 2] = covariances[:, :, 2] = 0
    result = jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, method))
    assert result.ok.all() and (result.noise[:, 2] == 0).all() and rmse(result.angles) < 0.06
    if method == "phase2":
        subspace = reference.algorithm1(covariances[0][np.ix_(live, live)], 2)[1]
        expected = reference.music_angles(subspace, 2, reference.LINE[live])
        np.testing.assert_allclose(result.angles[0], expected, atol=0.01)


@pytest.mark.parametrize("method", [*EXPECTED, "ml"])
@pytest.mark.parametrize(("snapshots", "noise", "limit"), [(4, 0.03, 1.0), (50, 0.0, 0.01)])
def test_singular_covariances(method, snapshots, noise, limit):
    rng, angles = np.random.default_rng(0), np.array([-20.0, 35.0])
    x = reference.steering(reference.LINE, angles) @ reference.white(rng, 5000, 2, snapshots)
    x += noise * reference.white(rng, 5000, 8, snapshots)
    result = jax.device_get(jaxdoa.estimate(x @ x.conj().mT / snapshots, ARRAY, 2, method))
    assert np.isfinite(result.angles).all()
    error = abs(result.angles - angles).max(1)
    # Phase 1 takes the diagonal of A P Aᴴ to be constant, which few snapshots make it far from.
    assert np.median(error) < (1.0 if method == "phase1" else limit)
    assert (error[result.ok] > 10).mean() < 0.002


def test_phase3_reaches_the_bound():
    for snr in (10, 20, 30, 40):
        found = [
            jaxdoa.estimate(batch, ARRAY, 2, "phase3").angles
            for batch in example1(snr, 20_000).reshape(4, -1, 8, 8)
        ]
        assert rmse(found) == pytest.approx(example1_bound(snr, "stochastic"), rel=0.03)


@pytest.mark.parametrize("method", ["imlse", "ilsse"])
def test_baselines_take_the_textbook_steps_and_their_cost_never_rises(method):
    for snr in (0, 15):
        covariances = example1(snr)
        results = [
            jax.device_get(jaxdoa.estimate(covariances, ARRAY, 2, method, max_iterations=cap))
            for cap in range(1, 13)
        ]
        assert (results[0].iterations == 1).all()
        assert (results[0].status == Status.NOT_CONVERGED).all()
        for trial, r in enumerate(covariances[:30]):
            path = [1 / np.diag(np.linalg.inv(r)).real] + [
                x.noise[trial].astype(float) for x in results
            ]
            steps, costs = zip(
                *(reference.baseline_step(method, r, q, 2) for q in path), strict=True
            )
            np.testing.assert_allclose(path[1:], steps[:-1], rtol=2e-3, atol=1e-3)
            assert (np.diff(costs) < 1e-6 * abs(costs[0])).all()


@pytest.mark.parametrize("search", ["root", "esprit"])
@pytest.mark.parametrize("method", ["music", "phase1", "phase2", "phase3", "imlse", "ilsse"])
def test_searches_without_a_grid(method, search):
    result = jaxdoa.estimate(example1(20), ARRAY, 2, method, search)
    assert result.ok.all() and rmse(result.angles) < 4 * example1_bound(20, "stochastic")


@pytest.mark.lengthy
def test_vmap_and_jit_give_what_a_batch_axis_gives():
    covariances = example1(10)
    batched = jaxdoa.estimate(covariances, ARRAY, 2)
    optimized = jax.jit(compiler_options={"xla_backend_optimization_level": 3})
    one = jax.vmap(lambda cov, array: jaxdoa.estimate(cov, array, 2), (0, None))
    nested = optimized(jax.vmap(one, (0, None)))(covariances.reshape(50, 100, 8, 8), ARRAY)
    np.testing.assert_allclose(nested.angles.reshape(-1, 2), batched.angles, atol=1e-4)
    alone = jaxdoa.estimate(covariances[7], ARRAY, 2)  # By the stock eigensolver.
    np.testing.assert_allclose(alone.angles, batched.angles[7], atol=1e-3)
