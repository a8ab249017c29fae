"""What sets a vendor's files apart, beyond the spelling of their headers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from volstream.market.files.synonyms import key_of


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    marks: tuple[str, ...] = ()  # each is a set of headers that together identify it
    market: str | None = None  # of a root that the conventions do not list
    day_order: str | None = None
    times_in_utc: bool = False  # where they state no zone; otherwise they are the exchange's
    trades_in_utc: bool = False
    before_close: timedelta = timedelta()  # when the quotes of a table that gives only the date were taken
    delay: timedelta = timedelta()  # of the quotes behind the stated time
    exchange_time: bool = False  # the time is the quotes' own, not that of a download
    pictures: bool | None = None  # each time holds the whole chain; None where the rows must tell
    is_linear: bool = False  # a coin's options are priced in dollars
    prefers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # headers tried before the synonyms


_CBOE_DELAY = timedelta(minutes=15)

PLAIN = Format("plain", ("time underlying expiry strike right bid ask",), exchange_time=True, pictures=False)
CBOE_DOWNLOAD = Format(
    "Cboe", ("calls puts last_sale bid ask",), "us-equity", "month-first", delay=_CBOE_DELAY, pictures=True
)
OPTION_METRICS = Format("OptionMetrics", ("exdate cp_flag strike_price",), "us-equity", pictures=True)
NSE_TABLE = Format("NSE", ("chng_in_oi ltp strike", "chng_in_oi ltp strike_price"), "nse", "day-first")
THINKORSWIM = Format("thinkorswim", (), "us-equity", "month-first")  # known by its title
DATABENTO = Format(
    "Databento",
    ("ts_recv bid_px_00", "ts_event bid_px_00"),
    times_in_utc=True,
    exchange_time=True,
    pictures=False,
)
OTHER = Format("table")

FORMATS = (
    CBOE_DOWNLOAD,
    Format(
        "Cboe", ("option theo timestamp current_price",), "us-equity", times_in_utc=True, delay=_CBOE_DELAY
    ),
    Format(
        "Cboe DataShop",
        ("quote_date bid_1545",),
        "us-equity",
        before_close=timedelta(minutes=15),
        pictures=True,
    ),
    Format(
        "Cboe DataShop",
        ("underlying_symbol root quote_datetime", "underlying_symbol root quote_date"),
        "us-equity",
        exchange_time=True,
        pictures=True,
    ),
    Format("OptionsDX", ("expire_date c_bid p_bid",), "us-equity", exchange_time=True, pictures=True),
    OPTION_METRICS,
    Format("yfinance", ("contract_symbol last_trade_date",), "us-equity", trades_in_utc=True),
    Format(
        "Tradier",
        ("trade_date bid_date ask_date",),
        "us-equity",
        prefers={"time": ("ask date",), "last_trade": ("trade date",)},
    ),
    Format(
        "Deribit",
        (
            "instrument_name underlying_price",
            "instrument_name futures_price",
            "instrument_name index_price",
            "underlying_index underlying_price",
        ),
        "deribit",
        times_in_utc=True,
        exchange_time=True,
        prefers={"forward": ("underlying price",)},
    ),
    DATABENTO,
    Format("Bybit", ("bid1_price ask1_price", "mark_price_iv bid_price"), "deribit", is_linear=True),
    Format("Tardis", ("exchange symbol local_timestamp bid_price",), exchange_time=True, pictures=False),
    Format("TAIFEX", ("契約 履約價 買賣權",), "taifex"),
    NSE_TABLE,
    Format(
        "NSE",
        ("strike_price underlying_value", "strike_price buy_price_1"),
        "nse",
        "day-first",
        exchange_time=True,
    ),
    PLAIN,
)


def recognise(headers: list[str]) -> Format:
    keys = set(map(key_of, headers))
    return next(
        (each for each in FORMATS if any(set(map(key_of, m.split())) <= keys for m in each.marks)), OTHER
    )
