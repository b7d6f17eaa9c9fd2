"""The ``station`` command: dispatch, exit status, and how errors and warnings look."""

import glob
import importlib
import logging
import pkgutil
import re
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from firmware_interface.instruments.left_on import warn_of_outputs_left_on
from firmware_interface.instruments.shutdown import plain_interrupts
from firmware_interface.support.errors import PACKAGES, InputError, StationWarning, describe
from station import __version__
from station.cli import commands
from station.cli.console import spell_out_missing_characters, tell


class _Command(TyperCommand):
    def get_help(self, ctx: Any) -> str:
        """Without the arguments' Python types, which tell a user nothing."""
        text = super().get_help(ctx)
        return re.sub(r"<(str|path|list\[\w+\])>", lambda found: " " * len(found[0]), text)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Expand ``*`` and ``?`` in the names of files, which Windows' shells leave alone."""
        rest = super().parse_args(ctx, args)
        for name in (own.name for own in self.params if own.param_type_name == "argument"):
            given = ctx.params.get(name)
            if isinstance(given, list | tuple):
                ctx.params[name] = [found for word in given for found in _files(word)]
            elif given is not None:
                ctx.params[name] = _one_file(given)
        return rest


def _files(given: Any) -> list[Any]:
    """An argument that is no `Path` may be a board's address, where ``?`` begins the options."""
    word = str(given)
    wildcard = r"[*?]" if isinstance(given, Path) else r"^[^?]*\*"
    if not re.search(wildcard, word.removeprefix("\\\\?")) or Path(word).exists():
        return [given]
    if names := sorted(glob.glob(word.replace("[", "[[]"))):  # noqa: PTH207 (may be absolute)
        return [type(given)(name) for name in names]
    raise InputError(f"No file matches {word}. Check the folder and the name.")


def _one_file(given: Any) -> Any:
    first, *others = _files(given)
    if others:
        raise InputError(f"{len(others) + 1} files match {given}. Name one of them, like {first}.")
    return first


def build() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_station)
    for module in pkgutil.iter_modules(commands.__path__):
        function = importlib.import_module(f"{commands.__name__}.{module.name}").command
        summary = " ".join(function.__doc__.partition("\n\n")[0].split())
        app.command(module.name, cls=_Command, short_help=summary)(function)
    return app


def run(arguments: Sequence[str]) -> int:
    """The exit status of a command. Only `KeyboardInterrupt` and `SystemExit` get out."""
    verbose = "--verbose" in arguments  # it may stand before or after the command
    words = [word for word in arguments if word != "--verbose"]
    spell_out_missing_characters()
    if verbose:
        logging.basicConfig(format="%(relativeCreated)8.1f ms %(name)s: %(message)s")
        for package in PACKAGES:
            logging.getLogger(package).setLevel(logging.DEBUG)
    with warnings.catch_warnings():
        warnings.simplefilter("always", StationWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        try:
            with plain_interrupts():
                return int(build()(words or ["--help"], "station", standalone_mode=False) or 0)
        except BrokenPipeError:
            return 1
        except Exception as error:
            if verbose:
                traceback.print_exc()
            return _report(error)


def _report(error: Exception) -> int:
    if isinstance(error, typer.Abort) and isinstance(error.__cause__, EOFError):
        error = error.__cause__  # Typer takes the end of any file for a Ctrl-D at a prompt
    if isinstance(error, typer.TyperException):
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "station"
        tell(f"Error: {error.format_message()}\nSee '{command} --help'.")
        return 2
    tell(f"Error: {describe(error)}")
    return 1


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"tem-station {__version__}")
        raise typer.Exit


def _station(
    verbose: Annotated[
        bool, typer.Option("--verbose", help="With any command: show tracebacks and wire traffic.")
    ] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A bench for time encoders: acquire, calibrate and reconstruct.

    Values are in SI units, and numbers take prefixes such as 4k and 10n.

    \b
    Example:
      station demo
    """
    warn_of_outputs_left_on()
