"""The numbers that `jax.random` gives for a whole batch, for any of its trials on their own.

JAX's default generator, Threefry (Salmon, Moraes, Dror and Shaw 2011), makes each number from the
key and its place in the array alone. So a batch can be drawn in chunks, on every core, by programs
that do not know its size. `is_reproduced` checks that against JAX, under the settings in force.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.linalg.fusion import fusion_barrier
from jaxdoa.linalg.target import Footprint
from jaxdoa.runtime.batching.trials import map_trials
from jaxdoa.runtime.devices import device_for, is_on_host
from jaxdoa.runtime.settings import Settings, current_settings

GENERATOR = "threefry2x32"

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


class WholeBatch(NamedTuple):
    """Draws by `jax.random` itself, which serves any generator. Trials come last."""

    trials: int

    def normal(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        """``jax.random.normal`` of ``(trials, *shape)``."""
        return jnp.moveaxis(jax.random.normal(key, (self.trials, *shape), dtype), 0, -1)

    def uniform_pair(self, key: Array, size: int, dtype: Any) -> Array:
        """``jax.random.uniform`` of ``(2, trials, size)``."""
        return jax.random.uniform(key, (2, self.trials, size), dtype).swapaxes(1, 2)


class SomeTrials(NamedTuple):
    """As `WholeBatch`, for the trials at these places in it. It must hold under 2³² numbers."""

    places: Any  # (B,)
    trials: Any
    size: Any = None  # The first so many rows and columns get the numbers of a draw of that size.

    def normal(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        """See `WholeBatch`. The shape is square."""
        size = shape[1] if self.size is None else self.size
        rows, columns = np.indices(shape, np.uint32)[..., None]
        starts = lax.broadcast(self.places, shape) * (size * size)
        return normal_at(key, starts + (rows * size + columns), dtype)

    def uniform_pair(self, key: Array, size: int, dtype: Any) -> Array:
        """See `WholeBatch`."""
        rows = jnp.stack([self.places, self.places + self.trials])[:, None]
        starts = rows * (size if self.size is None else self.size)
        return uniform_at(key, starts + np.arange(size, dtype=np.uint32)[None, :, None], dtype)


def bits_for_chunks(key: Array, count: int, dtype: np.dtype) -> Array | None:
    """The key's data, if it is known and this module can draw so many numbers from it."""
    if not device_for([key]) or count >= 2**32:
        return None
    bits = jax.random.key_data(key)
    is_usual = device_for([bits]) and bits.shape == (2,) and jax.random.key_impl(key) == GENERATOR
    return bits if is_usual and is_reproduced(current_settings(), np.finfo(dtype).dtype) else None


def places_in(batch: tuple[int, ...], bits: Array) -> Any:
    """Each trial's number, beside the key: what is drawn on an accelerator then stays there."""
    places = np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    return places if is_on_host(bits) else jax.device_put(places)


def key_from(data: Array) -> Array:
    """The inverse of `jax.random.key_data`, for this generator."""
    return jax.random.wrap_key_data(data, impl=GENERATOR)


def normal_at(key: Array, places: Array, real: np.dtype) -> Array:
    """The entries at these places of a flattened ``jax.random.normal``."""
    low = np.nextafter(real.type(-1), real.type(0))
    return np.sqrt(real.type(2)) * lax.erf_inv(
        jnp.maximum(low, uniform_at(key, places, real) * (1 - low) + low)
    )


def uniform_at(key: Array, places: Array, real: Any) -> Array:
    """The same of ``jax.random.uniform``."""
    first, second = _threefry(jax.random.key_data(key), places)
    bits = first ^ second
    if real == np.float64:
        bits = first.astype(np.uint64) << 32 | second.astype(np.uint64)
    mantissa = bits >> (8 * bits.itemsize - np.finfo(real).nmant)
    return lax.bitcast_convert_type(mantissa | np.ones((), real).view(bits.dtype), real) - 1


def gamma(source: WholeBatch | SomeTrials, key: Array, shape: Array) -> Array:
    """Marsaglia and Tsang's (2000) method for shapes of 1 or more, on whole arrays at once.

    `jax.random.gamma` loops over the elements on a CPU, and takes longer than phase 1.
    """
    scale = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        uniform = fusion_barrier(source.uniform_pair(own, len(shape), shape.dtype))
        normal = fusion_barrier(lax.erf_inv(2 * uniform[0] - 1) * 2**0.5)
        excess = normal * lax.rsqrt(9 * scale)
        series = 3 * jnp.log1p(excess) - excess * (3 + excess * (3 + excess))
        is_taken = (state[1] == 0) & (jnp.log(uniform[1]) < normal**2 / 2 + scale * series)
        return key, jnp.where(is_taken, scale * (1 + excess) ** 3, state[1])

    return lax.while_loop(lambda s: (s[1] == 0).any(), attempt, (key, jnp.zeros_like(shape)))[1]


def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    """Its twenty rounds, written out: a CPU then runs them as one vectorised kernel."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    x, y = jnp.broadcast_to(keys[0], counters.shape), counters + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x += y
            y = (y << rotation | y >> (32 - rotation)) ^ x
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + np.uint32(group))
    return x, y


@functools.lru_cache(maxsize=16)
def is_reproduced(settings: Settings, real: np.dtype) -> bool:
    """Whether the numbers here are JAX's own. A flag or a later version could change its."""
    return bool(map_trials(_agrees, None, np.zeros((), real), (), Footprint(1)))


def _agrees(_: None, like: Array) -> Array:
    key, places = jax.random.key(0, impl=GENERATOR), jnp.arange(64, dtype=np.uint32)
    errors = jax.random.normal(key, (64,), like.dtype) - normal_at(key, places, like.dtype)
    return abs(errors).max(keepdims=True) <= 16 * np.finfo(like.dtype).eps
