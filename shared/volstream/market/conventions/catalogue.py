"""The shipped conventions, with a user's own laid over them."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, time
from functools import cache
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from volstream.errors import InputError
from volstream.market.conventions.convention import (
    LEAST_WEIGHT,
    MOST_PARTS,
    MOST_WEIGHT,
    SSR_RANGE,
    Convention,
)

_VERSION = 1
_LARGEST_FILE_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Conventions:
    markets: Mapping[str, Convention]
    roots: Mapping[str, Convention]
    other_products: frozenset[str]  # listed beside an underlying's options, but with another payoff
    futures: Mapping[str, Convention] = field(default_factory=dict)  # roots of options on futures

    def find(self, root: str) -> Convention | None:
        return self.roots.get(bare_symbol(root))

    def find_on_futures(self, root: str) -> Convention | None:
        """By the option's root or the future's, which may be written /ES, ES=F or with its month, ESM4."""
        bare = bare_symbol(root).lstrip("/").removesuffix("=F")
        return self.futures.get(bare) or self.futures.get(re.sub(r"[FGHJKMNQUVXZ]\d\d?$", "", bare))

    def of_market(self, market: str, underlying: str) -> Convention:
        if market not in self.markets:
            raise InputError(f"there is no market {market!r}; choose from {', '.join(self.markets)}")
        return replace(self.markets[market], underlying=underlying)


def bare_symbol(symbol: str) -> str:
    """Vendors mark an index in their own ways: ^SPX, _SPX, $SPX.X and .SPX are all SPX."""
    return re.sub(r"^[\^_$.]+|\.X?$| (INDEX|US EQUITY)$", "", symbol.strip().upper())


def load_conventions(path: Path | None = None) -> Conventions:
    if path is None:
        return _shipped()
    try:
        with Path(path).open("rb") as file:
            text = file.read(_LARGEST_FILE_BYTES + 1)
        if len(text) > _LARGEST_FILE_BYTES:
            raise ValueError("a conventions file may hold 1 MiB at most")
        return _extend(_shipped(), tomllib.loads(text.decode("utf-8-sig")))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as America/New_York or UTC") from None


@cache
def _shipped() -> Conventions:
    document = tomllib.loads(Path(__file__).with_name("roots.toml").read_text(encoding="utf-8"))
    return _extend(Conventions({}, {}, frozenset()), document)


def _extend(base: Conventions, document: dict[str, Any]) -> Conventions:
    if document.pop("version", _VERSION) != _VERSION:
        raise ValueError(f"only version {_VERSION} of the conventions format is known")
    markets, roots = dict(base.markets), dict(base.roots)
    others = base.other_products | set(_names(document.pop("other_products", []), "other_products"))
    for name, entry in _tables(document.pop("markets", {}), "markets"):
        members = _names(entry.pop("roots", []), f"roots of [markets.{name}]")
        markets[name] = replace(
            _convention(f"markets.{name}", entry, markets.get(name), markets), market=name
        )
        roots |= {root: replace(markets[name], underlying=root) for root in members}
    futures = dict(base.futures)
    for section, known in (("roots", roots), ("futures", futures)):
        for name, entry in _tables(document.pop(section, {}), section):
            root, place = bare_symbol(name), f"{section}.{name}"
            aliases = _names(entry.pop("aliases", []), f"aliases of [{place}]")
            weeklies = [alias.replace("#", week) for alias in aliases for week in "12345"]
            convention = _convention(place, entry, known.get(root), markets)
            convention = replace(
                convention, underlying=convention.underlying or root, market=convention.market or root
            )
            known |= dict.fromkeys([root, *weeklies], convention)
    if document:
        raise ValueError(f"{next(iter(document))!r} is not a section; write [roots.NAME] or [markets.NAME]")
    return Conventions(markets, roots, others, futures)


def _tables(section: object, name: str) -> list[tuple[str, dict[str, Any]]]:
    if not isinstance(section, dict) or not all(isinstance(entry, dict) for entry in section.values()):
        raise ValueError(f"write each entry of {name} under its own heading, [{name}.NAME]")
    return list(section.items())


def _names(value: object, place: str) -> list[str]:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"{place} must be a list of names")
    return [bare_symbol(name) for name in value]


def _convention(
    place: str, entry: dict[str, Any], base: Convention | None, markets: Mapping[str, Convention]
) -> Convention:
    values: dict[str, Any] = {}
    for key, value in entry.items():
        if key == "market":
            if not isinstance(value, str) or value not in markets:
                raise ValueError(f"[{place}] market {value!r} is not one of {', '.join(markets)}")
            base = markets[value]
        elif key not in _KEYS:
            raise ValueError(f"[{place}] has no key {key!r}; the keys are market, {', '.join(_KEYS)}")
        else:
            try:
                values[key] = _KEYS[key](value)
            except (ValueError, TypeError, KeyError) as error:
                raise ValueError(f"[{place}] {key} = {value!r}: {error}") from None
    if base is None and not {"zone", "settles"} <= values.keys():
        raise ValueError(f"[{place}] needs a market, or both zone and settles")
    return replace(base, **values) if base else Convention(**values)


def _clock(value: object) -> time:
    return time.fromisoformat(str(value)).replace(tzinfo=None)


def _day(value: object) -> date:
    return date.fromisoformat(str(value))


def _since(key: str) -> Callable[[Any], object]:
    return lambda spans: tuple((_day(span["since"]), _clock(span[key])) for span in spans)


def _currency(value: object) -> str:
    if not re.fullmatch("[A-Za-z]{3}", str(value)):
        raise ValueError("give a code of three letters, such as EUR")
    return str(value).upper()


def _weight(value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not LEAST_WEIGHT <= value <= MOST_WEIGHT
    ):
        raise ValueError(f"give a number from {LEAST_WEIGHT:g} to {MOST_WEIGHT:g}")
    return float(value)


def _ssr(value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not SSR_RANGE[0] <= value <= SSR_RANGE[1]
    ):
        raise ValueError(f"give a number from {SSR_RANGE[0]:g} to {SSR_RANGE[1]:g}")
    return float(value)


def _profile(value: object) -> tuple[float, ...]:
    if not isinstance(value, list) or not 1 <= len(value) <= MOST_PARTS:
        raise ValueError(f"give a list of 1 to {MOST_PARTS} numbers")
    return tuple(map(_weight, value))


def _multiplier(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < 1e12:
        raise ValueError("give a number above zero")
    return float(value)


def _months(value: object) -> tuple[int, ...]:
    if not isinstance(value, list) or not all(month in range(1, 13) for month in value):
        raise ValueError("give a list of months, from 1 to 12")
    return tuple(value)


def _weekday(value: object) -> int:
    days = ("monday", "tuesday", "wednesday", "thursday", "friday")
    return days.index(str(_one_of(*days)(value)))


def _one_of(*choices: object) -> Callable[[object], object]:
    def check(value: object) -> object:
        if value not in choices:
            raise ValueError("choose " + " or ".join(str(choice).lower() for choice in choices))
        return value

    return check


_KEYS: dict[str, Callable[[Any], object]] = {
    "underlying": lambda name: bare_symbol(str(name)),
    "zone": find_zone,
    "settles": _clock,
    "monthly_settles": _clock,
    "monthly_months": _months,
    "only_monthly_american": _one_of(True, False),
    "expiry_weekday": _weekday,
    "multiplier": _multiplier,
    "calendar": str,
    "holidays": lambda days: frozenset(map(_day, days)),
    "opens": _clock,
    "closes": _clock,
    "closes_late_minutes": lambda minutes: int(minutes) % (24 * 60),
    "new_closes": _since("closes"),
    "overnight": _since("opens"),
    "curb": _since("closes"),
    "moves_off_holidays": _one_of(True, False),
    "exercise": _one_of("european", "american"),
    "price_currency": _one_of("strike", "coin"),
    "currency": _currency,
    "separate_futures": _one_of(True, False),
    "simulated": _one_of(True, False),
    "night": _weight,
    "closed_day": _weight,
    "profile": _profile,
    "ssr": _ssr,
    "earnings": _one_of(True, False),
}
