"""Finds and runs a command, and turns its errors and warnings into messages and an exit status."""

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
    """A command whose help shows no Python types, and whose arguments may have wildcards."""

    def get_help(self, ctx: Any) -> str:
        """Return the help without the arguments' Python types, which tell a user nothing."""
        text = super().get_help(ctx)
        return re.sub(r"<(str|path|list\[\w+\])>", lambda match: " " * len(match[0]), text)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Expand ``*`` and ``?`` in the names of files, which Windows' shells leave alone."""
        rest = super().parse_args(ctx, args)
        arguments = [param.name for param in self.params if param.param_type_name == "argument"]
        for name in arguments:
            value = ctx.params.get(name)
            if isinstance(value, list | tuple):
                ctx.params[name] = [file for word in value for file in _expand_wildcards(word)]
            elif value is not None:
                ctx.params[name] = _expand_to_one(value)
        return rest


def _expand_wildcards(argument: Any) -> list[Any]:
    """Return the files that an argument matches, in its own type, or else the argument itself."""
    word = str(argument)
    # An argument that is not a `Path` may be a board's address, where ? begins the options.
    wildcard = r"[*?]" if isinstance(argument, Path) else r"^[^?]*\*"
    # Windows' long paths start with \\?, which is no wildcard.
    if not re.search(wildcard, word.removeprefix("\\\\?")) or Path(word).exists():
        return [argument]
    # A bracket is taken literally.
    if names := sorted(glob.glob(word.replace("[", "[[]"))):  # noqa: PTH207 (may be absolute)
        return [type(argument)(name) for name in names]
    raise InputError(f"No file matches {word}. Check the folder and the name.")


def _expand_to_one(argument: Any) -> Any:
    files = _expand_wildcards(argument)
    if len(files) > 1:
        raise InputError(f"{len(files)} files match {argument}. Name one of them, like {files[0]}.")
    return files[0]


def build() -> typer.Typer:
    """Return the application, with a command for each module in `commands`."""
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
    """Run a command and return its exit status. Only Ctrl-C and `SystemExit` are raised."""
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
        except BrokenPipeError:  # the reader of the output, such as head, has had enough
            return 1
        except Exception as error:
            if verbose:
                traceback.print_exc()
            return _report_error(error)


def _report_error(error: Exception) -> int:
    """Print an error, and return the exit status for it."""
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

    A time encoder is a circuit that turns a signal into the times of events. Its profile is a
    TOML file with the circuit's kind and parameters. Values are in SI units, and numbers take
    prefixes such as 4k and 10n. 'station COMMAND --help' describes a command.

    \b
    Example:
      station demo
    """
    warn_of_outputs_left_on()
