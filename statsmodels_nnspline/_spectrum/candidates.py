"""The candidates for a spectrum's pilot: splines of the log power on several axes, and ARMA spectra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import gaussian_filter1d

from .._estimation.candidates import (
    IDENTITY,
    MILD,
    SHARP,
    Candidate,
    CandidateData,
    PenaltyAdaptation,
    cubic_basis,
    differences,
    fit_parametric,
    fit_penalized,
    log_axis,
)
from .._estimation.families import GAMMA
from .._estimation.grouping import gamma_fit, level_changes
from .._estimation.pilot import Ensemble
from .._splines.arrays import EPS, Floats

_PRICE = 4.0  # of a degree of freedom: twice Akaike's, since the best of many candidates is lucky as well as good

_MOST_SPANS = 96  # of a candidate's basis: its time grows with the cube of this
_LOG_AXIS_SPANS = 2 / 3  # the share of them that a log axis needs
_ORDINATES_PER_SPAN = 6  # on an uneven grid, which may have up to twice the spans
_UNEVEN = 0.03  # of the band: ordinates this far from an even grid already crowd where the detail is
_KNEE = 0.04  # of the band: where the low-frequency axis turns from linear to logarithmic
_PEAK_WIDTHS = 0.05, 0.1, 0.2  # These are a bump's standard deviations, as shares of its frequency.
_FEWEST_IN_PEAK = 8  # A bump spans at least so many ordinates. A narrower peak is a line, or is left to refinement.
_LEAST_PEAK_SCORE = 2.0  # A bump with a lower z-score could never pay its price.

SplineAxis = tuple[Floats, int]  # the places of the ordinates on it, and its number of spans

# Orders double: one that is a little too high costs little, and its neighbours would only add lucky fits.
ORDERS = (0, 0), (1, 0), (2, 0), (4, 0), (8, 0), (0, 1), (0, 4), (0, 8), (1, 1), (2, 2), (4, 4)
_ORDINATES_PER_PARAMETER = 4
_REWEIGHTINGS = 4  # of the linear start; more rarely change which optimum is found
_WEAK_PRIOR = 1e-4  # a precision that only stills the parameters of cancelling poles and zeros
_LEAST_GAIN = 1e-30  # where a root lies on an ordinate


@dataclass(frozen=True, eq=False)
class Ordinates(CandidateData):
    """Gamma variables at nodes in [0, 1], seen by the log of a spectrum there."""

    family = GAMMA
    has_fixed_information = True

    nodes: Floats
    power: Floats
    shapes: Floats
    origin: float  # where zero frequency lies

    @property
    def observed(self) -> tuple[Floats, Floats]:
        return self.power, self.shapes

    def expected(self, values: Floats) -> Floats:
        return np.exp(np.clip(values, -150, 150))

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        """On the log scale, an ordinate's information is its shape, whatever its mean."""
        return jacobian * np.sqrt(self.shapes)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        return self.deviance(values) + _PRICE * edf


def linear(data: Ordinates) -> SplineAxis:
    return data.nodes, int(np.clip(len(data.nodes) // 2, 2, _MOST_SPANS))


def log_frequency(data: Ordinates) -> SplineAxis | None:
    return _logged(data, data.nodes[0] - data.origin)


def low_frequency(data: Ordinates) -> SplineAxis | None:
    return _logged(data, _KNEE * (1 - data.origin))


def by_detail(data: Ordinates) -> SplineAxis:
    """Gives room where the ordinates crowd or, if they are even, half of it to where their level changes."""
    (x, spans), even = linear(data), np.linspace(0, 1, len(data.nodes))
    if np.abs(x - (x[0] + np.ptp(x) * even)).max() > _UNEVEN:
        return even, int(np.clip(len(x) // _ORDINATES_PER_SPAN, spans, 2 * _MOST_SPANS))
    steps = level_changes(data.shapes * data.power, data.shapes, gamma_fit)
    by_step = np.interp(np.arange(len(x)) + 0.5, steps, np.linspace(0, 1, len(steps)))
    places = gaussian_filter1d(by_step, 1.5, mode="nearest") + even  # without kinks, which the curve would inherit
    return (places - places[0]) / np.ptp(places), spans


def _logged(data: Ordinates, knee: float) -> SplineAxis | None:
    if data.origin > 0:  # two-sided
        return None
    return log_axis(data.nodes, knee - data.origin + 1e-12), max(int(_LOG_AXIS_SPANS * linear(data)[1]), 2)


def _peak_offsets(data: Ordinates) -> Floats:
    """A column for each bump that the ordinates resolve: their distances from it in log frequency, over its width."""
    logs, columns = np.log(data.nodes - data.origin), []
    for width in _PEAK_WIDTHS:
        offsets = np.clip(logs[:, None] / width - np.arange(np.ceil(logs[0] / width), logs[-1] / width), -20, 20)
        columns.append(offsets[:, np.sum(np.abs(offsets) < 2, axis=0) >= _FEWEST_IN_PEAK])
    return np.hstack(columns)


class SpectrumSpline(NamedTuple):
    """A cubic spline of the log power, under a penalty on its second differences."""

    axis: Callable[[Ordinates], SplineAxis | None]
    adaptations: tuple[PenaltyAdaptation, ...] = ()


SPLINES = {
    "log-frequency spline": SpectrumSpline(log_frequency, (MILD,)),
    "low-frequency spline": SpectrumSpline(low_frequency, (MILD,)),
    "sharp spline": SpectrumSpline(by_detail, (MILD, SHARP)),
}


def spectrum_ensemble(data: Ordinates) -> Ensemble:
    """Fit every candidate to the ordinates. Their values are logs of the spectrum."""
    # The fits start from local means, since Fisher scoring is safe from above the ordinates but not from far below.
    start = np.log(np.convolve(np.pad(data.power, 2, mode="edge"), np.ones(5) / 5, "valid"))
    candidates, with_peak = {}, {}
    for name, spline in SPLINES.items():
        if (axis := spline.axis(data)) is None:
            continue
        basis, root = _basis_and_root(axis)
        fit = _fit(data, basis, root, start)
        if spline.axis is log_frequency:
            with_peak = _with_peak(data, basis, root, start, fit)
        for adaptation in spline.adaptations:
            fit = _fit(data, basis, adaptation.of(root, fit), fit.values)
        candidates[name] = fit
    if data.origin <= 0:  # An ARMA spectrum is symmetric about zero frequency, so it cannot fit a two-sided one.
        candidates |= arma_spectra(data, min(candidates.values(), key=lambda fit: fit.score).values)
    return Ensemble(candidates | with_peak, lambda lam: _fit(data, *_basis_and_root(linear(data)), start, lam))


def _with_peak(data: Ordinates, basis: Floats, root: Floats, start: Floats, smooth: Candidate) -> dict[str, Candidate]:
    """The log-frequency spline ``smooth`` plus one bump, at the place and width where that has the highest score test.

    A spline's single lam is set by the whole band, so a long smooth stretch would flatten a weak peak below it.
    The bump's price does not depend on the rest of the band.
    """
    if not (offsets := _peak_offsets(data)).size:
        return {}
    bumps = np.exp(-(offsets**2) / 2)
    weighted = bumps * data.shapes[:, None]
    scores = (data.power * np.exp(-smooth.values) - 1) @ weighted
    # The variance of a score is less by the part of its bump that the spline can follow.
    variances = np.sum(bumps * weighted, axis=0) - np.sum((smooth.root.T @ weighted) ** 2, axis=0)
    z_scores = scores / np.sqrt(np.maximum(variances, 1e-6))
    if not z_scores.max() > _LEAST_PEAK_SCORE:
        return {}
    # The bump's derivatives let it move and widen, so the price and the intervals count all three parameters.
    offset, bump = offsets[:, z_scores.argmax()], bumps[:, z_scores.argmax()]
    basis, root = np.column_stack([basis, bump, bump * offset, bump * offset**2]), np.pad(root, ((0, 0), (0, 3)))
    return {"spline with a peak": _fit(data, basis, root, start, first_lam=smooth.lam)}


def _basis_and_root(axis: SplineAxis) -> tuple[Floats, Floats]:
    places, spans = axis
    return cubic_basis(places, spans), differences(spans + 3, 2)


def _fit(
    data: Ordinates, basis: Floats, root: Floats, start: Floats, lam: float | None = None, first_lam: float = 1.0
) -> Candidate:
    return fit_penalized(data, basis, root, IDENTITY, start, np.minimum(data.shapes, 10), lam, first_lam)


def arma_spectra(data: Ordinates, log_power: Floats) -> dict[str, Candidate]:
    """``log_power`` is a smooth fit to start from. The highest frequency is taken for Nyquist."""
    angles = np.pi * (data.nodes - data.origin) / (1 - data.origin)
    response = _minimum_phase(angles, log_power)
    orders = [(p, q) for p, q in ORDERS if _ORDINATES_PER_PARAMETER * (p + q) < len(angles)]
    lags = np.exp(-1j * np.outer(np.arange(1, np.max(ORDERS) + 1), angles)).T  # by columns, which is how they are used
    return {f"ARMA({p}, {q})": _fit_arma(data, lags, response, p, q) for p, q in orders}


def _minimum_phase(angles: Floats, log_power: Floats) -> np.ndarray:
    """The causal filter with this power, at the angles, by way of its cepstrum."""
    grid = np.linspace(0, np.pi, 2049)
    cepstrum = np.fft.irfft(np.interp(grid, angles, log_power))
    cepstrum[len(grid) :] = 0
    return np.exp(log_power / 2 + 1j * np.interp(angles, grid, np.fft.rfft(cepstrum).imag))


def _fit_arma(data: Ordinates, lags: np.ndarray, response: np.ndarray, p: int, q: int) -> Candidate:
    """The parameters are the log level, then the AR and MA coefficients."""

    def curve(parameters: Floats) -> tuple[Floats, Floats]:
        ar, ma = 1 + lags[:, :p] @ parameters[1 : p + 1], 1 + lags[:, :q] @ parameters[p + 1 :]
        ar_gain, ma_gain = np.abs(ar) ** 2 + _LEAST_GAIN, np.abs(ma) ** 2 + _LEAST_GAIN
        slopes = np.ones((len(ar), len(parameters)), order="F")
        slopes[:, 1 : p + 1] = (lags[:, :p] * (-2 * ar.conj() / ar_gain)[:, None]).real
        slopes[:, p + 1 :] = (lags[:, :q] * (2 * ma.conj() / ma_gain)[:, None]).real
        return parameters[0] + np.log(ma_gain / ar_gain), slopes

    start = np.append(0, _steiglitz_mcbride(lags[:, :p], lags[:, :q], response, data.shapes))
    start[0] = np.log(np.average(data.power * np.exp(-curve(start)[0]), weights=data.shapes))
    return fit_parametric(data, curve, start, np.full(len(start), _WEAK_PRIOR))


def _steiglitz_mcbride(ar_lags: np.ndarray, ma_lags: np.ndarray, response: np.ndarray, shapes: Floats) -> Floats:
    """AR and MA coefficients from ``AR * response = MA``, which is linear, reweighted towards the relative error."""
    p, ar = ar_lags.shape[1], np.ones(len(response))
    columns = np.vstack([-ar_lags.T * response, ar, ma_lags.T, response])  # the last is the target
    for _ in range(_REWEIGHTINGS if p else 1):
        weighted = (columns * (np.sqrt(shapes) / (np.abs(response * ar) + _LEAST_GAIN))).copy(order="C").view(float)
        triangle = np.triu(lapack.dgeqrf(weighted.T, overwrite_a=True)[0][: len(columns)])
        norms = np.linalg.norm(triangle[:, :-1], axis=0)
        solved = np.linalg.lstsq(triangle[:, :-1] / norms, triangle[:, -1], rcond=EPS * weighted.shape[1])[0] / norms
        ar = 1 + ar_lags @ solved[:p]
    return np.append(solved[:p], solved[p + 1 :] / (solved[p] or 1))
