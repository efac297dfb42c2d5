"""Reading of histograms from other libraries.

Two kinds are understood. One follows the Unified Histogram Interface (UHI) of boost-histogram, hist and uproot. The
other is a pandas Series indexed by intervals, by printed labels or, for running totals, by upper bounds.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..._base import inputs
from ..._base.axis import Clock, as_times
from ..._splines.arrays import Floats
from . import times
from .histograms import parse_support
from .labels import edges_of

_CUT_DIGITS = 3  # By default, pd.cut keeps at least this many decimals of each edge.
_CUT_MARGIN = 1e-3  # When pd.cut chooses the bins, it moves an outer edge outwards by this share of the range.
_HARMLESS_ROUNDING = 0.01  # Rounding an edge by less than this share of a bin's width does no harm.
# Integer data that are read as continuous are shifted by a half. That shift is lost among the other errors, and gets no
# warning, if the median bin is wider than the first limit, or if more classes than the second are single whole numbers.
_WIDEST_INTEGER_BIN = 10
_MOST_SINGLE_VALUES = 30


class Plottable(Protocol):
    """A histogram of the UHI protocol."""

    @property
    def axes(self) -> Any: ...

    def values(self) -> Any: ...

    def variances(self) -> Any: ...


@dataclass
class Table:
    """A histogram that has been read, with what its source says about how to fit it."""

    counts: Any
    edges: Any  # The edges are floats, or an index of times.
    options: dict[str, Any] = field(default_factory=dict)  # The model gets these arguments, unless the user gave them.
    are_counts: bool = False  # True if the source guarantees counts, and not percentages or running totals.
    warnings: list[str] = field(default_factory=list)  # The warnings appear in the summary, and are also issued.
    notes: list[str] = field(default_factory=list)  # The notes appear only in the summary.


def read(histogram: Any, is_size_given: bool, is_cumulative: bool, support: Any) -> Table:
    """Read a UHI histogram or a Series.

    ``is_size_given`` says whether the user passed ``nobs`` or ``variances``. ``support`` is the user's argument.
    """
    histogram = as_series(histogram)
    if not isinstance(histogram, pd.Series):
        return _from_uhi(histogram, is_size_given, is_cumulative)
    if _has_stretches_of_time(histogram):
        return _from_stretches_of_time(histogram)
    if has_intervals(histogram):
        return from_intervals(histogram)
    if is_cumulative and (ends := as_times(histogram.index)) is not None:
        return Table(histogram, ends)
    if is_cumulative and (bounds := _upper_bounds(histogram.index)) is not None:
        return Table(histogram, bounds)
    if not any(isinstance(label, str) for label in histogram.index):
        raise ValueError(
            "histogram must be indexed by intervals, as pd.cut(sample, bins).value_counts() is, or by labels such as "
            "'10-19'; for counts of single values, use from_samples with weights"
        )
    labels = [str(label) for label in histogram.index]
    order, edges, unit = edges_of(labels)
    in_units = f", in {unit}" if unit else ""
    table = Table(
        histogram.iloc[order], edges, notes=[f"The labels were read as the edges {_listed(edges)}{in_units}."]
    )
    table.warnings += _warnings_about_single_values(histogram.index)
    # A first class such as "Under 5" starts at 0, unless the support or its own label says otherwise.
    lowest = parse_support(support)[0]
    if np.isinf(edges[0]) and edges[1] > 0 and np.isinf(lowest) and "-inf" not in labels[order[0]].lower():
        edges[0] = 0
        table.notes.append("The first class was taken to start at 0; pass support to set this.")
    return table


def as_series(counts: Any) -> Any:
    """Turn what ``DataFrame.value_counts`` or ``to_frame`` gives for one column into a Series with a plain index.

    Anything else is returned unchanged.
    """
    if isinstance(counts, pd.DataFrame) and counts.shape[1] == 1:
        counts = counts.iloc[:, 0]
    if isinstance(counts, pd.Series) and isinstance(counts.index, pd.MultiIndex) and counts.index.nlevels == 1:
        counts = counts.set_axis(counts.index.get_level_values(0))
    return counts


def in_order_of_bins(counts: Any, edges: Any, clock: Clock | None) -> Table:
    """Return the table of these counts in the order of their bins, with any warnings.

    ``value_counts`` sorts counts by size. That is undone if the index shows the order of the bins, through intervals,
    ordered categories or labels that can be parsed. Counts that appear to be sorted by size, but whose index shows no
    order, stay as they are and get a warning. ``clock`` is that of the edges, if they were times.
    """
    if has_intervals(counts):
        ordered, warnings = _matched_to_edges(counts, inputs.as_vector(edges, "edges"), clock)
        return Table(ordered, edges, warnings=warnings)
    if not isinstance(counts, pd.Series) or not (counts.is_monotonic_decreasing or counts.is_monotonic_increasing):
        return Table(counts, edges)
    index = counts.index
    if (isinstance(index, pd.CategoricalIndex) and index.ordered) or (clock and as_times(index) is not None):
        return Table(counts.sort_index(), edges)
    if all(isinstance(label, str) for label in index):
        with contextlib.suppress(ValueError):
            return Table(counts.iloc[edges_of(list(index)).order], edges)
    if counts.name not in ("count", "proportion") or (index.dtype.kind in "iuf" and index.is_monotonic_increasing):
        return Table(counts, edges)
    warning = (
        "counts is sorted by size, as value_counts leaves it, and was matched to the edges in that order. If its bins "
        "have another order, use sort_index or reindex; if not, pass counts.to_numpy()."
    )
    return Table(counts, edges, warnings=[warning])


def in_same_order(variances: Any, given: Any, ordered: Any) -> Any:
    """Return the ``variances``, which go with the counts as ``given``, in the order of the ``ordered`` counts."""
    given = as_series(given)
    variances = as_series(variances)
    inputs.common_index(counts=given, variances=variances)
    values = inputs.as_vector(variances, "variances")
    if not isinstance(given, pd.Series) or len(values) != len(given) or given.index.equals(ordered.index):
        return values
    position = {label: place for place, label in enumerate(given.index)}
    return values[[position[label] for label in ordered.index]]


def has_intervals(counts: Any) -> bool:
    """Return whether ``counts`` is a Series indexed by intervals, either directly or as categories."""
    if not isinstance(counts, pd.Series):
        return False
    return pd.api.types.infer_dtype(np.asarray(counts.index), skipna=False) == "interval"


def from_intervals(series: pd.Series) -> Table:
    """Read a Series indexed by intervals, which may come in any order but must meet."""
    ordered, left, right = _sorted_by_interval(series)
    if not np.allclose(left[1:], right[:-1], rtol=1e-12, atol=0):
        raise ValueError("the intervals of histogram overlap or leave gaps: make them meet, with 0 in empty bins")
    table = Table(ordered, np.append(left, right[-1]))
    _repair_rounded_edges(table)
    table.warnings += _warnings_about_integers(series, table.edges)
    return table


def _has_stretches_of_time(series: pd.Series) -> bool:
    """Return whether the Series is indexed by periods, such as months, or by intervals of times."""
    return isinstance(series.index, pd.PeriodIndex) or (
        has_intervals(series) and isinstance(series.index[0].left, pd.Timestamp | pd.Timedelta)
    )


def _from_stretches_of_time(series: pd.Series) -> Table:
    """Read a Series indexed by periods or by intervals of times, which may come in any order but must meet."""
    if isinstance(series.index, pd.PeriodIndex):
        ordered = series.sort_index()
        left, right = ordered.index.start_time, (ordered.index + 1).start_time
    else:
        ordered = series.set_axis(pd.IntervalIndex(list(series.index), name=series.index.name)).sort_index()
        left, right = ordered.index.left, ordered.index.right
    if not (left[1:] == right[:-1]).all():
        raise ValueError("the intervals of histogram overlap or leave gaps: make them meet, with 0 in empty bins")
    return Table(ordered, left.append(right[-1:]))


def _matched_to_edges(series: pd.Series, edges: Floats, clock: Clock | None) -> tuple[pd.Series, list[str]]:
    """Sort a Series by its intervals, and return it with any warnings about the user's ``edges``.

    The edges differ from the intervals if an inner one is off by more than about half of the narrower bin beside it.
    """
    ordered, left, right = _sorted_by_interval(series, clock)
    if len(edges) != len(left) + 1 or not np.all(np.diff(edges) > 0):
        return ordered, []  # The model's constructor refuses these edges.
    widths = np.diff(edges)
    index_edges = np.append(left, right[-1])
    with np.errstate(invalid="ignore"):
        is_apart = np.abs(left[1:] - edges[1:-1]) > 0.51 * np.minimum(widths[1:], widths[:-1])
    if is_apart.any():
        listed = "" if clock else f", {_listed(index_edges)}"
        return ordered, [f"edges differ from the intervals that index counts{listed}: the edges were used."]
    are_same_numbers = not clock and np.array_equal(index_edges, edges)
    return ordered, _warnings_about_integers(series, index_edges) if are_same_numbers else []


def _sorted_by_interval(series: pd.Series, clock: Clock | None = None) -> tuple[pd.Series, Floats, Floats]:
    """Return the Series sorted by its intervals, and the left and right ends of those intervals."""
    intervals = pd.IntervalIndex(list(series.index), name=series.index.name)
    name = "the index of histogram"
    sides = (intervals.left, intervals.right)
    left, right = (times.to_days(clock, side, name) if clock else inputs.as_vector(side, name) for side in sides)
    order = np.argsort(left, kind="stable")
    return series.iloc[order].set_axis(intervals[order]), left[order], right[order]


def _repair_rounded_edges(table: Table) -> None:
    """Detect edges that pandas rounded, and add a warning to the table. Bins that were equal are made equal again.

    pd.cut and pd.qcut round the edges that they store, which makes narrow bins of one width look unequal.
    """
    edges = table.edges
    counts = inputs.as_vector(table.counts, "histogram")
    if len(edges) < 5 or not np.isfinite(edges).all():
        return

    # Bound the rounding error of each edge by half of its last digit. pandas keeps three decimals, or three significant
    # digits of an edge below 1, and more only to keep the edges apart.
    decimals = next((d for d in range(_CUT_DIGITS, 16) if np.allclose(edges, edges.round(d), rtol=1e-14, atol=0)), 16)
    leading = np.floor(np.log10(np.clip(np.abs(edges), 1e-300, 0.5))) + 1  # The value is 0 for 0.2, and -1 for 0.02.
    errors = np.maximum(10.0 ** (leading - _CUT_DIGITS), 10.0**-decimals) / 2
    in_last_digits = edges / (2 * errors)
    if not np.all(np.abs(in_last_digits - np.round(in_last_digits)) < 1e-6):  # More than three digits were kept.
        errors = 0 * errors + 10.0**-decimals / 2
    widths = np.diff(edges)
    place = np.arange(len(edges))
    if errors.max() < _HARMLESS_ROUNDING * widths.min() or np.ptp(widths[1:-1]) < 1e-6 * widths.min():
        return

    # The bins were equal if a straight line through the inner edges meets all the edges to within their errors.
    # Otherwise, nearly equal counts suggest that the edges are quantiles.
    even = np.polyval(np.polyfit(place[1:-1], edges[1:-1], 1), place)
    margins = np.isin(place, (0, len(widths))) * _CUT_MARGIN * np.ptp(edges)
    if np.all(np.abs(edges - even) <= 1.5 * errors + margins):
        table.edges = even
        table.warnings.append(
            "The intervals look like equal bins whose edges pd.cut rounded, and were made equal again. "
            "For exact edges, pass them to NonnegSplineDensity, or give pd.cut a larger precision."
        )
    elif np.ptp(counts) <= 0.02 * counts.mean() + 1 and np.any(errors[1:] > 2 * _HARMLESS_ROUNDING * widths):
        table.warnings.append(
            "The intervals look like quantiles whose edges pd.qcut rounded, by enough to distort narrow bins: "
            "give it a larger precision."
        )


def _warnings_about_integers(series: pd.Series, edges: Floats) -> list[str]:
    """Return a warning if narrow intervals have integer edges, since the data may then be integers.

    The integers in (0, 5] have the mean 3, not 2.5, and nothing in the table says whether the data were integers.
    """
    intervals = series.index.categories if isinstance(series.index, pd.CategoricalIndex) else series.index
    finite = edges[np.isfinite(edges)]
    if not isinstance(intervals, pd.IntervalIndex) or len(finite) < 2 or np.any(finite[1:] != np.round(finite[1:])):
        return []
    # In the categories that pd.cut makes, an infinite edge or include_lowest turns integer edges into floats.
    is_integral = intervals.dtype.subtype.kind in "iu" or (
        intervals is not series.index and (len(finite) < len(edges) or finite[0] != round(finite[0]))
    )
    if not is_integral or np.median(np.diff(finite)) > _WIDEST_INTEGER_BIN:
        return []
    return [
        "The intervals have whole numbers as edges, and were read as continuous. If the data are integers, that shifts "
        f"them by a half: pass the counts with edges {'+' if intervals.closed == 'right' else '-'} 0.5 to "
        "NonnegSplineDensity. If they are not, cut at float edges."
    ]


def _warnings_about_single_values(labels: pd.Index) -> list[str]:
    """Return a warning if the labels are a few single whole numbers, apart from at most one, such as an open class."""
    singles = sum(str(label).strip().isdigit() for label in labels)
    if not 2 <= len(labels) - 1 <= singles <= _MOST_SINGLE_VALUES:
        return []
    return [
        "The labels are single whole numbers, and were read like ages: '3' runs from 3 to 4. If they count things, "
        "that is too high by a half: use from_samples with weights, or pass edges to NonnegSplineDensity."
    ]


def _upper_bounds(index: pd.Index) -> Floats | None:
    """Return the index as floats, or None if it is not numeric.

    Strings such as "0.25" and "+Inf", which Prometheus writes for the upper bounds of its buckets, count as numbers.
    """
    try:
        return np.array([float(label) for label in index])
    except (TypeError, ValueError):
        return None


def _from_uhi(histogram: Any, is_size_given: bool, is_cumulative: bool) -> Table:
    """Read a one-dimensional UHI histogram, with its period and its variances if it has them."""
    if not all(hasattr(histogram, name) for name in ("axes", "values", "variances")):
        raise ValueError(
            f"histogram must be a UHI histogram or a Series indexed by intervals or labels, not "
            f"{type(histogram).__name__}: for arrays call NonnegSplineDensity(counts, edges)"
        )
    if len(histogram.axes) != 1:
        raise ValueError(f"histogram has {len(histogram.axes)} axes: project it onto one, or slice it and use fit_many")
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise ValueError("histogram is a profile of means, not of counts: smooth it with NonnegSpline")
    axis = histogram.axes[0]
    values = np.asarray(histogram.values(), float)
    variances = histogram.variances()
    table = Table(values, _uhi_edges(axis), are_counts=True)
    traits = getattr(axis, "traits", None)
    if getattr(traits, "circular", False):
        table.options["period"] = float(np.ptp(table.edges))
    if not getattr(traits, "ordered", True) or "categor" in type(axis).__name__.lower():
        table.warnings.append(
            "histogram has a category axis, whose labels were read as numbers on a line: check that they are."
        )
    if not is_size_given and variances is None:
        raise ValueError(
            "histogram was weighted or scaled without variances: pass nobs, or fill it with Weight storage"
        )
    if np.any(variances) and values.sum() > 0 and not np.array_equal(variances, values):
        # The histogram is weighted. Running totals, and bins that were set without a variance, have no variances that
        # the model could use, and get only Kish's effective sample size, (sum of w)^2 / (sum of w^2).
        if is_cumulative or not np.all(np.isfinite(variances) & ((variances > 0) | (values == 0))):
            table.options["nobs"] = float(values.sum() ** 2 / np.sum(variances))
        else:
            table.options["variances"] = variances
    elif not is_size_given and (np.any(values != np.round(values)) or values.sum() == 100):
        # Values that were assigned, and not filled, may be shares or percentages, just as those of an array may.
        table.are_counts = False
    if (dropped := _total_with_flow(histogram) - values.sum()) > 1e-9 * abs(values.sum()):
        table.notes.append(
            f"Underflow and overflow hold {dropped / (dropped + values.sum()):.2%} of the counts, and were left out: "
            "this is the density of the rest."
        )
    return table


def _uhi_edges(axis: Any) -> Floats:
    """Return the edges of a UHI axis. An axis of consecutive integers gets a bin of width 1 centred on each."""
    bins = np.array(list(axis))
    if bins.ndim == 2:
        return np.append(bins[:, 0], bins[-1, 1])
    if bins.dtype.kind == "i" and np.all(np.diff(bins) == 1):
        return np.append(bins, bins[-1] + 1) - 0.5
    raise ValueError("histogram has a category axis: a density needs numeric bins")


def _total_with_flow(histogram: Any) -> float:
    """Return the sum of all the bins, including any underflow and overflow."""
    try:
        return float(np.sum(histogram.values(flow=True)))
    except TypeError:  # The protocol does not require the flow argument.
        return float(np.sum(histogram.values()))


def _listed(edges: Floats) -> str:
    """Format the edges for a message, leaving out the middle of a long list."""
    shown = [f"{edge:g}" for edge in edges]
    return ", ".join(shown if len(shown) <= 7 else [*shown[:4], "...", *shown[-2:]])
