"""Random problems for the property tests, each made from one generator."""

import numpy as np
from scipy import signal
from statsmodels.genmod import families

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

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
    "peak": lambda rng, x: np.exp(-(((x - rng.random()) * 10 ** rng.uniform(0.5, 2)) ** 2).clip(max=200)),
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
    x = places(rng, pick(rng, rng.integers(2, 13), int(13 * 30 ** rng.random() ** 1.5)))
    truth, (x_scale, y_scale) = pick(rng, *SIGNALS.values())(rng, x), 10.0 ** rng.integers(-20, 21, 2)
    y = y_scale * (truth + pick(rng, 0, 0.01, 0.3) * rng.normal(size=len(x)))
    settings = {
        "degree": pick(rng, rng.integers(3, 6), rng.integers(3, 11)),
        "knots": pick(rng, "auto", "auto", "data", 9),
    }
    lam = pick(rng, pick(rng, "auto", "auto", "gcv", 0), 10.0 ** rng.integers(-12, 7))
    if not is_plain:
        if rng.random() < 0.5:
            settings["family"], y = pick(rng, *FAMILIES.values())(rng, np.abs(truth))
        settings |= pick(rng, {}, {"shape": pick(rng, *SHAPES)}, {"period": x_scale * rng.uniform(1.01, 2)})
        settings |= {"upper": 0.8 * np.abs(y).max() or 1.0} if rng.random() < 0.2 else {}
        lam = pick(rng, lam, "auto")
    options = {"lam": lam if isinstance(lam, str) else lam * x_scale**3, "solver": pick(rng, "banded", "auto")}
    return NonnegSpline(y, x * x_scale, **settings), options


def plain_curve(rng):
    return curve(rng, is_plain=True)


def shaped_on_many_knots(rng):
    """Noiseless data, which often contradict their shape: the penalty is then too light to steady the spline."""
    x = np.linspace(0, 1, rng.integers(300, 800))
    y = pick(rng, *(SIGNALS[name] for name in ("humps", "step", "decay", "waves")))(rng, x)
    return NonnegSpline(y, x, knots="data", shape=pick(rng, *SHAPES[:4]), degree=rng.integers(3, 5)), {}


POPULATIONS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, rng.uniform(0.2, 2), n),
    "heavy": lambda rng, n: rng.standard_t(rng.uniform(1, 5), n),
    "bounded": lambda rng, n: rng.beta(*rng.uniform(0.4, 3, 2), n),
    "two modes": lambda rng, n: rng.normal(8 * (rng.random(n) < 0.3), 1),
    "a spike": lambda rng, n: np.where(rng.random(n) < 0.1, rng.normal(1, 0.01, n), rng.exponential(2, n)),
    "zeros": lambda rng, n: rng.gamma(2, size=n) * (rng.random(n) < 0.6),
    "rounded": lambda rng, n: rng.gamma(rng.uniform(1, 9), size=n).round(),
}
DENSITY_SHAPES = ["increasing", "decreasing", "unimodal", "unimodal", "concave", "convex"]


def smoothing(rng, has_units):
    return {
        "lam": pick(rng, "auto", "auto", "auto", "aic", 0 if has_units else 10.0 ** rng.integers(-3, 8)),
        "solver": pick(rng, "banded", "auto"),
    }


def table(rng):
    """Counts from a population, or wild ones. It may have open bins, a mean, a shape or a period."""
    bins, size = pick(rng, rng.integers(1, 9), rng.integers(9, 31)), pick(rng, 1, 7, 300, 300, 5000, 10**5, 10**12)
    edges = np.cumsum(pick(rng, np.ones(bins + 1), rng.lognormal(size=bins + 1)))
    values = pick(rng, *POPULATIONS.values())(rng, 5000)
    seen = np.histogram(edges[0] + np.ptp(edges) * (values - values.min()) / np.ptp(values), edges)[0] + 1e-9
    counts = rng.multinomial(size, pick(rng, seen / seen.sum(), rng.dirichlet(np.full(bins, pick(rng, 0.2, 20)))))
    edges = edges * 10.0 ** rng.integers(-20, 21)
    mean = np.average(edges[:-1] + rng.uniform(0.4, 0.6) * np.diff(edges), weights=counts)
    settings = pick(rng, {}, {}, {"mean": mean}, {"shape": pick(rng, *DENSITY_SHAPES)}, {"period": np.ptp(edges)})
    if bins > 2 and "period" not in settings and rng.random() < 0.3:
        edges[-1] = np.inf
    loss, degree = pick(rng, *["likelihood"] * 5, "squares"), pick(rng, *[4] * 12, 3, 3, 5, 7)
    model = NonnegSplineDensity(counts, edges, nobs=size, loss=loss, degree=degree, **settings)
    return model, smoothing(rng, loss == "squares")


def sample(rng):
    values = pick(rng, *POPULATIONS.values())(rng, pick(rng, 12, 60, 500, 3000))
    values[:2] = 1, 2
    scale, weights = 10.0 ** rng.integers(-20, 21), pick(rng, None, None, rng.lognormal(size=len(values)))
    settings = pick(rng, {}, {}, {}, {"shape": "unimodal"}, {"period": 4.7 * scale})
    return NonnegSplineDensity.from_samples(scale * values, weights, **settings), smoothing(rng, False)


def spectrum(rng):
    """A filtered noise, perhaps with lines and gaps, given as a series or as one of SciPy's estimates."""
    n = int(32 * 45 ** rng.random())
    poles = (1 - 10 ** -rng.uniform(0.1, 2.5, 2)) * np.exp(1j * rng.uniform(0, np.pi, 2)) * (rng.random(2) < 0.6)
    series = signal.lfilter([1, rng.uniform(-1, 1)], np.poly([*poles, *poles.conj()]).real, rng.normal(size=n + 500))[
        500:
    ]
    for _ in range(pick(rng, 0, 0, 1, 4)):
        series = series + 10 ** rng.uniform(-1, 2) * np.sin(rng.uniform(0, np.pi) * np.arange(n) + rng.uniform(0, 6))
    series, fs = series * 10.0 ** rng.integers(-20, 21), 10.0 ** rng.integers(-9, 10)
    settings = {"loss": pick(rng, *["likelihood"] * 7, "squares"), "lines": rng.random() < 0.8}
    settings["degree"] = pick(rng, 3, 4, 4, 4, 6)
    if rng.random() < 0.5:
        series[rng.integers(n) :][: pick(rng, 0, 0, 2, n // 5)] = np.nan
        model = NonnegSplineSpectrum.from_series(series, fs, nfft=pick(rng, None, 3 * n), missing="drop", **settings)
    else:
        estimate = signal.welch(series, fs, pick(rng, "hann", "boxcar"), pick(rng, n, max(n // 6, 16)))
        model = NonnegSplineSpectrum(*estimate, **settings)
    return model, smoothing(rng, settings["loss"] == "squares")
