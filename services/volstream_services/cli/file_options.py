"""The options of every command that reads quote files, and their progress bar."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions

if TYPE_CHECKING:
    from volstream.market.quotes import Update

_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "underlying": (str, "NAME", "The underlying to read, or its name if the file gives none."),
    "as_of": (str, "TIME", "Read the book as it stood then, or supply the time of a file that states none."),
    "column": (
        list[str],
        "FIELD=HEADER",
        "Name a column that is not recognised, as in bid=Geld. Repeatable.",
    ),
    "expiry": (str, "DATE", "The expiry of a table that holds only one and does not name it."),
    "day_order": (str, "ORDER", "day-first or month-first, for dates like 01/02/2026."),
    "decimal": (str, "MARK", "point or comma, for numbers like 1,234."),
    "price_unit": (str, "UNIT", "What to divide prices by, as in 100, or coin. By default the quotes tell."),
    "strike_unit": (float, "UNIT", "What to divide strikes by, as in 1000. By default the quotes tell."),
    "zone": (str, "ZONE", "The zone of times that state none, as in UTC. By default the exchange's."),
    "encoding": (str, "NAME", "The file's encoding, as in cp1251. By default it is detected."),
    "market": (
        str,
        "NAME",
        "The rules of an unlisted root: us-equity, us-etf, us-index, us-index-am, futures, nse and others.",
    ),
    "conventions": (Path, "FILE", "A TOML file of further roots and markets."),
    "dividend": (
        list[str],
        "DATE=AMOUNT",
        "A cash dividend and its ex-date, for American options. Repeatable.",
    ),
}
_FROM_ENVIRONMENT = {"conventions": "VOLSTREAM_CONVENTIONS"}
_COUNTED = {"replaying": "quotes", "fitting": "underlyings"}  # the stages that a log is told of
_FOR_ANY_TABLE = ("column", "day_order", "decimal", "encoding")

Command = Callable[..., None]


def reads_files(command: Command) -> Command:
    """Gives a command the options above, and passes them to it as one argument, `reading: ReadOptions`."""
    return _with_options(command, tuple(_OPTIONS))


def reads_table(*more: str) -> Callable[[Command], Command]:
    """The same for a table that is not quotes: the options that any table has, and those named."""
    return reads_with(*_FOR_ANY_TABLE, *more)


def reads_with(*names: str) -> Callable[[Command], Command]:
    """The same with only the options named."""
    return lambda command: _with_options(command, names)


def _with_options(command: Command, names: tuple[str, ...]) -> Command:
    @wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in names}
        columns = dict(_pair(text, "--column", "bid=Geld") for text in given.pop("column", None) or ())
        dividends = tuple(map(_dividend, given.pop("dividend", None) or ()))
        command(**arguments, reading=ReadOptions(columns=columns, dividends=dividends, **given))

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in own if each.name != "reading"]
    parameters += map(_parameter, names)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _parameter(name: str) -> inspect.Parameter:
    kind, metavar, text = _OPTIONS[name]
    flag = "--" + name.replace("_", "-")
    option = typer.Option(
        flag, metavar=metavar, help=text, envvar=_FROM_ENVIRONMENT.get(name), rich_help_panel="Reading files"
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def _pair(text: str, option: str, example: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise InputError(f"{option} {text!r} should look like {example}")
    return name.strip().lower().replace(" ", "_"), value.strip()


def _dividend(text: str) -> tuple[date, float]:
    example = "2026-09-18=1.83"
    day, amount = _pair(text, "--dividend", example)
    try:
        return date.fromisoformat(day), float(amount)
    except ValueError:
        raise InputError(f"--dividend {text!r} should look like {example}") from None


def show_note(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def replay(paths: Sequence[Path], reading: ReadOptions) -> Iterator[Iterator["Update"]]:
    """The files' updates, with their notes and a progress bar on standard error."""
    from volstream.market.files.read import read_updates

    with (
        progress_bar() as progress,
        closing(read_updates(paths, reading, progress=progress, note=show_note)) as updates,
    ):
        yield updates


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal. A log gets a line for each quarter of the work instead."""
    if not sys.stderr.isatty():
        yield _QuarterLines().show
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage.capitalize(), completed=done, total=total
        )


@dataclass(slots=True)
class _QuarterLines:
    shown: int = 0

    def show(self, stage: str, done: int, total: int) -> None:
        quarters = 4 * done // max(total, 1)
        is_single_step = not self.shown and done == total
        if stage in _COUNTED and quarters > self.shown and not is_single_step:
            self.shown = quarters
            show_note(f"{stage.capitalize()}: {done / total:.0%} of {total:,} {_COUNTED[stage]}")
