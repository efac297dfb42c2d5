"""Error of default fits on known truths, over that of other estimators, and the coverage of 95% intervals.

python -m benchmarks.accuracy curve|density|spectrum [SEEDS]

A ratio below 1 is a win. Every scenario is printed, the losses too.
"""

import sys
import zlib
from itertools import product

import joblib
import numpy as np
from scipy.interpolate import make_smoothing_spline

from benchmarks import estimators, truths
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum


def generator(name, *numbers):
    return np.random.default_rng([zlib.crc32(name.encode()), *numbers])


def coverage(results, x, truth):
    """Over all x, and over those where the truth is below 1% of its peak."""
    low, high = results.get_prediction(x).conf_int().T
    covered, is_low = (low <= truth) & (truth <= high), truth < 0.01 * truth.max()
    return covered.mean(), covered[is_low].mean() if is_low.any() else np.nan


def curve_trial(name, function, n, noise_percent, seed):
    rng = generator(name, n, noise_percent, seed)
    x = (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    y, grid = function(x) + noise_percent / 100 * rng.normal(size=n), np.linspace(x[0], x[-1], 500)
    results, truth = NonnegSpline(y, x).fit(), function(grid)
    fits = results.predict(grid), make_smoothing_spline(x, y)(grid)
    return *(np.mean((fit - truth) ** 2) for fit in fits), *coverage(results, grid, truth)


def density_trial(name, truth, bins, size, seed):
    mixture, where = truth
    edges = np.array(where[bins], float) if isinstance(where, dict) else np.linspace(*where, bins + 1)
    x = edges[0] + (edges[-1] - edges[0]) * (np.arange(2400) + 0.5) / 2400
    mass = np.diff(sum(weight * part.cdf(edges) for weight, part in mixture))
    density = sum(weight * part.pdf(x) for weight, part in mixture) / mass.sum()
    counts = generator(name, bins, size, seed).multinomial(size, mass / mass.sum())
    results = NonnegSplineDensity(counts, edges).fit()
    fits = results.pdf(x), estimators.composite_link(counts, edges, x), estimators.pchip_of_cdf(counts, edges, x)
    return *(np.mean((fit - density) ** 2) for fit in fits), *coverage(results, x, density)


def spectrum_trial(name, level, length, seed):
    f = np.fft.rfftfreq(length)[1:-1]
    truth, shape = 2 * level(f), np.sqrt(level(np.fft.rfftfreq(16 * length)))
    floor = 1e-4 * truth.mean() if shape.min() < 1e-4 * shape.mean() else 1e-2 * truth.min()  # for truths that reach 0
    series = np.fft.irfft(np.fft.rfft(generator(name, length, seed).standard_normal(16 * length)) * shape)[:length]
    results = NonnegSplineSpectrum.from_series(series).fit()
    fits = results.psd(f), estimators.log_whittle(series, f), estimators.default_welch(series, f)
    return *(np.mean(np.log10((fit + floor) / (truth + floor)) ** 2) for fit in fits), *coverage(results, f, truth)


JOBS = {
    "curve": (curve_trial, ["POSITIVE_CURVES", "TOUCHING_CURVES"], [(30, 100, 400), (5, 30)], "SciPy's GCV", 40),
    "density": (
        density_trial,
        ["DENSITIES", "DEVELOPMENT_DENSITIES"],
        [(12, 40), (200, 2000, 50_000)],
        "composite link, PCHIP",
        8,
    ),
    "spectrum": (spectrum_trial, ["SPECTRA", "DEVELOPMENT_SPECTRA"], [(256, 2048)], "log-Whittle, Welch", 8),
}


def report(job, seeds=None):
    trial, groups, settings, others, default_seeds = JOBS[job]
    for group in groups:
        print(f"{group}: error over that of {others}; coverage overall, and near zero")
        rows = []
        for (name, truth), setting in product(getattr(truths, group).items(), product(*settings)):
            runs = (joblib.delayed(trial)(name, truth, *setting, seed) for seed in range(int(seeds or default_seeds)))
            ours, *rest = np.mean(joblib.Parallel(-1)(runs), axis=0)
            rows.append([*(ours / np.array(rest[:-2])), *rest[-2:]])
            print(f"{name + ' ' + str(setting):36}", *(f"{value:7.2f}" for value in rows[-1]), flush=True)
        ratios, covered = np.hsplit(np.array(rows), [-2])
        overall = [*np.exp(np.log(ratios).mean(axis=0)), *np.ma.masked_invalid(covered).mean(axis=0).filled(np.nan)]
        print(f"{'geometric mean; mean coverage':36}", *(f"{value:7.2f}" for value in overall))


if __name__ == "__main__":
    report(*sys.argv[1:])
