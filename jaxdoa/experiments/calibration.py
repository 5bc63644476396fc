"""Find sensors' gains, phases and positions from sources at known angles."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import check_array, checked_angles, directions, steering
from jaxdoa.checks import as_complex, checked_covariance, one_of
from jaxdoa.likelihood.model import negative_log_likelihood
from jaxdoa.likelihood.refine import annealed_adam, least_squares_powers, minimize
from jaxdoa.linalg.lapack import on_any_batch
from jaxdoa.runtime.devices import owned
from jaxdoa.shapes import Shaped

UNKNOWNS = ("gains", "phases", "positions")
_POOR_FIT = 0.2  # Of the sources' log-likelihood. A right model leaves far less unexplained.
_POSITION_UNIT = 1 / (2 * np.pi)  # Moves a phase by a radian, as a unit of the other unknowns does.
_RATE = 0.05  # Adam's first steps, in radians: a small part of the errors that it must remove.
_SAME_DIRECTIONS = 1e-3  # Radians. Sources that spread less along an axis do not fix it.


class Calibration(NamedTuple):
    """An array as `calibrate` found it, relative to sensor 0."""

    array: SensorArray
    gains: Array
    """``(M,)`` complex responses. Divide each channel by its own to correct it."""
    noise: Array
    losses: Array
    """The mean negative log-likelihood before each step."""

    def correct(self, cov: ArrayLike) -> Array:
        """Covariances ``(..., M, M)`` with the gains and phases taken out."""
        covariance = jnp.asarray(owned(checked_covariance(cov, len(self.gains))))
        gains = owned(self.gains)
        return covariance / jnp.broadcast_to(jnp.outer(gains, gains.conj()), covariance.shape)


def calibrate(
    cov: Shaped[ArrayLike, "K M M"],
    array: SensorArray,
    angles: Shaped[ArrayLike, "K L [2]"],
    unknowns: Collection[str] = ("gains", "phases"),
    optimizer: Any = None,
    steps: int = 600,
) -> Calibration:
    """Fit ``unknowns`` to K covariances ``(K, M, M)`` of sources at known ``angles (K, L[, 2])``.

    The source powers and the noise are fitted too. What is identifiable:

    - A gain or phase common to all sensors, or a shift of the whole array, is not. Sensor 0 is
      therefore held at gain 1, phase 0 and its nominal place.
    - Gains and phases need one known direction. Positions as well need directions that differ in
      every coordinate that is fitted: two for a line, and D + 1 for D columns of positions.
    - With unknown angles a ramp of phase cannot be told from a turn of all sources, which is why
      the angles must be known.

    Phases may be of any size, but positions must start within about a quarter of a wavelength.
    A poor fit gets a warning.

    Args:
        cov: One covariance for each of the K captures.
        array: The sensors as they are meant to be.
        angles: Each capture's true angles, in degrees.
        unknowns: Any of ``"gains"``, ``"phases"`` and ``"positions"``.
        optimizer: Any optax optimizer. The default is Adam with a falling rate.
        steps: How many of the optimizer's steps to take.

    Returns:
        A `Calibration`, with the gains and the array that were fitted.

    >>> import jaxdoa, numpy as np
    >>> array, gains = jaxdoa.ula(4), np.array([1, 2, 1, 0.5])
    >>> cov = jaxdoa.Scenario(array, [20.0]).covariance() * np.outer(gains, gains)
    >>> np.round(2 * abs(calibrate(cov[None], array, [[20.0]]).gains)).tolist()
    [2.0, 4.0, 2.0, 1.0]
    """
    covariance = as_complex(jnp.asarray(checked_covariance(cov, check_array(array).num_sensors)))
    known = checked_angles(array, angles, None).astype(covariance.real.dtype)
    if covariance.ndim != 3 or known.shape[:-2] != covariance.shape[:1]:
        raise ValueError(
            f"the covariances have shape {covariance.shape} and the angles {np.shape(angles)}; "
            "pass (K, M, M) and (K, L), or (K, L, 2)"
        )
    fitted = {one_of("one of the unknowns", x, UNKNOWNS) for x in np.array(unknowns, object).flat}
    nominal = jnp.asarray(array.positions, known.dtype)
    freedom = _free_axes(array, known, "phases" in fitted) if "positions" in fitted else None
    known = known[..., 0] if array.is_linear else known
    noise = (
        1 / jnp.diagonal(on_any_batch(jnp.linalg.inv, covariance), axis1=1, axis2=2).real
    ).mean(0)
    if not bool((noise > 0).all()):
        raise ValueError("calibration needs invertible covariances: no dead sensor, and N ≥ M")
    vectors = steering(array, known)
    start = _first_gains(covariance, vectors, noise, fitted)
    powers = jax.vmap(least_squares_powers, (0, 0, None))(
        covariance, vectors * start[None, :, None], noise
    )
    movable = jnp.arange(len(nominal)) > 0

    def decode(shift: dict[str, Array]) -> tuple[Array, Array, Array]:
        exponent = ("gains" in fitted) * shift["gains"] + 1j * ("phases" in fitted) * shift[
            "phases"
        ]
        positions = nominal
        if freedom is not None:
            moves = jnp.matmul(shift["positions"] * movable[:, None], freedom, precision="highest")
            positions += _POSITION_UNIT * moves.reshape(nominal.shape)
        return positions, start * jnp.exp(exponent * movable), noise * jnp.exp(shift["noise"])

    def loss(shift: dict[str, Array]) -> Array:
        positions, gains, noise = decode(shift)
        sources = (powers * jnp.exp(shift["powers"]))[:, :, None] * jnp.eye(
            powers.shape[1], dtype=gains.dtype
        )[None]
        return negative_log_likelihood(
            covariance, array.moved(positions), known, sources, noise, gains=gains
        ).mean()

    zero = {name: jnp.zeros_like(noise) for name in ("gains", "phases", "noise")}
    zero["powers"] = jnp.zeros_like(powers)
    zero["positions"] = jnp.zeros((len(noise), 0 if freedom is None else len(freedom)), noise.dtype)
    optimizer = annealed_adam(_RATE, steps) if optimizer is None else optimizer
    best, losses = minimize(loss, zero, optimizer, steps)
    positions, gains, found = decode(best)
    _check_fit(covariance, float(losses.min()))
    return Calibration(array if freedom is None else SensorArray(positions), gains, found, losses)


def _first_gains(covariance: Array, vectors: Array, noise: Array, fitted: set[str]) -> Array:
    """The gains that bring the known steering vectors nearest to each signal subspace.

    They are an eigenvector; for one source, the principal one of R over its steering vector.
    """
    weights = np.asarray(noise, float) ** -0.5
    whitened = np.asarray(covariance) * np.outer(weights, weights)
    rest = np.linalg.eigh(whitened)[1][..., : -vectors.shape[-1]]
    form = ((rest @ rest.conj().mT) * np.asarray(vectors.conj() @ vectors.mT)).sum(0)
    gains = np.linalg.eigh(form)[1][:, 0] / weights
    logarithms = np.log(gains / gains[0])
    exponent = ("gains" in fitted) * logarithms.real + 1j * ("phases" in fitted) * logarithms.imag
    return jnp.asarray(np.exp(np.nan_to_num(exponent)), covariance.dtype)


def _check_fit(covariance: Array, loss: float) -> None:
    """Place the loss between that of a perfect model and that of one with no source."""
    values = np.asarray(covariance, complex)
    perfect = values.shape[-1] + np.linalg.slogdet(values)[1].mean()
    empty = values.shape[-1] + np.log(np.einsum("kmm->km", values).real).sum(1).mean()
    if not (left := (loss - perfect) / (empty - perfect + 1e-12)) < _POOR_FIT:
        warnings.warn(
            f"the calibration fits poorly: it leaves {left:.0%} of the sources' evidence "
            "unexplained; check the angles and the positions, or add unknowns or steps",
            stacklevel=3,
        )


def _free_axes(array: SensorArray, angles: Array, with_phases: bool) -> Array:
    """The directions in which sensors may move, once it is clear that the angles fix them."""
    axis, columns = array.layout.axis, array.positions.reshape(array.num_sensors, -1).shape[1]
    axes = np.eye(columns) if axis is None else np.array([axis])
    seen = np.asarray(directions(angles)).reshape(-1, 1 if axis else 3)[:, : len(axes)]
    seen = seen - seen.mean(0) if with_phases else seen
    if np.linalg.matrix_rank(seen, tol=_SAME_DIRECTIONS) < len(axes):
        raise ValueError(
            "these angles do not identify the positions; add sources in other directions, or "
            "leave positions out of the unknowns"
        )
    return jnp.asarray(axes, angles.dtype)
