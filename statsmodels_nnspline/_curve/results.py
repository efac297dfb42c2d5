"""`NonnegSplineResults`: what a curve adds to the shared results, in measures of fit, intervals and the summary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from statsmodels.genmod import families

from .._base import inputs
from .._base.extrapolation import continued_areas
from .._base.prediction import Prediction, on_log_scale, on_logit_scale, symmetric
from .._base.reporting.plots import Style
from .._base.reporting.report import Estimates, ModelReport
from .._base.results import SplineResults
from .._estimation.families import Family
from .._estimation.noise import ResidualNoise
from .._splines.arrays import Floats
from . import notes, plot, reading
from .families import SavedFamily, variance_family
from .inference.intervals import new_value_limits, tightened_by_shapes
from .inference.tweedie import tweedie_log_density
from .observations import CurveObservations
from .record import CurveRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHAPING_POINTS = 4000  # Confidence limits are tightened by the shapes on a grid of at least this many points.
# Uneven noise never lowers the degrees of freedom of Student's t below this, because the model of the variance draws on
# the quieter rows too.
_FEWEST_UNEVEN_DOF = 8.0


class NonnegSplineResults(SplineResults[CurveObservations, CurveRecord]):
    """The result of `NonnegSpline.fit`."""

    @property
    def family(self) -> families.Family | None:
        """The family, with the identity link. Under ``"negative binomial"``, its ``alpha`` is the estimate."""
        return reading.family_from_saved(self._family_as_saved)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._record.loss if self._record.ssr is None else self._record.ssr

    @property
    def deviance(self) -> float:
        """The family's deviance, or `ssr` if there is no family."""
        return self._record.loss

    @property
    def df_resid(self) -> float:
        """``nobs`` less the degrees of freedom that the fit has spent."""
        return self.nobs - (self.edf if self._residual_noise.spent is None else self._residual_noise.spent)

    @property
    def scale(self) -> float:
        """The mean variance of an observation of weight 1, or a family's dispersion; NaN if the curve interpolates.

        The dispersion is Pearson's. For counts it is 1, unless they clearly scatter more or less than that. With
        ``sigma`` it is always 1.
        """
        if self._residual_noise.dispersion is not None:
            return self._residual_noise.dispersion
        return self.ssr / self.df_resid if self.df_resid > 1e-5 else np.nan

    @property
    def df_model(self) -> float:
        return self.edf - 1

    @property
    def rsquared(self) -> float:
        """The share of the weighted sum of squares about the mean, or of the deviance, that the curve explains."""
        total = self._measure("total")
        return 1 - self.deviance / total if total else np.nan

    def _plot(self, ax: Axes | None, style: Style) -> Figure:
        return plot.plot(self._plotted(), ax, style, self._robustness() if self._data.has_values else None)

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        x = self._data.places
        rows = self._data.rows if self._record.alpha is None else self._data.rows.with_alpha(self._record.alpha)
        residuals = rows.residuals(self._evaluate(x[rows.positions]))[np.argsort(rows.positions)]
        return plot.plot_residuals(self._plotted(), ax, x, residuals / np.sqrt(self._variances(x)))

    def _fitted(self) -> Floats:
        return super()._fitted() * self._data.exposures

    def _compute_measures(self) -> dict[str, float]:
        """Return the log-likelihood, and the sum of squares or the deviance about the mean of y, as ``"total"``.

        Both are taken with any robustness weights. With an exposure, the mean of y is that of a constant rate.
        """
        data = self._data
        weights = data.weights * data.is_used * self._robustness()
        used = weights > 0
        y, weights, exposure = (each[used] for each in (data.endog, weights, data.exposures))
        level = exposure * np.average(y / exposure, weights=weights * exposure)
        mean, level = (self._family.inside(each, 1e-15 * (y.max() or 1)) for each in (self._fitted()[used], level))
        total = float(weights @ self._family.deviances(y, level)) if np.ptp(y / exposure) else 0.0
        if data.is_normal:
            misfit = self.ssr if data.has_sigma else len(y) * (np.log(self.ssr / len(y)) + 1)
            llf = float(np.log(weights).sum() - len(y) * np.log(2 * np.pi) - misfit) / 2
        else:
            # A share's trials are its weight, unless they were given as successes and failures.
            trials = (data.weights if data.trials is None else data.trials)[used]
            dispersion = 1.0 if self._family.is_discrete else self.scale
            llf = _log_likelihood(self.family, y, mean, weights, trials, dispersion)
        return {"llf": llf, "total": total}

    @property
    def _parameter_count(self) -> float:
        return self.edf + (self._record.alpha is not None)

    @property
    def _family_as_saved(self) -> SavedFamily | None:
        """The family's name, parameter and link, with the estimate in place of the parameter if there is one."""
        saved = self._data.family_as_saved
        alpha = self._record.alpha
        return saved if saved is None or alpha is None else (saved[0], alpha, saved[2])

    @property
    def _family(self) -> Family:
        """Our own form of `family`."""
        return variance_family(self._family_as_saved)

    def _robustness(self) -> Floats:
        """Return the robustness weight that the fit gave to each row of the data, which is 1 for a row not in use."""
        positions, _, _, weights = self._record.discounted_rows.T
        robustness = np.ones(len(self._data.endog))
        robustness[np.flatnonzero(self._data.is_used)[positions.astype(int)]] = weights
        return robustness

    def _integrals(self, edges: Floats) -> Prediction:
        """Return the areas between consecutive ``edges``. Without a period, an area beyond the knots is NaN."""
        area, se = self._functionals.integrals(edges[:-1], edges[1:])
        if not self._data.axis.is_periodic:
            is_beyond = np.isnan(self._evaluate(edges))
            area, se = (np.where(is_beyond[:-1] | is_beyond[1:], np.nan, each) for each in (area, se))
        return self._areas_with_intervals(edges, area, se)

    def _continued_integrals(self, edges: Floats, extrapolate: str) -> Prediction:
        inputs.require_none(np.isinf(edges), "x", "infinite", "the area of a continued curve needs finite ends")
        if self._data.axis.is_periodic:
            return self._integrals(edges)
        return self._areas_with_intervals(edges, *continued_areas(self._functionals, edges, extrapolate, self._limits))

    def _areas_with_intervals(self, edges: Floats, area: Floats, se: Floats) -> Prediction:
        low, high = self._limits
        limits = low, high if np.isinf(high) else high * np.diff(edges)[:, None]
        return Prediction(area, se, None, partial(symmetric, area, se, dof=self._noise_dof, limits=limits))  # type: ignore[arg-type]

    def _with_observations(self, prediction: Prediction, x: Floats, weights: Any, is_at_data: bool) -> Prediction:
        """Add the prediction limits for new observations of these ``weights``, for ``conf_int(obs=True)``.

        If the fit had an exposure, the weights are the new exposures, and the limits are for the observed rates.
        """
        data = self._data
        if weights is None and not is_at_data and data.has_sigma and not data.common_sigma:
            return replace(prediction, _observed=_refuse_without_errors)
        if weights is not None:
            exposure = weights = inputs.finite_vector(weights, "weights")
        elif is_at_data:
            exposure = data.exposures
            weights = data.weights * exposure
        else:
            exposure = weights = np.full(1, (data.common_sigma or 1.0) ** -2)
        inputs.require_none(weights < 0, "weights", "negative", "pass the weight of each new observation")
        if len(weights) > 1:
            inputs.require_same_length(x=x, weights=weights)
        return replace(prediction, _observed=partial(self._observed_interval, prediction, x, weights, exposure))

    def _observed_interval(
        self, prediction: Prediction, x: Floats, weights: Floats, exposure: Floats, alpha: float
    ) -> Floats:
        """Return the ``1 - alpha`` limits for new observations at ``x``, where the curve has this ``prediction``."""
        mean = prediction.predicted_mean
        se = prediction.se_mean
        with np.errstate(all="ignore"):
            if self._data.is_normal:
                return symmetric(mean, np.sqrt(se**2 + self._variances(x) / weights), alpha, self._noise_dof)
            family = self._family.of_rates(exposure[:, None]) if self._data.has_exposure else self._family
            by_row = np.broadcast_to(weights, x.shape)
            return new_value_limits(
                family, self._residual_noise.are_counts, mean, se, self._variances(x), by_row, alpha
            )

    def _variances(self, x: Floats) -> Floats:
        """Return the variance of an observation of weight 1 at each x, or under a family the dispersion there."""
        relative = (
            np.ones(self._space.size) if self._residual_noise.variances is None else self._residual_noise.variances
        )
        return self.scale * np.interp(self._data.axis.to_unit(x), self._space.greville, relative)

    def _estimates(self) -> Estimates:
        """Return, for the summary, the curve at the ends and quartiles of the knots, which follow the data."""
        knots = self._record.knots
        name = self._data.labels.x
        x = np.unique(np.quantile(knots, np.linspace(0, 1, 5), method="nearest" if len(knots) > 5 else "linear"))
        return [([f"At {name} = {self._data.format_x(each)}" for each in x], self._pointwise(x))]

    @property
    def _limits(self) -> tuple[float, float]:
        """The bounds of the curve, within which its intervals must lie too."""
        low, high = super()._limits
        return low, high if self.method == "unconstrained" else self._data.ceiling or high

    @property
    def _noise_dof(self) -> float:
        """The degrees of freedom of Student's t in the intervals, which are infinite if the dispersion is known.

        Uneven noise is estimated mostly from its noisiest rows, so Satterthwaite's approximation gives it fewer.
        """
        if self._residual_noise.dispersion == 1:
            return np.inf
        return max(self.df_resid / self._residual_noise.unevenness, min(self.df_resid, _FEWEST_UNEVEN_DOF), 1.0)

    @property
    def _residual_noise(self) -> ResidualNoise:
        """What the residuals showed of the noise. Older files lack this, and get the defaults."""
        return self._uncertainty.noise

    def _interval(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return the confidence limits of the curve, tightened by any shapes.

        The tightening is done on a fixed grid, so that the limits at one x do not depend on which other x were asked
        for.
        """
        # A result that was saved in format 1 keeps the intervals that it always gave.
        is_format_1 = self._uncertainty.full_covariance is None
        if not self._data.shape or self.method == "unconstrained" or is_format_1 or np.isnan(self.scale):
            return self._interval_without_shapes(x, mean, se, alpha)
        grid = self._curve.grid(_SHAPING_POINTS)
        centre, errors = self._mean_and_error(grid)
        limits = tightened_by_shapes(
            grid, centre, self._interval_without_shapes(grid, centre, errors, alpha), self._data.shape
        )
        lower, upper = (np.interp(x, grid, limit) for limit in limits)
        return np.column_stack([np.minimum(lower, mean), np.maximum(upper, mean)])

    def _interval_of_tangent(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return symmetric limits about the tangent itself, which are only then held within the curve's bounds.

        A family's limits lean to one side at the end of the data. They keep that shift, so that they do not jump there.
        """
        axis = self._data.axis
        dof = self._noise_dof
        x = axis.wrap(x)
        end = x.clip(axis.low, axis.high)
        value, error = self._mean_and_error(end)
        shift = self._interval_without_shapes(end, value, error, alpha) - symmetric(
            value, error, alpha, dof, self._limits
        )
        with np.errstate(invalid="ignore"):
            tangent = value + (x - end) * self._evaluate(end, 1)
            lower, upper = np.clip(symmetric(tangent, se, alpha, dof) + shift, *self._limits).T
        return np.column_stack([np.minimum(lower, mean), np.maximum(upper, mean)])

    def _interval_without_shapes(self, x: Floats, mean: Floats, se: Floats, alpha: float) -> Floats:
        """Return limits that are symmetric about the curve, or under a family symmetric on the log or logit scale."""
        if self._data.is_normal or self.method == "unconstrained":
            return super()._interval(x, mean, se, alpha)
        on_scale = on_logit_scale if self._family.ceiling else on_log_scale
        return np.clip(on_scale(mean, se, alpha, self._noise_dof), *self._limits)

    def _noise(self, x: Floats, mean: Floats) -> float:
        """Return the factor that turns a normalised standard error into one in the units of y."""
        return float(np.sqrt(self.scale / self._record.cost_scale) * self._record.y_scale)

    def _report(self) -> ModelReport:
        return ModelReport(
            title="Nonnegative Spline Results",
            data_rows=list(self._data_rows()),
            estimates=self._estimates(),
            fit_rows=list(self._fit_rows()),
            notes=list(notes.notes(self._data, self._record, self._residual_noise, self.edf, self.scale)),
            cures=self._cures(),
            is_convex=self._family.is_convex,
        )

    def _warnings(self) -> list[str]:
        return list(notes.warnings(self._data, self._record))

    def _cures(self) -> list[str]:
        """Return the advice for a misfit. Each piece completes the sentence "Try a fit ..."."""
        data = self._data
        ends = data.axis.to_unit(self._misfit_rows[:, :2])
        if len(ends) and self._record.are_discounted(ends, data.axis).all():
            return ["without robust=True, unless those discounted rows are indeed mistakes"]
        applies = {
            "without the given shape": data.shape,
            "without the given upper": data.upper,
            "without any outlying values there": True,
            "with weights in place of sigma": data.has_sigma,
        }
        return [cure for cure in applies if applies[cure]]

    def _data_rows(self) -> Iterator[tuple[str, str]]:
        data = self._data
        upper = [] if data.ceiling is None else [f"<= {data.ceiling:g}"]
        yield "No. Observations", str(self.nobs)
        yield "Constraints", "none" if self.method == "unconstrained" else ", ".join([">= 0", *upper, *data.shape])
        if data.family_as_saved:
            name, parameter, _ = data.family_as_saved
            shows_parameter = name in reading.PARAMETERS and not data.estimates_alpha
            yield "Family", f"{name}({parameter:g})" if shows_parameter else name
        if data.estimates_alpha:
            yield "alpha (estimated)", f"{self._record.alpha:.4g}"
        if data.has_exposure:
            yield "Curve", "rate per exposure"
        if data.has_sigma:
            yield "Noise", "known (sigma)"
        if data.robust:
            yield "Rows discounted", str(len(self._record.discounted_rows))
        if data.period:
            yield "Period", f"{data.axis.length:g} days" if data.labels.clock else f"{data.axis.length:g}"

    def _fit_rows(self) -> Iterator[tuple[str, str]]:
        if self._measures:
            yield "R-squared" if self._data.is_normal else "Deviance explained", f"{self.rsquared:.4f}"
        yield "Df Residuals", f"{self.df_resid:.2f}"
        if not self._data.is_normal:
            yield "Deviance", f"{self.deviance:.5g}"
            yield "Dispersion (scale)", f"{self.scale:.5g}"
        elif self._data.has_sigma:
            yield "Chi-square", f"{self.ssr:.5g}"
        else:
            yield "Residual std. error", f"{np.sqrt(self.scale):.5g}"


def _log_likelihood(family: Any, y: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: float) -> float:
    """Return the log-likelihood as statsmodels' GLM defines it. This may modify the statsmodels ``family``.

    Only the binomial uses ``trials``. Its ``weights`` are the trials times the weight of each row's log-likelihood.
    """
    if isinstance(family, families.Binomial):
        family.n = trials
        weights = weights / trials
    if isinstance(family, families.Tweedie):
        if 1 < family.var_power < 2:
            return float(tweedie_log_density(y, mean, family.var_power, dispersion / weights).sum())
        # Above the power 2, statsmodels has no exact likelihood, so the extended quasi-likelihood is used.
        family.eql = family.var_power > 2
    if isinstance(family, families.NegativeBinomial) and not family.alpha:
        family = families.Poisson()
    return float(family.loglike(y, mean, var_weights=weights, scale=dispersion))


def _refuse_without_errors(alpha: float) -> NoReturn:
    raise ValueError(
        "obs=True needs the errors of the new observations, since sigma differs between rows: pass "
        "weights=1 / sigma**2 to get_prediction"
    )
