"""``noise_covariance``, against SciPy's generalized eigenvectors."""

import numpy as np
import pytest
import scipy.linalg

import jaxdoa
from jaxdoa.io import load_sweep
from tests import reference
from tests.reference import LINE, NOISE, exact, sampled, steering

ARRAY, ANGLES, GRID = jaxdoa.ula(8), np.array([-20.0, 10.0]), np.arange(-89, 89, 0.002)
JAMMER = steering(LINE, [40.0])
JAMMED = reference.coupled_pairs(0.5) + 1000 * JAMMER @ JAMMER.conj().T
BATCH = sampled(exact(angles=ANGLES, noise=0) + 2 * JAMMED, 40)


def test_phase_2_is_the_generalized_eigendecomposition():
    noises, batch = np.array([JAMMED] * 40), BATCH.copy()
    noises[1] = JAMMER @ JAMMER.conj().T
    noises[2, 0, 1] *= 1j
    noises[3, 4, 4] = np.nan
    noises[4] = -JAMMED
    noises[5] *= 1e-9
    batch[6, 2] = batch[6, :, 2] = noises[6, 2] = noises[6, :, 2] = 0
    result = jaxdoa.estimate(batch, ARRAY, 2, noise_covariance=noises)
    assert np.flatnonzero(~result.ok).tolist() == [1, 2, 3, 4]
    assert (result.status[1:5] == jaxdoa.Status.INVALID_INPUT).all()
    assert np.isnan(result.angles[1:5]).all() and result.noise[6, 2] == 0
    for trial in (0, 5, 6):
        live = np.flatnonzero(batch[trial].diagonal())
        r, q, a = batch[trial][live][:, live], JAMMED[live][:, live], steering(LINE[live], GRID)
        values, vectors = scipy.linalg.eigh(r, q)
        powers = abs(vectors.conj().T @ a) ** 2
        expected = reference.highest_peaks(powers.sum(0) / powers[:-2].sum(0), GRID, 2)
        np.testing.assert_allclose(result.angles[trial], expected, atol=3e-3)
        level = values[:-2].mean() * q.diagonal().real
        np.testing.assert_allclose(np.asarray(result.noise[trial])[live], level, rtol=5e-3)


@pytest.mark.parametrize(
    "options",
    [("music", "root"), ("imlse", "esprit"), ("minnorm",), ("iaa",), ("wsf",), ("sbl",)],
    ids="-".join,
)
@pytest.mark.lengthy
def test_other_methods_see_past_a_jammer(options):
    result = jaxdoa.estimate(BATCH[0], ARRAY, 2, *options, noise_covariance=JAMMED)
    np.testing.assert_allclose(result.angles, ANGLES, atol=1)
    assert result.ok
    if "root" in options:
        roots = reference.root_music_angles(scipy.linalg.eigh(BATCH[0], JAMMED)[1][:, :-2], 3)
        np.testing.assert_allclose(result.angles, roots[:2], atol=1e-3)


def test_a_spectrum_beams_and_counts():
    a, given = steering(LINE, [-20.0, 0, 40]), {"noise_covariance": JAMMED}
    solved = np.linalg.solve(JAMMED, a)
    expected = (solved.conj() * (BATCH[0] @ solved)).sum(0) / (solved.conj() * a).sum(0)
    found = jaxdoa.spatial_spectrum(BATCH[0], ARRAY, 2, "bartlett", [-20, 0, 40], **given)
    np.testing.assert_allclose(found, expected.real * JAMMED.diagonal().real.mean(), rtol=5e-3)
    weights = np.linalg.solve(a[:, :2].conj().T @ solved[:, :2], solved[:, :2].conj().T)
    found = jaxdoa.beamform(1j * np.eye(8), ARRAY, [-20, 0], **given)
    np.testing.assert_allclose(found, 1j * weights, atol=1e-4)
    assert np.isnan(
        jaxdoa.beamform(1j * np.eye(8), ARRAY, [-20, 0], noise_covariance=0 * JAMMED + 1)
    ).all()
    assert (jaxdoa.count_sources(BATCH, 500, **given) == 2).all()


def test_refusals():
    with pytest.raises(ValueError, match="coarray cannot whiten"):
        jaxdoa.estimate(BATCH, ARRAY, 2, "coarray", noise_covariance=JAMMED)
    with pytest.raises(ValueError, match="Powers go on its diagonal"):
        jaxdoa.estimate(BATCH, ARRAY, 2, noise_covariance=NOISE)
    with pytest.raises(ValueError, match="do not broadcast"):
        jaxdoa.estimate(BATCH, ARRAY, 2, noise_covariance=[JAMMED] * 3)


@pytest.mark.lengthy
def test_a_file_sweeps_the_noises_correlation(tmp_path):
    (tmp_path / "s.toml").write_text(
        f"""array = "ula:8:0.5"
        angles = [-20, 10]
        noise_power = {{ ratio = 10, draws = 2 }}
        noise_correlation = {np.kron(np.eye(4), [[1, 0.5], [0.5, 1]]).tolist()}
        methods = ["phase2", {{ name = "told", noise_covariance = true }}]
        bound = {{ noise_model = "equal" }}
        sweep.noise_correlation = [0, 0.95]"""
    )
    for _ in range(2):  # The second time, it is read back.
        result = jaxdoa.sweep(**load_sweep(tmp_path / "s.toml"), out=tmp_path, progress=False)
        told, bound = result.column("told", "rmse"), result.column("told", "bound")
        np.testing.assert_allclose(told, bound, rtol=0.07)
        assert result.column("phase2", "rmse")[1] > 1.3 * told[1]
