"""Sensitivities of European options, at the surface's implied vol."""

from dataclasses import dataclass, fields

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.market.contracts import intrinsic_value
from volstream.numerics.black import ROOT_TWO_PI
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.shape import Shape


@dataclass(frozen=True, slots=True, eq=False)
class Greeks:
    """Arrays in the shape of the strikes. `greeks["delta"]` and `dict(greeks)` work too."""

    delta: FloatArray  # per unit of spot, each strike keeping its vol
    gamma: FloatArray
    vega: FloatArray  # per unit of vol, which is 100 vol points
    theta: FloatArray  # per year that passes, with spot, vol and rates unchanged
    rho: FloatArray  # per unit of interest rate
    smile_delta: FloatArray  # per unit of spot, the smile moving with the forward

    def keys(self) -> list[str]:
        return [each.name for each in fields(self)]

    def __getitem__(self, name: str) -> FloatArray:
        return getattr(self, name)


def european_greeks(
    shape: Shape,
    years: float,
    spot: float | None,
    forward: float,
    discount: float,
    strikes: FloatArray,
    calls: BoolArray,
) -> Greeks:
    """With no `spot`, the underlying is the expiry's own future."""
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
    drift = np.log(forward / underlying) * exposure + np.log(discount) * value
    return Greeks(
        delta=exposure / underlying,
        gamma=discount * forward * density / (deviation * underlying**2),
        vega=discount * forward * density * np.sqrt(years),
        theta=-(0.5 * discount * forward * density * deviation + drift) / years,
        rho=years * ((exposure if spot else 0) - value),
        smile_delta=(value - discount * strikes * strike_slope) / underlying,
    )
