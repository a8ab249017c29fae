"""The options that give a command reference data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import show_note

if TYPE_CHECKING:
    from volstream.market.reference import Reference


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reference data")


ReferenceFiles = Annotated[
    list[Path] | None,
    _option("--reference", "FILE", "Rates, dividends or events, known by the header. Repeatable."),
]
Rate = Annotated[
    str | None, _option("--rate", "RATE", "One continuous rate in place of a curve, as 0.045 or 4.5%.")
]
DividendYield = Annotated[
    str | None, _option("--dividend-yield", "YIELD", "An index's continuous yield, as 0.013 or 1.3%.")
]
Spot = Annotated[
    float | None, _option("--spot", "PRICE", "The underlying's price, in place of any that the file has.")
]


def load_reference(
    files: Sequence[Path] | None,
    rate: str | None = None,
    dividend_yield: str | None = None,
    reading: ReadOptions | None = None,
) -> "Reference | None":
    """None if no option was given. Notes go to standard error. `reading` is that of the quotes."""
    if not files and rate is None and dividend_yield is None:
        return None
    from volstream.market.reference import Reference

    fixed_rate, fixed_yield = read_fraction("--rate", rate), read_fraction("--dividend-yield", dividend_yield)
    if fixed_yield is not None and fixed_yield < 0:
        raise InputError(f"--dividend-yield {dividend_yield} is below zero")
    reference = Reference()
    if files:
        from volstream.market.reference.read import read_reference

        reference = read_reference(*files, options=reading)
    for note in reference.notes:
        show_note(note)
    if fixed_rate is not None and reference.curves:
        show_note("--rate is used in place of the rate curves.")
    return replace(reference, rate=fixed_rate, dividend_yield=fixed_yield)


def read_fraction(flag: str, text: str | None) -> float | None:
    from volstream.market.reference import values

    if text is None:
        return None
    digits = text.strip().removesuffix("%").strip()
    try:
        number = float(digits.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{flag} {text!r} should look like 0.045 or 4.5%")
    is_marked = "%" in text
    if not is_marked and values.LARGEST_FRACTION < abs(number) < values.SMALLEST_PERCENT:
        raise InputError(f"{flag} {digits} is ambiguous: write {digits}% or {100 * number:g}%")
    is_percent = is_marked or abs(number) >= values.SMALLEST_PERCENT
    fraction = round(number / 100, 12) if is_percent else number
    if not values.LOWEST_RATE <= fraction <= values.HIGHEST_RATE:
        limits = f"{100 * values.LOWEST_RATE:g} to {100 * values.HIGHEST_RATE:g} %"
        raise InputError(f"{flag} {text.strip()} is outside {limits} a year")
    if is_percent and not is_marked:
        show_note(f"{flag} {digits} is taken as {digits} % a year.")
    return fraction
