"""One webhook's receiver: a request, what its answer means, and when the next may go."""

import math
import os
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Literal, NamedTuple

import httpx

from volstream.messages.alerts import AlertMessage
from volstream_services.notify.formats import FORMATS
from volstream_services.notify.settings import Webhook
from volstream_services.runtime.service import back_off

Result = Literal["delivered", "throttled", "refused", "failed"]

_BAD_BODY = (HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY)
_LONGEST_BACK_OFF_SECONDS, _LONGEST_RETRY_AFTER_SECONDS = 60, 86_400


class Answer(NamedTuple):
    result: Result
    cause: str  # holds no part of the address, nor anything that the receiver wrote
    wait_seconds: float = 0.0  # that the receiver asked for


class Receiver:
    def __init__(self, webhook: Webhook) -> None:
        self._webhook, self._url = webhook, httpx.URL(webhook.url.get_secret_value())
        headers = {"Content-Type": "application/json", "User-Agent": "volstream"}
        if webhook.authorization:
            headers["Authorization"] = webhook.authorization.get_secret_value()
        is_local = self._url.host in ("localhost", "127.0.0.1", "::1")  # which a proxy would take for its own
        self._client = httpx.Client(headers=headers, timeout=webhook.timeout_seconds, trust_env=not is_local)
        self._delays = back_off(0.5, _LONGEST_BACK_OFF_SECONDS)
        self.free_at = 0.0  # on the monotonic clock

    def post(self, alerts: Sequence[AlertMessage]) -> Answer:
        answer = self._request(FORMATS[self._webhook.format](alerts))
        wait = max(60 / self._webhook.requests_per_minute, answer.wait_seconds)
        if answer.result == "delivered":
            self._delays = back_off(0.5, _LONGEST_BACK_OFF_SECONDS)
        elif answer.result != "refused" and not answer.wait_seconds:
            wait = max(wait, next(self._delays))
        self.free_at = time.monotonic() + wait
        return answer

    def close(self) -> None:
        self._client.close()

    def _request(self, body: bytes) -> Answer:
        """No redirect is followed, and the answer's body, which could be of any size, is never read."""
        try:
            with self._client.stream("POST", self._url, content=body) as reply:
                status, wait = reply.status_code, retry_after_seconds(reply.headers.get("Retry-After", ""))
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            return Answer("failed", _cause(error))
        if 200 <= status < 300:
            return Answer("delivered", f"status {status}")
        if status == HTTPStatus.TOO_MANY_REQUESTS:
            return Answer("throttled", f"status {status}", wait)
        return Answer("refused" if status in _BAD_BODY else "failed", f"status {status}", wait)


def retry_after_seconds(header: str) -> float:
    """The header gives seconds or a date. Zero if it gives neither."""
    seconds = 0.0
    try:
        seconds = float(header)
    except ValueError:
        with suppress(ValueError, OverflowError):
            date = parsedate_to_datetime(header)
            seconds = (date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER_SECONDS) if math.isfinite(seconds) else 0.0


def _cause(error: BaseException) -> str:
    """From the types and numbers of the errors, as their texts may name the host."""
    kind, inner = type(error).__name__, error
    while deeper := inner.__cause__ or inner.__context__:
        inner = deeper
        if isinstance(inner, ssl.SSLError):
            return f"{kind}: TLS failed ({getattr(inner, 'reason', None) or type(inner).__name__})"
        if isinstance(inner, OSError) and inner.errno:
            return f"{kind}: {os.strerror(inner.errno) if inner.errno > 0 else 'the name is not known'}"
    return kind
