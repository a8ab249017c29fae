"""What a backtest reports when it ends."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, get_args

from volstream.alerts.alert import Kind, Outcome
from volstream.alerts.summary import AlertTally
from volstream.market.level import BreakKind
from volstream.market.reasons import Reason
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode
from volstream_services.offline.tables import say, show_table
from volstream_services.runtime.stage import Step, Topic

_MOST_PROBLEMS = 10


@dataclass(slots=True)
class _Progress:
    """Of one underlying."""

    snapshots: int = 0
    surfaces: int = 0
    total_inside: float = 0.0
    least_inside: float = 1.0

    def figures(self) -> dict[str, float | None]:
        return {
            "snapshots": self.snapshots,
            "surfaces": self.surfaces,
            "mean_share_inside": self.total_inside / self.surfaces if self.surfaces else None,
            "least_share_inside": self.least_inside if self.surfaces else None,
        }


class BacktestSummary:
    def __init__(self, model: str) -> None:
        self.model = model
        self.problems: list[str] = []  # the first few
        self._underlyings: defaultdict[str, _Progress] = defaultdict(_Progress)
        self._alerts = {kind: AlertTally() for kind in get_args(Kind)}
        self._undoubted = {kind: AlertTally() for kind in get_args(Kind)}
        self._believed: set[str] = set()  # open alerts that have been undoubted at some time
        self._doubts: Counter[str] = Counter()  # of alerts as they opened
        self._unchecked = 0  # surfaces with an expiry in which nothing could be rich or cheap
        self._rejections: Counter[Reason] = Counter()

    @property
    def surfaces(self) -> int:
        return sum(each.surfaces for each in self._underlyings.values())

    def add(self, underlying: str, step: Step[Any]) -> None:
        progress = self._underlyings[underlying]
        self._rejections.update(step.rejections)
        if step.problem and len(self.problems) < _MOST_PROBLEMS and step.problem not in self.problems:
            self.problems.append(step.problem)
        progress.snapshots += any(each.topic in (Topic.SNAPSHOTS, Topic.CHANGES) for each in step.outputs)
        for output in step.outputs:
            if output.topic is Topic.SURFACES and step.event_time:  # and not one that is taken back
                progress.surfaces += 1
                progress.total_inside += step.gauges["share_inside"]
                progress.least_inside = min(progress.least_inside, step.gauges["share_inside"])
                self._unchecked += step.gauges["untrusted_expiries"] > 0
            elif output.topic is Topic.ALERTS:
                self._add_alert(decode(AlertMessage, output.value))

    def _add_alert(self, alert: AlertMessage) -> None:
        age = (alert.time - alert.opened_at).total_seconds()
        self._alerts[alert.kind].add(alert.state, alert.outcome, age)
        if alert.id in self._believed:
            self._undoubted[alert.kind].add(alert.state, alert.outcome, age)
        elif alert.doubt is None:
            self._believed.add(alert.id)
            self._undoubted[alert.kind].add("open", None, age)
        elif alert.state == "open":
            self._doubts[alert.doubt] += 1
        if alert.state == "close":
            self._believed.discard(alert.id)

    def figures(self) -> dict[str, Any]:
        return {
            "version": 1,
            "model": self.model,
            "underlyings": {name: each.figures() for name, each in sorted(self._underlyings.items())},
            "alerts": {kind: tally.figures() for kind, tally in self._alerts.items()},
            "undoubted_alerts": {kind: tally.figures() for kind, tally in self._undoubted.items()},
            "doubts": dict(self._doubts.most_common()),
            "not_checked": self._unchecked
            + sum(x.snapshots - x.surfaces for x in self._underlyings.values()),
            "rejections": {
                reason.label: count for reason, count in sorted(self._rejections.items()) if count
            },
            "problems": self.problems,
        }

    def show(self) -> None:
        figures = self.figures()
        say(f"{self.surfaces:,} surfaces of model {self.model}", "bold")
        headers = ("underlying", "snapshots", "surfaces", "mean share inside", "least")
        show_table(headers, ((name, *_cells(each)) for name, each in figures["underlyings"].items()))
        labels = ["opened", "updates", "still open", "median life", "longest life"]
        labels.extend(f"closed: {outcome.replace('_', ' ')}" for outcome in get_args(Outcome))
        columns = map(_cells, figures["undoubted_alerts"].values())
        show_table(("undoubted alerts", *self._alerts), zip(labels, *columns, strict=True))
        say()
        doubts = ", ".join(f"{count:,} {why}" for why, count in figures["doubts"].items())
        say(f"doubted as they opened: {doubts or 'none'}")
        if count := figures["not_checked"]:
            where = f"in all or part of {count:,} snapshots"
            say(f"rich and cheap were not checked {where}, for an untrusted expiry or a failed fit")
        counts = {why: f"{count:,} {why}" for why, count in figures["rejections"].items()}
        if breaks := [counts.pop(kind) for kind in get_args(BreakKind) if kind in counts]:
            say(f"breaks in the market: {', '.join(breaks)}")
        say(f"left out: {', '.join(counts.values()) or 'nothing'}")
        for problem in self.problems:
            say(problem, "yellow")


def _cells(figures: dict[str, float | None]) -> list[str]:
    return [_cell(name, value) for name, value in figures.items()]


def _cell(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    if name.endswith("_seconds"):
        unit, size = next(
            each for each in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)) if max(value, 1) >= each[1]
        )
        return f"{value / size:.3g} {unit}"
    return f"{value:.2%}" if "share" in name else f"{value:,}"
