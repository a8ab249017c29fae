"""American prices from QuantLib."""

import QuantLib as ql

_TODAY = ql.Date(1, 1, 2024)


def quantlib_american(spot, strike, is_call, days, vol, rate, dividend_yield=0.0, dividends=()):
    """`dividends` are (day, amount), in the escrowed model."""
    ql.Settings.instance().evaluationDate = _TODAY
    count = ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(
            ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, each, count))
            for each in (dividend_yield, rate)
        ),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), vol, count)),
    )
    paid = [(_TODAY + int(day), amount) for day, amount in dividends if day < days]
    if paid:
        schedule, grid = (
            ql.DividendVector(*zip(*paid, strict=True)),
            (max(300, int(days)), 300 if days < 400 else 900, 0, ql.FdmSchemeDesc.Douglas()),
        )
        escrowed = ql.FdBlackScholesVanillaEngine.Escrowed
        engine = ql.FdBlackScholesVanillaEngine(process, schedule, *grid, False, -ql.nullDouble(), escrowed)
    else:
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(_TODAY, _TODAY + int(days)))
    option.setPricingEngine(engine)
    return option.NPV()
