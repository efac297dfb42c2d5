"""The most accurate other estimators that we know, for the accuracy benchmark."""

import numpy as np
from scipy import linalg, signal
from scipy.interpolate import BSpline, PchipInterpolator


def _log_spline_by_reml(terms, start, order, lams):
    """Coefficients of a penalised log-scale spline at the lambda with the best Laplace-REML score.

    `terms(a)` gives the negative log-likelihood, its gradient and the Fisher information.
    """
    difference = np.diff(np.eye(len(start)), order, axis=0)
    penalty, a, scored = difference.T @ difference, start, []
    for lam in lams:

        def objective(a, lam=lam):
            with np.errstate(all="ignore"):
                return terms(a)[0] + lam / 2 * np.sum((difference @ a) ** 2)

        value = objective(a)
        for _ in range(60):
            _, gradient, information = terms(a)
            hessian = information + lam * penalty + 1e-9 * np.eye(len(a))
            step = -np.linalg.solve(hessian, gradient + lam * penalty @ a)
            while not (new := objective(a + step)) <= value and np.abs(step).max() > 1e-10:
                step /= 2
            a, gain, value = a + step, value - new, new
            if gain < 1e-4:
                break
        scored.append((value + np.linalg.slogdet(hessian)[1] / 2 - (len(a) - order) / 2 * np.log(lam), a))
    return min(scored, key=lambda pair: pair[0])[1]


def _cubic_basis(u, spans):
    return BSpline.design_matrix(u, np.arange(-3, spans + 4) / spans, 3).toarray()


def composite_link(counts, edges, x):
    """Penalised composite link model (Eilers 2007): log-density P-spline, third differences, REML."""
    width, cells = edges[-1] - edges[0], np.linspace(0, 1, 241)
    unit = (edges - edges[0]) / width
    overlap = (np.minimum(unit[1:, None], cells[1:]) - np.maximum(unit[:-1, None], cells[:-1])).clip(0)
    basis = _cubic_basis((cells[:-1] + cells[1:]) / 2, 40)

    def terms(a):
        rate = np.exp(basis @ a)
        mean, slope = overlap @ rate + 1e-300, (overlap * rate) @ basis
        return mean.sum() - counts @ np.log(mean), slope.T @ (1 - counts / mean), slope.T @ (slope / mean[:, None])

    a = _log_spline_by_reml(terms, np.full(43, np.log(counts.sum())), 3, 10 ** np.arange(6.8, -2.1, -0.4))
    density = np.exp(_cubic_basis((x - edges[0]) / width, 40) @ a)
    return density / density.mean() / width


def pchip_of_cdf(counts, edges, x):
    return PchipInterpolator(edges, np.r_[0, counts.cumsum()] / counts.sum())(x, 1)


def log_whittle(series, f):
    """Penalised Whittle likelihood on the log scale, 20% cosine taper, REML."""
    taper = signal.get_window(("tukey", 0.2), len(series))
    inflation = len(series) * np.sum(taper**4) / np.sum(taper**2) ** 2
    power = signal.periodogram(series, window=taper)[1][1:-1]
    power = power + 1e-8 * power.mean()
    basis = _cubic_basis(2 * f, min(len(series) // 4, 128))
    basis = basis @ linalg.block_diag(
        np.eye(2)[[1, 0, 1]], np.eye(basis.shape[1] - 6), np.eye(2)[[0, 1, 0]]
    )  # flat ends
    information = basis.T @ basis / inflation

    def terms(a):
        level = basis @ a
        ratio = power * np.exp(-level)
        return np.sum(level + ratio) / inflation, basis.T @ (1 - ratio) / inflation, information

    start = np.full(basis.shape[1], np.log(power.mean()))
    return np.exp(basis @ _log_spline_by_reml(terms, start, 2, 10 ** np.arange(8, -2.1, -0.5)))


def default_welch(series, f):
    return np.interp(f, *signal.welch(series, nfft=len(series)))
