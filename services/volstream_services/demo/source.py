"""Where the demo's quotes come from. A source is checked before anything is started."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream.market.files.wording import listed
from volstream_services.cli.file_options import replay

if TYPE_CHECKING:
    from volstream_services.feed.settings import FeedSettings

_LONGEST_PAUSE_SECONDS = 1  # so that files of several days play in seconds


@dataclass(frozen=True, slots=True)
class Source:
    title: str
    feeds: Sequence[Sequence[str]]  # the arguments of each


def choose_source(
    files: Sequence[Path], reading: ReadOptions, live: Sequence[str], speed: str | None
) -> Source:
    from volstream_services.feed.settings import FeedSettings
    from volstream_services.runtime.settings import load_settings

    if live:
        if files or speed:
            raise InputError("--live takes neither files nor --speed")
        return _live(live, load_settings().section("feed", FeedSettings))
    load_settings().section("feed", FeedSettings, speed=speed)
    pace = [f"--speed={speed}"] if speed else []
    if not files:
        name = [f"--underlying={reading.underlying}"] if reading.underlying else []
        return Source("a SIMULATED market: these are not real prices", [["simulate", *pace, *name]])
    _check_files(files, reading)
    options = [*pace, f"--max-pause={_LONGEST_PAUSE_SECONDS}", *_reading_options(reading)]
    title = f"a replay of {listed(file.name for file in files) if len(files) < 3 else f'{len(files)} files'}"
    return Source(title, [["replay", *options, "--", *map(str, files)]])


def _live(markets: Sequence[str], feed: "FeedSettings") -> Source:
    """One feed for each venue, as a venue's limits are on all that an address or a key asks of it."""
    from volstream_services.feed.live.keys import check_keys
    from volstream_services.feed.registry import open_venue, venues

    known = {name: entry for name, entry in venues().items() if name != "http"}
    names: dict[str, list[str]] = {}
    for market in (each.strip() for given in markets for each in given.split(",")):
        venue, _, name = market.partition(":")
        if venue.lower() not in known or not name:
            choices = ", ".join(sorted(known))
            raise InputError(f"--live {market[:80]!r} should look like deribit:BTC; the venues are {choices}")
        names.setdefault(venue.lower(), []).append(name.upper())
    titles, feeds = [], []
    for venue, own in names.items():
        rules = open_venue(feed.request(venue, own)).rules
        check_keys(rules.title, rules.keys)
        titles.append(f"{listed(own)} options on {rules.title}")
        feeds.append([*(["poll"] if known[venue].polled else []), venue, "--", *own])
    return Source(f"live {'; '.join(titles)}", feeds)


def _check_files(files: Sequence[Path], reading: ReadOptions) -> None:
    """The reader goes through every file before it gives its first update."""
    from volstream_services.feed.live.recording import recorded_updates, recordings_in

    recordings = recordings_in(files)
    with closing(recorded_updates(recordings)) if recordings else replay(files, reading) as updates:
        if next(updates, None) is None:
            raise InputError(f"{files[0]}: there are no quotes to replay")


def _reading_options(reading: ReadOptions) -> Iterator[str]:
    yield from (f"--column={field}={header}" for field, header in reading.columns.items())
    yield from (f"--dividend={day}={amount!r}" for day, amount in reading.dividends)
    for name in (each.name for each in fields(reading) if each.name not in ("columns", "dividends")):
        if (value := getattr(reading, name)) is not None:
            yield f"--{name.replace('_', '-')}={value}"
