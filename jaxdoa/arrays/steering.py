"""Steering vectors of any array, from users' angles in degrees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.responses import Modelled, PlaneWaves, Response, in_precision, sensors_of
from jaxdoa.arrays.sensors import SensorArray, coordinates
from jaxdoa.checks import as_real
from jaxdoa.runtime.devices import namespace, own_transfers
from jaxdoa.shapes import Angles, Shaped

Sensors = SensorArray | Manifold

STEPS_IN_A_BEAM = 4  # A manifold's coordinates are in beamwidths, as a search expects.


@own_transfers()
def steering(
    array: Sensors, angles: Angles, *, elevation: float | None = None
) -> Shaped[Array, "... M L"]:
    """The steering matrix: ``exp(+2πj p·u)`` with u pointing at the source, or a `Manifold`'s.

    Args:
        array: A `SensorArray` or a `Manifold`.
        angles: Degrees: ``(..., L)`` for a line or with ``elevation``, otherwise ``(..., L, 2)``.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        ``(..., M, L)``, with a column for each source.

    >>> import jaxdoa
    >>> steering(jaxdoa.ula(3), [30.0]).imag.round(3).ravel().tolist()
    [0.0, 1.0, -0.0]
    """
    checked = checked_angles(array, angles, elevation)
    return _steering(response_of(array, is_centred=False), checked)


@jax.jit
def _steering(response: Response, angles: Array) -> Array:
    response = in_precision(response, angles.dtype)
    return jnp.moveaxis(response.vectors(toward(response, angles)), 0, -2)


def response_of(array: Sensors, is_centred: bool = True) -> Response:
    """The array as the kernels take it. Only a source's phase tells where the origin is."""
    if isinstance(array, Manifold):
        return Modelled(array.response, STEPS_IN_A_BEAM * np.array(array.steps))  # type: ignore[arg-type]
    return PlaneWaves(array.centred if is_centred else coordinates(array))


def toward(response: Response, angles: Array) -> Array:
    """The directions ``(D, ...)`` that a response takes, for `checked_angles`."""
    if isinstance(response := sensors_of(response), Modelled):
        return jnp.moveaxis(angles / jnp.broadcast_to(response.units, angles.shape), -1, 0)
    return jnp.moveaxis(directions(angles), -1, 0)


def listed_directions(response: Response, angles: Array, real: Any) -> tuple[Response, Array]:
    """The response in this precision, and ``(D, G)`` for `checked_angles` of any shape."""
    response = in_precision(response, real)
    return response, toward(response, angles.astype(real).reshape(-1, angles.shape[-1]))


def directions(angles: Array) -> Array:
    """``(..., 1)`` angles from broadside to their sines, or ``(..., 2)`` to unit vectors."""
    xp = namespace(angles)
    radians = xp.deg2rad(angles)
    if angles.shape[-1] == 1:
        return xp.sin(radians)
    azimuth, elevation = radians[..., 0], radians[..., 1]
    flat = xp.cos(elevation)
    return xp.stack([flat * xp.cos(azimuth), flat * xp.sin(azimuth), xp.sin(elevation)], -1)


def checked_angles(array: Sensors, angles: Any, elevation: float | None) -> Array:
    """Users' angles as ``(..., L, K)``, where K is 1 for a line and 2 for any other array."""
    values = as_real("angles", angles)
    check_elevation(check_sensors(array), elevation)
    xp = namespace(values, elevation)
    if array.is_linear:
        return xp.atleast_1d(values)[..., None]
    if elevation is not None:
        values = xp.atleast_1d(values)
        return xp.stack([values, xp.full_like(values, elevation)], axis=-1)
    if isinstance(array, Manifold):
        if values.ndim < 2 or values.shape[-1] != len(array.limits):
            raise ValueError(
                f"angles have shape {values.shape}; pass (..., L, {len(array.limits)})"
            )
    elif values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(
            f"angles have shape {values.shape}, but this array is not a line: pass (azimuth, "
            "elevation) pairs of shape (..., L, 2), or azimuths and an elevation"
        )
    return values


def check_elevation(array: Sensors, elevation: float | None) -> None:
    """Refuse an elevation for an array that has none."""
    if elevation is not None and isinstance(array, Manifold):
        raise ValueError("a manifold's limits say what is searched; leave out the elevation")
    if elevation is not None and array.is_linear:
        raise ValueError("a linear array has one angle, from broadside; leave out the elevation")


def check_sensors(array: Any) -> Sensors:
    """Refuse anything but a `SensorArray` or a `Manifold`."""
    return array if isinstance(array, Manifold) else check_array(array)


def check_array(array: Any) -> SensorArray:
    """Refuse anything but a `SensorArray`."""
    if isinstance(array, Manifold):
        raise ValueError("this needs the sensors' positions, which a Manifold does not have")
    if not isinstance(array, SensorArray):
        raise ValueError(
            f"array is a {type(array).__name__}; pass jaxdoa.ula(...), uca(...), ura(...) or "
            "SensorArray(positions)"
        )
    return array
