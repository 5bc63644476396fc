"""Compiled programs: made in the background, and kept in memory and on disk.

An entry is keyed on jaxdoa's code as the process imported it, the versions of Python, JAX and
NumPy, ``XLA_FLAGS``, the processor, and every setting of `jax.config` that could change a program.
Once a module of jaxdoa has been reloaded, old code is mixed with new, so nothing more is kept on
disk.
"""

import contextlib
import functools
import gc
import hashlib
import math
import os
import pickle
import platform
import sys
import threading
import warnings
import weakref
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal

import jax
import jaxlib
import numpy as np

from jaxdoa import provenance
from jaxdoa.runtime import unstable
from jaxdoa.runtime.settings import Settings, current_settings
from jaxdoa.runtime.store import Store, default_folder

Types = tuple[tuple[tuple[tuple[int, ...], Any], ...], ...]  # Lists of shapes and dtypes.

# XLA reads these once, when it starts: perhaps before they are changed, and perhaps after.
_FIRST_XLA_FLAGS = os.environ.get("XLA_FLAGS")
_LEAST_SECONDS_TO_KEEP, _JAXS_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs", 1
_JAXS_FOLDER = "jax_compilation_cache_dir"
_XLAS_CACHES, _JAXS_CHOICE = (
    "jax_persistent_cache_enable_xla_caches",
    "xla_gpu_per_fusion_autotune_cache_dir",
)
_NO_MESH = jax.sharding.AbstractMesh((), ())

_tracing, _flag_lock = threading.RLock(), threading.Lock()
_least_seconds: list[float] = []
_programs: weakref.WeakValueDictionary[Any, "Program"] = weakref.WeakValueDictionary()
_store: Store | Literal["default"] | None = "default"
_announce: Callable[[], object] | None = None


def enable_cache(path: str | os.PathLike[str] | None = None) -> None:
    """Keep your own compiled programs on disk too.

    jaxdoa keeps the programs of un-jitted calls unasked. This adds JAX's own cache, for programs
    however small, unless that has a folder already. It also undoes `disable_cache`.

    Args:
        path: The folder: by default ``$JAXDOA_CACHE_DIR``, or ``jaxdoa`` in the user's cache
            folder. It holds code, so it is used only if no one else can write to it.

    Returns:
        Nothing.

    >>> enable_cache()  # doctest: +SKIP
    """
    global _store
    _store = Store.open(default_folder() if path is None else Path(path))
    if _store and not getattr(jax.config, _JAXS_FOLDER):
        _store.drop_damaged()
        _store.trim()
        jax.config.update(_JAXS_FOLDER, str(_store.folder))
        if getattr(jax.config, _LEAST_SECONDS_TO_KEEP, None) == _JAXS_LEAST_SECONDS:
            # A script's own small operations would take longer to compile than ours take to load.
            jax.config.update(_LEAST_SECONDS_TO_KEEP, 0)
        if getattr(jax.config, _XLAS_CACHES, None) == _JAXS_CHOICE:
            # XLA fails a compilation if it cannot write to that folder, which also has no bound.
            jax.config.update(_XLAS_CACHES, "none")
        # The next process drops a damaged entry, and a full disk only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def disable_cache() -> None:
    """Neither read compiled programs from disk nor keep them there, as ``JAXDOA_CACHE_DIR=off``.

    JAX's own cache is turned off too, if it is in jaxdoa's folder.

    Returns:
        Nothing.

    >>> disable_cache()  # doctest: +SKIP
    """
    global _store
    if isinstance(_store, Store) and getattr(jax.config, _JAXS_FOLDER) == str(_store.folder):
        jax.config.update(_JAXS_FOLDER, None)
        unstable.close_jaxs_cache()
    _store = None


@contextlib.contextmanager
def caching(folder: Path | None, announce: Callable[[], object]) -> Iterator[None]:
    """For a while, use this folder or none, and call ``announce`` before anything is compiled."""
    global _store, _announce
    before = _store, _announce
    _store, _announce = Store.open(folder), announce
    try:
        yield
    finally:
        _store, _announce = before


class Program:
    """``function(*static, *lists)`` for one device, with XLA's options: compiled, or on its way."""

    def __init__(self, function: Any, static: Any, types: Types, options: Any, device: Any) -> None:
        store = Store.open(default_folder(), warns=False) if _store == "default" else _store
        name = store and _name(function, (*static, options), types, device)
        self._compiled: Future[Any] = Future()
        if store and name and (stored := _load(store.read(name), device)):
            self.shapes, compiled = stored
            self._compiled.set_result(compiled)
            return
        if _announce:
            _announce()
        whole: Any = functools.partial(function, *static)
        whole.__name__ = "stored_by_jaxdoa" if name else "jaxdoa"  # JAX's cache is keyed on it.
        with (
            jax.disable_jit(False),  # Thousands of tiny steps would take minutes one by one.
            jax.sharding.use_abstract_mesh(_NO_MESH),
            _without_collection(),
            jax.default_device(device),
        ):
            lowered = jax.jit(whole).lower(*([jax.ShapeDtypeStruct(*x) for x in y] for y in types))
        self.shapes, self._device_id = shapes_of(lowered.out_info), device.id
        # XLA lets go of the interpreter, so the next program can be traced while this compiles.
        try:
            threading.Thread(target=self._compile, args=(lowered, options, store, name)).start()
        except RuntimeError:  # Python starts no thread while it shuts down.
            self._compile(lowered, options, store, name)

    def wait(self) -> Callable[..., Any]:
        """The compiled function."""
        return self._compiled.result()

    def _compile(self, lowered: Any, options: Any, store: Store | None, name: str | None) -> None:
        try:
            is_kept_twice = name and getattr(jax.config, _JAXS_FOLDER)
            with _out_of_jaxs_cache() if is_kept_twice else contextlib.nullcontext():
                compiled = unstable.compile_with(lowered, dict(options))
        except Exception as error:
            self._compiled.set_exception(error)
            return
        self._compiled.set_result(compiled)
        if store and name:
            with contextlib.suppress(Exception):  # Not every program can be serialised.
                content = self.shapes, unstable.serialize(compiled), self._device_id
                store.write(name, zlib.compress(pickle.dumps(content), 1))


def program(settings: Settings, *described: Any) -> Program:
    """``Program(*described)``. Callers share it for as long as any of them holds it."""
    key = settings, *described
    with _tracing:  # Two threads that want one program must not both make it.
        return _programs.get(key) or _programs.setdefault(key, Program(*described))


def shapes_of(tree: Any) -> Any:
    """A new stand-in for each array."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def types_of(*parts: Any) -> Types:
    """Of lists of arrays."""
    return tuple(tuple([(leaf.shape, leaf.dtype) for leaf in part]) for part in parts)


@contextlib.contextmanager
def _out_of_jaxs_cache() -> Iterator[None]:
    """A copy there would never be read, and a program loaded from there cannot be stored again."""
    with _flag_lock:
        _least_seconds.append(getattr(jax.config, _LEAST_SECONDS_TO_KEEP))
        jax.config.update(_LEAST_SECONDS_TO_KEEP, math.inf)
    try:
        yield
    finally:
        with _flag_lock:  # The flag is the whole process's: the last thread to leave resets it.
            before = _least_seconds.pop()
            if getattr(jax.config, _LEAST_SECONDS_TO_KEEP) == math.inf:  # Or the user has set it.
                jax.config.update(_LEAST_SECONDS_TO_KEEP, before)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage; looking for it takes a tenth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _load(content: bytes, device: Any) -> tuple[Any, Any] | None:
    with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling again is the cure.
        shapes, stored, its_device_id = pickle.loads(zlib.decompress(content))
        _link_solvers(device)
        return shapes, unstable.deserialize(stored, its_device_id, device)
    return None


@functools.cache
def _link_solvers(device: Any) -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then, a loaded one would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    with jax.sharding.use_abstract_mesh(_NO_MESH), jax.default_device(device):
        jax.jit(jax.lax.linalg.eigh).lower(matrix)


def _name(
    function: Callable[..., Any], static: tuple[Any, ...], types: Types, device: Any
) -> str | None:
    """None if the code is not known, as a user's function is not: it can change under one name."""
    described = f"{function.__module__}.{function.__qualname__} {static!r} {types!r}"
    if " at 0x" in described or not (code := provenance.loaded_code()):
        return None
    settings = current_settings(), _FIRST_XLA_FLAGS, os.environ.get("XLA_FLAGS")
    # Not the device's number, so that all the processes of a job share their programs.
    kind = device.device_kind, device.client.platform_version, os.environ.get("LIBTPU_INIT_ARGS")
    key = f"{code} {_environment()} {settings} {kind} {described}"
    return hashlib.sha256(key.encode()).hexdigest()


@functools.cache
def _environment() -> str:
    """The versions of the libraries under ours, and the processor's instruction set."""
    features = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features[1] = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__  # type: ignore[attr-defined]
    return f"{versions} {sys.platform} {features}"
