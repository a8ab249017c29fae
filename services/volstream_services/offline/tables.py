"""Reports in the terminal. What a file said stays text: no markup, and no control characters."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from volstream.market.files.wording import printable

_LONGEST_LINE = 2000


def say(line: str = "", style: str | None = None) -> None:
    _console().print(printable(line, _LONGEST_LINE), style=style, soft_wrap=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)) -> None:
    """The columns in `words` are set to the left, and the rest to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, header in enumerate(headers):
        table.add_column(header, justify="left" if place in words else "right", overflow="fold")
    for row in rows:
        table.add_row(*(printable(cell, _LONGEST_LINE) for cell in row))
    console = _console()
    if not console.is_terminal:
        console.width = _LONGEST_LINE
    console.print()
    console.print(table)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)
