import time
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from unittest.mock import patch

import numpy as np

import volstream
from benchmarks.measure import Result, duration
from tests.support import clock_measures as measures
from tests.support.chains import jittered
from tests.support.data import data_files, data_path
from tests.support.real import SPX_2026, SPX_CBOE, real_chain
from volstream.calibration.clock.estimate import ClockEstimate
from volstream.market.conventions import load_conventions
from volstream.market.files.read import read_updates
from volstream.market.variance_time import CALENDAR_TIME
from volstream.messages.codec import encode
from volstream.messages.surfaces import surface_message

TITLE = "The market's clock"
METHOD = """A hidden expiry's error is that of the at-the-money vol against a fit that saw it, as a mean
absolute value in vol points. On SPX every other expiry is hidden, each half in turn; on shares, one at a
time. The index weights were chosen on the first row's six chains and nine others, none of them in the second
row. The threshold for an event was chosen on the shares and funds scored here. Funds are fitted under a
false name, since their own rules out an event. Decay is of options within a deviation of the money, against
Monday's price at the same strike over spot. The sample
of the US market is every 16th underlying, and its baseline is the same fit with the clock taken out."""


def errors_row(what, errors, target=None):
    ours, calendar = np.abs(np.concatenate(errors)).mean(axis=0)
    goal, met = (f"at most {target}x", ours <= target * calendar) if target else ("", None)
    return Result(what, f"{ours:.3f}", f"{calendar:.3f}, calendar time", f"{ours / calendar:.2f}x", goal, met)


def share_row(what, flags, at_least=None, under=None):
    share = np.mean(flags)
    target = f"{at_least:.0%}" if at_least else f"under {under:.0%}"
    met = share >= at_least if at_least else share < under
    return Result(what, f"{share:.1%} of {len(flags)}", target=target, met=met)


def finds_next_earnings(chain):
    events = volstream.fit(chain).surface.events
    start, end = events[0].window if events else (chain.time, chain.time)
    return start < measures.next_earnings(chain.underlying, chain.time) <= end


def earnings_night(path):
    """The moves of the 30-day plain and ex-event vols, from the close before the results to the one after."""
    updates = list(read_updates([path]))
    results = measures.next_earnings(updates[0].underlying, updates[0].time)
    times = [each.time for each in updates]
    closes = (max(x for x in times if x < results), min(x for x in times if x > results + timedelta(hours=2)))
    chains = (volstream.read_chain(path, as_of=each) for each in closes)
    fits = (volstream.fit(each, reference=measures.earnings_reference()) for each in chains)
    before, after = (measures.thirty_day_vols(each.surface) for each in fits)
    return 100 * (after - before)[None, ::-1]


def weekend_decay(friday, monday):
    """Errors as shares of Friday's price, of `theta_to_close` and of theta times the calendar days."""
    before, after = (volstream.fit(each).surface for each in (friday, monday))
    for expiry in (
        each for each in before.expiries if each in after.expiries and before.years(each) < 10 / 365
    ):
        width = measures.atm_vol(before, expiry) * before.years(expiry) ** 0.5
        moneyness = np.exp(width * np.linspace(-1, 1, 5))
        rights, strikes = moneyness >= 1, moneyness * before.forward(expiry)
        price, greeks = before.price(expiry, strikes, rights), before.greeks(expiry, strikes, rights)
        ratio = after.implied_spot / before.implied_spot
        change = after.price(expiry, strikes * ratio, rights) / ratio - price
        predicted = (greeks.theta_to_close, greeks.theta * before.years(after.time))
        yield 100 * np.array([(each - change) / price[2] for each in predicted]).T


def without_clock():
    return patch("volstream.calibration.fit.estimate_clock", lambda *_: ClockEstimate(CALENDAR_TIME))


def cost_of(chains, repeats=3):
    """The least time of a warm fit and its message with the clock and without, in turns, and the reports."""
    seconds, reports = np.zeros(2), ([], [])
    for chain in chains:
        with suppress(volstream.VolstreamError):
            best, fits = np.full(2, np.inf), [volstream.fit(chain), None]
            with without_clock():
                fits[1] = volstream.fit(chain)
            later = jittered(chain, 0.3, seed=1, seconds=1)
            for side in (0, 1) * repeats:
                with without_clock() if side else nullcontext():
                    start = time.process_time()
                    encode(surface_message(fit := volstream.fit(later, prior=fits[side]), chain.time))
                    best[side] = min(best[side], time.process_time() - start)
                reports[side].append(fit.report)
            seconds += best
    return seconds / (len(reports[0]) / repeats), reports


def speed_row(what, seconds):
    ratio = seconds[0] / seconds[1]
    baseline = f"{duration(seconds[1])}, no clock"
    return Result(what, duration(seconds[0]), baseline, f"{ratio:.3f}x", "at most 1.1x", ratio <= 1.1)


def run():
    spx = [real_chain(name) for name in (*SPX_CBOE, SPX_2026[0])]
    daily = [volstream.read_chain(path) for path in data_files("spx-daily-2019")]
    for what, chains in (("six chains, 2019 to 2026", spx), ("eight days of 2019", daily[3::7])):
        errors = [measures.hidden_expiry_errors(chain, 60, every_other=True) for chain in chains]
        yield errors_row(f"SPX, hidden expiries to 60 days: {what}", errors, 0.4)

    shares, reference = (
        list(map(volstream.read_chain, data_files("earnings-full"))),
        measures.earnings_reference(),
    )
    errors = [measures.hidden_expiry_errors(chain, 75, False, reference) for chain in shares]
    yield errors_row("Ten shares with dates given, hidden expiries to 75 days", errors, 0.4)
    found = list(map(finds_next_earnings, shares))
    yield share_row("No dates given: the next earnings lie in the window found", found, at_least=0.8)

    sample, invented = [], []
    for number, chain in enumerate(volstream.read_chains(data_path("us-universe/us_2026-07-10.csv.gz"))):
        sample += [chain] * (number % 16 == 0)
        rules = load_conventions().find(chain.underlying)
        if rules and rules.market in ("us-fund", "us-etf"):
            with suppress(volstream.VolstreamError):
                unknown = replace(chain, underlying="UNKNOWN", convention=None)
                invented.append(bool(volstream.fit(unknown).surface.events))
    yield share_row("Funds taken for shares: an event is invented", invented, under=0.05)

    moves = np.abs(np.concatenate(list(map(earnings_night, data_files("earnings-daily"))))).mean(axis=0)
    ratio, what = moves[0] / moves[1], "Move of the 30-day ex-event vol over the earnings night, eight shares"
    yield Result(
        what, f"{moves[0]:.2f}", f"{moves[1]:.2f}, plain vol", f"{ratio:.2f}x", "under 0.5x", ratio < 0.5
    )

    weekends = [(a, b) for a, b in pairwise(daily) if (a.time.weekday(), b.time.weekday()) == (4, 0)]
    decay = np.concatenate([each for pair in weekends for each in weekend_decay(*pair)])
    for what, (ours, theta) in (("mean absolute", np.abs(decay).mean(axis=0)), ("mean", decay.mean(axis=0))):
        what = f"Decay over {len(weekends)} weekends, SPX under ten days: {what} error, over the ATM price"
        yield Result(what, f"{ours:.1f}%", f"{theta:.1f}%, theta", f"{abs(ours / theta):.2f}x")

    seconds, reports = cost_of(sample)
    inside = [np.mean([each.share_inside for each in side]) for side in reports]
    met = inside[0] >= inside[1] - 5e-5
    yield Result("US sample: inside", f"{inside[0]:.2%}", f"{inside[1]:.2%}, no clock", "", "no worse", met)
    ours, plain = (sum(not each.arbitrage_free for each in side) for side in reports)
    yield Result(
        "US sample: fits with arbitrage", f"{ours}", f"{plain}, no clock", "", "no more", ours <= plain
    )
    yield speed_row("US sample: a warm fit and its message", seconds)
    yield speed_row("SPX: a warm fit and its message", cost_of(spx[-1:], repeats=40)[0])
