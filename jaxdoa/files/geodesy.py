"""From latitude and longitude to metres."""

import numpy as np

# The WGS 84 ellipsoid.
_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563


def local_positions(origin: object, places: np.ndarray) -> np.ndarray:
    """Rows of latitude, longitude and height as east, north and up from their middle.

    Up is the height alone: waves follow the ground, and so do not see it curve.
    """
    if not ((abs(places[:, 0]) <= 90) & (abs(places[:, 1]) <= 360)).all():
        raise ValueError(
            f"{origin} has a latitude beyond ±90 or a longitude beyond ±360; are they swapped?"
        )
    latitude, longitude = np.deg2rad(places[:, :2]).T
    squared = _FLATTENING * (2 - _FLATTENING)
    around = np.cos(latitude) * np.exp(1j * longitude)
    normals = np.column_stack([around.real, around.imag, np.sin(latitude)])
    points = _RADIUS * normals * [1, 1, 1 - squared] / np.sqrt(1 - squared * normals[:, 2:] ** 2)
    up = normals.mean(0) / np.linalg.norm(normals.mean(0))
    east = np.cross([0, 0, 1], up)
    east /= np.linalg.norm(east)
    offsets = points - points.mean(0)
    return np.column_stack(
        [offsets @ east, offsets @ np.cross(up, east), places[:, 2] - places[:, 2].mean()]
    )
