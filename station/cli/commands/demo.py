"""``station demo``: show the window on a simulated board."""

from pathlib import Path

from firmware_interface.model import require_positive
from firmware_interface.support.replacing import new_result
from station.cli import options as opt
from station.cli.console import printable, tell


def command(
    seconds: float | None = opt.SECONDS,
    screenshot: Path | None = opt.SCREENSHOT,
    force: bool = opt.FORCE,
) -> None:
    """Open the window on a simulated board. Its parts are a little off, so try Calibrate.

    Where no window can open, it runs for 3 seconds, prints the event rate and the SNR, and saves
    a picture as station-demo.png.

    \b
    Example:
      station demo
    """
    from station.gui.display import display_problem
    from station.live import demo
    from station.live.bench import unused_path
    from station.live.export import SCREENSHOT, check_screenshot_name
    from station.live.session import Session

    if seconds is not None:
        require_positive("duration", seconds)
    if screenshot:
        check_screenshot_name(screenshot)
    problem = display_problem()
    if problem:
        screenshot = screenshot or unused_path(Path("station-demo.png"))
    with new_result(screenshot, SCREENSHOT, force), Session() as session:
        session.connect(demo.BOARD, recalls=False)
        if problem and screenshot:
            tell(f"{problem}\nThe demo runs without its window.")
            summary = demo.run_unseen(session, seconds or demo.SECONDS, screenshot)
        else:
            from station.gui.app import show

            show(session, seconds=seconds, screenshot=screenshot, recalls=False, remembers=False)
            summary = demo.summary(session, session.desk.scope.frame)
    lines = [summary] if summary else []
    if screenshot:
        lines.append(f"Picture  {screenshot}")
    print(printable("\n".join(lines)))
