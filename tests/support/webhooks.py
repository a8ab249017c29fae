"""A webhook's receiver on loopback."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

SECRET = "s3cr3t-T0KEN"


class Receiver(ThreadingHTTPServer):
    """`answer` takes a request, and gives its status and headers."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}/hooks/{SECRET}"
        self.requests = []
        self.answer = lambda request: (200, {})

    def taken(self):
        """The id and state of each alert that was answered with 200, in order."""
        bodies = [each.body for each in self.requests if each.status == 200]
        return [(alert["id"], alert["state"]) for body in bodies for alert in body["alerts"]]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        request = SimpleNamespace(body=body, headers=self.headers, at=time.monotonic(), status=None)
        self.server.requests.append(request)
        request.status, headers = self.server.answer(request)
        with suppress(OSError):
            self.send_response(request.status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def receiver():
    with receiving() as server:
        yield server
