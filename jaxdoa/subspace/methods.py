"""The subspace methods by name, applied to a users' batch."""

import jax
from jax import Array

from jaxdoa.checks import as_complex
from jaxdoa.linalg.trials import map_trials
from jaxdoa.subspace.alternating import ilsse_step, imlse_step
from jaxdoa.subspace.fit import Fit
from jaxdoa.subspace.fixed_point import fit_by_iteration
from jaxdoa.subspace.music import music
from jaxdoa.subspace.phase3 import phase3
from jaxdoa.subspace.screening import screen
from jaxdoa.subspace.stopping import Stopping
from jaxdoa.subspace.two_phase import phase1, phase2

DIRECT = {"music": music, "phase1": phase1, "phase2": phase2, "phase3": phase3}
ITERATIVE = {"imlse": imlse_step, "ilsse": ilsse_step}


@jax.jit(static_argnums=(2, 3))
def fit_subspace(
    covariance: Array, stopping: Stopping | None, num_sources: int, method: str
) -> Fit:
    """Fit covariances ``(..., M, M)``; the results start with the same batch axes."""
    covariance = as_complex(covariance)
    if stopping is not None:
        return fit_by_iteration(ITERATIVE[method], num_sources, covariance, stopping)

    def fit(_: None, covariance: Array) -> Fit:
        return DIRECT[method](screen(covariance, num_sources), num_sources)

    return map_trials(fit, None, covariance, covariance.shape[:-2], covariance.shape[-1] ** 2)
