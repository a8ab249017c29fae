"""From the names on a row to its underlying and the conventions of its root."""

from contextlib import suppress
from dataclasses import dataclass
from string import digits

from volstream.errors import InputError
from volstream.market.conventions import Convention, Conventions, load_conventions
from volstream.market.conventions.catalogue import bare_symbol
from volstream.market.files import titles
from volstream.market.files.drops import UnusableError
from volstream.market.files.formats import CBOE_DOWNLOAD, OPTION_METRICS, PLAIN
from volstream.market.files.layout import Layout
from volstream.market.files.options import ReadOptions
from volstream.market.files.table import Table
from volstream.market.files.wording import quoted
from volstream.market.reasons import Reason

UNNAMED = "UNNAMED"
LONGEST_NAME = 64


@dataclass(frozen=True, slots=True)
class Listing:
    underlying: str
    root: str
    convention: Convention | None
    assumed: str | None = None  # the market whose rules stand in for the root's own

    @property
    def is_coin(self) -> bool:
        rules = self.convention
        return rules is not None and (rules.price_currency == "coin" or rules.market.startswith("deribit"))

    @property
    def is_on_futures(self) -> bool:
        """VIX has a future for each expiry too, but its options are an index's."""
        rules = self.convention
        return rules is not None and rules.separate_futures and rules.market.startswith(("futures", "cme-"))

    @property
    def has_own_unit(self) -> bool:
        return self.is_coin or self.is_on_futures

    def rules(self, need: str) -> Convention:
        if self.convention:
            return self.convention
        advice = "--market (such as us-equity, us-index, futures or nse) or --conventions"
        cause = f"the root {quoted(self.root)} is not listed"
        if self.root == UNNAMED:
            cause, advice = "the file does not name its underlying", "--underlying"
        raise UnusableError(f"{cause}, so {need} is unknown; give {advice}", Reason.BAD_EXPIRY)


def canonical_name(name: str, conventions: Conventions) -> str:
    known = conventions.find(name)
    return known.underlying if known else bare_symbol(name)


def _is_name(text: str) -> bool:
    return text.isprintable() and 0 < len(bare_symbol(text)) <= LONGEST_NAME


class Listings:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, conventions: Conventions) -> None:
        self._layout, self._options, self._conventions = layout, options, conventions
        self._is_index = layout.format is CBOE_DOWNLOAD and titles.cboe_lists_an_index(table)
        self._market = (layout.scheme and layout.scheme.market) or layout.format.market
        self.futures: str | None = None  # "stated" or "likely", once the rows show it
        if options.market:
            conventions.of_market(options.market, "")  # refuses one that does not exist
        if options.underlying and not _is_name(options.underlying):
            raise InputError(f"--underlying {quoted(options.underlying)} is not a name")
        self._given: str | None = None
        if not (layout.scheme or layout.has("underlying") or layout.has("root")):
            if title := titles.thinkorswim_title(table):
                self._given = title[0]
                return
            self._given = options.underlying or titles.underlying_in_name(table, conventions) or UNNAMED
            source = "" if self._given == UNNAMED else ", from the file's name"
            if not options.underlying:
                table.notes.append(f"The underlying is taken to be {self._given}{source}; see --underlying.")

    def find(self, root: str | None, stated: str | None, is_european: bool) -> Listing:
        stated = stated or self._given
        name = root or stated
        if not name:
            raise UnusableError("the underlying is missing")
        for text in filter(None, (root, stated)):
            if not _is_name(text):
                raise UnusableError(f"{quoted(text)} is not the name of an underlying")
        bare, known = bare_symbol(name), self._listed(name)
        if future := self._on_futures(name, stated, known):
            return future
        if self._layout.format is PLAIN and not root:  # its names are the user's own, so SPXW is not SPX
            own = bare if name.isalpha() and name.isascii() else name
            return Listing(bare, bare, known) if known else self._unlisted(own, bare, False, False)
        if known:
            return Listing(known.underlying, bare, known)
        is_adjusted = root and root != stated and self._market == "us-equity" and bare[-1].isdigit()
        if is_adjusted or bare in self._conventions.other_products:
            raise UnusableError(f"{bare} is not a standard option", Reason.ADJUSTED_CONTRACT)
        if stated and (known := self._listed(stated)):
            return Listing(known.underlying, bare, known)
        is_index = self._is_index or (stated or name).startswith(("^", "_", "$"))
        return self._unlisted(bare_symbol(stated or name), bare, is_european, is_index)

    def _on_futures(self, name: str, stated: str | None, known: Convention | None) -> Listing | None:
        """CL is oil and not Colgate only where the options, the symbols or the prices say so."""
        market, conventions = self._options.market or self._market, self._conventions
        if market and not conventions.markets[market].separate_futures:
            return None
        rules = conventions.find_on_futures(name) or (conventions.find_on_futures(stated) if stated else None)
        is_plain = self._layout.format is PLAIN
        if known and known is not load_conventions().find(name):  # the user's own
            return None
        is_unclaimed = known is None and not is_plain and not self._layout.has("spot")
        if rules and (market or self.futures or is_unclaimed or name.startswith("/")):
            return Listing(rules.underlying, bare_symbol(name), rules)
        if self.futures == "stated" and not (known or market or is_plain):
            bare = bare_symbol(stated or name)
            return Listing(bare, bare_symbol(name), conventions.of_market("futures", bare), "futures")
        return None

    def underlying_of(self, root: str | None, stated: str | None) -> str | None:
        """Even of a row that `find` refuses: AAPL1 is an adjusted option on AAPL."""
        for names in ((root, stated), (None, stated), (root and root.rstrip(digits), None)):
            with suppress(UnusableError):
                return self.find(*names, is_european=False).underlying
        return None

    def _listed(self, name: str) -> Convention | None:
        """A shipped root yields to the file's market: HAL trades in India too, and BTC is also a US fund."""
        known, market = self._conventions.find(name), self._options.market or self._market
        is_shipped = known is not None and known is load_conventions().find(name)
        if known and is_shipped and market and known.zone.key != self._conventions.markets[market].zone.key:
            return None
        return known

    def _unlisted(self, underlying: str, root: str, is_european: bool, is_index: bool) -> Listing:
        if self._options.market:
            return Listing(underlying, root, self._conventions.of_market(self._options.market, underlying))
        market = self._market
        if market == "deribit" and "_" in underlying:
            market = "deribit-linear"
        elif market == "us-equity" and is_european and self._layout.format is OPTION_METRICS:
            market = "us-index-am"
        elif market == "us-equity":
            may_be_index = underlying == UNNAMED and not self._layout.has("exercise")
            if is_index or is_european or may_be_index:
                market = None  # some indices settle at the open, and some at the close
        convention = self._conventions.of_market(market, underlying) if market else None
        return Listing(underlying, root, convention, market)
