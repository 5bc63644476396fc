"""Exact covariances, awkward scenes and users' mistakes."""

import warnings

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
        ("ula", 64, 7, "complex64"),
        ("line", 5, 3, "complex128"),
        ("line", 33, 1, "complex64"),
        ("ura", 32, 4, "complex64"),
        (2, 9, 2, "complex128"),
        (3, 12, 3, "complex64"),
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


@pytest.mark.parametrize("search", ["grid", "root", "esprit"])
def test_endfire_is_right_or_flagged(search):
    for edge in (-90, -89.5, -88, -85, -75, 75, 85, 89, 90):
        truth = np.sort([edge, 10.0])
        for array in (ARRAY, jaxdoa.ula(8, 0.45)):
            model = exact(array.positions, truth, 50.0)
            for covariance in (model, *reference.sampled(model, 8)):
                result = jaxdoa.estimate(covariance, array, 2, search=search)
                error = abs(
                    np.sin(np.deg2rad(np.asarray(result.angles))) - np.sin(np.deg2rad(truth))
                )
                if array is ARRAY and abs(edge) > 80 and not result.ok:
                    assert result.status == Status.AMBIGUOUS
                else:
                    assert result.ok and error.max() < 0.01
    assert (
        jaxdoa.estimate(exact(LINE, [-90, 10]), ARRAY, 2, search=search).status == Status.AMBIGUOUS
    )


@pytest.mark.parametrize(
    "truth",
    [
        [[0, 30], [180, 50]],
        [[120, 40], [359.9, 10]],
        [[0, 90], [100, 20]],
        [[30, 89], [200, 0]],
        [[40, 30], [43, 32]],
    ],
)
def test_the_seam_the_zenith_the_horizon_and_close_pairs(truth):
    result = jaxdoa.estimate(exact(CIRCLE.positions, np.array(truth), 100.0), CIRCLE, 2)
    found = np.asarray(result.angles)
    assert result.ok and (found[:, 0] >= 0).all() and (found[:, 0] < 360).all()
    # At the horizon a flat array's phases change only to second order in elevation.
    limits = np.where(np.array(truth)[:, 1] == 0, 0.3, 0.02)
    assert (distance(found[:, None], np.array(truth)[None]).min(0) < limits).all()


def test_random_scenes_on_a_circle_are_right_or_flagged():
    rng, flagged = np.random.default_rng(0), 0
    for _ in range(400):
        # Half of all sources are within a degree of the horizon, where the polish is hardest.
        truth = np.column_stack([rng.uniform(0, 360, 2), rng.uniform(0, [1, 90])])
        covariance = exact(CIRCLE.positions, truth, 10 ** rng.uniform(0, 2, 2))
        result = jaxdoa.estimate(covariance, CIRCLE, 2)
        flagged += not result.ok
        error = distance(np.asarray(result.angles)[:, None], truth[None]).min(0).max()
        assert error < 0.5 or not result.ok, truth
    assert flagged <= 4


@pytest.mark.parametrize("separation", [0.5, 1, 2, 3])
def test_twins_within_a_grid_cell_are_found(separation):
    for first in np.linspace(10, 11, 7):
        truth = [first, first + separation]
        result = jaxdoa.estimate(exact(LINE, truth, 1e3), ARRAY, 2)
        assert result.ok
        np.testing.assert_allclose(result.angles, truth, atol=0.02)


def test_a_source_on_a_shoulder_is_unresolved():
    for covariance in reference.sampled(exact(LINE, [10, 13], [10, 1]), 10):
        result = jaxdoa.estimate(covariance, ARRAY, 2)
        assert result.status == Status.UNRESOLVED and result.angles.shape == (2,)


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


def test_a_sector_with_fewer_peaks_than_sources():
    result = jaxdoa.estimate(exact(LINE, [10, 24]), ARRAY, 2, sector=(0, 20))
    assert result.status == Status.UNRESOLVED
    np.testing.assert_allclose(result.angles, [10, 10], atol=0.01)
    assert jaxdoa.estimate(exact(LINE, [5, 15]), ARRAY, 2, sector=(0, 20)).ok


def test_a_users_grid_may_be_traced_and_is_polished():
    run = jax.jit(lambda grid: jaxdoa.estimate(exact(LINE, [-20.3, 41.7]), ARRAY, 2, grid=grid))
    result = run(np.linspace(-60, 60, 31))
    assert result.ok
    np.testing.assert_allclose(result.angles, [-20.3, 41.7], atol=1e-3)
    assert run(np.r_[-80, np.linspace(30, 60, 30)]).status == Status.COARSE_GRID


def test_azimuth_alone_in_a_sector_across_north():
    covariance = exact(CIRCLE.positions, np.array([[20, 35], [340, 35]]))
    result = jaxdoa.estimate(covariance, CIRCLE, 2, elevation=35, sector=(300, 60))
    assert result.ok
    np.testing.assert_allclose(result.angles, [20, 340], atol=1e-3)


def test_a_flat_array_is_searched_in_front_unless_told_otherwise():
    truth = np.array([[20.0, -30.0], [300.0, 10.0]])
    wall = np.column_stack([np.zeros(8), CIRCLE.positions])
    np.testing.assert_allclose(
        jaxdoa.estimate(exact(wall, truth), jaxdoa.SensorArray(wall), 2).angles, truth, atol=0.01
    )
    both_sides = jaxdoa.estimate(
        exact(CIRCLE.positions, truth), CIRCLE, 2, sector=((0, 360), (-90, 90))
    )
    assert both_sides.status == Status.AMBIGUOUS


def test_aliasing_warns_only_within_the_sector():
    wide = jaxdoa.ula(8, 1.0)
    covariance = exact(wide.positions, [-10, 20])
    with pytest.warns(jaxdoa.AliasingWarning):
        assert jaxdoa.estimate(covariance, wide, 2).status == Status.AMBIGUOUS
    with warnings.catch_warnings():
        warnings.simplefilter("error", jaxdoa.AliasingWarning)
        result = jaxdoa.estimate(covariance, wide, 2, sector=(-25, 25))
    assert result.ok
    np.testing.assert_allclose(result.angles, [-10, 20], atol=1e-3)


def test_smoothing_resolves_coherent_sources():
    truth = [-12.0, 9.0]
    covariance = exact(0.5 * np.arange(12), truth, np.full((2, 2), 5.0), 1.0)
    result = jaxdoa.estimate(jaxdoa.spatial_smoothing(covariance, 8), ARRAY, 2)
    np.testing.assert_allclose(result.angles, truth, atol=0.01)


@pytest.mark.parametrize(
    ("positions", "angles", "powers"),
    [
        (np.array([0, 0.5, 1.3, 2, 2.4, 3.5, 4.1, 5]), [-30.0, -21.0, 14.0], [0.6, 0.6, 2]),
        (CIRCLE.positions, [[50.0, 40.0], [85.0, 45.0]], [2, 1]),
    ],
)
def test_ml_on_other_geometries(positions, angles, powers):
    angles, noise = np.array(angles), np.array([1, 5, 2, 1, 9, 1, 3, 20.0])
    covariances = reference.sampled(exact(positions, angles, powers, noise), 1500)
    result = jaxdoa.estimate(covariances, jaxdoa.SensorArray(positions), len(angles), "ml")
    bound = reference.slepian_bangs(positions, angles, np.diag(powers), noise, 500, "uncorrelated")
    assert result.ok.mean() > 0.99
    assert reference.rmse(result.angles, angles) == pytest.approx(
        np.sqrt(bound.diagonal().mean()), rel=0.07
    )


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
    shapes = jax.eval_shape(lambda cov: jaxdoa.estimate(cov, ARRAY, 2), np.zeros((0, 8, 8)))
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
