"""Which bins hold a signal, at what frequency, and how much each should count."""

from typing import Any, NamedTuple

import numpy as np

from jaxdoa.likelihood.goodness_of_fit import chi_squared
from jaxdoa.subspace.normalization import DEAD_POWER
from jaxdoa.wideband.frames import Analysis, Spectra, gaps_between, module_of

# Frames that overlap by half share a little of their noise, and so do neighbouring bins.
FRAME_OVERLAP, BIN_OVERLAP = 1.06, 2.0

_PLAIN_DEVIATIONS = 4.5  # By which one bin must stand out of the noise; or all the others together.
_HALF_WEIGHT_COHERENCE = 0.03  # Squared. A bin well above it gains nothing by being clearer.
_BINS_OF_A_HUM = 7  # So many of the loudest bins do not set the level of a band.
# The range of speech lies within the first. The second serves where the source is one tone.
_FAINT_BESIDE_A_BAND, _FAINT_BESIDE_A_LINE = 1e-4, 1e-7
_LEAST_FRAMES = 4  # Fewer are coherent whatever they hold, so then the fusion has to judge.
_LEAST_EXCESS = 0.01  # Over the coherence of noise, so that a silent window still has weights.
# Bins, and the order of the cut. What leaks in from further off is counted in its own bins already.
_LEAK_OFFSET, _LEAK_ORDER = 1.2, 8
_LOWEST_FREQUENCY = 1e-3  # Of a bin. Above zero, so that there is a wavelength.
_QUANTILES = 9  # Of the distances between sensors, which stand in for every pair.


class Bins(NamedTuple):
    """Each bin of a batch of recordings. All but the last start with ``(..., F)``."""

    covariances: Any
    frequencies: Any  # Of the signal in the bin, in hertz.
    weights: Any
    snapshots: Any  # (...), how many independent frames there are
    has_signal: Any  # (...). If not, the weights are those of bins that all held one.


def weigh_bins(spectra: Spectra, analysis: Analysis) -> Bins:
    """A bin counts as far as its sensors are coherent, and as far as a direction shows in it.

    Loudness counts for nothing, so a hum cannot outweigh speech; but a bin that is nearly empty
    beside the rest does not count at all.
    """
    xp = module_of(spectra.products)
    is_finite = xp.isfinite(spectra.products).all((-2, -1), keepdims=True)
    products, moments = (xp.where(is_finite, x, 0) for x in spectra[:2])
    powers = xp.einsum("...mm->...m", products).real
    is_live, scale = _normalizing(powers)
    coherences = products * scale
    summed = (coherences * coherences.conj()).real.sum((-2, -1))

    # Noise adds nothing between two sensors, so this is the offset of the signal alone.
    offsets = (moments * scale * coherences.conj()).real.sum((-2, -1)) / (summed + 1e-20)
    centres = analysis.frequencies.astype(summed.dtype)[(None,) * (summed.ndim - 1)]
    spacing = analysis.sample_rate / analysis.frame_size
    limits = _LOWEST_FREQUENCY * spacing, centres[..., -1:] + spacing
    frequencies = xp.clip(centres + spacing * offsets, *limits)

    snapshots = np.maximum(spectra.frames / FRAME_OVERLAP, 1).astype(summed.dtype)
    pairs = xp.maximum(is_live.sum(-1) * (is_live.sum(-1) - 1), 1).astype(summed.dtype)
    statistic = snapshots[..., None] * summed  # χ², in noise.
    is_plain = statistic > chi_squared(pairs, _PLAIN_DEVIATIONS)
    faint = xp.where(is_plain | (summed == 0), 0, (statistic - pairs) / (2 * pairs) ** 0.5)
    spread = (BIN_OVERLAP * xp.maximum((~is_plain).sum(-1), 1)) ** 0.5
    is_short = spectra.frames < _LEAST_FRAMES
    are_all_detected = (faint.sum(-1) > _PLAIN_DEVIATIONS * spread) | is_short
    has_signal = is_plain.any(-1) | are_all_detected

    excess = xp.maximum(statistic / pairs - 1, _LEAST_EXCESS) / snapshots[..., None]
    is_used = (is_plain | (are_all_detected | ~has_signal)[..., None]) & (summed > 0)
    leakage = (offsets / _LEAK_OFFSET) ** _LEAK_ORDER
    reliability = is_used * excess / (excess + _HALF_WEIGHT_COHERENCE) / (1 + leakage)
    covariances = (
        spectra.products / np.maximum(spectra.frames, 1).astype(summed.dtype)[..., None, None, None]
    )
    weights = reliability * directivity(analysis, frequencies) ** 2
    weights = weights * _occupancy(weights * xp.median(powers, -1))
    return Bins(covariances, frequencies, weights, snapshots, has_signal)


def coherences_of(covariances: Any) -> Any:
    """Correlation coefficients; zero on the diagonal, for a dead sensor, and if not finite."""
    xp = module_of(covariances)
    covariances = xp.where(xp.isfinite(covariances).all((-2, -1), keepdims=True), covariances, 0)
    return covariances * _normalizing(xp.einsum("...mm->...m", covariances).real)[1]


def _normalizing(powers: Any) -> tuple[Any, Any]:
    """Which sensors are live, and the factors that turn covariances into `coherences_of`."""
    xp = module_of(powers)
    is_live = powers > DEAD_POWER * powers.max(-1, keepdims=True)
    inverse_root = xp.where(is_live, xp.where(is_live, powers, 1) ** -0.5, 0)
    scale = inverse_root[..., None] * inverse_root[..., None, :]
    is_diagonal = np.eye(scale.shape[-1], dtype=bool)[(None,) * (scale.ndim - 2)]
    return is_live, xp.where(is_diagonal, 0, scale)


def _occupancy(levels: Any) -> Any:
    """Near one, but for bins that are far fainter than the loud ones.

    Such bins hold what the channels share by way of their electronics, and may be the majority.
    """
    xp = module_of(levels)
    ordered = xp.sort(levels / xp.maximum(levels.max(-1, keepdims=True), 1e-30), axis=-1)
    broad = ordered[..., max(0, levels.shape[-1] - _BINS_OF_A_HUM - 1), None]
    faint = xp.maximum(_FAINT_BESIDE_A_BAND * broad, _FAINT_BESIDE_A_LINE)
    ratios = levels / xp.maximum(levels.max(-1, keepdims=True), 1e-30) / faint
    return ratios**2 / (ratios**2 + 1)


def directivity(analysis: Analysis, frequencies: Any) -> Any:
    """From 0 where the array is too small to tell a source from a diffuse field, up to 1."""
    xp = module_of(frequencies)
    gaps = gaps_between(analysis.delays)[np.triu_indices(len(analysis.delays), 1)]
    gaps = module_of(gaps).quantile(gaps, np.linspace(0, 1, _QUANTILES)).astype(frequencies.dtype)
    turns = 2 * frequencies[..., None] * gaps[(None,) * frequencies.ndim]
    return xp.maximum(1 - (xp.sinc(turns) ** 2).mean(-1), 1e-6)
