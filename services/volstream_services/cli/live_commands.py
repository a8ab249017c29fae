"""The commands of `volstream feed` that follow a venue: one for each in the registry, and `poll`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_with
from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort
from volstream_services.feed.registry import venues

_LIST_BYTES = 2**20

Names = Annotated[list[str] | None, typer.Argument(metavar="NAME...", help="The underlyings.")]
NameList = Annotated[Path | None, typer.Option("--list", metavar="FILE", help="More names, one to a line.")]
Url = Annotated[str | None, typer.Option("--url", metavar="URL", help="In place of the venue's address.")]
RestUrl = Annotated[str | None, typer.Option(metavar="URL", help="The same, for listings over HTTP.")]
Alias = Annotated[str | None, typer.Option("--as", metavar="NAME", help="Publish under this name.")]
Record = Annotated[Path | None, typer.Option(metavar="DIR", help="Save what the venue sends, for `replay`.")]


def venue_command(venue: str) -> Callable[..., None]:
    def command(
        names: Names = None,
        url: Url = None,
        bootstrap: Bootstrap = None,
        metrics_port: MetricsPort = None,
        config: ConfigFile = None,
        rest_url: RestUrl = None,
        alias: Alias = None,
        name_list: NameList = None,
        record: Record = None,
    ) -> None:
        request = {"venue": venue, "names": _names(names, name_list), "url": url, "rest_url": rest_url}
        _follow(config, bootstrap, metrics_port, record, None, **request, alias=alias)

    return command


@reads_with("column", "day_order", "decimal", "zone", "encoding", "market", "conventions")
def poll(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="alpaca, massive, thetadata, or an address with {name}.")
    ],
    reading: ReadOptions,
    names: Names = None,
    url: Url = None,
    every: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="From one round to the next.", show_default="15")
    ] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(metavar="'NAME: TEXT'", help="For an address. ${KEY} is a variable. Repeatable."),
    ] = None,
    delayed: Annotated[bool, typer.Option("--delayed", help="The quotes lag, so doubt every alert.")] = False,
    alias: Alias = None,
    name_list: NameList = None,
    record: Record = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Fetch whole chains over HTTP, again and again."""
    presets = [name for name, entry in venues().items() if entry.polled and name != "http"]
    if "://" in source:
        source, url = "http", source
    elif source.lower() not in presets:
        raise InputError(f"give an address such as https://HOST/{{name}}.csv, or one of {', '.join(presets)}")
    elif header:
        raise InputError("--header is for an address: a preset takes its key from the environment")
    request = {"venue": source.lower(), "names": _names(names, name_list), "url": url, "alias": alias}
    more = {"headers": header or (), "delayed": delayed, "reading": reading}
    _follow(config, bootstrap, metrics_port, record, every, **request, **more)


def _follow(
    config: Path | None,
    bootstrap: str | None,
    metrics_port: int | None,
    record: Path | None,
    every: float | None,
    /,
    **request: Any,
) -> None:
    from volstream_services.feed import run
    from volstream_services.feed.settings import FeedSettings
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    run.follow(
        settings, settings.section("feed", FeedSettings, poll_seconds=every).request(**request), record
    )


def _names(given: list[str] | None, path: Path | None) -> list[str]:
    if path is None:
        return given or []
    try:
        with path.open("rb") as file:
            data = file.read(_LIST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > _LIST_BYTES:
        raise InputError(f"{path}: a list of names may hold 1 MiB at most")
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = (line.partition("#")[0].replace(",", " ").replace('"', " ") for line in text.splitlines())
    return [*(given or []), *(name for line in lines for name in line.split())]
