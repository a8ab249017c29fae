"""Two ways to show the demo: a table that is redrawn in a terminal, and lines for a pipe or a log."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner

from volstream.market.files.wording import printable
from volstream_services.demo.board import Board
from volstream_services.demo.view import render, surface_line

_LINE_SECONDS = 2
_LOG_HEIGHT, _LOG_WIDTH = 60, 120


class Screen(Protocol):
    def waiting(self, what: str) -> None: ...

    def show(self, board: Board, notes: Sequence[str]) -> None: ...


class _Terminal:
    def __init__(self, live: Live, title: str) -> None:
        self._live, self._title = live, title
        self._spinner, self._started = Spinner("dots"), time.monotonic()

    def waiting(self, what: str) -> None:
        self._spinner.update(text=f"{what} ({time.monotonic() - self._started:.0f} s)")
        self._live.update(self._spinner, refresh=True)

    def show(self, board: Board, notes: Sequence[str]) -> None:
        self._live.update(render(board, self._title, notes, self._live.console.height - 1), refresh=True)


class _Lines:
    def __init__(self) -> None:
        self._said: set[str] = set()
        self._counts: dict[str, int] = {}
        self._next_at = 0.0

    def waiting(self, what: str) -> None:
        self._say([what])

    def show(self, board: Board, notes: Sequence[str]) -> None:
        self._say([*notes, *board.failure_lines()])
        if time.monotonic() > self._next_at and board.counts != self._counts:
            for name, surface in board.surfaces.items():
                if board.counts[name] != self._counts.get(name):
                    print(surface_line(board, surface), flush=True)
            self._counts, self._next_at = dict(board.counts), time.monotonic() + _LINE_SECONDS

    def _say(self, notes: Sequence[str]) -> None:
        for note in notes:
            if note not in self._said:
                print(printable(note, 500), file=sys.stderr, flush=True)
        self._said = set(notes)


@contextmanager
def open_screen(board: Board, title: str) -> Iterator[Screen]:
    """Either way, the last state of the board is left behind as tables."""
    console = Console()
    if console.is_terminal and not console.is_dumb_terminal:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            yield _Terminal(live, title)
    else:
        console = Console(width=_LOG_WIDTH, height=_LOG_HEIGHT)
        print(f"volstream on {title}", flush=True)
        yield _Lines()
    if board.surfaces:
        console.print(render(board, title, [], console.height - 1))
