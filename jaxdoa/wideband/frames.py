"""Cut a recording into frames that overlap by half, and those into bins of frequency.

The functions of samples take NumPy's arrays as well as JAX's, and answer in kind: a recording that
streams past in blocks of any length then compiles nothing.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdoa.arrays.sensors import SensorArray, checked_positions, coordinates
from jaxdoa.checks import concrete, positive_number, whole_number
from jaxdoa.linalg.gram import gram
from jaxdoa.search.region import AliasingWarning

_MAX_FRAME_SIZE = 2**16
_LEAST_FRAME_SIZE = 8
_MAX_SPECTRAL_VALUES = 2**23  # Bins times sensors squared.
_HIGHEST_SHARE = 0.47  # Of the sample rate: above it, the converters' filters differ.


class Analysis(NamedTuple):
    """How a recording is cut up."""

    delays: np.ndarray  # The sensors' positions over the speed of the waves, in seconds.
    frame_size: int
    bins: range
    sample_rate: float

    @property
    def frequencies(self) -> np.ndarray:
        """The bins' centres in hertz."""
        return np.array(self.bins) * self.sample_rate / self.frame_size

    @property
    def coordinates(self) -> np.ndarray:
        """The delays along the axes of a direction: ``(M, 1)`` for a line, or else ``(M, 3)``."""
        top = self.frequencies[-1]
        return coordinates(self.array_at(top)) / top

    @property
    def aliasing(self) -> float:
        """The frequency at which neighbouring sensors are half a wavelength apart."""
        return _aliasing(gaps_between(self.delays))

    def array_at(self, frequency: float) -> SensorArray:
        """The sensors in wavelengths."""
        return SensorArray(self.delays * frequency)

    def count_frames(self, num_samples: int) -> int:
        """How many whole frames fit."""
        return max(0, num_samples // (self.frame_size // 2) - 1)


class Spectra(NamedTuple):
    """Sums over frames, which add up over blocks of a recording."""

    products: Any  # (..., F, M, M): X Xᴴ, scaled so that the bins add up to the power
    moments: Any  # (..., F, M, M): the same, with each frequency weighted by its offset in bins
    frames: Any  # (...)


def plan_analysis(
    positions: Any,
    sample_rate: float,
    band: Any,
    speed: float,
    frame_size: int | None,
    num_samples: int,
    is_whole_by_default: bool = False,
) -> Analysis:
    """Settle the band and the frame size, for windows of ``num_samples``.

    With no band it is the two octaves below aliasing, or else all that the sample rate allows.
    """
    if any(concrete(value) is None for value in (positions, sample_rate, speed)):
        raise ValueError("positions, sample_rate and speed choose the bins; they cannot be traced")
    rate = positive_number("sample_rate", sample_rate)
    delays = checked_metres(positions) / positive_number("speed", speed)
    gaps = gaps_between(delays)
    aliasing = _aliasing(gaps)
    is_whole = band is None and is_whole_by_default
    if band is None:
        top = _HIGHEST_SHARE * rate if is_whole else min(0.9995 * aliasing, 0.45 * rate)
        band = (0 if is_whole else top / 4, top)
    if np.shape(band) != (2,) or not 0 <= band[0] < band[1] <= rate / 2:
        raise ValueError(
            f"the band is {band}; pass (low, high) in hertz, ascending from 0 to at most "
            f"{rate / 2:g}, which is half the sample rate"
        )
    low, high = band
    if low > aliasing and high < 1.5 * low:  # In a wider band, the aliases do not add up.
        warnings.warn(
            f"the whole band is above {aliasing:.4g} Hz, where neighbouring sensors alias; "
            "lower it, and check that positions are in metres",
            AliasingWarning,
            stacklevel=3,
        )
    if frame_size is None:
        wanted = rate * max((96 if is_whole else 48) / high, 8 * gaps.max(), 2 / (high - low))
        frame_size = _fitted_frame(wanted, rate * gaps.max(), num_samples)
        if is_whole:  # Many sensors get fewer bins, where the user has not asked for any.
            frame_size = min(frame_size, 2 * max(4, _MAX_SPECTRAL_VALUES // len(gaps) ** 2))
    if whole_number("frame_size", frame_size, least=_LEAST_FRAME_SIZE) % 2:
        raise ValueError(f"frame_size is {frame_size}; it must be even, as frames overlap by half")
    # The bins at zero and at half the sample rate are real, and tell no direction.
    first = max(1, math.ceil(low * frame_size / rate))
    last = min(frame_size // 2 - 1, math.floor(high * frame_size / rate))
    if last < first:
        raise ValueError(f"no bin lies from {low:g} to {high:g} Hz; widen the band or the frame")
    if is_whole_by_default and (last - first) * len(gaps) ** 2 > _MAX_SPECTRAL_VALUES:
        raise ValueError(
            f"{last - first + 1} bins of {len(gaps)} sensors are past the limit; narrow --band"
        )
    return Analysis(delays, frame_size, range(first, last + 1), rate)


def checked_metres(positions: Any) -> np.ndarray:
    """Positions as an array of numbers."""
    if isinstance(positions, SensorArray):
        raise ValueError("a SensorArray is in wavelengths; pass the positions in metres")
    return checked_positions(positions)


def gaps_between(positions: np.ndarray) -> np.ndarray:
    """``(M, M)`` distances."""
    points = positions.reshape(len(positions), -1)
    return np.linalg.norm(points[:, None] - points[None], axis=-1)


def _aliasing(gaps: np.ndarray) -> float:
    return float(1 / (2 * np.median(np.sort(gaps)[:, 1]) + 1e-30))


def _fitted_frame(wanted: float, crossing: float, num_samples: int) -> int:
    """A power of two, or less in a short window: eight frames, or three for a slow wave."""
    most = max(num_samples / 4.5, min(4 * crossing, num_samples / 2), _LEAST_FRAME_SIZE)
    return min(2 ** math.ceil(math.log2(wanted)), _MAX_FRAME_SIZE, 2 * int(most / 2))


def framed(samples: Any, frame_size: int) -> Any:
    """``(..., M, T)`` as ``(..., M, frames, frame_size)``."""
    hop = frame_size // 2
    halves = samples[..., : samples.shape[-1] // hop * hop].reshape(*samples.shape[:-1], -1, hop)
    return module_of(samples).concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)


def transform(frames: Any, bins: range) -> tuple[Any, Any]:
    """Each frame's bins ``(..., F, M, frames)`` under a Hann window; and under its derivative.

    The ratio of the two is how far from the bin's centre its signal lies (Auger and Flandrin 1995).
    """
    xp = module_of(frames)
    plain = xp.fft.rfft(frames - frames.mean(-1, keepdims=True)) / frames.shape[-1]
    below, own, above = (
        xp.moveaxis(plain[..., bins.start + k : bins.stop + k], -1, -3) for k in (-1, 0, 1)
    )
    scale = math.sqrt(16 / 3)
    return scale * (own / 2 - (below + above) / 4), scale * (below - above) / 4


def summed_spectra(values: Any, slopes: Any) -> Spectra:
    """From `transform`'s two results."""
    adjoint: Any
    if isinstance(values, np.ndarray):
        adjoint = np.ascontiguousarray(values).conj().mT
        products, moments = adjoint.mT.conj() @ adjoint, np.ascontiguousarray(slopes) @ adjoint
    else:
        adjoint = jnp.nan_to_num(values, posinf=0, neginf=0).conj().mT
        products, moments = gram(values), jnp.matmul(slopes, adjoint, precision="highest")
    return Spectra(products, moments, np.full(values.shape[:-3], float(values.shape[-1])))


def module_of(values: Any) -> Any:
    """NumPy or `jax.numpy`, whichever the values belong to."""
    return np if isinstance(values, np.ndarray) else jnp
