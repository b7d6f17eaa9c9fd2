"""``station gui``: open the window on a board or a file."""

import re
from pathlib import Path

import typer

from firmware_interface.instruments.shutdown import on_any_exit
from firmware_interface.model import require_positive
from firmware_interface.support.errors import StationError
from firmware_interface.support.replacing import new_result
from station.cli import options as opt
from station.cli.file_options import Reading, reading_options


@reading_options
def command(
    source: str | None = opt.argument(
        "BOARD|FILE",
        "A board's address, a recording or a capture. [default: the last board, or sim://]",
        default=None,
    ),
    profile: Path | None = opt.PROFILE,
    input: Path | None = opt.option(
        "--input", "WAVEFORM", "A file with the encoder's input, to go with the events in FILE."
    ),
    seconds: float | None = opt.SECONDS,
    screenshot: Path | None = opt.SCREENSHOT,
    clean: bool = opt.flag(
        "--clean", "Start without the board, the layout and the settings of last time."
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Open the bench window: watch, record and calibrate a board, or look through a file.

    \b
    Example:
      station gui /dev/ttyACM0 --profile board.toml
      station gui run.mcap
    """
    from station.gui.display import display_problem
    from station.live.export import SCREENSHOT, check_screenshot_name
    from station.live.session import Session

    if seconds is not None:
        require_positive("duration", seconds)
    if screenshot:
        check_screenshot_name(screenshot)
    is_file = source is not None and _is_file(source)
    if not is_file and any(value is not None and value is not False for value in reading.values()):
        raise typer.BadParameter("--channel and the other reading options are for a FILE.")
    if input and not is_file:
        raise typer.BadParameter("--input is for a FILE.")
    unattended = seconds is not None and screenshot is not None
    if problem := display_problem(may_hide=unattended):
        raise StationError(problem)

    from station.gui.app import show
    from station.gui.memory import last_board, user_settings

    # A script that gives --seconds or --profile must not depend on what was done last.
    uses_last_board = source is None and profile is None and seconds is None and not clean
    session = Session()
    with new_result(screenshot, SCREENSHOT, force), on_any_exit(session.close):
        if source is not None and is_file:
            session.open(source, profile, reading, input)
        elif uses_last_board and (address := last_board(user_settings())):
            # If that board is gone, the window says so, since another can be chosen there.
            with session.log.catching():
                session.connect(address)
        else:
            session.connect("sim://" if source is None else source, profile)
        show(
            session,
            seconds=seconds,
            screenshot=screenshot,
            recalls=not clean,
            remembers=seconds is None,
        )


def _is_file(source: str) -> bool:
    """Tell whether ``source`` names a file, and not a board.

    A missing file with an ending counts too, so that the error is about a file.
    """
    if re.search(r"://|::|^sim:|^text:|^/dev/|^\\\\\.\\|^COM\d+$", source, re.IGNORECASE):
        return False
    path = Path(source)
    return path.is_file() or path.is_dir() or (bool(path.suffix) and not path.exists())
