import numpy as np

import volstream
from tests.support import measures
from tests.support.real import (
    NIFTY_DAYS,
    SPX_2026,
    SPX_BANK_RUN,
    SPX_CBOE,
    deribit_crash,
    nifty_day,
    real_chain,
)

TITLE = "Closeness to real quotes"
METHOD = """Cold `lvg` fits, with one set of defaults. *Inside* is the share of out-of-the-money quotes
with a bid whose price, from the surface's JSON, lies within the spread; quotes that the fit left out
count too. *Held out* is the same on every fifth strike, hidden from the forwards and the fit; each of the
five fifths takes a turn, the outermost strikes too. Both are means over the chains. *Ripple* is how much
further a density rises and falls, within three deviations, than one with a single peak: the mean over
expiries of 20 quotes or more. *Arbitrage* is the worst violation as a share of the forward, on 1,500
strikes out to 200 times the forward and its inverse, before, on, between and after the expiries."""


def markets():
    def files(*names):
        return [real_chain(name) for name in names]

    crash = SPX_CBOE[1]
    return {
        "SPX, August 2026": (files(*SPX_2026), 0.999, 0.995),
        "SPX, 2019 to 2025": (files(*(name for name in SPX_CBOE if name != crash)), 0.995, 0.985),
        "SPX, 2023 bank run": (files(*SPX_BANK_RUN), 0.995, 0.985),
        "SPX, 2020-03-20 crash": (files(crash), 0.997, 0.985),
        "Deribit BTC and ETH in a crash": (deribit_crash("BTC") + deribit_crash("ETH"), 0.99, 0),
        "NIFTY, all expiries": ([chain for day in NIFTY_DAYS for chain in nifty_day(day)], 0.8, 0.65),
        "SPY 2024, American": (files("cboe/spy_2024-02-08.dat"), 0.985, 0),
        "SPY 2026, American": (files("spy-2026/2026-08-20.csv.gz"), 0.985, 0),
        "AAPL, American": (files("cboe/aapl_2019-08-23.dat"), 0.98, 0),
        "TSLA, American": (files("cboe/tsla_2023-11-10_fr.csv", "vendors/tsla_2026-07-22.csv"), 0.98, 0),
        "VIX": (files("cboe/vix_2019-08-29.dat", "vendors/datashop_eod_vix_2016-06-01.csv"), 0.98, 0),
    }


def run():
    for market, (chains, least_inside, least_held_out) in markets().items():
        fits = [volstream.fit(chain) for chain in chains]
        inside = [measures.share_inside(fit.surface, chain) for fit, chain in zip(fits, chains, strict=True)]
        held_out = np.mean([measures.held_out_in_turn(chain) for chain in chains])
        busy = [
            (fit.surface, each.expiry) for fit in fits for each in fit.report.expiries if each.quotes >= 20
        ]
        kinds = 2 if chains[0].terms.separate_futures else 3
        yield {
            "market": market,
            "chains": len(chains),
            "quotes each": f"{np.mean([fit.report.quotes for fit in fits]):,.0f}",
            "inside": f"{np.mean(inside):.2%}",
            "worst chain": f"{min(inside):.2%}",
            "held out": f"{held_out:.2%}",
            "ripple": f"{max(np.mean([measures.ripple(*each) for each in busy]), 0):.1%}",
            "arbitrage": f"{max(max(measures.dense_arbitrage(fit.surface)[:kinds]) for fit in fits):.0e}",
            "target": f"{least_inside:.1%}" + (f", {least_held_out:.1%} held out" if least_held_out else ""),
            "met": np.mean(inside) >= least_inside and held_out >= least_held_out,
        }
