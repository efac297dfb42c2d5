"""The ordinates that enter Whittle's likelihood, and the lines that were separated from them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._splines.arrays import Floats
from . import exclusion
from .ordinates.noise import Scatter
from .series.average import Average

# A periodogram needs this many ordinates besides its two ends, and half as many must be left once the lines are
# removed.
FEWEST_ORDINATES = 4
# Ordinates are raised to this share of the highest, or -240 dB. The rounding error of the transform lies not far below.
_LOWEST_SHARE = 1e-24


@dataclass(frozen=True)
class WhittleData:
    """The ordinates without their lines, at the user's frequencies and with normalised power."""

    freqs: Floats
    power: Floats
    shapes: Floats  # Each gamma shape is half the dof, reduced for correlation and for leakage from lines.
    lines: Floats  # Each row holds a frequency and a power.
    scatter: Scatter
    # Each ordinate taken alone has these degrees of freedom. None means that the stated or measured dof applies.
    marginal_dof: Floats | None = None
    # These lines lie in excluded bands. They were removed to stop their leakage, but are no part of the fit.
    excluded_lines: Floats = field(default_factory=lambda: np.zeros((0, 2)))

    # The next fields are set only for a periodogram that the user gave.
    is_doubtful: bool = False  # This flag is set if the values look like amplitudes or decibels.
    dof_by_width: bool = False  # This flag is set if the degrees of freedom were found to grow with the spacing.
    is_unmixed: bool = False  # This flag is set if the Dirichlet kernel of a line was fitted to the ordinates.
    # Each row holds the ends of a band whose ordinates were masked for a line, and the level that was assumed there.
    masks: Floats = field(default_factory=lambda: np.zeros((0, 3)))

    # The last fields are set only for a series or trials.
    average: Average | None = None  # This is their average without the lines, in cycles per sample.
    line_bandwidth: float = 0.0  # Each trial that the lines were fitted to has this bandwidth of noise.
    line_trials: float = 1.0  # Those trials count for this many independent ones.

    def without(self, bands: Floats) -> WhittleData:
        """Leave out the lines and the ordinates in the ``bands``."""
        kept = ~exclusion.within(self.freqs, bands)
        if len(bands) and kept.sum() < FEWEST_ORDINATES:
            raise ValueError(f"exclude leaves only {kept.sum()} ordinates clear of its bands: narrow them")
        is_excluded = exclusion.within(self.lines[:, 0], bands)
        return replace(
            self,
            freqs=self.freqs[kept],
            power=self.power[kept],
            shapes=self.shapes[kept],
            marginal_dof=None if self.marginal_dof is None else self.marginal_dof[kept],
            lines=self.lines[~is_excluded],
            excluded_lines=self.lines[is_excluded],
        )


def floored(power: Floats, kept: np.ndarray | slice = slice(None), highest_line: float = 0.0) -> Floats:
    """Raise the ordinates to a floor, since at an exact zero Whittle's loss has no lower bound.

    The floor is 30 dB below the lowest positive ``kept`` ordinate, but at least `_LOWEST_SHARE` of the highest, and of
    the height of the ``highest_line`` that was removed.
    """
    positive = power[kept][power[kept] > 0]
    if not len(positive) and not highest_line:
        raise ValueError("power is zero at every frequency between 0 and Nyquist: there is no spectrum to estimate")
    highest = positive.max(initial=highest_line)
    return np.maximum(power, max(positive.min() / 1000 if len(positive) else 0, _LOWEST_SHARE * highest))


def require_ordinates(count: int) -> None:
    if count < FEWEST_ORDINATES // 2:
        raise ValueError(
            "too few ordinates are left beside the spectral lines and exclude: pass lines=False or narrower bands, or "
            "use more data"
        )
