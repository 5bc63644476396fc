"""The laws of the sources' waveforms and of the noise. Each has unit power."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdoa.checks import one_of, suggestion
from jaxdoa.montecarlo.variates import SomeTrials, gamma, normal_at, uniform_at

SIGNALS = ("gaussian", "qpsk", "constant_modulus")

_NOISE_LAWS = ("gaussian", "student:DEGREES_OF_FREEDOM", "outliers:SHARE:SIZE")
_LARGEST = 1e6  # More degrees of freedom are Gaussian, and a larger outlier swamps any precision.


class NoiseLaw(NamedTuple):
    """Gaussian noise, times a random factor that all the sensors share in each snapshot."""

    kind: str
    parameters: tuple[float, ...] = ()

    def __str__(self) -> str:
        return ":".join([self.kind, *(f"{x:.12g}" for x in self.parameters)])


def checked_signal(signal: Any) -> str:
    """One of `SIGNALS`, however its words were joined."""
    if isinstance(signal, str):
        signal = "_".join(signal.lower().replace("-", " ").split())
    return one_of("signal", signal, SIGNALS)


def checked_noise_law(text: Any) -> NoiseLaw:
    """From a user's words."""
    kind, *words = (word.strip() for word in str(text).lower().split(":"))
    try:
        numbers = tuple(map(float, words))
    except ValueError:
        kind, numbers = "", ()
    if not any((kind, len(numbers)) == (x.split(":")[0], x.count(":")) for x in _NOISE_LAWS):
        raise ValueError(f"noise_law is {text!r}; {suggestion(text, _NOISE_LAWS)}")
    if kind == "student" and not 2 < numbers[0] <= _LARGEST:
        raise ValueError(
            f"noise_law is {text!r}; give over 2 degrees of freedom, since with fewer the noise "
            f"has no finite power and so no SNR, and at most {_LARGEST:g}"
        )
    if kind == "outliers" and not (0 <= numbers[0] <= 1 and 1 <= numbers[1] <= _LARGEST):
        raise ValueError(
            f"noise_law is {text!r}; give the share of the snapshots, from 0 to 1, and by how much "
            f"their noise's amplitude is multiplied, from 1 to {_LARGEST:g}"
        )
    return NoiseLaw(kind, numbers)


def white_waveforms(
    key: Array, parameters: Array, shape: tuple[int, int, int], signal: str, noise: str
) -> Array:
    """One trial of L sources and M sensors' noise, ``(2, L + M, N)``: real and imaginary parts."""
    (count, size, length), real = shape, parameters.dtype
    normal_key, factor_key = jax.random.split(key)
    places = lax.iota(np.uint32, 2 * (count + size) * length).reshape(2, -1, length)
    normals = lax.optimization_barrier(normal_at(normal_key, places, real)) * 0.5**0.5
    sources, noises = normals[:, :count], normals[:, count:]
    if signal == "qpsk":
        sources = jnp.where(sources < 0, -1, 1).astype(real) * 0.5**0.5
    elif signal == "constant_modulus":
        sources *= lax.rsqrt((sources * sources).sum(0, keepdims=True) + 1e-30)
    powers = _noise_powers(factor_key, parameters, length, noise)
    return jnp.concatenate([sources, noises * jnp.sqrt(powers)[None, None]], 1)


def _noise_powers(key: Array, parameters: Array, length: int, kind: str) -> Array:
    """Of each snapshot. Their mean is one, so the SNR keeps its meaning."""
    if kind == "student":
        half, source = parameters[0] / 2, SomeTrials(np.zeros(1, np.uint32), np.uint32(1))
        return (half - 1) / gamma(source, key, jnp.full((length, 1), half))[:, 0]
    if kind == "outliers":
        share, power = parameters[0], parameters[1] ** 2
        is_outlier = uniform_at(key, lax.iota(np.uint32, length), parameters.dtype) < share
        return jnp.where(is_outlier, power, 1) / (1 - share + share * power)
    return jnp.ones(length, parameters.dtype)
