"""Vanillas priced by other engines, and their errors in vol points against the surface."""

from datetime import UTC

import numpy as np
import QuantLib as ql

import volstream

DELTAS = np.array([-0.1, -0.25, -0.4, 0.4, 0.25, 0.1])


def vol_errors(surface, expiry, price):
    """`price` takes strikes and whether each is a call, and gives present values."""
    strikes, calls = surface.strike_at_delta(expiry, DELTAS), DELTAS > 0
    market = surface.forward(expiry), strikes, surface.years(expiry), calls, surface.discount(expiry)
    return 100 * (
        volstream.implied_vol(price(strikes, calls), *market) - surface.implied_vol(expiry, strikes)
    )


def path_errors(surface, expiries, paths, seed=1):
    spots = volstream.simulate_paths(surface, expiries, paths, seed)

    def errors(expiry, ends):
        def price(strikes, calls):
            payoffs = (
                np.maximum((ends - k) * (1 if c else -1), 0) for k, c in zip(strikes, calls, strict=True)
            )
            return surface.discount(expiry) * np.array([each.mean() for each in payoffs])

        return vol_errors(surface, expiry, price)

    return np.array([errors(*each) for each in zip(expiries, spots.T, strict=True)])


def finite_differences(process, days):
    steps = days * -(-200 // days)
    return ql.FdBlackScholesVanillaEngine(process, steps, 400, 0, ql.FdmSchemeDesc.Douglas(), True)


def monte_carlo(process, days):
    return ql.MCEuropeanEngine(process, "ld", 8 * days, brownianBridge=True, requiredSamples=8191, seed=1)


def quantlib_price(market, day, strike, is_call, engine):
    ql.Settings.instance().evaluationDate = market.date
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(ql.Date(day.day, day.month, day.year)))
    option.setPricingEngine(engine)
    return option.NPV()


def quantlib_errors(surface, market, expiries, make_engine=finite_differences):
    def errors(expiry):
        day = expiry.astimezone(UTC).date()
        engine = make_engine(market.local_process, (day - market.date.to_date()).days)

        def price(strikes, calls):
            return [quantlib_price(market, day, *each, engine) for each in zip(strikes, calls, strict=True)]

        return vol_errors(surface, expiry, price)

    return np.array([errors(each) for each in expiries])
