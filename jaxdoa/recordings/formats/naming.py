"""What files' names say of their order."""

import re
from collections.abc import Sequence
from pathlib import Path


def shell_order(paths: Sequence[Path]) -> list[str]:
    """A note, if the files' numbers run as a shell sorts them: 1, 10, 2."""
    columns = zip(*(re.findall(r"\d{1,9}", str(path)) for path in paths), strict=False)
    for texts in (column for column in columns if len(set(column)) > 1):
        numbers, initials = list(map(int, texts)), [text[0] for text in texts]
        if (
            numbers != sorted(numbers)
            and initials == sorted(initials)
            and len(set(map(len, texts))) > 1
        ):
            late = next(
                place for place in range(1, len(paths)) if numbers[place] < numbers[place - 1]
            )
            return [
                f"{paths[late - 1].name} comes before {paths[late].name}, as a shell sorts them, "
                "and the channels were taken in that order; list the files by their numbers, as "
                "ch{1..12} does"
            ]
        break
    return []
