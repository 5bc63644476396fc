"""Standard input and other file objects, for the work that needs a whole recording."""

import contextlib
import io
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def is_file_object(source: Any) -> bool:
    """As against a path, or an open `Recording`."""
    return isinstance(source, io.IOBase) or hasattr(source, "readinto")


@contextlib.contextmanager
def spooled(source: Any) -> Iterator[Any]:
    """A file object's content, in a scratch file that every format's reader can seek in."""
    if not is_file_object(source):
        yield source
        return
    if isinstance(source, io.TextIOBase):
        raise ValueError("the stream holds text; pass a binary one, such as sys.stdin.buffer")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with (path := Path(folder) / "stream").open("wb") as file:
            shutil.copyfileobj(source, file)
        try:
            yield path
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), "the stream")) from None
