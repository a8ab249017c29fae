"""The book in a market that moves, by the library's own path."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support.breaks import NIGHT, OPEN, Market
from volstream.calibration.prepare import take_snapshot
from volstream.errors import FitError
from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.files.plain import write_updates
from volstream.market.quotes import Dividend, Quotes, Terms, Update
from volstream.market.reasons import Reason
from volstream.messages.status import BreakDocument
from volstream_services.snapshot import checkpoint
from volstream_services.snapshot.ledger import Ledger
from volstream_services.snapshot.state import BookState

FEEDS = pytest.mark.parametrize(
    "feed",
    [{"american": american, "with_spot": spot} for american in (False, True) for spot in (False, True)],
)


def book_of(market):
    book = Book.empty("X")
    for update in market.updates:
        book = book.apply(update)
    return book


def snapshot_of(market):
    return take_snapshot(book_of(market).chain())


def assert_forwards(surface, market, tolerance=1e-3):
    forwards = [surface.forward(each) for each in market.expiries]
    np.testing.assert_allclose(forwards, [market.forward(each) for each in market.expiries], rtol=tolerance)


def tick_by_tick(market, rows, seconds=0.02):
    for row in np.random.default_rng(0).permutation(np.arange(200)[rows]):
        market.wait(seconds).quote([row])
    return market


@FEEDS
@pytest.mark.parametrize("steps", [1, 30])
def test_quiet_expiry_moves_with_its_neighbours_and_is_not_trusted(feed, steps):
    market = Market(**feed).trade()
    market.trade(steps, market.owner != 1, move=0.97 ** (1 / steps) - 1)
    surface, quiet = volstream.fit(book_of(market).chain()).surface, market.expiries[1]
    assert_forwards(surface, market)
    at_the_money = market.values((market.owner == 1) & (market.place == 12) & market.is_call)
    assert surface.price(quiet, 400, "C") == pytest.approx(at_the_money, rel=0.02)
    assert surface.trust(quiet, 400)[:3] == (False, "stale", steps)
    assert surface.trust(market.expiries[2], 400) == (True, None, 0, False)


@FEEDS
@pytest.mark.parametrize("strikes", [1, 9])
def test_fresh_quotes_outvote_any_number_of_old_ones(feed, strikes):
    market = Market(**feed).trade().wait(NIGHT, -0.03)
    market.quote(market.near_the_money(strikes) & (market.owner == 0))
    fit = volstream.fit(book_of(market).chain())
    assert_forwards(fit.surface, market, 3e-3)
    assert fit.report.rejections["left_behind"] == 200 - 2 * strikes


@FEEDS
@pytest.mark.parametrize("ratio", [1.5, 2, 4, 0.1])
def test_old_contracts_leave_after_a_split_and_the_prior_survives(feed, ratio):
    market = Market(**feed).trade()
    before = volstream.fit(book_of(market).chain())
    chain = book_of(market.wait(NIGHT, 0.005).split(ratio).quote()).chain()
    fit = volstream.fit(chain, prior=before)
    assert set(chain.quotes.strike) == set(market.strike)
    assert_forwards(fit.surface, market)
    assert (fit.snapshot.last_break.kind, fit.snapshot.last_break.ratio) == ("split", pytest.approx(ratio))
    assert fit.report.warm and fit.report.share_inside == 1


def test_crash_by_half_is_no_split():
    assert snapshot_of(Market().trade().wait(NIGHT, -0.5).quote()).last_break.kind == "gap"


def test_split_divides_the_dividends_that_were_stated_before_it():
    market = Market(american=True).trade()
    stated = Terms.only(dividends=(Dividend(market.expiries[-1].replace(year=2027), 2.0),))
    market.wait(NIGHT).split(4).quote()
    market.updates = [replace(each, terms=Terms.only(american=True)) for each in market.updates]
    market.updates[0] = replace(market.updates[0], terms=stated)
    assert book_of(market).terms.dividends[0].amount == 0.5


@pytest.mark.parametrize("silence", [0, 600])
def test_quotes_that_come_one_at_a_time_after_a_jump_are_kept(silence):
    market = tick_by_tick(Market(with_spot=False).trade(), slice(None)).wait(silence, -0.2)
    chain = book_of(tick_by_tick(market, market.owner < 3)).chain()
    assert (chain.quotes.ask[:150] > 0).mean() > 0.97 and np.isnan(chain.quotes.ask[150:]).all()
    assert_forwards(volstream.fit(chain).surface, market)


@FEEDS
def test_file_of_updates_reads_as_the_stream_does(feed, tmp_path):
    market = Market(**feed).trade()
    market.trade(20, market.owner < 2, move=-0.001).wait(600, -0.1).quote(market.owner == 0)
    with (tmp_path / "x.csv").open("w") as file:
        write_updates(market.updates, {"exercise", "spot"} if market.with_spot else {"exercise"}, file)
    chain = volstream.read_chain(tmp_path / "x.csv")
    np.testing.assert_array_equal(chain.quotes.ask, book_of(market).quotes.ask)
    assert_forwards(volstream.fit(chain).surface, market, 3e-3)


@FEEDS
def test_quiet_quote_in_a_quiet_market_stays_good(feed):
    market = Market(**feed).trade()
    for wait in (1, 1, 600, 1, 600):
        market.wait(wait, 1e-5).quote([24])
    snapshot = snapshot_of(market)
    assert not snapshot.stale.any() and not snapshot.reason.any() and snapshot.last_break is None


def test_small_move_ages_the_quotes_near_the_money_and_spares_the_wings():
    market = Market().trade()
    old = market.values()
    snapshot = snapshot_of(market.wait(1, 0.002).quote(market.place % 2 == 0))
    quotes, is_old = snapshot.chain.quotes, market.place % 2 == 1
    spreads_off = np.abs(market.values() - old) / (quotes.ask - np.nan_to_num(quotes.bid)) * is_old
    assert snapshot.stale[spreads_off > 1].all() and (spreads_off > 1).sum() > 5
    assert not snapshot.stale[spreads_off < 0.4].any() and (is_old & (spreads_off < 0.4)).sum() > 5


@pytest.mark.parametrize(("rows", "bump"), [([25], 8.0), ([24, 25], [0.0, 8.0]), ([24, 25], [0.0, 0.9])])
def test_mispriced_quote_moves_nothing(rows, bump):
    market = Market(with_spot=False).trade()
    for _ in range(5):
        market.wait(1).quote(rows, np.array(bump))
    snapshot = snapshot_of(market)
    assert not snapshot.stale.any() and snapshot.last_break is None


@pytest.mark.parametrize(
    "fault", [{"rows": [], "spot": 40.0}, {"rows": [24, 25], "bump": np.array([-5.0, 5.0])}]
)
def test_bad_spot_or_bad_strike_costs_the_book_nothing(fault):
    market = Market().trade().wait(1).quote(**fault)
    assert not snapshot_of(market).last_break.settled
    snapshot = snapshot_of(market.wait(1).quote(market.near_the_money(3)))
    assert not snapshot.stale.any() and not snapshot.rejections() and snapshot.last_break is None


def test_spot_alone_moves_the_forwards_and_ages_the_quotes():
    market = Market().trade().wait(1, -0.03).quote([])
    snapshot = snapshot_of(market)
    assert snapshot.stale.all()
    np.testing.assert_allclose(snapshot.curve.forwards, list(map(market.forward, market.expiries)), rtol=1e-3)


@pytest.mark.parametrize("move", [0.003, -0.05])
def test_spot_that_follows_the_options_is_not_counted_twice(move):
    market = Market().trade().wait(1, move).quote(spot=None).wait(0.1).quote([])
    assert not snapshot_of(market).stale.any()


@pytest.mark.parametrize(("stated", "kept"), [(None, None), (400.0, None), (100.0, 100.0)])
def test_spot_that_has_stopped_changing_is_left_behind_too(stated, kept):
    assert book_of(Market().trade().wait(NIGHT).split(4).quote(spot=stated)).chain().spot == kept


def test_with_calls_alone_the_spot_tells_which_are_left_behind():
    market = Market()
    market.trade(rows=market.is_call).wait(1, -0.03).quote(market.is_call & (market.owner > 0))
    assert book_of(market).dropped == {Reason.LEFT_BEHIND: 25}


def test_quiet_expiry_does_not_keep_the_venues_old_forward():
    market = Market(with_spot=False).trade()
    market.wait(1, -0.03).quote(market.owner < 3)
    for index, update in enumerate(market.updates):
        forwards = {to_micros(each): market.forward(each, update.time) for each in market.expiries}
        quotes = replace(update.quotes, forward=np.array([forwards[each] for each in update.quotes.expiry]))
        market.updates[index] = replace(update, quotes=quotes)
    assert_forwards(volstream.fit(book_of(market).chain()).surface, market, 1e-4)


def test_expiries_quoted_in_turn_agree_on_the_level_after_the_rate_changes():
    market = Market(with_spot=False).trade()
    market.rate += 0.01
    for turn in range(120):
        market.wait(0.25).quote(market.owner == turn % 4)
    assert not snapshot_of(market).stale.any()


def test_picture_whose_quotes_are_a_little_older_than_it_keeps_them_all():
    market = Market().trade().wait(3600, -0.05).quote(full_picture=True)
    quotes = market.updates[-1].quotes
    quotes.quoted_at[:] -= np.random.default_rng(0).integers(0, 10**7, 200)
    snapshot = snapshot_of(market)
    assert not snapshot.stale.any() and not snapshot.rejections()


def test_long_walk_keeps_the_path_short_and_the_recent_quotes_good():
    market, random = Market(with_spot=False, vol=0.6).trade(), np.random.default_rng(1)
    for _ in range(400):
        market.wait(5, random.normal(0, 5e-4)).quote(market.owner < 3)
    book = book_of(market.wait(1).quote(market.owner == 0))
    assert len(book.level.path) <= 96 and not take_snapshot(book.chain()).stale[:150].any()


@pytest.mark.parametrize("seed", range(4))
def test_wild_updates_leave_a_level_that_a_checkpoint_can_hold(seed):
    random, book, time = np.random.default_rng(seed), Book.empty("X"), OPEN
    wild = np.array([0, 0, 1e-12, 1e-3, 1, 2, 5, 100, 101, 400, 1e6, 9e14])
    for _ in range(300):
        time, size = (
            time + timedelta(seconds=int(random.choice([-5, 0, 1, 1, 300, 20_000]))),
            random.integers(30),
        )
        expiry = to_micros(OPEN + timedelta(days=3)) + random.choice([0, 10**13, 10**15], size)
        strike, bid, ask, forward = (
            random.choice(each, size) for each in (wild[3:7], wild, wild, [0] * 60 + [*wild])
        )
        quoted_at = to_micros(time) + random.choice([0, 0, 0, -(10**9), 10**9], size)
        quotes = Quotes.of(expiry, strike, random.random(size) < 0.5, bid, ask, quoted_at, forward=forward)
        book = book.apply(Update("X", time, quotes, random.choice(wild), full_picture=random.random() < 0.05))
        state = checkpoint.load(checkpoint.save(BookState(Ledger.of(book))))
        for restored, own in zip(state.ledger.book.level, book.level, strict=True):
            np.testing.assert_array_equal(restored, own)
        with np.errstate(all="ignore"), suppress(FitError):
            found = take_snapshot(book.chain()).last_break
            assert found is None or (BreakDocument.of(found) and found.describe())
