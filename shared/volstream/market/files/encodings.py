"""Bytes to text, whatever saved them."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from volstream.errors import InputError
from volstream.market.files.sources import MIB

PIECE_BYTES = 2 * MIB

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The code pages in which a month's name or a header can change what is read, the commonest first.
_CODE_PAGES = (
    "cp1252",
    "mac-roman",
    "cp850",
    "cp1250",
    "cp1254",
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
)
_TELLING_WORDS = re.compile(
    "février|août|décembre| à |märz|março| às |échéance|fälligkeit|září|říj|února|břez|květ|června"
    "|paź|września|şubat|may\\u0131s|ağustos|eylül|kas\\u0131m|aral\\u0131k"
    "|ября|аря|раля|марта|реля| мая|июн|июл|авгус|абря|年|년"
    "|履約|買權|行权|権利行使|행사"
)


def decode(name: str, stream: IO[bytes], encoding: str | None, notes: list[str]) -> Iterator[str]:
    """Pieces of text. A byte that does not fit becomes U+FFFD, and spoils only its own cell."""
    piece = stream.read(PIECE_BYTES)
    if encoding is None:
        encoding = _detect(name, piece)
        if not encoding.startswith("utf"):
            notes.append(f"The text is not UTF-8, and was read as {encoding}; --encoding names another.")
    try:
        "".encode(encoding)  # refuses the codecs that are not for text
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        while piece:
            yield decoder.decode(piece)
            piece = stream.read(PIECE_BYTES)
        yield decoder.decode(b"", final=True)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known encoding; cp1252 is an example") from None
    except UnicodeError as error:
        raise InputError(f"{name} is not {encoding} text: {error}") from None


def _detect(name: str, start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    head = start[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > len(head) / 500 + 1:
        raise InputError(f"{name} is not text, JSON, Parquet, Excel, gzip or zip")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    misfits = text.count("\ufffd")
    if 2 * misfits <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"  # perhaps with a stray byte
    # Quotes are nearly all digits, which leaves a statistical detector too little to go on.
    readings = {page: head.decode(page, "replace").lower() for page in _CODE_PAGES}
    return max(readings, key=lambda page: len(_TELLING_WORDS.findall(readings[page])))
