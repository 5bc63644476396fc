"""Cramér-Rao bounds on the angles, and the error that MUSIC reaches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.arrays.responses import Frame, PlaneWaves, Response, in_precision, sensors_of
from jaxdoa.arrays.steering import Sensors, check_sensors, response_of, toward
from jaxdoa.checks import as_real, one_of, true_or_false
from jaxdoa.likelihood.bound_information import (
    Information,
    in_correlated_noise,
    of_any_correlation,
    uncorrelated,
)
from jaxdoa.likelihood.changes import Changes, Gains, joined, pair_changes, tied
from jaxdoa.likelihood.information import steering_and_slopes
from jaxdoa.likelihood.model import Model, batch_shape, checked_model, correlation_matrix
from jaxdoa.linalg.fusion import fusion_barrier
from jaxdoa.linalg.inverse import invert
from jaxdoa.linalg.small import (
    abs2,
    add_diagonal,
    adjoint,
    all_of,
    any_of,
    diagonal,
    epsilon,
    identity,
    indices,
    matmul,
    scaled,
    select,
)
from jaxdoa.linalg.square_roots import inverse_cholesky
from jaxdoa.linalg.target import Footprint
from jaxdoa.noise.models import Assumptions, check_identifiable, checked_assumptions
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.shapes import Angles, FoundAngles, Shaped

MODELS = ("stochastic", "uncorrelated", "deterministic")

# A variance that nuisance parameters inflate by 1 / (this many epsilons) has no digits left.
_SINGULAR_EPSILONS = 100
_TOLERANCE = 0.02  # Of a variance. Monte Carlo needs 5000 trials to see a smaller error.
# The rounding errors of an entry of the Fisher matrix and of a steering vector: the largest that
# random scenes of 4 to 16 sensors showed against double precision, with a margin.
_ENTRY_EPSILONS, _STEERING_EPSILONS = 10, 3
_ROUNDING = 1e-4  # Of the strongest source's power. A P that is off by less is taken as valid.
_ANY_ANGLE = 45.0  # Degrees. It stands in for an impossible trial's, and keeps derivatives finite.


def crb(
    array: Sensors,
    angles: Angles,
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    num_snapshots: Shaped[ArrayLike, "..."],
    model: str = "stochastic",
    *,
    elevation: float | None = None,
    full: bool = False,
    unknown_gains: bool = False,
    noise_model: Any = None,
    equal_powers: bool = False,
    noise_correlation: Any = None,
) -> FoundAngles:
    """The least variance of an unbiased estimate of each angle, in degrees², shaped as ``angles``.

    Args:
        array: The sensors.
        angles: ``(..., L)`` for a line or with ``elevation``; otherwise ``(..., L, 2)``.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``. Where
            the shape fits both a batch of powers and a matrix, a complex type means the matrix,
            and a real one gets an `AmbiguousShapeWarning`.
        noise_power: ``(..., M)`` unknown powers; or a number, or ``(..., 1)``, for one unknown
            power common to all sensors.
        num_snapshots: N, a number or ``(...)``.
        model: ``"stochastic"`` for Gaussian sources of unknown covariance; ``"uncorrelated"`` if
            that is known to be diagonal; ``"deterministic"`` for unknown waveforms.
        elevation: A known elevation, which makes ``angles`` azimuths.
        full: Return the whole matrix, over ``angles`` flattened: ``(..., L, L)`` or
            ``(..., 2L, 2L)``.
        unknown_gains: Each sensor also has an unknown real gain, whose true value is one.
        noise_model: What is unknown of the noise, as for `estimate`. ``"equal"`` leaves one common
            factor, so with unequal or correlated noise it is the bound for a ``noise_covariance``.
            By default the shape of ``noise_power`` chooses between that and ``"unequal"``.
        equal_powers: The sources are uncorrelated, and only a common factor of their powers is
            unknown.
        noise_correlation: The true coefficient between every two sensors' noise, or the
            ``(..., M, M)`` matrix of them. Those outside the mask of ``noise_model`` are known.

    Returns:
        Infinity where rounding may have moved a variance by 2% (sources that all but coincide, a
        source at endfire, too many unknowns), and NaN for impossible values (a negative power,
        correlated sources under ``"uncorrelated"``, noise correlations that are singular).

    >>> import jaxdoa
    >>> bound = crb(jaxdoa.ula(8), [0.0], 1.0, 1.0, 100, "deterministic")
    >>> round(float(bound[0]) ** 0.5, 4)
    0.199
    """
    scene = array, angles, source_power, noise_power, num_snapshots, elevation
    known = checked_bound(array, noise_power, model, unknown_gains, noise_model, equal_powers)
    return _variances(*scene, noise_correlation, *known, true_or_false("full", full))


def checked_bound(
    array: Sensors,
    noise_power: Any,
    model: str = "stochastic",
    unknown_gains: bool = False,
    noise_model: Any = None,
    equal_powers: bool = False,
) -> tuple[str, Assumptions]:
    """The kind of bound, and what it assumes, from `crb`'s options."""
    if noise_model is None and as_real("noise_power", noise_power).shape[-1:] in ((), (1,)):
        noise_model = "equal"
    assumed = checked_assumptions(
        check_sensors(array), False, unknown_gains, noise_model, equal_powers
    )
    if one_of("model", model, MODELS) == "deterministic" and assumed.equal_powers:
        raise ValueError("equal_powers is for Gaussian sources; leave it out, or the model")
    kind = "uncorrelated" if assumed.equal_powers else model
    return kind, assumed._replace(correlated=kind != "uncorrelated")


def music_variance(
    array: Sensors,
    angles: Angles,
    source_power: Shaped[ArrayLike, "... L"],
    noise_power: Shaped[ArrayLike, "... M"],
    num_snapshots: Shaped[ArrayLike, "..."],
    *,
    elevation: float | None = None,
) -> FoundAngles:
    """The variance of MUSIC's angles for many snapshots, in degrees² (Stoica and Nehorai 1989).

    With unequal noise it is the variance of MUSIC on data that are whitened by the true powers, as
    from `whitened_subspace`; plain MUSIC is then biased.

    Args:
        array: A `SensorArray` or a `Manifold`.
        angles: Degrees: ``(..., L)`` for a line or with ``elevation``, otherwise ``(..., L, 2)``.
        source_power: One number, ``(..., L)`` powers, or their covariance ``(..., L, L)``.
        noise_power: One number, or ``(..., M)`` powers.
        num_snapshots: N, the number of independent snapshots.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        A variance for each angle, shaped as ``angles``.

    >>> import jaxdoa
    >>> round(float(music_variance(jaxdoa.ula(8), [0.0], 1.0, 1.0, 100)[0]) ** 0.5, 4)
    0.2111
    """
    scene = array, angles, source_power, noise_power, num_snapshots, elevation
    return _variances(*scene, None, "music", Assumptions())


def squared_distances(
    array: Sensors,
    angles: Any,
    source_power: Any,
    noise_power: Any,
    num_snapshots: Any,
    elevation: float | None,
    noise_correlation: Any = None,
    **options: Any,
) -> Array:
    """`crb`; but for a step eastwards in place of the azimuth, which means nothing at a pole."""
    scene = array, angles, source_power, noise_power, num_snapshots, elevation
    known = checked_bound(array, noise_power, **options)
    return _variances(*scene, noise_correlation, *known, is_along_sphere=True)


@own_transfers()
def _variances(
    array: Sensors,
    angles: Any,
    source_power: Any,
    noise_power: Any,
    num_snapshots: Any,
    elevation: float | None,
    noise_correlation: Any,
    kind: str,
    assumed: Assumptions,
    full: bool = False,
    is_along_sphere: bool = False,
) -> Array:
    model = checked_model(array, angles, source_power, noise_power, elevation)
    snapshots = as_real("num_snapshots", num_snapshots).astype(model.angles.dtype)
    batch = batch_shape(angles=model.noise.shape[:-1], num_snapshots=snapshots.shape)
    num_angles = 1 if elevation is not None else model.angles.shape[-1]
    size, count, coherence = array.num_sensors, model.sources.shape[-1], None
    check_identifiable(array, count, num_angles, assumed)
    if noise_correlation is not None or assumed.pairs.size:
        given = 0 if noise_correlation is None else noise_correlation
        coherence = correlation_matrix("noise_correlation", given, size, batch, model.sources.dtype)
        batch = batch_shape(angles=batch, noise_correlation=coherence.shape[:-2])
        coherence = broadcast_to(coherence, (*batch, size, size))
    responses = response_of(array), response_of(array, is_centred=False)
    footprint = Footprint(
        ((1 + assumed.unknown_gains) * size + assumed.pairs.size + 3 * count) ** 2
    )
    trials = (model.broadcast(batch), coherence, broadcast_to(snapshots, batch))
    options = full, kind, num_angles, assumed, size, is_along_sphere
    return map_trials(_scaled_bound, responses, trials, batch, footprint, *options)


def _scaled_bound(
    responses: tuple[Response, Response],
    trials: tuple[Model, Any, Array],
    full: bool,
    *options: Any,
) -> Array:
    model, coherence, snapshots = trials
    matrix = _bound(responses, model, coherence, *options)
    matrix /= jnp.where(snapshots > 0, snapshots, jnp.nan)[None, None]
    if full:
        return matrix
    variances = diagonal(matrix)
    count = len(model.sources)
    return variances if len(variances) == count else variances.reshape(count, -1, len(snapshots))


def regular_inverse(fisher: Array) -> Array:
    """The inverse of an information matrix; infinite where rounding leaves it no digits."""
    inverse, log_determinant = invert(fisher)
    inflation = (diagonal(inverse) * diagonal(fisher)).max(0)
    has_digits = inflation * _SINGULAR_EPSILONS * epsilon(fisher) < 1
    return jnp.where((jnp.isfinite(log_determinant) & has_digits)[None, None], inverse, jnp.inf)


def _precise_inverse(fisher: Array, cancellation: Array, num_angles: int) -> Array:
    """`regular_inverse`; but infinite as soon as rounding may have moved a variance of an angle."""
    inverse = regular_inverse(fisher)
    rows, scales = lax.stop_gradient((inverse[:num_angles], diagonal(fisher)))
    variances = diagonal(rows[:, :num_angles])
    # To first order, a change E of the matrix moves a variance by ``row E rowᵀ``.
    from_entries = ((rows**2 * scales[None]).sum(1) / variances).max(0)
    from_steering = cancellation * jnp.sqrt((variances * scales[:num_angles]).max(0))
    error = epsilon(fisher) * (_ENTRY_EPSILONS * from_entries + _STEERING_EPSILONS * from_steering)
    return jnp.where((error < _TOLERANCE)[None, None], inverse, jnp.inf)


def _bound(
    responses: tuple[Response, Response],
    model: Model,
    coherence: Array | None,
    kind: str,
    num_angles: int,
    assumed: Assumptions,
    size: int,
    is_along_sphere: bool,
) -> Array:
    is_possible, count = _is_possible(model, kind), len(model.sources)
    if coherence is not None:
        is_possible &= _are_correlations(lax.stop_gradient(coherence))
        coherence = jnp.where(is_possible[None, None], coherence, identity(size))
    model = select(is_possible, model, Model(_ANY_ANGLE, identity(count), 1.0))  # type: ignore[arg-type]
    centred, placed = (in_precision(response, model.angles.dtype) for response in responses)
    frame = _frame_in_degrees(centred, model.angles, num_angles)
    if is_along_sphere and num_angles == 2 and isinstance(centred, PlaneWaves):
        east = _frame_in_degrees(centred, model.angles.at[:, 1].set(0), 1).tangents
        frame = frame._replace(tangents=jnp.concatenate([east, frame.tangents[1:]]))
    if isinstance(centred, PlaneWaves):  # The phase of a correlation refers to the user's origin.
        (turn,) = PlaneWaves(sensors_of(placed)[0][:1] - centred.positions[:1]).vectors(
            frame.direction
        )
        turns = jnp.where(identity(count), 1, turn[:, None] * turn[None].conj())
        model = model._replace(sources=model.sources * fusion_barrier(turns))
    fisher, cancellation = _fisher(centred, frame, model, coherence, kind, assumed, size)
    order = np.arange(num_angles * count).reshape(num_angles, count).T.ravel()
    bound = _precise_inverse(fisher, cancellation, len(order))[order][:, order]
    return jnp.where(is_possible[None, None], bound, jnp.nan)


def _frame_in_degrees(response: Response, angles: Array, num_angles: int) -> Frame:
    def direction(angles: Array) -> Array:
        return toward(response, angles.swapaxes(1, 2))

    units = [jnp.zeros_like(angles).at[:, axis].set(1) for axis in range(num_angles)]
    tangents = jnp.stack([jax.jvp(direction, (angles,), (unit,))[1] for unit in units])
    return fusion_barrier(Frame(direction(angles), tangents, None))


def _is_possible(model: Model, kind: str) -> Array:
    angles, sources, noise = lax.stop_gradient(model)
    powers = diagonal(sources)
    sources = scaled(sources, 1 / jnp.maximum(powers.max(0), 1e-37)[None, None])
    expected = jnp.where(identity(len(powers)), sources.real, 0)
    if kind != "uncorrelated":
        expected = adjoint(sources)
    is_definite = jnp.isfinite(invert(add_diagonal(sources, jnp.full_like(powers, _ROUNDING)))[1])
    return (
        jnp.isfinite(angles).all((0, 1))
        & ((noise > 0) & jnp.isfinite(noise)).all(0)
        & (powers >= 0).all(0)
        & (abs2(sources - expected) < _ROUNDING**2).all((0, 1))
        & is_definite
    )


def _are_correlations(matrix: Array) -> Array:
    expected = jnp.where(identity(len(matrix)), 1, adjoint(matrix))
    return (abs2(matrix - expected) < _ROUNDING**2).all((0, 1)) & jnp.isfinite(invert(matrix)[1])


def _fisher(
    response: Response,
    frame: Frame,
    model: Model,
    coherence: Array | None,
    kind: str,
    assumed: Assumptions,
    size: int,
) -> Information:
    """The information over angles and nuisance parameters."""
    _, sources, noise = model
    count, eps, with_gains = len(sources), epsilon(noise), assumed.unknown_gains
    unit = lax.stop_gradient(noise.min(0))
    sources = fusion_barrier(scaled(sources, (1 / unit)[None, None]))
    weights = jnp.broadcast_to(jnp.sqrt(unit[None] / noise), (size, len(unit)))
    steering, slopes = fusion_barrier(steering_and_slopes(response, frame, fusion_barrier(weights)))
    is_regular = jnp.ones(len(unit), bool)
    if isinstance(response, PlaneWaves):  # At endfire, only rounding is left of a slope.
        least = eps * jnp.ptp(response.positions, axis=0).max()
        is_regular = all_of(any_of(abs2(slopes) > abs2(least * weights)[:, None]))

    if coherence is not None:
        inverse = inverse_cholesky(coherence)
        gains = Gains(inverse, steering) if with_gains else None
        steering, slopes = matmul(inverse, steering), matmul(inverse, slopes)

    if kind == "uncorrelated":
        fisher, cancellation = uncorrelated(steering, slopes, sources, with_gains)
    else:
        fisher, cancellation = of_any_correlation(steering, slopes, sources, with_gains, kind)
        is_regular &= count < size
    if coherence is not None:  # A power scales its sensor's row and column, and keeps coefficients.
        powers = Changes(inverse / 2, matmul(inverse, coherence))
        unknown = joined(pair_changes(inverse, jnp.asarray(assumed.pairs)), powers)
        fisher = in_correlated_noise(steering, slopes, sources, unknown, gains, kind)
        cancellation *= jnp.sqrt(lax.stop_gradient(abs2(inverse)).sum(0).max(0))

    if with_gains:  # The powers absorb a common gain, so it is held: as firmly as each is known.
        firmness = jnp.where(indices(fisher[0]) >= len(fisher) - size, diagonal(fisher), 0)
        firmness = lax.stop_gradient(firmness / jnp.sqrt(firmness.sum(0))[None])
        fisher += firmness[:, None] * firmness[None]
    if assumed.has_equal_noise and kind != "deterministic":  # One power moves them all.
        fisher = tied(fisher, len(fisher) - (1 + with_gains) * size, jnp.ones_like(weights))
    if assumed.equal_powers:
        fisher = tied(fisher, slopes.shape[1], jnp.ones_like(diagonal(sources)))
    return Information(fisher, jnp.where(is_regular, cancellation, jnp.inf))
