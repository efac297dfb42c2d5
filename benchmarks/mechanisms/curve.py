"""The rules of a curve's fit."""

import numpy as np

from benchmarks.mechanisms.removal import Mechanism, replaced, returning
from statsmodels_nnspline._curve import adaptive_penalty, pilot
from statsmodels_nnspline._curve.noise import correlation, outliers, robust, uneven
from statsmodels_nnspline._estimation import least_squares


def lenient_outliers(*arguments, is_strict):
    return outliers.gross_outliers(*arguments)


CURVE = {
    "scatter within few ties": Mechanism(replaced(least_squares, "_FEW_POINTS", 0), "five places, replicated"),
    "scatter within many ties": Mechanism(
        replaced(least_squares, "_MANY_REPLICATES", np.inf), "rush hours, replicated"
    ),
    "more knots where residuals agree": Mechanism(
        replaced(least_squares, "_AUTOCORRELATION_Z_FOR_KNOTS", np.inf), "300 cycles"
    ),
    "a penalty that varies along x": Mechanism(
        replaced(adaptive_penalty, "_LEAST_GAIN", np.inf), "peaks of mixed widths"
    ),
    "a penalty that follows the spacing": Mechanism(
        replaced(adaptive_penalty, "_UNEVEN_SPACING_RATIO", np.inf), "a dose, sampled closely at first"
    ),
    "more knots where they are used up": Mechanism(
        replaced(adaptive_penalty, "_MOST_EDF_PER_PIECE", np.inf), "a faint narrow peak"
    ),
    "a light penalty at missed peaks": Mechanism(
        replaced(adaptive_penalty, "_MISSED_PEAK_GAIN", np.inf), "a faint narrow peak"
    ),
    "a penalty that allows for local noise": Mechanism(
        replaced(adaptive_penalty, "local_variances", np.zeros_like), "counts with peaks"
    ),
    "a higher threshold under long-tailed noise": Mechanism(
        replaced(adaptive_penalty.PenaltySearch, "_overdispersion", returning(1.0)), "lognormal noise"
    ),
    "a penalty chosen without outliers": Mechanism(replaced(outliers, "_GROSS_JUMP_RATIO", np.inf), "a gross outlier"),
    "a strict test of those outliers": Mechanism(
        replaced(adaptive_penalty, "gross_outliers", lenient_outliers), "a sudden rise"
    ),
    "a heavier penalty near interpolation": Mechanism(
        replaced(adaptive_penalty, "NEAR_INTERPOLATION", np.inf), "intervals, eight points", 8
    ),
    "a dispersion of 1 for counts": Mechanism(
        replaced(pilot, "_LEAST_GAIN_OF_DISPERSION", -np.inf), "counts of a steep decay", 8
    ),
    "a pilot that is bounded in gaps": Mechanism(
        replaced(pilot, "_WIDEST_OVERSHOOT", np.inf), "steep clusters of amounts"
    ),
    "intervals for uneven noise": Mechanism(replaced(uneven, "_LEAST_GAIN", np.inf), "intervals, noise in proportion"),
    "intervals for correlated noise": Mechanism(
        replaced(correlation, "_LEAST_GAIN", np.inf), "intervals, autoregressive noise", 8
    ),
    "room for the tip of a peak": Mechanism(replaced(robust, "_TIP_PER_BULGE", 0.0), "robust, a clean peak"),
    "robustness weights from the spline": Mechanism(replaced(robust, "_MOST_ROUNDS", 0), "robust, skewed counts", 8),
}
