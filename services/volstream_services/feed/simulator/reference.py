"""A simulated market's rates, dividends and earnings, as the files that a user would have of a real one."""

import csv
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from volstream.errors import InputError
from volstream_services.feed.simulator.quarters import Quarterly
from volstream_services.feed.simulator.sessions import day_of
from volstream_services.feed.simulator.settings import MarketSettings, first_truth
from volstream_services.feed.simulator.truth import Truth

_PAST, _FUTURE = timedelta(days=365), timedelta(days=3_653)
_TENORS = ("1M", "3M", "1Y", "10Y")


def write_reference(settings: MarketSettings, folder: Path | str) -> list[Path]:
    """Those of rates.csv, dividends.csv and events.csv that have rows, from a year back to ten ahead."""
    from volstream.market.files.plain import as_text  # it brings polars, which quoting has no need of

    tables: dict[str, list[tuple[object, ...]]] = {
        "rates": [("date", "tenor", "rate")],
        "dividends": [("underlying", "ex_date", "amount")],
        "events": [("underlying", "date", "when", "name")],
    }
    tables["rates"] += [(day_of(settings.start), each, f"{100 * settings.rate:.10g}%") for each in _TENORS]
    for number in range(settings.underlyings):
        # Nothing that is written depends on the draws.
        truth, name = (
            first_truth(settings, number, np.random.default_rng()),
            as_text(settings.name_of(number)),
        )
        tables["dividends"] += [(name, day, cash) for day, cash in _dates(truth, truth.dividend)]
        tables["events"] += [
            (name, day, "after_close", "earnings") for day, _ in _dates(truth, truth.earnings)
        ]
    paths = {Path(folder) / f"{name}.csv": rows for name, rows in tables.items() if len(rows) > 1}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path, rows in paths.items():
            with path.open("w", encoding="utf-8", newline="") as out:
                csv.writer(out, lineterminator="\n").writerows(rows)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return list(paths)


def _dates(truth: Truth, each_quarter: Quarterly | None) -> Iterator[tuple[date, float]]:
    if each_quarter:
        for instant in each_quarter.between(truth.time - _PAST, truth.time + _FUTURE):
            yield day_of(instant), each_quarter.size
