"""Files: recordings, positions, scenarios and sweep results."""

from jaxdoa.io.positions import load_positions
from jaxdoa.io.recording import Recording, load_covariance, load_recording
from jaxdoa.io.results import SweepResult, load_results
from jaxdoa.io.scenario_file import load_sweep

__all__ = [
    "Recording",
    "SweepResult",
    "load_covariance",
    "load_positions",
    "load_recording",
    "load_results",
    "load_sweep",
]
