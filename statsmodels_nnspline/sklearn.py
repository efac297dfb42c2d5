"""The curve and the density as scikit-learn estimators of one feature. See docs/sklearn.md.

Each estimator validates its data by scikit-learn's rules, fits one of the package's models, and keeps the result as
``results_``. Nothing else in the package imports this file, so scikit-learn is optional.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from ._base import inputs
from ._base.axis import as_times
from ._base.inputs import Array, Data, Support
from ._curve.model import NonnegSpline
from ._density.model import NonnegSplineDensity
from ._density.reading.histograms import parse_support, wrapped
from ._density.reading.samples import MOST_MEAN_REPEATS, are_repeats
from ._splines.arrays import Floats, Ints

try:
    from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "this module needs scikit-learn 1.6 or later: run 'pip install scikit-learn' (the 'sklearn' extra)",
        name="sklearn",
    ) from error

__all__ = ["NonnegSplineDensityEstimator", "NonnegSplineRegressor"]

_MOST_COPIES = 10_000_000  # Whole weights may add at most this many rows, which take about 2 GB during a fit.


class _OneFeatureEstimator(BaseEstimator):
    """An estimator whose ``X`` has a single column."""

    def __sklearn_is_fitted__(self) -> bool:
        # The default test would accept `n_features_in_`, which even a fit that fails leaves behind.
        return hasattr(self, "results_")

    def _only_column(self, table: Floats) -> Floats:
        if table.shape[1] != 1:
            raise ValueError(
                f"X has {table.shape[1]} features, but {type(self).__name__} takes exactly one: "
                "select a column, as in X[:, [0]] or with a ColumnTransformer"
            )
        return table[:, 0]

    def _new_x(self, X: Data) -> Floats:
        """Validate an ``X`` that is passed after the fit, and return its column."""
        check_is_fitted(self)
        return self._only_column(validate_data(self, _without_times(X), dtype=np.float64, reset=False))

    def _named(self, x: Floats) -> Floats | pd.Series:
        """Give ``x`` the feature's name, if it has one, for the summary and the plots."""
        return pd.Series(x, name=self.feature_names_in_[0]) if hasattr(self, "feature_names_in_") else x


class NonnegSplineRegressor(RegressorMixin, _OneFeatureEstimator):
    """`NonnegSpline` as a scikit-learn regressor of one feature. Its predictions are never negative.

    Parameters
    ----------
    lam : float or {"auto", "reml", "gcv", "aic"}, default "auto"
        The weight of the penalty, or the criterion that chooses it, as in `NonnegSpline.fit`. By default the smoothing
        is chosen from the data.
    edf : float, optional
        The effective degrees of freedom, in place of ``lam``. To search over the smoothing, prefer ``edf``, which does
        not depend on the units of ``X`` or on the size of a fold.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"`` and ``"unimodal"``. Each holds at
        every x.
    upper : float, optional
        A ceiling, such as 1 for proportions.
    family : statsmodels family, optional
        The family whose deviance replaces the sum of squares, as in `NonnegSpline`.
    period : float, optional
        The length of a cycle, for a feature such as an angle or a time of day. It cannot be combined with ``shape``.
    extrapolate : {"constant", "linear"}, default "constant"
        How to continue the curve beyond the training range. It stays within its bounds either way.

    Attributes
    ----------
    results_ : NonnegSplineResults
        The fit, with its summary, intervals and plots.
    n_features_in_ : int
        The number of features, which is 1.
    feature_names_in_ : ndarray
        The feature's name. It is set only if ``X`` had a named column.

    Examples
    --------
    >>> from statsmodels_nnspline.sklearn import NonnegSplineRegressor
    >>> regressor = NonnegSplineRegressor(extrapolate="linear").fit([[0], [1], [2], [3]], [7, 5, 3, 1])
    >>> regressor.predict([[-1], [1.5], [10]]).round(3).tolist()
    [9.0, 4.0, 0.0]
    """

    def __init__(
        self,
        *,
        lam: float | str = "auto",
        edf: float | None = None,
        shape: str | tuple[str, ...] | None = None,
        upper: float | None = None,
        family: families.Family | None = None,
        period: float | None = None,
        extrapolate: str = "constant",
    ) -> None:
        self.lam = lam
        self.edf = edf
        self.shape = shape
        self.upper = upper
        self.family = family
        self.period = period
        self.extrapolate = extrapolate

    def fit(self, X: Data, y: Data, sample_weight: Data | None = None) -> Self:
        """Fit the curve.

        Parameters
        ----------
        X : array_like of shape (n_samples, 1)
            The values of the one feature. Convert times to numbers first.
        y : array_like of shape (n_samples,)
            The response.
        sample_weight : array_like of shape (n_samples,), optional
            Each weight multiplies its row's term in the loss. Without a family, whole numbers give the same fit as
            repeated rows. With one they are exposures or numbers of trials, as in scikit-learn's ``PoissonRegressor``,
            and give the fit of repeated rows only if ``lam`` or ``edf`` is fixed.

        Returns
        -------
        NonnegSplineRegressor
            This estimator, with the fit in ``results_``.

        Examples
        --------
        >>> from statsmodels_nnspline.sklearn import NonnegSplineRegressor
        >>> regressor = NonnegSplineRegressor(edf=3).fit([[0], [1], [2], [3], [4]], [9, 4, 2, 1, 1])
        >>> print(f"{regressor.results_.edf:.1f}")
        3.0
        """
        self._extrapolation()
        table, y = validate_data(self, _without_times(X), y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        x = self._only_column(table)
        weights = _checked_weights(sample_weight, x)
        _require_two_values(x, weights)
        # Copies of a rate or a share would pass for data with very little noise, and the curve would interpolate them.
        if self.family is None and _are_whole(weights):
            rows = _repeated_rows(weights)
            if weights.mean() > MOST_MEAN_REPEATS:
                inputs.warn(
                    f"sample_weight holds large whole numbers, which were read as {len(rows):,} repeated rows. If they "
                    "are precisions or populations, the intervals are too narrow: divide them by their sum."
                )
            x = x[rows]
            y = np.asarray(y)[rows]
            weights = np.ones(len(rows))
        model = NonnegSpline(
            y,
            self._named(x),
            weights=weights,
            shape=self.shape,
            upper=self.upper,
            family=self.family,
            period=self.period,
        )
        self.results_ = model.fit(self.lam, self.edf)
        return self

    def predict(self, X: Data) -> Array:
        """Evaluate the curve, within the training range or beyond it.

        Parameters
        ----------
        X : array_like of shape (n_samples, 1)
            Where to evaluate.

        Returns
        -------
        ndarray of shape (n_samples,)
            The curve at each row of ``X``.
        """
        x = self._new_x(X)
        return np.asarray(self.results_.predict(x, extrapolate=self._extrapolation()))

    def _extrapolation(self) -> str:
        """Validate ``extrapolate``. The results would accept None too, and then predict NaN."""
        return inputs.one_of(self.extrapolate, "extrapolate", ("constant", "linear"))


class NonnegSplineDensityEstimator(DensityMixin, _OneFeatureEstimator):
    """`NonnegSplineDensity.from_samples` as a scikit-learn estimator of one feature, like ``KernelDensity``.

    Parameters
    ----------
    edf : float, optional
        The effective degrees of freedom. By default the smoothing is chosen from the data.
    support : (float, float), optional
        Known bounds, beyond which there is no mass, as in `NonnegSplineDensity.from_samples`. Either may be None.
    shape : str or tuple of str, optional
        Any of ``"increasing"``, ``"decreasing"``, ``"convex"``, ``"concave"`` and ``"unimodal"``. Each holds at
        every x.
    period : float, optional
        The period of circular data, such as angles or times of day. It cannot be combined with ``shape``.

    Attributes
    ----------
    results_ : NonnegSplineDensityResults
        The fit, with its exact ``pdf``, quantiles, atoms, summary and plots.
    n_features_in_ : int
        The number of features, which is 1.
    feature_names_in_ : ndarray
        The feature's name. It is set only if ``X`` had a named column.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels_nnspline.sklearn import NonnegSplineDensityEstimator
    >>> density = NonnegSplineDensityEstimator().fit(np.random.default_rng(0).normal(size=(500, 1)))
    >>> density.score_samples([[0], [100]]).round().tolist()
    [-1.0, -17.0]
    """

    def __init__(
        self,
        *,
        edf: float | None = None,
        support: Support | None = None,
        shape: str | tuple[str, ...] | None = None,
        period: float | None = None,
    ) -> None:
        self.edf = edf
        self.support = support
        self.shape = shape
        self.period = period

    def fit(self, X: Data, y: Any = None, sample_weight: Data | None = None) -> Self:
        """Fit the density.

        Parameters
        ----------
        X : array_like of shape (n_samples, 1)
            The values of the one feature. Convert times to numbers first.
        y : None, optional
            Ignored.
        sample_weight : array_like of shape (n_samples,), optional
            Whole numbers give the same fit as repeated rows. Other weights are relative, and give Kish's effective
            sample size. So divide survey weights by their sum.

        Returns
        -------
        NonnegSplineDensityEstimator
            This estimator, with the fit in ``results_``.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_nnspline.sklearn import NonnegSplineDensityEstimator
        >>> X = np.random.default_rng(0).gamma(3, size=(1000, 1))
        >>> density = NonnegSplineDensityEstimator(support=(0, None)).fit(X)
        >>> print(f"{density.results_.mean():.1f}")
        3.0
        """
        x = self._only_column(validate_data(self, _without_times(X), dtype=np.float64, ensure_min_samples=2))
        weights = _checked_weights(sample_weight, x)
        _require_two_values(x, weights)
        # The model takes some large whole weights for survey weights, so it is given the repeated rows themselves.
        if _are_whole(weights) and not are_repeats(x[weights > 0], weights[weights > 0]):
            x = x[_repeated_rows(weights)]
            weights = np.ones(len(x))
            inputs.warn(
                f"sample_weight holds large whole numbers, which were read as {len(x):,} repeated rows. If they are "
                "survey weights, the density is too rough: divide them by their sum."
            )
        model = NonnegSplineDensity.from_samples(
            self._named(x), weights, self.support, shape=self.shape, period=self.period
        )
        self.results_ = model.fit(edf=self.edf)
        return self

    def score_samples(self, X: Data) -> Array:
        """Return the log-likelihood of each row of ``X``, which is always finite.

        It is the log of ``(n * fit + background) / (n + 1)``, for a sample of size n. ``fit`` is the density, or at an
        atom the atom's probability. ``background`` is a Cauchy density with the fit's median as its centre and the
        fit's standard deviation as its scale, or with a period the uniform density. It is 0 at an atom.

        Parameters
        ----------
        X : array_like of shape (n_samples, 1)
            The values to score.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log-likelihood of each row.
        """
        x = self._new_x(X)
        results = self.results_
        if period := results.model.period:
            # This is the arithmetic that wrapped the training values, so that a value still equals its atom.
            x = wrapped(x, parse_support((results.support[0], None)), period)[0]
            background = np.full(len(x), -np.log(period))
        else:
            scale = results.std()
            background = np.log(scale / np.pi) - 2 * np.log(np.hypot(scale, x - results.median()))
        log_size = np.log(results.nobs)
        scores = np.logaddexp(log_size + results.logpdf(x), background)
        for value, mass in results.atoms.to_numpy():
            scores[x == value] = log_size + np.log(mass)
        return scores - np.log1p(results.nobs)

    def score(self, X: Data, y: Any = None, sample_weight: Data | None = None) -> float:
        """Return the total log-likelihood of the rows of ``X``.

        Parameters
        ----------
        X : array_like of shape (n_samples, 1)
            The values to score.
        y : None, optional
            Ignored.
        sample_weight : array_like of shape (n_samples,), optional
            The weight of each row; by default 1.

        Returns
        -------
        float
            The sum of `score_samples`, with each term multiplied by its weight.
        """
        scores = self.score_samples(X)
        return float(_checked_weights(sample_weight, scores) @ scores)

    def sample(self, n_samples: int = 1, random_state: int | np.random.RandomState | None = None) -> Array:
        """Draw random values from the fit, with its atoms and without the background of `score_samples`.

        Parameters
        ----------
        n_samples : int, default 1
            The number of values.
        random_state : int or RandomState, optional
            A seed, or a source of random numbers. As elsewhere in scikit-learn, None uses NumPy's global state.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            The values.
        """
        check_is_fitted(self)
        size = inputs.integer(n_samples, "n_samples", 0)
        return np.asarray(self.results_.rvs((size, 1), check_random_state(random_state)))


def _without_times(X: Data) -> Data:
    """Return ``X``, unless it holds times. scikit-learn would count them in whatever unit each array happens to use."""
    if isinstance(X, pd.DataFrame | np.ndarray | list | tuple) and as_times(X) is not None:
        raise ValueError("X holds times: convert them to numbers, such as (X - start) / pd.Timedelta(days=1)")
    return X


def _checked_weights(sample_weight: Any, x: Floats) -> Floats:
    """Return a weight for each x. As in scikit-learn, one number serves for all the rows."""
    weights = inputs.as_floats(1.0 if sample_weight is None else sample_weight, "sample_weight")
    if weights.shape not in ((), x.shape):
        raise ValueError(f"sample_weight has shape {weights.shape}, not {x.shape}: pass one weight for each row of X")
    weights = inputs.finite_vector(np.broadcast_to(weights, x.shape), "sample_weight")
    inputs.require_none(weights < 0, "sample_weight", "negative", "use 0 to leave a row out")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row: give some rows a positive weight")
    return weights


def _require_two_values(x: Floats, weights: Floats) -> None:
    if not np.ptp(x[weights > 0]):
        raise ValueError("X has only one distinct value with positive weight: a spline needs at least two")


def _are_whole(weights: Floats) -> bool:
    return bool(np.all(weights == np.round(weights)))


def _repeated_rows(weights: Floats) -> Ints:
    """Return the index of each row as many times as its whole weight says."""
    if weights.sum() > len(weights) + _MOST_COPIES:
        raise ValueError(
            f"sample_weight holds whole numbers, which stand for {weights.sum():.3g} repeated rows, too many to fit: "
            "divide the weights by their sum to make them relative"
        )
    return np.repeat(np.arange(len(weights)), weights.astype(int))
