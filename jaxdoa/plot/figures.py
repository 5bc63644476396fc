"""What all the figures share."""

import io
import os
from pathlib import Path

from matplotlib.figure import Figure

from jaxdoa.files.atomic import write_atomically
from jaxdoa.files.output import printable
from jaxdoa.search.region import Region

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#777777", "#E69F00", "#CC79A7", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#000000")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write atomically, in the format that the suffix names.

    Args:
        figure: A Matplotlib figure.
        path: Such as ``"rmse.png"`` or ``"rmse.pdf"``.

    Returns:
        Nothing.

    >>> save_figure(Figure(), "empty.png")
    """
    content = io.BytesIO()
    figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    write_atomically(Path(path), content.getvalue())


def angle_label(region: Region, compass: bool = False) -> str:
    """Of the first angle."""
    if compass:
        return "Bearing (degrees from north)"
    if region.has_azimuth:
        return "Azimuth (degrees)"
    return "Angle from broadside (degrees)" if region.is_line else "Angle (degrees)"


def second_label(region: Region) -> str:
    """Of what is sought beside it."""
    if region.max_slowness:
        return "Slowness (s/km)"
    return "Elevation (degrees)" if region.layout else "Second parameter"


def titled(figure: Figure, title: str) -> Figure:
    """The title stays text, whatever it holds."""
    if title:
        figure.suptitle(printable(title), parse_math=False, fontsize=11)
    return figure
