"""The service: a thread that follows the topics, and another that serves."""

import math
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

import structlog
import uvicorn
from prometheus_client import Gauge

from volstream.errors import InputError, VolstreamError
from volstream_services.dashboard.app import build_app
from volstream_services.dashboard.follower import PATIENCE_SECONDS, Follower
from volstream_services.dashboard.gate import is_loopback
from volstream_services.dashboard.push import MAX_REQUEST_BYTES, Hub
from volstream_services.dashboard.settings import DashboardSettings
from volstream_services.dashboard.snapshots import SnapshotFinder
from volstream_services.dashboard.store import Link, Store
from volstream_services.dashboard.studio import Studio
from volstream_services.runtime.clients import BrokerUnavailable, open_admin
from volstream_services.runtime.logs import configure_logs
from volstream_services.runtime.service import running
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.tuning import tune_process

log = structlog.get_logger()

_SPARE_CONNECTIONS = 200  # for files and the API, beside the pages' sockets


def run_dashboard(settings: Settings, own: DashboardSettings) -> None:
    """It outwaits an absent broker, since its page is where people look for the cause."""
    tune_process()
    configure_logs(settings.log_level, service="dashboard")
    if not (own.token or is_loopback(own.host)):
        cause = "anyone who can reach it may read every surface and alert: set VOLSTREAM_DASHBOARD__TOKEN"
        log.warning("listening beyond loopback with no token", host=own.host, cause=cause)
    brisk, patient = (
        settings.model_copy(update={"startup_timeout_seconds": each}) for each in (PATIENCE_SECONDS, math.inf)
    )
    store = Store(own.max_markets, own.stale_seconds)
    with (
        closing(Studio(store, SnapshotFinder(brisk), own.refresh_seconds)) as studio,
        _serving(Hub(store, studio, own)) as web,
    ):
        threading.Thread(target=_explain_absence, args=(brisk, store), daemon=True).start()
        # With no time limit, waiting for the broker fails only when a signal asks the service to stop.
        with suppress(BrokerUnavailable), running(patient, "dashboard") as service:
            connections = Gauge(
                "volstream_dashboard_connections", "Open pages", registry=service.metrics.registry
            )
            connections.set_function(lambda: len(studio.listeners))
            threading.Thread(target=Follower(brisk, service, store).run, name="follower", daemon=True).start()
            while not service.stop.wait(0.2):
                if not web.is_alive():
                    raise VolstreamError("the web server has stopped: see the log")


def _explain_absence(settings: Settings, store: Store) -> None:
    try:
        open_admin(settings).close()
    except VolstreamError as error:
        if store.link.state == "connecting":
            log.warning("waiting for Kafka", cause=str(error))
            store.link = Link("away", str(error))


@contextmanager
def _serving(hub: Hub) -> Iterator[threading.Thread]:
    with _listen(hub.settings) as listener:
        server, host = _server(hub), hub.settings.host
        # Off the main thread, uvicorn leaves the signals alone.
        web = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
        web.start()
        print(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}", flush=True)
        try:
            yield web
        finally:
            server.should_exit = True
            web.join(3)


def _listen(own: DashboardSettings) -> socket.socket:
    try:
        return socket.create_server(
            (own.host, own.port), family=socket.AF_INET6 if ":" in own.host else socket.AF_INET
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(f"cannot serve the dashboard on {own.host}:{own.port}: {cause}") from None


def _server(hub: Hub) -> uvicorn.Server:
    config = uvicorn.Config(
        build_app(hub),
        log_config=None,
        access_log=False,
        lifespan="off",
        server_header=False,
        limit_concurrency=hub.settings.max_connections + _SPARE_CONNECTIONS,
        timeout_graceful_shutdown=1,
        ws_max_size=MAX_REQUEST_BYTES,
        ws_per_message_deflate=False,  # it would compress the same frame once for each page
    )
    return uvicorn.Server(config)
