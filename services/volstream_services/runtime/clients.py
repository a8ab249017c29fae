"""Kafka clients, with this project's defaults and the user's TLS and SASL settings."""

import logging
import ssl
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError
from kafka.net.sasl.oauth import AbstractTokenProvider

from volstream.errors import InputError, VolstreamError
from volstream_services.runtime.network import network_client, wakeful
from volstream_services.runtime.settings import MEBIBYTE, Settings

RECORD_OVERHEAD_BYTES = 65_536  # room for a record's key, headers and batch, on top of its value
BRISK_METADATA_MS = 3000  # how soon a worker learns of added partitions
_CONNECT_SECONDS = 10  # one attempt, which a signal cannot cut short


class BrokerUnavailable(VolstreamError):
    """At start-up this ends the service. Once it is running, it waits and tries again."""


def milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))


def open_admin(settings: Settings) -> Any:
    return _connect(KafkaAdminClient, settings)


def open_producer(settings: Settings, **options: Any) -> Any:
    defaults = {
        "enable_idempotence": True,
        "max_request_size": settings.max_record_bytes + RECORD_OVERHEAD_BYTES,
        "batch_size": 256 * 1024,
        "compression_type": settings.compression,
        "retry_backoff_ms": 5,  # slept whenever a transaction follows hard on the last
        "allow_auto_create_topics": False,
        "metadata_max_age_ms": 30_000,
        "metrics_enabled": False,
    }
    return _connect(KafkaProducer, settings, **defaults | options)


def open_consumer(settings: Settings, **options: Any) -> Any:
    defaults = {
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
        "isolation_level": "read_committed",
        "fetch_max_wait_ms": 200,
        "fetch_max_bytes": 8 * MEBIBYTE,
        "receive_message_max_bytes": 128 * MEBIBYTE,
        "allow_auto_create_topics": False,
        "metadata_max_age_ms": 30_000,
        "metrics_enabled": False,
    }
    most_batch_bytes = max(settings.max_record_bytes, 32 * MEBIBYTE) + MEBIBYTE
    return wakeful(_connect(KafkaConsumer, settings, **defaults | options), most_batch_bytes)


def close_producer(producer: Any) -> None:
    """Drops what is unsent. The client's own close raises, and leaves its thread running, if there is any."""
    producer.flush = lambda timeout=None: None
    with suppress(KafkaError):
        producer.close(timeout=0)


def _connect(kind: Any, settings: Settings, **options: Any) -> Any:
    networks: list[Any] = []

    def network(**config: Any) -> Any:
        networks.append(network_client(**config))
        return networks[-1]

    failure = _LastFailure()
    logging.getLogger("kafka.net.manager").addHandler(failure)
    try:
        return kind(
            bootstrap_servers=settings.bootstrap.split(","),
            bootstrap_timeout_ms=milliseconds(min(settings.startup_timeout_seconds, _CONNECT_SECONDS)),
            reconnect_backoff_max_ms=1000,
            client_id="volstream",
            kafka_client=network,
            **_security(settings),
            **options,
        )
    except KafkaError as error:
        for each in networks:  # a constructor that fails leaves its thread and sockets open
            each.close()
        raise BrokerUnavailable(
            f"cannot connect to Kafka at {settings.bootstrap} ({failure.cause or error}). "
            "Check --bootstrap and the security settings, or start one with `volstream broker`."
        ) from None
    finally:
        logging.getLogger("kafka.net.manager").removeHandler(failure)


class _LastFailure(logging.Handler):
    """The client raises a plain time-out whatever went wrong; the cause is only in its log."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith("Bootstrap connection to") and isinstance(record.args, Sequence):
            cause = str(record.args[1]).replace("KafkaConnectionError: ", "")
            if cause == "socket disconnected":  # the client may see the hang-up before the reason for it
                cause = "the broker hung up, as it does on failed authentication or a wrong security_protocol"
            if "Timeout" not in cause or not self.cause:
                self.cause = " ".join(cause.split())[:200]


def _security(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {"security_protocol": settings.security_protocol}
    if settings.security_protocol.endswith("SSL"):
        options["ssl_context"] = _tls_context(settings)
    if settings.sasl_password:
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = settings.sasl_password.get_secret_value()
    elif settings.sasl_token_file:
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_oauth_token_provider"] = _TokenFile(settings.sasl_token_file)
    elif settings.sasl_mechanism == "AWS_MSK_IAM":
        if find_spec("botocore") is None:
            raise InputError("the sasl_mechanism AWS_MSK_IAM needs botocore: pip install botocore")
        options["sasl_mechanism"] = settings.sasl_mechanism
    return options


class _TokenFile(AbstractTokenProvider):  # type: ignore[misc]
    """Read for each connection, so that whatever renews the token need only replace the file."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def token(self) -> str:
        return self._path.read_text(encoding="utf-8-sig").strip()


def _tls_context(settings: Settings) -> ssl.SSLContext:
    password = settings.tls_key_password.get_secret_value() if settings.tls_key_password else ""
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca_file)
        if settings.tls_certificate_file:
            context.load_cert_chain(settings.tls_certificate_file, settings.tls_key_file, password)
    except OSError as error:
        raise InputError(
            f"the TLS files cannot be used (not PEM, or a wrong key password): {error}"
        ) from None
    return context
