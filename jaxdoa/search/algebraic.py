"""Root-MUSIC (Barabell 1983) and ESPRIT (Roy and Kailath 1989): a ULA's angles with no grid."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import TURN, Response, Whitened, form_at_sensors, sensors_of
from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.implicit import implicit_solution
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.roots import characteristic_polynomial, horner, polynomial_roots
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    congruence,
    epsilon,
    identity,
    matmul,
    project_out,
    ranks,
    scaled,
    take_ranked,
    total,
)
from jaxdoa.linalg.square_roots import inverse_cholesky
from jaxdoa.search.charts import Line
from jaxdoa.search.mesh import Mesh
from jaxdoa.search.polish import (
    LOOSE_RISE,
    SAME_PHASE,
    STRICT_RISE,
    noise_allowance,
    phase_tolerance,
)
from jaxdoa.search.shortlist import sidelobe_level
from jaxdoa.search.spectrum import SubspaceNull
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace

_LOADING = 16  # Machine epsilons, or rounding could split a double root along the circle.
_LEAST_SQUARED_ROOT = 1e-4  # A root nearer to zero is no source; this keeps its logarithm finite.
_NEWTON_STEPS = 3  # From the polynomial's roots, enough for the digits of either precision.
_MAX_UNROLLED_SIZE = 16  # Sensors. Beyond it, unrolling costs more compilation than it saves.
_SERIES_SQUARE, _SERIES_TERMS = 0.01, 5  # Below that t², so many terms reach double precision.
_MAX_SQUARE = 400  # Of t, so that cosh² t cannot overflow in single precision.
_MAX_REACH = 3  # The mesh's steps, beyond which a null is no longer a parabola.
_ROUNDING_BEAMWIDTHS = 1e-4  # An alias this far outside the sector may be inside it.


def search_roots(mesh: Mesh, subspace: Subspace) -> tuple[Array, Array]:
    """The L roots of the null spectrum's polynomial that are nearest to the unit circle."""
    count = subspace.basis.shape[1]
    frozen = lax.stop_gradient((mesh.response, subspace))
    spacing = _spacing(frozen[0])
    sums = _lag_sums(*frozen)
    middle = jnp.full_like(sums[:1], 1 + _LOADING * epsilon(sums))
    coefficients = jnp.concatenate([sums[::-1], middle, sums.conj()])
    roots = polynomial_roots(coefficients, mirrored=True, num_sought=mesh.less_spare(len(sums)))

    sines = _nearest_alias(mesh, jnp.angle(roots) / (TURN * spacing), spacing)
    offsets = jnp.log(jnp.maximum(abs2(roots), _LEAST_SQUARED_ROOT)) / (2 * TURN * spacing)
    outside = sines - mesh.chart.move(sines, jnp.zeros_like(sines))
    distances = abs2(offsets) + abs2(outside)
    if isinstance(mesh.response, Whitened):  # A loud noise has a root too, though it has no null.
        null = SubspaceNull(*frozen).expand(mesh.chart, sines[None]).null_value
        distances += null > sidelobe_level(subspace)
    best = take_ranked(jnp.stack([sines, abs2(offsets)]), ranks(distances), count)
    refined = _refine_roots(mesh, best.reshape(2, -1), frozen)
    sines = implicit_solution(_root_condition, refined, (mesh.response, subspace))[0]
    return _judge(mesh, subspace, sines.reshape(count, -1))


def search_esprit(mesh: Mesh, subspace: Subspace) -> tuple[Array, Array]:
    """The eigenvalues of the map from the subspace on sensors 0..M-2 to that on 1..M-1.

    Each pair of neighbours is weighted by its noise, which also leaves out a dead sensor's pairs.
    """
    basis, weights = subspace.basis, subspace.weights
    first, second = _shifted(mesh.response, basis, weights)
    ridge = jnp.full_like(basis[0].real, epsilon(weights))
    normal = add_diagonal(matmul(adjoint(first), first), ridge)
    shift = matmul(invert(normal)[0], matmul(adjoint(first), second))

    # Centred, the polynomial stays well conditioned when the sources are close together.
    eye = identity(len(shift))
    centre = lax.stop_gradient(jnp.where(eye, shift, 0).sum((0, 1)) / len(shift))
    polynomial = characteristic_polynomial(shift - eye * centre[None, None])
    roots = polynomial_roots(lax.stop_gradient(polynomial))
    for _ in range(2):  # Two Newton steps carry the first three derivatives.
        value, slope = horner(polynomial, roots)
        roots -= scaled(value * slope.conj(), 1 / (abs2(slope) + 1e-18))
    roots += centre[None]
    spacing = _spacing(mesh.response)
    sines = jnp.angle(jnp.where(abs2(roots) > 1e-12, roots, 1)) / (TURN * spacing)
    return _judge(mesh, subspace, _nearest_alias(mesh, sines, spacing))


def _shifted(response: Response, basis: Array, weights: Array) -> tuple[Array, Array]:
    """The subspace at the first M - 1 sensors and at the last, whitened by the noise of both."""
    if not isinstance(response, Whitened):
        share = 1 / jnp.sqrt(abs2(weights[:-1]) + abs2(weights[1:]) + 1e-20)
        first = scaled(basis[:-1], (weights[1:] * share)[:, None])
        return first, scaled(basis[1:], (weights[:-1] * share)[:, None])
    assert response.inverse is not None
    is_used = ((weights[:-1] > 0) & (weights[1:] > 0)).astype(weights.dtype)
    roots = [scaled(x, is_used[:, None]) for x in (response.inverse[:-1], response.inverse[1:])]
    both = jnp.concatenate(roots, 1)
    whitener = inverse_cholesky(add_diagonal(matmul(both, adjoint(both)), 1 - is_used))
    first, second = (matmul(whitener, matmul(root, basis)) for root in roots)
    return first, second


def _lag_sums(response: Response, subspace: Subspace) -> Array:
    """The sums ``(M - 1, B)`` of the diagonals of ``Wᴴ Π W`` above the main one, over its trace."""
    if isinstance(response, Whitened):
        basis, weights, _ = subspace
        projector = identity(len(basis)) - matmul(basis, adjoint(basis))
        form = form_at_sensors(response, congruence(projector, weights))
        sums = jnp.stack([jnp.trace(form, lag) for lag in range(len(form))])
        return scaled(sums[1:], 1 / sums[:1].real)
    weighted = kernel(scaled)(subspace.basis, subspace.weights[:, None])
    size = len(weighted)

    @kernel
    def correlate(weighted: Array, padded: Array) -> Array:
        def along(row: Array, start: Array | int) -> Array:
            later = lax.dynamic_slice_in_dim(padded, start, size - 1)
            return total((row[None] * later.conj()).swapaxes(0, 1))

        if size <= _MAX_UNROLLED_SIZE:
            first, *others = (along(weighted[row], row) for row in range(size - 1))
            return -sum(others, first)
        zero = jnp.zeros_like(weighted[1:, 0])
        return lax.fori_loop(0, size - 1, lambda row, sums: sums - along(weighted[row], row), zero)

    return correlate(weighted, jnp.pad(weighted[1:], ((0, size - 1), (0, 0), (0, 0))))


def _spacing(response: Response) -> Array:
    """That of the ULA which fits the positions best. Repeats of the last are padding."""
    places = sensors_of(response)[0][:, 0]
    size = (places != places[-1]).sum(dtype=places.dtype) + 1
    index = jnp.arange(len(places), dtype=places.dtype)
    index = jnp.where(index < size, index - (size - 1) / 2, 0)
    return (index * places).sum() / (index * index).sum()


def _nearest_alias(mesh: Mesh, sines: Array, spacing: Array) -> Array:
    assert isinstance(mesh.chart, Line)
    middle = (mesh.chart.low + mesh.chart.high) / 2
    return sines - jnp.round((sines - middle) * spacing) / spacing


def _root_condition(unknowns: Array, given: tuple[Response, Subspace]) -> Array:
    """``Re f`` and ``Im f / y`` of the null spectrum f at the complex sine ``x + j y``.

    In the unknowns x and y² both are smooth, even where an exact covariance makes the root double.
    """
    response, subspace = given
    size, count, trials = subspace.basis.shape
    sines, squares = unknowns.reshape(2, 1, count, trials)
    index = jnp.arange(size, dtype=sines.dtype) - (size - 1) / 2
    places = (index * _spacing(response))[:, None, None]
    vectors = scaled(phasor(places * sines), subspace.weights[:, None])
    cosh, sinhc = _hyperbolic(abs2(TURN * places) * squares)
    columns = jnp.concatenate([scaled(vectors, cosh), scaled(vectors, TURN * places * sinhc)], 1)
    if isinstance(response, Whitened):  # Every live sensor then has the same weight.
        columns = matmul(response.matrix, columns)
    even, odd = jnp.split(project_out(subspace.basis, columns), 2, axis=1)
    real = (abs2(even) - squares * abs2(odd)).sum(0)
    return jnp.stack([real, (even.conj() * odd).imag.sum(0)]).reshape(unknowns.shape)


def _hyperbolic(square: Array) -> tuple[Array, Array]:
    """``cosh t`` and ``sinh t / t`` as functions of t², through zero."""
    is_small = square < _SERIES_SQUARE
    root = jnp.sqrt(jnp.clip(square, _SERIES_SQUARE / 2, _MAX_SQUARE))
    cosh = sum(square**k / math.factorial(2 * k) for k in range(_SERIES_TERMS))
    sinhc = sum(square**k / math.factorial(2 * k + 1) for k in range(_SERIES_TERMS))
    cosh = jnp.where(is_small, cosh, jnp.cosh(root))
    return cosh, jnp.where(is_small, sinhc, jnp.sinh(root) / root)


def _refine_roots(mesh: Mesh, unknowns: Array, given: tuple[Response, Subspace]) -> Array:
    """Newton steps on the residual, which has the digits that the polynomial loses."""

    def improve(unknowns: Array, _: None) -> tuple[Array, None]:
        value, linear = jax.linearize(lambda x: _root_condition(x, given), unknowns)
        units = jnp.eye(2, dtype=value.dtype)[:, :, None] * jnp.ones_like(value)[None]
        (a, c), (b, d) = jax.vmap(linear)(units)
        step = (
            jnp.stack([d * value[0] - b * value[1], a * value[1] - c * value[0]])
            / (a * d - b * c)[None]
        )
        is_small = (abs(step[0]) < mesh.step) & (abs(step[1]) < mesh.step**2)
        return jnp.where(is_small[None], unknowns - step, unknowns), None

    return lax.scan(improve, unknowns, length=_NEWTON_STEPS)[0]


def _judge(mesh: Mesh, subspace: Subspace, sines: Array) -> tuple[Array, Array]:
    """Bring sines into the sector, and hold them to the standard of the grid search."""
    chart: Line = mesh.chart  # type: ignore[assignment]
    inside = chart.move(sines, jnp.zeros_like(sines))
    null = lax.stop_gradient(SubspaceNull(mesh.response, subspace))
    local = null.expand(chart, lax.stop_gradient(sines[None]))

    def within_noise(most: float) -> Array:
        rise = noise_allowance(local.null_value, mesh.less_spare(null.noise_dimension), most)
        return jnp.minimum(jnp.sqrt(2 * rise / local.gauss_newton[0, 0]), _MAX_REACH * mesh.step)

    margin = within_noise(STRICT_RISE)
    reach = within_noise(LOOSE_RISE) + _ROUNDING_BEAMWIDTHS / mesh.aperture
    least = SAME_PHASE * phase_tolerance(sines) / mesh.aperture
    is_repeated = (abs(sines[:, None] - sines[None]) < least) & ~identity(len(sines))
    is_clear = (
        (local.null_value < sidelobe_level(subspace))
        & (abs(sines - inside) <= margin)
        & ~is_repeated.any(0)
    )
    period = 1 / abs(_spacing(mesh.response))
    has_alias = (sines + period <= chart.high + reach) | (sines - period >= chart.low - reach)
    status = jnp.where(is_clear.all(0), Status.OK, Status.UNRESOLVED)
    status = jnp.where((has_alias & is_clear).any(0), Status.AMBIGUOUS, status)
    return inside[None], status.astype(jnp.int32)
