"""Checking the options that a user passes to a calibration method."""

import math
from collections.abc import Sequence

from volstream.calibration.problem import Options
from volstream.errors import InputError


def check_names(model: str, options: Options, known: Sequence[str]) -> None:
    for name in options:
        if name not in known:
            offer = f"its options are {', '.join(known)}" if known else "it has none"
            raise InputError(f"{model} has no option {name!r}: {offer}")


def choice(options: Options, name: str, choices: Sequence[str]) -> str:
    """The first of `choices` is the default."""
    value = options.get(name, choices[0])
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"option {name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def number(options: Options, name: str, default: float, low: float, high: float) -> float:
    """A number may come as text, as it does from the command line."""
    given = options.get(name, default)
    try:
        value = float(given)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    if not low <= value <= high:
        raise InputError(f"option {name} must be a number from {low:g} to {high:g}, not {given!r}")
    return value


def count(options: Options, name: str, default: int, low: int, high: int) -> int:
    value = number(options, name, default, low, high)
    if not value.is_integer():
        raise InputError(f"option {name} must be a whole number, not {value:g}")
    return int(value)
