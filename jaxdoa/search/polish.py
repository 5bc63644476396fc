"""Newton's method, from points near minima of the null spectrum to the minima themselves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import fusion_barrier, grouped, on_lanes
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    diagonal,
    epsilon,
    first_minimum,
    indices,
    matvec,
    paired,
    select,
    total,
)
from jaxdoa.search.charts import Chart, Disc, Sphere, separation
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.spectrum import Expansion, Spectrum

_MAX_STEPS = 48  # A few suffice near a minimum; the rest walk down a long slope.
_MAX_GAIN_PAST_HORIZON = 0.02  # A null that is so much deeper beyond the horizon lies there.
# In turns across the aperture. A step this short leaves an error of about its square.
_SINGLE_TOLERANCE, _DOUBLE_TOLERANCE = 1e-3, 1e-6
SAME_PHASE = 5  # Tolerances. Two descents that end this close have found one steering vector.
_NOISE_QUANTILE = 10  # Of the F-test in `noise_allowance`.
# Its ceilings. The loose one is for aliases, since a missed alias is a wrong angle that is ok.
STRICT_RISE, LOOSE_RISE = 0.01, 0.1
_ROUNDING = 100  # Machine epsilons in the length of a null's residual.
_BEHIND_ALL_PEAKS = 1e3  # Far above any value of a null spectrum.
# Of the curvature. They keep a step finite along an axis that the array cannot see.
_PLANE_RIDGE, _RIDGE = 1e-5, 1e-6


class Minima(NamedTuple):
    """C candidates in each trial. They are one array, so that one kernel moves them all."""

    rows: Array  # (2K + 3, C, B)

    @classmethod
    def of(
        cls, points: Array, flattest: Array, null_value: Array, is_peak: Array, has_alias: Array
    ) -> "Minima":
        """From the parts below."""
        flags = (flag.astype(null_value.dtype)[None] for flag in (is_peak, has_alias))
        return cls(jnp.concatenate([points, flattest, null_value[None], *flags]))

    @classmethod
    def none(cls, angles: int, count: int, like: Array) -> "Minima":
        """Empty places, in as many trials as ``like`` has."""
        column = np.array([0] * 2 * angles + [np.inf, 0, 0], like.dtype)[:, None, None]
        return cls(jnp.broadcast_to(column, (len(column), count, like.shape[-1])))

    @property
    def points(self) -> Array:
        """``(K, C, B)``."""
        return self.rows[: len(self.rows) // 2 - 1]

    @property
    def flattest(self) -> Array:
        """``(K, C, B)``, the unit step along which a second source could hide."""
        return self.rows[len(self.rows) // 2 - 1 : -3]

    @property
    def null_value(self) -> Array:
        """``(C, B)``, of the null spectrum: 0 at a perfect null and about 1 far from any source."""
        return self.rows[-3]

    @property
    def is_peak(self) -> Array:
        """``(C, B)``, false on a slope that leads out of the sector."""
        return self.rows[-2] > 0

    @property
    def has_alias(self) -> Array:
        """``(C, B)``, whether another direction was found to have the same steering vector."""
        return self.rows[-1] > 0

    @property
    def sort_key(self) -> Array:
        """``(C, B)``, which puts peaks first, and the deepest of them first."""
        return jnp.where(self.is_peak, self.null_value, self.null_value + _BEHIND_ALL_PEAKS)

    def first(self, count: int) -> "Minima":
        """The leading candidates."""
        return Minima(self.rows[:, :count])


class _Iterate(NamedTuple):
    """Where each candidate's descent stands."""

    minima: Minima
    last_step: Array  # (K, C, B)
    radius: Array  # (C, B), of the trust region
    runs: Array  # (C, B): one until it has converged, and then zero

    def packed(self) -> list[Array]:
        """As the loop carries it: one array on a CPU, so that one kernel updates it all."""
        rows = [*self.minima.rows, *self.last_step, self.radius, self.runs]
        return grouped([row[None] for row in rows], 0)

    @classmethod
    def unpacked(cls, parts: list[Array], angles: int) -> "_Iterate":
        """The inverse of `packed`, for K ``angles``."""
        rows = jnp.concatenate(parts)
        return cls(Minima(rows[: -2 - angles]), rows[-2 - angles : -2], rows[-2], rows[-1])

    @staticmethod
    def any_runs(parts: list[Array]) -> Array:
        """Without unpacking the rest."""
        return (parts[-1][-1] > 0).any()


def phase_tolerance(like: Array) -> float:
    """The step, in turns across the aperture, after which Newton's method has converged."""
    return _DOUBLE_TOLERANCE if epsilon(like) <= np.finfo(float).eps else _SINGLE_TOLERANCE


def noise_allowance(null_value: Array, noise_dimension: int, most: float = STRICT_RISE) -> Array:
    """How much the null spectrum can rise from a minimum of this depth within the noise.

    The depth of a source's null has about 2(M - L) degrees of freedom and its shift has one, so
    this is a generous F-test that needs no knowledge of the SNR.
    """
    rounding = (_ROUNDING * epsilon(null_value)) ** 2
    return jnp.minimum(_NOISE_QUANTILE / noise_dimension * null_value, most) + rounding


def polish(mesh: Mesh, spectrum: Spectrum, starts: Array, runs: Array) -> Minima:
    """Descend from ``starts`` where ``runs``. Each stops by itself, whatever the others do."""
    angles = len(starts)
    tolerance = phase_tolerance(starts) / mesh.aperture

    def descend(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        steps, old = loop[0], _Iterate.unpacked(loop[1], angles)
        points, radius, runs = old.minima.points, old.radius, old.runs > 0
        local = spectrum.expand(mesh.chart, points)
        newton, flattest = _newton_step(local, radius)
        radius = jnp.where(total(newton * old.last_step) < 0, radius / 2, radius)
        step = fusion_barrier(jnp.clip(newton, -radius[None], radius[None]))
        moved = mesh.chart.move(points, step)
        there, here = mesh.chart.frame(moved), mesh.chart.frame(points).direction
        has_arrived = separation(mesh.chart, there.direction, here) < tolerance**2
        if isinstance(mesh.chart, (Sphere, Disc)):  # Across a pole, the axes of a step turn round.
            step = total((there.tangents * (there.direction - here)[None]).swapaxes(0, 1))

        gain = _gain_left(local)
        floor = jnp.maximum(local.null_value - gain, 0)
        # The expansion is from before the last step, which has taken some of that gain.
        taken = total(diagonal(local.gauss_newton)) * tolerance**2
        stops_short = (
            gain > noise_allowance(floor, mesh.less_spare(spectrum.noise_dimension)) + taken
        )
        stops_short |= _gain_past_horizon(local) > _MAX_GAIN_PAST_HORIZON
        is_cut_off = mesh.chart.is_on_rim(moved) & stops_short
        null_value = jnp.where(is_cut_off, local.null_value, floor)
        minima = Minima.of(moved, flattest, null_value, has_arrived & ~is_cut_off, runs & False)
        new = _Iterate(minima, step, radius, (~has_arrived).astype(step.dtype)).packed()
        return steps + 1, on_lanes(select(runs, new, loop[1]))

    def goes_on(loop: tuple[Array, list[Array]]) -> Array:
        return (loop[0] < _MAX_STEPS) & _Iterate.any_runs(loop[1])

    unseen, zero = Minima.none(angles, starts.shape[1], starts).rows, jnp.zeros_like(starts)
    minima = Minima(jnp.concatenate([starts, unseen[angles:]]))
    first = _Iterate(minima, zero, zero[0] + mesh.step, runs.astype(zero.dtype))
    last = lax.while_loop(goes_on, descend, (jnp.int32(0), first.packed()))[1]
    return _Iterate.unpacked(last, angles).minima


def differentiable(chart: Chart, spectrum: Spectrum, points: Array) -> Array:
    """Give minima the derivative that follows from their slope staying zero."""
    shape = points.shape

    def slope(flat: Array, given: tuple[Chart, Spectrum]) -> Array:
        points = flat.reshape(shape)
        values = jnp.where(given[0].is_pinned(points), 0, given[1].expand(given[0], points).slope)
        return values.reshape(flat.shape)

    flat = points.reshape(len(points), -1)
    return implicit_solution(slope, flat, (chart, spectrum)).reshape(shape)


def _newton_step(local: Expansion, radius: Array) -> tuple[Array, Array]:
    """Along each principal axis: Newton's step, or a full one downhill where it curves down."""

    def along(slope: Array, curvature: Array) -> Array:
        is_near = abs(slope) < 2 * radius * curvature
        return jnp.where(is_near, -slope / curvature, jnp.where(slope > 0, -radius, radius))

    slope, curvature = local.slope, local.curvature
    if len(slope) == 1:
        return along(slope[0], curvature[0, 0])[None], jnp.ones_like(slope)
    if len(slope) > 2:  # With no closed form for the axes, Gauss-Newton stands in where it must.
        newton = _solve(curvature, slope)
        step = jnp.where(jnp.isfinite(newton), newton, _solve(local.gauss_newton, slope))
        flattest = indices(slope) == first_minimum(diagonal(curvature))[None]
        shortened = -jnp.nan_to_num(step / jnp.maximum(abs(step).max(0) / radius, 1)[None])
        return shortened, flattest.astype(slope.dtype)
    half_difference, cross = (curvature[0, 0] - curvature[1, 1]) / 2, curvature[0, 1]
    mean, spread = (
        (curvature[0, 0] + curvature[1, 1]) / 2,
        jnp.sqrt(abs2(half_difference) + abs2(cross)),
    )
    # Of the two expressions for the first principal axis, the one that does not cancel.
    major = abs(half_difference) + spread + 1e-15
    axis = jnp.where((half_difference >= 0)[None], paired(major, cross), paired(cross, major))
    steepest = fusion_barrier(axis / jnp.sqrt(abs2(major) + abs2(cross))[None])
    flattest = paired(-steepest[1], steepest[0])
    steep_step = along(total(slope * steepest), mean + spread)
    flat_step = along(total(slope * flattest), mean - spread)
    return steepest * steep_step[None] + flattest * flat_step[None], flattest


def _gain_past_horizon(local: Expansion) -> Array:
    """A flat array's spectrum is level at the horizon even on the skirt of an alias beyond it."""
    if len(local.slope) != 2:
        return jnp.zeros_like(local.null_value)
    stiffness = local.gauss_newton[0, 0] + local.gauss_newton[1, 1]
    return abs2(local.radial) / (2 * stiffness + 1e-30)


def _gain_left(local: Expansion) -> Array:
    """How much deeper the null gets at the Gauss-Newton minimum, wherever that lies."""
    slope, matrix = local.slope, local.gauss_newton
    if len(slope) == 1:
        return abs2(slope[0]) / (2 * matrix[0, 0] + 1e-30)
    if len(slope) > 2:
        return jnp.nan_to_num((slope * _solve(matrix, slope)).sum(0) / 2)
    ridge = _PLANE_RIDGE * (matrix[0, 0] + matrix[1, 1]) + 1e-15
    a, b, c = matrix[0, 0] + ridge, matrix[0, 1], matrix[1, 1] + ridge
    form = c * abs2(slope[0]) - 2 * b * slope[0] * slope[1] + a * abs2(slope[1])
    return form / (2 * (a * c - b * b))


def _solve(matrix: Array, slope: Array) -> Array:
    """``(K, K, C, B)`` into ``(K, C, B)``; NaN unless the matrix is definite."""
    flat = matrix.reshape(len(slope), len(slope), -1)
    inverse, log_determinant = invert(add_diagonal(flat, _RIDGE * diagonal(flat)))
    solved = matvec(inverse, slope.reshape(len(slope), -1)) + 0 * log_determinant[None]
    return solved.reshape(slope.shape)
