"""Random snapshots, as a whole batch or in chunks."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import checked_key
from jaxdoa.linalg.gram import gram
from jaxdoa.linalg.lapack import on_each_matrix
from jaxdoa.linalg.small import HIGHEST, as_real_matrix, trials_first, trials_last
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.laws import checked_noise_law, white_waveforms
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.variates import bits_for_chunks, key_from, normal_at, places_in
from jaxdoa.montecarlo.wishart import snapshots_key
from jaxdoa.runtime.batching.trials import map_trials

_CPU_CHUNK_ELEMENTS = 2**15  # Of white noise, which then stays in the cache until it is mixed.


def random_snapshots(key: Array, mixing: Any, length: int, batch: tuple[int, ...]) -> Array:
    """``mixing @ white``, for one matrix ``(M, K)`` or one for each trial of the batch."""
    key, count, elements = checked_key(key), math.prod(batch), mixing.shape[-1] * length
    if (bits := bits_for_chunks(key, count * elements, mixing.dtype)) is None:
        return _all_snapshots(key, mixing, batch, length)
    places, footprint = places_in(batch, bits), _footprint(elements)
    shared, own = (mixing, None) if mixing.ndim == 2 else (None, mixing)
    return map_trials(_some_snapshots, (bits, shared), (places, own), batch, footprint, length)


def _footprint(elements: int) -> Footprint:
    return Footprint(elements, cpu_width=max(1, _CPU_CHUNK_ELEMENTS // elements))


@jax.jit(static_argnums=(2, 3))
def _all_snapshots(key: Array, mixing: Array, batch: tuple[int, ...], length: int) -> Array:
    return _mixed(mixing, jax.random.normal(key, (*batch, mixing.shape[-1], length), mixing.dtype))


def _mixed(mixing: Array, white: Array) -> Array:
    subscripts = "mk,...kn->...mn" if mixing.ndim == 2 else "...mk,...kn->...mn"
    return jnp.einsum(subscripts, mixing, white, precision=HIGHEST)


def _some_snapshots(shared: tuple[Array, ...], trials: tuple[Array, ...], length: int) -> Array:
    """The snapshots are the long axis here, so the trials come first until the end."""
    (bits, mixing), (places, own) = shared, trials
    mixing = mixing if own is None else trials_first(own)
    within = np.arange(mixing.shape[-1] * length, dtype=np.uint32).reshape(1, -1, length)
    places, real = places[:, None, None] * within.size + within, mixing.real.dtype
    # `jax.random` draws a complex normal's parts from the two halves of the key. Apart, they
    # vectorise.
    parts = [normal_at(key, places, real) for key in jax.random.split(key_from(bits))]
    white = jnp.concatenate(lax.optimization_barrier(parts), axis=1)
    mixed = _mixed(as_real_matrix(mixing) * 0.5**0.5, white)
    return trials_last(lax.complex(*jnp.split(mixed, 2, axis=1)))


def snapshots_by_law(
    seed: Any, places: np.ndarray, scenario: Scenario, mixing: np.ndarray, as_covariances: bool
) -> Array:
    """Of any law, for the trials at these places. Each has its own key, so any may be drawn alone.

    ``mixing`` is ``[A P^1/2, Q^1/2]``, or one such for each. With ``as_covariances``, no more than
    a chunk of snapshots is ever held.
    """
    law, length = checked_noise_law(scenario.noise_law), scenario.num_snapshots
    shared, own = (mixing, None) if mixing.ndim == 2 else (None, mixing)
    given = (seed, np.array(law.parameters or [0], mixing.real.dtype), shared), (places, own)
    options = length, scenario.signal, law.kind, as_covariances
    footprint = _footprint(mixing.shape[-1] * length)
    return map_trials(_by_law, *given, places.shape, footprint, *options)


def _trial_keys(seed: Array, places: Array) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(snapshots_key(seed), places)


def _by_law(
    shared: tuple[Array, ...],
    trials: tuple[Array, ...],
    length: int,
    signal: str,
    noise: str,
    as_covariances: bool,
) -> Array:
    (seed, parameters, mixing), (places, own) = shared, trials
    mixing = mixing if own is None else trials_first(own)
    size, width = mixing.shape[-2:]
    law = parameters, (width - size, size, length), signal, noise
    white = jax.vmap(lambda key: white_waveforms(key, *law))(_trial_keys(seed, places))
    mixed = _mixed(as_real_matrix(mixing), white.reshape(len(places), -1, length))
    snapshots = lax.complex(*jnp.split(mixed, 2, axis=1))
    return trials_last(gram(snapshots) / length if as_covariances else snapshots)


def snapshots_behind(seed: Any, places: np.ndarray, covariances: Any, length: int) -> Array:
    """Gaussian snapshots, given their sample covariances R.

    They are ``√N F V``, where ``F Fᴴ = R`` and V's orthonormal rows are uniformly random.
    """
    footprint = _footprint(covariances.shape[-1] * length)
    return map_trials(_behind, seed, (places, covariances), places.shape, footprint, length)


def _behind(seed: Array, trials: tuple[Array, Array], length: int) -> Array:
    places, covariances = trials
    rank, unused = min(len(covariances), length), jnp.zeros(1, covariances.real.dtype)
    values, vectors = on_each_matrix(jnp.linalg.eigh, trials_first(covariances))
    factors = (vectors * jnp.sqrt(length * jnp.maximum(values, 0))[:, None])[..., -rank:]
    law = unused, (0, rank, length), "gaussian", "gaussian"
    white = jax.vmap(lambda key: white_waveforms(key, *law))(_trial_keys(seed, places))
    columns, upper = on_each_matrix(jnp.linalg.qr, lax.complex(white[:, 0], white[:, 1]).mT)
    # QR chooses the columns' signs by their first entries, which would not leave them uniform.
    phases = jnp.sign(jnp.diagonal(upper, axis1=1, axis2=2))
    return trials_last(_mixed(factors * phases[:, None], columns.mT))
