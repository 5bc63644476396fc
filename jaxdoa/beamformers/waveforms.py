"""Each source's waveform, from the snapshots and the sources' directions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.arrays.steering import Sensors, check_sensors, steering
from jaxdoa.checks import as_array, as_complex, as_real, concrete, warn_if_real, warn_if_square
from jaxdoa.likelihood.model import batch_shape
from jaxdoa.linalg.small import (
    HIGHEST,
    abs2,
    adjoint,
    diagonal,
    epsilon,
    identity,
    matmul,
    orthonormalize,
    row_powers,
    scaled,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.noise.whitening import checked_noise_covariance, whitening_of
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.devices import own_transfers, owned
from jaxdoa.shapes import Angles, Covariances, Shaped

_RIDGE_EPSILONS = 16  # Rounding then moves the beams of coincident sources by under 1%.
# The factor by which the nulls would raise equal noise. Below it, the sources need no such ridge.
_PLAINLY_APART = 100


@own_transfers()
def beamform(
    snapshots: Shaped[ArrayLike, "... M N"],
    array: Sensors,
    angles: Angles,
    noise: Shaped[ArrayLike, "... M"] = 1.0,
    *,
    elevation: float | None = None,
    noise_covariance: Covariances | None = None,
) -> Shaped[Array, "... L N"]:
    """The waveforms s in ``x = A s + n``, by ``(Aᴴ Q⁻¹ A)⁻¹ Aᴴ Q⁻¹ x``.

    Each beam has a gain of one on its own source and a null on every other, and trusts each sensor
    as far as its noise allows. No unbiased linear estimate has a smaller error. Sources too close
    for the precision to tell apart each get the sum of their waveforms, so the result stays
    finite. It is differentiable in every argument.

    Args:
        snapshots: Complex baseband: sensors, then time.
        array: A `SensorArray` or a `Manifold`. The phase of s refers to the positions' origin.
        angles: The sources' directions, such as ``result.angles``. A NaN makes its trial NaN.
        noise: Each sensor's noise power, such as ``result.noise``; only their ratios count. A
            sensor whose power is zero is dead and is left out, unless all of them are zero.
        elevation: A known elevation, which makes ``angles`` azimuths.
        noise_covariance: The whole of Q, up to its scale, in place of the powers in ``noise``; of
            those only the zeros then count. A sensor with no power in Q is dead too. A trial is NaN
            if the rest of its Q is singular or not Hermitian.

    Returns:
        A row of N samples for each source, in the order of ``angles``.

    >>> import jaxdoa, numpy as np
    >>> array, angles = jaxdoa.ula(6), [-20.0, 35.0]
    >>> snapshots = jaxdoa.steering(array, angles) @ np.array([[1, 2, 3], [7, 8, 9]])
    >>> np.round(beamform(snapshots, array, angles).real).tolist()
    [[1.0, 2.0, 3.0], [7.0, 8.0, 9.0]]
    """
    values, powers = as_array("snapshots", snapshots), as_real("noise", noise)
    size = check_sensors(array).num_sensors
    if values.shape[-2:-1] != (size,) or powers.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(
            f"the snapshots have shape {values.shape} and the noise {powers.shape}, but the array "
            f"has {size} sensors; pass (..., M, N) and (..., M)"
        )
    if (known := concrete(powers)) is not None and (known < 0).any():
        raise ValueError(f"noise holds {known.min():g}; a power cannot be negative")
    warn_if_square("noise", powers, size)
    warn_if_real(values, "samples")
    vectors = steering(array, angles, elevation=elevation)
    if not 1 <= vectors.shape[-1] <= size:
        raise ValueError(f"angles has {vectors.shape[-1]} sources; {size} sensors part 1 to {size}")
    if noise_covariance is not None:
        noise_covariance = checked_noise_covariance(noise_covariance, size)
    weights = nulling_weights(vectors, powers, 0.0, noise_covariance)
    batch = batch_shape(angles=weights.shape[:-2], snapshots=values.shape[:-2])
    return _applied(weights, owned(values), batch)


@jax.jit(static_argnums=2)
def _applied(weights: Array, snapshots: Array, batch: tuple[int, ...]) -> Array:
    values = as_complex(snapshots)
    weights, values = (jnp.broadcast_to(x, batch + x.shape[-2:]) for x in (weights, values))
    is_used = (lax.stop_gradient(weights) != 0).any(-2)[..., None]  # A dead sensor may hold NaN.
    return jnp.matmul(
        weights.astype(values.dtype), jnp.where(is_used, values, 0), precision=HIGHEST
    )


def nulling_weights(vectors: Any, noise: Any, loading: Any, covariance: Any = None) -> Array:
    """``(..., L, M)``, with a gain of one on each of the ``vectors (..., M, L)``.

    ``loading (...)`` is the noise over a source's power at a beam's output. Above zero, it makes
    the nulls shallower wherever they would raise the noise by more than they take away.
    """
    size, count = vectors.shape[-2:]
    loading = np.asarray(loading, np.finfo(vectors.dtype).dtype)
    batch = batch_shape(
        angles=vectors.shape[:-2],
        noise=noise.shape[:-1],
        loading=loading.shape,
        noise_covariance=np.shape(covariance)[:-2],
    )
    trials = (
        broadcast_to(vectors, (*batch, size, count)),
        broadcast_to(noise, (*batch, size)),
        broadcast_to(loading, batch),
    )
    if covariance is None:
        return map_trials(_weights, None, trials, batch, Footprint((size + 2 * count) * count))
    given = trials, broadcast_to(covariance, (*batch, size, size))
    return map_trials(_whitened_weights, None, given, batch, Footprint(4 * size**2))


def _whitened_weights(_: None, trials: tuple[tuple[Array, Array, Array], Array]) -> Array:
    (vectors, noise, loading), covariance = trials
    is_live = ((noise != 0) | ~noise.any(0)[None]) & (diagonal(covariance) != 0)
    (whitener, _root), is_regular = whitening_of(covariance.astype(vectors.dtype), is_live)
    white = matmul(whitener, vectors), is_live.astype(loading.dtype), loading
    return jnp.where(is_regular[None, None], matmul(_weights(None, white), whitener), jnp.nan)


def _weights(_: None, trials: tuple[Array, Array, Array]) -> Array:
    vectors, noise, loading = trials
    count, noise = vectors.shape[1], noise.astype(loading.dtype)
    is_valid = jnp.isfinite(vectors).all((0, 1)) & (jnp.isfinite(noise) & (noise >= 0)).all(0)
    noise = jnp.where((is_valid & noise.any(0))[None], noise, 1)
    is_live, most = noise > 0, lax.stop_gradient(noise.max(0))[None]
    whitening = jnp.where(is_live, lax.rsqrt(jnp.where(is_live, noise / most, 1)), 0)
    whitened = scaled(jnp.where(is_valid[None, None], vectors, 1), whitening[:, None])
    # One sensor that is far quieter than the rest must not raise the floor of rounding for all.
    gains = abs2(whitened).mean(1)
    typical = jnp.sort(lax.stop_gradient(gains), 0)[-min(count, len(gains))] * len(gains)
    heard = lax.stop_gradient(jnp.where(is_live[:, None] & is_valid[None, None], vectors, 0))
    inflation = (row_powers(orthonormalize(heard)[1]) * abs2(heard).sum(0)).max(0)
    typical = jnp.where((inflation < _PLAINLY_APART) & heard.any(0).all(0), 0, typical)
    ridge = jnp.sqrt(loading * gains.sum(0) + _RIDGE_EPSILONS * epsilon(noise) * typical + 1e-30)
    # Least squares with a ridge, by QR: the normal equations would square the condition number.
    rows = scaled(identity(count).astype(whitened.dtype), ridge[None, None])
    basis, unmix = orthonormalize(jnp.concatenate([whitened, rows]), passes=2)
    weights = matmul(unmix, adjoint(basis[:-count]))
    own = (weights * whitened.swapaxes(0, 1)).sum(1).real
    weights = scaled(weights, whitening[None] / jnp.where(own > 0, own, 1)[:, None])
    return jnp.where(is_valid[None, None], weights, jnp.nan)
