"""A program written against a release keeps working."""

import subprocess
import sys
from importlib import import_module

import pytest

import volstream
import volstream_services
from tests.released.api import DEEPER, PACKAGES, breaks, public_api
from tests.released.values import read_json
from volstream_services.cli.commands import price
from volstream_services.snapshot.settings import SnapshotSettings


def test_todays_api_holds_all_of_the_releases(release):
    assert breaks(read_json(release / "api.json"), public_api()) == []


@pytest.mark.parametrize(
    ("changed", "problem"),
    [
        (lambda chain, model="lvg", prior=None, *, added=None, **options: None, None),
        (lambda chain, model="lvg", prior=None, added=None, **options: None, None),
        (lambda chain, model="lvg", **options: None, "prior is gone"),
        (lambda chain, prior=None, model="lvg", **options: None, "model can no longer be passed as it was"),
        (
            lambda chain, model="lvg", *, prior=None, **options: None,
            "prior can no longer be passed as it was",
        ),
        (
            lambda chain, model="svi", prior=None, **options: None,
            "the default of model was 'lvg', and is 'svi'",
        ),
        (lambda chain, model="lvg", prior=None, *, added, **options: None, "added is new and required"),
    ],
)
def test_changed_signature_is_a_break_unless_it_only_adds_a_choice(monkeypatch, changed, problem):
    monkeypatch.setattr(volstream, "fit", lambda chain, model="lvg", prior=None, **options: None)
    before = public_api()
    monkeypatch.setattr(volstream, "fit", changed)
    assert breaks(before, public_api())[:1] == ([f"python volstream.fit: {problem}"] if problem else [])


def test_lost_export_method_command_and_setting_are_breaks(monkeypatch, release):
    monkeypatch.setattr(volstream, "__all__", sorted({*volstream.__all__} - {"variance_swap"}))
    monkeypatch.delattr(volstream.Surface, "density")
    monkeypatch.setattr(price, "register", lambda app: None)
    monkeypatch.delitem(SnapshotSettings.model_fields, "interval_seconds")
    assert set(breaks(read_json(release / "api.json"), public_api())) == {
        "python volstream.variance_swap is gone",
        "python volstream.Surface.density is gone",
        "command volstream price is gone",
        "setting snapshot.interval_seconds is gone",
    }


def test_deeper_public_names_are_exported_from_the_top_too():
    homes = DEEPER | {name: import_module(name).__all__ for name in PACKAGES[2:]}
    for module, names in homes.items():
        top = import_module(module.partition(".")[0])
        for name in names:
            assert name in top.__all__ and getattr(top, name) is getattr(import_module(module), name)
    assert not hasattr(volstream_services, "no_such_name")


def test_importing_the_packages_loads_no_numerics_and_no_kafka():
    code = (
        "import sys, volstream, volstream_services; sys.exit(bool({'numpy', 'kafka'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
