"""From rows of intervals to the bins that they are rounded to, and to an estimate of the counts in those."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._base import inputs
from ..._base.axis import Clock, format_place
from ..._splines.arrays import TINY, Floats
from ..censoring import IntervalRows, RunCounts
from .histograms import Binned
from .samples import are_repeats, edges_for_sample, rounding_notes
from .ties import NEARLY_ON_GRID, Grid, common_step, grid_of, nearly_even_grid, piles

_MOST_ENDS = 120  # Up to this many distinct ends of intervals all become edges, and then no row is rounded.
_MOST_COMMON_ENDS = 24  # Beyond that, this many of the commonest do, if each ends at least the share below of the rows.
_COMMON_SHARE = 0.01
_FEWEST_FOR_GRID = 5  # Fewer distinct exact values than this lie on some coarse grid by chance.
_HAZARD_BANDWIDTH = 0.06  # The kernel that smooths the hazard has this standard deviation, as a share of the bins.
_SMOOTHED_STEPS = 60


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


def warnings_about_weights(rows: IntervalRows) -> list[str]:
    """Return a warning if the counts of the exact rows look like survey weights, by the rule for a sample's weights."""
    exact = rows.take(rows.is_exact)
    if len(exact.low) < _FEWEST_FOR_GRID or are_repeats(exact.low, exact.counts):
        return []
    return [
        f"counts were read as {rows.counts.sum():,.0f} separate values. If they are survey weights, the density is too "
        "rough and its intervals too narrow: pass nobs=counts.sum()**2 / (counts**2).sum()."
    ]


def bin_rows(rows: IntervalRows, support: tuple[float, float], clock: Clock | None) -> Binned:
    rows, notes = _of_one_sign(rows)
    rows, atoms, warnings = _without_atoms(rows, clock)
    for name, side in ("low", rows.low), ("high", rows.high):
        if np.isinf(side).all():
            raise ValueError(f"{name} is infinite in every row, so nothing bounds the values: pass support")
    ends = np.unique(np.r_[rows.low, rows.high])
    if len(ends := ends[np.isfinite(ends)]) < 2:
        raise ValueError("low and high need two distinct finite values to give the density a scale: pass support")
    grid = _grid_of_exact_values(rows, ends)
    notes += _notes_on_overlap(rows)
    for note in rounding_notes(ends, grid, False, clock) if grid else []:
        notes.append(f"{note} If they count completed steps, give each event the interval from v to the next step.")
    # As in a sample, values of one sign keep to it, and a known bound takes the place of that rule.
    limits = (
        max(support[0], 0.0 if rows.low.min() >= 0 else -np.inf),
        min(support[1], 0.0 if rows.high.max() <= 0 else np.inf),
    )
    as_fitted = _allowing_for_rounding(rows, grid) if grid else rows
    as_fitted = as_fitted._replace(low=as_fitted.low.clip(*limits), high=as_fitted.high.clip(*limits))
    as_fitted = _with_near_ties_equal(as_fitted)
    edges = _edges(rows, as_fitted, limits)
    intervals = {"rows": np.array(rows), "fitted": np.array(as_fitted)}
    return Binned(_imputed_counts(as_fitted.in_bins(edges), edges), edges, atoms, notes, warnings, intervals=intervals)


def _grid_of_exact_values(rows: IntervalRows, ends: Floats) -> Grid | None:
    """Return the grid that the exact values were rounded to, or None. ``ends`` holds all the distinct finite limits."""
    values, ties = _exact_values(rows)
    if len(values) < 2 or not (grid := grid_of(values, ties) or nearly_even_grid(values, ties)):
        return None
    if len(values) < _FEWEST_FOR_GRID:
        step = common_step(ends)
        return Grid(step, grid.origin) if step else None
    return max(grid, nearly_even_grid(values, ties) or grid, key=lambda each: round(each.step / grid.step))


def _allowing_for_rounding(rows: IntervalRows, grid: Grid) -> IntervalRows:
    """Replace each exact value by its cell, which is the interval of the values that are rounded to it.

    The other limits move to the nearest edge of a cell, as in a life table. Otherwise the likelihood would gain from
    moving the mass within each cell to where more rows hold it, and the density would become a comb. Limits on the grid
    have no nearest edge, and stay. The exception follows Kaplan and Meier: a row that is censored at such a value has
    outlived all those that equal it. A row that is under two cells wide also stays as it is.
    """
    low, high = ((end - grid.origin) / grid.step for end in (rows.low, rows.high))  # These count steps.
    is_wide, moved = high - low > 2, []
    for given, steps, side in (rows.low, low, -0.5), (rows.high, high, 0.5):
        nearest = np.round(steps)
        is_on_grid = np.abs(steps - nearest) < NEARLY_ON_GRID
        cases = [rows.is_exact, is_on_grid & np.isinf(high), is_wide & ~is_on_grid]
        edge = np.select(cases, [nearest + side, nearest + 0.5, np.floor(steps) + 0.5], np.nan)
        moved.append(np.where(np.isnan(edge), given, grid.origin + grid.step * edge))
    return IntervalRows(moved[0], moved[1], rows.counts)


def _with_near_ties_equal(rows: IntervalRows) -> IntervalRows:
    """Give one value to limits that differ only by floating-point error, such as 0.3 and 0.1 + 0.2."""
    ends, owner = np.unique(np.r_[rows.low, rows.high], return_inverse=True)
    is_first = np.append(True, ~np.isclose(ends[1:], ends[:-1], rtol=1e-14, atol=0))
    low, high = ends[is_first][np.cumsum(is_first) - 1][owner].reshape(2, -1)
    return IntervalRows(low, high, rows.counts)


def _notes_on_overlap(rows: IntervalRows) -> list[str]:
    """Return a note if two closed intervals overlap and neither holds the other, as in two different histograms."""
    closed = rows.take(~rows.is_exact & np.isfinite(rows.high - rows.low))  # The rows are sorted by their lower limit.
    low, high = closed.low, closed.high
    if not np.any((low[:-1] < low[1:]) & (low[1:] < high[:-1]) & (high[:-1] < high[1:])):
        return []
    return [
        "All the rows are taken to come from one distribution, whatever their limits, and the check cannot test that. "
        "Histograms of populations that differ must be fitted one by one."
    ]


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


def _without_atoms(rows: IntervalRows, clock: Clock | None) -> tuple[IntervalRows, Floats, list[str]]:
    """Set aside each pile of exact values that no interval could share in. The likelihood then factorises exactly.

    Return the other rows, the atoms, and a warning for each pile that has to stay in the density.
    """
    values, ties = _exact_values(rows)
    is_atom = piles(values, ties) if len(values) else np.zeros(0, bool)
    warnings = []
    for index in np.flatnonzero(is_atom):
        if np.any((rows.low < values[index]) & (values[index] <= rows.high) & ~rows.is_exact):
            is_atom[index] = False
            warnings.append(
                f"{ties[index]:.6g} exact values equal {format_place(values[index], clock)}. Censored rows may hold "
                "that value too, so it cannot be an atom, and is spread to both sides: read the cdf away from it."
            )
    in_atom = rows.is_exact & np.isin(rows.low, values[is_atom])
    return rows.take(~in_atom), np.column_stack([values, ties])[is_atom], warnings


def _edges(rows: IntervalRows, as_fitted: IntervalRows, limits: tuple[float, float]) -> Floats:
    """Return edges that cover every row, and that are the ends of the rows themselves if those are few."""
    both = np.r_[as_fitted.low, as_fitted.high]
    is_finite = np.isfinite(both)
    ends, owner = np.unique(both[is_finite], return_inverse=True)
    weights = np.bincount(owner, np.tile(rows.counts / 2, 2)[is_finite])
    # A common end becomes an edge below. Its full weight would only have the bins beside it halved into slivers.
    weights = np.minimum(weights, max(_COMMON_SHARE * weights.sum(), np.median(weights)))
    edges = edges_for_sample(ends, weights, None, (-np.inf, np.inf), limits)

    # The density goes on beyond the outermost exact value, as it does for a sample, but ends with a closed interval.
    exact = as_fitted.take(rows.is_exact)
    lowest = edges[0] if exact.low.min(initial=np.inf) == ends[0] else ends[0]
    highest = edges[-1] if exact.high.max(initial=-np.inf) == ends[-1] else ends[-1]
    # An open bin takes the place of that extension, and starts at the outermost end.
    open_ends = np.unique(both[~is_finite])
    lowest, highest = ends[0] if -np.inf in open_ends else lowest, ends[-1] if np.inf in open_ends else highest
    if len(ends) <= _MOST_ENDS and _do_cells_adjoin(exact):
        return np.unique(np.r_[lowest, ends, highest, open_ends])

    # An end that many rows share, such as a limit of detection, must be an edge, since rounding it would bias them all.
    of_intervals = np.bincount(owner, np.tile(rows.counts * ~rows.is_exact, 2)[is_finite])
    common = np.argsort(-of_intervals, kind="stable")[:_MOST_COMMON_ENDS]
    kept = np.unique(np.r_[lowest, ends[common[of_intervals[common] >= _COMMON_SHARE * rows.counts.sum()]], highest])
    distance = np.abs(edges[:, None] - kept).min(axis=1)
    edges = np.union1d(kept, edges[(edges > lowest) & (edges < highest) & (distance > np.gradient(edges) / 3)])
    # The stretch between two such ends stays one bin if no other end lies within it, since no row can divide it.
    stretch = np.searchsorted(kept, edges, "right").clip(1, len(kept) - 1)
    others = np.searchsorted(ends, kept[stretch]) - np.searchsorted(ends, kept[stretch - 1], "right")
    return np.union1d(edges[np.isin(edges, kept) | (others > 0)], open_ends)


def _do_cells_adjoin(exact: IntervalRows) -> bool:
    """Whether the exact values, if there are any, are rounded, and most of their cells touch the next one.

    Only then can the cells serve as bins. Scattered cells would be narrow bins of one value each, between wide and
    empty ones, and bins that are drawn around the values make any sample look overdispersed.
    """
    if exact.is_exact.any():
        return False
    low, high = np.unique(exact.low), np.unique(exact.high)
    return len(low) < 2 or bool(np.median(low[1:] - high[: len(low) - 1]) < np.median(exact.high - exact.low) / 2)


def _imputed_counts(runs: RunCounts, edges: Floats) -> Floats:
    """Share each row among its bins, in proportion to a smooth estimate of the density.

    That estimate comes from the EM algorithm, with the hazard smoothed after each step. Without the smoothing this
    would be Turnbull's estimate, whose spikes and empty stretches would mislead the rules for tails.
    """
    if np.isinf(edges[0]) and np.isfinite(edges[-1]):  # The hazard must run towards the open end, to extend the tail.
        return _imputed_counts(RunCounts(runs.table[::-1, ::-1].T.copy()), -edges[::-1])[::-1]
    widths = np.diff(edges)
    is_closed, spread = np.isfinite(widths), _HAZARD_BANDWIDTH * len(widths)
    expected, widths = np.ones(len(widths)), widths[is_closed]
    for _ in range(_SMOOTHED_STEPS):
        counts = runs.imputed(expected)
        at_risk = np.cumsum(counts[::-1])[::-1]
        events, exposures = gaussian_filter1d([counts[is_closed], (at_risk - counts / 2)[is_closed] * widths], spread)
        chances = counts / (at_risk + TINY)  # These are the chances of ending in each bin, having reached it.
        chances[is_closed] = -np.expm1(-widths * events / (exposures + TINY))
        chances = np.append(chances[:-1].clip(1e-9, 1 - 1e-9), 1)
        expected = chances * np.append(1, np.cumprod(1 - chances[:-1])) + 1e-30
    return runs.imputed(expected)
