"""The candidates and rules of a density's fit."""

import numpy as np

from benchmarks.mechanisms.removal import Mechanism, replaced, returning, without_entry
from statsmodels_nnspline._density import candidates, likelihood_fit, pilot, problem, tails
from statsmodels_nnspline._density.dispersion import scatter
from statsmodels_nnspline._density.reading import samples
from statsmodels_nnspline._estimation import penalized_likelihood


def akaike(data, values, root, edf):
    return (
        data.deviance(values) + 3 * edf + 3 * np.log(data.weights @ (np.sum(root**2, axis=1) / data.heights) + 1e-300)
    )


DENSITY_SPLINES = {
    "uniform": "uniform (12, 2000)",
    "square root": "two betas (12, 50000)",
    "by bin": "two humps in quantile bins",
    "skewed": "Pareto (12, 50000)",
    "lognormal": "lognormal (12, 50000)",
    "gamma": "gamma (12, 50000)",
}
DENSITY = {
    **{
        f"{name} candidate": Mechanism(without_entry(candidates, "SPLINES", name), scenario)
        for name, scenario in DENSITY_SPLINES.items()
    },
    "normal mixtures": Mechanism(replaced(candidates, "_MOST_NORMALS", 0), "separated (40, 50000)"),
    "a third normal": Mechanism(replaced(candidates, "_MOST_NORMALS", 2), "trimodal (40, 50000)"),
    "as tabulated": Mechanism(replaced(candidates, "_ROUGH_LEVEL", 0), "a survey's table, with its mean", 16),
    "a finer basis when used up": Mechanism(replaced(candidates, "_MOST_EDF_PER_SPAN", np.inf), "claw (40, 50000)"),
    "starting from a first fit": Mechanism(
        replaced(candidates.BinnedCounts, "start", property(lambda self: self.heights)), "mostly empty bins"
    ),
    "knots that follow the pilot": Mechanism(
        replaced(likelihood_fit, "_PROJECTION_ERROR", np.inf), "semicircle (12, 50000)"
    ),
    "leaving bins out in the score": Mechanism(replaced(candidates.BinnedCounts, "score", akaike), "uniform (12, 200)"),
    "a penalty on a loose curve": Mechanism(replaced(candidates, "_LOG_VARIANCE_PENALTY", 0), "uniform (12, 200)"),
    "tails in wide end bins": Mechanism(replaced(pilot, "WIDE_BIN_RATIO", np.inf), "a far bound"),
    "Makeham's tail": Mechanism(without_entry(tails, "FAMILIES", "Makeham"), "deaths with a wide top bin"),
    "a rise across an isolated end bin": Mechanism(
        replaced(pilot, "_with_exponential_rise", lambda bins, dispersion: bins), "an isolated end bin"
    ),
    "tilting the bins to a known mean": Mechanism(
        replaced(pilot, "_tilted_to", lambda bins, mean: bins), "one bin, with its mean"
    ),
    "slopes held to those of the bins": Mechanism(
        replaced(likelihood_fit, "slopes_shown_by_bins", returning(())), "semicircle (12, 50000)"
    ),
    "leaving out distant empty bins": Mechanism(replaced(pilot, "_MARGIN", 1e9), "many empty buckets"),
    "refinement": Mechanism(replaced(problem.LikelihoodProblem, "nearly_fails", returning(False)), "a narrow peak"),
    "the grid of a partly rounded sample": Mechanism(replaced(samples, "heaps_of", returning(None)), "partly rounded"),
    "smoothing over heaps": Mechanism(replaced(scatter, "_LEAST_DISPERSION", np.inf), "heaped ages"),
    "recentring on the shape": Mechanism(
        replaced(
            penalized_likelihood.PenalizedLikelihood,
            "_centred_on_feasible",
            lambda self, smoother, pilot: smoother,
        ),
        "decreasing",
    ),
}
