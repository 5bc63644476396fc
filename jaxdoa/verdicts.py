"""The one ordered table that turns named evidence into a status, and says why in words."""

from typing import Any, NamedTuple

import numpy as np

from jaxdoa.status import Status, first_that_holds


class Check(NamedTuple):
    """One test of W windows. Each part is a scalar, ``(W,)``, or ``(W, L)`` for their sources."""

    fails: Any
    figure: Any = 0
    limit: Any = 0


Evidence = dict[str, Check]  # By the names in `RULES`. A test that was not made is left out.

# The first that fails gives the status. Its words take the check's figure and its limit.
RULES = {
    "silence": (Status.NO_SIGNAL, "every sample is 0"),
    "unusable": (Status.INVALID_INPUT, "{}"),
    "invalid": (Status.INVALID_INPUT, "this is no covariance of more live sensors than sources"),
    "short reference": (
        Status.UNCERTAIN,
        "the noise was measured over {:.0f} snapshots or frames, and needs {:.0f}",
    ),
    "deaf reference": (Status.UNCERTAIN, "{} channels were dead while the noise was measured"),
    "uncounted": (Status.NO_SIGNAL, "0 sources were counted"),
    "noise": (Status.NO_SIGNAL, "the signal is worth a chi-squared of {:.3g}, and needs {:.3g}"),
    "incoherent": (Status.NO_SIGNAL, "no bin is coherent beyond chance, in {:.0f} frames"),
    "louder noise": (
        Status.UNCERTAIN,
        "a source may be the noise grown louder, which peaks there by a factor of {:.2g}",
    ),
    "wiring": (Status.POOR_FIT, "{}"),
    "units": (
        Status.POOR_FIT,
        "the signal is over {1:.0f} times too high in frequency for these positions",
    ),
    "alias": (
        Status.AMBIGUOUS,
        "another direction has the same phases, or as high a peak; the angles are {}",
    ),
    "coarse": (Status.COARSE_GRID, "the grid is too coarse for the aperture"),
    "edge": (Status.UNRESOLVED, "a source lies on the edge of the search; the angles are {}"),
    "diffuse": (
        Status.UNRESOLVED,
        "a source has only {:.0%} of the longest delay, as sound from everywhere would",
    ),
    "phases": (
        Status.POOR_FIT,
        "the phases are {:.0f} degrees off those of the waves, over the limit of {:.0f}",
    ),
    "delays": (
        Status.POOR_FIT,
        "{:.0%} of the pairs' correlation is at other delays, over the limit of {:.0%}",
    ),
    "unsettled": (Status.NOT_CONVERGED, "the iteration reached its cap"),
    "peaks": (Status.UNRESOLVED, "the spectrum has fewer clear peaks than the {} sources"),
    "faint": (
        Status.UNRESOLVED,
        "the weakest source is worth a chi-squared of {:.3g}, and needs {:.3g}",
    ),
    "absent": (Status.UNRESOLVED, "a source shows in {:.0%} of the band, and needs {:.0%}"),
    "rival": (
        Status.AMBIGUOUS,
        "the lead over another direction is a chi-squared of {:.2g}, and needs {:.2g}",
    ),
    "next peak": (
        Status.AMBIGUOUS,
        "another peak is {:.0%} as high as a source's, over the limit of {:.0%}",
    ),
    "spurious": (
        Status.UNRESOLVED,
        "a source may be an echo: it leads in {:.0%} of the sound, and needs {:.0%}",
    ),
    "doubt": (Status.UNCERTAIN, "{}"),
    "wavelength": (
        Status.UNCERTAIN,
        "a source's own frequency moves it by {:.2g} degrees, over the limit of {:.2g}",
    ),
    "turned": (
        Status.UNCERTAIN,
        "the misfit could hide an error of {:.2g} degrees, over the limit of {:.2g}",
    ),
    "imprecise": (
        Status.UNCERTAIN,
        "a standard error is {:.2g}, over the limit of {:.2g} degrees or a tenth of its range",
    ),
}


class Verdict(NamedTuple):
    """For each window."""

    status: np.ndarray
    source_ok: np.ndarray  # (W, L)
    reasons: np.ndarray  # Of strings, which are empty where the window is ok.


def status_of(evidence: Evidence) -> Any:
    """The status alone, of evidence for whole trials. It may be traced."""
    return first_that_holds(*((evidence[x].fails, RULES[x][0]) for x in RULES if x in evidence))


def judge(evidence: Evidence, windows: int, sources: int) -> Verdict:
    """A source is ok if no check fails for it, and a window if none fails at all."""
    verdict = Verdict(
        np.zeros(windows, int), np.ones((windows, sources), bool), np.full(windows, "", object)
    )
    for name in sorted(evidence, key=list(RULES).index):
        if not np.any(evidence[name].fails):
            continue
        (status, words), parts = RULES[name], (np.asarray(x) for x in evidence[name])
        fails, figure, limit = np.broadcast_arrays(
            *(x[:, None] if x.ndim == 1 else x for x in parts), np.empty((windows, 1))
        )[:3]
        verdict.source_ok[:] &= ~fails
        for row in np.flatnonzero(fails.any(1) & (verdict.status == Status.OK)):
            own = row, fails[row].argmax()
            verdict.status[row], verdict.reasons[row] = (
                status,
                words.format(figure[own], limit[own]),
            )
    return verdict
