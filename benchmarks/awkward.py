"""Known truths behind awkward input. The special rules of the estimators exist for these, and are measured here.

python -m benchmarks.awkward curve|density|spectrum
"""

import sys
from functools import partial

import numpy as np
from scipy import signal, stats
from statsmodels.genmod import families

from benchmarks import truths
from benchmarks.accuracy import gaussian_series
from benchmarks.trials import Trial, generator, run
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

# Densities: the error is that of the cdf at the truth's percentiles.


def from_density(truth, read, rng):
    levels = (np.arange(200) + 0.5) / 200
    x = np.quantile(truth(400_000, np.random.default_rng(0)), levels)
    return Trial(read(partial(truth, rng=rng)), lambda results: np.mean((results.cdf(x) - levels) ** 2))


def table(size, edges, with_mean=False, **options):
    def read(draw):
        sample = draw(size)
        known = {"mean": sample.mean()} if with_mean else {}
        return NonnegSplineDensity(np.histogram(sample, edges)[0], edges, **known, **options)

    return read


def survey_table(rng):
    """A table with its mean, weighted up from a small survey. The error is the relative one of the people's median."""
    people = np.repeat(rng.lognormal(3.8, 0.8, 600), rng.integers(1, 12, 600))
    model = table(0, INCOME_EDGES, with_mean=True)(lambda size: people)
    return Trial(model, lambda results: (results.median() / np.median(people) - 1) ** 2)


def generous_bound(rng):
    """A far bound on an open bin should not move the mean. The error is the mean's, relative."""
    model = table(1000, [0, 20, 40, 60, 100, np.inf], support=(0, 1e6))(partial(INCOME, rng=rng))
    return Trial(model, lambda results: (results.mean() / stats.lognorm(0.8, scale=45).mean() - 1) ** 2)


def heaped_ages(rng):
    """A third of the ages are rounded to fives. The error is that of the density."""
    truth, x = stats.gamma(6, scale=6), np.linspace(5, 90, 200)
    ages = truth.rvs(50_000, random_state=rng)
    stated = np.where(rng.random(len(ages)) < 1 / 3, 5 * np.round(ages / 5), ages)
    model = NonnegSplineDensity(*np.histogram(stated, np.arange(-0.5, 120)))
    return Trial(model, lambda results: np.mean((results.pdf(x) - truth.pdf(x)) ** 2))


def deaths_with_a_wide_top_bin(rng):
    """Gompertz's law plus a constant hazard, in five-year classes up to "85+". The error is that of the top class."""
    ages = np.minimum(stats.gompertz(1e-4, scale=9.5).rvs(100_000, random_state=rng), rng.exponential(300, 100_000))
    model, x = NonnegSplineDensity(*np.histogram(ages, np.r_[0:90:5, 120])), np.arange(86, 110)
    return Trial(model, lambda results: np.mean((results.sf(x) - np.mean(ages[:, None] > x, axis=0)) ** 2))


def isolated_end_bin(rng):
    """A tenth of the values are spread evenly over the last bin, beyond a gap. The error is that of the density."""
    values = np.append(rng.normal(3.5, 0.7, 900), rng.uniform(7, 8, 100))
    model, x = NonnegSplineDensity(*np.histogram(values, np.arange(9))), np.linspace(7, 8, 50)
    return Trial(model, lambda results: np.mean((results.pdf(x) - 0.1) ** 2))


def many_empty_buckets(rng):
    """The buckets double far beyond the data. The error is the mean's, relative."""
    values = rng.lognormal(3, 0.5, 400)
    model = NonnegSplineDensity(*np.histogram(values, 2.0 ** np.arange(31)))
    return Trial(model, lambda results: (results.mean() / values.mean() - 1) ** 2)


def narrow_peak(rng):
    """The error is that of the density about the peak."""
    background, peak, x = stats.expon(0, 20), stats.norm(30, 0.03), np.linspace(29, 31, 400)
    model = NonnegSplineDensity.from_samples(drawn_from((0.97, background), (0.03, peak))(20_000, rng))
    return Trial(model, lambda results: np.mean((results.pdf(x) - 0.97 * background.pdf(x) - 0.03 * peak.pdf(x)) ** 2))


def partly_rounded(rng):
    """Half of the values are rounded to whole numbers. The error is that of the density."""
    truth, x = stats.norm(35, 10), np.linspace(10, 60, 200)
    values = truth.rvs(4000, random_state=rng)
    model = NonnegSplineDensity.from_samples(np.where(rng.random(4000) < 0.5, values.round(), values))
    return Trial(model, lambda results: np.mean((results.pdf(x) - truth.pdf(x)) ** 2))


def drawn_from(*parts):
    def draw(size, rng):
        sizes = rng.multinomial(size, [weight for weight, _ in parts])
        return np.concatenate([part.rvs(n, random_state=rng) for n, (_, part) in zip(sizes, parts, strict=True)])

    return draw


INCOME_EDGES = [0, 10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 75, 100, 125, 150, 200, np.inf]
INCOME, GAMMA = drawn_from((1, stats.lognorm(0.8, scale=45))), drawn_from((1, stats.gamma(3)))
DECAY, BLOCK = drawn_from((1, stats.expon())), drawn_from((1, stats.uniform(3, 4)))
PEAK = drawn_from((0.95, stats.expon(0, 20)), (0.05, stats.norm(30, 0.2)))
CLIFF_AND_HUMP = drawn_from((0.25, stats.lognorm(1.2, 0, 0.9)), (0.75, stats.beta(3, 2, 0, 100)))
COMB = drawn_from(*[(1 / 16, stats.norm(k, 0.2)) for k in range(16)])
DENSITIES = {
    "open top": (INCOME, table(5000, INCOME_EDGES)),
    "open top, with its mean": (INCOME, table(5000, INCOME_EDGES, with_mean=True)),
    "five bins, with its mean": (INCOME, table(1000, [0, 20, 40, 60, 100, np.inf], with_mean=True)),
    "a generous bound": (INCOME, table(1000, [0, 20, 40, 60, 100, np.inf], support=(0, 1e4))),
    "two humps in quantile bins": (CLIFF_AND_HUMP, table(10_000, [0, 0.5, 1, 15, 40, 60, 70, 80, 90, 100])),
    "one bin, with its mean": (DECAY, table(1000, [0, 8], with_mean=True)),
    "two bins": (DECAY, table(1000, [0, 1, 8])),
    "three bins": (GAMMA, table(1000, [0, 2, 4, 14])),
    "twenty values": (GAMMA, table(20, np.linspace(0, 12, 13))),
    "mostly empty bins": (GAMMA, table(1000, np.linspace(-100, 100, 101))),
    "doubling bins": (INCOME, table(2000, 2.0 ** np.arange(16))),
    "cliffs": (BLOCK, table(50_000, np.arange(11))),
    "decreasing": (DECAY, table(300, np.linspace(0, 9, 19), shape="decreasing")),
    "decreasing, half empty": (DECAY, table(300, np.linspace(0, 20, 21), shape="decreasing")),
    "3,000 bins and a peak": (PEAK, table(50_000, np.linspace(0, 250, 3001))),
    "sixteen modes": (COMB, table(20_000, np.linspace(-1, 16, 86))),
    "a sample with an outlier": (GAMMA, lambda draw: NonnegSplineDensity.from_samples(np.r_[draw(2000), 1e7])),
    "a sample with a peak": (PEAK, lambda draw: NonnegSplineDensity.from_samples(draw(5000))),
}

# Spectra: the error is in dB, plus the squared relative error of the power about a line.


def multitaper(series):
    tapers = signal.windows.dpss(len(series), 4, 7)
    return np.fft.rfftfreq(len(series)), np.mean([signal.periodogram(series, window=w)[1] for w in tapers], axis=0)


READERS = {
    "series": NonnegSplineSpectrum.from_series,
    "periodogram": lambda series: NonnegSplineSpectrum(*signal.periodogram(series)),
    "Hann": lambda series: NonnegSplineSpectrum(*signal.periodogram(series, window="hann")),
    "padded Hann": lambda series: NonnegSplineSpectrum(*signal.periodogram(series, 1, "hann", 3 * len(series))),
    "Welch": lambda series: NonnegSplineSpectrum(*signal.welch(series), dof=len(series) / 64 - 2),
    "Welch without dof": lambda series: NonnegSplineSpectrum(*signal.welch(series)),
    "Hann, with the mean left in": lambda series: NonnegSplineSpectrum(
        *signal.periodogram(series + 10, window="hann", detrend=False)
    ),
    "multitaper": lambda series: NonnegSplineSpectrum(*multitaper(series), dof=14),
}


def from_spectrum(level, length, read, line, rng):
    """``line`` is its power over the noise's, and its frequency or None for a random one."""
    series, f = gaussian_series(level, length, rng), np.linspace(0.01, 0.49, 2000)
    power, frequency = line[0] * series.var(), line[1] or rng.uniform(0.1, 0.4)
    wave = np.cos(2 * np.pi * frequency * np.arange(length) + rng.uniform(0, 1))

    def error(results):
        smooth = np.mean(np.log10(results.psd(f) / (2 * level(f))) ** 2)
        return smooth + ((results.band_power() - series.var()) / power - 1) ** 2 if power else smooth

    return Trial(read(series + np.sqrt(power) * wave / wave.std()), error)


def hum_with_sidebands(rng):
    """A strong line, and weak ones a few ordinates from it. The error is that of the floor."""
    time = np.arange(2048)
    steps, amplitudes = 400 + rng.uniform() + np.array([-7, 0, 7]), np.array([0.7, 3, 0.7])
    series = rng.normal(size=2048) + amplitudes @ np.cos(np.outer(2 * np.pi * steps / 2048, time) + rng.uniform(0, 6))
    model = READERS["Hann"](series)
    return Trial(model, lambda results: np.mean(np.log10(results.psd(np.linspace(0.01, 0.49, 2000)) / 2) ** 2))


def drifting_line(rng):
    """The error is that of the total power, relative."""
    time = np.arange(2048)
    series = rng.normal(size=2048) + 5 * np.sin(2 * np.pi * (rng.uniform(0.1, 0.4) * time + 4e-7 * time**2))
    return Trial(READERS["series"](series), lambda results: (results.band_power() / series.var() - 1) ** 2)


def line_left_in(rng):
    """The error is that of the total power, relative."""
    series = rng.normal(size=1024) + 20 * np.sin(rng.uniform(0.5, 2.5) * np.arange(1024))
    model = NonnegSplineSpectrum.from_series(series, lines=False)
    return Trial(model, lambda results: (results.band_power() / series.var() - 1) ** 2)


def close_harmonics(rng):
    """Twenty lines, each among the next one's neighbours. The error is that of the floor."""
    cycles = np.outer((300 + rng.uniform() + 9.3 * np.arange(20)) / 2048, np.arange(2048))
    series = rng.normal(size=2048) + np.cos(2 * np.pi * (cycles + rng.uniform(size=(20, 1)))).sum(axis=0)
    model = READERS["series"](series)
    return Trial(model, lambda results: np.mean(np.log10(results.psd(np.linspace(0.01, 0.49, 2000)) / 2) ** 2))


def two_sided(rng):
    f = np.linspace(-0.5, 0.5, 256, endpoint=False)
    truth = np.exp(np.sin(2 * np.pi * f))
    model = NonnegSplineSpectrum(f, truth * rng.exponential(size=len(f)))
    return Trial(model, lambda results: np.mean(np.log10(results.psd(f) / truth) ** 2))


def long_flicker(floor, rng):
    """Scored evenly in log frequency, as such a spectrum is read."""
    series, f = gaussian_series(lambda f: floor + 1 / (f + 1e-6), 2**16, rng), np.geomspace(5e-5, 0.4, 200)
    truth = 2 * (floor + 1 / f)
    return Trial(READERS["series"](series), lambda results: np.mean(np.log10(results.psd(f) / truth) ** 2))


def weak_peak(rng):
    """Four seconds of an EEG at 2,048 Hz. The error is that of the log density about its alpha rhythm."""

    def level(f):
        return 10 / (2048 * f + 1) + 8 / (1 + ((2048 * f - 10) / 0.8) ** 2)

    model, f = READERS["series"](gaussian_series(level, 8192, rng)), np.linspace(6, 14, 50) / 2048
    return Trial(model, lambda results: np.mean(np.log10(results.psd(f) / (2 * level(f))) ** 2))


def ring_down(rng):
    """The error is that of the total power, relative."""
    time = np.arange(1024)
    series = np.exp(-time / 80) * np.sin(rng.uniform(0.3, 1) * time) + 1e-3 * rng.normal(size=1024)
    return Trial(READERS["series"](series), lambda results: (results.band_power() / series.var() - 1) ** 2)


def rebinned(rng):
    """A periodogram averaged in bins that widen by 4% each, with no dof stated."""
    f, firsts = np.arange(1.0, 20_001), np.unique(np.round(1.04 ** np.arange(250)).astype(int)) - 1
    level = 1 + 300 / (1 + (f / 40) ** 2) + 1.5 / (1 + ((f - 3000) / 200) ** 2)
    sizes = np.diff(firsts, append=len(f))
    f, truth, power = (
        np.add.reduceat(each, firsts) / sizes for each in (f, level, level * rng.exponential(size=len(f)))
    )
    model = NonnegSplineSpectrum(f, power)
    return Trial(model, lambda results: np.average(np.log10(results.psd(f) / truth) ** 2, weights=sizes))


def against(model, f, truth):
    return Trial(model, lambda results: np.mean(np.log10(results.psd(f) / truth) ** 2))


def tones_in_noise(cycles, rng):
    """The error is that of the floor."""
    turns = np.outer(np.add(cycles, rng.uniform(0, 0.5)), np.arange(1024) / 1024) + rng.uniform(size=(len(cycles), 1))
    series = rng.normal(size=1024) + 5 * np.cos(2 * np.pi * turns).sum(axis=0)
    return against(READERS["series"](series), np.linspace(0.001, 0.49, 2000), 2)


def seasons(rng):
    """Welch's estimate of 40 years of months with five seasonal harmonics. The error is that of the floor."""
    turns = np.outer(np.arange(1, 6) / 12, np.arange(480)) + rng.uniform(size=(5, 1))
    series = rng.normal(size=480) + 3 * np.cos(2 * np.pi * turns).sum(axis=0)
    return against(NonnegSplineSpectrum(*signal.welch(series, nperseg=128)), np.arange(0.5, 6) / 12, 2)


def filter_response(rng):
    f, response = signal.freqz(signal.firwin(41, rng.uniform(0.2, 0.4)), fs=1)
    return against(NonnegSplineSpectrum(f, np.abs(response) ** 2), f, np.abs(response) ** 2)


def comb_of_modes(rng):
    """Narrow resonances, as in the spectrum of a star."""
    f = np.arange(1.0, 8001)
    truth = 1 + np.sum(10 / (1 + ((f[:, None] - np.arange(2000, 3000, 90)) / 5) ** 2), axis=1)
    return against(NonnegSplineSpectrum(f, truth * rng.exponential(size=len(f))), f, truth)


def by_period(rng):
    """Lomb and Scargle's periodogram of white noise, at evenly spaced periods."""
    times, f = np.sort(rng.uniform(0, 1000, 500)), 1 / np.linspace(4, 200, 1000)
    return against(NonnegSplineSpectrum(f, signal.lombscargle(times, rng.normal(size=500), 2 * np.pi * f)), f, 1)


def resonance(width):
    return lambda f: 1 + 100 / (1 + ((f - 0.2) / width) ** 2)


AR2, NO_LINE = truths.SPECTRA["AR(2)"], (0, None)
SPECTRA = {
    **{f"{name}, no line": (AR2, 2048, read, NO_LINE) for name, read in READERS.items() if name != "series"},
    **{f"{name}, a strong line": (AR2, 2048, read, (100, None)) for name, read in READERS.items()},
    **{f"{name}, a very strong line": (AR2, 1024, READERS[name], (1e4, None)) for name in ("periodogram", "Hann")},
    **{f"{name}, a weak line": (AR2, 2048, READERS[name], (0.3, None)) for name in ("series", "periodogram", "Hann")},
    **{f"{name}, a line at Nyquist": (AR2, 512, READERS[name], (2, 0.5)) for name in ("series", "Hann")},
    **{f"{name}, a resonance": (resonance(7e-4), 2048, READERS[name], NO_LINE) for name in ("series", "Hann")},
    "120 dB": (lambda f: 1 / truths.gain(np.poly([0.95] * 4), f), 1024, READERS["series"], NO_LINE),
    "long, a resonance": (resonance(2e-4), 2**16, READERS["series"], NO_LINE),
    "long, rhythms on 1/f": (truths.DEVELOPMENT_SPECTRA["rhythms on 1/f"], 2**16, READERS["series"], NO_LINE),
}

# Curves.


def from_curve(function, x, noise, knots, rng):
    y = function(x) + noise * rng.normal(size=len(x))
    return Trial(NonnegSpline(y, x, knots=knots), lambda results: np.mean((results.predict(x) - function(x)) ** 2))


CURVES = {
    "five places, replicated": (lambda x: 1 + x % 2, np.repeat(np.arange(5.0), 3), 0.1, "auto"),
    "rush hours, replicated": (lambda x: 5 + 2 * np.isin(x, (8, 17)), np.repeat(np.arange(24.0), 50), 0.5, "data"),
    "300 cycles": (lambda x: 2 + np.sin(600 * np.pi * x), np.linspace(0, 1, 10_000), 0.3, "auto"),
    "60 cycles": (lambda x: 2 + np.sin(120 * np.pi * x), np.linspace(0, 1, 10_000), 0.03, "auto"),
}


def gaussian(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


def mixed_widths(x):
    return 0.3 + gaussian(x, 0.2, 0.008) + gaussian(x, 0.65, 0.12)


CURVES |= {
    "peaks of mixed widths": (mixed_widths, np.linspace(0, 1, 500), 0.05, "auto"),
    "a faint narrow peak": (lambda x: 1 + gaussian(x, 0.4, 0.001), np.linspace(0, 1, 3000), 0.1, "auto"),
    "a dose, sampled closely at first": (
        lambda t: 10 * (np.exp(-t / 12) - np.exp(-1.5 * t)),
        np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
        0.7,
        "auto",
    ),
}


def with_noise(function, noise, rng, is_relative=True):
    """``noise`` makes y from the truth."""
    x = np.linspace(0, 1, 400)
    model = NonnegSpline(noise(function(x), rng), x)
    unit = function(x) if is_relative else 1
    return Trial(model, lambda results: np.mean(((results.predict(x) - function(x)) / unit) ** 2))


def one_outlier(truth, rng):
    return truth + 0.1 * rng.normal(size=len(truth)) + 3 * (np.arange(len(truth)) == rng.integers(len(truth)))


def proportional(truth, rng):
    return truth * (1 + 0.3 * rng.normal(size=len(truth)))


def poisson(truth, rng):
    return rng.poisson(truth)


def lognormal(truth, rng):
    return truth * rng.lognormal(-0.5, 1, len(truth))


def autoregressive(truth, rng):
    return truth + 0.1 * signal.lfilter([1], [1, -0.4], rng.normal(size=len(truth)))


def on_log_scale(model, x, truth):
    return Trial(model, lambda results: np.mean(np.log((results.predict(x) + 1) / (truth + 1)) ** 2))


def by_interval_score(model, x, truth):
    """The width of the 95% intervals, plus 40 times the distance by which they miss (Gneiting and Raftery)."""

    def score(results):
        low, high = results.get_prediction(x).conf_int().T
        return np.mean(high - low + 40 * np.abs(truth - truth.clip(low, high)))

    return Trial(model, score)


def steep_decay(rng):
    x = np.arange(20.0)
    truth = 1e5 * np.exp(-0.7 * x) + 5
    return on_log_scale(NonnegSpline(rng.poisson(truth), x, family=families.Poisson()), x, truth)


def steep_clusters(rng):
    """Amounts that change a hundredfold within one of four clusters of x. The error is the overshoot."""
    x = np.repeat(np.linspace(0, 1, 4), 13) + 7e-4 * rng.normal(size=52)
    truth = np.where(x > 0.9, 55, 0.006 + np.where(x < 0.1, 0.02 * np.exp(x.clip(max=0.002) / 4e-4), 0))
    model = NonnegSpline(truth * rng.gamma(100, 0.01, 52), x, family=families.Gamma())
    return Trial(model, lambda results: results.predict(np.linspace(x.min(), x.max(), 300)).max() / truth.max())


def sudden_rise(rng):
    x = np.arange(200.0)
    truth = 3 + 50 * (np.exp(-x / 5) - np.exp(-3 * x))
    return on_log_scale(NonnegSpline(rng.normal(truth), x), x, truth)


def eight_points(rng):
    x = np.linspace(0, 1, 8) ** 2
    truth = 1 + 50 * x / (x + 0.1)
    return by_interval_score(NonnegSpline(rng.normal(truth), x), x, truth)


def intervals_with_noise(noise, rng):
    x = np.linspace(0, 1, 400)
    truth = np.exp(1.5 * np.sin(5 * x))
    return by_interval_score(NonnegSpline(noise(truth, rng), x), x, truth)


def robust_on_a_peak(rng):
    x = np.arange(80.0)
    truth = 3 + 16 * np.exp(-((x - 40.5) ** 2) / 2.5)
    return on_log_scale(NonnegSpline(rng.normal(truth), x, robust=True), x, truth)


def robust_on_skewed_counts(rng):
    x = np.linspace(0, 1, 60)
    truth = 50 * np.exp(1.5 * np.sin(4 * np.pi * x) - 1.5)
    y = rng.poisson(rng.exponential(truth))
    return Trial(NonnegSpline(y, x, robust=True), lambda results: (results.fittedvalues.sum() / y.sum() - 1) ** 2)


JOBS = {"curve": (from_curve, CURVES), "density": (from_density, DENSITIES), "spectrum": (from_spectrum, SPECTRA)}
SPECIAL = {
    "curve": {
        "noise in proportion": partial(with_noise, lambda x: np.exp(3 * np.sin(5 * x)), proportional),
        "counts with peaks": partial(with_noise, lambda x: 300 * mixed_widths(x) - 85, poisson, is_relative=False),
        "lognormal noise": partial(with_noise, lambda x: 0.3 + 5 * gaussian(x, 0.5, 0.1), lognormal, is_relative=False),
        "a gross outlier": partial(with_noise, mixed_widths, one_outlier),
        "autoregressive noise": partial(with_noise, lambda x: 2 + np.sin(5 * x), autoregressive),
        "counts of a steep decay": steep_decay,
        "steep clusters of amounts": steep_clusters,
        "a sudden rise": sudden_rise,
        "intervals, eight points": eight_points,
        "intervals, noise in proportion": partial(intervals_with_noise, proportional),
        "intervals, autoregressive noise": partial(intervals_with_noise, autoregressive),
        "robust, a clean peak": robust_on_a_peak,
        "robust, skewed counts": robust_on_skewed_counts,
    },
    "density": {
        "a survey's table, with its mean": survey_table,
        "a far bound": generous_bound,
        "heaped ages": heaped_ages,
        "deaths with a wide top bin": deaths_with_a_wide_top_bin,
        "an isolated end bin": isolated_end_bin,
        "many empty buckets": many_empty_buckets,
        "a narrow peak": narrow_peak,
        "partly rounded": partly_rounded,
    },
    "spectrum": {
        "Hann, sidebands": hum_with_sidebands,
        "long, 1/f": partial(long_flicker, 0),
        "long, 1/f on a floor": partial(long_flicker, 3000),
        "a drifting line": drifting_line,
        "a line left in the curve": line_left_in,
        "series, close harmonics": close_harmonics,
        "two-sided": two_sided,
        "a weak peak, far below Nyquist": weak_peak,
        "a ring-down": ring_down,
        "rebinned": rebinned,
        "series, two close tones": partial(tones_in_noise, [200, 202]),
        "series, a slow tone": partial(tones_in_noise, [2.5]),
        "Welch, seasons": seasons,
        "a filter's response": filter_response,
        "a comb of modes": comb_of_modes,
        "Lomb-Scargle by period": by_period,
    },
}


def _seeded(name, make, seed):
    return make(generator(name, seed))


def suite(job, seeds=range(6)):
    trial, cases = JOBS[job]
    makers = {name: partial(trial, *case) for name, case in cases.items()}
    makers |= SPECIAL.get(job, {})
    return {name: [partial(_seeded, name, make, seed) for seed in seeds] for name, make in makers.items()}


if __name__ == "__main__":
    print(run(suite(sys.argv[1])).to_string())
