"""The loop on a thread, and the books that its updates build."""

import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry

from volstream.market.book import Book
from volstream_services.feed.live.loop import Loop
from volstream_services.feed.registry import open_venue


class Follower:
    def __init__(self):
        self.updates, self.registry, self.error = [], CollectorRegistry(), None
        self._books, self._applied = {}, 0

    @property
    def books(self):
        assert self.error is None, self.error
        for update in self.updates[self._applied :]:
            book = self._books.get(update.underlying) or Book.empty(update.underlying)
            self._books[update.underlying], self._applied = book.apply(update), self._applied + 1
        return self._books

    @property
    def book(self):
        return next(iter(self.books.values()), Book.empty("none"))

    def count(self, name):
        return self.registry.get_sample_value(f"volstream_venue_{name}_total")


def loop_of(request, stop=None, **more):
    """It refuses a request that would fall back on a real address."""
    needs_rest = request.venue in ("binance", "bybit", "okx")
    for url in [request.url, *([request.rest_url] if needs_rest else [])]:
        assert urlsplit(url or "").hostname == "127.0.0.1"
    return Loop(open_venue(request), request.settings, stop or threading.Event(), **more)


@contextmanager
def follow(request, recorder=None):
    follower, stop = Follower(), threading.Event()
    loop = loop_of(request, stop, registry=follower.registry, recorder=recorder)

    def run():
        try:
            for update in loop.updates(120):
                follower.updates.append(update)
        except Exception as error:
            follower.error = repr(error)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield follower
        assert thread.is_alive(), follower.error
    finally:
        stop.set()
        thread.join()
