"""The demo's processes: a broker and the services, on free ports, with their files in one folder."""

import json
import os
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from volstream.errors import VolstreamError
from volstream_services.runtime.broker.node import Node
from volstream_services.runtime.processes import LOOPBACK, VOLSTREAM, free_port, spawn, stop_all
from volstream_services.runtime.settings import MEBIBYTE, Settings, load_settings

_GRACE_SECONDS = 3  # the data is thrown away, so nothing is worth waiting for
_LOG_TAIL_BYTES = 4096


class Child:
    def __init__(self, name: str, arguments: list[str], log: Path, environment: dict[str, str]) -> None:
        self.name, self.port, self.log = name, free_port(), log
        environment = environment | {"VOLSTREAM_METRICS_PORT": str(self.port)}
        self.process = spawn([*VOLSTREAM, name, *arguments], self.log, environment)

    def last_lines(self) -> list[str]:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - _LOG_TAIL_BYTES))
            return log.read().decode(errors="replace").strip().splitlines() or ["no message"]

    def last_words(self) -> str:
        return f"{self.name} stopped: {self.last_lines()[-1].removeprefix('volstream: ')}"

    def warning(self) -> str | None:
        """Its latest log line, if that is a warning."""
        with suppress(ValueError, TypeError, KeyError):
            line = json.loads(self.last_lines()[-1])
            if line["level"] in ("warning", "error"):
                return ": ".join(
                    [self.name, *(line[x] for x in ("event", "underlying", "cause") if x in line)]
                )
        return None


class Crew:
    def __init__(self, folder: Path) -> None:
        self.broker = Node(free_port(), folder / "kafka")
        self.children: dict[str, Child] = {}
        self._folder = folder
        self.settings = _demo_settings(self.broker.bootstrap)
        self._environment = {name: x for name, x in os.environ.items() if not name.startswith("VOLSTREAM_")}
        for name, value in self.settings.model_dump(mode="json", exclude_unset=True).items():
            self._environment[f"VOLSTREAM_{name.upper()}"] = (
                value if isinstance(value, str) else json.dumps(value)
            )

    def start(self, name: str, *arguments: str, startup_timeout_seconds: float = 600) -> None:
        environment = self._environment | {"VOLSTREAM_STARTUP_TIMEOUT_SECONDS": str(startup_timeout_seconds)}
        key = f"{name}-{len(self.children)}" if name in self.children else name  # there may be several feeds
        self.children[key] = Child(name, list(arguments), self._folder / f"{key}.log", environment)

    def check(self) -> None:
        """Raises if a process has failed. A feed may come to its end, and the table needs no dashboard."""
        if not self.broker.alive:
            raise self.broker.failure()
        for child in self.children.values():
            code = child.process.poll()
            if code is not None and child.name != "dashboard" and (code or child.name != "feed"):
                raise VolstreamError(child.last_words())

    def stop(self) -> None:
        stop_all([child.process for child in self.children.values()], _GRACE_SECONDS)
        self.broker.stop(grace_seconds=0)


def _demo_settings(bootstrap: str) -> Settings:
    """The user's settings for the stages apply. Those for reaching a cluster do not."""
    given = load_settings()
    sections = given.model_dump(include={"feed", "snapshot", "calibrate", "dashboard", "first_underlyings"})
    return Settings.model_construct(
        bootstrap=bootstrap,
        partitions=2,
        economy=given.economy or "economy" not in given.model_fields_set,
        market_retention_bytes=256 * MEBIBYTE,
        startup_timeout_seconds=120.0,
        **sections,
    )


def answers(port: int, route: str) -> bool:
    return _get(port, route) is not None


def metric_total(port: int, name: str) -> float:
    families = text_string_to_metric_families((_get(port, "/metrics") or b"").decode())
    return sum(sample.value for family in families if family.name == name for sample in family.samples)


def _get(port: int, route: str) -> bytes | None:
    connection = HTTPConnection(LOOPBACK, port, timeout=1)
    try:
        connection.request("GET", route)
        response = connection.getresponse()
        return response.read() if response.status == 200 else None
    except (OSError, HTTPException):
        return None
    finally:
        connection.close()
