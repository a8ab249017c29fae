"""One example of each Levy model, independent ways to price them, and measures of their fits."""

import numpy as np
from scipy.special import gammaincc, gammaln

import volstream
from tests.support.chains import black_call, make_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.levy.jump_rates import JUMPS, log_rates
from volstream.calibration.problem import Guidance
from volstream.calibration.quote_loss import QuoteLoss

HOUR, DAY = 1 / 8760, 1 / 365
PARAMETERS = {
    "bs": {"sigma": 0.2},
    "vg": {"sigma": 0.12, "nu": 0.2, "theta": -0.14},
    "cgmy": {"C": 0.5, "G": 6.0, "M": 15.0, "Y": 0.6},
    "vgsa": {"sigma": 0.16, "nu": 0.05, "theta": -0.3, "kappa": 3.0, "eta": 1.6, "lambda": 3.0},
    "vg-markov": {
        "sigma0": 0.12,
        "nu0": 0.03,
        "theta0": -0.15,
        "sigma1": 0.3,
        "nu1": 0.08,
        "theta1": -0.5,
        "lambda01": 1.5,
        "lambda10": 4.0,
        "p": 0.85,
    },
    "bg": {"bp": 0.03, "cp": 12.0, "bn": 0.08, "cn": 4.0},
    "bg-sato": {"bp": 0.05, "cp": 4.0, "bn": 0.16, "cn": 1.2, "gamma": 0.55},
    "bg-forward": {
        "breaks": [16 / 365, 120 / 365],
        "bp": [0.01, 0.02, 0.04],
        "cp": [80, 25, 8],
        "bn": [0.03, 0.08, 0.15],
        "cn": [20, 4, 1.5],
    },
}
MODELS = tuple(PARAMETERS)


def example(name):
    return volstream.model(name, **PARAMETERS[name])


def vg_calls_by_mixture(sigma, nu, theta, years, strikes):
    """Black prices, averaged over the gamma clock by the trapezoid rule in its log. The forward is one."""
    shape, drift = years / nu, years * np.log1p(-nu * (theta + sigma**2 / 2)) / nu
    logs, step = np.linspace(-60, np.log(120 + 3 * shape), 8000, retstep=True)
    weights, clocks = step * np.exp(shape * logs - np.exp(logs) - gammaln(shape)), nu * np.exp(logs)[:, None]
    at_rest = np.maximum(np.exp(drift) - strikes, 0)
    forwards = np.exp(drift + (theta + sigma**2 / 2) * clocks)
    return at_rest + weights @ (black_call(forwards, strikes, clocks, sigma) - at_rest)


def bg_calls_by_mixture(bp, cp, bn, cn, years, strikes):
    """Given the falls, a call on the rises is two incomplete gamma functions. The forward is one."""
    up, down = cp * years, cn * years
    drift = up * np.log1p(-bp) + down * np.log1p(bn)

    def given(falls):
        needed = np.maximum(np.log(strikes) - drift + bn * falls, 0) / bp
        mean = np.exp(drift - bn * falls) * (1 - bp) ** -up
        return mean * gammaincc(up, needed * (1 - bp)) - strikes * gammaincc(up, needed)

    logs, step = np.linspace(-25, np.log(60 + 3 * down), 20_000, retstep=True)
    weights = step * np.exp(down * logs - np.exp(logs) - gammaln(down))
    return given(0.0) + weights @ (given(np.exp(logs)[:, None]) - given(0.0))


def calls_by_quadrature(model, years, strikes):
    """Lewis's straight-line integral by brute force. Its faded tail needs strikes off the drift."""
    edges = np.concatenate([[0], np.geomspace(0.1, 20, 12), np.arange(40, 1e5, 20)])
    points, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    u, weights = (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()
    terms = (
        weights * np.exp(-((u / 7e4) ** 8)) * model.characteristic_function(u - 0.5j, years) / (u * u + 0.25)
    )
    return 1 - np.sqrt(strikes) / np.pi * (np.exp(-1j * np.outer(np.log(strikes), u)) @ terms).real


def own_chain(model, **settings):
    """Quotes around a model's own prices."""
    return make_chain(lambda forward, strikes, years: model.price(forward, strikes, years, "C"), **settings)


def movement(fits, power=0):
    """The total variation of the Levy measure from fit to fit, with jumps weighted by size^power."""
    rates = np.exp([log_rates(fit.surface.shape).jumps for fit in fits])
    return (np.abs(np.diff(rates, axis=0)) * np.resize(JUMPS, rates.shape[-1]) ** power).sum()


def weighted_error(fit):
    """The root mean square of what the fit minimises, on all quotes."""
    targets = fit.targets
    values = fit.surface.shape.time_values(targets.years, targets.starts, targets.moneyness)
    return np.sqrt(np.mean(QuoteLoss.of(targets).residuals(values) ** 2))


def apart_and_chained(name, snapshots):
    """Independent fits, and fits that each have the one before as prior. Both begin with the same one.

    The prior is not moved with the spot, so that all movement is what the entropy failed to hold back.
    """
    apart = [fit_snapshot(snapshot, name) for snapshot in snapshots]
    chained = apart[:1]
    for snapshot in snapshots[1:]:
        chained.append(fit_snapshot(snapshot, name, chained[-1], guidance=Guidance(ssr=0.0)))
    return apart, chained


def error_ratios(chained, apart):
    """Weighted error, price RMSE and average percentage error, summed over the refits."""

    def errors(fits):
        return np.sum(
            [(weighted_error(f), f.report.price_rmse, f.report.average_percentage_error) for f in fits[1:]],
            axis=0,
        )

    return errors(chained) / errors(apart)
