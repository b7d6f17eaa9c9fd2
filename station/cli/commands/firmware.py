"""``station firmware``: write a board's firmware, and build it."""

from pathlib import Path

import typer

from firmware_interface.support.errors import InputError
from station.cli import options as opt
from station.cli.console import printable, progress_bar, tell


def command(
    board: str = opt.argument("pico|uno", "A Raspberry Pi Pico, or an Arduino Uno or Nano."),
    output: Path = opt.output("DIR", "A new folder, or one that this command wrote before."),
    force: bool = opt.FORCE,
) -> None:
    """Write a board's firmware as a project, and build it if the tools are installed.

    If they are not, it says what to install. Files that are already in DIR are kept, so you can
    change the settings there and run the command again. --force writes every file anew, except
    the settings.

    \b
    Example:
      station firmware pico -o pico
    """
    from firmware_interface.reference.projects import project_for

    try:
        project = project_for(board)
    except InputError as error:
        raise typer.BadParameter(str(error)) from error
    project.write(output, force)
    print(printable(f"Project   {output}\nSettings  {output / project.settings}"), flush=True)
    if missing := project.missing():
        tell(
            f"The firmware was not built, since this computer lacks {', '.join(missing)}. "
            f"Install that, and run this command again.\n{project.installing}"
        )
        return
    with progress_bar() as progress:
        progress(0, "Building")
        image = project.build(output)
    print(printable(f"Image     {image}\n\n{project.flashing}"))
