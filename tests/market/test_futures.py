"""Options on futures: calendar order on one future, and exercise styles that differ by expiry."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.special import ndtr

import volstream
from tests.market.files.samples import read
from volstream.alerts.lots import contract_of
from volstream.calibration.prepare import take_snapshot

NOW, FUTURE, RATE = datetime(2026, 3, 2, 18, tzinfo=UTC), 6000.0, 0.06
STRIKES = np.arange(4800.0, 7300.0, 100.0)


def black(sign, years, vol):
    deviation = vol * years**0.5
    upper = np.log(FUTURE / STRIKES) / deviation + deviation / 2
    return (
        sign
        * (FUTURE * ndtr(sign * upper) - STRIKES * ndtr(sign * (upper - deviation)))
        * np.exp(-RATE * years)
    )


def binomial(sign, years, vol, steps=600):
    up = np.exp(vol * (years / steps) ** 0.5)
    chance, values = 1 / (1 + up), np.zeros((steps + 2, len(STRIKES)))
    for step in range(steps, -1, -1):
        held = (chance * values[1:] + (1 - chance) * values[:-1]) * np.exp(-RATE * years / steps)
        values = np.maximum(held, sign * (FUTURE * up ** np.arange(-step, step + 1, 2.0)[:, None] - STRIKES))
    return values[0]


def chain_of(folder, series, half_spread):
    lines = ["timestamp,root,expiry,strike,type,bid,ask,futures_price"]
    for root, expiry, vol, pricer in series:
        years = (datetime.fromisoformat(expiry) - NOW).total_seconds() / (365 * 86_400)
        for right, sign in (("C", 1), ("P", -1)):
            for strike, value in zip(STRIKES, pricer(sign, years, vol), strict=True):
                sides = f"{max(value - half_spread, 0):.3f},{value + half_spread:.3f}"
                lines.append(f"{NOW.isoformat()},{root},{expiry},{strike},{right},{sides},{FUTURE}")
    return read(folder, "\n".join(lines))


def test_quarterlies_are_american_and_the_rest_european(tmp_path):
    series = [("EW", "2026-10-30T20:00Z", 0.2, black), ("EW", "2026-11-30T21:00Z", 0.2, black)]
    chain = chain_of(tmp_path, [*series, ("ES", "2026-12-18T14:30Z", 0.2, binomial)], 0.5)
    fit = volstream.fit(chain)
    surface = volstream.Surface.from_json(fit.surface.to_json())
    assert [surface.exercise(each) for each in surface.expiries] == ["european", "european", "american"]
    for expiry, pricer in zip(surface.expiries, (black, black, binomial), strict=True):
        assert surface.implied_vol(expiry, FUTURE) == pytest.approx(0.2, abs=3e-4)
        expected = pricer(-1, surface.years(expiry), 0.2)
        np.testing.assert_allclose(surface.price(expiry, STRIKES, "P"), expected, atol=0.7)
    assert contract_of(take_snapshot(chain))[:3] == ("cme-es", 50, "USD")


def test_expiries_on_one_future_keep_calendar_order(tmp_path):
    series = [("EW1", "2026-05-01T20:00Z", 0.21, black), ("E1A", "2026-05-04T20:00Z", 0.2, black)]
    chain = chain_of(tmp_path, series, 4.0)
    first = volstream.fit(chain)
    for surface in (first.surface, volstream.fit(chain, prior=first).surface):
        near, far = (
            surface.implied_vol(each, STRIKES) ** 2 * surface.years(each) for each in surface.expiries
        )
        assert (far >= near - 1e-9).all()
    later = first.surface.advance(datetime(2026, 3, 3, 18, tzinfo=UTC))
    assert later.implied_vol(later.expiries[1], FUTURE) == pytest.approx(0.2, abs=0.01)
