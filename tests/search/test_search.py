"""Awkward places for a source, and sectors and grids of the user's."""

import warnings

import jax
import numpy as np
import pytest

import jaxdoa
from jaxdoa import Status
from tests import reference
from tests.reference import LINE, distance, exact

ARRAY, CIRCLE = jaxdoa.ula(8), jaxdoa.uca(8, 0.6)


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


def test_any_basis_of_a_span_gives_its_peaks_spectrum_and_noise():
    line, truth = jaxdoa.ula(8), np.array([-3.0, 6.0])
    vectors = reference.steering(line.positions, truth).astype("complex64")
    bases = np.stack(
        [vectors, 1e-20 * vectors @ [[1, 3j], [2, 1]], vectors[:, [0, 0]], np.nan * vectors]
    )
    subspace = jaxdoa.Subspace(bases.astype("complex64"), np.ones(8), 0)
    found = jax.device_get(jaxdoa.find_peaks(subspace, line))
    np.testing.assert_allclose(found.angles[:2], [truth] * 2, atol=1e-3)
    assert [jaxdoa.Status(x).name for x in found.status] == [
        "OK",
        "OK",
        "UNRESOLVED",
        "INVALID_INPUT",
    ]
    probe = reference.steering(line.positions, np.array([40.0]))
    null = np.linalg.norm(probe - vectors @ np.linalg.lstsq(vectors, probe)[0]) ** 2
    np.testing.assert_allclose(
        jaxdoa.music_spectrum(subspace, line, [40.0])[:2], 6 / null, rtol=1e-4
    )
    covariances = np.stack([vectors @ vectors.conj().T + np.eye(8)] * 4)
    np.testing.assert_allclose(jaxdoa.estimate_noise(covariances, subspace).noise[:2], 1, rtol=1e-3)
