"""Arrays that are nearly a line or a plane, as people type them."""

import numpy as np
import pytest

import jaxdoa
from tests import reference


@pytest.mark.parametrize("digits", [3, 5])
@pytest.mark.parametrize("toward", [[25, 0], [70, 0], [40, 30]])
def test_a_line_whose_coordinates_were_rounded_is_a_line(toward, digits):
    axis = np.angle(reference.steering(0.01 * np.eye(3), np.array([toward])))[:, 0] / (0.02 * np.pi)
    array = jaxdoa.SensorArray(np.outer(reference.LINE, axis).round(digits))
    assert array.is_linear
    expected = reference.steering(reference.LINE, [35])[:, 0]
    found = np.asarray(jaxdoa.steering(array, [35.0]))[:, 0]
    assert abs(np.vdot(found, expected)) > 7.99


def test_a_line_that_is_rounded_further_gets_a_warning():
    with pytest.warns(UserWarning, match="one line"):
        jaxdoa.SensorArray(np.outer(reference.LINE, [0.9063, 0.4226]).round(2))


@pytest.mark.parametrize("tilt", [20, 51, 80])
def test_a_tilted_flat_array_says_that_it_has_a_mirror(tilt):
    x, y = jaxdoa.uca(8, 0.6).positions.T
    positions = np.column_stack([x, y * np.cos(np.deg2rad(tilt)), y * np.sin(np.deg2rad(tilt))])
    covariance = reference.exact(positions, np.array([[100.0, 0], [250, 60]]))
    with pytest.warns(jaxdoa.AliasingWarning, match="mirror"):
        jaxdoa.estimate(covariance, jaxdoa.SensorArray(positions), 2)


def board(length):
    """Upright and facing +x: a long row, and four antennas half a wavelength above it."""
    return np.array([(0, m / 2, 0) for m in range(length)] + [(0, m / 2, 0.5) for m in range(4)])


@pytest.mark.parametrize("length", [4, 24, 86])
def test_a_narrow_array_has_the_plane_that_fits_it(length):
    assert jaxdoa.SensorArray(board(length)).layout.normal == (1, 0, 0)
    lying = board(length)[:, [1, 2, 0]]
    assert jaxdoa.SensorArray(lying).layout.normal == (0, 0, 1)
    tilt = np.array([[1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]])
    np.testing.assert_allclose(jaxdoa.SensorArray(lying @ tilt).layout.normal, tilt[2], atol=1e-6)


@pytest.mark.lengthy
def test_an_upright_board_sees_below_the_horizon():
    covariance = reference.exact(board(24), np.array([[20.0, -10]]), noise=1)
    found = jaxdoa.estimate(covariance, jaxdoa.SensorArray(board(24)), 1, sector=(-60, 60))
    assert found.ok and reference.distance(found.angles[0], [20, -10]) < 0.01


def test_sensors_may_share_a_place(tmp_path):
    places = np.add.outer([0, 2], np.arange(4)).ravel() / 2
    covariance = reference.exact(places, [-20, 30])
    found = jaxdoa.estimate(covariance, jaxdoa.SensorArray(places), 2)
    assert found.ok and abs(found.angles - np.array([-20, 30])).max() < 0.01
    np.savetxt(tmp_path / "places.txt", places)
    with pytest.warns(UserWarning, match="sensors 2 and 4 .* share a place, as do 1 more"):
        np.testing.assert_array_equal(jaxdoa.io.load_positions(tmp_path / "places.txt"), places)
