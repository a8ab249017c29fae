"""What a table's rows say of each underlying: its terms, and the conventions that were applied to it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from volstream.arrays import BoolArray
from volstream.market.conventions import Convention
from volstream.market.files.draft import Draft
from volstream.market.files.listings import Listing
from volstream.market.files.synonyms import AMERICAN, FLAGS
from volstream.market.files.wording import listed


@dataclass(slots=True)
class Tally:
    listings: dict[str, Listing] = field(default_factory=dict)  # by root
    votes: Counter[str] = field(default_factory=Counter)  # the rows, and the rows of which each term holds

    @property
    def convention(self) -> Convention | None:
        return next((each.convention for each in self.listings.values() if each.convention), None)

    def holds(self, term: str) -> bool:
        return self.votes[term] > self.votes["rows"] / 2

    def describe(self, underlying: str) -> str:
        parts = [f"{underlying}: {'American' if self.holds('american') else 'European'} exercise"]
        settling: dict[str, list[str]] = {}
        for root, listing in sorted(self.listings.items()):
            if listing.convention and self.votes["by_convention"]:
                settling.setdefault(listing.convention.describe(), []).append(root)
        parts += [f"{listed(roots)} settling at {when}" for when, roots in settling.items()]
        remarks = {
            "expiries as stated": not settling,
            "one future for each expiry": self.holds("separate_futures"),
            "prices converted from coin": self.votes["coin"],
            "simulated quotes": self.holds("simulated"),
        }
        parts += [remark for remark, applies in remarks.items() if applies]
        if assumed := next((each.assumed for each in self.listings.values() if each.assumed), None):
            parts.append(f"an unlisted root, taken as {assumed} (--market or --conventions changes that)")
        return "; ".join(parts) + "."


def terms_of(draft: Draft, american_by_root: bool) -> dict[str, BoolArray]:
    """For each row. A column that states a term outweighs the root's convention."""

    def stated(name: str, meanings: dict[str, bool], usual: BoolArray) -> BoolArray:
        said = draft.column(name).look_up(meanings)
        return np.where(said < 0, usual, said == 1)

    american = draft.where(lambda rules: american_by_root and rules.exercise == "american")
    return {
        "american": stated("exercise", AMERICAN, american),
        "separate_futures": stated(
            "separate_futures", FLAGS, draft.where(lambda rules: rules.separate_futures)
        ),
        "simulated": stated("simulated", FLAGS, draft.where(lambda rules: rules.simulated)),
    }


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
