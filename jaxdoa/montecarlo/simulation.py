"""Random snapshots and sample covariances of a scenario."""

import functools
import operator
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import whole_number
from jaxdoa.devices import is_on_host, own_transfers
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.small import (
    HIGHEST,
    as_real_matrix,
    trials_last,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.variates import (
    GENERATOR,
    is_reproduced,
    key_from,
    normal_at,
)
from jaxdoa.montecarlo.wishart import draw_wishart, wishart_in_chunks
from jaxdoa.settings import current_settings
from jaxdoa.shapes import Shaped

_CPU_CHUNK_ELEMENTS = 2**15  # Of white noise, which then stays in the cache until it is mixed.


@own_transfers()
def simulate_snapshots(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M N"]:
    """Snapshots. ``draw`` picks the noise powers and the imperfections, if they are random."""
    mixing = _colouring(scenario, operator.index(draw)).astype(_checked_dtype(dtype))
    count, length = whole_number("trials", trials, 1), scenario.num_snapshots
    elements = mixing.shape[1] * length
    if (bits := _bits_for_chunks(key, count * elements, mixing.dtype)) is None:
        return _all_snapshots(key, mixing, count, length)
    footprint = Footprint(elements, cpu_width=max(1, _CPU_CHUNK_ELEMENTS // elements))
    places = np.arange(count, dtype=np.uint32)
    return map_trials(_some_snapshots, (bits, mixing), places, (count,), footprint, length)


@own_transfers()
def simulate_covariance(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M M"]:
    """Sample covariances, drawn from their Wishart law without snapshots.

    They are distributed as `sample_covariance` of `simulate_snapshots`, at a cost that does not
    grow with N.
    """
    root = covariance_root(scenario, draw).astype(_checked_dtype(dtype))
    count, snapshots = whole_number("trials", trials, 1), np.float32(scenario.num_snapshots)
    if (bits := _bits_for_chunks(key, count * root.size, root.dtype)) is None:
        return draw_wishart(key, root, snapshots, count)
    return wishart_in_chunks(bits, root, snapshots, count)


def _checked_dtype(dtype: Any) -> np.dtype:
    if np.dtype(dtype).kind != "c":
        raise ValueError(f"dtype is {np.dtype(dtype)}; signals are complex64 or complex128")
    canonical = jax.dtypes.canonicalize_dtype(dtype)
    if canonical != np.dtype(dtype) and dtype is not complex:
        warnings.warn("complex128 needs jax_enable_x64, so this is complex64", stacklevel=4)
    return canonical


def _bits_for_chunks(key: Array, count: int, dtype: np.dtype) -> Array | None:
    """The key's data, if it is known and `variates` can draw so many numbers from it."""
    if not is_on_host(key) or jax.default_backend() != "cpu" or count >= 2**32:
        return None
    bits = jax.random.key_data(key)
    is_usual = is_on_host(bits) and bits.shape == (2,) and jax.random.key_impl(key) == GENERATOR
    return bits if is_usual and is_reproduced(current_settings(), np.finfo(dtype).dtype) else None


@jax.jit(static_argnums=(2, 3))
def _all_snapshots(key: Array, mixing: Array, trials: int, length: int) -> Array:
    white = jax.random.normal(key, (trials, mixing.shape[1], length), mixing.dtype)
    return jnp.einsum("mk,tkn->tmn", mixing, white, precision=HIGHEST)


def _some_snapshots(shared: tuple[Array, Array], places: Array, length: int) -> Array:
    """The snapshots are the long axis here, so the trials come first until the end."""
    bits, mixing = shared
    within = np.arange(mixing.shape[1] * length, dtype=np.uint32).reshape(1, -1, length)
    places, real = places[:, None, None] * within.size + within, mixing.real.dtype
    # `jax.random` draws a complex normal's parts from the two halves of the key. Apart, they
    # vectorise.
    parts = [normal_at(key, places, real) for key in jax.random.split(key_from(bits))]
    white = jnp.concatenate(lax.optimization_barrier(parts), axis=1)
    mixed = jnp.einsum("mk,tkn->tmn", as_real_matrix(mixing) * 0.5**0.5, white, precision=HIGHEST)
    return trials_last(lax.complex(*jnp.split(mixed, 2, axis=1)))


@functools.lru_cache(maxsize=16)  # It takes longer than drawing a few trials.
def _colouring(scenario: Scenario, draw: int) -> np.ndarray:
    """``[A P^1/2, Q^1/2]``, which turns L + M white waveforms into snapshots."""
    return np.hstack([scenario.mixing(draw), np.diag(np.sqrt(scenario.noise(draw)))])


def covariance_root(scenario: Scenario, draw: int) -> np.ndarray:
    """The Cholesky factor of the exact covariance, by QR, which holds at any SNR."""
    upper = np.linalg.qr(_colouring(scenario, operator.index(draw)).conj().T, mode="r")
    return (upper * np.sign(upper.diagonal().real)[:, None]).conj().T
