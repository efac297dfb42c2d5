"""The uncertainty of a result: its standard errors, intervals and draws, and its measures of fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._estimation.constraints import SHAPES
from ..._estimation.covariance import Uncertainty
from ..._splines.arrays import Floats, by_chunks
from .. import inputs
from ..extrapolation import continued_rows, read_extrapolate
from ..inputs import Array, Column, Data, Places, Seed
from ..observations import labelled
from ..prediction import Functionals, Prediction, interval_offsets, on_log_scale, symmetric
from .curve import DataT, FittedCurve, RecordT, x_or_exog
from .draws import Sampler

if TYPE_CHECKING:
    pass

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


class UncertainCurve(FittedCurve[DataT, RecordT]):
    """A fitted spline with its uncertainty."""

    _which_values: ClassVar[tuple[str, ...]] = ("mean", "integral")  # `get_prediction` accepts these as ``which``.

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
        x = x_or_exog(x, exog)
        der = inputs.integer(der, "der", 0)
        extrapolate = read_extrapolate(extrapolate)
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
        n = inputs.integer(n, "n", 0, 10**6)
        generator = inputs.generator(rng)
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
        covariance = self._functionals.covariance
        index = getattr(self.params, "index", None)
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

    # ---- What a model may change.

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

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return the pointwise ``1 - alpha`` limits of the curve at ``x``, as a row (lower, upper) for each x.

        ``mean`` and ``se`` are the curve and its standard error at ``x``. The default is ``mean +- t * se``, or
        ``mean * exp(+-t * se / mean)`` if `_is_relative`, clipped to `_limits`.
        """
        offsets = interval_offsets(se, alpha, self._noise_dof)
        centre = mean[:, None]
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
            axis = self._data.axis
            format_x = self._data.format_x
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

    # ---- Standard errors, draws and measures.

    def _read_edges(self, x: Places, transform: bool) -> tuple[Floats, pd.Index | None]:
        """Return the ends of the stretches for ``which="integral"``, and any labels of the stretches."""
        edges, index = self._data.read_x(x, transform)
        edges = edges.ravel()
        if len(edges) < 2 or not np.all(edges[1:] >= edges[:-1]):
            raise ValueError("x must be at least two increasing values for which='integral': the ends of the stretches")
        return edges, None if index is None else index[:-1]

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
        record = self._record
        full_covariance = self._uncertainty.full_covariance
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
        beyond = self._interval_of_tangent(x, mean, se, alpha)
        within = self._interval(x, mean, se, alpha)
        return np.where((place < 0) | (place > 1), beyond, within)

    def _peak_locations(self, x: Floats) -> Prediction:
        """Return a `Prediction` of the locations of the curve's peaks, which lie at ``x``.

        By the delta method, a location's standard error is ``se(s'(x)) / abs(s''(x))``. It is capped at half the length
        of the axis, and is NaN for a peak at either end.
        """
        axis = self._data.axis
        se = self._mean_and_error(x, 1)[1] / np.abs(self._evaluate(x, 2))
        se = np.where((x > axis.low) & (x < axis.high), np.minimum(se, axis.length / 2), np.nan)
        limits = (-np.inf, np.inf) if self._data.axis.is_periodic else (axis.low, axis.high)
        return Prediction(x, se, None, partial(symmetric, x, se, limits=limits))

    def _result_of_draw(self, coef: Floats, rng: np.random.Generator | np.random.RandomState) -> Self:
        """Return a result like this one, but with the drawn normalised coefficients ``coef``."""
        record = replace(self._record, coef=coef, notes=[_DRAW_NOTE, *self._record.notes])
        return type(self)(
            self.model, self._data, self._with_drawn_parts(record, rng), self._uncertainty, self._measures
        )

    @cached_property
    def _measures(self) -> dict[str, float] | None:
        """The measures of fit from `_compute_measures`; None for a file of format 1 that was saved without its data."""
        if self._known_measures or not self._data.has_values:
            return self._known_measures
        with np.errstate(all="ignore"):
            return self._compute_measures()

    def _measure(self, name: str) -> float:
        if self._measures is None:
            raise ValueError(f"{name} needs the data, and this result was saved without them in format 1: refit it")
        return self._measures[name]
