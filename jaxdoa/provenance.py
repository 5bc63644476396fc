"""A digest of the package's code as this process loaded it, which keys the programs on disk.

The files are read during the import, since an edit or an upgrade may replace them afterwards, and
through their loaders, since they may be bytecode or lie in an archive.
"""

import contextlib
import hashlib
import os
import sys
import time
from importlib.machinery import ModuleSpec
from typing import Any

_BYTECODE_HEADER = 16  # Bytes. They hold the source's date, which changes no program.

_began = time.time()
_specs: dict[str, ModuleSpec | None] = {}
_digest: str | None = None


def record() -> None:
    """Call this when the import is complete."""
    global _digest
    if _specs:  # The package is being reloaded, but the modules within it are not.
        return
    modules = (x for name, x in sys.modules.copy().items() if name.split(".")[0] == __package__)
    _specs.update({module.__name__: module.__spec__ for module in modules})
    with contextlib.suppress(AttributeError, OSError):  # Not every loader can show its code.
        codes = (_code_of(_specs[name]) for name in sorted(_specs))
        _digest = hashlib.sha256(b"".join(codes)).hexdigest()


def loaded_code() -> str | None:
    """None if it is not known; as after a reload, which leaves old code mixed with new."""
    is_same = (getattr(sys.modules.get(x), "__spec__", None) is _specs[x] for x in _specs)
    return _digest if all(is_same) else None


def _code_of(spec: Any) -> bytes:
    code = spec.loader.get_data(spec.origin)
    with contextlib.suppress(OSError, TypeError):  # Python runs this even if an edit kept the date.
        code += spec.loader.get_data(spec.cached)[_BYTECODE_HEADER:]
    if os.path.exists(spec.origin) and os.stat(spec.origin).st_ctime > _began:  # noqa: PTH110, PTH116
        raise OSError("the file changed during the import")
    return code
