"""The subspace methods by name, applied to a users' batch."""

import functools
from typing import Any

from jax import Array

from jaxdoa.linalg.batching.trials import Next, map_trials
from jaxdoa.linalg.pool import pooled_footprint
from jaxdoa.linalg.target import Footprint
from jaxdoa.subspace.alternating import STEPS
from jaxdoa.subspace.fit import Fit, in_known_basis
from jaxdoa.subspace.fixed_point import last_step, settle
from jaxdoa.subspace.music import music
from jaxdoa.subspace.normalization import normalize_cov
from jaxdoa.subspace.phase3 import phase3
from jaxdoa.subspace.stopping import Stopping
from jaxdoa.subspace.two_phase import phase1, phase2

DIRECT = {"music": music, "phase1": phase1, "phase2": phase2, "phase3": phase3}
ITERATIVE = tuple(STEPS)


def fit_subspace(
    covariance: Array,
    stopping: Stopping | None,
    num_sources: int,
    method: str,
    eigensolver: str = "auto",
    then: Next | None = None,
) -> Any:
    """The `Fit` of covariances ``(..., M, M)``; with ``then``, that stage's results too."""
    batch_shape, elements = covariance.shape[:-2], covariance.shape[-1] ** 2
    run = functools.partial(map_trials, eigensolver=eigensolver)
    trials: Any = covariance
    if stopping is not None:
        pooled = pooled_footprint(elements)
        trials = trials, run(settle, stopping, trials, batch_shape, pooled, num_sources, method)
    stage, footprint = _direct if stopping is None else last_step, Footprint(elements)
    given = stopping, trials, batch_shape, footprint, num_sources, method
    return run(stage, *given, then=then, resume=in_known_basis)


def _direct(_: None, covariance: Array, num_sources: int, method: str) -> Fit:
    return DIRECT[method](normalize_cov(covariance, num_sources), num_sources)
