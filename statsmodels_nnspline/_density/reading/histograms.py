"""Validation of a histogram's counts and edges, and the closing of its open bins.

The functions here refuse impossible input, turn running totals into counts, and warn about values that are probably not
counts. They also fit the bins to the support, so that the model sees counts between finite edges.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import inputs
from ..._base.axis import Clock, format_place, start_of_period
from ..._splines.arrays import Floats
from ..dispersion.heaps import without_heaps
from ..dispersion.scatter import dispersion_of_counts
from ..tails import HAZARDS, upper_tail

_FEWEST_TOTALS = 5  # It takes this many counts to suspect running totals, since fewer often rise steadily by chance.
_LEVELLING_RATIO = 0.5  # Rising counts level off if their last step is under this share of their largest.
_LARGEST_DIP = 2  # Running totals may fall by this many counts.
_NEARLY_ALL = 0.995  # Running shares that end above this reach the whole, apart from rounding.
_MOSTLY_OPEN = 0.5  # With over this share of the counts in open bins, the closed bins need not even show the mode.

# A bin's width must be at least this share of its distance from the low end, since rounding error grows with that
# distance.
_NARROWEST_BIN = 1e-12
_WIDEST_RANGE = 1e40  # The whole range may be at most this many times as wide as the narrowest bin.
# A fitted tail is cut at this many times the range of the closed bins. If those hold almost nothing, no family of tails
# can tell where to stop.
_LONGEST_TAIL = 1e9


@dataclass(frozen=True, eq=False)
class Binned:
    """Any input, sorted into bins and atoms. The fields mean what they do in `DensityObservations`."""

    counts: Floats
    edges: Floats
    atoms: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    notes: list[str] = field(default_factory=list)  # The notes appear in the summary.
    warnings: list[str] = field(default_factory=list)  # The warnings appear in the summary, and are also issued.
    dispersions: Floats | None = None
    sample: Any = None  # Only a sample has this array.
    intervals: dict[str, Floats] | None = None
    are_edges_quantiles: bool = False
    # True for a sample on a grid with an atom at zero, whose values lie so few steps above it that spreading them over
    # their cells would move their mean.
    are_small_counts: bool = False


def checked(counts: Any, edges: Any, may_be_negative: bool) -> tuple[Floats, Floats]:
    """Return the counts and edges as arrays of floats, or raise a ValueError if they do not form a histogram."""
    values = inputs.as_vector(counts, "counts")
    limits = inputs.as_vector(edges, "edges")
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


def checked_variances(variances: Any, counts: Floats) -> Floats:
    """Return the variances as an array of floats, or raise a ValueError if they cannot be those of the ``counts``."""
    values = inputs.finite_vector(variances, "variances", "use 0 for an empty bin")
    inputs.require_same_length(counts=counts, variances=values)
    inputs.require_none(values < 0, "variances", "negative", "pass each bin's sum of squared weights")
    cure = "only an empty bin can have no variance; sum the squared weights by np.bincount, which loses no small ones"
    inputs.require_none((values == 0) & (counts != 0), "variances", "zero", cure)
    return values


def effective_size(sums: Floats, variances: Floats) -> float:
    """Return Kish's effective sample size for sums of weights, (sum of w)^2 / (sum of w^2). It must be at least 1."""
    size = float(sums.sum() ** 2 / variances.sum())
    if not 1 - 1e-9 <= size < np.inf:
        raise ValueError(
            f"variances make the counts worth {size:.3g} observations: they must be in the units of the counts, squared"
        )
    return max(size, 1.0)


def from_running_totals(totals: Any, edges: Any, lowest: float, nobs: float | None, clock: Clock | None) -> Binned:
    """Turn running totals into counts and edges.

    There is one total for each edge, or for each edge but the first. ``lowest`` is the lower bound of the support, or
    -inf if that is unknown.
    """
    values = inputs.finite_vector(totals, "counts")
    limits = inputs.as_vector(edges, "edges")
    if len(limits) - len(values) not in (0, 1):
        raise ValueError(f"cumulative counts need one edge each, or one more, not {len(limits)} for {len(values)}")
    has_total_at_first_edge = len(limits) == len(values)
    if has_total_at_first_edge:  # Prometheus lists its buckets in any order, and sieves come coarsest first.
        order = np.argsort(limits, kind="stable")
        values = values[order]
        limits = limits[order]
    values, notes = _without_dips(values, nobs)
    counts = np.diff(values, prepend=0)
    atoms = np.zeros((0, 2))
    if has_total_at_first_edge:
        # The first total needs a bin below the first edge. Without a known bound, that bin starts at 0, or is open if
        # the first edge is negative.
        start = lowest if np.isfinite(lowest) or limits[0] < 0 else 0.0
        if counts[0] and start < limits[0]:
            limits = np.append(start, limits)
        else:  # Nothing can lie below the first edge, so any total there is an atom on that edge.
            atoms = np.array([[limits[0], counts[0]]]) if counts[0] else atoms
            counts = counts[1:]
    if len(atoms) and not counts.any():
        place = format_place(atoms[0, 0], clock)
        raise ValueError(f"counts puts every observation exactly at {place}, so there is no density to fit")

    # Totals that do not end at nobs are shares or percentages, and should end at 1 or 100.
    warnings = []
    whole = 1.0 if values[-1] <= 1 else 100.0
    are_shares = nobs is not None and abs(values[-1] - nobs) > 0.5
    if are_shares and values[-1] < _NEARLY_ALL * whole and np.isfinite(limits[-1]):
        warnings.append(
            f"counts, as running totals, stop at {values[-1]:g} of {whole:g}, and the last was taken for the whole. "
            f"If the rest lies above {format_place(limits[-1], clock)}, add a total of {whole:g} at the edge inf."
        )
    return Binned(counts, limits, atoms, notes, warnings)


def _without_dips(totals: Floats, nobs: float | None) -> tuple[Floats, list[str]]:
    """Return the running totals with small dips levelled, and a note if there were any. Larger dips are refused.

    Totals can fall by a count or two if a monitoring system reads its buckets one by one while requests still come in.
    Totals that are small, not whole, or possibly percentages may fall only by rounding error.
    """
    levelled = np.maximum.accumulate(np.maximum(totals, 0))
    dips = levelled - totals
    rounding = 1e-12 * np.abs(totals).max()
    are_counts = _are_whole(totals) and totals.min() >= 0 and totals.max() > (100 if nobs else 10 * _LARGEST_DIP)
    cure = "they must count all up to each edge; for what lies above, subtract them from the total"
    inputs.require_none(
        dips > (_LARGEST_DIP if are_counts else rounding), "counts, as running totals,", "falling", cure
    )
    if dips.max() <= rounding:
        return levelled, []
    return levelled, [f"The running totals dip by up to {dips.max():g}, as in a scrape in progress, and were levelled."]


def warnings_about_counts(counts: Floats, is_size_needed: bool, may_be_cumulative: bool) -> list[str]:
    """Return warnings about counts that may really be sums of weights, percentages or running totals.

    ``is_size_needed`` says that the fit will take the sum of the counts for the sample size.
    """
    warnings = []
    steps = np.diff(counts, prepend=0)
    if is_size_needed and not _are_whole(counts):
        warnings.append(
            f"counts are not whole numbers, and their total of {counts.sum():.6g} was taken for the sample size, on "
            "which the smoothing depends: pass nobs (for sums of weights, their effective number)."
        )
    elif is_size_needed and round(counts.sum()) == 100:
        warnings.append(
            "counts sum to exactly 100. If they are percentages, pass the sample size as nobs; if not, nobs=100."
        )
    # Running totals level off without ever falling. A true histogram that levels off would fall somewhere by chance.
    is_rising = len(counts) >= _FEWEST_TOTALS and steps.min() >= 0 and counts[0] < counts[-1] / 1.2
    if may_be_cumulative and is_rising and steps[-1] < _LEVELLING_RATIO * steps[1:].max():
        warnings.append("counts never fall, and level off, as running totals do: if they are, pass cumulative=True.")
    return warnings


def warnings_about_open_bins(counts: Floats, edges: Floats) -> list[str]:
    """Return a warning if so much lies in open bins that the fit is mostly an extrapolated tail."""
    share = counts[np.isinf(np.diff(edges))].sum() / counts.sum()
    if not share > _MOSTLY_OPEN:
        return []
    return [
        f"{share:.0%} of the counts are in an open bin, so most of the density is extrapolated, and may lie outside "
        "its intervals: pass mean if you know it, or use data that go further."
    ]


def _are_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.round(values)).max() < 1e-9)


def require_sample_size(counts: Floats, edges: Floats, density: bool) -> None:
    """Raise a ValueError that asks for ``nobs``, unless the values can be counts.

    The smoothing depends on the sample size, which heights, shares and percentages do not reveal.
    """
    if kind := kind_unless_counts(counts, edges, density):
        also = " and density=True" if kind == "heights" and not density else ""
        raise ValueError(
            f"counts holds {kind}, and the smoothing depends on the sample size: pass nobs{also} "
            "(for weighted counts, their effective number)"
        )


def kind_unless_counts(values: Floats, edges: Floats, density: bool) -> str:
    """Return "heights" or "shares or percentages" if the values plainly are such, and otherwise an empty string."""
    if not density and _are_whole(values) and values.sum() > 0.5:
        return ""
    total = float(values.sum())
    area = float(values @ np.diff(edges)) if np.isfinite(edges).all() else np.nan
    if density or abs(area - 1) < 1e-3 < abs(total - 1):  # Heights integrate to 1, whereas shares sum to 1.
        return "heights"
    return "shares or percentages" if total < 1.5 or abs(total - 100) < 1 else ""


def parse_support(support: Any) -> tuple[float, float]:
    """Return the user's ``support`` as two floats, which are infinite where no bound is known."""
    if support is None:
        return -np.inf, np.inf
    bounds = inputs.as_floats(support, "support")
    if bounds.shape != (2,) or bounds[0] >= bounds[1] or bounds[0] == np.inf or bounds[1] == -np.inf:
        raise ValueError(f"support must be (low, high) with low < high, and None for an open end, not {support!r}")
    return float(np.fmax(bounds[0], -np.inf)), float(np.fmin(bounds[1], np.inf))


def mean_outside(atoms: Floats, mean: float | None, counts: Floats) -> float | None:
    """Return the mean that the ``counts`` must have, if together with the ``atoms`` they have this ``mean``."""
    return None if mean is None else mean + float((mean - atoms[:, 0]) @ atoms[:, 1] / counts.sum())


def within_support(
    masses: Floats, edges: Floats, support: tuple[float, float], nobs: float | None
) -> tuple[Floats, Floats]:
    """Return the counts, scaled to sum to any ``nobs``, and the edges of the bins within the support.

    Bins are trimmed to a known bound, or an empty bin is added to reach it.
    """
    low, high = support
    counts = masses if nobs is None else masses / masses.sum() * nobs
    inside = (edges[1:] > low) & (edges[:-1] < high)
    inputs.require_none(~inside & (counts != 0), "counts", "nonzero, outside support,", "widen support")
    counts = counts[inside]
    edges = np.clip(np.append(edges[:-1][inside], edges[1:][inside][-1]), low, high)
    if -np.inf < low < edges[0] - _NARROWEST_BIN * abs(low):
        counts = np.append(0, counts)
        edges = np.append(low, edges)
    if np.inf > high > edges[-1] + _NARROWEST_BIN * abs(high):
        counts = np.append(counts, 0)
        edges = np.append(edges, high)
    return counts, edges


def closed_edges(counts: Floats, edges: Floats, mean: float | None, dispersions: Floats) -> Floats:
    """Return the edges with each open bin closed where its extrapolated tail ends."""
    if np.isinf(edges).any():
        if np.isfinite(edges).sum() < 2:
            raise ValueError("edges has no closed bin to give the open ones a scale: pass support=(low, high)")
        counts = np.maximum(counts, 0)
        # A tail must continue the trend, and not the last heap.
        if mean is None and dispersion_of_counts(counts, edges, dispersions) > 1:
            counts = without_heaps(counts / dispersions, edges) * dispersions
        # The lower tail is the upper tail of the mirrored histogram.
        low = -_tail_end(counts[::-1] / dispersions[0], -edges[::-1], np.inf, None if mean is None else -mean)
        edges = np.r_[low, edges[1:-1], _tail_end(counts / dispersions[-1], edges, 0.0, mean)]
    if np.any(np.diff(edges) < narrowest_widths(edges)):
        raise ValueError("edges has a bin too narrow for its place in the range: merge it, or bin on a log scale")
    return edges


def note_on_tail(counts: Floats, edges: Floats, end: int, mean: float | None, clock: Clock | None) -> str:
    """Say what the tail rests on, in the open bin at this ``end``, which is 0 or -1. The ``edges`` are closed."""
    side, inner = ("Above", -2) if end else ("Below", 1)
    length = float(np.ptp(edges))
    start, stop = (format_place(edges[each], clock, length) for each in (inner, end))
    note = f"{side} {start} the density is an extrapolated tail, which was closed at {stop}."
    if counts[end] <= 0:
        return note
    if mean is not None:
        # The values in each closed bin are taken to lie at its middle.
        elsewhere = np.delete(counts * (edges[1:] + edges[:-1]) / 2, end).sum()
        implied = (mean * counts.sum() - elsewhere) / counts[end]
        if (implied - edges[inner]) * (1 if end else -1) > 0:
            note += f" To give the known mean, its values must average about {format_place(implied, clock, length)}."
    elif not counts[inner]:
        note += " The bin beside it is empty, so that tail and its intervals are only a guess: pass mean or support."
    return note


def narrowest_widths(edges: Floats) -> Floats:
    """Return, for each bin, the least width that floating point allows at its place in the range."""
    return np.maximum(_NARROWEST_BIN * (edges[1:] - edges[0]), np.ptp(edges) / _WIDEST_RANGE)


def wrapped(values: Floats, support: tuple[float, float], period: float) -> tuple[Floats, tuple[float, float]]:
    """Return the values wrapped into one period, and the two ends of that period.

    A known bound of ``support`` fixes the period. Without one, the period starts at 0, or is centred on 0 for signed
    data.
    """
    start = next(end for end in (support[0], support[1] - period, start_of_period(values, period)) if np.isfinite(end))
    if np.isfinite(support).all() and abs(np.ptp(support) / period - 1) > 1e-6:
        raise ValueError(f"support must span exactly period={period:g}: give only its low end, or leave it out")
    return start + (values - start) % period, (start, start + period)


def _tail_end(counts: Floats, edges: Floats, origin: float, mean: float | None) -> float:
    """Return the last edge if it is finite, and otherwise the place where the tail in the open last bin ends.

    ``origin`` and ``mean`` are as in `upper_tail`.
    """
    if np.isfinite(edges[-1]):
        return float(edges[-1])
    finite = edges[np.isfinite(edges)]

    # A known mean implies a mean distance into the open bin, if the other counts lie at their bins' centres. The tail
    # is at least as long as an exponential one with that mean, whatever the last bins suggest.
    mean_offset = 0.0
    if mean is not None and counts[-1]:
        centres = np.clip((edges[:-1] + edges[1:]) / 2, *finite[[0, -1]])  # An open bin is put at its finite edge.
        mean_offset = (mean * counts.sum() - counts @ centres) / counts[-1]
    if tail := counts[-1] and upper_tail(counts, edges, origin, mean):
        fitted_length = min(tail.offsets[-1], _LONGEST_TAIL * np.ptp(finite))
        return float(finite[-1] + max(fitted_length, HAZARDS[-1] * mean_offset))

    # Without a fitted tail, an occupied bin gets an exponential one whose mean is at least its neighbour's width.
    # An empty bin just gets that width.
    width = finite[-1] - finite[-2]
    return float(finite[-1] + (HAZARDS[-1] * max(mean_offset, width) if counts[-1] else width))
