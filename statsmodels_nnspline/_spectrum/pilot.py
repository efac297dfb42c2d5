"""The pilot of a spectrum, as a function of the frequency on [0, 1]."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from .._estimation.grouping import gamma_fit, group_limits
from .._estimation.patches import Correction
from .._estimation.pilots import Ensemble, Pilot
from .._estimation.projection import interpolate_rows
from .._splines.arrays import Floats, Ints
from .conservation import conserving
from .ordinates import Ordinates
from .pilots import spectrum_ensemble

_MOST_ORDINATES = 1100  # that the pilots see ungrouped; their time grows in proportion
_EVEN_GROUPS, _LOW_GROUPS, _DETAIL_GROUPS = 512, 160, 800  # by frequency, by its log, and where the level changes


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

    def log_curve(self, average: Pilot) -> Callable[[Floats], Floats]:
        """The log of the spectrum. The adjustment for power fades as the user asks for more smoothing."""
        interpolant, share = _interpolant(self.nodes, average.values), 1 - average.share_oversmoothed
        return lambda x: interpolant(x) + share * self.power_adjustment(x)

    def at(self, average: Pilot, x: Floats) -> Floats:
        return np.exp(self.log_curve(average)(x))

    def roots(self, average: Pilot, x: Floats) -> tuple[Floats, Floats]:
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
