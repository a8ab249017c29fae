"""`volstream feed`: quotes from files, a simulated market or a venue, and reference data, to Kafka."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import progress_bar, reads_files, reads_with
from volstream_services.cli.live_commands import poll, venue_command
from volstream_services.cli.reference_options import DividendYield, Rate, load_reference, read_fraction
from volstream_services.cli.service_options import Bootstrap, ConfigFile, MetricsPort
from volstream_services.feed.registry import venues

if TYPE_CHECKING:
    from volstream_services.feed.settings import FeedSettings
    from volstream_services.runtime.settings import Settings


def _option(metavar: str, text: str, default: str | bool = False) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=default)


def _kind(flag: str, metavar: str, text: str, default: str | bool = False) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, show_default=default, rich_help_panel="Kind of market"
    )


Speed = Annotated[str | None, _option("X|max", "Seconds of event time for each second.", "1")]
Interval = Annotated[float | None, _option("SECONDS", "Event time between snapshots.", "1")]


def _settings(
    config: Path | None, bootstrap: str | None, metrics_port: int | None, **flags: Any
) -> tuple["Settings", "FeedSettings"]:
    from volstream_services.feed.settings import FeedSettings
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    return settings, settings.section("feed", FeedSettings, **flags)


@reads_files
def replay(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Quote files in any order, or recordings of a venue."),
    ],
    reading: ReadOptions,
    speed: Speed = None,
    max_pause: Annotated[float | None, _option("SECONDS", "The longest wait between updates.", "10")] = None,
    interval: Interval = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Play quote files in order of time.

    Event time only goes forward: to play the same files again, use a new VOLSTREAM_TOPIC_PREFIX.
    """
    from volstream_services.feed import run

    flags = {"speed": speed, "max_pause_seconds": max_pause, "interval_seconds": interval}
    settings, feed = _settings(config, bootstrap, metrics_port, **flags)
    with progress_bar() as progress:
        run.replay(settings, feed, files, reading, progress if sys.stderr.isatty() else None)


def simulate(
    out: Annotated[Path | None, _option("FILE", "Write plain CSV here (or to -), and use no Kafka.")] = None,
    steps: Annotated[int | None, _option("N", "Stop after this many.", "never; 1 with --out")] = None,
    step: Annotated[float | None, _option("SECONDS", "Event time between steps.", "1")] = None,
    start: Annotated[str | None, _option("TIME", "In RFC 3339.", "now; a fixed day with --out")] = None,
    speed: Speed = None,
    interval: Interval = None,
    underlying: Annotated[str | None, _option("NAME", "The market's name.", "SIM")] = None,
    underlyings: Annotated[int | None, _option("N", "Markets, named SIM001 and on if several.", "1")] = None,
    expiries: Annotated[int | None, _option("N", "Expiries listed at a time.", "50; a share's 12")] = None,
    strikes: Annotated[int | None, _option("N", "Strikes for each expiry.", "300; a share's 40")] = None,
    mispricings: Annotated[float | None, _option("N", "Planted at a time, on average.", "1")] = None,
    seed: Annotated[int | None, _option("N", "The same seed and start give the same market.", "0")] = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
    share: Annotated[bool | None, _kind("--share", "", "American options on a share near 100.")] = None,
    dividend: Annotated[float | None, _kind("--dividend", "CASH", "A share's, each quarter.", "0.5")] = None,
    borrow: Annotated[
        str | None, _kind("--borrow", "RATE", "A share's fee, or an index's yield.", "0.5%; 1.5%")
    ] = None,
    rate: Annotated[str | None, _kind("--rate", "RATE", "Continuous, as 0.045 or 4.5%.", "4%")] = None,
    sessions: Annotated[
        bool | None, _kind("--sessions", "", "Keep New York's hours, as a share or earnings always do.")
    ] = None,
    earnings_move: Annotated[
        float | None, _kind("--earnings-move", "FRACTION", "The deviation of a jump each quarter, as 0.06.")
    ] = None,
    dividend_days: Annotated[int | None, _kind("--dividend-days", "N", "Until an ex-date.", "30")] = None,
    earnings_days: Annotated[int | None, _kind("--earnings-days", "N", "Until earnings.", "16")] = None,
    vol: Annotated[
        float | None, _kind("--vol", "FRACTION", "The vol at the start, as 0.25.", "drawn")
    ] = None,
    long_run_vol: Annotated[
        float | None, _kind("--long-run-vol", "FRACTION", "To which the vol reverts.", "0.2; a share's 0.3")
    ] = None,
    reference_out: Annotated[
        Path | None, _kind("--reference-out", "FOLDER", "Write its rates, dividends and events here.")
    ] = None,
    like: Annotated[
        Path | None,
        _kind("--like", "FILE", "Animate its chains; --underlyings takes an even sample of them."),
    ] = None,
) -> None:
    """Make up a market, by default of the size of SPX, with a mispricing now and then."""
    from volstream_services.feed import run

    timing = {
        "steps": steps,
        "step_seconds": step,
        "start": start,
        "speed": speed,
        "interval_seconds": interval,
    }
    market = {"underlying": underlying, "underlyings": underlyings, "expiries": expiries, "strikes": strikes}
    kind = {
        "share": share,
        "dividend": dividend,
        "borrow": read_fraction("--borrow", borrow),
        "rate": read_fraction("--rate", rate),
        "sessions": sessions,
        "earnings_move": earnings_move,
        "dividend_days": dividend_days,
        "earnings_days": earnings_days,
        "vol": vol,
        "long_run_vol": long_run_vol,
        "like": like,
    }
    settings, feed = _settings(
        config, bootstrap, metrics_port, **timing, **market, **kind, mispricings=mispricings, seed=seed
    )
    if out is None:
        run.simulate_to_kafka(settings, feed, reference_out)
    else:
        run.simulate_to_file(feed, out, reference_out)


@reads_with("day_order", "decimal", "market", "conventions")
def reference(
    reading: ReadOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Rates, dividends or events.")
    ] = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
    underlying: Annotated[
        str | None, _option("NAME", "Whose --rate and --dividend-yield those are.", "every one's")
    ] = None,
    withdraw: Annotated[
        list[str] | None, _option("KEY", "Take an entry back, as in dividends/KO. Repeatable.")
    ] = None,
    bootstrap: Bootstrap = None,
    metrics_port: MetricsPort = None,
    config: ConfigFile = None,
) -> None:
    """Publish rate curves, dividends and events. They take effect on the next snapshots.

    An underlying's dividends, or its events, replace all that was published of them before.
    """
    from volstream.market.reference import Reference
    from volstream_services.feed.reference import for_one_underlying, publish_reference
    from volstream_services.runtime.settings import load_settings

    settings = load_settings(config, bootstrap=bootstrap, metrics_port=metrics_port)
    given = load_reference(files, rate, dividend_yield, reading) or Reference()
    publish_reference(
        settings, given if underlying is None else for_one_underlying(given, underlying), withdraw or []
    )


def register(app: typer.Typer) -> None:
    feed = typer.Typer(
        help="Send quotes to Kafka, from files, a simulator or a venue; or reference data.",
        no_args_is_help=True,
    )
    for command in (replay, simulate, poll, reference):
        feed.command()(command)
    for name, entry in venues().items():
        if not entry.polled:
            feed.command(name, help=entry.help)(venue_command(name))
    app.add_typer(feed, name="feed")
