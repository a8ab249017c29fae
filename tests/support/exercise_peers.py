"""American prices by other methods than ours. Dividends are (years, amount), in the escrowed model."""

import numpy as np
import QuantLib as ql

_TODAY = ql.Date(1, 1, 1950)
_DAYS = 36_500  # QuantLib counts whole days, so every life is stretched to a century and the rates to match


class QuantLibOption:
    """By `QdFpAmericanEngine` in the named scheme, or by finite differences on a grid of times and nodes."""

    def __init__(self, spot, strike, years, is_call, rate, borrow=0.0, dividends=(), *, method="accurate"):
        ql.Settings.instance().evaluationDate = _TODAY
        count, self._stretch, self._vol = ql.Actual365Fixed(), years * 365 / _DAYS, ql.SimpleQuote(0.1)
        curves = (ql.FlatForward(_TODAY, each * self._stretch, count) for each in (borrow, rate))
        vols = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), ql.QuoteHandle(self._vol), count)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(vols),
        )
        paid = [(_TODAY + round(_DAYS * when / years), amount) for when, amount in dividends if when < years]
        if paid and (borrow or isinstance(method, str)):
            raise ValueError("QuantLib needs a grid for dividends, and discounts them at the borrow too")
        if isinstance(method, str):
            engine = ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, f"{method}Scheme")())
        else:
            schedule = ql.DividendVector([day for day, _ in paid], [amount for _, amount in paid])
            rest = (False, -ql.nullDouble(), ql.FdBlackScholesVanillaEngine.Escrowed)
            engine = ql.FdBlackScholesVanillaEngine(
                process, schedule, *method, 0, ql.FdmSchemeDesc.Douglas(), *rest
            )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
        self._option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + _DAYS))
        self._option.setPricingEngine(engine)
        self._root_stretch = self._stretch**0.5

    def price(self, vol):
        self._vol.setValue(vol * self._root_stretch)
        return self._option.NPV()


def finite_differences(spot, strike, years, vol, is_call, rate, dividends, times=300, nodes=600):
    """QuantLib's error is of first order in its time step, which two grids take out."""
    contract = (spot, strike, years, is_call, rate, 0.0, dividends)
    coarse, fine = (QuantLibOption(*contract, method=(each * times, nodes)).price(vol) for each in (1, 2))
    return 2 * fine - coarse


def tree_premiums(spot, strikes, years, vol, calls, rate, borrow, dividends, steps=2000):
    """American less European on a plain binomial tree, for what QuantLib lacks. Put ex-dates on its steps."""
    interval, signs = years / steps, np.where(calls, 1.0, -1.0)[:, None]
    paid = [(round(when / interval), amount) for when, amount in dividends]

    def escrow(step, first):
        return sum(amount * np.exp(-rate * interval * (at - step)) for at, amount in paid if at >= first)

    move, strikes = vol * np.sqrt(interval), np.asarray(strikes)[:, None]
    growth = np.exp((rate - borrow) * interval) / np.cosh(move)
    levels = (spot - escrow(0, 0)) * np.exp(move * np.arange(-steps, steps + 1))
    values = np.zeros((2, len(strikes), steps + 2))
    for step in range(steps, -1, -1):
        values = 0.5 * np.exp(-rate * interval) * (values[..., 1:] + values[..., :-1])
        risky = levels[steps - step : steps + step + 1 : 2] * growth**step
        owed = strikes - np.where(signs > 0, escrow(step, step), escrow(step, step + 1))
        np.maximum(values[0], signs * (risky - owed), out=values[0])
        if step == steps:
            values[1] = np.maximum(signs * (risky - strikes), 0)
    return values[0, :, 0] - values[1, :, 0]
