"""Unit complex numbers from phases measured in turns."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdoa.linalg import target
from jaxdoa.linalg.small import scaled

# In single and in double precision, so many terms leave less than an epsilon on the reduced range.
_SINE_TERMS, _ARCTANGENT_TERMS = (7, 11), (9, 20)
_FEW = 64  # Values, which the CPU's own functions soon get through. A series is slow to compile.


@jax.custom_jvp
def phasor(turns: Array) -> Array:
    """``exp(2πj · turns)``.

    Whole turns come off exactly, which keeps wide arrays accurate in float32, and what is left
    takes a short series that vectorises where the CPU's sine and cosine do not.
    """
    halves = lax.round(2 * turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = math.pi * (2 * turns - halves)
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    if _is_few(turns):
        return lax.complex(sign * jnp.cos(angle), sign * jnp.sin(angle))
    square = angle * angle
    cosine, sine = jnp.zeros_like(angle), jnp.zeros_like(angle)
    for term in reversed(range(_SINE_TERMS[turns.dtype == jnp.float64])):
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
    return lax.complex(sign * cosine, sign * angle * sine)


@phasor.defjvp
def _phasor_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = phasor(primals[0])
    return value, scaled(1j * value, 2 * math.pi * tangents[0])


def phase(real: Array, imag: Array) -> Array:
    """`arctan2(imag, real)`, by a series that vectorises. Not for differentiation."""
    if _is_few(real):
        return jnp.arctan2(imag, real)
    near, far = jnp.minimum(abs(real), abs(imag)), jnp.maximum(abs(real), abs(imag))
    is_steep = near > math.tan(math.pi / 8) * far  # Then measure from the diagonal.
    ratio = jnp.where(is_steep, near - far, near) / (jnp.where(is_steep, near + far, far) + 1e-30)
    series = jnp.zeros_like(ratio)
    for term in reversed(range(_ARCTANGENT_TERMS[real.dtype == jnp.float64])):
        series = series * (ratio * ratio) + (-1) ** term / (2 * term + 1)
    angle = ratio * series + jnp.where(is_steep, math.pi / 4, 0).astype(ratio.dtype)
    angle = jnp.where(abs(imag) > abs(real), math.pi / 2 - angle, angle)
    angle = jnp.where(real < 0, math.pi - angle, angle)
    return jnp.where(imag < 0, -angle, angle)


def _is_few(values: Array) -> bool:
    return target.platform() == "cpu" and target.nominal(values.size) <= _FEW
