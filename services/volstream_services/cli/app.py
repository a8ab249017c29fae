"""The entry point: gathers the commands, and turns a user's error into one message."""

import atexit
import errno
import gc
import os
import pkgutil
import sys
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

import typer

from volstream.errors import VolstreamError
from volstream_services.cli import commands
from volstream_services.runtime.tuning import tune_process

_SHORT_COMMANDS = {"fit", "price", "risk", "convert", "schemas"}


def build_app(wanted: str | None = None) -> typer.Typer:
    """With only the `wanted` command, if there is such a one."""
    app = typer.Typer(
        help="Option quotes in; arbitrage-free volatility surfaces and mispricing alerts out.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [wanted] if wanted in names else names:
        import_module(f"{commands.__name__}.{name}").register(app)
    return app


def run(arguments: list[str]) -> None:
    """Ends in `SystemExit`."""
    try:
        build_app(arguments[0] if arguments else None)(arguments, prog_name="volstream")
    except VolstreamError as error:
        _fail(str(error))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        _fail(f"{error.filename or 'the output is cut short'}: {error.strerror}")


def main() -> None:
    """`run`, with the settings of a process that is ours alone."""
    # The matrices are small: threads only cost time and memory. Scale-out is by processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if _SHORT_COMMANDS.isdisjoint(sys.argv[1:2]):
        run(sys.argv[1:])
    else:
        _run_briefly(sys.argv[1:])


def _run_briefly(arguments: list[str]) -> None:
    """Spares a short run the housekeeping that would be much of it."""
    tune_process()
    gc.set_threshold(1_000_000)  # nearly every object is an import's, and lasts
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # their search reads every package's files
    atexit.register(_exit_at_once)  # before the libraries' handlers, so that it runs after them
    try:
        run(arguments)
    except BaseException as ending:
        if not isinstance(ending, SystemExit) or ending.code:
            atexit.unregister(_exit_at_once)
        raise


def _exit_at_once() -> None:
    """Without taking the modules apart. Output that cannot be written is left for Python to report."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


def _fail(message: str) -> NoReturn:
    print(f"volstream: {message}", file=sys.stderr)
    sys.exit(1)
