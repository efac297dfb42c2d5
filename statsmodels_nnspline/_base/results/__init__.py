"""The base class of the three kinds of result, which is built up in four steps.

`curve` evaluates the fitted spline, `uncertainty` adds its errors, `draws` and measures of fit, `reports` adds the
check, the certificate, the summary and the plots, and `saving` completes `SplineResults`.

A result is made of its model's `Observations`, a `Record` of the fit and an `Uncertainty`. The last two hold the spline
and its covariance in normalised units, with x on [0, 1]. The methods take and return the user's units, with times as
days. Each model's results class supplies the methods under "What each model must supply", and may override those under
"What a model may change".
"""

from .reports import warnings_of
from .saving import SplineResults, from_state

__all__ = ["SplineResults", "from_state", "warnings_of"]
