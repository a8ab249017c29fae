"""The rules of one root, and the instants that follow from them."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from volstream.market.conventions.sessions import Sessions, sessions_of

_DAY = timedelta(days=1)
_FRIDAY = 4
# Of a night, a closed day or a part of the session; and the most parts in a profile.
LEAST_WEIGHT, MOST_WEIGHT, MOST_PARTS = 0.001, 100.0, 48
SSR_RANGE = (-1.0, 4.0)
_US_ZONES = ("America/New_York", "America/Chicago", "US/Eastern", "US/Central")


@dataclass(frozen=True, slots=True)
class Convention:
    """The fields are the keys of a conventions file, which docs/formats.md explains."""

    zone: ZoneInfo
    settles: time
    underlying: str = ""
    monthly_settles: time | None = None
    calendar: str | None = None
    holidays: frozenset[date] = frozenset()
    opens: time | None = None
    closes: time | None = None
    closes_late_minutes: int = 0
    overnight: tuple[tuple[date, time], ...] = ()
    moves_off_holidays: bool = True
    exercise: str = "european"
    price_currency: str = "strike"
    separate_futures: bool = False
    simulated: bool = False
    currency: str | None = None
    night: float = 0.4
    closed_day: float = 0.1
    profile: tuple[float, ...] = (1.0,)
    earnings: bool = False
    ssr: float = 1.0
    multiplier: float | None = None
    monthly_months: tuple[int, ...] = tuple(range(1, 13))
    only_monthly_american: bool = False
    expiry_weekday: int | None = None
    market: str = ""  # the name of its table, or of that which a root's table names
    new_closes: tuple[tuple[date, time], ...] = ()
    curb: tuple[tuple[date, time], ...] = ()

    @property
    def strike_currency(self) -> str:
        """Whose rate curve applies. Outside the US, a market that names none has ISO's code for none."""
        return self.currency or ("USD" if self.zone.key in _US_ZONES else "XXX")

    def settlement(self, day: date, morning: bool | None = None) -> datetime:
        """When options listed for `day` settle. `morning` overrides the rule for monthly expiries."""
        if self.moves_off_holidays:
            day = self._session_on_or_before(day)
        clock = self.settles
        has_monthly = day.month in self.monthly_months
        if self.monthly_settles and has_monthly and (self._is_monthly(day) if morning is None else morning):
            clock = self.monthly_settles
        if self.calendar and self.moves_off_holidays:
            clock = min(clock, self._sessions.early_closes.get(day, clock))
        return datetime.combine(day, clock, self.zone)

    def day_of(self, month: date, week: int) -> date | None:
        """The expiry of a contract that is named by its month and week: that weekday, or the next session."""
        if self.expiry_weekday is None:
            return None
        day = month + ((self.expiry_weekday - month.weekday()) % 7 + 7 * (week - 1)) * _DAY
        while self._session_on_or_before(day) != day:
            day += _DAY
        return day

    def close(self, day: date) -> datetime:
        """The end of trading on `day`, or on the last session before it."""
        day = self._session_on_or_before(day)
        clock = _in_force(self.new_closes, day) or self.closes or self.settles
        if self.calendar:
            clock = min(clock, self._sessions.early_closes.get(day, clock))
        return datetime.combine(day, clock, self.zone) + timedelta(minutes=self.closes_late_minutes)

    def last_close(self, instant: datetime) -> datetime:
        day = instant.astimezone(self.zone).date()
        return self.close(day) if self.close(day) <= instant else self.close(day - _DAY)

    def in_session(self, instant: datetime) -> bool:
        if self.opens is None:
            return True
        day = instant.astimezone(self.zone).date()
        return datetime.combine(day, self.opens, self.zone) <= instant <= self.close(day)

    def in_overnight_session(self, instant: datetime) -> bool:
        """Or in the curb session, which follows a full day's close."""
        if self.opens is None:
            return False
        local = instant.astimezone(self.zone)
        if (curb := _in_force(self.curb, local.date())) and self.opens < local.time() <= curb:
            close = self.close(local.date())
            if close.date() == local.date() and (self.closes or self.settles) <= close.time() < local.time():
                return True
        day = local.date() + (_DAY if local.time() >= self.opens else timedelta())
        start = _in_force(self.overnight, day)
        if start is None or self._session_on_or_before(day) != day:
            return False
        first_day = day - _DAY if start > self.opens else day
        return local >= datetime.combine(first_day, start, self.zone)

    def calendar_warning(self, instant: datetime) -> str | None:
        if not self.calendar or instant.astimezone(self.zone).date() <= self._sessions.last_day:
            return None
        return (
            f"Warning: the calendar {self.calendar} ends on {self._sessions.last_day}, so only holidays "
            "with a fixed date are known. Upgrade exchange-calendars, or list the rest in a conventions file."
        )

    def describe(self) -> str:
        monthly = ""
        if self.monthly_settles and self.monthly_months:
            which = "" if len(self.monthly_months) == 12 else "some "
            monthly = f" ({self.monthly_settles:%H:%M} on {which}third Fridays)"
        return f"{self.settles:%H:%M} {self.zone.key}{monthly}"

    @property
    def _sessions(self) -> Sessions:
        assert self.calendar
        return sessions_of(self.calendar)

    def _session_on_or_before(self, day: date) -> date:
        while day in self.holidays or (self.calendar and not self._sessions.is_open(day)):
            day -= _DAY
        return day

    def _is_monthly(self, day: date) -> bool:
        fifteenth = day.replace(day=15)
        return day == self._session_on_or_before(fifteenth + (_FRIDAY - fifteenth.weekday()) % 7 * _DAY)


def _in_force(changes: tuple[tuple[date, time], ...], day: date) -> time | None:
    return max((change for change in changes if change[0] <= day), default=(day, None))[1]
