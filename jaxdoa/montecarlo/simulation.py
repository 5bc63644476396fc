"""Random snapshots and sample covariances of a scenario."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import whole_number
from jaxdoa.devices import is_on_host, own_transfers
from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.fusion import kernel, stored
from jaxdoa.linalg.small import (
    HIGHEST,
    identity,
    indices,
    paired,
    product,
    trials_first,
    trials_last,
    unpack,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.variates import GENERATOR, SomeTrials, WholeBatch, is_reproduced, normal_at
from jaxdoa.settings import current_settings
from jaxdoa.shapes import Shaped

_CPU_CHUNK_ELEMENTS = 2**15  # Of white noise, which then stays in the cache until it is mixed.


@own_transfers()
def simulate_snapshots(
    key: Array, scenario: Scenario, trials: int, *, draw: int = 0, dtype: Any = jnp.complex64
) -> Shaped[Array, "trials M N"]:
    """Snapshots. ``draw`` picks the noise powers and the imperfections, if they are random."""
    mixing = _colouring(scenario, draw).astype(_checked_dtype(dtype))
    count, length = whole_number("trials", trials, 1), scenario.num_snapshots
    elements = mixing.shape[1] * length
    if (bits := _bits_for_chunks(key, count * elements, mixing.dtype)) is None:
        return _all_snapshots(key, mixing, count, length)
    footprint = Footprint(elements, cpu_width=max(1, _CPU_CHUNK_ELEMENTS // elements))
    return map_trials(_some_snapshots, (bits, mixing), _places(count), (count,), footprint, length)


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
    return _in_chunks(bits, root, snapshots, count)


def draw_block(place: np.ndarray, root: np.ndarray, num_snapshots: Any, trials: int) -> Array:
    """`draw_wishart` on a CPU, from the `block_key` of a place."""
    if is_reproduced(current_settings(), root.real.dtype) and trials * root.size < 2**32:
        return _in_chunks(place, root, num_snapshots, trials)
    return draw_wishart(block_key(place), root, num_snapshots, trials)


def block_key(place: Any) -> Array:
    """Of a sweep's seed, a draw and a block's number.

    The swept value is left out: common random numbers make curves smooth.
    """
    key = jax.random.key(place[0], impl=GENERATOR)
    return jax.random.fold_in(jax.random.fold_in(key, place[1]), place[2])


def _checked_dtype(dtype: Any) -> np.dtype:
    if np.dtype(dtype).kind != "c":
        raise ValueError(f"dtype is {np.dtype(dtype)}; signals are complex64 or complex128")
    if (canonical := jax.dtypes.canonicalize_dtype(dtype)) != np.dtype(
        dtype
    ) and dtype is not complex:
        warnings.warn("complex128 needs jax_enable_x64, so this is complex64", stacklevel=4)
    return canonical


def _bits_for_chunks(key: Array, count: int, dtype: np.dtype) -> Array | None:
    """The key's data, if it is known and `variates` can draw so many numbers from it."""
    if not is_on_host(key) or jax.default_backend() != "cpu" or count >= 2**32:
        return None
    bits = jax.random.key_data(key)
    is_usual = is_on_host(bits) and bits.shape == (2,) and jax.random.key_impl(key) == GENERATOR
    return bits if is_usual and is_reproduced(current_settings(), np.finfo(dtype).dtype) else None


def _from_bits(bits: Array) -> Array:
    return jax.random.wrap_key_data(bits, impl=GENERATOR)


def _places(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.uint32)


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
    parts = [normal_at(key, places, real) for key in jax.random.split(_from_bits(bits))]
    white = jnp.concatenate(lax.optimization_barrier(parts), axis=1)
    mixed = jnp.einsum("mk,tkn->tmn", _as_real(mixing) * 0.5**0.5, white, precision=HIGHEST)
    return trials_last(lax.complex(*jnp.split(mixed, 2, axis=1)))


def _as_real(matrix: Array) -> Array:
    """A complex matrix as the real one that acts on real parts stacked above imaginary ones."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


@functools.lru_cache(maxsize=16)  # It takes longer than drawing a few trials.
def _colouring(scenario: Scenario, draw: int) -> np.ndarray:
    """``[A P^1/2, Q^1/2]``, which turns L + M white waveforms into snapshots."""
    return np.hstack([scenario.mixing(draw), np.diag(np.sqrt(scenario.noise(draw)))])


def covariance_root(scenario: Scenario, draw: int) -> np.ndarray:
    """The Cholesky factor of the exact covariance, by QR, which holds at any SNR."""
    upper = np.linalg.qr(_colouring(scenario, draw).conj().T, mode="r")
    return (upper * np.sign(upper.diagonal().real)[:, None]).conj().T


@jax.jit(static_argnums=3)
def draw_wishart(key: Array, root: Array, num_snapshots: Array, trials: int) -> Array:
    """Bartlett's decomposition: ``root T Tᴴ rootᴴ / N`` for a random lower-triangular T.

    Below its diagonal T is standard normal, and ``|T_jj|²`` has the law Gamma(N - j). Columns from
    N on are zero, which covers N < M.
    """
    freedom, drawn = _variates(WholeBatch(trials), trials, key, root, num_snapshots)
    return map_trials(
        _coloured, (root, freedom), trials_first(drawn), (trials,), Footprint(root.size)
    )


def _in_chunks(seed: Any, root: np.ndarray, num_snapshots: Any, trials: int) -> Array:
    """``seed`` is a key's data, or a block's place."""
    shared = seed, root, num_snapshots, np.uint32(trials)
    return map_trials(_some_wisharts, shared, _places(trials), (trials,), Footprint(root.size))


def _some_wisharts(shared: tuple[Array, ...], places: Array) -> Array:
    seed, root, num_snapshots, trials = shared
    key = _from_bits(seed) if len(seed) == 2 else block_key(seed)
    freedom, drawn = _variates(SomeTrials(places, trials), len(places), key, root, num_snapshots)
    return _coloured((root, freedom), drawn)


def _variates(
    source: WholeBatch | SomeTrials, width: int, key: Array, root: Array, num_snapshots: Array
) -> tuple[Array, tuple[Array, Array]]:
    size, real = len(root), root.real.dtype
    normal_key, gamma_key = jax.random.split(key)
    freedom = jnp.asarray(num_snapshots, real) - jnp.arange(size, dtype=real)
    shapes = jnp.broadcast_to(jnp.maximum(freedom, 1)[:, None], (size, width))
    return freedom, (
        source.normal(normal_key, (size, size), real),
        _gamma(source, gamma_key, shapes),
    )


def _coloured(shared: tuple[Array, Array], drawn: tuple[Array, Array]) -> Array:
    (root, freedom), size = shared, len(shared[0])

    @kernel
    def bartlett(normals: Array, gammas: Array, freedom: Array) -> Array:
        # One triangle of the normals is the real part, and the other the imaginary part.
        below = paired(normals, normals.swapaxes(0, 1)) * 0.5**0.5
        factor = jnp.where(np.tri(size, k=-1, dtype=bool)[None, :, :, None], below, 0)
        is_real_diagonal = identity(size)[None] & (indices(below) == 0)
        factor = jnp.where(is_real_diagonal, jnp.sqrt(gammas)[None, None], factor)
        return jnp.where((freedom > 0)[None, None, :, None], factor, 0)

    @kernel
    def packed_gram(real: Array, imag: Array) -> Array:
        minus, plus = ((real + sign * imag).swapaxes(0, 1) for sign in (-1, 1))
        return product(real, minus) + product(imag, plus)

    factor = bartlett(*stored(drawn), freedom).reshape(2 * size, -1)
    coloured = jnp.matmul(_as_real(root), factor, precision=HIGHEST).reshape(2, size, size, -1)
    return unpack(packed_gram(*coloured) / freedom[0])


def _gamma(source: WholeBatch | SomeTrials, key: Array, shape: Array) -> Array:
    """Marsaglia and Tsang's (2000) method for shapes of 1 or more, on whole arrays at once.

    `jax.random.gamma` loops over the elements on a CPU, and takes longer than phase 1.
    """
    scale = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        uniform = stored(source.uniform_pair(own, len(shape), shape.dtype))
        normal = stored(lax.erf_inv(2 * uniform[0] - 1) * 2**0.5)
        excess = normal * lax.rsqrt(9 * scale)
        series = 3 * jnp.log1p(excess) - excess * (3 + excess * (3 + excess))
        is_taken = (state[1] == 0) & (jnp.log(uniform[1]) < normal**2 / 2 + scale * series)
        return key, jnp.where(is_taken, scale * (1 + excess) ** 3, state[1])

    return lax.while_loop(lambda s: (s[1] == 0).any(), attempt, (key, jnp.zeros_like(shape)))[1]
