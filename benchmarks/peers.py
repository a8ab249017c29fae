"""QuantLib's Andreasen-Huge interpolation, the peer that fits are timed against."""

from functools import cache

import numpy as np
import QuantLib as ql

from benchmarks.measure import best_seconds
from tests.support.real import SPX_2026, real_chain
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.targets import targets_of
from volstream.numerics.implied_vol import implied_deviations

FULL_SPX = SPX_2026[0]
_TODAY = ql.Date(1, 1, 2024)


class AndreasenHuge:
    """Default settings, on evenly chosen mid vols. It is given our forwards, by working in forward units.

    QuantLib counts in days, so of two expiries on one day it gets the one with more quotes.
    """

    SETTINGS = ()

    def __init__(self, targets, strikes=20):
        days = np.maximum(np.round(targets.years * 365), 1).astype(int)
        chosen = {days[expiry]: expiry for expiry in np.argsort(np.diff(targets.starts))}
        ql.Settings.instance().evaluationDate = _TODAY
        self._quotes = ql.CalibrationSet()
        for day, expiry in sorted(chosen.items()):
            own = targets.quotes_of(expiry)
            two_sided = targets.bid[own] > 0
            moneyness, mids = targets.moneyness[own][two_sided], targets.mid[own][two_sided]
            vols = implied_deviations(mids, moneyness) / np.sqrt(day / 365)
            exercise = ql.EuropeanExercise(_TODAY + int(day))
            for quote in np.unique(np.linspace(0, len(vols) - 1, strikes).round().astype(int)):
                if vols[quote] > 0:
                    right = ql.Option.Call if moneyness[quote] >= 1 else ql.Option.Put
                    option = ql.VanillaOption(ql.PlainVanillaPayoff(right, moneyness[quote]), exercise)
                    self._quotes.push_back((option, ql.SimpleQuote(vols[quote])))

    def calibrate(self):
        zero = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, 0.0, ql.Actual365Fixed()))
        spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
        surface = ql.AndreasenHugeVolatilityInterpl(self._quotes, spot, zero, zero, *self.SETTINGS)
        surface.calibrationError()
        return surface


@cache
def andreasen_huge_seconds(name=FULL_SPX):
    """Processor time of the calibration alone, the better of two runs."""
    peer = AndreasenHuge(targets_of(take_snapshot(real_chain(name))))
    return best_seconds(peer.calibrate, 2, warm_up=False)
