"""When a table's quotes are from, and whether each of its times is a whole picture of the chain."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND, from_micros, rfc3339, to_micros
from volstream.market.conventions import Convention
from volstream.market.files.census import Census
from volstream.market.files.implied_time import implied_days
from volstream.market.files.instants import EXAMPLE, as_of_instant
from volstream.market.files.options import ReadOptions
from volstream.market.files.rows import RowReader
from volstream.market.files.tally import Tally

_LONGEST_SWEEP = 3_600 * MICROS_PER_SECOND  # of a program that asks for one contract after another


@dataclass(frozen=True, slots=True)
class Timing:
    time: int | None  # of the whole table, where it is one picture
    pictures: bool
    note: str

    @classmethod
    def single(cls, time: datetime, how: list[str]) -> "Timing":
        return cls(to_micros(time), True, f"Quote time {rfc3339(time)}: {'; '.join(how) or 'as stated'}.")


def settle_timing(
    reader: RowReader, tallies: Mapping[str, Tally], census: Census, options: ReadOptions
) -> Timing:
    convention = next(filter(None, (tally.convention for tally in tallies.values())), None)
    as_of = as_of_instant(options, convention)
    if not reader.dates.states_time:
        return Timing.single(as_of, ["from --as-of"]) if as_of else _estimated(reader, census, convention)
    form, instants = reader.layout.format, reader.dates.instants
    how = [guess for guess, names in instants.guesses.items() if not names.isdisjoint(tallies)]
    from_dates, span = not instants.from_dates.isdisjoint(tallies), census.last - census.first
    if form.delay:
        how.append(f"the download less Cboe's delay of {form.delay // timedelta(minutes=1)} minutes")
    is_sweep = form.pictures is None and not (census.repeats or from_dates) and span <= _LONGEST_SWEEP
    if form.pictures is False or (span and not is_sweep):
        pictures = (
            (census.repeats and (from_dates or census.is_full)) if form.pictures is None else form.pictures
        )
        when = " to ".join(dict.fromkeys(rfc3339(from_micros(each)) for each in (census.first, census.last)))
        how.append("each time is a whole chain" if pictures else "rows are updates")
        return Timing(None, pictures, f"Quote time {when}: {'; '.join(how)}.")
    if span:
        how.append(f"the last of the rows' times, which span {span / MICROS_PER_SECOND:.4g} s")
    time = from_micros(census.last)
    if convention is None or form.exchange_time or from_dates:
        return Timing.single(time, how)
    return _downloaded(time, form.delay, how, convention, census, as_of)


def _downloaded(
    stated: datetime,
    delay: timedelta,
    how: list[str],
    rules: Convention,
    census: Census,
    as_of: datetime | None,
) -> Timing:
    time = stated
    if not rules.in_session(stated):
        # Bids on options that have settled show that the quotes have not moved since the close.
        if rules.in_overnight_session(stated) and census.first_expiry_with_bids > to_micros(stated):
            how.append("the overnight session was open, and any spot is the previous close")
        else:
            time = rules.last_close(stated)
            how = [each for each in how if "delay" not in each]
            how.insert(
                0, f"the last close, since the market was shut at the download, {rfc3339(stated + delay)}"
            )
    is_inferred = bool(delay) or time != stated
    if is_inferred and as_of and as_of.astimezone(rules.zone).date() == time.astimezone(rules.zone).date():
        return Timing.single(as_of, [f"from --as-of, in place of {rfc3339(time)}"])
    return Timing.single(time, how)


def _estimated(reader: RowReader, census: Census, rules: Convention | None) -> Timing:
    advice = "(--as-of sets it)"
    if census.last_trade and not reader.dates.has_undated_trades:
        time, source = from_micros(census.last_trade), "its latest trade"
        if rules and not rules.in_session(time) and not rules.in_overnight_session(time):
            time, source = rules.last_close(time), "the close before its latest trade"
        return Timing.single(time, [f"the file states none, so this is {source} {advice}"])
    is_one_expiry = len(census.series) <= 2
    if rules and reader.traded and is_one_expiry and (days := implied_days(np.concatenate(reader.traded))):
        day = from_micros(census.first_expiry).astimezone(rules.zone).date() - timedelta(days=days)
        how = [f"the file states none, so this is the close of the day that its vols imply {advice}"]
        if days == 1:
            how.append(
                "warning: NSE's vols are the same on the day of expiry, so the quotes may be a day later"
            )
        return Timing.single(rules.close(day), how)
    raise InputError(
        f"{reader.table.name} states no quote time that can be read; give it, as in --as-of {EXAMPLE}, "
        "or name its column with --column time=HEADER"
    )
