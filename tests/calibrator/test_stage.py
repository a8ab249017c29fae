import json
from dataclasses import replace

import numpy as np
import pytest

import volstream
from tests.support.calibrator import Calibrator, record_of
from tests.support.chains import NOW, jittered, make_chain, with_quotes
from tests.support.mispricings import moved
from volstream.errors import FitError, InputError
from volstream.filtering.reading import RegimeSignal
from volstream.filtering.tracker import Tracker
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream.models import registry
from volstream.surface.arbitrage import Arbitrage
from volstream_services.calibrator import refit
from volstream_services.runtime.stage import Topic

CHAIN = make_chain(noise=0.2)
DEAR = 101  # a put near the money


def at(second, shift=0.0):
    return moved(jittered(CHAIN, 0.1, second, second), DEAR, shift)


def spoil_fits(monkeypatch, spoil):
    real = refit.fit_snapshot
    monkeypatch.setattr(refit, "fit_snapshot", lambda *given, **named: spoil(real(*given, **named)))


def with_arbitrage(fit):
    found = Arbitrage(butterfly=0, vertical=0, calendar=3e-4)
    return replace(fit, report=fit.report.model_copy(update={"arbitrage": found, "arbitrage_free": False}))


def fail(*_):
    raise FloatingPointError("overflow")


def test_surface_message_alone_prices_inside_the_spreads_and_matches_its_grid():
    calibrator = Calibrator()
    step = calibrator.take(CHAIN)
    (message,) = calibrator.messages(Topic.SURFACES)
    surface, quotes = volstream.Surface.from_json(message), CHAIN.quotes
    first = quotes.expiry == quotes.expiry[0]
    prices = surface.price(surface.expiries[0], quotes.strike[first], quotes.is_call[first])
    assert not (prices < quotes.bid[first]).any() and (prices <= quotes.ask[first]).all()
    grid = message["grid"]
    for expiry, strikes, vols in zip(surface.expiries, grid["strikes"], grid["vols"], strict=True):
        assert vols == pytest.approx(surface.implied_vol(expiry, strikes), abs=1e-7)
        assert strikes[5] == pytest.approx(surface.forward(expiry))
    assert 0 < grid["errors"][2][5] < 0.002 and grid["errors"][2][-1] is None
    assert message["trusted"] and step.gauges["share_inside"] == message["quality"]["share_inside"]
    assert step.event_time == CHAIN.time


def test_refits_start_from_the_last_surface_and_status_is_sent_once():
    calibrator = Calibrator().take_all(map(at, range(3)))
    assert [each["quality"]["warm"] for each in calibrator.messages(Topic.SURFACES)] == [False, True, True]
    assert len(calibrator.messages(Topic.FILTER)) == 3
    assert [each["ok"] for each in calibrator.messages(Topic.STATUS)] == [True]


def test_older_snapshot_gives_nothing_and_one_of_the_same_time_is_fitted():
    calibrator = Calibrator().take_all([at(5)])
    late = calibrator.take(at(4))
    assert (late.outputs, late.rejections) == ((), {Reason.LATE: 1})
    assert calibrator.take(at(5, 0.01)).event_time == at(5).time


@pytest.mark.parametrize(("spoil", "reason"), [(fail, "fit_failed"), (with_arbitrage, "arbitrage_in_fit")])
def test_bad_fit_leaves_the_last_surface_standing_and_says_why(monkeypatch, spoil, reason):
    calibrator = Calibrator().take_all([at(0)])
    with monkeypatch.context() as patch:
        spoil_fits(patch, spoil)
        calibrator.take(at(1))
        step = calibrator.take(at(2, 0.3))
    (surface,), status = calibrator.messages(Topic.SURFACES), calibrator.messages(Topic.STATUS)[-1]
    assert (status["ok"], status["reason"], status["failures"]) == (False, reason, 2)
    assert status["surface_time"] == surface["time"] and status["cause"] in step.problem
    assert (step.rejections, step.gauges["failed_fits"], step.event_time) == (
        {Reason[reason.upper()]: 1},
        2,
        None,
    )
    assert [each["kind"] for each in calibrator.messages(Topic.ALERTS)] == ["arbitrage"]
    assert calibrator.take(at(3)).gauges["failed_fits"] == 0
    assert calibrator.messages(Topic.STATUS)[-1]["ok"]


def test_chain_with_no_bids_gives_a_status_and_no_surface():
    calibrator = Calibrator().take_all([with_quotes(CHAIN, bid=np.full(len(CHAIN), np.nan))])
    assert [output.topic for output in calibrator.outputs] == [Topic.STATUS]
    assert "nothing to fit" in calibrator.messages(Topic.STATUS)[0]["cause"]


def test_failed_warm_fit_falls_back_to_a_cold_one(monkeypatch):
    def spoil(fit):
        if fit.report.warm:
            raise FitError("the prior is unusable")
        return fit

    spoil_fits(monkeypatch, spoil)
    calibrator = Calibrator().take_all([at(0), at(1)])
    assert [each["quality"]["warm"] for each in calibrator.messages(Topic.SURFACES)] == [False, False]


@pytest.mark.parametrize(
    ("by_construction", "policy", "trusted"),
    [(False, "auto", [False]), (False, "hold", []), (True, "flag", [False]), (True, "auto", [])],
)
def test_fit_with_arbitrage_is_never_published_as_trusted(monkeypatch, by_construction, policy, trusted):
    monkeypatch.setitem(
        registry.MODELS, "lvg", replace(registry.entry("lvg"), arbitrage_free=by_construction)
    )
    spoil_fits(monkeypatch, with_arbitrage)
    calibrator = Calibrator(on_arbitrage=policy).take_all([at(0, 0.3)])
    assert [each["trusted"] for each in calibrator.messages(Topic.SURFACES)] == trusted
    assert {each["kind"] for each in calibrator.messages(Topic.ALERTS)} == {"arbitrage"}


@pytest.mark.parametrize("method", ["before_fit", "after_fit"])
def test_failing_filter_never_stops_a_surface_and_starts_again(monkeypatch, method):
    calibrator = Calibrator().take_all([at(0)])
    with monkeypatch.context() as patch:
        patch.setattr(Tracker, method, fail)
        step = calibrator.take(at(1))
    assert ([each.topic for each in step.outputs], step.rejections) == (
        [Topic.SURFACES],
        {Reason.FILTER_FAILED: 1},
    )
    assert Topic.FILTER in [each.topic for each in calibrator.take(at(2)).outputs]


def test_filter_can_be_switched_off():
    calibrator = Calibrator(use_filter=False).take_all([at(0), at(1)])
    assert (len(calibrator.messages(Topic.SURFACES)), calibrator.messages(Topic.FILTER)) == (2, [])


def test_signal_of_the_filter_is_one_regime_alert_for_as_long_as_it_holds(monkeypatch):
    real, signal = Tracker.after_fit, RegimeSignal(name="high_regime", size=0.1, text="returns are wild")

    def after_fit(tracker, fit, settings, defer):
        tracker = real(tracker, fit, settings, defer=defer)
        signals = (signal,) if fit.surface.time.second in (1, 2) else ()
        return tracker.model_copy(update={"reading": tracker.reading.model_copy(update={"signals": signals})})

    monkeypatch.setattr(Tracker, "after_fit", after_fit)
    opened, closed = Calibrator().take_all(map(at, range(5))).messages(Topic.ALERTS)
    assert (opened["kind"], opened["edge"], opened["legs"], opened["detail"]) == (
        "regime",
        0.1,
        [],
        signal.text,
    )
    assert (closed["id"], closed["outcome"], closed["time"][-3:]) == (opened["id"], "ended", "03Z")


def test_resuming_from_any_checkpoint_gives_the_same_bytes():
    chains = [at(second, shift) for second, shift in enumerate([0, 0.3, 0.3, 0.3, 0.6, 0, 0])]
    steady, restarted = (Calibrator(alerts={"persistence_seconds": 1}) for _ in range(2))
    for chain in chains:
        steady.take(chain)
        restarted.state = restarted.stage.load(restarted.stage.save(restarted.state))
        restarted.take(chain)
    assert restarted.outputs == steady.outputs
    assert restarted.stage.save(restarted.state) == steady.stage.save(steady.state)
    assert {each["state"] for each in steady.messages(Topic.ALERTS)} == {"open", "update", "close"}


def test_step_never_alters_the_state_that_it_is_given():
    calibrator = Calibrator().take_all([at(0, 0.3)])
    before, saved = calibrator.state, calibrator.stage.save(calibrator.state)
    calibrator.take(at(1))
    assert calibrator.stage.save(before) == saved


@pytest.mark.parametrize(
    "damage",
    [
        {"version": 2},
        {"model": "svi"},
        {"tracker": "{}"},
        {"alerts": {"open": [1]}},
        {"surface": {"version": 1}},
    ],
)
def test_damaged_checkpoint_is_refused(damage):
    calibrator = Calibrator().take_all([CHAIN])
    saved = calibrator.stage.save(calibrator.state)
    for checkpoint in (json.dumps(json.loads(saved) | damage).encode(), saved[:-20]):
        with pytest.raises(UnreadableRecord) as error:
            calibrator.stage.load(checkpoint)
        assert error.value.reason is Reason.DAMAGED_CHECKPOINT


@pytest.mark.parametrize("record", [b"", b"not arrow", "another underlying"])
def test_unreadable_or_misplaced_record_is_a_dead_letter(record):
    calibrator = Calibrator()
    record = record if isinstance(record, bytes) else record_of(replace(CHAIN, underlying="OTHER"))
    with pytest.raises(UnreadableRecord):
        calibrator.stage.step(calibrator.state, record, NOW)


def test_bad_model_or_option_is_an_error_at_the_start():
    with pytest.raises(InputError, match="unknown model"):
        Calibrator(model="heston")
    with pytest.raises(InputError, match="no option 'colour'"):
        Calibrator(options={"colour": "red"}).stage.warm_up()
