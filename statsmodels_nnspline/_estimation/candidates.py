"""Small dense fits on a transformed scale, penalised or parametric: the candidates for a pilot."""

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
from .families import Family, safe_exp, signed_roots
from .newton import backtrack, capped
from .smoothing import Pencil, conditioned, solve_positive

Curve = Callable[[Floats], tuple[Floats, Floats]]  # parameters to values at the nodes and their Jacobian

_MOST_STEPS = 40  # of either kind of fit; one that needs more is rarely a contender
_SETTLED = 0.05  # a step that gains less deviance than this changes a weight by under 2%
_SETTLED_SHARE = 1e-6  # the same as a share of the deviance, for huge counts
_LONGEST_RISE = 10.0  # of a log spectrum in one step: scoring overshoots by far, and comes back by only 1 a step
_RIDGE = 1e-6  # keeps the coefficients of empty stretches from running away

_SMALL_MOVE = 0.7  # a factor of 2 in lam barely changes a fit
_SMALL_GAIN = 10.0  # of deviance: after such a step, the approximation and so its lam are about the same
_UNDAMPED_STEPS, _CHOOSING_STEPS = 5, 15  # moves are halved after the first, and end after the second, to break cycles
_LAM_RANGE = 1e-8, 1e10  # beyond which the penalty, or its null space, is lost to rounding


class CandidateData(ABC):
    """Data as a candidate sees them: observations from one family, whose means depend on a curve's ``values``.

    The values are those at the fixed ``nodes``. For counts they are a density, and for ordinates a log spectrum.
    """

    family: ClassVar[Family]
    has_fixed_information: ClassVar[bool]  # This is true if the Fisher information does not depend on the values.

    @property
    @abstractmethod
    def observed(self) -> tuple[Floats, Floats | float]:
        """The observations, and their prior weights as in a generalised linear model."""

    @abstractmethod
    def expected(self, values: Floats) -> Floats:
        """The mean of each observation."""

    @abstractmethod
    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        """Turn the Jacobian of the values into that of the means, with each row in standard deviations."""

    @abstractmethod
    def score(self, values: Floats, root: Floats, edf: float) -> float:
        """The expected error of a fit on new data, on the scale of a deviance."""

    def deviance(self, values: Floats) -> float:
        return float(self.deviances(self.expected(values)).sum())

    def deviances(self, expected: Floats) -> Floats:
        y, weights = self.observed
        return weights * self.family.deviances(y, expected)

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The design matrix and the response of a Fisher scoring step: the latter are Pearson's residuals."""
        expected = self.expected(values)
        return self.standardized(expected, jacobian), self._pearson(expected)

    def deviance_residuals(self, values: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The deviance residuals, signed as fitted less observed, and the map from the values' Jacobian to theirs."""
        expected = self.expected(values)
        roots, factor = signed_roots(self.deviances(expected), -self._pearson(expected))
        return roots, lambda jacobian: self.standardized(expected, jacobian) * factor[:, None]

    def _pearson(self, expected: Floats) -> Floats:
        y, weights = self.observed
        return (y - expected) * np.sqrt(weights / self.family.variance(expected))


@dataclass(frozen=True)
class Candidate:
    values: Floats
    root: Floats  # of the covariance of the values
    edf: float
    score: float
    parameters: Floats
    converged: bool
    lam: float = 0.0


class Scale(NamedTuple):
    """The scale on which a candidate is a spline."""

    to_values: Callable[[Floats], tuple[Floats, Floats]]  # and their derivatives
    from_values: Callable[[Floats], Floats]


class PenaltyAdaptation(NamedTuple):
    """A refit whose penalty is lighter where the last fit was rough."""

    reach: float  # in wiggles of the last fit: shorter follows sharper features, and noise too
    floor: float  # the least roughness allowed for, over the mean: lower is smoother between the features

    def of(self, root: Floats, fit: Candidate) -> Floats:
        """The penalty's rows, each divided by the root mean square of those near it at ``fit``."""
        index, wiggle = np.arange(len(root)), len(root) / max(fit.edf, 1)
        kernel = np.exp(-0.5 * np.minimum(np.abs(index[:, None] - index) / (self.reach * wiggle), 30) ** 2)
        roughness = kernel @ (root @ fit.parameters) ** 2 / kernel.sum(axis=1)
        return root / np.sqrt(roughness / (roughness.mean() + 1e-12) + self.floor)[:, None]


MILD, SHARP = PenaltyAdaptation(0.7, 0.03), PenaltyAdaptation(0.5, 0.003)


LOG = Scale(lambda spline: (values := safe_exp(spline), values), np.log)
SQUARE_ROOT = Scale(lambda spline: ((root := np.maximum(spline, 0)) ** 2, 2 * root), np.sqrt)
IDENTITY = Scale(lambda spline: (spline, np.ones_like(spline)), lambda values: values)


def cubic_basis(u: Floats, spans: int) -> Floats:
    """Uniform cubic B-splines at places from 0 to 1."""
    return BSpline.construct_fast(np.arange(-3.0, spans + 4), np.eye(spans + 3), 3)(u * spans)


def differences(size: int, order: int) -> Floats:
    return np.diff(np.eye(size), order, axis=0)


def log_axis(distance: Floats, offset: float) -> Floats:
    """Distances from 0 to 1 on an axis that is linear up to about ``offset``, and logarithmic beyond."""
    return np.log1p(distance / offset) / np.log1p(1 / offset)


def fit_penalized(
    data: CandidateData,
    basis: Floats,
    root: Floats,
    scale: Scale,
    start: Floats,
    trust: Floats,
    lam: float | None = None,
    first_lam: float = 1.0,
) -> Candidate:
    """Fisher scoring under the penalty ``|root c|^2``, with ``lam`` chosen anew by REML at each step unless given.

    The first coefficients are a lightly smoothed fit to the values ``start``, with weights ``trust``. The choice
    sets out from ``first_lam``.
    """
    penalty, size = root.T @ root, basis.shape[1]
    penalty *= size / np.trace(penalty)
    ridge = _RIDGE * (basis.T @ basis / len(basis) + 1e-3 * np.eye(size))
    coef = solve_positive(
        (basis.T * trust) @ basis + 0.01 * penalty + ridge, basis.T @ (trust * scale.from_values(start))
    )
    is_choosing, lam = lam is None, min(lam or first_lam, _LAM_RANGE[1])
    values, slopes = scale.to_values(basis @ coef)
    deviance, gain, move, converged = data.deviance(values), np.inf, np.inf, False
    is_linear, pencil = scale is IDENTITY and data.has_fixed_information, None

    def penalized_deviance(prior: Floats, trial: Floats) -> tuple[float, tuple[Floats, Floats, float]]:
        trial_values, trial_slopes = scale.to_values(basis @ trial)
        trial_deviance = data.deviance(trial_values)
        return trial_deviance + float(trial @ prior @ trial), (trial_values, trial_slopes, trial_deviance)

    for iteration in range(_MOST_STEPS):
        if iteration and is_linear:
            residuals = data.linearize(values, basis[:, :0])[1]
        else:
            (jacobian, residuals), pencil = data.linearize(values, basis * slopes[:, None]), None
            information = jacobian.T @ jacobian
        gradient = jacobian.T @ residuals
        if not is_choosing or iteration >= _CHOOSING_STEPS or (gain < _SMALL_GAIN and abs(move) < _SMALL_MOVE):
            move = 0.0
        else:
            if not pencil or not pencil.serves(lam):
                pencil = Pencil.of(information + ridge, penalty, lam, len(root))
            move = pencil.reml_move(lam, gradient + information @ coef) if pencil else 0.0
            moved = float(np.clip(lam * np.exp(move if iteration < _UNDAMPED_STEPS else move / 2), *_LAM_RANGE))
            lam, move = moved, np.log(moved / lam)
        prior = lam * penalty + ridge
        before = deviance + float(coef @ prior @ coef)
        step = solve_positive(information + prior, gradient - prior @ coef)
        if is_linear:
            step = capped(step, (basis @ step).max(), _LONGEST_RISE)
        gain = 0.0
        if accepted := backtrack(partial(penalized_deviance, prior), coef, step, before):
            coef, after, (values, slopes, deviance) = accepted
            gain = before - after
        if converged := not gain > _SETTLED + _SETTLED_SHARE * before and abs(move) < _SMALL_MOVE:
            break
    return _candidate(
        data, values, basis * slopes[:, None], prior, coef, converged, lam, information if is_linear else None
    )


def fit_parametric(data: CandidateData, curve: Curve, start: Floats, prior: Floats) -> Candidate:
    parameters, _, converged = descend(data, curve, start, prior, _MOST_STEPS)
    return _candidate(data, *curve(parameters), np.diag(prior), parameters, converged)


def descend(data: CandidateData, curve: Curve, start: Floats, prior: Floats, steps: int) -> tuple[Floats, float, bool]:
    """The parameters, their deviance and whether they converged, by MINPACK's Levenberg-Marquardt.

    ``prior`` is a weak precision about ``start``, which keeps idle parameters still.
    """
    pull = np.diag(np.sqrt(prior))

    @lru_cache(maxsize=1)
    def at(key: bytes) -> tuple[Floats, Callable[[], Floats]]:
        parameters = np.frombuffer(key)
        values, slopes = curve(parameters)
        residuals, chain = data.deviance_residuals(values)
        return np.append(residuals, pull @ (parameters - start)), lambda: np.vstack([chain(slopes), pull])

    parameters, _, report, _, status = optimize.leastsq(
        lambda trial: at(trial.tobytes())[0],
        start,
        Dfun=lambda trial: at(trial.tobytes())[1](),
        full_output=True,
        ftol=_SETTLED / len(at(start.tobytes())[0]),  # a good fit's deviance is about its number of terms
        maxfev=steps,
    )
    return parameters, float(report["fvec"] @ report["fvec"]), status != 5  # 5: out of steps


def _candidate(
    data: CandidateData,
    values: Floats,
    slopes: Floats,
    prior: Floats,
    parameters: Floats,
    converged: bool,
    lam: float = 0.0,
    information: Floats | None = None,  # if it is known already
) -> Candidate:
    if information is None:
        jacobian = data.linearize(values, slopes)[0]
        information = jacobian.T @ jacobian
    inverse_root = lapack.dtrtri(np.linalg.cholesky(conditioned(information + prior)), lower=1)[0].T
    edf, root = float(np.sum(information @ inverse_root * inverse_root)), slopes @ inverse_root
    return Candidate(values, root, edf, data.score(values, root, edf), parameters, converged, lam)
