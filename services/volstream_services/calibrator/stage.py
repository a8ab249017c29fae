"""The calibrator: a snapshot in; the filter's reading, a checked surface and alerts out."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

from pydantic import BaseModel

from volstream.alerts.alert import Alert
from volstream.alerts.life_cycle import Event, Watchlist, advance
from volstream.alerts.scan import Scan
from volstream.calibration.fit import Fit, fit_snapshot
from volstream.errors import FitError
from volstream.filtering.renewal import Order
from volstream.filtering.tracker import Tracker
from volstream.market.clock import rfc3339
from volstream.market.market_clock import market_for
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.messages.alerts import AlertMessage
from volstream.messages.changes import Frame, encode_change, is_change
from volstream.messages.codec import UnreadableRecord, encode
from volstream.messages.filter import FilterMessage
from volstream.messages.snapshots import decode_snapshot
from volstream.messages.status import BreakDocument, StatusMessage
from volstream.messages.surfaces import retraction, surface_message
from volstream.models.registry import entry
from volstream.surface.surface import Surface
from volstream_services.calibrator.breaks import News, news_of
from volstream_services.calibrator.economy import Economy
from volstream_services.calibrator.refit import Failure, describe_error, refit
from volstream_services.calibrator.sample import SAMPLE, sample_snapshot
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.state import CalibratorState
from volstream_services.runtime.stage import Output, Step, Topic

_MOST_ORDERS = 1000


@dataclass(slots=True)
class _Results:
    """What one step gathers on its way."""

    header: dict[str, Any]  # the fields that its messages share
    outputs: list[Output] = field(default_factory=list)
    rejections: Counter[Reason] = field(default_factory=Counter)
    gauges: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def publish(self, topic: Topic, message: BaseModel) -> None:
        self.outputs.append(Output(topic, encode(message)))

    def announce(self, events: Iterable[Event]) -> None:
        for change, alert, outcome in events:
            life = {"id": alert.id, "state": change, "opened_at": alert.opened_at, "outcome": outcome}
            self.publish(Topic.ALERTS, AlertMessage(**self.header | life | dict(alert.latest)))

    def reject(self, reason: Reason, cause: str) -> None:
        self.rejections[reason] += 1
        self.problems.append(f"{reason.label}: {cause}")


class CalibratorStage:
    def __init__(self, settings: CalibratorSettings | None = None) -> None:
        self.settings = settings or CalibratorSettings()
        entry(self.settings.model)
        self.economy = Economy(self.settings, self._calibrate)
        self._orders: deque[Order] = deque(maxlen=_MOST_ORDERS)

    def check_options(self) -> None:
        """Raises `InputError` for an option that the model's method does not take."""
        with suppress(FitError):
            fit_snapshot(sample_snapshot(0), self.settings.model, options=self.settings.options)

    def warm_up(self) -> None:
        """Check the options, and load the compiled code, so that the first real snapshot does not wait."""
        if self.settings.options:
            self.check_options()
        state = self.start(SAMPLE)
        for snapshot in map(sample_snapshot, (0, 120, 130)):  # long enough for a renewal of the filter
            state = self.calibrate(state, snapshot, snapshot.chain.time).state

    def warm_up_economy(self) -> None:
        self.warm_up()
        state, before = self.start(SAMPLE), None
        for number, seconds in enumerate((0, 1, 2 + round(self.settings.heartbeat_seconds))):
            frame = Frame(sample_snapshot(seconds).chain, None, 1e6, number)
            state, before = self.step(state, encode_change(frame, before), frame.chain.time).state, frame

    def chore(self) -> Callable[[], None] | None:
        """Work that a later step would otherwise do itself, with the same result: a renewal of the filter."""
        return partial(_work_out, self._orders.popleft()) if self._orders else None

    def start(self, underlying: str) -> CalibratorState:
        return CalibratorState(underlying)

    def step(self, state: CalibratorState, record: bytes, now: datetime) -> Step[CalibratorState]:
        if is_change(record):
            return self.economy.step(state, record, now)
        snapshot, header = decode_snapshot(record)
        chain = snapshot.chain
        if chain.underlying != state.underlying:
            cause = f"the key is {state.underlying!r}, but the snapshot is of {chain.underlying!r}"
            raise UnreadableRecord(Reason.WRONG_KEY, cause)
        if state.watch and state.time and chain.time <= state.time:  # a key frame that `changes` has given
            return Step(state, rejections={Reason.SKIPPED: 1}, refused=Reason.SKIPPED)
        if state.time is not None and chain.time < state.time:
            problem = f"late: the snapshot of {rfc3339(chain.time)} came after that of {rfc3339(state.time)}"
            return Step(state, rejections={Reason.LATE: 1}, problem=problem, refused=Reason.LATE)
        return self.calibrate(state, snapshot, now, header.quoted_at)

    def calibrate(
        self, state: CalibratorState, snapshot: Snapshot, now: datetime, quoted_at: datetime | None = None
    ) -> Step[CalibratorState]:
        """The step itself, for a snapshot that is no older than the last."""
        return self._calibrate(state, snapshot, now, quoted_at)[0]

    def _calibrate(
        self,
        state: CalibratorState,
        snapshot: Snapshot,
        now: datetime,
        quoted_at: datetime | None,
        heartbeat_seconds: float | None = None,
    ) -> tuple[Step[CalibratorState], Fit | None]:
        chain = snapshot.chain
        if self.settings.market and not market_for(chain, snapshot.expiries).rules:
            chain = replace(chain, terms=replace(chain.terms, market=self.settings.market))
            snapshot = replace(snapshot, chain=chain)
        header = {"underlying": chain.underlying, "time": chain.time, "simulated": chain.terms.simulated}
        results = _Results(header | {"model": self.settings.model, "made_at": now})
        news = news_of(snapshot, state.last_break, state.time)
        if news.current and news.is_new:
            results.reject(Reason[news.current.kind.upper()], news.current.describe())
        if news.interrupts and state.tracker:
            state = replace(state, tracker=state.tracker.changed(forwards=None, log_return=None))
        tracker, outcome = self._filter_and_fit(state, snapshot, results)
        after = replace(state, time=chain.time, tracker=tracker, last_break=news.last_break, watch=None)
        if isinstance(outcome, Failure):
            fit, after = None, replace(after, failures=state.failures + 1)
            if not news.is_unsettled:  # with nothing to fit, the fit is not at fault
                results.reject(*outcome)
            if news.current and news.has_changed and state.surface:
                message = retraction(state.surface, news.current.kind, news.current.describe(), now)
                after = replace(after, surface=Surface.from_document(message), document=message)
                results.publish(Topic.SURFACES, message)
                results.gauges["untrusted_expiries"] = len(message.expiries)
        else:
            fit, message = outcome, surface_message(outcome, now, quoted_at)
            if heartbeat_seconds:
                message = message.model_copy(update={"heartbeat_seconds": heartbeat_seconds})
            after = replace(after, failures=0, surface=fit.surface, document=message)
            results.publish(Topic.SURFACES, message)
            results.gauges |= _fit_gauges(fit)
        if news.is_unsettled:
            results.announce(Event("close", each, "withdrawn") for each in state.watchlist.open)
            after = replace(after, watchlist=Watchlist(opened=state.watchlist.opened))
        else:
            after = replace(after, watchlist=self._alert(after, snapshot, fit, results))
        if fit is None or state.failures or state.surface is None or news.has_changed:
            results.publish(Topic.STATUS, _status(after, outcome, news, results.header))
        results.gauges["market_unsettled"] = int(news.is_unsettled)
        return Step(
            after,
            results.outputs,
            +results.rejections,
            results.gauges | {"failed_fits": after.failures, "open_alerts": len(after.watchlist.open)},
            event_time=chain.time if fit else None,
            quoted_at=quoted_at if fit else None,
            problem="; ".join(results.problems) or None,
        ), fit

    def quiet(self, state: CalibratorState, now: datetime) -> Step[CalibratorState]:
        return Step(state)

    def save(self, state: CalibratorState) -> bytes:
        return state.to_checkpoint(self.settings.model)

    def load(self, checkpoint: bytes) -> CalibratorState:
        return CalibratorState.from_checkpoint(checkpoint, self.settings.model)

    def _filter_and_fit(
        self, state: CalibratorState, snapshot: Snapshot, results: _Results
    ) -> tuple[Tracker | None, Fit | Failure]:
        """A filter that fails is dropped, and starts again at the next snapshot. The fit goes on."""
        settings, tracker, guidance = self.settings, None, None
        if settings.use_filter:
            try:
                started = state.tracker or Tracker.start(state.underlying)
                tracker, guidance = started.before_fit(snapshot, settings.filter)
            except Exception as error:
                results.reject(Reason.FILTER_FAILED, describe_error(error))
        outcome = refit(snapshot, state.surface, guidance, settings)
        if tracker is not None and isinstance(outcome, Fit):
            try:
                waiting, tracker = tracker.order, tracker.after_fit(outcome, settings.filter, defer=True)
                if tracker.order and tracker.order is not waiting:
                    self._orders.append(tracker.order)
                if tracker.reading is not None:
                    stamps = {name: results.header[name] for name in ("model", "made_at", "simulated")}
                    results.publish(Topic.FILTER, FilterMessage.of(tracker.reading, **stamps))
                    results.gauges |= tracker.reading.gauges()
            except Exception as error:
                tracker = None
                results.reject(Reason.FILTER_FAILED, describe_error(error))
        return tracker, outcome

    def _alert(
        self, state: CalibratorState, snapshot: Snapshot, fit: Fit | None, results: _Results
    ) -> Watchlist:
        settings, reading = self.settings, state.tracker.reading if state.tracker else None
        signals = reading.signals if reading else ()
        regimes = [
            Alert(kind="regime", signal=each.name, edge=each.size, detail=each.text) for each in signals
        ]
        try:
            scan = Scan(snapshot, fit, settings.alerts)
            watchlist, events, capped = advance(
                state.watchlist, scan, regimes, settings.model, settings.alerts
            )
        except Exception as error:  # risk systems need the surface, whatever becomes of the alerts
            results.reject(Reason.STAGE_FAILED, f"no alerts: {describe_error(error)}")
            return state.watchlist
        results.announce(events)
        results.rejections[Reason.ALERT_CAPPED] += capped
        return watchlist


def _work_out(order: Order) -> None:
    with suppress(Exception):  # the step that takes it up will meet the fault again, and report it
        _ = order.result


def _fit_gauges(fit: Fit) -> dict[str, float]:
    report = fit.report
    return {
        "share_inside": report.share_inside,
        "price_rmse": report.price_rmse,
        "untrusted_expiries": sum(not expiry.trusted for expiry in report.expiries),
        "fit_iterations": report.iterations,
        "entropy_weight": fit.surface.entropy_weight or 0.0,
    }


def _status(
    state: CalibratorState, outcome: Fit | Failure, news: News, header: dict[str, Any]
) -> StatusMessage:
    reason, cause = (outcome.reason.label, outcome.cause) if isinstance(outcome, Failure) else (None, None)
    if news.current and (reason is None or news.is_unsettled):
        reason, cause = news.current.kind, news.current.describe()
    return StatusMessage(
        **header,
        ok=isinstance(outcome, Fit),
        reason=reason,
        cause=cause,
        failures=state.failures,
        surface_time=state.surface.time if state.surface else None,
        last_break=state.last_break and BreakDocument.of(state.last_break),
    )
