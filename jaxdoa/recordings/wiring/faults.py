"""A fault in the wiring, and the words that name it and its cure."""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Miswiring(NamedTuple):
    """Sensors count from 0."""

    kind: Literal["swapped", "reversed", "late"]
    sensors: tuple[int, ...]
    amount: float = 0.0  # How late it is; negative if it is early.
    unit: Literal["samples", "degrees"] = "samples"


def describe_miswirings(
    faults: Sequence[Miswiring], channels: Sequence[int], stations: Sequence[str], is_matched: bool
) -> str:
    """Faults that fit equally well. ``is_matched`` if the positions go by channel or by station."""

    def in_words(fault: Miswiring) -> str:
        names = [
            f"{channels[m]}" + (f" ({stations[m]})" if stations else "") for m in fault.sensors
        ]
        if fault.kind == "swapped":
            order, (first, second) = list(channels), fault.sensors
            order[first], order[second] = order[second], order[first]
            cure = "exchange their positions" if is_matched else f"give --channels {_listed(order)}"
            return f"channels {names[0]} and {names[1]} are swapped: {cure}"
        others = [channel for m, channel in enumerate(channels) if m not in fault.sensors]
        leave_out = f"leave it out with --channels {_listed(others)}"
        if not is_matched and list(channels) != list(range(len(channels))):
            leave_out += " and one position fewer"
        if fault.kind == "reversed":
            cure = "give it a gain of -1 in a --calibration"
            return f"channel {names[0]} is reversed in sign: {cure}, or {leave_out}"
        when = f"{abs(fault.amount):.3g} {fault.unit} {'late' if fault.amount > 0 else 'early'}"
        cure = "shift it" if fault.unit == "samples" else "run `jaxdoa calibrate`"
        return f"channel {names[0]} is {when}: {cure}, or {leave_out}"

    return "the data fit the array far better if " + "; or if ".join(map(in_words, faults))


def _listed(channels: Sequence[int]) -> str:
    return ",".join(map(str, channels))
