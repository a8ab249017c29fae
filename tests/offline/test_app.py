import errno
import gc
import io
import sys

import pytest

from tests.market.files import samples


@pytest.mark.parametrize(("command", "is_put_off"), [("fit", True), ("backtest", False), ("snapshot", False)])
def test_only_short_commands_put_off_garbage_collection(run, monkeypatch, command, is_put_off):
    thresholds = []
    monkeypatch.setattr(gc, "set_threshold", thresholds.append)
    run(command, "--help")
    assert bool(thresholds) == is_put_off


def test_full_disk_gets_one_message(run, tmp_path, monkeypatch):
    def write(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "quotes.csv").write_text(samples.plain())
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", write)
        result = run("convert", "quotes.csv")
    assert result.code == 1 and result.err.endswith("the output is cut short: No space left on device\n")


def test_convert_writes_utf_8_in_any_locale(run, tmp_path, monkeypatch):
    (tmp_path / "quotes.csv").write_text(samples.plain(underlying="日経"), encoding="utf-8")
    out = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", out)
        run("convert", "quotes.csv")
    assert ",日経," in out.buffer.getvalue().decode()
