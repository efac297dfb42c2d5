"""The coverage of 95% intervals for spectra from trials, across excluded bands, and for moments and exponents.

Run ``python -m benchmarks.spectrum_options [trials | exclude | summaries] [repeats]``. Frequencies are in cycles per
sample, and errors are root mean squares in dB.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, signal

from benchmarks.trials import generator
from statsmodels_nnspline import NonnegSplineSpectrum

GRID = np.linspace(0, 0.5, 202)[1:-1]


def autoregression(*coefficients):
    return lambda f: 2 / np.abs(np.polyval(coefficients[::-1], np.exp(2j * np.pi * f))) ** 2


TRUTHS = {
    "white": lambda f: 2 + 0 * f,
    "red": autoregression(1, -0.9),
    "broad peak": autoregression(1, -0.75, 0.5),
    "two sharp peaks": autoregression(1, -2.7607, 3.8106, -2.6535, 0.9238),
    "pink with a bump": lambda f: (1 + 3 * np.exp(-0.5 * ((f - 0.08) / 0.012) ** 2)) / (f + 0.002),
    "steep": lambda f: 1e-8 + 1 / (1 + (f / 0.05) ** 10),
    "sea": lambda f: 1e-3 + 3.5 * (0.08 / (f + 1e-3)) ** 5 * np.exp(-1.25 * (0.08 / (f + 1e-3)) ** 4),
}


def simulate(truth, lengths, rng):
    """Gaussian series with this one-sided spectrum, cut far apart from one long periodic series."""
    starts = np.cumsum([0, *(length + 200 for length in lengths)])
    total = 2 ** int(np.log2(starts[-1]) + 2)
    long = np.fft.irfft(np.fft.rfft(rng.normal(size=total)) * np.sqrt(truth(np.fft.rfftfreq(total)) / 2))
    return [long[start : start + length] for start, length in zip(starts, lengths, strict=False)]


def agreement(results, truth, f):
    frame = results.get_prediction(f).summary_frame()
    return {
        "coverage": np.mean((frame["mean_ci_lower"] <= truth(f)) & (truth(f) <= frame["mean_ci_upper"])),
        "error": np.sqrt(np.mean((10 * np.log10(frame["mean"] / truth(f))) ** 2)),
    }


def trials(truth, rng):
    designs = {
        "4 of 512": [512] * 4,
        "40 of 128": [128] * 40,
        "1000 of 32": [32] * 1000,
        "500 of 128": [128] * 500,
        "12 of 30 to 600": rng.integers(30, 600, 12),
        "40 of 250, hum": [250] * 40,
        "1 of 2000, 50 of 100": [2000] + [100] * 50,
    }
    for name, lengths in designs.items():
        data, has_hum = simulate(truth, lengths, rng), "hum" in name
        if has_hum:
            size = np.sqrt(truth(0.203))
            data = [x + size * np.sin(2 * np.pi * (0.203 * np.arange(len(x)) + rng.uniform())) for x in data]
        results = NonnegSplineSpectrum.from_trials(data).fit(solver="banded")
        variance = np.average([x.var() for x in data], weights=lengths)
        row = {"power / variance": results.band_power() / variance, "wrong lines": len(results.lines) != has_hum}
        yield name, agreement(results, truth, GRID) | row | {"misfit": len(results.misfits) > 0}


def exclude(truth, rng):
    centre = rng.uniform(0.05, 0.45)
    filters = {
        "notch": (signal.iirnotch(centre, centre / 0.005, fs=1), (centre - 0.02, centre + 0.02)),
        "high-pass": (signal.butter(6, 0.02, "high", fs=1), (0, 0.03)),
        "low-pass": (signal.butter(8, 0.4, fs=1), (0.37, 0.5)),
    }
    for name, (coefficients, band) in filters.items():
        for source, lengths in {"series": [1024], "Welch": [8192], "trials": [256] * 30}.items():
            data = [signal.lfilter(*coefficients, x)[500:] for x in simulate(truth, np.add(lengths, 500), rng)]
            if source == "Welch":
                model = NonnegSplineSpectrum(*signal.welch(data[0], nperseg=1024), dof=28, exclude=[band])
            else:
                model = NonnegSplineSpectrum.from_trials(data, exclude=[band])
            results = model.fit(solver="banded")
            inside = agreement(results, truth, np.linspace(*band, 22)[1:-1])
            row = {f"{key} inside": value for key, value in inside.items()}
            row |= {"wrong lines": len(results.lines) > 0, "misfit": len(results.misfits) > 0}
            yield f"{name}, {source}", agreement(results, truth, GRID) | row


def summaries(truth, rng):
    f, logs = np.linspace(0.02, 0.5, 20_001), np.linspace(np.log(0.02), np.log(0.4), 20_001)
    true = {f"moment {k}": integrate.simpson(f**k * truth(f), x=f) for k in (-1, 0, 2)}
    true["exponent"] = -np.polyfit(logs, np.log(truth(np.exp(logs))), 1)[0]
    for name, lengths in {"1 of 512": [512], "1 of 4096": [4096], "40 of 128": [128] * 40}.items():
        results = NonnegSplineSpectrum.from_trials(simulate(truth, lengths, rng)).fit(solver="banded")
        drawn = [
            [*(draw.moment(k, 0.02) for k in (-1, 0, 2)), draw.exponent(0.02, 0.4)] for draw in results.draws(100, rng)
        ]
        # With this method the limits of few draws enclose 95% of their distribution on average.
        limits = np.quantile(drawn, [0.025, 0.975], axis=0, method="weibull").T
        yield name, {key: low <= true[key] <= high for key, (low, high) in zip(true, limits, strict=True)}


def report(task, repeats):
    rows = [
        {"truth": name, "design": design, **row}
        for name, truth in TRUTHS.items()
        for repeat in range(repeats)
        for design, row in task(truth, generator(f"{task.__name__} {name}", repeat))
    ]
    table = pd.DataFrame(rows).set_index(["truth", "design"]).astype(float)
    parts = [table.groupby(level, sort=False).mean() for level in ("truth", "design")]
    print(task.__name__, pd.concat([*parts, table.mean().to_frame("OVERALL").T]).round(3).to_string(), "", sep="\n")
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for task in trials, exclude, summaries:
        if sys.argv[1:2] in ([], [task.__name__]):
            report(task, int(sys.argv[2]) if len(sys.argv) > 2 else 8)
