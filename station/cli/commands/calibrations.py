"""``station calibrations``: the calibrations that are kept for each board."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from firmware_interface.support.errors import InputError
from firmware_interface.support.replacing import note_result
from station.cli import options as opt
from station.cli.console import printable
from station.cli.profile_output import PROFILE_SORT, require_replaceable_profile

if TYPE_CHECKING:
    from station.calibrate.store import CalibrationStore


def command(
    board: str | None = opt.argument(
        "NAME", "A board's name, or a part of it. [default: all]", default=None
    ),
    output: Path | None = opt.output(
        "P.toml", "Write the calibration that is in use to this file.", default=None
    ),
    restore: int | None = opt.count(
        "--restore", "Put the calibration with this number in the list into use."
    ),
    compare: int | None = opt.count(
        "--compare", "Show the calibration with this number beside the one that is in use."
    ),
    force: bool = opt.FORCE,
) -> None:
    """List, compare, restore or write out the calibrations that are kept for each board.

    The window keeps each calibration that it makes, and so does 'station calibrate --keep'.

    \b
    Example:
      station calibrations
      station calibrations "uno #7" -o board.toml
    """
    from station.calibrate.store import CalibrationStore, comparison_rows

    store = CalibrationStore()
    names = store.boards() if board is None else _matching(board, store.boards())
    if output or restore is not None or compare is not None:
        if len(names) != 1:
            raise typer.BadParameter(f"{len(names)} boards match. Name one in full.")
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
            note_result(output, PROFILE_SORT)
        if compare is not None:
            rows = comparison_rows(history[compare - 1].profile, store.profile(names[0]))
            for row in [("", f"Number {compare}", "In use", "Change"), *rows]:
                print(printable("".join(f"{cell:18}" for cell in row).rstrip()))
            return
    _print_histories(store, names)


def _matching(board: str, names: list[str]) -> list[str]:
    """Return the name that equals ``board``, or else all that contain it."""
    if board in names:
        return [board]
    if matches := [name for name in names if board.lower() in name.lower()]:
        return matches
    raise InputError(f"Nothing is kept for {board!r}. 'station calibrations' lists all.")


def _print_histories(store: "CalibrationStore", names: list[str]) -> None:
    lines = []
    for name in names:
        lines.append(name)
        for number, kept in enumerate(store.history(name), 1):
            date = f"{kept.date.astimezone():%Y-%m-%d %H:%M}"
            use = "in use" if kept.current else ""
            lines.append(f"{number:4}  {date}  {kept.method:10} {kept.age:15} {use}".rstrip())
    print(printable("\n".join(lines or [f"Nothing is kept yet in {store.folder}."])))
