"""How often a fault in the wiring is named, and how often it gives a wrong angle that is ok."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.measure import print_table
from tests import miswired

SCENES = 40  # For each layout and number of sources: healthy, and with each kind of fault.


def _outcomes(name: str, kind: str | None) -> Iterator[tuple[bool, bool, bool]]:
    """Whether each scene is ok, is over 5 degrees off, and has its fault (or any fault) named."""
    layout, rng = miswired.LAYOUTS[name], np.random.default_rng(list(f"{name}{kind}".encode()))
    for count in (1, 2) * SCENES:
        samples, angles = miswired.scene(rng, layout, count)
        if kind:
            samples, channels = miswired.miswire(rng, layout, samples, kind)
        found = miswired.estimate(layout, samples, count)
        is_named = miswired.names(found, kind, channels) if kind else bool(miswired.advice(found))
        yield bool(found.ok), miswired.worst_error(found, angles) > 5, is_named


def run() -> None:
    """Percentages, over scenes of one source and of two."""

    def row(name: str) -> list[Any]:
        healthy, *faulty = (np.array(list(_outcomes(name, x))) for x in (None, *miswired.FAULTS))
        named = [own[:, 2].mean() for own in faulty]
        is_ok, is_wrong, _ = np.concatenate(faulty).T
        shares = *healthy.mean(0)[::2], (is_ok & is_wrong).mean(), *named
        return [name, *(round(100 * share, 1) for share in shares)]

    header = ["", "healthy: ok", "blamed", "faulty: ok and wrong"]
    print_table(
        [*header, *(f"named: {kind}" for kind in miswired.FAULTS)], map(row, miswired.LAYOUTS)
    )
