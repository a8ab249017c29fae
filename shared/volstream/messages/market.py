"""What the quotes and snapshots topics both say of an underlying."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BeforeValidator, Field, PlainSerializer, WithJsonSchema

from volstream.market.quotes import Dividend, Terms
from volstream.market.reasons import Reason
from volstream.surface.document import DividendDocument, Document

MAX_DIVIDENDS = 400
COUNT_LIMIT = 2**53
# Names become keys, metric labels and lines on a terminal. In a key, "@" comes before a model's name.
NAME_PATTERN = r"[^\x00-\x1f\x7f-\x9f@]{1,64}"
_REASONS = {reason.label: reason for reason in Reason if reason}
_PLAIN_TERMS = Terms()

Underlying = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$", description="Also the record's key")]
Count = Annotated[int, Field(ge=0, lt=COUNT_LIMIT)]


def is_underlying(name: str) -> bool:
    return re.fullmatch(NAME_PATTERN, name) is not None


def _reason(label: object) -> Reason:
    if isinstance(label, Reason):
        return label
    return _REASONS.get(str(label), Reason.UNREADABLE_ROW)  # a later release may know more reasons


ReasonLabel = Annotated[
    Reason,
    BeforeValidator(_reason),
    PlainSerializer(lambda reason: reason.label, return_type=str),
    WithJsonSchema({"type": "string"}),
]
ReasonCounts = Mapping[ReasonLabel, Count]


class MarketDocument(Document):
    version: Literal[1]
    underlying: Underlying
    time: AwareDatetime = Field(description="Event time")
    made_at: AwareDatetime | None = Field(None, description="The sender's wall time")
    simulated: bool = False
    exercise: Literal["european", "american"] = "european"
    separate_futures: bool = Field(False, description="Each expiry has its own future, as for VIX")
    dividends: tuple[DividendDocument, ...] = Field((), max_length=MAX_DIVIDENDS)

    def terms(self) -> Terms:
        dividends = tuple(Dividend(each.ex_time, each.amount) for each in self.dividends)
        return Terms(self.exercise == "american", self.separate_futures, self.simulated, dividends)


def term_fields(terms: Terms) -> dict[str, Any]:
    """The inverse of `MarketDocument.terms`."""
    if terms == _PLAIN_TERMS:
        return {}
    return {
        "simulated": terms.simulated,
        "exercise": "american" if terms.american else "european",
        "separate_futures": terms.separate_futures,
        "dividends": [DividendDocument(ex_time=each.ex_time, amount=each.amount) for each in terms.dividends],
    }
