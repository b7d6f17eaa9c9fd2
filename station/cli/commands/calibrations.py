"""``station calibrations``: the calibrations that are kept for each board."""

from pathlib import Path

import typer

from firmware_interface.support.errors import InputError
from firmware_interface.support.replacing import note_result
from station.cli import options as opt
from station.cli.console import printable
from station.cli.profile_output import PROFILE, require_replaceable_profile


def command(
    board: str | None = opt.argument(
        "NAME", "A board's name, or a part of it. [default: all]", default=None
    ),
    output: Path | None = opt.output("P.toml", "Write the one that is in use.", default=None),
    restore: int | None = opt.count("--restore", "Put the one with this number into use."),
    compare: int | None = opt.count("--compare", "Show it beside the one that is in use."),
    force: bool = opt.FORCE,
) -> None:
    """List, compare, restore or write out the calibrations that are kept for each board.

    The window keeps them, and so does 'station calibrate --keep'.

    \b
    Example:
      station calibrations
      station calibrations "uno #7" -o board.toml
    """
    from station.calibrate.store import CalibrationStore, compared

    store = CalibrationStore()
    names = store.boards()
    if board is not None:
        names = [board] if board in names else [n for n in names if board.lower() in n.lower()]
        if not names:
            raise InputError(f"Nothing is kept for {board!r}. 'station calibrations' lists all.")
    if output or restore is not None or compare is not None:
        if len(names) != 1:
            raise typer.BadParameter(f"{len(names)} boards are kept that fit. Name one in full.")
        history = store.history(names[0])
        for number in (restore, compare):
            if number is not None and not 1 <= number <= len(history):
                raise InputError(f"There is no number {number}. Pick 1 to {len(history)}.")
        if restore is not None:
            store.restore(names[0], history[restore - 1])
        if output:
            in_use = store.profile(names[0])
            require_replaceable_profile(output, force, bool(in_use.calibration))
            in_use.save(output)
            note_result(output, PROFILE)
        if compare is not None:
            rows = compared(history[compare - 1].profile, store.profile(names[0]))
            for row in [("", f"Number {compare}", "In use", "Change"), *rows]:
                print(printable("".join(f"{cell:18}" for cell in row).rstrip()))
            return
    lines = []
    for name in names:
        lines.append(name)
        for number, kept in enumerate(store.history(name), 1):
            date = f"{kept.date.astimezone():%Y-%m-%d %H:%M}"
            use = "in use" if kept.current else ""
            lines.append(f"{number:4}  {date}  {kept.method:10} {kept.age:15} {use}".rstrip())
    print(printable("\n".join(lines or [f"Nothing is kept yet in {store.folder}."])))
