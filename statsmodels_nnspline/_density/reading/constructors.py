"""The readers behind the constructors of `NonnegSplineDensity`, each of which returns its observations.

A reader converts times to days and validates the options, in `_read_options`. It then sorts its own kind of input into
bins and atoms, and ends in `_observations`, which closes any open bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base import inputs
from ..._base import knots as knot_rules
from ..._base.axis import DURATION_CLOCK, Axis, Clock, format_place
from ..._base.model import LOSSES
from ..._base.observations import Labels
from ..._splines.arrays import Floats
from ..censoring import IntervalRows
from ..dispersion.weights import estimate_dispersions, in_bins
from ..observations import DensityObservations
from . import censored, histograms, quantiles, samples, tables, times
from .histograms import Binned

_MOST_COEFFICIENTS_IN_A_BIN = 1000  # Knots that put more coefficients than this in one bin are refused.


@dataclass(frozen=True)
class _Options:
    """The arguments that every constructor takes, validated and in days. They become fields of the observations."""

    nobs: float | None
    support: tuple[float, float]
    mean: float | None
    period: float | None
    loss: str
    shape: tuple[str, ...]
    degree: int
    knots: knot_rules.Knots


def _read_options(
    clock: Clock | None,
    /,
    nobs: Any = None,
    support: Any = None,
    mean: Any = None,
    period: Any = None,
    loss: Any = "likelihood",
    shape: Any = None,
    degree: Any = 4,
    knots: Any = "auto",
) -> _Options:
    return _Options(
        nobs=None if nobs is None else inputs.number(nobs, "nobs", minimum=1),
        support=histograms.parse_support(support),
        mean=None if mean is None else inputs.number(mean, "mean"),
        period=None if period is None else inputs.number(period, "period", positive=True),
        loss=inputs.one_of(loss, "loss", LOSSES),
        shape=inputs.shapes_of(shape),
        degree=knot_rules.read_degree(degree),
        knots=knot_rules.read_knots(knots, clock),
    )


def read_counts(counts: Any, edges: Any, variances: Any, arguments: dict[str, Any]) -> DensityObservations:
    """Read counts and edges, as `NonnegSplineDensity` takes them."""
    clock, places, arguments = times.edges_in_days(arguments, edges)
    given = tables.as_series(counts)
    table = tables.Table(given, places)
    # Running totals are sorted by their edges later, unless they are indexed by intervals.
    if not arguments["cumulative"] or tables.has_intervals(given):
        table = tables.in_order_of_bins(given, places, clock)
    if variances is not None:
        variances = tables.in_same_order(variances, given, table.counts)
    named = table.counts.index if tables.has_intervals(given) and not arguments["cumulative"] else edges
    return _read_table(table, inputs.name_of(named, "x"), clock, variances=variances, **arguments)


def read_histogram(histogram: Any, arguments: dict[str, Any]) -> DensityObservations:
    """Read another library's histogram. The user's arguments overrule what it says of itself."""
    arguments = {name: value for name, value in arguments.items() if value is not None}
    is_size_given = "nobs" in arguments or "variances" in arguments
    table = tables.read(histogram, is_size_given, bool(arguments.get("cumulative")), arguments.get("support"))
    if "variances" in arguments:
        arguments["variances"] = tables.in_same_order(arguments["variances"], histogram, table.counts)
        table.options.pop("nobs", None)
    if arguments.get("shape") or "mean" in arguments:
        table.options.pop("period", None)  # A shape or a mean treats a circular axis as a line.
    clock, places, arguments = times.edges_in_days(table.options | arguments, table.edges)
    name = inputs.name_of(inputs.common_index(counts=table.counts), "x")
    return _read_table(replace(table, edges=places), name, clock, **arguments)


def _read_table(
    table: tables.Table,
    name: str,
    clock: Clock | None,
    /,
    variances: Any = None,
    density: Any = False,
    cumulative: Any = False,
    **arguments: Any,
) -> DensityObservations:
    """Read a table whose counts are in the order of their bins, and whose x has this ``name``."""
    options = _read_options(clock, **arguments)
    density = inputs.flag(density, "density")
    binned = Binned(table.counts, table.edges)
    if inputs.flag(cumulative, "cumulative"):
        if density:
            raise ValueError("cumulative=True takes running totals, and density=True heights: pass only one")
        if variances is not None:
            raise ValueError("variances are for separate bins, not for cumulative=True: pass each bin's own count")
        binned = histograms.from_running_totals(table.counts, table.edges, options.support[0], options.nobs, clock)
    counts, edges = histograms.checked(binned.counts, binned.edges, may_be_negative=options.loss == "squares")
    if density and not np.isfinite(edges).all():
        raise ValueError("density=True needs finite edges, since an open bin has no height: pass shares instead")

    warnings = table.warnings + binned.warnings
    with_atoms = np.append(counts[0] + binned.atoms[:, 1].sum(), counts[1:])
    is_size_needed = options.nobs is None and variances is None and options.loss == "likelihood"
    if is_size_needed and not (table.are_counts and counts.sum() >= 1):
        histograms.require_sample_size(with_atoms, edges, density)
    if not table.are_counts:
        may_be_cumulative = not cumulative and "increasing" not in options.shape
        warnings += histograms.warnings_about_counts(with_atoms, is_size_needed, may_be_cumulative)

    index = None if cumulative else inputs.common_index(counts=table.counts)
    labels = Labels(inputs.name_of(table.counts, "counts"), name, index, index is not None, clock)
    binned = Binned(counts, edges, binned.atoms, table.notes + binned.notes, warnings)
    return _observations(binned, labels, options, variances=variances, density=density)


def read_sample(sample: Any, weights: Any, arguments: dict[str, Any]) -> DensityObservations:
    arguments.pop("density", None)  # The bins will hold counts, and the result is a density in any case.
    clock, (places,), arguments = times.in_days(_without_table_options(arguments, "from_samples"), sample=sample)
    values = inputs.finite_vector(places, "sample")
    masses = np.ones(len(values)) if weights is None else inputs.finite_vector(weights, "weights")
    inputs.require_same_length(sample=values, weights=masses)
    inputs.common_index(sample=sample, weights=weights)
    inputs.require_none(masses < 0, "weights", "negative", "use 0 to leave a value out")
    labels = Labels("counts", inputs.name_of(sample, "x"), clock=clock)
    return _of_exact_values(values, masses, labels, _read_options(clock, **arguments))


def _of_exact_values(values: Floats, weights: Floats, labels: Labels, options: _Options) -> DensityObservations:
    bounds = options.support
    if options.period:
        values, bounds = histograms.wrapped(values, bounds, options.period)
    is_outside = (weights > 0) & ((values < bounds[0]) | (values > bounds[1]))
    inputs.require_none(is_outside, "sample", "out-of-support", "widen support")
    values = values[weights > 0]
    weights = weights[weights > 0]
    if not len(values) or values.min() == values.max():
        raise ValueError("sample needs at least two distinct values with positive weight")
    with np.errstate(all="ignore"):
        binned = samples.bin_sample(values, weights, bounds, bool(options.period), labels.clock)

    # The bins already end on the bounds, unless they leave out the cell of an atom that lies on one.
    options = replace(options, support=(-np.inf, np.inf))
    if not samples.are_repeats(values, weights):
        relative = weights / weights.max()
        options = replace(options, nobs=options.nobs or histograms.effective_size(relative, relative**2))
    is_free = options.mean is None and not options.shape and not options.period
    keeps_mean = binned.are_small_counts and is_free and knot_rules.are_automatic(options.knots)
    if keeps_mean:
        options = replace(options, mean=float(np.average(values, weights=weights)))
    return _observations(binned, labels, options, is_mean_estimated=keeps_mean)


def read_quantiles(levels: Any, values: Any, nobs: Any, arguments: dict[str, Any]) -> DensityObservations:
    size = inputs.number(nobs, "nobs", minimum=1)
    inputs.common_index(levels=levels, values=values)
    clock, (places,), arguments = times.in_days(_without_table_options(arguments, "from_quantiles"), values=values)
    options = _read_options(clock, size, **arguments)
    if options.period:
        bounds = histograms.wrapped(inputs.finite_vector(places, "values"), options.support, options.period)[1]
        options = replace(options, support=bounds)
    binned = quantiles.bins_between(levels, places, options.support, size)
    labels = Labels("counts", inputs.name_of(values, "x"), clock=clock)
    return _observations(binned, labels, options)


def read_intervals(low: Any, high: Any, counts: Any, arguments: dict[str, Any]) -> DensityObservations:
    variances = arguments.pop("variances", None)
    for name in arguments:
        inputs.one_of(name, "each option for from_intervals", (*_Options.__annotations__, "variances"))
    inputs.common_index(low=low, high=high, counts=counts, variances=variances)
    clock, limits, arguments = times.in_days(arguments, low=low, high=high)
    options = _read_options(clock, **arguments)
    lows = inputs.as_vector(limits[0], "low")
    highs = inputs.as_vector(limits[1], "high")
    if clock:  # An array of times cannot hold infinity.
        lows[np.isnan(lows)] = -np.inf
        highs[np.isnan(highs)] = np.inf
    # A count of 0 leaves a row out, so given knots need not cover it, and a shape need not hold over it.
    keeps_empty_bins = not options.shape and not isinstance(options.knots, np.ndarray)
    rows = censored.checked(lows, highs, counts, options.support, options.period, keeps_empty_bins)
    if variances is not None:
        sums = np.ones(len(lows)) if counts is None else inputs.as_vector(counts, "counts")
        variances = histograms.checked_variances(variances, sums)
        options = replace(options, nobs=options.nobs or histograms.effective_size(sums, variances))
        variances = censored.checked(lows, highs, variances, options.support, options.period, keeps_empty_bins)
    if options.nobs is None and np.any(rows.counts != np.round(rows.counts)):
        raise ValueError("counts are not whole numbers, and the smoothing depends on the sample size: pass nobs")
    warnings = [] if options.nobs else censored.warnings_about_weights(rows)
    labels = Labels("counts", inputs.name_of(low, "x"), clock=clock)
    if rows.is_exact.all():
        if not samples.are_repeats(rows.low, rows.counts):  # A sample would take these counts for relative weights.
            options = replace(options, nobs=options.nobs or float(rows.counts.sum()))
        data = _of_exact_values(rows.low, rows.counts, labels, options)
    else:
        data = _of_intervals(rows, variances, labels, options)
    for warning in warnings:
        inputs.warn(warning)
    return replace(data, notes=(*data.notes, *warnings))


def _of_intervals(
    rows: IntervalRows, variances: IntervalRows | None, labels: Labels, options: _Options
) -> DensityObservations:
    """``variances`` holds the same rows, with the variance of each in place of its count."""
    if options.period:
        options = replace(options, support=censored.period_of(rows, options.support, options.period))
    bin_rows = partial(censored.bin_rows, support=options.support, is_periodic=bool(options.period), clock=labels.clock)
    with np.errstate(all="ignore"):
        binned = bin_rows(rows)
    by_bin = bin_rows(variances).counts if variances and censored.is_histogram(rows) else None
    data = _observations(binned, labels, options, variances=by_bin)
    if options.loss == "squares" and data.histogram.runs:
        raise ValueError("loss='squares' needs each bin's own count, which overlapping rows do not give: leave it out")
    return data


def _without_table_options(arguments: dict[str, Any], constructor: str) -> dict[str, Any]:
    """Drop the options that describe a table of counts, and refuse any of them that is in use."""
    for name in "density", "cumulative", "variances":
        if np.any(arguments.pop(name, None)):
            raise ValueError(f"{name} does not apply to {constructor}, which takes no table of counts: leave it out")
    return arguments


def _observations(
    binned: Binned,
    labels: Labels,
    options: _Options,
    variances: Any = None,
    density: bool = False,
    is_mean_estimated: bool = False,
) -> DensityObservations:
    """Find the dispersions and the axis of these bins, issue any warnings, and return the observations."""
    widths = np.diff(binned.edges) if density else 1.0
    masses = binned.counts * widths
    dispersions = binned.dispersions
    if variances is not None:
        variances = histograms.checked_variances(variances, binned.counts)
        options = replace(options, nobs=options.nobs or histograms.effective_size(masses, variances * widths**2))
        dispersions = estimate_dispersions(masses, variances * widths**2)

    counts, edges = histograms.within_support(masses, binned.edges, options.support, options.nobs)
    mean = histograms.mean_outside(binned.atoms, options.mean, masses)
    with np.errstate(all="ignore"):
        edges = histograms.closed_edges(counts, edges, mean, in_bins(dispersions, binned.edges, edges))
    _check_mean_and_period(edges, mean, options, labels.clock)

    warnings = binned.warnings
    if mean is None:
        warnings = warnings + histograms.warnings_about_open_bins(binned.counts, binned.edges)
    for warning in warnings:
        inputs.warn(warning)
    clipped = np.clip(binned.edges, edges[0], edges[-1])
    return DensityObservations(
        labels=labels,
        axis=_checked_axis(edges, options, labels),
        endog=binned.counts,
        exog=(clipped[1:] + clipped[:-1])[:, None] / 2,
        edges=binned.edges,
        density=density,
        variances=variances,
        dispersions=dispersions,
        atoms=binned.atoms,
        sample=binned.sample,
        intervals=binned.intervals,
        notes=(*binned.notes, *warnings),
        is_mean_estimated=is_mean_estimated,
        are_edges_quantiles=binned.are_edges_quantiles,
        **vars(options),
    )


def _check_mean_and_period(edges: Floats, smooth_mean: float | None, options: _Options, clock: Clock | None) -> None:
    if options.mean is not None and not edges[0] < smooth_mean < edges[-1]:
        mean, low, high = (format_place(each, clock) for each in (options.mean, edges[0], edges[-1]))
        raise ValueError(f"mean={mean} lies outside the support, {low} to {high}: check its units")
    if options.period and (options.mean is not None or options.shape):
        raise ValueError("period does not go with mean or shape, which depend on where the circle is cut: drop one")
    if options.period and not abs(np.ptp(edges) / options.period - 1) < 1e-6:
        period, span = (format_place(each, clock and DURATION_CLOCK) for each in (options.period, np.ptp(edges)))
        raise ValueError(
            f"period={period}, but the edges span {span}: give bins for exactly one period, with 0 in the empty ones"
        )


def _checked_axis(edges: Floats, options: _Options, labels: Labels) -> Axis:
    """Return the axis over the closed ``edges``. Refuse knots that reach beyond it, or that crowd into one bin."""
    axis = knot_rules.axis_covering(edges[0], edges[-1], options.knots, labels.x, labels.clock, bool(options.period))
    knot_rules.require_few_pieces(options.knots, edges, knot_rules.MOST_PIECES_WITH_PILOT)
    if axis.length > (1 + 1e-9) * (edges[-1] - edges[0]):
        low, high = (format_place(end, labels.clock) for end in edges[[0, -1]])
        raise ValueError(f"knots must end where the support does, at {low} and {high}: see support")
    breaks = knot_rules.unit_breaks(options.knots, edges, axis)
    if breaks is not None:
        most = np.diff(np.searchsorted(breaks, axis.to_unit(edges))).max() * (options.degree - 2)
        if most > _MOST_COEFFICIENTS_IN_A_BIN or most * len(breaks) > 1e6:
            raise ValueError("knots puts far more pieces in one bin than its count can inform: use fewer knots")
    return axis
