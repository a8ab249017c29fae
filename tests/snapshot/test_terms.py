"""Terms stand until they are changed, each by itself."""

import json
import random
from dataclasses import replace
from datetime import date

import pytest

import volstream
from tests.market.files.samples import long_table, noted, plain
from tests.support.quotes import Driver, at, record
from volstream.market.book import Book
from volstream.market.files.options import ReadOptions
from volstream.market.files.read import read_updates
from volstream.market.quotes import Dividend, Quotes, Terms, Update
from volstream.messages.quick_quotes import quick_decode
from volstream.messages.quotes import decode_quotes, encode_update, read_quotes
from volstream_services.feed.records import replay_records

ROWS = [(100, "P", 2.0, 2.2), (100, "C", 2.0, 2.2)]
PAID = (Dividend(at(86_400), 0.5),)
ALL = Terms(True, True, True, PAID)
SET = {
    "exercise": "american",
    "separate_futures": True,
    "simulated": True,
    "dividends": [{"ex_time": at(86_400).isoformat(), "amount": 0.5}],
}
UNSET = {"exercise": "european", "separate_futures": False, "simulated": False, "dividends": []}
WITHOUT = {
    "exercise": Terms(False, True, True, PAID),
    "separate_futures": Terms(True, False, True, PAID),
    "simulated": Terms(True, True, False, PAID),
    "dividends": Terms(True, True, True, ()),
}


def update(second, **more):
    return Update("TEST", at(second), Quotes.of(0, [], True, 0, 0, 0), **more)


def terms_after(*updates):
    book = Book.empty("TEST")
    for each in updates:
        book = book.apply(each)
    return book.chain().terms


def streamed(driver):
    return driver.quiet().snapshots[-1].chain.terms


@pytest.mark.parametrize("full_picture", [False, True])
def test_plain_update_leaves_the_terms_standing(full_picture):
    assert terms_after(update(0, terms=ALL), update(1, full_picture=full_picture)) == ALL


def test_whole_terms_change_all_four_and_partial_ones_only_their_own():
    assert terms_after(update(0, terms=ALL), update(1, terms=Terms())) == Terms()
    assert (
        terms_after(update(0, terms=ALL), update(1, terms=Terms.only(dividends=()))) == WITHOUT["dividends"]
    )


def test_terms_left_out_read_as_defaults_and_a_value_put_in_by_replace_is_stated():
    plain_update, message = update(1), read_quotes(record(0, *ROWS))
    assert (plain_update.terms, message.terms(), message.exercise) == (Terms(), Terms(), "european")
    american = replace(plain_update, terms=replace(plain_update.terms, american=True))
    assert terms_after(update(0, terms=Terms(dividends=PAID)), american) == Terms(True, dividends=PAID)


@pytest.mark.parametrize("name", list(UNSET))
@pytest.mark.parametrize("extra", [{}, {"unknown": 1}], ids=["quick", "pydantic"])
def test_record_changes_only_the_term_that_it_states(name, extra):
    change = record(2, *ROWS, **{name: UNSET[name]}, **extra)
    assert (quick_decode(change) is None) == bool(extra)
    driver = Driver().send(record(0, *ROWS, **SET), record(1, *ROWS, **extra))
    assert streamed(driver) == ALL
    assert streamed(driver.send(change, record(3, *ROWS, **extra))) == WITHOUT[name]


def test_our_encoder_says_what_an_update_states_and_no_more():
    def said(**more):
        (sent,) = encode_update(update(0, **more))
        assert encode_update(decode_quotes(sent).to_update()) == [sent]
        return {name: value for name, value in json.loads(sent).items() if name in SET}

    assert said() == {}
    assert said(terms=Terms()) == UNSET
    assert said(terms=Terms.only(american=False)) == {"exercise": "european"}


def test_late_record_changes_a_term_only_if_no_later_one_has_stated_it():
    driver = Driver().send(record(0, *ROWS, **SET), record(5, *ROWS, exercise="american")).quiet().restart()
    late = record(3, *ROWS, exercise="european", dividends=[])
    assert streamed(driver.send(late)) == WITHOUT["dividends"]


@pytest.mark.parametrize("seed", range(10))
def test_terms_are_the_latest_stated_whatever_the_order_batches_and_restarts(seed):
    draw = random.Random(seed)
    statements = [
        (second / 10, {name: draw.choice([SET, UNSET])[name] for name in SET if draw.random() < 0.15})
        for second in range(40)
    ]
    latest = {name: value for _, fields in statements for name, value in fields.items()}
    draw.shuffle(statements)
    driver = Driver()
    for second, fields in statements:
        driver.send(record(second, *ROWS, **fields))
        if draw.random() < 0.2:
            driver.restart()
    assert streamed(driver) == decode_quotes(record(0, **latest)).terms()


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def with_exercise(word, time, underlying="ACME"):
    row = f"{time},{underlying},2026-03-27T20:00:00Z,{{strike}},{{right}},{{bid}},{{ask}},{word}"
    return long_table("time,underlying,expiry,strike,right,bid,ask,exercise", row)


def test_terms_stand_across_the_files_of_a_replay_until_one_changes_them(tmp_path):
    files = [
        write(tmp_path, "c.csv", with_exercise("european", "2026-03-02T15:00:02Z")),
        write(tmp_path, "b.csv", plain("2026-03-02T15:00:01Z", "ACME")),
        write(tmp_path, "a.csv", with_exercise("american", "2026-03-02T15:00:00Z")),
    ]
    assert [each.terms.american for each in read_updates(files)] == [True, True, False]
    driver = Driver("ACME").send(*(value for _, value in replay_records(read_updates(files))))
    assert [snapshot.chain.terms.american for snapshot in driver.snapshots] == [True, True, False]
    (chain,) = volstream.read_chains(files[1:])
    assert chain.terms.american
    assert noted(chain, "stand as an earlier table gave them")


def test_stated_exercise_outweighs_the_convention_of_a_later_vendor_file(tmp_path):
    vendor = long_table("timestamp,option,bid,ask", "2026-03-02T16:00:00Z,{symbol},{bid},{ask}")
    files = [
        write(tmp_path, "a.csv", with_exercise("european", "2026-03-02T15:00:00Z", "AAPL")),
        write(tmp_path, "b.csv", vendor.replace("SPXW", "AAPL")),
    ]
    assert [chain.terms.american for chain in volstream.read_chains(files[1])] == [True]
    assert [chain.terms.american for chain in volstream.read_chains(files)] == [False]


def test_blank_cells_after_a_stated_exercise_leave_it_standing(tmp_path):
    text = with_exercise("", "2026-03-02T15:00:00Z").replace(",\n", ",american\n", 1)
    assert volstream.read_chain(write(tmp_path, "a.csv", text)).terms.american


def test_replay_of_a_file_that_states_nothing_leaves_the_terms_of_an_earlier_replay(tmp_path):
    first = write(tmp_path, "a.csv", with_exercise("american", "2026-03-02T15:00:00Z"))
    second = write(tmp_path, "b.csv", plain("2026-03-02T15:00:01Z", "ACME"))
    driver, options = Driver("ACME"), ReadOptions(dividends=((date(2026, 3, 10), 0.5),))
    for updates in (read_updates([first], options), read_updates([second])):
        driver.send(*(value for _, value in replay_records(updates)))
    terms = driver.snapshots[1].chain.terms
    assert (terms.american, [each.amount for each in terms.dividends]) == (True, [0.5])
