"""`NonnegSplineDensity`, the model of a density from a histogram or a sample.

The counts are multinomial, and the probability of each row is the integral of a nonnegative spline over it. Each
constructor has a reader in `reading.constructors`, which returns the `DensityObservations`. The steps of the fit are in
`problem`, and docs/density-method.md describes the method.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.inputs import Data, DataOrTimes, Duration, Time, TimeSupport
from .._base.model import SplineModel
from .._estimation.estimate import Request
from .._estimation.pipeline import Fit
from .observations import DensityObservations
from .problem import LikelihoodProblem
from .reading import constructors, tables
from .record import DensityRecord
from .results import NonnegSplineDensityResults
from .squares import DensitySquaresProblem

# The record keeps the edges, for the intervals, of at most this many bins. With more bins, the unknown shape inside one
# hardly adds to an interval.
_MOST_BINS_WITH_EDGES = 100


class NonnegSplineDensity(SplineModel[DensityObservations, NonnegSplineDensityResults]):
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
    _observations_class = DensityObservations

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
        if isinstance(counts, DensityObservations):  # Another constructor has read them: see `_read_by`.
            super().__init__(counts)
            return
        options = {
            "nobs": nobs,
            "density": density,
            "support": support,
            "mean": mean,
            "loss": loss,
            "degree": degree,
            "knots": knots,
            "shape": shape,
            "cumulative": cumulative,
            "period": period,
        }
        super().__init__(constructors.read_counts(counts, edges, variances, options))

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
        return cls._read_by(partial(constructors.read_sample, sample, weights), options | {"support": support})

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
        return cls._read_by(partial(constructors.read_quantiles, levels, values, nobs), options)

    @classmethod
    def from_intervals(cls, low: DataOrTimes, high: DataOrTimes, counts: Data | None = None, **options: Any) -> Self:
        """Make a model from values that are known only to lie in intervals, which may overlap.

        That covers censored lifetimes, values below a limit of detection, and histograms with different bins. Rows that
        meet without overlapping give the fit of their histogram, and exact rows that of their sample.

        Parameters
        ----------
        low, high : array_like
            The limits of each row. ``-inf`` and ``inf`` leave a row open, and equal limits make it exact. They may be
            dates or durations, among which NaT leaves a row open. The limits must be independent of the values, so
            all the rows must come from one distribution. With ``period``, a row runs upwards from ``low`` and may pass
            the end of the period, as from 350 to 10 or to 370 degrees.
        counts : array_like, optional
            The number of values in each row; by default 1. Sums of weights and shares need ``nobs``.
        **options
            Further arguments for `NonnegSplineDensity`, except ``density`` and ``cumulative``. ``variances`` has an
            entry for each row, and sets only the sample size unless the rows form a histogram. ``loss="squares"``
            needs rows that do not overlap.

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
        return cls._read_by(partial(constructors.read_intervals, low, high, counts), options)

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
        return cls._read_by(partial(constructors.read_histogram, histogram), options)

    @classmethod
    def _read_by(cls, read: Callable[[dict[str, Any]], Any], options: dict[str, Any]) -> Self:
        """Make the model of the observations that ``read`` returns for the ``options``.

        They pass through ``__init__``, so that a user's subclass is set up, and gets any options that are its own.
        """
        ours = inspect.signature(NonnegSplineDensity).parameters
        own = (
            {name: options.pop(name) for name in options.keys() - ours.keys()} if cls is not NonnegSplineDensity else {}
        )
        observations = read(options)
        return cls(observations, observations.edges, **own)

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

    def _problem(self, request: Request) -> LikelihoodProblem | DensitySquaresProblem:
        """Return the problem for the chosen loss. No retry may drop knots, because narrow bins need theirs."""
        data = self._observations
        if data.loss == "squares":
            return DensitySquaresProblem(data.histogram, data.is_size_known, request=request)
        return LikelihoodProblem(data.histogram, request=request)

    def _record(self, fit: Fit, shared: dict[str, Any]) -> DensityRecord:
        data = self._observations
        histogram = data.histogram
        crowded = histogram.crowded
        return DensityRecord(
            **shared,
            nobs=data.nobs or data.total,
            total=data.misfit_unit / data.smooth_share,
            bins=len(histogram.counts),
            edges=data.closed_bins[1][1:-1] if len(histogram.counts) <= _MOST_BINS_WITH_EDGES else np.zeros(0),
            deviance=histogram.deviance(fit.estimate),
            crowded=np.column_stack([data.axis.from_unit(crowded[:, :2]), crowded[:, 2]]),
            is_multinomial=data.loss == "likelihood" or data.is_size_known,
            atoms=data.atoms / [1, data.total],
            are_edges_quantiles=data.are_edges_quantiles,
            has_varying_dispersion=data.dispersions is not None,
        )

    def _notes(self, fit: Fit) -> list[str]:
        data = self._observations
        notes = [*data.notes, *data.notes_on_tails()]
        if (dispersions := data.histogram.varying_dispersions) is not None:
            notes.append(
                f"The weights are {dispersions.max() / dispersions.min():.3g} times as large in some bins as in "
                "others, so each bin counts by its own variance. The sample size is the effective one for the total."
            )
        elif data.variances is not None:
            notes.append("The variances are about in proportion to the counts, so one sample size serves all the bins.")
        return notes
