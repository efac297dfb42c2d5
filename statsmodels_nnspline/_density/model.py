"""The model of a density from a histogram."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import inputs
from .._base.model import LOSSES, MAX_PIECES_FOR_PILOT, Labels, SplineModel
from .._base.record import Units
from .._base.types import Data, Support
from .._estimation.estimate import Estimate, Request
from .._estimation.refinement import Evidence
from .._splines.arrays import Floats
from . import binning, histograms
from .fit import Histogram, Sample, fit_density, fit_density_by_squares
from .results import NonnegSplineDensityResults

_MOST_COEFFICIENTS_IN_A_BIN = 1000


class NonnegSplineDensity(SplineModel[NonnegSplineDensityResults]):
    """A smooth density from a histogram: nonnegative at every x, with mass exactly 1.

    Parameters
    ----------
    counts : array_like
        The count in each bin. Sums of weights are fine; shares and percentages need ``nobs``.
    edges : array_like
        One more than the counts, increasing. The first and last may be infinite.
    nobs : float, optional
        The sample size, or the effective one, where it is not the sum of the counts.
    density : bool
        Whether ``counts`` holds heights, as from ``np.histogram(..., density=True)``.
    support : (float, float), optional
        Known bounds; either may be None. They close open bins, trim wider ones, and add an empty bin beyond the
        edges.
    mean : float, optional
        A known mean, which the density meets exactly.
    loss : {"likelihood", "squares"}
        Multinomial, or the paper's least squares between the bins' heights and the curve's averages over them.
    degree, knots, shape
        As in `NonnegSpline`. ``knots="data"`` is the edges.

    Examples
    --------
    >>> from statsmodels_nnspline import NonnegSplineDensity
    >>> res = NonnegSplineDensity([8, 30, 41, 17, 4], [0, 1, 2, 3, 4, 5], mean=2.3).fit()
    >>> round(res.mean(), 9), float(res.cdf(5))
    (2.3, 1.0)
    """

    _results_class = NonnegSplineDensityResults
    _settings = ("degree", "knots", "shape", "nobs", "density", "support", "mean", "loss")
    _data_attributes = ("edges", "_sample")
    _derived = ("_closed",)

    def __init__(
        self,
        counts: Data,
        edges: Data,
        *,
        nobs: float | None = None,
        density: bool = False,
        support: Support | None = None,
        mean: float | None = None,
        loss: str = "likelihood",
        degree: int = 4,
        knots: Data = "auto",
        shape: str | tuple[str, ...] | None = None,
    ) -> None:
        values, self.edges = histograms.checked(counts, edges)
        self.loss, self.density = inputs.one_of(loss, "loss", LOSSES), inputs.flag(density, "density")
        self.support, self.shape = histograms.parse_support(support), inputs.shapes_of(shape)
        self.mean = None if mean is None else inputs.number(mean, "mean")
        self.nobs = None if nobs is None else inputs.number(nobs, "nobs", minimum=1)
        if self.density and not np.isfinite(self.edges).all():
            raise ValueError("density=True needs finite edges, since an open bin has no height: pass shares instead")
        if self.nobs is None and self.loss == "likelihood":
            histograms.require_sample_size(values, self.edges, self.density)
        self.endog = values
        self._sample: Floats | None = None  # rows of the sorted values that were binned, and of their weights
        limits = self._closed[1]
        if self.mean is not None and not limits[0] < self.mean < limits[-1]:
            raise ValueError(
                f"mean={self.mean:g} lies outside the support, {limits[0]:g} to {limits[-1]:g}: check its units"
            )
        index = inputs.common_index(counts=counts)
        x_name = inputs.name_of(index if isinstance(index, pd.IntervalIndex) else edges, "x")
        labels = Labels(inputs.name_of(counts, "counts"), x_name, index, index is not None)
        clipped = np.clip(self.edges, limits[0], limits[-1])
        super().__init__(values, (clipped[1:] + clipped[:-1]) / 2, labels, degree, knots)
        self._set_domain(limits[0], limits[-1], MAX_PIECES_FOR_PILOT)
        self._check_knots(limits)

    @classmethod
    def from_samples(
        cls, sample: Data, weights: Data | None = None, support: Support | None = None, **options: Any
    ) -> Self:
        """Make a model from raw observations, by binning them finely.

        Parameters
        ----------
        sample : array_like
            Rounded values and far outliers are allowed for.
        weights : array_like, optional
            Whole numbers count as repeats if they average 10 at most, or tabulate distinct values on a grid. Other
            weights are relative, with Kish's effective sample size. ``nobs`` overrules both.
        support : (float, float), optional
            Known bounds, which no mass passes; either may be None.
        **options
            For the constructor.
        """
        values, bounds = inputs.finite_vector(sample, "sample"), histograms.parse_support(support)
        masses = np.ones(len(values)) if weights is None else inputs.finite_vector(weights, "weights")
        inputs.require_same_length(sample=values, weights=masses)
        inputs.common_index(sample=sample, weights=weights)
        inputs.require_none(masses < 0, "weights", "negative", "use 0 to leave a value out")
        inputs.require_none(
            (masses > 0) & ((values < bounds[0]) | (values > bounds[1])), "sample", "out-of-support", "widen support"
        )
        values, masses = values[masses > 0], masses[masses > 0]
        if not len(values) or values.min() == values.max():
            raise ValueError("sample needs at least two distinct values with positive weight")
        if not binning.are_repeats(values, masses):
            relative = masses / masses.max()
            options = {"nobs": relative.sum() ** 2 / (relative @ relative), **options}
        edges = binning.bin_edges(values, masses, bounds)
        counts = np.bincount(np.searchsorted(edges[1:-1], values, side="right"), masses, len(edges) - 1)
        model = cls(counts, pd.Series(edges, name=inputs.name_of(sample, "x")), **options)
        model._sample = np.array([values, masses])[:, np.argsort(values)]
        return model

    @classmethod
    def from_histogram(cls, histogram: histograms.Plottable | pd.Series, **options: Any) -> Self:
        """Make a model from another library's histogram.

        Parameters
        ----------
        histogram : UHI histogram or Series
            One-dimensional, from boost-histogram, hist or uproot; or a Series indexed by intervals, in any order.
            Underflow and overflow are left out, and the variances of weighted bins set the effective sample size.
        **options
            For the constructor.
        """
        counts, edges, nobs = histograms.read(histogram, options.pop("nobs", None))
        return cls(counts, edges, nobs=nobs, **options)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Self:
        """Not available: a histogram has one more edge than rows. Use `from_samples` on a column."""
        raise NotImplementedError("a density has no formula: use NonnegSplineDensity.from_samples(data['x'])")

    def _masses(self) -> Floats:
        return self.endog * np.diff(self.edges) if self.density else self.endog

    @cached_property
    def _closed(self) -> tuple[Floats, Floats, list[str]]:
        """Counts that sum to the sample size, finite edges, and notes on how they were closed."""
        masses = self._masses()
        counts = masses if self.nobs is None else masses / masses.sum() * self.nobs
        return histograms.closed(counts, self.edges, self.support, self.mean)

    def _check_knots(self, edges: Floats) -> None:
        if self._axis.length > (1 + 1e-9) * (edges[-1] - edges[0]):
            raise ValueError(f"knots must end where the support does, at {edges[0]:g} and {edges[-1]:g}: see support")
        breaks = self._unit_knots()
        if breaks is not None:
            most = np.diff(np.searchsorted(breaks, self._axis.to_unit(edges))).max() * (self.degree - 2)
            if most > _MOST_COEFFICIENTS_IN_A_BIN or most * len(breaks) > 1e6:
                raise ValueError("knots puts far more pieces in one bin than its count can inform: use fewer knots")

    def _data_knots(self) -> Floats:
        return self._closed[1]

    def _units(self) -> Units:
        length = self._axis.length
        return Units(1 / length) if self.loss == "likelihood" else Units(1 / length, length**-2, length**3)

    def _histogram(self) -> Histogram:
        (counts, edges, _), axis, sample = self._closed, self._axis, None
        mean = None if self.mean is None else (self.mean - axis.low) / axis.length
        if self._sample is not None:
            values, weights = self._sample
            scaled = weights * (counts.sum() / weights.sum())
            lumpiness = 1.0 if self.nobs is None else max(np.sum(scaled**3) / np.sum(scaled**2), 1.0)
            sample = Sample(axis.to_unit(values), scaled, lumpiness)
        return Histogram(counts, axis.to_unit(edges), mean, self.shape, sample, self.nobs is not None)

    def _evidence(self) -> Evidence | None:
        is_size_known = self.nobs is not None or histograms.are_counts(self.endog, self.edges, self.density)
        return self._histogram().evidence() if is_size_known else None

    def _level_unit(self) -> float:
        return self.nobs or 1.0 if self.density else float(self.endog.sum())

    def _estimate(self, request: Request, units: Units) -> tuple[Estimate, float, list[str], dict[str, Any]]:
        (counts, _, notes), histogram = self._closed, self._histogram()
        estimate = (fit_density if self.loss == "likelihood" else fit_density_by_squares)(histogram, request)
        extras = {
            "total": self._level_unit(),
            "bins": len(counts),
            "deviance": histogram.deviance(estimate),
        }
        return estimate, self.nobs or float(counts.sum()), list(notes), extras
