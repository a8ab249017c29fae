"""Settings of the services. A flag wins over a VOLSTREAM_* variable, and that over the TOML file."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, Field, FilePath, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from volstream.errors import InputError
from volstream.surface.document import first_problem
from volstream_services.runtime.stage import Topic

MEBIBYTE = 2**20

Seconds = Annotated[float, Field(gt=0, le=2_000_000)]  # Kafka's timers are milliseconds in 32 bits
LongSeconds = Annotated[float, Field(gt=0, le=1e10)]
Section = TypeVar("Section", bound=BaseModel)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="VOLSTREAM_", env_nested_delimiter="__", env_ignore_empty=True, extra="forbid", frozen=True
    )

    bootstrap: str = "127.0.0.1:9092"
    startup_timeout_seconds: Seconds = 10
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    tls_ca_file: FilePath | None = None
    tls_certificate_file: FilePath | None = None
    tls_key_file: FilePath | None = None
    tls_key_password: SecretStr | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] = "PLAIN"
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_token_file: FilePath | None = None

    topic_prefix: str = Field("volstream.", pattern=r"^[A-Za-z0-9._-]{0,150}$")
    partitions: int = Field(8, ge=1, le=10_000)
    replication_factor: int | None = Field(None, ge=1, le=32)
    retention_seconds: LongSeconds = 7 * 86_400
    market_retention_seconds: LongSeconds = 6 * 3600
    market_retention_bytes: int = Field(2048 * MEBIBYTE, ge=-1)
    surface_history_seconds: LongSeconds = 3600
    compression: Literal["gzip", "lz4", "snappy", "zstd"] | None = None

    max_record_bytes: int = Field(32 * MEBIBYTE, ge=4096, le=64 * MEBIBYTE)
    max_underlyings: int = Field(10_000, ge=1, le=100_000)
    buffer_bytes: int = Field(32 * MEBIBYTE, ge=1024)
    skip: bool = True
    economy: bool = False
    first_underlyings: Annotated[tuple[str, ...], NoDecode] = ()
    quiet_seconds: Seconds = 1
    forget_after_seconds: LongSeconds = 7 * 86_400

    instance_id: str | None = Field(None, pattern=r"^[A-Za-z0-9._-]{1,249}$")
    session_timeout_seconds: Seconds = 6
    poll_interval_seconds: Seconds = 60
    transaction_timeout_seconds: Seconds = 10

    metrics_host: str = "127.0.0.1"
    metrics_port: int = Field(0, ge=0, le=65_535)
    gauge_lifetime_seconds: LongSeconds = 900
    stall_seconds: LongSeconds = 900
    unproductive_seconds: LongSeconds = 120
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    # Each service checks its own section, with `section`.
    feed: dict[str, Any] = Field(default_factory=dict)
    snapshot: dict[str, Any] = Field(default_factory=dict)
    calibrate: dict[str, Any] = Field(default_factory=dict)
    dashboard: dict[str, Any] = Field(default_factory=dict, repr=False)
    notify: dict[str, Any] = Field(default_factory=dict, repr=False)

    @field_validator("bootstrap")
    @classmethod
    def _check_addresses(cls, bootstrap: str) -> str:
        addresses = [each.strip() for each in bootstrap.split(",")]
        for address in addresses:
            found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\d{1,5})", address)
            if not found or not 0 < int(found[2]) < 65_536:
                raise ValueError("expected HOST:PORT, or several with commas between them")
        return ",".join(addresses)

    @field_validator("first_underlyings", mode="before")
    @classmethod
    def _read_names(cls, names: object) -> object:
        """A variable holds them with commas between, or as a JSON list."""
        if not isinstance(names, str):
            return names
        return (
            json.loads(names) if names.startswith("[") else [x.strip() for x in names.split(",") if x.strip()]
        )

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        """Credentials that would silently go unused are an error: their owner believes the link is safe."""
        credentials = (self.sasl_username, self.sasl_password)
        if self.sasl_mechanism in ("OAUTHBEARER", "AWS_MSK_IAM"):
            if self.security_protocol != "SASL_SSL" or any(credentials):
                raise ValueError(f"{self.sasl_mechanism} needs SASL_SSL, and takes no username or password")
        elif self.security_protocol.startswith("SASL") and not all(credentials):
            raise ValueError(f"{self.security_protocol} needs sasl_username and sasl_password")
        if any(credentials) and not self.security_protocol.startswith("SASL"):
            raise ValueError("SASL credentials need security_protocol SASL_SSL or SASL_PLAINTEXT")
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.sasl_token_file):
            raise ValueError("sasl_token_file and the sasl_mechanism OAUTHBEARER go together")
        if (self.tls_ca_file or self.tls_certificate_file) and not self.security_protocol.endswith("SSL"):
            raise ValueError("TLS files need security_protocol SSL or SASL_SSL")
        return self

    def topic(self, topic: Topic) -> str:
        return f"{self.topic_prefix}{topic}"

    def topics(self) -> list[Topic]:
        """Those in use. A deployment without economy needs no right to `changes`."""
        return [topic for topic in Topic if self.economy or topic is not Topic.CHANGES]

    def section(self, name: str, kind: type[Section], /, **flags: Any) -> Section:
        values = getattr(self, name) | _given(flags)
        try:
            return kind.model_validate(values, extra="forbid")
        except ValidationError as error:
            raise InputError(f"setting in [{name}]: {_in_plain_words(error)}") from None


def load_settings(config_file: Path | None = None, **flags: Any) -> Settings:
    """A flag that is None was not given."""
    path = config_file or os.environ.get("VOLSTREAM_CONFIG")
    from_file = _read_toml(Path(path)) if path else {}

    class Layered(Settings):
        @classmethod
        def settings_customise_sources(
            cls,
            settings_cls: type[BaseSettings],
            init_settings: PydanticBaseSettingsSource,
            env_settings: PydanticBaseSettingsSource,
            dotenv_settings: PydanticBaseSettingsSource,
            file_secret_settings: PydanticBaseSettingsSource,
        ) -> tuple[PydanticBaseSettingsSource, ...]:
            return init_settings, env_settings, InitSettingsSource(settings_cls, from_file)

    try:
        return Layered(**_given(flags))
    except ValidationError as error:
        raise InputError(f"setting {_in_plain_words(error)}") from None
    except SettingsError as error:
        raise InputError(f"settings: {error}") from None


def _in_plain_words(error: ValidationError) -> str:
    problem = first_problem(error).replace("Value error, ", "")
    return problem.replace("Extra inputs are not permitted", "no such setting")


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: a TOML file must be saved as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not TOML: {error}") from None
