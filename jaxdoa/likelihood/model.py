"""The signal model as users state it, and its likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.steering import Sensors, check_sensors, checked_angles, steering
from jaxdoa.checks import (
    as_array,
    as_numbers,
    as_real,
    checked_covariance,
    concrete,
    warn_if_square,
    warn_of_two_readings,
)
from jaxdoa.linalg.lapack import on_any_batch
from jaxdoa.runtime.batching.trials import broadcast_to
from jaxdoa.runtime.devices import namespace, own_transfers, owned
from jaxdoa.shapes import Angles, Covariances, Shaped

_AS_MATRIX = "the sources' covariance; to say so, give it a complex type"
_AS_POWERS = (
    "a row of powers for each trial; to say so, make each row the diagonal of a complex matrix, as "
    "source_power[..., None] * np.eye(L, dtype=complex)"
)
_CORRELATION_READINGS = (
    "the matrix of coefficients; to say so, give it an axis of one for each of the batch's",
    "one coefficient for each trial; to say so, give each trial's whole matrix",
)


class Model(NamedTuple):
    """Parameters of one precision, broadcast to one batch shape."""

    angles: Array  # (..., L, 1) or (..., L, 2)
    sources: Array  # (..., L, L), their covariance
    noise: Array  # (..., M), or (..., 1) for one power common to all sensors

    def broadcast(self, batch: tuple[int, ...]) -> "Model":
        """To a batch shape that each part's own broadcasts to."""
        parts = zip(self, (2, 2, 1), strict=True)
        return Model(*(broadcast_to(x, batch + x.shape[-rank:]) for x, rank in parts))


def checked_model(
    array: Sensors,
    angles: Any,
    source_power: Any,
    noise_power: Any,
    elevation: float | None,
    noise_name: str = "noise_power",
) -> Model:
    """Check shapes, and turn source powers into a covariance matrix."""
    directions = checked_angles(array, angles, elevation)
    count, size = directions.shape[-2], array.num_sensors
    if count == 0:
        raise ValueError("angles is empty; pass at least one source")
    sources = _source_covariance(
        as_numbers("source_power", source_power), count, directions.shape[:-2]
    )
    noise = as_real(noise_name, noise_power)
    noise = noise if noise.ndim else noise[None]
    if noise.shape[-1] not in (1, size):
        raise ValueError(
            f"{noise_name} has shape {noise.shape}, but the array has {size} sensors; pass a "
            "number or (..., M), or (..., 1) for a batch of uniform powers"
        )
    warn_if_square(noise_name, noise, size)
    batch = batch_shape(
        angles=directions.shape[:-2],
        source_power=sources.shape[:-2],
        **{noise_name: noise.shape[:-1]},
    )
    real = directions.dtype
    sources = sources.astype(np.result_type(real, np.complex64))
    return Model(directions, sources, noise.astype(real)).broadcast(batch)


def checked_snapshots(num_snapshots: Any) -> Any:
    """Numbers of snapshots as an array of floats."""
    if isinstance(num_snapshots, Array):
        return as_real("num_snapshots", num_snapshots)
    counts = as_array("num_snapshots", num_snapshots)
    if counts.dtype.kind not in "iuf" or not ((counts > 0) & np.isfinite(counts)).all():
        raise ValueError(f"num_snapshots is {num_snapshots!r}; it must be a number above zero")
    return counts.astype(float)


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the named arguments' batch axes broadcast to."""
    try:
        return tuple(jnp.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{shape} of {name}" for name, shape in shapes.items())
        raise ValueError(
            f"the batch shapes do not broadcast: {listed}; make them equal, or one"
        ) from None


def is_source_covariance(power: Array, count: int, batch: tuple[int, ...]) -> bool:
    """Whether ``source_power`` is ``(..., L, L)``. If not, it has to be powers."""
    if power.shape[-2:] == (count, count):
        if jnp.iscomplexobj(power):
            return True
        is_matrix = len(batch) < power.ndim - 1 or batch[-1:] != (count,)
        pairs = zip(batch[::-1], power.shape[-2::-1], strict=False)
        if count > 1 and all(1 in pair or pair[0] == pair[1] for pair in pairs):
            readings = _AS_MATRIX, _AS_POWERS
            warn_of_two_readings("source_power", power.shape, *readings[:: 1 if is_matrix else -1])
        return is_matrix
    if power.shape[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"source_power has shape {power.shape}, but there are {count} sources; pass a "
            "number, (..., L) powers or an (..., L, L) covariance"
        )
    return False


def correlation_matrix(
    name: str, given: Any, size: int, batch: tuple[int, ...], dtype: Any
) -> Array:
    """``(..., size, size)``, from a user's matrices or from one coefficient for every pair."""
    correlation = as_numbers(name, given).astype(dtype)
    if correlation.shape[-2:] == (size, size):
        if size > 1 and batch[-correlation.ndim :] == correlation.shape:
            warn_of_two_readings(name, correlation.shape, *_CORRELATION_READINGS)
        known = concrete(correlation)
        if known is not None and not np.allclose(np.einsum("...ii->...i", known), 1, atol=1e-4):
            raise ValueError(f"{name} is a matrix, and so must have ones on its diagonal")
        return correlation
    xp, each = namespace(correlation), correlation[..., None, None]
    rows, columns = np.indices((size, size))[:, *(None,) * correlation.ndim]
    return xp.where(rows == columns, 1, xp.where(rows < columns, each, each.conj()))


def _source_covariance(power: Array, count: int, batch: tuple[int, ...]) -> Array:
    if is_source_covariance(power, count, batch):
        return power
    xp = namespace(power)
    return xp.where(
        np.eye(count, dtype=bool).reshape((1,) * (power.ndim - 1) + (count, count)),
        xp.atleast_1d(power)[..., None],
        0,
    )


@own_transfers()
def negative_log_likelihood(
    cov: Covariances,
    array: Sensors,
    angles: Angles,
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    *,
    gains: Shaped[ArrayLike, "... M"] | None = None,
    elevation: float | None = None,
) -> Shaped[Array, "..."]:
    """``ln det C + tr(C⁻¹ R)`` for ``C = G A P Aᴴ Gᴴ + Q``: what ``method="ml"`` minimises.

    That is the Gaussian negative log-likelihood of one snapshot, less a constant. It has the batch
    shape, and is differentiable in every argument.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        array: A `SensorArray` or a `Manifold`.
        angles: Degrees: ``(..., L)`` for a line or with ``elevation``, otherwise ``(..., L, 2)``.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``.
        noise_power: One number, or ``(..., M)`` powers. A sensor whose power is zero is left out.
        gains: ``(..., M)``, the complex diagonal of G. By default they are ones.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        One number for each trial.

    >>> import jaxdoa, numpy as np
    >>> float(negative_log_likelihood(np.eye(4), jaxdoa.ula(4), [10.0], 0.0, 1.0))
    4.0
    """
    covariance = checked_covariance(cov, check_sensors(array).num_sensors)
    model = checked_model(array, angles, source_power, noise_power, elevation)
    vectors = steering(array, model.angles[..., 0] if array.is_linear else model.angles)
    factors = (
        np.ones(array.num_sensors, vectors.dtype) if gains is None else as_numbers("gains", gains)
    )
    if factors.shape[-1:] != (array.num_sensors,):
        raise ValueError(f"gains have shape {factors.shape}; pass one for each sensor, (..., M)")
    warn_if_square("gains", factors, array.num_sensors, "a coupling matrix, which needs a Manifold")
    noise = jnp.broadcast_to(model.noise, vectors.shape[:-1])
    batch = batch_shape(
        cov=covariance.shape[:-2], angles=vectors.shape[:-2], gains=factors.shape[:-1]
    )
    parts = ((owned(covariance), 2), (vectors, 2), (model.sources, 2), (noise, 1), (factors, 1))
    return _cost(*(jnp.broadcast_to(x, batch + x.shape[-rank:]) for x, rank in parts))


@jax.jit
def _cost(covariance: Array, vectors: Array, sources: Array, noise: Array, gains: Array) -> Array:
    is_live = noise != 0
    noise = jnp.where(is_live, noise, 1)
    weights = is_live / jnp.sqrt(noise)
    whitened = covariance * weights[..., :, None] * weights[..., None, :]
    vectors *= (gains * weights)[..., None]
    with jax.default_matmul_precision("highest"):
        # Woodbury's identity leaves only an L x L system, which stays well conditioned.
        mixing = sources @ vectors.mT.conj()
        inner = jnp.broadcast_to(jnp.eye(sources.shape[-1]), sources.shape).astype(vectors.dtype)
        inner += mixing @ vectors
        explained = on_any_batch(jnp.linalg.solve, inner, mixing @ whitened @ vectors)
        misfit = jnp.trace(whitened, axis1=-2, axis2=-1) - jnp.trace(explained, axis1=-2, axis2=-1)
        return jnp.log(noise).sum(-1) + on_any_batch(jnp.linalg.slogdet, inner)[1] + misfit.real
