"""How vols move with the spot: the next surface, hedges, the filter's forecasts, and error bars."""

from contextlib import suppress
from datetime import date, timedelta
from itertools import islice, pairwise

import numpy as np

import volstream
from benchmarks.bench_estimation import SP500, garch_scores
from benchmarks.measure import Result, best_seconds, duration
from tests.support import dynamics_measures as measures
from tests.support.activity import MODEL, rmse, simulate
from tests.support.data import data_path
from tests.support.real import SPX_CBOE, real_chain
from tests.support.sequences import SEQUENCES
from tests.support.tracking import follow, vgsa_chains
from volstream.calibration.held_out import every_fifth_strike
from volstream.filtering.estimation import fits, likelihoods
from volstream.filtering.estimation.returns import read_returns

TITLE = "Spot and vol"
METHOD = """Each real sequence is fitted in order with the filter on, so every forecast uses only the past,
and the next snapshot's time and implied spot. Vol errors are in points, against the mids of out-of-the-money
quotes with a bid on trusted expiries: the RMS of them all, and the mean absolute error of those within four
deviations and over a day from expiry. The shape of the rule, the markets' usual ratios and the filter's
constants were chosen with these sequences in view, and the error bars' constants with other samples of the
same markets, so none of this is held out, though no constant belongs to one sequence. A band is that of
`Tracker.forecast` for the next snapshot's time, before its return is known, and is judged where a sequence
has over 20 steps. The filter's error is the RMS of the log short-dated variance, given the return but not
the surface, over that of the last surface's. Hedges are of options from 14 days and 5 to 95 delta. Return
densities are as in the section on estimation. Error bars are scored against hidden mids, and their baseline
is the error of the curve alone, which release 0.1.0 gave."""

_JUDGED_STEPS = 20
_MARKETS = {
    "SPX": ("SPX, 2019", "SPX, August 2026"),
    "Coins": ("BTC, daily", "ETH, daily"),
    "NIFTY": ("NIFTY, three days", "NIFTY, minutes"),
    "ES futures": ("ES, minutes",),
    "Large shares": ("Eight shares, daily", "GOOG, minutes"),
}


def run():
    rows, ratios, samples, hedges = [], [], {}, []
    for name, read in SEQUENCES.items():
        misses, forecasts, samples[name] = [], [], []
        for chains in read():
            samples[name] += chains[5::12]
            for (tracker, _, before), (later, _, after) in pairwise(follow(chains)):
                misses.append(measures.next_vol_misses(before.surface, after))
                forecasts.append(_forecast(tracker, before.surface, later, after))
                if name == "SPX, 2019":
                    hedges.append(measures.hedges(before, after))
        misses = 100 * (table := np.hstack(misses))[:3]
        errors = (
            np.sqrt(np.mean(misses**2, axis=1)),
            np.abs(misses[:, (table[3] < 4) & (table[4] > 1)]).mean(axis=1),
        )
        ratios.append([each[0] / each[1:] for each in errors])
        rows.append(_sequence_row(name, errors, np.array(forecasts), later.reading.ssr))
    for kind, pair in zip(("RMS", "mean absolute"), np.mean(ratios, axis=0), strict=True):
        for rule, ratio, target in zip(("moneyness", "strike"), pair, (0.8, 1.0), strict=True):
            what = f"Next vols by `advance`, mean over sequences: {kind} error over sticky {rule}'s"
            yield Result(what, f"{ratio:.3f}", target=f"{target}", met=ratio <= target)
    yield from _hedging(np.hstack(hedges))
    yield from _return_density()
    yield _simulated()
    chains = {market: [x for name in names for x in samples[name]] for market, names in _MARKETS.items()}
    chains["SPX"] += map(real_chain, SPX_CBOE)
    universe = volstream.read_chains(data_path("us-universe/us_2026-07-10.csv.gz"))
    chains["Every 16th US underlying"] = thin = list(islice(universe, 0, None, 16))
    yield from _error_bars(chains)
    yield _cost(thin)
    yield from rows


def _forecast(tracker, surface, later, fit):
    band = tracker.forecast(surface.variance_time(fit.surface.time))
    belief = tracker.before_fit(fit.snapshot)[0].belief
    foreseen = belief.dynamics.implied(belief.pending.expected, belief.horizon)
    last, seen = tracker.reading.implied_variance, later.reading.implied_variance
    return band.implied_low < seen < band.implied_high, np.log(foreseen / seen), np.log(last / seen)


def _sequence_row(name, errors, forecasts, ssr):
    covers = forecasts[:, 0].mean()
    return {
        "sequence": name,
        "steps": str(len(forecasts)),
        "RMS: advance / sticky moneyness / sticky strike": " / ".join(f"{each:.3g}" for each in errors[0]),
        "mean absolute": " / ".join(f"{each:.3g}" for each in errors[1]),
        "last SSR": f"{ssr:.2f}",
        "filter over copy": f"{rmse(forecasts[:, 1], 0) / rmse(forecasts[:, 2], 0):.2f}",
        "90 % band covers": f"{covers:.0%}",
        "met": 0.8 <= covers <= 0.97 if len(forecasts) > _JUDGED_STEPS else None,
    }


def _hedging(table):
    change, less_decay, black, ours = table
    ratio, low, high = (
        np.var(change - each) / np.var(change - black) for each in (ours, 0.9 * black, 1.1 * black)
    )
    what, beside = (
        "Variance of a daily hedge on SPX 2019, over Black's",
        f"{low:.2f} and {high:.2f}, 0.9 and 1.1 deltas",
    )
    yield Result(what, f"{ratio:.3f}", beside, target="0.9", met=ratio <= 0.9)
    ratio = np.var(less_decay - ours) / np.var(less_decay - black)
    yield Result("The same, with `theta_to_close` taken out of both", f"{ratio:.3f}")


def _return_density():
    decades = []
    for year in (1979, 1989, 1999):
        known, whole = (read_returns(SP500, date(year, 1, 1), date(year + span, 12, 31)) for span in (9, 19))
        plain = fits.fit_vgsa(known, fits.fit_vg(known).values).values
        scores = [
            likelihoods.vgsa_by_particles(x, whole)
            for x in (fits.fit_vgsa_leverage(known, plain).values, plain)
        ]
        gaps = np.array([*scores, garch_scores(known, whole, asymmetric=True)]) - garch_scores(known, whole)
        decades.append(gaps[:, len(known.values) :])
    gaps = np.hstack(decades)
    means, errors = gaps.mean(axis=1), gaps.std(axis=1) / np.sqrt(gaps.shape[1])
    ours, plain, gjr = (f"{mean:+.4f} ± {error:.4f}" for mean, error in zip(means, errors, strict=True))
    what, beside = (
        "Log density of the next S&P 500 return, less GARCH-t's",
        f"{plain}, no leverage; {gjr}, GJR-GARCH-t",
    )
    yield Result(what, ours, beside, target="two errors above zero", met=means[0] > 2 * errors[0])


def _simulated():
    errors = []
    for path in (simulate(40, seed) for seed in range(8)):
        readings = [tracker.reading for tracker, _, _ in follow(vgsa_chains(path))]
        truth = path.activity * (MODEL.sigma**2 + MODEL.theta**2 * MODEL.nu)
        errors += np.log([(x.variance, x.implied_variance) for x in readings] / truth[:, None]).tolist()
    ours, copy = np.sqrt(np.mean(np.square(errors), axis=0))
    what = "Eight simulated VGSA markets of 40 days: RMS error of the log variance"
    return Result(what, f"{ours:.3f}", f"{copy:.3f}, the implied variance", target="less", met=ours < copy)


def _error_bars(markets):
    for market, chains in markets.items():
        fifth, wings = [], []
        for chain in chains:
            with suppress(volstream.VolstreamError):
                snapshot = volstream.take_snapshot(chain)
                for found, hidden in (
                    (fifth, every_fifth_strike(chain)),
                    (wings, measures.outer_strikes(snapshot)),
                ):
                    found.append(measures.covered(volstream.fit_snapshot(snapshot, hidden=hidden), hidden))
        ours, curve = np.hstack(fifth).mean(axis=1)
        what = f"{market}: two errors cover every fifth strike, held out"
        yield Result(what, f"{ours:.1%}", f"{curve:.1%}", target="90 to 99 %", met=0.9 <= ours <= 0.99)
        ours, curve = np.hstack(wings).mean(axis=1)
        yield Result(f"{market}: two errors cover the wings, held out", f"{ours:.1%}", f"{curve:.1%}")


def _cost(chains):
    fitted = []
    for chain in chains:
        with suppress(volstream.VolstreamError):
            fitted.append((chain, volstream.fit(chain).surface))
    second = timedelta(seconds=1)
    ours = best_seconds(lambda: [x.advance(x.time + second, 1.0002 * x.implied_spot) for _, x in fitted])
    refit = best_seconds(lambda: [volstream.fit(chain, prior=x) for chain, x in fitted], 2)
    what, beside = (
        "Advancing a US underlying by a second, on average",
        f"{duration(refit / len(fitted))}, a warm fit",
    )
    return Result(what, duration(ours / len(fitted)), beside, f"{refit / ours:.1f}x as fast")
