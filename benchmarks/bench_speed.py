import subprocess
import sys
import time
import tracemalloc
from dataclasses import replace

import lbriv
import numpy as np
import QuantLib as ql

import volstream
from benchmarks.measure import Result, best_seconds, duration, speed_up
from benchmarks.peers import FULL_SPX, AndreasenHuge
from tests.support.chains import jittered, make_chain, with_quotes
from tests.support.data import data_path
from tests.support.real import real_chain
from volstream.market.clock import to_micros
from volstream.numerics.black import black_price
from volstream_services.runtime.processes import VOLSTREAM

TITLE = "Speed of the live surface"
METHOD = """The SPX close of 2026-08-10: 30,432 contracts. A fit is all of `volstream.fit`: forwards,
screening, calibration, the arbitrage check and the report. For the warm fit every quote moves by noise of 0.3
half-spreads; the late expiry is the third from last. Look-ups are of 1,000 strikes on each of ten dates
between expiries. Start-up is in wall time."""


def at_most(what, ours, baseline, baseline_name, limit, show=duration):
    ratio = ours / baseline
    return Result(
        what,
        show(ours),
        f"{show(baseline)}, {baseline_name}",
        f"{ratio:.3g}x as much",
        f"at most {limit}x",
        ratio <= limit,
    )


def fits(chain):
    first, moved = volstream.fit(chain), jittered(chain, 0.3, seed=1)
    late = chain.quotes.expiry == to_micros(chain.expiries[-3])
    sides = {
        side: np.where(late, getattr(moved.quotes, side), getattr(chain.quotes, side))
        for side in ("bid", "ask")
    }
    one_changed = with_quotes(moved, **sides)

    def turn():
        return (
            best_seconds(lambda: volstream.fit(moved, prior=first), 100),
            best_seconds(lambda: volstream.fit(one_changed, prior=first), 300),
        )

    # A neighbour on a shared host slows a core for seconds at a time, so both sides take turns.
    warm, partly = np.min([turn() for _ in range(3)], axis=0)
    yield speed_up("Warm fit, one late expiry changed", partly, warm, "the warm fit", 5)


def american():
    chain = real_chain("spy-2026/2026-08-20.csv.gz")
    european = replace(chain, terms=replace(chain.terms, american=False))
    ours, baseline = (best_seconds(lambda each=each: volstream.fit(each), 10) for each in (chain, european))
    yield at_most("Cold fit of SPY, American", ours, baseline, "as European", 10)


def implied_vols(fit):
    """Of every contract's fair value, in and out of the money. Both peers are Let's Be Rational."""
    from fast_vollib.jackel import jackel_iv_black

    snapshot, quotes = fit.snapshot, fit.snapshot.chain.quotes
    forwards, years = snapshot.per_row(snapshot.curve.forwards), snapshot.per_row(snapshot.curve.years)
    runs = [slice(*snapshot.starts[at : at + 2]) for at in range(len(snapshot.expiries))]
    vols = np.concatenate(
        [
            fit.surface.implied_vol(e, quotes.strike[run])
            for e, run in zip(fit.surface.expiries, runs, strict=True)
        ]
    )
    prices = black_price(forwards, quotes.strike, years, vols, quotes.is_call)
    groups = [
        run.start + np.flatnonzero(quotes.is_call[run] == side) for run in runs for side in (True, False)
    ]
    batches = [
        (prices[rows], forwards[rows[0]], quotes.strike[rows], 1 if quotes.is_call[rows[0]] else -1)
        for rows in groups
    ]
    peers = {
        "lbriv": lambda: [lbriv.vectorized_implied_vol_strikes(*batch) for batch in batches],
        "fast-vollib": lambda: jackel_iv_black(prices, forwards, quotes.strike, years, quotes.is_call),
    }
    ours = best_seconds(
        lambda: volstream.implied_vol(prices, forwards, quotes.strike, years, quotes.is_call), 30
    )
    for name, peer in peers.items():
        yield speed_up("Implied vols of the chain, to full precision", ours, best_seconds(peer, 10), name, 1)


def look_ups(fit):
    surface, peer = fit.surface, AndreasenHuge(fit.targets).calibrate()
    adapter = ql.AndreasenHugeVolatilityAdapter(peer)
    moneyness = np.linspace(0.8, 1.15, 1000)
    dates = [
        start + (end - start) / 2
        for start, end in zip(surface.expiries[10:50:4], surface.expiries[11:51:4], strict=True)
    ]
    ours = [(date, moneyness * surface.forward(date)) for date in dates]
    theirs = [(surface.years(date), strike) for date in dates for strike in moneyness.tolist()]
    routes = {
        "Price": (
            lambda: [surface.price(*each, "C") for each in ours],
            lambda: [peer.optionPrice(*each, ql.Option.Call) for each in theirs],
        ),
        "Vol": (
            lambda: [surface.implied_vol(*each) for each in ours],
            lambda: [adapter.blackVol(*each, True) for each in theirs],
        ),
    }
    for what, (own, other) in routes.items():
        each = [best_seconds(route, 20) / len(theirs) for route in (own, other)]
        yield speed_up(f"{what} look-up, for each strike", *each, "Andreasen-Huge through Python", 20)


def scaling():
    def cost(strikes):
        chain = make_chain(days=np.geomspace(2, 900, 50), strikes=np.linspace(50, 150, strikes), noise=0.3)
        seconds = best_seconds(lambda: volstream.fit(chain), 10)
        tracemalloc.start()
        volstream.fit(chain)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    (seconds, peak), (more_seconds, more_peak) = cost(240), cost(2400)
    yield at_most("Cold fit of 240,000 synthetic contracts", more_seconds, seconds, "24,000", 12)
    yield at_most(
        "Memory that it allocates", more_peak, peak, "24,000", 12, lambda size: f"{size / 1e6:.1f} MB"
    )


def start_up():
    def wall_seconds(command):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start

    commands = (
        [*VOLSTREAM, "fit", data_path(FULL_SPX)],
        [sys.executable, "-c", "import numpy, scipy, polars, numba"],
    )
    ours, imports = np.min([[wall_seconds(command) for command in commands] for _ in range(6)], axis=0)
    yield at_most(
        "Second start of `volstream fit`", ours, imports, "importing NumPy, SciPy, polars and numba", 2
    )


def run():
    chain = real_chain(FULL_SPX)
    fit = volstream.fit(chain)
    for part in (fits(chain), american(), implied_vols(fit), look_ups(fit), scaling(), start_up()):
        yield from part
