"""The reading of the user's arguments into a curve's observations, with the translation of statsmodels' families."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._base import inputs
from .._base.axis import DURATIONS, Axis, Clock, spans_a_clock_change, start_of_period
from .._base.knots import Knots, axis_covering, most_pieces, read_degree, read_knots, require_few_pieces
from .._base.observations import Labels
from .._estimation.families import Family, Power
from .._splines.arrays import Floats, Mask
from .._splines.knots import TIE_TOLERANCE
from .families import Normal, SavedFamily, variance_family
from .observations import CurveObservations

# In these families, the variance is a fixed power of the mean.
_POWERS = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
# These families have a parameter, which statsmodels keeps under the name given here.
PARAMETERS = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}
_NAMES = (*_POWERS, *PARAMETERS, "Binomial")
ESTIMATED_FAMILY = "negative binomial"  # This name asks for the negative binomial family with an estimated alpha.

_DAY_AND_WEEK = 1.0, 7.0  # People usually mean these periods, in days, by the local clock and not in elapsed time.
_CALENDAR_CYCLES = 1 / 24, 1.0, 7.0, 365.25  # These are an hour, a day, a week and a year, in days.


def read_curve(
    endog: Any,
    exog: Any,
    *,
    weights: Any,
    degree: Any,
    knots: Any,
    missing: Any,
    shape: Any,
    upper: Any,
    family: Any,
    period: Any,
    sigma: Any,
    exposure: Any,
    robust: Any,
) -> CurveObservations:
    """Validate the arguments of `NonnegSpline`, and return its observations."""
    family_as_saved = None if family is None else _family_to_saved(family)
    _require_compatible(variance_family(family_as_saved), weights, sigma, exposure)
    trials = None
    if isinstance(family, families.Binomial) and np.shape(endog)[1:] == (2,):
        endog, trials = _shares_of(endog)
    clock = Clock.of(exog)
    columns, index = _complete_rows(endog, exog, weights, sigma, exposure, trials, clock, missing)
    weights = _weights(columns)
    x = columns["exog"][_rows_in_use(columns, weights)]
    knots = read_knots(knots, clock)
    labels = Labels(inputs.name_of(endog, "y"), inputs.name_of(exog, "x"), index, index is not None, clock)
    if period is not None:
        period = _read_period(period, exog, columns["exog"], clock)
    sigma = columns.get("sigma")
    data = CurveObservations(
        labels=labels,
        axis=_axis(x, knots, period, labels),
        endog=columns["endog"],
        exog=columns["exog"][:, None],
        degree=read_degree(degree),
        knots=knots,
        shape=inputs.shapes_of(shape),
        weights=weights,
        sigma=sigma,
        exposure=columns.get("exposure"),
        trials=columns.get("trials"),
        upper=None if upper is None else inputs.number(upper, "upper", positive=True),
        period=period,
        family_as_saved=family_as_saved,
        robust=inputs.flag(robust, "robust"),
        estimates_alpha=isinstance(family, str),
        has_exposure=exposure is not None,
        has_sigma=sigma is not None,
        common_sigma=None if sigma is None or np.ptp(sigma) else float(sigma[0]),
    )
    _check_y_against_family(data)
    if period and data.shape:
        raise ValueError("period does not go with shape, which depends on where the circle is cut: drop one")
    if period and np.ptp(data.places) <= 10 * TIE_TOLERANCE * period:
        raise ValueError(f"every value of exog falls on the same point of period={period:g}: check its units")
    require_few_pieces(knots, data.data_knots, most_pieces(data.degree, len(data.endog)))
    return data


# ---- The family.


def _family_to_saved(family: Any) -> SavedFamily:
    """Return the family's name, parameter and link name."""
    if isinstance(family, str) and family.lower() == ESTIMATED_FAMILY:
        return "NegativeBinomial", 0.0, "Identity"
    name = next((name for name in _NAMES if isinstance(family, getattr(families, name))), None)
    if name is None:
        raise ValueError(
            f"family must be a statsmodels family, such as sm.families.Poisson(), or {ESTIMATED_FAMILY!r}, "
            f"not {family!r}"
        )
    parameter = _POWERS.get(name, 0.0)
    if name in PARAMETERS:
        parameter = inputs.number(getattr(family, PARAMETERS[name]), f"family's {PARAMETERS[name]}", minimum=0)
    if name == "Tweedie" and 0 < parameter < 1:
        raise ValueError(f"family has var_power={parameter:g}, which no Tweedie distribution has: use 0, or 1 or more")
    return name, parameter, type(family.link).__name__


def family_from_saved(saved: SavedFamily | None) -> families.Family | None:
    """Return the statsmodels family with the saved name and parameter, and with the identity link."""
    if saved is None:
        return None
    name, parameter, _ = saved
    options = {PARAMETERS[name]: parameter} if name in PARAMETERS else {}
    return getattr(families, name)(families.links.Identity(), check_link=False, **options)


def _require_compatible(family: Family, weights: Any, sigma: Any, exposure: Any) -> None:
    """Raise a ValueError if the arguments that describe the noise contradict each other."""
    if sigma is not None and weights is not None:
        raise ValueError(
            "sigma and weights both give the rows' precisions: pass sigma if the standard errors are known, or "
            "weights if only their ratios are"
        )
    if sigma is not None and (exposure is not None or not isinstance(family, Normal)):
        other = "exposure" if isinstance(family, Normal) else "family"
        raise ValueError(f"sigma does not go with {other}, which sets the variance too: drop one")
    if exposure is not None and not (family.is_discrete and not family.ceiling):
        raise ValueError(
            f"exposure is for counts: pass family=sm.families.Poisson() or family={ESTIMATED_FAMILY!r}. "
            "For other data, divide endog by it and pass it as weights"
        )


def _check_y_against_family(data: CurveObservations) -> None:
    """Raise a ValueError if y holds a value that the family cannot produce, and warn if counts seem to be rates."""
    if data.is_normal:
        return
    y = data.endog[data.weights > 0]
    inputs.require_none(
        y < 0, "endog", "negative", "this family allows none, so leave family out if noise can make y negative"
    )
    if data.family.ceiling:
        inputs.require_none(y > 1, "endog", "above-1", "Binomial takes shares, with the trials as weights")
    if isinstance(data.family, Power) and data.family.power >= 2:
        inputs.require_none(y == 0, "endog", "zero", "this family allows none, so use Tweedie(var_power=1.5)")
    counts = data.endog * data.is_used
    # A tiny positive value is a rate, and not a rounded zero.
    are_fractional = np.abs(counts - np.round(counts)) > 1e-6 * min(counts.max(), 1)
    if data.estimates_alpha:  # Alpha cannot be estimated from amounts in an unknown unit.
        advice = f"family={ESTIMATED_FAMILY!r} needs counts, so for rates pass the counts with their exposure"
        inputs.require_none(are_fractional, "endog", "fractional", advice)
    elif data.has_exposure and are_fractional.any():
        inputs.warn(
            "endog has fractional values, but with exposure it must hold counts. If it holds rates, they are divided "
            "by the exposure twice: pass endog * exposure instead."
        )


# ---- The rows.


def _shares_of(outcomes: Any) -> tuple[Any, Floats]:
    """Turn two columns, of successes and failures, into the shares of successes and the numbers of trials."""
    counts = inputs.as_floats(outcomes, "endog")
    inputs.require_none(counts.min(axis=1) < 0, "endog", "negative", "pass counts of successes and of failures")
    trials = counts.sum(axis=1)
    shares: Any = counts[:, 0] / np.where(trials == 0, 1, trials)
    if isinstance(outcomes, pd.DataFrame):
        shares = pd.Series(shares, outcomes.index, name=outcomes.columns[0])
    return shares, trials


def _complete_rows(
    endog: Any, exog: Any, weights: Any, sigma: Any, exposure: Any, trials: Any, clock: Clock | None, missing: Any
) -> tuple[dict[str, Floats], pd.Index | None]:
    """Return the columns that were given, by name, and any pandas index. Rows with a missing value are dropped."""
    drop = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
    columns = {
        "endog": inputs.as_vector(endog, "endog"),
        "exog": inputs.as_vector(clock.to_days(exog, "exog") if clock else exog, "exog"),
    }
    if weights is not None:
        columns["weights"] = inputs.as_vector(weights, "weights")
    for name, given in ("sigma", sigma), ("exposure", exposure):
        if given is not None:  # A single number stands for every row.
            columns[name] = np.repeat(inputs.as_vector(given, name), 1 if np.ndim(given) else len(columns["endog"]))
    inputs.require_same_length(**columns)
    index = inputs.common_index(endog=endog, exog=exog, weights=weights, sigma=sigma, exposure=exposure)
    for name, values in columns.items():
        inputs.require_none(np.isinf(values), name, "infinite", "remove or replace them")
        inputs.require_none(
            np.isnan(values) & (not drop), name, "NaN or missing", "pass missing='drop' to skip their rows"
        )
    complete = ~np.isnan(list(columns.values())).any(axis=0)
    if not complete.any():
        raise ValueError("every row of endog and exog has a missing value: there is nothing to fit")
    if trials is not None:
        columns["trials"] = trials
    if index is not None and not complete.all():
        index = index[complete]
    return {name: values[complete] for name, values in columns.items()}, index


def _weights(columns: dict[str, Floats]) -> Floats:
    """Return the rows' weights: ``1 / sigma^2``, or else the given weights times any numbers of trials."""
    if (sigma := columns.get("sigma")) is not None:
        inputs.require_none(sigma <= 0, "sigma", "zero or negative", "a standard error must be above 0")
        inputs.require_none((sigma < 1e-140) | (sigma > 1e140), "sigma", "extreme", "rescale it, and endog with it")
        return 1 / sigma**2
    weights = columns.get("weights", np.ones(len(columns["endog"])))
    inputs.require_none(weights < 0, "weights", "negative", "use 0 to leave a row out")
    return weights * columns.get("trials", 1.0)


def _rows_in_use(columns: dict[str, Floats], weights: Floats) -> Mask:
    """Mark the rows of positive weight and exposure, after checking that there are some."""
    if not weights.any():
        raise ValueError("weights are all zero: at least two distinct x need a positive weight")
    exposure = columns.get("exposure", np.ones(len(weights)))
    inputs.require_none(exposure < 0, "exposure", "negative", "pass the exposure itself, and not its logarithm")
    inputs.require_none(
        (exposure == 0) & (weights > 0) & (columns["endog"] > 0),
        "exposure",
        "zero",
        "their counts are not 0, so correct or remove those rows",
    )
    if not exposure[weights > 0].any():
        raise ValueError("exposure is zero in every row: at least two distinct x need a positive one")
    return (weights > 0) & (exposure > 0)


# ---- The axis and its period.


def _axis(x: Floats, knots: Knots, period: float | None, labels: Labels) -> Axis:
    """Return the axis over the ``x`` in use, or over one period, which starts at the first knot if knots are given."""
    low, high = x.min(), x.max()
    if low == high:
        raise ValueError("exog has only one distinct value with positive weight: a curve needs at least two")
    if period:
        if isinstance(knots, np.ndarray) and abs(np.ptp(knots) / period - 1) > TIE_TOLERANCE:
            raise ValueError(f"knots must span exactly period={period:g}: include both ends of one period")
        low = float(knots[0]) if isinstance(knots, np.ndarray) else start_of_period(x, period)
        high = low + period
    return axis_covering(low, high, knots, labels.x, labels.clock, is_periodic=bool(period))


def _read_period(period: Any, exog: Any, days: Floats, clock: Clock | None) -> float:
    """Return the period as a positive number, which is in days if ``exog`` holds times."""
    if clock and isinstance(period, DURATIONS):
        try:
            period = pd.Timedelta(period) / pd.Timedelta(1, "D")
        except ValueError as error:
            raise ValueError(f"period must be a fixed length of time, such as '7D' or 365.25 days ({error})") from error
    elif clock:
        _warn_if_period_counts_steps(inputs.number(period, "period", positive=True), days)
    period = inputs.number(period, "period", positive=True)
    if period in _DAY_AND_WEEK and clock and spans_a_clock_change(exog):
        inputs.warn(
            "period is in elapsed time, but the clocks change within exog: for local times of day, pass it "
            "through tz_localize(None); otherwise through tz_convert('UTC')."
        )
    return period


def _warn_if_period_counts_steps(period: float, days: Floats) -> None:
    """Warn if a numeric period, which counts days, seems to be meant as a number of steps.

    Examples are 12 for monthly data and 24 for hourly data. The signs are a period shorter than two steps, or one that
    gives a calendar cycle when it is multiplied by the step.
    """
    steps = np.diff(np.unique(days))
    if not len(steps) or np.isclose(period, _CALENDAR_CYCLES, rtol=0.005).any():
        return
    step = float(np.median(steps))
    if period < 2 * step or np.isclose(period * step, _CALENDAR_CYCLES, rtol=0.03).any():
        inputs.warn(
            f"period={period:g} counts days, because exog holds times, and those are about {step:.3g} days apart. "
            f"For {period:g} such steps, pass that cycle's length: 365.25 for a year, 7 for a week, 1 for a day. "
            f"If days were meant, pass period='{period:g}D'."
        )
