from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chains import NOW, flat, make_chain, with_quotes
from tests.support.quotes import assert_same_quotes, at
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.targets import targets_of
from volstream.errors import FitError
from volstream.market.quotes import Dividend, Terms
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream.messages.snapshots import decode_snapshot, encode_snapshot, looks_like_snapshot


@pytest.fixture(scope="module")
def snapshot():
    chain = make_chain(days=(7, 30, 91), strikes=7, noise=0.5)
    ask, quoted_at = chain.quotes.ask.copy(), chain.quotes.quoted_at.copy()
    ask[5], quoted_at[9] = np.nan, quoted_at[9] - 10**10
    terms = Terms(simulated=True, dividends=(Dividend(at(86_400), 0.5),))
    chain = replace(with_quotes(chain, ask=ask, quoted_at=quoted_at), terms=terms, dropped={Reason.LATE: 4})
    return take_snapshot(chain)


@pytest.fixture(scope="module")
def sent(snapshot):
    return encode_snapshot(snapshot, at(2), at(1))


def test_round_trip_loses_nothing(snapshot, sent):
    read, header = decode_snapshot(sent)

    assert (header.made_at, header.quoted_at) == (at(2), at(1))
    assert header.rejections == {Reason.NO_ASK: 1, Reason.LATE: 4}
    assert_same_quotes(read.chain.quotes, snapshot.chain.quotes)
    for name in ("underlying", "time", "spot", "terms", "dropped"):
        assert getattr(read.chain, name) == getattr(snapshot.chain, name)
    for name in ("expiries", "starts", "forward_errors", "reason", "stale", "european_bid", "european_ask"):
        np.testing.assert_array_equal(getattr(read, name), getattr(snapshot, name), strict=True)
    for name in ("years", "forwards", "discounts"):
        np.testing.assert_array_equal(getattr(read.curve, name), getattr(snapshot.curve, name), strict=True)
    assert read.stale.sum() == 1


def test_an_arrow_library_reads_mids_spreads_vols_forwards_and_discounts():
    chain = make_chain(flat(0.2), deviations=1.5, half_spread=0.001)

    table = pl.read_ipc_stream(encode_snapshot(take_snapshot(chain), NOW)).explode("quotes").unnest("quotes")

    assert table["time"].unique().to_list() == [NOW]
    assert table["expiry"].unique(maintain_order=True).to_list() == list(chain.expiries)
    assert table["is_call"].to_list() == chain.quotes.is_call.tolist()
    years = table["years"].to_numpy()
    np.testing.assert_allclose(table["forward"], 100 * np.exp(0.02 * years), rtol=1e-7)
    np.testing.assert_allclose(table["discount"], np.exp(-0.03 * years), rtol=1e-6)
    np.testing.assert_allclose(table["spread"], 0.002)
    np.testing.assert_allclose(table["mid"], chain.quotes.bid + 0.001)
    np.testing.assert_allclose(table["mid_vol"], 0.2, atol=1e-4)
    assert ((table["bid_vol"] < table["mid_vol"]) & (table["mid_vol"] < table["ask_vol"])).all()


def changed(values, index, value):
    values = values.copy()
    values[index] = value
    return values


def with_column(snapshot, name, index, value):
    column = changed(getattr(snapshot.chain.quotes, name), index, value)
    return replace(snapshot, chain=with_quotes(snapshot.chain, **{name: column}))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda s: replace(s, expiries=s.expiries[[1, 0, 2]]), "expiries are out of order"),
        (lambda s: replace(s, expiries=changed(s.expiries, 0, 5)), "expiry is past"),
        (lambda s: replace(s, curve=replace(s.curve, years=2 * s.curve.years)), "years"),
        (
            lambda s: replace(s, curve=replace(s.curve, forwards=changed(s.curve.forwards, 1, np.nan))),
            "forward",
        ),
        (lambda s: replace(s, european_ask=changed(s.european_ask, 0, np.nan)), "marked usable"),
        (lambda s: with_column(s, "strike", 3, np.nan), "strike"),
        (lambda s: with_column(s, "strike", 3, 1.0), "contracts are out of order"),
        (lambda s: with_column(s, "is_call", 0, True), "contracts are out of order"),
        (lambda s: with_column(s, "bid", 3, -1.0), "bid"),
    ],
)
def test_values_that_kernels_rely_on_are_checked(snapshot, damage, cause):
    with pytest.raises(UnreadableRecord, match=cause):
        decode_snapshot(encode_snapshot(damage(snapshot), NOW))


@pytest.mark.parametrize("starts", [(0, 14, 9999, 42), (0, -14, 28, 42), (1, 14, 28, 42), (0, 14, 28, 43)])
def test_offsets_that_reach_outside_the_quotes_are_refused(sent, starts):
    good, bad = np.array([0, 14, 28, 42], "<i4").tobytes(), np.array(starts, "<i4").tobytes()
    with pytest.raises(UnreadableRecord, match="do not divide up"):
        decode_snapshot(sent.replace(good, bad))


def test_another_version_is_told_from_garbage(sent):
    later = sent.replace(b'{"version":1,', b'{"version":2,')
    others = [later, later.replace(b"mid_vol", b"mid_iv_"), sent[:-9], b"{}"]
    reasons = []
    for each in others:
        with pytest.raises(UnreadableRecord) as raised:
            decode_snapshot(each)
        reasons.append(raised.value.reason)

    assert reasons == [Reason.UNKNOWN_VERSION] * 2 + [Reason.UNREADABLE_RECORD] * 2
    assert looks_like_snapshot(sent)
    assert not any(map(looks_like_snapshot, others))


@settings(max_examples=500, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=8), st.booleans()), min_size=1, max_size=3
    )
)
def test_fuzzed_record_is_refused_or_safe_to_fit(sent, edits):
    damaged = bytearray(sent)
    for share, data, keeps_length in edits:
        start = int(share * (len(sent) - 8))
        damaged[start : start + (len(data) if keeps_length else 1)] = data
    try:
        read, _ = decode_snapshot(bytes(damaged))
        targets = targets_of(read)
    except (UnreadableRecord, FitError):
        return
    assert read.starts.tolist() == sorted({0, *read.starts.tolist(), len(read.chain)})
    assert (np.diff(targets.rows) > 0).all()
    assert not np.isnan(targets.moneyness).any()
