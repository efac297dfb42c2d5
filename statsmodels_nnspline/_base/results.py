"""The base class of the three kinds of result: the curve, its uncertainty, its check, its certificate and saving.

A result is made of a `Record` of the fit, an `Uncertainty` and its model's `Observations`. The first two hold the
spline and its covariance in normalised units, with x on [0, 1]. The methods here take and return the user's units, with
times as days. Each model's results class supplies the methods under "What each model must supply", and may override
those under "What a model may change".
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._estimation.constraints import SHAPES
from .._estimation.covariance import Uncertainty
from .._estimation.draws import Sampler
from .._optimization.certificate import KKT, strong_convexity
from .._splines.arrays import Floats, by_chunks
from .._splines.banded import Factor
from .._splines.minima import lowest_value
from .._splines.space import SplineSpace, knot_vector
from . import inputs
from .extrapolation import continued_rows, read_extrapolate
from .inputs import Array, Column, Data, Places, Seed, Values
from .observations import Observations, labelled
from .piecewise import HighDegreeSpline, Piecewise
from .prediction import Functionals, Prediction, interval_offsets, on_log_scale, symmetric
from .record import Record, solver_in_words
from .reporting import plots, report
from .reporting.plots import Limits, Style
from .reporting.summary import SplineSummary
from .saving import files
from .saving.state import RESTORERS, pack, record_state, uncertainty_state, unpack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# `cov_params` refuses more coefficients than this. Their dense covariance matrix takes 800 MB at the limit.
_MOST_DENSE_COEFFICIENTS = 10_000
_DRAW_NOTE = (
    "This curve is a random draw. The agreement with the data, the standard errors and the certificate refer to the "
    "original fit."
)
_NOT_CONTINUED = (
    "extrapolate goes only with which='mean' for a density or a spectrum, whose probability or power is not continued "
    "beyond the fitted range: leave it out"
)

DataT = TypeVar("DataT", bound=Observations)
RecordT = TypeVar("RecordT", bound=Record)


class SplineResults(Results, ResultsWrapper, Generic[DataT, RecordT]):
    """A fitted spline, with its uncertainty, its check against the data and its certificate.

    Attributes
    ----------
    model : NonnegSpline, NonnegSplineDensity or NonnegSplineSpectrum
        The model that was fitted.
    params : ndarray or Series
        The B-spline coefficients.
    cost : float
        The loss plus the penalty, in the data's units.
    gap : float
        The optimum of the method's problem lies in ``[cost - gap, cost]``, whether or not the fit converged. Whittle's
        likelihood is not convex, so there the bound holds only for its convex approximation at the solution.
    kkt : KKT
        The residuals of the optimality conditions, as a `KKT`: ``stationarity``, ``primal``, ``equality``, ``dual``
        and ``complementarity``.
    converged : bool
        Whether the optimisation converged. For whether the curve agrees with the data, see `misfits`.
    fit_history : dict of lists
        The lists ``cost``, ``cuts``, ``violation``, the five KKT residuals and ``seconds`` have an entry for each
        round. Under a likelihood they have one for each Newton step; ``rounds`` then counts each step's cutting-plane
        rounds, and ``cutting_plane`` holds their history.
    cost_trajectory : ndarray
        The cost in each round. Under least squares it is that of the relaxed problem, and rises to the optimum. Under
        a likelihood it is the cost after each Newton step, and falls to the optimum.
    lam : float
        The weight of the penalty. A given value is reported unchanged, even if it was so extreme that the solve used
        the nearest value that still changes the curve.
    criterion : str
        What chose ``lam``: ``"reml"``, ``"gcv"``, ``"aic"``, ``"edf"`` or ``"fixed"``.
    method : str
        The ``method`` that was passed to ``fit``.
    solver : str
        The solver of the last quadratic program with cuts, or ``"none (constraint never bound)"``.
    degree : int
        The degree of the polynomial pieces.
    nobs : float
        The number of rows in use for a curve, the sample size or effective sample size for a density, and the number
        of ordinates outside any excluded bands for a spectrum.
    """

    params: Column
    _which_values: ClassVar[tuple[str, ...]] = ("mean", "integral")  # `get_prediction` accepts these as ``which``.

    # statsmodels returns its results inside a ``ResultsWrapper``. A result here is its own wrapper, so that code which
    # expects one still works while the user sees the real class. The next two lines turn off the wrapper's forwarding
    # of attributes. The result attaches pandas labels itself, because the wrapper would need the data that
    # `remove_data` drops.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        data: DataT,
        record: RecordT,
        uncertainty: Uncertainty | Callable[[], Uncertainty],
        measures: dict[str, float] | None = None,
    ) -> None:
        """Make a result of a new, saved or drawn fit.

        ``uncertainty`` may be a function that returns it, which is called on first use. ``measures`` are those that
        `_compute_measures` returned earlier; without them, they are computed from the data on first use.
        """
        Results.__init__(self, model, record.coef * record.y_scale)
        self._data = data
        self._record = record
        self._deferred_uncertainty = uncertainty
        if measures:
            self._measures = measures
        if data.labels.is_pandas:
            self.params = pd.Series(self.params, pd.RangeIndex(len(record.coef), name="basis"), name=data.labels.y)
        self.cost, self.gap, self.lam, self.nobs = record.cost, record.gap, record.lam, record.nobs
        self.method, self.solver, self.criterion = record.method, solver_in_words(record), record.criterion
        self.degree, self.kkt, self.converged = record.degree, KKT(**record.kkt), not record.failure
        self.fit_history = copy.deepcopy(record.history)
        self.cost_trajectory = np.array(record.history["cost"])

    def __repr__(self) -> str:
        labels, state = self._data.labels, "converged" if self.converged else "NOT CONVERGED"
        state += f", MISFITS: {len(self._misfit_rows)}" if len(self._misfit_rows) else ""
        return (
            f"<{type(self).__name__}: {labels.y} ~ {labels.x}, {len(self._record.breaks) - 1} pieces, "
            f"lam={self.lam:.4g}, edf={self.edf:.1f}, cost={self.cost:.6g}, {state}>"
        )

    # ---- The fitted curve.

    @property
    def knots(self) -> Array | pd.Index:
        """The breakpoints of the spline. They are times if x held times."""
        clock = self._data.labels.clock
        return clock.to_times(self._record.knots) if clock else self._record.knots.copy()

    @property
    def spline(self) -> BSpline:
        """The curve as a SciPy spline, NaN outside the knots. Datetimes count as days since the earliest."""
        record, kind = self._record, BSpline if self.degree <= 5 else HighDegreeSpline
        return kind(knot_vector(record.knots, record.degree), record.coef * record.y_scale, record.degree, False)

    @property
    def bernstein(self) -> Array:
        """The Bernstein coefficients, of shape ``(pieces, degree + 1)``.

        The pieces that they define are nonnegative in exact arithmetic, unless the method was ``"unconstrained"``.
        """
        return self._curve.coef.T.copy()

    @cached_property
    def min_value(self) -> float:
        """The minimum of the curve over all x."""
        return lowest_value(self._curve.coef)

    @property
    def fittedvalues(self) -> Column | None:
        """The fit to each value of the data, in its units and order; None after `remove_data`."""
        return None if not self._data.has_values else self._with_row_labels(self._fitted())

    @property
    def resid(self) -> Column | None:
        """The data less `fittedvalues`; None after `remove_data`."""
        return None if not self._data.has_values else self._with_row_labels(self._data.endog - self._fitted())

    def predict(
        self,
        x: Places | None = None,
        der: int = 0,
        *,
        extrapolate: str | None = None,
        transform: bool = True,
        exog: Places | None = None,
    ) -> Values:
        """Evaluate the curve or one of its derivatives.

        Parameters
        ----------
        x : array_like, optional
            Where to evaluate: by default at the data's x, or at the centres of the bins. A Series, a DataFrame or one
            row of a frame gives a Series.
        der : int, default 0
            The order of the derivative. If x holds times, derivatives are per day.
        extrapolate : {"constant", "linear"}, optional
            How to continue the curve beyond the knots, where it is NaN by default. It stays within its bounds.
        transform : bool, default True
            For a model made from a formula, whether ``x`` holds the raw columns, to which the formula is then applied.
        exog : array_like, optional
            The name that statsmodels has for ``x``. Pass only one of the two.

        Returns
        -------
        float, ndarray or Series
            The value at each x. For a density or a spectrum, it leaves out any atoms or lines.

        Examples
        --------
        >>> from statsmodels_nnspline import NonnegSpline
        >>> res = NonnegSpline([7, 5, 3, 1], [0, 1, 2, 3]).fit()
        >>> print(f"{res.predict(1.5):.1f} {res.predict(1.5, der=1):.1f}")
        4.0 -2.0
        >>> print(f"{res.predict(10):.1f} {res.predict(10, extrapolate='linear'):.1f}")
        nan 0.0
        """
        points, index = self._data.read_x(_x_or_exog(x, exog), transform)
        values = self._evaluate(points, inputs.integer(der, "der", 0), extrapolate)
        return labelled(values, index, self._data.labels.y)

    # ---- Its uncertainty, and measures of fit.

    def get_prediction(
        self,
        x: Places | None = None,
        der: int = 0,
        which: str = "mean",
        *,
        transform: bool = True,
        exog: Places | None = None,
        weights: Data | None = None,
        extrapolate: str | None = None,
    ) -> Prediction:
        """Return estimates with their standard errors and pointwise intervals, as a `Prediction`.

        Parameters
        ----------
        x : array_like, optional
            Where to estimate, as in `predict`. It may be left out only with ``which="mean"``.
        der : int, default 0
            The order of the derivative, for ``which="mean"`` only. If x holds times, derivatives are per day.
        which : {"mean", "integral", "cdf", "ppf"}, default "mean"
            ``"mean"`` is the curve. ``"integral"`` gives a row for each pair of consecutive x: the area under a
            curve, a density's probability including its atoms, or a spectrum's power including its lines. ``"cdf"``
            and ``"ppf"`` are for densities, and ``"ppf"`` takes probabilities as ``x``.
        transform : bool, default True
            For a model made from a formula, whether ``x`` holds the raw columns, to which the formula is then applied.
        exog : array_like, optional
            The name that statsmodels has for ``x``. Pass only one of the two.
        weights : array_like, optional
            The weights of the new observations that ``conf_int(obs=True)`` is for; for a Binomial, their numbers of
            trials; with ``exposure``, their exposures; with ``sigma``, ``1 / sigma**2``. The default is 1 or the
            ``sigma`` that all rows share, or the data's own weights if ``x`` is left out.
        extrapolate : {"constant", "linear"}, optional
            How to continue the curve beyond the knots, as in `predict`. The intervals are for that continuation, and
            do not allow for the truth bending away from it. Without it, a curve's area that reaches beyond the knots
            is NaN, with a warning. A probability or a band's power is never continued.

        Returns
        -------
        Prediction
            The estimates and their standard errors. `Prediction.conf_int` and `Prediction.summary_frame` give the
            intervals.

        Examples
        --------
        The median of a table of 1,000 incomes, and the share of them from 30 to 50:

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]).fit()
        >>> lower, upper = res.get_prediction([0.5], which="ppf").conf_int()[0]
        >>> print(f"{lower:.0f} to {upper:.0f}")
        42 to 47
        >>> share = res.get_prediction([30, 50], which="integral")
        >>> print(f"{share.predicted_mean[0]:.2f} with standard error {share.se_mean[0]:.2f}")
        0.32 with standard error 0.03
        """
        x, der, extrapolate = _x_or_exog(x, exog), inputs.integer(der, "der", 0), read_extrapolate(extrapolate)
        if (which := inputs.one_of(which, "which", self._which_values)) != "mean":
            if der or x is None or weights is not None:
                raise ValueError(f"which={which!r} needs x, and takes neither der nor weights")
            self._require_full_covariance(f"which={which!r}")
            if extrapolate is None:
                return self._predict_functional(x, which, transform)
            if which != "integral":
                raise ValueError(_NOT_CONTINUED)
            edges, index = self._read_edges(x, transform)
            return replace(self._continued_integrals(edges, extrapolate), row_labels=index)
        points, index = self._data.read_x(x, transform)
        points = self._data.axis.wrap(points.ravel())
        prediction = replace(self._pointwise(points, der, extrapolate), row_labels=index)
        return prediction if der else self._with_observations(prediction, points, weights, x is None)

    def draws(self, n: int, rng: Seed = None) -> list[Self]:
        """Draw ``n`` results from the fit's uncertainty, to find an interval for any quantity computed from the curve.

        Each drawn curve is exactly nonnegative and meets every constraint, unless the method was ``"unconstrained"``.
        Its atoms or lines are drawn too. Measures of fit, such as ``llf`` and ``cost``, stay those of this result.

        Parameters
        ----------
        n : int
            The number of draws, up to a million.
        rng : int, SeedSequence, Generator or RandomState, optional
            A seed, or a source of random numbers. By default the seed is fresh. NumPy's global state is not used.

        Returns
        -------
        list
            ``n`` results of the same class as this one, each with its own curve.

        Examples
        --------
        A 95% interval for the ratio of the upper quartile to the median:

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([120, 310, 280, 190, 100], [0, 20, 40, 60, 100, np.inf]).fit()
        >>> ratios = [draw.ppf(0.75) / draw.median() for draw in res.draws(200, rng=0)]
        >>> lower, upper = np.quantile(ratios, [0.025, 0.975])
        >>> print(f"{lower:.1f} to {upper:.1f}")
        1.4 to 1.6
        """
        n, generator = inputs.integer(n, "n", 0, 10**6), inputs.generator(rng)
        self._require_full_covariance("draws")
        if np.isnan(self._coefficient_noise).any():
            raise ValueError("draws need the noise variance, which is unknown if the curve interpolates: raise lam")
        region = None if self.method == "unconstrained" else self._uncertainty.region
        assert self._functionals.covariance
        errors = np.asarray(self.bse) / self._record.y_scale
        sampler = Sampler(
            self._record.coef, errors, self._functionals.covariance, region, self._preserved_sums(), self._noise_dof
        )
        with np.errstate(all="ignore"):
            return [self._result_of_draw(sampler.draw(generator), generator) for _ in range(n)]

    @property
    def bse(self) -> Column:
        """The standard errors of ``params``, the B-spline coefficients."""
        errors = np.sqrt(np.maximum(self._uncertainty.covariance[:, 0], 0)) * self._coefficient_noise
        return labelled(errors, getattr(self.params, "index", None), self._data.labels.y)

    def cov_params(self) -> Array | pd.DataFrame:
        """Return the covariance matrix of ``params``, the B-spline coefficients.

        The matrix is dense, so more than 10,000 coefficients are refused.

        Returns
        -------
        ndarray or DataFrame
            A row and a column for each coefficient. It is a DataFrame if ``params`` is a Series.
        """
        self._require_full_covariance("cov_params")
        if self._space.size > _MOST_DENSE_COEFFICIENTS:
            raise ValueError(
                f"cov_params would be dense in {self._space.size:,} coefficients, over the limit of "
                f"{_MOST_DENSE_COEFFICIENTS:,}: use bse, get_prediction or draws"
            )
        covariance, index = self._functionals.covariance, getattr(self.params, "index", None)
        # The covariance is None if the noise is unknown. Then `bse` is NaN, and so is the matrix.
        matrix = covariance.matrix() * self._record.y_scale**2 if covariance else np.outer(self.bse, self.bse)
        return matrix if index is None else pd.DataFrame(matrix, index, index)

    def conf_int(self, alpha: float = 0.05) -> Array | pd.DataFrame:
        """Return confidence limits for ``params``. For those of the curve, see `get_prediction`.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default gives 95% intervals.

        Returns
        -------
        ndarray or DataFrame
            A row (lower, upper) for each coefficient. It is a DataFrame if ``params`` is a Series.
        """
        alpha = inputs.probability(alpha, "alpha")
        limits = symmetric(np.asarray(self.params), np.asarray(self.bse), alpha, self._noise_dof)
        return pd.DataFrame(limits, self.params.index) if isinstance(self.params, pd.Series) else limits

    @property
    def edf(self) -> float:
        """The effective degrees of freedom.

        For a curve, constraints that bind reduce them, except after ``fit(edf=...)``.
        """
        return self._uncertainty.edf

    @property
    def df_model(self) -> float:
        """The model's degrees of freedom: `edf`, plus 1 for each atom, or less 1 for a curve's constant.

        Leaving out the constant follows statsmodels.
        """
        return self._parameter_count

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty.

        It is normal or the family's for a curve, multinomial for a table, and Whittle's for a spectrum, without
        the lines. For a sample it is the sum of `logpdf`, with the log of an atom's mass for each value on that atom.
        """
        return self._measure("llf")

    @property
    def aic(self) -> float:
        """Akaike's criterion. The number of parameters is `edf`, plus 1 for each atom or for an estimated alpha."""
        return 2 * (self._parameter_count - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same number of parameters as `aic`."""
        return float(np.log(self.nobs)) * self._parameter_count - 2 * self.llf

    # ---- The check, the certificate and the reports.

    @property
    def misfits(self) -> pd.DataFrame:
        """The stretches where the curve contradicts the data; empty if it agrees with them.

        The columns are ``start``, ``end``, ``observed``, ``fitted`` and ``p_value``, which is family-wise and below
        0.01. ``observed`` and ``fitted`` are counts for a density, and means over the stretch otherwise.
        """
        if self._checked_record.predates_check:
            raise ValueError("this result was saved without its data, by a release that had no misfits: fit it again")
        table, clock = pd.DataFrame(self._misfit_rows.copy(), columns=report.MISFIT_COLUMNS), self._data.labels.clock
        if clock:
            table["start"], table["end"] = (clock.to_times(days) for days in self._misfit_rows[:, :2].T)
        return table

    @property
    def lam_path(self) -> pd.DataFrame:
        """Each ``lam`` that the search tried, with its ``score`` (lowest is best); empty if there was no search."""
        return pd.DataFrame(self._record.lam_path.copy(), columns=["lam", "score"])

    @cached_property
    def strong_convexity(self) -> float:
        """The cost's least curvature in the distinct Bernstein coefficients: gamma in the paper's appendix A."""
        record = self._record
        gamma = strong_convexity(Factor(record.hessian_root), self._space.bernstein_rows().gram())
        return gamma * record.cost_scale / record.y_scale / record.y_scale

    @property
    def distance_bound(self) -> float:
        """A bound on the 2-norm distance of the distinct Bernstein coefficients from those of the optimum.

        It is ``sqrt(2 * gap / strong_convexity)``, by the paper's theorem 3.
        """
        return float(np.sqrt(2 * self.gap) / np.sqrt(self.strong_convexity))

    def summary(self, alpha: float = 0.05) -> SplineSummary:
        """Summarise the estimates, their agreement with the data and the certificate, with notes on the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level. The default gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        ``print(res.summary())`` shows all of these tables.

        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> for table in res.summary().tables:
        ...     print(table.title)
        Nonnegative Spline Density Results
        Estimates
        Agreement with the data
        Certificate
        """
        alpha = inputs.probability(alpha, "alpha")
        with np.errstate(all="ignore"):
            content = report.Report(
                of_model=self._report(),
                data=self._data,
                record=self._checked_record,
                edf=self.edf,
                min_value=self.min_value,
                llf_and_aic=(self.llf, self.aic) if self._measures else None,
                warnings=self._warnings(),
                lacks_covariance=self._uncertainty.full_covariance is None,
            )
            return report.summary(content, alpha)

    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        *,
        logx: bool | None = None,
        logy: bool | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
        **line: Any,
    ) -> Figure:
        """Draw the data, the curve, its confidence band and any misfits. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. Axes that already hold a plot keep their scales, their direction
            and any dates of pandas, and their limits only grow. So do axes that share an axis with another plot.
        alpha : float, default 0.05
            The significance level. The default gives a 95% pointwise confidence band.
        logx, logy : bool, optional
            Whether each axis is logarithmic. By default that is chosen from the fit.
        xlim, ylim : (low, high), optional
            The limits of each axis. By default they are chosen from the fit.
        **line
            Matplotlib's options for the curve, such as ``color`` and ``label``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> fig = res.plot(alpha=0.1, color="black", label="fitted density")
        >>> plt.close(fig)
        """
        return self._plot(ax, Style(alpha, logx, logy, xlim, ylim, line))

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Draw the residuals in standard deviations of the noise, and shade any misfits.

        This needs the data, so it is not available after `remove_data`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        if not self._data.has_values:
            raise ValueError("plot_residuals needs the data, which remove_data has removed")
        with np.errstate(all="ignore"):
            return self._plot_residuals(ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """Draw how the solve went: the cost, the worst violation and the KKT residuals by round.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
            The figure to which the three panels are added; by default a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.
        """
        return plots.diagnostics(self._record.history, fig)

    # ---- Saving and copying.

    def remove_data(self) -> None:
        """Forget the data. The result still predicts, gives intervals, summarises and plots its curve."""
        self._compute_deferred()
        self._data = self._data.without_data()
        self.model = self.model._with(self._data)

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the result to a file, in a format that later releases read.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is overwritten.
        remove_data : bool, default False
            Whether to leave the data out of the file. As in statsmodels, this also removes them from this result. If
            writing fails, they are kept.

        Examples
        --------
        >>> import tempfile
        >>> from statsmodels_nnspline import NonnegSplineDensity
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/density.pickle", remove_data=True)
        >>> print(res.fittedvalues)
        None
        """
        model, data = self.model, self._data
        if remove_data:
            self.remove_data()
        try:
            files.write(self, fname)
        except BaseException:
            self.model, self._data = model, data
            raise

    @classmethod
    def load(cls, fname: files.File) -> Self:
        """Read a saved result. The file is a pickle, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            A file that `save` wrote.

        Returns
        -------
        NonnegSplineResults, NonnegSplineDensityResults or NonnegSplineSpectrumResults
            The result, of the class that was saved, whichever class ``load`` was called on.

        Examples
        --------
        >>> import tempfile
        >>> from statsmodels_nnspline import NonnegSplineDensity, NonnegSplineDensityResults
        >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/density.pickle")
        ...     loaded = NonnegSplineDensityResults.load(f"{folder}/density.pickle")
        >>> print(loaded.median() == res.median())
        True
        """
        results = files.read(fname)
        if not isinstance(results, SplineResults):
            raise ValueError(f"fname holds a {type(results).__name__}, not a saved statsmodels-nnspline result")
        return cast("Self", results)

    def to_state(self) -> dict[str, Any]:
        """Return the whole result as built-in types, from which `from_state` rebuilds it.

        Returns
        -------
        dict
            The result, its model and any data, with the version of the format under the key ``"format"``.
        """
        state = {"kind": self.model._kind, "model": self._data.to_state(), "record": record_state(self._record)}
        return pack(state | {"measures": self._measures} | uncertainty_state(self._uncertainty, self._record))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_state, (self.to_state(),)

    def __copy__(self) -> Self:
        """Return a copy that shares this model, since a rebuilt model could lose a formula's local functions."""
        return self.model._restore(unpack(self.to_state()))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.deepcopy(self.model, memo)._restore(unpack(self.to_state()))

    def _compute_deferred(self) -> None:
        """Compute the uncertainty, the measures of fit and any late check, while their data are still there."""
        # Reading each of these properties computes it, and the assignment keeps the value.
        self._checked_record = self._checked_record
        self._deferred_uncertainty, self._measures = self._uncertainty, self._measures

    # ---- What each model must supply.

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        """Return the factor that turns normalised standard errors at ``x`` into the user's units of y.

        The curve's standard error at x is this factor times ``sqrt(b' C b)``, where b holds the B-splines at x and C is
        the normalised covariance in `_uncertainty`. So the factor must include both the scale of y and any noise level
        that C leaves out. ``mean`` is the curve at ``x``. Return one number, or one for each x; NaN means that the
        noise cannot be estimated.
        """
        raise NotImplementedError

    def _integrals(self, edges: Floats) -> Prediction:
        """Return a `Prediction` of the integral between each pair of consecutive ``edges``, with any atoms or lines.

        ``edges`` is a nondecreasing vector of at least two x, which may lie beyond the knots. The prediction must have
        ``len(edges) - 1`` rows. The caller adds the row labels.
        """
        raise NotImplementedError

    def _compute_measures(self) -> dict[str, float]:
        """Return the measures of fit that need the data, by name. They must include the log-likelihood, ``"llf"``.

        This is called only while the data are present. The dict is kept by `remove_data` and saved, so its keys are
        part of the saved format. `_measure` reads it.
        """
        raise NotImplementedError

    def _report(self) -> report.ModelReport:
        """Return the parts of the summary that are this model's own. This must work after `remove_data` too."""
        raise NotImplementedError

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        """Draw the plot that `plot` describes on ``ax``, or on new axes if it is None, and return the figure.

        This must work after `remove_data` too. `_plotted` collects what there is to draw.
        """
        raise NotImplementedError

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        """Draw the standardised residuals on ``ax``, or on new axes if it is None, and return the figure.

        This is called only while the data are present.
        """
        raise NotImplementedError

    # ---- What a model may change.

    @property
    def _limits(self) -> tuple[float, float]:
        """Return the curve's lower and upper bounds, to which its values and intervals are clipped.

        By default they are 0 and infinity, and an unconstrained fit has none.
        """
        return -np.inf if self.method == "unconstrained" else 0.0, np.inf

    @property
    def _is_relative(self) -> bool:
        """Return whether errors are proportional to the curve, so that `_interval` should work on the log scale."""
        return False

    @property
    def _noise_dof(self) -> float:
        """Return the degrees of freedom of Student's t for intervals and draws; infinity if the variance is known."""
        return np.inf

    @property
    def _parameter_count(self) -> float:
        """Return the number of parameters that `aic` and `bic` count, and by default `df_model`."""
        return self.edf

    def _fitted(self) -> Floats:
        """Return the fitted value for each entry of ``endog``, in the same units and order.

        By default it is the curve at the data's x. This is called only while the data are present.
        """
        return self._evaluate(self._data.x, extrapolate="linear")  # Rows of zero weight may lie beyond the knots.

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return the pointwise ``1 - alpha`` limits of the curve at ``x``, as a row (lower, upper) for each x.

        ``mean`` and ``se`` are the curve and its standard error at ``x``. The default is ``mean +- t * se``, or
        ``mean * exp(+-t * se / mean)`` if `_is_relative`, clipped to `_limits`.
        """
        offsets, centre = interval_offsets(se, alpha, self._noise_dof), mean[:, None]
        with np.errstate(all="ignore"):
            return np.clip(centre * np.exp(offsets / centre) if self._is_relative else centre + offsets, *self._limits)

    def _interval_of_tangent(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return what `_interval` does, for the linear continuation beyond the knots, which may reach zero."""
        return on_log_scale(mean, se, alpha) if self._is_relative else self._interval(x, mean, se, alpha)

    def _continued_integrals(self, edges: Floats, extrapolate: str) -> Prediction:
        """Return what `_integrals` does, for the curve as continued beyond its knots. The default refuses."""
        raise ValueError(_NOT_CONTINUED)

    def _predict_functional(self, x: Places, which: str, transform: bool) -> Prediction:
        """Return the `Prediction`, with its row labels, for any ``which`` in `_which_values` other than ``"mean"``.

        ``x`` is as the user passed it. The default handles ``"integral"``, and a density adds ``"cdf"`` and ``"ppf"``.
        """
        edges, index = self._read_edges(x, transform)
        prediction = self._integrals(edges)
        if np.isnan(prediction.predicted_mean).any():
            axis, format_x = self._data.axis, self._data.format_x
            inputs.warn(
                f"x reaches beyond the fitted range, {format_x(axis.low)} to {format_x(axis.high)}, so an integral is "
                "NaN: keep x within that range, or for a curve pass extrapolate='constant' or 'linear'."
            )
        return replace(prediction, row_labels=index)

    def _with_observations(self, prediction: Prediction, x: Floats, weights: Any, is_at_data: bool) -> Prediction:
        """Return ``prediction``, the curve at ``x``, with intervals for new observations if the model has them.

        ``weights`` is the user's argument, not yet validated. ``is_at_data`` says that the user gave no x, so that
        ``x`` is the data's own. The default adds no intervals, and refuses weights.
        """
        if weights is not None:
            raise ValueError("weights are for new observations of a NonnegSpline: leave them out")
        return prediction

    def _preserved_sums(self) -> Floats:
        """Return the weights of the sums of coefficients whose mean and standard error a draw must preserve.

        The shape is ``(sums, coefficients)``. There may be no rows, which is the default. Otherwise each coefficient
        must have a positive weight in exactly one row, and 0 in the others. See `Sampler`.
        """
        return np.zeros((0, self._space.size))

    def _with_drawn_parts(self, record: RecordT, rng: np.random.Generator | np.random.RandomState) -> RecordT:
        """Return ``record``, which holds a drawn spline, with the fit's other parts drawn too: its atoms or lines."""
        return record

    def _warnings(self) -> list[str]:
        """Return the notes of the summary that ``fit`` and ``fit_many`` should also issue as warnings."""
        return []

    # ---- Evaluation of the curve.

    @property
    def _results(self) -> Self:
        """The object that statsmodels expects to find inside a wrapper, which here is the result itself."""
        return self

    @cached_property
    def _space(self) -> SplineSpace:
        if isinstance(self._deferred_uncertainty, Uncertainty) and self._deferred_uncertainty.region:
            return self._deferred_uncertainty.region.space  # All draws share this space, so none has to build one.
        return SplineSpace(self._record.breaks, self._record.degree, self._data.axis.is_periodic)

    @cached_property
    def _curve(self) -> Piecewise:
        return self._derivative(0)

    def _derivative(self, der: int) -> Piecewise:
        """Return the derivative of order ``der`` in the user's units; order 0 is the curve."""
        record, axis = self._record, self._data.axis
        # The spline is C2, so only two derivatives are splines too. Higher ones are taken piece by piece, and all those
        # from order degree + 1 on are zero.
        if der > 2:
            return self._derivative(min(der, record.degree + 1) - 1).derivative()
        coef = self._space.to_bernstein(record.coef, der) * (record.y_scale / axis.length**der)
        return Piecewise(coef, record.breaks, axis)

    def _evaluate(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> Floats:
        """Return the curve or a derivative at ``x``, an array of any shape. ``extrapolate`` is as in `predict`."""
        curve = self._derivative(der) if der else self._curve
        return by_chunks(lambda part: self._extrapolated(curve, self._data.axis.wrap(part), der, extrapolate), x)

    def _extrapolated(self, curve: Piecewise, x: Floats, der: int, extrapolate: str | None) -> Floats:
        """Evaluate ``curve``, the derivative of order ``der``, and continue it beyond the knots as asked."""
        axis, values = self._data.axis, curve(x)
        u = axis.to_unit(x)
        beyond = (u < 0) | (u > 1)
        if (extrapolate := read_extrapolate(extrapolate)) is None:
            outside: Any = np.nan
        elif extrapolate == "constant":
            outside = 0.0 if der else values
        else:
            slope = self._derivative(1)(x)
            line = self._curve(x) + slope * (x - np.clip(x, axis.low, axis.high))
            # Where the line has crossed a bound it is held there, so its slope is 0.
            outside = line if der == 0 else slope * (der == 1) * (line == np.clip(line, *self._limits))
        values = np.where(beyond, outside, values)
        return values if der else np.clip(values, *self._limits)

    def _read_edges(self, x: Places, transform: bool) -> tuple[Floats, pd.Index | None]:
        """Return the ends of the stretches for ``which="integral"``, and any labels of the stretches."""
        edges, index = self._data.read_x(x, transform)
        edges = edges.ravel()
        if len(edges) < 2 or not np.all(edges[1:] >= edges[:-1]):
            raise ValueError("x must be at least two increasing values for which='integral': the ends of the stretches")
        return edges, None if index is None else index[:-1]

    def _with_row_labels(self, values: Floats) -> Column:
        return labelled(values, self._data.labels.index, self._data.labels.y)

    # ---- Standard errors and draws.

    @property
    def _uncertainty(self) -> Uncertainty:
        """The uncertainty of the fit. It is computed on first use, since that can take as long as the fit itself."""
        uncertainty = self._deferred_uncertainty  # It is read once, since another thread may replace it meanwhile.
        if callable(uncertainty):
            with np.errstate(all="ignore"):
                uncertainty = self._deferred_uncertainty = uncertainty()
        return uncertainty

    def _require_full_covariance(self, what: str) -> None:
        """Raise an error that names the feature ``what`` if only a band of the covariance was saved (format 1)."""
        if self._uncertainty.full_covariance is None:
            raise ValueError(f"{what} needs the full covariance, which a result saved in format 1 lacks: refit it")

    @cached_property
    def _coefficient_noise(self) -> Floats:
        """The factor `_noise` for each B-spline coefficient, taken at its Greville abscissa."""
        x = self._data.axis.from_unit(self._space.greville.clip(0, 1))
        return np.broadcast_to(self._noise(x, self._evaluate(x)), x.shape)

    @cached_property
    def _functionals(self) -> Functionals:
        """The integrals and moments of the spline. Their errors are NaN if the noise or full covariance is unknown."""
        record, full_covariance = self._record, self._uncertainty.full_covariance
        noise = self._coefficient_noise / self._record.y_scale
        covariance = full_covariance.scaled(noise) if full_covariance and np.isfinite(noise).all() else None
        return Functionals(self._space, self._data.axis, record.coef, record.y_scale, covariance)

    def _mean_and_error(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> tuple[Floats, Floats]:
        """Return the curve or a derivative at ``x``, and its standard error. ``extrapolate`` is as in `predict`.

        The normalised variance is ``b' C b``, where b holds the B-splines or their derivatives at x. Only a band of the
        covariance C is needed, since few B-splines overlap.
        """
        mean = self._evaluate(x, der, extrapolate)
        if der > self.degree:
            return mean, 0 * mean
        uncertainty = self._uncertainty
        band = uncertainty.of_slopes if der and uncertainty.of_slopes is not None else uncertainty.covariance
        variance = by_chunks(
            lambda part: continued_rows(self._space, self._curve, part, der, extrapolate).quadratic_forms(band), x
        )
        # Beyond the knots, the errors are those of the coefficients at the nearer end, and so is the noise.
        noise = (
            self._noise(x, self._evaluate(x, 0, "constant") if der or extrapolate else mean)
            / self._data.axis.length**der
        )
        return mean, np.where(np.isnan(mean), np.nan, np.sqrt(np.maximum(variance, 0)) * noise)

    def _pointwise(self, x: Floats, der: int = 0, extrapolate: str | None = None) -> Prediction:
        """Return the `Prediction` of the curve or a derivative at ``x``, without row labels."""
        mean, se = self._mean_and_error(x, der, extrapolate)
        if not der:
            interval = self._interval_with_tangents if extrapolate == "linear" else self._interval
            return Prediction(mean, se, None, partial(interval, x, mean, se))
        # A shape constraint fixes the sign of a derivative, so the interval of that derivative is cut off at 0.
        shapes = [SHAPES[name] for name in self._data.shape if name in SHAPES]
        signs = [each.sign for each in shapes if each.der == der and self.method != "unconstrained"]
        limits = 0.0 if 1 in signs else -np.inf, 0.0 if -1 in signs else np.inf
        return Prediction(mean, se, None, partial(symmetric, mean, se, dof=self._noise_dof, limits=limits))

    def _interval_with_tangents(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return the limits of `_interval` within the knots, and those of `_interval_of_tangent` beyond them."""
        place = self._data.axis.to_unit(x)[:, None]
        beyond, within = self._interval_of_tangent(x, mean, se, alpha), self._interval(x, mean, se, alpha)
        return np.where((place < 0) | (place > 1), beyond, within)

    def _peak_locations(self, x: Floats) -> Prediction:
        """Return a `Prediction` of the locations of the curve's peaks, which lie at ``x``.

        By the delta method, a location's standard error is ``se(s'(x)) / abs(s''(x))``. It is capped at half the length
        of the axis, and is NaN for a peak at either end.
        """
        axis, se = self._data.axis, self._mean_and_error(x, 1)[1] / np.abs(self._evaluate(x, 2))
        se = np.where((x > axis.low) & (x < axis.high), np.minimum(se, axis.length / 2), np.nan)
        limits = (-np.inf, np.inf) if self._data.axis.is_periodic else (axis.low, axis.high)
        return Prediction(x, se, None, partial(symmetric, x, se, limits=limits))

    def _result_of_draw(self, coef: Floats, rng: np.random.Generator | np.random.RandomState) -> Self:
        """Return a result like this one, but with the drawn normalised coefficients ``coef``."""
        record = replace(self._record, coef=coef, notes=[_DRAW_NOTE, *self._record.notes])
        return type(self)(
            self.model, self._data, self._with_drawn_parts(record, rng), self._uncertainty, self._measures
        )

    # ---- What the reports need.

    @cached_property
    def _measures(self) -> dict[str, float] | None:
        """The measures of fit from `_compute_measures`; None for a file of format 1 that was saved without its data."""
        with np.errstate(all="ignore"):
            return None if not self._data.has_values else self._compute_measures()

    def _measure(self, name: str) -> float:
        if self._measures is None:
            raise ValueError(f"{name} needs the data, and this result was saved without them in format 1: refit it")
        return self._measures[name]

    @cached_property
    def _checked_record(self) -> RecordT:
        """The record, including its check. For an older file that lacks one, the check is run on the saved data.

        If that file has no data either, the record still has ``predates_check`` set.
        """
        if not self._record.predates_check or not self._data.has_values:
            return self._record
        with np.errstate(all="ignore"):
            check = self._data.check_saved(self._space, self._record)
            return replace(self._record, predates_check=False, **self._data.check_fields(check))

    @property
    def _misfit_rows(self) -> Floats:
        """The rows of `misfits` as an array, which is empty if the fit passed the check or was not checked."""
        rows = self._checked_record.misfits
        return np.zeros((0, len(report.MISFIT_COLUMNS))) if rows is None else rows

    def _plotted(self) -> plots.PlottedFit[DataT]:
        def band(x: Floats, alpha: float) -> pd.DataFrame:
            return self._pointwise(x).summary_frame(alpha)

        return plots.PlottedFit(self._data, self._curve, self._record.knots, self._misfit_rows[:, :2], band)


def from_state(state: dict[str, Any]) -> SplineResults:
    """Rebuild a result from what its ``to_state`` returned. Every saved file calls this function.

    Parameters
    ----------
    state : dict
        What ``to_state`` returned, in this release or an earlier one.

    Returns
    -------
    NonnegSplineResults, NonnegSplineDensityResults or NonnegSplineSpectrumResults
        The result, of the class that made the state.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSplineDensity, from_state
    >>> res = NonnegSplineDensity([8, 30, 45, 17, 4], [0, 1, 2, 3, 4, 5]).fit()
    >>> print(from_state(res.to_state()).median() == res.median())
    True
    """
    unpacked = unpack(state)
    return RESTORERS[unpacked["kind"]](unpacked)


from_state.__module__ = "statsmodels_nnspline"  # Pickles then name the public path, not this private module.


def warnings_of(results: SplineResults) -> list[str]:
    """The notes of a summary that ``fit`` and ``fit_many`` also give as warnings."""
    return results._warnings()  # noqa: SLF001 (As a method, this would become part of the public API.)


def _x_or_exog(x: Any, exog: Any) -> Any:
    if x is not None and exog is not None:
        raise ValueError("x and exog are two names for one argument: pass only one")
    return exog if x is None else x
