"""The subspace methods by name, applied to a users' batch."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdoa.checks import as_complex
from jaxdoa.linalg.trials import map_trials
from jaxdoa.subspace.alternating import ilsse_step, imlse_step
from jaxdoa.subspace.fit import Fit
from jaxdoa.subspace.fixed_point import fit_by_iteration
from jaxdoa.subspace.music import music
from jaxdoa.subspace.phase3 import phase3
from jaxdoa.subspace.screening import screen
from jaxdoa.subspace.two_phase import phase1, phase2

DIRECT = {"music": music, "phase1": phase1, "phase2": phase2, "phase3": phase3}
ITERATIVE = {"imlse": imlse_step, "ilsse": ilsse_step}

DEFAULT_TOLERANCE = 1e-4
DEFAULT_MAX_ITERATIONS = 500


@jax.jit(static_argnums=(1, 2))
def fit_subspace(
    covariance: Array,
    num_sources: int,
    method: str,
    tolerance: Array | None = None,
    max_iterations: Array | None = None,
) -> Fit:
    """Fit covariances ``(..., M, M)``; the results start with the same batch axes."""
    covariance = as_complex(covariance)
    if method in ITERATIVE:
        return fit_by_iteration(
            ITERATIVE[method],
            covariance,
            num_sources,
            jnp.asarray(DEFAULT_TOLERANCE if tolerance is None else tolerance, covariance.real.dtype),
            jnp.int32(DEFAULT_MAX_ITERATIONS if max_iterations is None else max_iterations),
        )

    def fit(_: None, covariance: Array) -> Fit:
        return DIRECT[method](screen(covariance, num_sources), num_sources)

    return map_trials(fit, None, covariance, covariance.shape[:-2], covariance.shape[-1] ** 2)  # type: ignore[no-any-return]
