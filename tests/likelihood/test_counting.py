import jax
import numpy as np
import pytest

import jaxdoa
from tests import reference
from tests.reference import LINE, NOISE, exact, example1


def test_counting_sources():
    def counts(covariance):
        return np.asarray(jaxdoa.count_sources(reference.sampled(covariance, 300), 500))

    for snr in (0, 5, 20, 40):
        assert (counts(exact(power=reference.power_at(snr))) == 2).mean() >= 0.99
    assert (counts(np.diag(NOISE)) == 0).all()
    assert (counts(exact(LINE, [-40, -5, 20, 55])) == 4).mean() >= 0.99

    awkward = example1(10, trials=300)
    awkward[0], awkward[1], awkward[2] = np.nan, exact(noise=0.0), 1e24 * exact()
    awkward[3, 4] = awkward[3, :, 4] = 0
    assert jax.device_get(jaxdoa.count_sources(awkward, 500))[:5].tolist() == [-1, 2, 2, 2, 2]
    with pytest.raises(ValueError, match="at least one for each"):
        jaxdoa.count_sources(awkward, 4)


def count_by_every_fit(covariance, snapshots):
    """Each count's likelihood is maximised to the end, with no bound to cut it short."""
    size, lengths = len(covariance), []
    for count in range(int(size - size**0.5) + 1):
        noise, misfit = 1 / np.linalg.inv(covariance).diagonal().real, np.inf
        for _ in range(200):
            values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
            values[size - count :] = values[size - count :].clip(max=1)
            before, misfit = misfit, snapshots * (values - 1 - np.log(values)).sum()
            noise = noise * (abs(vectors) ** 2 @ values)
            if before - misfit < 0.01 + 1e-4 * misfit:
                break
        lengths.append(misfit + count * (2 * size - count) * np.log(snapshots) / 2)
    return np.argmin(lengths)


def test_bounds_and_early_stops_change_no_count():
    rng, covariances, snapshots = np.random.default_rng(0), [], np.resize([30, 500, 5000], 300)
    for trial, length in enumerate(snapshots):
        angles, power = rng.uniform(-60, 60, 1 + trial % 5), 10 ** rng.uniform(-1.5, 1.5)
        model = reference.exact(reference.LINE, angles, power)
        covariances.extend(reference.sampled(model, 1, length, seed=trial))
    expected = list(map(count_by_every_fit, covariances, snapshots))
    assert set(expected) == set(range(6))
    np.testing.assert_array_equal(jaxdoa.count_sources(np.array(covariances), snapshots), expected)
