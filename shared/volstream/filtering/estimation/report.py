"""The result of an estimate, as `volstream estimate --json` prints it."""

from datetime import date
from typing import Literal

from pydantic import Field

from volstream.surface.document import Document


class ModelEstimate(Document):
    method: str
    parameters: dict[str, float]
    standard_errors: dict[str, float | None] = Field(description="Null on a bound, or if not identified")
    log_likelihood: float
    converged: bool


class RatioTest(Document):
    null: str
    alternative: str
    statistic: float
    degrees_of_freedom: int
    p_value: float


class WaitingFit(Document):
    mean_waits: list[float] = Field(description="Of each exponential, in returns")
    weights: list[float]
    chi_squared: float
    degrees_of_freedom: int
    p_value: float


class WaitingTest(Document):
    smallest_move: float
    largest_move: float | None
    waits: int
    one_exponential: WaitingFit
    two_exponentials: WaitingFit


class Moments(Document):
    vol: float = Field(description="Annual")
    skewness: float
    excess_kurtosis: float


class Horizon(Document):
    returns: int = Field(description="How many are summed")
    data: Moments
    models: dict[str, Moments]


class Estimate(Document):
    version: Literal[1] = 1
    first: date | None
    last: date | None
    returns: int
    returns_per_year: float
    models: dict[str, ModelEstimate]
    particle_log_likelihood: float = Field(description="The particle filter's own, at the VGSA estimate")
    likelihood_ratio_tests: list[RatioTest]
    waiting_times: list[WaitingTest]
    term_structure: list[Horizon]
    notes: list[str]
