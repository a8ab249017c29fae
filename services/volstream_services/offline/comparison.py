"""What `volstream compare` prints."""

import json
from collections.abc import Sequence

from volstream.calibration.compare import Comparison
from volstream.market.chain import Chain
from volstream.market.clock import rfc3339
from volstream_services.offline.tables import say, say_heading, say_note, show_table

HEADERS = ("model", "inside", "held out", "price RMSE", "vol RMSE", "arbitrage", "params", "time")
_MOST_NOTES = 3


def as_json(chain: Chain, rows: Sequence[Comparison]) -> str:
    head = {"version": 1, "underlying": chain.underlying, "time": rfc3339(chain.time), "notes": chain.notes}
    return json.dumps(head | {"models": [row.model_dump(mode="json") for row in rows]})


def show(chain: Chain, rows: Sequence[Comparison]) -> None:
    say_heading(chain, f"{len(chain):,} contracts")
    show_table(HEADERS, map(cells, rows))
    say()
    say("Price RMSE is in the strike's currency, vol RMSE in vol points, arbitrage in forwards.", "dim")
    for row in rows:
        if row.error:
            say(f"{row.model} was not fitted: {row.error}", "yellow")
        for note in row.notes[:_MOST_NOTES]:
            say_note(note, f"{row.model}: ")
        if len(row.notes) > _MOST_NOTES:
            say(f"{row.model}: {len(row.notes) - _MOST_NOTES} more notes are in --json", "dim")


def cells(row: Comparison) -> tuple[str, ...]:
    """In the order of `HEADERS`."""
    arbitrage = (
        "-" if row.arbitrage is None else "none" if row.arbitrage_free else f"{row.arbitrage.worst:.0e}"
    )
    return (
        row.model,
        _figure(row.share_inside, "{:.2%}"),
        _figure(row.held_out_share, "{:.2%}"),
        _figure(row.price_rmse, "{:.4g}"),
        _figure(row.vol_rmse and 100 * row.vol_rmse, "{:.2f}"),
        arbitrage,
        _figure(row.parameter_count, "{:,}"),
        _figure(row.fit_seconds, "{:.3f} s"),
    )


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)
