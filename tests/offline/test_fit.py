import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import volstream
from tests.support.chains import flat, jittered, make_chain
from tests.support.mispricings import moved

CHAIN = make_chain(flat())


def test_report_shows_quality_rejections_and_alerts(run, save):
    result = run("fit", save("chain.csv", moved(CHAIN, [101, 83], [0.3, -1.0])))
    assert result.code == 0
    for text in (
        "TEST at 2026-03-02T15:00:00Z, model lvg",
        "20.00%",
        "1 below intrinsic",
        "1 rich",
        "butterfly",
    ):
        assert text in result.out


def test_terminal_gets_the_same_report_with_warnings_in_colour(run, save, monkeypatch):
    path = save("chain.csv", replace(CHAIN, underlying="A[/B]:SMILE:"))
    path.write_text(path.read_text() + path.read_text().splitlines()[-1])
    plain = run("fit", path).out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.delenv("NO_COLOR", raising=False)
    styled = run("fit", path).out
    assert "\x1b[33m  Warning: 1 rows repeat" in styled and "A[/B]:SMILE:" in plain
    assert re.sub(r"\x1b\[\d+m", "", styled) == plain
    monkeypatch.setenv("COLUMNS", "60")
    rules = [line for line in run("fit", path).out.splitlines() if "\u2500" in line]
    assert len(rules[0]) == 60


def test_json_report_is_a_surface_too_and_repeats_exactly(run, save):
    path = save("chain.csv", CHAIN)
    text = run("fit", path, "--json", "--out", "surfaces/one.json").out
    report, saved = json.loads(text), volstream.Surface.from_json(Path("surfaces/one.json").read_text())
    assert (report["quality"]["share_inside"], report["contracts"], report["alerts"]) == (1, len(CHAIN), [])
    assert volstream.Surface.from_json(text).to_json() == saved.to_json()
    assert run("fit", path, "--json").out == text


def test_prior_names_the_model_and_may_be_replaced_by_its_successor(run, save):
    run("fit", save("first.csv", CHAIN), "--model", "ssvi", "--out", "s.json")
    later = save("second.csv", jittered(CHAIN, 0.1, 0))
    report = json.loads(run("fit", later, "--prior", "s.json", "--out", "s.json", "--json").out)
    assert (report["model"], report["quality"]["warm"]) == ("ssvi", True)
    assert json.loads(Path("s.json").read_text())["time"] == report["time"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "heston"], "unknown model 'heston'"),
        (["--option", "colour"], "KEY=VALUE"),
        (["--model", "ssvi", "--option", "colour=red"], "no option 'colour'"),
        (["--prior", "missing.json"], "missing.json: No such file"),
        (["--prior", "chain.csv"], "chain.csv: not a surface"),
        (["--out", "chain.csv"], "would be overwritten"),
        (["--out", "."], "Is a directory"),
    ],
)
def test_mistake_gets_one_line_and_spares_the_quotes(run, save, arguments, message):
    before = save("chain.csv", CHAIN).read_bytes()
    result = run("fit", "chain.csv", *arguments)
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
    assert message in result.err and Path("chain.csv").read_bytes() == before
