"""Real market data, which lives beside the checkout and is never committed."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("VOLSTREAM_TEST_DATA", ROOT.parent / "shared" / "data"))


def data_path(name):
    """Call it inside a test or fixture: it skips where the data is absent, and fails there under CI."""
    path = DATA / name
    if not path.exists():
        if os.environ.get("CI"):
            pytest.fail(f"market data is missing: {path}")
        pytest.skip(f"market data is not at {path}")
    return path


def data_files(folder, pattern="*"):
    files = sorted(data_path(folder).glob(pattern))
    assert files, f"no {pattern} in {folder}"
    return files
