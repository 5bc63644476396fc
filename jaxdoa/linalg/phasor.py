"""Unit complex numbers from phases measured in turns."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg.small import scaled


@jax.custom_jvp
def phasor(turns: Array) -> Array:
    """``exp(2πj · turns)``.

    Whole turns come off exactly, which keeps wide arrays accurate in float32, and what is left
    takes a short series that vectorises where the CPU's sine and cosine do not.
    """
    halves = lax.round(2 * turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = math.pi * (2 * turns - halves)
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    square = angle * angle
    cosine, sine = jnp.zeros_like(angle), jnp.zeros_like(angle)
    for term in reversed(range(11 if turns.dtype == jnp.float64 else 7)):
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
    return lax.complex(sign * cosine, sign * angle * sine)


@phasor.defjvp
def _phasor_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = phasor(primals[0])
    return value, scaled(1j * value, 2 * math.pi * tangents[0])
