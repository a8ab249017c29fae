"""Options of the commands that fit a model."""

from typing import Annotated

import typer

from volstream.errors import InputError

MethodOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="An option of the model's method. May be repeated."),
]


def method_options(pairs: list[str] | None) -> dict[str, str | float]:
    options: dict[str, str | float] = {}
    for pair in pairs or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(f"--option takes KEY=VALUE, not {pair!r}")
        try:
            options[name] = float(value)
        except ValueError:
            options[name] = value
    return options
