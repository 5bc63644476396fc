"""Check SigMF's fields before any is used, so that a message can name the one that is wrong."""

import math
from collections.abc import Callable
from typing import Any


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 2**63 and math.isfinite(value)


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _is_bearing(value: Any) -> bool:
    return isinstance(value, dict) and all(
        _is_number(value.get(key, 0)) for key in ("azimuth", "elevation")
    )


def _is_geometry(value: Any) -> bool:
    def is_point(point: Any) -> bool:
        return isinstance(point, list) and len(point) == 3 and all(map(_is_number, point))

    return _are_objects(value) and all(is_point(x.get("point", [0] * 3)) for x in value)


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


_KINDS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "a number": (
        _is_number,
        "core:frequency spatial:phase_offset spatial:aperture_azimuth spatial:aperture_rotation",
    ),
    "a number of hertz": (lambda x: _is_number(x) and x >= 0, "core:sample_rate"),
    "a whole number": (
        _is_count,
        "core:offset core:sample_start core:sample_count core:global_index core:header_bytes "
        "core:trailing_bytes spatial:channel_index",
    ),
    "a whole number above zero": (lambda x: _is_count(x) and x > 0, "core:num_channels"),
    "text": (lambda x: isinstance(x, str), "core:datatype core:dataset core:datetime"),
    "an azimuth and an elevation": (_is_bearing, "spatial:aperture_bearing"),
    "a list of points [x, y, z]": (_is_geometry, "spatial:element_geometry"),
    "a list of objects": (_are_objects, "captures annotations"),
    "an object": (lambda x: isinstance(x, dict), "global"),
}


def checked_fields(origin: object, fields: Any) -> dict[str, Any]:
    """An object of the metadata, without the fields that are null."""
    if not isinstance(fields, dict):
        raise ValueError(f"{origin} is not SigMF's metadata, which is a JSON object")
    fields = {key: value for key, value in fields.items() if value is not None}
    for kind, (is_right, keys) in _KINDS.items():
        for key in (key for key in keys.split() if key in fields):
            if kind.startswith("a whole") and _is_number(fields[key]) and not fields[key] % 1:
                fields[key] = int(fields[key])
            if not is_right(fields[key]):
                raise ValueError(
                    f"{key} in {origin} is {str(fields[key])[:40]!r}; it must be {kind}"
                )
    return fields


def checked_metadata(origin: object, content: Any) -> dict[str, Any]:
    """A whole ``.sigmf-meta``."""
    meta = checked_fields(origin, content)
    if "core:datatype" not in (fields := checked_fields(origin, meta.get("global", {}))):
        raise ValueError(f"{origin} has no core:datatype in its global object")
    lists = {
        name: [checked_fields(origin, item) for item in meta.get(name, [])]
        for name in ("captures", "annotations")
    }
    return {"global": fields, **lists}
