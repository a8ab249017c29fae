"""Positions as callers give them, and a book of them sorted into lots that are priced in one call."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.book import MAX_NUMBER, MIN_STRIKE
from volstream.market.contracts import is_call
from volstream.market.conventions.catalogue import Conventions, bare_symbol, load_conventions
from volstream.market.files.listings import canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp
from volstream.market.files.symbols import parse_symbol
from volstream.market.files.wording import listed, quoted
from volstream.numerics.arguments import one_number, one_positive
from volstream.surface.expiries import Expiry, ExpiryRules
from volstream.surface.surface import Surface

Surfaces = Surface | Iterable[Surface] | Mapping[str, Surface]

SHARES = ("s", "share", "shares", "stock", "stk", "spot")  # rights that mean the underlying itself
_LABELS = ("id", "underlying", "symbol")


class _Contract(NamedTuple):
    expiry: Expiry | None
    strike: float | None
    right: str | None
    quantity: float  # in units of the underlying: contracts times their multiplier. Below zero if short
    exercise: str | None  # by default, that of the quotes


class Position(_Contract):
    """A `symbol` stands for the underlying, expiry, strike and right. The right "S" is the underlying itself.

    It unpacks into five values, as it always has, so `id`, `underlying` and `symbol` are only attributes.
    """

    id: object = None
    underlying: str | None = None
    symbol: str | None = None

    def __new__(
        cls,
        expiry: Expiry | None = None,
        strike: float | None = None,
        right: str | None = None,
        quantity: float = 1.0,
        exercise: str | None = None,
        *,
        id: object = None,
        underlying: str | None = None,
        symbol: str | None = None,
    ) -> Self:
        position = super().__new__(cls, expiry, strike, right, quantity, exercise)
        position.id, position.underlying, position.symbol = id, underlying, symbol
        return position

    def _labels(self) -> dict[str, Any]:
        return {name: value for name in _LABELS if (value := getattr(self, name)) is not None}

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | self._labels()

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | changes))

    def __eq__(self, other: object) -> bool:
        labels = other._labels() if isinstance(other, Position) else {}
        return isinstance(other, tuple) and tuple(self) == tuple(other) and self._labels() == labels

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return f"Position({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


class Unreadable(NamedTuple):
    """A row of a table that is no position, kept so that it is reported in its place."""

    id: object
    cause: str


class Lot(NamedTuple):
    surface: Surface
    expiry: datetime | None  # None for the underlying itself
    exercise: str | None
    rows: IntArray
    strikes: FloatArray
    calls: BoolArray
    quantities: FloatArray


@dataclass(slots=True)
class Holding:
    """As much of a position as could be made out."""

    id: object = None
    underlying: str | None = None
    symbol: str | None = None
    expiry: datetime | None = None
    strike: float | None = None
    right: str | None = None
    quantity: float | None = None
    exercise: str | None = None
    trusted: bool | None = None  # None where no surface records it
    distrust: str | None = None
    extrapolated: bool | None = None
    error: str | None = None


@dataclass(eq=False)
class Portfolio:
    """Each position is in one of the `lots`, or its holding has an `error`."""

    surfaces: dict[str, Surface]
    options: ReadOptions
    holdings: list[Holding] = field(default_factory=list)
    lots: list[Lot] = field(default_factory=list)
    _rules: dict[str, ExpiryRules] = field(default_factory=dict)
    _instants: dict[tuple[object, ...], datetime] = field(default_factory=dict)

    @classmethod
    def of(cls, surfaces: Surfaces, positions: Iterable[Any], options: ReadOptions | None = None) -> Self:
        options = options or ReadOptions()
        book, conventions = (
            cls(by_underlying(surfaces, options), options),
            load_conventions(options.conventions),
        )
        groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for row, given in enumerate(positions):
            book.holdings.append(holding := Holding())
            try:
                book._make_out(given, holding, conventions)
                groups[holding.underlying, holding.expiry, holding.exercise].append(row)
            except (InputError, TypeError) as error:
                holding.error = str(error)
        for (name, expiry, exercise), rows in groups.items():
            held = [book.holdings[row] for row in rows]
            columns = zip(
                *((each.strike or 0.0, each.right == "C", each.quantity) for each in held), strict=True
            )
            book.lots.append(Lot(book.surfaces[name], expiry, exercise, *map(np.array, (rows, *columns))))
        return book

    @property
    def notes(self) -> list[str]:
        return list({note: None for rules in self._rules.values() for note in rules.notes})

    def weigh_trust(self, lot: Lot, surface: Surface) -> None:
        """Where several surfaces price a lot, the worst verdict stands."""
        if lot.expiry is None:
            return
        trust = surface.trust(lot.expiry, lot.strikes)
        for row, is_outside in zip(lot.rows.tolist(), trust.flags(len(lot.rows)), strict=True):
            holding = self.holdings[row]
            if holding.trusted is not False:
                holding.trusted, holding.distrust = trust.trusted, trust.distrust
            holding.extrapolated = holding.extrapolated or is_outside

    def refuse(self, lot: Lot, cause: str) -> None:
        for row in lot.rows.tolist():
            self.holdings[row].error = cause

    def _make_out(self, given: Any, holding: Holding, conventions: Conventions) -> None:
        if isinstance(given, Unreadable):
            holding.id = given.id
            raise InputError(given.cause)
        if not isinstance(given, Position):
            given = (
                Position(symbol=given)
                if isinstance(given, str)
                else Position(**given)
                if isinstance(given, Mapping)
                else Position(*given)
            )
        holding.id, holding.symbol, holding.underlying = given.id, given.symbol, given.underlying
        holding.quantity = _quantity(given.quantity)
        position, spelt = _with_symbol(given, conventions)
        name = holding.underlying = self._name(position.underlying, conventions)
        surface = self.surfaces.get(name)
        if str(position.right).lower() in SHARES:
            holding.right = "S"
        else:
            holding.strike, holding.right = _strike(position.strike), _right(position.right)
        if surface is None:
            raise InputError(f"there is no surface of {quoted(name)}, only of {listed(self.surfaces)}")
        if holding.right == "S":
            if surface.terms.separate_futures:
                raise InputError(f"each expiry of {name} has its own future, and there is no spot to hold")
            return
        if position.exercise not in (None, "european", "american"):
            raise InputError(f'exercise {quoted(position.exercise)} is neither "european" nor "american"')
        # A root settles in its own way, but the underlying's name says nothing of the root.
        stated = str(position.underlying or "")
        root = conventions.find(stated) if spelt or bare_symbol(stated) != name else None
        if position.expiry is None:
            raise InputError("the expiry is missing")
        key = (name, position.expiry, root)
        if key not in self._instants:
            if name not in self._rules:
                self._rules[name] = ExpiryRules(name, surface.time, surface.expiries, self.options)
            holding.expiry = self._rules[name].instant(position.expiry, root)
            self._instants[key] = self._rules[name].ahead(holding.expiry)
        holding.expiry = self._instants[key]
        holding.exercise = position.exercise or surface.exercise(holding.expiry)

    def _name(self, stated: object, conventions: Conventions) -> str:
        if stated is not None:
            return canonical_name(str(stated), conventions)
        if len(self.surfaces) > 1:
            raise InputError("the underlying is missing, and there are surfaces of several")
        return next(iter(self.surfaces))


def by_underlying(surfaces: Surfaces, options: ReadOptions) -> dict[str, Surface]:
    """A mapping's keys are the names that positions use, so one surface may stand in for another name."""
    conventions, found = load_conventions(options.conventions), dict[str, Surface]()
    if isinstance(surfaces, Mapping):
        named = list(surfaces.items())
    else:
        every = surfaces if isinstance(surfaces, Iterable) else [surfaces]
        named = [(getattr(each, "underlying", ""), each) for each in every]
    for name, surface in named:
        if not isinstance(surface, Surface):
            raise InputError(f"give a Surface, such as fit.surface, and not a {type(surface).__name__}")
        if found.setdefault(canonical_name(name, conventions), surface) is not surface:
            raise InputError(f"there are two surfaces of {quoted(name)}: give one for each underlying")
    if not found:
        raise InputError("give at least one surface")
    return found


@lru_cache(maxsize=4096)
def contract_of(symbol: str) -> Position | None:
    """What a symbol spells out. Its `underlying` is the root, and the strike may be left open."""
    spelt = parse_symbol(symbol)
    if spelt is None or spelt.day is None:
        return None
    return Position(spelt.day, spelt.strike, "C" if spelt.is_call else "P", underlying=spelt.root)


def underlying_of(position: Position) -> str | None:
    """As it is stated, or as the symbol has it."""
    with suppress(InputError):
        spelt = contract_of(str(position.symbol))
        return position.underlying or (spelt.underlying if spelt else position.symbol)
    return position.underlying


def _with_symbol(position: Position, conventions: Conventions) -> tuple[Position, bool]:
    """The position with what its symbol says filled in, and whether that was an option's symbol."""
    if position.symbol is None:
        return position, False
    symbol = str(position.symbol)
    if (spelt := contract_of(symbol)) is None:  # brokers put a ticker in this column too
        if position.expiry is None and position.strike is None and position.right is None:
            if not re.fullmatch(r"[\^$.]?[A-Za-z][A-Za-z./-]{0,9}", symbol.strip()):
                raise InputError(f"symbol {quoted(symbol)} is not one such as SPXW260918P05000000")
            position = position._replace(right="S")
        return position._replace(underlying=position.underlying or symbol), False
    if spelt.strike is None and position.strike is None:
        raise InputError(f"symbol {quoted(symbol)} needs a strike of eight digits, or the strike beside it")
    day = position.expiry.day if isinstance(position.expiry, Stamp) else position.expiry
    pairs = {
        "strike": (position.strike and _strike(position.strike), spelt.strike),
        "right": (position.right and _right(position.right), spelt.right),
        "expiry": (day if type(day) is date else None, spelt.expiry),
        "underlying": tuple(
            name and canonical_name(name, conventions) for name in (position.underlying, spelt.underlying)
        ),
    }
    for name, (stated, own) in pairs.items():
        if stated and own and stated != own:
            raise InputError(f"{name} {quoted(stated)} is not that of the symbol {quoted(symbol)}")
    filled = position._replace(
        expiry=position.expiry or spelt.expiry,
        strike=position.strike or spelt.strike,
        right=spelt.right,
        underlying=spelt.underlying,
    )
    return filled, True


def _quantity(given: Any) -> float:
    quantity = one_number(given, "quantity")
    if not (math.isfinite(quantity) and abs(quantity) < MAX_NUMBER):
        raise InputError(f"quantity {quantity:g} is not a finite number within {MAX_NUMBER:g}")
    return quantity


def _strike(given: Any) -> float:
    if given is None:
        raise InputError("the strike is missing")
    if not MIN_STRIKE < (strike := one_positive(given, "strike")) < MAX_NUMBER:
        raise InputError(f"strike {strike:g} is not between {MIN_STRIKE:g} and {MAX_NUMBER:g}")
    return strike


def _right(given: Any) -> str:
    if given is None:
        raise InputError("the right is missing")
    if (call := is_call(given)).size != 1:
        raise InputError('right must be one "C" or "P": give each option a position of its own')
    return "C" if call.item() else "P"
