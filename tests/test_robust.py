"""Tyler's and Huber's covariances, against their equations in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdoa
from tests import reference

LOSSES = pytest.mark.parametrize("loss", ["tyler", "huber"])
ARRAY = jaxdoa.ula(8)
EXACT = jaxdoa.Scenario(ARRAY, [-3, 6], noise_power=[1, 1, 1, 1, 1, 20, 30, 50]).covariance()


def gaussian(trials, length=500):
    white = reference.white(np.random.default_rng(0), trials, 8, length)
    return (np.linalg.cholesky(EXACT) @ white).astype(np.complex64)


def by_numpy(x, loss, is_diagonal=False):
    size, x = len(x), x.astype(complex)
    limit, law = stats.gamma.ppf(0.9, size), stats.gamma(size)
    kept, usual = law.expect(lambda t: np.minimum(t, limit)) / size, law.expect(np.log)
    scatter = np.eye(size)
    for _ in range(400):
        metric = np.diag(scatter.diagonal()) if is_diagonal else scatter
        t = (x.conj() * np.linalg.solve(metric, x)).sum(0).real
        tyler = size / t * np.exp(np.log(t).mean() - usual)
        weights = tyler if loss == "tyler" else np.minimum(1, limit / t) / kept
        scatter = (x * weights) @ x.conj().T / len(t)
    return scatter


def assert_near(found, expected, share):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()).real) + 1e-30
    assert abs((np.asarray(found) - expected) / scale).max() < share


@LOSSES
def test_it_solves_its_equation_whatever_else_is_in_the_batch(loss):
    x = gaussian(8)
    x[1] *= np.random.default_rng(1).standard_cauchy(500).astype(np.float32)
    x[2, 3], x[3, :, 100:], x[4, 0, 7], x[5] = 0, 0, np.nan, 0
    x[6, :, 9] *= 1e25  # Its square is beyond single precision.
    x[7, :, 5:] = 0
    found, live = np.asarray(jaxdoa.robust_covariance(x, loss)), np.arange(8) != 3
    for row in (0, 1):
        assert_near(found[row], by_numpy(x[row], loss), 1e-3)
    assert_near(found[2][live][:, live], by_numpy(x[2][live], loss), 1e-3)
    assert not found[2, 3].any()
    assert_near(found[3], by_numpy(x[3, :, :100], loss), 1e-3)
    assert np.isnan(found[4]).all() and not found[5].any()
    assert_near(found[6], by_numpy(x[6].astype(complex), loss), 1e-3)
    assert_near(found[7], by_numpy(x[7, :, :5], loss, is_diagonal=True), 1e-3)


@LOSSES
def test_it_tends_to_the_covariance_of_gaussian_snapshots(loss):
    found = np.concatenate([jaxdoa.robust_covariance(x, loss) for x in np.split(gaussian(200), 25)])
    assert_near(found.mean(0), EXACT, 0.015)  # Four times the error of 100,000 snapshots.


@LOSSES
@pytest.mark.lengthy
def test_gradients_agree_with_finite_differences(loss, x64):
    rng = np.random.default_rng(2)
    x, step = reference.white(rng, 2, 4, 12), reference.white(rng, 2, 4, 12)
    x[0, :, 0] *= 30
    weights = reference.white(rng, 2, 4, 4)
    slope = jax.grad(lambda t: (jaxdoa.robust_covariance(x + t * step, loss) * weights).real.sum())
    ahead, behind = ([by_numpy(y, loss) for y in x + h * step] for h in (1e-5, -1e-5))
    expected = ((np.array(ahead) - behind) * weights).real.sum() / 2e-5
    np.testing.assert_allclose(slope(jnp.zeros(())), expected, rtol=1e-5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"loss.*tyler"):
        jaxdoa.robust_covariance(gaussian(1), "taylor")
    with pytest.raises(ValueError, match="snapshots have shape"):
        jaxdoa.robust_covariance(np.ones(8, complex))
