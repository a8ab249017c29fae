"""Where the demo's quotes come from. A source is checked before anything is started."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream.market.files.wording import listed
from volstream_services.cli.file_options import replay

_LONGEST_PAUSE_SECONDS = 1  # so that files of several days play in seconds


@dataclass(frozen=True, slots=True)
class Source:
    title: str
    feed_arguments: Sequence[str]


def choose_source(files: Sequence[Path], reading: ReadOptions, live: str | None, speed: str | None) -> Source:
    from volstream_services.feed.settings import FeedSettings
    from volstream_services.runtime.settings import load_settings

    if live is not None:
        if files or speed:
            raise InputError("--live takes neither files nor --speed")
        return _live(live)
    load_settings().section("feed", FeedSettings, speed=speed)
    pace = [f"--speed={speed}"] if speed else []
    if not files:
        name = [f"--underlying={reading.underlying}"] if reading.underlying else []
        return Source("a SIMULATED market: these are not real prices", ["simulate", *pace, *name])
    _check_files(files, reading)
    options = [*pace, f"--max-pause={_LONGEST_PAUSE_SECONDS}", *_reading_options(reading)]
    title = f"a replay of {listed(file.name for file in files) if len(files) < 3 else f'{len(files)} files'}"
    return Source(title, ["replay", *options, "--", *map(str, files)])


def _live(live: str) -> Source:
    from volstream_services.feed.deribit.stream import check_underlying

    venue, _, underlying = live.partition(":")
    if venue.lower() != "deribit" or not underlying:
        raise InputError(f"--live {live!r} should look like deribit:BTC")
    underlying = check_underlying(underlying)
    return Source(f"live {underlying} options on Deribit", ["deribit", underlying])


def _check_files(files: Sequence[Path], reading: ReadOptions) -> None:
    """The reader goes through every file before it gives its first update."""
    with replay(files, reading) as updates:
        if next(updates, None) is None:
            raise InputError(f"{files[0]}: there are no quotes to replay")


def _reading_options(reading: ReadOptions) -> Iterator[str]:
    yield from (f"--column={field}={header}" for field, header in reading.columns.items())
    yield from (f"--dividend={day}={amount!r}" for day, amount in reading.dividends)
    for name in (each.name for each in fields(reading) if each.name not in ("columns", "dividends")):
        if (value := getattr(reading, name)) is not None:
            yield f"--{name.replace('_', '-')}={value}"
