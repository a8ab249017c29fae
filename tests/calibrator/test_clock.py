"""The market and its events, on their way from quotes to what is published."""

import io
import json
from datetime import time

import pytest
from pydantic import ValidationError

import volstream
from tests.support.sessions import MOVE, RESULTS, TODAY, at, share_chain
from volstream.calibration.fit import snapshot_of
from volstream.market.files.plain import write_chain
from volstream.market.files.read import read_updates
from volstream.market.quotes import Update
from volstream.market.reference import Reference, ScheduledEvent
from volstream.messages.quotes import decode_quotes, encode_update, read_quotes
from volstream.messages.snapshots import encode_snapshot
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.calibrator.state import CalibratorState
from volstream_services.offline.scan.table import fitted_row
from volstream_services.runtime.stage import Topic

EVENTS = [(RESULTS, MOVE)]


def published(chain, reference=None, **settings):
    record = encode_snapshot(snapshot_of(chain, reference), chain.time)
    step = CalibratorStage(CalibratorSettings(**settings)).step(CalibratorState("ACME"), record, chain.time)
    return next(json.loads(each.value) for each in step.outputs if each.topic is Topic.SURFACES)


def test_message_and_scan_hold_the_move_and_the_ex_event_vols():
    chain = share_chain(events=EVENTS)
    message, row = published(chain), fitted_row(volstream.fit(chain))
    assert message["implied_move"] == pytest.approx(MOVE, rel=0.03) == row["implied_move"]
    assert message["ex_event_vol"] == pytest.approx([0.305] * 8, abs=0.005)
    assert row["ex_event_vol_30d"] == pytest.approx(0.297, abs=0.005)
    assert row["atm_vol_30d"] > 0.35
    assert row["next_event_from"] < at(RESULTS) < row["next_event_to"]


def test_event_of_the_whole_market_is_not_taken_for_the_shares_earnings():
    reference = Reference(events={"*": (ScheduledEvent(TODAY.replace(day=15), time(14)),)})
    market_wide, earnings = published(share_chain(events=EVENTS), reference)["events"]
    assert market_wide["move"] < 0.015
    assert earnings["inferred"]


def test_setting_gives_a_market_only_to_an_underlying_with_none():
    assert published(share_chain(market=None))["clock"] is None
    assert published(share_chain(market=None), market="nse")["clock"]["market"] == "nse"
    assert published(share_chain(), market="nse")["clock"]["market"] == "us-equity"
    with pytest.raises(ValidationError, match="choose from us-equity"):
        CalibratorSettings(market="moon")


def test_market_travels_in_quotes_and_in_plain_csv(tmp_path):
    chain, path = share_chain(market="nse"), tmp_path / "chain.csv"
    (record,) = encode_update(Update("ACME", chain.time, chain.quotes, terms=chain.terms))
    assert read_quotes(record).terms().market == decode_quotes(record).terms().market == "nse"
    write_chain(chain, text := io.StringIO())
    path.write_text(text.getvalue())
    assert volstream.read_chain(path).terms.market == "nse"
    path.write_text(text.getvalue().replace("nse", "options"))
    assert volstream.read_chain(path).terms.market is None
    assert next(read_updates([path], volstream.ReadOptions(market="us-fund"))).terms.market == "us-fund"
