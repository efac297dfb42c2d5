"""Serialisation of arrays, indexes and times as built-in types, so that a saved file names no library's internals.

A value that is not built in becomes a dict, in which the key "$" says how to decode the other entries.
"""

from __future__ import annotations

import contextlib
import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_TAG = "$"
_BUILT_IN = type(None), bool, int, float, str, bytes
# Values of these types are saved as text, tagged with the name of the type, and are parsed again on loading.
_AS_TEXT: dict[str, Any] = {
    kind.__name__: kind for kind in (datetime.date, datetime.datetime, datetime.time, Decimal, complex)
}
_PANDAS_SCALARS = pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval


def is_kept_exactly(value: Any) -> bool:
    """Whether `encode` and then `decode` give this value back. A value of an unknown type comes back as its text."""
    if type(value) is np.ndarray:
        return value.dtype.kind != "V" and (value.dtype != object or is_kept_exactly(value.ravel().tolist()))
    if type(value) is dict:
        return all(type(key) in _BUILT_IN and key != _TAG for key in value) and is_kept_exactly([*value.values()])
    if type(value) in (list, tuple):
        return all(map(is_kept_exactly, value))
    kinds = *_BUILT_IN, *_AS_TEXT.values(), *_PANDAS_SCALARS, datetime.timedelta
    return type(value) in kinds or isinstance(value, np.number | np.bool_ | np.datetime64)


def encode(value: Any) -> Any:
    """Return ``value`` in a form that holds only None, bool, int, float, str, bytes, lists, tuples and dicts."""
    if isinstance(value, pd.Index):
        return {_TAG: "index", "names": encode(list(value.names)), **_encode_index(value)}
    # A pandas scalar is saved as an index of one item.
    if isinstance(value, pd.Timestamp):
        # The index is built explicitly, because pandas 2 infers no datetime index beyond the range of nanoseconds.
        utc = pd.DatetimeIndex(np.array([value.asm8]))
        return {_TAG: "item", "index": encode(utc.tz_localize("UTC").tz_convert(value.tz) if value.tz else utc)}
    if isinstance(value, pd.Timedelta | pd.Period | pd.Interval):
        return {_TAG: "item", "index": encode(pd.Index([value]))}
    if isinstance(value, np.ndarray):
        data = encode(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return {_TAG: "array", "dtype": value.dtype.str, "shape": value.shape, "data": data}
    if isinstance(value, np.inexact):  # For a long double, ``item()`` would return a long double again.
        return encode(float(value) if value.dtype.kind == "f" else complex(value))
    if isinstance(value, np.generic):
        return encode(np.asarray(value) if value.dtype.kind in "mM" else value.item())
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(encode, value))
    if type(value) is datetime.timedelta:
        return {_TAG: "timedelta", "parts": (value.days, value.seconds, value.microseconds)}
    if type(value) in _AS_TEXT.values():
        return {_TAG: type(value).__name__, "text": str(value)}
    if type(value) in _BUILT_IN:
        return value
    # A label of any other type is saved as its text.
    return None if value is pd.NA or value is pd.NaT else str(value)


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if isinstance(value, list | tuple):
        return type(value)(map(decode, value))
    if not isinstance(value, dict):
        return value
    fields = {key: decode(item) for key, item in value.items()}
    match fields.get(_TAG):
        case "array" if np.dtype(fields["dtype"]) == object:
            return np.fromiter(fields["data"], object, len(fields["data"])).reshape(fields["shape"])
        case "array":
            return np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"]).copy()
        case "index":
            return _decode_index(fields).set_names(fields["names"])
        case "item":
            return fields["index"][0]
        case "timedelta":
            return datetime.timedelta(*fields["parts"])
        case name if name in _AS_TEXT:
            return getattr(_AS_TEXT[name], "fromisoformat", _AS_TEXT[name])(fields["text"])
    return fields


def _encode_index(index: pd.Index) -> dict[str, Any]:
    """Return the encoded fields from which `_decode_index` rebuilds an index, apart from its names."""
    fields: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        fields = {"kind": "range", "range": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.MultiIndex):
        fields = {"kind": "multi", "levels": list(index.levels), "codes": [np.asarray(code) for code in index.codes]}
    elif isinstance(index, pd.IntervalIndex):
        fields = {"kind": "interval", "left": index.left, "right": index.right, "closed": index.closed}
    elif isinstance(index, pd.CategoricalIndex):
        fields = {"kind": "categorical", "categories": index.categories, "codes": index.codes, "ordered": index.ordered}
    elif isinstance(index, pd.PeriodIndex):
        fields = {"kind": "period", "ordinals": index.asi8, "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        fields = {
            "kind": "datetime",
            "values": (index.tz_convert(None) if index.tz else index).to_numpy(),
            "zone": index.tz and (_zone_name(index.tz) or _utc_offset(index)),
            "offset": index.tz and _utc_offset(index),
            "regular": index.freq is not None,
        }
    else:
        values = np.asarray(index) if isinstance(index.dtype, np.dtype) else np.fromiter(index, object, len(index))
        fields = {"kind": "values", "values": values, "dtype": str(index.dtype)}
    return encode(fields)


def _zone_name(zone: datetime.tzinfo) -> str | None:
    """Return the zone's name in a form that pandas reads, or None if it has no name.

    dateutil reveals the name of a zone only through the path of its file.
    """
    if path := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.+)'\)", repr(zone)):
        return f"dateutil/{path[1]}"
    return "tzlocal()" if repr(zone) == "tzlocal()" else getattr(zone, "key", None) or getattr(zone, "zone", None)


def _utc_offset(index: pd.DatetimeIndex) -> float:
    """Return the offset from UTC, in seconds, at the first valid time in the index.

    It stands in for a zone that has no name, or that the loading machine does not know.
    """
    known = index.dropna()
    return (known[0] if len(known) else pd.Timestamp(0, tz=index.tz)).utcoffset().total_seconds()


def _in_zone(index: pd.DatetimeIndex, zone: str | float, offset: float) -> pd.DatetimeIndex:
    """Convert naive UTC times to ``zone``, which is a name or an offset in seconds.

    If this machine does not know the name, the fixed ``offset`` is used instead.
    """
    if isinstance(zone, str):
        with contextlib.suppress(KeyError, ImportError):
            if (converted := index.tz_localize("UTC").tz_convert(zone)).tz:
                return converted
    seconds = offset if isinstance(zone, str) else zone
    return index.tz_localize("UTC").tz_convert(datetime.timezone(datetime.timedelta(seconds=seconds)))


def _decode_index(fields: dict[str, Any]) -> pd.Index:
    match fields["kind"]:
        case "range":
            return pd.RangeIndex(*fields["range"])
        case "multi":
            return pd.MultiIndex(*zip(*map(_merge_equal_labels, fields["levels"], fields["codes"]), strict=True))
        case "interval":
            return pd.IntervalIndex.from_arrays(fields["left"], fields["right"], fields["closed"])
        case "categorical":
            categories, codes = _merge_equal_labels(fields["categories"], fields["codes"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, fields["ordered"]))
        case "period":
            return pd.PeriodIndex.from_ordinals(fields["ordinals"], freq=fields["freq"])
        case "datetime":
            index = pd.DatetimeIndex(fields["values"])
            zone = fields["zone"]
            index = index if zone is None else _in_zone(index, zone, fields.get("offset", 0))
            return pd.DatetimeIndex(index, freq="infer") if fields["regular"] else index
    try:
        return pd.Index(fields["values"], dtype=fields["dtype"], tupleize_cols=False)
    except Exception:
        # The dtype cannot be made from its name, or needs pyarrow. pandas raises several kinds of error for that.
        return pd.Index(fields["values"].tolist(), tupleize_cols=False)


def _merge_equal_labels(labels: pd.Index, codes: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Merge repeated labels, and renumber the ``codes`` that point to them.

    Labels of an unknown type are saved as text, so two that differed may be equal after loading.
    """
    if labels.is_unique:
        return labels, codes
    renumbered, distinct = labels.factorize()
    return distinct, np.where(codes < 0, -1, renumbered[codes])
