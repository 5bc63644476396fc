"""How sensors respond to a source: steering vectors and their derivatives, with trials last."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.fusion import kernel
from jaxdoa.linalg.phasor import phasor
from jaxdoa.linalg.small import abs2, adjoint, matmul, scaled

TURN = 2 * math.pi


class Frame(NamedTuple):
    """A small step s from a point leads to ``direction + tangents·s - bend·|s|²/2``."""

    direction: Array  # (D, ...)
    tangents: Array  # (K, D, ...)
    bend: Array | None  # (D, ...)


class Local(NamedTuple):
    """Weighted steering vectors v at some points, to second order."""

    vectors: Array  # (M, ...)
    slopes: Array  # (M, K, ...)
    curves: Array  # (M, K, K, ...), the second derivatives if the frame had no bend
    bends: Array | None  # (M, ...), what its bend adds to each of their diagonal


class PlaneWaves(NamedTuple):
    """Ideal sensors in the far field: ``exp(2πj positions @ direction)``."""

    positions: Array  # (M, D)

    def vectors(self, direction: Array) -> Array:
        """``(M, ...)`` for directions ``(D, ...)``."""
        return phasor(phases(self.positions, direction))

    def local(self, frame: Frame, weights: Array, is_normalized: bool = False) -> Local:
        """At points ``(C, B)``, with weights ``(M, B)``. Their length is the same everywhere."""

        @kernel
        def steer(direction: Array, positions: Array, weights: Array) -> Array:
            return scaled(phasor(phases(positions, direction)), weights[:, None])

        vectors = steer(frame.direction, self.positions, weights)
        rates = TURN * phases(self.positions, frame.tangents.swapaxes(0, 1))
        turned = lax.complex(-vectors.imag, vectors.real)
        curves = scaled(vectors[:, None, None], -rates[:, :, None] * rates[:, None])
        bends = (
            None
            if frame.bend is None
            else scaled(turned, -TURN * phases(self.positions, frame.bend))
        )
        return Local(vectors, scaled(turned[:, None], rates), curves, bends)


class Modelled(NamedTuple):
    """A user's response, whose parameters are ``units`` times a direction's coordinates."""

    function: Any  # A pytree that maps (K,) parameters to (M,) responses.
    units: Array  # (K,)

    def vectors(self, direction: Array) -> Array:
        """``(M, ...)`` for directions ``(K, ...)``."""
        flat = direction.reshape(len(direction), -1) * self.units[:, None]
        values = jax.vmap(self.function, 1, 1)(flat)
        return values.astype(jnp.result_type(direction, 1j)).reshape(-1, *direction.shape[1:])

    def local(self, frame: Frame, weights: Array, is_normalized: bool = False) -> Local:
        """At points ``(C, B)``, with weights ``(M, B)``; if asked, as long as the weights are."""

        def weighted(direction: Array) -> Array:
            vectors = scaled(self.vectors(direction), weights[:, None])
            if not is_normalized:
                return vectors
            ratio = abs2(weights).sum(0)[None] / (abs2(vectors).sum(0) + 1e-30)
            return scaled(vectors, jnp.sqrt(ratio)[None])

        def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def along_each(direction: Array) -> Array:
                along = jax.vmap(lambda t: jax.jvp(function, (direction,), (t,))[1], out_axes=1)
                return along(frame.tangents)

            return along_each

        functions = weighted, derivative(weighted), derivative(derivative(weighted))
        vectors, slopes, curves = (function(frame.direction) for function in functions)
        return Local(vectors, slopes, curves, None)


class Whitened(NamedTuple):
    """A response that each trial sees through its own matrix W, which makes its noise white."""

    sensors: PlaneWaves | Modelled
    matrix: Array  # (M, M, B)
    inverse: Array | None = None  # Only ESPRIT needs it.

    def vectors(self, direction: Array) -> Array:
        """``(M, ..., B)`` for directions ``(D, ..., B)``, or ``(D, ..., 1)`` that trials share."""
        return self._times(self.sensors.vectors(direction))

    def local(self, frame: Frame, weights: Array, is_normalized: bool = False) -> Local:
        """At points ``(C, B)``, with weights ``(M, B)``; if asked, as long as the weights are."""
        weighted = self._replace(matrix=scaled(self.matrix, weights[:, None]))
        local = jax.tree.map(weighted._times, self.sensors.local(frame, jnp.ones_like(weights)))
        return _of_length(local, abs2(weights).sum(0)) if is_normalized else local

    def _times(self, vectors: Array) -> Array:
        size, _, trials = self.matrix.shape
        vectors = jnp.broadcast_to(vectors, (*vectors.shape[:-1], trials))
        return matmul(self.matrix, vectors.reshape(size, -1, trials)).reshape(vectors.shape)


Response = PlaneWaves | Modelled | Whitened


def whitened_by(response: Response, matrix: Array | None, inverse: Array | None = None) -> Response:
    """The sensors behind a response, seen through this matrix; with None, the response itself."""
    return response if matrix is None else Whitened(sensors_of(response), matrix, inverse)


def sensors_of(response: Response) -> PlaneWaves | Modelled:
    """Before any whitening."""
    return response.sensors if isinstance(response, Whitened) else response


def form_at_sensors(response: Response, form: Array) -> Array:
    """``Wᴴ F W``, which gives the sensors' own vectors the values that F gives whitened ones."""
    if not isinstance(response, Whitened):
        return form
    # Several forms may stand side by side, each for all the trials.
    matrix = jnp.tile(response.matrix, (1, 1, form.shape[-1] // response.matrix.shape[-1]))
    return matmul(adjoint(matrix), matmul(form, matrix))


def whitened_covariance(response: Response, covariance: Array) -> Array:
    """``W C Wᴴ``, for a covariance at the sensors."""
    if not isinstance(response, Whitened):
        return covariance
    return matmul(response.matrix, matmul(covariance, adjoint(response.matrix)))


def _of_length(local: Local, squared_length: Array) -> Local:
    """The expansion of ``v / ‖v‖``, times a length."""
    vectors, slopes, curves, bends = local
    power = abs2(vectors).sum(0) + 1e-30

    def along(change: Array) -> Array:
        """How fast the logarithm of the length grows."""
        own = lax.expand_dims(scaled(vectors, 1 / power[None]), range(1, change.ndim - 2))
        return (own.conj() * change).real.sum(0, keepdims=True)

    rates = along(slopes)
    overlaps = (slopes[:, :, None].conj() * slopes[:, None]).real.sum(0, keepdims=True)
    excess = 3 * rates[:, :, None] * rates[:, None] - overlaps / power[None, None, None]
    mixed = scaled(slopes[:, :, None], rates[:, None])
    curves += scaled(vectors[:, None, None], excess - along(curves)) - mixed - mixed.swapaxes(1, 2)
    slopes -= scaled(vectors[:, None], rates)
    bends = None if bends is None else bends - scaled(vectors, along(bends))
    factor = jnp.sqrt(squared_length[None] / power)
    parts = Local(vectors, slopes, curves, bends)
    return jax.tree.map(lambda x: scaled(x, lax.broadcast(factor, x.shape[:-2])), parts)


def phases(positions: Array, direction: Array) -> Array:
    """``(M, D) @ (D, ...)``, in turns."""
    columns = lax.expand_dims(positions, range(2, direction.ndim + 1))
    first, *others = (columns[:, axis] * direction[axis][None] for axis in range(len(direction)))
    return sum(others, first)


def in_precision(response: Response, real: Any) -> Response:
    """With its own numbers in the precision of the data."""
    if isinstance(response, Whitened):  # It was made from the data.
        return response
    if isinstance(response, PlaneWaves):
        return PlaneWaves(response.positions.astype(real))
    return response._replace(units=response.units.astype(real))
