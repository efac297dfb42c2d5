"""Small dense fits on a transformed scale, and their weighted average: the pilot that centres a penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from .._splines.arrays import Floats

Curve = Callable[[Floats], tuple[Floats, Floats]]  # parameters to values at the nodes and their Jacobian
Link = Callable[[Floats], tuple[Floats, Floats]]  # a linear predictor to values and their derivatives

_GRID_STEP, _TRUSTED = 0.5, 6.0
_LOG_MULTIPLES = np.arange(-10, 14, _GRID_STEP)
_MULTIPLES = np.exp(_LOG_MULTIPLES)
_TEMPERATURE = 3.0  # softer than Akaike's 2: near-ties are mostly noise, and averaging them helps


class Observations(Protocol):
    """Data, as seen by a curve given at fixed nodes."""

    def deviance(self, values: Floats) -> float: ...

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The Jacobian of the expected data and the residuals, both in standard deviations."""

    def score(self, values: Floats, root: Floats, leverages: Floats) -> float:
        """The expected error of a fit on new data, on the scale of a deviance."""


@dataclass(frozen=True)
class Candidate:
    values: Floats
    root: Floats  # of the covariance of the values
    edf: float
    score: float
    parameters: Floats
    lam: float = 0.0


@dataclass(frozen=True)
class Pilot:
    values: Floats
    within: Floats
    between: Floats
    edf: float
    weights: dict[str, float]


def average(candidates: dict[str, Candidate], oversmoothed: Candidate | None = None, share: float = 0.0) -> Pilot:
    """Weight candidates by their scores, then hand ``share`` of the weight to an ``oversmoothed`` one."""
    scores = np.nan_to_num([candidate.score for candidate in candidates.values()], nan=np.inf, posinf=np.inf)
    odds = np.maximum(np.exp((scores.min() - scores) / _TEMPERATURE) - 1e-3, 0)
    weights = dict(zip(candidates, (1 - share) * odds / odds.sum(), strict=True))
    if oversmoothed:
        candidates, weights["oversmoothed"] = {**candidates, "oversmoothed": oversmoothed}, share
    weights = {name: float(weight) for name, weight in weights.items() if weight > 0}
    values = np.sum([weight * candidates[name].values for name, weight in weights.items()], axis=0)
    within = np.hstack([np.sqrt(weight) * candidates[name].root for name, weight in weights.items()])
    between = np.column_stack(
        [np.sqrt(weight) * (candidates[name].values - values) for name, weight in weights.items()]
    )
    edf = sum(weight * candidates[name].edf for name, weight in weights.items())
    return Pilot(values, within, between, edf, weights)


def exponential(predictor: Floats) -> tuple[Floats, Floats]:
    values = np.exp(np.minimum(np.maximum(predictor, -200), 50))
    return values, values


def square(predictor: Floats) -> tuple[Floats, Floats]:
    positive = np.maximum(predictor, 0)
    return positive**2, 2 * positive


def identity(predictor: Floats) -> tuple[Floats, Floats]:
    return predictor, np.ones_like(predictor)


def cubic_basis(u: Floats, spans: int) -> Floats:
    return BSpline(np.arange(-3, spans + 4) / spans, np.eye(spans + 3), 3)(u)


def differences(size: int, order: int) -> Floats:
    return np.diff(np.eye(size), order, axis=0)


def adaptive(root: Floats, fit: Candidate, span: float, floor: float) -> Floats:
    """The penalty's rows, each loosened by how rough ``fit`` is within ``span`` of its wiggles from there."""
    index = np.arange(len(root))
    kernel = np.exp(-0.5 * np.minimum(np.abs(index[:, None] - index) * max(fit.edf, 1) / (span * len(index)), 30) ** 2)
    roughness = kernel @ (root @ fit.parameters) ** 2 / kernel.sum(axis=1)
    return root / np.sqrt(roughness / (roughness.mean() + 1e-12) + floor)[:, None]


def fit_penalized(
    data: Observations, basis: Floats, root: Floats, link: Link, start: Floats, trust: Floats, lam: float | None = None
) -> Candidate:
    """Fisher scoring, with ``lam`` chosen anew by REML at each step unless it is given.

    The first coefficients are a fit to the linear predictor ``start``, with weights ``trust``.
    """
    penalty, size = root.T @ root, basis.shape[1]
    penalty *= size / np.trace(penalty)
    ridge = 1e-6 * (basis.T @ basis / len(basis) + 1e-3 * np.eye(size))  # keeps empty stretches from running away
    coef = _solve((basis.T * trust) @ basis + 0.01 * penalty + ridge, basis.T @ (trust * start))
    choosing, lam = lam is None, lam or 1.0
    values, slopes = link(basis @ coef)
    deviance, gain, change = data.deviance(values), np.inf, np.inf
    for iteration in range(40):
        jacobian, residuals = data.linearize(values, basis * slopes[:, None])
        information, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        if not choosing or iteration >= 15 or (gain < 10 and abs(change) < 0.7):
            change = 0.0
        else:
            change = _reml_log_ratio(information + ridge, gradient + information @ coef, lam * penalty, len(root))
            change /= 1 if iteration < 5 else 2  # damps any cycle
            change = min(max(change, np.log(1e-8 / lam)), np.log(1e10 / lam))
            lam *= float(np.exp(change))
        prior = lam * penalty + ridge
        before = deviance + float(coef @ prior @ coef)
        step = _solve(information + prior, gradient - prior @ coef)
        for _ in range(30):
            trial = coef + step
            fitted = link(basis @ trial)
            after = (trial_deviance := data.deviance(fitted[0])) + float(trial @ prior @ trial)
            if after <= before:
                coef, (values, slopes), deviance = trial, fitted, trial_deviance
                break
            step /= 2
        if not (gain := before - after) > 0.05 + 1e-6 * before and abs(change) < 0.7:
            break
    return _candidate(data, values, basis * slopes[:, None], prior, coef, lam)


def fit_parametric(data: Observations, curve: Curve, start: Floats, prior: Floats, steps: int = 30) -> Candidate:
    parameters = descend(data, curve, start, prior, steps)[1]
    return _candidate(data, *curve(parameters), np.diag(prior), parameters)


def descend(data: Observations, curve: Curve, start: Floats, prior: Floats, steps: int) -> tuple[float, Floats]:
    """The deviance and parameters by Levenberg-Marquardt. ``prior`` is a weak precision that keeps idle ones still."""
    parameters, damping = start, 1e-3
    values, slopes = curve(parameters)
    deviance = data.deviance(values)
    for _ in range(steps):
        jacobian, residuals = data.linearize(values, slopes)
        information, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        for _ in range(10):
            trial = parameters + _solve(information + np.diag(damping * np.diag(information) + prior), gradient)
            fitted = curve(trial)
            gain = deviance - data.deviance(fitted[0])
            if gain > 0:
                parameters, (values, slopes), deviance, damping = (
                    trial,
                    fitted,
                    deviance - gain,
                    max(damping / 8, 1e-10),
                )
                break
            damping *= 8
        if not gain > 0.03 + 1e-3 * max(deviance - 2 * len(residuals), 0):  # a hopeless fit need not be polished
            break
    return deviance, parameters


def _candidate(
    data: Observations, values: Floats, slopes: Floats, prior: Floats, parameters: Floats, lam: float = 0.0
) -> Candidate:
    jacobian = data.linearize(values, slopes)[0]
    inverse_root = lapack.dtrtri(np.linalg.cholesky(_conditioned(jacobian.T @ jacobian + prior)), lower=1)[0].T
    leverages, root = np.sum((jacobian @ inverse_root) ** 2, axis=1), slopes @ inverse_root
    return Candidate(values, root, float(leverages.sum()), data.score(values, root, leverages), parameters, lam)


def _reml_log_ratio(information: Floats, pull: Floats, penalty: Floats, rank: int) -> float:
    """The log of the best multiple of ``penalty`` for the Gaussian approximation, within a trusted range."""
    shares, vectors, failed = lapack.dsygvd(penalty, _conditioned(information + penalty))
    if failed:
        return 0.0
    shares, pull = np.minimum(np.maximum(shares[-rank:], 0), 1 - 1e-12), pull @ vectors[:, -rank:]
    gains = shares * (_MULTIPLES[:, None] - 1)
    scores = np.log(1 + gains).sum(axis=1) + gains / (1 + gains) @ pull**2 - rank * _LOG_MULTIPLES
    best = int(scores.argmin())
    if scores[-1] <= scores[best] + 0.01:  # a plateau: go only as far as it starts
        return min(max(float(_LOG_MULTIPLES[np.argmax(scores <= scores[best] + 0.01)]), 0), _TRUSTED)
    change = float(_LOG_MULTIPLES[best])
    if best and (bend := scores[best - 1] - 2 * scores[best] + scores[best + 1]) > 0:
        change += _GRID_STEP * (scores[best - 1] - scores[best + 1]) / (2 * bend)
    return min(max(change, -_TRUSTED), _TRUSTED)


def _conditioned(matrix: Floats) -> Floats:
    """Changed in place, to be positive definite in floating point too."""
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-13
    return matrix


def _solve(matrix: Floats, right: Floats) -> Floats:
    _, solution, failed = lapack.dposv(_conditioned(matrix), right)
    return np.linalg.lstsq(matrix, right, rcond=None)[0] if failed else solution
