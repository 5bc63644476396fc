"""The one entry point: check the options, then run a method's stages."""

from typing import Any, NamedTuple

from jax import Array

from jaxdoa.arrays.steering import Sensors, check_sensors
from jaxdoa.checks import (
    checked_covariance,
    checked_num_sources,
    one_of,
    warn_if_real,
    whole_number,
)
from jaxdoa.linalg.target import EIGENSOLVERS
from jaxdoa.methods.record import Plan
from jaxdoa.methods.table import METHODS
from jaxdoa.noise.models import Assumptions, check_identifiable, checked_assumptions
from jaxdoa.noise.whitening import at_sensors, whitened
from jaxdoa.search.peaks import check_search
from jaxdoa.search.plan import plan_search
from jaxdoa.shapes import Covariances, FoundAngles, Shaped
from jaxdoa.status import is_ok
from jaxdoa.subspace.fit import Subspace
from jaxdoa.subspace.stopping import checked_stopping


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
    for ``"coarray"``, that of the virtual ULA. Its weights hold only the diagonal of a
    ``noise_covariance``; `spatial_spectrum` uses the whole of it.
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
    noise_model: Any = "unequal",
    equal_powers: bool = False,
    noise_covariance: Covariances | None = None,
) -> Result:
    """Directions of arrival and noise powers, from covariances.

    A mistake in shapes or options raises `ValueError`. A problem in the values is a `Status` of
    that trial alone; for error bars, and to tell a source from noise, pass the result to
    `assess`. Under `jit`, only ``cov``, ``array``, ``grid``, ``tolerance``,
    ``max_iterations`` and ``noise_covariance`` may be traced.

    Args:
        cov: Hermitian matrices, as from `sample_covariance`. Their precision is the result's.
            A method that needs only eigenvectors, such as ``"music"``, takes indefinite ones too.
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
        noise_model: The noise that ``"ml"`` fits: ``"unequal"`` or ``"equal"`` powers, or a boolean
            ``(M, M)`` mask of the pairs whose noise may also be correlated. ``"blocks:2,2,4"``
            masks runs of so many sensors, ``"band:2"`` those up to two places apart, and
            ``"within:4"`` those up to four wavelengths apart.
        equal_powers: Make ``"ml"`` fit one power for all the sources.
        noise_covariance: Q, known up to its scale, by which the data and the steering vectors are
            whitened. Every method but ``"coarray"`` takes it, and those from ``"music"`` to
            ``"ilsse"`` then all give the generalized eigenvectors of ``(R, Q)``. A trial is invalid
            if its Q is singular or not Hermitian.

    Returns:
        A `Result`: the angles, the noise powers and a status, for each trial.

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
        noise_model=noise_model,
        equal_powers=equal_powers,
    )
    return run_plan(plan, covariance, noise_covariance)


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
    noise_model: Any = "unequal",
    equal_powers: bool = False,
) -> Plan:
    """Check that `estimate`'s options go together, for covariances of this type."""
    record = METHODS[one_of("method", method, METHODS)]
    assumed = checked_assumptions(array, correlated, unknown_gains, noise_model, equal_powers)
    for name, value, default in zip(assumed._fields, assumed, Assumptions(), strict=True):
        if value != default and name not in record.options:
            takers = " or ".join(repr(x.name) for x in METHODS.values() if name in x.options)
            raise ValueError(f"{name} is an option of method={takers}; leave it out for {method}")
    count = whole_number("num_sources", num_sources, least=1)
    searched = record.searched_array(array, count)
    if count >= searched.num_sensors:
        checked_num_sources(count, record.most_sources(searched, assumed) + 1, searched.num_sensors)
    region, where = plan_search(searched, sector, grid, elevation)
    check_search(search, where)
    check_identifiable(array, count, region.num_angles, assumed)
    if search not in record.searches:
        raise ValueError(f"{method} has no subspace for search={search!r}; use search='grid'")
    stopping = None
    if record.max_iterations:
        cap = record.max_iterations if max_iterations is None else max_iterations
        stopping = checked_stopping(tolerance, cap, dtype)
    elif tolerance is not None or max_iterations is not None:
        raise ValueError(f"{method} does not iterate; leave out tolerance and max_iterations")
    one_of("eigensolver", eigensolver, EIGENSOLVERS)
    plan = Plan(record, array, count, search, region, where, stopping, assumed, eigensolver)
    record.check(plan)
    return plan


def given_noise(plan: Plan) -> Plan:
    """What a plan becomes with a ``noise_covariance``, if it can take one."""
    return plan._replace(method=plan.method.given_noise(), assumed=plan.assumed.given_noise())


def whitened_plan(plan: Plan, covariance: Array, noise_covariance: Any) -> tuple[Plan, Array]:
    """The plan and the covariances that a method gets; with no ``noise_covariance``, these."""
    if noise_covariance is None:
        return plan, covariance
    plan = given_noise(plan)
    covariance, whitening = whitened(covariance, noise_covariance)
    return plan._replace(whitening=whitening), covariance


def run_plan(plan: Plan, covariance: Array, noise_covariance: Any = None) -> Result:
    """Run the method's stages. They are compiled apart, so that methods share what they can."""
    plan, covariance = whitened_plan(plan, covariance, noise_covariance)
    peaks, fit = plan.method.run(plan, covariance)
    if plan.whitening:
        fit = at_sensors(fit, plan.whitening)
    return Result(peaks.angles, fit.noise, peaks.status, fit.iterations, fit.fallback, fit.subspace)
