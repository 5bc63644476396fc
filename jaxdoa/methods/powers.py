"""Sample a method's own spectrum of covariances, in directions that a user lists."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxdoa.arrays.responses import Response
from jaxdoa.arrays.steering import listed_directions
from jaxdoa.linalg.target import Footprint, nominal
from jaxdoa.methods.record import Method, Plan
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.forms import form_footprint
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.plan import Extent, Space
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov


class PowerMethod(Method):
    """A method whose spectrum is the power from each direction, whatever the number of sources."""

    searches = ("grid",)

    @abc.abstractmethod
    def powers(self, mesh: Mesh, cov: NormalizedCov, directions: Array) -> Array:
        """``(G, B)`` for ``directions (D, G)``, in the units of ``cov``."""

    def footprint(self, space: Space, size: int) -> Footprint:
        """Of its work on the grid."""
        return form_footprint(space, size)

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """In the user's units."""
        space, *shared = plan.where
        hot, peak, *_ = self.footprint(plan.where.space, covariance.shape[-1])
        footprint = Footprint(hot, max(peak, 2 * nominal(angles.size)))
        given = (*shared, angles), (covariance, plan.whitener), covariance.shape[:-2], footprint
        return map_trials(_powers, *given, space, self)


def _powers(
    shared: tuple[Response, Extent, Array],
    trials: tuple[Array, Array | None],
    space: Space,
    method: PowerMethod,
) -> Array:
    cov, (response, extent, angles) = normalize_cov(trials[0], 1), shared
    mesh = build_mesh(space, response, extent, cov.scale.dtype).whitened(trials[1])
    powers = method.powers(mesh, cov, listed_directions(response, angles, cov.scale.dtype)[1])
    powers = jnp.where(cov.is_valid[None], powers * cov.scale[None], jnp.nan)
    return powers.reshape(*angles.shape[:-1], -1)
