"""The spaces of directions: a line's sines, a ring, the sphere, a disc and a manifold's box.

A point has K coordinates on its first axis, then any others: ``(K, C, B)`` for C candidates in
each of B trials. Its direction has D parts, and the phases in turns are ``positions @ direction``.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.arrays.responses import TURN, Frame
from jaxdoa.linalg.fusion import fusion_barrier
from jaxdoa.linalg.phasor import phase, phasor
from jaxdoa.linalg.small import abs2, epsilon, identity, paired

MAX_STD = 3.0  # Degrees. An error of 8 is then rare, and that is what "ok" promises.
_OVERHEAD = 80.0  # Degrees of elevation, above which an azimuth is worth a sixth of its angle.
_IN_PLANE = 0.01  # The sine of a height above a flat array, which it can hardly tell from none.
_OFF_CENTRE = 1e-12  # Gives the centre of a disc an azimuth.
_NUDGE, _SQUARED_RIM = 1e-4, 0.9999  # So near to a disc's edges, a point was put there and rounded.
_AT_POLE = math.radians(89.99)  # Likewise for a pole.
_STDS_IN_A_RANGE = 10  # A range or a slowness is imprecise if its limits hold fewer errors.
_ROUNDING = 8  # Machine epsilons, by which a whole turn can come out short.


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

    def point(self, degrees: Array) -> Array:
        """The inverse of `degrees`."""
        return jnp.sin(jnp.deg2rad(degrees))

    def degrees_per_step(self, point: Array) -> Array:
        """How fast each angle moves with its step."""
        return math.degrees(1) / jnp.sqrt(jnp.maximum(1 - point * point, 0))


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
        return is_arc(self.low, self.high) & ((point <= self.low) | (point >= self.high))

    def is_on_rim(self, point: Array) -> Array:
        """Which points have directions beyond them that are not searched."""
        return self.is_pinned(point)[0]

    def degrees(self, point: Array) -> Array:
        """Azimuths in [0, 360)."""
        return wrapped_degrees(point)

    def point(self, degrees: Array) -> Array:
        """The inverse of `degrees`."""
        return jnp.deg2rad(degrees)

    def degrees_per_step(self, point: Array) -> Array:
        """How fast each angle moves with its step."""
        return jnp.full_like(point, math.degrees(1))


class Sphere(NamedTuple):
    """The coordinates are azimuth and elevation in radians.

    Steps are taken in the tangent plane, so the zenith is a point like any other.
    """

    azimuths: Ring
    low: Array
    high: Array
    normal: Array  # (3,) the side of a flat array that is searched; zero to search both

    @property
    def is_level(self) -> Array:
        """Whether the array is flat, and faces upwards."""
        return self.normal[2] == 1

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives, eastwards and upwards."""
        around, up = fusion_barrier(phasor(point / TURN))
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
        x, y, z = fusion_barrier((x, y, z))
        angles = phase(paired(x, jnp.sqrt(x * x + y * y)), paired(y, z))
        azimuth = _clip_azimuth(angles[0], self.azimuths.low, self.azimuths.high)
        return paired(azimuth, jnp.clip(angles[1], self.low, self.high))

    def is_pinned(self, point: Array) -> Array:
        """Which coordinates are at the sector's edge."""
        at_end = (point[1:] <= self.low) | (point[1:] >= self.high)
        return jnp.concatenate([self.azimuths.is_pinned(point[:1]), at_end])

    def is_on_rim(self, point: Array) -> Array:
        """Which points are at the sector's edge, or in the plane of a flat array."""
        in_plane = self.normal.any() & (self.height(self.frame(point).direction) < _IN_PLANE)
        return self.is_pinned(point).any(0) | in_plane

    def degrees(self, point: Array) -> Array:
        """Azimuths in [0, 360), and elevations."""
        elevation = jnp.rad2deg(point[1:])
        rounding = lax.stop_gradient(jnp.clip(elevation, -90, 90) - elevation)
        return jnp.concatenate([wrapped_degrees(point[:1]), elevation + rounding])

    def point(self, degrees: Array) -> Array:
        """The inverse of `degrees`."""
        return jnp.deg2rad(degrees)

    def degrees_per_step(self, point: Array) -> Array:
        """How fast each angle moves with its step."""
        return math.degrees(1) / paired(abs(jnp.cos(point[1])), jnp.ones_like(point[1]))


class Box(NamedTuple):
    """The coordinates are a manifold's parameters, in their ``units``."""

    low: Array  # (K,)
    high: Array
    units: Array
    is_round: Array

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives."""
        eye = identity(len(point)).reshape(len(point), len(point), *[1] * (point.ndim - 1))
        return Frame(
            point, jnp.broadcast_to(eye.astype(point.dtype), eye.shape[:1] + point.shape), None
        )

    def move(self, point: Array, step: Array) -> Array:
        """Take a step, and stop at a limit or go round."""
        low, high, _, is_round = self._like(point)
        moved = point + step
        turns = jnp.where(is_round, jnp.floor((moved - low) / (high - low)), 0)
        return jnp.clip(moved - turns * (high - low), low, high)

    def is_pinned(self, point: Array) -> Array:
        """Which coordinates are at a limit."""
        low, high, _, is_round = self._like(point)
        return ~is_round & ((point <= low) | (point >= high))

    def is_on_rim(self, point: Array) -> Array:
        """Which points have directions beyond them that are not searched."""
        return self.is_pinned(point).any(0)

    def degrees(self, point: Array) -> Array:
        """The parameters."""
        return point * self._like(point).units

    def point(self, degrees: Array) -> Array:
        """The inverse of `degrees`."""
        return degrees / self._like(degrees).units

    def degrees_per_step(self, point: Array) -> Array:
        """How fast each parameter moves with its step."""
        return self.degrees(jnp.ones_like(point))

    def shortest(self, apart: Array) -> Array:
        """A difference of points, taken the short way round."""
        low, high, _, is_round = self._like(apart)
        return apart - jnp.where(is_round, jnp.round(apart / (high - low)), 0) * (high - low)

    def _like(self, point: Array) -> "Box":
        return Box(*(lax.expand_dims(field, range(1, point.ndim)) for field in self))


class Disc(NamedTuple):
    """The coordinates are a horizontal slowness, east and north, over the largest searched."""

    azimuths: Ring

    def frame(self, point: Array) -> Frame:
        """The direction and its derivatives, across the radius and along it."""
        length = jnp.sqrt(abs2(point[0] + _OFF_CENTRE) + abs2(point[1]))
        x, y = lax.stop_gradient(paired(point[0] + _OFF_CENTRE, point[1]) / length[None])
        return Frame(point, jnp.stack([paired(-y, x), paired(x, y)]), None)

    def move(self, point: Array, step: Array) -> Array:
        """Take a step, and stop at the rim or the sector's edge."""
        tangents = self.frame(point).tangents
        x, y = point + tangents[0] * step[:1] + tangents[1] * step[1:]
        azimuth = self.azimuths.move(phase(x, y), jnp.zeros_like(x))
        return self.point(paired(jnp.rad2deg(azimuth), jnp.minimum(jnp.sqrt(x * x + y * y), 1)))

    def is_pinned(self, point: Array) -> Array:
        """Which steps would leave the sector or the disc."""
        azimuth = phase(*point)
        nudged = (self.azimuths.move(azimuth, jnp.full_like(azimuth, x)) for x in (-_NUDGE, _NUDGE))
        at_edge = functools.reduce(jnp.logical_or, map(self.azimuths.is_pinned, nudged))
        return paired(at_edge, abs2(point[0]) + abs2(point[1]) > _SQUARED_RIM)

    def is_on_rim(self, point: Array) -> Array:
        """Which points have slownesses beyond them that are not searched."""
        return self.is_pinned(point).any(0)

    def degrees(self, point: Array) -> Array:
        """The azimuth, and the slowness as a share of the largest."""
        return jnp.stack([wrapped_degrees(jnp.arctan2(point[1], point[0])), jnp.hypot(*point)])

    def point(self, degrees: Array) -> Array:
        """The inverse of `degrees`."""
        around = phasor(degrees[0] / 360)
        return degrees[1:] * paired(around.real, around.imag)

    def degrees_per_step(self, point: Array) -> Array:
        """How fast each moves with a step across the radius, and with one along it."""
        return paired(math.degrees(1) / jnp.hypot(*point), jnp.ones_like(point[0]))


Chart = Line | Ring | Sphere | Box | Disc


def is_on_edge(chart: Chart, points: Array) -> Array:
    """Whether any of the points ``(K, L, B)`` is held at a limit that the search set.

    The poles, and the plane of a flat array, are no such limits: nothing lies beyond them.
    """
    is_pinned = chart.is_pinned(points)
    if isinstance(chart, Sphere):
        is_at_horizon = chart.is_level & (points[1] <= 0)
        is_natural = is_at_horizon | (abs(points[1]) > _AT_POLE)
        is_pinned = paired(is_pinned[0], is_pinned[1] & ~is_natural)
    elif isinstance(chart, Line):
        is_pinned &= abs(points) < 1
    return is_pinned.any((0, 1))


def is_imprecise(chart: Chart, points: Array, std: Array) -> Array:
    """Whether any standard error ``(K, L, B)`` is above 3 degrees on the sky.

    A parameter that is not an angle may be a tenth of its range.
    """
    limit = jnp.full_like(std, MAX_STD)
    if isinstance(chart, Sphere):
        limit = chart.degrees_per_step(points) * math.radians(MAX_STD)
    elif isinstance(chart, (Box, Disc)):
        spans = (
            (chart.units * (chart.high - chart.low))[1:] if isinstance(chart, Box) else np.ones(1)
        )
        most = spans[:, None, None] / _STDS_IN_A_RANGE
        limit = limit.at[1:].set(jnp.broadcast_to(most, limit[1:].shape))
    return ~(std <= limit).all((0, 1))


def has_precise_azimuths(angles: Any, std: Any) -> Any:
    """`is_imprecise` turned round for a level array's ``(..., L, 2)``, whatever the elevations.

    Overhead there is no azimuth to speak of, and it is the elevation that must be precise.
    """
    is_overhead = (angles[..., 1] > _OVERHEAD) & (std[..., 1] <= MAX_STD)
    is_overhead &= std[..., 0] * (90 - angles[..., 1]) <= math.degrees(MAX_STD)
    return ((std[..., 0] <= MAX_STD) | is_overhead).all(-1)


def separation(chart: Chart, first: Array, second: Array) -> Array:
    """The squared distance between directions ``(D, ...)``."""
    apart = first - second
    squares = abs2(chart.shortest(apart) if isinstance(chart, Box) else apart)
    return functools.reduce(jnp.add, squares)


def wrapped_degrees(azimuth: Array) -> Array:
    """Radians to degrees in [0, 360)."""
    degrees = jnp.rad2deg(azimuth) % 360
    # A hair below zero rounds to 360.
    return jnp.where(degrees >= 360, degrees - 360, degrees)


def is_arc(low: Array, high: Array) -> Array:
    """Whether azimuths stop short of the whole circle."""
    return high - low < TURN * (1 - _ROUNDING * epsilon(low))


def _clip_azimuth(azimuth: Array, low: Array, high: Array) -> Array:
    nearest = azimuth - TURN * jnp.round((azimuth - (low + high) / 2) / TURN)
    return jnp.clip(nearest, low, high)
