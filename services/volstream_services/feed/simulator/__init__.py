"""A seeded market whose true prices are known, for demonstrations, tests and benchmarks."""

from volstream_services.feed.simulator.market import Moment, Planted, simulate
from volstream_services.feed.simulator.reference import write_reference
from volstream_services.feed.simulator.settings import MarketSettings
from volstream_services.feed.simulator.truth import Truth

__all__ = ["MarketSettings", "Moment", "Planted", "Truth", "simulate", "write_reference"]
