"""How often 95% intervals hold the truth, for every kind of estimate.

python -m benchmarks.coverage curve|density|open|spectrum|real [SEEDS]

The truths are those of `benchmarks.accuracy`. "Open" is tables of amounts with an open top bin. "Real" takes each
column of `benchmarks.real` as a population, whose quantiles are wanted from a sample, a histogram or a table.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
from scipy import stats

from benchmarks import accuracy, trials, truths
from benchmarks.trials import Trial, generator
from statsmodels_nnspline import NonnegSplineDensity, NonnegSplineSpectrum

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
DRAWS = 200
AMOUNTS = {
    "lognormal": stats.lognorm(0.8, scale=45),
    "gamma": stats.gamma(2, scale=30),
    "Weibull": stats.weibull_min(1.4, scale=65),
    "log-logistic": stats.fisk(3.5, scale=50),
    "Singh-Maddala": stats.burr12(2, 2, scale=80),
}
ROUGH_CURVES = {
    "kink": lambda x: 0.5 + np.abs(x - 0.4),
    "chirp": lambda x: 1 + 0.5 * np.sin(20 * x**2),
    "two widths": lambda x: 0.5 + np.exp(-(((x - 0.2) / 0.04) ** 2)) + np.exp(-(((x - 0.65) / 0.2) ** 2)),
}
OPEN_EDGES = {"top 10%": [0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 1], "top 25%": [0, 0.15, 0.3, 0.45, 0.6, 0.75, 1]}


def holds(limits, truth):
    low, high = np.transpose(limits)
    return np.mean((low <= truth + 1e-12) & (truth - 1e-12 <= high))


def covers(results, x, truth, **options):
    return holds(results.get_prediction(x, **options).conf_int(), truth)


def by_draws(draws, statistic, truth):
    return holds(np.quantile([statistic(draw) for draw in draws], [0.025, 0.975]), truth)


def trial(model, checks):
    return Trial(model, lambda results: 0.0, checks=checks)


def curve(name, function, n, noise_percent, seed):
    model = accuracy.curve_trial(name, function, n, noise_percent, seed).model
    grid = np.linspace(model.exog.min(), model.exog.max(), 4001)
    x, areas = grid[40:-40:40], function((grid[1:] + grid[:-1]) / 2).reshape(5, -1).sum(axis=1) * (grid[1] - grid[0])
    new = function(x) + noise_percent / 100 * generator("new " + name, n, seed).normal(size=len(x))
    return trial(
        model,
        lambda results: {
            "slope": covers(results, x, (function(x + 1e-6) - function(x - 1e-6)) / 2e-6, der=1),
            "area": covers(results, grid[::800], areas, which="integral"),
            "new value": holds(results.get_prediction(x).conf_int(obs=True), new),
        },
    )


def density(name, truth, bins, size, seed):
    model = accuracy.density_trial(name, truth, bins, size, seed).model
    grid = np.linspace(model.edges[0], model.edges[-1], 200_001)
    cdf = sum(weight * part.cdf(grid) for weight, part in truth[0])
    cdf = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
    return trial(model, partial(of_distribution, partial(np.interp, xp=cdf, fp=grid)))


def open_table(name, truth, edges, size, seed):
    levels = np.array(OPEN_EDGES[edges])
    counts = generator(name + edges, size, seed).multinomial(size, np.diff(levels))
    return trial(NonnegSplineDensity(counts, truth.ppf(levels)), partial(of_distribution, truth.ppf))


def of_distribution(ppf, results):
    """The Gini index is that of the distance from the support's low end."""
    levels, low = (np.arange(100_000) + 0.5) / 100_000, results.support[0]
    values, x, draws = ppf(levels), ppf(LEVELS), results.draws(DRAWS, 0)
    gini = np.average(2 * levels - 1, weights=values - low)
    return {
        "quantile": covers(results, LEVELS, x, which="ppf"),
        "cdf": covers(results, x, LEVELS, which="cdf"),
        "share": covers(results, x, np.diff(LEVELS), which="integral"),
        "mean, by draws": by_draws(draws, lambda draw: draw.mean(), values.mean()),
        "Gini, by draws": by_draws(draws, partial(gini_from, low), gini),
    }


def gini_from(low, results):
    return results._distribution.gini() * results.mean() / (results.mean() - low)


def spectrum(name, level, length, seed):
    rng, f = generator(name, length, seed), (np.arange(200_000) + 0.5) / 400_000
    series, powers = accuracy.gaussian_series(level, length, rng), 2 * level(f).reshape(5, -1).mean(axis=1) / 10
    edges, is_there = np.linspace(0, 0.5, 6), powers > 1e-9 * powers.sum()
    frequency = rng.uniform(0.1, 0.4)
    power = 400 * max(2 * level(np.array([frequency]))[0], 1e-3 * powers.sum()) / length
    hum = np.sqrt(2 * power) * np.cos(2 * np.pi * (frequency * np.arange(length) + rng.random()))

    def checks(results):
        lined = NonnegSplineSpectrum.from_series(series + hum).fit(solver="banded")
        nearest = np.abs(lined.lines["frequency"].to_numpy() - frequency)
        draws = [draw.lines.iloc[nearest.argmin()] for draw in lined.draws(DRAWS, 0)] if len(nearest) else []
        return {
            "band": holds(results.get_prediction(edges, which="integral").conf_int()[is_there], powers[is_there]),
            "total": covers(results, [0, 0.5], powers.sum(), which="integral"),
            "line's power": by_draws(draws, lambda line: line["power"], power) if draws else np.nan,
            "line's frequency": by_draws(draws, lambda line: line["frequency"], frequency) if draws else np.nan,
        }

    return trial(NonnegSplineSpectrum.from_series(series), checks)


def real_column(name, task, seed):
    from benchmarks import real

    model, values = getattr(real, task)(name, seed).model, real.population(name, seed)
    if task == "histograms":
        values = values[(values >= model.edges[0]) & (values <= model.edges[-1])]
    return trial(model, lambda results: {task: covers(results, LEVELS, np.quantile(values, LEVELS), which="ppf")})


def suite(job, seeds):
    if job == "real":
        from benchmarks.real import COLUMNS

        tasks = "samples", "histograms", "tables"
        return {name: [partial(real_column, name, *each) for each in product(tasks, seeds)] for name in COLUMNS}
    if job == "open":
        make, named, settings = open_table, AMOUNTS, [OPEN_EDGES, (300, 3000, 30_000)]
    else:
        make, (_, groups, settings, _) = globals()[job], accuracy.JOBS[job]
        named = {name: truth for group in groups for name, truth in getattr(truths, group).items()}
        named |= ROUGH_CURVES if job == "curve" else {}
    return {
        name: [partial(make, name, truth, *each) for each in product(*settings, seeds)] for name, truth in named.items()
    }


if __name__ == "__main__":
    from benchmarks import coverage  # workers cannot unpickle a cached function of __main__

    table = trials.run(coverage.suite(sys.argv[1], range(int(sys.argv[2]) if sys.argv[2:] else 4)))
    trials.show(sys.argv[1], table.drop(columns=["error", "misfit", "refined"]))
