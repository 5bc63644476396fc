"""Directions from real-valued, wideband recordings, such as a microphone array's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdoa.checks import as_array, checked_num_sources
from jaxdoa.runtime.devices import committed_device, is_on_host
from jaxdoa.search.plan import plan_search
from jaxdoa.shapes import FoundAngles, Shaped
from jaxdoa.status import Status, is_ok
from jaxdoa.subspace.fit import Subspace
from jaxdoa.verdicts import status_of
from jaxdoa.wideband.bins import weigh_bins
from jaxdoa.wideband.frames import (
    Spectra,
    checked_metres,
    framed,
    module_of,
    plan_analysis,
    summed_spectra,
    transform,
)
from jaxdoa.wideband.pipeline import fit_bins, locate_sources

SPEED_OF_SOUND = 343.0


class WidebandResult(NamedTuple):
    """What `estimate_wideband` found."""

    angles: FoundAngles
    """Degrees, as in `Result`."""
    noise: Shaped[Array, "... M"]
    """Each sensor's noise power within the band."""
    status: Shaped[Array, "..."]
    """`Status` codes."""
    frequencies: Shaped[Array, "F"]
    """The bins of the band, in hertz."""
    subspace: Subspace
    """``(..., F)`` signal subspaces, one for each bin."""

    @property
    def ok(self) -> Shaped[Array, "..."]:
        """True where every source is present in its share of the bins, and placed to 3 degrees."""
        return is_ok(self.status)


def estimate_wideband(
    samples: Shaped[ArrayLike, "... M T"],
    positions: Shaped[ArrayLike, "M [D]"],
    sample_rate: float,
    num_sources: int,
    method: str = "phase2",
    *,
    band: tuple[float, float] | None = None,
    speed: float = SPEED_OF_SOUND,
    frame_size: int | None = None,
    sector: Any = None,
    elevation: float | None = None,
) -> WidebandResult:
    """Directions of arrival from real samples.

    Each bin of a short-time Fourier transform gets its own subspace and noise powers. The bins'
    spectra are averaged by the reliability of each, so that a loud bin cannot outweigh the rest.
    The statuses are those of `estimate_recording`, which also chooses the band from the data,
    gives standard errors, and looks for faults in the channels and their wiring.

    The result is differentiable in the samples, the positions and the speed, and all three may be
    traced. Under `jit`, traced positions or a traced speed cannot choose the band, so give one.

    Args:
        samples: Real numbers of any type.
        positions: In **metres**.
        sample_rate: In hertz.
        num_sources: L, from 1 to M - 1.
        method: A subspace method of `estimate`, from ``"music"`` to ``"ilsse"``.
        band: ``(low, high)`` in hertz. By default, the two octaves just below the frequency at
            which neighbouring sensors are half a wavelength apart.
        speed: Of the waves, in metres a second.
        frame_size: Samples to a frame. By default, the least power of two that puts the top of
            the band at bin 48 or above and is long beside the delay across the array;
            less if the recording is short.
        sector: As for `estimate`.
        elevation: As for `estimate`.

    Returns:
        A `WidebandResult`, with the angles and a status for each trial.

    >>> import numpy as np
    >>> sound = np.random.default_rng(0).normal(size=16_000)
    >>> samples = np.stack([np.roll(sound, -m) for m in range(4)])  # A sample between each.
    >>> np.round(estimate_wideband(samples, 0.05 * np.arange(4), 16_000, 1).angles).tolist()
    [25.0]
    """
    values = as_array("samples", samples)
    if jnp.iscomplexobj(values):
        raise ValueError(
            "the samples are complex; for baseband use estimate(sample_covariance(samples), ...)"
        )
    size = len(checked_metres(positions))
    if values.shape[-2:-1] != (size,):
        raise ValueError(
            f"samples have shape {values.shape}, but there are {size} sensors; pass (..., M, T): "
            "sensors, then time, not transposed"
        )
    length = values.shape[-1]
    analysis = plan_analysis(positions, sample_rate, band, speed, frame_size, length)
    if not analysis.count_frames(length):
        raise ValueError(
            f"{length} samples do not fill a frame of {analysis.frame_size}; pass more, or a "
            "smaller frame_size"
        )
    count, top = checked_num_sources(num_sources, size), analysis.frequencies[-1]
    # An alias moves from bin to bin, so the upper bins' aliases do not add up.
    search = plan_search(analysis.array_at(top), sector, None, elevation, warns_of_aliases=False)
    is_double = jax.dtypes.canonicalize_dtype(values.dtype) == np.float64
    device = None
    if is_on_host(values):
        device, values = committed_device([values]), np.asarray(values)
    frames = framed(values.astype(np.float64 if is_double else np.float32), analysis.frame_size)
    with np.errstate(invalid="ignore"):
        spectra = summed_spectra(*transform(frames, analysis.bins))
        if not isinstance(analysis.delays, np.ndarray):  # Traced, so NumPy cannot go on.
            spectra = Spectra(jnp.asarray(spectra[0]), jnp.asarray(spectra[1]), spectra.frames)
        bins = weigh_bins(spectra, analysis)
    fit, per_bin = fit_bins(bins, analysis, count, method, top)
    angles, _, evidence = locate_sources(bins, per_bin, analysis, search, count, top)
    status = status_of(evidence)
    xp = module_of(spectra.products)
    is_invalid = status == Status.INVALID_INPUT.value
    noise = xp.where(is_invalid[..., None], np.nan, xp.nansum(xp.asarray(fit.noise), axis=-2))
    result = WidebandResult(angles, noise, status, analysis.frequencies, fit.subspace)  # type: ignore[arg-type]
    return jax.device_put(result, device)
