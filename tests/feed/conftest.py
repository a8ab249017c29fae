import pytest

from tests.support.venues.base import KEYS


@pytest.fixture(autouse=True)
def keys(monkeypatch):
    """Those that the stand-ins take, and never a developer's own."""
    for variable, key in KEYS.items():
        monkeypatch.setenv(variable, key)
