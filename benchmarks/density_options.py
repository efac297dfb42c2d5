"""Coverage of 95% intervals for densities from quantiles, from sums of weights and from times.

Run ``python -m benchmarks.density_options quantiles``, ``weights`` or ``times``, with a number of seeds if wanted.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.trials import generator
from statsmodels_nnspline import NonnegSplineDensity

LEVELS = np.array([0.03, 0.15, 0.35, 0.5, 0.65, 0.85, 0.97])
DECILES, LATENCY_LEVELS = np.arange(1, 10) / 10, np.array([0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
TRUTHS = {
    "normal": stats.norm(0.5),
    "gamma": stats.gamma(3),
    "lognormal": stats.lognorm(0.8),
    "Weibull": stats.weibull_min(1.5),
    "Student t": stats.t(5),
}


def covered(prediction, truth):
    low, high = prediction.conf_int().T
    return np.mean((low <= truth) & (truth <= high))


def coverage(results, truth, as_x=lambda x: x):
    x = truth.ppf(LEVELS)
    return {
        "pdf": covered(results.get_prediction(as_x(x)), truth.pdf(x)),
        "cdf": covered(results.get_prediction(as_x(x), which="cdf"), LEVELS),
        "quantiles": covered(results.get_prediction(LEVELS, which="ppf"), np.asarray(as_x(x))),
        "misfit": len(results.misfits) > 0,
    }


def quantiles(seed):
    """The error is the mean absolute error of the cdf, over that of straight lines between the given quantiles."""
    for name, truth in TRUTHS.items():
        for kind, levels in ("deciles", DECILES), ("p25 to p99", LATENCY_LEVELS):
            for size in 300, 3000, 30_000:
                values = np.quantile(truth.rvs(size, random_state=generator(name + kind, size, seed)), levels)
                results = NonnegSplineDensity.from_quantiles(levels, values, size).fit(solver="banded")
                inner = np.linspace(levels[0], levels[-1], 50)
                x = truth.ppf(inner)
                ours, theirs = (np.abs(cdf - inner).mean() for cdf in (results.cdf(x), np.interp(x, values, levels)))
                far = covered(results.get_prediction([0.999], which="ppf"), truth.ppf(0.999))
                yield f"{kind}, {size}", coverage(results, truth) | {"p99.9": far, "error": ours, "/ peer": theirs}


class Spectrum:
    """A density on [0, 1] that falls by this many powers of e, with a resonance that doubles it at 0.7."""

    def __init__(self, fall):
        self.x = np.linspace(0, 1, 20_001)
        heights = np.exp(-fall * self.x) * (1 + np.exp(-(((self.x - 0.7) / 0.02) ** 2) / 2))
        below = np.append(0, np.cumsum(heights[1:] + heights[:-1])) / 40_000
        self.heights, self.below = heights / below[-1], below / below[-1]

    def pdf(self, x):
        return np.interp(x, self.x, self.heights)

    def ppf(self, q):
        return np.interp(q, self.below, self.x)


def weighted_samples(seed):
    """Yield a name, the truth, points at which to score the density, the values and their weights."""
    for size in 1000, 30_000:
        rng = generator("weights", size, seed)
        for fall, noise in (8, 0), (20, 0.5):
            truth, x = Spectrum(fall), rng.random(size)
            weights = truth.pdf(x) * rng.lognormal(0, noise, size)
            yield f"falling by e^{fall}, {size}", truth, np.linspace(0.02, 0.98, 49), x, weights
        truth = TRUTHS["gamma"]
        grid, x = truth.ppf(np.linspace(0.01, 0.99, 49)), truth.rvs(10 * size, random_state=rng)
        chances = np.where(x > truth.ppf(0.95), 1, 0.05)
        is_kept = rng.random(len(x)) < chances
        yield f"top 5% oversampled, {size}", truth, grid, x[is_kept], 1.1 / chances[is_kept]
        x = stats.gamma(3, scale=0.7).rvs(size, random_state=rng)
        yield f"tail undersampled, {size}", truth, grid, x, truth.pdf(x) / stats.gamma(3, scale=0.7).pdf(x)
        surveys = {f"sd {spread}": rng.lognormal(0, spread, size) for spread in (0.5, 1.0, 1.5)}
        for name, weights in (surveys | {"3% heavy": np.where(rng.random(size) < 0.03, 22, 1.1)}).items():
            yield f"survey weights, {name}, {size}", truth, grid, truth.rvs(size, random_state=rng), weights


def weights(seed):
    """The error is the mean absolute error of the log density, over that of a fit with one effective sample size."""
    for name, truth, grid, x, w in weighted_samples(seed):
        support = (0, 1) if isinstance(truth, Spectrum) else (0, None)
        edges = np.linspace(0, 1, 81) if support[1] else np.append(np.linspace(0, 12, 41), np.inf)
        sums, variances = (np.bincount(np.searchsorted(edges, x) - 1, w**power, len(edges) - 1) for power in (1, 2))
        models = {
            "table": NonnegSplineDensity(sums, edges, variances=variances),
            "sample": NonnegSplineDensity.from_samples(x, w, support),
        }
        for form, model in models.items():
            results = plain = model.fit(solver="banded")
            if varies := model.dispersions is not None:
                peer = model._with(replace(model._observations, dispersions=None))
                peer = NonnegSplineDensity(sums, edges, nobs=results.nobs) if form == "table" else peer
                plain = peer.fit(solver="banded")
            ours, theirs = (np.abs(np.log(each.pdf(grid) / truth.pdf(grid) + 1e-3)).mean() for each in (results, plain))
            row = coverage(results, truth) if support[1] is None else {"misfit": len(results.misfits) > 0}
            row["pdf"] = covered(results.get_prediction(grid), truth.pdf(grid))
            yield name, row | {"varies": varies, "error": ours, "/ peer": theirs}


def times(seed):
    """Dates with a time zone and durations, stored to the second, as samples and as tables."""
    start = pd.Timestamp("2024-03-28", tz="Europe/London")
    forms = {"dates": lambda x: start + pd.to_timedelta(x, "D"), "durations": lambda x: pd.to_timedelta(x, "D")}
    for name, truth in TRUTHS.items():
        for kind, as_x in forms.items():
            for size in 200, 5000:
                x = truth.rvs(size, random_state=generator(name + kind, size, seed))
                counts, edges = np.histogram(x, 25)
                models = {
                    "sample": NonnegSplineDensity.from_samples(as_x(x).as_unit("s")),
                    "table": NonnegSplineDensity(counts, as_x(edges)),
                }
                for form, model in models.items():
                    yield f"{kind}, {form}, {size}", coverage(model.fit(solver="banded"), truth, as_x)


def main(job, seeds=6):
    warnings.simplefilter("ignore")
    names, rows = zip(*(each for seed in range(int(seeds)) for each in JOBS[job](seed)), strict=True)
    table = pd.DataFrame(rows, dtype=float).groupby(list(names), sort=False).mean()
    if "error" in table:
        table["/ peer"] = table.pop("error") / table["/ peer"]
    table.loc["MEAN"] = table.mean()
    print(table.round(3).to_string())


JOBS = {"quantiles": quantiles, "weights": weights, "times": times}

if __name__ == "__main__":
    main(*sys.argv[1:])
