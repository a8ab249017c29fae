"""Other libraries' smiles and surfaces, wrapped so that they are scored exactly as ours are.

Each works in forward units, so it has our forwards and discounts, and gets our screened quotes' mid vols.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
import QuantLib as ql

from benchmarks.peers import AndreasenHuge
from volstream.calibration.compare import vol_rmse
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.held_out import every_fifth_strike, inside_spread
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.score import score, value_rows
from volstream.calibration.targets import targets_of
from volstream.numerics.black import black_time_values
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.arbitrage import find_arbitrage
from volstream.surface.shape import Shape


class Rival(Shape):
    """`values(years, moneyness)` gives time values. Only quoted expiries and strikes are audited."""

    def __init__(self, values, targets):
        self._values, self._targets = values, targets.select(targets.bid > 0)

    def time_value(self, years, moneyness):
        return self._values(years, moneyness)

    def audit_table(self, years):
        moneyness = np.quantile(self._targets.moneyness, np.linspace(0.01, 0.99, 161))
        moneyness = np.unique(moneyness.round(6))
        return moneyness, np.array([self.time_value(each, moneyness) for each in self._targets.years])

    def to_parameters(self):
        raise TypeError("another library's fit cannot be stored")

    @classmethod
    def from_parameters(cls, parameters):
        raise TypeError("another library's fit cannot be stored")


def smiles(targets, fewest):
    """Years, moneyness and mid deviations of each expiry that has enough two-sided quotes."""
    deviations = implied_deviations(targets.mid, targets.moneyness)
    for expiry, years in enumerate(targets.years):
        own = targets.quotes_of(expiry)
        usable = (targets.bid[own] > 0) & (deviations[own] > 0)
        if usable.sum() >= fewest:
            yield years, targets.moneyness[own][usable], deviations[own][usable]


def quantlib_svi(targets):
    """Vega-weighted, started on each expiry's own scale. One of under five quotes takes its neighbour's."""
    today, fitted = ql.Settings.instance().evaluationDate, {}
    for years, moneyness, deviations in smiles(targets, 5):
        days = max(round(365 * years), 1)
        vols, width = deviations / np.sqrt(days / 365), float(np.interp(1, moneyness, deviations))
        start = (0.5 * width**2, 0.4 * width, width, -0.5, 0.0)  # a, b, sigma, rho, m
        quotes = (moneyness.tolist(), False, width / np.sqrt(days / 365), vols.tolist())
        section = ql.SviInterpolatedSmileSection(today + days, 1.0, *quotes, *start, *[False] * 5, True)
        fitted[years] = section.a(), section.b(), section.sigma(), section.rho(), section.m()

    def values(years, moneyness):
        own = min(fitted, key=lambda each: abs(each - years))
        a, b, sigma, rho, m = fitted[own]
        variance = a + b * (rho * (np.log(moneyness) - m) + np.hypot(np.log(moneyness) - m, sigma))
        return black_time_values(moneyness, np.sqrt(np.maximum(variance, 0) * years / own))

    return Rival(values, targets)


def quantflow_essvi(targets):
    """With its default weights, which fall away from the money."""
    from quantflow.options.ssvi import SSVI

    surface = SSVI.fit_surface(
        [(np.log(x), each / np.sqrt(years), years) for years, x, each in smiles(targets, 3)]
    )
    return Rival(
        lambda years, x: black_time_values(x, np.sqrt(surface.total_variance(np.log(x), years))), targets
    )


class SteppedAndreasenHuge(AndreasenHuge):
    """Local vol constant between strikes, fitted to calls and puts. The default often fails to converge."""

    SETTINGS = (
        ql.AndreasenHugeVolatilityInterpl.PiecewiseConstant,
        ql.AndreasenHugeVolatilityInterpl.CallPut,
    )


def andreasen_huge(targets, kind=AndreasenHuge):
    """QuantLib counts in days, so an expiry that shares one moves on a day, at the same total variance."""
    order = np.arange(len(targets.years))
    days = np.maximum.accumulate(np.maximum(np.round(365 * targets.years), 1) - order) + order
    surface = kind(replace(targets, years=days / 365)).calibrate()
    lowest, highest = surface.minStrike(), surface.maxStrike()

    def values(years, moneyness):
        maturity = float(np.interp(years, targets.years, days / 365))
        rights = [(x, ql.Option.Call if x >= 1 else ql.Option.Put) for x in moneyness.clip(lowest, highest)]
        return np.array([surface.optionPrice(maturity, *each) for each in rights])

    return Rival(values, targets)


@dataclass(frozen=True)
class Quality:
    inside: float
    price_rmse: float
    vol_rmse: float
    arbitrage: float
    seconds: float  # of the calibration alone


def quality(calibrate, chain):
    """`calibrate` takes targets and gives a shape."""
    snapshot = take_snapshot(chain)
    surface, seconds = _surface(calibrate, snapshot)
    scored = score(value_rows(surface, snapshot).fair, snapshot)
    return Quality(
        inside=scored.inside.sum() / scored.quotes.sum(),
        price_rmse=np.sqrt(scored.squared_error / scored.quotes.sum()),
        vol_rmse=vol_rmse(surface.shape, targets_of(snapshot)),
        arbitrage=find_arbitrage(surface.shape, snapshot.curve.years).worst,
        seconds=seconds,
    )


def held_out(calibrate, chain):
    hidden = every_fifth_strike(chain)
    surface, _ = _surface(calibrate, take_snapshot(replace(chain, quotes=chain.quotes.take(~hidden))))
    scored, inside = inside_spread(surface, chain)
    return inside[scored & hidden].mean()


def _surface(calibrate, snapshot):
    targets, start = targets_of(snapshot), time.process_time()
    shape = calibrate(targets)
    seconds = time.process_time() - start
    return replace(fit_snapshot(snapshot, "ssvi").surface, shape=shape), seconds
