"""Time methods side by side on the same trials, as the paper's Table I does."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import colouring, covariance_law, drawn_by_law
from jaxdoa.montecarlo.swept_methods import (
    SAMPLE,
    Outcome,
    called_for,
    checked_built_in,
    named_methods,
    takes_snapshots,
)
from jaxdoa.montecarlo.wishart import random_covariances
from jaxdoa.robust import robust_covariance
from jaxdoa.runtime.platforms import explaining_memory, rehearsal
from jaxdoa.status import Status
from jaxdoa.timing import time_call

_HELD_SAMPLES = 2**24  # Of snapshots: 128 MB in complex64.
_TRIALS_ALONE = 20  # Enough to average over trials' numbers of iterations.


def time_methods(
    scenario: Scenario | Sequence[Scenario],
    over: str,
    values: Sequence[float] | Sequence[str],
    methods: Any = ("phase2",),
    trials: int = 1000,
    seed: int = 0,
    *,
    precision: str = "complex64",
    progress: bool = True,
) -> list[dict[str, Any]]:
    """From covariances on the device to angles, for built-in methods and your own alike.

    A method that needs snapshots is timed from those, on as many trials as fit in 128 MB.

    Args:
        scenario: What is simulated, or a list, as for `sweep`.
        over: The parameter that varies, as for `sweep`.
        values: Its values.
        methods: Names and functions, as for `sweep`.
        trials: The whole batch, which is spread over any draws.
        seed: Decides the random numbers.
        precision: ``"complex64"`` or ``"complex128"``.
        progress: Show a bar on standard error.

    Returns:
        A row for each method and value. It has the value under the name in ``over``; ``method``;
        microseconds a trial, as ``batched_us`` and ``alone_us``; the mean ``iterations``; how many
        trials were ``not_converged``; and ``compile_s``, by which the method's first call was
        slower than its later ones. Methods that share a program pay for it once, in the first.

    >>> import jaxdoa
    >>> scenario = jaxdoa.Scenario(jaxdoa.ula(8), [-3, 6])
    >>> (row,) = time_methods(scenario, "snr", [10], ["phase2"], 100, progress=False)
    >>> row["method"], row["batched_us"] > 0
    ('phase2', True)
    """
    named = named_methods(methods)
    design = Design(scenario, over, values, named, trials, seed, "stochastic", precision)
    rows, remark = [], {"rehearsal": rehearsal()} if rehearsal() else {}
    with jax.enable_x64(precision == "complex128"), explaining_memory():
        for name in tqdm(named, unit=" methods", disable=not progress):
            own = [_measured(design, name, point) for point in design.points]
            rows += [
                {over: value, "method": name, **row, "compile_s": own[0]["compile_s"], **remark}
                for value, row in zip(design.values, own, strict=True)
            ]
    return rows


def _batch(design: Design, scenario: Scenario, of_snapshots: bool) -> jax.Array:
    """Covariances, or as many trials' snapshots as are worth holding, from each draw in turn."""
    trials, samples = design.trials, scenario.array.num_sensors * scenario.num_snapshots
    trials = min(trials, max(1, _HELD_SAMPLES // samples)) if of_snapshots else trials
    draws = range(min(scenario.draws, trials))
    count, drawn = -(-trials // len(draws)), []
    for draw in draws:
        key, angles = jax.random.key((design.seed + draw) % 2**32), None
        if isinstance(scenario.angles, RandomAngles):
            key, other = jax.random.split(key)
            angles = scenario.angles.draw(other, count)
        given = scenario, draw, design.precision, angles
        if of_snapshots or not scenario.is_gaussian:
            drawn.append(drawn_by_law(key, scenario, count, colouring(*given), not of_snapshots))
        else:
            drawn.append(random_covariances(key, *covariance_law(*given), (count,)))
    return jax.device_put(np.stack(drawn, axis=1).reshape(-1, *drawn[0].shape[1:])[:trials])


def _built_in(design: Design, name: str, scenario: Scenario, data: jax.Array) -> Outcome:
    """It checks its options in every call, as `estimate` does, and is never padded."""
    options: Any = design.methods[name]
    method = checked_built_in(name, options, scenario, np.dtype(design.precision), None)
    cov = data if method.covariance == SAMPLE else robust_covariance(data, method.covariance)
    # The first draw's noise stands for all.
    return method.outcome(cov, method.noise_at(scenario, 0), scenario.num_snapshots)


def _measured(design: Design, name: str, scenario: Scenario) -> dict[str, Any]:
    method = design.methods[name]
    if callable(method):
        call, of_snapshots = called_for(method, scenario), takes_snapshots(method)
    else:
        call = functools.partial(_built_in, design, name, scenario)
        of_snapshots = method.get("covariance", SAMPLE) != SAMPLE
    batch = _batch(design, scenario, of_snapshots)
    batched, result = time_call(call, batch, seconds=0.05)
    few = np.asarray(batch[:_TRIALS_ALONE])
    # A user's function is promised a batch, on the device.
    singles = [jax.device_put(x[None] if callable(method) else x) for x in few]
    status = np.asarray(getattr(result, "status", Status.OK))
    return {
        "batched_us": 1e6 * batched.best / len(batch),
        "alone_us": 1e6 * float(np.mean([time_call(call, x, seconds=0)[0].best for x in singles])),
        "iterations": float(np.mean(np.asarray(getattr(result, "iterations", 0)))),
        "not_converged": int((status == Status.NOT_CONVERGED).sum()),
        "compile_s": batched.compilation,
    }
