"""Arrays, indexes and times as built-in types, so that a saved file names no library's internals."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

_TAG = "$"


def encode(value: Any) -> Any:
    """Only None, bool, int, float, str, bytes, lists, tuples and dicts come out."""
    if isinstance(value, pd.Index):
        return {_TAG: "index", "names": encode(list(value.names)), **_encode_index(value)}
    if isinstance(value, pd.Timestamp):  # pandas 2 infers no datetime index beyond the range of nanoseconds
        utc = pd.DatetimeIndex(np.array([value.asm8]))
        return {_TAG: "item", "index": encode(utc.tz_localize("UTC").tz_convert(value.tz) if value.tz else utc)}
    if isinstance(value, pd.Timedelta | pd.Period | pd.Interval):
        return {_TAG: "item", "index": encode(pd.Index([value]))}
    if isinstance(value, np.ndarray):
        data = encode(value.ravel().tolist()) if value.dtype == object else value.tobytes()
        return {_TAG: "array", "dtype": value.dtype.str, "shape": value.shape, "data": data}
    if isinstance(value, np.generic):
        return encode(np.asarray(value) if value.dtype.kind in "mM" else value.item())
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(encode, value))
    if isinstance(value, datetime.date):
        return (
            {_TAG: type(value).__name__, "text": value.isoformat()}
            if type(value) in (datetime.date, datetime.datetime)
            else None
        )
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    return None if value is pd.NA else str(value)  # a label of some other type is kept as its text


def decode(value: Any) -> Any:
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
        case "date" | "datetime":
            return getattr(datetime, fields[_TAG]).fromisoformat(fields["text"])
    return fields


def _encode_index(index: pd.Index) -> dict[str, Any]:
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
            "zone": _zone(index),
            "regular": index.freq is not None,
        }
    else:
        fields = {"kind": "values", "values": np.asarray(index), "dtype": str(index.dtype)}
    return encode(fields)


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """The zone's name, or failing that its offset in seconds."""
    if index.tz is None:
        return None
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    return name or index.dropna()[0].utcoffset().total_seconds()


def _decode_index(fields: dict[str, Any]) -> pd.Index:
    match fields["kind"]:
        case "range":
            return pd.RangeIndex(*fields["range"])
        case "multi":
            return pd.MultiIndex(fields["levels"], fields["codes"])
        case "interval":
            return pd.IntervalIndex.from_arrays(fields["left"], fields["right"], fields["closed"])
        case "categorical":
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(fields["codes"], fields["categories"], fields["ordered"])
            )
        case "period":
            return pd.PeriodIndex.from_ordinals(fields["ordinals"], freq=fields["freq"])
        case "datetime":
            index, zone = pd.DatetimeIndex(fields["values"]), fields["zone"]
            if zone is not None:
                zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
                index = index.tz_localize("UTC").tz_convert(zone)
            return pd.DatetimeIndex(index, freq="infer") if fields["regular"] else index
    try:
        return pd.Index(fields["values"], dtype=fields["dtype"], tupleize_cols=False)
    except (TypeError, ImportError):  # a dtype that this pandas lacks
        return pd.Index(fields["values"], tupleize_cols=False)
