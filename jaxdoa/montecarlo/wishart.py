"""Sample covariances from their Wishart law, as a whole batch or in chunks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.batching.trials import map_trials
from jaxdoa.linalg.fusion import kernel, stored
from jaxdoa.linalg.small import (
    HIGHEST,
    as_real_matrix,
    identity,
    indices,
    paired,
    product,
    trials_first,
    unpack,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.variates import (
    GENERATOR,
    SomeTrials,
    WholeBatch,
    is_reproduced,
    key_from,
)
from jaxdoa.settings import current_settings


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


def draw_block(place: np.ndarray, root: np.ndarray, num_snapshots: Any, trials: int) -> Array:
    """`draw_wishart` on a CPU, from the `block_key` of a place."""
    if is_reproduced(current_settings(), root.real.dtype) and trials * root.size < 2**32:
        return wishart_in_chunks(place, root, num_snapshots, trials)
    return draw_wishart(block_key(place), root, num_snapshots, trials)


def block_key(place: Any) -> Array:
    """Of a sweep's seed, a draw and a block's number.

    The swept value is left out: common random numbers make curves smooth.
    """
    key = jax.random.key(place[0], impl=GENERATOR)
    return jax.random.fold_in(jax.random.fold_in(key, place[1]), place[2])


def wishart_in_chunks(seed: Any, root: np.ndarray, num_snapshots: Any, trials: int) -> Array:
    """``seed`` is a key's data, or a block's place."""
    shared = seed, root, num_snapshots, np.uint32(trials)
    places = np.arange(trials, dtype=np.uint32)
    return map_trials(_some_wisharts, shared, places, (trials,), Footprint(root.size))


def _some_wisharts(shared: tuple[Array, ...], places: Array) -> Array:
    seed, root, num_snapshots, trials = shared
    key = key_from(seed) if len(seed) == 2 else block_key(seed)
    freedom, drawn = _variates(SomeTrials(places, trials), len(places), key, root, num_snapshots)
    return _coloured((root, freedom), drawn)


def _variates(
    source: WholeBatch | SomeTrials, width: int, key: Array, root: Array, num_snapshots: Array
) -> tuple[Array, tuple[Array, Array]]:
    size, real = len(root), root.real.dtype
    normal_key, gamma_key = jax.random.split(key)
    freedom = jnp.asarray(num_snapshots, real) - jnp.arange(size, dtype=real)
    shapes = jnp.broadcast_to(jnp.maximum(freedom, 1)[:, None], (size, width))
    normals = source.normal(normal_key, (size, size), real)
    return freedom, (normals, _gamma(source, gamma_key, shapes))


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

    factor = bartlett(stored(drawn[0]), stored(drawn[1]), freedom).reshape(2 * size, -1)
    coloured = jnp.matmul(as_real_matrix(root), factor, precision=HIGHEST)
    return unpack(packed_gram(*coloured.reshape(2, size, size, -1)) / freedom[0])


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
