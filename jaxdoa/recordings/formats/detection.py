"""Tell a file's format, by its first bytes where it has a signature and else by its suffix."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxdoa.checks import one_of
from jaxdoa.files.text import check_file
from jaxdoa.recordings.formats import (
    audio,
    audio_headers,
    catalogue,
    csv,
    hdf5,
    heimdall,
    matlab,
    numpy,
    raw,
    sac,
    seismic,
    sigmf,
)
from jaxdoa.recordings.formats.naming import shell_order
from jaxdoa.recordings.formats.stored import Stored

_RAW_SUFFIXES = {name: name for name in raw.RAW_FORMATS} | {
    "cfile": "cf32",
    "fc32": "cf32",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 7.3": "mat73",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    **dict.fromkeys((*audio_headers.SIGNATURES, b"fLaC", b"OggS", b"FORM"), "audio"),
    heimdall.SYNC_WORD: "heimdall",
}
_SUFFIXES = {
    **dict.fromkeys(("sigmf", "sigmf-meta", "sigmf-data", "sigmf-collection"), "sigmf"),
    **dict.fromkeys(("mseed", "miniseed", "ms", "seed"), "mseed"),
    "sac": "sac",
    "iqf": "heimdall",
    **dict.fromkeys(("csv", "tsv", "txt"), "csv"),
    **dict.fromkeys(("h5", "hdf5"), "hdf5"),
    **dict.fromkeys(("wav", "flac", "ogg", "aiff", "au"), "audio"),
    "npy": "npy",
    "npz": "npz",
    "mat": "mat",
}
_OTHER_AUDIO = ("mp3", "m4a", "aac", "wma", "webm", "mp4", "caf", "sph")
_CATALOGUES: dict[str, Callable[[Path], catalogue.Catalogue]] = {
    "npz": numpy.list_npz,
    "mat": matlab.list_mat,
    "mat73": lambda path: hdf5.list_hdf5(path, is_matlab=True),
    "hdf5": lambda path: hdf5.list_hdf5(path, is_matlab=False),
}
_SINGLE_ARRAYS = {"npy": numpy.open_npy, "audio": audio.open_audio, "csv": csv.open_csv}


class Request(NamedTuple):
    """What the user said of the files."""

    variable: str | None
    fits: Callable[[tuple[int, ...]], bool]  # Whether a variable's shape suits the array.
    raw_format: str | None = None
    raw_channels: int | None = None
    is_planar: bool = False


@contextlib.contextmanager
def reading(path: Path, *others: Path) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file; users get one, naming the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ValueError) and any(str(x) in str(error) for x in (path, *others)):
            raise
        if isinstance(error, RecursionError):
            raise ValueError(f"{path} is nested too deeply to be read") from None
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        named = f"{path}, or another of the files," if others else path
        raise ValueError(f"{named} is damaged, cut off or of another type: {reason}") from error


def open_files(paths: Sequence[Path], request: Request) -> list[Stored]:
    """An array from each file; or one from all, if they say how they belong together."""
    kinds = [_format_of(path, request.raw_format) for path in paths]
    if request.is_planar and not set(kinds) <= set(raw.RAW_FORMATS):
        raise ValueError(f"--planar is for raw samples, which {paths[0]} is not; leave it out")
    families = {"mseed" if kind == "sac" else kind for kind in kinds}
    if len(families) > 1 or not families & {"sigmf", "mseed", "heimdall"}:
        first, *others = map(_open_alone, paths, kinds, [request] * len(paths))
        return [first._replace(notes=(*first.notes, *shell_order(paths))), *others]
    with reading(*paths):
        if "sigmf" in families:
            return [sigmf.open_sigmf(paths, request.variable)]
        if "mseed" in families:
            return [seismic.open_seismic(paths, kinds, request.variable)]
        _refuse_variable(paths[0], request)
        return [heimdall.open_heimdall(paths)]


def is_seismic(path: Path, raw_format: str | None) -> bool:
    """Whether a file's channels are stations, known by their codes."""
    return _format_of(path, raw_format) in ("mseed", "sac")


def is_raw(path: Path) -> bool:
    """Whether neither its suffix nor its first bytes are those of a format with a header."""
    check_file(path)
    with path.open("rb") as file:
        has_header = file.read(max(map(len, _SIGNATURES))).startswith(tuple(_SIGNATURES))
    return not has_header and path.suffix.lower().lstrip(".") not in _SUFFIXES


def _format_of(path: Path, raw_format: str | None) -> str:
    size, suffix = check_file(path), path.suffix.lower().lstrip(".")
    if raw_format is not None:
        return one_of("the raw format", raw_format, raw.RAW_FORMATS)
    kind = _RAW_SUFFIXES.get(suffix) or _SUFFIXES.get(suffix)
    if kind == "sigmf":
        return kind
    with path.open("rb") as file:
        head = file.read(520)
    kind = next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), kind)
    if kind is None and re.match(
        rb"[\d ]{6}[DRQM][ \0]", head
    ):  # Archives name these by their day.
        kind = "mseed"
    if kind is None and sac.is_sac(head, size):
        kind = "sac"
    if kind is None and (suffix in _OTHER_AUDIO or head.startswith(b"ID3")):
        raise ValueError(f"{path} is audio of a kind that is not read; convert it to WAV or FLAC")
    if kind in (None, "npz") and ".sigmf" in path.suffixes and suffix != "npz":
        raise ValueError(
            f"{path} is a compressed archive, which cannot be read in pieces; unpack it"
        )
    if kind is None:
        raise ValueError(
            f"{path} is of no known format ({', '.join(_SUFFIXES)}); for raw samples, give "
            f"--format {', '.join(raw.RAW_FORMATS)}"
        )
    return kind


def _open_alone(path: Path, kind: str, request: Request) -> Stored:
    with reading(path):
        if kind in _CATALOGUES:
            return catalogue.choose(path, _CATALOGUES[kind](path), request.variable, request.fits)
        if kind not in (*_SINGLE_ARRAYS, *raw.RAW_FORMATS):
            return open_files([path], request)[0]
        _refuse_variable(path, request)
        if kind in raw.RAW_FORMATS:
            return raw.open_raw(path, kind, request.raw_channels, request.is_planar)
        return _SINGLE_ARRAYS[kind](path)


def _refuse_variable(path: Path, request: Request) -> None:
    if request.variable is not None:
        raise ValueError(f"{path} holds one array, which has no name; leave out --variable")
