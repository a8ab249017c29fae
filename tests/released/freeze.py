"""Freezes what the imported release stores and offers. README.md says how to run it."""

import json
import shutil
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import volstream
from tests.released import market, values
from tests.released.api import public_api
from tests.released.services import upgrade
from tests.support.manual import code_blocks
from tests.support.pipeline import Pipeline, local_cluster
from volstream.market.clock import from_micros
from volstream.messages.codec import encode
from volstream.messages.quotes import encode_update
from volstream.models.registry import MODELS
from volstream_services.runtime.runner.bookmark import Bookmark, Progress
from volstream_services.snapshot.stage import SnapshotStage

SOURCE = Path(volstream.__file__).parents[2]
CONVENTIONS = """version = 1
other_products = ["ALPHAB"]

[markets.north]
zone = "Europe/Berlin"
calendar = "XEUR"
holidays = [2026-03-13]
opens = "09:00"
closes = "17:30"
closes_late_minutes = 10
settles = "17:30"
monthly_settles = "13:00"
overnight = [{ since = 2020-01-02, opens = "22:00" }]

[roots.OALPHA]
market = "north"
underlying = "ALPHA"
aliases = ["ALPHAW"]
exercise = "american"

[roots.BETA]
zone = "UTC"
opens = "01:00"
closes = "21:00"
settles = "08:00"
moves_off_holidays = false
price_currency = "strike"
separate_futures = true
simulated = true
"""
QUOTES = """date,root,expiry,strike,type,bid,ask
2026-03-02,OALPHA,2026-03-20,100,C,4.1,4.3
2026-03-02,ALPHAW,2026-03-13,100,P,3.1,3.3
2026-03-02,ALPHAB,2026-03-20,105,C,0.4,0.5
2026-03-02,BETA,2026-03-21,50,C,2.0,2.2
"""


def write(path, content):
    """A dictionary gets a line for each entry, so that it can be read and compared."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.plain(content).items())
        content = "{\n" + ",\n".join(lines) + "\n}\n"
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def priced(surface):
    return {
        expiry.isoformat(): {"strikes": strikes} | values.surface_values(surface, expiry, strikes)
        for expiry, strikes in values.contracts_to_ask(surface)
    }


def truth_of(moment, chain):
    expiries = [from_micros(each) for each in np.unique(chain.quotes.expiry).tolist()]
    forwards = [moment.truth.forward(each) for each in expiries]
    vols = [moment.truth.implied_vol(*pair) for pair in zip(expiries, forwards, strict=True)]
    return {"forwards": forwards, "vols": vols}


def freeze_surfaces(folder):
    chain = market.european_chain()
    fits = {model: volstream.fit(chain, model) for model in MODELS} | {
        "american": volstream.fit(market.american_chain()),
        "american-dividends": volstream.fit(market.dividend_chain()),
        "separate-futures": volstream.fit(market.futures_chain()),
    }
    for name, fit in fits.items():
        text = fit.surface.to_json()
        write(folder / f"{name}.json", text)
        write(folder / f"{name}.values", priced(volstream.Surface.from_json(text)))


def freeze_topics(folder):
    """The `state` record is the calibrator's checkpoint, with a running filter and open alerts."""
    *before, (last, healed) = market.moments(6, step_seconds=30, expiries=4)
    records = market.records_of([market.mispriced(chain) for _, chain in before[:-1]])
    for topic, record in records.items():
        write(folder / f"{topic}.record", record)
        if topic not in values.JSON_TOPICS:  # the others are their own values
            write(folder / f"{topic}.values", values.record_values(topic, record))
    write(folder / "surfaces.values", priced(volstream.Surface.from_json(records["surfaces"])))
    american = market.records_of([market.dividend_chain()])
    for topic in ("quotes", "snapshots"):
        write(folder / f"{topic}-american.record", american[topic])
        write(folder / f"{topic}-american.values", values.record_values(topic, american[topic]))
    state = json.loads(records["state"])
    assert state["tracker"] and state["alerts"]["open"]
    write(
        folder.parent / "calibrator" / "still-mispriced.record",
        market.snapshot_record(market.mispriced(before[-1][1])),
    )
    write(folder.parent / "calibrator" / "healed.record", market.snapshot_record(healed))
    write(folder.parent / "calibrator" / "healed.values", truth_of(last, healed))


def freeze_snapshot_stage(folder):
    """One checkpoint, and two futures: the picture is completed, or the held record is borne out."""
    (first, _), *changes, (last, chain) = market.moments(4, activity=0.2)
    records = encode_update(first.update, cut=True)
    records += [encode_update(moment.update, cut=False)[0] for moment, _ in changes]
    start, end = market.in_two_parts(market.picture_of(chain))
    later = [last.update.time + timedelta(seconds=seconds) for seconds in (90, 91)]
    held = encode_update(replace(last.update, time=later[0]), cut=False)
    nothing = last.update.quotes.take(slice(0))
    (witness,) = encode_update(replace(last.update, time=later[1], quotes=nothing), cut=True)
    stage = SnapshotStage()
    state = stage.start("SIM")
    for record in [*records, start, *held]:
        state = stage.step(state, record, values.NOW).state
    assert state.ledger.waiting_count == 2 and state.picture and state.held
    checkpoint = stage.save(state)
    write(folder / "checkpoint.record", checkpoint)
    for name, record in {"rest-of-picture": end, "witness": witness}.items():
        ((_, snapshot),) = values.go_on(stage, checkpoint, [record])
        book = values.book_values(values.decode_snapshot(snapshot)[0].chain)
        write(folder / f"{name}.record", record)
        write(folder / f"{name}.values", {"book": book} | truth_of(last, chain))


def freeze_bookmarks(folder):
    for name, arguments in {"version-1": (2, 9, [3, 4]), "version-2": (0, 1, [0], 0)}.items():
        write(folder / f"{name}.record", Bookmark.of(*arguments).model_dump_json())
        named = zip(
            ("state_partition", "screened", "offsets", "replay_from"), (*arguments, None), strict=False
        )
        write(folder / f"{name}.values", dict(named))
    write(folder / "progress.record", encode(Progress(done=0, published_at=values.NOW.timestamp())))


def freeze_conventions(folder):
    write(folder / "roots.toml", CONVENTIONS)
    write(folder / "quotes.csv", QUOTES)
    write(
        folder / "quotes.values",
        {"chains": values.chains_under(folder / "roots.toml", folder / "quotes.csv")},
    )


def freeze_metrics(folder):
    with (
        TemporaryDirectory() as scratch,
        local_cluster(Path(scratch)) as (node,),
        Pipeline(node.bootstrap, Path(scratch)) as pipeline,
    ):
        write(folder / "metrics.txt", "".join(f"{series}\n" for series in sorted(upgrade(pipeline, folder))))


def freeze(folder):
    folder.mkdir()  # a release is frozen once
    freeze_surfaces(folder / "surfaces")
    freeze_topics(folder / "topics")
    freeze_snapshot_stage(folder / "snapshot-stage")
    freeze_bookmarks(folder / "bookmarks")
    freeze_conventions(folder / "conventions")
    write(
        folder / "pricing-recipe.txt",
        "\n\n".join(code for _, code in code_blocks(SOURCE / "docs" / "pricing.md")),
    )
    shutil.copytree(SOURCE / "schemas", folder / "schemas", ignore=shutil.ignore_patterns("asyncapi.json"))
    write(folder / "api.json", public_api())
    freeze_metrics(folder)


if __name__ == "__main__":
    print(f"Freezing the code in {SOURCE}")
    freeze(Path(__file__).parent / sys.argv[1])
