"""Look at a few windows of a recording, and believe the fault that most of them show."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxdoa.recordings.recording import Recording
from jaxdoa.recordings.wiring.faults import Miswiring
from jaxdoa.recordings.wiring.lags import MAX_VALUES, late_channels
from jaxdoa.recordings.wiring.phases import Observation, miswirings

MAX_WINDOWS = 5  # Wiring lasts, so these speak for all.


def inspect(
    seen: Observation, recording: Recording | None, span: range, crossing: float
) -> list[Miswiring]:
    """The faults that one window shows. ``crossing`` is as for `late_channels`."""
    if recording is not None:
        length = max(1, MAX_VALUES // len(recording.channels))
        excerpt = span[max(0, len(span) - length) // 2 :][:length]
        live = np.flatnonzero(np.einsum("fmm->m", seen.covariances).real > 0)
        if late := late_channels(recording.read(excerpt.start, excerpt.stop), live, crossing):
            return late
    return miswirings(seen)


def agreed(windows: Sequence[list[Miswiring]]) -> list[Miswiring]:
    """Those that the most windows show, if that is over half of them."""
    votes = collections.Counter(fault[:2] for faults in windows for fault in faults)
    most = max(votes.values(), default=0)
    chosen = {x[:2]: x for faults in windows for x in faults if votes[x[:2]] == most}
    return list(chosen.values()) if 2 * most > len(windows) else []
