"""Histograms as people have them: checked, closed at open ends, or read from other libraries."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._base import inputs
from .._splines.arrays import Floats

_TAIL_LENGTHS = 8  # an exponential tail keeps 0.03% of its mass beyond this many mean lengths
_NARROWEST_BIN = 1e-12


class Plottable(Protocol):
    """A histogram of the UHI protocol."""

    @property
    def axes(self) -> Any: ...

    def values(self) -> Any: ...

    def variances(self) -> Any: ...


def checked(counts: Any, edges: Any) -> tuple[Floats, Floats]:
    values, limits = inputs.as_vector(counts, "counts"), inputs.as_vector(edges, "edges")
    if len(values) == len(limits) + 1:
        raise ValueError("counts has one more value than edges, so they look swapped: pass counts first, then edges")
    if len(values) != len(limits) - 1:
        cure = "these look like bin centres; pass the bins' boundaries" if len(values) == len(limits) else "check both"
        raise ValueError(f"edges must have one more value than counts, not {len(limits)} for {len(values)}: {cure}")
    inputs.require_none(~np.isfinite(values), "counts", "NaN, missing or infinite", "use 0 for an empty bin")
    inputs.require_none(values < 0, "counts", "negative", "for a background-subtracted histogram use NonnegSpline")
    inputs.require_none(np.isnan(limits), "edges", "NaN or missing", "use inf for an open end")
    inputs.require_none(limits[1:] <= limits[:-1], "edges", "unordered or repeated", "they must be strictly increasing")
    if not values.any():
        raise ValueError("counts are all zero: a density needs at least one observation")
    return values, limits


def are_counts(values: Floats, edges: Floats, density: bool) -> bool:
    return not _other_kind(values, edges, density)


def require_sample_size(counts: Floats, edges: Floats, density: bool) -> None:
    """Without ``nobs``, the values must be counts, since the smoothing depends on how many there are."""
    if kind := _other_kind(counts, edges, density):
        also = " and density=True" if kind == "heights" and not density else ""
        raise ValueError(
            f"counts holds {kind}, and the smoothing depends on the sample size: pass nobs{also} "
            "(for weighted counts, their effective number)"
        )


def _other_kind(values: Floats, edges: Floats, density: bool) -> str:
    """What the values plainly are, if not counts."""
    if not density and np.abs(values - np.round(values)).max() < 1e-9 and values.sum() > 0.5:
        return ""
    total, area = float(values.sum()), float(values @ np.diff(edges)) if np.isfinite(edges).all() else np.nan
    if density or abs(area - 1) < 1e-3 < abs(total - 1):
        return "heights"
    return "shares or percentages" if total < 1.5 or abs(total - 100) < 1 else ""


def parse_support(support: Any) -> tuple[float, float]:
    """Infinite where no bound is known."""
    if support is None:
        return -np.inf, np.inf
    bounds = inputs.as_floats(support, "support")
    if bounds.shape != (2,) or bounds[0] >= bounds[1] or bounds[0] == np.inf or bounds[1] == -np.inf:
        raise ValueError(f"support must be (low, high) with low < high, and None for an open end, not {support!r}")
    return float(np.fmax(bounds[0], -np.inf)), float(np.fmin(bounds[1], np.inf))


def closed(
    counts: Floats, edges: Floats, support: tuple[float, float], mean: float | None
) -> tuple[Floats, Floats, list[str]]:
    """The bins cut or padded to the support, with any end that is still open closed by rule, and a note on each."""
    low, high = support
    inside = (edges[1:] > low) & (edges[:-1] < high)
    inputs.require_none(~inside & (counts > 0), "counts", "nonzero, outside support,", "widen support")
    counts, edges = counts[inside], np.clip(np.append(edges[:-1][inside], edges[1:][inside][-1]), low, high)
    if -np.inf < low < edges[0] - _NARROWEST_BIN * abs(low):
        counts, edges = np.append(0, counts), np.append(low, edges)
    if np.inf > high > edges[-1] + _NARROWEST_BIN * abs(high):
        counts, edges = np.append(counts, 0), np.append(edges, high)
    is_open, notes = np.isinf(edges[[0, -1]]), []
    if is_open.any():
        if np.isfinite(edges).sum() < 2:
            raise ValueError("edges has no closed bin to give the open ones a scale: pass support=(low, high)")
        ends = -_tail_end(counts[::-1], -edges[::-1], None if mean is None else -mean), _tail_end(counts, edges, mean)
        edges[[0, -1]] = ends
        rule = f"{_TAIL_LENGTHS} times its estimated mean length; pass support to set this"
        notes = [
            f"The open {side} bin was closed at {end:.6g}, {rule}."
            for side, end, open_end in zip(("first", "last"), ends, is_open, strict=True)
            if open_end
        ]
    if np.diff(edges).min() < _NARROWEST_BIN * (edges[-1] - edges[0]):
        raise ValueError(
            f"edges has a bin narrower than {_NARROWEST_BIN:g} of the range: merge it, or bin on a log scale"
        )
    return counts, edges, notes


def _tail_end(counts: Floats, edges: Floats, mean: float | None) -> float:
    """The last edge, or for an open bin the end of a tail that falls as it did across the last closed bins."""
    if np.isfinite(edges[-1]):
        return float(edges[-1])
    finite = edges[np.isfinite(edges)]
    start, span = finite[-1], finite[-1] - finite[0]
    if not counts[-1]:
        return float(2 * start - finite[-2])
    beyond = np.cumsum(counts[::-1])[::-1][np.isfinite(edges[:-1])]
    back = max(int(np.searchsorted(-beyond, -1.5 * counts[-1])) - 1, 0)  # far enough back to see a fall
    fall = np.log(beyond[back] / counts[-1])
    length = (start - finite[back]) / max(fall, 0.5 * (start - finite[back]) / span)
    if mean is not None:
        centres = np.clip((edges[:-1] + edges[1:]) / 2, finite[0], start)
        length = max(length, (mean * counts.sum() - counts @ centres) / counts[-1])
    return float(start + _TAIL_LENGTHS * length)


def read(histogram: Any, nobs: float | None) -> tuple[Any, Floats, float | None]:
    """The counts, the edges, and ``nobs`` or else the effective sample size of sums of weights."""
    if isinstance(histogram, pd.Series):
        return (*_read_series(histogram), nobs)
    if not all(hasattr(histogram, name) for name in ("axes", "values", "variances")):
        raise ValueError(
            f"histogram must be a UHI histogram or a Series with an IntervalIndex, not {type(histogram).__name__}: "
            "for arrays call NonnegSplineDensity(counts, edges)"
        )
    if len(histogram.axes) != 1:
        raise ValueError(f"histogram has {len(histogram.axes)} axes: project it onto one, or slice it and use fit_many")
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise ValueError("histogram is a profile of means, not of counts: smooth it with NonnegSpline")
    bins = np.array(list(histogram.axes[0]))
    if bins.ndim == 2:
        edges = np.append(bins[:, 0], bins[-1, 1])
    elif bins.dtype.kind == "i" and np.all(np.diff(bins) == 1):
        edges = np.append(bins, bins[-1] + 1) - 0.5
    else:
        raise ValueError("histogram has a category axis: a density needs numeric bins")
    values, variances = np.asarray(histogram.values(), float), histogram.variances()
    if nobs is None and variances is None:
        raise ValueError(
            "histogram was weighted or scaled without variances: pass nobs, or fill it with Weight storage"
        )
    if nobs is None and np.any(variances) and values.sum() > 0 and not np.array_equal(variances, values):
        nobs = float(values.sum() ** 2 / np.sum(variances))
    return values, edges, nobs


def _read_series(series: pd.Series) -> tuple[pd.Series, Floats]:
    if pd.api.types.infer_dtype(np.asarray(series.index), skipna=False) != "interval":
        raise ValueError("histogram must be indexed by intervals, as pd.cut(sample, bins).value_counts() is")
    intervals = pd.IntervalIndex(list(series.index), name=series.index.name)
    left, right = (inputs.as_vector(side, "the index of histogram") for side in (intervals.left, intervals.right))
    order = np.argsort(left)
    left, right = left[order], right[order]
    if not np.allclose(left[1:], right[:-1], rtol=1e-12, atol=0):
        raise ValueError("the intervals of histogram overlap or leave gaps: make them meet, with 0 in empty bins")
    return series.iloc[order].set_axis(intervals[order]), np.append(left, right[-1])
