"""The rules of a curve's fit."""

import numpy as np

from benchmarks.mechanisms.removal import Mechanism, replaced, returning
from statsmodels_nnspline._curve import adaptive_penalty
from statsmodels_nnspline._curve.noise import outliers
from statsmodels_nnspline._estimation import least_squares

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
}
