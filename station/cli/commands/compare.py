"""``station compare``: several runs or datasheets side by side."""

from pathlib import Path

from station.cli import options as opt
from station.cli.console import printable, progress_bar


def command(
    folders: list[Path] = opt.argument(
        "FOLDER...", "The folders that 'station run' or 'station datasheet' wrote."
    ),
    output: Path = opt.output("FOLDER", "The folder to write the comparison to."),
    title: str = opt.option("--title", "TEXT", "The page's heading.", default="Comparison"),
    force: bool = opt.FORCE,
) -> None:
    """Put several chips' figures on one page, with their mean and their spread.

    It needs no hardware. It writes comparison.html, its tables as CSV, LaTeX and JSON, and each
    plot as PDF and CSV.

    \b
    Example:
      station compare chip-1 chip-2 chip-3 -o all-chips
    """
    from station.datasheet import compare_runs

    with progress_bar() as progress:
        comparison = compare_runs(folders, output, title=title, force=force, progress=progress)
    print(printable(f"{comparison}\n\nThe page is {comparison.page}"))
