"""The finite range of a density: the user's bounds, and the ends of open bins."""

from __future__ import annotations

import numpy as np

from .._base import inputs
from .._base.axis import start_of_period
from .._splines.arrays import Floats
from .dispersion import dispersion_of_counts
from .heaps import inner_bins, without_heaps
from .tails import HAZARDS, upper_tail

_NARROWEST_BIN = 1e-12  # of its distance from the low end, which is what rounding goes by
_LONGEST_TAIL = 1e9  # over the closed bins: if they hold next to nothing, no family knows where to stop
_WIDEST_RANGE = 1e40  # over the narrowest bin


def closed(
    counts: Floats, edges: Floats, support: tuple[float, float], mean: float | None
) -> tuple[Floats, Floats, list[str]]:
    """The bins cut or padded to the support, with any end that is still open closed by rule, and a note on each."""
    low, high = support
    inside = (edges[1:] > low) & (edges[:-1] < high)
    inputs.require_none(~inside & (counts != 0), "counts", "nonzero, outside support,", "widen support")
    counts, edges = counts[inside], np.clip(np.append(edges[:-1][inside], edges[1:][inside][-1]), low, high)
    if -np.inf < low < edges[0] - _NARROWEST_BIN * abs(low):
        counts, edges = np.append(0, counts), np.append(low, edges)
    if np.inf > high > edges[-1] + _NARROWEST_BIN * abs(high):
        counts, edges = np.append(counts, 0), np.append(edges, high)
    is_open, notes = np.isinf(edges[[0, -1]]), []
    if is_open.any():
        if np.isfinite(edges).sum() < 2:
            raise ValueError("edges has no closed bin to give the open ones a scale: pass support=(low, high)")
        seen = np.maximum(counts, 0)
        if mean is None and _is_rough(seen, edges):  # A tail must go on from the trend, and not from the last heap.
            seen = without_heaps(seen, edges)
        low_end = -_tail_end(seen[::-1], -edges[::-1], np.inf, None if mean is None else -mean)
        ends = low_end, _tail_end(seen, edges, 0.0, mean)
        edges[[0, -1]] = ends
        notes = [
            f"The open {side} bin was closed at {end:.6g}, where the tail that its neighbours show has died out."
            for side, end, open_end in zip(("first", "last"), ends, is_open, strict=True)
            if open_end
        ]
    if np.any(np.diff(edges) < narrowest_widths(edges)):
        raise ValueError("edges has a bin too narrow for its place in the range: merge it, or bin on a log scale")
    return counts, edges, notes


def narrowest_widths(edges: Floats) -> Floats:
    """For each bin, the least width that floating point allows at its place in the range."""
    return np.maximum(_NARROWEST_BIN * (edges[1:] - edges[0]), np.ptp(edges) / _WIDEST_RANGE)


def wrapped(values: Floats, support: tuple[float, float], period: float) -> tuple[Floats, tuple[float, float]]:
    """Values within one period, and its ends. Without a bound it starts at 0, or is centred there for signed data."""
    start = next(end for end in (support[0], support[1] - period, start_of_period(values, period)) if np.isfinite(end))
    if np.isfinite(support).all() and abs(np.ptp(support) / period - 1) > 1e-6:
        raise ValueError(f"support must span exactly period={period:g}: give only its low end, or leave it out")
    return start + (values - start) % period, (start, start + period)


def _is_rough(counts: Floats, edges: Floats) -> bool:
    inner = inner_bins(counts, edges)
    return dispersion_of_counts(counts[inner], np.diff(edges)[inner]) > 1


def _tail_end(counts: Floats, edges: Floats, origin: float, mean: float | None) -> float:
    """The last edge, or for an open bin the end of its tail."""
    if np.isfinite(edges[-1]):
        return float(edges[-1])
    finite = edges[np.isfinite(edges)]
    length = 0.0
    if mean is not None and counts[-1]:  # an exponential tail must be this long, whatever the last bins suggest
        length = (mean * counts.sum() - counts @ np.clip((edges[:-1] + edges[1:]) / 2, *finite[[0, -1]])) / counts[-1]
    if tail := counts[-1] and upper_tail(counts, edges, origin, mean):
        return float(finite[-1] + max(min(tail.offsets[-1], _LONGEST_TAIL * np.ptp(finite)), HAZARDS[-1] * length))
    width = finite[-1] - finite[-2]
    return float(finite[-1] + (HAZARDS[-1] * max(length, width) if counts[-1] else width))
