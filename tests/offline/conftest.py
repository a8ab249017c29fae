import sys
from gc import get_threshold, set_threshold
from types import SimpleNamespace

import pytest

from volstream.market.files.plain import write_chain
from volstream_services.cli.app import main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """The command line, in this process and in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["volstream", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    thresholds = get_threshold()
    yield run
    set_threshold(*thresholds)


@pytest.fixture
def save(tmp_path):
    def save(name, chain):
        with (tmp_path / name).open("w", newline="") as file:
            write_chain(chain, file)
        return tmp_path / name

    return save
