"""What surrounds every service: logs, signals, topics, and the routes /metrics, /health and /ready."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import structlog
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from volstream.errors import InputError
from volstream_services.runtime.logs import configure_logs
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.processes import stop_on_signals
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import await_topics, within_limits
from volstream_services.runtime.tuning import tune_process

log = structlog.get_logger()


@dataclass(slots=True)
class Service:
    settings: Settings
    metrics: Metrics
    stop: threading.Event
    ready: bool = False
    busy_since: float | None = None  # on the monotonic clock, while a step is under way
    unproductive: tuple[float, float] | None = None  # the first and last reading since anything was produced

    @property
    def working(self) -> bool:
        """Ready, and not reading record after record to no end."""
        first, last = self.unproductive or (0.0, 0.0)
        limit = self.settings.unproductive_seconds
        return self.ready and not (last - first > limit and time.monotonic() - last < limit)

    @property
    def healthy(self) -> bool:
        """False only where a restart would help. A broker that is away is a matter for readiness."""
        since = self.busy_since
        return since is None or time.monotonic() - since < self.settings.stall_seconds


@contextmanager
def running(
    settings: Settings, name: str, topics: list[Topic] | None = None, /, **labels: str
) -> Iterator[Service]:
    tune_process()
    configure_logs(settings.log_level, service=name, **labels)
    with stop_on_signals(abandonable=True) as stop:
        service = Service(settings, Metrics({"service": name, **labels}), stop)
        service.metrics.ready.set_function(lambda: service.working)
        with _serving(service) as port:
            await_topics(settings, topics, stop)
            service.settings = within_limits(settings, topics)
            log.info("started", bootstrap=settings.bootstrap, metrics_port=port)
            yield service
            log.info("stopped")


def back_off(first_seconds: float = 0.25, most_seconds: float = 4) -> Iterator[float]:
    delay = first_seconds
    while True:
        yield delay
        delay = min(2 * delay, most_seconds)


@contextmanager
def _serving(service: Service) -> Iterator[int]:
    host, port = service.settings.metrics_host, service.settings.metrics_port

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: Any) -> None:
            log.debug("a request for metrics failed", exc_info=True)

    class Routes(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            status, body = _answer(service, self.path.partition("?")[0])
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_PLAIN_0_0_4)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Scrapes are not worth a line each."""

    try:
        server = Server((host, port), Routes)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="metrics", daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def _answer(service: Service, path: str) -> tuple[HTTPStatus, bytes]:
    if path == "/metrics":
        return HTTPStatus.OK, generate_latest(service.metrics)
    checks = {"/health": service.healthy, "/ready": service.working and not service.stop.is_set()}
    if path not in checks:
        return HTTPStatus.NOT_FOUND, b"the routes are /metrics, /health and /ready\n"
    return (HTTPStatus.OK, b"ok\n") if checks[path] else (HTTPStatus.SERVICE_UNAVAILABLE, b"unavailable\n")
