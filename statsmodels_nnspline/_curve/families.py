"""The family of a curve's rows. Least squares is the normal family, and the others are shared with the other models."""

from __future__ import annotations

import numpy as np

from .._estimation.families import Binomial, Family, Power, negative_binomial
from .._splines.arrays import Floats

# The user's statsmodels family is kept as its name, its parameter and the name of its link, which any release can read.
SavedFamily = tuple[str, float, str]
LEAST_SQUARES: SavedFamily = "Gaussian", 0.0, "Identity"


class Normal(Family):
    """Noise of constant variance, whose deviance is the sum of squares. Both y and its mean may be negative."""

    is_convex = True

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def deviances(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def derivatives(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        return mean - y, np.ones_like(mean)

    def inside(self, mean: Floats, margin: Floats | float) -> Floats:
        return mean


def variance_family(saved: SavedFamily | None) -> Family:
    """Return our own form of the user's family, which is the normal one if the user gave none."""
    name, parameter, _ = saved or LEAST_SQUARES
    if name == "Binomial":
        return Binomial()
    if name == "NegativeBinomial":
        return negative_binomial(parameter)
    return Power(parameter) if parameter else Normal()
