"""The page's files, and what it may load."""

from importlib.util import find_spec
from pathlib import Path

from volstream.errors import VolstreamError

STATIC = Path(__file__).parent / "static"

# Plotly sets styles inline, and draws heat maps as images. Neither can fetch or run anything.
BASE_POLICY = (
    "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"
)


def plotly_script() -> Path:
    """Found without importing the package, which is slow."""
    spec = find_spec("plotly")
    path = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise VolstreamError("plotly.min.js is missing: install the plotly package again")
    return path
