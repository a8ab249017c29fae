"""What is worth an alert, what trading costs, and how many alerts may be raised."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class MarketSettings(BaseModel):
    """What can differ by market. Prices and edges are in the strike's currency, for one option."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    fee: float = Field(0.0, ge=0, description="Paid on each option bought or sold")
    fee_per_contract: float = Field(0.0, ge=0, description="In money, on each lot")
    fee_share_of_premium: float = Field(0.0, ge=0, le=1)
    fee_share_of_underlying: float = Field(0.0, ge=0, le=1)
    fee_cap: float | None = Field(None, ge=0, description="On all fees together, as a share of the premium")
    multiplier: float | None = Field(None, gt=0, description="Units of the underlying in one lot")
    currency: str | None = Field(None, pattern="^[A-Z]{3,5}$")
    min_edge: float = Field(0.0, ge=0, description="After fees")
    min_vol_edge: float = Field(0.0, ge=0, description="After fees; 0.01 is one point of vol")
    min_size: float = Field(0.0, ge=0, description="On every leg. A quote that shows no size passes")
    min_delta: float = Field(0.0, ge=0, le=1, description="Of every leg, without its sign")
    max_delta: float = Field(1.0, ge=0, le=1)
    min_days: float = Field(0.0, ge=0, description="To the expiry of every leg")
    max_days: float | None = Field(None, gt=0)
    fresh_seconds: float = Field(300.0, gt=0, le=1e9, description="An older quote is doubted")

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if self.min_delta > self.max_delta or self.min_days > (self.max_days or self.min_days):
            raise ValueError("min_delta and min_days cannot be above max_delta and max_days")
        return self

    @property
    def has_fees(self) -> bool:
        return any((self.fee, self.fee_per_contract, self.fee_share_of_premium, self.fee_share_of_underlying))


class AlertSettings(MarketSettings):
    standard_errors: float = Field(3.0, gt=0, description="By which a quote must clear its fair value")
    rate_margin: float = Field(0.02, ge=0, le=1, description="How far rates and carry may be off, a year")
    persistence_seconds: float = Field(0.0, ge=0, le=1e7, description="Event time before an alert opens")
    material_change: float = Field(0.25, ge=0, description="The relative change of edge that is an update")
    max_burst: int = Field(50, ge=0, description="Alerts that one snapshot may open")
    max_open: int = Field(200, ge=0, le=5000, description="Alerts that one underlying may have open")
    markets: dict[str, MarketSettings] = Field(
        default_factory=dict, description="What differs for a market or an underlying, by its name"
    )

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def for_market(self, *names: str | None) -> Self:
        """With what is set for each of these laid on top, in turn. A variable's name has lost its case."""
        own = {_plain(name): each for name, each in self.markets.items()}
        found = (own[_plain(name)] for name in names if name and _plain(name) in own)
        changes = {key: getattr(each, key) for each in found for key in each.model_fields_set}
        return self.model_copy(update=changes) if changes else self


def _plain(name: str) -> str:
    return name.lower().replace("-", "_").replace(".", "_")
