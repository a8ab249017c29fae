"""What a table's rows say of each underlying: its terms, and the conventions that were applied to it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from volstream.arrays import BoolArray
from volstream.market.conventions import Convention, load_conventions
from volstream.market.files.draft import Draft
from volstream.market.files.listings import Listing
from volstream.market.files.synonyms import AMERICAN, FLAGS
from volstream.market.files.wording import listed
from volstream.market.futures import european_among
from volstream.market.quotes import Terms

# For each term that a table can state: its column, and what the words there mean.
_COLUMNS = {
    "american": ("exercise", AMERICAN),
    "separate_futures": ("separate_futures", FLAGS),
    "simulated": ("simulated", FLAGS),
}


@dataclass(slots=True)
class Tally:
    listings: dict[str, Listing] = field(default_factory=dict)  # by root
    votes: Counter[str] = field(default_factory=Counter)  # the rows, and the rows of which each term holds

    @property
    def convention(self) -> Convention | None:
        return next((each.convention for each in self.listings.values() if each.convention), None)

    @property
    def mixes_styles(self) -> bool:
        """In a market that tells them apart by expiry, some rows are American."""
        is_mixed = self.convention and self.convention.only_monthly_american and not self.votes["overruled"]
        return bool(is_mixed and self.share("american") > 0)

    def share(self, term: str) -> float:
        """Of the rows that state the term, those of which it holds. If none does, conventions decide."""
        if stating := self.votes[f"{term} stated"]:
            return self.votes[f"{term} affirmed"] / stating
        return self.votes[term] / self.votes["rows"]

    def holds(self, term: str) -> bool:
        return self.share(term) > 0.5

    def stated(self) -> Terms:
        terms = Terms.only(**{term: self.holds(term) for term in _COLUMNS if self.votes[f"{term} stated"]})
        if own := next((each for each in self.listings.values() if each.is_on_futures), None):
            assert own.convention
            terms = Terms.only(american=True).over(terms) if self.mixes_styles else terms
            market = "futures" if self.votes["overruled"] else own.convention.market
            return Terms.only(market=market).over(terms)  # its name alone may be a share's
        market = max(load_conventions().markets, key=lambda name: self.votes[f"market {name}"])
        return Terms.only(market=market).over(terms) if self.votes[f"market {market}"] else terms

    def by_convention(self, is_plain: bool) -> Terms:
        """Plain CSV is like the quotes topic: to leave a term out is not to deny it."""
        usual = {term: self.votes[term] > self.votes["rows"] / 2 for term in _COLUMNS}
        denies = self.convention is not None and not is_plain
        return Terms.only(**{term: holds for term, holds in usual.items() if holds or denies})

    def describe(self, underlying: str) -> str:
        parts = [f"{underlying}: {'American' if self.holds('american') else 'European'} exercise"]
        if self.mixes_styles:
            parts = [f"{underlying}: American exercise on quarterly expiries, and European on the rest"]
        settling: dict[str, list[str]] = {}
        for root, listing in sorted(self.listings.items()):
            if listing.convention and self.votes["by_convention"]:
                settling.setdefault(listing.convention.describe(), []).append(root)
        parts += [f"{listed(roots)} settling at {when}" for when, roots in settling.items()]
        remarks = {
            "expiries as stated": not settling,
            "options on futures": any(each.is_on_futures for each in self.listings.values()),
            "one future for each expiry": self.holds("separate_futures"),
            "prices converted from coin": self.votes["coin"],
            "simulated quotes": self.holds("simulated"),
        }
        parts += [remark for remark, applies in remarks.items() if applies]
        if assumed := next((each.assumed for each in self.listings.values() if each.assumed), None):
            parts.append(f"an unlisted root, taken as {assumed} (--market or --conventions changes that)")
        return "; ".join(parts) + "."


def terms_of(draft: Draft, american_by_root: bool) -> dict[str, BoolArray]:
    """For each row: which terms hold by its root's convention, and what its own cells say of them."""
    votes = {
        "american": draft.where(lambda rules: american_by_root and rules.exercise == "american"),
        "separate_futures": draft.where(lambda rules: rules.separate_futures),
        "simulated": draft.where(lambda rules: rules.simulated),
    }
    for term, (column, meanings) in _COLUMNS.items():
        if column in draft.cells:
            said = draft.column(column).look_up(meanings)
            votes |= {f"{term} stated": said >= 0, f"{term} affirmed": said == 1}
    if "exercise" in draft.cells and (mixed := draft.where(lambda rules: rules.only_monthly_american)).any():
        rules = next(
            each.convention
            for each in draft.listings
            if each and each.convention and each.convention.only_monthly_american
        )
        expiries, places = np.unique(draft.rows["expiry"], return_inverse=True)
        # A row that calls a weekly American outweighs the market's rule.
        votes["overruled"] = (
            mixed & votes["american affirmed"] & european_among(rules.market, expiries)[places]
        )
    if (
        "market" in draft.cells
    ):  # a vendor's column of that name may mean anything, so other words say nothing
        markets = draft.column("market")
        for name in load_conventions().markets.keys() & set(markets.each(str.lower)):
            votes[f"market {name}"] = markets.look_up({name: True}) == 1
    return votes


def count_votes(tallies: dict[str, Tally], draft: Draft, terms: dict[str, BoolArray]) -> None:
    kept = draft.sieve.kept
    counts = {
        term: np.bincount(draft.listing_of[holds & kept], minlength=len(draft.listings))
        for term, holds in {"rows": kept, **terms}.items()
    }
    for code, listing in enumerate(draft.listings):
        if listing and counts["rows"][code]:
            tally = tallies.setdefault(listing.underlying, Tally())
            tally.listings.setdefault(listing.root, listing)
            tally.votes.update({term: int(count[code]) for term, count in counts.items()})
