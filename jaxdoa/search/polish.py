"""Newton's method, from points near minima of the null spectrum to the minima themselves."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.small import abs2, epsilon, select
from jaxdoa.search.charts import Chart
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.spectrum import Expansion
from jaxdoa.subspace.fit import Subspace

_MAX_STEPS = 48
_MAX_GAIN_PAST_HORIZON = 0.02


class Spectrum(Protocol):
    """A pytree whose minima are sought."""

    @property
    def subspace(self) -> Subspace:
        """Normalised, with trials or bins last."""

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives at ``points (K, C, B)``."""


class Minima(NamedTuple):
    """C candidates in each trial."""

    points: Array  # (K, C, B)
    depth: Array  # (C, B), 0 at a perfect null and about 1 far from any source
    is_peak: Array  # (C, B), false on a slope that leads out of the sector
    flattest: Array  # (K, C, B), the unit step along which a twin could hide


def phase_tolerance(like: Array) -> float:
    """The step, in turns across the aperture, after which Newton's method has converged."""
    return 1e-3 if epsilon(like) > 1e-10 else 1e-6


def noise_allowance(depth: Array, subspace: Subspace, most: float = 0.01) -> Array:
    """How much the null spectrum can rise from a minimum of this depth within the noise.

    The depth of a source's null has about 2(M - L) degrees of freedom and its shift has one, so
    this is a generous F-test that needs no knowledge of the SNR.
    """
    size, count, _ = subspace.basis.shape
    return jnp.minimum(10 / (size - count) * depth, most) + (100 * epsilon(depth)) ** 2


def polish(mesh: Mesh, spectrum: Spectrum, starts: Array, runs: Array) -> Minima:
    """Descend from ``starts`` where ``runs``. Each stops by itself, whatever the others do."""
    tolerance = phase_tolerance(starts) / mesh.aperture

    class State(NamedTuple):
        minima: Minima
        last_step: Array
        radius: Array
        runs: Array
        steps: Array

    def descend(state: State) -> State:
        points = state.minima.points
        local = spectrum.expand(mesh.chart, points)
        newton, flattest = _newton_step(local.slope, local.curvature, state.radius)
        has_turned = (newton * state.last_step).sum(0) < 0
        radius = jnp.where(has_turned, state.radius / 2, state.radius)
        step = jnp.clip(newton, -radius[None], radius[None])
        moved = mesh.chart.move(points, step)
        travel = abs2(mesh.chart.frame(moved).direction - mesh.chart.frame(points).direction)
        has_arrived = travel.sum(0) < tolerance**2

        gain = _gain_left(local)
        floor = jnp.maximum(local.depth - gain, 0)
        # The expansion is from before the last step, which has taken some of that gain.
        taken = jnp.trace(local.gauss_newton) * tolerance**2
        stops_short = gain > noise_allowance(floor, spectrum.subspace) + taken
        stops_short |= _gain_past_horizon(local) > _MAX_GAIN_PAST_HORIZON
        on_rim = mesh.chart.is_on_rim(moved)
        is_peak = has_arrived & ~(on_rim & stops_short)
        minima = Minima(
            moved, jnp.where(on_rim & stops_short, local.depth, floor), is_peak, flattest
        )
        minima = select(state.runs, minima, state.minima)
        return State(minima, step, radius, state.runs & ~has_arrived, state.steps + 1)

    zero = jnp.zeros_like(starts)
    unseen = Minima(starts, zero[0] + jnp.inf, jnp.zeros_like(runs), zero)
    start = State(unseen, zero, zero[0] + mesh.step, runs, jnp.int32(0))
    return lax.while_loop(lambda s: s.runs.any() & (s.steps < _MAX_STEPS), descend, start).minima


def differentiable(chart: Chart, spectrum: Spectrum, points: Array) -> Array:
    """Give minima the derivative that follows from their slope staying zero."""
    shape = points.shape

    def slope(flat: Array, given: tuple[Chart, Spectrum]) -> Array:
        points = flat.reshape(shape)
        values = jnp.where(given[0].is_pinned(points), 0, given[1].expand(given[0], points).slope)
        return values.reshape(flat.shape)

    flat = points.reshape(len(points), -1)
    return implicit_solution(slope, flat, (chart, spectrum)).reshape(shape)


def _newton_step(slope: Array, curvature: Array, radius: Array) -> tuple[Array, Array]:
    """Along each principal axis: Newton's step, or a full one downhill where it curves down."""

    def along(slope: Array, curvature: Array) -> Array:
        is_near = abs(slope) < 2 * radius * curvature
        return jnp.where(is_near, -slope / curvature, jnp.where(slope > 0, -radius, radius))

    if len(slope) == 1:
        return along(slope[0], curvature[0, 0])[None], jnp.ones_like(slope)
    half_difference, cross = (curvature[0, 0] - curvature[1, 1]) / 2, curvature[0, 1]
    mean, spread = (curvature[0, 0] + curvature[1, 1]) / 2, jnp.hypot(half_difference, cross)
    tilt = jnp.arctan2(cross, half_difference) / 2
    steepest = jnp.stack([jnp.cos(tilt), jnp.sin(tilt)])
    flattest = jnp.stack([-steepest[1], steepest[0]])
    steep_step = along((slope * steepest).sum(0), mean + spread)
    flat_step = along((slope * flattest).sum(0), mean - spread)
    return steepest * steep_step[None] + flattest * flat_step[None], flattest


def _gain_past_horizon(local: Expansion) -> Array:
    """A flat array's spectrum is level at the horizon even on the skirt of an alias beyond it."""
    if len(local.slope) == 1:
        return jnp.zeros_like(local.depth)
    stiffness = local.gauss_newton[0, 0] + local.gauss_newton[1, 1]
    return abs2(local.radial) / (2 * stiffness + 1e-30)


def _gain_left(local: Expansion) -> Array:
    """How much deeper the null gets at the Gauss-Newton minimum, wherever that lies."""
    slope, matrix = local.slope, local.gauss_newton
    if len(slope) == 1:
        return abs2(slope[0]) / (2 * matrix[0, 0] + 1e-30)
    ridge = 1e-5 * (matrix[0, 0] + matrix[1, 1]) + 1e-15
    a, b, c = matrix[0, 0] + ridge, matrix[0, 1], matrix[1, 1] + ridge
    form = c * abs2(slope[0]) - 2 * b * slope[0] * slope[1] + a * abs2(slope[1])
    return form / (2 * (a * c - b * b))
