"""Directions of arrival under unequal, unknown sensor noise, on JAX.

The names here, and those in ``__all__`` of `jaxdoa.experiments`, `jaxdoa.io` and `jaxdoa.plot`,
are the public interface. Everything else may change.
"""

from jaxdoa import provenance  # First, so that it knows when the import began.

# isort: split
from jaxdoa import aliases, experiments, io, serialization
from jaxdoa.arrays.geometries import coprime, nested, uca, ula, ura
from jaxdoa.arrays.manifold import Manifold
from jaxdoa.arrays.sensors import SensorArray
from jaxdoa.arrays.steering import steering
from jaxdoa.beamformers.waveforms import beamform
from jaxdoa.checks import AmbiguousShapeWarning, RealSamplesWarning
from jaxdoa.covariance import sample_covariance, spatial_smoothing
from jaxdoa.estimator import Result, estimate
from jaxdoa.likelihood.assessment import Assessment, assess
from jaxdoa.likelihood.bounds import crb, music_variance
from jaxdoa.likelihood.counting import count_sources
from jaxdoa.likelihood.model import negative_log_likelihood
from jaxdoa.likelihood.refine import Refined, refine
from jaxdoa.matching import matched_errors
from jaxdoa.montecarlo.angles import RandomAngles, random_angles
from jaxdoa.montecarlo.imperfections import Imperfections
from jaxdoa.montecarlo.scenario import RandomNoise, Scenario
from jaxdoa.montecarlo.scenes import draw_covariance, draw_snapshots
from jaxdoa.montecarlo.simulation import simulate_covariance, simulate_snapshots
from jaxdoa.montecarlo.sweeps import sweep
from jaxdoa.montecarlo.timings import time_methods
from jaxdoa.recordings.calibration import calibrate_recording
from jaxdoa.recordings.estimator import estimate_recording, stream_bearings
from jaxdoa.recordings.results.bearings import Bearings
from jaxdoa.robust import robust_covariance
from jaxdoa.runtime.cache import disable_cache, enable_cache
from jaxdoa.search.peaks import Peaks
from jaxdoa.search.region import AliasingWarning
from jaxdoa.spectra import spatial_spectrum
from jaxdoa.stages import (
    NoiseEstimate,
    estimate_noise,
    find_nulls,
    find_peaks,
    masked_subspace,
    music_spectrum,
    whitened_subspace,
)
from jaxdoa.status import Status
from jaxdoa.subspace.fit import Subspace
from jaxdoa.tracking.tracks import Track
from jaxdoa.training import clip_trial_gradients, subspace_distance
from jaxdoa.wideband.estimator import WidebandResult, estimate_wideband

__version__ = "0.3.0"

aliases.register_aliases()
serialization.register_for_export()
provenance.record()

__all__ = [
    "AliasingWarning",
    "AmbiguousShapeWarning",
    "Assessment",
    "Bearings",
    "Imperfections",
    "Manifold",
    "NoiseEstimate",
    "Peaks",
    "RandomAngles",
    "RandomNoise",
    "RealSamplesWarning",
    "Refined",
    "Result",
    "Scenario",
    "SensorArray",
    "Status",
    "Subspace",
    "Track",
    "WidebandResult",
    "assess",
    "beamform",
    "calibrate_recording",
    "clip_trial_gradients",
    "coprime",
    "count_sources",
    "crb",
    "disable_cache",
    "draw_covariance",
    "draw_snapshots",
    "enable_cache",
    "estimate",
    "estimate_noise",
    "estimate_recording",
    "estimate_wideband",
    "experiments",
    "find_nulls",
    "find_peaks",
    "io",
    "masked_subspace",
    "matched_errors",
    "music_spectrum",
    "music_variance",
    "negative_log_likelihood",
    "nested",
    "random_angles",
    "refine",
    "robust_covariance",
    "sample_covariance",
    "simulate_covariance",
    "simulate_snapshots",
    "spatial_smoothing",
    "spatial_spectrum",
    "steering",
    "stream_bearings",
    "subspace_distance",
    "sweep",
    "time_methods",
    "uca",
    "ula",
    "ura",
    "whitened_subspace",
]
