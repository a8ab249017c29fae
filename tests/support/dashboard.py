"""The dashboard as a process, and a page's side of its socket."""

import json

import httpx
from websockets.sync.client import connect

from tests.support.waiting import PATIENCE_SECONDS, wait_until
from volstream_services.runtime.processes import LOOPBACK, free_port


class Dashboard:
    def __init__(self, pipeline, **settings):
        self.pipeline, self.settings, self.port = pipeline, settings, free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.start()

    def start(self):
        self.process = self.pipeline.start("dashboard", "--port", self.port, **self.settings)
        wait_until(
            lambda: self.process.get("/health")[0] == 200 and self.url in self.process.log(), "its address"
        )

    def get(self, path, headers=None, **query):
        return httpx.get(
            self.url + path, params=query, headers=headers, timeout=PATIENCE_SECONDS, trust_env=False
        )

    def socket(self, **options):
        address = f"ws://{LOOPBACK}:{self.port}/live"
        return connect(address, proxy=None, max_size=None, ping_interval=None, close_timeout=0.1, **options)


class Viewer:
    def __init__(self, socket, **view):
        self.socket, self.parts = socket, {}
        socket.send(json.dumps({"view": view}))

    def take(self, seconds=PATIENCE_SECONDS):
        frame = json.loads(self.socket.recv(seconds))
        self.parts |= frame["parts"]
        self.socket.send(json.dumps({"receipt": frame["receipt"]}))
        return self.parts

    def until(self, condition):
        wait_until(lambda: condition(self.take()), "a frame", every=0)
        return self.parts
