"""The pilot of a spectrum, as a function of the frequency on [0, 1].

The ordinates are averaged in groups if there are many, the candidates are fitted to the groups, and the average of the
candidates' log spectra is interpolated between the groups.

Each peak of the pilot is then adjusted to hold the data's power. Whittle's likelihood balances the ratios of the
ordinates to the curve, not their sum. Where a few tall ordinates hold most of the power, a curve that fits them well
may therefore still hold far less power than they do, or far more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal
from scipy.interpolate import Akima1DInterpolator, CubicHermiteSpline, PchipInterpolator

from .._estimation.grouping import gamma_block_likelihood, group_limits
from .._estimation.pilot import Ensemble, ModelAverage, interpolate_rows
from .._estimation.refinement import Correction
from .._splines import knots
from .._splines.arrays import Floats, Ints
from . import exclusion
from .candidates import Ordinates, spectrum_ensemble

# More ordinates than this are averaged in groups, since the time to fit the candidates grows in proportion.
_MOST_ORDINATES = 1100
# The ordinates are first divided into this many groups of equal size.
_EVEN_GROUPS = 512
# This many further limits are spaced geometrically, which keeps the groups short at low frequencies.
_LOW_GROUPS = 160
# Up to this many more limits are placed where the level changes.
_DETAIL_GROUPS = 800

# A slope may always change the log spectrum by this much across a gap, so that a peak can lie between two nodes.
_FREE_RISE = 0.5

# The log of a peak's power may differ from the data's by this much. A smaller tolerance would copy more of the noise of
# the tallest ordinates.
_TOLERANCE = 0.07
# A valley separates two peaks if its depth (its prominence) is at least this, in log power.
_VALLEY_DEPTH = 1.5
# A peak is raised by at most this much, in log power. A peak that needs more is a misfit, for the check to find.
_MOST_RISE = 3.0


@dataclass(frozen=True, eq=False)
class SpectrumPilot:
    """An average of log spectra at the ``nodes``, interpolated between them."""

    ensemble: Ensemble
    nodes: Floats
    background: Ordinates  # The candidates were fitted to these ordinates, which have any bumps divided out.
    limits: Ints  # These indices into `background` bound the groups that were averaged for the candidates.
    # This function is added to the log spectrum: see `keeping_power`.
    power_adjustment: Callable[[Floats], Floats] = np.zeros_like

    @classmethod
    def of(cls, ordinates: Ordinates, bumps: Correction) -> SpectrumPilot:
        """Fit the candidates to the ordinates divided by ``exp(bumps)``."""
        background = replace(ordinates, power=ordinates.power * np.exp(-bumps(ordinates.nodes)))
        limits = _group_limits(background)
        groups = grouped(background, limits)
        return cls(spectrum_ensemble(groups), groups.nodes, background, limits)

    def keeping_power(self, ordinates: Ordinates, nodes: Floats, correction: Correction) -> SpectrumPilot:
        """Return this pilot, adjusted so that each peak of the pilot times ``exp(correction)`` holds the data's power.

        ``nodes`` must be fine enough to resolve that corrected curve.
        """
        automatic = _interpolant(self.nodes, self.ensemble.automatic.values)
        return replace(
            self, power_adjustment=_power_adjustment(lambda x: automatic(x) + correction(x), nodes, ordinates)
        )

    def log_curve(self, average: ModelAverage) -> Callable[[Floats], Floats]:
        """Return the log spectrum as a function. The power adjustment fades as the user asks for more smoothing."""
        interpolant = _interpolant(self.nodes, average.values)
        share = 1 - average.share_oversmoothed
        return lambda x: interpolant(x) + share * self.power_adjustment(x)

    def at(self, average: ModelAverage, x: Floats) -> Floats:
        return np.exp(self.log_curve(average)(x))

    def roots(self, average: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
        """Return the roots of the covariance at ``x``, within the candidates and between them.

        The candidates' errors are those of a log, so the delta method multiplies them by the spectrum.
        """
        values = self.at(average, x)[:, None]
        within, between = (interpolate_rows(x, self.nodes, root) * values for root in average.roots())
        return within, between


def _group_limits(data: Ordinates) -> Ints:
    """Return the limits of groups that are short at low frequencies and in sharp features, and long elsewhere."""
    count = len(data.nodes)
    if count <= _MOST_ORDINATES:
        return np.arange(count + 1)
    base = np.concatenate([np.linspace(0, count, _EVEN_GROUPS + 1), np.geomspace(1, count, _LOW_GROUPS)])
    limits = group_limits(data.shapes * data.power, data.shapes, gamma_block_likelihood, base, _DETAIL_GROUPS)
    return np.union1d(limits, np.searchsorted(data.nodes, data.bridges.mean(axis=1)))  # No group may span a bridge.


def grouped(data: Ordinates, limits: Ints) -> Ordinates:
    """Average the ordinates between successive ``limits``, weighted by their gamma shapes, which add up."""
    if len(limits) > len(data.nodes):
        return data
    nodes, power, shapes = (
        np.add.reduceat(data.shapes * values, limits[:-1]) for values in (data.nodes, data.power, 1)
    )
    return replace(data, nodes=nodes / shapes, power=power / shapes, shapes=shapes)


def _interpolant(nodes: Floats, values: Floats) -> CubicHermiteSpline:
    """Interpolate the values by the modified Akima method, with a constant beyond the outer nodes.

    The candidates themselves are not evaluated between the nodes, since an ARMA pole could lie there unseen. A steep
    flank would dig a hole in a wide gap beside it, so each slope is held to Hyman's limit, eased by `_FREE_RISE`.
    """
    nodes = np.r_[-1, nodes, 2]
    values = np.pad(values, 1, mode="edge")
    by_gap = np.pad((3 * np.abs(np.diff(values)) + _FREE_RISE) / np.diff(nodes), 1)
    limits = np.minimum(by_gap[1:], by_gap[:-1])
    limits[[1, -2]] = 0  # The curve meets its constant ends without overshoot.
    slopes = Akima1DInterpolator(nodes, values, method="makima")(nodes, 1)
    return CubicHermiteSpline(nodes, values, slopes.clip(-limits, limits))


def _power_adjustment(
    log_curve: Callable[[Floats], Floats], nodes: Floats, data: Ordinates
) -> Callable[[Floats], Floats]:
    """Return the function to add to a log spectrum that brings the power of each of its peaks near the data's.

    ``nodes`` must resolve the detail of ``log_curve``. Within a peak, the addition is in proportion to the height of
    the spectrum itself above the valley, since a change of that form costs the least likelihood. The bridges across
    excluded bands count neither for the curve nor for the data.
    """
    edges = np.concatenate([data.nodes[:1], (data.nodes[1:] + data.nodes[:-1]) / 2, data.nodes[-1:]])
    band = edges[[0, -1]]
    if data.first_holds_slowest and data.origin == 0 and 0 < data.nodes[0] < 1.01 * (data.nodes[1] - data.nodes[0]):
        # Removing the mean took away the data's power below the cell of the first Fourier frequency. The curve goes on
        # to zero frequency, so its power is counted from there.
        edges[0] = data.nodes[0] / 2
        band[0] = 0
    # The curve is integrated by the midpoint rule, on cells a quarter as wide as the spacing of the nodes.
    cells = knots.distinct(np.union1d(band, nodes.clip(*band)))[0]
    cells = knots.subdivide(cells, np.full(len(cells) - 1, 4))
    x = (cells[1:] + cells[:-1]) / 2
    logs = log_curve(x)
    limits = np.concatenate([[0], signal.find_peaks(-logs, prominence=_VALLEY_DEPTH)[0], [len(x)]])
    widths = exclusion.widths_outside(cells, data.bridges)
    powers = data.power * exclusion.widths_outside(edges, data.bridges)
    splits = np.searchsorted(data.nodes, cells[limits[1:-1]])
    valleys = np.exp(np.r_[-np.inf, logs[limits[1:-1]], -np.inf])
    rises = []
    profiles = []
    for number, peak_powers in enumerate(np.split(powers, splits)):
        peak = slice(limits[number], limits[number + 1])
        heights = np.exp(logs[peak])
        profiles.append(np.maximum(heights - valleys[number : number + 2].max(), 0) / heights.max())
        has_data = peak_powers.any() and widths[peak].any()
        rises.append(_rise_of_peak(heights * widths[peak], profiles[-1], peak_powers.sum()) if has_data else 0.0)
    if not np.any(rises):
        return np.zeros_like
    # The addition to each peak falls to zero at the level of its higher valley, so the sum has no jumps.
    added = np.repeat(rises, np.diff(limits)) * np.concatenate(profiles)
    return PchipInterpolator(np.r_[-1, x, 2], np.pad(added, 1, mode="edge"))


def _rise_of_peak(masses: Floats, profile: Floats, power: float) -> float:
    """Return the multiple of ``profile`` to add to the log of a peak, to bring it within `_TOLERANCE` of ``power``.

    ``masses`` holds the curve's power in each cell of the peak. The multiple is limited in both directions.
    """

    def error(rise: float) -> float:
        return float(np.log(masses @ np.exp(rise * profile) / power))

    allowed = np.clip(error(0), -_TOLERANCE, _TOLERANCE)
    if allowed == error(0):
        return 0.0
    # If a peak were lowered by more than 1, its top would turn into a dip.
    furthest = _MOST_RISE if allowed < 0 else -1.0
    if (error(furthest) - allowed) * allowed > 0:
        return furthest
    return float(optimize.brentq(lambda rise: error(rise) - allowed, *sorted([0, furthest]), xtol=1e-9))
