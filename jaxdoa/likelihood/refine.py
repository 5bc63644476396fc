"""Gradient descent with any optax optimizer: the general loop, and its use on the likelihood."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import check_array, steering
from jaxdoa.checks import as_complex, as_numbers, as_real, checked_covariance, whole_number
from jaxdoa.likelihood.bounds import crb
from jaxdoa.likelihood.model import batch_shape, checked_model, negative_log_likelihood
from jaxdoa.linalg.lapack import BATCHES_CAN_HANG, on_any_batch
from jaxdoa.linalg.small import abs2, epsilon, select, trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.devices import own_transfers
from jaxdoa.search.charts import wrapped_degrees
from jaxdoa.shapes import Angles, Covariances, FoundAngles, Shaped

Parameters = TypeVar("Parameters")

_WIDEST_UNIT = 10.0  # degrees
_RATE = 0.05  # Of Adam, in the units that `refine` describes.
# A trial takes milliseconds, so chunks are narrow, and little of one is padding.
_CPU_WIDTH = 1 if BATCHES_CAN_HANG else 10
_SAME_VECTORS = 1e-3  # A singular value, over the largest, that would only amplify the noise.
_LEAST_SNR = 0.05  # In a source's beam. It keeps the power positive, so that it has a logarithm.


class Refined(NamedTuple):
    """The best fit that `refine` met. Sources keep the order of the start."""

    angles: FoundAngles
    source_power: Shaped[Array, "... L"]
    noise: Shaped[Array, "... M"]
    losses: Shaped[Array, "... steps"]
    """The negative log-likelihood before each step."""


def minimize(
    loss: Callable[[Parameters], Array], start: Parameters, optimizer: Any, steps: int
) -> tuple[Parameters, Array]:
    """The best real parameters met in ``steps`` steps, and the loss before each step."""
    import optax  # Here, because it takes a noticeable time to import.

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer is {optimizer!r}; pass one of optax's, such as adam(0.01)")
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
        parameters, memory, best = state
        value, gradient = jax.value_and_grad(loss)(parameters)
        best = select(value < best[1], (parameters, value), best)
        extras = {"value": value, "grad": gradient, "value_fn": loss}  # For line searches.
        updates, memory = optimizer.update(gradient, memory, parameters, **extras)
        return (optax.apply_updates(parameters, updates), memory, best), value

    worst = jnp.full((), jnp.inf, jax.eval_shape(loss, start).dtype)
    first = (start, optimizer.init(start), (start, worst))
    (_, _, best), losses = lax.scan(step, first, length=whole_number("steps", steps, least=1))
    return best[0], losses


def annealed_adam(rate: float, steps: int) -> Any:
    """Adam, with a rate that falls to zero along a cosine."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(rate, whole_number("steps", steps, least=1)))


@own_transfers()
def refine(
    cov: Covariances,
    array: SensorArray,
    angles: Angles,
    noise: Shaped[ArrayLike, "... M"],
    optimizer: Any = None,
    steps: int = 200,
    *,
    elevation: float | None = None,
) -> Refined:
    """Minimise `negative_log_likelihood` over angles, uncorrelated source powers and noise.

    The optimizer sees logarithms of powers, and angles in units of their one-snapshot standard
    deviation, so one rate suits every scenario. Each trial gets its own state.

    Args:
        cov: Covariances ``(..., M, M)``, as from `sample_covariance`.
        array: A `SensorArray`.
        angles: The angles to start from, as from `estimate`.
        noise: The noise powers to start from, ``(..., M)``.
        optimizer: Any optax optimizer, by default Adam. Each new object is compiled for, so make
            yours once.
        steps: How many of the optimizer's steps to take.
        elevation: A known elevation in degrees, which leaves only the azimuth.

    Returns:
        `Refined`: the angles, the source powers and the noise at which the optimizer ended.

    >>> import jaxdoa, numpy as np
    >>> array = jaxdoa.ula(8)
    >>> cov = jaxdoa.Scenario(array, [-3, 6], noise_power=[1] * 5 + [20, 30, 50]).covariance()
    >>> np.round(refine(cov, array, [-3.4, 6.4], np.ones(8) * 5).angles).tolist()
    [-3.0, 6.0]
    """
    covariance = as_complex(
        as_numbers("cov", checked_covariance(cov, check_array(array).num_sensors))
    )
    start = checked_model(array, angles, 1.0, noise, elevation, "noise")
    batch = batch_shape(cov=covariance.shape[:-2], angles=start.noise.shape[:-1])
    real = jnp.finfo(covariance.dtype).dtype
    rank = 1 if array.is_linear or elevation is not None else 2
    points = (start.angles[..., 0] if rank == 1 else start.angles).astype(real)
    trials = (
        broadcast_to(covariance, batch + covariance.shape[-2:]),
        broadcast_to(points, batch + points.shape[-rank:]),
        broadcast_to(start.noise.astype(real), (*batch, array.num_sensors)),
    )
    # With its layout as it is measured now, which its traced positions will not show.
    shared = (
        array.moved(array.positions),
        None if elevation is None else as_real("elevation", elevation),
    )
    steps = whole_number("steps", steps, least=1)
    if optimizer is not None:
        shapes = points.shape[-rank:], (points.shape[-rank],), (array.num_sensors,)
        like = [jax.ShapeDtypeStruct(shape, real) for shape in shapes]
        # JAX's cache must not keep an optimizer's traced values, such as a rate that is learnt.
        run = _refine_by if _holds_tracers(optimizer, tuple(like)) else _cached_refine_by
        return run(optimizer, steps, len(batch), shared, trials)
    footprint = Footprint(steps + array.num_sensors**2, cpu_width=_CPU_WIDTH)
    import optax  # The program holds its code, and so is keyed on its version.

    return map_trials(_refine_by_adam, shared, trials, batch, footprint, steps, optax.__version__)


def _refine_by_adam(shared: Any, trials: tuple[Array, ...], steps: int, _: str) -> Refined:
    return trials_last(
        _refine_each(annealed_adam(_RATE, steps), steps, shared, trials_first(trials))
    )


def _holds_tracers(optimizer: Any, parameters: Any) -> bool:
    def loss(parameters: Any) -> Array:
        return sum(map(jnp.sum, parameters[1:]), parameters[0].sum())

    def one_step(start: Any) -> Any:
        return minimize(loss, start, optimizer, 1)

    return any(isinstance(x, jax.core.Tracer) for x in jax.make_jaxpr(one_step)(parameters).consts)


def _refine_by(optimizer: Any, steps: int, rank: int, shared: Any, trials: Any) -> Refined:
    """A user's optimizer may close over traced values, so it cannot be a stage's option."""
    batch = trials[0].shape[:rank]
    flat = [leaf.reshape(math.prod(batch), *leaf.shape[rank:]) for leaf in trials]
    found = _refine_each(optimizer, steps, shared, flat)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


_cached_refine_by = jax.jit(_refine_by, static_argnums=(0, 1, 2))


def _refine_each(optimizer: Any, steps: int, shared: Any, trials: Any) -> Refined:
    array, elevation = shared

    def on_trial(covariance: Array, angles: Array, noise: Array) -> Refined:
        return _refine_one(covariance, angles, noise, array, optimizer, steps, elevation)

    return jax.vmap(on_trial)(*trials)


def least_squares_powers(covariance: Array, vectors: Array, noise: Array) -> Array:
    """Rough source powers ``(L,)``: least squares on the whitened covariance."""
    weights = jnp.where(noise > 0, lax.rsqrt(noise), 0)
    with jax.default_matmul_precision("highest"):
        unmix = on_any_batch(_pseudo_inverse, vectors * weights[:, None]) * weights[None]
        output = jnp.einsum("lm,mk,lk->l", unmix, covariance, unmix.conj()).real
        leakage = abs2(unmix) @ noise
    return jnp.maximum(output - leakage, _LEAST_SNR * leakage)


def _pseudo_inverse(vectors: Array) -> Array:
    return jnp.linalg.pinv(vectors, rtol=_SAME_VECTORS)


def _refine_one(
    covariance: Array,
    angles: Array,
    noise: Array,
    array: SensorArray,
    optimizer: Any,
    steps: int,
    elevation: float | None,
) -> Refined:
    powers = least_squares_powers(covariance, steering(array, angles, elevation=elevation), noise)
    audible = jnp.where(noise > 0, noise, noise.max() / epsilon(noise))
    variance = crb(array, angles, powers, audible, 1, "uncorrelated", elevation=elevation)
    unit = jnp.nan_to_num(jnp.minimum(jnp.sqrt(variance), _WIDEST_UNIT), nan=1.0)

    def decode(shift: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return angles + unit * shift[0], powers * jnp.exp(shift[1]), noise * jnp.exp(shift[2])

    def loss(shift: tuple[Array, Array, Array]) -> Array:
        return negative_log_likelihood(covariance, array, *decode(shift), elevation=elevation)

    zero = jax.tree.map(jnp.zeros_like, (angles, powers, noise))
    best, losses = minimize(loss, zero, optimizer, steps)
    found, fitted_powers, fitted_noise = decode(best)
    return Refined(_in_range(found, array.is_linear), fitted_powers, fitted_noise, losses)


def _in_range(angles: Array, is_linear: bool) -> Array:
    """Fold angles that have stepped past a pole or round the circle."""

    def fold(angle: Array) -> Array:
        return jnp.where(abs(angle) > 90, 180 * jnp.sign(angle) - angle, angle)

    if is_linear:
        return fold(angles)
    if angles.ndim == 1:
        return wrapped_degrees(jnp.deg2rad(angles))
    azimuth = angles[:, 0] + jnp.where(abs(angles[:, 1]) > 90, 180, 0)
    return jnp.stack([wrapped_degrees(jnp.deg2rad(azimuth)), fold(angles[:, 1])], axis=-1)
