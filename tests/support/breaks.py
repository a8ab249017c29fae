"""A made-up market that gaps, halts, splits or loses an expiry, sent as updates through the real stages.

It uses only what the first release had, so that the same cases can be run against that.
"""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.special import ndtr

from volstream.market.clock import to_micros, years_between
from volstream.market.quotes import Quotes, Terms, Update
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.offline.backtest import Stages, drive
from volstream_services.snapshot.stage import SnapshotStage

OPEN = datetime(2025, 3, 4, 19, tzinfo=UTC)
NIGHT = 19.5 * 3600
KINDS = ("gap", "halt", "split", "dead expiry")
_TREE_STEPS = 120


def _black(forward, strike, deviation, sign):
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))


def _put_premiums(spot, strike, vol, years, rate):
    """An American put less the European one, on one binomial tree."""
    step = years / _TREE_STEPS
    up, discount = np.exp(vol * np.sqrt(step)), np.exp(-rate * step)
    chance = (1 / discount - 1 / up) / (up - 1 / up)
    spots = spot * up ** np.arange(-_TREE_STEPS, _TREE_STEPS + 1, 2)[:, None]
    values = np.array([np.maximum(strike - spots, 0)] * 2)
    for _ in range(_TREE_STEPS):
        values, spots = discount * (chance * values[:, 1:] + (1 - chance) * values[:, :-1]), spots[:-1] * up
        values[0] = np.maximum(values[0], strike - spots)
    return values[0, 0] - values[1, 0]


@dataclass
class Market:
    """Four expiries of 25 strikes. Each call of `quote` adds an update, and notes the true spot."""

    american: bool = False
    with_spot: bool = True
    spot: float = 400.0
    vol: float = 0.25
    rate: float = 0.04
    spread: float = 0.01  # of the price, beside a tick
    days: tuple = (17, 45, 108, 199)
    time: datetime = OPEN
    updates: list = field(default_factory=list)
    spots: dict = field(default_factory=dict)

    def __post_init__(self):
        self.expiries = [OPEN.replace(hour=20) + timedelta(days=int(each)) for each in self.days]
        self.owner, self.place = np.arange(200) // 50, np.arange(200) % 50 // 2
        self.is_call = np.arange(200) % 2 == 1
        self.strike = self.spot * (0.7 + 0.025 * self.place)

    def wait(self, seconds, move=0.0):
        self.time, self.spot = self.time + timedelta(seconds=float(seconds)), self.spot * (1 + move)
        return self

    def split(self, ratio):
        self.spot, self.strike = self.spot / ratio, self.strike / ratio
        return self

    def forward(self, expiry, time=None):
        time = time or self.time
        return self.spots.get(time, self.spot) * np.exp(self.rate * years_between(time, expiry))

    def values(self, rows=slice(None)):
        years = np.array([years_between(self.time, each) for each in self.expiries])[self.owner[rows]]
        forward, strike, is_call = (
            self.spot * np.exp(self.rate * years),
            self.strike[rows],
            self.is_call[rows],
        )
        variance, log = self.vol**2 * years, np.log(strike / forward)
        slope = 0.5 / np.sqrt(variance)  # SSVI, well within its bounds of no arbitrage
        total = variance / 2 * (1 - 0.4 * slope * log + np.hypot(slope * log - 0.4, np.sqrt(1 - 0.4**2)))
        values = np.exp(-self.rate * years) * _black(forward, strike, np.sqrt(total), 2 * is_call - 1)
        if self.american:
            puts = ~is_call
            values[puts] += _put_premiums(
                self.spot, strike[puts], np.sqrt(total / years)[puts], years[puts], self.rate
            )
            values[puts] = np.maximum(values[puts], strike[puts] - self.spot)
        return values

    def quote(self, rows=slice(None), bump=0.0, pull=False, **more):
        values, tick = self.values(rows) + bump, self.strike[0] / 28_000
        half = tick + self.spread / 2 * values
        bid, ask = (
            np.maximum(np.floor((values - half) / tick), 0) * tick,
            np.ceil((values + half) / tick) * tick,
        )
        expiry = np.array([to_micros(each) for each in self.expiries])[self.owner[rows]]
        sides = (0, 0) if pull else (bid, ask)
        quotes = Quotes.of(
            expiry, self.strike[rows], self.is_call[rows], *sides, to_micros(self.time), 50, 50
        )
        more = {"spot": self.spot if self.with_spot else None} | more
        self.updates.append(Update("X", self.time, quotes, terms=Terms(self.american), **more))
        self.spots[self.time] = self.spot
        return self

    def trade(self, steps=5, rows=slice(None), move=0.0):
        for _ in range(steps):
            self.wait(1, move).quote(rows)
        return self

    def near_the_money(self, count):
        return np.abs(self.place - np.abs(self.strike[:50:2] - self.spot).argmin()) <= count // 2


def random_case(seed):
    """Each run of 16 seeds has every kind, in both styles, with a spot and without."""
    random, kind = np.random.default_rng(seed), KINDS[seed % 4]
    market = Market(
        american=bool(seed // 4 % 2),
        with_spot=bool(seed // 8 % 2),
        spot=float(random.choice([25, 80, 400, 3000])),
        vol=random.uniform(0.15, 0.6),
        rate=random.uniform(0.01, 0.055),
        spread=float(random.choice([0.004, 0.01, 0.04])),
        days=(
            random.integers(4, 20),
            random.integers(30, 60),
            random.integers(80, 150),
            random.integers(170, 400),
        ),
    )
    sign = random.choice([-1, 1])

    def jitter():
        return random.normal(0, 1e-4)

    for _ in range(5):
        market.wait(1, jitter()).quote()
    rows = np.arange(200)
    if kind == "dead expiry":
        rows = rows[~np.isin(market.owner, random.choice(4, random.integers(1, 4), replace=False))]
        steps, move = random.choice([1, 4, 12]), sign * random.uniform(0.015, 0.06)
        for _ in range(steps):
            market.wait(random.choice([1, 20]), move / steps).quote(rows)
    else:
        if kind == "gap":
            market.wait(random.choice([1, NIGHT]), sign * random.uniform(0.015, 0.08))
            rows = rows[market.near_the_money(random.choice([1, 3, 9, 50]))]
            rows = rows[market.owner[rows] < random.choice([1, 3, 4])]
        elif kind == "halt":
            market.wait(random.uniform(60, 3000), sign * random.uniform(0.05, 0.25))
        else:
            market.wait(NIGHT, random.normal(0, 0.01)).split(random.choice([1.5, 2, 3, 4, 10, 0.1]))
        market.vol *= random.uniform(1, 1.3) if kind != "split" else 1
        orders = (rows, random.permutation(rows), rows[np.argsort(market.is_call[rows], kind="stable")])
        order, pieces = orders[random.integers(3)], random.choice([1, 5, 5])
        first = random.choice([1, 4, len(order) // pieces]) if pieces > 1 else len(order)
        if market.time - OPEN < timedelta(seconds=10):  # with no silence, a quote or two are only mispriced
            first = first if market.with_spot else max(4, len(order) // pieces)
        for piece in [order[:first], *np.array_split(order[first:], max(pieces - 1, 1))]:
            if len(piece):
                market.quote(piece).wait(1, jitter())
    for seconds in (1, 40):
        market.wait(seconds, jitter()).quote(rows)
    return kind, market


def messages(market):
    """What the calibrator publishes, by topic, and under "counts" what the stages count."""
    found = {"surfaces": [], "alerts": [], "status": [], "filter": [], "counts": {}}
    for _, step in drive(market.updates, Stages(SnapshotStage(), CalibratorStage())):
        for reason, count in step.rejections.items():
            found["counts"][reason.label] = found["counts"].get(reason.label, 0) + count
        for output in step.outputs:
            if output.topic in found:
                found[output.topic].append(json.loads(output.value))
    return found


def forward_errors(market, surface):
    """For each expiry of a message: the error of its forward, and whether it is trusted."""
    time = datetime.fromisoformat(surface["time"])
    for forward, quality in zip(surface["forwards"], surface["quality"]["expiries"], strict=True):
        truth = market.forward(datetime.fromisoformat(quality["expiry"]), time)
        yield abs(forward / truth - 1), surface["trusted"] and quality["trusted"]


def faults(market, found):
    """How many trusted forwards are 1 % off, and how many alerts open with no doubt."""
    errors = [each for surface in found["surfaces"] for each in forward_errors(market, surface)]
    wrong = sum(error > 0.01 and trusted for error, trusted in errors)
    return wrong, sum(alert["state"] == "open" and not alert.get("doubt") for alert in found["alerts"])
