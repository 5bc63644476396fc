"""Monte Carlo sweeps: the engine, with its checkpoints and its progress bar."""

import functools
import itertools
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxdoa.checks import whole_number
from jaxdoa.montecarlo import results
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.engine import empty_sums, run_blocks
from jaxdoa.montecarlo.fingerprints import fingerprints
from jaxdoa.montecarlo.results import SweepResult
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.statistics import summarize
from jaxdoa.montecarlo.sweep_bounds import sweep_bounds
from jaxdoa.montecarlo.swept_methods import named_methods
from jaxdoa.runtime.processes import from_all_processes

_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_FINISHED, _REFUSED = -1, -2


def sweep(
    scenario: Scenario | Sequence[Scenario],
    over: str,
    values: Sequence[float] | Sequence[str],
    methods: Any = ("phase2",),
    trials: int = 1000,
    seed: int = 0,
    *,
    bound: str | Mapping[str, Any] = "stochastic",
    precision: str = "complex64",
    out: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> SweepResult:
    """Measure methods on the same trials, at each value of one parameter or in each scenario.

    The trials are shared among all cores or devices, in every process of a `jax.distributed` job.

    Args:
        scenario: What is simulated; or a list with a scenario for each value.
        over: ``"snr"``, ``"num_snapshots"``, ``"separation"``, ``"first_angle"``,
            ``"noise_ratio"``, ``"correlation"``, ``"noise_correlation"``, or the size of one of
            `Imperfections`; see `Scenario.at`. Beside a list, it is any label.
        values: Its values. Beside a list, they are numbers or names that label the scenarios.
        methods: A list of method names and functions; or a dict from your own names to method
            names, to dicts of `estimate`'s options, or to functions. A function is called as
            ``function(cov, array, num_sources)`` on a batch, outside `jit`, and returns angles
            or something with ``angles`` and perhaps ``status``, ``iterations`` and a count in
            ``num_sources``; or just one integer count for each trial. It gets snapshots if its
            first parameter is called ``snapshots``, and ``num_snapshots`` and ``elevation`` if its
            signature has them. A built-in method has three further options.
            ``noise_covariance=True`` gives it the scenario's own. ``covariance="tyler"`` or
            ``"huber"`` gives it a `robust_covariance`. ``count_sources=True``, or a
            ``noise_model`` to count with, also counts the sources; its angles are still those for
            the true number.
        trials: For each value, and for each draw of random noise.
        seed: With ``trials``, this alone decides the random numbers.
        bound: The model of `crb` that is reported; or a dict of its ``model``,
            ``unknown_gains``, ``noise_model`` and ``equal_powers``.
        precision: ``"complex64"`` or ``"complex128"``.
        out: A folder for the results. A sweep that was killed resumes from it, and a folder that
            holds another sweep is refused.
        chunk_size: About how many trials each device takes at a time, in whole blocks of up to
            1000. It sets the memory, and not the result.
        progress: Show a bar on standard error.

    Returns:
        A `SweepResult`, with a `Row` of figures for each value and method.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> result = sweep(scenario, "snr", [10, 20], ["phase2"], 100, progress=False)
    >>> (result.column("phase2", "rmse") < 2 * result.column("phase2", "bound")).tolist()
    [True, True]
    """
    if chunk_size is not None:
        whole_number("chunk_size", chunk_size, least=1)
    if not isinstance(out, (str, os.PathLike, type(None))):
        raise ValueError(f"out is {out!r}; pass a folder's path")
    design = Design(scenario, over, values, named_methods(methods), trials, seed, bound, precision)
    described, sums = design.describe(), empty_sums(design)
    is_leader = jax.process_index() == 0
    folder = Path(out) if out is not None and is_leader else None
    at_start = fingerprints(design) if folder else {}
    done = _resume(folder, design, at_start, sums)
    if done == _FINISHED and folder:
        return results.load_results(folder)

    @functools.cache
    def constants() -> dict[str, str]:
        """What a function changes as it runs, such as a count of its calls, is no parameter."""
        return dict(sorted(at_start.items() & fingerprints(design).items()))

    total, saved_at = design.trials * design.draws_before[-1], time.monotonic()
    running = run_blocks(design, sums, done, chunk_size)
    # The first chunk compiles, and the bar should neither stand still nor count that time.
    begun = list(itertools.islice(running, 1))
    with tqdm(
        total=total,
        initial=total * max([done, *begun]) // design.num_blocks,
        unit=" trials",
        unit_scale=True,
        disable=not (progress and is_leader),
    ) as bar:
        for blocks in itertools.chain(begun, running):
            bar.update(total * blocks // design.num_blocks - bar.n)
            if folder and time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                results.save_checkpoint(folder, described, constants(), blocks, sums)
                saved_at = time.monotonic()

    rows = [
        summarize(point, value, name, tallies, least)
        for point, value, least, by_method in zip(
            design.points, design.values, sweep_bounds(design), sums, strict=True
        )
        for name, tallies in zip(design.methods, by_method, strict=True)
    ]
    result = SweepResult(rows, described, results.library_versions())
    if folder:
        results.save_results(folder, result, constants())
    return result


def _resume(folder: Path | None, design: Design, digests: dict[str, str], sums: np.ndarray) -> int:
    """Read the leader's folder, and tell every process where to start or that it was refused."""
    refusal: Exception = ValueError("process 0 refused the output folder; see its message")
    try:
        done = results.claim_folder(folder, design, digests, sums) if folder else 0
    except (ValueError, OSError) as error:
        done, refusal = _REFUSED, error
    if done is None:
        # A user's function can change without its source changing, so it is always run again.
        is_reusable = not design.functions and jax.process_count() == 1
        done = _FINISHED if is_reusable else 0
    leaders = from_all_processes(np.append(sums, done))[0]
    if leaders[-1] == _REFUSED:
        raise refusal
    sums[...] = leaders[:-1].reshape(sums.shape)
    return int(leaders[-1])
