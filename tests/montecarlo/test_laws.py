"""Signals and noise that are not Gaussian, and methods that take snapshots."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdoa
from jaxdoa.montecarlo import blocks
from jaxdoa.plot import plot_sweep

ARRAY, KEY = jaxdoa.ula(8), jax.random.key(0)
EXAMPLE = jaxdoa.Scenario(ARRAY, [-3, 6], noise_power=[1, 1, 1, 1, 1, 20, 30, 50])


def changed(**changes):
    return dataclasses.replace(EXAMPLE, **changes)


def sweep(scenario, methods, trials=200, **options):
    return jaxdoa.sweep(scenario, "snr", [10], methods, trials, progress=False, **options)


def waveforms(**changes):
    x = jaxdoa.simulate_snapshots(KEY, scenario := changed(snr=100, **changes), 20)
    unmixed = np.linalg.pinv(jaxdoa.steering(ARRAY, scenario.angles)) @ np.asarray(x)
    return unmixed / np.sqrt(scenario.source_covariance()[0, 0].real)


def noise_powers(law):
    """Of each snapshot, whitened."""
    x = np.asarray(jaxdoa.simulate_snapshots(KEY, changed(snr=-100, noise_law=law), 20))
    return (abs(x) ** 2 / EXAMPLE.noise()[None, :, None]).mean(1).ravel()


def test_qpsk_has_four_equally_likely_symbols_even_from_coherent_sources():
    symbols = waveforms(signal="QPSK")
    np.testing.assert_allclose(symbols**4, -1, atol=1e-3)
    pairs = np.floor(np.angle(symbols) / (np.pi / 2)).astype(int) % 4
    assert stats.chisquare(np.bincount((4 * pairs[:, 0] + pairs[:, 1]).ravel())).pvalue > 1e-3
    coherent = waveforms(signal="qpsk", correlation=1j)
    np.testing.assert_allclose(coherent**4, -1, atol=1e-3)
    np.testing.assert_allclose(coherent[:, 0] * coherent[:, 1].conj(), 1j, atol=1e-3)


def test_a_constant_modulus_has_uniform_phases():
    found = waveforms(signal="constant modulus")
    np.testing.assert_allclose(abs(found), 1, atol=1e-3)
    assert stats.kstest(np.angle(found).ravel(), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def test_each_law_of_noise_has_its_distribution_and_unit_power():
    for freedom in (2.5, 9):
        law = stats.f(16, freedom, scale=(freedom - 2) / freedom)
        assert stats.kstest(noise_powers(f"student:{freedom}"), law.cdf).pvalue > 1e-3
    usual = stats.gamma(8, scale=1 / 8 / (0.95 + 0.05 * 100))
    found = noise_powers("outliers:0.05:10")
    assert (
        stats.kstest(found, lambda x: 0.95 * usual.cdf(x) + 0.05 * usual.cdf(x / 100)).pvalue > 1e-3
    )


def test_covariances_of_other_laws_are_those_of_their_snapshots():
    scenario = changed(noise_law="student:9", correlation=0.5j, noise_correlation=0.3)
    x, found = (
        f(KEY, scenario, 20) for f in (jaxdoa.simulate_snapshots, jaxdoa.simulate_covariance)
    )
    np.testing.assert_allclose(found, np.asarray(x) @ np.asarray(x).conj().mT / 500, atol=1e-3)
    exact = scenario.covariance()
    assert (
        abs((np.mean(found, 0) - exact) / np.sqrt(np.outer(*[exact.diagonal()] * 2))).max() < 0.05
    )


@pytest.mark.parametrize(
    "changes",
    [{"signal": x} for x in ("bpsk", None)]
    + [
        {"noise_law": x}
        for x in ("student", "student:2", "student:nan", "t:3", "outliers:2:10", "outliers:.1", 3)
    ],
)
def test_a_bad_law_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        changed(**changes)


@pytest.mark.parametrize("changes", [{}, {"num_snapshots": 3}, {"noise_law": "student:2.5"}])
def test_every_method_sees_the_same_trials_a_few_at_a_time(changes, monkeypatch):
    scenario, seen = changed(**changes), {"cov": [], "snapshots": []}
    monkeypatch.setattr(blocks, "_HELD_SAMPLES", 20 * 8 * scenario.num_snapshots)

    def of_covariances(cov, array, num_sources):
        seen["cov"].append(np.asarray(cov))
        return np.zeros((len(cov), 2))

    def of_snapshots(snapshots, array, num_sources):
        seen["snapshots"].append(np.asarray(snapshots))
        return np.zeros((len(snapshots), 2))

    both = sweep(scenario, ["phase2", of_covariances, of_snapshots])
    assert both.rows[0] == sweep(scenario, ["phase2"]).rows[0]
    assert {x.shape for x in seen["snapshots"]} == {(20, 8, scenario.num_snapshots)}
    x, cov = np.concatenate(seen["snapshots"]), seen["cov"][0]
    np.testing.assert_allclose(x @ x.conj().mT / x.shape[-1], cov, atol=1e-4 * abs(cov).max())
    assert len(np.unique(x[:, 0, 0])) == 200
    if scenario.is_gaussian:  # Each snapshot by itself is white, once it is whitened.
        white = np.linalg.solve(np.linalg.cholesky(scenario.covariance()), x)[..., :3]
        for part in (white.real, white.imag):
            assert stats.kstest(2**0.5 * part.ravel(), "norm").pvalue > 1e-3


def test_a_robust_covariance_withstands_heavy_tails_and_the_bound_is_labelled(tmp_path):
    methods = {x: {"method": "phase2", "covariance": x} for x in ("sample", "tyler", "huber")}
    result = sweep(changed(noise_law="student:2.5"), methods, out=tmp_path)
    sample, tyler, huber = result.rows
    assert max(tyler.rmse, huber.rmse) < min(0.10, sample.rmse)
    assert tyler.bound == pytest.approx(0.1119, rel=1e-3)
    assert "Gaussian CRB (stochastic)" in (tmp_path / "results.csv").read_text()
    legend = plot_sweep(jaxdoa.io.load_results(tmp_path)).axes[0].get_legend()
    assert "Gaussian CRB (stochastic)" in [text.get_text() for text in legend.get_texts()]
    with pytest.raises(ValueError, match="differs in noise_law"):
        sweep(EXAMPLE, methods, out=tmp_path)
