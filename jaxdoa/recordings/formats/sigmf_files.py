"""Find the recordings of SigMF: in pairs of files, in a collection, or in an archive."""

import json
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from jaxdoa.files.text import MAX_TEXT_BYTES, check_file, read_text
from jaxdoa.recordings.formats.sigmf_fields import checked_fields, checked_metadata

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"


class Member(NamedTuple):
    """One recording: its metadata, and the bytes of a file that are its dataset."""

    name: str
    meta: dict[str, Any]
    path: Path
    extent: range


def find_members(
    paths: Sequence[Path], variable: str | None
) -> tuple[list[Member], dict[str, Any]]:
    """The recordings that make up the array, and the fields of their collection if there is one."""
    if len(paths) > 1:
        return [member for path in paths for member in find_members([path], variable)[0]], {}
    (path,) = paths
    if path.suffix.lower() == ".sigmf":
        return _in_archive(path, variable)
    if variable is not None:
        raise ValueError(f"{path} is not an archive of several recordings; leave out --variable")
    if path.suffix.lower() == _COLLECTION:
        return _collected(path, _parsed(path), lambda name: _on_disk(path.parent / (name + _META)))
    return [_on_disk(path.with_suffix(_META))], {}


def _parsed(path: Path) -> Any:
    return json.loads(read_text(path))


def _dataset_name(name: str, meta: dict[str, Any]) -> str:
    # The specification allows a name alone, in the metadata's own folder.
    return PurePosixPath(meta["global"].get("core:dataset") or name + _DATA).name


def _on_disk(path: Path) -> Member:
    meta = checked_metadata(path, _parsed(path))
    data = path.with_name(_dataset_name(path.stem, meta))
    if not data.exists():
        raise ValueError(f"{path} has no samples beside it; {data.name} is missing")
    return Member(path.stem, meta, data, range(check_file(data)))


def _collected(
    path: Path, content: dict[str, Any], find: Callable[[str], Member]
) -> tuple[list[Member], dict[str, Any]]:
    fields = checked_fields(path, content["collection"])
    names = [x["name"] if isinstance(x, dict) else x[0] for x in fields.get("core:streams", [])]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{path} must list each of its recordings once, in core:streams")
    return [find(name.removesuffix(_META)) for name in names], fields


def _in_archive(path: Path, variable: str | None) -> tuple[list[Member], dict[str, Any]]:
    try:
        archive = tarfile.open(path, "r:")  # noqa: SIM115
    except tarfile.ReadError:
        raise ValueError(f"{path} is not a tar archive, or is compressed; unpack it") from None
    with archive:
        files = {PurePosixPath(x.name): x for x in archive if x.isfile() and not x.issparse()}
        files = {name: x for name, x in files.items() if not name.name.startswith("._")}

        def parsed(name: PurePosixPath) -> dict[str, Any]:
            stream = archive.extractfile(files[name])
            return json.loads(stream.read(MAX_TEXT_BYTES) if stream else b"")

        metas = [name for name in files if name.suffix == _META]

        def find(wanted: str) -> Member:
            names = [x for x in metas if wanted in (x.stem, str(x.with_suffix("")))]
            if len(names) != 1:
                held = ", ".join(str(name.with_suffix("")) for name in metas) or "no recording"
                raise ValueError(f"{path} has no one recording {wanted!r}; it holds {held}")
            meta = checked_metadata(f"{names[0]} in {path}", parsed(names[0]))
            data = files.get(names[0].with_name(_dataset_name(names[0].stem, meta)))
            if data is None or data.offset_data + data.size > path.stat().st_size:
                raise ValueError(f"{path} is cut off, or lacks the samples of {wanted}")
            return Member(wanted, meta, path, range(data.offset_data, data.offset_data + data.size))

        collections = {name.stem: name for name in files if name.suffix == _COLLECTION}
        choices = list(collections) or [name.stem for name in metas]
        if variable is None and len(choices) != 1:
            cure = "; choose with --variable" if choices else ""
            raise ValueError(f"{path} holds {', '.join(choices) or 'no recording'}{cure}")
        if (chosen := variable or choices[0]) in collections:
            return _collected(path, parsed(collections[chosen]), find)
        return [find(chosen)], {}
