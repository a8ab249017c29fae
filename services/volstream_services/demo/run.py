"""The demo from start to finish."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from threading import Event

from volstream.errors import VolstreamError
from volstream.market.reference import Reference
from volstream_services.cli.file_options import show_note
from volstream_services.demo.board import TOPICS, Board
from volstream_services.demo.crew import Crew, answers, metric_total
from volstream_services.demo.screen import Screen, open_screen
from volstream_services.demo.source import Source
from volstream_services.feed.reference import reference_records, send_reference
from volstream_services.runtime.broker.artifacts import find_java, kafka_jars
from volstream_services.runtime.logs import configure_logs
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.processes import LOOPBACK, free_port, stop_on_signals
from volstream_services.runtime.service import Service
from volstream_services.runtime.topics import open_reader

_FRAME_SECONDS = 0.25
_USUAL_START_SECONDS = 10
_FIRST_SURFACE_SECONDS = 60  # --duration counts from the first surface, or from when that is overdue
_VENUE_PATIENCE_SECONDS = 20
_REFERENCE_SECONDS = 60
_COMPILING = "Starting the services. A first run compiles their numerics, which takes a minute or two"


def run_demo(source: Source, duration: float | None, reference: Reference | None = None) -> None:
    configure_logs("error", service="demo")
    find_java()
    kafka_jars(say=show_note)
    board = Board()
    with stop_on_signals() as stop, tempfile.TemporaryDirectory(prefix="volstream-demo-") as folder:
        crew = Crew(Path(folder))
        try:
            with open_screen(board, source.title) as screen:
                demo = _Demo(crew, board, screen, stop)
                if demo.start(source, reference):
                    demo.watch(duration or math.inf)
            if not board.surfaces and not stop.is_set():
                causes = [
                    *(each.cause for each in board.failures.values()),
                    *demo.warnings(),
                    "no quotes came",
                ]
                raise VolstreamError(f"no surface was published: {causes[0]}")
        finally:
            crew.stop()


class _Demo:
    def __init__(self, crew: Crew, board: Board, screen: Screen, stop: Event) -> None:
        self._crew, self._board, self._screen, self._stop = crew, board, screen, stop
        self._dashboard_port, self._dashboard_answers = free_port(), False

    def start(self, source: Source, reference: Reference | None) -> bool:
        """The feed comes last, so that no quote waits for a compiler. False if stopped meanwhile."""
        crew = self._crew
        self._screen.waiting("Starting Apache Kafka")
        crew.start("snapshot")
        crew.start("calibrate")
        crew.broker.start()
        if not self._wait(crew.broker.is_ready, lambda: "Starting Apache Kafka"):
            return False
        ports = [each.port for each in crew.children.values()]
        usual_end = time.monotonic() + _USUAL_START_SECONDS
        crew.start("dashboard", f"--port={self._dashboard_port}")
        if not self._wait(
            lambda: all(answers(port, "/ready") for port in ports),
            lambda: "Starting the services" if time.monotonic() < usual_end else _COMPILING,
        ):
            return False
        if reference and not self._publish(reference):
            return False
        for arguments in source.feeds:
            crew.start("feed", *arguments, startup_timeout_seconds=_VENUE_PATIENCE_SECONDS)
        return True

    def _publish(self, reference: Reference) -> bool:
        """Returns when the snapshot service holds it all, so that even the first surface has it."""
        settings, port = self._crew.settings, self._crew.children["snapshot"].port
        records = reference_records(settings, reference)
        send_reference(Service(settings, Metrics({}), self._stop), records)
        deadline = time.monotonic() + _REFERENCE_SECONDS  # what is past the service's limit never comes
        return self._wait(
            lambda: (
                metric_total(port, "volstream_reference_entries") >= len(records)
                or time.monotonic() > deadline
            ),
            lambda: "Publishing the reference data",
        )

    def _wait(self, condition: Callable[[], bool], what: Callable[[], str]) -> bool:
        while not condition():
            self._crew.check()
            self._screen.waiting(what())
            if self._stop.wait(_FRAME_SECONDS):
                return False
        return True

    def watch(self, duration: float) -> None:
        topics = {self._crew.settings.topic(topic): topic for topic in TOPICS}
        counts_from = time.monotonic() + _FIRST_SURFACE_SECONDS
        with closing(open_reader(self._crew.settings, TOPICS)) as reader:
            while time.monotonic() < counts_from + duration and not self._stop.wait(_FRAME_SECONDS):
                self._crew.check()
                for source, records in reader.poll(timeout_ms=50, max_records=100_000).items():
                    for record in records:
                        self._board.take(topics[source.topic], record.value)
                if self._board.surfaces or self._board.failures or self.warnings():
                    counts_from = min(counts_from, time.monotonic())
                self._screen.show(self._board, list(self._notes()))

    def warnings(self) -> list[str]:
        """Why there is no snapshot, from that service's log. The calibrator reports on its own topic."""
        warning = self._crew.children["snapshot"].warning()
        return [warning] if warning else []

    def _notes(self) -> Iterator[str]:
        feeds = [child for child in self._crew.children.values() if child.name == "feed"]
        dashboard = self._crew.children["dashboard"]
        if not self._board.surfaces:
            yield "Waiting for the first surface."
            yield from self.warnings()
        yield from filter(None, (feed.warning() for feed in feeds))
        if dashboard.process.poll() is not None:
            yield dashboard.last_words()
        elif self._dashboard_answers or answers(self._dashboard_port, "/"):
            self._dashboard_answers = True
            yield f"Dashboard: http://{LOOPBACK}:{self._dashboard_port}"
        yield f"Topics:    volstream tail surfaces --bootstrap {self._crew.broker.bootstrap}"
        is_fed = any(feed.process.poll() is None for feed in feeds)
        yield "Ctrl-C stops everything." if is_fed else "The feed has ended. Ctrl-C stops."
