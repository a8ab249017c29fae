"""Which parents to ask for, and what a definition says of its contract."""

from collections.abc import Sequence
from datetime import date
from typing import Any

from volstream.market.clock import from_micros, to_micros
from volstream.market.conventions.catalogue import Conventions
from volstream.market.quotes import Terms
from volstream_services.feed.live import Contract
from volstream_services.feed.live.us_roots import UsRoots

OPRA, CME = "OPRA.PILLAR", "GLBX.MDP3"
CME_SUFFIX = ".CME"
_NO_NUMBER = 2**63 - 1


class Listing:
    """Underlyings go by their place in `names`."""

    def __init__(self, dataset: str, names: Sequence[str], conventions: Conventions) -> None:
        self.names = [name.replace(CME_SUFFIX, CME_SUFFIX.lower()) for name in names]
        self.terms: dict[int, Terms] = {}
        self.roots: dict[str, int] = {}
        self._dataset, self._us = dataset, UsRoots(conventions)
        self._settlements: dict[tuple[str, date], int] = {}
        self._markets: dict[int, str] = {}
        for place, name in enumerate(names):
            if dataset == CME:
                rules = conventions.find_on_futures(root := name.removesuffix(CME_SUFFIX))
                self.roots[root] = place
                self._markets[place] = (
                    rules.market if rules and rules.market in conventions.markets else "futures"
                )
            else:
                self.names[place], self.terms[place] = self._us.rules(name).underlying, self._us.terms(name)
                self.roots |= dict.fromkeys(self._us.of(name), place)

    def contract(self, definition: Any) -> tuple[int, Contract] | None:
        """None for what is not a standard option on one of ours, such as a spread."""
        right = str(definition.instrument_class)
        root = definition.asset if self._dataset == CME else definition.raw_symbol[:-15].strip()
        place = self.roots.get(root)
        if right not in ("C", "P") or place is None or definition.raw_symbol.startswith("UD:"):
            return None
        if not (0 < definition.expiration < _NO_NUMBER and definition.strike_price < _NO_NUMBER):
            raise ValueError("a definition has no expiry or no strike")
        expiry = definition.expiration // 1_000
        if self._dataset == CME:
            is_american = {"A": True, "E": False}[definition.cfi[2]]
            terms = Terms.only(
                american=is_american, separate_futures=True, market=self._markets[place], indicative=False
            )
            if self.terms.setdefault(place, terms).american != is_american:
                raise ValueError("a root mixes styles of exercise")
        else:  # it is midnight UTC of the date
            day = from_micros(expiry).date()
            if (root, day) not in self._settlements:
                self._settlements[root, day] = to_micros(self._us.rules(root).settlement(day))
            expiry = self._settlements[root, day]
        return place, Contract(expiry, definition.strike_price / 1e9, right == "C")
