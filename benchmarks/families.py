"""Fits with a family, and with uneven noise or detail, beside R's mgcv. Needs Rscript and mgcv on the PATH.

python -m benchmarks.families [SEEDS] [WORD]

mgcv gets its usual link, REML and a basis of 40; on the last group, its adaptive smoother. A ratio below 1 is a win.
WORD picks the groups whose titles hold it, such as "estimated".
"""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from statsmodels.genmod import families

from benchmarks import trials
from benchmarks.accuracy import coverage
from statsmodels_nnspline import NonnegSpline

R_PROGRAM = """
suppressMessages(library(mgcv)); given <- commandArgs(TRUE); data <- read.csv(given[1])
fit <- function(rows) {
  model <- gam(y ~ s(x, k = 40, bs = given[3]), eval(parse(text = given[2])), rows, method = "REML")
  c(fitted(model), if (given[2] == "nb()") 1 / model$family$getTheta(TRUE) else NaN)
}
writeLines(format(unlist(lapply(split(data, data$sample), function(rows) suppressWarnings(fit(rows)))), digits = 10))
"""


def bump(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


LEVELS = {
    "decay": lambda x: np.exp(-5 * x),
    "peak on a floor": lambda x: 0.02 + bump(x, 0.4, 0.07),
    "seasons": lambda x: np.exp(1.5 * np.sin(4 * np.pi * x) - 1.5),
    "ramp": lambda x: 0.02 + x,
    "saturation": lambda x: 0.01 + x / (x + 0.1),
}
WITH_ZEROS = LEVELS | {"humps": lambda x: np.sin(3 * np.pi * x).clip(0) ** 2}
MIXED = {
    "three widths": lambda x: bump(x, 0.2, 0.02) + bump(x, 0.5, 0.04) + bump(x, 0.8, 0.1),
    "chirp": lambda x: 0.5 + np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.3)),
}


def tweedie(rng, mean):
    return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)


def negative_binomial(alpha, rng, mean):
    return rng.poisson(rng.gamma(1 / alpha, alpha * mean))


# Our family, mgcv's family and basis, the truths, their height, and the noise.
GROUPS = {
    "gamma, 30%": (families.Gamma(), "Gamma(log)", "tp", LEVELS, 100, lambda rng, m: rng.gamma(11, m / 11)),
    "gamma, 100%": (families.Gamma(), "Gamma(log)", "tp", LEVELS, 100, lambda rng, m: rng.exponential(m)),
    "Poisson, to 3": (families.Poisson(), "poisson()", "tp", WITH_ZEROS, 3, lambda rng, m: rng.poisson(m)),
    "Poisson, to 200": (families.Poisson(), "poisson()", "tp", WITH_ZEROS, 200, lambda rng, m: rng.poisson(m)),
    "negative binomial": (
        families.NegativeBinomial(alpha=0.25),
        "negbin(4)",
        "tp",
        WITH_ZEROS,
        30,
        lambda rng, m: rng.poisson(rng.gamma(4, m / 4)),
    ),
    **{
        f"alpha {alpha}, estimated": (
            "negative binomial",
            "nb()",
            "tp",
            WITH_ZEROS,
            30,
            partial(negative_binomial, alpha),
        )
        for alpha in (0.1, 1)
    },
    "Tweedie": (families.Tweedie(var_power=1.5), "Tweedie(1.5)", "tp", WITH_ZEROS, 10, tweedie),
    "binary": (families.Binomial(), "binomial()", "tp", WITH_ZEROS, 0.9, lambda rng, m: rng.binomial(1, m)),
    "gamma, 30%, no family": (None, "Gamma(log)", "tp", LEVELS, 100, lambda rng, m: rng.gamma(11, m / 11)),
    "mixed widths, no family": (None, "gaussian()", "ad", MIXED, 20, lambda rng, m: rng.normal(m)),
}


def sample(group, name, n, seed):
    *_, truths, height, noise = GROUPS[group]
    rng = trials.generator(group + name, n, seed)
    x = (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    truth = height * truths[name](x)
    return x, noise(rng, truth), truth


def errors(fit, truth):
    """Plain, and relative to the level with a floor of 1% of the peak."""
    return np.mean((fit - truth) ** 2), np.mean(((fit - truth) / (truth + 0.01 * truth.max())) ** 2)


def ours(group, *scenario):
    x, y, truth = sample(group, *scenario)

    def figures(results):
        alpha = {"alpha": results.family.alpha} if isinstance(GROUPS[group][0], str) else {}
        return {"relative": errors(results.fittedvalues, truth)[1], **coverage(x, truth, results), **alpha}

    model = NonnegSpline(y, x, family=GROUPS[group][0])
    return trials.Trial(model, lambda results: errors(results.fittedvalues, truth)[0], checks=figures)


def of_mgcv(group, name, n, seeds):
    samples = [sample(group, name, n, seed) for seed in seeds]
    rows = pd.concat(pd.DataFrame({"sample": number, "x": x, "y": y}) for number, (x, y, _) in enumerate(samples))
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(data := Path(folder, "data.csv"))
        (program := Path(folder, "fit.R")).write_text(R_PROGRAM)
        printed = subprocess.run(["Rscript", program, data, *GROUPS[group][1:3]], capture_output=True, check=True)
    fits = np.array(printed.stdout.split(), float).reshape(len(samples), n + 1)  # Any estimate of alpha comes last.
    return np.mean(
        [(*errors(fit[:-1], truth), fit[-1]) for fit, (*_, truth) in zip(fits, samples, strict=True)], axis=0
    )


def compare(group, seeds, peer=of_mgcv):
    scenarios = list(product(GROUPS[group][3], (100, 400)))
    table = trials.run(
        {f"{name} {n}": [partial(ours, group, name, n, seed) for seed in seeds] for name, n in scenarios}
    )
    theirs = np.array(joblib.Parallel(-1)(joblib.delayed(peer)(group, *scenario, seeds) for scenario in scenarios))
    table[["/ mgcv", "/ mgcv, relative"]] = table[["error", "relative"]].to_numpy() / theirs[:, :2]
    if "alpha" in table:
        table["mgcv's alpha"] = theirs[:, 2]
    return table.drop(columns=["error", "relative"])


if __name__ == "__main__":
    for title in (title for title in GROUPS if "".join(sys.argv[2:]) in title):
        trials.show(title, compare(title, range(int(sys.argv[1]) if sys.argv[1:] else 20)))
