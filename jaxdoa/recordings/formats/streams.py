"""The formats that can be read as they arrive: raw samples, WAV and Heimdall frames."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdoa.checks import one_of
from jaxdoa.recordings.formats import heimdall
from jaxdoa.recordings.formats.audio import UNSET_SIZES
from jaxdoa.recordings.formats.detection import Request
from jaxdoa.recordings.formats.pipe import Pipe
from jaxdoa.recordings.formats.raw import RAW_FORMATS, Encoding
from jaxdoa.recordings.formats.stored import Stored

NAME = Path("the stream")  # As messages call it.
ENDLESS = 2**60  # Samples.

_MAX_HEADER_BYTES = 2**24  # Of a chunk before a WAV's samples.
_MAX_FRAME_BYTES = 2**28  # Six times the firmware's usual frame. A larger one is damage.
_EXTENSIBLE = 0xFFFE  # The WAV format's tag, where a later field holds the real one.
_WAVE_ENCODINGS = {  # By that tag and the bits in a sample.
    (1, 8): Encoding("u1", 1, 128, 2**-7),
    **{(1, bits): RAW_FORMATS[f"s{bits}"] for bits in (16, 24, 32)},
    (3, 32): RAW_FORMATS["f32"],
    (3, 64): Encoding("<f8", 1),
}
_TRAILERS = (b"LIST", b"id3 ", b"ID3 ", b"cue ", b"PEAK", b"bext", b"iXML", b"JUNK", b"smpl")


class Piece(NamedTuple):
    """Samples that follow one another."""

    samples: np.ndarray  # (channels, T)
    lost: int = 0  # How many are missing just before them.


class Stream:
    """A recording that is still being made."""

    def __init__(self, file: Any) -> None:
        self.pipe = Pipe(file)
        self.pieces: Iterator[Piece] = iter(())

    def open(self, request: Request) -> list[Stored]:
        """Read its header. The `Stored` only describes it: its samples come as ``pieces``."""
        if request.is_planar or request.variable is not None:
            raise ValueError("--planar and --variable have no use with a stream; leave them out")
        if not (head := self.pipe.peek(4)):
            raise ValueError(f"{NAME} is empty")
        if request.raw_format is not None:
            encoding = RAW_FORMATS[one_of("the raw format", request.raw_format, RAW_FORMATS)]
            if head == heimdall.SYNC_WORD or self.pipe.peek(12)[8:] == b"WAVE":
                raise ValueError(f"{NAME} has a header, and so is not raw; leave out --format")
            if request.raw_channels is None:
                raise ValueError(
                    f"{NAME} does not say how many channels it has; give --file-channels"
                )
            self.pieces = _interleaved(self.pipe, encoding, request.raw_channels, None)
            return [_endless(request.raw_channels, encoding.parts == 2)]
        if head in (b"RIFF", b"RF64"):
            encoding, channels, rate, size = _wave_header(self.pipe)
            self.pieces = _interleaved(self.pipe, encoding, channels, size)
            return [_endless(channels, False)._replace(sample_rate=float(rate))]
        if head == heimdall.SYNC_WORD:
            frames = _heimdall_frames(self.pipe)
            if (first := next(frames, None)) is None:
                raise ValueError(f"{NAME} held no frame from antennas that were synchronised")
            self.pieces = _heimdall_pieces(first, frames)
            return [heimdall.described(_endless(first[0].channels, True), first[0])]
        raise ValueError(
            f"{NAME} is neither WAV nor Heimdall frames; for raw samples, give --format "
            f"{', '.join(RAW_FORMATS)}"
        )


def _endless(channels: int, is_complex: bool) -> Stored:
    def read(*_: slice) -> np.ndarray:
        raise ValueError("its samples can only be read as they arrive")

    return Stored((ENDLESS, channels), read, is_complex, sensor_axis=1)


def _interleaved(
    pipe: Pipe, encoding: Encoding, channels: int, size: int | None
) -> Iterator[Piece]:
    """``size`` is the number of bytes that a header has promised."""
    unit = channels * encoding.parts * encoding.width
    while content := pipe.read_available(unit, size):
        if len(content) < unit:
            warnings.warn(
                f"{NAME} ends within a sample; if it was not cut off, check the number of channels "
                "and the format",
                stacklevel=2,
            )
            return
        yield Piece(encoding.decode(content).reshape(-1, channels).T)
        if size is not None and (size := size - len(content)) < unit:
            # A writer that cannot go back to its header may leave the size of its first block.
            following = pipe.peek(size + 5)[size:]
            if len(following) < 4 or following.lstrip(b"\0").startswith(_TRAILERS):
                return
            size = None


def _wave_header(pipe: Pipe) -> tuple[Encoding, int, int, int | None]:
    """The encoding, the channels, the rate, and the bytes of samples if they are known."""
    fields = b"" if pipe.read(12)[8:] == b"WAVE" else None
    while fields is not None and len(head := pipe.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"data" and len(fields) >= 16:
            tag, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", fields)
            tag = int.from_bytes(fields[24:26], "little") if tag == _EXTENSIBLE else tag
            if (tag, bits) not in _WAVE_ENCODINGS or not channels * rate:
                raise ValueError(
                    f"{NAME} is a WAV of format {tag} with {bits} bits and {channels} channels at "
                    f"{rate} Hz; only integers and floats are read as they arrive"
                )
            is_unset = any(size in sizes for sizes in UNSET_SIZES)
            return _WAVE_ENCODINGS[tag, bits], channels, rate, None if is_unset else size
        if size > _MAX_HEADER_BYTES:
            break
        content = pipe.read(size + size % 2)
        fields = content if name == b"fmt " else fields
    raise ValueError(f"{NAME} starts as a WAV does, but its header is damaged or cut off")


def _heimdall_frames(pipe: Pipe) -> Iterator[tuple[heimdall.Header, np.ndarray]]:
    """Those of the antennas, once the receiver has synchronised its channels."""
    while head := pipe.peek(heimdall.HEADER_BYTES):
        if padding := len(head) - len(head.lstrip(b"\0")):
            pipe.read(padding)
            continue
        if not heimdall.SYNC_WORD.startswith(head[:4]):
            raise ValueError(f"{NAME} is damaged: a frame does not start where the last one ended")
        if len(head) < heimdall.HEADER_BYTES:
            break
        header = heimdall.parse_header(NAME, pipe.read(len(head)))
        if header.size > _MAX_FRAME_BYTES:
            raise ValueError(f"{NAME} is damaged: a frame claims {header.size:,} bytes")
        if len(content := pipe.read(header.size)) < header.size:
            break
        if header.size and header.is_from_antennas and header.is_synchronised:
            yield header, header.encoding.decode(content).reshape(header.channels, -1)
        elif header.size:
            warnings.warn("frames of calibration, or not synchronised, were left out", stacklevel=2)
    else:
        return
    warnings.warn(f"{NAME} ends within a frame, which was left out", stacklevel=2)


def _heimdall_pieces(
    first: tuple[heimdall.Header, np.ndarray], later: Iterator[tuple[heimdall.Header, np.ndarray]]
) -> Iterator[Piece]:
    (header, samples), lost = first, 0
    del first  # A frame is tens of megabytes.
    while True:
        if header.overdrive:
            warnings.warn(heimdall.OVERDRIVEN, stacklevel=2)
        yield Piece(samples, lost)
        if (frame := next(later, None)) is None:
            return
        if frame[0].tuning != header.tuning:
            raise ValueError(f"{NAME} has changed its frequency, rate or channels; start again")
        lost = heimdall.lost_between(header, frame[0], header.is_timed and frame[0].is_timed)
        header, samples = frame
