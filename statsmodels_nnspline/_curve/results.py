"""The result of a smoother's fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import inputs
from .._base.canvas import Style
from .._base.prediction import Prediction, on_log_scale, on_logit_scale, symmetric
from .._base.report import Estimates
from .._base.results import SplineResults
from .._base.summary import Pairs
from .._splines.arrays import Floats
from . import glm, new_values, plot, remarks
from .bands import shaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import NonnegSpline

_SHAPING_POINTS = 4000
_FEWEST_UNEVEN_DOF = 8.0  # The law of the noise borrows from the quieter rows too, so it is never worth fewer.


class NonnegSplineResults(SplineResults):
    """The result of `NonnegSpline.fit`."""

    model: NonnegSpline
    _title = "Nonnegative Spline Results"

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._record.extras.get("ssr", self._record.loss)

    @property
    def deviance(self) -> float:
        """The family's deviance; `ssr` without one."""
        return self._record.loss

    @property
    def df_resid(self) -> float:
        """``nobs`` less the degrees of freedom that the fit has spent."""
        return self.nobs - self._found.get("spent", self.edf)

    @property
    def scale(self) -> float:
        """The mean variance of an observation of weight 1, or a family's dispersion; NaN if the curve interpolates.

        The dispersion is Pearson's. For counts it is 1, unless they clearly scatter more or less than that.
        """
        return self._found.get("dispersion", self.ssr / self.df_resid if self.df_resid > 1e-5 else np.nan)

    @property
    def df_model(self) -> float:
        return self.edf - 1

    @property
    def rsquared(self) -> float:
        """The share of the weighted sum of squares about the mean, or of the deviance, that the curve explains."""
        total = self._measure("total")
        return 1 - self.deviance / total if total else np.nan

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        return plot.plot(self, ax, style)

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        model = self.model
        used, rows = model.weights > 0, model._observations()
        x, mean = model._places(), self._fitted()[used]
        if rows is None:
            residuals = np.sqrt(model.weights[used]) * (model.endog[used] - mean)
        else:  # which are sorted
            order = np.argsort(x, kind="stable")
            x, residuals = x[order], rows.residuals(mean[order])
        return plot.plot_residuals(self, ax, x, residuals / np.sqrt(self._variances(x)))

    def _measured(self) -> dict[str, float]:
        model = self.model
        used = model.weights > 0
        y, weights, family = model.endog[used], model.weights[used], model._variance
        level = np.full(len(y), np.average(y, weights=weights))
        if family is None:
            llf = (np.log(weights).sum() - len(y) * (np.log(2 * np.pi * self.ssr / len(y)) + 1)) / 2
            return {"llf": float(llf), "total": float(weights @ (y - level) ** 2)}
        mean, level = (family.inside(each, 1e-15 * (y.max() or 1)) for each in (self._fitted()[used], level))
        llf = glm.log_likelihood(model.family, y, mean, weights, 1.0 if family.is_discrete else self.scale)
        return {"llf": llf, "total": float(weights @ family.deviances(y, level)) * bool(np.ptp(y))}

    def _integrals(self, edges: Floats) -> Prediction:
        area, se = self._functionals.integrals(edges[:-1], edges[1:])
        if not self.model.period:
            is_beyond = np.isnan(self._evaluate(edges))
            area, se = (np.where(is_beyond[:-1] | is_beyond[1:], np.nan, each) for each in (area, se))
        low, high = self._limits
        limits = low, high if np.isinf(high) else high * np.diff(edges)[:, None]
        return Prediction(area, se, None, lambda alpha: symmetric(area, se, alpha, self._noise_dof, limits))  # type: ignore[arg-type]

    def _with_observations(self, prediction: Prediction, x: Floats, weights: Any, is_at_data: bool) -> Prediction:
        own = self.model.weights if is_at_data else np.ones(1)
        weights = own if weights is None else inputs.finite_vector(weights, "weights")
        inputs.require_none(weights < 0, "weights", "negative", "pass the weight of each new observation")
        if len(weights) > 1:
            inputs.require_same_length(x=x, weights=weights)
        mean, se, family = prediction.predicted_mean, prediction.se_mean, self.model._variance

        def observed(alpha: float) -> Floats:
            with np.errstate(all="ignore"):
                if family is None:
                    return symmetric(mean, np.sqrt(se**2 + self._variances(x) / weights), alpha, self._noise_dof)
                by_row = np.broadcast_to(weights, x.shape)
                return new_values.limits(family, self._found["are_counts"], mean, se, self._variances(x), by_row, alpha)

        return replace(prediction, _observed=observed)

    def _variances(self, x: Floats) -> Floats:
        """Of an observation of weight 1 at each x, or the dispersion."""
        relative = self._found.get("variances", np.ones(self._space.size))
        return self.scale * np.interp(self.model._axis.to_unit(x), self._space.greville, relative)

    def _estimates(self) -> Estimates:
        """At the quartiles of the knots, which follow the data."""
        knots, name = self._record.knots, self.model._labels.x
        x = np.unique(np.quantile(knots, np.linspace(0, 1, 5), method="nearest" if len(knots) > 5 else "linear"))
        return [([f"At {name} = {self._place(each)}" for each in x], self._pointwise(x))]

    @property
    def _is_convex(self) -> bool:  # type: ignore[override]
        return not self.model._variance or self.model._variance.is_convex

    @property
    def _limits(self) -> tuple[float, float]:
        low, high = super()._limits
        return low, high if self.method == "unconstrained" else self.model._ceiling or high

    @property
    def _noise_dof(self) -> float:  # type: ignore[override]
        """Uneven noise is estimated mostly from its noisiest rows, so Satterthwaite's degrees of freedom are fewer."""
        if self._found.get("dispersion") == 1:
            return np.inf
        return max(self.df_resid / self._found.get("unevenness", 1.0), min(self.df_resid, _FEWEST_UNEVEN_DOF), 1.0)

    @property
    def _found(self) -> dict[str, Any]:
        """About the noise; nothing in older files."""
        return self._uncertainty.noise

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Shaped on a fixed grid, so that the limits at one x do not depend on which others were asked for."""
        if not self.model.shape or self.method == "unconstrained" or not self._found or np.isnan(self.scale):
            return self._unshaped(x, mean, se, alpha)
        grid = self._plot_grid(_SHAPING_POINTS)
        centre, errors = self._mean_and_error(grid)
        limits = shaped(grid, centre, self._unshaped(grid, centre, errors, alpha), self.model.shape)
        lower, upper = (np.interp(x, grid, limit) for limit in limits)
        return np.column_stack([np.minimum(lower, mean), np.maximum(upper, mean)])

    def _unshaped(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        family = self.model._variance
        if not family or self.method == "unconstrained":
            return super()._interval(x, mean, se, alpha)
        on_scale = on_logit_scale if family.ceiling else on_log_scale
        return np.clip(on_scale(mean, se, alpha, self._noise_dof), *self._limits)

    def _noise(self, x: Floats, mean: Floats) -> float:
        return float(np.sqrt(self.scale / self._record.cost_scale) * self._record.y_scale)

    def _cures(self) -> list[str]:
        asked = [name for name in ("shape", "upper") if getattr(self.model, name)]
        return [*(f"without the given {name}" for name in asked), "without any outlying or negative values there"]

    def _data_rows(self) -> Pairs:
        model = self.model
        upper = [] if model._ceiling is None else [f"<= {model._ceiling:g}"]
        asked = "none" if self.method == "unconstrained" else ", ".join([">= 0", *upper, *model.shape])
        rows = [("No. Observations", str(self.nobs)), ("Constraints", asked)]
        if model._family:
            name, parameter, _ = model._family
            rows += [("Family", f"{name}({parameter:g})" if name in ("NegativeBinomial", "Tweedie") else name)]
        return rows + ([("Period", f"{model.period:g}" + " days" * bool(model._labels.clock))] if model.period else [])

    def _fit_rows(self) -> Pairs:
        rows = [("Df Residuals", f"{self.df_resid:.2f}")]
        if self._measures:
            rows.insert(0, ("Deviance explained" if self.model._variance else "R-squared", f"{self.rsquared:.4f}"))
        if self.model._variance:
            return [*rows, ("Deviance", f"{self.deviance:.5g}"), ("Dispersion (scale)", f"{self.scale:.5g}")]
        return [*rows, ("Residual std. error", f"{np.sqrt(self.scale):.5g}")]

    def _doubts(self) -> list[str]:
        return remarks.contradiction(self._record.extras.get("contradicted", ""), self.model.shape, self.model.upper)

    def _notes(self) -> list[str]:
        model, found = self.model, self._found
        x, y = self._record.extras.get("outliers", found.get("outliers", np.zeros((0, 2)))).T  # Older files differ.
        notes = remarks.outliers([*map(self._place, model._axis.from_unit(x))], y * self._record.y_scale)
        notes += (
            remarks.uneven_noise(found, model._variance is not None)
            + remarks.correlation(found.get("correlation"), self.edf)
            + found.get("notes", [])
        )
        if model._family:
            notes += remarks.family(model._family[2], model._variance, self.scale)
        return notes
