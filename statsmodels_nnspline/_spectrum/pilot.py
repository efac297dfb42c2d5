"""The pilot of a spectrum, as a function of the frequency on [0, 1]."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal
from scipy.interpolate import Akima1DInterpolator, PchipInterpolator

from .._estimation.grouping import gamma_fit, group_limits
from .._estimation.pilot import Ensemble, ModelAverage, interpolate_rows
from .._estimation.refinement import Correction
from .._splines import knots
from .._splines.arrays import Floats, Ints
from .candidates import Ordinates, spectrum_ensemble

_MOST_ORDINATES = 1100  # that the pilots see ungrouped; their time grows in proportion
_EVEN_GROUPS, _LOW_GROUPS, _DETAIL_GROUPS = 512, 160, 800  # by frequency, by its log, and where the level changes

_TOLERANCE = 0.07  # in the log of a hill's power: less would copy more of the tallest ordinates' noise
_VALLEY = 1.5  # the depth, in log power, that parts two hills
_MOST_RAISE = 3.0  # in log power: what needs more is a misfit, for the check to find


@dataclass(frozen=True, eq=False)
class SpectrumPilot:
    """An average of log spectra at the ``nodes``, interpolated between them."""

    ensemble: Ensemble
    nodes: Floats
    background: Ordinates  # These are the ordinates that the candidates stand for, with any bumps divided out.
    limits: Ints  # These indexes bound the groups in which the candidates saw them.
    power_adjustment: Callable[[Floats], Floats] = np.zeros_like  # This is added to the log: see `conserving`.

    @classmethod
    def of(cls, ordinates: Ordinates, bumps: Correction) -> SpectrumPilot:
        background = replace(ordinates, power=ordinates.power * np.exp(-bumps(ordinates.nodes)))
        limits = _group_limits(background)
        groups = grouped(background, limits)
        return cls(spectrum_ensemble(groups), groups.nodes, background, limits)

    def keeping_power(self, ordinates: Ordinates, nodes: Floats, correction: Correction) -> SpectrumPilot:
        """The same pilot, adjusted so that, with its ``correction``, each of its peaks holds the ordinates' power."""
        automatic = _interpolant(self.nodes, self.ensemble.automatic.values)
        return replace(self, power_adjustment=conserving(lambda x: automatic(x) + correction(x), nodes, ordinates))

    def log_curve(self, average: ModelAverage) -> Callable[[Floats], Floats]:
        """The log of the spectrum. The adjustment for power fades as the user asks for more smoothing."""
        interpolant, share = _interpolant(self.nodes, average.values), 1 - average.share_oversmoothed
        return lambda x: interpolant(x) + share * self.power_adjustment(x)

    def at(self, average: ModelAverage, x: Floats) -> Floats:
        return np.exp(self.log_curve(average)(x))

    def roots(self, average: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
        """The candidates' errors are those of a log, so the delta method multiplies them by the spectrum."""
        values = self.at(average, x)[:, None]
        within, between = (interpolate_rows(x, self.nodes, root) * values for root in average.roots())
        return within, between


def _group_limits(data: Ordinates) -> Ints:
    """Groups hold single ordinates at low frequencies and in sharp features, and long runs elsewhere."""
    count = len(data.nodes)
    if count <= _MOST_ORDINATES:
        return np.arange(count + 1)
    base = np.concatenate([np.linspace(0, count, _EVEN_GROUPS + 1), np.geomspace(1, count, _LOW_GROUPS)])
    return group_limits(data.shapes * data.power, data.shapes, gamma_fit, base, _DETAIL_GROUPS)


def grouped(data: Ordinates, limits: Ints) -> Ordinates:
    if len(limits) > len(data.nodes):
        return data
    nodes, power, shapes = (
        np.add.reduceat(data.shapes * values, limits[:-1]) for values in (data.nodes, data.power, 1)
    )
    return Ordinates(nodes / shapes, power / shapes, shapes, data.origin)


def _interpolant(nodes: Floats, values: Floats) -> Akima1DInterpolator:
    """Level beyond the outer nodes. Between nodes no candidate is trusted: an ARMA pole could hide there."""
    if nodes[0] > 0:
        nodes, values = np.append(-nodes[0], nodes), np.append(values[0], values)
    if nodes[-1] < 1:
        nodes, values = np.append(nodes, 2 - nodes[-1]), np.append(values, values[-1])
    return Akima1DInterpolator(np.concatenate([[-3], nodes, [4]]), np.pad(values, 1, mode="edge"), method="makima")


# Keeping the data's power in each hill of the spectrum.
#
# Whittle's likelihood balances the ratios of the ordinates to the curve, not their sum. Where a few tall ordinates hold
# most of the power, a curve that fits them well may still hold far less, or more.


def conserving(log_curve: Callable[[Floats], Floats], nodes: Floats, data: Ordinates) -> Callable[[Floats], Floats]:
    """What to add to a log spectrum, whose detail ``nodes`` resolve, to bring each hill's power near the data's.

    It is in proportion to the spectrum itself, which is the change that the likelihood minds least.
    """
    edges = np.concatenate([data.nodes[:1], (data.nodes[1:] + data.nodes[:-1]) / 2, data.nodes[-1:]])
    band = edges[[0, -1]]
    if data.origin == 0 and 0 < data.nodes[0] < 1.01 * (data.nodes[1] - data.nodes[0]):
        # The mean took what lay below the first Fourier frequency's cell, yet the curve goes on to zero.
        edges[0], band[0] = data.nodes[0] / 2, 0
    cells = knots.distinct(np.union1d(band, nodes.clip(*band)))[0]
    cells = knots.subdivide(cells, np.full(len(cells) - 1, 4))
    x = (cells[1:] + cells[:-1]) / 2
    logs = log_curve(x)
    limits = np.concatenate([[0], signal.find_peaks(-logs, prominence=_VALLEY)[0], [len(x)]])
    powers, parts = data.power * np.diff(edges), np.searchsorted(data.nodes, cells[limits[1:-1]])
    valleys, raises, shapes = np.exp(np.r_[-np.inf, logs[limits[1:-1]], -np.inf]), [], []
    for number, own in enumerate(np.split(powers, parts)):
        hill = slice(limits[number], limits[number + 1])
        heights = np.exp(logs[hill])
        shapes.append(np.maximum(heights - valleys[number : number + 2].max(), 0) / heights.max())
        raises.append(_raise(heights * np.diff(cells)[hill], shapes[-1], own.sum()) if len(own) else 0.0)
    if not np.any(raises):
        return np.zeros_like
    # Each hill's part starts from zero at its higher valley, so that nothing jumps there.
    added = np.repeat(raises, np.diff(limits)) * np.concatenate(shapes)
    return PchipInterpolator(np.r_[-1, x, 2], np.pad(added, 1, mode="edge"))


def _raise(masses: Floats, shape: Floats, power: float) -> float:
    """The multiple of ``shape`` to add to the log of a hill."""

    def error(rise: float) -> float:
        return float(np.log(masses @ np.exp(rise * shape) / power))

    allowed = np.clip(error(0), -_TOLERANCE, _TOLERANCE)
    if allowed == error(0):
        return 0.0
    furthest = _MOST_RAISE if allowed < 0 else -1.0  # lowered by more, the top would turn into a hollow
    if (error(furthest) - allowed) * allowed > 0:
        return furthest
    return float(optimize.brentq(lambda rise: error(rise) - allowed, *sorted([0, furthest]), xtol=1e-9))
