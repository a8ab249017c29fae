from types import SimpleNamespace

import pytest

from volstream.market.files.plain import write_chain
from volstream_services.cli import app


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """The command line, in this process and in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            app.run([*map(str, arguments)])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    return run


@pytest.fixture
def save(tmp_path):
    def save(name, chain):
        with (tmp_path / name).open("w", newline="") as file:
            write_chain(chain, file)
        return tmp_path / name

    return save
