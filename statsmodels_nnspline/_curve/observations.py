"""The observations of a curve: rows of (x, y, weight, exposure) with a family, as the user gave them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._base.observations import Observations
from .._base.record import Record, Units
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._estimation.families import Family
from .._optimization.outcome import Options
from .._splines.arrays import Floats, Mask
from .._splines.knots import TIE_TOLERANCE, distinct
from .._splines.space import SplineSpace
from .check import check_curve
from .families import Normal, SavedFamily, variance_family
from .noise.overdispersion import estimate_alpha, rough_alpha
from .noise.robust import final_weights, first_weights
from .rows import CurveRows


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveObservations(Observations):
    """The complete rows, in the user's order and units. A fit reads them as `fitted_rows`."""

    saved_settings: ClassVar[dict[str, str]] = {
        "shape": "shape",
        "upper": "upper",
        "period": "period",
        "family_as_saved": "_family",
        "robust": "robust",
        "estimates_alpha": "_estimates_alpha",
        "has_exposure": "_has_exposure",
        "has_sigma": "_has_sigma",
        "common_sigma": "_common_sigma",
    }
    saved_data: ClassVar[dict[str, str]] = {
        "weights": "weights",
        "sigma": "sigma",
        "exposure": "exposure",
        "trials": "_trials",
    }

    weights: Any = None  # The weights are an array, until ``remove_data`` removes them.
    sigma: Floats | None = None  # If the standard errors are given, the weights are ``1 / sigma^2``.
    exposure: Floats | None = None
    trials: Floats | None = None  # Only successes and failures have these. The weights have been multiplied by them.
    upper: float | None = None
    period: float | None = None
    family_as_saved: SavedFamily | None = None
    robust: bool = False
    estimates_alpha: bool = False  # If so, the family is the negative binomial, and its saved parameter is 0.
    # The last three fields keep what a result must still know after ``remove_data``.
    has_exposure: bool = False
    has_sigma: bool = False
    common_sigma: float | None = None  # Every row has this standard error, if they all have the same.

    @property
    def family(self) -> Family:
        return variance_family(self.family_as_saved)

    @property
    def is_normal(self) -> bool:
        return isinstance(self.family, Normal)

    @property
    def ceiling(self) -> float | None:
        """The lower of ``upper`` and the family's own bound, or None if there is neither."""
        return min(filter(None, [self.upper, self.family.ceiling]), default=None)

    @property
    def is_used(self) -> Mask:
        """A mask of the rows in use, which are those of positive weight and exposure."""
        return (self.weights > 0) & (self.exposures > 0)

    @property
    def exposures(self) -> Floats:
        """The exposure of each row, which is 1 if none was given."""
        return np.ones(len(self.endog)) if self.exposure is None else self.exposure

    @property
    def places(self) -> Floats:
        """The x of the rows in use, wrapped into the first period if there is a period."""
        x = self.axis.wrap(self.x[self.is_used])
        if not self.period:
            return x
        return np.where(x > self.axis.high - TIE_TOLERANCE * self.period, self.axis.low, x)

    @cached_property
    def data_knots(self) -> Floats:
        ends = [self.axis.low, self.axis.high] if self.period else []
        return distinct(np.sort(np.append(self.places, ends)))[0]

    @cached_property
    def units(self) -> Units:
        """The units are those of the `fitted_rows`, so that a discounted mistake, however large, does not set them."""
        return self.fitted_rows.units(self.axis.length)

    @cached_property
    def rows(self) -> CurveRows:
        """The rows in use, with the weights and the family as they were given."""
        used = self.is_used
        x = self.axis.to_unit(self.places)
        return CurveRows.of(self.family, x, self.endog[used], self.weights[used], self.exposures[used], self.has_sigma)

    @cached_property
    def fitted_rows(self) -> CurveRows:
        """The `rows`, with any robustness weights and any estimate of alpha. No option of ``fit`` changes those."""
        rows = self.rows
        request = Request(self.degree, None, "reml", None, Options(), self.axis.is_periodic)
        if self.robust:
            robustness = first_weights(rows, request.is_periodic)
            if self.estimates_alpha and robustness.min() < 1:
                rows = rows.with_alpha(estimate_alpha(rows.discounted(robustness), request))
            rows = rows.discounted(final_weights(rows, request, robustness))
        return rows.with_alpha(estimate_alpha(rows, request)) if self.estimates_alpha else rows

    @property
    def checked_rows(self) -> CurveRows:
        """The rows for the check, which have no robustness weights, and an alpha that owes nothing to a fit."""
        rows = self.rows.with_alpha(rough_alpha(self.rows)) if self.estimates_alpha else self.rows
        return replace(rows, unit=self.units.y)

    @property
    def robustness(self) -> Floats:
        """The robustness weight of each row in use, which is 0 if the fit leaves it out."""
        return np.bincount(self.fitted_rows.positions, self.fitted_rows.robustness, len(self.rows.x))

    def check_saved(self, space: SplineSpace, record: Record) -> Check:
        return check_curve(self.checked_rows, space, record.coef)
