"""From rows of intervals to the bins that they are rounded to, and to Turnbull's estimate of the counts in those."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base import inputs
from ..._splines.arrays import Floats, Mask
from ..censoring import RunCounts, runs_of
from .samples import edges_for_sample
from .ties import grid_of, piles

_MOST_ENDS = 120  # Up to this many distinct ends of intervals all become edges, and then no row is rounded.
_MOST_COMMON_ENDS = 24  # Beyond that, this many of the commonest do, if each ends at least the share below of the rows.
_COMMON_SHARE = 0.01
# An open tail starts where only this many rows are still known to lie beyond. Further out, Turnbull's estimate rests on
# too few to say how the tail goes on.
_FEWEST_AT_RISK = 10


class IntervalRows(NamedTuple):
    """So many values lie between ``low`` and ``high``. An exact value has equal ends."""

    low: Floats
    high: Floats
    counts: Floats

    @property
    def is_exact(self) -> Mask:
        return self.low == self.high

    def take(self, index: Any) -> IntervalRows:
        return IntervalRows(self.low[index], self.high[index], self.counts[index])

    def mirrored(self) -> IntervalRows:
        return IntervalRows(-self.high, -self.low, self.counts)

    def in_bins(self, edges: Floats) -> RunCounts:
        return RunCounts.of(*runs_of(self.low, self.high, edges), self.counts, len(edges) - 1)


class Censored(NamedTuple):
    counts: Floats  # These are Turnbull's estimates, and sum to the count of the rows outside the atoms.
    edges: Floats  # The outer ones may be infinite.
    atoms: Floats  # Each row holds a value and its count.
    rows: IntervalRows  # These are the rows outside the atoms, as given.
    step: float  # Exact values were rounded to this step, or it is 0.
    fine_edges: Floats  # These finite edges include any that lie inside an open bin.
    notes: list[str]


def checked(low: Floats, high: Floats, counts: Any, support: tuple[float, float]) -> IntervalRows:
    """Return the rows that hold any values, cut to the support, in an order that does not depend on the given one."""
    weights = np.ones(len(low)) if counts is None else inputs.finite_vector(counts, "counts")
    inputs.require_same_length(low=low, high=high, **({} if counts is None else {"counts": weights}))
    inputs.require_none(np.isnan(low), "low", "NaN or missing", "use -inf for a value that has no lower limit")
    inputs.require_none(np.isnan(high), "high", "NaN or missing", "use inf for a value that has no upper limit")
    inputs.require_none(low > high, "low", "above-high", "pass each row's lower limit first")
    inputs.require_none(np.isinf(low) & (low == high), "low", "exact but infinite", "give such a row one finite limit")
    inputs.require_none(weights < 0, "counts", "negative", "use 0 to leave a row out")
    is_exact = low == high
    is_outside = np.where(is_exact, (low < support[0]) | (low > support[1]), (high <= support[0]) | (low >= support[1]))
    inputs.require_none(is_outside & (weights > 0), "low and high", "out-of-support", "widen support")
    if not weights.any():
        raise ValueError("counts are all zero: a density needs at least one observation")
    rows = IntervalRows(low.clip(*support), high.clip(*support), weights).take(weights > 0)
    return rows.take(np.lexsort((rows.counts, rows.high, rows.low)))


def widened(rows: IntervalRows, step: float) -> IntervalRows:
    """Replace each exact value by the interval of the values that are rounded to it."""
    half = rows.is_exact * (step / 2)
    return IntervalRows(rows.low - half, rows.high + half, rows.counts)


def bin_rows(rows: IntervalRows, support: tuple[float, float]) -> Censored:
    rows, notes = _of_one_sign(rows)
    rows, atoms = _without_atoms(rows)
    ends = np.unique(np.r_[rows.low, rows.high])
    if len(ends := ends[np.isfinite(ends)]) < 2:
        raise ValueError("low and high need two distinct finite values to give the density a scale: pass support")
    values, ties = _exact_values(rows)
    grid = grid_of(values, ties) if len(values) > 1 else None
    step = grid.step if grid else 0.0
    # As in a sample, values of one sign keep to it, and a known bound takes the place of that rule.
    limits = (
        max(support[0], 0.0 if rows.low.min() >= 0 else -np.inf),
        min(support[1], 0.0 if rows.high.max() <= 0 else np.inf),
    )
    as_fitted = widened(rows, step)
    as_fitted = as_fitted._replace(low=as_fitted.low.clip(*limits), high=as_fitted.high.clip(*limits))
    fine_edges = _edges(rows, as_fitted, limits)

    # A row that is open at an end gets one more bin there, of any width, so that Turnbull's estimate can put mass in it.
    is_open = np.isinf([as_fitted.low.min(), as_fitted.high.max()])
    margin = 1e-6 * np.diff(fine_edges)[[0, -1]]
    edges = np.r_[
        [fine_edges[0] - margin[0]] * int(is_open[0]), fine_edges, [fine_edges[-1] + margin[1]] * int(is_open[1])
    ]
    counts = as_fitted.in_bins(edges).self_consistent(np.ones(len(edges) - 1))
    counts[counts < 1e-9 * counts.sum()] = 0
    counts, edges = _with_open_tail(as_fitted, counts, edges)
    counts, edges = _with_open_tail(as_fitted.mirrored(), counts[::-1], -edges[::-1])
    return Censored(counts[::-1], 0.0 - edges[::-1], atoms, rows, step, fine_edges, notes)


def _of_one_sign(rows: IntervalRows) -> tuple[IntervalRows, list[str]]:
    """Start rows such as "below the limit of detection" at 0, if no limit or value is negative."""
    ends = np.r_[rows.low, rows.high]
    if np.isfinite(rows.low).all() or (ends[np.isfinite(ends)] < 0).any() or rows.high[np.isinf(rows.low)].min() <= 0:
        return rows, []
    note = "No limit is negative, so rows without a lower limit were taken to start at 0; pass support to set this."
    return rows._replace(low=np.maximum(rows.low, 0)), [note]


def _exact_values(rows: IntervalRows) -> tuple[Floats, Floats]:
    """Return the distinct exact values, and how often each occurs."""
    values, owner = np.unique(rows.low[rows.is_exact], return_inverse=True)
    return values, np.bincount(owner, rows.counts[rows.is_exact], len(values))


def _without_atoms(rows: IntervalRows) -> tuple[IntervalRows, Floats]:
    """Set aside each pile of exact values that no interval could share in. The likelihood then factorises exactly."""
    values, ties = _exact_values(rows)
    is_atom = piles(values, ties) if len(values) else np.zeros(0, bool)
    for index in np.flatnonzero(is_atom):
        is_atom[index] = not np.any((rows.low < values[index]) & (values[index] <= rows.high) & ~rows.is_exact)
    in_atom = rows.is_exact & np.isin(rows.low, values[is_atom])
    return rows.take(~in_atom), np.column_stack([values, ties])[is_atom]


def _edges(rows: IntervalRows, as_fitted: IntervalRows, limits: tuple[float, float]) -> Floats:
    """Return finite edges that cover every finite end, and that are the ends themselves if those are few."""
    both = np.r_[as_fitted.low, as_fitted.high]
    is_finite = np.isfinite(both)
    ends, owner = np.unique(both[is_finite], return_inverse=True)
    weights = np.bincount(owner, np.tile(rows.counts / 2, 2)[is_finite])
    edges = edges_for_sample(ends, weights, None, (-np.inf, np.inf), limits)

    # The density goes on beyond the outermost exact value, as it does for a sample, but ends with a closed interval.
    exact = as_fitted.take(rows.is_exact)
    lowest = edges[0] if exact.low.min(initial=np.inf) == ends[0] else ends[0]
    highest = edges[-1] if exact.high.max(initial=-np.inf) == ends[-1] else ends[-1]
    if len(ends) <= _MOST_ENDS and not as_fitted.is_exact.any():
        return np.unique(np.r_[lowest, ends, highest])

    # An end that many rows share, such as a limit of detection, must be an edge, since rounding it would bias them all.
    of_intervals = np.bincount(owner, np.tile(rows.counts * ~rows.is_exact, 2)[is_finite])
    common = np.argsort(-of_intervals, kind="stable")[:_MOST_COMMON_ENDS]
    kept = np.unique(np.r_[lowest, ends[common[of_intervals[common] >= _COMMON_SHARE * rows.counts.sum()]], highest])
    distance = np.abs(edges[:, None] - kept).min(axis=1)
    edges = np.union1d(kept, edges[(edges > lowest) & (edges < highest) & (distance > np.gradient(edges) / 3)])
    # The stretch between two such ends stays one bin if no other end lies within it, since no row can divide it.
    stretch = np.searchsorted(kept, edges, "right").clip(1, len(kept) - 1)
    others = np.searchsorted(ends, kept[stretch]) - np.searchsorted(ends, kept[stretch - 1], "right")
    return edges[np.isin(edges, kept) | (others > 0)]


def _with_open_tail(rows: IntervalRows, counts: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """Pool the last bins into an open one, if rows without an upper limit are among the highest.

    Otherwise censoring has ended well before the values do, and the density ends where a sample's would.
    """
    if np.isfinite(rows.high).all():
        return counts, edges
    order = np.argsort(-rows.low, kind="stable")
    enough = np.searchsorted(np.cumsum(rows.counts[order]), min(_FEWEST_AT_RISK, rows.counts.sum() / 5))
    start = rows.low[order[enough]]
    if not np.isinf(rows.high[rows.low >= start]).any():
        return np.append(counts[:-2], counts[-2:].sum()), edges[:-1]
    first = int(np.clip(np.searchsorted(edges, start, "right") - 1, 1 + np.isinf(rows.low).any(), len(counts) - 1))
    return np.append(counts[:first], counts[first:].sum()), np.append(edges[: first + 1], np.inf)
