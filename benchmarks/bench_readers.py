"""Reading and converting files: time against size, memory against length, and how soon a bomb is refused."""

import gzip
import os
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from benchmarks.measure import Result, best_seconds, duration
from tests.support.data import DATA
from volstream import read_chain, read_chains
from volstream.errors import InputError
from volstream.market.files.archive import Archive
from volstream.market.files.options import ReadOptions
from volstream.market.files.plain import write_archive

TITLE = "Reading files"
METHOD = (
    "Processor time, the best of several runs. The long files repeat a real one on earlier dates, newest "
    "first, so they must also be put in time order. Memory is the peak resident size of a fresh process "
    "that replays the file."
)

_REPLAY = """
import re, sys
from volstream.market.files.read import read_updates
for update in read_updates([sys.argv[1]]):
    pass
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def repeated(source, day, copies, folder):
    """`copies` of a file whose quotes are of `day`, each a week before the last."""
    data = source.read_bytes()
    header, body = (gzip.decompress(data) if source.suffix == ".gz" else data).split(b"\n", 1)
    path = folder / f"{day}-{copies}.csv"
    with path.open("wb") as file:
        file.write(header + b"\n")
        for weeks in range(copies):
            file.write(body.replace(str(day).encode(), str(day - timedelta(weeks=weeks)).encode()))
    return path


def convert(path):
    with Archive([path], ReadOptions()) as archive, Path(os.devnull).open("w") as out:
        write_archive(archive, out)


def megabytes(path):
    return f"{path.stat().st_size / 1e6:.0f} MB"


def scaling(folder):
    source, day = DATA / "goog-minutes" / "goog_2015-12-24.csv.gz", date(2015, 12, 24)
    small, large = (repeated(source, day, copies, folder) for copies in (1, 10))
    for what, action in (("Read", read_chain), ("Convert", convert)):
        one = best_seconds(lambda action=action: action(small), repeats=3)
        ten = best_seconds(lambda action=action: action(large), repeats=2, warm_up=False)
        baseline = f"{duration(one)}, {megabytes(small)}"
        what = f"{what} {megabytes(large)} of updates"
        yield Result(
            what, duration(ten), baseline, f"{ten / one:.1f}x as long", "13x at most", ten / one <= 13
        )


def memory(folder):
    source, day = DATA / "vendors" / "datashop_intervals_2021-04-26.csv", date(2021, 4, 26)
    small, large = (repeated(source, day, copies, folder) for copies in (10, 100))
    less, more = (
        int(subprocess.run([sys.executable, "-c", _REPLAY, path], capture_output=True, check=True).stdout)
        / 1e3
        for path in (small, large)
    )
    what, baseline = (
        f"Memory to replay {megabytes(large)} of snapshots",
        f"{less:.0f} MB, for {megabytes(small)}",
    )
    yield Result(
        what, f"{more:.0f} MB", baseline, f"{more / less:.2f}x", "1.25x at most", more / less <= 1.25
    )


def one_chain(folder):
    path = repeated(DATA / "spx-2026" / "2026-08-10.csv.gz", date(2026, 8, 10), 1, folder)
    ours, bare = (
        best_seconds(lambda: read_chain(path)),
        best_seconds(lambda: pl.read_csv(path, infer_schema=False)),
    )
    yield Result(
        "Read an SPX chain",
        duration(ours),
        f"{duration(bare)}, polars' cells as text",
        f"{ours / bare:.1f}x as long",
    )

    bomb = folder / "bomb.gz"
    bomb.write_bytes(gzip.compress(b"1,2\n" * 2**20) * 2_500)

    def refuse():
        try:
            read_chain(bomb)
        except InputError:
            return
        raise AssertionError("the bomb was read")

    refusal = best_seconds(refuse)
    baseline, ratio = f"{duration(ours)}, reading an SPX chain", f"{refusal / ours:.2f}x as long"
    yield Result(
        "Refuse a gzip file that expands to 10 GB",
        duration(refusal),
        baseline,
        ratio,
        "1x at most",
        refusal <= ours,
    )


def whole_market(_):
    path = DATA / "us-universe" / "us_2026-07-10.csv.gz"
    one = best_seconds(lambda: read_chain(path, "AAPL"), repeats=1, warm_up=False)
    every = best_seconds(lambda: sum(map(len, read_chains(path))), repeats=1, warm_up=False)
    yield Result(
        "Read all 4,950 chains of the US market",
        duration(every),
        f"{duration(one)}, one chain of the same file",
        f"{every / one:.1f}x as long",
        "4x at most",
        every / one <= 4,
    )


def run():
    for part in (one_chain, whole_market, scaling, memory):
        with tempfile.TemporaryDirectory() as folder:
            yield from part(Path(folder))
