"""The translation of statsmodels' families into ours and back, and the reading of the data that go with a family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from .._base import inputs
from .._estimation.families import Binomial, Family, Power, negative_binomial
from .._splines.arrays import Floats, Mask
from .tweedie import tweedie_log_density

# In these families, the variance is a fixed power of the mean.
_POWERS = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
# These families have a parameter, which statsmodels keeps under the name given here.
_PARAMETERS = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}
_NAMES = (*_POWERS, *_PARAMETERS, "Binomial")
ESTIMATED_FAMILY = "negative binomial"  # This name asks for the negative binomial family with an estimated alpha.


def family_to_saved(family: Any) -> tuple[str, float, str]:
    """Return the family's name, parameter and link name, as plain data that any later release can read."""
    if isinstance(family, str) and family.lower() == ESTIMATED_FAMILY:
        return "NegativeBinomial", 0.0, "Identity"
    name = next((name for name in _NAMES if isinstance(family, getattr(families, name))), None)
    if name is None:
        raise ValueError(
            f"family must be a statsmodels family, such as sm.families.Poisson(), or {ESTIMATED_FAMILY!r}, "
            f"not {family!r}"
        )
    parameter = _POWERS.get(name, 0.0)
    if name in _PARAMETERS:
        parameter = inputs.number(getattr(family, _PARAMETERS[name]), f"family's {_PARAMETERS[name]}", minimum=0)
    if name == "Tweedie" and 0 < parameter < 1:
        raise ValueError(f"family has var_power={parameter:g}, which no Tweedie distribution has: use 0, or 1 or more")
    return name, parameter, type(family.link).__name__


def family_from_saved(name: str, parameter: float) -> families.Family:
    """Return the statsmodels family with this name and parameter, and with the identity link."""
    options = {_PARAMETERS[name]: parameter} if name in _PARAMETERS else {}
    return getattr(families, name)(families.links.Identity(), check_link=False, **options)


def variance_family(name: str, parameter: float) -> Family | None:
    """Return our own `Family` for this name and parameter, or None if the variance is constant (least squares)."""
    if name == "Binomial":
        return Binomial()
    if name == "NegativeBinomial":
        return negative_binomial(parameter)
    return Power(parameter) if parameter else None


def log_likelihood(family: Any, y: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: float) -> float:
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


def shares_of(outcomes: Any) -> tuple[Any, Floats]:
    """Turn two columns, of successes and failures, into the shares of successes and the numbers of trials."""
    counts = inputs.as_floats(outcomes, "endog")
    inputs.require_none(counts.min(axis=1) < 0, "endog", "negative", "pass counts of successes and of failures")
    trials = counts.sum(axis=1)
    shares: Any = counts[:, 0] / np.where(trials == 0, 1, trials)
    if isinstance(outcomes, pd.DataFrame):
        shares = pd.Series(shares, outcomes.index, name=outcomes.columns[0])
    return shares, trials


def require_compatible(family: Family | None, weights: Any, sigma: Any, exposure: Any) -> None:
    """Raise a ValueError if the arguments that describe the noise contradict each other."""
    if sigma is not None and weights is not None:
        raise ValueError(
            "sigma and weights both give the rows' precisions: pass sigma if the standard errors are known, or "
            "weights if only their ratios are"
        )
    if sigma is not None and (family or exposure is not None):
        raise ValueError(
            f"sigma does not go with {'family' if family else 'exposure'}, which sets the variance too: drop one"
        )
    if exposure is not None and not (family and family.is_discrete and not family.ceiling):
        raise ValueError(
            f"exposure is for counts: pass family=sm.families.Poisson() or family={ESTIMATED_FAMILY!r}. "
            "For other data, divide endog by it and pass it as weights"
        )


def per_row(values: Any, name: str, count: int) -> Floats:
    """Return the argument as a vector. A single number stands for each of the ``count`` rows."""
    vector = inputs.as_vector(values, name)
    return vector if np.ndim(values) else np.repeat(vector, count)


def weights_of_errors(sigma: Floats) -> Floats:
    """Return ``1 / sigma^2``, after checking the standard errors. A missing one stays NaN."""
    inputs.require_none(sigma <= 0, "sigma", "zero or negative", "a standard error must be above 0")
    inputs.require_none((sigma < 1e-140) | (sigma > 1e140), "sigma", "extreme", "rescale it, and endog with it")
    return 1 / sigma**2


def require_exposed(counts: Floats, exposure: Floats) -> None:
    """Raise a ValueError if an exposure is negative, or is zero where something was counted."""
    inputs.require_none(exposure < 0, "exposure", "negative", "pass the exposure itself, and not its logarithm")
    inputs.require_none(
        (exposure == 0) & (counts > 0), "exposure", "zero", "their counts are not 0, so correct or remove those rows"
    )


def require_whole(counts: Floats) -> None:
    """Raise a ValueError unless these are counts. Alpha cannot be estimated from amounts in an unknown unit."""
    inputs.require_none(
        _are_fractional(counts),
        "endog",
        "fractional",
        f"family={ESTIMATED_FAMILY!r} needs counts, so for rates pass the counts with their exposure",
    )


def warn_if_rates(counts: Floats) -> None:
    """Warn if what should be counts may have been divided by their exposure already."""
    if _are_fractional(counts).any():
        inputs.warn(
            "endog has fractional values, but with exposure it must hold counts. If it holds rates, they are divided "
            "by the exposure twice: pass endog * exposure instead."
        )


def _are_fractional(counts: Floats) -> Mask:
    """Mark the values that are not whole, up to rounding. A tiny positive value is a rate, and not a rounded zero."""
    return np.abs(counts - np.round(counts)) > 1e-6 * min(counts.max(), 1)


def require_possible(y: Floats, family: Family) -> None:
    """Raise a ValueError if ``y`` holds a value that the family cannot produce."""
    inputs.require_none(
        y < 0, "endog", "negative", "this family allows none, so leave family out if noise can make y negative"
    )
    if family.ceiling:
        inputs.require_none(y > 1, "endog", "above-1", "Binomial takes shares, with the trials as weights")
    if isinstance(family, Power) and family.power >= 2:
        inputs.require_none(y == 0, "endog", "zero", "this family allows none, so use Tweedie(var_power=1.5)")
