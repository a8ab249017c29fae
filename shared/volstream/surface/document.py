"""A surface as it is stored. A message of the surfaces topic is this and more."""

from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Document(BaseModel):
    """Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)


class DividendDocument(Document):
    ex_time: AwareDatetime
    amount: Positive


class SurfaceDocument(Document):
    version: Literal[1] = 1
    underlying: str
    time: AwareDatetime = Field(description="Event time of the quotes")
    model: str
    simulated: bool = False
    exercise: Literal["european", "american"] = "european"
    separate_futures: bool = Field(False, description="Each expiry has its own future and its own parameters")
    dividends: list[DividendDocument] = Field(default_factory=list)
    spot: Positive | None = None
    expiries: list[AwareDatetime] = Field(min_length=1)
    forwards: list[Positive]
    discounts: list[Positive]
    entropy_weight: float | None = Field(None, description="The weight that the fit gave to its prior")
    parameters: dict[str, Any] = Field(description="The model's own, in forward units")


def first_problem(error: ValidationError) -> str:
    """The place and the cause, in one short line."""
    problems = error.errors(include_url=False, include_input=False)
    problem = next((each for each in problems if each["loc"] == ("version",)), problems[0])
    place = ".".join(str(part) for part in problem["loc"])
    return f"{place}: {problem['msg']}"[:300] if place else problem["msg"][:300]
