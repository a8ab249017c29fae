"""Gaps, halts, splits and withdrawn markets, through both stages."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.breaks import NIGHT, Market, faults, forward_errors, messages, random_case
from volstream import Surface
from volstream.messages.codec import decode
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.records import replay_records
from volstream_services.snapshot.stage import SnapshotStage

SPOT = pytest.mark.parametrize("with_spot", [False, True])


def reasons(found):
    return [each["reason"] for each in found["status"]]


@pytest.mark.parametrize("seed", [*range(16), 1124, 2119])
def test_no_trusted_forward_is_off_and_no_alert_is_raised(seed):
    kind, market = random_case(seed)
    found = messages(market)
    assert faults(market, found) == (0, 0)
    assert max(error for error, _ in forward_errors(market, found["surfaces"][-1])) < 0.005
    assert kind == "dead expiry" or (reasons(found)[-1], found["counts"][kind]) == (kind, 1)


@SPOT
def test_nothing_is_trusted_at_the_old_level_once_quotes_return_from_a_halt(with_spot):
    market = Market(with_spot=with_spot).trade().wait(900, -0.2)
    for rows in np.split(np.random.default_rng(0).permutation(200), [1, 3, 50, 120]):
        market.quote(rows).wait(1)
    found = messages(market)
    assert faults(market, found) == (0, 0) and not found["alerts"]
    assert [each["trusted"] for each in found["surfaces"][4:]][:2] == [True, False]
    assert all(trusted for _, trusted in forward_errors(market, found["surfaces"][-1]))
    last = found["status"][-1]
    assert (last["ok"], last["reason"], last["last_break"]["settled"]) == (True, "halt", True)
    assert np.expm1(last["last_break"]["move"]) == pytest.approx(-0.2, abs=0.002)


def test_split_keeps_the_prior_and_is_no_return_to_the_filter():
    found = messages(Market().trade().wait(NIGHT).split(4).trade(2))
    assert all(each["quality"]["warm"] and each["trusted"] for each in found["surfaces"][1:])
    assert reasons(found) == [None, "split"] and found["counts"] == {"left_behind": 200, "split": 1}
    assert max(abs(each["log_return"] or 0) for each in found["filter"]) < 0.001


@SPOT
@pytest.mark.parametrize("how", [{"pull": True}, {"rows": [], "full_picture": True}])
def test_withdrawn_market_closes_its_alerts_and_takes_back_its_surface(with_spot, how):
    market = Market(with_spot=with_spot).trade(2).wait(1).quote([25], bump=3.0)
    found = messages(market.wait(1).quote(**how).wait(1).quote(**how))
    opened = [each["id"] for each in found["alerts"] if each["state"] == "open"]
    assert opened and opened == [each["id"] for each in found["alerts"] if each["outcome"] == "withdrawn"]
    assert (found["status"][-1]["ok"], reasons(found)[-1], found["counts"]["withdrawn"]) == (
        False,
        "withdrawn",
        1,
    )
    assert [each["trusted"] for each in found["surfaces"]] == [True, True, True, False]
    surface = Surface.from_document(decode(SurfaceMessage, json.dumps(found["surfaces"][-1]).encode()))
    assert surface.trust(market.expiries[0], 400)[:2] == (False, "withdrawn")
    found = messages(market.trade(1))
    assert (found["status"][-1]["ok"], reasons(found)[-1], found["surfaces"][-1]["trusted"]) == (
        True,
        None,
        True,
    )


def test_real_mispricing_is_raised_once_the_break_has_settled():
    market = Market().trade().wait(900, -0.2).trade(2).wait(1).quote([9], bump=3.0)
    assert "rich" in {each["kind"] for each in messages(market)["alerts"]}


@pytest.mark.parametrize("seed", [0, 5, 14, 3])
def test_restart_after_every_record_changes_nothing(seed):
    def outputs(restarts):
        stages, now = (SnapshotStage(), CalibratorStage()), datetime(2030, 1, 1, tzinfo=UTC)
        records = [record for _, record in replay_records(random_case(seed)[1].updates)]
        for stage in stages:
            state, taken, records = stage.start("X"), records, []
            for record in taken:
                step = stage.step(stage.load(stage.save(state)) if restarts else state, record, now)
                state = step.state
                records += [each.value for each in step.outputs]
        return records

    assert outputs(restarts=True) == outputs(restarts=False)
