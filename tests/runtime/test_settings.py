import pytest
from pydantic import BaseModel

from volstream.errors import InputError
from volstream_services.runtime.settings import Settings, load_settings


class Inner(BaseModel):
    fee: float = 0
    most: int = 1


class Section(BaseModel):
    model: str = "lvg"
    alerts: Inner = Inner()


@pytest.fixture
def toml(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "volstream.toml").write_text(text, encoding=encoding)
        return tmp_path / "volstream.toml"

    return write


def test_flag_wins_over_variable_and_variable_over_file(toml, monkeypatch):
    monkeypatch.setenv("VOLSTREAM_CONFIG", str(toml('bootstrap = "file:1"\npartitions = 3\nskip = false')))
    monkeypatch.setenv("VOLSTREAM_BOOTSTRAP", "variable:1")
    monkeypatch.setenv("VOLSTREAM_PARTITIONS", "5")
    settings = load_settings(bootstrap="flag:1, other:2", skip=None)
    assert (settings.bootstrap, settings.partitions, settings.skip) == ("flag:1,other:2", 5, False)


def test_section_merges_its_three_sources(toml, monkeypatch):
    monkeypatch.setenv("VOLSTREAM_CALIBRATE__ALERTS__FEE", "0.5")
    settings = load_settings(
        toml('[calibrate]\nmodel = "vg"\n[calibrate.alerts]\nfee = 9\nmost = 7', "utf-8-sig")
    )
    assert settings.section("calibrate", Section, model="svi") == Section(
        model="svi", alerts=Inner(fee=0.5, most=7)
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("partitons = 3", "partitons: no such setting"),
        ("partitions = 0", "partitions"),
        ('bootstrap = "localhost"', "HOST:PORT"),
        ('topic_prefix = "a b"', "topic_prefix"),
        ("quiet_seconds = nan", "quiet_seconds"),
        ("partitions 3", "line 1"),
        ("[calibrate.alerts]\nfees = 1", r"\[calibrate\].*alerts.fees"),
        ('security_protocol = "SASL_SSL"', "needs sasl_username"),
        ('sasl_username = "a"\nsasl_password = "hunter2"', "need security_protocol"),
        ('sasl_pasword = "hunter2"', "no such setting"),
    ],
)
def test_mistake_is_named_and_shows_no_secret(toml, text, words):
    with pytest.raises(InputError, match=words) as error:
        load_settings(toml(text)).section("calibrate", Section)
    assert "hunter2" not in str(error.value)


def test_operations_page_lists_every_setting():
    from tests.support.data import ROOT

    page = (ROOT / "docs" / "operations.md").read_text()
    assert [
        name for name in Settings.model_fields if f"`{name}`" not in page and f"`[{name}]`" not in page
    ] == []
