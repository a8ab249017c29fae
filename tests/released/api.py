"""The public API as a flat list, and the rule for what a later list may change.

An entry is either a value that must stay, or a call's parameters as [name, kind, default].
"""

import inspect
from dataclasses import fields, is_dataclass
from datetime import timedelta
from importlib import import_module
from types import SimpleNamespace

from pydantic import BaseModel
from typer.main import get_command

from volstream.market.reasons import Reason
from volstream.models.registry import MODELS
from volstream_services.calibrator.settings import CalibratorSettings
from volstream_services.cli.app import build_app as build_commands
from volstream_services.dashboard.app import build_app as build_dashboard
from volstream_services.dashboard.settings import DashboardSettings
from volstream_services.feed.settings import FeedSettings
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.settings import SnapshotSettings

PACKAGES = (
    "volstream",
    "volstream_services",
    "volstream_services.client",
    "volstream_services.feed.simulator",
)
# What the manual imports from deeper modules.
DEEPER = {
    "volstream.alerts.settings": ["AlertSettings"],
    "volstream.calibration.compare": ["compare"],
    "volstream.calibration.fit": ["fit_snapshot"],
    "volstream.calibration.hermite.rivals": ["fit_gatheral_wang", "fit_one_sabr"],
    "volstream.calibration.prepare": ["take_snapshot"],
    "volstream.filtering.tracker": ["Tracker"],
    "volstream.market.files.options": ["ReadOptions"],
    "volstream.models.hermite.payoffs": [
        "capped",
        "importance_price",
        "multinomial_price",
        "quadrature_price",
    ],
    "volstream.surface.interpolation": ["interpolate_puts"],
}
# What public calls hand back. Their members are public; their homes and constructors are not, and may change.
RESULTS = {
    "Alert": "volstream.alerts.alert",
    "Dividend": "volstream.market.quotes",
    "ExpiryQuality": "volstream.calibration.report",
    "FitReport": "volstream.calibration.report",
    "Greeks": "volstream.surface.greeks",
    "Leg": "volstream.alerts.alert",
    "Quotes": "volstream.market.quotes",
    "Reading": "volstream.filtering.reading",
    "Shape": "volstream.surface.shape",
    "Terms": "volstream.market.quotes",
    "Update": "volstream.market.quotes",
}
SECTIONS = {
    "": Settings,
    "feed.": FeedSettings,
    "snapshot.": SnapshotSettings,
    "calibrate.": CalibratorSettings,
    "dashboard.": DashboardSettings,
}
REQUIRED = "(required)"
_BY_POSITION = ("positional_only", "positional_or_keyword")


def public_api():
    return dict(sorted([*_python(), *_commands(get_command(build_commands())), *_routes(), *_names()]))


def breaks(released, today):
    """Each way in which a program written against `released` would fail on `today`."""
    found = []
    for name, old in released.items():
        if name not in today:
            found.append(f"{name} is gone")
        elif isinstance(old, list) and isinstance(today[name], list):
            found += [f"{name}: {problem}" for problem in _call_breaks(old, today[name])]
        elif old != today[name]:
            found.append(f"{name} was {old!r}, and is {today[name]!r}")
    return found


def _call_breaks(old, new):
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        wider = "repeated" if kind == "value" else "positional_or_keyword"
        if new_kind not in (kind, wider) or (kind in _BY_POSITION and new_place != place):
            yield f"{name} can no longer be passed as it was"
        if default not in (REQUIRED, new_default):
            yield f"the default of {name} was {default}, and is {new_default}"
    yield from (
        f"{name} is new and required" for name, (*_, default) in by_name.items() if default == REQUIRED
    )


def _python():
    exported = {name: getattr(import_module(name), "__all__", []) for name in PACKAGES}
    for module, names in (exported | DEEPER).items():
        for name in names:
            value = getattr(import_module(module), name)
            yield f"python {module}.{name}", _parameters(value) if callable(value) else "value"
            if inspect.isclass(value):
                yield from _members(f"{module}.{name}", value)
    for name, module in RESULTS.items():
        yield from _members(name, getattr(import_module(module), name))


def _members(label, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("volstream")]
    stored = [each.name for each in fields(kind)] if is_dataclass(kind) else getattr(kind, "model_fields", ())
    protocols = {"__len__", "__iter__", "__next__", "__getitem__", "__enter__", "__exit__"}
    for name in {*stored, *(name for base in ours for name in vars(base))} - {"model_config"}:
        if not name.startswith("_") or name in protocols:
            member = None if name in stored else getattr(kind, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"python {label}.{name}", _parameters(member) if is_method else "attribute"
    if issubclass(kind, Exception):
        yield from ((f"python {label} is a {base.__name__}", "base") for base in kind.__mro__[1:-2])


def _parameters(call):
    try:
        parameters = inspect.signature(call).parameters.values()
    except ValueError:  # an exception that takes anything
        return []
    return [[each.name, each.kind.name.lower(), _default(each)] for each in parameters]


def _default(parameter):
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "(any)"
    return REQUIRED if parameter.default is parameter.empty else _shown(parameter.default)


def _shown(default):
    is_plain = isinstance(default, str | int | float | tuple | timedelta | None)
    return repr(default) if is_plain else "(an object)"


def _commands(command, name="volstream"):
    arguments, flags = [], []
    for each in command.params:
        default = REQUIRED if each.required else _shown(each.default)
        if each.param_type_name == "argument":
            arguments.append([f"argument {len(arguments) + 1}", "positional_only", default])
            if each.nargs == -1:
                yield f"command {name}, argument {len(arguments)}", "repeats"
            continue
        kind = "switch" if each.is_flag else "repeated" if each.multiple else "value"
        flags += [[flag, kind, default] for flag in (*each.opts, *each.secondary_opts)]
    yield f"command {name}", arguments + flags
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{name} {word}")


def _routes():
    hub = SimpleNamespace(store=None, settings=DashboardSettings(), serve=lambda socket: None)
    (app,) = [each for each in vars(build_dashboard(hub)).values() if hasattr(each, "openapi")]
    yield from ((f"route {route.path}", "route") for route in app.routes if hasattr(route, "path"))
    document = app.openapi()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield f"route {method.upper()} {path}", list(map(_query, operation.get("parameters", [])))
    for name, schema in document["components"]["schemas"].items():
        if name in ("Listed", "Prices"):  # the other replies are the topics' messages
            yield from ((f"reply {name}.{field}", "field") for field in schema["properties"])


def _query(parameter):
    default = REQUIRED if parameter["required"] else _shown(parameter["schema"].get("default"))
    return [parameter["name"], parameter["in"], default]


def _names():
    for prefix, section in SECTIONS.items():
        yield from _settings(prefix, section)
    yield from ((f"topic {topic}", Settings.model_construct().topic(topic)) for topic in Topic)
    yield from ((f"model {name}", "model") for name in MODELS)
    yield from ((f"reason {reason.label}", int(reason)) for reason in Reason)  # snapshots hold the numbers


def _settings(prefix, section):
    for name, field in section.model_fields.items():
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from _settings(f"{prefix}{name}.", field.annotation)
        else:
            is_free = name.startswith("max_") or field.default_factory  # a limit may be raised
            yield f"setting {prefix}{name}", "(any)" if is_free else _shown(field.default)
