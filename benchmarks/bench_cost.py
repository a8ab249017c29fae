import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import volstream
from benchmarks.bench_carry import UNIVERSE, fit_market, plain
from benchmarks.measure import Result, best_seconds, duration, speed_up
from benchmarks.peers import FULL_SPX, AndreasenHuge
from benchmarks.release import current, released
from benchmarks.stage_costs import step_seconds
from tests.support.chains import jittered
from tests.support.data import data_path
from tests.support.real import real_chain
from volstream.messages.quotes import encode_update
from volstream_services.feed.simulator import MarketSettings
from volstream_services.feed.simulator.like import animate, even_sample
from volstream_services.offline.scan.fitting import Fitter, Task
from volstream_services.runtime.processes import VOLSTREAM

_STREAMED, _SECONDS, _SETTLING, _STRIDE = 40, 12, 2, 16

TITLE = "Cost of a step and of a scan"
METHOD = f"""The *steps* are those of `snapshot` and `calibrate` with no broker, from a record of quotes to a
surface and alerts, as `feed simulate --like` animates the chains: spots move, and a tenth of the contracts
are quoted again each second. They are of {_STREAMED} chains of `us-universe`, spread evenly by size, and of
SPX on 2026-08-10, for {_SECONDS - _SETTLING} s after {_SETTLING} s of settling, with no renewal of the
filter. The *scan* is of every {_STRIDE}th underlying, already read, with all of its columns and alerts; the
release only fits them. On two cores it is the whole command on the whole file, in wall time. QuantLib's time
is that of its Andreasen-Huge calibration alone, on 20 strikes an expiry, and ours is all of `volstream.fit`.
For the warm fit every quote moves by noise of 0.3 half-spreads. The release is 0.1.0, which has no model of
the carry and no doubts on alerts."""


def _feeds(chains, seconds):
    feeds = defaultdict(list)
    for update in animate(chains, MarketSettings(), seconds):
        feeds[update.underlying].append(encode_update(update, cut=True))
    return dict(feeds), chains[0].time


def _times(chains, seconds, renew_seconds=0):
    """Ours and the release's, by underlying, second and stage. The first pass loads kernels."""
    arguments = (*_feeds(chains, seconds), renew_seconds, 3)
    return [np.min(side(step_seconds, *arguments), axis=0)[:, _SETTLING:] for side in (current, released)]


def steps(what, chains, at_least):
    ours, theirs = (each.mean(axis=(0, 1)) for each in _times(chains, _SECONDS))
    yield speed_up(f"Both steps, {what}", ours.sum(), theirs.sum(), "the release", at_least)
    for name, own, old in zip(("snapshot", "calibrate"), ours, theirs, strict=True):
        yield Result(f"Of which `{name}`", duration(own), f"{duration(old)}, the release")


def renewals(chain):
    ours, theirs = (each[0, :, 1] for each in _times([chain], 80, renew_seconds=900))
    ratio = ours.max() / np.median(ours)
    yield Result(
        f"Slowest `calibrate` step of {chain.underlying}, in 80 s with two renewals",
        duration(ours.max()),
        f"{duration(theirs.max())}, the release",
        f"{ratio:.2g}x our median step",
        "at most 2x",
        ratio <= 2,
    )


def scan(chains):
    fitter, columns = Fitter("lvg", {}), plain(chains)
    ours = best_seconds(lambda: [fitter(Task(chain)) for chain in chains], 1) / len(chains)
    rows = released(fit_market, 2 * columns, False)  # the first round loads kernels
    theirs = sum(row["seconds"] for row in rows.values()) / len(chains)
    yield speed_up("Cold scan, for each underlying", ours, theirs, "the release's fit", 3)


def scan_on_two_cores():
    def wall_seconds(workers):
        with tempfile.TemporaryDirectory() as folder:
            flags, start = ["--out", Path(folder, "scan.parquet"), "--workers", workers], time.perf_counter()
            subprocess.run([*VOLSTREAM, "scan", data_path(UNIVERSE), *flags], check=True, capture_output=True)
            return time.perf_counter() - start

    yield speed_up("`volstream scan`, two workers", wall_seconds("2"), wall_seconds("1"), "one", 1.7)


def fits(chain):
    first, moved = volstream.fit(chain), jittered(chain, 0.3, seed=1)
    calibrate_peer = AndreasenHuge(first.targets).calibrate

    def turn():
        return (
            best_seconds(calibrate_peer, 1, warm_up=False),
            best_seconds(lambda: volstream.fit(chain), 100),
            best_seconds(lambda: volstream.fit(moved, prior=first), 100),
        )

    # A neighbour on a shared host slows a core for seconds at a time, so both sides take turns.
    peer, cold, warm = np.min([turn() for _ in range(2)], axis=0)
    yield speed_up("Cold fit of SPX", cold, peer, "Andreasen-Huge", 500)
    yield speed_up("Warm fit of SPX, every quote changed", warm, peer, "Andreasen-Huge", 1000)


def run():
    market, spx = (
        [each for each in volstream.read_chains(data_path(UNIVERSE)) if len(each)],
        real_chain(FULL_SPX),
    )
    streamed = even_sample(market, _STREAMED)
    yield from steps("for each underlying and second of the US market", streamed, 2.5)
    yield from steps("SPX", [spx], 2)
    yield from renewals(sorted(streamed, key=len)[-4])
    yield from scan(market[::_STRIDE])
    yield from scan_on_two_cores()
    yield from fits(spx)
