import subprocess
import sys
from datetime import UTC, date, datetime

import pytest

from tests.market.files import samples
from volstream.errors import InputError
from volstream.market.conventions import load_conventions, sessions

EUREX = """
[markets.eurex]
zone = "Europe/Berlin"
settles = "13:00"
holidays = [2026-03-27]

[roots.ODAX]
market = "eurex"
underlying = "DAX"
separate_futures = true

[roots.SPX]
settles = "15:00"
"""


def test_user_file_adds_roots_and_amends_shipped_ones(tmp_path):
    path = tmp_path / "roots.toml"
    path.write_text(EUREX)
    text = samples.long_table(
        "time,root,expiry,strike,right,bid,ask",
        "2026-03-02 10:00,odax,2026-03-30,{strike},{right},{bid},{ask}",
    )
    chain = samples.read(tmp_path, text, conventions=path)
    time, expiry = datetime(2026, 3, 2, 9, tzinfo=UTC), datetime(2026, 3, 30, 11, tzinfo=UTC)
    samples.assert_has_the_quotes(chain, time, expiry, "DAX")
    assert chain.terms.separate_futures
    conventions = load_conventions(path)
    assert conventions.find("ODAX").settlement(date(2026, 3, 27)).day == 26
    spx = conventions.find("^spx")
    assert [spx.settlement(date(2026, 3, day)).hour for day in (19, 20)] == [15, 9]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[roots.A", "roots.toml"),
        ("version = 2", "only version 1"),
        ("[root.A]", "not a section"),
        ("[roots.QZ]\nzone = 'UTC'", "needs a market"),
        ("[roots.QZ]\nmarket = 'moon'", "not one of"),
        ("[roots.SPX]\nsettle = '10:00'", "no key 'settle'"),
        ("[roots.SPX]\nsettles = 'noon'", r"\[roots.SPX\] settles"),
        ("[roots.SPX]\nzone = 3", "zone = 3"),
        ("[roots.SPX]\nexercise = 'bermudan'", "european or american"),
    ],
)
def test_bad_conventions_file_is_explained(tmp_path, text, words):
    (tmp_path / "roots.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_conventions(tmp_path / "roots.toml")


def test_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    real = sessions.sessions_of("XNYS")
    builds = []
    monkeypatch.setattr(sessions, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(sessions, "_build", lambda name: builds.append(name) or real)
    uncached = sessions.sessions_of.__wrapped__
    assert (uncached("XNYS"), uncached("XNYS"), len(builds)) == (real, real, 1)
    next(tmp_path.rglob("*.json")).write_text("[1")
    assert (uncached("XNYS"), len(builds)) == (real, 2)


def test_second_read_imports_no_calendar_library(tmp_path):
    samples.read(tmp_path, samples.cboe())
    code = "import sys, volstream; volstream.read_chain(sys.argv[1]); print('pandas' in sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "quotes.csv"], capture_output=True, text=True
    )
    assert result.stdout == "False\n", result.stderr
