"""A fit as one page that needs no server and no network."""

import base64
import hashlib
import json
import re
from collections.abc import Sequence

import numpy as np

from volstream.alerts.alert import Alert
from volstream.calibration.fit import Fit
from volstream.messages.surfaces import surface_message
from volstream_services.dashboard.assets import BASE_POLICY, STATIC, plotly_script
from volstream_services.dashboard.pictures.facts import MAX_LISTED_ALERTS, alerts_picture, health_picture
from volstream_services.dashboard.pictures.overview import overview_picture
from volstream_services.dashboard.pictures.smile import choose_expiry, smile_picture
from volstream_services.dashboard.pictures.values import Picture, as_json, instant
from volstream_services.dashboard.summary import Summary


def report_page(fit: Fit, alerts: Sequence[Alert]) -> str:
    style, plotly = (path.read_text(encoding="utf-8") for path in (STATIC / "page.css", plotly_script()))
    imports, start = _import_map(), 'import "volstream/report.js";'
    scripts = " ".join(map(_allowed, (imports, plotly, start)))
    policy = f"{BASE_POLICY}; script-src data: {scripts}"
    with np.errstate(all="ignore"):
        contents = as_json(_contents(fit, alerts)).replace("<", "\\u003c")  # so that no name ends the element
    head = (
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>\n'
        f'<script type="application/json" id="contents">{contents}</script>\n<script>{plotly}</script>\n'
        f'<script type="importmap">{imports}</script>\n<script type="module">{start}</script>'
    )
    page = (STATIC / "index.html").read_text(encoding="utf-8")
    return re.sub(r"<!-- files -->.*<!-- /files -->", lambda _: head, page, flags=re.DOTALL)


def _contents(fit: Fit, alerts: Sequence[Alert]) -> Picture:
    surface, message = fit.surface, surface_message(fit, fit.surface.time)
    summary = Summary.of(message, surface.time)
    listed = alerts[:MAX_LISTED_ALERTS]
    return {
        "market": {"underlying": surface.underlying, "model": surface.model},
        "expiry": instant(choose_expiry(message, None)),
        "health": health_picture(
            summary.model_copy(update={"notes": [*summary.notes, *fit.snapshot.chain.notes]})
        ),
        "alerts": alerts_picture(alerts),
        "overview": overview_picture(surface, message),
        "smiles": [smile_picture(surface, message, fit.snapshot, each, listed) for each in surface.expiries],
    }


def _import_map() -> str:
    """The page's own modules, each as a data URL. Those have no folder, so they import each other by name."""
    imports = {}
    for path in sorted(STATIC.glob("*.js")):
        source = path.read_text(encoding="utf-8").replace(' from "./', ' from "volstream/')
        imports[f"volstream/{path.name}"] = (
            f"data:text/javascript;base64,{base64.b64encode(source.encode()).decode()}"
        )
    return json.dumps({"imports": imports})


def _allowed(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
