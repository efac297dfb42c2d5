"""The fitting of one candidate: a small model, of which the pilot of a density or a spectrum averages several.

A candidate is a curve that is known by its values at fixed nodes. It is one of two kinds:

- `fit_penalized` fits a P-spline on a transformed scale, such as the log. Its coefficients ``c`` minimise
  ``deviance + lam * |root @ c|^2``, by Fisher scoring, with ``lam`` chosen by REML.
- `fit_parametric` fits a curve with a few parameters, by Levenberg-Marquardt on the deviance residuals.

Both are small enough for dense linear algebra. Each model lists its own candidates, and `pilot` averages them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from .._splines.arrays import Floats
from .families import Family, safe_exp, signed_deviance_roots
from .newton import backtrack, capped
from .smoothing import Pencil, solve_positive, with_jitter

# A parametric curve maps its parameters to its values at the nodes and their Jacobian, of shape (nodes, parameters).
Curve = Callable[[Floats], tuple[Floats, Floats]]

# The most steps of either kind of fit. A candidate that needs more is rarely among the best.
_MOST_STEPS = 40
# A fit has converged once a step lowers its deviance by less than this, which changes its weight by under 2%.
_DEVIANCE_TOLERANCE = 0.05
# For the sake of huge counts, a penalised fit adds this share of its penalised deviance to the tolerance.
_RELATIVE_DEVIANCE_TOLERANCE = 1e-6
# The most that a log spectrum may rise in one step. Fisher scoring overshoots by far, and comes back by only 1 a step.
_LARGEST_LOG_RISE = 10.0
# The weight of a ridge penalty that keeps the coefficients finite over stretches without data.
_RIDGE = 1e-6

# A change of log lam below this is small: a factor of 2 in lam barely changes a fit.
_SMALL_LAM_MOVE = 0.7
# After a step that gains less deviance than this, the quadratic approximation and its best lam are about the same.
_SMALL_GAIN = 10.0
# To break cycles, each change of log lam is halved after the first number of steps, and lam is fixed after the second.
_UNDAMPED_STEPS = 5
_STEPS_CHOOSING_LAM = 15
# Below this range of lam the penalty is lost to rounding, and above it the penalty's null space is.
_LAM_RANGE = 1e-8, 1e10


class CandidateData(ABC):
    """Data as a candidate sees them: observations from one family, whose means depend on a curve's ``values``.

    The values are those at the fixed ``nodes``. For counts they are a density, and for ordinates a log spectrum.
    """

    family: ClassVar[Family]
    has_fixed_information: ClassVar[bool]  # Whether the Fisher information is the same for all values.

    @property
    @abstractmethod
    def observed(self) -> tuple[Floats, Floats | float]:
        """The observations, and their prior weights as in a generalised linear model."""

    @abstractmethod
    def expected(self, values: Floats) -> Floats:
        """Return the mean of each observation."""

    @abstractmethod
    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        """Turn the Jacobian of the values into that of the means, with each row in standard deviations."""

    @abstractmethod
    def score(self, values: Floats, root: Floats, edf: float) -> float:
        """Estimate a fit's error on new data, on the scale of a deviance. Lower is better.

        ``root`` is a root of the covariance of the ``values``.
        """

    def deviance(self, values: Floats) -> float:
        return float(self.deviances(self.expected(values)).sum())

    def deviances(self, expected: Floats) -> Floats:
        y, weights = self.observed
        return weights * self.family.deviances(y, expected)

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the design matrix of a Fisher scoring step, and its response, which is the Pearson residuals."""
        expected = self.expected(values)
        return self.standardized(expected, jacobian), self._pearson(expected)

    def deviance_residuals(self, values: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the deviance residuals, and a function that turns the Jacobian of the values into their Jacobian.

        A residual is positive where the fitted mean exceeds the observation.
        """
        expected = self.expected(values)
        roots, factor = signed_deviance_roots(self.deviances(expected), -self._pearson(expected))
        return roots, lambda jacobian: self.standardized(expected, jacobian) * factor[:, None]

    def _pearson(self, expected: Floats) -> Floats:
        y, weights = self.observed
        return (y - expected) * np.sqrt(weights / self.family.variance(expected))


@dataclass(frozen=True)
class Candidate:
    """One fitted candidate."""

    values: Floats  # The curve at the nodes.
    root: Floats  # A root of the covariance of the values, of shape (nodes, parameters).
    edf: float
    score: float  # See `CandidateData.score`.
    parameters: Floats  # For a spline these are its coefficients.
    converged: bool
    lam: float = 0.0  # A parametric candidate has no smoothing parameter, and leaves this at 0.


class Scale(NamedTuple):
    """The scale on which a candidate is a spline, like the link function of a generalised linear model."""

    to_values: Callable[[Floats], tuple[Floats, Floats]]  # The inverse link, which also returns its derivative.
    from_values: Callable[[Floats], Floats]  # The link.


LOG = Scale(lambda spline: (values := safe_exp(spline), values), np.log)
SQUARE_ROOT = Scale(lambda spline: ((root := np.maximum(spline, 0)) ** 2, 2 * root), np.sqrt)
IDENTITY = Scale(lambda spline: (spline, np.ones_like(spline)), lambda values: values)


class PenaltyAdaptation(NamedTuple):
    """The settings of an adaptive penalty for a refit, which is lighter where the previous fit was rough."""

    # The standard deviation of the kernel that smooths the roughness, in units of the length that one degree of
    # freedom of the previous fit covers. A smaller one follows sharper features, and noise too.
    bandwidth: float
    # A constant added to the local roughness, as a share of its mean. A lower one smooths more between the features.
    floor: float

    def reweight(self, root: Floats, fit: Candidate) -> Floats:
        """Divide each row of the penalty's ``root`` by ``sqrt(roughness / mean roughness + floor)``.

        A row's roughness is the mean of ``(root @ fit.parameters)^2`` over the rows near it, under a Gaussian kernel.
        """
        index = np.arange(len(root))
        rows_per_edf = len(root) / max(fit.edf, 1)
        kernel = np.exp(-0.5 * np.minimum(np.abs(index[:, None] - index) / (self.bandwidth * rows_per_edf), 30) ** 2)
        roughness = kernel @ (root @ fit.parameters) ** 2 / kernel.sum(axis=1)
        return root / np.sqrt(roughness / (roughness.mean() + 1e-12) + self.floor)[:, None]


MILD = PenaltyAdaptation(bandwidth=0.7, floor=0.03)
SHARP = PenaltyAdaptation(bandwidth=0.5, floor=0.003)


def cubic_basis(u: Floats, spans: int) -> Floats:
    """Evaluate the ``spans + 3`` cubic B-splines on equal spans of [0, 1], with a row for each point of ``u``."""
    return BSpline.construct_fast(np.arange(-3.0, spans + 4), np.eye(spans + 3), 3)(u * spans)


def differences(size: int, order: int) -> Floats:
    """Return the matrix that takes the differences of this ``order`` of ``size`` coefficients."""
    return np.diff(np.eye(size), order, axis=0)


def log_axis(distance: Floats, offset: float) -> Floats:
    """Map [0, 1] onto itself, linearly up to about ``offset`` and logarithmically beyond."""
    return np.log1p(distance / offset) / np.log1p(1 / offset)


def fit_penalized(
    data: CandidateData,
    basis: Floats,
    root: Floats,
    scale: Scale,
    start: Floats,
    start_weights: Floats,
    lam: float | None = None,
    first_lam: float = 1.0,
) -> Candidate:
    """Fit a spline on the given ``scale`` by Fisher scoring, under the penalty ``lam * |root @ coef|^2``.

    ``basis`` has a row for each node. The rows of ``root`` must be independent, and the penalty matrix is rescaled to
    a mean diagonal of 1. The first coefficients are a lightly smoothed fit to the values ``start``, with the weights
    ``start_weights``.

    Unless ``lam`` is given, it starts at ``first_lam`` and is chosen again at each step, by REML on that step's
    weighted least-squares problem. This is known as performance iteration.
    """
    penalty = root.T @ root
    size = basis.shape[1]
    penalty *= size / np.trace(penalty)
    ridge = _RIDGE * (basis.T @ basis / len(basis) + 1e-3 * np.eye(size))
    coef = solve_positive(
        (basis.T * start_weights) @ basis + 0.01 * penalty + ridge, basis.T @ (start_weights * scale.from_values(start))
    )
    chooses_lam = lam is None
    lam = min(lam or first_lam, _LAM_RANGE[1])
    values, slopes = scale.to_values(basis @ coef)
    deviance = data.deviance(values)
    gain = np.inf
    move = np.inf
    converged = False
    # If the values are linear in the coefficients and their information is fixed, one design matrix serves all steps.
    is_linear = scale is IDENTITY and data.has_fixed_information
    pencil = None

    def penalized_deviance(prior: Floats, trial: Floats) -> tuple[float, tuple[Floats, Floats, float]]:
        trial_values, trial_slopes = scale.to_values(basis @ trial)
        trial_deviance = data.deviance(trial_values)
        return trial_deviance + float(trial @ prior @ trial), (trial_values, trial_slopes, trial_deviance)

    for iteration in range(_MOST_STEPS):
        if iteration and is_linear:
            residuals = data.linearize(values, basis[:, :0])[1]  # A Jacobian without columns costs nothing.
        else:
            jacobian, residuals = data.linearize(values, basis * slopes[:, None])
            pencil = None
            information = jacobian.T @ jacobian
        gradient = jacobian.T @ residuals

        # Update lam. `move` is the change of its log.
        if not chooses_lam or iteration >= _STEPS_CHOOSING_LAM or (gain < _SMALL_GAIN and abs(move) < _SMALL_LAM_MOVE):
            move = 0.0
        else:
            if not pencil or not pencil.serves(lam):
                pencil = Pencil.of(information + ridge, penalty, lam, len(root))
            move = pencil.reml_move(lam, gradient + information @ coef) if pencil else 0.0
            moved = lam * float(np.exp(move if iteration < _UNDAMPED_STEPS else move / 2))
            moved = min(max(moved, _LAM_RANGE[0]), _LAM_RANGE[1])
            move = np.log(moved / lam)
            lam = moved

        # Take a scoring step, and halve it until it does not raise the penalised deviance.
        prior = lam * penalty + ridge
        before = deviance + float(coef @ prior @ coef)
        step = solve_positive(information + prior, gradient - prior @ coef)
        if is_linear:
            step = capped(step, (basis @ step).max(), _LARGEST_LOG_RISE)
        gain = 0.0
        if accepted := backtrack(partial(penalized_deviance, prior), coef, step, before):
            coef, after, (values, slopes, deviance) = accepted
            gain = before - after
        tolerance = _DEVIANCE_TOLERANCE + _RELATIVE_DEVIANCE_TOLERANCE * before
        converged = not gain > tolerance and abs(move) < _SMALL_LAM_MOVE
        if converged:
            break
    return _candidate(
        data, values, basis * slopes[:, None], prior, coef, converged, lam, information if is_linear else None
    )


def fit_parametric(data: CandidateData, curve: Curve, start: Floats, prior: Floats) -> Candidate:
    """Fit a parametric ``curve`` from the parameters ``start``. See `minimize_deviance` for the ``prior``."""
    parameters, _, converged = minimize_deviance(data, curve, start, prior, _MOST_STEPS)
    return _candidate(data, *curve(parameters), np.diag(prior), parameters, converged)


def minimize_deviance(
    data: CandidateData, curve: Curve, start: Floats, prior: Floats, steps: int
) -> tuple[Floats, float, bool]:
    """Minimise ``deviance + sum(prior * (parameters - start)^2)`` by MINPACK's Levenberg-Marquardt method.

    ``prior`` holds a weak precision for each parameter, which keeps those that the data do not determine near
    ``start``. Return the parameters, the minimum, and whether the search converged within ``steps`` evaluations.
    """
    prior_root = np.diag(np.sqrt(prior))

    # MINPACK asks for the residuals and their Jacobian in separate calls, which share one evaluation of the curve.
    @lru_cache(maxsize=1)
    def evaluate(key: bytes) -> tuple[Floats, Callable[[], Floats]]:
        parameters = np.frombuffer(key)
        values, slopes = curve(parameters)
        residuals, chain_rule = data.deviance_residuals(values)
        of_prior = prior_root @ (parameters - start)
        return np.concatenate([residuals, of_prior]), lambda: np.concatenate([chain_rule(slopes), prior_root])

    parameters, _, report, _, status = optimize.leastsq(
        lambda trial: evaluate(trial.tobytes())[0],
        start,
        Dfun=lambda trial: evaluate(trial.tobytes())[1](),
        full_output=True,
        # MINPACK's tolerance is relative, and a good fit's deviance is about its number of terms.
        ftol=_DEVIANCE_TOLERANCE / len(evaluate(start.tobytes())[0]),
        maxfev=steps,
    )
    return parameters, float(report["fvec"] @ report["fvec"]), status != 5  # Status 5 means out of steps.


def _candidate(
    data: CandidateData,
    values: Floats,
    slopes: Floats,
    prior: Floats,
    parameters: Floats,
    converged: bool,
    lam: float = 0.0,
    information: Floats | None = None,
) -> Candidate:
    """Complete a fit with its covariance, its effective degrees of freedom and its score.

    ``slopes`` is the Jacobian of the values, and ``prior`` the precision matrix of the penalty. The parameters have the
    covariance ``V = inv(information + prior)``, and ``edf = trace(information @ V)``. The Fisher ``information`` is
    computed here unless the caller has it already.
    """
    if information is None:
        jacobian = data.linearize(values, slopes)[0]
        information = jacobian.T @ jacobian
    inverse_root = lapack.dtrtri(np.linalg.cholesky(with_jitter(information + prior)), lower=1)[0].T
    edf = float(np.sum(information @ inverse_root * inverse_root))
    root = slopes @ inverse_root
    return Candidate(values, root, edf, data.score(values, root, edf), parameters, converged, lam)
