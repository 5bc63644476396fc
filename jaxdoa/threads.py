"""A thread for each core, shared by all work on a CPU. XLA and NumPy let go of the interpreter."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxdoa.settings import Settings

_thread = threading.local()


def num_threads() -> int:
    """One for each CPU device, if the user has made several; otherwise one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    devices = jax.local_device_count("cpu")
    return devices if devices > 1 else cores or 1


def is_shared_out() -> bool:
    """Whether this thread is doing its share of a job that keeps every core busy already."""
    return getattr(_thread, "is_shared_out", False)


def share_out(
    work: Callable[[Iterator[Any], bool], None], items: Sequence[Any], settings: Settings
) -> None:
    """Call ``work(queue, is_caller)`` on several threads, which all take items from the one queue.

    The caller's thread is one of them, and the others get its settings.
    """
    queue = iter(items)
    helpers = 0 if len(items) < 2 or is_shared_out() else min(num_threads(), len(items)) - 1
    if not helpers:
        return work(queue, True)

    def share(is_caller: bool) -> None:
        _thread.is_shared_out = True
        try:
            work(queue, is_caller)
        finally:
            _thread.is_shared_out = False
            for _ in queue:  # After an error or an interrupt, the others stop too.
                pass

    def help_out() -> None:
        with settings.applied():
            share(False)

    started = []
    with contextlib.suppress(RuntimeError):  # Once the main thread has ended, no helper can start.
        for _ in range(helpers):
            started.append(_pool(os.getpid()).submit(help_out))
    try:
        share(True)
    finally:
        errors = [helper.exception() for helper in started if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return None


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], settings: Settings
) -> list[Any]:
    """`map`, on every core."""
    results: list[Any] = [None] * len(items)

    def work(queue: Iterator[int], _: bool) -> None:
        for index in queue:
            results[index] = function(items[index])

    share_out(work, range(len(items)), settings)
    return results


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed on the process, since threads do not survive a fork."""
    return ThreadPoolExecutor(num_threads(), "jaxdoa")
