"""The Levy models: their default pricer, their fits, and what the entropy prior buys."""

from functools import partial

import numpy as np
import pyfeng
import QuantLib as ql

import volstream
from benchmarks.measure import Result, best_seconds, speed_up
from benchmarks.peers import FULL_SPX, andreasen_huge_seconds
from tests.support.levy import (
    DAY,
    HOUR,
    MODELS,
    PARAMETERS,
    apart_and_chained,
    calls_by_quadrature,
    error_ratios,
    example,
    movement,
    vg_calls_by_mixture,
)
from tests.support.real import NIFTY_DAYS, SPX_2026, SPX_BANK_RUN, nifty_day, real_chain
from volstream.calibration.prepare import take_snapshot

TITLE = "Levy models"
METHOD = (
    "Accuracy is the worst error, as a share of the forward, against a gamma mixture of Black prices (vg) "
    "or brute-force quadrature. For the speed of pricing, each of pyfeng's and QuantLib's variance gamma "
    "pricers gets the smallest size at which it is within 1e-6 of the forward, and the fastest is the "
    "baseline; ours runs at its default. Fits are of the SPX chain of 2026-08-10, from chain to checked "
    "report; a warm fit is of the next day's. Movement is the total variation of the Levy measure on the "
    "entropy's grid, summed over consecutive fits, with a prior over without; in brackets, the same with "
    "each jump weighted by its square. Error is the worst such ratio of the weighted error, the price RMSE "
    "and the average percentage error. NIFTY is every second snapshot of three days, and the worst day is "
    "shown."
)
_ACCURACY = 1e-6
_VG = PARAMETERS["vg"]
# QuantLib's FFT sizes its grid by the log of the last strike, and needs a forward far above one.
_INDEX = 5000.0


def _accuracy():
    strikes = np.array([0.5, 0.8, 0.97, 0.998, 1.002, 1.03, 1.2, 2.0])
    for years, label in ((HOUR, "1 hour"), (DAY, "1 day"), (0.25, "3 months"), (5.0, "5 years")):
        exact = {name: calls_by_quadrature(example(name), years, strikes) for name in MODELS}
        exact["vg"] = vg_calls_by_mixture(*_VG.values(), years, strikes)
        worst = max(
            np.abs(example(name).price(1, strikes, years, "C") - exact[name]).max() for name in MODELS
        )
        yield Result(
            f"Worst error of the eight models, {label}", f"{worst:.0e}", target="1e-06", met=worst < _ACCURACY
        )


def _pyfeng(kind, strikes, years, **sizes):
    model = kind(**_VG)  # a new one each time, as in a calibration: the FFT caches its result
    for name, size in sizes.items():
        setattr(model, name, size)
    return model.price(strikes, 1.0, years)


def _quantlib(strikes, days):
    """Its two engines, by name. The options are built once, outside the timing."""
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2024)
    zero = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.VarianceGammaProcess(ql.QuoteHandle(ql.SimpleQuote(_INDEX)), zero, zero, *_VG.values())
    exercise = ql.EuropeanExercise(today + days)
    options = [
        ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, _INDEX * strike), exercise)
        for strike in strikes
    ]

    def price(spacing=None):
        engine = ql.FFTVarianceGammaEngine(process, spacing) if spacing else ql.VarianceGammaEngine(process)
        for option in options:
            option.setPricingEngine(engine)
        if spacing:
            engine.precalculate(options)
        return np.array([option.NPV() for option in options]) / _INDEX

    return {
        "QuantLib integral": [price],
        "QuantLib FFT": [partial(price, each) for each in (4e-3, 1e-3, 2.5e-4)],
    }


def _peers(strikes, days):
    """Each peer at rising sizes."""
    run = partial(_pyfeng, strikes=strikes, years=days / 365)
    transforms = [(2**power, 2**power / per_unit) for power in range(8, 17) for per_unit in (16, 8, 4)]
    return {
        "pyfeng COS": [partial(run, pyfeng.VarGammaCos, n_cos=int(2 ** (half / 2))) for half in range(8, 29)],
        "pyfeng FFT": [partial(run, pyfeng.VarGammaFft, n_x=size, x_lim=limit) for size, limit in transforms],
        "pyfeng quadrature": [partial(run, pyfeng.VarGammaQuad, n_quad=2**power) for power in range(3, 8)],
        **_quantlib(strikes, days),
    }


def _is_accurate(action, exact):
    try:
        return np.abs(action() - exact).max() <= _ACCURACY
    except (ValueError, RuntimeError):  # a grid that does not reach the strikes, or an integral that gives up
        return False


def _pricing():
    for days in (7, 91, 365):
        years = days / 365
        strikes = np.exp(np.sqrt(years) * np.linspace(-0.45, 0.5, 200))
        exact, times = vg_calls_by_mixture(*_VG.values(), years, strikes), {}
        for name, actions in _peers(strikes, days).items():
            if action := next((each for each in actions if _is_accurate(each, exact)), None):
                times[name] = best_seconds(action, 10)

        def ours(strikes=strikes, years=years):
            return volstream.model("vg", **_VG).price(1.0, strikes, years, "C")

        assert _is_accurate(ours, exact)
        fastest = min(times, key=times.get)
        yield speed_up(
            f"200 strikes under vg, {days} days", best_seconds(ours, 10), times[fastest], fastest, 1
        )


def _fits():
    chain, next_day, peer = real_chain(FULL_SPX), real_chain(SPX_2026[1]), andreasen_huge_seconds()
    reports = {}
    for name in MODELS:
        fit, allowance = volstream.fit(chain, name), 5 if name == "bg-forward" else 1
        cold = best_seconds(partial(volstream.fit, chain, name), 1, warm_up=False)
        warm = best_seconds(partial(volstream.fit, next_day, name, fit), 2, warm_up=False)
        yield speed_up(f"{name}, cold fit", cold, peer, "Andreasen-Huge", 1 / allowance)
        yield speed_up(f"{name}, warm fit", warm, peer, "Andreasen-Huge", 10 / allowance)
        reports[name] = fit.report
    rivals = {"bg-forward": "bg-sato", "bg-sato": "bg", "vgsa": "vg", "vg-markov": "vg"}
    for name, report in reports.items():
        ours = (
            f"RMSE {report.price_rmse:.1f}, {report.average_percentage_error:.1f} % average error, "
            f"{100 * report.share_inside:.0f} % inside, {'no' if report.arbitrage_free else 'some'} arbitrage"
        )
        if name not in rivals:
            yield Result(f"{name} on SPX", ours)
            continue
        other = reports[rivals[name]].price_rmse
        ratio = report.price_rmse / other
        yield Result(
            f"{name} on SPX", ours, f"RMSE {other:.1f}, {rivals[name]}", f"{ratio:.2f}", "below 1", ratio < 1
        )


def _stability():
    markets = {
        "SPX bank run": [[take_snapshot(real_chain(name)) for name in SPX_BANK_RUN]],
        "NIFTY": [[take_snapshot(chain) for chain in nifty_day(day)[::2]] for day in NIFTY_DAYS],
    }
    for market, runs in markets.items():
        for name in MODELS[1:]:  # bs has no Levy measure
            ratios = [
                (
                    *(movement(chained, power) / movement(apart, power) for power in (0, 2)),
                    error_ratios(chained, apart).max(),
                )
                for apart, chained in (apart_and_chained(name, snapshots) for snapshots in runs)
            ]
            moved, weighted, error = np.max(ratios, axis=0)
            ours = f"movement {moved:.2f} ({weighted:.2f}), error {error:.3f}"
            yield Result(
                f"{name} with a prior, {market}",
                ours,
                "independent fits",
                "",
                "0.5, 1.1",
                moved <= 0.5 and error <= 1.1,
            )


def run():
    for part in (_accuracy, _pricing, _fits, _stability):
        yield from part()
