"""Histograms as people have them: checked, with warnings about what they are probably not."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base import inputs
from .._splines.arrays import Floats

_FEWEST_TOTALS = 5  # fewer rise steadily by chance too often
_MOSTLY_OPEN = 0.5  # of the counts: the closed bins then need not even show the mode
_LEVELLED = 0.5  # the last step over the largest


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


def differenced(totals: Any, edges: Any, lowest: float) -> tuple[Floats, Floats]:
    """Counts and edges from running totals, one for each edge or for each edge but the first."""
    values, limits = inputs.finite_vector(totals, "counts"), inputs.as_vector(edges, "edges")
    if len(limits) - len(values) not in (0, 1):
        raise ValueError(f"cumulative counts need one edge each, or one more, not {len(limits)} for {len(values)}")
    if len(limits) == len(values):  # as from Prometheus, or from sieves, which are listed coarsest first
        order = np.argsort(limits, kind="stable")
        values, limits = values[order], limits[order]
        start = lowest if np.isfinite(lowest) or limits[0] <= 0 else 0.0
        values, limits = (values, np.append(start, limits)) if values[0] and start < limits[0] else (values, limits)
        if len(values) == len(limits):
            values = values[1:]  # nothing is below the first edge; what is at it goes to the first bin
    counts = np.diff(values, prepend=0)
    cure = "they must count all up to each edge; for what lies above, subtract them from the total"
    inputs.require_none(counts < -1e-12 * np.abs(values).max(), "counts, as running totals,", "falling", cure)
    return np.maximum(counts, 0), limits


def doubts_about(counts: Floats, is_size_needed: bool, may_be_cumulative: bool) -> list[str]:
    """Warnings about values that are probably not what they were passed as."""
    doubts, steps = [], np.diff(counts, prepend=0)
    if is_size_needed and not _are_whole(counts):
        doubts.append(
            f"counts are not whole numbers, and their total of {counts.sum():.6g} was taken for the sample size, on "
            "which the smoothing depends: pass nobs (for sums of weights, their effective number)."
        )
    elif is_size_needed and round(counts.sum()) == 100:
        doubts.append(
            "counts sum to exactly 100. If they are percentages, pass the sample size as nobs; if not, nobs=100."
        )
    # Running totals never fall, and level off. A histogram that levels off is noisy there.
    is_rising = len(counts) >= _FEWEST_TOTALS and steps.min() >= 0 and counts[0] < counts[-1] / 1.2
    if may_be_cumulative and is_rising and steps[-1] < _LEVELLED * steps[1:].max():
        doubts.append("counts never fall, and level off, as running totals do: if they are, pass cumulative=True.")
    return doubts


def doubts_about_open_bins(counts: Floats, edges: Floats) -> list[str]:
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
