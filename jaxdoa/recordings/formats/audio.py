"""WAV, FLAC, Ogg and AIFF, through libsndfile, which takes a file's word for its length."""

import contextlib
import io
import struct
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.recordings.formats.stored import Stored

# Writers that cannot go back to the header leave a size of zero, or one near a type's limit.
UNSET_SIZES = (range(1), range(0x7FFF0000, 0x80000001), range(0xFFFF0000, 0x100000000))
_FLAC_TOTAL = slice(21, 26)  # Its last 36 bits count the samples; zero if they were not known.


def open_audio(path: Path) -> Stored:
    """A file that is cut off is refused, and one that was written to a pipe is read to its end."""
    import soundfile

    with path.open("rb") as stream:
        head = stream.read(42)
    # Stays open for as long as the recording is kept.
    if head[:4] == b"fLaC" and not int.from_bytes(head[_FLAC_TOTAL]) % 2**36:
        total = int.from_bytes(head[_FLAC_TOTAL]) + _count_flac(path, head)
        file = soundfile.SoundFile(_Mended(path, 0, head[:21] + total.to_bytes(5)))
    elif (start := _unsized_wave(path, head)) is not None:
        info = soundfile.info(_Mended(path, 0, _with_some_size(path, start)))
        settings = (
            info.samplerate,
            info.channels,
            info.subtype,
            "BIG" if head[3:4] == b"X" else "LITTLE",
        )
        file = soundfile.SoundFile(_Mended(path, start, b""), "r", *settings, "RAW")
    elif head[:4] == b"FORM" and int.from_bytes(head[4:8]) > path.stat().st_size:
        raise ValueError(f"{path} is cut off: its header claims more samples than it holds")
    else:
        file = soundfile.SoundFile(path)
    if not file.frames:
        raise ValueError(f"{path} holds no samples")

    def read(rows: slice, columns: slice) -> np.ndarray:
        wanted = range(file.frames)[rows]
        try:
            file.seek(wanted.start)
            values = file.read(len(wanted), always_2d=True)
        except soundfile.SoundFileError:
            values = np.empty((0, 0))
        if len(values) < len(wanted):
            raise ValueError(f"{path} is cut off or damaged, before sample {wanted.stop:,}")
        return values[:, columns]

    read(slice(-1, None), slice(None))
    note = f"{path} is compressed with loss, which can change its channels' phases and order"
    stored = Stored((file.frames, file.channels), read, False, 1, float(file.samplerate))
    return stored._replace(notes=(note,) * (file.subtype in ("VORBIS", "OPUS")))


def _unsized_wave(path: Path, head: bytes) -> int | None:
    """Where the samples start, if the header does not say how many there are."""
    is_wave64, order = head[:4] == b"riff", ">" if head[:4] == b"RIFX" else "<"
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"riff"):
        return None
    layout, place = ("4s12xQ", 40) if is_wave64 else ("4sI", 12)
    header, end = struct.calcsize(order + layout), path.stat().st_size
    with path.open("rb") as file:
        while place + header <= end:
            file.seek(place)
            name, size = struct.unpack(order + layout, file.read(header))
            size, place = max(0, size - header * is_wave64), place + header
            if name == b"data":
                break
            place += size + -size % (8 if is_wave64 else 2)
        else:
            raise ValueError(f"{path} is cut off before its samples")
    if head[:4] == b"RF64" and head[12:16] == b"ds64":
        (size,) = struct.unpack_from("<Q", head, 28)
    if size and place + size <= end < place + size + 2**24:
        return None
    is_unset = (
        size >= 2**62 if is_wave64 or head[:4] == b"RF64" else any(size in x for x in UNSET_SIZES)
    )
    if is_unset or not size:
        return place
    if place + size > end:
        raise ValueError(f"{path} is cut off: its header claims more samples than it holds")
    return None


def _with_some_size(path: Path, start: int) -> bytes:
    """The header, with sizes that let libsndfile read its format."""
    with path.open("rb") as file:
        header = bytearray(file.read(start))
    if header.startswith((b"RIFF", b"RIFX")):
        header[4:8] = header[-4:] = b"\x7f\x00\x00\x7f"
    return bytes(header)


def _count_flac(path: Path, head: bytes) -> int:
    """The samples before the last frame, and in it, as that frame's header gives them."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**22))
        tail = file.read()
    place = len(tail)
    while (place := tail.rfind(b"\xff\xf8", 0, place)) >= 0:
        frame = tail[place : place + 16].ljust(16, b"\0")
        size_code, rate_code = divmod(frame[2], 16)
        ones = 8 - (~frame[4] & 0xFF).bit_length()  # The frame's number is coded as in UTF-8.
        number, stop = frame[4] & (0x7F >> ones), 4 + max(1, ones)
        for byte in frame[5:stop]:
            number = number << 6 | byte & 0x3F
        size = 192 if size_code == 1 else 144 << size_code if size_code < 6 else 1 << size_code
        if size_code in (6, 7):
            size, stop = (
                int.from_bytes(frame[stop : stop + size_code - 5]) + 1,
                stop + size_code - 5,
            )
        stop += {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
        usual = int.from_bytes(head[10:12])
        if (
            stop < 16
            and size <= usual
            and _crc(frame[:stop], 8, 0x07) == frame[stop]
            and not _crc(tail[place:], 16, 0x8005)
        ):
            return number * usual + size
    raise ValueError(f"{path} is cut off: it does not say how long it is, and has no last frame")


def _crc(content: bytes, bits: int, polynomial: int) -> int:
    remainder = 0
    for byte in content:
        remainder ^= byte << (bits - 8)
        for _ in range(8):
            remainder = (remainder << 1 ^ (polynomial if remainder >> (bits - 1) else 0)) % 2**bits
    return remainder


class _Mended(io.FileIO):
    """A file from ``start`` on, with other first bytes."""

    def __init__(self, path: Path, start: int, head: bytes) -> None:
        super().__init__(path)
        self._start, self._head = start, head
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        # libsndfile calls this, and would only print an exception; it sees that nothing moved.
        with contextlib.suppress(OSError, OverflowError):
            super().seek(offset + self._start * (whence == io.SEEK_SET), whence)
        return self.tell()

    def tell(self) -> int:
        return super().tell() - self._start

    def readinto(self, buffer: Any) -> int:
        mended = self._head[self.tell() :]
        count = super().readinto(buffer) or 0
        buffer[: min(count, len(mended))] = mended[:count]
        return count

    def __del__(self) -> None:
        self.close()
