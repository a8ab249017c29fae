from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support.chains import NOW, flat, make_chain, with_quotes, without
from tests.support.mispricings import moved, row_of
from volstream.alerts.alert import Alert
from volstream.alerts.life_cycle import Watchlist, advance
from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.alerts.summary import AlertTally
from volstream.market.clock import MICROS_PER_SECOND

STRIKES = np.arange(80.0, 121.0, 2.0)


def market(seconds, shift=0.0, vol=0.2, spot=100.0, days=(30, 91, 182)):
    chain = make_chain(flat(vol), days, STRIKES, spot, time=NOW + timedelta(seconds=seconds))
    return moved(chain, row_of(chain, days[0], 96, "P"), shift)


class Desk:
    def __init__(self, model="lvg", **settings):
        self.model, self.settings, self.watchlist = model, AlertSettings(**settings), Watchlist()

    def see(self, chain, regimes=()):
        fit = volstream.fit(chain)
        scan = Scan(fit.snapshot, fit, self.settings)
        self.watchlist, self.events, self.capped = advance(
            self.watchlist, scan, regimes, self.model, self.settings
        )
        return self

    def changes(self, chain, kind="rich", regimes=()):
        events = self.see(chain, regimes).events
        return [event.outcome or event.state for event in events if event.alert.latest.kind == kind]

    def ids(self):
        return {event.alert.id for event in self.events}


@pytest.mark.parametrize("kind", ["rich", "arbitrage"])
def test_opens_once_updates_on_a_material_change_and_closes(kind):
    desk, seen, ids = Desk(), [], []
    for second, shift in enumerate([0, 0.3, 0.3, 0.32, 0.6, 0.6, 0, 0, 0.3]):
        seen.append(desk.changes(market(second, shift), kind))
        ids += [event.alert.id for event in desk.events if event.alert.latest.kind == kind]
    assert seen == [[], ["open"], [], [], ["update"], [], ["quote_moved"], [], ["open"]]
    assert ids[0] == ids[1] == ids[2] != ids[3]


def test_ids_repeat_in_a_replay_and_differ_between_models():
    first, again, other = (Desk(model).see(market(0, 0.3)).ids() for model in ("lvg", "lvg", "svi"))
    assert len(first) == 2 and first == again and first.isdisjoint(other)


def test_edge_that_hovers_at_the_threshold_does_not_flap():
    opening = next(shift for shift in np.arange(0.02, 0.2, 0.004) if Desk().changes(market(0, shift)))
    desk = Desk(material_change=10)
    seen = [desk.changes(market(second, opening - 0.005 * (second % 2))) for second in range(6)]
    assert seen == [["open"], [], [], [], [], []]


def test_persistence_counts_unbroken_event_time():
    desk = Desk(persistence_seconds=10)
    steps = [(0, 0.3), (9, 0.3), (10, 0), (11, 0.3), (20, 0.3), (21, 0.3)]
    assert [desk.changes(market(*step)) for step in steps] == [[], [], [], [], [], ["open"]]


def test_burst_opens_the_largest_first_and_counts_the_rest():
    chain = market(0)
    rows = [row_of(chain, days, strike, "P") for days in (30, 91, 182) for strike in (90, 98)]
    chain = moved(chain, rows, np.linspace(0.2, 0.7, 6))
    edges = [alert.edge for alert in volstream.find_mispricings(chain, volstream.fit(chain))]
    desk = Desk(max_burst=4, max_open=7).see(chain)
    assert ([event.alert.latest.edge for event in desk.events], desk.capped) == (edges[:4], len(edges) - 4)
    desk.see(chain)
    assert ([event.alert.latest.edge for event in desk.events], desk.capped) == (edges[4:7], len(edges) - 7)


def test_outcome_is_the_surface_when_the_market_follows_the_quote():
    desk = Desk().see(market(0, 0.15))
    assert desk.changes(market(60, vol=0.216, spot=101)) == ["surface_moved"]


def test_outcome_is_the_quote_when_it_returns_even_though_the_spot_fell():
    assert Desk().see(market(0, 0.15)).changes(market(60, spot=98)) == ["quote_moved"]


def test_outcome_of_an_expired_removed_or_stale_contract():
    chain = market(60, 0.3)
    is_dear = np.arange(len(chain)) == row_of(chain, 30, 96, "P")
    stale = with_quotes(chain, quoted_at=chain.quotes.quoted_at - 3600 * MICROS_PER_SECOND * is_dear)
    endings = {
        "expired": market(31 * 86_400, days=(91,)),
        "quote_moved": without(chain, is_dear),
        "withdrawn": stale,
    }
    for outcome, later in endings.items():
        assert Desk().see(market(0, 0.3)).changes(later) == [outcome]


def test_regime_alert_lasts_as_long_as_its_signal_and_ignores_the_cap():
    desk = Desk(max_burst=0, persistence_seconds=100)
    seen = []
    for second, edge in enumerate([0.1, 0.11, 0.2, None]):
        regimes = [Alert(kind="regime", signal="high_regime", edge=edge, detail="")] if edge else []
        seen.append(desk.changes(market(second), "regime", regimes))
    assert seen == [["open"], [], ["update"], ["ended"]]


def test_tally_of_lives_and_outcomes():
    tally = AlertTally()
    for life, outcome in ((5, "quote_moved"), (900, "surface_moved"), (60, "quote_moved"), (0, None)):
        tally.add("open", None, 0)
        tally.add("close" if outcome else "update", outcome, life)
    expected = {"opened": 4, "still_open": 1, "median_life_seconds": 60, "longest_life_seconds": 900}
    assert (
        tally.figures().items() >= (expected | {"quote_moved": 2, "surface_moved": 1, "updates": 1}).items()
    )
