"""A share whose true variance keeps New York's sessions, worked out day by day without the library."""

from datetime import UTC, date, datetime, time, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np

from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Terms, Update
from volstream.market.reference import Reference, ScheduledEvent
from volstream.numerics.black import black_price

NEW_YORK = ZoneInfo("America/New_York")
HOLIDAYS = {date(2026, 9, 7), date(2026, 11, 26), date(2026, 12, 25)}
DAY_VARIANCE = 0.3**2 / 252  # of a session and its night
TODAY, RESULTS, MOVE = date(2026, 7, 10), date(2026, 7, 28), 0.06
FRIDAYS = [TODAY + timedelta(weeks=weeks) for weeks in (1, 2, 3, 4, 5, 6, 10, 14)]


def at(day, hour=16, minute=0):
    return datetime.combine(day, time(hour, minute), NEW_YORK).astimezone(UTC)


def ordinary_variance(first, last, closed_day=0.1):
    """From one close to another."""
    days = (first + timedelta(days=count + 1) for count in range((last - first).days))
    return DAY_VARIANCE * sum(1 if x.weekday() < 5 and x not in HOLIDAYS else closed_day / 1.4 for x in days)


def true_prices(today, day, strikes, right, events=(), spot=100.0, two_outcomes=False, closed_day=0.1):
    """`events` are days and moves, each after the close. They are Gaussian, or up or down by the move."""
    variance = ordinary_variance(today, day, closed_day)
    moves = np.array([move for when, move in events if today <= when < day])
    if not two_outcomes:
        return black_price(spot, strikes, 1.0, np.sqrt(variance + moves @ moves), right)
    forwards = [spot * np.prod(1 + moves * signs) for signs in product((-1, 1), repeat=len(moves))]
    return np.mean([black_price(each, strikes, 1.0, np.sqrt(variance), right) for each in forwards], axis=0)


def share_chain(today=TODAY, days=FRIDAYS, name="ACME", market="us-equity", noise=0.0, seed=0, **truth):
    """At the close. `noise` is in half-spreads."""
    parts, spot, generator = [], truth.get("spot", 100.0), np.random.default_rng(seed)
    for day in (each for each in days if each > today):
        width = np.sqrt(ordinary_variance(today, day) + 0.002)
        strikes = np.repeat(np.round(spot * np.exp(width * np.linspace(-2.5, 2.5, 25)), 2), 2)
        calls = np.arange(len(strikes)) % 2 == 1
        prices = true_prices(today, day, strikes, calls, **truth)
        half = 0.005 + 0.005 * np.minimum(prices, 3)
        prices = prices + noise * half * generator.standard_normal(len(half))
        sides = (np.maximum(prices - half, 0), np.maximum(prices, 0) + half)
        parts.append(Quotes.of(to_micros(at(day)), strikes, calls, *sides, to_micros(at(today))))
    update = Update(name, at(today), Quotes.join(parts), spot, Terms(market=market), full_picture=True)
    return Book.empty(name).apply(update).chain()


def dated(*days, name="ACME"):
    return Reference(events={name: tuple(ScheduledEvent(day, "after_close") for day in days)})
