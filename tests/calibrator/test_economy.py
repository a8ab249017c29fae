from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest

from tests.support.economy import NOW, run_stages, standing_inside
from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason
from volstream.messages.changes import apply_change, is_whole_change
from volstream.messages.codec import UnreadableRecord
from volstream.messages.snapshots import decode_snapshot
from volstream.numerics.black import black_price
from volstream.surface.surface import Surface
from volstream_services.calibrator import economy
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.settings import SnapshotSettings

START = datetime.fromisoformat("2026-01-05T15:00Z")
RARE_KEY_FRAMES = SnapshotSettings(key_frame_seconds=1e7)
STRIKES = np.tile(np.repeat(np.arange(80.0, 121.0, 2.0), 2), 2)
CALLS, DAYS = np.arange(len(STRIKES)) % 2 == 1, np.repeat([60, 150], len(STRIKES) // 2)
ROW = 23  # the first expiry's 102 call


def market(second, spot=100.0, vol=0.3, bump=0.0):
    """Every contract is quoted again, five cents either side of Black's price."""
    time = START + timedelta(seconds=second)
    prices = black_price(spot, STRIKES, (DAYS - second / 86_400) / 365, vol, CALLS)
    prices[ROW] += bump
    expiries = to_micros(START) + DAYS * 86_400_000_000
    quotes = Quotes.of(expiries, STRIKES, CALLS, prices - 0.05, prices + 0.05, to_micros(time), 10, 10)
    return Update("X", time, quotes, spot, full_picture=second == 0)


def seconds(messages):
    return [(datetime.fromisoformat(each["time"]) - START).total_seconds() for each in messages]


@cache
def simulated():
    settings = MarketSettings(share=True, expiries=4, strikes=15, activity=0.1, mispricings=0.5, seed=3)
    return [moment.update for moment in simulate(settings, 40)]


def test_changes_add_up_to_the_very_books_of_the_default_snapshots():
    snapshots = run_stages(simulated(), economy=False, use_filter=False).records[Topic.SNAPSHOTS]
    run = run_stages(simulated(), True, snapshot=SnapshotSettings(key_frame_seconds=15), use_filter=False)
    frame, book = None, Book.empty("SIM")
    for change, snapshot, update in zip(run.records[Topic.CHANGES], snapshots, simulated(), strict=True):
        frame, wanted, book = (
            apply_change(frame, change)[0],
            decode_snapshot(snapshot)[0].chain,
            book.apply(update),
        )
        assert frame.chain.quotes.equals(wanted.quotes)
        assert (frame.chain.time, frame.chain.spot, frame.chain.terms) == (
            wanted.time,
            wanted.spot,
            wanted.terms,
        )
        assert np.array_equal(frame.chain.level.path, book.level.path)
    key_frames = [decode_snapshot(each)[0].chain.time for each in run.records[Topic.SNAPSHOTS]]
    assert set(np.diff(key_frames[1:])) == {timedelta(seconds=15)}
    assert sum(map(is_whole_change, run.records[Topic.CHANGES])) == len(key_frames)
    assert sum(map(len, run.records[Topic.CHANGES])) < sum(map(len, snapshots)) / 8


def test_still_market_is_fitted_once_and_published_at_each_heartbeat(monkeypatch):
    taken = []
    real = economy.take_snapshot
    monkeypatch.setattr(economy, "take_snapshot", lambda *a, **k: taken.append(1) or real(*a, **k))
    run = run_stages(map(market, range(26)), True, snapshot=RARE_KEY_FRAMES, heartbeat_seconds=10)
    surfaces = run.messages(Topic.SURFACES)
    assert seconds(surfaces) == [0, 10, 20]
    assert [each["fitted_at"] for each in surfaces] == [None, surfaces[0]["time"], surfaces[0]["time"]]
    assert all(each["trusted"] and each["heartbeat_seconds"] == 10 for each in surfaces)
    assert len(taken) == 1


def test_drifting_spot_is_advanced_when_a_price_has_moved_by_its_share_of_the_spread():
    spots = 100 + 0.008 * np.arange(13)  # the deepest call moves a quarter of its spread in four steps
    updates = [market(second, spot) for second, spot in enumerate(spots)]
    surfaces = run_stages(updates, True, snapshot=RARE_KEY_FRAMES).messages(Topic.SURFACES)
    assert seconds(surfaces) == [0, 4, 8, 12]
    assert all(each["fitted_at"] for each in surfaces[1:])
    last = Surface.from_json(surfaces[-1])
    truth = black_price(spots[-1], 100.0, 60 / 365, 0.3, True)
    assert last.price(last.expiries[0], 100.0, "C") == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize("change", [{"vol": 0.31}, {"spot": 100.4}])
def test_quotes_that_leave_the_surface_are_refitted_at_once(change):
    """The quoted spot is frozen, so that it says nothing of the second move."""
    updates = [market(0), market(1), replace(market(2, **change), spot=100.0)]
    last = run_stages(updates, True, snapshot=RARE_KEY_FRAMES).messages(Topic.SURFACES)[-1]
    assert (seconds([last]), last["fitted_at"], last["quality"]["share_inside"]) == ([2], None, 1)


def test_surface_is_taken_back_at_once_when_the_market_is_withdrawn():
    gone = market(2)
    gone = replace(
        gone, quotes=replace(gone.quotes, bid=gone.quotes.bid * np.nan, ask=gone.quotes.ask * np.nan)
    )
    run = run_stages([market(0), market(1), gone, market(3)], True, snapshot=RARE_KEY_FRAMES)
    assert [each["trusted"] for each in run.messages(Topic.SURFACES)] == [True, False, True]


@pytest.mark.parametrize("persistence", [0, 2])
def test_alerts_are_those_of_refitting_everything(persistence):
    bumps = [0, 0, 0.4, 0, 0, -0.4, -0.4, -0.4, -0.4, -0.7, -0.7, 0, 0]
    updates = [market(second, bump=bump) for second, bump in enumerate(bumps)]
    lives = []
    for is_economy in (False, True):
        settings = {"use_filter": False, "alerts": {"persistence_seconds": persistence}}
        alerts = run_stages(updates, is_economy, snapshot=RARE_KEY_FRAMES, **settings).messages(Topic.ALERTS)
        lives.append([(each["time"], each["state"], each["kind"], each["legs"]) for each in alerts])
    assert lives[1] == lives[0]
    assert {state for _, state, *_ in lives[0]} == {"open", "update", "close"}


def test_restart_at_every_step_changes_nothing():
    settings = {"snapshot": SnapshotSettings(key_frame_seconds=15), "heartbeat_seconds": 2}
    updates = [*simulated()[:20], *map(market, range(6))]
    straight, restarted = (run_stages(updates, True, each, **settings) for each in (False, True))
    assert restarted.records == straight.records
    assert any(each["fitted_at"] for each in straight.messages(Topic.SURFACES))


def test_standing_surfaces_hold_the_newest_quotes_nearly_as_well_as_refits_do():
    runs = (
        run_stages(simulated(), each, use_filter=False).messages(Topic.SURFACES) for each in (False, True)
    )
    refitted, standing = (standing_inside(simulated(), each, every=3) for each in runs)
    assert standing > refitted - 0.005


def test_missing_change_is_counted_and_the_next_whole_chain_mends_it():
    changes = run_stages(map(market, range(9)), True, snapshot=SnapshotSettings(key_frame_seconds=6))
    changes, stage = changes.records[Topic.CHANGES], CalibratorStage()
    wholes = [place for place, each in enumerate(changes) if is_whole_change(each)]
    gap = next(place for place in range(1, 9) if not {place, place + 1} & set(wholes))
    state = stage.step(stage.start("X"), changes[0], NOW).state
    lost = stage.step(state, changes[gap + 1], NOW)
    assert (lost.rejections, list(lost.outputs)) == ({Reason.MISSING_CHANGE: 1}, [])
    assert stage.step(lost.state, changes[wholes[-1]], NOW).event_time


def test_damaged_change_is_refused():
    whole, change = run_stages(map(market, range(2)), True, snapshot=RARE_KEY_FRAMES).records[Topic.CHANGES]
    frame, random = apply_change(None, whole)[0], np.random.default_rng(0)
    for record in (whole, change):
        body = record.index(b"\n") + 8
        for place in random.integers(body, len(record), 30):
            with pytest.raises(UnreadableRecord):
                apply_change(frame, record[:place])
    with pytest.raises(UnreadableRecord, match="damaged change"):
        apply_change(frame, change.replace(b'"bid"', b'"strike"'))
