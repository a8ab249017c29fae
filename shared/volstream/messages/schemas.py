"""JSON Schemas of the messages, and an AsyncAPI document of the topics, made from the pydantic models."""

import json
from importlib.metadata import version
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel

from volstream.messages.alerts import AlertMessage
from volstream.messages.changes import ChangeHeader
from volstream.messages.dead_letter import DeadLetter
from volstream.messages.filter import FilterMessage
from volstream.messages.quotes import QuotesMessage
from volstream.messages.reference import ReferenceMessage
from volstream.messages.snapshots import SnapshotHeader
from volstream.messages.state import CalibratorCheckpoint
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage

_UNDERLYING = "The underlying"
_AND_MODEL = "The underlying, followed by @ and the model unless that is lvg"


class Channel(NamedTuple):
    message: type[BaseModel]
    description: str
    key: str = _UNDERLYING
    action: Literal["send", "receive"] = "send"  # what volstream does
    is_json: bool = True  # if not, the schema is of the part that is


CHANNELS = {
    "quotes": Channel(QuotesMessage, "Bids and asks, from any feed.", action="receive"),
    "reference": Channel(
        ReferenceMessage,
        "Rate curves, dividends and events, from any producer. Compacted; a null value withdraws an entry.",
        "curve/CURRENCY/DAY, dividends/UNDERLYING, events/UNDERLYING or financing/UNDERLYING",
        action="receive",
    ),
    "snapshots": Channel(
        SnapshotHeader,
        "The whole book, as an Arrow IPC stream. snapshots.schema.json describes the header in its metadata.",
        is_json=False,
    ),
    "changes": Channel(
        ChangeHeader,
        "With economy: what has changed in each book. changes.schema.json describes a record's first line.",
        is_json=False,
    ),
    "surfaces": Channel(SurfaceMessage, "Checked surfaces. Compacted.", _AND_MODEL),
    "alerts": Channel(AlertMessage, "Mispricings and changes of regime, as they open, change and close."),
    "filter": Channel(FilterMessage, "The particle filter's reading at each surface."),
    "status": Channel(StatusMessage, "Why a surface is not being renewed. Compacted.", _AND_MODEL),
    "state": Channel(
        CalibratorCheckpoint,
        "The services' own checkpoints. state.schema.json describes a calibrator's. Compacted.",
        "The consumer group, the partition and the underlying, with / between them",
        is_json=False,
    ),
    "dead-letter": Channel(DeadLetter, "Records that a service could not use.", "The record's own key"),
}


def schema_files() -> dict[str, str]:
    """The text of each file, by name."""
    documents = {_file_name(topic): _json_schema(channel) for topic, channel in CHANNELS.items()}
    documents["asyncapi.json"] = _async_api()
    return {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}


def _file_name(topic: str) -> str:
    return f"{topic}.schema.json"


def _json_schema(channel: Channel) -> dict[str, Any]:
    mode: Literal["validation", "serialization"] = (
        "serialization" if channel.action == "send" else "validation"
    )
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | channel.message.model_json_schema(
        mode=mode
    )


def _async_api() -> dict[str, Any]:
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "volstream",
            "version": version("volstream"),
            "description": "Option quotes in; volatility surfaces and mispricing alerts out. "
            "The topics' prefix is a setting. Read with isolation.level=read_committed.",
        },
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "127.0.0.1:9092", "protocol": "kafka"}},
        "channels": {topic: _channel(topic, channel) for topic, channel in CHANNELS.items()},
        "operations": {
            f"{channel.action}-{topic}": {
                "action": channel.action,
                "channel": {"$ref": f"#/channels/{topic}"},
            }
            for topic, channel in CHANNELS.items()
        },
    }


def _channel(topic: str, channel: Channel) -> dict[str, Any]:
    message: dict[str, Any] = {"bindings": {"kafka": {"key": {"type": "string", "description": channel.key}}}}
    if channel.is_json:
        message["payload"] = {"$ref": f"./{_file_name(topic)}"}
    else:
        message |= {
            "contentType": "application/octet-stream",
            "payload": {"type": "string", "format": "binary"},
        }
    return {"address": f"volstream.{topic}", "description": channel.description, "messages": {topic: message}}
