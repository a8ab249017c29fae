"""Any European payoff under the Hermite density: by Gauss-Hermite quadrature, or by either of Mazzoni's two
Monte Carlo schemes. A payoff maps prices of the underlying at expiry to amounts. Values are undiscounted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_hermitenorm

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.contracts import is_call
from volstream.models.hermite.shape import Hermite
from volstream.numerics.arguments import one_positive

Payoff = Callable[[FloatArray], FloatArray]
MOST_POINTS, MOST_DRAWS = 100_000, 10_000_000
_IMPORTANCE_DEVIATION = 2.0
_BATCH = 50_000


@dataclass(frozen=True, slots=True)
class Estimate:
    value: float
    standard_error: float


def capped(strike: float, cap: float, right: str) -> Payoff:
    """A call that gains no more above `cap`, or a put that gains no more below it."""
    sign = 1.0 if is_call(right) else -1.0
    strike, cap = one_positive(strike, "strike"), one_positive(cap, "cap")
    most = sign * (cap - strike)
    if most <= 0:
        raise InputError(
            f"a call's cap must be above its strike, and a put's below: not {cap:g} for {strike:g}"
        )
    return lambda prices: np.clip(sign * (prices - strike), 0, most)


def quadrature_price(
    model: Hermite, payoff: Payoff, forward: float, years: float, points: int = 1000
) -> float:
    """A kink in the payoff makes the error fall only as 1 / `points`. `Hermite.price` has no such error."""
    prices, masses = _atoms(model, forward, years, points)
    return float(masses @ payoff(prices))


def multinomial_price(
    model: Hermite,
    payoff: Payoff,
    forward: float,
    years: float,
    draws: int = 100_000,
    points: int = 1000,
    seed: int = 0,
) -> Estimate:
    """Draws among the quadrature's points, and so shares its error. A negative mass keeps its sign."""
    prices, masses = _atoms(model, forward, years, points)
    total = np.abs(masses).sum()
    drawn = np.random.default_rng(seed).choice(
        points, _within(draws, "draws", MOST_DRAWS), p=np.abs(masses) / total
    )
    return _estimate((total * np.sign(masses) * payoff(prices))[drawn])


def importance_price(
    model: Hermite, payoff: Payoff, forward: float, years: float, draws: int = 100_000, seed: int = 0
) -> Estimate:
    """Draws z from a wider normal, and weights each draw by the ratio of the densities."""
    normals = np.random.default_rng(seed).standard_normal(_within(draws, "draws", MOST_DRAWS))
    samples = []
    for batch in np.split(normals, range(_BATCH, draws, _BATCH)):
        prices, density = _prices_and_density(model, forward, years, _IMPORTANCE_DEVIATION * batch)
        samples.append(
            payoff(prices) * density * _IMPORTANCE_DEVIATION * np.sqrt(2 * np.pi) * np.exp(0.5 * batch**2)
        )
    return _estimate(np.concatenate(samples))


def _atoms(model: Hermite, forward: float, years: float, points: int) -> tuple[FloatArray, FloatArray]:
    z, weights = roots_hermitenorm(_within(points, "points", MOST_POINTS))
    z = np.clip(z, -37, 37)  # further out the weights are zero, and the factor below would overflow
    prices, density = _prices_and_density(model, forward, years, z)
    return prices, weights * np.exp(0.5 * z * z) * density


def _prices_and_density(
    model: Hermite, forward: float, years: float, z: FloatArray
) -> tuple[FloatArray, FloatArray]:
    forward, years = one_positive(forward, "forward"), one_positive(years, "years")
    _, mass, mean = model.pricing_law(years)
    density = model.density_of_z(years, z)
    if model.repaired:
        density = np.maximum(density, 0)
    return forward / mean * model.moneyness_of(years, z), density / mass


def _estimate(samples: FloatArray) -> Estimate:
    return Estimate(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))))


def _within(number: int, name: str, most: int) -> int:
    if not isinstance(number, int | np.integer) or not 2 <= number <= most:
        raise InputError(f"{name} must be a whole number from 2 to {most:,}, not {number!r}")
    return number
