"""Keys come from the environment, and are blanked wherever a venue echoes one."""

import os
from collections.abc import Iterable
from urllib.parse import quote

from volstream.errors import InputError
from volstream_services.feed.live.venue import Message

_SHORTEST = 6  # anything shorter would match quotes by chance


def key(variable: str) -> str:
    """Empty if it is not set, as in a replay."""
    return os.environ.get(variable, "").strip()


def check_keys(title: str, variables: Iterable[str]) -> None:
    for variable in variables:
        if not key(variable):
            raise InputError(f"{title} needs a key: set the variable {variable}")
        if not (key(variable).isascii() and key(variable).isprintable()):
            raise InputError(f"the variable {variable} holds a character that no key has")


class Secrets:
    def __init__(self, variables: Iterable[str]) -> None:
        values = [value for value in map(key, variables) if len(value) >= _SHORTEST]
        self._forms = [form.encode() for value in values for form in {value, quote(value, safe="")}]

    def hidden(self, text: str) -> str:
        return self._without(text.encode(errors="replace")).decode()

    def blanked(self, message: Message) -> Message:
        return message._replace(data=self._without(message.data)) if self._forms else message

    def _without(self, data: bytes) -> bytes:
        for form in self._forms:
            data = data.replace(form, b"*" * len(form))  # of the same length, for binary records
        return data
