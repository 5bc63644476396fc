"""Sample covariances from their Wishart law, as a whole batch or in chunks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import checked_key
from jaxdoa.linalg.fusion import fusion_barrier, kernel
from jaxdoa.linalg.small import (
    HIGHEST,
    as_real_matrix,
    identity,
    indices,
    matmul,
    paired,
    product,
    trials_first,
    unpack_hermitian,
)
from jaxdoa.linalg.target import Footprint
from jaxdoa.montecarlo.padding import with_dead_sensors
from jaxdoa.montecarlo.variates import (
    GENERATOR,
    SomeTrials,
    WholeBatch,
    bits_for_chunks,
    gamma,
    is_reproduced,
    key_from,
    places_in,
)
from jaxdoa.runtime.batching.trials import broadcast_to, map_trials
from jaxdoa.runtime.settings import current_settings


class Wishart(NamedTuple):
    """The law of a sample covariance. Both parts have the same batch axes, or none."""

    root: Any  # (..., M, M), the Cholesky factor of the exact covariance
    num_snapshots: Any  # (...)


def random_covariances(key: Any, root: Any, num_snapshots: Any, batch: tuple[int, ...]) -> Array:
    """``(*batch, M, M)``, for one law or for a batch of them."""
    key, law = checked_key(key), Wishart(root, num_snapshots)
    if root.ndim > 2 or np.ndim(num_snapshots):
        law = Wishart(broadcast_to(root, batch + root.shape[-2:]), broadcast_to(law[1], batch))
    bits = bits_for_chunks(key, math.prod(batch + root.shape[-2:]), root.dtype)
    return draw_wishart(key, law, batch) if bits is None else _in_chunks(bits, law, batch)


@jax.jit(static_argnums=2)
def draw_wishart(key: Array, law: Wishart, batch: tuple[int, ...]) -> Array:
    """Bartlett's decomposition: ``root T Tᴴ rootᴴ / N`` for a random lower-triangular T.

    Below its diagonal T is standard normal, and ``|T_jj|²`` has the law Gamma(N - j). Columns from
    N on are zero, which covers N < M.
    """
    trials, (shared, own) = math.prod(batch), _shared_and_own(law)
    drawn = trials_first(_variates(WholeBatch(trials), trials, key, law.root.shape[-1], law))
    drawn = jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), drawn)
    return map_trials(_coloured, shared, (own, drawn), batch, _footprint(law))


def draw_block(place: np.ndarray, law: Wishart, trials: int, padding: int | None) -> np.ndarray:
    """`draw_wishart` from the `block_key` of a place; with dead sensors up to a ``padding``."""
    size, real = law.root.shape[-1], np.finfo(law.root.dtype).dtype
    if not is_reproduced(current_settings(), real) or trials * size**2 >= 2**32:
        return with_dead_sensors(draw_wishart(block_key(place), law, (trials,)), padding)
    law = law._replace(root=with_dead_sensors(law.root, padding))
    return np.asarray(_in_chunks(place, law, (trials,), padding and np.uint32(size)))


def block_key(place: Any) -> Array:
    """Of a sweep's seed, a draw and a block's number.

    The swept value is left out: common random numbers make curves smooth.
    """
    key = jax.random.key(place[0], impl=GENERATOR)
    return jax.random.fold_in(jax.random.fold_in(key, place[1]), place[2])


def key_of(seed: Array) -> Array:
    """From a key's data, or from a block's place."""
    return key_from(seed) if len(seed) == 2 else block_key(seed)


def snapshots_key(seed: Array) -> Array:
    """The next after those of the covariances and the angles."""
    return jax.random.split(key_of(seed), 4)[3]


@jax.jit
def angles_key(place: Any) -> Array:
    """For a block's random angles. Its covariances take the first two keys of this split."""
    return jax.random.split(block_key(place), 3)[2]


def _shared_and_own(law: Wishart) -> tuple[Wishart | None, Wishart | None]:
    return (law, None) if law.root.ndim == 2 else (None, law)


def _footprint(law: Wishart) -> Footprint:
    return Footprint(law.root.shape[-1] ** 2)


def _in_chunks(seed: Any, law: Wishart, batch: tuple[int, ...], live: Any = None) -> Array:
    """``seed`` is as for `key_of`. Only the first ``live`` sensors have any power."""
    trials, (shared, own) = np.uint32(math.prod(batch)), _shared_and_own(law)
    places = places_in(batch, seed)
    given = (seed, trials, live, shared), (places, own)
    return map_trials(_some_wisharts, *given, batch, _footprint(law))


def _some_wisharts(given: tuple[Any, ...], trials: tuple[Any, ...]) -> Array:
    (seed, count, live, shared), (places, own) = given, trials
    source, law = SomeTrials(places, count, live), shared or own
    drawn = _variates(source, len(places), key_of(seed), len(law.root), law)
    return _coloured(shared, (own, drawn))


def _degrees_of_freedom(law: Wishart, size: int) -> Array:
    """``(M, B)`` or ``(M, 1)``: N - j for column j."""
    real = jnp.finfo(law.root.dtype).dtype
    counts = lax.stop_gradient(jnp.asarray(law.num_snapshots, real)).reshape(1, -1)
    return jnp.where(counts >= 1, counts, jnp.nan) - jnp.arange(size, dtype=real)[:, None]


def _variates(
    source: WholeBatch | SomeTrials, width: int, key: Array, size: int, law: Wishart
) -> tuple[Array, Array]:
    normal_key, gamma_key = jax.random.split(key)
    freedom = _degrees_of_freedom(law, size)
    # The sampler would never accept a draw for a shape that is not finite.
    shapes = jnp.where((freedom > 1) & (freedom < jnp.inf), freedom, 1)
    normals = source.normal(normal_key, (size, size), freedom.dtype)
    return normals, gamma(source, gamma_key, jnp.broadcast_to(shapes, (size, width)))


def _coloured(shared: Wishart | None, trials: tuple[Any, tuple[Array, Array]]) -> Array:
    law, drawn = shared or trials[0], trials[1]
    size = len(law.root)
    freedom = _degrees_of_freedom(law, size)

    @kernel
    def bartlett(normals: Array, gammas: Array, freedom: Array) -> Array:
        # One triangle of the normals is the real part, and the other the imaginary part.
        below = paired(normals, normals.swapaxes(0, 1)) * 0.5**0.5
        factor = jnp.where(np.tri(size, k=-1, dtype=bool)[None, :, :, None], below, 0)
        is_real_diagonal = identity(size)[None] & (indices(below) == 0)
        factor = jnp.where(is_real_diagonal, jnp.sqrt(gammas)[None, None], factor)
        return jnp.where((freedom > 0)[None, None], factor, 0)

    @kernel
    def packed_gram(real: Array, imag: Array) -> Array:
        minus, plus = ((real + sign * imag).swapaxes(0, 1) for sign in (-1, 1))
        return product(real, minus) + product(imag, plus)

    factor = bartlett(fusion_barrier(drawn[0]), fusion_barrier(drawn[1]), freedom)
    if shared:  # One large product serves every trial.
        flat = jnp.matmul(as_real_matrix(law.root), factor.reshape(2 * size, -1), precision=HIGHEST)
        real, imag = flat.reshape(2, size, size, -1)
    else:
        coloured = matmul(law.root, lax.complex(*factor))
        real, imag = coloured.real, coloured.imag
    return unpack_hermitian(packed_gram(real, imag) / freedom[None, :1])
