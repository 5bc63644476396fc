"""Any column of a sweep or of its timings, against the swept values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from jaxdoa.checks import one_of
from jaxdoa.files.output import printable
from jaxdoa.montecarlo.results import SweepResult, bound_names
from jaxdoa.montecarlo.statistics import COLUMNS, COUNTS, TIMING_COLUMNS
from jaxdoa.plot.figures import COLOURS, titled

_AXIS_LABELS = {
    "snr": "SNR (dB)",
    "num_snapshots": "Snapshots",
    "separation": "Separation (degrees)",
    "first_angle": "First source's angle (degrees)",
    "noise_ratio": "Largest to least noise power",
    "noise_correlation": "Largest correlation of the noise",
    "correlation": "Correlation of the sources",
    "gain_error": "Gain error (± dB)",
    "phase_error": "Phase error (± degrees)",
    "position_error": "Position error (± wavelengths)",
    "coupling": "Coupling of neighbours",
}
_LOGARITHMIC = {
    "rmse": "RMSE (degrees)",
    "rmse_low": "RMSE, lower limit (degrees)",
    "rmse_high": "RMSE, upper limit (degrees)",
    "rmse_ok": "RMSE of the ok trials (degrees)",
    "mean_rms": "Mean RMS error (degrees)",
    "bias": "Bias (degrees)",
    "bound": "Bound (degrees)",
    "batched_us": "Time a trial, in a batch (µs)",
    "alone_us": "Time of one trial alone (µs)",
}
_SHARES = {
    "resolution": "Share of trials resolved",
    "wrong_ok": "Share of ok trials that are wrong",
    "count_right": "Share of trials counted right",
    "count_high": "Share of trials counted too high",
    "count_low": "Share of trials counted too low",
}
_OTHERS = {"iterations": "Mean iterations", "compile_s": "Time to compile (s)"}
_MARKERS, _DASHES = "v<s>D^oP", ("-", "-.", ":")
_NOT_OK = "some trials not ok"
_CURVE = "jaxdoa-curve"  # Marks our lines, so that a later study's can differ from them.


class _PlainNumbers(LogFormatter):
    """0.06 and not 6e-02, at the ticks that Matplotlib would label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


class _Study(NamedTuple):
    """The rows of a sweep or of its timings."""

    over: str
    rows: list[dict[str, Any]]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(row["method"] for row in self.rows))

    def curve(self, method: str, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Numbers ascend, and names keep their order."""
        rows = [row for row in self.rows if row["method"] == method]
        values, found = [row["value"] for row in rows], np.array([row[column] for row in rows])
        if isinstance(values[0], str):  # Two dollars would be typeset as a formula.
            return np.array([printable(x).replace("$", r"\$") for x in values]), found
        return np.sort(values), found[np.argsort(values)]


def plot_sweep(
    result: SweepResult | Sequence[Mapping[str, Any]],
    title: str = "",
    show_bound: bool = True,
    *,
    column: str | None = None,
    ax: Axes | None = None,
    label: str = "",
) -> Figure:
    """A curve for each method: by default the RMSE, with its 95% interval and the bound.

    A hollow marker on an RMSE means that some of that point's trials did not have the status ok.

    Args:
        result: From `sweep` or `load_results`; or the rows from `time_methods`.
        title: Text above the figure, or above ``ax``.
        show_bound: Also draw the Cramér-Rao bound beside an RMSE.
        column: Any figure of a `Row`, such as ``"resolution"``, or of those rows. For them the
            default is ``"batched_us"``, which ``"time"`` also names.
        ax: Matplotlib's axes to draw on. What they hold is kept, and stays in the legend.
        label: Added to each curve's name, to tell studies on the same axes apart.

    Returns:
        The figure: a new one, or that of ``ax``.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> result = jaxdoa.sweep(scenario, "snr", [10, 20], ["phase2"], 100, progress=False)
    >>> plot_sweep(result).axes[0].get_xlabel()
    'SNR (dB)'
    """
    if not isinstance(ax, (Axes, type(None))):
        raise ValueError(f"ax is a {type(ax).__name__}; pass one of Matplotlib's axes")
    study, column = _checked_study(result, column)
    axes = ax or Figure(figsize=(6.4, 4.8), layout="constrained").subplots()
    suffix = f", {printable(label)}" if label else ""
    entries = _legend_entries(axes)
    entries += _draw_curves(axes, study, column, suffix)
    if show_bound and column in ("rmse", "rmse_ok") and isinstance(result, SweepResult):
        dashes = 4 + 4 * sum("CRB" in name for _, name in entries), 2
        (line,) = axes.plot(*study.curve(study.methods[0], "bound"), "k", dashes=dashes, lw=1)
        line.set_label(name := min(bound_names(result.design), key=_exact_last) + suffix)
        entries.append((line, name))
    if column == "rmse" and any(row["failures"] for row in study.rows):
        entries.append((Line2D([], [], c="k", ls="", marker="o", mfc="white", ms=5), _NOT_OK))
    _label_axes(axes, study, column)
    hollow = [entry for entry in entries if entry[1] == _NOT_OK]
    entries = [entry for entry in entries if entry[1] != _NOT_OK] + hollow[:1]
    for text in axes.legend(*zip(*entries, strict=True), fontsize=8.5, framealpha=1).get_texts():
        text.set_parse_math(False)
    figure: Any = axes.figure.figure  # That of a subfigure too.
    if ax is not None and title:
        ax.set_title(printable(title), parse_math=False, fontsize=11)
    return titled(figure, title if ax is None else "")


def _exact_last(name: str) -> bool:
    """A curve is the Gaussian bound if that fails to hold at any of its points."""
    return name.startswith("CRB")


def _checked_study(result: Any, column: str | None) -> tuple[_Study, str]:
    if not isinstance(result, SweepResult):
        if not (isinstance(result, Sequence) and result and isinstance(result[0], Mapping)):
            raise ValueError("result must come from sweep, load_results or time_methods")
        over = next(iter(result[0]))
        column = "batched_us" if column in (None, "time") else column
        rows = [dict(row, value=row[over]) for row in result]
        return _Study(over, rows), one_of("column", column, TIMING_COLUMNS)
    if column in ("time", *TIMING_COLUMNS) and column not in COLUMNS:
        raise ValueError(
            "a sweep's results hold no times, so that they are the same on any run; plot the rows "
            "from time_methods, which takes the same arguments"
        )
    column = one_of("column", "rmse" if column is None else column, COLUMNS[2:])
    rows = [{name: getattr(row, name) for name in COLUMNS} for row in result.rows]
    if column in COUNTS:
        counting = {row["method"] for row in rows if not np.isnan(row[column])}
        if not (rows := [row for row in rows if row["method"] in counting]):
            raise ValueError(f"no method has a {column}; give one the option count_sources=True")
    return _Study(result.design["over"], rows), column


def _legend_entries(axes: Axes) -> list[tuple[Any, str]]:
    """Of what the axes hold. Matplotlib's own list leaves out a name with a leading underscore."""
    entries: list[tuple[Any, str]]
    entries = [(line, str(line.get_label())) for line in axes.lines if line.get_gid() == _CURVE]
    handles, names = axes.get_legend_handles_labels()
    entries += [x for x in zip(handles, names, strict=True) if x[0] not in dict(entries)]
    if legend := axes.get_legend():
        shown = zip(legend.legend_handles, legend.get_texts(), strict=True)
        entries += [(handle, _NOT_OK) for handle, text in shown if text.get_text() == _NOT_OK]
    return entries


def _draw_curves(axes: Axes, study: _Study, column: str, suffix: str) -> list[tuple[Any, str]]:
    earlier = [line for line in axes.lines if line.get_gid() == _CURVE]
    dashes = _DASHES[len({line.get_linestyle() for line in earlier}) % len(_DASHES)]
    first, entries = max(0, 7 - len(study.methods)), []
    # The first study has the darkest colours but for black, and later ones those that are left.
    free = [x for x in COLOURS[-2::-1] if x not in [line.get_color() for line in earlier]]
    colours = (free or COLOURS) if earlier else COLOURS[first:]
    for index, name in enumerate(study.methods):
        values, found = study.curve(name, column)
        marker = _MARKERS[(len(earlier) + index) % len(_MARKERS)]
        style: Any = {"color": colours[index % len(colours)], "marker": marker, "markersize": 5}
        name_shown = printable(name) + suffix
        (line,) = axes.plot(values, found, ls=dashes, lw=1.3, gid=_CURVE, label=name_shown, **style)
        entries.append((line, name_shown))
        if column == "rmse":
            low, high, failures = (
                study.curve(name, x)[1] for x in ("rmse_low", "rmse_high", "failures")
            )
            band: Any = values, np.maximum(low, found / 3), high
            axes.fill_between(*band, color=style["color"], alpha=0.15, lw=0)
            axes.plot(values[failures > 0], found[failures > 0], ls="", mfc="white", **style)
    return entries


def _label_axes(axes: Axes, study: _Study, column: str) -> None:
    axes.set_xlabel(_AXIS_LABELS.get(study.over, printable(study.over)), parse_math=False)
    names = _LOGARITHMIC | _SHARES | _OTHERS
    axes.set_ylabel(names.get(column, f"Trials: {column.replace('_', ' ')}"))
    values = [row["value"] for row in study.rows]
    if column in _LOGARITHMIC and any(0 < row[column] < np.inf for row in study.rows):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(_PlainNumbers())
        axes.yaxis.set_minor_formatter(_PlainNumbers())
    elif column in _SHARES and column != "wrong_ok":
        axes.set_ylim(-0.03, 1.03)
    if study.over == "num_snapshots" and not isinstance(values[0], str):
        axes.set_xscale("log")
    elif study.over not in _AXIS_LABELS and all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(which="both", color="0.9", lw=0.6)
    axes.set_axisbelow(True)
