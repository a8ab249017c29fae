"""Measures of a fit that tests and benchmarks share. They use only what a surface publishes."""

from datetime import timedelta
from itertools import pairwise

import numpy as np

import volstream
from tests.support.chains import jittered, without
from volstream.calibration.held_out import held_out_share, inside_spread
from volstream.calibration.prepare import quote_vols
from volstream.market.clock import to_micros


def share_inside(surface, chain):
    scored, inside = inside_spread(volstream.Surface.from_json(surface.to_json()), chain)
    return inside[scored].mean()


def held_out_in_turn(chain):
    return np.mean([held_out_share(chain, first=first) for first in range(5)])


def liquid_share(fit, expiries=10):
    busiest = sorted(fit.report.expiries, key=lambda each: -each.quotes)[:expiries]
    return sum(each.quotes * each.share_inside for each in busiest) / sum(each.quotes for each in busiest)


def deviation(surface, expiry):
    return float(surface.implied_vol(expiry, surface.forward(expiry))) * np.sqrt(surface.years(expiry))


def dense_arbitrage(surface):
    """The worst butterfly, vertical and calendar, before, on, between and after the expiries."""
    ends = [surface.time, *surface.expiries, surface.expiries[-1] + timedelta(days=700)]
    times = [start + share * (end - start) for start, end in pairwise(ends) for share in (0.01, 0.5, 1)]
    moneyness = np.exp(0.003 * np.sinh(np.linspace(-8.2, 8, 1500)))
    calls = np.array(
        [
            surface.price(time, moneyness * surface.forward(time), "C", "european")
            / (surface.forward(time) * surface.discount(time))
            for time in times
        ]
    )
    gaps, spreads = np.diff(moneyness), -np.diff(calls)
    share = gaps[1:] / (gaps[1:] + gaps[:-1])
    butterflies = share * calls[:, :-2] + (1 - share) * calls[:, 2:] - calls[:, 1:-1]
    return -butterflies.min(), np.maximum(-spreads, spreads - gaps).max(), -np.diff(calls, axis=0).min()


def ripple(surface, expiry, modes=1):
    """How much further the density rises and falls than one with `modes` full peaks, as a share of that."""
    strikes = surface.forward(expiry) * np.exp(deviation(surface, expiry) * np.linspace(-3, 3, 1200))
    density = surface.density(expiry, strikes)
    return (np.abs(np.diff(density)).sum() + density[0] + density[-1]) / (2 * modes * density.max()) - 1


def jitter(chain, ticks=5):
    """Root mean square move of log local variance between ticks of a still market: cold, and warm."""
    first = warm = volstream.fit(jittered(chain, 0.3, seed=0))
    surface, quotes = first.surface, chain.quotes
    points = [
        (
            start + 0.5 * (end - start),
            quotes.strike[(quotes.expiry == to_micros(end)) & (quotes.bid > 0) & ~quotes.is_call],
        )
        for start, end in pairwise([surface.time, *surface.expiries])
    ]
    paths = {"cold": [first], "warm": [first]}
    for tick in range(1, ticks + 1):
        noisy = jittered(chain, 0.3, seed=tick, seconds=1 + tick)
        warm = volstream.fit(noisy, prior=warm)
        paths["cold"].append(volstream.fit(noisy))
        paths["warm"].append(warm)

    def moves(fits):
        logs = [
            2 * np.log(np.concatenate([each.surface.local_vol(*point) for point in points])) for each in fits
        ]
        return np.sqrt(np.mean(np.diff(logs, axis=0) ** 2))

    return moves(paths["cold"]), moves(paths["warm"])


def hidden_wing_errors(earlier, chain):
    """Mean error in vol points on hidden puts, those more than 1.5 deviations down: cold, and warm."""
    whole, quotes = volstream.fit(chain), chain.quotes
    surface, snapshot = whole.surface, whole.snapshot
    edges = [surface.forward(each) * np.exp(-1.5 * deviation(surface, each)) for each in surface.expiries]
    hidden = quotes.strike < snapshot.per_row(np.array(edges))
    mid_vols = quote_vols(snapshot)[1]
    scored = hidden & ~quotes.is_call & (mid_vols > 0)

    def error(prior):
        fitted = volstream.fit(without(chain, hidden), prior=prior).surface
        runs = ((each, scored & (quotes.expiry == to_micros(each))) for each in surface.expiries)
        misses = [fitted.implied_vol(expiry, quotes.strike[rows]) - mid_vols[rows] for expiry, rows in runs]
        return 100 * np.abs(np.concatenate(misses)).mean()

    return error(None), error(volstream.fit(earlier))


def warm_fits(chains, model="lvg"):
    fits = [volstream.fit(chains[0], model)]
    for chain in chains[1:]:
        fits.append(volstream.fit(chain, model, prior=fits[-1]))
    return fits


def worst_shortfall(chains):
    """The most by which a warm fit's share inside is below the cold fit's."""
    pairs = zip(chains, warm_fits(chains), strict=True)
    return max(volstream.fit(chain).report.share_inside - warm.report.share_inside for chain, warm in pairs)
