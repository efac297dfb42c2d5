"""Histograms as people have them: checked, and closed to a finite support."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base import inputs
from ..._base.axis import start_of_period
from ..._splines.arrays import Floats
from ..heaps import dispersion_of_counts, inner_bins, without_heaps
from ..tails import HAZARDS, upper_tail

_FEWEST_TOTALS = 5  # fewer rise steadily by chance too often
_MOSTLY_OPEN = 0.5  # of the counts: the closed bins then need not even show the mode
_LARGEST_DIP = 2  # Running totals may fall by so many counts.
_NEARLY_ALL = 0.995  # Running shares that end above this reach the whole, but for rounding.
_LEVELLED = 0.5  # the last step over the largest

_NARROWEST_BIN = 1e-12  # of its distance from the low end, which is what rounding goes by
_LONGEST_TAIL = 1e9  # over the closed bins: if they hold next to nothing, no family knows where to stop
_WIDEST_RANGE = 1e40  # over the narrowest bin


def checked(counts: Any, edges: Any, may_be_negative: bool) -> tuple[Floats, Floats]:
    values, limits = inputs.as_vector(counts, "counts"), inputs.as_vector(edges, "edges")
    if len(values) == len(limits) + 1:
        raise ValueError("counts has one more value than edges, so they look swapped: pass counts first, then edges")
    if len(values) != len(limits) - 1:
        cure = "check both"
        if len(values) == len(limits):
            cure = "for bin centres, pass the bins' boundaries; for running totals, pass cumulative=True"
        raise ValueError(f"edges must have one more value than counts, not {len(limits)} for {len(values)}: {cure}")
    inputs.require_none(~np.isfinite(values), "counts", "NaN, missing or infinite", "use 0 for an empty bin")
    if not may_be_negative:
        inputs.require_none(values < 0, "counts", "negative", "for sums of signed weights, pass loss='squares'")
    inputs.require_none(np.isnan(limits), "edges", "NaN or missing", "use inf for an open end")
    inputs.require_none(limits[1:] <= limits[:-1], "edges", "unordered or repeated", "they must be strictly increasing")
    if not values.any():
        raise ValueError("counts are all zero: a density needs at least one observation")
    if values.sum() <= 0:
        raise ValueError("counts has negative values that outweigh the others: smooth them with NonnegSpline")
    return values, limits


class Differenced(NamedTuple):
    counts: Floats
    edges: Floats
    atoms: Floats  # This holds a row of the value and the count, if something lies exactly on the lowest bound.
    notes: list[str]
    warnings: list[str]  # These are given as warnings too.


def differenced(totals: Any, edges: Any, lowest: float, nobs: float | None) -> Differenced:
    """Counts and edges from running totals, one for each edge or for each edge but the first."""
    values, limits = inputs.finite_vector(totals, "counts"), inputs.as_vector(edges, "edges")
    if len(limits) - len(values) not in (0, 1):
        raise ValueError(f"cumulative counts need one edge each, or one more, not {len(limits)} for {len(values)}")
    has_first_edge = len(limits) == len(values)
    if has_first_edge:  # Prometheus lists them in any order, and sieves come coarsest first.
        order = np.argsort(limits, kind="stable")
        values, limits = values[order], limits[order]
    values, notes = _without_dips(values, nobs)
    counts, atoms = np.diff(values, prepend=0), np.zeros((0, 2))
    if has_first_edge:
        start = lowest if np.isfinite(lowest) or limits[0] < 0 else 0.0
        if counts[0] and start < limits[0]:
            limits = np.append(start, limits)
        else:  # Nothing can lie below the first edge, so what it counts lies exactly on it.
            atoms, counts = np.array([[limits[0], counts[0]]]) if counts[0] else atoms, counts[1:]
    if len(atoms) and not counts.any():
        raise ValueError(f"counts puts every observation exactly at {atoms[0, 0]:g}, so there is no density to fit")
    warnings, whole = [], 1.0 if values[-1] <= 1 else 100.0
    are_shares = nobs is not None and abs(values[-1] - nobs) > 0.5
    if are_shares and values[-1] < _NEARLY_ALL * whole and np.isfinite(limits[-1]):
        warnings.append(
            f"counts, as running totals, stop at {values[-1]:g} of {whole:g}, and the last was taken for the whole. "
            f"If the rest lies above {limits[-1]:g}, add a total of {whole:g} at the edge inf."
        )
    return Differenced(counts, limits, atoms, notes, warnings)


def _without_dips(totals: Floats, nobs: float | None) -> tuple[Floats, list[str]]:
    """Buckets that are read one by one, while requests still come in, can fall by a count or two."""
    levelled = np.maximum.accumulate(np.maximum(totals, 0))
    dips, rounding = levelled - totals, 1e-12 * np.abs(totals).max()
    are_counts = _are_whole(totals) and totals.min() >= 0 and totals.max() > (100 if nobs else 10 * _LARGEST_DIP)
    cure = "they must count all up to each edge; for what lies above, subtract them from the total"
    inputs.require_none(
        dips > (_LARGEST_DIP if are_counts else rounding), "counts, as running totals,", "falling", cure
    )
    if dips.max() <= rounding:
        return levelled, []
    return levelled, [f"The running totals dip by up to {dips.max():g}, as in a scrape in progress, and were levelled."]


def warnings_about(counts: Floats, is_size_needed: bool, may_be_cumulative: bool) -> list[str]:
    """Warnings about values that are probably not what they were passed as."""
    warnings, steps = [], np.diff(counts, prepend=0)
    if is_size_needed and not _are_whole(counts):
        warnings.append(
            f"counts are not whole numbers, and their total of {counts.sum():.6g} was taken for the sample size, on "
            "which the smoothing depends: pass nobs (for sums of weights, their effective number)."
        )
    elif is_size_needed and round(counts.sum()) == 100:
        warnings.append(
            "counts sum to exactly 100. If they are percentages, pass the sample size as nobs; if not, nobs=100."
        )
    # Running totals never fall, and level off. A histogram that levels off is noisy there.
    is_rising = len(counts) >= _FEWEST_TOTALS and steps.min() >= 0 and counts[0] < counts[-1] / 1.2
    if may_be_cumulative and is_rising and steps[-1] < _LEVELLED * steps[1:].max():
        warnings.append("counts never fall, and level off, as running totals do: if they are, pass cumulative=True.")
    return warnings


def warnings_about_open_bins(counts: Floats, edges: Floats) -> list[str]:
    """A warning where the fit is mostly a guess at a tail."""
    share = counts[np.isinf(np.diff(edges))].sum() / counts.sum()
    if not share > _MOSTLY_OPEN:
        return []
    return [
        f"{share:.0%} of the counts are in an open bin, so most of the density is extrapolated, and may lie outside "
        "its intervals: pass mean if you know it, or find a table that goes further."
    ]


def _are_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.round(values)).max() < 1e-9)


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
    if not density and _are_whole(values) and values.sum() > 0.5:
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
