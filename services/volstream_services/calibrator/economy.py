"""The calibrator's step for a record of `changes`: most need nothing, some an advanced surface, few a fit."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from volstream.calibration.fit import Fit
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.score import value_rows
from volstream.errors import FitError, InputError
from volstream.market.ageing import ages_of, last_break
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot
from volstream.messages.advanced import Appraisal, advanced_message
from volstream.messages.changes import MissingChange, apply_change
from volstream.messages.codec import UnreadableRecord, encode
from volstream.messages.keys import LIVE_MODEL
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.calibrator.breaks import news_of
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.calibrator.standing import Need, Standing
from volstream_services.calibrator.state import CalibratorState
from volstream_services.calibrator.watch import Watch
from volstream_services.runtime.stage import Output, Step, Topic

# The default step, which also gives its fit
Calibrate = Callable[..., tuple[Step[CalibratorState], Fit | None]]


class Economy:
    def __init__(self, settings: CalibratorSettings, calibrate: Calibrate) -> None:
        self._settings, self._calibrate = settings, calibrate
        self._heartbeat = timedelta(seconds=settings.heartbeat_seconds)

    def pass_over(self, state: CalibratorState, record: bytes) -> CalibratorState:
        """Takes a change into the chain, and leaves it to the next step to look at."""
        try:
            return replace(state, watch=self._amended(state, record)[0])
        except MissingChange:
            return replace(state, watch=None)

    def step(self, state: CalibratorState, record: bytes, now: datetime) -> Step[CalibratorState]:
        try:
            watch, quoted_at = self._amended(state, record)
        except MissingChange:
            problem = "a change is missing: the rest wait for the next whole chain" if state.watch else None
            return Step(
                replace(state, watch=None),
                rejections={Reason.MISSING_CHANGE: 1},
                problem=problem,
                refused=Reason.MISSING_CHANGE,
            )
        before, watch, time = watch.seen, replace(watch, seen=None), watch.frame.chain.time
        is_taking_over = state.watch is None or state.watch.renewed_at is None
        state = replace(state, watch=watch)
        if state.time is not None and (time < state.time or (time == state.time and is_taking_over)):
            return Step(state, rejections={Reason.LATE: 1}, replayable=True, refused=Reason.LATE)
        with np.errstate(all="ignore"):
            need, snapshot = self._need(state, watch, before)
            if need is Need.NOTHING:
                return Step(state, replayable=True)
            if need is Need.ADVANCE and snapshot and (step := self._advance(state, snapshot, now, quoted_at)):
                return step
            return self._refit(state, watch, now, quoted_at)

    def _amended(self, state: CalibratorState, record: bytes) -> tuple[Watch, datetime | None]:
        old = state.watch
        frame, header = apply_change(old.frame if old else None, record)
        if header.underlying != state.underlying:
            cause = f"the key is {state.underlying!r}, but the change is of {header.underlying!r}"
            raise UnreadableRecord(Reason.WRONG_KEY, cause)
        if old is None or header.whole:
            return Watch(frame, carry=old.carry if old else None), header.quoted_at
        seen = old.frame.chain.quotes if old.seen is None else old.seen
        return Watch(frame, old.renewed_at, old.standing, old.appraisal, old.carry, seen), header.quoted_at

    def _need(
        self, state: CalibratorState, watch: Watch, before: Quotes | None
    ) -> tuple[Need, Snapshot | None]:
        chain, standing = watch.frame.chain, watch.standing
        if watch.renewed_at is None or before is None or chain.level is None:
            return Need.REFIT, None
        is_due, quotes, micros = (
            chain.time - watch.renewed_at >= self._heartbeat,
            chain.quotes,
            to_micros(chain.time),
        )
        # What could not be fitted is tried again when it has more to go on.
        if watch.appraisal is None and (is_due or ((quotes.bid > 0) & ~(before.bid > 0)).any()):
            return Need.REFIT, None
        if standing is None:
            return Need.NOTHING, None
        ages = ages_of(quotes, chain.level, micros)
        snapshot = standing.snapshot(watch.frame, ages)
        if found := last_break(quotes, chain.level, ages, micros):
            snapshot = replace(snapshot, last_break=found)
        news = news_of(snapshot, state.last_break, state.time)
        if (
            news.has_changed
            or (news.is_unsettled and watch.appraisal)
            or self._is_alert_due(state, chain.time)
        ):
            return Need.REFIT, None
        if news.is_unsettled:
            return Need.NOTHING, None
        need = standing.need(snapshot, before, self._settings)
        return Need.ADVANCE if is_due and need is Need.NOTHING else need, snapshot

    def _is_alert_due(self, state: CalibratorState, time: datetime) -> bool:
        if not state.watchlist.waiting or state.time is None:
            return False
        wait = timedelta(seconds=self._settings.alerts.persistence_seconds)
        return any(state.time < each.since + wait <= time for each in state.watchlist.waiting)

    def _advance(
        self, state: CalibratorState, snapshot: Snapshot, now: datetime, quoted_at: datetime | None
    ) -> Step[CalibratorState] | None:
        """None if only a fit will do. Another model's surface would advance as `lvg`, and not as itself."""
        chain, watch, old = snapshot.chain, state.watch, state.surface
        if not (old and old.model == LIVE_MODEL and watch and watch.standing and watch.appraisal):
            return None
        try:
            surface = old.advance(chain.time, old.implied_spot * float(np.exp(watch.standing.move(chain))))
        except InputError:
            return None
        surface, snapshot = replace(surface, spot=chain.spot), replace(snapshot, curve=surface.curve)
        fair = value_rows(surface, snapshot).fair
        message = advanced_message(surface, snapshot, fair, watch.appraisal, now)
        if message is None:
            return None
        stamps = {"quoted_at": quoted_at, "heartbeat_seconds": self._settings.heartbeat_seconds}
        message = message.model_copy(update=stamps)
        watch = replace(watch, renewed_at=chain.time, standing=watch.standing.moved_to(snapshot, fair))
        quality = message.quality
        return Step(
            replace(state, time=chain.time, surface=surface, document=message, watch=watch),
            [Output(Topic.SURFACES, encode(message))],
            gauges={
                "share_inside": quality.share_inside,
                "price_rmse": quality.price_rmse,
                "untrusted_expiries": sum(not each.trusted for each in quality.expiries),
            },
            event_time=chain.time,
            quoted_at=quoted_at,
            replayable=True,
        )

    def _refit(
        self, state: CalibratorState, watch: Watch, now: datetime, quoted_at: datetime | None
    ) -> Step[CalibratorState]:
        frame, prior = watch.frame, watch.carry or (state.surface.carry if state.surface else None)
        chain, stale_after = frame.chain, timedelta(seconds=frame.stale_after_seconds)
        try:
            snapshot = take_snapshot(chain, stale_after, reference=frame.reference, prior=prior)
        except FitError:  # the snapshot service reports this, at each key frame
            watch = Watch(frame, chain.time, carry=watch.carry)
            return Step(replace(state, watch=watch), rejections={Reason.NO_FORWARD: 1}, replayable=True)
        step, fit = self._calibrate(state, snapshot, now, quoted_at, self._settings.heartbeat_seconds)
        after, message = step.state, step.state.document
        appraisal = Appraisal.of(message) if fit and isinstance(message, SurfaceMessage) else None
        standing = Standing.of(snapshot, fit, after.watchlist, self._settings.alerts)
        watch = Watch(frame, chain.time, standing, appraisal, None if fit else snapshot.carry)
        return step._replace(state=replace(after, watch=watch), replayable=True)
