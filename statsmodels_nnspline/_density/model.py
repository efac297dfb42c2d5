"""`NonnegSplineDensity`, the model of a density from a histogram or a sample.

The counts are multinomial, and the probability of each bin is the integral of a nonnegative spline over it. This file
validates the user's input, sets any atoms aside, and rescales the rest to a `Histogram` on [0, 1]. The steps of the fit
are in `problem`, and docs/density-method.md describes the method.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import inputs
from .._base.axis import DURATION_CLOCK, Clock, format_place
from .._base.observations import Labels
from .._base.inputs import Data, DataOrTimes, Duration, Time, TimeSupport
from .._base.model import LOSSES, SplineModel
from .._base.record import Record, Units
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._estimation.pipeline import Fit
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .censored_problem import CensoredProblem
from .histogram import Histogram, Sample
from .problem import DensitySquaresProblem, LikelihoodProblem
from .reading import censored, histograms, quantiles, samples, tables, times
from .reading.histograms import closed, wrapped
from .record import DensityData, DensityRecord
from .results import NonnegSplineDensityResults
from .weights import estimate_dispersions, in_bins, sample_dispersions

# The record keeps the edges, for the intervals, of at most this many bins. With more bins, the unknown shape inside one
# hardly adds to an interval.
_MOST_BINS_WITH_EDGES = 100
_MOST_COEFFICIENTS_IN_A_BIN = 1000  # Knots that put more coefficients than this in one bin are refused.


_INTERVAL_OPTIONS = "nobs", "support", "mean", "shape", "degree", "knots"


class NonnegSplineDensity(SplineModel[Any, NonnegSplineDensityResults]):
    """A smooth density from a histogram: nonnegative at every x, with mass exactly 1.

    Parameters
    ----------
    counts : array_like
        The count in each bin. Sums of weights, shares and percentages need ``nobs`` or ``variances``. The output of
        ``value_counts`` is put in the order of its bins. Under ``loss="squares"`` some counts may be negative.
    edges : array_like
        The increasing edges of the bins, one more than there are counts. The first and last may be infinite.
        They may be dates or durations, with NaT or None for an open end. The density is then per day, and ``support``,
        ``mean``, ``knots`` and ``period`` take times too.
    nobs : float, optional
        The sample size, or the effective sample size, if it is not the sum of the counts.
    variances : array_like, optional
        The variance of each entry of ``counts``: for a sum of weights, the sum of their squares. Precise bins then
        count for more. The variances also give the effective sample size, unless ``nobs`` overrules it.
    density : bool, default False
        Whether ``counts`` holds heights, as from ``np.histogram(..., density=True)``.
    support : (float, float), optional
        Known bounds; either may be None. A bound closes an open bin, and trims a bin that reaches past it. A bound
        beyond the outer edge adds an empty bin.
    mean : float, optional
        A known mean, which the density meets exactly.
    loss : {"likelihood", "squares"}, default "likelihood"
        The multinomial likelihood, or the paper's least squares between the bins' heights and the curve's averages
        over the bins.
    degree : int, default 4
        The degree of the polynomial pieces, from 3 to 10.
    knots : {"auto", "data"}, int or array_like, default "auto"
        ``"auto"`` lets the fit place the knots, and ``"data"`` puts them at the edges. A count includes both ends,
        and an array must end where the support does. There may be at most 10,000 pieces.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"`` and ``"unimodal"``. Each holds at
        every x.
    cumulative : bool, default False
        Whether ``counts`` holds running totals: one for each edge, in any order, or for each edge but the first.
        If the edges are positive, the total at the lowest one fills a bin that starts at 0, or at the lower bound of
        ``support``. A total at that starting point itself, such as Prometheus' ``le="0"``, becomes an atom.
    period : float or timedelta, optional
        The period of circular data, such as angles or times of day. The edges must span one period. The density and
        its first two derivatives are continuous where the ends meet. A period cannot be combined with ``mean`` or
        ``shape``.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSplineDensity
    >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5], mean=2.3).fit()
    >>> print(f"{res.mean():.6f} {res.cdf(5):.6f}")
    2.300000 1.000000
    """

    _results_class = NonnegSplineDensityResults
    _record_class = DensityRecord
    _settings = (
        *("degree", "knots", "shape", "nobs", "density", "support", "mean", "loss", "period"),
        *("_atoms", "_notes", "_is_mean_estimated", "_are_edges_quantiles"),
    )
    _data_attributes = ("edges", "variances", "_sample", "_dispersions", "_censored")
    _cached_data = ("_closed_bins",)
    # These defaults also serve models loaded from older files, which lack the attributes.
    _atoms: Floats = np.zeros((0, 2))  # Each row holds an atom's value and its weight, in the units of the counts.
    # A model from `from_intervals` keeps its "rows" as given, and as "fitted" after allowing for any rounding.
    _censored: dict[str, Any] | None = None
    _has_known_counts = False  # True if the values are known to be counts: see `_of_known_counts`.
    _is_mean_estimated = False  # A mean taken from the sample is met exactly, but has a sampling error.
    _are_edges_quantiles = False
    _notes: tuple[str, ...] = ()  # The summary shows these notes on how the data were read.
    _clock: Clock | None = None  # If the user's x were times, this converted them to the days that the model holds.
    _dispersions: Floats | None = None  # If the dispersion of sums of weights varies, this holds it for each bin.

    def __init__(
        self,
        counts: Data,
        edges: DataOrTimes,
        *,
        nobs: float | None = None,
        variances: Data | None = None,
        density: bool = False,
        support: TimeSupport | None = None,
        mean: float | Time | None = None,
        loss: str = "likelihood",
        degree: int = 4,
        knots: DataOrTimes = "auto",
        shape: str | tuple[str, ...] | None = None,
        cumulative: bool = False,
        period: float | Duration | None = None,
    ) -> None:
        clock, (places,), known = times.in_days({"support": support, "mean": mean, "period": period}, edges=edges)
        if clock:
            self._clock, places = clock, times.with_open_ends(places)
        support, mean, period = known["support"], known["mean"], known["period"]
        self.loss, self.density = inputs.one_of(loss, "loss", LOSSES), inputs.flag(density, "density")
        self.support, self.shape = histograms.parse_support(support), inputs.shapes_of(shape)
        self.mean = None if mean is None else inputs.number(mean, "mean")
        self.nobs = None if nobs is None else inputs.number(nobs, "nobs", minimum=1)
        self.period = None if period is None else inputs.number(period, "period", positive=True)
        counts = unordered = tables.as_series(counts)
        # Running totals are sorted by their edges later, unless they are indexed by intervals.
        is_reordered = not cumulative or tables.has_intervals(counts)
        counts, warnings = tables.in_order_of_bins(counts, places, self._clock) if is_reordered else (counts, [])
        given = counts, places
        if inputs.flag(cumulative, "cumulative"):
            if self.density:
                raise ValueError("cumulative=True takes running totals, and density=True heights: pass only one")
            if variances is not None:
                raise ValueError("variances are for separate bins, not for cumulative=True: pass each bin's own count")
            totals = histograms.from_running_totals(counts, places, self.support[0], self.nobs, self._clock)
            given, warnings = (totals.counts, totals.edges), warnings + totals.warnings
            self._atoms, self._notes = totals.atoms, tuple(totals.notes)
        values, self.edges = histograms.checked(*given, may_be_negative=self.loss == "squares")
        if self.density and not np.isfinite(self.edges).all():
            raise ValueError("density=True needs finite edges, since an open bin has no height: pass shares instead")
        self.variances: Floats | None = None
        if variances is not None:
            self.variances = histograms.checked_variances(tables.in_same_order(variances, unordered, counts), values)
            widths = np.diff(self.edges) if self.density else 1.0
            sums = values * widths, self.variances * widths**2
            self.nobs, self._dispersions = self.nobs or histograms.effective_size(*sums), estimate_dispersions(*sums)
        with_atoms = np.append(values[0] + self._atoms[:, 1].sum(), values[1:])
        is_size_needed = self.nobs is None and self.loss == "likelihood"
        if is_size_needed and not (self._has_known_counts and values.sum() >= 1):
            histograms.require_sample_size(with_atoms, self.edges, self.density)
        may_be_cumulative = not cumulative and "increasing" not in self.shape
        if not self._has_known_counts:
            self._warn(warnings + histograms.warnings_about_counts(with_atoms, is_size_needed, may_be_cumulative))
        self.endog = values
        self._sample: Floats | None = None  # The two rows hold the sorted values that were binned, and their weights.
        limits = self._closed_bins[1]
        self._check_mean_and_period(limits)
        if self.mean is None:
            self._warn(histograms.warnings_about_open_bins(values, self.edges))
        index = None if cumulative else inputs.common_index(counts=counts)
        x_name = inputs.name_of(index if isinstance(index, pd.IntervalIndex) else edges, "x")
        labels = Labels(inputs.name_of(counts, "counts"), x_name, index, index is not None, self._clock)
        clipped = np.clip(self.edges, limits[0], limits[-1])
        super().__init__(values, (clipped[1:] + clipped[:-1]) / 2, labels, degree, knots)
        self._set_domain(limits[0], limits[-1], MAX_PIECES_WITH_PILOT)
        self._check_knots(limits)

    @classmethod
    def from_samples(
        cls, sample: DataOrTimes, weights: Data | None = None, support: TimeSupport | None = None, **options: Any
    ) -> Self:
        """Make a model from raw observations, by binning them finely.

        Parameters
        ----------
        sample : array_like
            The observations, which may be dates or durations. Rounding, heaping and far outliers are allowed for. A
            value that is repeated very often, such as zero, becomes one of the ``atoms``.
        weights : array_like, optional
            Whole numbers are read as frequencies if they average 10 at most, or if they tabulate distinct values on a
            grid. Other weights are relative, and give Kish's effective sample size. ``nobs`` overrules either size.
            If relative weights change in size along x, the data count for more where their weights are small.
        support : (float, float), optional
            Known bounds, beyond which there is no mass; either may be None. Without a bound, the density ends where
            its tail has died out, and does not cross zero if the data have one sign. With ``period``, the lower bound
            is where a period starts.
        **options
            Further arguments for `NonnegSplineDensity`, except ``cumulative`` and ``variances``. ``density`` has no
            effect.

        Returns
        -------
        NonnegSplineDensity
            The model, not yet fitted.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> sample = np.random.default_rng(0).gamma(3, size=1000)
        >>> res = NonnegSplineDensity.from_samples(sample, support=(0, None)).fit()
        >>> print(f"{res.mean():.1f} {res.std():.1f}")
        3.0 1.7
        """
        clock, (places,), options = times.in_days(options | {"support": support}, sample=sample)
        values, bounds = inputs.finite_vector(places, "sample"), histograms.parse_support(options.pop("support"))
        masses = np.ones(len(values)) if weights is None else inputs.finite_vector(weights, "weights")
        inputs.require_same_length(sample=values, weights=masses)
        inputs.common_index(sample=sample, weights=weights)
        inputs.require_none(masses < 0, "weights", "negative", "use 0 to leave a value out")
        options.pop("density", None)  # The bins below hold counts, and the result is a density in any case.
        if options.get("cumulative"):
            raise ValueError("cumulative does not apply to from_samples, which takes raw values: leave it out")
        if options.get("variances") is not None:
            raise ValueError("variances does not apply to from_samples, which finds them from weights: leave it out")
        if is_periodic := options.get("period") is not None:
            values, bounds = wrapped(values, bounds, inputs.number(options["period"], "period", positive=True))
        inputs.require_none(
            (masses > 0) & ((values < bounds[0]) | (values > bounds[1])), "sample", "out-of-support", "widen support"
        )
        values, masses = values[masses > 0], masses[masses > 0]
        if not len(values) or values.min() == values.max():
            raise ValueError("sample needs at least two distinct values with positive weight")
        size, are_relative = options.pop("nobs", None), not samples.are_repeats(values, masses)
        if size is None and are_relative:
            relative = masses / masses.max()
            size = relative.sum() ** 2 / (relative @ relative)  # Kish's formula gives the effective sample size.
        with np.errstate(all="ignore"):
            binned = samples.bin_sample(values, masses, bounds, is_periodic, clock)
        if (mean := options.get("mean")) is not None and len(binned.atoms):
            # The constructor sees only the bins, so it gets the mean of the part outside the atoms. The overall mean is
            # restored below.
            options["mean"] = (
                inputs.number(mean, "mean") * masses.sum() - binned.atoms.prod(axis=1).sum()
            ) / binned.counts.sum()
        edges = pd.Series(binned.edges, name=inputs.name_of(sample, "x"))
        model = cls._of_known_counts(binned.counts, edges, size, options, clock)
        model._sample, model._atoms, model._notes, model.mean = binned.sample, binned.atoms, tuple(binned.notes), mean
        model._warn(binned.warnings)
        if are_relative:
            model._dispersions = sample_dispersions(binned.sample[0], binned.sample[1], binned.edges)
        if binned.are_small_counts and mean is None and not model.shape and "knots" not in options:
            model.mean, model._is_mean_estimated = float(np.average(values, weights=masses)), True
        return model

    @classmethod
    def from_quantiles(cls, levels: Data, values: DataOrTimes, nobs: float, **options: Any) -> Self:
        """Make a model from some quantiles of a sample, such as published deciles or percentiles of latency.

        Parameters
        ----------
        levels : array_like
            The probabilities, from 0 to 1, in any order. Beyond the outer ones the density gets fitted tails. The
            levels 0 and 1 give the ends of the support instead.
        values : array_like
            The quantile at each level. They may be dates or durations. Tied values become one of the ``atoms``,
            unless rounding explains them. If all have one sign, no mass crosses zero unless ``support`` says so.
        nobs : float
            The size of the sample, or its effective size. The larger it is, the closer the fit keeps to the values.
        **options
            Further arguments for `NonnegSplineDensity`, such as ``support`` and ``mean``, but not ``density``,
            ``cumulative`` or ``variances``.

        Returns
        -------
        NonnegSplineDensity
            The model, not yet fitted.

        Examples
        --------
        The share of requests that take over 100 ms, from five percentiles of their latency:

        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> levels, latencies = [0.25, 0.5, 0.75, 0.9, 0.99], [36, 50, 70, 95, 160]
        >>> res = NonnegSplineDensity.from_quantiles(levels, latencies, nobs=5000).fit()
        >>> print(f"{res.sf(100):.2f}")
        0.08
        """
        size = inputs.number(nobs, "nobs", minimum=1)
        for name in "density", "cumulative", "variances":
            if options.get(name) is not None and options[name] is not False:
                raise ValueError(f"{name} does not apply to from_quantiles, which takes no counts: leave it out")
        inputs.common_index(levels=levels, values=values)
        clock, (places,), options = times.in_days(options, values=values)
        bounds = histograms.parse_support(options.get("support"))
        if options.get("period") is not None:
            period = inputs.number(options["period"], "period", positive=True)
            options["support"] = bounds = wrapped(inputs.finite_vector(places, "values"), bounds, period)[1]
        bins = quantiles.bins_between(levels, places, bounds)
        edges = pd.Series(bins.edges, name=inputs.name_of(values, "x"))
        model = cls._of_known_counts(size * bins.shares, edges, size, options, clock, bins.atoms * [1, size])
        model._notes, model._are_edges_quantiles = (*model._notes, *bins.notes), True
        return model

    @classmethod
    def from_intervals(cls, low: DataOrTimes, high: DataOrTimes, counts: Data | None = None, **options: Any) -> Self:
        """Make a model from values that are known only to lie in intervals, which may overlap.

        That covers censored lifetimes, values below a limit of detection, and histograms with different bins.

        Parameters
        ----------
        low, high : array_like
            The limits of each row. ``-inf`` and ``inf`` leave a row open, and equal limits make it exact. They may be
            dates or durations, among which NaT leaves a row open. The limits must be independent of the values, so
            all the rows must come from one distribution.
        counts : array_like, optional
            The number of values in each row; by default 1. Sums of weights and shares need ``nobs``.
        **options
            ``nobs``, ``support``, ``mean``, ``shape``, ``degree`` and ``knots``, as for `NonnegSplineDensity`.

        Returns
        -------
        NonnegSplineDensity
            The model, not yet fitted.

        Examples
        --------
        Lifetimes from a study that ended at time 4, so that the longer ones are right-censored:

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> life = np.random.default_rng(0).gamma(3, size=300)
        >>> low, high = np.minimum(life, 4), np.where(life > 4, np.inf, life)
        >>> res = NonnegSplineDensity.from_intervals(low, high, support=(0, None)).fit()
        >>> print(f"{res.median():.1f}")
        2.6
        """
        for name in options:
            inputs.one_of(name, "each option for from_intervals", _INTERVAL_OPTIONS)
        inputs.common_index(low=low, high=high, counts=counts)
        clock, limits, in_days = times.in_days(options, low=low, high=high)
        lows, highs = inputs.as_vector(limits[0], "low"), inputs.as_vector(limits[1], "high")
        if clock:  # An array of times cannot hold infinity.
            lows[np.isnan(lows)], highs[np.isnan(highs)] = -np.inf, np.inf
        bounds, size = histograms.parse_support(in_days.get("support")), in_days.pop("nobs", None)
        rows, name = censored.checked(lows, highs, counts, bounds), inputs.name_of(low, "x")
        if size is None and np.any(rows.counts != np.round(rows.counts)):
            raise ValueError("counts are not whole numbers, and the smoothing depends on the sample size: pass nobs")
        warnings = [] if size else censored.warnings_about_weights(rows)
        if rows.is_exact.all():
            sample = pd.Series(clock.to_times(rows.low) if clock else rows.low, name=name)
            model = cls.from_samples(sample, rows.counts, **options | {"nobs": size or rows.counts.sum()})
            model._warn(warnings)
            return model
        with np.errstate(all="ignore"):
            binned = censored.bin_rows(rows, bounds, clock)
        edges = pd.Series(binned.edges, name=name)
        model = cls._of_known_counts(binned.counts, edges, size, in_days, clock, binned.atoms)
        model._censored = {"rows": np.array(binned.rows), "fitted": np.array(binned.fitted_rows)}
        model._warn(warnings + binned.warnings)
        model._notes += tuple(binned.notes)
        return model

    @classmethod
    def from_histogram(cls, histogram: tables.Plottable | pd.Series, **options: Any) -> Self:
        """Make a model from another library's histogram.

        Parameters
        ----------
        histogram : UHI histogram or Series
            A one-dimensional histogram from boost-histogram, hist or uproot; or a Series in any order, indexed by
            intervals, by periods such as months, or by labels such as "Under 1", "1-4" and "85+" (or, with
            ``cumulative=True``, by upper bounds). Underflow and overflow are left out, weighted bins set ``variances``,
            and a circular axis sets ``period``.
        **options
            Further arguments for `NonnegSplineDensity`.

        Returns
        -------
        NonnegSplineDensity
            The model, not yet fitted.

        Examples
        --------
        >>> import pandas as pd
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> ages = pd.Series({"0-14": 180, "15-29": 210, "30-44": 230, "45-64": 250, "65+": 130})
        >>> res = NonnegSplineDensity.from_histogram(ages).fit()
        >>> print(f"{res.median():.0f}")
        37
        """
        is_size_given = options.get("nobs") is not None or options.get("variances") is not None
        table = tables.read(histogram, is_size_given, bool(options.get("cumulative")), options.get("support"))
        if options.get("variances") is not None:
            options["variances"] = tables.in_same_order(options["variances"], histogram, table.counts)
            table.options.pop("nobs", None)
        if options.get("shape") or options.get("mean") is not None:
            table.options.pop("period", None)  # A shape or a mean treats a circular axis as a line.
        options = table.options | {name: value for name, value in options.items() if value is not None}
        counts = table.counts
        if table.are_counts:
            model = cls._of_known_counts(counts, table.edges, options.pop("nobs", None), options)
        elif not isinstance(counts, pd.Series):
            model = cls(counts, table.edges, **options)
        else:
            # The index has been read already. Drop it, so that the constructor does not warn about it again.
            index = counts.index
            model = cls(counts.reset_index(drop=True), pd.Series(table.edges, name=index.name), **options)
            if not options.get("cumulative"):
                model._labels = replace(model._labels, index=index)
        model._warn(table.warnings)
        model._notes += tuple(table.notes)
        return model

    @classmethod
    def _of_known_counts(
        cls,
        counts: Floats,
        edges: Data,
        nobs: float | None,
        options: dict[str, Any],
        clock: Clock | None = None,
        atoms: Floats | None = None,
    ) -> Self:
        """Make a model from values that are known to be counts.

        The constructor then gives no warning that they may be percentages or running totals, even if they sum to 100 or
        happen to rise steadily. With a ``clock``, the edges and the options are in days already: see `times.in_days`.
        ``atoms`` has a row of (value, count) for each atom.
        """
        model = cls.__new__(cls)
        model._has_known_counts, model._clock = True, clock
        model._atoms = cls._atoms if atoms is None else atoms
        cls.__init__(model, counts, edges, nobs=nobs, **options)
        return model

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Self:
        """Not available: a histogram has one more edge than rows. Use `from_samples` on a column.

        Parameters
        ----------
        *args, **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError("a density has no formula: use NonnegSplineDensity.from_samples(data['x'])")

    def _warn(self, warnings: list[str]) -> None:
        """Issue each warning, and keep it as a note for the summary."""
        self._notes += tuple(warnings)
        for warning in warnings:
            inputs.warn(warning)

    def _masses(self) -> Floats:
        """Return the count or share in each bin. Heights are multiplied by the bins' widths."""
        return self.endog * np.diff(self.edges) if self.density else self.endog

    def _total(self) -> float:
        """Return the sum of the bins and the atoms, in the units of the counts."""
        return float(self._masses().sum() + self._atoms[:, 1].sum())

    def _smooth_share(self) -> float:
        """Return the share of the data that is in the bins rather than in the atoms."""
        return float(self._masses().sum()) / self._total()

    def _smooth_mean(self) -> float | None:
        """Return the mean that the part outside the atoms must have, or None if no mean is known."""
        if self.mean is None or not len(self._atoms):
            return self.mean
        return (self.mean - self._atoms.prod(axis=1).sum() / self._total()) / self._smooth_share()

    @cached_property
    def _closed_bins(self) -> tuple[Floats, Floats, list[str]]:
        """The counts scaled to the sample size, their finite edges, and notes on how any open bins were closed."""
        masses = self._masses()
        counts = masses if self.nobs is None else masses / masses.sum() * self.nobs
        clock = self._labels.clock if "_labels" in vars(self) else self._clock
        with np.errstate(all="ignore"):
            counts, edges, notes = closed(
                counts, self.edges, self.support, self._smooth_mean(), self._dispersions, clock
            )
        if "_axis" in vars(self):
            # A loaded model keeps the ends at which its open bins were closed by the release that saved it.
            edges[[0, -1]] = self._axis.low, self._axis.high
        return counts, edges, notes

    def _closed_dispersions(self) -> Floats | None:
        """Return the dispersion of each of the `_closed_bins`, or None if it is 1 throughout."""
        return None if self._dispersions is None else in_bins(self._dispersions, self.edges, self._closed_bins[1])

    def _check_mean_and_period(self, edges: Floats) -> None:
        if self.mean is not None and not edges[0] < self.mean < edges[-1]:
            mean, low, high = (format_place(each, self._clock) for each in (self.mean, edges[0], edges[-1]))
            raise ValueError(f"mean={mean} lies outside the support, {low} to {high}: check its units")
        if self.period and (self.mean is not None or self.shape):
            raise ValueError("period does not go with mean or shape, which depend on where the circle is cut: drop one")
        if self.period and not abs(np.ptp(edges) / self.period - 1) < 1e-6:
            period, span = (format_place(each, self._clock and DURATION_CLOCK) for each in (self.period, np.ptp(edges)))
            raise ValueError(
                f"period={period}, but the edges span {span}: give bins for exactly one period, "
                "with 0 in the empty ones"
            )

    def _check_knots(self, edges: Floats) -> None:
        """Refuse knots that reach beyond the support, or that put too many pieces in one bin."""
        if self._axis.length > (1 + 1e-9) * (edges[-1] - edges[0]):
            low, high = (format_place(end, self._clock) for end in edges[[0, -1]])
            raise ValueError(f"knots must end where the support does, at {low} and {high}: see support")
        breaks = self._unit_knots()
        if breaks is not None:
            most = np.diff(np.searchsorted(breaks, self._axis.to_unit(edges))).max() * (self.degree - 2)
            if most > _MOST_COEFFICIENTS_IN_A_BIN or most * len(breaks) > 1e6:
                raise ValueError("knots puts far more pieces in one bin than its count can inform: use fewer knots")

    def _data_knots(self) -> Floats:
        return self._closed_bins[1]

    def _units(self) -> Units:
        length, height = self._axis.length, self._smooth_share() / self._axis.length
        return Units(height) if self.loss == "likelihood" else Units(height, height**2, length**3)

    def _histogram(self) -> Histogram:
        """Return the data outside the atoms, rescaled to [0, 1]."""
        (counts, edges, _), axis, share = self._closed_bins, self._axis, self._smooth_share()
        counts, sample, mean = counts * (share if self.nobs else 1), None, None
        if (smooth_mean := self._smooth_mean()) is not None:
            mean = (smooth_mean - axis.low) / axis.length
        if self._sample is not None:
            values, weights = self._sample
            scaled = weights * (counts.sum() / weights.sum())
            effective = scaled / in_bins(self._dispersions, self.edges, np.append(values, np.inf))
            skew_factor = 1.0 if self.nobs is None else max(np.sum(effective**3) / np.sum(effective**2), 1.0)
            sample = Sample(axis.to_unit(values), scaled, skew_factor)
        origin, is_size_given = -axis.low / axis.length, self.nobs is not None
        return Histogram(
            counts,
            axis.to_unit(edges),
            mean,
            self.shape,
            sample,
            origin,
            bool(self.period),
            is_size_given,
            self._is_mean_estimated,
            self._closed_dispersions(),
        )

    @property
    def _is_size_known(self) -> bool:
        """Whether the sample size is known, from ``nobs``, from a sample, or because the values look like counts."""
        is_given = self.nobs is not None or self._sample is not None
        return is_given or histograms.are_counts(self.endog, self.edges, self.density)

    def _data_for_results(self, **shared: Any) -> DensityData:
        return DensityData(
            **shared,
            shapes=self.shape,
            loss=self.loss,
            edges=self.edges,
            are_heights=self.density,
            support=self.support,
            has_mean=self.mean is not None,
            is_mean_given=self.mean is not None and not self._is_mean_estimated,
            is_size_given=self.nobs is not None,
            sample=self._sample,
            censored=self._censored and censored.IntervalRows(*self._censored["rows"]),
            fitted_rows=self._censored_rows,
            atom_weights=self._atoms[:, 1],
            closed_bins=lambda: self._closed_bins,
            dispersions=self._closed_dispersions,
        )

    def _check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        return self._histogram().cells().check(space, record.coef) if self._is_size_known else None

    def _censored_rows(self) -> censored.IntervalRows | None:
        """Return any rows from `from_intervals` as they are fitted, with counts that sum as the histogram's do."""
        if not self._censored:
            return None
        rows = censored.IntervalRows(*self._censored["fitted"])
        return rows._replace(counts=rows.counts * (self.nobs / self._total() if self.nobs else 1))

    def _misfit_unit(self) -> float:
        """Return the factor that turns the check's shares of the total into counts."""
        return (self.nobs or 1.0) if self.density else float(self.endog.sum())

    def _problem(self, request: Request) -> LikelihoodProblem | DensitySquaresProblem | CensoredProblem:
        """Return the problem for the chosen loss. No retry may drop knots, because narrow bins need theirs."""
        if rows := self._censored_rows():
            unit_rows = rows._replace(
                low=self._axis.to_unit(rows.low).clip(0, 1), high=self._axis.to_unit(rows.high).clip(0, 1)
            )
            return CensoredProblem(self._histogram(), unit_rows, request=request)
        if self.loss == "squares":
            return DensitySquaresProblem(self._histogram(), self._is_size_known, request=request)
        return LikelihoodProblem(self._histogram(), request=request)

    def _record_parts(self, fit: Fit, units: Units) -> tuple[float, list[str], dict[str, Any]]:
        histogram, estimate = self._histogram(), fit.estimate
        crowded = histogram.crowded
        own_fields = {
            "total": self._misfit_unit() / self._smooth_share(),
            "bins": len(histogram.counts),
            "edges": self._closed_bins[1][1:-1] if len(histogram.counts) <= _MOST_BINS_WITH_EDGES else np.zeros(0),
            "deviance": estimate.loss if self._censored else histogram.deviance(estimate),
            "crowded": np.column_stack([self._axis.from_unit(crowded[:, :2]), crowded[:, 2]]),
            "is_multinomial": self.loss == "likelihood" or self._is_size_known,
            "atoms": self._atoms / [1, self._total()],
            "are_edges_quantiles": self._are_edges_quantiles,
            "has_varying_dispersion": histogram.varying_dispersions is not None,
        }
        notes = [*self._notes, *self._closed_bins[2]]
        if (dispersions := histogram.varying_dispersions) is not None:
            notes.append(
                f"The weights are {dispersions.max() / dispersions.min():.3g} times as large in some bins as in "
                "others, so each bin counts by its own variance. The sample size is the effective one for the total."
            )
        elif self.variances is not None:
            notes.append("The variances are about in proportion to the counts, so one sample size serves all the bins.")
        return self.nobs or self._total(), notes, own_fields
