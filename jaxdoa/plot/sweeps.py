"""A sweep's errors against its parameter."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxdoa.files.output import printable
from jaxdoa.montecarlo.results import SweepResult
from jaxdoa.plot.figures import COLOURS, titled

_AXIS_LABELS = {
    "snr": "SNR (dB)",
    "num_snapshots": "Snapshots",
    "separation": "Separation (degrees)",
    "noise_ratio": "Largest to least noise power",
    "noise_correlation": "Largest correlation of the noise",
    "correlation": "Correlation of the sources",
    "gain_error": "Gain error (± dB)",
    "phase_error": "Phase error (± degrees)",
    "position_error": "Position error (± wavelengths)",
    "coupling": "Coupling of neighbours",
}


def plot_sweep(result: SweepResult, title: str = "", show_bound: bool = True) -> Figure:
    """RMSE with its 95% interval for each method, and the bound.

    A hollow marker means that some of that point's trials did not have the status ok.

    Args:
        result: From `sweep` or `load_results`.
        title: Text above the figure.
        show_bound: Also draw the Cramér-Rao bound.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> result = jaxdoa.sweep(scenario, "snr", [10, 20], ["phase2"], 100, progress=False)
    >>> plot_sweep(result).axes[0].get_xlabel()
    'SNR (dB)'
    """
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    order = np.argsort(result.design["values"])
    values = np.array(result.design["values"])[order]
    names = [method["name"] for method in result.design["methods"]]
    colours = itertools.cycle(COLOURS[max(0, 7 - len(names)) :])
    handles, labels = [], [printable(name) for name in names]
    for name, colour, marker in zip(names, colours, itertools.cycle("v<s>D^oP"), strict=False):
        rmse, low, high, failures = (
            result.column(name, field)[order]
            for field in ("rmse", "rmse_low", "rmse_high", "failures")
        )
        axes.fill_between(values, np.maximum(low, rmse / 3), high, color=colour, alpha=0.15, lw=0)
        handles += axes.plot(values, rmse, color=colour, marker=marker, markersize=5, lw=1.3)
        has_failed = failures > 0
        axes.plot(
            values[has_failed], rmse[has_failed], marker, color=colour, markersize=5, mfc="white"
        )
    if show_bound:
        handles += axes.plot(values, result.column(names[0], "bound")[order], "k--", lw=1)
        bound = result.design["bound"]
        if isinstance(bound, dict):
            bound = (
                "uncorrelated" if bound.get("equal_powers") else bound.get("model", "stochastic")
            )
        labels.append(f"CRB ({bound})")
    if any(row.failures for row in result.rows):
        handles += axes.plot([], [], "ko", mfc="white", markersize=5)
        labels.append("some trials not ok")
    axes.set(xlabel=_AXIS_LABELS[result.design["over"]], ylabel="RMSE (degrees)")
    if any(0 < row.rmse < np.inf for row in result.rows):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if result.design["over"] == "num_snapshots":
        axes.set_xscale("log")
    axes.grid(which="both", color="0.9", lw=0.6)
    axes.set_axisbelow(True)
    for text in axes.legend(handles, labels, fontsize=8.5, framealpha=1).get_texts():
        text.set_parse_math(False)
    return titled(figure, title)
