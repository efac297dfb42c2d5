"""Random problems for the property tests, each made from one generator."""

import numpy as np
from statsmodels.genmod import families

from statsmodels_nnspline import NonnegSpline

SPACINGS = {
    "even": lambda rng, n: np.linspace(0, 1, n),
    "random": lambda rng, n: rng.random(n),
    "logarithmic": lambda rng, n: np.geomspace(10 ** -rng.uniform(1, 6), 1, n),
    "clustered": lambda rng, n: rng.integers(0, 4, n) / 3 + 10 ** -rng.uniform(1, 6) * rng.normal(size=n),
    "nearly tied": lambda rng, n: rng.integers(0, n, n) / n + 10 ** -rng.uniform(6, 17) * rng.normal(size=n),
}
SIGNALS = {
    "humps": lambda rng, x: np.sin(rng.uniform(1, 30) * x).clip(0),
    "sparse": lambda rng, x: rng.exponential(size=len(x)) * (rng.random(len(x)) < 0.3),
    "step": lambda rng, x: 1.0 * (x > 0.5),
    "negative": lambda rng, x: -1 - x,
    "decay": lambda rng, x: np.exp(-20 * np.abs(x)),
    "peak": lambda rng, x: np.exp(-(((x - rng.random()) * 10 ** rng.uniform(0.5, 2)) ** 2)),
    "waves": lambda rng, x: np.abs(x) * (1 + 0.3 * np.sin(30 * x)),
}
SHAPES = ["increasing", "decreasing", "convex", "concave", "unimodal", ("increasing", "concave")]
FAMILIES = {
    "Poisson": lambda rng, mean: (families.Poisson(), rng.poisson(10 ** rng.uniform(0, 5) * mean)),
    "Binomial": lambda rng, mean: (families.Binomial(), rng.binomial(1, mean.clip(0, 1))),
    "NegativeBinomial": lambda rng, mean: (families.NegativeBinomial(alpha=0.5), rng.poisson(rng.gamma(2, 20 * mean))),
    "Gamma": lambda rng, mean: (families.Gamma(), rng.gamma(10 ** rng.uniform(0, 3), mean + 1e-4)),
    "Tweedie": lambda rng, mean: (families.Tweedie(var_power=1.5), rng.gamma(rng.poisson(5 * mean**0.5), mean**0.5)),
}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def places(rng, n):
    x = pick(rng, *SPACINGS.values())(rng, n)
    x[[0, -1]] = 0, 1
    return x


def curve(rng, is_plain=False):
    """A model and the options of its fit. Unless it is plain, it may have a family, a shape, a ceiling or a period."""
    x = places(rng, pick(rng, rng.integers(2, 13), rng.integers(13, 401)))
    signal, (x_scale, y_scale) = pick(rng, *SIGNALS.values())(rng, x), 10.0 ** rng.integers(-20, 21, 2)
    y = y_scale * (signal + pick(rng, 0, 0.01, 0.3) * rng.normal(size=len(x)))
    settings = {
        "degree": pick(rng, rng.integers(3, 6), rng.integers(3, 11)),
        "knots": pick(rng, "auto", "auto", "data", 9),
    }
    lam = pick(rng, pick(rng, "auto", "auto", "gcv", 0), 10.0 ** rng.integers(-12, 7))
    if not is_plain:
        if rng.random() < 0.5:
            settings["family"], y = pick(rng, *FAMILIES.values())(rng, np.abs(signal))
        settings |= pick(rng, {}, {"shape": pick(rng, *SHAPES)}, {"period": x_scale * rng.uniform(1.01, 2)})
        settings |= {"upper": 0.8 * np.abs(y).max() or 1.0} if rng.random() < 0.2 else {}
        lam = pick(rng, lam, "auto")
    options = {"lam": lam if isinstance(lam, str) else lam * x_scale**3, "solver": pick(rng, "banded", "auto")}
    return NonnegSpline(y, x * x_scale, **settings), options


def shaped_on_many_knots(rng):
    """Noiseless data, which often contradict their shape: the penalty is then too light to steady the spline."""
    x = np.linspace(0, 1, rng.integers(300, 800))
    y = pick(rng, *(SIGNALS[name] for name in ("humps", "step", "decay", "waves")))(rng, x)
    return NonnegSpline(y, x, knots="data", shape=pick(rng, *SHAPES[:4]), degree=rng.integers(3, 5)), {}
