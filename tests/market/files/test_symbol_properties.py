"""Symbols that are written from their parts read back as those parts, and no text upsets the parser."""

from contextlib import suppress
from datetime import date

from hypothesis import given, settings
from hypothesis import strategies as st

from volstream.errors import InputError
from volstream.market.files.symbols import parse_symbol

seeded = settings(max_examples=200, derandomize=True, deadline=None)
FORMS = (
    lambda root, day, right, strike: f"{root:<6}{day:%y%m%d}{right}{round(1000 * strike):08}",
    lambda root, day, right, strike: f"O:{root}{day:%y%m%d}{right}{round(1000 * strike):08}",
    lambda root, day, right, strike: f"{root}-{day.day}{day:%b%y}-{strike:g}-{right}".replace(".", "d"),
    lambda root, day, right, strike: f"{root}-USD-{day:%y%m%d}-{strike:g}-{right}",
    lambda root, day, right, strike: f"OPTIDX{root}{day:%d-%m-%Y}{right}E{strike:.2f}",
)
symbols = st.tuples(
    st.sampled_from(FORMS),
    st.text("ABCPXYZ", min_size=1, max_size=5),
    st.dates(date(2001, 1, 1), date(2049, 12, 31)),
    st.sampled_from("CP"),
    st.integers(1, 39_999).map(lambda quarters: quarters / 4),
)


@seeded
@given(symbols)
def test_symbol_reads_back_as_its_parts(drawn):
    form, root, day, right, strike = drawn
    assert parse_symbol(form(root, day, right, strike))[:4] == (root, day, strike, right == "C")


@seeded
@given(symbols, st.integers(0, 25), st.integers(0, 3), st.text(max_size=3) | st.text("0139.-DC", max_size=3))
def test_damaged_symbol_is_a_contract_or_nothing_or_a_clear_error(drawn, place, removed, added):
    symbol = drawn[0](*drawn[1:])
    with suppress(InputError):
        found = parse_symbol(symbol[:place] + added + symbol[place + removed :])
        assert found is None or (found.root and (found.strike or 0) >= 0)
