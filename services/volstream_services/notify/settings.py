"""The `[notify]` section of the settings: a table for each webhook."""

import json
from typing import Annotated, Any, Literal

import httpx
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, RootModel, SecretStr, field_validator

from volstream.alerts.alert import Kind, State
from volstream.errors import InputError
from volstream.messages.alerts import AlertMessage
from volstream_services.runtime.settings import Settings

MAX_WEBHOOKS = 32


def _split(names: object) -> object:
    """A variable gives text: a JSON list, or names with commas between them."""
    if not isinstance(names, str):
        return names
    return json.loads(names) if names.lstrip().startswith("[") else names.replace(",", " ").split()


_Listed = BeforeValidator(_split)


class Webhook(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    url: SecretStr
    authorization: SecretStr | None = Field(None, description="The value of that header")
    format: Literal["json", "slack"] = "json"

    underlyings: Annotated[frozenset[str], _Listed] = Field(frozenset(), description="Empty for all")
    models: Annotated[frozenset[str], _Listed] = Field(frozenset(), description="Empty for all")
    kinds: Annotated[frozenset[Kind], _Listed] = Field(frozenset(), description="Empty for all")
    states: Annotated[frozenset[State], _Listed] = Field(frozenset(), description="Empty for all")
    doubted: bool = Field(False, description="Post doubted alerts too")
    min_edge: float = Field(0.0, ge=0)
    min_vol_edge: float = Field(0.0, ge=0)
    min_profit: float = Field(0.0, ge=0)
    max_age_seconds: float | None = Field(None, gt=0, description="Since the calibrator sent the alert")

    batch_size: int = Field(20, ge=1, le=100)
    batch_seconds: float = Field(1.0, ge=0, le=3600, description="How long an alert waits for company")
    requests_per_minute: float = Field(60.0, ge=0.01, le=60_000)
    timeout_seconds: float = Field(10.0, gt=0, le=15)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        """The parser's own messages would repeat the address."""
        text = url.get_secret_value().strip()
        try:
            parsed = httpx.URL(text)
            is_sound = parsed.scheme in ("http", "https") and parsed.host and 0 < (parsed.port or 1) < 65_536
        except (httpx.InvalidURL, ValueError):
            is_sound = False
        if not is_sound:
            raise ValueError("expected an address that starts with https:// or http://")
        return SecretStr(text)

    @field_validator("authorization")
    @classmethod
    def _check_header(cls, header: SecretStr | None) -> SecretStr | None:
        text = header.get_secret_value().strip() if header else ""
        if not (text.isascii() and text.isprintable()):
            raise ValueError("expected one line of ASCII")
        return SecretStr(text) if text else None

    def wants(self, alert: AlertMessage) -> bool:
        """A threshold holds back only an alert that has that figure. A regime alert has none of them."""
        names = ((self.underlyings, alert.underlying), (self.models, alert.model), (self.kinds, alert.kind))
        figures = (
            (self.min_edge, alert.edge if alert.legs else None),
            (self.min_vol_edge, alert.vol_edge),
            (self.min_profit, alert.profit),
        )
        return (
            (self.doubted or alert.doubt is None)
            and all(not wanted or name in wanted for wanted, name in names)
            and all(not least or figure is None or figure >= least for least, figure in figures)
        )


class _Section(RootModel[dict[str, Webhook]]):
    @field_validator("root", mode="before")
    @classmethod
    def _check_names(cls, tables: dict[str, Any]) -> dict[str, Any]:
        """A name goes into a consumer group, a label and the log, so it must not be the address."""
        if not 0 < len(tables) <= MAX_WEBHOOKS or not all(isinstance(each, dict) for each in tables.values()):
            raise ValueError(
                f"give 1 to {MAX_WEBHOOKS} webhooks, each as a table [notify.NAME] with a url, "
                "or as a variable VOLSTREAM_NOTIFY__NAME__URL"
            )
        for name in tables:
            if len(name) > 40 or not all(each in "abcdefghijklmnopqrstuvwxyz0123456789_-" for each in name):
                raise ValueError("a webhook's name is up to 40 small letters, digits, hyphens or underscores")
        return tables


def webhooks_of(settings: Settings, only: list[str] | None = None) -> dict[str, Webhook]:
    webhooks = settings.section("notify", _Section).root
    if not set(only or ()) <= webhooks.keys():
        raise InputError(f"there is no such webhook: choose from {', '.join(webhooks)}")
    return {name: webhooks[name] for name in only or webhooks}
