"""The service: a thread that follows the topics, and another that serves."""

import socket
import threading

import structlog
import uvicorn
from prometheus_client import Gauge

from volstream.errors import InputError, VolstreamError
from volstream_services.dashboard.app import build_app
from volstream_services.dashboard.follower import PATIENCE_SECONDS, Follower
from volstream_services.dashboard.push import MAX_REQUEST_BYTES, Hub
from volstream_services.dashboard.settings import DashboardSettings
from volstream_services.dashboard.snapshots import SnapshotFinder
from volstream_services.dashboard.store import Store
from volstream_services.dashboard.studio import Studio
from volstream_services.runtime.service import running
from volstream_services.runtime.settings import Settings

log = structlog.get_logger()

_SPARE_CONNECTIONS = 200  # for files and the API, beside the pages' sockets


def run_dashboard(settings: Settings, own: DashboardSettings) -> None:
    settings = settings.model_copy(update={"startup_timeout_seconds": PATIENCE_SECONDS})
    with _listen(own) as listener, running(settings, "dashboard") as service:
        store = Store(own.max_markets)
        studio = Studio(store, SnapshotFinder(settings), own.refresh_seconds)
        connections = Gauge(
            "volstream_dashboard_connections", "Open pages", registry=service.metrics.registry
        )
        server = _server(Hub(store, studio, own, connections))
        # Off the main thread, uvicorn leaves the signals to `running`.
        web = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
        web.start()
        threading.Thread(target=Follower(service, store).run, name="follower", daemon=True).start()
        host = f"[{own.host}]" if ":" in own.host else own.host
        print(f"http://{host}:{listener.getsockname()[1]}", flush=True)
        while not service.stop.wait(0.2):
            if not web.is_alive():
                raise VolstreamError("the web server has stopped: see the log")
        server.should_exit = True
        web.join(3)
        studio.close()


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
