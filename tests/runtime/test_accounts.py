"""Ownership, the bounds on series and on expansion, and the settings for managed clusters."""

import threading
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kafka import codec

from tests.support.quotes import Driver, record
from volstream.errors import InputError
from volstream.market.reasons import Reason
from volstream_services.runtime import clients
from volstream_services.runtime.inflation import inflate
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.runner.accounts import MOST_SERIES, Accounts
from volstream_services.runtime.runner.ownership import Origin, claim_after, origin_of
from volstream_services.runtime.service import Service
from volstream_services.runtime.settings import Settings, load_settings
from volstream_services.snapshot.role import snapshot_role

ENCODERS = [
    (1, codec.gzip_encode),
    (2, codec.snappy_encode),
    (2, lambda data: codec.snappy_encode(data, xerial_compatible=False)),
    (3, codec.lz4_encode),
    (4, codec.zstd_encode),
]


@pytest.mark.parametrize(("number", "encode"), ENCODERS)
def test_each_codec_is_read_whole_within_the_limit_and_cut_short_beyond_it(number, encode):
    data = bytes(range(256)) * 40_000
    packed = memoryview(encode(data))
    assert inflate(number, packed, len(data)) == data
    assert 1000 < len(inflate(number, packed, 1000)) <= 2**20


def test_series_are_bounded_at_5000_underlyings_and_a_rare_reason_still_shows():
    accounts = Accounts(Service(Settings(), Metrics({}), threading.Event()))
    for number in range(5000):
        accounts.reject(f"U{number}", {Reason.CROSSED: 10 + number, Reason.NO_ASK: 5})
    accounts.reject("RARE", {Reason.SPLIT: 1})
    names = [sample.labels["underlying"] for family in accounts.collect() for sample in family.samples]
    assert len(names) == MOST_SERIES
    assert {"RARE", "U4999"} <= set(names)


@settings(derandomize=True)
@given(st.floats(0.1, 600), st.booleans())
def test_two_feeds_that_alternate_at_any_pace_soon_have_one_owner(seconds, one_is_home):
    claim, taken = None, []
    for turn in range(40):
        origin = origin_of(Origin(turn % 2, one_is_home and turn % 2 == 1).headers())
        if after := claim_after(claim, origin, turn * seconds):
            claim = after
            taken.append(origin.partition)
    assert len(set(taken[-15:])) == 1


@pytest.mark.parametrize(
    ("market", "when", "is_open"),
    [
        ("us-equity", "2026-01-20T15:00", True),
        ("us-equity", "2026-01-20T22:00", False),
        ("us-equity", "2026-01-19T15:00", False),  # a holiday
        ("deribit", "2026-01-18T03:00", True),
    ],
)
def test_gauge_knows_when_a_market_is_shut(market, when, is_open):
    far = datetime(2027, 1, 15, 21, tzinfo=UTC)
    driver = Driver().send(record(0, (100, "C", 2.0, 2.1), expiry=far, market=market, cut=True))
    now = datetime.fromisoformat(f"{when}Z").timestamp()
    assert snapshot_role(driver.stage).watch(driver.state, now) == {"market_open": is_open}


def test_oauth_and_iam_are_passed_on_to_the_client(tmp_path, monkeypatch):
    """No connection is made, and no credentials are looked for."""
    (path := tmp_path / "token").write_text("first\n")
    oauth = load_settings(security_protocol="SASL_SSL", sasl_mechanism="OAUTHBEARER", sasl_token_file=path)
    options = clients._security(oauth)
    path.write_text("second\n")
    assert (options["sasl_mechanism"], options["sasl_oauth_token_provider"].token()) == (
        "OAUTHBEARER",
        "second",
    )

    iam = load_settings(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM")
    monkeypatch.setattr(clients, "find_spec", lambda _: True)
    assert clients._security(iam)["sasl_mechanism"] == "AWS_MSK_IAM"
    monkeypatch.setattr(clients, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="pip install botocore"):
        clients._security(iam)
    with pytest.raises(InputError, match="needs SASL_SSL"):
        load_settings(sasl_mechanism="AWS_MSK_IAM")
