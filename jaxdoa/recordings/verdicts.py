"""A verdict for each source, so that one that is missing or unclear does not spoil the others."""

from typing import Any

import numpy as np

from jaxdoa.matching import LINE, Metric, best_matches
from jaxdoa.recordings.findings import Analyser, Findings
from jaxdoa.search.charts import MAX_STD, has_precise_azimuths
from jaxdoa.search.region import Region
from jaxdoa.status import Status

# A window with any of these may hold fewer good sources than were asked for.
_MAY_HAVE_FEWER = (Status.UNRESOLVED, Status.AMBIGUOUS, Status.UNCERTAIN)


def each_verdict(
    region: Region, angles: np.ndarray, std: np.ndarray, status: np.ndarray
) -> np.ndarray:
    """``(W, L)``. In a window that is only uncertain, the sources that are precise are ok."""
    if region.is_level:
        is_precise = has_precise_azimuths(angles[..., None, :], std[..., None, :])
    else:
        is_precise = (std <= MAX_STD) if region.num_angles == 1 else np.zeros(std.shape[:2], bool)
    return (status == Status.OK)[:, None] | ((status == Status.UNCERTAIN)[:, None] & is_precise)


def analyse_each(
    analyser: Analyser, summaries: list[Any], dropped: list[list[int]], count: int
) -> Findings:
    """Estimate; and where no source is ok, see whether fewer would be.

    Those take the places of the nearest of the first angles. The status stays that of them all.
    """
    found = analyser.analyse(summaries, dropped, count)
    is_open = np.isin(found.status, _MAY_HAVE_FEWER) & ~found.source_ok.any(1)
    is_open &= ~np.isnan(found.std).reshape(len(is_open), -1).any(1)  # It takes errors to tell.
    for fewer in fallback_counts(count)[1:]:
        if not (rows := np.flatnonzero(is_open)).size:
            break
        again = analyser.analyse([summaries[i] for i in rows], [dropped[i] for i in rows], fewer)
        for row, angles, std, is_ok in zip(rows.tolist(), *again[:2], again.source_ok, strict=True):
            if is_ok.any():
                _substitute(analyser.region, found, row, angles[is_ok], std[is_ok])
                is_open[row] = False
    return found


def fallback_counts(count: int) -> list[int]:
    """The numbers of sources that may be tried. Each is a program, so a large one tries few."""
    return sorted({count, max(count - 1, 1), max(count - 2, 1), 1}, reverse=True)


def _substitute(
    region: Region, found: Findings, row: int, angles: np.ndarray, std: np.ndarray
) -> None:
    metric = Metric((360.0,)) if region.has_azimuth else LINE
    new, old = (x.reshape(len(x), -1)[:, :1] for x in (angles, found.angles[row]))
    places = best_matches(abs(metric.offsets(new[:, None], old[None]))[..., 0])
    found.angles[row, places], found.std[row, places] = angles, std
    found.source_ok[row, places] = True
    order = found.angles[row].reshape(len(old), -1)[:, 0].argsort(kind="stable")
    for part in (found.angles, found.std, found.source_ok):
        part[row] = part[row, order]
