"""MUSIC's spectrum of any subspace, in directions that a user lists."""

import jax.numpy as jnp
from jax import Array

from jaxdoa.arrays.responses import Response, whitened_by
from jaxdoa.arrays.steering import listed_directions
from jaxdoa.linalg.small import abs2, epsilon, project_out, scaled
from jaxdoa.linalg.target import Footprint, nominal
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.mesh import in_blocks
from jaxdoa.search.spectrum import normalized, per_length
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.spans import with_orthonormal_basis


def pseudo_spectrum(
    subspace: Subspace,
    response: Response,
    angles: Array,
    is_orthonormal: bool = True,
    whitener: Array | None = None,
) -> Array:
    """``1 / ‖Π W a‖²`` of a user's batch, at `checked_angles`."""
    footprint = Footprint(subspace.basis.shape[-2] * nominal(angles.size))
    given = (response, angles), (subspace, whitener), subspace.status.shape, footprint
    return map_trials(_spectrum, *given, is_orthonormal)


def _spectrum(
    shared: tuple[Response, Array], trials: tuple[Subspace, Array | None], is_orthonormal: bool
) -> Array:
    subspace, whitener = trials
    subspace = subspace if is_orthonormal else with_orthonormal_basis(subspace)
    basis, weights, status = normalized(subspace)
    response, directions = listed_directions(*shared, weights.dtype)
    response = whitened_by(response, whitener)

    def null_at(directions: Array) -> Array:
        vectors = scaled(response.vectors(directions[:, :, None]), weights[:, None])
        return abs2(project_out(basis, vectors)).sum(0)

    null = per_length(
        response, weights, directions, in_blocks(null_at, directions, 4 * weights.size)
    )
    values = jnp.where(
        (status == Status.INVALID_INPUT)[None], jnp.nan, 1 / (null + epsilon(null) ** 2)
    )
    return values.reshape(*shared[1].shape[:-1], -1)
