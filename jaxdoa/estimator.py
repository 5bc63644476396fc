"""The one entry point: a subspace method, then a search."""

from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxdoa.arrays import SensorArray, check_array
from jaxdoa.checks import (
    checked_covariance,
    checked_num_sources,
    concrete,
    one_of,
    positive_number,
    whole_number,
)
from jaxdoa.search.peaks import check_search, locate
from jaxdoa.search.region import plan_search
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.methods import DIRECT, ITERATIVE, fit_subspace

METHODS = (*DIRECT, *ITERATIVE)


class Result(NamedTuple):
    """What `estimate` found. Every field starts with the covariance's batch axes."""

    angles: Array
    """Degrees: ``(..., L)`` ascending, or ``(..., L, 2)`` by ascending azimuth. NaN if invalid."""
    noise: Array
    """``(..., M)``, each sensor's noise power; zero for a dead sensor."""
    status: Array
    """``(...)`` `Status` codes."""
    iterations: Array
    """``(...)``; zero for a method that does not iterate."""
    fallback: Array
    """``(...)``, true where the paper's σ² was not positive and ``1 / [R⁻¹]_mm`` stood in."""
    subspace: Subspace
    """The signal subspace, for `music_spectrum`."""

    @property
    def ok(self) -> Array:
        """``(...)``, true where the angles can be trusted."""
        return self.status == Status.OK.value


def estimate(
    cov: ArrayLike,
    array: SensorArray,
    num_sources: int,
    method: str = "phase2",
    search: str = "grid",
    *,
    sector: Any = None,
    grid: Any = None,
    elevation: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Result:
    """Directions of arrival and noise powers, from covariances ``(..., M, M)``."""
    covariance = checked_covariance(cov, check_array(array).num_sensors)
    count = checked_num_sources(num_sources, array.num_sensors)
    stopping = _checked_stopping(one_of("method", method, METHODS), tolerance, max_iterations)
    region, axes = plan_search(array, sector, grid, elevation)
    check_search(search, region, axes)

    fit = fit_subspace(covariance, count, method, *stopping)
    peaks = locate(fit.subspace, array._centred, axes, region, search)
    return Result(peaks.angles, fit.noise, peaks.status, fit.iterations, fit.fallback, fit.subspace)


def _checked_stopping(method: str, tolerance: Any, max_iterations: Any) -> tuple[Any, Any]:
    if method in DIRECT and not (tolerance is None and max_iterations is None):
        raise ValueError(f"{method} does not iterate; leave out tolerance and max_iterations")
    if tolerance is not None:
        tolerance = positive_number("tolerance", tolerance)
    if max_iterations is not None and concrete(max_iterations) is not None:
        max_iterations = whole_number("max_iterations", max_iterations, least=1)
    return tolerance, max_iterations
