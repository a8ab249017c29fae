"""What every request passes through: checks of host and origin, and the headers that confine the page.

There is no login. So a web page elsewhere must not be able to use a trader's browser to read this service,
either by opening its WebSocket or by pointing a name of its own at loopback.
"""

from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from volstream_services.dashboard.assets import BASE_POLICY
from volstream_services.dashboard.settings import DashboardSettings

_HEADERS = {
    "Content-Security-Policy": (
        f"{BASE_POLICY}; script-src 'self'; connect-src 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


class Gate:
    def __init__(self, app: ASGIApp, settings: DashboardSettings) -> None:
        self._app, self._names = app, {_allowed_name(each) for each in settings.allowed_hosts} - {""}
        self._any_host = not settings.allowed_hosts and not _is_loopback(settings.host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_confined(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        host, app = headers.get("host", ""), self._app
        is_known = self._any_host or _is_loopback(_name(host)) or _name(host) in self._names
        if scope["type"] == "websocket":
            origin = headers.get("origin", host).rpartition("://")[2]
            if not (is_known and (origin == host or _name(origin) in self._names)):
                app = WebSocketClose()
        elif not is_known:
            app = PlainTextResponse("This host name is not in the dashboard's allowed_hosts.\n", 421)
        await app(scope, receive, send_confined)


def _allowed_name(entry: str) -> str:
    """People also write a port, or paste the whole address."""
    with suppress(ValueError):
        return str(ip_address(entry))
    return _name(entry.rpartition("://")[2])


def _name(address: str) -> str:
    with suppress(ValueError):
        return urlsplit(f"//{address}").hostname or ""
    return ""


def _is_loopback(name: str) -> bool:
    with suppress(ValueError):
        return ip_address(name).is_loopback
    return name == "localhost"
