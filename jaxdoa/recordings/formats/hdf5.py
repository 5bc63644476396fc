"""HDF5 files: plain ones, acoular's, Octave's, and MATLAB's version 7.3.

Complex data is a last axis of two, or a compound of r and i, real and imag, re and im, or I and Q.
"""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxdoa.recordings.formats import matlab
from jaxdoa.recordings.formats.catalogue import Catalogue, Entry, is_setting, unreadable
from jaxdoa.recordings.formats.stored import Stored, check_loadable, optional_library

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_MAX_DEPTH = 32
_MAX_NAMES = 100_000  # Links can give a few objects any number of them.
_MAX_ALIAS_DEPTH = 4  # For that reason, a group's second name is listed only near the root.


def list_hdf5(path: Path, is_matlab: bool) -> Catalogue:
    """The numeric datasets, under every name that links within the file give them."""
    walk = _Walk(path, is_matlab)
    walk.visit("", walk.file, (), is_matlab)
    if walk.depth > _MAX_DEPTH and not walk.catalogue.arrays:
        raise ValueError(f"{path} is nested too deeply: no array is within {_MAX_DEPTH} groups")
    return walk.catalogue


class _Walk:
    """Fills a catalogue. ``above`` holds the ids on the way to an item, so that loops are seen."""

    def __init__(self, path: Path, is_matlab: bool) -> None:
        self.path, self.is_matlab, self.h5py = path, is_matlab, optional_library("h5py", path)
        self.file = self.h5py.File(path, "r")  # Stays open for as long as the recording is kept.
        self.catalogue = Catalogue({}, {})
        self.seen: set[Any] = set()
        self.depth = 0

    def visit(self, name: str, item: Any, above: tuple[Any, ...], by_column: bool) -> None:
        catalogue, h5py = self.catalogue, self.h5py
        self.depth = max(self.depth, len(above))
        if item.id in above or len(above) > _MAX_DEPTH or len(catalogue.arrays) > _MAX_NAMES:
            return
        is_alias, above = item.id in self.seen, (*above, item.id)
        self.seen.add(item.id)
        catalogue.settings.update(
            {f"{name}/{k}": item.attrs[k] for k in item.attrs if is_setting(k)}
        )
        kind = _text(item.attrs.get("MATLAB_class", "double"))
        if kind in matlab.CONTAINERS:
            catalogue.arrays[name] = matlab.object_entry(self.path, name, kind)
        elif "OCTAVE_NEW_FORMAT" in item.attrs and "value" in item:
            self._octave_variable(name, item, above)
        elif isinstance(item, h5py.Group):
            if not is_alias or len(above) < _MAX_ALIAS_DEPTH:
                self._group(name, item, above, by_column)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if h5py.check_ref_dtype(item.dtype) and self.is_matlab:
                self._matlab_cell(name, item, above)
            else:
                self._dataset(name, item, kind, by_column, is_alias)

    def _octave_variable(self, name: str, item: Any, above: tuple[Any, ...]) -> None:
        kind = _text(item["type"][()])
        if "string" in kind and is_setting(name):
            self.catalogue.settings[name] = item["value"][()].astype("u1").tobytes()
        elif not any(word in kind for word in ("string", "bool", "range", "sparse")):
            self.visit(name, item["value"], above, True)

    def _matlab_cell(self, name: str, item: Any, above: tuple[Any, ...]) -> None:
        for number, reference in enumerate(np.ravel(item[()]), 1):
            self.visit(f"{name}/{number}", self.file[reference], above, True)
        matlab.enter_channels(self.catalogue, name, item.size)

    def _dataset(self, name: str, item: Any, kind: str, by_column: bool, is_alias: bool) -> None:
        is_numeric = item.dtype.kind in "iufc" or _complex_parts(item.dtype)
        if is_setting(name) and (item.size == 1 or (kind == "char" and item.size < 99)):
            value = item[()].astype("u1").tobytes() if kind == "char" else item[()]
            unit = _text(item.attrs.get("units", item.attrs.get("unit", "")))
            self.catalogue.settings[name] = f"{_text(value)} {unit}" if unit else value
        elif is_numeric and kind in matlab.NUMBERS and "MATLAB_empty" not in item.attrs:
            opener = functools.partial(_open_dataset, f"{name} in {self.path}", item, by_column)
            shape = item.shape[::-1] if by_column else item.shape
            self.catalogue.arrays[name] = Entry(shape, opener, is_alias)

    def _group(self, name: str, group: Any, above: tuple[Any, ...], by_column: bool) -> None:
        links = {key: group.get(key, getlink=True) for key in group if not key.startswith("#")}
        for key in sorted(links, key=lambda key: not isinstance(links[key], self.h5py.HardLink)):
            # Octave numbers a cell's elements _0, _1, ..., beside a list of its sizes.
            is_element = by_column and "dims" in links and key[1:].isdecimal()
            place = f"{name}/{int(key[1:]) + 1 if is_element else key}".lstrip("/")
            if isinstance(link := links[key], self.h5py.ExternalLink):
                self.catalogue.arrays[place] = unreadable(
                    f"{place} in {self.path} is a link to {link.filename}; open that file instead"
                )
            elif (item := group.get(key)) is not None and item.file == self.file and key != "dims":
                self.visit(place, item, above, by_column)
        if by_column and "dims" in links:
            matlab.enter_channels(self.catalogue, name, len(links) - 1)


def _text(value: Any) -> str:
    value = np.asarray(value).ravel()[0] if np.size(value) == 1 else value
    return value.decode(errors="replace").strip("\0") if isinstance(value, bytes) else str(value)


def _complex_parts(dtype: np.dtype) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in dtype.names or ()}
    return next(((fields[a], fields[b]) for a, b in _PARTS if set(fields) == {a, b}), None)


def _open_dataset(origin: str, dataset: Any, by_column: bool) -> Stored:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{origin} is stored in other files; save it as an ordinary dataset")
    if dataset.chunks:
        check_loadable(f"a chunk of {origin}", dataset.chunks, dataset.dtype.itemsize, "rechunk it")
        chunks = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() == chunks
    else:
        is_whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not is_whole:
        raise ValueError(f"{origin} claims shape {dataset.shape}, but part of it was never written")
    parts = _complex_parts(dataset.dtype)

    def read(*slices: slice) -> np.ndarray:
        values = dataset[slices]
        return values[parts[0]] + 1j * values[parts[1]] if parts else values

    stored = Stored(dataset.shape, read, bool(parts) or dataset.dtype.kind == "c")
    # MATLAB and Octave store their matrices transposed.
    return stored.viewed(range(dataset.ndim)[::-1]) if by_column else stored
