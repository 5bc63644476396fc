"""Learn a correction of the covariance end to end, through the estimator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import check_array, checked_angles, directions
from jaxdoa.checks import as_complex, checked_covariance
from jaxdoa.estimator import estimate
from jaxdoa.likelihood.refine import annealed_adam, minimize
from jaxdoa.linalg.small import abs2
from jaxdoa.runtime.devices import owned
from jaxdoa.shapes import Shaped
from jaxdoa.status import Status

_RATE = 0.01  # Adam's first steps, which are small because every entry of a matrix moves at once.


class Correction(NamedTuple):
    """A linear map of the channels, which can undo mutual coupling and gain errors."""

    matrix: Array
    """``(M, M)``: T."""
    losses: Array
    """The training loss before each step."""

    def correct(self, cov: ArrayLike) -> Array:
        """``T R Tᴴ`` for covariances ``(..., M, M)``."""
        covariance, matrix = owned(checked_covariance(cov, len(self.matrix))), owned(self.matrix)
        return jnp.einsum(
            "ij,...jk,lk->...il", matrix, covariance, matrix.conj(), precision="highest"
        )


def train_correction(
    cov: Shaped[ArrayLike, "K M M"],
    array: SensorArray,
    angles: Shaped[ArrayLike, "K L [2]"],
    method: str = "phase2",
    optimizer: Any = None,
    steps: int = 200,
) -> Correction:
    """Fit T so that `estimate` on ``T R Tᴴ`` gives the true angles.

    The loss is the mean of ``ln(1 + e²)``, where e is each source's distance in degrees from the
    nearest estimate (measured in the sine, for a line), so that outliers do not steer it.

    Args:
        cov: K covariances to train on.
        array: The sensors as they are meant to be.
        angles: Each covariance's true angles, in degrees.
        method: The method of `estimate` to train through.
        optimizer: Any optax optimizer. The default is Adam with a falling rate.
        steps: How many of the optimizer's steps to take.

    Returns:
        A `Correction`, which holds T.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(4)
    >>> cov = jaxdoa.Scenario(array, [20.0]).covariance()
    >>> losses = train_correction(cov[None], array, [[22.0]], "music", steps=50).losses
    >>> bool(losses[-1] < losses[0])
    True
    """
    covariance = checked_covariance(cov, check_array(array).num_sensors)
    covariance = as_complex(jnp.asarray(owned(covariance)))
    truth = checked_angles(array, angles, None).astype(covariance.real.dtype)
    if truth.shape[:-2] != covariance.shape[:-2]:
        raise ValueError(
            f"the covariances have shape {covariance.shape} and the angles "
            f"{jnp.shape(angles)}; pass the true angles of every trial"
        )
    eye = jnp.eye(array.num_sensors, dtype=covariance.dtype)
    is_finite = jnp.isfinite(covariance).all((-2, -1), keepdims=True)
    covariance = jnp.where(is_finite, covariance, 0)

    def decode(parts: Array) -> Correction:
        return Correction(eye + jax.lax.complex(*parts), jnp.zeros(0))

    def loss(parts: Array) -> Array:
        result = estimate(decode(parts).correct(covariance), array, truth.shape[-2], method)
        found = directions(checked_angles(array, jnp.nan_to_num(result.angles), None))
        chords = abs2(directions(truth)[..., :, None, :] - found[..., None, :, :]).sum(-1).min(-1)
        costs = jnp.log1p(chords * jnp.rad2deg(1.0) ** 2).mean(-1)
        return jnp.where(result.status == Status.INVALID_INPUT, 0, costs).mean()

    optimizer = annealed_adam(_RATE, steps) if optimizer is None else optimizer
    best, losses = minimize(loss, jnp.zeros((2, *eye.shape), truth.dtype), optimizer, steps)
    return decode(best)._replace(losses=losses)
