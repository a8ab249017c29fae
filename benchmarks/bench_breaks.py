"""Gaps, halts, splits and dead expiries, and what following the market costs on real streams."""

import json
from collections import Counter
from dataclasses import replace
from itertools import islice
from unittest.mock import patch

import numpy as np

from benchmarks.measure import Result
from tests.support.breaks import KINDS, faults, forward_errors, messages, random_case
from tests.support.data import DATA
from volstream.market.book import Book
from volstream.market.files.read import read_updates
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.offline.backtest import Stages, drive
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage

TITLE = "A market that moves"
METHOD = """Seeded feeds of updates go through both stages: four expiries of 25 strikes, European and
American, with a spot and without. Gaps are of 1.5 to 8 %, and as few as one strike is quoted again.
Halts end 5 to 25 %
away. Splits run from 1-for-10 to 10-for-1. Up to three expiries die while the market moves by 1.5 to 6 %.
Quotes return at once or over five seconds, in order, shuffled or puts first. A jump with neither a spot nor a
silence starts with at least four quotes, or all that return, since fewer cannot be told from mispricings.
A case fails if any surface has a trusted forward 1 % off, or any alert opens with no doubt. The method was
developed on other seeds, but for the drift at which a quote is stale, which two of these corrected.
The baseline is the same code with a book that takes no notice of the market.
Release 0.1.0 fails 121 of these cases: 30 gaps, 27 halts, 14 splits and all 50 with a dead expiry.
The real streams are the first 700 instants of each recording."""

SEEDS = range(2000, 2200)
_STREAMS, _INSTANTS = ("goog-minutes", "es-minutes", "nifty-minutes", "deribit-crash"), 700


def _by_the_clock_alone():
    empty = Book.empty
    return patch.object(Book, "empty", lambda underlying: replace(empty(underlying), level=None))


def failures():
    """By kind. Also the worst error of a last forward, trusted or not, and how many breaks `status` named."""
    failed, worst, named = Counter(), 0.0, 0
    for kind, market in map(random_case, SEEDS):
        found = messages(market)
        failed[kind] += any(faults(market, found))
        worst = max(worst, *(error for error, _ in forward_errors(market, found["surfaces"][-1])))
        named += kind in [each["reason"] for each in found["status"]]
    return failed, worst, named


def _stream(name):
    updates = islice(read_updates(sorted((DATA / name).iterdir())), _INSTANTS)
    inside, trusted, alerts = [], [], 0
    for _, step in drive(updates, Stages(SnapshotStage(), CalibratorStage())):
        for output in step.outputs:
            if output.topic is Topic.SURFACES:
                surface = json.loads(output.value)
                inside.append(surface["quality"]["share_inside"])
                trusted += [surface["trusted"] and each["trusted"] for each in surface["quality"]["expiries"]]
            alerts += output.topic is Topic.ALERTS and json.loads(output.value)["state"] == "open"
    return f"{np.mean(inside):.2%}, {np.mean(trusted):.1%}, {alerts:,}"


def run():
    failed, worst, named = failures()
    with _by_the_clock_alone():
        base, base_worst, _ = failures()
    what = f"Simulated gaps, halts, splits and dead expiries, {len(SEEDS)} seeded cases"
    total = failed.total()
    yield Result(
        f"{what}: a trusted forward 1 % off, or an undoubted alert",
        str(total),
        str(base.total()),
        "",
        "none",
        not total,
    )
    for kind in KINDS:
        yield Result(
            f"Of those, of {len(SEEDS) // len(KINDS)} with a {kind}", str(failed[kind]), str(base[kind])
        )
    yield Result("Worst forward at the end, trusted or not", f"{worst:.2%} off", f"{base_worst:.0%} off")
    yield Result("Gaps, halts and splits that `status` names rightly", f"{named} of {3 * len(SEEDS) // 4}")
    for name in _STREAMS:
        with _by_the_clock_alone():
            baseline = _stream(name)
        yield Result(f"`{name}`: inside, expiries trusted, alerts", _stream(name), baseline)
