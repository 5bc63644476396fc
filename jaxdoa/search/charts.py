"""The three spaces of directions: a line's sines, a ring of azimuths, and the sphere.

A point has K coordinates on its first axis, then any others: ``(K, C, B)`` for C candidates in
each of B trials. Its direction has D parts, and the phases in turns are ``positions @ direction``.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import epsilon

TURN = 2 * math.pi


class Frame(NamedTuple):
    """A small step s from a point leads to ``direction + tangents·s - bend·|s|²/2``."""

    direction: Array  # (D, ...)
    tangents: Array  # (K, D, ...)
    bend: Array | None  # (D, ...)


class Line(NamedTuple):
    """The coordinate is the sine of the angle from broadside."""

    low: Array
    high: Array

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives."""
        return Frame(point, jnp.ones_like(point)[None], None)

    def move(self, point: Array, step: Array) -> Array:
        """Take a step, and stop at the sector's edge."""
        return jnp.clip(point + step, self.low, self.high)

    def is_pinned(self, point: Array) -> Array:
        """Which coordinates are at the sector's edge."""
        return (point <= self.low) | (point >= self.high)

    def is_on_rim(self, point: Array) -> Array:
        """Which points have directions beyond them that are not searched, or not real."""
        return self.is_pinned(point)[0]

    def degrees(self, point: Array) -> Array:
        """The angles that users see. At ±90 degrees their derivative is taken as zero."""
        is_inside = abs(point) < 1
        angle = jnp.rad2deg(jnp.arcsin(jnp.where(is_inside, point, 0)))
        return jnp.where(is_inside, angle, 90 * jnp.sign(point))


class Ring(NamedTuple):
    """The coordinate is the azimuth in radians, at one elevation."""

    low: Array
    high: Array
    elevation: Array

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives."""
        flat = phasor(point[0] / TURN) * jnp.cos(self.elevation)
        zero = jnp.zeros_like(point[0])
        direction = jnp.stack([flat.real, flat.imag, zero + jnp.sin(self.elevation)])
        tangent = jnp.stack([-flat.imag, flat.real, zero])
        return Frame(direction, tangent[None], jnp.stack([flat.real, flat.imag, zero]))

    def move(self, point: Array, step: Array) -> Array:
        """Take a step, and stop at the sector's edge."""
        return _clip_azimuth(point + step, self.low, self.high)

    def is_pinned(self, point: Array) -> Array:
        """Which coordinates are at the sector's edge."""
        return _is_arc(self.low, self.high) & ((point <= self.low) | (point >= self.high))

    def is_on_rim(self, point: Array) -> Array:
        """Which points have directions beyond them that are not searched."""
        return self.is_pinned(point)[0]

    def degrees(self, point: Array) -> Array:
        """Azimuths in [0, 360)."""
        return wrapped_degrees(point)


class Sphere(NamedTuple):
    """The coordinates are azimuth and elevation in radians.

    Steps are taken in the tangent plane, so the zenith is a point like any other.
    """

    azimuths: Ring
    low: Array
    high: Array
    normal: Array  # (3,) the side of a flat array that is searched; zero to search both

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives, eastwards and upwards."""
        around, up = phasor(point / TURN)
        direction = jnp.stack([up.real * around.real, up.real * around.imag, up.imag])
        east = jnp.stack([-around.imag, around.real, jnp.zeros_like(up.real)])
        north = jnp.stack([-up.imag * around.real, -up.imag * around.imag, up.real])
        return Frame(direction, jnp.stack([east, north]), direction)

    def height(self, direction: Array) -> Array:
        """How far a direction is in front of a flat array."""
        return sum(
            (self.normal[axis] * direction[axis] for axis in range(3)),
            jnp.zeros((), self.low.dtype),
        )

    def move(self, point: Array, step: Array) -> Array:
        """Take a step, mirror it to the front of a flat array, and stop at the sector's edge."""
        direction, tangents, _ = self.frame(point)
        direction += tangents[0] * step[:1] + tangents[1] * step[1:]
        behind = 2 * jnp.minimum(self.height(direction), 0)
        x, y, z = (direction[axis] - behind * self.normal[axis] for axis in range(3))
        azimuth = _clip_azimuth(jnp.arctan2(y, x), self.azimuths.low, self.azimuths.high)
        return jnp.stack([azimuth, jnp.clip(jnp.arctan2(z, jnp.hypot(x, y)), self.low, self.high)])

    def is_pinned(self, point: Array) -> Array:
        """Which coordinates are at the sector's edge."""
        at_end = (point[1:] <= self.low) | (point[1:] >= self.high)
        return jnp.concatenate([self.azimuths.is_pinned(point[:1]), at_end])

    def is_on_rim(self, point: Array) -> Array:
        """Which points are at the sector's edge, or in the plane of a flat array."""
        in_plane = self.normal.any() & (self.height(self.frame(point).direction) < 0.01)
        return self.is_pinned(point).any(0) | in_plane

    def degrees(self, point: Array) -> Array:
        """Azimuths in [0, 360), and elevations."""
        elevation = jnp.rad2deg(point[1:])
        rounding = lax.stop_gradient(jnp.clip(elevation, -90, 90) - elevation)
        return jnp.concatenate([wrapped_degrees(point[:1]), elevation + rounding])


Chart = Line | Ring | Sphere


def wrapped_degrees(azimuth: Array) -> Array:
    """Radians to degrees in [0, 360)."""
    degrees = jnp.rad2deg(azimuth) % 360
    # A hair below zero rounds to 360.
    return jnp.where(degrees >= 360, degrees - 360, degrees)


def _is_arc(low: Array, high: Array) -> Array:
    return high - low < TURN * (1 - 8 * epsilon(low))


def _clip_azimuth(azimuth: Array, low: Array, high: Array) -> Array:
    nearest = azimuth - TURN * jnp.round((azimuth - (low + high) / 2) / TURN)
    return jnp.clip(nearest, low, high)
