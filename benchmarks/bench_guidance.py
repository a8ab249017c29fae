"""What the filter's guidance adds to the lvg refit."""

from itertools import pairwise

import numpy as np

from tests.support.activity import simulate
from tests.support.data import DATA
from tests.support.real import NIFTY_DAYS, SPX_2026, SPX_BANK_RUN, deribit_crash, nifty_day
from tests.support.tracking import follow, vgsa_chains
from volstream import implied_vol, read_chain
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import quote_vols
from volstream.filtering.settings import FilterSettings

TITLE = "What the filter adds to the refit"
METHOD = """Each sequence is fitted twice with `lvg`, each fit starting from the one before: with the
filter's guidance (on) and without (off). Figures are means over all fits but the first. For the hidden
wing, each fit is made again without the strikes more than one standard deviation below the forward, and
compared there with the mid vols. The level's error is the RMS miss of the surface's next short-dated
variance, by the last one times the guidance (on) or as it was (off)."""


def run():
    sequences = {
        "Simulated VGSA, 250 days": list(vgsa_chains(simulate(250, seed=6))),
        "SPX, March 2023": [read_chain(DATA / name) for name in SPX_BANK_RUN],
        "SPX, August 2026": [read_chain(DATA / name) for name in SPX_2026],
        "BTC crash": deribit_crash("BTC"),
        "ETH crash": deribit_crash("ETH"),
        "NIFTY, three days": [chain for day in NIFTY_DAYS for chain in nifty_day(day)],
    }
    columns = (("share inside", ".2%"), ("iterations", ".2f"), ("hidden wing, vol points", ".3f"))
    for name, chains in sequences.items():
        on, off = (compare(chains, FilterSettings(guide=guide)) for guide in (True, False))
        row = {"sequence": name, "fits": str(len(chains) - 1)}
        for (column, style), *pair in zip((*columns, ("level's error", ".1%")), on, off, strict=True):
            row[f"{column}, on / off"] = " / ".join(format(each, style) for each in pair)
        yield row


def compare(chains, settings):
    figures = []
    for (earlier, _, prior), (tracker, guidance, fit) in pairwise(follow(chains, settings)):
        forecast = earlier.reading.implied_variance * guidance.variance_ratio
        miss = np.log(tracker.reading.implied_variance / forecast)
        figures.append(
            (fit.report.share_inside, fit.report.iterations, _wing_error(fit, prior, guidance), miss**2)
        )
    inside, iterations, wing, squared_miss = np.mean(figures, axis=0)
    return inside, iterations, wing, np.sqrt(squared_miss)


def _wing_error(fit, prior, guidance):
    snapshot, quotes, curve = fit.snapshot, fit.snapshot.chain.quotes, fit.snapshot.curve
    forwards, years, discounts = map(snapshot.per_row, (curve.forwards, curve.years, curve.discounts))
    at_the_money = fit.surface.shape.time_values(
        curve.years, np.arange(len(curve.years) + 1), np.ones_like(curve.years)
    )
    hidden = np.log(quotes.strike / forwards) < -np.sqrt(2 * np.pi) * snapshot.per_row(at_the_money)
    blind = fit_snapshot(snapshot, prior=prior, guidance=guidance, hidden=hidden)
    vols = implied_vol(blind.fair_value, forwards, quotes.strike, years, quotes.is_call, discounts)
    scored = hidden & ~quotes.is_call & (quotes.bid > 0)
    return 100 * np.nanmean(np.abs(vols - quote_vols(snapshot)[1])[scored])
