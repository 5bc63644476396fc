"""Reproduce the paper's figures (example1, example2) and table (timing), or others' benchmarks."""

import argparse
from pathlib import Path
from typing import Any

import jax

from jaxdoa.checks import whole_number
from jaxdoa.cli import devices
from jaxdoa.cli.sweep import beside_published, present
from jaxdoa.files.atomic import write_atomically
from jaxdoa.files.output import printable, to_csv, to_json, to_table
from jaxdoa.linalg.target import EIGENSOLVERS
from jaxdoa.montecarlo import paper
from jaxdoa.montecarlo.published import comparisons
from jaxdoa.montecarlo.results import FORMAT_VERSION, library_versions
from jaxdoa.montecarlo.scenario_file import read_scenario_file
from jaxdoa.montecarlo.sweeps import sweep
from jaxdoa.montecarlo.timings import time_methods
from jaxdoa.runtime.processes import leaving_together
from jaxdoa.timing import describe_device

BENCHMARKS = Path(paper.__file__).with_name("benchmarks")
_EXAMPLES = {
    "example1": (paper.EXAMPLE_1, "Example 1: Q = diag(1, 1, 1, 1, 1, 20, 30, 50)"),
    "example2": (paper.EXAMPLE_2, "Example 2: mean over 50 random Q, with ratios up to 30"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    add = parser.add_argument
    parts, about = (*_EXAMPLES, "timing", "all", "benchmarks"), "all is the paper's three parts"
    add("part", nargs="?", default="example1", choices=parts, help=about)
    add("--trials", type=int, metavar="K", help=f"default: {paper.TRIALS}, or a benchmark's own")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: %(default)s")
    add("--eigensolver", choices=EIGENSOLVERS, default="auto", help="for timing; see doctor")
    devices.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    """Each part gets a folder of its own, and so does each number of trials."""
    asked = None if options.trials is None else whole_number("--trials", options.trials, least=1)
    if options.part == "benchmarks":
        _run_benchmarks(options.out / f"benchmarks{f'-{asked}-trials' if asked else ''}", asked)
        return 0
    trials = asked or paper.TRIALS
    for part in (*_EXAMPLES, "timing") if options.part == "all" else (options.part,):
        folder = options.out / (part if trials == paper.TRIALS else f"{part}-{trials}-trials")
        if part in _EXAMPLES:
            scenario, title = _EXAMPLES[part]
            result = sweep(scenario, "snr", paper.SNRS[part], paper.METHODS, trials, out=folder)
            present(result, folder, title, show_bound=scenario.draws == 1)
            continue
        if options.eigensolver != "auto":
            folder = folder.with_name(f"{folder.name}-{options.eigensolver}")
        with leaving_together():
            if jax.process_index() == 0:
                folder.mkdir(parents=True, exist_ok=True)
                _present_timings(_measure_timings(trials, options.eigensolver), trials, folder)
    return 0


def _run_benchmarks(out: Path, trials: int | None) -> None:
    """Each one's folder also gets its scenario file, for the user to copy."""
    verdicts: dict[str, set[str]] = {}
    for file in sorted(BENCHMARKS.glob("*.toml")):
        (arguments, published), folder = read_scenario_file(file), out / file.stem
        assert published is not None
        arguments["trials"] = trials or arguments["trials"]
        result = sweep(**arguments, out=folder)
        if jax.process_index():
            continue
        if not (folder / file.name).exists():  # It may have been edited since.
            write_atomically(folder / file.name, file.read_bytes())
        print(f"{file.stem}: {beside_published(result, published, folder)}\n", flush=True)
        verdicts[file.stem] = {row.verdict for row in comparisons(result, published)}
    if jax.process_index():
        return
    lost = [x for x, own in verdicts.items() if "we lose" in own and not own & {"we win", "level"}]
    differing = [name for name, own in verdicts.items() if "differs" in own]
    print(
        f"All our methods lose in: {', '.join(lost) or 'none'}.\n"
        f"Root-MUSIC differs from its published figure in: {', '.join(differing) or 'none'}.\n"
        "We win or lose where their figure, which has an error of its own, is outside our "
        "interval. Root-MUSIC's check also allows for how few their trials were.\n"
        f"Saved in {printable(out)}. To add a method, copy a scenario file from there, and run "
        "jaxdoa sweep on it."
    )


def _measure_timings(trials: int, eigensolver: str) -> list[dict[str, Any]]:
    """From covariances to angles on one device, for trials spread over Example 2's draws."""
    methods = {name: own | {"eigensolver": eigensolver} for name, own in paper.METHODS.items()}
    rows = time_methods(paper.EXAMPLE_2, "snr", paper.SNRS["timing"], methods, trials)
    first: dict[str, float] = {}  # A method's later variants compile nothing.
    return [
        row | {"compile_s": first.setdefault(methods[row["method"]]["method"], row["compile_s"])}
        for row in rows
    ]


def _present_timings(rows: list[dict[str, Any]], trials: int, folder: Path) -> None:
    titles = {
        "batched_us": f"Microseconds a trial, in a batch of {trials}",
        "alone_us": "Microseconds for one trial alone",
        "iterations": "Mean iterations",
        "not_converged": "Trials that did not converge",
    }
    tables = [f"Table I on {describe_device()}"]
    for field, title in titles.items():
        lines = [
            [name, *(row[field] for row in rows if row["method"] == name)] for name in paper.METHODS
        ]
        lines = [
            line
            for line in lines
            if any(line[1:]) and (field.endswith("_us") or "," not in line[0])
        ]
        tables.append(
            f"{title}\n" + to_table(["", *(f"{snr} dB" for snr in paper.SNRS["timing"])], lines)
        )
    compiled = {row["method"]: row["compile_s"] for row in rows}
    tables.append(
        "Seconds to compile or load, not counted above (the first includes the search)\n"
        + to_table(["", "s"], list(compiled.items()))
    )
    text = "\n\n".join(tables) + "\n"
    stored = {
        "format_version": FORMAT_VERSION,
        "versions": library_versions(),
        "device": describe_device(),
    }
    write_atomically(folder / "timing.txt", text.encode())
    write_atomically(
        folder / "timing.csv", to_csv(list(rows[0]), [list(row.values()) for row in rows])
    )
    write_atomically(
        folder / "timing.json", to_json(stored | {"trials": trials, "rows": rows}, 1).encode()
    )
    print(f"{text}\nSaved in {printable(folder)}")
