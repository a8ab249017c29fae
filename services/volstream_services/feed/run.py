"""The feeds, from their settings to the topic."""

import gzip
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

import structlog

from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.files.options import ReadOptions
from volstream.market.quotes import Update
from volstream_services.feed.live.keys import check_keys
from volstream_services.feed.live.loop import Loop
from volstream_services.feed.live.recording import Recorder, recorded_updates, recordings_in
from volstream_services.feed.live.settings import Request
from volstream_services.feed.records import mark_cuts
from volstream_services.feed.registry import open_venue
from volstream_services.feed.sending import paced, send
from volstream_services.feed.settings import FeedSettings
from volstream_services.feed.simulator import MarketSettings, simulate, write_reference
from volstream_services.feed.simulator.like import SETTINGS_USED, animate, read_sample
from volstream_services.runtime.service import running
from volstream_services.runtime.settings import Settings

log = structlog.get_logger()


def replay(
    settings: Settings,
    feed: FeedSettings,
    paths: Sequence[Path],
    reading: ReadOptions,
    progress: Callable[[str, int, int], None] | None = None,
) -> None:
    from volstream.market.files.read import read_updates  # the other feeds have no need of polars

    notes: list[str] = []
    if recordings := recordings_in(paths):
        source = recorded_updates(recordings)
    else:
        source = read_updates(paths, reading, progress=progress, note=notes.append)
    with closing(source) as updates:
        first = next(updates, None)  # an unusable file is reported before Kafka is asked for anything
        if first is None:
            raise InputError(f"{paths[0]}: there are no quotes to replay")
        with running(settings, "feed") as service:
            marked = mark_cuts(_logging_notes(chain([first], updates), notes), feed.interval_seconds)
            send(service, paced(marked, feed.speed, service.stop, feed.max_pause_seconds))


def _logging_notes(updates: Iterator[Update], notes: list[str]) -> Iterator[Update]:
    for update in updates:
        while notes:
            log.info("read", note=notes.pop(0))
        yield update


def simulate_to_kafka(settings: Settings, feed: FeedSettings, reference_folder: Path | None = None) -> None:
    chains = _chains_to_animate(feed, reference_folder)  # an unusable file is reported before Kafka is asked
    with running(settings, "feed") as service:
        if "start" not in feed.model_fields_set:
            feed = feed.model_copy(update={"start": datetime.now(UTC).replace(microsecond=0)})
        if reference_folder:
            write_reference(feed, reference_folder)
        marked = mark_cuts(_simulated(feed, chains, feed.steps), feed.interval_seconds)
        longest_pause = max(feed.step_seconds / feed.speed, feed.max_pause_seconds)  # nights are cut short
        send(service, paced(marked, feed.speed, service.stop, longest_pause))


def _chains_to_animate(feed: FeedSettings, reference_folder: Path | None) -> list[Chain]:
    if feed.like is None:
        return []
    unused = feed.model_fields_set & MarketSettings.model_fields.keys() - SETTINGS_USED
    if unused or reference_folder:
        name = min(unused, default="reference_out").replace("_", "-")
        raise InputError(f"--like takes the market from its file, so --{name} cannot be given with it")
    return read_sample(feed.like, feed.underlyings if "underlyings" in feed.model_fields_set else None)


def _simulated(feed: FeedSettings, chains: list[Chain], steps: int | None) -> Iterator[Update]:
    return animate(chains, feed, steps) if chains else (moment.update for moment in simulate(feed, steps))


def simulate_to_file(feed: FeedSettings, path: Path, reference_folder: Path | None = None) -> None:
    """One chain, unless `steps` says more. "-" is standard output."""
    from volstream.market.files.plain import write_updates

    chains = _chains_to_animate(feed, reference_folder)
    if reference_folder:
        write_reference(feed, reference_folder)
    updates = _simulated(feed, chains, feed.steps or 1)
    columns = {"bid_size", "ask_size", "spot", "simulated", *(["exercise"] if feed.share else [])}
    columns |= {"market"} if feed.has_sessions else set()
    columns |= {"exercise", "market", "forward", "open_interest"} if chains else set()
    if str(path) == "-":
        write_updates(updates, columns, sys.stdout)
        return
    try:
        opener = gzip.open if path.suffix.lower() == ".gz" else open
        with opener(path, "wt", encoding="utf-8", newline="") as out:
            write_updates(updates, columns, out)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def follow(settings: Settings, request: Request, record_folder: Path | None = None) -> None:
    venue = open_venue(request)
    check_keys(venue.rules.title, venue.rules.keys)
    with closing(Recorder()) as recorder:
        if record_folder:
            recorder.open(record_folder, request)
        with running(settings, "feed") as service:
            loop = Loop(venue, request.settings, service.stop, service.metrics.registry, recorder)
            with closing(loop.updates(settings.startup_timeout_seconds)) as updates:
                send(service, ((update, None) for update in updates))
