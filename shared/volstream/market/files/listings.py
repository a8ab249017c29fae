"""From the names on a row to its underlying and the conventions of its root."""

from collections import Counter
from dataclasses import dataclass, field

from volstream.errors import InputError
from volstream.market.conventions import Convention, Conventions
from volstream.market.conventions.catalogue import bare_symbol
from volstream.market.files import titles
from volstream.market.files.formats import CBOE_DOWNLOAD, OPTION_METRICS, PLAIN
from volstream.market.files.layout import Layout
from volstream.market.files.options import ReadOptions
from volstream.market.files.table import Table
from volstream.market.files.wording import listed, quoted
from volstream.market.reasons import Reason

UNNAMED = "UNNAMED"
LONGEST_NAME = 64


class UnusableError(Exception):
    """Some rows cannot be read. If no others can, its text is the message."""

    def __init__(self, reason: Reason, problem: str) -> None:
        super().__init__(problem)
        self.reason = reason


@dataclass(frozen=True, slots=True)
class Listing:
    underlying: str
    root: str
    convention: Convention | None
    assumed: str | None = None  # the market whose rules stand in for the root's own

    def rules(self, need: str) -> Convention:
        if self.convention is None:
            unnamed = self.root == UNNAMED
            cause = (
                "the file does not name its underlying"
                if unnamed
                else f"the root {quoted(self.root)} is not listed"
            )
            advice = (
                "--underlying, " * unnamed + "--market (such as us-equity, us-index or nse) or --conventions"
            )
            raise UnusableError(Reason.BAD_EXPIRY, f"{cause}, so {need} is unknown; give {advice}")
        return self.convention


@dataclass(slots=True)
class Tally:
    """What one table's rows say of one underlying."""

    listings: dict[str, Listing] = field(default_factory=dict)  # by root
    votes: Counter[str] = field(default_factory=Counter)  # rows, and rows for which a term holds
    by_convention: set[str] = field(default_factory=set)  # the roots whose settlement the file did not state

    @property
    def convention(self) -> Convention | None:
        return next((each.convention for each in self.listings.values() if each.convention), None)

    def holds(self, term: str) -> bool:
        return self.votes[term] > self.votes["rows"] / 2

    def describe(self, underlying: str) -> str:
        style = "American" if self.holds("american") else "European"
        parts = [f"{underlying}: {style} exercise"]
        settling: dict[str, list[str]] = {}
        for root in sorted(self.by_convention):
            settling.setdefault(self.listings[root].rules("its settlement").describe(), []).append(root)
        parts += [f"{listed(roots)} settling at {when}" for when, roots in settling.items()]
        parts += ["expiries as stated"] * (not settling)
        parts += ["one future for each expiry"] * self.holds("separate_futures")
        parts += ["prices converted from coin"] * bool(self.votes["coin"])
        parts += ["simulated quotes"] * self.holds("simulated")
        if assumed := next((each.assumed for each in self.listings.values() if each.assumed), None):
            parts.append(f"an unlisted root, taken as {assumed} (--market or --conventions changes that)")
        return "; ".join(parts) + "."


def canonical_name(name: str, conventions: Conventions) -> str:
    known = conventions.find(name)
    return known.underlying if known else bare_symbol(name)


class Listings:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, conventions: Conventions) -> None:
        self._layout, self._options, self._conventions = layout, options, conventions
        self._is_index = layout.format is CBOE_DOWNLOAD and titles.cboe_lists_an_index(table)
        self._market = layout.scheme.market if layout.scheme else layout.format.market
        self._given: str | None = None
        if options.market:
            conventions.of_market(options.market, "")
        if not (layout.scheme or layout.has("underlying") or layout.has("root")):
            self._given = options.underlying or titles.underlying_in_name(table, conventions) or UNNAMED
            if not options.underlying:
                source = "is called" if self._given == UNNAMED else "is taken from the file's name as"
                table.notes.append(
                    f"No column names the underlying. It {source} {self._given}; see --underlying."
                )
            elif not 0 < len(self._given) <= LONGEST_NAME or not self._given.isprintable():
                raise InputError(f"--underlying {quoted(self._given)} is not a name")

    def find(self, root: str | None, stated: str | None, is_european: bool) -> Listing:
        stated = stated or self._given
        name = root or stated or ""
        if not all(
            each.isprintable() and 0 < len(bare_symbol(each)) <= LONGEST_NAME
            for each in (name, stated or name)
        ):
            raise UnusableError(Reason.UNREADABLE_ROW, f"underlying {quoted(stated or name)} is not a name")
        bare, known = bare_symbol(name), self._conventions.find(name)
        if self._layout.format is PLAIN and not root:
            return Listing(
                bare if known else name, bare, known or self._of_market(bare, is_european, False)[0]
            )
        if known:
            return Listing(known.underlying, bare, known)
        is_adjusted = self._market == "us-equity" and bool(root) and bare[-1].isdigit()
        if is_adjusted or bare in self._conventions.other_products:
            raise UnusableError(
                Reason.ADJUSTED_CONTRACT, f"{bare} is not a standard option on its underlying"
            )
        if stated and (known := self._conventions.find(stated)):
            return Listing(known.underlying, bare, known)
        underlying = bare_symbol(stated or name)
        is_index = self._is_index or (stated or name).startswith(("^", "_", "$"))
        return Listing(underlying, bare, *self._of_market(underlying, is_european, is_index))

    def _of_market(
        self, underlying: str, is_european: bool, is_index: bool
    ) -> tuple[Convention | None, str | None]:
        market = self._options.market or self._market
        if market == "deribit" and "_" in underlying:
            market = "deribit-linear"
        if market == "us-equity" and not self._options.market:
            if is_european and self._layout.format is OPTION_METRICS:
                market = "us-index-am"
            elif is_index or is_european or (underlying == UNNAMED and not self._layout.has("exercise")):
                market = None  # an index may settle at the open or at the close
        if market is None:
            return None, None
        convention = self._conventions.of_market(market, underlying)
        return convention, None if self._options.market else market
