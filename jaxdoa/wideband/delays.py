"""Whether the sources explain the delays between the sensors.

Each pair of sensors correlates best at the delay of its strongest wave (Knapp and Carter 1976).
That needs no geometry, and reverberation lowers the peak without moving it. So the correlation at
the sources' own delays, against that peak, tells a wrong array from a room that merely echoes.
"""

from typing import Any

import numpy as np

from jaxdoa.search.region import Region
from jaxdoa.wideband.bins import BIN_OVERLAP, Bins, coherences_of
from jaxdoa.wideband.frames import Analysis, module_of

_MAX_PAIRS = 64  # A larger array is judged by a sample of its pairs.
_CHANCE_PEAK = 3.0  # Standard deviations, which noise reaches at its best delay.
_LEAST_SHARE = 0.7  # Of the pairs' peaks.
# With units that are wrong by a thousand, any wave seems to come from straight ahead.
_ABSURD_ALIASING, _STRAIGHT_AHEAD = 100, 0.02


def fits_poorly(bins: Bins, analysis: Analysis, region: Region, directions: Any) -> Any:
    """For sources in ``directions (..., L, D)``, along the axes of `Analysis.coordinates`."""
    xp, coordinates = module_of(bins.covariances), analysis.coordinates
    coordinates = coordinates[:, : directions.shape[-1]].astype(directions.dtype)
    leads = (directions[..., None, :] * coordinates[(None,) * (directions.ndim - 1)]).sum(-1)
    is_poor = explained_share(bins, leads) < _LEAST_SHARE
    if region.max_slowness:
        return is_poor
    typical = (bins.weights * bins.frequencies).sum(-1) / xp.maximum(bins.weights.sum(-1), 1e-30)
    is_ahead = (xp.ptp(leads, -1) < _STRAIGHT_AHEAD * float(np.ptp(coordinates, 0).max())).all(-1)
    return is_poor | (is_ahead & (typical > _ABSURD_ALIASING * analysis.aliasing))


def explained_share(bins: Bins, leads: Any) -> Any:
    """One if each pair's peak lies at some source's delay. ``leads (..., L, M)`` are seconds."""
    xp, pairs = module_of(bins.covariances), np.array(np.triu_indices(leads.shape[-1], 1))
    first, second = pairs[:, :: -(-pairs.shape[1] // _MAX_PAIRS)]
    shares = bins.weights / xp.maximum(bins.weights.sum(-1, keepdims=True), 1e-30)
    spectra = coherences_of(bins.covariances)[..., first, second] * shares[..., None]
    padded = 2 ** int(np.ceil(np.log2(2 * shares.shape[-1])))
    peaks = abs(xp.fft.fft(spectra, padded, axis=-2)).max(-2)

    delays, spectra = leads[..., first] - leads[..., second], spectra[..., None, :, :]
    phases = 2 * np.pi * delays[..., None, :] * bins.frequencies[..., None, :, None]
    found = (spectra.real * xp.cos(phases) + spectra.imag * xp.sin(phases)).sum(-2)
    chance = _CHANCE_PEAK * (BIN_OVERLAP * (shares**2).sum(-1) / (2 * bins.snapshots)) ** 0.5
    plain = xp.maximum(peaks - chance[..., None], 0)
    missed = xp.maximum(peaks - found.max(-2), 0)
    return 1 - (plain * missed).sum(-1) / xp.maximum((peaks * peaks).sum(-1), 1e-30)
