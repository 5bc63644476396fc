"""The null spectrum ``‖Π W a‖²``: on a grid, and with its derivatives at single points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import HIGHEST, abs2, reject, scaled, total
from jaxdoa.search.charts import TURN, Chart
from jaxdoa.subspace.fit import Subspace


class Expansion(NamedTuple):
    """The null spectrum around points, to second order in a chart's steps."""

    depth: Array  # (C, B)
    slope: Array  # (K, C, B)
    curvature: Array  # (K, K, C, B)
    gauss_newton: Array  # (K, K, C, B), the part of the curvature that is never negative
    radial: Array  # (C, B), the slope if the direction could shrink


class Narrowband(NamedTuple):
    """The null spectra of a batch of trials."""

    positions: Array
    subspace: Subspace

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives at ``points (K, C, B)``."""
        return expand(chart, self.positions, self.subspace, points)


def normalized(subspace: Subspace) -> Subspace:
    """Rescale the weights so that the null spectrum's mean over random phases is one."""

    @kernel
    def mean_level(basis: Array, weights: Array) -> Array:
        return total(abs2(weights) * (1 - total(abs2(basis).swapaxes(0, 1))))

    level = jnp.maximum(mean_level(subspace.basis, subspace.weights), 1e-30)
    return subspace._replace(weights=subspace.weights / jnp.sqrt(level)[None])


def phases(positions: Array, direction: Array) -> Array:
    """``(M, D) @ (D, ...)``, in turns."""
    columns = lax.expand_dims(positions, range(2, direction.ndim + 1))
    first, *others = (columns[:, axis] * direction[axis][None] for axis in range(len(direction)))
    return sum(others, first)


def sample_by_projection(steering: Array, subspace: Subspace) -> Array:
    """``(G, B)`` values for steering vectors ``(M, G)``, as ``‖W a‖² - ‖Uᴴ W a‖²``."""
    size, count, trials = subspace.basis.shape
    weighted = scaled(subspace.basis, subspace.weights[:, None])
    # One real product gives the real and the imaginary parts of Uᴴ W a.
    x, y = weighted.real, weighted.imag
    parts = jnp.concatenate([jnp.concatenate([x, -y], 1), jnp.concatenate([y, x], 1)])
    table = jnp.concatenate([steering.real, steering.imag]).T
    inside = jnp.matmul(table, parts.reshape(2 * size, -1), precision=HIGHEST)
    inside = inside.reshape(-1, 2 * count, trials).swapaxes(0, 1)
    whole = abs2(subspace.weights).sum(0)
    return kernel(lambda inside, whole: whole[None] - total(abs2(inside)))(inside, whole)


def lag_sums(subspace: Subspace) -> Array:
    """The sums ``(M - 1, B)`` of the diagonals of ``W Π W`` above the main one."""
    weighted = kernel(scaled)(subspace.basis, subspace.weights[:, None])
    size = len(weighted)

    @kernel
    def correlate(weighted: Array, padded: Array) -> Array:
        def along(row: Array, start: Array | int) -> Array:
            later = lax.dynamic_slice_in_dim(padded, start, size - 1)
            return total((row[None] * later.conj()).swapaxes(0, 1))

        if size <= 16:
            first, *others = (along(weighted[row], row) for row in range(size - 1))
            return -sum(others, first)
        zero = jnp.zeros_like(weighted[1:, 0])
        return lax.fori_loop(0, size - 1, lambda row, sums: sums - along(weighted[row], row), zero)

    return correlate(weighted, jnp.pad(weighted[1:], ((0, size - 1), (0, 0), (0, 0))))


def lag_table(steering: Array) -> Array:
    """What `sample_by_lags` needs of a ULA's steering vectors: ``(G, 2M - 2)`` real numbers."""
    lags = steering[1:] * steering[:1].conj()
    return 2 * jnp.concatenate([lags.real, -lags.imag]).T


def sample_by_lags(table: Array, subspace: Subspace) -> Array:
    """``(G, B)`` values for a ULA, whose normalised spectrum is a short Fourier series."""
    sums = lag_sums(subspace)
    return 1 + jnp.matmul(table, jnp.concatenate([sums.real, sums.imag]), precision=HIGHEST)


def expand(chart: Chart, positions: Array, subspace: Subspace, points: Array) -> Expansion:
    """Work from the residual ``Π W a`` itself, which stays accurate however deep the null."""
    size, (angles, count, trials) = len(positions), points.shape
    frame = chart.frame(points)
    rates = jnp.stack([TURN * phases(positions, tangent) for tangent in frame.tangents], 1)
    bend = None if frame.bend is None else TURN * phases(positions, frame.bend)

    @kernel
    def steer(direction: Array, positions: Array, weights: Array) -> Array:
        return scaled(phasor(phases(positions, direction)), weights[:, None])

    vectors = steer(frame.direction, positions, subspace.weights)
    columns = jnp.concatenate([vectors[:, None], scaled(vectors[:, None], rates)], axis=1)
    residuals = reject(subspace.basis, columns.reshape(size, -1, trials))
    residuals = residuals.reshape(size, angles + 1, count, trials)
    return _sum_over_sensors(vectors, residuals, rates, bend)


@kernel
def _sum_over_sensors(
    vectors: Array, residuals: Array, rates: Array, bend: Array | None
) -> Expansion:
    residual, moved = residuals[:, 0], residuals[:, 1:]
    overlap = residual.conj() * vectors
    gauss_newton = 2 * total((moved[:, :, None].conj() * moved[:, None]).real)
    second = -2 * total(rates[:, :, None] * rates[:, None] * overlap.real[:, None, None])
    radial = jnp.zeros_like(second[0, 0]) if bend is None else 2 * total(bend * overlap.imag)
    second += jnp.eye(len(second), dtype=second.dtype)[:, :, None, None] * radial[None, None]
    slope = -2 * total((residual[:, None].conj() * moved).imag)
    return Expansion(total(abs2(residual)), slope, gauss_newton + second, gauss_newton, radial)
