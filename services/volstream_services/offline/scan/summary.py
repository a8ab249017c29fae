"""What `volstream scan` prints when it is done."""

import polars as pl

from volstream.market.files.wording import listed
from volstream_services.offline.tables import say

_MOST_CAUSES = 3
_FAR_FROM_SPOT = 0.2


def show(table: pl.DataFrame, seconds: float) -> None:
    fitted, failed = table.filter(pl.col("error").is_null()), table.drop_nulls("error")
    contracts, trusted = table["contracts"].sum(), table["trusted"].sum()
    lines = [
        ("underlyings", f"{len(table):,}, with {contracts:,} contracts, in {seconds:.1f} s"),
        ("fitted", f"{len(fitted):,} with {table['model'][0]}; {trusted:,} trusted"),
    ]
    if len(fitted):
        inside = fitted.select(pl.mean("share_inside")).item()
        lines.append(("share inside", f"{inside:.1%}, as a mean over those fitted"))
        alerts, doubted = fitted["alerts"].sum(), fitted["doubted_alerts"].sum()
        lines.append(("alerts", f"{alerts:,} undoubted; {doubted:,} doubted"))
    if unchecked := table["not_checked"].count():
        lines.append(
            ("", f"rich and cheap were not checked in all or part of {unchecked:,}; see not_checked")
        )
    if len(far := fitted.filter(pl.col("furthest_forward_gap").abs() > _FAR_FROM_SPOT)):
        far_trusted = far["furthest_forward_trusted"].sum()
        where = f"within a year that is over {_FAR_FROM_SPOT:.0%} from the spot"
        lines.append(("far forwards", f"{len(far):,} with one {where}; {far_trusted:,} of those trusted"))
    if dropped := table["dropped_rows"].sum():
        lines.append(("dropped rows", f"{dropped:,}; the column reading_notes says where and why"))
    if len(warned := table.filter(pl.col("reading_notes").str.contains("Warning", literal=True))):
        lines.append(("warnings", f"see reading_notes for {listed(warned['underlying'])}"))
    if len(failed):
        lines.append(("not fitted", f"{len(failed):,}; the column error has each one's cause, such as"))
    for name, value in lines:
        say(f"{name:<14}{value}")
    kinds = failed.group_by(
        pl.col("error").str.replace_all(r"[\d,.]+", "").alias("kind"), maintain_order=True
    )
    examples = kinds.agg(pl.len(), pl.first("underlying", "error")).sort(
        "len", descending=True, maintain_order=True
    )
    for _, count, name, cause in examples.head(_MOST_CAUSES).rows():
        say(f"  {name}: {cause}" + (f" ({count - 1:,} more like it)" if count > 1 else ""))
