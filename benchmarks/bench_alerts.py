"""Whether alerts can be trusted, and what the calibrator costs around its fit."""

import volstream
from benchmarks.measure import Result, best_seconds, duration
from tests.support.calibrator import Calibrator, record_of
from tests.support.chains import NOW, jittered, with_quotes
from tests.support.mispricings import Detection, detection, sure_profit
from tests.support.real import (
    NIFTY_DAYS,
    SPX_2026,
    SPX_BANK_RUN,
    SPX_CBOE,
    deribit_crash,
    nifty_day,
    real_chain,
)
from volstream.calibration.fit import fit_snapshot
from volstream.calibration.prepare import take_snapshot
from volstream.numerics.black import black_price

TITLE = "Alerts"
METHOD = """In each real chain, 1 % of the two-sided quotes are moved up or down by two spreads, with five
seeds. A quote is found if it gets a rich or cheap alert in the right direction, and any other rich or cheap
alert is false, doubted or not. A warm fit starts from the fit of the chain before, which had its own wrong
quotes. The settings are the defaults, whose margins were chosen on these same chains: [the next
section](#doubted-and-undoubted-alerts) has figures on data that was held out. Each arbitrage is checked
from its payoff at every price of the underlying, at rates of 0, 5.5 and 7 %. In the vol jump, every implied
vol of an SPX chain rises by half in one second. The step is a calibrator's whole work for one snapshot:
decoding, filter, fit, checks, alerts, messages and checkpoint, between two of the filter's renewals."""

SEEDS = 5


def run():
    spx_days = [[real_chain(name) for name in names] for names in (SPX_BANK_RUN, SPX_2026)]
    spx = [[real_chain(name)] for name in SPX_CBOE] + spx_days
    deribit = [deribit_crash(coin) for coin in ("BTC", "ETH")]
    for market, series, warm_series, target in (
        ("SPX", spx, spx_days, 0.95),
        ("Deribit", deribit, deribit, 0.8),
    ):
        yield from _detection(f"{market}, out of the money, cold", series, target, warm=False)
        yield from _detection(f"{market}, out of the money, warm", warm_series, target, warm=True)
        yield from _detection(
            f"{market}, all quotes, cold", series, target, warm=False, out_of_the_money=False
        )
    yield _nifty_payoffs()
    yield _vol_jump(spx_days[1][0])
    yield _step_cost(spx_days[1][0])


def _detection(what, series, target, **how):
    parts = (detection(chains, seed=100 * seed, **how) for chains in series for seed in range(SEEDS))
    total = sum(parts, Detection())
    share = total.undoubted / total.planted
    found = f"{share:.1%} of {total.planted:,}", f"{total.found / total.planted:.1%} with the doubted"
    yield Result(f"{what}: found and undoubted", *found, target=f"{target:.0%}", met=share >= target)
    false = f"{total.false} in {total.quotes:,} quotes"
    yield Result(f"{what}: false", false, target="1 in 5,000", met=total.false <= total.quotes / 5000)


def _nifty_payoffs():
    verdicts = [
        min(sure_profit(chain, alert, rate, carry=0.06) for rate in (0, 0.055, 0.07)) > 0
        for day in NIFTY_DAYS
        for chain in nifty_day(day)
        for alert in volstream.find_mispricings(chain, volstream.fit(chain))
        if alert.kind == "arbitrage"
    ]
    confirmed = f"{sum(verdicts):,} of {len(verdicts):,}"
    return Result("NIFTY: arbitrage confirmed by its payoff", confirmed, target="all", met=all(verdicts))


def _vol_jump(chain):
    """Each quote keeps its spread, and its place in it."""
    before, later = volstream.fit(chain), jittered(chain, 0, 0)
    snapshot, quotes = before.snapshot, chain.quotes
    curve = snapshot.curve
    forwards, years, discounts = map(snapshot.per_row, (curve.forwards, curve.years, curve.discounts))
    vols = volstream.implied_vol(before.fair_value, forwards, quotes.strike, years, quotes.is_call, discounts)
    shift = (
        black_price(forwards, quotes.strike, years, 1.5 * vols, quotes.is_call, discounts) - before.fair_value
    )
    jumped = with_quotes(later, bid=quotes.bid + shift, ask=quotes.ask + shift)
    fit = volstream.fit(jumped, prior=before)
    count = sum(alert.kind != "arbitrage" for alert in volstream.find_mispricings(jumped, fit))
    ours = f"{count} on {len(chain):,} contracts"
    return Result(
        "SPX: rich and cheap alerts after a vol jump",
        ours,
        target="1 in 5,000",
        met=count <= len(chain) / 5000,
    )


def _step_cost(chain):
    calibrator = Calibrator(chain.underlying, filter={"renew_seconds": 0})
    calibrator.take_all(jittered(chain, 0.15, seed, seed) for seed in range(3))
    stage, state, later = calibrator.stage, calibrator.state, jittered(chain, 0.15, 3, 3)
    record, snapshot = record_of(later), take_snapshot(later)
    step = best_seconds(lambda: stage.save(stage.step(state, record, NOW).state), 20)
    fit = best_seconds(lambda: fit_snapshot(snapshot, prior=state.surface), 20)
    what = f"One step of the calibrator, {len(chain):,} contracts"
    return Result(what, duration(step), f"{duration(fit)}, its warm fit alone", f"{step / fit:.2g}x as long")
