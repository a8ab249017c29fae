"""What every request passes through: checks of host and origin, and the headers that confine the page.

A web page elsewhere must not be able to use a trader's browser to read this service, either by opening its
WebSocket or by pointing a name of its own at loopback.

A token is optional. A program sends it as a bearer, and a browser as the password that it prompts for. Not
every browser passes that on to a WebSocket, so it is also given a cookie.
"""

import hmac
from base64 import b64decode
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import cookie_parser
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
_COOKIE = "volstream-pass"
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="volstream", charset="UTF-8"'}


class Gate:
    def __init__(self, app: ASGIApp, settings: DashboardSettings) -> None:
        self._app, self._names = app, {_allowed_name(each) for each in settings.allowed_hosts} - {""}
        self._any_host = not settings.allowed_hosts and not is_loopback(settings.host)
        self._token = settings.token.get_secret_value().encode() if settings.token else b""
        self._pass = hmac.new(self._token, b"cookie", "sha256").hexdigest()

    def _admits(self, headers: Headers) -> bool:
        cookie = cookie_parser(headers.get("cookie", "")).get(_COOKIE, "")
        return (
            not self._token
            or hmac.compare_digest(_offered_token(headers), self._token)
            or hmac.compare_digest(cookie.encode(), self._pass.encode())
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_confined(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
                if self._token and app is self._app and scope["path"] == "/":
                    cookie = f"{_COOKIE}={self._pass}; HttpOnly; SameSite=Strict"
                    MutableHeaders(scope=message).append("Set-Cookie", cookie)
            await send(message)

        headers = Headers(scope=scope)
        host, app = headers.get("host", ""), self._app
        is_known = self._any_host or is_loopback(_name(host)) or _name(host) in self._names
        if scope["type"] == "websocket":
            origin = headers.get("origin", host).rpartition("://")[2]
            if not (is_known and self._admits(headers) and (origin == host or _name(origin) in self._names)):
                app = WebSocketClose()
        elif not is_known:
            app = PlainTextResponse("This host name is not in the dashboard's allowed_hosts.\n", 421)
        elif not self._admits(headers):
            app = PlainTextResponse(
                "Send the dashboard's token, as a bearer or a password.\n", 401, _CHALLENGE
            )
        await app(scope, receive, send_confined)


def _offered_token(headers: Headers) -> bytes:
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return b64decode(value).partition(b":")[2]
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


def _allowed_name(entry: str) -> str:
    """People also write a port, or paste the whole address."""
    with suppress(ValueError):
        return str(ip_address(entry))
    return _name(entry.rpartition("://")[2])


def _name(address: str) -> str:
    with suppress(ValueError):
        return urlsplit(f"//{address}").hostname or ""
    return ""


def is_loopback(name: str) -> bool:
    with suppress(ValueError):
        return ip_address(name).is_loopback
    return name == "localhost"
