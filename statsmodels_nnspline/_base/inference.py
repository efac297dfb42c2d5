"""The second layer of a result: standard errors, intervals, draws and the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._estimation.draws import Sampler
from .._estimation.posterior import Uncertainty
from .._estimation.regions import SHAPES
from .._splines.arrays import Floats, by_chunks
from . import inputs
from .fitted import FittedCurve, either
from .functionals import Functionals
from .prediction import Prediction, reaches, symmetric
from .record import Record
from .types import Array, Column, Data, Places, Seed

if TYPE_CHECKING:
    pass

_LARGEST_MATRIX = 10_000  # coefficients: their covariance matrix then takes 800 MB
_DRAWN = "This curve is a random draw. What is said of the data, the errors and the certificate is of the original fit."


class Inference(FittedCurve):
    nobs: float
    _assessment: Uncertainty | Callable[[], Uncertainty]
    _noise_dof = np.inf
    _is_relative = False
    _whiches: ClassVar[tuple[str, ...]] = ("mean", "integral")

    def __init__(self, model: Any, record: Record, uncertainty: Uncertainty | Callable[[], Uncertainty]) -> None:
        self.model, self._record, self._assessment = model, record, uncertainty

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Constraints that bind lower a curve's, except after ``fit(edf=...)``."""
        return self._uncertainty.edf

    @property
    def df_model(self) -> float:
        """`edf`, less 1 for a curve's constant, as in statsmodels."""
        return self._parameter_count

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty.

        It is normal or the family's for a curve, multinomial for a table, the sum of `logpdf` for a sample, and
        Whittle's for a spectrum, without the lines.
        """
        return self._measure("llf")

    @property
    def aic(self) -> float:
        """Akaike's criterion, with `edf` as the number of parameters."""
        return 2 * (self._parameter_count - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `edf` as the number of parameters."""
        return float(np.log(self.nobs)) * self._parameter_count - 2 * self.llf

    @property
    def bse(self) -> Column:
        """The standard errors of ``params``, the B-spline coefficients."""
        errors = np.sqrt(np.maximum(self._uncertainty.covariance[:, 0], 0)) * self._coefficient_noise
        return self._like(errors, getattr(self.params, "index", None), self.model._labels.y)

    def get_prediction(
        self,
        x: Places | None = None,
        der: int = 0,
        which: str = "mean",
        *,
        transform: bool = True,
        exog: Places | None = None,
        weights: Data | None = None,
    ) -> Prediction:
        """Estimates with standard errors and pointwise intervals; see `Prediction`.

        Parameters
        ----------
        x, der, transform, exog
            As in `predict`.
        which : {"mean", "integral", "cdf", "ppf"}
            ``"mean"`` is the curve. ``"integral"`` gives a row for each pair of consecutive x: an area, a bin's share
            with its atoms, or a band's power with its lines. The last two are for densities; ``"ppf"`` takes
            probabilities as ``x``.
        weights : array_like, optional
            Of the new observations of ``conf_int(obs=True)``; for a Binomial, their trials. By default 1, or without
            ``x`` the data's own.
        """
        x, der = either(x, exog), inputs.integer(der, "der", 0)
        if inputs.one_of(which, "which", self._whiches) != "mean":
            if der or x is None or weights is not None:
                raise ValueError(f"which={which!r} needs x, and takes neither der nor weights")
            self._require_roots(f"which={which!r}")
            return self._predict_other(x, which.lower(), transform)
        points, index = self._points(x, transform)
        points = self._on_axis(points.ravel())
        prediction = replace(self._pointwise(points, der), row_labels=index)
        return prediction if der else self._with_observations(prediction, points, weights, x is None)

    def draws(self, n: int, rng: Seed = None) -> list[Self]:
        """``n`` results drawn from the fit's uncertainty, for the intervals of anything that their curves give.

        Each is exactly nonnegative and meets every constraint, unless the method was ``"unconstrained"``. Its atoms
        or lines are drawn too. Measures of fit, such as ``llf`` and ``cost``, stay those of this result. ``rng`` is a
        seed or a ``Generator``.
        """
        n, generator = inputs.integer(n, "n", 0, 10**6), inputs.generator(rng)
        self._require_roots("draws")
        if np.isnan(self._coefficient_noise).any():
            raise ValueError("draws need the size of the noise, which a curve through every point hides: raise lam")
        region = None if self.method == "unconstrained" else self._uncertainty.region
        assert self._functionals.covariance
        errors = np.asarray(self.bse) / self._record.y_scale
        sampler = Sampler(
            self._record.coef, errors, self._functionals.covariance, region, self._kept_sums(), self._noise_dof
        )
        with np.errstate(all="ignore"):
            return [self._as_drawn(sampler.draw(generator), generator) for _ in range(n)]

    def cov_params(self) -> Array | pd.DataFrame:
        """The covariance matrix of ``params``, the B-spline coefficients. It is dense, so at most 10,000 square."""
        self._require_roots("cov_params")
        if self._space.size > _LARGEST_MATRIX:
            raise ValueError(
                f"cov_params would be dense in {self._space.size:,} coefficients, over the limit of "
                f"{_LARGEST_MATRIX:,}: use bse, get_prediction or draws"
            )
        covariance, index = self._functionals.covariance, getattr(self.params, "index", None)
        matrix = covariance.matrix() * self._record.y_scale**2 if covariance else np.outer(self.bse, self.bse)
        return matrix if index is None else pd.DataFrame(matrix, index, index)

    def conf_int(self, alpha: float = 0.05) -> Array | pd.DataFrame:
        """Lower and upper limits for ``params``. For those of the curve, see `get_prediction`."""
        alpha = inputs.probability(alpha, "alpha")
        limits = symmetric(np.asarray(self.params), np.asarray(self.bse), alpha, self._noise_dof)
        return pd.DataFrame(limits, self.params.index) if isinstance(self.params, pd.Series) else limits

    @property
    def _uncertainty(self) -> Uncertainty:
        """Worked out on first use, since that can take as long as the fit."""
        if callable(self._assessment):
            with np.errstate(all="ignore"):
                self._assessment = self._assessment()
        return self._assessment

    @cached_property
    def _measures(self) -> dict[str, float] | None:
        """Those of the fit that need the data."""
        with np.errstate(all="ignore"):
            return None if self.model.endog is None else self._measured()

    def _settle(self) -> None:
        """Work out now what otherwise waits for its first use, and needs the data or the workings of the fit."""
        self._assessment, self._measures = self._uncertainty, self._measures

    def _measure(self, name: str) -> float:
        if self._measures is None:
            raise ValueError(f"{name} needs the data, and this result was saved without them in format 1: refit it")
        return self._measures[name]

    def _require_roots(self, what: str) -> None:
        if self._uncertainty.whole is None:
            raise ValueError(f"{what} needs more than this result kept when it was saved in format 1: refit it")

    @property
    def _parameter_count(self) -> float:
        return self.edf

    @cached_property
    def _coefficient_noise(self) -> Floats:
        x = self.model._axis.from_unit(self._space.greville.clip(0, 1))
        return np.broadcast_to(self._noise(x, self._evaluate(x)), x.shape)

    @cached_property
    def _functionals(self) -> Functionals:
        record, whole, noise = self._record, self._uncertainty.whole, self._coefficient_noise / self._record.y_scale
        covariance = whole.scaled(noise) if whole and np.isfinite(noise).all() else None
        return Functionals(
            self._space, self.model._axis, bool(self.model.period), record.coef, record.y_scale, covariance
        )

    def _as_drawn(self, coef: Floats, rng: np.random.Generator | np.random.RandomState) -> Self:
        record = replace(self._record, coef=coef, notes=[_DRAWN, *self._record.notes])
        drawn = type(self)(self.model, self._with_drawn_extras(record, rng), self._uncertainty)
        drawn.__dict__.update(_space=self._space, _measures=self._measures)
        return drawn

    def _mean_and_error(self, x: Floats, der: int = 0) -> tuple[Floats, Floats]:
        mean = self._evaluate(x, der)
        if der > self.degree:
            return mean, 0 * mean
        uncertainty = self._uncertainty
        band = uncertainty.of_slopes if der and uncertainty.of_slopes is not None else uncertainty.covariance
        variance = by_chunks(lambda part: self._space.rows_at(*self._curve.locate(part), der).quadratic_forms(band), x)
        noise = self._noise(x, self._evaluate(x) if der else mean) / self.model._axis.length**der
        return mean, np.where(np.isnan(mean), np.nan, np.sqrt(np.maximum(variance, 0)) * noise)

    def _pointwise(self, x: Floats, der: int = 0) -> Prediction:
        mean, se = self._mean_and_error(x, der)
        if not der:
            return Prediction(mean, se, None, partial(self._interval, x, mean, se))
        shapes = [SHAPES[name] for name in getattr(self.model, "shape", ()) if name in SHAPES]
        signs = [each.sign for each in shapes if each.der == der and self.method != "unconstrained"]
        limits = 0.0 if 1 in signs else -np.inf, 0.0 if -1 in signs else np.inf
        return Prediction(mean, se, None, partial(symmetric, mean, se, dof=self._noise_dof, limits=limits))

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        reach, centre = reaches(se, alpha, self._noise_dof), mean[:, None]
        with np.errstate(all="ignore"):
            return np.clip(centre * np.exp(reach / centre) if self._is_relative else centre + reach, *self._limits)

    def _predict_other(self, x: Places, which: str, transform: bool) -> Prediction:
        """Integrals; a density has more."""
        edges, index = self._points(x, transform)
        edges = edges.ravel()
        if len(edges) < 2 or not np.all(edges[1:] >= edges[:-1]):
            raise ValueError("x must be at least two increasing values for which='integral': the ends of the stretches")
        return replace(self._integrals(edges), row_labels=None if index is None else index[:-1])

    def _summits(self, x: Floats) -> Prediction:
        """The places of these interior peaks: an error in the slope moves each by that over its curvature."""
        axis, se = self.model._axis, self._mean_and_error(x, 1)[1] / np.abs(self._evaluate(x, 2))
        se = np.where((x > axis.low) & (x < axis.high), np.minimum(se, axis.length / 2), np.nan)
        limits = (-np.inf, np.inf) if self.model.period else (axis.low, axis.high)
        return Prediction(x, se, None, partial(symmetric, x, se, limits=limits))

    def _band(self, x: Floats, alpha: float) -> pd.DataFrame:
        return self._pointwise(x).summary_frame(alpha)

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        """The factor from the root of the normalised covariance to a standard error."""
        raise NotImplementedError

    def _integrals(self, edges: Floats) -> Prediction:
        raise NotImplementedError

    def _with_observations(self, prediction: Prediction, x: Floats, weights: Any, is_at_data: bool) -> Prediction:
        if weights is not None:
            raise ValueError("weights are for new observations of a NonnegSpline: leave them out")
        return prediction

    def _kept_sums(self) -> Floats:
        """Rows of weights on the coefficients, for sums that a draw must not distort. See `Sampler`."""
        return np.zeros((0, self._space.size))

    def _with_drawn_extras(self, record: Record, rng: np.random.Generator | np.random.RandomState) -> Record:
        return record

    def _measured(self) -> dict[str, float]:
        raise NotImplementedError
