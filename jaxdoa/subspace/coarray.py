"""Coarray MUSIC (Pal and Vaidyanathan 2010), which finds more sources than there are sensors.

For uncorrelated sources, R depends only on the separation of two sensors. Its mean at each
separation fills the Toeplitz covariance T of a longer, virtual ULA. Unequal noise touches only
separation zero, so in T it is uniform.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdoa.arrays.coarray import Coarray, coarray_of
from jaxdoa.arrays.geometries import ula
from jaxdoa.arrays.steering import Sensors
from jaxdoa.linalg.eigen import top_eigenpairs
from jaxdoa.linalg.small import HIGHEST, epsilon, pack_hermitian, scaled, total
from jaxdoa.linalg.target import Footprint
from jaxdoa.methods.record import Method, Plan
from jaxdoa.noise.models import Assumptions
from jaxdoa.runtime.batching.trials import Next, map_trials
from jaxdoa.search.peaks import Peaks, searching
from jaxdoa.search.pseudo_spectrum import pseudo_spectrum
from jaxdoa.subspace.fit import Fit, finish, in_known_basis, subspace_of, without_shift
from jaxdoa.subspace.normalization import normalize_hermitian


class CoarrayMusic(Method):
    """MUSIC on the virtual ULA."""

    name = "coarray"
    is_consistent = True
    can_be_padded = False

    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """See `Method`."""
        pairs = _checked_coarray(plan.array).pairs
        search = searching(plan.where, plan.search, len(pairs), plan.num_sources)
        fit, peaks = _fit_batch(pairs, plan, covariance, search)
        return peaks, fit

    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """That of `music_spectrum`."""
        fit = _fit_batch(_checked_coarray(plan.array).pairs, plan, covariance, None)
        return pseudo_spectrum(fit.subspace, plan.where.response, angles)

    def given_noise(self) -> Method:
        """Whitening would mix the separations."""
        raise ValueError("coarray cannot whiten; leave out noise_covariance, or use method='ml'")

    def searched_array(self, array: Sensors, num_sources: int) -> Sensors:
        """The virtual ULA."""
        pairs, unit = _checked_coarray(array)
        if num_sources >= len(pairs):
            raise ValueError(
                f"num_sources is {num_sources}, but this array's coarray has no gap only up to "
                f"{len(pairs) - 1} steps of {unit:.3g} wavelengths, so it can find at most "
                f"{len(pairs) - 1} sources; ask for fewer"
            )
        return ula(len(pairs), unit)

    def can_outnumber_sensors(self, assumed: Assumptions) -> bool:
        """See `Method`."""
        return True

    def sources_in_subspace(self, num_sources: int, num_sensors: int) -> int:
        """Any two live sensors make a separation."""
        return 1


def _checked_coarray(array: Sensors) -> Coarray:
    if (coarray := coarray_of(array)) is None:
        raise ValueError(
            "method='coarray' needs a linear SensorArray whose positions are not traced, such as "
            "nested(3, 4) or coprime(2, 3)"
        )
    return coarray


def _fit_batch(pairs: np.ndarray, plan: Plan, covariance: Array, then: Next | None) -> Any:
    given = pairs, covariance, covariance.shape[:-2], Footprint(len(pairs) ** 2), plan.num_sources
    return map_trials(_fit, *given, eigensolver=plan.eigensolver, resume=in_known_basis, then=then)


def _fit(pairs: Array, covariance: Array, num_sources: int) -> Fit:
    """The subspace is the virtual ULA's; the noise powers are the real sensors'."""
    (cov, shift), size = normalize_hermitian(covariance, num_sources=1), len(pairs)
    is_live = cov.is_live.astype(cov.scale.dtype)

    def over_pairs(matrix: Array) -> Array:
        return jnp.einsum("vmn,mnb->vb", pairs.astype(matrix.dtype), matrix, precision=HIGHEST)

    counts = over_pairs(is_live[:, None] * is_live[None])
    correlations = scaled(over_pairs(cov.matrix), 1 / jnp.maximum(counts, 1))
    lags = np.arange(size)[:, None] - np.arange(size)
    toeplitz = jnp.concatenate([correlations[:0:-1].conj(), correlations])[lags + size - 1]
    found = top_eigenpairs(pack_hermitian(toeplitz), num_sources)

    mean_power = correlations[0].real
    mean_noise = (size * mean_power - total(found.values)) / (size - num_sources)
    noise = jnp.maximum(cov.powers - (mean_power - mean_noise)[None], epsilon(counts))
    # A dead sensor can leave a separation that no pair has.
    found = found._replace(has_gap=found.has_gap & (counts > 0).all(0))
    fit = finish(cov, subspace_of(cov, found, jnp.ones_like(counts)), noise)
    return fit._replace(noise=without_shift(fit.noise, shift))
