"""Publishing reference data."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import structlog

from volstream.errors import InputError
from volstream.market.reference import Financing, Reference
from volstream.market.reference.values import name_key
from volstream.messages.codec import encode
from volstream.messages.market import NAME_PATTERN, is_underlying
from volstream.messages.reference import LARGEST_RECORD_BYTES, reference_messages
from volstream_services.runtime.publisher import Publisher
from volstream_services.runtime.service import Service, running
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_KEY = re.compile(rf"curve/([A-Z]{{3}}|\*)/\d{{4}}-\d\d-\d\d|(dividends|events|financing)/({NAME_PATTERN})")


def publish_reference(settings: Settings, reference: Reference, withdrawn: Sequence[str]) -> None:
    """Everything is checked before Kafka is asked for anything."""
    keys = dict.fromkeys(spelling for key in withdrawn for spelling in _spellings(key))
    records = reference_records(settings, reference)
    if not records and not keys:
        raise InputError("there is nothing to publish: give a file with rows in it, --rate or --withdraw")
    with running(settings, "feed", [Topic.REFERENCE]) as service:
        send_reference(service, keys | records)
        if not service.stop.is_set():
            kinds = Counter(key.partition("/")[0] for key in records)
            log.info("sent reference data", **kinds, withdrawn=list(keys.keys() - records.keys()))


def reference_records(settings: Settings, reference: Reference) -> dict[str, bytes]:
    """By key."""
    records = {message.key: encode(message) for message in reference_messages(reference)}
    limit = min(LARGEST_RECORD_BYTES, settings.max_record_bytes)
    for key, record in records.items():
        if len(record) > limit:
            raise InputError(f"{key} comes to {len(record):,} bytes, and the limit of a record is {limit:,}")
    return records


def send_reference(service: Service, records: Mapping[str, bytes | None]) -> None:
    with Publisher(service) as publisher:
        for key, value in records.items():
            publisher.publish(Topic.REFERENCE, key, value)


def for_one_underlying(reference: Reference, underlying: str) -> Reference:
    """With its rate and dividend yield made that underlying's alone."""
    if reference.rate is None and reference.dividend_yield is None:
        raise InputError("--underlying says whose --rate or --dividend-yield it is: give one of those")
    if not is_underlying(name := name_key(underlying)):
        raise InputError(f"--underlying {underlying!r} is not a name")
    currency = reference.financing.get(name, Financing()).currency
    own = {name: Financing(currency, reference.rate, reference.dividend_yield)}
    return replace(reference, rate=None, dividend_yield=None, financing={**reference.financing, **own})


def _spellings(key: str) -> tuple[str, ...]:
    """As it was typed, and as this feed would have written it."""
    if not (match := _KEY.fullmatch(key)):
        examples = "dividends/KO, events/KO, financing/SPX or curve/USD/2026-07-10"
        raise InputError(f"--withdraw {key!r} should look like {examples}")
    return (key, f"{match[2]}/{name_key(match[3])}") if match[2] else (key,)
