"""The runner's metrics. Gauges are read from the worker at each scrape, so they go with their subject."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily

from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.service import Service


class Instruments:
    def __init__(self, service: Service, role: Role, worker: Worker) -> None:
        self._metrics, self._product, self._worker = service.metrics, role.product, worker
        self._watch = role.watch
        self._lifetime_seconds = service.settings.gauge_lifetime_seconds
        self._commit_seconds = service.metrics.histogram("commit_duration", "One Kafka transaction")
        self._latency = service.metrics.histogram(
            f"quote_to_{role.product}", f"From the feed making a quote until its {role.product} is committed"
        )
        service.metrics.registry.register(self)

    def committed(self, partitions: Sequence[Partition], seconds: float) -> None:
        now = time.time()
        self._commit_seconds.observe(seconds)
        for partition in partitions:
            for outgoing in partition.outbox:
                self._metrics.records_out.labels(outgoing.topic).inc()
            for quoted_at in partition.quoted_at:
                self._latency.observe(max(0, now - quoted_at.timestamp()))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        partitions = list(self._worker.partitions.values())
        lag = GaugeMetricFamily("volstream_lag_records", "Offsets yet to be stepped", labels=["partition"])
        for partition in partitions:
            lag.add_metric([str(partition.number)], partition.lag)
        yield lag
        waiting = sum(len(lane.queue) for each in partitions for lane in list(each.lanes.values()))
        yield GaugeMetricFamily("volstream_waiting_records", "Read, and yet to be stepped", waiting)
        lanes = [lane for each in partitions for lane in list(each.lanes.values()) if lane.proven]
        # After partitions are added, an underlying has a lane in its old partition too. The newer one counts.
        newest = {lane.underlying: lane for lane in sorted(lanes, key=lambda lane: lane.published_at)}
        yield GaugeMetricFamily("volstream_underlyings", "Underlyings that this worker holds", len(newest))
        families: dict[str, GaugeMetricFamily] = {}
        for underlying, lane in newest.items():
            for name, value in self._gauges(lane):
                if name not in families:
                    meaning = f"{name.replace('_', ' ').capitalize()}, by underlying"
                    families[name] = GaugeMetricFamily(f"volstream_{name}", meaning, labels=["underlying"])
                families[name].add_metric([underlying], value)
        yield from families.values()

    def _gauges(self, lane: Lane) -> Iterator[tuple[str, float]]:
        now = time.time()
        yield f"{self._product}_age_seconds", max(0, now - lane.published_at)
        if lane.event_time:
            yield "event_timestamp_seconds", lane.event_time.timestamp()
            yield "event_delay_seconds", lane.published_at - lane.event_time.timestamp()
        if self._watch:
            with suppress(Exception):  # one odd state must not cost the whole scrape
                yield from self._watch(lane.state, now).items()
        for name, (value, set_at) in lane.gauges.items():
            if now - set_at < self._lifetime_seconds:
                yield name, value
