import errno
import io
import subprocess
import sys

import pytest

from tests.market.files import samples

# Handlers run last to first, so the first of these is reached only by an exit in full.
WATCHED = """
import atexit, gc
from volstream_services.cli import app
atexit.register(print, "in full")
run = app.run
app.run = lambda arguments: (atexit.register(print, gc.get_threshold()[0] > 10_000), run(arguments))
app.main()
"""


@pytest.mark.parametrize(
    ("arguments", "code", "ending"),
    [
        ("fit --help", 0, "True\n"),
        ("fit --no-such-flag", 2, "True\nin full\n"),
        ("backtest --help", 0, "False\nin full\n"),
    ],
)
def test_only_short_commands_put_off_garbage_collection_and_end_at_once(arguments, code, ending):
    command = [sys.executable, "-c", WATCHED, *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == code and result.stdout.endswith(ending)


def test_mistyped_command_is_told_the_nearest(run):
    assert "'price'" in run("prize").err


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
