"""The one entry point: check the options, then run a method's stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxdoa.arrays.coarray import Coarray, coarray_of, most_sources
from jaxdoa.arrays.geometries import ula
from jaxdoa.arrays.steering import Sensors, check_sensors
from jaxdoa.beamformers.scan import BEAMFORMERS, scan
from jaxdoa.checks import (
    checked_covariance,
    checked_num_sources,
    one_of,
    warn_if_real,
    whole_number,
)
from jaxdoa.likelihood.maximum import maximize
from jaxdoa.likelihood.sbl import learn_sparse, sbl_footprint
from jaxdoa.likelihood.scoring import Assumptions
from jaxdoa.likelihood.wsf import fit_weighted_subspace
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.target import EIGENSOLVERS, Footprint
from jaxdoa.search import minnorm
from jaxdoa.search.peaks import Peaks, check_search, searching
from jaxdoa.search.plan import Search, plan_search
from jaxdoa.search.region import holds_aliases
from jaxdoa.shapes import Covariances, FoundAngles, Shaped
from jaxdoa.status import is_ok
from jaxdoa.subspace.coarray import coarray_music
from jaxdoa.subspace.fit import Fit, Subspace, in_known_basis
from jaxdoa.subspace.methods import DIRECT, ITERATIVE, fit_subspace
from jaxdoa.subspace.stopping import Stopping, checked_stopping


class Result(NamedTuple):
    """What `estimate` found. Every field starts with the covariance's batch axes."""

    angles: FoundAngles
    """Degrees: ascending, or by ascending azimuth. NaN if invalid."""
    noise: Shaped[Array, "... M"]
    """Each sensor's noise power; zero for a dead sensor."""
    status: Shaped[Array, "..."]
    """`Status` codes."""
    iterations: Shaped[Array, "..."]
    """Zero for a method that does not iterate."""
    fallback: Shaped[Array, "..."]
    """True where the paper's σ² was not positive and ``1 / [R⁻¹]_mm`` stood in."""
    subspace: Subspace
    """The signal subspace, for `music_spectrum`.

    For ``"ml"`` it is that of its start, which for M sources or more is R's dominant
    eigenvector. For a beamformer, ``"iaa"`` or ``"sbl"`` it is the span of the peaks; and
    for ``"coarray"``, that of the virtual ULA.
    """

    @property
    def ok(self) -> Shaped[Array, "..."]:
        """True where every source has a clear peak. Noise can have one too: `assess` knows."""
        return is_ok(self.status)


def estimate(
    cov: Covariances,
    array: Sensors,
    num_sources: int,
    method: str = "phase2",
    search: str = "grid",
    *,
    sector: Any = None,
    grid: Any = None,
    elevation: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    correlated: bool = False,
    unknown_gains: bool = False,
    eigensolver: str = "auto",
) -> Result:
    """Directions of arrival and noise powers, from covariances.

    A mistake in shapes or options raises `ValueError`. A problem in the values is a `Status` of
    that trial alone; for error bars, and to tell a source from noise, pass the result to
    `assess`. Under `jit`, only ``cov``, ``array``, ``grid``, ``tolerance`` and
    ``max_iterations`` may be traced.

    Args:
        cov: Hermitian matrices, as from `sample_covariance`. Their precision is the result's.
        array: A `SensorArray` or a `Manifold`. A sensor with zero power is left out.
        num_sources: L, from 1 to M - 1; for ``"coarray"``, and for ``"ml"`` with uncorrelated
            sources, as many as a sparse array can identify.
        method: ``"music"``, ``"phase1"``, ``"phase2"``, ``"phase3"``, ``"imlse"``, ``"ilsse"``,
            ``"ml"``, ``"bartlett"``, ``"capon"``, ``"sbl"``, ``"coarray"``, ``"minnorm"``,
            ``"wsf"`` or ``"iaa"``.
        search: ``"grid"`` for any array; ``"root"`` or ``"esprit"`` for a ULA.
        sector: ``(low, high)`` degrees from broadside, or of azimuth counter-clockwise; or
            ``((low, high), (low, high))`` for azimuth and elevation.
        grid: Ascending angles to sample in place of the default, which follows the aperture; or
            ``(azimuths, elevations)``. Peaks are polished off it, within its ends.
        elevation: Seek the azimuth alone, at this elevation.
        tolerance: IMLSE and ILSSE stop when no noise power moves by more than this share, and
            ``"ml"`` and ``"wsf"`` when a step is this short in the Fisher metric. The default is
            1e-4 in complex64 and 1e-6 in complex128.
        max_iterations: Their cap: by default 500, or 100 for the last descent of ``"ml"``,
            ``"sbl"`` and ``"wsf"``.
        correlated: Make ``"ml"`` fit a full source covariance instead of a diagonal one.
        unknown_gains: Make ``"ml"`` fit a real gain for each sensor. `assess` reports them.
        eigensolver: ``"auto"`` for jaxdoa's own wherever it suits; ``"platform"`` for JAX's
            `eigh`. ``jaxdoa doctor`` times both on your device.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(6)
    >>> a = jaxdoa.steering(array, [-20.0, 35.0])
    >>> result = estimate(a @ a.conj().T + np.diag([1.0, 1, 2, 5, 9, 3]), array, 2)
    >>> np.round(result.angles).tolist(), np.round(result.noise).tolist(), bool(result.ok)
    ([-20.0, 35.0], [1.0, 1.0, 2.0, 5.0, 9.0, 3.0], True)
    """
    covariance = checked_covariance(cov, check_sensors(array).num_sensors)
    warn_if_real(covariance, "covariances")
    plan = make_plan(
        array,
        num_sources,
        covariance.dtype,
        method,
        search,
        sector=sector,
        grid=grid,
        elevation=elevation,
        tolerance=tolerance,
        max_iterations=max_iterations,
        correlated=correlated,
        unknown_gains=unknown_gains,
        eigensolver=eigensolver,
    )
    return run_plan(plan, covariance)


class Plan(NamedTuple):
    """`estimate`'s options, checked."""

    num_sources: int
    method: str
    search: str
    where: Search
    stopping: Stopping | None
    assumed: Assumptions
    eigensolver: str
    coarray: Coarray | None
    may_alias: bool


def make_plan(
    array: Sensors,
    num_sources: int,
    dtype: Any,
    method: str = "phase2",
    search: str = "grid",
    *,
    sector: Any = None,
    grid: Any = None,
    elevation: float | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    correlated: bool = False,
    unknown_gains: bool = False,
    eigensolver: str = "auto",
) -> Plan:
    """Check that `estimate`'s options go together, for covariances of this type."""
    coarray = None
    if one_of("method", method, METHODS) == "coarray":
        coarray = _checked_coarray(array, num_sources)
        array = ula(len(coarray.pairs), coarray.unit)
    size = array.num_sensors
    is_many = whole_number("num_sources", num_sources, least=1) >= size
    most = most_sources(array) if method == "ml" and is_many and not correlated else size - 1
    count = checked_num_sources(num_sources, most + 1, size)
    region, where = plan_search(array, sector, grid, elevation)
    check_search(search, where)
    if search != "grid" and method in (*BEAMFORMERS, "sbl", "minnorm"):
        raise ValueError(f"{method} has no subspace for search={search!r}; use search='grid'")
    if method == "sbl":
        sbl_footprint(where.space, array.num_sensors)
    stopping = None
    if method in (*ITERATIVE, "ml", "sbl", "wsf"):
        stopping = checked_stopping(tolerance, max_iterations, dtype, method)
    elif tolerance is not None or max_iterations is not None:
        raise ValueError(f"{method} does not iterate; leave out tolerance and max_iterations")
    assumed = Assumptions(bool(correlated), bool(unknown_gains))
    for name, is_set in assumed._asdict().items():
        if is_set and method != "ml":
            raise ValueError(f"{name} is an option of method='ml'; leave it out for {method}")
    one_of("eigensolver", eigensolver, EIGENSOLVERS)
    may_alias = method != "ml" or where.space.is_unknown or holds_aliases(region)
    return Plan(count, method, search, where, stopping, assumed, eigensolver, coarray, may_alias)


def _checked_coarray(array: Sensors, num_sources: int) -> Coarray:
    coarray = coarray_of(array)
    if coarray is None:
        raise ValueError(
            "method='coarray' needs a linear SensorArray whose positions are not traced, such as "
            "nested(3, 4) or coprime(2, 3)"
        )
    if whole_number("num_sources", num_sources, least=1) >= len(coarray.pairs):
        raise ValueError(
            f"num_sources is {num_sources}, but this array's coarray has no gap only up to "
            f"{len(coarray.pairs) - 1} steps of {coarray.unit:.3g} wavelengths, so it can find at "
            f"most {len(coarray.pairs) - 1} sources; ask for fewer"
        )
    return coarray


def run_plan(plan: Plan, covariance: Array) -> Result:
    """Run the method's stages. They are compiled apart, so that methods share what they can."""
    peaks, fit = _RUNNERS[plan.method](plan, covariance)
    return Result(peaks.angles, fit.noise, peaks.status, fit.iterations, fit.fallback, fit.subspace)


def _by_subspace(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    size, count = (
        len(plan.coarray.pairs) if plan.coarray else covariance.shape[-1],
        plan.num_sources,
    )
    search = searching(plan.where, plan.search, size, count)
    if plan.coarray:
        given = plan.coarray.pairs, covariance, covariance.shape[:-2], Footprint(size**2), count
        fit, peaks = map_trials(
            coarray_music, *given, eigensolver=plan.eigensolver, resume=in_known_basis, then=search
        )
    else:
        fit, peaks = fit_subspace(
            covariance, plan.stopping, count, plan.method, plan.eigensolver, search
        )
    return peaks, fit


def _by_likelihood(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    assert plan.stopping
    simpler = plan._replace(method="phase3", stopping=None)
    if plan.num_sources >= covariance.shape[-1]:  # There is no noise subspace.
        simpler = simpler._replace(method="music", num_sources=1)
    start, first = _by_subspace(simpler, covariance)
    given = plan.where, plan.stopping, plan.assumed, plan.num_sources
    peaks, fit = maximize(covariance, start, first.noise, *given, may_alias=plan.may_alias)
    return peaks, first._replace(noise=fit.noise, iterations=fit.iterations)


def _by_sparse_learning(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    assert plan.stopping
    start, noise = learn_sparse(covariance, plan.where, plan.num_sources)
    given = plan.where, plan.stopping, plan.assumed, plan.num_sources
    return maximize(covariance, start, noise, *given, is_local=True)


def _by_subspace_fitting(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    assert plan.stopping
    start, fit = _by_subspace(plan._replace(method="phase3", stopping=None), covariance)
    return fit_weighted_subspace(covariance, start, fit, plan.where, plan.stopping)


def _by_minimum_norm(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    search = minnorm.searching(plan.where, covariance.shape[-1])
    fit, peaks = fit_subspace(covariance, None, plan.num_sources, "music", plan.eigensolver, search)
    return peaks, fit


def _by_beams(plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
    return scan(covariance, plan.where, plan.num_sources, plan.method)


_RUNNERS: dict[str, Callable[[Plan, Array], tuple[Peaks, Fit]]] = {
    **dict.fromkeys((*DIRECT, *ITERATIVE), _by_subspace),
    "ml": _by_likelihood,
    **dict.fromkeys(BEAMFORMERS, _by_beams),
    "sbl": _by_sparse_learning,
    "coarray": _by_subspace,
    "minnorm": _by_minimum_norm,
    "wsf": _by_subspace_fitting,
}
METHODS = tuple(_RUNNERS)
