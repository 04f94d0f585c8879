"""The `stoichjax` command: finds the subcommands, and turns errors into messages and exit codes."""

import atexit
import contextlib
import functools
import gc
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from stoichjax import __version__
from stoichjax.cli import commands
from stoichjax.cli.fits import taking_fits
from stoichjax.errors import InputError, NoAnswerError, StoichWarning
from stoichjax.files import protecting_inputs

_INTERRUPTED = 130  # the exit status after Ctrl-C

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _module in pkgutil.iter_modules(commands.__path__):
    app.command(_module.name)(taking_fits(import_module(f"{commands.__name__}.{_module.name}").command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"stoichjax {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Outcome maps, sensitivities, bifurcations and fits for stoichiometric food-web models.

    Exit status: 0 done; 2 bad input; 3 the input is fine but there is no such answer.
    """


@functools.cache  # so that a warning from every chunk of a job is one line
def _say_once(text: str) -> None:
    print(text, file=sys.stderr)


def _show_warning(message: object, *_: object, **__: object) -> None:
    if "jax" in sys.modules:
        from stoichjax.runtime import discard_unreadable_program

        if discard_unreadable_program(str(message)):
            return
    _say_once(f"Warning: {message}")


def _leave_at_once() -> NoReturn:
    """After Ctrl-C, a compiler may still be at work on another thread, and Python would wait for it or crash."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(_INTERRUPTED)


def _fail(message: object, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit."""
    if arguments is None:
        # Importing and tracing make many objects that stay, which Python would search again and again for garbage.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a model's Greek letters must not stop a narrow console
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", StoichWarning)
        _say_once.cache_clear()
        warnings.showwarning = _show_warning
        try:
            with protecting_inputs():
                app(arguments, prog_name="stoichjax")
        except InputError as error:
            _fail(f"Error: {error}", 2)
        except NoAnswerError as error:
            _fail(error, 3)
        except MemoryError:
            _fail("Error: The memory ran out. Close other programs, or ask for fewer cells, members or times.", 2)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except SystemExit as stop:
            if stop.code == _INTERRUPTED and arguments is None:
                _leave_at_once()
            raise
