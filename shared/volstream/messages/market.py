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

Underlying = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$", description="Also the record's key")]
Exercise = Literal["european", "american"]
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
    exercise: Exercise = "european"
    separate_futures: bool = Field(False, description="Each expiry has its own future, as for VIX")
    dividends: tuple[DividendDocument, ...] = Field((), max_length=MAX_DIVIDENDS)
    market: str | None = Field(
        None,
        pattern=f"^{NAME_PATTERN}$",
        description='Whose sessions it keeps, such as "us-equity". By default the underlying\'s name says',
    )
    indicative: bool = Field(False, description="The quotes are delayed or derived, so alerts are doubted")

    def terms(self) -> Terms:
        """One that the message leaves out reads as its default, and is not among those `stated`."""
        given = self.model_fields_set
        dividends = tuple(Dividend(each.ex_time, each.amount) for each in self.dividends)
        terms = stated_terms(
            self.exercise if "exercise" in given else None,
            self.separate_futures if "separate_futures" in given else None,
            self.simulated if "simulated" in given else None,
            dividends if "dividends" in given else None,
        )
        later = {name: getattr(self, name) for name in ("market", "indicative") if name in given}
        return Terms.only(**later).over(terms)


def stated_terms(
    exercise: Exercise | None,
    separate_futures: bool | None,
    simulated: bool | None,
    dividends: tuple[Dividend, ...] | None,
) -> Terms:
    """From a message's fields, with None for those that it leaves out."""
    terms = {"separate_futures": separate_futures, "simulated": simulated, "dividends": dividends}
    terms["american"] = None if exercise is None else exercise == "american"
    return Terms.only(**{name: value for name, value in terms.items() if value is not None})


def term_fields(terms: Terms) -> dict[str, Any]:
    """The inverse of `MarketDocument.terms`."""
    fields = {name: getattr(terms, name) for name in terms.stated}
    if "american" in fields:
        fields["exercise"] = "american" if fields.pop("american") else "european"
    if terms.dividends:
        fields["dividends"] = [
            DividendDocument(ex_time=each.ex_time, amount=each.amount) for each in terms.dividends
        ]
    return fields
