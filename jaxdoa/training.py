"""What keeps a network steady while it is trained through an estimator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdoa.arrays.responses import Response, in_precision
from jaxdoa.arrays.steering import Sensors, check_sensors, checked_angles, response_of, toward
from jaxdoa.checks import as_array, positive_number
from jaxdoa.likelihood.model import batch_shape
from jaxdoa.linalg.small import abs2, project_out, scaled
from jaxdoa.linalg.square_roots import safe_sqrt
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.devices import owned
from jaxdoa.search.spectrum import normalized
from jaxdoa.shapes import Angles, Shaped
from jaxdoa.stages import checked_subspace
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.spans import with_orthonormal_basis


def subspace_distance(
    subspace: Subspace, array: Sensors, angles: Angles, *, elevation: float | None = None
) -> Shaped[Array, "..."]:
    """How far the true steering vectors lie outside a signal subspace, from 0 to 1.

    It is the RMS over the sources of ``‖Π W a‖ / ‖W a‖``, where Π projects on the noise subspace
    and W whitens. Add it to a loss on the angles. Their derivative only sees a peak move; it does
    not see the peak flatten until a sidelobe takes its place, and so cannot prevent that. An
    invalid trial gives NaN and has no gradient.

    Args:
        subspace: Such as ``result.subspace``.
        array: The sensors.
        angles: Each trial's true angles, shaped as for `steering`.
        elevation: A known elevation, which makes ``angles`` azimuths.

    Returns:
        One number for each trial.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> subspace = jaxdoa.Subspace(jaxdoa.steering(array, [0.0]), 1.0, 0)
    >>> np.round(subspace_distance(subspace, array, [[0.0], [30.0]]), 3).tolist()
    [0.0, 1.0]
    """
    subspace = checked_subspace(subspace, check_sensors(array).num_sensors)
    truth = checked_angles(array, angles, elevation)
    batch = batch_shape(subspace=subspace.status.shape, angles=truth.shape[:-2])
    *parts, truth = (
        broadcast_to(x, batch + x.shape[x.ndim - rank :])
        for x, rank in zip((*subspace, truth), (2, 1, 0, 2), strict=True)
    )
    footprint = Footprint(array.num_sensors * (truth.shape[-2] + subspace.basis.shape[-1]))
    trials = Subspace(*parts), truth
    return map_trials(_distance, response_of(array), trials, batch, footprint)


def _distance(response: Response, trials: tuple[Subspace, Array]) -> Array:
    basis, weights, status = normalized(with_orthonormal_basis(trials[0]))
    response, angles = in_precision(response, weights.dtype), trials[1].astype(weights.dtype)
    is_valid = (status != Status.INVALID_INPUT) & jnp.isfinite(angles).all((0, 1))
    directions = toward(response, jnp.where(is_valid[None, None], angles, 0).swapaxes(1, 2))
    vectors = scaled(response.vectors(directions), weights[:, None])
    lengths = abs2(vectors).sum(0)
    shares = abs2(project_out(basis, vectors)).sum(0) / jnp.where(lengths > 0, lengths, 1)
    return jnp.where(is_valid, safe_sqrt(shares.mean(0)), jnp.nan)


def clip_trial_gradients(values: Any, ratio: float = 10.0) -> Any:
    """Return ``values`` as they are, but bound the gradient that each trial sends back to them.

    An angle's true derivative has no bound at endfire or where two peaks merge, so a few trials
    can outweigh all the others. Put this between a network and the estimator. An optimizer's own
    clipping comes too late, since it sees only the sum over the trials. A trial whose gradient
    is not finite sends back none. It works in reverse mode only, as under `jax.grad`.

    Args:
        values: An array whose first axis counts the trials, or a pytree of them.
        ratio: A trial's gradient is shortened to at most this many times the median norm among
            the trials that have one.

    Returns:
        The same values.

    >>> import jax, jax.numpy as jnp
    >>> slopes = jnp.array([1.0, 2.0, 500.0])
    >>> jax.grad(lambda x: slopes @ clip_trial_gradients(x))(jnp.zeros(3)).round().tolist()
    [1.0, 2.0, 20.0]
    """
    values = jax.tree.map(lambda leaf: jnp.asarray(owned(as_array("values", leaf))), values)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(f"the values have shapes {shapes}; each must start with the trials")
    return _clipped(values, jnp.asarray(positive_number("ratio", ratio), float))


@jax.custom_vjp
def _clipped(values: Any, ratio: Array) -> Any:
    return values


def _backward(ratio: Array, gradients: Any) -> tuple[Any, None]:
    def has_gradient(leaf: Array) -> bool:
        return leaf.dtype != jax.dtypes.float0

    def widened(leaf: Array) -> Array:
        return leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf

    # Squares would leave the range of half precision, and at the extremes that of single too.
    rows = [widened(x).reshape(len(x), -1) for x in jax.tree.leaves(gradients) if has_gradient(x)]
    sizes = jnp.stack([abs(row).max(1, initial=0) for row in rows]).max(0)
    unit = jnp.where(sizes > 0, sizes, 1)[:, None]
    norms = sizes * jnp.sqrt(sum(((abs(row) / unit) ** 2).sum(1) for row in rows))
    is_counted = jnp.isfinite(norms) & (norms > 0)
    limit = ratio * jnp.nanmedian(jnp.where(is_counted, norms, jnp.nan))
    factors = jnp.where(is_counted & (norms > limit), limit / norms, 1)

    def shortened(leaf: Array) -> Array:
        if not has_gradient(leaf):
            return leaf
        shape = (-1, *[1] * (leaf.ndim - 1))
        wide = widened(leaf)
        clipped = scaled(wide, factors.reshape(shape).astype(wide.real.dtype)).astype(leaf.dtype)
        return jnp.where(jnp.isfinite(norms).reshape(shape), clipped, 0)

    return jax.tree.map(shortened, gradients), None


_clipped.defvjp(lambda values, ratio: (values, ratio), _backward)
