"""Random scenes as pure functions: every argument may differ from trial to trial, and be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays.responses import Response, in_precision
from jaxdoa.arrays.steering import Sensors, response_of, toward
from jaxdoa.checks import as_numbers, as_real, concrete, whole_number
from jaxdoa.likelihood.model import (
    Model,
    batch_shape,
    checked_model,
    correlation_matrix,
    is_source_covariance,
)
from jaxdoa.linalg.small import identity, matmul, scaled
from jaxdoa.linalg.square_roots import (
    has_square_root,
    low_rank_cholesky,
    safe_sqrt,
    semidefinite_sqrt,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.snapshots import random_snapshots
from jaxdoa.montecarlo.wishart import random_covariances
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.shapes import Angles, Shaped


@own_transfers()
def draw_covariance(
    key: Array,
    array: Sensors,
    angles: Angles,
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    num_snapshots: Shaped[ArrayLike, "..."],
    *,
    correlation: Any = None,
    elevation: float | None = None,
    noise_correlation: Any = None,
) -> Shaped[Array, "... M M"]:
    """A sample covariance for each scene, from its Wishart law, at a cost that N does not change.

    The arguments' batch axes broadcast, as in `crb`, and every trial is drawn independently. For
    a fixed key the result is differentiable in the angles, the powers, the correlations and the
    array; to give each trial its own array, use `jax.vmap`. Impossible values, such as a negative
    power, raise `ValueError`, or make their own trial NaN if they are traced.

    Args:
        key: A JAX random key. It gives the same trials here as in `simulate_covariance`.
        array: A `SensorArray` or a `Manifold`.
        angles: Degrees: ``(..., L)`` for a line or with ``elevation``, otherwise ``(..., L, 2)``.
            Their precision is the result's.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``. Where
            the shape fits both a batch of powers and a matrix, a complex type means the matrix.
        noise_power: One number, ``(..., M)`` powers, or ``(..., 1)`` for equal ones. Zero is
            allowed.
        num_snapshots: N, a whole number or ``(...)`` of them. It may be less than M.
        correlation: The coefficient between every two sources, as a number or ``(...)``; or the
            ``(..., L, L)`` matrix of them. It may be complex, and 1 makes the sources coherent.
        elevation: A known elevation, which makes ``angles`` azimuths.
        noise_correlation: The same for every two sensors' noise, or ``(..., M, M)``.

    Returns:
        A Hermitian matrix for each scene.

    >>> import jax, jaxdoa
    >>> angles = jaxdoa.random_angles(jax.random.key(0), 100, 2, min_separation=15)
    >>> draw_covariance(jax.random.key(1), jaxdoa.ula(8), angles, 10.0, 1.0, 200).shape
    (100, 8, 8)
    """
    scene = _checked_scene(array, angles, source_power, noise_power, correlation, elevation)
    counts = as_real("num_snapshots", num_snapshots)
    if (known := concrete(counts)) is not None and not ((known >= 1) & (known % 1 == 0)).all():
        raise ValueError(f"num_snapshots is {num_snapshots!r}; give whole numbers, at least 1")
    root = _over_scenes(_cholesky_factor, array, scene, noise_correlation)
    return random_covariances(
        key, root, counts, batch_shape(angles=root.shape[:-2], num_snapshots=counts.shape)
    )


@own_transfers()
def draw_snapshots(
    key: Array,
    array: Sensors,
    angles: Angles,
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    num_snapshots: int,
    *,
    correlation: Any = None,
    elevation: float | None = None,
    noise_correlation: Any = None,
) -> Shaped[Array, "... M N"]:
    """Snapshots ``A s + n`` for each scene, with Gaussian waveforms s and Gaussian noise n.

    Batches, derivatives and impossible values are treated as in `draw_covariance`.

    Args:
        key: A JAX random key. With a scenario's `source_covariance`, it gives the trials of
            `simulate_snapshots`.
        array: A `SensorArray` or a `Manifold`.
        angles: Degrees: ``(..., L)`` for a line or with ``elevation``, otherwise ``(..., L, 2)``.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``.
        noise_power: One number, ``(..., M)`` powers, or ``(..., 1)`` for equal ones.
        num_snapshots: N. It sets the result's shape, so it is one number and is not traced.
        correlation: The coefficient between every two sources, or the matrix of them.
        elevation: A known elevation, which makes ``angles`` azimuths.
        noise_correlation: The same for every two sensors' noise.

    Returns:
        A row of N samples for each sensor of each scene.

    >>> import jax, jaxdoa
    >>> draw_snapshots(jax.random.key(0), jaxdoa.ula(8), [-20, 30], 10, 1, 2, correlation=1).shape
    (8, 2)
    """
    scene = _checked_scene(array, angles, source_power, noise_power, correlation, elevation)
    length = whole_number("num_snapshots", num_snapshots, least=1)
    mixing = _over_scenes(_mixing, array, scene, noise_correlation)
    return random_snapshots(key, mixing, length, mixing.shape[:-2])


def _checked_scene(
    array: Sensors, angles: Any, power: Any, noise: Any, correlation: Any, elevation: float | None
) -> Model:
    """A `Model` of amplitudes: the square roots of the sources' covariance and of the noise."""
    directions, _, noise = checked_model(array, angles, 1.0, noise, elevation)
    power, count = as_numbers("source_power", power), directions.shape[-2]
    dtype = np.result_type(directions.dtype, np.complex64)
    if is_source_covariance(power, count, directions.shape[:-2]):
        if correlation is not None:
            raise ValueError("source_power is a covariance matrix; leave out the correlation")
        root = _checked_matrix_root("source_power", power.astype(dtype))
    else:
        # Scaled after the root is taken, a faint source keeps its digits beside a strong one.
        amplitudes = _checked_root("source_power", as_real("source_power", power))
        unit: Any = np.eye(count, dtype=dtype)
        if correlation is not None:
            matrix = correlation_matrix(
                "correlation", correlation, count, directions.shape[:-2], dtype
            )
            unit = _checked_matrix_root("the matrix of correlations", matrix)
        shape = (
            *batch_shape(source_power=amplitudes.shape[:-1], correlation=unit.shape[:-2]),
            count,
            count,
        )
        root = broadcast_to(amplitudes[..., None].astype(dtype), shape) * broadcast_to(unit, shape)
    batch = batch_shape(
        angles=directions.shape[:-2], **{"source_power and correlation": root.shape[:-2]}
    )
    return Model(directions, root, _checked_root("noise_power", noise)).broadcast(batch)


def _checked_matrix_root(name: str, matrices: Array) -> Array:
    known = concrete(matrices)
    if known is not None and np.isfinite(known).all() and not has_square_root(known).all():
        raise ValueError(
            f"{name} must be Hermitian and positive semidefinite; no correlation can be above 1"
        )
    return semidefinite_sqrt(matrices)


def _checked_root(name: str, power: Array) -> Array:
    if (known := concrete(power)) is not None and (known < 0).any():
        raise ValueError(f"{name} holds {known.min():g}; a power cannot be negative")
    return safe_sqrt(power)


def _over_scenes(function: Any, array: Sensors, scene: Model, noise_correlation: Any) -> Array:
    size, response = array.num_sensors, response_of(array, is_centred=False)
    footprint, batch = Footprint(size * (size + scene.sources.shape[-1])), scene.noise.shape[:-1]
    root = None
    if noise_correlation is not None:
        given = noise_correlation, size, batch, scene.sources.dtype
        root = _checked_matrix_root(
            "noise_correlation", correlation_matrix("noise_correlation", *given)
        )
        batch = batch_shape(angles=batch, noise_correlation=root.shape[:-2])
        scene, root = scene.broadcast(batch), broadcast_to(root, (*batch, size, size))
    return map_trials(function, response, (scene, root), batch, footprint)


def _signal_and_noise(response: Response, scene: Model) -> tuple[Array, Array]:
    """``A P^1/2 (M, L, B)``, and the diagonal of ``Q^1/2 (M, B)``."""
    response = in_precision(response, scene.angles.dtype)
    vectors = response.vectors(toward(response, scene.angles.swapaxes(1, 2)))
    noise = jnp.broadcast_to(scene.noise, (len(vectors), vectors.shape[-1]))
    return matmul(vectors, scene.sources), noise


def _cholesky_factor(response: Response, trials: tuple[Model, Array | None]) -> Array:
    signal, noise = _signal_and_noise(response, trials[0])
    if trials[1] is None:
        return low_rank_cholesky(signal, noise)
    return low_rank_cholesky(_mixing(response, trials), jnp.zeros_like(noise))


def _mixing(response: Response, trials: tuple[Model, Array | None]) -> Array:
    """The second of ``trials`` is the square root of the noise's correlations."""
    signal, noise = _signal_and_noise(response, trials[0])
    root = identity(len(noise)).astype(signal.dtype) if trials[1] is None else trials[1]
    return jnp.concatenate([signal, scaled(root, noise[:, None])], axis=1)
