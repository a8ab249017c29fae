"""Sensitivities of options, at the surface's implied vol."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.market.contracts import intrinsic_value
from volstream.numerics.black import ROOT_TWO_PI, black_time_values
from volstream.numerics.early_exercise.premium import Markets, early_exercise_premiums
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.exercise import risky_spots, usable_deviations
from volstream.surface.shape import Shape
from volstream.surface.stickiness import held_share, skew_at


@dataclass(frozen=True, slots=True, eq=False)
class Greeks:
    """Arrays in the shape of the strikes. `greeks["delta"]` and `dict(greeks)` work too."""

    delta: FloatArray  # per unit of spot, each strike keeping its vol
    gamma: FloatArray
    vega: FloatArray  # per unit of vol, which is 100 vol points
    theta: FloatArray  # per year that passes, with spot, vol and rates unchanged
    rho: FloatArray  # per unit of interest rate
    smile_delta: FloatArray  # per unit of spot, the smile moving with the forward
    # The change in value by the next close, on the market's clock and with the spot unchanged
    theta_to_close: FloatArray = field(default_factory=lambda: np.empty(0))
    vanna: FloatArray = field(default_factory=lambda: np.empty(0))  # delta's change per unit of vol
    volga: FloatArray = field(default_factory=lambda: np.empty(0))  # vega's change per unit of vol
    # Per unit of spot, the smile moving by the surface's skew-stickiness ratio
    min_variance_delta: FloatArray = field(default_factory=lambda: np.empty(0))

    def keys(self) -> list[str]:
        return [each.name for each in fields(self)]

    def __getitem__(self, name: str) -> FloatArray:
        return getattr(self, name)


def with_min_variance_delta(greeks: Greeks, shape: Shape, years: float, spot: float, ssr: float) -> Greeks:
    """The slope of the value under `Surface.advance`. `spot` is that to which the other deltas refer."""
    held = held_share(ssr)
    vol_slope = (ssr - held) * skew_at(shape, years) / (spot * math.sqrt(years))
    delta = held * greeks.delta + (1 - held) * greeks.smile_delta + vol_slope * greeks.vega
    return replace(greeks, min_variance_delta=delta)


class NextClose(NamedTuple):
    """One expiry, as it will stand then."""

    years: float  # from now
    variance_left: float  # as a share of today's, which every strike is taken to keep
    forward: float
    discount: float


def european_greeks(
    shape: Shape,
    years: float,
    spot: float | None,
    forward: float,
    discount: float,
    strikes: FloatArray,
    calls: BoolArray,
    owed: float,
    close: NextClose,
) -> Greeks:
    """`spot` is net of the dividends `owed` before expiry. With none, the underlying is a future."""
    from scipy.special import ndtr  # slow to import, and most commands never need it

    moneyness = strikes.ravel() / forward
    time_value = shape.time_value(years, moneyness)
    # Where the time value underflows, any small deviation gives the payoff's Greeks.
    deviation = np.nan_to_num(implied_deviations(time_value, moneyness), nan=1e-12).reshape(strikes.shape)
    value = discount * (
        forward * time_value.reshape(strikes.shape) + intrinsic_value(forward, strikes, calls)
    )
    d1 = np.log(forward / strikes) / deviation + 0.5 * deviation
    density = np.exp(-0.5 * d1**2) / ROOT_TWO_PI
    exposure = discount * forward * np.where(calls, ndtr(d1), -ndtr(-d1))
    strike_slope = shape.strike_slopes(years, moneyness)[0].reshape(strikes.shape) + ~calls
    underlying = spot or forward
    drift = np.log(forward / underlying) * exposure + np.log(discount) * (
        value - exposure * owed / underlying
    )
    left = np.maximum(deviation.ravel() * math.sqrt(close.variance_left), 1e-12)
    then = close.forward * black_time_values(strikes.ravel() / close.forward, left).reshape(strikes.shape)
    vega, d2 = discount * forward * density * np.sqrt(years), d1 - deviation
    return Greeks(
        delta=exposure / underlying,
        gamma=discount * forward * density / (deviation * underlying**2),
        vega=vega,
        vanna=-vega * d2 / (deviation * underlying),
        volga=vega * d1 * d2 * np.sqrt(years) / deviation,
        theta=-(0.5 * discount * forward * density * deviation + drift) / years,
        rho=years * ((exposure if spot else 0) - value),
        smile_delta=(value - discount * strikes * strike_slope) / underlying,
        theta_to_close=close.discount * (then + intrinsic_value(close.forward, strikes, calls)) - value,
    )


def american_greeks(
    shape: Shape,
    market: Markets,
    forward: float,
    strikes: FloatArray,
    calls: BoolArray,
    on_future: bool,
    close: NextClose,
) -> Greeks:
    """The European Greeks, and differences of the early-exercise premium. `market` is of one expiry."""
    years, risky = float(market.years[0]), float(risky_spots(market)[0])
    discount, owed = math.exp(-market.rates[0] * years), float(market.spots[0]) - risky
    european = european_greeks(
        shape, years, None if on_future else risky, forward, discount, strikes, calls, owed, close
    )
    moneyness, starts = strikes.ravel() / forward, np.array([0, strikes.size])
    deviations = usable_deviations(implied_deviations(shape.time_value(years, moneyness), moneyness))
    # An ex-date must stay ahead while time passes.
    moment = 0.02 * min(years, 25 * market.dividend_years.min(initial=np.inf))

    def premium(spot: float = 0.0, vol: float = 0.0, rate: float = 0.0, passed: float = 0.0) -> FloatArray:
        """After relative moves of spot and vol, a move of the rate, and some years passing."""
        moved = market._replace(
            years=market.years - passed,
            spots=market.spots + risky * spot,
            rates=market.rates + rate,
            borrows=market.borrows + rate * on_future,
            dividend_years=market.dividend_years - passed,
        )
        spread = deviations * (1 + vol) * np.sqrt(1 - passed / years)
        premiums = early_exercise_premiums(moved, starts, strikes.ravel(), spread, calls.ravel())
        return premiums.reshape(strikes.shape)

    def premium_at_close() -> FloatArray:
        if close.years >= years:
            return np.zeros(strikes.shape)
        ahead = market.dividend_years > close.years
        later = market._replace(
            years=market.years - close.years,
            spots=market.spots - market.dividends[:, ~ahead].sum(),
            dividend_years=market.dividend_years[ahead] - close.years,
            dividends=np.ascontiguousarray(market.dividends[:, ahead]),
        )
        if not on_future:  # borrow accrues by settlement days, so what is left of it follows from the forward
            later = later._replace(
                borrows=later.rates + np.log(risky_spots(later) / close.forward) / later.years
            )
        spread = usable_deviations(deviations * math.sqrt(close.variance_left))
        return early_exercise_premiums(later, starts, strikes.ravel(), spread, calls.ravel()).reshape(
            strikes.shape
        )

    # Wide enough to span the pricer's nodes.
    step = min(0.4 * float(shape.time_value(years, np.ones(1))[0]), 0.05) + 1e-6
    down, level, up = premium(spot=-step), premium(), premium(spot=step)
    delta = european.delta + (up - down) / (2 * step * risky)
    vols = deviations.reshape(strikes.shape) / np.sqrt(years)
    lower, higher = premium(vol=-0.05), premium(vol=0.05)
    vega = european.vega + (higher - lower) / (0.1 * vols)
    # Along the diagonal, the second difference holds both curvatures and twice the cross term.
    diagonal = premium(step, 0.05) + premium(-step, -0.05) - (up + down + higher + lower - 2 * level)
    skew = np.divide(
        european.smile_delta - european.delta,
        european.vega,
        out=np.zeros(strikes.shape),
        where=european.vega > 0,
    )
    return Greeks(
        delta=delta,
        gamma=np.maximum(european.gamma + (up - 2 * level + down) / (step * risky) ** 2, 0),
        vega=vega,
        theta=european.theta + (premium(passed=moment) - premium(passed=-moment)) / (2 * moment),
        rho=european.rho + (premium(rate=0.002) - premium(rate=-0.002)) / 0.004,
        smile_delta=delta + skew * vega,
        vanna=european.vanna + diagonal / (0.1 * vols * step * risky),
        volga=european.volga + (higher - 2 * level + lower) / (0.05 * vols) ** 2,
        theta_to_close=european.theta_to_close + premium_at_close() - level,
    )
