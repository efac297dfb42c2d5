"""What a curve's summary says about its noise."""

from __future__ import annotations

import numpy as np

from .._estimation.families import Family
from .._estimation.noise import Correlation, ResidualNoise
from .._splines.arrays import Floats

_MOST_LISTED = 5
_ROUGHER = 1.5  # the edf over that under correlated noise, from which the curve visibly follows that noise


def contradiction(argument: str, shape: tuple[str, ...], upper: float | None) -> list[str]:
    if argument == "upper":
        return [f"The data flatly contradict upper={upper:g}, so the curve lies along it: check the units of both."]
    if argument == "shape":
        return [f"The data flatly contradict shape={' and '.join(map(repr, shape))}: check it, or leave it out."]
    return []


def outliers(places: list[str], values: Floats) -> list[str]:
    if not places:
        return []
    listed = ", ".join(f"{value:.5g} at {place}" for place, value in zip(places[:_MOST_LISTED], values, strict=False))
    more = f", and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
    return [
        f"Gross outlier{'s' * (len(places) > 1)}: {listed}{more}. Each pulls the curve and widens its intervals: "
        "give a weight of 0 to any that is a mistake."
    ]


def uneven_noise(found: ResidualNoise, has_family: bool) -> list[str]:
    if found.variances is None:
        return []
    how = "grows with the level" if found.follows_level else "changes along x"
    ratio = np.sqrt(found.variances.max() / found.variances.min())
    beyond = " more than the family says" if has_family else ""
    # Only the fits of older releases were weighted for the noise.
    what = "The fit's weights and its intervals" if found.is_weighted else "The intervals"
    note = f"The noise {how}{beyond}, by a factor of {ratio:,.1f}. {what} allow for that."
    if has_family or found.is_weighted:
        return [note]
    if found.follows_level:
        return [
            f"{note} A family would fit such data more closely: sm.families.Poisson() for counts, Gamma() for positive "
            "amounts, or Tweedie(var_power=1.5) for amounts with zeros."
        ]
    return [f"{note} If you know the variances, pass their reciprocals as weights for a closer fit."]


def correlation(found: Correlation | None, edf: float) -> list[str]:
    if not found:
        return []
    widened = f"The intervals are {np.sqrt(found.inflation):.1f} times as wide for that."
    if edf > _ROUGHER * found.edf:
        return [
            f"The noise looks correlated (about {found.neighbours:.2f} between neighbours), and the curve follows "
            f"it. {widened} If its wiggles are not signal, fit(edf={found.edf:.1f}) gives the trend."
        ]
    return [
        f"Neighbouring residuals agree (correlation about {found.neighbours:.2f}). {widened} If they are signal, "
        "lam='gcv' or a smaller lam follows them."
    ]


def family(link: str, variance: Family | None, dispersion: float) -> list[str]:
    notes = [f"The curve is the mean itself: the family gives the variance, and its link ({link}) is not used."]
    notes *= link.lower() != "identity"
    if variance and variance.is_discrete and dispersion != 1:
        notes.append(f"The data scatter {dispersion:.3g} times as much as the family says. The intervals allow for it.")
    return notes
