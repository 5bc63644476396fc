"""Null spectra, whose minima are the sources: on a grid, and to second order at single points.

A grid is sampled by one real matrix product, which on a ULA is a short Fourier series. A point is
expanded from its steering vector's residual outside the signal subspace, since subtracting two
nearly equal powers would lose the digits of a deep null.
"""

import functools
import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.arrays.responses import (
    Frame,
    Local,
    PlaneWaves,
    Response,
    Whitened,
    form_at_sensors,
    sensors_of,
    whitened_covariance,
)
from jaxdoa.linalg import target
from jaxdoa.linalg.fusion import barrier_on_cpu, fusion_barrier, grouped, kernel
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    adjoint,
    epsilon,
    identity,
    matmul,
    pack_hermitian,
    product,
    project_out,
    row_powers,
    scaled,
    total,
    unpack_hermitian,
)
from jaxdoa.search.charts import Chart
from jaxdoa.search.mesh import in_blocks
from jaxdoa.subspace.fit import Subspace

_MAX_UNROLLED_BASIS = 64  # Entries. A larger one's autocorrelation takes too long to compile.
_SENSORS_FOR_A_TRIAL = 16  # With more, too few trials share the table of ``a aᴴ`` to repay it.


class Expansion(NamedTuple):
    """A null spectrum around points, to second order in a chart's steps."""

    null_value: Array  # (C, B)
    slope: Array  # (K, C, B)
    curvature: Array  # (K, K, C, B)
    gauss_newton: Array  # (K, K, C, B), the part of the curvature that is never negative
    radial: Array  # (C, B), the slope if the direction could shrink


class Spectrum(Protocol):
    """A pytree whose minima are sought: about 0 at a source, and about 1 far from any."""

    @property
    def noise_dimension(self) -> int:
        """How many dimensions hold only noise."""

    def sample(self, directions: Array) -> Array:
        """``(G, B)`` values for directions ``(D, G)``."""

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives at ``points (K, C, B)``."""


class SubspaceNull(NamedTuple):
    """MUSIC's ``‖Π W a‖²``, for a `normalized` subspace."""

    response: Response
    subspace: Subspace

    @property
    def noise_dimension(self) -> int:
        """M - L."""
        return self.subspace.basis.shape[0] - self.subspace.basis.shape[1]

    def sample(self, directions: Array) -> Array:
        """As ``‖W a‖² - ‖Uᴴ W a‖²``, or for a few sensors as one quadratic form."""
        basis, weights, _ = self.subspace
        size, weighted = len(basis), scaled(basis, weights[:, None])
        if is_few(basis):

            @kernel
            def packed_form(weighted: Array, weights: Array) -> Array:
                whole = jnp.where(identity(size), abs2(weights)[None], 0)
                return whole - pack_hermitian(product(weighted, adjoint(weighted)))

            values = sample_form(self.response, packed_form(weighted, weights), directions)
        else:
            values = beam_gain(self.response, weights, directions)
            values -= beam_powers(self.response, weighted, directions)
        return per_length(self.response, weights, directions, values)

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives."""
        return self.expand_at(chart.frame(points))

    def expand_at(self, frame: Frame) -> Expansion:
        """Work from the residual ``Π W a`` itself, which stays accurate however deep the null."""
        local = self.response.local(frame, self.subspace.weights, is_normalized=True)
        columns, basis = _columns(local), self.subspace.basis[:, :, None, None]

        def rejected(columns: Array) -> Array:
            if target.platform() == "cpu":  # As products, whose derivatives are products too.
                flat = columns.reshape(len(columns), -1, columns.shape[-1])
                return fusion_barrier(project_out(self.subspace.basis, flat)).reshape(columns.shape)
            along = fusion_barrier(total(basis.conj() * columns[:, None]))
            return columns - total(basis.swapaxes(0, 1) * along[:, None])

        residuals = list(map(rejected, columns))
        return _expansion(local, residuals, residuals)


class UniformNull(SubspaceNull):
    """The same on a ULA, where it is a Fourier series in the separations of the sensors."""

    def sample(self, directions: Array) -> Array:
        """The coefficients are the weighted basis's autocorrelation."""
        (basis, weights, _), last = self.subspace, len(self.subspace.basis) - 1
        if not is_few(basis) or math.prod(basis.shape[:2]) > _MAX_UNROLLED_BASIS:
            return super().sample(directions)

        @kernel
        def coefficients(real: Array, imag: Array) -> Array:
            """``Re + Im`` of each diagonal's sum in ``W U Uᴴ W``, from the lowest up."""
            widths = (last, last), (0, 0), (0, 0)
            plus, minus = fusion_barrier(
                tuple(jnp.pad(x, widths) for x in (real + imag, real - imag))
            )
            terms = (
                imag[m, column][None] * plus[m : m + 2 * last + 1, column]
                + real[m, column][None] * minus[m : m + 2 * last + 1, column]
                for m, column in np.ndindex(basis.shape[:2])
            )
            return functools.reduce(jnp.add, terms)

        weighted = scaled(basis, weights[:, None])
        assert isinstance(self.response, PlaneWaves)
        length = self.response.positions[-1, 0] - self.response.positions[0, 0]
        steps = np.linspace(1, -1, 2 * last + 1, dtype=weights.dtype)[None]
        table = pack_hermitian(phasor(directions.T * steps * length))
        inside = jnp.matmul(table, coefficients(weighted.real, weighted.imag), precision=HIGHEST)
        return beam_gain(self.response, weights, directions) - inside


class FormNull(NamedTuple):
    """``aᴴ N a`` for any Hermitian N that is not negative: a beamformer's spectrum."""

    response: Response
    matrix: Array  # (M, M, B)
    weights: Array  # (M, B): one for a live sensor, and zero for a dead one

    @property
    def noise_dimension(self) -> int:
        """As for one source."""
        return len(self.matrix) - 1

    def sample(self, directions: Array) -> Array:
        """The value in each direction."""
        values = sample_form(self.response, pack_hermitian(self.matrix), directions)
        return per_length(self.response, self.weights, directions, values)

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """The value and its derivatives."""
        local = self.response.local(chart.frame(points), self.weights, is_normalized=True)
        columns, matrix = _columns(local), self.matrix.swapaxes(0, 1)[:, :, None, None]
        return _expansion(
            local, [fusion_barrier(total(matrix * x[:, None])) for x in columns], columns
        )


class RatioNull(NamedTuple):
    """``(aᴴ S a)² / aᴴ U a``: one over an adaptive beamformer's power."""

    gain: FormNull
    output: FormNull

    @property
    def noise_dimension(self) -> int:
        """As for one source."""
        return self.gain.noise_dimension

    @property
    def weights(self) -> Array:
        """As in either form."""
        return self.gain.weights

    def sample(self, directions: Array) -> Array:
        """The value in each direction."""
        return abs2(self.gain.sample(directions)) / jnp.maximum(
            self.output.sample(directions), 1e-20
        )

    def expand(self, chart: Chart, points: Array) -> Expansion:
        """Through the logarithm, whose derivatives are sums of the two forms'."""
        gain, output = (form.expand(chart, points) for form in self)
        s, u = (jnp.maximum(part.null_value, 1e-15) for part in (gain, output))
        of_gain, of_output, null_value = gain.slope / s[None], output.slope / u[None], s * s / u
        slope, s, u = 2 * of_gain - of_output, s[None, None], u[None, None]
        curvature = 2 * gain.curvature / s - output.curvature / u
        for factor, part in ((-2, of_gain), (1, of_output), (1, slope)):
            curvature += factor * part[:, None] * part[None]
        parts = curvature, 2 * gain.gauss_newton / s
        return Expansion(
            null_value,
            null_value[None] * slope,
            *(null_value[None, None] * x for x in parts),
            0 * null_value,
        )  # type: ignore[call-arg]


def is_few(basis: Array) -> bool:
    """Whether a quadratic form of all the sensors costs less than a beam for each source."""
    return len(basis) <= 4 * basis.shape[1] + 4


def normalized(subspace: Subspace) -> Subspace:
    """Rescale the weights so that the null spectrum's mean over random phases is one."""

    basis, weights, status = fusion_barrier(subspace)
    level = fusion_barrier(total(abs2(weights) * (1 - row_powers(basis))))
    return Subspace(
        basis, fusion_barrier(weights / jnp.sqrt(jnp.maximum(level, 1e-30))[None]), status
    )


def outer_products(response: Response, directions: Array) -> Array:
    """``(G, M²)``: ``a aᴴ`` for each direction, as its real plus its imaginary part."""
    vectors = lax.optimization_barrier(response.vectors(directions))
    return pack_hermitian(vectors[:, None] * vectors[None].conj()).reshape(-1, vectors.shape[1]).T


def weighted_outer_products(response: Response, directions: Array, powers: Array) -> Array:
    """``Σ p a aᴴ`` as ``(M, M, B)``, for ``powers (G, B)``."""
    if isinstance(response, Whitened):
        summed = weighted_outer_products(response.sensors, directions, powers)
        return whitened_covariance(response, summed)
    vectors, trials = response.vectors(directions), powers.shape[-1]
    if len(vectors) > _SENSORS_FOR_A_TRIAL * target.nominal(trials):
        weighted = scaled(vectors[:, :, None], powers[None])
        return jnp.einsum("mgb,ng->mnb", weighted, vectors.conj(), precision=HIGHEST)
    packed = jnp.matmul(outer_products(response, directions).T, powers, precision=HIGHEST)
    return unpack_hermitian(packed.reshape(len(vectors), len(vectors), trials))


def sample_form(response: Response, packed: Array, directions: Array) -> Array:
    """``aᴴ N a`` as ``(G, B)``, for ``packed = Re N + Im N``: one real product."""
    size, _, trials = packed.shape
    if isinstance(response, Whitened):
        packed = pack_hermitian(form_at_sensors(response, unpack_hermitian(packed)))
        response = sensors_of(response)

    def by_table(directions: Array) -> Array:
        table = outer_products(response, directions)
        return jnp.matmul(table, packed.reshape(size * size, trials), precision=HIGHEST)

    def by_product(directions: Array) -> Array:
        vectors = response.vectors(directions)
        images = jnp.einsum("mnb,ng->mgb", unpack_hermitian(packed), vectors, precision=HIGHEST)
        return (vectors.conj()[:, :, None] * images).real.sum(0)

    if size <= _SENSORS_FOR_A_TRIAL * trials:
        return in_blocks(by_table, directions, size * size)
    return in_blocks(by_product, directions, 4 * size * trials)


def beam_powers(response: Response, beams: Array, directions: Array) -> Array:
    """``‖Fᴴ a‖²`` as ``(G, B)``, for the columns F of ``beams (M, C, B)``."""
    size, count, trials = beams.shape
    if isinstance(response, Whitened):
        return beam_powers(response.sensors, matmul(adjoint(response.matrix), beams), directions)
    # One real product gives the real and the imaginary parts of Fᴴ a.
    x, y = beams.real, beams.imag
    parts = jnp.concatenate([jnp.concatenate([x, -y], 1), jnp.concatenate([y, x], 1)])

    def on_block(directions: Array) -> Array:
        vectors = response.vectors(directions)
        table = jnp.concatenate([vectors.real, vectors.imag]).T
        outputs = jnp.matmul(table, parts.reshape(2 * size, -1), precision=HIGHEST)
        outputs = outputs.reshape(-1, 2 * count, trials)
        return kernel(lambda outputs: total(abs2(outputs).swapaxes(0, 1)))(outputs)

    return in_blocks(on_block, directions, max(4 * size, count * trials // 2))


def beam_gain(response: Response, weights: Array, directions: Array) -> Array:
    """``‖W a‖²`` as ``(G, B)``; as ``(1, B)`` for ideal sensors."""
    if isinstance(response, PlaneWaves):
        return total(abs2(weights))[None]
    if isinstance(response, Whitened):
        form = jnp.where(identity(len(weights)), abs2(weights)[None], 0)
        gain = sample_form(response, form, directions)
        # Towards a loud noise, only rounding may be left.
        return jnp.maximum(gain, epsilon(gain) * gain.max(0, keepdims=True))

    def on_block(directions: Array) -> Array:
        return jnp.matmul(abs2(response.vectors(directions)).T, abs2(weights), precision=HIGHEST)

    return in_blocks(on_block, directions, 2 * len(weights))


def per_length(response: Response, weights: Array, directions: Array, values: Array) -> Array:
    """A direction in which the sensors are deaf must not pass for a null."""
    if isinstance(response, PlaneWaves):
        return values
    gain = beam_gain(response, weights, directions)
    return jnp.where(gain > 0, values * abs2(weights).sum(0)[None] / gain, 1)


def _columns(local: Local) -> list[Array]:
    """The vector and then its slopes, as ``(M, columns, C, B)``, grouped for a kernel."""
    return grouped([local.vectors[:, None], *jnp.split(local.slopes, local.slopes.shape[1], 1)], 1)


def _expansion(local: Local, left: list[Array], right: list[Array]) -> Expansion:
    """Of ``leftᴴ right``, where each is as from `_columns`."""
    rows = [[total((x[:, :, None].conj() * y[:, None]).real) for y in right] for x in left]
    products = jnp.concatenate([jnp.concatenate(row, axis=1) for row in barrier_on_cpu(rows)])
    null_value, slope, gauss_newton = products[0, 0], 2 * products[0, 1:], 2 * products[1:, 1:]
    first = left[0][:, 0].conj()
    curvature = gauss_newton + barrier_on_cpu(2 * total((first[:, None, None] * local.curves).real))
    if local.bends is None:
        return Expansion(null_value, slope, curvature, gauss_newton, jnp.zeros_like(null_value))
    radial = barrier_on_cpu(2 * total((first * local.bends).real))
    curvature += jnp.where(identity(len(slope))[..., None], radial[None, None], 0)
    return Expansion(null_value, slope, curvature, gauss_newton, radial)
