"""Directions of arrival under unequal, unknown sensor noise, on JAX."""

from jaxdoa.arrays import SensorArray, steering, uca, ula, ura
from jaxdoa.covariance import sample_covariance, spatial_smoothing
from jaxdoa.estimator import Result, estimate
from jaxdoa.likelihood.bounds import crb
from jaxdoa.likelihood.counting import count_sources
from jaxdoa.likelihood.model import negative_log_likelihood
from jaxdoa.search.peaks import Peaks
from jaxdoa.search.region import AliasingWarning
from jaxdoa.stages import (
    NoiseEstimate,
    estimate_noise,
    find_peaks,
    masked_subspace,
    music_spectrum,
    whitened_subspace,
)
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
