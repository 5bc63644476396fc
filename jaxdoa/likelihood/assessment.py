"""Standard errors of any angles, and a status that knows the number of snapshots.

The misfit is the residual's χ² over the value that chance exceeds one time in ten. Real data never
fits the model, so a small misfit widens the errors and vetoes nothing. A fit is poor only if the
sensors' phases are about 19 degrees RMS from the fitted waves', beyond what noise explains; unequal
gains and further uncorrelated sources do not count towards that. The weakest source must improve
the fit by more than noise would in one trial of a thousand, and a rival is a direction over 6
degrees away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.arrays.responses import Response
from jaxdoa.arrays.steering import Sensors, check_sensors
from jaxdoa.checks import as_array, checked_covariance
from jaxdoa.likelihood.bounds import regular_inverse
from jaxdoa.likelihood.descent import (
    Descent,
    Guess,
    as_guess,
    as_vector,
    descend,
    has_equal_powers,
    untied,
)
from jaxdoa.likelihood.goodness_of_fit import (
    POOR_FIT,
    detection_threshold,
    is_elsewhere,
    is_silent,
    misfit_factor,
    rival_start,
    stray_share,
)
from jaxdoa.likelihood.maximum import scoring_footprint
from jaxdoa.likelihood.model import batch_shape, checked_snapshots
from jaxdoa.likelihood.relocation import without_weakest
from jaxdoa.likelihood.scoring import Problem, decorrelated, problem_of, whitened_model
from jaxdoa.likelihood.starts import guess_at, noise_beside
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    diagonal,
    first_minimum,
    indices,
    orthonormalize,
    paired,
    row_powers,
    select,
    total,
)
from jaxdoa.noise.models import Assumptions, check_identifiable, checked_assumptions
from jaxdoa.noise.whitening import whitened
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.search.charts import MAX_STD, Box, Line, is_imprecise, is_on_edge
from jaxdoa.search.mesh import Mesh, build_mesh
from jaxdoa.search.peaks import from_users_order, in_users_order, points_of
from jaxdoa.search.plan import Extent, Space, plan_search
from jaxdoa.search.region import holds_aliases
from jaxdoa.shapes import Covariances, FoundAngles, Shaped
from jaxdoa.status import Status, is_ok
from jaxdoa.subspace.normalization import normalize_cov
from jaxdoa.subspace.stopping import Stopping
from jaxdoa.verdicts import Check, Evidence, status_of

# The fit starts at an estimate, and so has not far to go; but the noise starts uncorrelated.
_FIT_STEPS, _FIT_STEPS_WITH_A_MASK = 16, 64
_TEST_STEPS = 6  # A rival's fit is only compared with the first, and need not settle.
_SETTLED = 0.1  # Of a standard error.
_LEAST_LEAD = 6.0  # Over a rival direction, as a χ²: odds of twenty to one.
_PLAIN_POWER = 8.0  # Standard errors above zero, from which a source needs no further test.
_UNKNOWN = -1  # The status of bare angles.
_LEAST_TOLERANCE = 1e-4  # Single precision settles no finer, however many snapshots there are.
_NOISE_RIDGE = 1e-6  # A noise power near zero has a logarithm that the data do not fix.
_SAME_VECTOR = 0.9999  # The squared correlation from which two steering vectors are aliases.


class Assessment(NamedTuple):
    """What `assess` found. Sources keep the order of the angles."""

    std: FoundAngles
    """Each angle's standard error in degrees; infinite if the sensors cannot fix it."""
    source_power: Shaped[Array, "... L"]
    """At a sensor of gain one, in the covariance's units."""
    gains: Shaped[Array, "... M"]
    """Ones, unless they were fitted; then their geometric mean is one."""
    status: Shaped[Array, "..."]
    """`Status` codes."""
    misfit: Shaped[Array, "..."]
    """The factor by which a poor fit of the model has widened the variances; at least one."""

    @property
    def ok(self) -> Shaped[Array, "..."]:
        """True where every source is real, has no rival, and is placed to within 3 degrees."""
        return is_ok(self.status)


def assess(
    cov: Covariances,
    array: Sensors,
    result: Any,
    num_snapshots: Shaped[ArrayLike, "..."],
    *,
    sector: Any = None,
    elevation: float | None = None,
    correlated: bool = False,
    unknown_gains: bool = False,
    noise_model: Any = "unequal",
    equal_powers: bool = False,
    noise_covariance: Covariances | None = None,
) -> Assessment:
    """How far to trust angles, from any method, given the covariance of N snapshots.

    The likelihood is fitted from the angles. Each variance is the Cramér-Rao bound there, widened
    by as much as the model misfits, plus the squared distance to the fit. A trial is ok if leaving
    out the weakest source spoils the fit, the sensors' phases are near those of the fitted waves,
    no other direction fits nearly as well, no source is on the sector's edge, and no standard
    error is above 3 degrees. Every derivative of the result is zero, by design: it judges an
    estimate, and is not one.

    Args:
        cov: The sample covariances.
        array: The sensors.
        result: A `Result`, or bare angles shaped as its are.
        num_snapshots: N, counting independent snapshots.
        sector: As for `estimate`: rivals are sought only there.
        elevation: As for `estimate`.
        correlated: Fit a full source covariance. Rivals are then not sought.
        unknown_gains: Fit a real gain for each sensor too.
        noise_model: As for `estimate`: the form of the noise that is fitted.
        equal_powers: Fit one power for all the sources.
        noise_covariance: As for `estimate`. It is taken as exact; if it was measured from K
            snapshots, pass ``1 / (1 / N + 1 / (K - M))`` as ``num_snapshots``.

    Returns:
        An `Assessment`: standard errors, the sources' powers and a status, for each trial.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [10.0], snr=0).covariance()
    >>> check = assess(cov, array, [10.0], 100)
    >>> round(float(check.std[0]), 2), bool(check.ok)
    (0.21, True)
    >>> jaxdoa.Status(int(assess(np.eye(8), array, [10.0], 100).status)).label
    'no signal'
    """
    options = correlated, unknown_gains, noise_model, equal_powers
    where, assumed = (sector, elevation), checked_assumptions(check_sensors(array), *options)
    return assessed(cov, array, result, num_snapshots, *where, assumed, noise_covariance)[0]


def assessed(
    cov: Any,
    array: Sensors,
    result: Any,
    num_snapshots: Any,
    sector: Any,
    elevation: float | None,
    assumed: Assumptions,
    noise_covariance: Any,
    keeps_evidence: bool = False,
) -> tuple[Assessment, Evidence]:
    """`assess`; and if they are wanted, the checks behind its status."""
    size = check_sensors(array).num_sensors
    covariance, snapshots = checked_covariance(cov, size), checked_snapshots(num_snapshots)
    region, plan = plan_search(array, sector, None, elevation, warns_of_aliases=False)
    angles = as_array("result", getattr(result, "angles", result))
    rank = 1 + (region.num_angles > 1)
    is_shaped = angles.ndim >= rank and (rank == 1 or angles.shape[-1] == region.num_angles)
    if not is_shaped or not angles.shape[-rank] or angles.dtype.kind not in "iuf":
        wanted = "(..., L)" if rank == 1 else f"(..., L, {region.num_angles}), or give an elevation"
        raise ValueError(
            f"the result's angles have shape {angles.shape}; pass real numbers as {wanted}"
        )
    if assumed.correlated and angles.shape[-rank] >= size:
        raise ValueError(f"{size} sensors can tell at most {size - 1} correlated sources apart")
    check_identifiable(array, angles.shape[-rank], region.num_angles, assumed)
    whitener = None
    if noise_covariance is not None:
        assumed = assumed.given_noise()
        covariance, (whitener, _) = whitened(covariance, noise_covariance)
    status = as_array("result.status", getattr(result, "status", np.int32(_UNKNOWN)))
    batch = batch_shape(
        cov=covariance.shape[:-2], result=angles.shape[:-rank], num_snapshots=snapshots.shape
    )
    trials = (
        broadcast_to(covariance, (*batch, size, size)),
        broadcast_to(angles, batch + angles.shape[-rank:]),
        broadcast_to(status, batch),
        broadcast_to(snapshots, batch),
        None if whitener is None else broadcast_to(whitener, (*batch, size, size)),
    )
    footprint = scoring_footprint(plan.space, size, angles.shape[-rank], assumed)
    options = plan.space, assumed, holds_aliases(region), keeps_evidence
    return map_trials(_assess, plan[1:], trials, batch, footprint, *options)


def _assess(
    shared: tuple[Response, Extent],
    trials: tuple[Any, ...],
    space: Space,
    assumed: Assumptions,
    has_aliases: bool,
    keeps_evidence: bool,
) -> tuple[Assessment, Evidence]:
    shared, trials = lax.stop_gradient((shared, trials))
    covariance, angles, given_status, snapshots, whitener = trials
    problem, is_valid = _checked_problem(shared, covariance, angles, snapshots, space, assumed)
    problem = problem._replace(mesh=problem.mesh.whitened(whitener))
    (mesh, cov, snapshots, *_), real = problem, problem.snapshots.dtype
    points = points_of(mesh, angles)
    noise = noise_beside(problem, points)
    start = guess_at(problem, points, noise, assumed)
    tolerance = jnp.maximum(_SETTLED * lax.rsqrt(snapshots), _LEAST_TOLERANCE)
    steps = _FIT_STEPS_WITH_A_MASK if problem.mask else _FIT_STEPS
    fit = descend(problem, start, Stopping(tolerance, jnp.int32(steps)))
    misfit = misfit_factor(problem, fit.guess)
    variances = _variances(problem, fit) * (misfit / snapshots)[None]
    std = _standard_errors(mesh, angles.astype(real), fit.guess, as_guess(variances, fit.guess))

    if assumed.correlated:
        likelihood_ratio = snapshots * abs2(fit.score.strength.clip(0).min(0)) / misfit
        lead = jnp.full_like(misfit, jnp.inf)
        powers = _correlated_powers(problem, fit)
    else:
        spread = as_guess(variances, fit.guess).log_powers
        likelihood_ratio, lead = _tests(problem, fit, spread, misfit, tolerance, given_status)
        powers = jnp.exp(untied(fit.guess, len(noise)).log_powers)

    # The search looks for the aliases of clear peaks only.
    lead = jnp.where(has_aliases & (given_status == Status.UNRESOLVED), 0, lead)
    evidence = _evidence(problem, fit, std, likelihood_ratio, lead, given_status, is_valid)
    gains = jnp.exp(fit.guess.log_gains) if assumed.unknown_gains else jnp.ones_like(noise)
    found: Any = in_users_order(std), powers * cov.scale[None], gains, misfit
    invalid: Any = (jnp.nan,) * len(found)
    std, powers, gains, misfit = select(is_valid, found, invalid)
    kept = {
        name: Check(*jnp.broadcast_arrays(*x)) for name, x in evidence.items() if keeps_evidence
    }
    return Assessment(std, powers, gains, status_of(evidence), misfit), kept


def _checked_problem(
    shared: tuple[Response, Extent],
    covariance: Array,
    angles: Array,
    snapshots: Array,
    space: Space,
    assumed: Assumptions,
) -> tuple[Problem, Array]:
    """What is to be fitted, and which trials are valid."""
    cov = normalize_cov(covariance, len(angles) if assumed.correlated else 1)
    real = cov.scale.dtype
    is_valid = cov.is_valid & jnp.isfinite(angles).reshape(-1, len(snapshots)).all(0)
    is_valid &= (snapshots > 0) & jnp.isfinite(snapshots)
    snapshots = jnp.where(is_valid, snapshots, 1).astype(real)
    mesh = build_mesh(space, *shared, real)
    return problem_of(mesh, cov, snapshots, len(angles), assumed), is_valid


def _evidence(
    problem: Problem,
    fit: Descent,
    std: Array,
    likelihood_ratio: Array,
    lead: Array,
    given_status: Array,
    is_valid: Array,
) -> Evidence:
    """The ratio is that for a trial's weakest source, as a χ²."""
    mesh, threshold = problem.mesh, detection_threshold(problem.mesh)
    is_faint, stray = ~(likelihood_ratio > threshold), stray_share(problem, fit.guess)
    return {
        "invalid": Check(~is_valid),
        "noise": Check(is_faint & is_silent(problem, fit.guess), likelihood_ratio, threshold),
        "alias": Check(given_status == Status.AMBIGUOUS),
        "coarse": Check(given_status == Status.COARSE_GRID),
        "edge": Check(is_on_edge(mesh.chart, fit.guess.points)),
        "phases": Check(
            stray > POOR_FIT,
            jnp.rad2deg(jnp.sqrt(stray.clip(0, np.pi**2))),
            np.rad2deg(POOR_FIT**0.5).item(),
        ),
        "faint": Check(is_faint, likelihood_ratio, threshold),
        "rival": Check(lead < _LEAST_LEAD, lead, _LEAST_LEAD),
        "imprecise": Check(
            is_imprecise(mesh.chart, fit.guess.points, std), std.max((0, 1)), MAX_STD
        ),
    }


def _variances(problem: Problem, fit: Descent) -> Array:
    """Of every unknown ``(P, B)``, for one snapshot."""
    like = as_guess(jnp.zeros_like(fit.score.gradient), fit.guess)
    is_live = problem.cov.is_live if len(like.log_noise) > 1 else problem.cov.is_valid[None]
    ridge = jnp.where(is_live, _NOISE_RIDGE, 1).astype(like.log_noise.dtype)
    # The data say nothing of a dead sensor's pairs.
    of_dead = as_guess(diagonal(fit.score.fisher), like).shared_noise == 0
    like = like._replace(log_noise=ridge, shared_noise=of_dead.astype(ridge.dtype))
    fisher = add_diagonal(fit.score.fisher, as_vector(like))
    return diagonal(regular_inverse(fisher))


def _standard_errors(mesh: Mesh, angles: Array, fitted: Guess, variances: Guess) -> Array:
    chart = mesh.chart
    apart = from_users_order(angles) - chart.degrees(fitted.points)
    if isinstance(chart, Box):
        apart = chart.degrees(chart.shortest(chart.point(apart)))
    elif not isinstance(chart, Line):
        apart = (apart + 180) % 360 - 180
    squares = variances.points * abs2(chart.degrees_per_step(fitted.points)) + abs2(apart)
    return jnp.sqrt(jnp.nan_to_num(squares, nan=jnp.inf, posinf=jnp.inf))


def _correlated_powers(problem: Problem, fit: Descent) -> Array:
    """Each source's power is its SNR once the others are nulled, over the gain that is left."""
    unmix = orthonormalize(whitened_model(*decorrelated(problem, fit.guess))[0])[1]
    return fit.score.strength * row_powers(unmix)


def _tests(
    problem: Problem, fit: Descent, spread: Array, misfit: Array, tolerance: Array, status: Array
) -> tuple[Array, Array]:
    """The χ² that the weakest source is worth, and the lead over any other direction."""
    mesh, weight = problem.mesh, 2 * problem.snapshots / misfit
    rival, is_threat = rival_start(problem, fit.guess, weight)

    def refit(given: tuple[Guess, Array]) -> tuple[Array, Array]:
        other = descend(problem, given[0], Stopping(tolerance, jnp.int32(_TEST_STEPS)), given[1])
        return weight * (other.score.cost - fit.score.cost), other.guess.points

    if has_equal_powers(fit.guess):  # Their one power says nothing of any one of them.
        weakest = first_minimum(fit.score.strength)
        is_after = indices(fit.score.strength[1:]).astype(weakest.dtype) >= weakest[None]
        rest = jnp.where(is_after[None], fit.guess.points[:, 1:], fit.guess.points[:, :-1])
        likelihood_ratio = refit((fit.guess._replace(points=rest), problem.cov.is_valid))[0]
        lead, points = refit((rival, is_threat))
    else:
        strength = jnp.where(jnp.isfinite(spread), -spread, fit.guess.log_powers)
        is_in_doubt = ~(spread.max(0) * _PLAIN_POWER**2 < 1)
        fewer = without_weakest(problem, fit.guess, strength)
        starts = jax.tree.map(paired, (fewer, is_in_doubt), (rival, is_threat))
        (likelihood_ratio, lead), (_, points) = lax.map(refit, starts)
    differs = is_elsewhere(mesh, points, fit.guess.points) | is_elsewhere(
        mesh, fit.guess.points, points
    )
    # An estimate that is ok has had its exact aliases ruled out, perhaps by a sector.
    old, new = (
        mesh.response.vectors(mesh.chart.frame(x).direction) for x in (fit.guess.points, points)
    )
    likeness = abs2(total(old.conj() * new)) / (total(abs2(old)) * total(abs2(new)))
    is_alias = (status == Status.OK) & (likeness > _SAME_VECTOR).all(0)
    return likelihood_ratio, jnp.where(differs.any(0) & ~is_alias, lead, jnp.inf)
