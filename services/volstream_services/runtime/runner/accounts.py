"""What became of every record read, whose records were refused, and a log that a flood cannot fill.

    records read = those used + those counted under another outcome + those still waiting

Counters by underlying would leave a series for every underlying and reason that ever met. Instead the last
few minutes are tallied, and only the largest tallies are shown.
"""

import time
from collections import Counter
from collections.abc import Iterator, Mapping

import structlog
from prometheus_client.core import GaugeMetricFamily

from volstream.market.reasons import Reason
from volstream_services.runtime.service import Service

log = structlog.get_logger()

USED, HANDED_ON = "used", "handed_on"
MOST_SERIES = 100  # of each kind, for each worker
_MOST_TALLIES = 20_000
_WINDOW_SECONDS = 300
_LOG_SECONDS, _LINES = 10, 5


class _Recent:
    """Counts by underlying and reason, over the present window and the one before."""

    def __init__(self) -> None:
        self._windows: dict[int, Counter[tuple[str, Reason]]] = {}

    def add(self, underlying: str, reason: Reason, count: int) -> None:
        number = int(time.monotonic() // _WINDOW_SECONDS)
        if number not in self._windows:
            self._windows = {number - 1: self._windows.get(number - 1, Counter()), number: Counter()}
        tallies = self._windows[number]
        if len(tallies) < _MOST_TALLIES or (underlying, reason) in tallies:
            tallies[underlying, reason] += count

    def family(self, name: str, meaning: str) -> GaugeMetricFamily:
        number, total = int(time.monotonic() // _WINDOW_SECONDS), Counter[tuple[str, Reason]]()
        for each in (number - 1, number):
            total.update(
                dict(self._windows.get(each) or Counter())
            )  # copied at once, as the worker may be adding
        family = GaugeMetricFamily(name, meaning, labels=["underlying", "reason"])
        # The worst of each reason first, so that a common reason cannot hide a rare one.
        seen, ranked = Counter[Reason](), []
        for (underlying, reason), count in total.most_common():
            seen[reason] += 1
            ranked.append((seen[reason], underlying, reason.label, count))
        for _, underlying, label, count in sorted(ranked)[:MOST_SERIES]:
            family.add_metric([underlying, label], count)
        return family


class Accounts:
    def __init__(self, service: Service) -> None:
        self._service, self._metrics = service, service.metrics
        whole = [each.label for each in Reason if each.is_of_record]
        self._outcomes = service.metrics.counter(
            "record_outcomes", "What became of the records read", "outcome", [USED, HANDED_ON, *whole]
        )
        self.used = self._outcomes.labels(USED).inc
        self._refusals, self._rejections = _Recent(), _Recent()
        self._lines: Counter[tuple[str, str]] = Counter()
        self._latest: dict[tuple[str, str], Mapping[str, object]] = {}
        self._lines_since = time.monotonic()
        service.metrics.registry.register(self)

    def read(self) -> None:
        now, span = time.monotonic(), self._service.unproductive
        has_rested = span is None or now - span[1] > self._service.settings.unproductive_seconds
        self._service.unproductive = (now if span is None or has_rested else span[0], now)

    def produced(self) -> None:
        self._service.unproductive = None

    def pass_over(self, outcome: str, count: int = 1) -> None:
        """For records that another step, or another worker, answers for."""
        self._outcomes.labels(outcome).inc(count)

    def refuse(self, underlying: str | None, reason: Reason) -> None:
        self._outcomes.labels(reason.label).inc()
        if underlying:
            self._refusals.add(underlying, reason, 1)

    def reject(self, underlying: str, counts: Mapping[Reason, int]) -> None:
        self._metrics.reject(counts)
        for reason, count in counts.items():
            if count and reason is not Reason.OK:
                self._rejections.add(underlying, reason, count)

    def disturb(self, underlying: str, reason: Reason) -> None:
        """Names an underlying whose state has met with a fault of its partition."""
        self._rejections.add(underlying, reason, 1)

    def warn(self, event: str, kind: str, **facts: object) -> None:
        """Beyond a few lines of a kind, they are only counted, for `sum_up`."""
        self._lines[event, kind] += 1
        self._latest[event, kind] = facts
        if self._lines[event, kind] <= _LINES:
            log.warning(event, **facts)

    def sum_up(self, at_once: bool = False) -> None:
        """A flood that goes on gives one line for each period."""
        if not at_once and time.monotonic() - self._lines_since < _LOG_SECONDS:
            return
        floods = [each for each, count in self._lines.items() if count > _LINES]
        for each in floods:
            log.warning(
                f"{each[0]}, and more like it", count=self._lines[each] - _LINES, **self._latest[each]
            )
        self._lines, self._lines_since = Counter(dict.fromkeys(floods, _LINES)), time.monotonic()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        span = "in the last five to ten minutes"
        yield self._refusals.family("volstream_recent_refusals", f"Whole records not used {span}")
        yield self._rejections.family("volstream_recent_rejections", f"Quotes and steps left out {span}")
