"""Where the held-out misses on NIFTY are, and how many of them any smooth curve could avoid."""

from dataclasses import replace

import numpy as np
import polars as pl

import volstream
from tests.support.real import NIFTY_DAYS, nifty_day
from volstream.calibration.held_out import every_fifth_strike, inside_spread
from volstream.calibration.prepare import quote_vols
from volstream.numerics.black import ROOT_TWO_PI, black_vega

TITLE = "Held-out misses in a tight market"
METHOD = """The NIFTY chains of the first table, by the spread of the hidden quote in ticks of 0.05. The
smoother shows what prediction alone can do. It is a Gaussian process through each expiry's log implied
vols, free to hold arbitrage. It is favoured twice: its constants were chosen for the held-out share of
these chains, and its forwards come from all the quotes. On an expiry of fewer than eight quotes it takes
the result of `lvg`."""

_TICK, _FEWEST_QUOTES = 0.05, 8
_CLASSES = {"up to 2 ticks": 2, "3 to 12": 12, "13 to 40": 40, "over 40": np.inf}


def _covariance(distances):
    gaps = np.abs(distances[:, None] - distances)
    scaled = np.sqrt(5) * gaps / 2
    matern = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    return 1 + 0.1 * np.outer(distances, distances) + 0.09 * matern + 1e-6 * np.exp(-50 * gaps**2)


def _smooth(covariance, values, noise, seen):
    """The posterior mean, with Student's t errors of 24 degrees of freedom."""
    level, variances = values[seen].mean(), noise[seen]
    for _ in range(3):
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)] + np.diag(variances), values[seen] - level)
        variances = (24 * noise[seen] + (variances * weights) ** 2) / 25
    return level + covariance[:, seen] @ weights


def _smoother_inside(fit, expiry, rows, vols, fifths):
    """For the quotes of one expiry: inside when seen, and inside when hidden."""
    quotes, curve = fit.snapshot.chain.quotes, fit.snapshot.curve
    years, forward = curve.years[expiry], curve.forwards[expiry]
    (low, mid, high), moneyness = np.log(vols[:, rows]), quotes.strike[rows] / forward
    deviations = vols[1, rows] * np.sqrt(years)
    per_log_vol = forward * curve.discounts[expiry] * deviations * black_vega(moneyness, deviations)
    bid, ask = quotes.bid[rows], quotes.ask[rows]
    noise = (((ask - bid) / 8) ** 2 + (5e-4 * (bid + ask)) ** 2 + (_TICK / 4) ** 2) / per_log_vol**2 + 4e-6
    width = ROOT_TWO_PI * fit.surface.shape.time_value(years, np.ones(1))
    covariance = _covariance(np.arcsinh(np.log(moneyness) / (1.5 * width)))
    fitted, predicted = _smooth(covariance, mid, noise, fifths >= 0), np.empty(len(rows))
    for fifth in range(5):
        predicted[fifths == fifth] = _smooth(covariance, mid, noise, fifths != fifth)[fifths == fifth]
    return [(low <= each) & (each <= high) for each in (fitted, predicted)]


def _outcomes(chain):
    fit, quotes = volstream.fit(chain), chain.quotes
    scored, inside = inside_spread(fit.surface, chain)
    held_out, fifths = np.zeros(len(quotes), bool), np.zeros(len(quotes), int)
    for fifth in range(5):
        hidden = every_fifth_strike(chain, fifth)
        blind = volstream.fit(replace(chain, quotes=quotes.take(~hidden))).surface
        their_scored, their_inside = inside_spread(blind, chain)
        scored &= their_scored | ~hidden  # a strike beside the forward may change sides
        held_out[hidden], fifths[hidden] = their_inside[hidden], fifth
    smoother, vols = np.array([inside, held_out]), quote_vols(fit.snapshot)
    for expiry, micros in enumerate(fit.snapshot.expiries):
        rows = np.flatnonzero(scored & (quotes.expiry == micros) & np.isfinite(vols).all(axis=0))
        if len(rows) >= _FEWEST_QUOTES:
            smoother[:, rows] = _smoother_inside(fit, expiry, rows, vols, fifths[rows])
    return pl.DataFrame(
        {
            "ticks": ((quotes.ask - quotes.bid) / _TICK).round(),
            "lvg inside": inside,
            "lvg held out": held_out,
            "smoother inside": smoother[0],
            "smoother held out": smoother[1],
        }
    ).filter(scored)


def run():
    table = pl.concat(_outcomes(chain) for day in NIFTY_DAYS for chain in nifty_day(day))
    classes = np.searchsorted(list(_CLASSES.values()), table["ticks"])
    parts = {name: table.filter(classes == number) for number, name in enumerate(_CLASSES)}
    for name, part in (parts | {"all": table}).items():
        shares = {column: f"{part[column].mean():.1%}" for column in table.columns[1:]}
        yield {"spread": name, "share of quotes": f"{len(part) / len(table):.0%}"} | shares
