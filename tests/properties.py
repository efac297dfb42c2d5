"""What must hold of any fit. The judgement of its agreement with the data shares no code with the package's check."""

import warnings

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity
from tests.oracles import is_nonnegative
from tests.samples import text

CHANCE = 1e-9  # of a gross disagreement in one stretch, were the fit right
DOUBTS = "do not rely", "scatter", "residuals agree", "looks correlated", "Gross outlier"


def fit_and_check(problem, seed):
    """The results of a problem of `tests.problems`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", ValueWarning)
        model, options = problem(np.random.default_rng(seed))
        del caught[:]
        results = model.fit(**options)
        assert np.all(np.isfinite(results.params))
        draws = _check_the_report(results) if seed % 4 == 0 or not results.converged else []
    assert sum(each.category is ConvergenceWarning for each in caught) == (not results.converged)
    for each in results, *draws:
        assert is_nonnegative(each.bernstein)
        if isinstance(model, NonnegSplineDensity):
            assert abs(each.spline.integrate(*each.knots[[0, -1]]) + each.atoms["mass"].sum() - 1) < 1e-8
    if not caught and not len(results.misfits) and not agrees(results):
        assert any(words in text(results) for words in DOUBTS), "a silent disagreement with the data"
    return results


def _check_the_report(results):
    """Returns a draw, if the noise is known. All this takes as long as the fit."""
    assert ("did not converge:" in text(results)) == (not results.converged)
    band = results.get_prediction(np.linspace(*results.knots[[0, -1]], 101)).summary_frame()
    assert band["mean"].between(0, np.inf, inclusive="left").all()
    assert not (band["mean_ci_lower"] < 0).any()
    return results.draws(1, 0) if np.isfinite(results.bse).all() else []


def agrees(results):
    model = results.model
    if isinstance(model, NonnegSpline):
        return _curve_agrees(results)
    return _density_agrees(results) if isinstance(model, NonnegSplineDensity) else _spectrum_agrees(results)


def _curve_agrees(results):
    """No sixth of 60 or more rows has a mean residual that is both large, and far beyond its own scatter."""
    residuals, size = results.resid[np.argsort(results.model.exog[:, 0])], np.ptp(results.model.endog)
    if len(residuals) < 60:
        return True
    for part in np.array_split(residuals, 6):
        reach = stats.t.isf(CHANCE, len(part) - 1) * part.std(ddof=1) / np.sqrt(len(part))
        if abs(part.mean()) > max(reach, 0.25 * size) + 1e-6 * np.abs(results.model.endog).max():
            return False
    return True


def _density_agrees(results):
    """The cdf keeps within 2% of Dvoretzky, Kiefer and Wolfowitz's band at the edges of the bins."""
    model = results.model
    counts, edges = model._observations.closed_bins[:2]
    fitted = np.cumsum(np.diff(results._distribution.smooth.cdf(edges)))
    size = results.nobs * (1 - results.atoms["mass"].sum())
    return np.abs(fitted - np.cumsum(counts) / counts.sum()).max() < 0.02 + np.sqrt(np.log(2 / CHANCE) / (2 * size))


def _spectrum_agrees(results):
    """In no stretch of 40 ordinates is the median off the curve by a factor of 10. Leakage may lift it, though."""
    model, lines = results.model, results.lines
    if model.loss == "squares":
        return True
    ratios = (model.endog / results.fittedvalues)[2:-2]
    medians = np.array([np.median(part) for part in np.array_split(ratios, max(len(ratios) // 40, 1))])
    return len(ratios) < 40 or (medians.min() > 0.05 and (medians.max() < 10 or len(lines) > 0))
