"""Live OPRA and CME quotes from Databento. Its SDK is an extra, so it is imported only when it is used."""

from importlib.util import find_spec

from volstream.errors import InputError
from volstream_services.feed.live import Request, Venue


def open_databento(request: Request) -> Venue:
    if find_spec("databento") is None:
        raise InputError("Databento needs its SDK: pip install 'volstream[databento]'")
    from volstream_services.feed.databento.venue import Databento

    return Databento(request)
