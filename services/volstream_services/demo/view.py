"""The board as tables for a terminal, and as single lines for a log. Times are UTC."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from volstream.alerts.trust import not_checked
from volstream.market.clock import rfc3339
from volstream.market.files.wording import printable
from volstream.messages.surfaces import GRID_DEVIATIONS, SurfaceMessage
from volstream_services.demo.board import Board

_HORIZON_DAYS = (30, 7, 365, 90, 1, 180, 60, 730, 14, 1500)  # the expiries worth a row, best first
_SMILE = {"-2 sd": -2, "-1 sd": -1, "ATM vol": 0, "+1 sd": 1, "+2 sd": 2}
_HEADING_LINES = 3  # of a table: a gap, its header and the rule


def render(board: Board, title: str, notes: Sequence[str], height: int) -> RenderableType:
    """Fits `height` lines, if that is at all possible."""
    notes = [*notes, *board.failure_lines()[:3], *board.unchecked_lines()[:2]]
    parts: list[RenderableType] = [_text(f"volstream on {title}", "bold")]
    if board.surfaces:
        room = max(6, height - 2 - len(notes) - 3 * _HEADING_LINES)
        surfaces = [board.surfaces[name] for name in sorted(board.surfaces)]
        shown = surfaces[: room // 3]
        alert_rows = min(8, (room - len(shown)) // 3)
        parts += ["", _overview(board, shown), "", _smiles(shown[0], room - len(shown) - alert_rows - 1)]
        parts += ["", _alerts(board, alert_rows)]
        if len(shown) < len(surfaces):
            notes.insert(0, f"{len(surfaces) - len(shown)} more underlyings do not fit here.")
    return Group(*parts, "", *map(_text, notes))


def surface_line(board: Board, surface: SurfaceMessage) -> str:
    vol = _vol(surface, _nearest(surface, 30), 0)
    return (
        f"{_name(surface)} {rfc3339(surface.time)}: surface {board.counts[surface.underlying]}, "
        f"{len(surface.expiries)} expiries, {surface.quality.quotes:,} quotes, "
        f"{_share(surface.quality.share_inside)} inside, ATM vol {vol} near 30 days, "
        f"{board.alert_count(surface.underlying)} open alerts"
        + ("" if surface.trusted else f"; {not_checked(surface.quality)}")
    )


def _overview(board: Board, surfaces: Sequence[SurfaceMessage]) -> Table:
    headers = ["Underlying", "Quoted (UTC)", "Quotes", "Inside", "Surfaces", "Delay", "Age"]
    rows = (
        [
            _name(each),
            f"{each.time.astimezone(UTC):%Y-%m-%d %H:%M:%S}",
            f"{each.quality.quotes:,}",
            _share(each.quality.share_inside),
            f"{board.counts[each.underlying]:,}",
            _duration((each.made_at - each.quoted_at).total_seconds()) if each.quoted_at else "",
            f"{(datetime.now(UTC) - each.made_at).total_seconds():.0f} s",
        ]
        for each in surfaces
    )
    return _table(headers, rows, left={0, 1})


def _smiles(surface: SurfaceMessage, most: int) -> Table:
    wanted = dict.fromkeys(
        [*(_nearest(surface, days) for days in _HORIZON_DAYS), *range(len(surface.expiries))]
    )
    qualities = {each.expiry: each for each in surface.quality.expiries}
    rows = []
    for row in sorted(list(wanted)[: min(most, len(_HORIZON_DAYS))]):
        expiry, forward = surface.expiries[row], surface.forwards[row]
        quality = qualities.get(expiry)
        vols = [_vol(surface, row, deviations) for deviations in _SMILE.values()]
        fit = (quality.distrust or _share(quality.share_inside)).replace("_", " ") if quality else ""
        rows.append(
            [f"{expiry.astimezone(UTC):%Y-%m-%d}", f"{forward:,.{2 if forward > 10 else 4}f}", *vols, fit]
        )
    return _table(
        [f"{printable(surface.underlying, 12)} expiry", "Forward", *_SMILE, "Inside"], rows, left={0}
    )


def _alerts(board: Board, most: int) -> RenderableType:
    if not board.open_alerts:
        return _text("No open alerts.")
    alerts = sorted(board.open_alerts.values(), key=lambda alert: alert.rank)[:most]
    rows = (
        f"{printable(each.underlying, 12)} {'doubted' if each.doubt else each.kind:<9} "
        f"edge {each.edge:<7.4g} {each.detail}"
        for each in alerts
    )
    return _table([f"Open alerts: {board.alert_count()}"], ([row] for row in rows), left={0})


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: set[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, header in enumerate(headers):
        table.add_column(_text(header), justify="left" if column in left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def _text(words: str, style: str = "") -> Text:
    """Never markup, and never a control character: names and causes come from users' files."""
    text = Text(printable(words, 500), style)
    text.highlight_words(["SIMULATED"], "bold yellow")
    return text


def _name(surface: SurfaceMessage) -> str:
    return printable(surface.underlying, 20) + (" SIMULATED" if surface.simulated else "")


def _nearest(surface: SurfaceMessage, days: float) -> int:
    distances = [abs((expiry - surface.time).total_seconds() / 86_400 - days) for expiry in surface.expiries]
    return distances.index(min(distances))


def _vol(surface: SurfaceMessage, row: int, deviations: float) -> str:
    return _share(surface.grid.vols[row][GRID_DEVIATIONS.tolist().index(deviations)])


def _share(value: float | None) -> str:
    return "" if value is None else f"{value:.1%}"


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
