"""Prometheus metrics. A label's values come from an enum, or from what the worker holds at the moment."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from math import inf

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from volstream.market.reasons import Reason
from volstream_services.runtime.stage import Topic

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, inf)


class Histogram:
    """For one writer at a time. The library's cannot count a run of small records at once."""

    def __init__(self, name: str, meaning: str) -> None:
        self._name, self._meaning = name, meaning
        self._counts, self._sum = [0] * len(_SECONDS), 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        self._counts[bisect_left(_SECONDS, seconds)] += times
        self._sum += seconds * times

    def collect(self) -> Iterator[Metric]:
        buckets = zip(map(floatToGoString, _SECONDS), accumulate(self._counts.copy()), strict=True)
        yield HistogramMetricFamily(self._name, self._meaning, list(buckets), self._sum)


class Metrics:
    """What every service has. `collect` adds the service's own labels to each series of `registry`."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._labels = dict(labels)
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        topics = [topic.value for topic in Topic]
        reasons = [reason.label for reason in Reason if reason is not Reason.OK]
        self.records_in = self.counter("records_in", "Records read", "topic", topics)
        self.records_out = self.counter("records_out", "Records published", "topic", topics)
        self.rejections = self.counter("rejections", "Quotes, records and steps left out", "reason", reasons)
        self.dead_letters = self.counter("dead_letters", "Records sent to dead-letter", "reason", reasons)
        self.reconnects = Counter("volstream_reconnects", "Fresh starts with Kafka", registry=self.registry)
        self.ready = Gauge("volstream_ready", "1 while connected and able to work", registry=self.registry)

    def counter(self, name: str, meaning: str, label: str, values: Iterable[str]) -> Counter:
        """Each series starts at zero, or `increase` would miss its first event."""
        counter = Counter(f"volstream_{name}", meaning, [label], registry=self.registry)
        for value in values:
            counter.labels(value)
        return counter

    def histogram(self, name: str, meaning: str) -> Histogram:
        histogram = Histogram(f"volstream_{name}_seconds", meaning)
        self.registry.register(histogram)
        return histogram

    def reject(self, counts: Mapping[Reason, int]) -> None:
        for reason, count in counts.items():
            if count and reason is not Reason.OK:
                self.rejections.labels(reason.label).inc(count)

    def collect(self) -> Iterator[Metric]:
        for family in self.registry.collect():
            labelled = Metric(family.name, family.documentation, family.type)
            labelled.samples = [each._replace(labels=self._labels | each.labels) for each in family.samples]
            yield labelled
