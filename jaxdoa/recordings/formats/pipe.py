"""Bytes from a pipe, which a thread reads ahead so that the sender never waits for an estimate."""

import collections
import contextlib
import queue
import select
import sys
import threading
from typing import Any

# What may pile up while a program compiles: 40 seconds of eight microphones at 48 kHz in 16 bits.
_READ_AHEAD_BYTES = 2**25
_CHUNK_BYTES = 2**20
_POLL_SECONDS = 0.1  # How soon a wait notices Ctrl-C, or that the pipe is no longer wanted.


class Pipe:
    """Reads a binary file object from its present place to its end, and leaves it open."""

    def __init__(self, file: Any) -> None:
        if file is None or isinstance(file.read(0), str):
            raise ValueError(
                "the stream is closed or holds text; pass one such as sys.stdin.buffer"
            )
        # A thread that waits within Python's own buffer would keep the interpreter from ending.
        self._file = getattr(file, "raw", file) if file is _standard_input() else file
        self._chunks: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()
        self._room, self._waiting_bytes = threading.Condition(), 0
        self._held: collections.deque[memoryview] = collections.deque()
        self._held_bytes, self._has_ended, self._is_closed = 0, False, False
        threading.Thread(target=self._read_ahead, name="jaxdoa-pipe", daemon=True).start()

    def peek(self, count: int) -> bytes:
        """The next bytes, which stay to be read; fewer only at the end."""
        taken = self.read(count)
        self._held.appendleft(memoryview(taken))
        self._held_bytes += len(taken)
        return taken

    def read(self, count: int) -> bytes:
        """The next bytes; fewer only at the end."""
        self._wait_for(count)
        parts, wanted = [], min(count, self._held_bytes)
        self._held_bytes -= wanted
        while wanted:
            if len(chunk := self._held.popleft()) > wanted:
                self._held.appendleft(chunk[wanted:])
            parts.append(chunk[:wanted])
            wanted -= len(parts[-1])
        return b"".join(parts)

    def read_available(self, unit: int, most: int | None = None) -> bytes:
        """As many whole units as have come, after waiting for one; or what is left at the end."""
        self._wait_for(unit)
        count = self._held_bytes if most is None else min(most, self._held_bytes)
        return self.read(count - count % unit or count)

    def close(self) -> None:
        """Stop reading ahead."""
        self._is_closed = True

    def _wait_for(self, count: int) -> None:
        while self._held_bytes < count and not self._has_ended:
            with contextlib.suppress(queue.Empty):
                chunk = self._chunks.get(timeout=_POLL_SECONDS)
                if isinstance(chunk, Exception):
                    raise chunk
                self._held.append(memoryview(chunk))
                self._held_bytes += len(chunk)
                self._has_ended = not chunk
                with self._room:
                    self._waiting_bytes -= len(chunk)
                    self._room.notify()

    def _read_ahead(self) -> None:
        read = getattr(self._file, "read1", self._file.read)
        _widen(self._file)
        try:
            while not self._is_closed:
                with self._room:
                    has_room = self._room.wait_for(self._has_room, _POLL_SECONDS)
                if has_room and self._is_ready() and (chunk := read(_CHUNK_BYTES)) is not None:
                    with self._room:
                        self._waiting_bytes += len(chunk)
                    self._chunks.put(chunk)
                    if not chunk:
                        return
        except Exception as error:  # The caller's thread raises it.
            self._chunks.put(error)

    def _has_room(self) -> bool:
        return self._waiting_bytes < _READ_AHEAD_BYTES

    def _is_ready(self) -> bool:
        try:
            return bool(select.select([self._file], [], [], _POLL_SECONDS)[0])
        except (OSError, TypeError, ValueError):  # It is in memory, or this is Windows.
            return True


def _standard_input() -> Any:
    return getattr(sys.stdin, "buffer", None)


def _widen(file: Any) -> None:
    """Linux gives a pipe 64 KB, and a radio would then wake the thread 1500 times a second."""
    with contextlib.suppress(ImportError, AttributeError, OSError, ValueError):
        import fcntl

        fcntl.fcntl(file.fileno(), fcntl.F_SETPIPE_SZ, _CHUNK_BYTES)
