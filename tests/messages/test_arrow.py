"""Our own Arrow writer and reader, on tables of any shape, against polars."""

import io

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from volstream.errors import InputError
from volstream.messages.arrow import Kind, Layout, Table

LAYOUT = Layout(
    "note", {"level": Kind.DOUBLE}, "rows", {"flag": Kind.FLAG, "code": Kind.CODE, "x": Kind.SINGLE}
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 19), min_size=1, max_size=6), st.text(max_size=30), st.integers(0, 2**32))
def test_any_table_reads_back_here_and_in_polars_and_a_cut_one_is_refused(sizes, note, seed):
    random, count = np.random.default_rng(seed), sum(sizes)
    items = {
        "flag": random.random(count) < 0.5,
        "code": random.integers(0, 256, count, np.uint8),
        "x": random.normal(size=count).astype(np.float32),
    }
    levels = random.normal(size=len(sizes))
    record = LAYOUT.write(note.encode(), Table({"level": levels}, np.cumsum([0, *sizes]), items))

    ours, theirs = LAYOUT.read(record, len(sizes), count), pl.read_ipc_stream(io.BytesIO(record))
    assert LAYOUT.note(record) == note.encode()
    assert ours.groups["level"].tolist() == theirs["level"].to_list() == levels.tolist()
    assert np.diff(ours.starts).tolist() == theirs["rows"].list.len().to_list() == sizes
    rows = [row for group in theirs["rows"].to_list() for row in group]
    for name, values in items.items():
        assert ours.items[name].tolist() == [row[name] for row in rows] == values.tolist()
    with pytest.raises(InputError):
        LAYOUT.read(record[: random.integers(len(record))], len(sizes), count)
