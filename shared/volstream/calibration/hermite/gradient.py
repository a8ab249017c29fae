"""Hermite prices with their analytic derivatives in sigma, gamma, a and b.

Mazzoni takes the derivative in each coefficient from the exponential of the block matrix [[X, A], [0, X]].
Such matrices multiply as (value, derivative) pairs do, so all of them are carried as one stack, and one
ladder of squarings serves every maturity.
"""

import numpy as np

from volstream.arrays import FloatArray
from volstream.models.hermite.basis import normal_coefficients, operators, table
from volstream.models.hermite.shape import Hermite, clock, clock_slope

_TAYLOR_TERMS, _TAYLOR_REACH = 10, 0.125


def coefficient_slopes(model: Hermite, years: FloatArray) -> FloatArray:
    """By maturity: the coefficients, and then their derivatives in gamma, each of a, and each of b."""
    generator = np.concatenate([model.generator[None], operators(len(model.a), len(model.b), model.terms)])
    times = clock(model.gamma, years)
    levels = int(np.log2(max(times.max() * np.abs(model.generator).sum(axis=0).max() / _TAYLOR_REACH, 1))) + 1
    step = times.max() / 2**levels
    whole, rest = np.divmod(times, step)
    columns = _exponential(generator, rest, np.outer(normal_coefficients(model.terms), np.ones(len(years))))
    rung = _exponential(generator, step, np.eye(model.terms))
    for level in range(levels + 1):
        columns = np.where((whole // 2.0**level) % 2 == 1, _product(rung, columns), columns)
        rung = _product(rung, rung) if level < levels else rung
    by_gamma = model.generator @ columns[0] * clock_slope(model.gamma, years)
    return np.insert(columns, 1, by_gamma, axis=0).transpose(2, 0, 1)


def density_slopes(model: Hermite, years: float, coefficients: FloatArray) -> FloatArray:
    """On the basis' grid: q, and then its derivatives in sigma at a fixed price, gamma, a and b."""
    z, functions = table(model.terms)
    densities = coefficients @ functions
    by_z = np.gradient(densities[0], z[1] - z[0])
    by_sigma = (by_z * (model.deviation(years) - z) - densities[0]) / model.sigma
    return np.insert(densities, 1, by_sigma, axis=0)


def time_value_slopes(
    model: Hermite, years: float, densities: FloatArray, moneyness: FloatArray
) -> FloatArray:
    """Repaired time values and then their derivatives, from rows of `density_slopes`."""
    law = model.law(years, densities * (densities[0] > 0))
    mean, moment = law.moment[0] / law.mass[0], law.moment[0]
    prices, slopes, _ = law.options(mean * moneyness, moneyness < 1) / moment
    by_mean = (law.moment[1:] - mean * law.mass[1:]) / law.mass[0]
    prices[1:] += np.outer(by_mean, moneyness * slopes[0]) - np.outer(law.moment[1:] / moment, prices[0])
    return prices


def _product(left: FloatArray, right: FloatArray) -> FloatArray:
    product = left[0] @ right
    product[1:] += left[1:] @ right[0]
    return product


def _exponential(generator: FloatArray, times: FloatArray | float, start: FloatArray) -> FloatArray:
    """exp(time * generator) applied to each column of `start`, for short times."""
    term = np.zeros((len(generator), *start.shape))
    term[0] = start
    total = term.copy()
    for power in range(1, _TAYLOR_TERMS + 1):
        term = _product(generator, term) * (times / power)
        total += term
    return total
