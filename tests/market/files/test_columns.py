from datetime import date

import numpy as np
import pytest

from volstream.errors import InputError
from volstream.market.files.columns import read_columns

WANTED = {"date": ("day",), "close": ("adj close", "close")}


def test_small_table_as_a_spreadsheet_saves_it(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text(
        "Kurse\n\nDay;Close;Adj Close\n02.03.2026;1;1.234,5\n\n03.03.2026;1;\n", encoding="utf-16"
    )
    table = read_columns(path, WANTED, optional={"open": ()})
    assert [stamp.day for stamp in table.stamps("date")] == [date(2026, 3, 2), date(2026, 3, 3)]
    np.testing.assert_array_equal(table.numbers("close"), [1234.5, np.nan])
    assert (table.lines.tolist(), table.has("open")) == ([4, 6], False)


def test_bad_cell_is_an_error_unless_lenient(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("date,close\n2026-03-02,1.5\nsoon,l0\n")
    with pytest.raises(InputError, match='line 3: close "l0" is not a number'):
        read_columns(path, WANTED).numbers("close")
    with pytest.raises(InputError, match="no strike column"):
        read_columns(path, {"strike": ()})
    table = read_columns(path, WANTED, lenient=True)
    assert table.stamps("date")[1] is None
    assert table.problems == {3: 'date "soon" is not a date'}
