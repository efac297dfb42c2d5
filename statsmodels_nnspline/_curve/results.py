"""`NonnegSplineResults`: what a curve adds to the shared results, in measures of fit, intervals and the summary."""

from __future__ import annotations

from collections.abc import Callable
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
from .._base.reporting.summary import Pairs
from .._base.results import SplineResults
from .._estimation.families import Family
from .._estimation.noise import Correlation, ResidualNoise
from .._splines.arrays import Floats, Mask
from .._splines.knots import TIE_TOLERANCE
from . import intervals, plot, reading
from .families import SavedFamily, variance_family
from .intervals import tightened_by_shapes
from .observations import CurveObservations
from .record import CurveRecord
from .robust import FULL_WEIGHT_WITHIN
from .tweedie import tweedie_log_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHAPING_POINTS = 4000  # Confidence limits are tightened by the shapes on a grid of at least this many points.
# Uneven noise never lowers the degrees of freedom of Student's t below this, because the model of the variance draws on
# the quieter rows too.
_FEWEST_UNEVEN_DOF = 8.0

_MOST_LISTED = 5  # The summary names at most this many outliers.
_MOST_DISCOUNTED_LISTED = 20  # It names at most this many discounted rows.
# The curve visibly follows correlated noise if its edf exceeds this multiple of the edf that REML would choose under
# such noise.
_FOLLOWS_NOISE = 1.5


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
        return plot.plot(self._plotted(), ax, style, self._discounted[:, 0])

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
        data, family = self._data, self._family
        weights = data.weights * data.is_used
        weights[np.flatnonzero(data.is_used)[self._discounted[:, 0].astype(int)]] *= self._discounted[:, 3]
        used = weights > 0
        y, weights = data.endog[used], weights[used]
        exposure = data.exposures[used]
        level = exposure * np.average(y / exposure, weights=weights * exposure)
        if data.is_normal:
            misfit = self.ssr if data.has_sigma else len(y) * (np.log(self.ssr / len(y)) + 1)
            llf = (np.log(weights).sum() - len(y) * np.log(2 * np.pi) - misfit) / 2
            return {"llf": float(llf), "total": float(weights @ (y - level) ** 2)}
        mean, level = (family.inside(each, 1e-15 * (y.max() or 1)) for each in (self._fitted()[used], level))
        # A share's trials are its weight, unless they were given as successes and failures.
        trials = (data.weights if data.trials is None else data.trials)[used]
        llf = _log_likelihood(self.family, y, mean, weights, trials, 1.0 if family.is_discrete else self.scale)
        return {"llf": llf, "total": float(weights @ family.deviances(y, level)) * bool(np.ptp(y / exposure))}

    @property
    def _parameter_count(self) -> float:
        return self.edf + (self._record.alpha is not None)

    @property
    def _family_as_saved(self) -> SavedFamily | None:
        """The family's name, parameter and link, with the estimate in place of the parameter if there is one."""
        saved, alpha = self._data.family_as_saved, self._record.alpha
        return saved if saved is None or alpha is None else (saved[0], alpha, saved[2])

    @property
    def _family(self) -> Family:
        """Our own form of `family`."""
        return variance_family(self._family_as_saved)

    @property
    def _discounted(self) -> Floats:
        """The rows of `CurveRecord.discounted`, of which there are none without ``robust=True``."""
        return np.zeros((0, 4)) if self._record.discounted is None else self._record.discounted

    def _are_discounted(self, x: Floats) -> Mask:
        """Mark the x, given on [0, 1], at which a row was discounted."""
        axis = self._data.axis
        places = np.sort(axis.to_unit(axis.wrap(self._discounted[:, 1])))
        return np.searchsorted(places, x - TIE_TOLERANCE) < np.searchsorted(places, x + TIE_TOLERANCE)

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
        lacks_errors = weights is None and not is_at_data and data.has_sigma and not data.common_sigma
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
        if lacks_errors:
            return replace(prediction, _observed=_refuse_without_errors)
        return replace(prediction, _observed=partial(self._observed_interval, prediction, x, weights, exposure))

    def _observed_interval(
        self, prediction: Prediction, x: Floats, weights: Floats, exposure: Floats, alpha: float
    ) -> Floats:
        """Return the ``1 - alpha`` limits for new observations at ``x``, where the curve has this ``prediction``."""
        mean, se, family = prediction.predicted_mean, prediction.se_mean, self._family
        with np.errstate(all="ignore"):
            if self._data.is_normal:
                return symmetric(mean, np.sqrt(se**2 + self._variances(x) / weights), alpha, self._noise_dof)
            if self._data.has_exposure:
                family = family.of_rates(exposure[:, None])
            are_counts, by_row = self._residual_noise.are_counts, np.broadcast_to(weights, x.shape)
            return intervals.new_value_limits(family, are_counts, mean, se, self._variances(x), by_row, alpha)

    def _variances(self, x: Floats) -> Floats:
        """Return the variance of an observation of weight 1 at each x, or under a family the dispersion there."""
        relative = (
            np.ones(self._space.size) if self._residual_noise.variances is None else self._residual_noise.variances
        )
        return self.scale * np.interp(self._data.axis.to_unit(x), self._space.greville, relative)

    def _estimates(self) -> Estimates:
        """Return, for the summary, the curve at the ends and quartiles of the knots, which follow the data."""
        knots, name = self._record.knots, self._data.labels.x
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
        axis, dof = self._data.axis, self._noise_dof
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
        data = self._data
        given = [name for name, value in (("shape", data.shape), ("upper", data.upper)) if value]
        cures = [*(f"without the given {name}" for name in given), "without any outlying values there"]
        cures += ["with weights in place of sigma"] * data.has_sigma
        if len(self._misfit_rows) and self._are_discounted(data.axis.to_unit(self._misfit_rows[:, :2])).all():
            cures = ["without robust=True, unless those discounted rows are indeed mistakes"]
        return ModelReport(
            title="Nonnegative Spline Results",
            data_rows=self._data_rows(),
            estimates=self._estimates(),
            fit_rows=self._fit_rows(),
            notes=self._notes(),
            cures=cures,
            is_convex=self._family.is_convex,
        )

    def _data_rows(self) -> Pairs:
        data = self._data
        upper = [] if data.ceiling is None else [f"<= {data.ceiling:g}"]
        asked = "none" if self.method == "unconstrained" else ", ".join([">= 0", *upper, *data.shape])
        rows = [("No. Observations", str(self.nobs)), ("Constraints", asked)]
        if data.family_as_saved and self._record.alpha is not None:
            rows += [("Family", data.family_as_saved[0]), ("alpha (estimated)", f"{self._record.alpha:.4g}")]
        elif data.family_as_saved:
            name, parameter, _ = data.family_as_saved
            rows += [("Family", f"{name}({parameter:g})" if name in ("NegativeBinomial", "Tweedie") else name)]
        rows += [("Curve", "rate per exposure")] * data.has_exposure + [("Noise", "known (sigma)")] * data.has_sigma
        rows += [("Rows discounted", str(len(self._discounted)))] * data.robust
        return rows + (
            [("Period", f"{data.axis.length:g}" + " days" * bool(data.labels.clock))] if data.axis.is_periodic else []
        )

    def _fit_rows(self) -> Pairs:
        rows = [("Df Residuals", f"{self.df_resid:.2f}")]
        if self._measures:
            rows.insert(0, ("R-squared" if self._data.is_normal else "Deviance explained", f"{self.rsquared:.4f}"))
        if not self._data.is_normal:
            return [*rows, ("Deviance", f"{self.deviance:.5g}"), ("Dispersion (scale)", f"{self.scale:.5g}")]
        if self._data.has_sigma:
            return [*rows, ("Chi-square", f"{self.ssr:.5g}")]
        return [*rows, ("Residual std. error", f"{np.sqrt(self.scale):.5g}")]

    def _warnings(self) -> list[str]:
        notes = _notes_on_contradiction(self._record.contradicted, self._data.shape, self._data.upper)
        if self._record.excess_may_be_signal:
            return notes
        return notes + _notes_on_excess_scatter(self._record.excess_scatter)

    def _notes(self) -> list[str]:
        data, noise = self._data, self._residual_noise
        # Newer files keep the outliers in the record, and older ones keep them with the residual noise.
        x, y = next(rows for rows in (self._record.outliers, noise.outliers, np.zeros((0, 2))) if rows is not None).T
        # An outlier that was discounted no longer pulls the curve, and has a note of its own.
        pulls = ~self._are_discounted(x)
        places = [*map(data.format_x, data.axis.from_unit(x[pulls]))]
        notes = _notes_on_discounted(self._discounted, data.format_x, data.is_normal and not data.has_sigma)
        notes += _notes_on_outliers(places, y[pulls] * self._record.y_scale)
        if not places:  # An outlier makes the noise look uneven, and a family would be the wrong cure for it.
            notes += _notes_on_uneven_noise(noise, not data.is_normal)
        notes += _notes_on_correlation(noise.correlation, self.edf) + noise.notes
        if data.family_as_saved:
            notes += _notes_on_family(data.family_as_saved, data.family, self.scale, noise.are_counts)
        if self._record.alpha == 0:
            notes.append("The likelihood is highest where alpha is 0, so the fit is Poisson's.")
        if self._record.excess_may_be_signal:
            notes.append(
                "The curve bends between neighbouring x by far more than sigma. So few x cannot show whether that is "
                "signal, so the fit rests on sigma being right. If it gives only the ratios of the errors, pass "
                "weights=1 / sigma**2 instead."
            )
        return notes


def _log_likelihood(family: Any, y: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: float) -> float:
    """Return the log-likelihood as statsmodels' GLM defines it. This may modify the statsmodels ``family``.

    Only the binomial uses ``trials``. Its ``weights`` are the trials times the weight of each row's log-likelihood.
    """
    if isinstance(family, families.Binomial):
        family.n, weights = trials, weights / trials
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


def _notes_on_contradiction(argument: str, shape: tuple[str, ...], upper: float | None) -> list[str]:
    if argument == "upper":
        return [f"The data flatly contradict upper={upper:g}, so the curve lies along it: check the units of both."]
    if argument == "shape":
        return [f"The data flatly contradict shape={' and '.join(map(repr, shape))}: check it, or leave it out."]
    return []


def _notes_on_excess_scatter(ratio: float | None) -> list[str]:
    if ratio is None:
        return []
    return [
        f"Neighbouring values scatter about {ratio:.3g} times as much as sigma says. The fit takes that for signal, so "
        "unless it is, the curve is too rough and its intervals too narrow. If sigma gives only the ratios of the "
        "errors, pass weights=1 / sigma**2 instead."
    ]


def _notes_on_discounted(rows: Floats, format_x: Callable[[float], str], lacks_family: bool) -> list[str]:
    """Name the rows of `CurveRecord.discounted` that have the least weight, in order of x."""
    if not len(rows):
        return []
    least = rows[np.lexsort((rows[:, 2], rows[:, 1], rows[:, 3]))[:_MOST_DISCOUNTED_LISTED]]
    listed = ", ".join(
        f"{y:.5g} at {format_x(x)}" + f" (weight {weight:.2f})" * bool(weight)
        for _, x, y, weight in least[np.argsort(least[:, 1], kind="stable")]
    )
    more = f", and {len(rows) - len(least)} more" if len(rows) > len(least) else ""
    return [
        f"Discounted, as over {FULL_WEIGHT_WITHIN:g} standard deviations from what the other rows predict: {listed}"
        f"{more}. A row with no weight shown was left out. The curve does not keep the total of y."
        + " If they are only the tail of skewed noise, pass a family."
        * lacks_family,
        "The certificate, the intervals and the measures of fit are those of the fit with these weights: they do not "
        "show that the right rows were discounted. The check sees every row as given, so it may list them as misfits.",
    ]


def _notes_on_outliers(places: list[str], values: Floats) -> list[str]:
    if not places:
        return []
    listed = ", ".join(f"{value:.5g} at {place}" for place, value in zip(places[:_MOST_LISTED], values, strict=False))
    more = f", and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
    return [
        f"Gross outlier{'s' * (len(places) > 1)}: {listed}{more}. An outlier pulls the curve and widens its "
        "intervals. If it is a mistake, give it a weight of 0, or pass robust=True."
    ]


def _notes_on_uneven_noise(noise: ResidualNoise, has_family: bool) -> list[str]:
    if noise.variances is None:
        return []
    how = "grows with the level" if noise.follows_level else "changes along x"
    ratio = np.sqrt(noise.variances.max() / noise.variances.min())
    beyond = " more than the family says" if has_family else ""
    # Only the fits of older releases were weighted for the noise.
    what = "The fit's weights and its intervals" if noise.is_weighted else "The intervals"
    note = f"The noise {how}{beyond}, by a factor of {ratio:,.1f}. {what} allow for that."
    if has_family or noise.is_weighted:
        return [note]
    if noise.follows_level:
        return [
            f"{note} A family would fit such data more closely: sm.families.Poisson() for counts, Gamma() for positive "
            "amounts, or Tweedie(var_power=1.5) for amounts with zeros."
        ]
    return [f"{note} If you know the variances, pass their reciprocals as weights for a closer fit."]


def _notes_on_correlation(correlation: Correlation | None, edf: float) -> list[str]:
    if not correlation:
        return []
    widened = f"The intervals are {np.sqrt(correlation.inflation):.1f} times as wide for that."
    if edf > _FOLLOWS_NOISE * correlation.edf:
        return [
            f"The noise looks correlated (about {correlation.neighbours:.2f} between neighbours), and the curve "
            f"follows it. {widened} If its wiggles are not signal, fit(edf={correlation.edf:.1f}) gives the trend."
        ]
    return [
        f"Neighbouring residuals agree (correlation about {correlation.neighbours:.2f}). {widened} If they are signal, "
        "lam='gcv' or a smaller lam follows them."
    ]


def _notes_on_family(saved: SavedFamily, family: Family, dispersion: float, are_counts: bool) -> list[str]:
    name, _, link = saved
    notes = [f"The curve is the mean itself: the family gives the variance, and its link ({link}) is not used."]
    notes *= link.lower() != "identity"
    if family.is_discrete and dispersion != 1 and np.isfinite(dispersion):
        note = f"The data scatter {dispersion:.3g} times as much as the family says. The intervals are scaled for it."
        if name == "Poisson" and are_counts and dispersion > 1:
            note += (
                " They can still be too narrow if larger counts have a larger excess, above all under uneven exposure: "
                f"family={reading.ESTIMATED_FAMILY!r} allows for that."
            )
        notes.append(note)
    return notes
