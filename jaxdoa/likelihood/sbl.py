"""Sparse Bayesian learning (Gerstoft and others 2016), with a noise power for each sensor.

Every point of the grid gets a source, and the likelihood of ``C = A Γ Aᴴ + Q`` drives most of their
powers to zero. `maximum.maximize` then moves the L that remain off the grid.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.arrays.responses import (
    Response,
    Whitened,
    form_at_sensors,
    sensors_of,
    whitened_covariance,
)
from jaxdoa.likelihood.descent import MAX_STEPS
from jaxdoa.likelihood.maximum import maximize
from jaxdoa.likelihood.starts import GRID_ERROR
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    HIGHEST,
    add_diagonal,
    congruence,
    diagonal,
    epsilon,
    matmul,
    pack_hermitian,
    select,
    total,
    unpack_hermitian,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.powers import PowerMethod
from jaxdoa.methods.record import Plan
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.search.charts import separation
from jaxdoa.search.mesh import Mesh, build_mesh, in_blocks, local_minima, lowest_points
from jaxdoa.search.peaks import Peaks, as_peaks
from jaxdoa.search.plan import Extent, Space
from jaxdoa.search.spectrum import outer_products
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Fit, in_users_units, initial_noise, noise_ceiling, unfaded_powers
from jaxdoa.subspace.normalization import NormalizedCov, normalize_cov

_STEPS = 60  # The peaks need only be found: the likelihood then places them.
# Sources all over the grid can stand in for a sensor's noise and drive its power to zero, and a
# descent in its logarithm never returns from there. So it starts at this share of its ceiling or
# above.
_LEAST_START = 0.1
_MAX_TABLE = 2**26  # Numbers in the table of every direction's ``a aᴴ``.
_LEAST_FACTOR = 1e-3  # Of one update. Rounding could make it negative, and a zero never recovers.
_NOISE_FLOOR = 100  # Machine epsilons of a sensor's power, which keep the model invertible.


class Learned(NamedTuple):
    """The powers that explain a covariance."""

    powers: Array  # (G, B)
    noise: Array  # (M, B)


class SparseLearning(PowerMethod):
    """Its L strongest peaks on the grid are a start, with no derivative, for the likelihood."""

    name = "sbl"
    can_be_padded = False
    max_iterations = MAX_STEPS
    is_consistent = True

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """See `Method`."""
        space, trials = plan.where.space, (covariance, plan.whitener)
        given = trials, covariance.shape[:-2], self.footprint(space, covariance.shape[-1])
        start, noise = map_trials(_peaks, plan.where[1:], *given, space, plan.num_sources)
        return maximize(plan, covariance, start, noise, is_local=True)

    def powers(self, mesh: Mesh, cov: NormalizedCov, directions: Array) -> Array:
        """Those of the grid's nearest points."""
        grid = mesh.directions

        def nearest(directions: Array) -> Array:
            distances = separation(mesh.chart, grid[:, :, None], directions[:, None])
            return lax.argmin(distances, 0, jnp.int32)

        return learn(mesh, cov).powers[in_blocks(nearest, directions, grid.size)]

    def check(self, plan: Plan) -> None:
        """See `Method`."""
        self.footprint(plan.where.space, plan.array.num_sensors)

    def footprint(self, space: Space, size: int) -> Footprint:
        """Also refuses a grid that is too large to go through at every step."""
        points = math.prod(space.counts)
        if points * size**2 > _MAX_TABLE:
            raise ValueError(
                f"sbl has a source at each of {points:,} points, and for {size} sensors the limit "
                f"is {_MAX_TABLE // size**2:,}; narrow the sector, or use method='ml'"
            )
        return Footprint(max(4 * size**2, points), 4 * points)


def learn(mesh: Mesh, cov: NormalizedCov) -> Learned:
    """Multiply each power by ``aᴴ C⁻¹ R C⁻¹ a / aᴴ C⁻¹ a``, which is one at the maximum."""
    response, size = mesh.response, len(cov.powers)
    table = outer_products(sensors_of(response), mesh.directions)
    is_live = cov.is_live.astype(table.dtype)

    def on_grid(matrix: Array) -> Array:
        packed = pack_hermitian(form_at_sensors(response, matrix))
        return jnp.matmul(table, packed.reshape(size * size, -1), precision=HIGHEST)

    def improve(_: Array, old: Learned) -> Learned:
        signal = jnp.matmul(table.T, old.powers, precision=HIGHEST).reshape(size, size, -1)
        signal = whitened_covariance(response, unpack_hermitian(signal))
        model = add_diagonal(congruence(signal, is_live), old.noise)
        precision = congruence(invert(model)[0], is_live)
        filtered = matmul(precision, cov.times(precision))
        powers = old.powers * jnp.maximum(on_grid(filtered) / on_grid(precision), _LEAST_FACTOR)
        noise = old.noise * diagonal(filtered) / diagonal(precision)
        floor = _NOISE_FLOOR * epsilon(noise) * cov.powers
        noise = jnp.where(cov.is_live, jnp.maximum(noise, floor), 1)
        return select(jnp.isfinite(powers.sum(0)), Learned(powers, noise), old)

    # The conventional beamformer, scaled to the power that there is to share out.
    gain = on_grid(add_diagonal(jnp.zeros_like(cov.matrix), is_live)) + 1e-30
    powers = jnp.maximum(on_grid(cov.matrix) / gain, epsilon(gain))
    if mesh.is_searched is not None:
        powers *= mesh.is_searched[:, None]
    powers *= (total(cov.powers) / (powers * gain).sum(0))[None]
    start = Learned(powers, jnp.where(cov.is_live, initial_noise(cov), 1))
    learned = lax.fori_loop(0, _STEPS, improve, start)
    if isinstance(response, Whitened):  # Towards a loud noise, even a great power explains little.
        return learned._replace(powers=learned.powers * gain / total(is_live)[None])
    return learned


def _peaks(
    shared: tuple[Response, Extent], trials: tuple[Array, Array | None], space: Space, count: int
) -> tuple[Peaks, Array]:
    shared, (covariance, whitener) = lax.stop_gradient((shared, trials))
    cov = normalize_cov(covariance, count)
    mesh = build_mesh(space, *shared, cov.scale.dtype).whitened(whitener)
    powers, noise = learn(mesh, cov)
    points, exists, _ = lowest_points(mesh, local_minima(mesh, 1 / (powers + 1e-20)), count)
    points = jnp.where(exists[None], points, points[:, :1])
    status = jnp.where(mesh.is_coarse, Status.COARSE_GRID, Status.OK)
    status = jnp.where(cov.is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    # Under less noise than the grid's error, the descent would fit that error and not the sources.
    # Where R has no inverse, a weak sensor is more likely one at which the sources cancel.
    (ceiling, is_regular), powers = noise_ceiling(cov), unfaded_powers(cov)
    least = _LEAST_START * jnp.where(is_regular[None], ceiling, powers)
    noise = jnp.maximum(noise, jnp.maximum(least, GRID_ERROR * cov.powers))
    return as_peaks(mesh, points, status), in_users_units(cov, noise)
