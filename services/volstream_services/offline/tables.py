"""Reports for people to read. What a file said stays text: no markup, and no control characters.

Laying out a table with rich takes longer than a fit, so it is left to those that a terminal has to fold.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from volstream.market.chain import Chain
from volstream.market.clock import rfc3339
from volstream.market.files.wording import printable

if TYPE_CHECKING:
    from rich.console import Console

_LONGEST_LINE = 2000


def say(line: str = "", style: str | None = None) -> None:
    line = printable(line, _LONGEST_LINE)
    if sys.stdout.isatty():
        _console().print(line, style=style, soft_wrap=True)
    else:
        print(line)


def say_note(note: str, before: str = "  ") -> None:
    say(before + note, "yellow" if note.lower().startswith("warning") else "dim")


def say_heading(chain: Chain, after: str) -> None:
    simulated = " (simulated)" if chain.terms.simulated else ""
    say(f"{chain.underlying}{simulated} at {rfc3339(chain.time)}, {after}", "bold")
    for note in chain.notes:
        say_note(note)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[str]], words: Sequence[int] = (0,)) -> None:
    """The columns in `words` are set to the left, and the rest to the right."""
    cells = [[printable(cell, _LONGEST_LINE) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(headers, *cells, strict=True)]
    form = "  ".join(f"{{:{'<' if place in words else '>'}{width}}}" for place, width in enumerate(widths))
    head, *body = (form.format(*row) for row in (headers, *cells))
    rule = "\u2500" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
    say()
    if sys.stdout.isatty() and len(head) > _console().width:
        _show_folded(headers, cells, words)
    else:
        say(head, "bold")
        print(rule * len(head), *body, sep="\n")


def _show_folded(headers: Sequence[str], rows: Sequence[Sequence[str]], words: Sequence[int]) -> None:
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, header in enumerate(headers):
        table.add_column(header, justify="left" if place in words else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _console().print(table)


def _console() -> "Console":
    from rich.console import Console

    return Console(markup=False, highlight=False, emoji=False)
