"""The headers of WAV and AU, and where their samples end: the same for files and for pipes.

A file that was written to a pipe has no length in its header, and is read to its end. So is a WAV
whose header claims too little, as SoX's does past 4 GB. Chunks of metadata after the samples are
passed over. Where 24 bits take four bytes, as with ``arecord -f S24_LE``, the samples show which
three are filled.
"""

import re
import struct
from typing import NamedTuple, Protocol

import numpy as np

from jaxdoa.recordings.formats.raw import Encoding

SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b".snd", b"dns.")
WRAP = 2**32  # A writer that passes it may leave the size modulo this.
# Less than this after the samples is a writer's padding. More, if it is no chunk, is more samples.
MOST_PADDING = 4096

# Writers that cannot go back to the header leave a size of zero, or one near a type's limit.
_UNSET_SIZES = (
    range(1),
    range(0x7FFF0000, 0x80000001),
    range(0xFFFF0000, WRAP),
    range(2**62, 2**64),
)
_EXTENSIBLE = 0xFFFE  # The WAV format's tag, where a later field holds the real one.
_AU_TYPES = {2: ("i", 1), 3: ("i", 2), 4: ("i", 3), 5: ("i", 4), 6: ("f", 4), 7: ("f", 8)}
# A name, and a size under 16 MB; or one of the tags and headers that get appended.
_CHUNK = re.compile(
    rb"\0?(?:[\w ]{4}(?:...\0|\0...)|ID3[\2-\4]|TAG[\w \0]{4}|APET|RIFF|riff|list)", re.DOTALL
)


class Bytes(Protocol):
    """A file or a pipe. Each gives fewer bytes only at its end."""

    def read(self, count: int, /) -> bytes: ...  # noqa: D102
    def peek(self, count: int, /) -> bytes: ...  # noqa: D102


class Layout(NamedTuple):
    """What a header says of the samples after it."""

    encoding: Encoding | None  # None if they are compressed.
    channels: int
    rate: int
    size: int  # In bytes.

    @property
    def is_sized(self) -> bool:
        """Whether the size was meant."""
        return not any(self.size in sizes for sizes in _UNSET_SIZES)

    def aligned(self, content: bytes) -> "Layout":
        """Of 24 bits in four bytes, ALSA fills the low three and others the high. Samples tell."""
        if not (self.encoding and self.encoding.is_padded):
            return self
        parts = np.frombuffer(content[: len(content) // 4 * 4], "u1").reshape(-1, 4)
        if np.isin(parts[:, 3], (0, 255)).all() and (parts[:, 0].any() or not parts.any()):
            return self
        if not parts[:, 3].any():  # With no sign in the padding.
            return self
        return self._replace(encoding=None if parts[:, 0].any() else _encoding("i", 4, "<"))


def read_header(origin: object, source: Bytes) -> Layout:
    """Read up to the first sample."""
    try:
        is_au = source.peek(4) in (b".snd", b"dns.")
        layout = _au_header(source) if is_au else _wave_header(source)
        if source.peek(6) == b"riff.\x91":  # libsndfile writes a Wave64's header to a pipe twice.
            layout = _wave_header(source)
    except struct.error:
        raise ValueError(
            f"{origin} starts as audio does, but its header is damaged or cut off"
        ) from None
    if not layout.channels * layout.rate:
        raise ValueError(
            f"{origin} is damaged: it has {layout.channels} channels at {layout.rate} Hz"
        )
    return layout


def ends_the_samples(following: bytes) -> bool:
    """Whether what comes after the size in the header, up to `MOST_PADDING`, is no samples."""
    return len(following) < MOST_PADDING or bool(_CHUNK.match(following))


def note_on_the_rest(origin: object, source: Bytes) -> str | None:
    """Pass over the chunks after the samples, and speak of anything else."""
    while match := _CHUNK.match(head := source.peek(9)):
        head = head[(padding := head.startswith(b"\0")) :]
        if head[:4] in (b"RIFF", b"data"):
            return f"{origin} holds a second recording, which was left out; join them with sox"
        if len(match[0]) < 8 + padding or head[7]:
            return None  # A tag, which runs to the end.
        source.read(padding + 8 + int.from_bytes(head[4:8], "little"))
    rest = source.read(MOST_PADDING).strip(b"\0")
    return (
        f"{origin} has bytes after the samples in its header, which were left out" if rest else None
    )


def _encoding(kind: str, width: int, order: str) -> Encoding | None:
    if kind == "u":
        return Encoding("u1", 1, 128, 2**-7)
    if kind == "i" and width == 3:
        return Encoding("V3", 1, scale=2**-31, is_big_endian=order == ">")
    if (kind, width) not in _AU_TYPES.values():
        return None
    return Encoding(f"{order}{kind}{width}", 1, scale=1 if kind == "f" else 2 ** (1 - 8 * width))


def _au_header(source: Bytes) -> Layout:
    order = ">" if source.read(4) == b".snd" else "<"
    start, size, code, rate, channels = struct.unpack(f"{order}5I", source.read(20))
    _take(source, start - 24)
    return Layout(_encoding(*_AU_TYPES.get(code, ("", 0)), order), channels, rate, size)


def _wave_header(source: Bytes) -> Layout:
    signature, chunks = source.peek(4), {}
    order, is_wave64 = ">" if signature == b"RIFX" else "<", signature == b"riff"
    head = struct.Struct(order + ("4s12xQ" if is_wave64 else "4sI"))
    if b"WAVE" not in source.read(40 if is_wave64 else 12).upper():
        raise struct.error
    while True:
        name, size = head.unpack(source.read(head.size))
        size = max(0, size - head.size * is_wave64)
        if name == b"data":
            break
        chunks[name] = _take(source, size + -size % (8 if is_wave64 else 2))
    if signature == b"RF64":
        (size,) = struct.unpack_from("<Q", chunks.get(b"ds64", b""), 8)
    fields = chunks.get(b"fmt ", b"")
    tag, channels, rate, _, block, bits = struct.unpack_from(f"{order}HHIIHH", fields)
    tag = struct.unpack_from(f"{order}H", fields, 24)[0] if tag == _EXTENSIBLE else tag
    kind, width = {1: "u" if bits == 8 else "i", 3: "f"}.get(tag, ""), -(-bits // 8)
    encoding = _encoding(kind, width, order) if block <= width * channels else None
    if (kind, width, order, block) == ("i", 3, "<", 4 * channels):
        encoding = Encoding("<i4", 1, scale=2**-31, is_padded=True)
    return Layout(encoding, channels, rate, size)


def _take(source: Bytes, count: int) -> bytes:
    """A pipe would have to hold all that a damaged size asks for."""
    if not 0 <= count <= 2**26 or len(content := source.read(count)) < count:
        raise struct.error
    return content[:64]
