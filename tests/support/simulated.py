"""Checks of a simulated market's book against its truth."""

from volstream.market.clock import to_micros


def assert_only_planted_quotes_miss(moment, quotes):
    value = moment.truth.price(quotes.expiry, quotes.strike, quotes.is_call)
    missed = quotes.take((value < quotes.bid - 1e-9) | (value > quotes.ask + 1e-9))
    expected = {(to_micros(each.expiry), each.strike, each.is_call) for each in moment.planted}
    assert set(zip(missed.expiry, missed.strike, missed.is_call, strict=True)) == expected
