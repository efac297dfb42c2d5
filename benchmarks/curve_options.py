"""A curve's options on known truths: the coverage of 95% intervals, and the error beside that of a simpler fit.

python -m benchmarks.curve_options {sigma,exposure,alpha,robust,clean,extrapolate} [SEEDS]

A ratio below 1 is a win. The estimate of alpha is compared with mgcv's in `benchmarks.families`.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
from scipy import integrate
from statsmodels.genmod import families

from benchmarks import trials
from benchmarks.families import LEVELS, WITH_ZEROS, bump
from statsmodels_nnspline import NonnegSpline

NB = "negative binomial"
TRUTHS = {name: WITH_ZEROS[name] for name in ("decay", "peak on a floor", "seasons", "humps")}
NARROW = {"narrow peak": lambda x: 0.05 + bump(x, 0.5, 0.02)}  # At 60 points, its standard deviation is 1.2 rows.
SIZES = 60, 300


def design(*labels, n, seed):
    rng = trials.generator(" ".join(labels), n, seed)
    return rng, (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n


def covers(prediction, truth, obs=False):
    low, high = prediction.conf_int(obs=obs).T
    return np.mean((low <= truth) & (truth <= high))


def trial(model, x, truth, peers=None, checks=lambda results: {}):
    def error(results):
        return np.mean((results.predict(x, extrapolate="linear") - truth) ** 2)

    def figures(results):
        return {"coverage": covers(results.get_prediction(x), truth), **checks(results)}

    errors = {name: lambda peer=peer: error(peer.fit(solver="banded")) for name, peer in (peers or {}).items()}
    return trials.Trial(model, error, errors, figures)


def with_sigma(name, n, seed):
    rng, x = design("sigma", name, n=n, seed=seed)
    truth, sigma = TRUTHS[name](x), 0.08 * rng.lognormal(0, 0.8, n)
    y, new = rng.normal(truth, sigma, (2, n))

    def checks(results):
        return {"new y": covers(results.get_prediction(), new, obs=True), "warned": bool(results._warnings())}

    peers = {"weights": NonnegSpline(y, x, weights=sigma**-2)}
    return trial(NonnegSpline(y, x, sigma=sigma), x, truth, peers, checks)


def counts(rng, mean, alpha):
    return rng.poisson(rng.gamma(1 / alpha, alpha * mean) if alpha else mean)


def with_exposure(alpha, name, n, seed):
    rng, x = design("exposure", name, n=n, seed=seed)
    truth, exposure = 20 * TRUTHS[name](x), rng.lognormal(0, 1, n)
    y, new = (counts(rng, truth * exposure, alpha) for _ in range(2))

    def checks(results):
        found = {"alpha": results.family.alpha} if alpha else {}
        return {"new y": covers(results.get_prediction(), new / exposure, obs=True), **found}

    model = NonnegSpline(y, x, family=NB if alpha else families.Poisson(), exposure=exposure)
    return trial(model, x, truth, checks=checks)


# Each kind of noise has the family that is given to the fit, and a function that draws it about a mean.
NOISES = {
    "normal": (None, lambda rng, mean: rng.normal(mean, 3)),
    "Poisson": (families.Poisson(), partial(counts, alpha=0)),
    "alpha 0.1": (NB, partial(counts, alpha=0.1)),
}
SKEWED = {
    "alpha 1": (families.NegativeBinomial(alpha=1), partial(counts, alpha=1)),
    "alpha 1, as Poisson": (families.Poisson(), partial(counts, alpha=1)),
    "alpha 1, no family": (None, partial(counts, alpha=1)),
    "Poisson, no family": (None, partial(counts, alpha=0)),
}


def with_mistakes(share, noise, name, n, seed):
    """A ``share`` of the rows is raised by 2 to 10 times the curve's height."""
    rng, x = design("robust", noise, name, n=n, seed=seed)
    (family, draw), truth = (NOISES | SKEWED)[noise], 50 * (LEVELS | NARROW)[name](x)
    y, is_wrong = draw(rng, truth), rng.permutation(n) < share * n
    y[is_wrong] += rng.integers(100, 500, is_wrong.sum())

    def checks(results):
        lost = np.zeros(n)
        lost[results._record.discounted_rows[:, 0].astype(int)] = 1 - results._record.discounted_rows[:, 3]
        kept_mean = np.average(y[~is_wrong], weights=1 - lost[~is_wrong])
        found = {"% found": 100 * lost[is_wrong].mean(), "all found": lost[is_wrong].min() == 1} if share else {}
        return {
            **found,
            "% good lost": 100 * lost[~is_wrong].mean(),
            "% bias": 100 * (kept_mean / y[~is_wrong].mean() - 1),
        }

    peers = {"not robust": NonnegSpline(y, x, family=family)}
    return trial(NonnegSpline(y, x, family=family, robust=True), x, truth, peers, checks)


# Beyond x = 1, all but the last truth go on as they are continued. The last bends away from its tangent.
CONTINUED = {
    "line": ("linear", lambda x: 3 - x),
    "plateau": ("constant", lambda x: 1 + bump(x, 0.3, 0.12)),
    "trend": ("linear", lambda x: 1 + x + bump(x, 0.3, 0.12)),
    "bending": ("linear", lambda x: 2 + np.sin(5 * x)),
}


def with_extrapolation(name, n, seed):
    rng, x = design("extrapolate", name, n=n, seed=seed)
    (how, function), beyond = CONTINUED[name], np.linspace(1, 1.2, 5)

    def checks(results):
        area = results.get_prediction([0.8, 1.2], which="integral", extrapolate=how)
        return {
            "beyond": covers(results.get_prediction(beyond, extrapolate=how), function(beyond)),
            "area": covers(area, integrate.quad(function, 0.8, 1.2)[0]),
        }

    return trial(NonnegSpline(rng.normal(function(x), 0.1), x), x, function(x), checks=checks)


ROBUST_TRUTHS = "decay", "seasons", "narrow peak"
# Each part maps the title of a table to the maker of its trials, and to the names of its truths.
PARTS = {
    "sigma": {"sigma": (with_sigma, TRUTHS)},
    "exposure": {"Poisson with exposure": (partial(with_exposure, 0), TRUTHS)},
    "alpha": {f"alpha {alpha} with exposure": (partial(with_exposure, alpha), TRUTHS) for alpha in (0.05, 1)},
    "robust": {f"5% mistakes, {noise}": (partial(with_mistakes, 0.05, noise), ROBUST_TRUTHS) for noise in NOISES},
    "clean": {f"no mistakes, {noise}": (partial(with_mistakes, 0, noise), ROBUST_TRUTHS) for noise in SKEWED},
    "extrapolate": {"extrapolate": (with_extrapolation, CONTINUED)},
}

if __name__ == "__main__":
    seeds = range(int(sys.argv[2]) if sys.argv[2:] else 10)
    for title, (make, names) in PARTS[sys.argv[1]].items():
        suite = {f"{name} {n}": [partial(make, name, n, seed) for seed in seeds] for name, n in product(names, SIZES)}
        trials.report(title, suite)
