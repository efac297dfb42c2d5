"""`NonnegSplineDensityResults`, which presents a fitted density as a full probability distribution.

The probabilities and moments are computed in `distribution`, and their errors in `intervals`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import BSpline

from .._base import inputs
from .._base.axis import DURATION_CLOCK, Clock
from .._base.inputs import Array, Data, DataOrTimes, Places, Seed, Values
from .._base.observations import labelled
from .._base.piecewise import prominent
from .._base.prediction import Prediction, TimePrediction
from .._base.reporting.plots import Style
from .._base.reporting.report import Estimates, ModelReport
from .._base.reporting.summary import Pairs
from .._base.results import SplineResults
from .._estimation.families import POISSON, signed_deviance_roots
from .._splines.arrays import TINY, Floats, by_chunks
from . import plot
from .censoring import IntervalRows
from .dispersion.weights import effective_counts
from .inference.crowding import NOTABLE
from .inference.distribution import Distribution
from .inference.for_scipy import SplineDistribution
from .inference.intervals import Intervals
from .observations import DensityObservations
from .reading import times
from .record import DensityRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy.stats.distributions import rv_frozen

_MOST_LISTED_ATOMS = 6  # The summary lists at most this many atoms, those of greatest mass.
_COEFFICIENT_GROUPS = 100  # If the bins are very many, a draw keeps the masses of this many groups of coefficients.
_QUANTILES = {"5% quantile": 0.05, "25% quantile": 0.25, "Median": 0.5, "75% quantile": 0.75, "95% quantile": 0.95}


class NonnegSplineDensityResults(SplineResults[DensityObservations, DensityRecord]):
    """The result of `NonnegSplineDensity.fit`.

    ``predict`` gives the density, and ``fittedvalues`` are in the same units as ``counts``.

    If x held dates or durations, the density is per day. Values of x, such as quantiles, the mean and the modes, are
    then given back as times, and `std` as a duration.
    """

    _which_values = ("mean", "integral", "cdf", "ppf")

    @property
    def support(self) -> tuple[Any, Any]:
        """The interval that holds all the mass; for a periodic density, its first period."""
        return self._as_x(self._distribution.low), self._as_x(self._distribution.high)

    @property
    def spline(self) -> BSpline:
        """The curve as a SciPy spline, NaN outside the knots. Datetimes count as days since the first knot."""
        spline = super().spline
        return type(spline)(spline.t - spline.t[0], spline.c, spline.k, False) if self._is_dated else spline

    @property
    def atoms(self) -> pd.DataFrame:
        """The ``value`` and ``mass`` of each point mass found in a sample.

        `pdf`, `logpdf` and `modes` leave the atoms out. Every other method counts them.
        """
        values, masses = self._record.atoms.T
        return pd.DataFrame({"value": self._as_x(values), "mass": masses}, copy=True)

    @property
    def deviance(self) -> float:
        """The multinomial deviance of the counts: about `df_resid` if the density fits."""
        return self._record.deviance

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: the number of bins, less 1, less `edf`."""
        return max(self._record.bins - 1 - self.edf, 0.0)

    def pdf(self, x: Places) -> Values:
        """Evaluate the density, which integrates to 1 less the mass of the `atoms`.

        Parameters
        ----------
        x : float or array_like
            Where to evaluate. Pass times if the data were times.

        Returns
        -------
        float, ndarray or Series
            The density at each x. It is 0 outside the support, unless it is periodic.
        """
        points, index = self._data.read_x(x)
        return labelled(self._pdf(points), index, "pdf")

    def logpdf(self, x: Places) -> Values:
        """Evaluate the natural logarithm of `pdf`.

        Parameters
        ----------
        x : float or array_like
            Where to evaluate. Pass times if the data were times.

        Returns
        -------
        float, ndarray or Series
            The log density at each x, which is ``-inf`` where the density is 0.
        """
        points, index = self._data.read_x(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            return labelled(np.log(self._pdf(points)), index, "logpdf")

    def cdf(self, x: Places) -> Values:
        """Evaluate the cumulative distribution function.

        Parameters
        ----------
        x : float or array_like
            Where to evaluate. Pass times if the data were times.

        Returns
        -------
        float, ndarray or Series
            The probability of a value up to and including each x.
        """
        points, index = self._data.read_x(x)
        return labelled(by_chunks(self._distribution.cdf, points), index, "cdf")

    def sf(self, x: Places) -> Values:
        """Evaluate the survival function, ``1 - cdf(x)``, in a way that is accurate in the far tail.

        Parameters
        ----------
        x : float or array_like
            Where to evaluate. Pass times if the data were times.

        Returns
        -------
        float, ndarray or Series
            The probability of a value above each x.
        """
        points, index = self._data.read_x(x)
        return labelled(by_chunks(self._distribution.sf, points), index, "sf")

    def ppf(self, q: Data) -> Any:
        """Evaluate the quantile function, which is the inverse of `cdf`.

        For confidence intervals, use `get_prediction` with ``which="ppf"``.

        Parameters
        ----------
        q : float or array_like
            The probabilities.

        Returns
        -------
        float, ndarray or Series
            The least x with ``cdf(x) >= q``, or NaN for ``q`` outside [0, 1]. The quantiles are times if the data were.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]).fit()
        >>> median, top_decile = res.ppf([0.5, 0.9])
        >>> print(f"{median:.0f} {top_decile:.0f}")
        44 99
        """
        self._require_nonnegative()
        levels, index = self._data.without_clock().read_x(q, name="q")
        quantiles = self._as_x(by_chunks(self._distribution.ppf, levels)[()])
        return quantiles if index is None else pd.Series(quantiles, index, name="ppf")

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Any:
        """Draw random values from the fitted distribution, including its atoms.

        Parameters
        ----------
        size : int or tuple of int, optional
            The number of values, or the shape of their array. By default a single value is drawn.
        rng : int, SeedSequence, Generator or RandomState, optional
            A seed, or a source of random numbers. By default the seed is fresh. NumPy's global state is not used.

        Returns
        -------
        float or ndarray
            The values, which are times if the data were.
        """
        try:
            levels = np.asarray(inputs.generator(rng).random(size))
        except (TypeError, ValueError) as error:
            raise ValueError(f"size must be a count or a shape, and rng a seed or a Generator ({error})") from error
        self._require_nonnegative()
        return self._as_x(by_chunks(self._distribution.ppf, levels.ravel()).reshape(levels.shape)[()])

    def mean(self) -> Any:
        """Return the mean of the fitted distribution.

        For a periodic density it is the ordinary mean over `support`, and not the circular mean.

        Returns
        -------
        float, Timestamp or Timedelta
            The mean, which is a time if the data were times.
        """
        return self._as_x(self._distribution.mean())

    def median(self) -> Any:
        """Return the median of the fitted distribution.

        Returns
        -------
        float, Timestamp or Timedelta
            The value of ``ppf(0.5)``, which is a time if the data were times.
        """
        return self.ppf(0.5) if self._data.labels.clock else float(self.ppf(0.5))

    def var(self) -> float:
        """Return the variance of the fitted distribution.

        Returns
        -------
        float
            The variance, in squared days if the data were times.
        """
        return self._distribution.moment(2, self._distribution.mean())

    def std(self) -> Any:
        """Return the standard deviation of the fitted distribution.

        Returns
        -------
        float or Timedelta
            The standard deviation, which is a duration if the data were times.
        """
        deviation = np.sqrt(self.var())
        return DURATION_CLOCK.to_shaped_times(deviation) if self._data.labels.clock else float(deviation)

    def moment(self, k: int) -> float:
        """Return a moment about zero. Dates have no zero, so a density of dates has no such moments.

        Parameters
        ----------
        k : int
            The order, from 0 to 200.

        Returns
        -------
        float
            The expectation of ``x ** k``. Durations count in days.
        """
        self._require_zero()
        return self._distribution.moment(inputs.integer(k, "k", 0, 200))

    def gini(self) -> float:
        """Return the Gini index of inequality. The mean must be positive, and the data must not be dates.

        Returns
        -------
        float
            The mean absolute difference of two independent values, divided by twice the mean.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]).fit()
        >>> print(f"{res.gini():.2f}")
        0.37
        """
        self._require_positive_mean()
        return self._distribution.gini()

    def lorenz(self, p: Data) -> Values:
        """Evaluate the Lorenz curve. The mean must be positive, and the data must not be dates.

        Parameters
        ----------
        p : float or array_like
            Shares of the population.

        Returns
        -------
        float, ndarray or Series
            The share of the total that the lowest share ``p`` of the population holds, or NaN for ``p`` outside [0, 1].
        """
        self._require_positive_mean()
        levels, index = self._data.without_clock().read_x(p, name="p")
        return labelled(self._distribution.lorenz(levels), index, "lorenz")

    def modes(self, prominence: float = 0.01) -> Any:
        """Find the peaks of the density. A peak may lie at an end of the support.

        Parameters
        ----------
        prominence : float, default 0.01
            How far a peak must rise above its valleys, as a share of the density's greatest height.

        Returns
        -------
        ndarray or Index
            The x of each peak, in increasing order. They are a pandas index of times if the data were times.
        """
        return self._as_x(self._modes(inputs.number(prominence, "prominence", minimum=0)))

    def _modes(self, prominence: float = 0.01) -> Floats:
        x, values = self._curve.turning_points()
        least = prominence * values.max()
        if self._data.axis.is_periodic:  # Cut the circle at its lowest point, which cannot be a mode.
            x, values = (np.roll(each[:-1], -values[:-1].argmin()) for each in (x, values))
            found = np.sort(x[prominent(np.append(values, values[0]), least)[0]])
            return found if len(found) else x[[values.argmax()]]
        return x[prominent(np.pad(values, 1, constant_values=min(values.min(), 0)), least)[0] - 1]

    def rebin(self, edges: DataOrTimes) -> Array:
        """Return the fitted counts in new bins.

        Parameters
        ----------
        edges : array_like
            The strictly increasing edges of the new bins. The first and last may be infinite. Pass times if the data
            were times. As in ``np.histogram``, an atom on an edge counts in the bin above it, if there is one.

        Returns
        -------
        ndarray
            The count in each bin, which is nonnegative. Over the whole support they have the same total as ``counts``,
            or the total ``nobs`` if ``counts`` held heights.
        """
        clock = self._data.labels.clock
        limits = inputs.as_vector(
            times.with_open_ends(times.to_days(clock, edges, "edges")) if clock else edges, "edges"
        )
        if len(limits) < 2 or not np.all(limits[1:] > limits[:-1]):
            raise ValueError("edges must be at least two strictly increasing values")
        values, masses = self._record.atoms.T
        of_atoms = np.histogram(values, limits, weights=masses)[0]
        return self._record.total * (self._distribution.share * self._bin_shares(limits) + of_atoms)

    def to_scipy(self) -> rv_frozen:
        """Return the fit as a SciPy distribution, for ``kstest``, ``sm.ProbPlot`` and the like.

        ``kstest`` does not apply if there are `atoms`.

        Returns
        -------
        frozen scipy.stats distribution
            It takes numbers: durations in days, and datetimes as days since the start of `support`.
        """
        if not self._data.labels.clock:
            return SplineDistribution.of(self, self._distribution).freeze()
        data = self._data.without_clock()
        in_days = type(self)(self.model, data, self._record, self._deferred_uncertainty, self._measures)
        frozen = SplineDistribution.of(in_days, self._distribution)
        return frozen.freeze(loc=-self._distribution.low) if self._is_dated else frozen.freeze()

    @property
    def _is_dated(self) -> bool:
        return bool(self._data.labels.clock and self._data.labels.clock.is_dated)

    def _as_x(self, x: Any) -> Any:
        """Return values of x in the user's form: as times if the data were times, and otherwise unchanged."""
        return self._data.labels.clock.to_shaped_times(x) if self._data.labels.clock else x

    def _as_x_prediction(self, prediction: Prediction, clock: Clock | None = None) -> Prediction:
        """Do as `_as_x` does for a prediction. Any ``clock`` takes the place of the data's own."""
        own = self._data.labels.clock
        return TimePrediction.of(prediction, clock or own) if own else prediction

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        return plot.plot(self._plotted(), self._distribution, ax, style)

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        histogram = self._data.histogram
        if histogram.runs:
            residuals = histogram.cells().z_scores(self._space, self._record.coef)
            return plot.plot_residuals(self._plotted(), self._distribution, ax, residuals)
        counts, edges = self._data.closed_bins
        counts, expected = effective_counts(counts, self._bin_shares(edges), histogram.varying_dispersions)
        expected = np.maximum(expected, TINY)
        residuals = signed_deviance_roots(POISSON.deviances(np.maximum(counts, 0), expected), counts - expected)[0]
        return plot.plot_residuals(self._plotted(), self._distribution, ax, residuals)

    @cached_property
    def _intervals(self) -> Intervals:
        record = self._record
        return Intervals(
            self._distribution, self._functionals, self.nobs, record.edges, record.crowded, record.are_edges_quantiles
        )

    def _preserved_sums(self) -> Floats:
        """Return a row of weights on the coefficients for the mass of each bin, which a draw must not distort.

        The counts determine a bin's mass well, however uncertain the shape inside it. If the bins are very many, equal
        runs of coefficients take their place.
        """
        space = self._space
        edges = self._record.edges
        if len(edges) or self._record.bins == 1:
            group = np.searchsorted(self._data.axis.to_unit(edges), space.greville)
        else:
            group = np.arange(space.size) * _COEFFICIENT_GROUPS // space.size
        return (group == np.unique(group)[:, None]) * space.masses

    def _notes(self) -> list[str]:
        """Return a note for each bin that is notably crowded."""
        cure = "Give more quantiles there." if self._record.are_edges_quantiles else "Use finer bins or from_samples."
        return [
            f"The bins are too coarse from {self._data.format_x(low)} to {self._data.format_x(high)}: that bin holds "
            f"{np.diff(self._distribution.cdf(np.array([low, high])))[0]:.0%} of the data, and the counts cannot show "
            "where in it they lie. Estimates there are guesses, and their intervals reach towards its edges. "
            f"{cure}"
            for low, high, crowding in self._record.crowded
            if crowding > NOTABLE
        ]

    def _predict_functional(self, x: Places, which: str, transform: bool) -> Prediction:
        if which == "integral":
            return super()._predict_functional(x, which, transform)
        if which == "cdf":
            points, index = self._data.read_x(x)
            return replace(self._intervals.cdf(points.ravel()), row_labels=index)
        levels, index = self._data.without_clock().read_x(x, name="q")
        self._require_nonnegative()
        return self._as_x_prediction(replace(self._intervals.ppf(levels.ravel()), row_labels=index))

    def _integrals(self, edges: Floats) -> Prediction:
        return self._intervals.shares(edges)

    def _with_drawn_parts(
        self, record: DensityRecord, rng: np.random.Generator | np.random.RandomState
    ) -> DensityRecord:
        """Draw the atoms' masses from a Dirichlet distribution, and rescale the density to the mass that is left.

        If the user gave the mean, the masses stay fixed, so that the draw still has that mean.
        """
        values, masses = self._record.atoms.T
        share = self._distribution.share
        if not len(masses) or self._data.is_mean_given:
            return record
        drawn = rng.dirichlet(self.nobs * np.append(masses, share))
        atoms = np.column_stack([values, drawn[:-1]])
        return replace(record, y_scale=record.y_scale * drawn[-1] / share, atoms=atoms)

    @property
    def _parameter_count(self) -> float:
        return self.edf + len(self._record.atoms)

    def _compute_measures(self) -> dict[str, float]:
        """Return the log-likelihood: that of the rows, or for a table the multinomial one.

        If the dispersion varies, a table's likelihood is that of its effective counts.
        """
        data = self._data
        atom_masses = self._record.atoms[:, 1]
        if rows := data.rows:
            logs = self._log_likelihood_of(rows) + data.atoms[:, 1] @ np.log(atom_masses)
            return {"llf": float(logs * self.nobs / data.total)}
        counts, edges = data.closed_bins
        shares = self._bin_shares(edges)
        if (dispersions := data.histogram.varying_dispersions) is not None:
            counts, expected = effective_counts(counts, shares, dispersions)
            shares = expected / expected.sum()
        shares = np.append(self._distribution.share * shares, atom_masses)
        outside_atoms = data.smooth_share if data.nobs else 1
        counts = np.append(np.maximum(counts, 0) * outside_atoms, self.nobs * atom_masses)
        log_multinomial_coefficient = special.gammaln(counts.sum() + 1) - special.gammaln(counts + 1).sum()
        return {"llf": float(log_multinomial_coefficient + special.xlogy(counts, shares).sum())}

    def _log_likelihood_of(self, rows: IntervalRows) -> float:
        """Return the sum over the rows of the log density at an exact value, or the log probability of an interval."""
        axis = self._data.axis
        exact = rows.take(rows.is_exact)
        low, high, counts = rows.take(~rows.is_exact)
        cdf, sf = self._distribution.smooth.cdf, self._distribution.smooth.sf
        # The difference is taken in the nearer tail, where it keeps its digits.
        shares = np.where(cdf(low) < 0.5, cdf(high) - cdf(low), sf(low) - sf(np.minimum(high, axis.high)))
        if axis.is_periodic:  # A row that passes the end of the period goes on from its start.
            shares += cdf(np.maximum(high - axis.length, axis.low))
        of_intervals = counts @ np.log(self._distribution.share * shares + TINY)
        return float(exact.counts @ np.log(self._pdf(exact.low) + TINY) + of_intervals)

    @cached_property
    def _distribution(self) -> Distribution:
        return Distribution(self._curve, self._record.atoms)

    def _require_nonnegative(self) -> None:
        if self.min_value < 0:
            raise ValueError("this unconstrained fit goes negative, so it has no quantiles: use the default method")

    def _require_zero(self) -> None:
        if self._is_dated:
            raise ValueError("dates have no zero, and so no moments or shares of a total: subtract a date from them")

    def _require_positive_mean(self) -> None:
        self._require_nonnegative()
        self._require_zero()
        if not (mean := self._distribution.mean()) > 0:
            raise ValueError(f"shares of a total need a positive mean, not {mean:g}: fit positive amounts")

    def _pdf(self, x: Floats) -> Floats:
        """Evaluate the density, with 0 rather than NaN outside the support."""
        values = self._evaluate(x)
        return np.where(np.isnan(values) & ~np.isnan(x), 0.0, values)

    def _shares(self, edges: Floats) -> Floats:
        """Return the smooth part's share in each bin. Rounding cannot make one negative if the fit is nonnegative."""
        below = self._distribution.smooth.cdf(edges)
        return np.diff(below if self.min_value < 0 else np.maximum.accumulate(below))

    def _bin_shares(self, edges: Floats) -> Floats:
        """Return `_shares`, but with each bin integrated singly if the dispersion varies.

        Sums of weights can measure shares so small that a difference of the cdf would lose them.
        """
        if not self._record.has_varying_dispersion:
            return self._shares(edges)
        shares = self._space.integrate(self._record.coef, self._data.axis.to_unit(edges).clip(0, 1))
        return shares if self.min_value < 0 else np.maximum(shares, 0)

    def _fitted(self) -> Floats:
        masses = self._data.masses.sum() * self._bin_shares(self._data.edges)
        return masses / np.diff(self._data.edges) if self._data.density else masses

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        record = self._record
        if record.is_multinomial or self._data.loss == "likelihood":
            return record.y_scale
        # Without a sample size, the residuals give one variance for all the heights. The variance of a count grows with
        # the density, so scale it by the density relative to a uniform one, with a floor of 1 / bins.
        df_resid = max(self.df_resid, 1)
        return np.sqrt(record.loss / df_resid * np.maximum(mean / record.y_scale, 1 / record.bins))

    def _data_rows(self) -> Pairs:
        length = self._data.axis.length
        return [
            ("Sample size", f"{self.nobs:.12g}" if self.nobs % 1 == 0 else f"{self.nobs:.1f}"),
            ("Bins", str(self._record.bins)),
            ("Support", " to ".join(map(self._data.format_x, (self._distribution.low, self._distribution.high)))),
            ("Loss", str(self._data.loss)),
            ("Period", DURATION_CLOCK.format(length, 0) if self._data.labels.clock else f"{length:g}")
            if self._data.axis.is_periodic
            else ("Shape", ", ".join(self._data.shape) or "any"),
        ]

    def _estimates(self) -> Estimates:
        intervals = self._intervals
        is_given = self._data.is_mean_given
        rows: Estimates = [(["Mean (given)" if is_given else "Mean"], self._as_x_prediction(intervals.mean(is_given)))]
        rows.append((["Std. deviation"], self._as_x_prediction(intervals.deviation(), DURATION_CLOCK)))
        if self.min_value >= 0:
            rows.append(([*_QUANTILES], self._as_x_prediction(intervals.ppf(np.array([*_QUANTILES.values()])))))
        modes = self._modes()
        atoms = self._record.atoms
        rows.append((["Highest mode"], self._as_x_prediction(self._peak_locations(modes[[self._pdf(modes).argmax()]]))))
        values, masses = atoms[np.sort(np.argsort(-atoms[:, 1], kind="stable")[:_MOST_LISTED_ATOMS])].T
        return [*rows, ([f"Mass at {self._data.format_x(value)}" for value in values], intervals.masses(masses))]

    def _report(self) -> ModelReport:
        given = [name for name, value in (("mean", self._data.mean is not None), ("shape", self._data.shape)) if value]
        return ModelReport(
            title="Nonnegative Spline Density Results",
            data_rows=self._data_rows(),
            estimates=self._estimates(),
            fit_rows=[("Deviance", f"{self.deviance:.5g}")],
            notes=self._notes(),
            cures=[f"without the given {name}" for name in given],
            size_argument="nobs",
        )
