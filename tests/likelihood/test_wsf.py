import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE, NOISE

ARRAY = jaxdoa.ula(8)


def test_wsf_reaches_the_stochastic_bound():
    for snr in (10, 20, 30, 40):
        result = jaxdoa.estimate(reference.example1(snr), ARRAY, 2, "wsf")
        bound = reference.example1_bound(snr, "stochastic")
        assert result.ok.all() and reference.rmse(result.angles) == pytest.approx(bound, rel=0.1)


@pytest.mark.parametrize("angles", [[-3.0, 6.0], [-40.0, 25.0]])
@pytest.mark.parametrize("turn", [1, -1, 1j])
def test_wsf_on_coherent_sources(angles, turn):
    sources = 100 * np.array([[1, turn], [np.conj(turn), 1]])
    covariances = reference.sampled(reference.exact(LINE, angles, sources), 5000)
    result = jaxdoa.estimate(covariances, ARRAY, 2, "wsf")
    bound = reference.bound((np.array(angles), sources + 1e-3 * np.eye(2), NOISE), "stochastic")
    assert result.ok.mean() > 0.99 and reference.rmse(result.angles, angles) < 1.2 * bound


def test_a_source_too_many_is_not_ok():
    covariances = reference.sampled(reference.exact(LINE, [20.0], 30.0), 5000)
    assert jaxdoa.estimate(covariances, ARRAY, 2, "wsf").ok.mean() < 0.05


@pytest.mark.lengthy
def test_scaled_dead_noiseless_and_invalid_covariances():
    model = reference.exact(LINE, [-30, 25], 100.0, 1.0)
    dead = model * np.outer(*[np.arange(8) != 3] * 2)
    batch = np.stack([1e24 * model, 1e-24 * model, dead, model - np.eye(8), np.nan * model])
    result = jaxdoa.estimate(batch, ARRAY, 2, "wsf")
    assert result.status.tolist() == [0, 0, 0, 0, jaxdoa.Status.INVALID_INPUT]
    assert abs(np.asarray(result.angles)[:4] - [-30, 25]).max() < 0.01
