"""Time methods side by side on the same trials, as the paper's Table I does."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxdoa.estimator import estimate
from jaxdoa.montecarlo.angles import RandomAngles
from jaxdoa.montecarlo.design import Design, Method, called_for, named_methods, options_at
from jaxdoa.montecarlo.scenario import Scenario
from jaxdoa.montecarlo.simulation import covariance_law
from jaxdoa.montecarlo.wishart import random_covariances
from jaxdoa.runtime.platforms import explaining_memory, rehearsal
from jaxdoa.status import Status
from jaxdoa.timing import time_call

_TRIALS_ALONE = 20  # Enough to average over trials' numbers of iterations.


def time_methods(
    scenario: Scenario,
    over: str,
    values: Sequence[float],
    methods: Any = ("phase2",),
    trials: int = 1000,
    seed: int = 0,
    *,
    precision: str = "complex64",
    progress: bool = True,
) -> list[dict[str, Any]]:
    """From covariances on the device to angles, for built-in methods and your own alike.

    Args:
        scenario: What is simulated.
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
        batches = [_batch(point, design.trials, design.seed, precision) for point in design.points]
        for name, method in tqdm(named.items(), unit=" methods", disable=not progress):
            own = list(map(functools.partial(_measured, method), design.points, batches))
            rows += [
                {over: value, "method": name, **row, "compile_s": own[0]["compile_s"], **remark}
                for value, row in zip(design.values, own, strict=True)
            ]
    return rows


def _batch(scenario: Scenario, trials: int, seed: int, precision: str) -> jax.Array:
    draws = range(min(scenario.draws, trials))
    count, drawn = -(-trials // len(draws)), []
    for draw in draws:
        key, angles = jax.random.key((seed + draw) % 2**32), None
        if isinstance(scenario.angles, RandomAngles):
            key, other = jax.random.split(key)
            angles = scenario.angles.draw(other, count)
        law = covariance_law(scenario, draw, precision, angles)
        drawn.append(random_covariances(key, *law, (count,)))
    return jax.device_put(np.stack(drawn, axis=1).reshape(-1, *drawn[0].shape[1:])[:trials])


def _measured(method: Method, scenario: Scenario, batch: jax.Array) -> dict[str, Any]:
    function: Any = method
    if not callable(method):  # The first draw's noise stands for all.
        function = functools.partial(estimate, **options_at(method, scenario, 0))
    call = called_for(function, scenario)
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
