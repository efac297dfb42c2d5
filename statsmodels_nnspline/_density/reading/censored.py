"""From rows of intervals to the bins that they are rounded to, and to an estimate of the counts in those."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._base import inputs
from ..._base.axis import Clock, format_place
from ..._splines.arrays import TINY, Floats, Mask
from ..censoring import IntervalRows, RunCounts, runs_of
from .histograms import Binned, wrapped
from .samples import are_repeats, edges_for_sample, rounding_notes
from .ties import NEARLY_ON_GRID, Grid, common_step, grid_of, nearly_even_grid, piles

_MOST_ENDS = 120  # Up to this many distinct ends of intervals all become edges, and then no row is rounded.
_MOST_COMMON_ENDS = 24  # Beyond that, this many of the commonest do, if each ends at least the share below of the rows.
_COMMON_SHARE = 0.01
_FEWEST_FOR_GRID = 5  # Fewer distinct exact values than this lie on some coarse grid by chance.
_HAZARD_BANDWIDTH = 0.06  # The kernel that smooths the hazard has this standard deviation, as a share of the bins.
_SMOOTHED_STEPS = 60


def checked(
    low: Floats, high: Floats, counts: Any, support: tuple[float, float], period: float | None, keeps_empty_bins: bool
) -> IntervalRows:
    """Return the rows that hold any values, cut to the support, in an order that does not depend on the given one."""
    weights = np.ones(len(low)) if counts is None else inputs.finite_vector(counts, "counts")
    inputs.require_same_length(low=low, high=high, **({} if counts is None else {"counts": weights}))
    inputs.require_none(np.isnan(low), "low", "NaN or missing", "use -inf for a value that has no lower limit")
    inputs.require_none(np.isnan(high), "high", "NaN or missing", "use inf for a value that has no upper limit")
    if period:
        inputs.require_none(np.isinf(low) | np.isinf(high), "low and high", "open", "a circle needs both limits")
        high = np.where(low > high, high + period, high)
        support = -np.inf, np.inf  # On a circle, the support only says where the period starts.
    inputs.require_none(low > high, "low", "above-high", "pass each row's lower limit first")
    inputs.require_none(np.isinf(low) & (low == high), "low", "exact but infinite", "give such a row one finite limit")
    inputs.require_none(weights < 0, "counts", "negative", "use 0 to leave a row out")
    is_exact = low == high
    is_outside = np.where(is_exact, (low < support[0]) | (low > support[1]), (high <= support[0]) | (low >= support[1]))
    inputs.require_none(is_outside & (weights > 0), "low and high", "out-of-support", "widen support")
    if not weights.any():
        raise ValueError("counts are all zero: a density needs at least one observation")
    rows = IntervalRows(low.clip(*support), high.clip(*support), weights).take(~is_outside)
    # The closed empty bins of a histogram may be kept, since they say where it has no values.
    is_empty_bin = keeps_empty_bins & is_histogram(rows) & np.isfinite(rows.high - rows.low)
    rows = rows.take((rows.counts > 0) | is_empty_bin)
    return rows.take(np.lexsort((rows.counts, rows.high, rows.low)))


def is_histogram(rows: IntervalRows) -> bool:
    """Whether the rows are bins: none is exact or holds the end of another, and most of them touch the next one."""
    rows = _with_near_ties_equal(rows)
    ends = np.union1d(rows.low, rows.high)
    return bool(np.all(np.searchsorted(ends, rows.high) == np.searchsorted(ends, rows.low) + 1)) and _do_adjoin(rows)


def warnings_about_weights(rows: IntervalRows) -> list[str]:
    """Return a warning if the counts of the exact rows look like survey weights, by the rule for a sample's weights."""
    exact = rows.take(rows.is_exact)
    if len(exact.low) < _FEWEST_FOR_GRID or are_repeats(exact.low, exact.counts):
        return []
    return [
        f"counts were read as {rows.counts.sum():,.0f} separate values. If they are survey weights, the density is too "
        "rough and its intervals too narrow: pass nobs=counts.sum()**2 / (counts**2).sum()."
    ]


def period_of(rows: IntervalRows, support: tuple[float, float], period: float) -> tuple[float, float]:
    """Return the ends of the first period: those of a histogram that spans one, and otherwise as for a sample."""
    if np.isinf(support).all() and np.isclose(rows.high.max() - rows.low.min(), period) and is_histogram(rows):
        support = rows.low.min(), np.inf
    return wrapped(rows.low, support, period)[1]


def bin_rows(rows: IntervalRows, support: tuple[float, float], is_periodic: bool, clock: Clock | None) -> Binned:
    """Set any atoms aside, choose the bins, and share the rows among them. On a circle, ``support`` is one period."""
    if is_periodic:
        rows = _on_circle(rows, support)
    rows, notes = _of_one_sign(rows)
    rows, atoms, warnings = _without_atoms(rows, np.ptp(support) if is_periodic else np.inf, clock)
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
    as_fitted = _allowing_for_rounding(rows, grid) if grid else rows
    if is_periodic:
        limits = support
        as_fitted = _on_circle(as_fitted, support)
    else:
        # As in a sample, values of one sign keep to it. A known bound can only narrow that range.
        limits = (
            max(support[0], 0.0 if rows.low.min() >= 0 else -np.inf),
            min(support[1], 0.0 if rows.high.max() <= 0 else np.inf),
        )
        as_fitted = IntervalRows(as_fitted.low.clip(*limits), as_fitted.high.clip(*limits), rows.counts)
        as_fitted = _with_near_ties_equal(as_fitted)
    edges = _edges(as_fitted, rows.is_exact, limits, is_periodic)
    if runs := as_fitted.in_bins(edges, is_periodic):
        counts = _imputed_on_circle(runs, edges) if is_periodic else _imputed_counts(runs, edges)
    else:
        counts = np.bincount(runs_of(as_fitted.low, as_fitted.high, edges)[0], rows.counts, len(edges) - 1)
    intervals = {"rows": np.array(rows), "fitted": np.array(as_fitted)}
    return Binned(counts, edges, atoms, notes, warnings, intervals=intervals)


def _on_circle(rows: IntervalRows, support: tuple[float, float]) -> IntervalRows:
    """Move each row by whole periods to start in the first. A row of a period or more becomes the whole circle."""
    period = support[1] - support[0]
    low, high = _in_first_period(np.array([rows.low, rows.high]), support)
    high = np.where(high < low, high + period, high)
    is_whole = rows.high - rows.low > period * (1 - 1e-9)
    return IntervalRows(np.where(is_whole, support[0], low), np.where(is_whole, support[1], high), rows.counts)


def _in_first_period(x: Floats, support: tuple[float, float]) -> Floats:
    """Wrap x into the first period, and round it to 10 digits so that limits which are whole periods apart tie."""
    period = support[1] - support[0]
    offsets = np.round((x - support[0]) % period, 10 - int(np.ceil(np.log10(period))))
    return support[0] + np.where(offsets > period * (1 - 1e-9), 0, offsets)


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
    is_wide = high - low > 2
    moved = []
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


def _without_atoms(rows: IntervalRows, period: float, clock: Clock | None) -> tuple[IntervalRows, Floats, list[str]]:
    """Set aside each pile of exact values that no interval could share in. The likelihood then factorises exactly.

    Return the other rows, the atoms, and a warning for each pile that has to stay in the density. On a line, the
    ``period`` is infinite.
    """
    values, ties = _exact_values(rows)
    is_atom = piles(values, ties) if len(values) else np.zeros(0, bool)
    warnings = []
    for index in np.flatnonzero(is_atom):
        if np.any(((rows.low < values[index]) & (values[index] <= rows.high)) | (values[index] + period < rows.high)):
            is_atom[index] = False
            warnings.append(
                f"{ties[index]:.6g} exact values equal {format_place(values[index], clock)}. Censored rows may hold "
                "that value too, so it cannot be an atom, and is spread to both sides: read the cdf away from it."
            )
    in_atom = rows.is_exact & np.isin(rows.low, values[is_atom])
    return rows.take(~in_atom), np.column_stack([values, ties])[is_atom], warnings


def _edges(rows: IntervalRows, is_exact: Mask, limits: tuple[float, float], is_periodic: bool) -> Floats:
    """Return edges that cover every row. They are the rows' own ends if those are few, or are a histogram's edges.

    ``is_exact`` marks the rows that were given as exact values, which may since have become their cells.
    """
    both = np.r_[rows.low, rows.high]
    if is_periodic:
        both = _in_first_period(both, limits)
    is_finite = np.isfinite(both)
    ends, owner = np.unique(both[is_finite], return_inverse=True)
    open_ends = np.unique(both[~is_finite])
    if not is_exact.any() and _do_adjoin(rows) and (len(ends) <= _MOST_ENDS or is_histogram(rows)):
        return np.union1d(both, limits if is_periodic else [])
    weights = np.bincount(owner, np.tile(rows.counts / 2, 2)[is_finite])
    # A common end becomes an edge below. Its full weight would only have the bins beside it halved into slivers.
    weights = np.minimum(weights, max(_COMMON_SHARE * weights.sum(), np.median(weights)))
    edges = edges_for_sample(ends, weights, None, limits if is_periodic else (-np.inf, np.inf), limits)

    # The density goes on beyond the outermost exact value, as it does for a sample. It ends with a closed interval,
    # and an open bin takes the place of the extension. A circle has no ends.
    exact = rows.take(is_exact)
    goes_below = is_periodic or (exact.low.min(initial=np.inf) == ends[0] and -np.inf not in open_ends)
    goes_above = is_periodic or (exact.high.max(initial=-np.inf) == ends[-1] and np.inf not in open_ends)
    lowest = edges[0] if goes_below else ends[0]
    highest = edges[-1] if goes_above else ends[-1]
    if len(ends) <= _MOST_ENDS and is_exact.any() and _do_adjoin(exact):
        return np.unique(np.r_[lowest, ends, highest, open_ends])

    # An end that many rows share, such as a limit of detection, must be an edge, since rounding it would bias them all.
    of_intervals = np.bincount(owner, np.tile(rows.counts * ~is_exact, 2)[is_finite])
    of_intervals[of_intervals == 1] = 0  # The end of a single value is not common, however small the sample.
    common = np.argsort(-of_intervals, kind="stable")[:_MOST_COMMON_ENDS]
    kept = np.unique(np.r_[lowest, ends[common[of_intervals[common] >= _COMMON_SHARE * rows.counts.sum()]], highest])
    distance = np.abs(edges[:, None] - kept).min(axis=1)
    edges = np.union1d(kept, edges[(edges > lowest) & (edges < highest) & (distance > np.gradient(edges) / 3)])
    # The stretch between two such ends stays one bin if no other end lies within it, since no row can divide it.
    stretch = np.searchsorted(kept, edges, "right").clip(1, len(kept) - 1)
    others = np.searchsorted(ends, kept[stretch]) - np.searchsorted(ends, kept[stretch - 1], "right")
    return np.union1d(edges[np.isin(edges, kept) | (others > 0)], open_ends)


def _do_adjoin(rows: IntervalRows) -> bool:
    """Whether the rows have a width, and most of the distinct ones touch or overlap an earlier one.

    Only then can their ends serve as edges. Scattered rows would be narrow bins of one value each, between wide and
    empty ones, and bins that are drawn around the values make any sample look overdispersed.
    """
    if rows.is_exact.any():
        return False
    low, first = np.unique(rows.low, return_index=True)
    gaps = low[1:] - np.maximum.accumulate(rows.high[first])[:-1]
    return len(low) < 2 or bool(np.median(gaps) < np.median(rows.high - rows.low) / 2)


def _imputed_counts(runs: RunCounts, edges: Floats) -> Floats:
    """Share each row among its bins, in proportion to a smooth estimate of the density.

    That estimate comes from the EM algorithm, with the hazard smoothed after each step. Without the smoothing this
    would be Turnbull's estimate, whose spikes and empty stretches would mislead the rules for tails.
    """
    if np.isinf(edges[0]) and np.isfinite(edges[-1]):  # The hazard must run towards the open end, to extend the tail.
        return _imputed_counts(RunCounts(runs.table[::-1, ::-1].T.copy()), -edges[::-1])[::-1]
    widths = np.diff(edges)
    is_closed = np.isfinite(widths)
    spread = _HAZARD_BANDWIDTH * len(widths)
    expected = np.ones(len(widths))
    widths = widths[is_closed]
    for _ in range(_SMOOTHED_STEPS):
        counts = runs.imputed(expected)
        at_risk = np.cumsum(counts[::-1])[::-1]
        events, exposures = gaussian_filter1d([counts[is_closed], (at_risk - counts / 2)[is_closed] * widths], spread)
        chances = counts / (at_risk + TINY)  # These are the chances of ending in each bin, having reached it.
        chances[is_closed] = -np.expm1(-widths * events / (exposures + TINY))
        chances = np.append(chances[:-1].clip(1e-9, 1 - 1e-9), 1)
        expected = chances * np.append(1, np.cumprod(1 - chances[:-1])) + 1e-30
    return runs.imputed(expected)


def _imputed_on_circle(runs: RunCounts, edges: Floats) -> Floats:
    """Do as `_imputed_counts` does, but smooth the density itself, since a circle has no start for a hazard."""
    widths = np.diff(edges)
    expected = widths
    for _ in range(_SMOOTHED_STEPS):
        counts, spans = gaussian_filter1d(
            [runs.imputed(expected), widths], _HAZARD_BANDWIDTH * len(widths), mode="wrap"
        )
        expected = widths * counts / spans + TINY
    return runs.imputed(expected)
