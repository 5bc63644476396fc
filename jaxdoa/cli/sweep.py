"""Run the Monte Carlo sweep that a scenario file describes."""

import argparse
from pathlib import Path
from typing import Any

import jax

from jaxdoa.cli import devices
from jaxdoa.files.atomic import write_atomically
from jaxdoa.files.output import printable, to_csv, to_table
from jaxdoa.montecarlo.published import MEASURES, Comparison, Published, comparisons, knowledge
from jaxdoa.montecarlo.results import GAUSSIAN, SweepResult, bound_names, has_counts
from jaxdoa.montecarlo.scenario_file import read_scenario_file
from jaxdoa.montecarlo.statistics import COUNTS
from jaxdoa.montecarlo.sweeps import sweep
from jaxdoa.montecarlo.timings import time_methods
from jaxdoa.runtime.processes import leaving_together
from jaxdoa.timing import describe_device

_MAX_TIMED_TRIALS = 5000  # As in Table I. They are held in memory at once.
_COLUMNS = (
    "method",
    "rmse",
    "rmse_low",
    "rmse_high",
    "mean_rms",
    "bound",
    "bias",
    "resolution",
    "failures",
    "wrong_ok",
    "iterations",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    add = parser.add_argument
    add("scenario", type=Path, metavar="SCENARIO.toml")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for the results; a killed sweep resumes from it",
    )
    add(
        "--chunk-size",
        type=int,
        metavar="K",
        help="trials a device at a time; sets memory, not results",
    )
    add("--time", action="store_true", help="also time each method, into timing.csv")
    devices.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    """Sweep, then print the table and draw the figure."""
    arguments, published = read_scenario_file(options.scenario)
    result = sweep(**arguments, out=options.out, chunk_size=options.chunk_size)
    with leaving_together():
        present(result, options.out, options.scenario.stem)
        if published and not jax.process_index():
            print(f"\n{beside_published(result, published, options.out)}")
        if options.time and not jax.process_index():
            del arguments["bound"]
            arguments["trials"] = min(arguments["trials"], _MAX_TIMED_TRIALS)
            rows = time_methods(**arguments)
            table = list(rows[0]), [list(row.values()) for row in rows]
            write_atomically(options.out / "timing.csv", to_csv(*table))
            print(f"\nOn {describe_device()}\n{to_table(*table)}")
    return 0


def present(result: SweepResult, folder: Path, title: str, show_bound: bool = True) -> None:
    """In process 0: the table on the screen, and the figure beside the results."""
    if jax.process_index():
        return
    from jaxdoa.plot import plot_sweep, save_figure  # Matplotlib is slow to import.

    columns = _COLUMNS + COUNTS * has_counts(result)
    rows = [[row.value, *(getattr(row, name) for name in columns)] for row in result.rows]
    print(to_table([result.design["over"], *columns], rows))
    if any(GAUSSIAN in name for name in bound_names(result.design)):
        print("\nThe bound is the Gaussian one. Under another law, a method may beat it.")
    figure = plot_sweep(result, title, show_bound)
    for suffix in ("png", "pdf"):
        save_figure(figure, folder / f"rmse.{suffix}")
    print(
        f"\nAngles in degrees; failures of {result.rows[0].trials:,} trials. "
        f"Saved in {printable(folder)}"
    )


def beside_published(result: SweepResult, published: Published, folder: Path) -> str:
    """The comparison as text. It is also saved as a table."""
    header = [result.design["over"], *Comparison._fields[1:]]
    rows = [["" if x is None else x for x in row] for row in comparisons(result, published)]
    write_atomically(folder / "published.csv", to_csv(header, rows))
    shown = [index for index in range(len(header)) if any(row[index] != "" for row in rows)]
    table: Any = [[row[index] for index in shown] for row in (header, *rows)]
    lines = [f"{published.source}.", f"{MEASURES[published.measure]}, with our 95% interval."]
    knows = {"Their method": published.knows} if published.knows else {}
    knows |= {f"Our {x['name']!r}": knowledge(x) for x in result.design["methods"]}
    told = [f"{who} knows {facts}." for who, facts in knows.items()]
    return "\n".join([*map(printable, lines), to_table(table[0], table[1:]), *map(printable, told)])
