"""A file's own text, made fit to stand in a message."""

from collections.abc import Iterable

_LONGEST = 60
_MOST_LISTED = 12


def printable(text: object, longest: int = _LONGEST) -> str:
    text = str(text)
    shown = text[:longest]
    if not shown.isprintable():
        shown = "".join(letter if letter.isprintable() else "?" for letter in shown)
    return shown + "..." if len(text) > longest else shown


def quoted(text: object) -> str:
    return f'"{printable(text)}"'


def listed(names: Iterable[object], most: int = _MOST_LISTED) -> str:
    every = [printable(name) for name in names]
    rest = len(every) - most
    return ", ".join(every[:most]) + (f" and {rest} more" if rest > 0 else "")


def fault(field: str, value: object, problem: str) -> str:
    return f"the {field} is missing" if value is None else f"{field} {quoted(value)} {problem}"
