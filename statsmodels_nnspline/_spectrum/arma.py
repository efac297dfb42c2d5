"""ARMA spectra fitted by Whittle's likelihood, as candidates for a spectrum's pilot."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._estimation.candidates import Candidate, fit_parametric
from .._splines.arrays import EPS, Floats
from .ordinates import Ordinates

# Orders double: one that is a little too high costs little, and its neighbours would only add lucky fits.
ORDERS = (0, 0), (1, 0), (2, 0), (4, 0), (8, 0), (0, 1), (0, 4), (0, 8), (1, 1), (2, 2), (4, 4)
_ORDINATES_PER_PARAMETER = 4
_REWEIGHTINGS = 4  # of the linear start; more rarely change which optimum is found
_WEAK_PRIOR = 1e-4  # a precision that only stills the parameters of cancelling poles and zeros
_LEAST_GAIN = 1e-30  # where a root lies on an ordinate


def arma_spectra(data: Ordinates, log_power: Floats) -> dict[str, Candidate]:
    """``log_power`` is a smooth fit to start from. The highest frequency is taken for Nyquist."""
    angles = np.pi * (data.nodes - data.origin) / (1 - data.origin)
    response = _minimum_phase(angles, log_power)
    orders = [(p, q) for p, q in ORDERS if _ORDINATES_PER_PARAMETER * (p + q) < len(angles)]
    lags = np.exp(-1j * np.outer(np.arange(1, np.max(ORDERS) + 1), angles)).T  # by columns, which is how they are used
    return {f"ARMA({p}, {q})": _fit(data, lags, response, p, q) for p, q in orders}


def _minimum_phase(angles: Floats, log_power: Floats) -> np.ndarray:
    """The causal filter with this power, at the angles, by way of its cepstrum."""
    grid = np.linspace(0, np.pi, 2049)
    cepstrum = np.fft.irfft(np.interp(grid, angles, log_power))
    cepstrum[len(grid) :] = 0
    return np.exp(log_power / 2 + 1j * np.interp(angles, grid, np.fft.rfft(cepstrum).imag))


def _fit(data: Ordinates, lags: np.ndarray, response: np.ndarray, p: int, q: int) -> Candidate:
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
