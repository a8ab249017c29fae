"""The entry point: gathers the commands, and turns a user's error into one message."""

import errno
import gc
import os
import pkgutil
import sys
from importlib import import_module
from typing import NoReturn

import typer

from volstream.errors import VolstreamError
from volstream_services.cli import commands

_SHORT_COMMANDS = {"fit", "price", "convert", "schemas"}


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Option quotes in; arbitrage-free volatility surfaces and mispricing alerts out.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    # The matrices are small: threads only cost time and memory. Scale-out is by processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if _SHORT_COMMANDS.intersection(sys.argv[1:2]):
        # Combing the imports' lasting objects for garbage, as they load and at exit, is much of a short run.
        gc.set_threshold(1_000_000)
        # So is pydantic's search of every installed package for plugins.
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    try:
        build_app()(prog_name="volstream")
    except VolstreamError as error:
        _fail(str(error))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        _fail(f"{error.filename or 'the output is cut short'}: {error.strerror}")
    finally:
        gc.freeze()


def _fail(message: str) -> NoReturn:
    print(f"volstream: {message}", file=sys.stderr)
    sys.exit(1)
