"""Exact covariances, the stages, and users' mistakes."""

import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa import Status
from tests import reference
from tests.reference import LINE, NOISE, distance, exact

ARRAY, CIRCLE = jaxdoa.ula(8), jaxdoa.uca(8, 0.6)


def random_positions(rng, kind, size):
    if kind == "ula":
        return 0.45 * np.arange(size)
    if kind == "line":
        return np.cumsum(rng.uniform(0.25, 0.5, size))
    if kind == "ura":
        return jaxdoa.ura(8, size // 8, 0.45).positions
    return rng.uniform(0, 0.5 * size ** (1 / kind), (size, kind))


def random_scene(rng, positions, count):
    while True:
        if positions.ndim == 1:
            angles = np.sort(rng.uniform(-70, 70, count))
            gaps = np.diff(np.sin(np.deg2rad(angles)), prepend=-9) * np.ptp(positions)
        else:
            lowest = 10 if positions.shape[1] == 2 else -80
            angles = np.column_stack(
                [np.sort(rng.uniform(1, 359, count)), rng.uniform(lowest, 80, count)]
            )
            gaps = (distance(angles[:, None], angles[None]) + 99 * np.eye(count)) / 40
        if gaps.min() > 0.4:
            return angles, rng.uniform(1, 10, count), rng.uniform(1, 30, len(positions))


@pytest.mark.parametrize(
    ("kind", "size", "count", "dtype"),
    [
        ("ula", 3, 2, "complex128"),
        pytest.param("ula", 64, 7, "complex64", marks=pytest.mark.lengthy),
        ("line", 5, 3, "complex128"),
        pytest.param("line", 33, 1, "complex64", marks=pytest.mark.lengthy),
        pytest.param("ura", 32, 4, "complex64", marks=pytest.mark.lengthy),
        (2, 9, 2, "complex128"),
        pytest.param(3, 12, 3, "complex64", marks=pytest.mark.lengthy),
    ],
)
def test_exact_covariances_give_back_their_angles_and_noise(kind, size, count, dtype):
    rng = np.random.default_rng(size)
    positions = random_positions(rng, kind, size)
    scenes = [random_scene(rng, positions, count) for _ in range(15)]
    covariances = np.array([exact(positions, *scene) for scene in scenes], dtype)
    with jax.enable_x64(dtype == "complex128"):
        result = jax.device_get(jaxdoa.estimate(covariances, jaxdoa.SensorArray(positions), count))
    tolerance = 1e-6 if dtype == "complex128" else 5e-3
    assert result.ok.all() and not result.fallback.any()
    assert result.angles.dtype == result.noise.dtype == covariances.real.dtype
    np.testing.assert_allclose(result.angles, [scene[0] for scene in scenes], atol=tolerance)
    np.testing.assert_allclose(result.noise, [scene[2] for scene in scenes], rtol=tolerance)


@pytest.mark.parametrize("method", ["music", "phase2", "ml"])
def test_too_few_sources_or_equal_eigenvalues_are_unresolved(method):
    lone = exact(LINE, [10], noise=2.0)
    for covariance in (np.eye(8) + 0j, np.diag(NOISE) + 0j, lone, *reference.sampled(lone, 5)):
        result = jaxdoa.estimate(covariance, ARRAY, 2, method)
        assert not result.ok and np.isfinite(result.angles).all()
    orthogonal = np.rad2deg(np.arcsin([0, 0.25]))  # The two signal eigenvalues are equal.
    result = jaxdoa.estimate(exact(LINE, orthogonal, noise=1.0), ARRAY, 2, method)
    assert result.ok
    np.testing.assert_allclose(result.angles, orthogonal, atol=0.01)


def test_smoothing_resolves_coherent_sources():
    truth = [-12.0, 9.0]
    covariance = exact(0.5 * np.arange(12), truth, np.full((2, 2), 5.0), 1.0)
    result = jaxdoa.estimate(jaxdoa.spatial_smoothing(covariance, 8), ARRAY, 2)
    np.testing.assert_allclose(result.angles, truth, atol=0.01)


def test_the_stages_compose_to_phase2():
    r = reference.example1(10, trials=1)[0]
    _, generalized, noise, _ = reference.algorithm1(r, 2)
    found = jaxdoa.estimate_noise(r, jaxdoa.masked_subspace(r, 2))
    np.testing.assert_allclose(found.noise, noise, rtol=1e-3)
    subspace = jaxdoa.whitened_subspace(r, found.noise, 2)
    np.testing.assert_allclose(
        jaxdoa.find_peaks(subspace, ARRAY).angles, reference.music_angles(generalized, 2), atol=1e-3
    )
    grid = np.linspace(-80, 80, 33)
    null = (abs(generalized.conj().T @ reference.steering(LINE, grid)) ** 2).sum(0)
    product = jaxdoa.music_spectrum(subspace, ARRAY, grid) * null
    np.testing.assert_allclose(product, product[0], rtol=1e-3)
    assert jaxdoa.whitened_subspace(r, -found.noise, 2).status == Status.INVALID_INPUT


def test_an_empty_batch():
    shapes = jax.eval_shape(
        lambda cov: jaxdoa.estimate(cov, ARRAY, 2), np.zeros((0, 8, 8), complex)
    )
    assert shapes.angles.shape == (0, 2) and shapes.noise.shape == (0, 8)


def test_square_snapshots_are_no_covariance():
    snapshots = reference.white(np.random.default_rng(0), 8, 8)
    assert jaxdoa.estimate(snapshots, ARRAY, 2).status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_sources": 0}, "at least 1"),
        ({"num_sources": 8}, "at most 7"),
        ({"num_sources": 2.0}, "whole number"),
        ({"cov": np.ones((8, 100))}, "sample_covariance"),
        ({"cov": np.ones((100, 100))}, "transposed"),
        ({"array": jaxdoa.ula(6)}, "6 sensors"),
        ({"array": LINE}, "SensorArray"),
        ({"method": "phase_2"}, "did you mean 'phase2'"),
        ({"search": "root", "array": CIRCLE}, "uniform linear"),
        ({"search": "esprit", "array": jaxdoa.SensorArray(LINE**1.1 / 2)}, "uniform linear"),
        ({"sector": (30, -30)}, "ascend"),
        ({"sector": (0, 120)}, "-90 to 90"),
        ({"grid": [3, 2, 1]}, "ascend"),
        ({"elevation": 10}, "one angle"),
        ({"max_iterations": 5}, "does not iterate"),
        ({"method": "imlse", "max_iterations": 0}, "at least 1"),
        ({"method": "imlse", "tolerance": -1}, "above zero"),
        ({"correlated": True}, "method='ml'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxdoa.estimate(**{"cov": exact(), "array": ARRAY, "num_sources": 2} | changes)
