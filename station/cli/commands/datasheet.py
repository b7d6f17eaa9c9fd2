"""``station datasheet``: a chip's figures and plots on one page."""

from pathlib import Path
from typing import Any

import typer

from station.cli import options as opt
from station.cli.console import printable, resumable_progress
from station.cli.summaries import warn_nothing_recorded


def command(
    board: str = opt.BOARD,
    generator: str = opt.generator(default=...),
    limit: float = opt.number(
        "--limit", "V", "The highest input voltage, which is the top of full scale.", ...
    ),
    output: Path = opt.output("FOLDER", "The folder to write the datasheet to."),
    lowest: float | None = opt.number(
        "--lowest",
        "V",
        "The lowest input voltage. Give it for a chip on one supply. [default: -limit]",
    ),
    bandwidth: float | None = opt.number(
        "--bandwidth",
        "HZ",
        "The bandwidth over which the figures are measured. [default: what suits the event rate]",
    ),
    profile: Path | None = opt.NOMINAL_PROFILE,
    channel: str | None = opt.option(
        "--channel", "0,1,2", "The numbers of the channels to measure. [default: all]"
    ),
    supply: str | None = opt.option(
        "--supply", "ADDRESS", "The address of the chip's power supply, which is then set and read."
    ),
    supply_volts: float | None = opt.number(
        "--supply-volts", "V", "The voltage to set on that supply."
    ),
    current_limit: float | None = opt.number(
        "--current-limit",
        "A",
        "The current limit to set on that supply. [default: the one that it has]",
    ),
    generator_thd: float | None = opt.number(
        "--generator-thd", "DB", "The generator's own distortion, such as -85, if it is known."
    ),
    generator_noise: float | None = opt.number(
        "--generator-noise", "V", "The generator's own rms noise in the band, if it is known."
    ),
    seconds: float | None = opt.duration("--seconds", "How long each amplitude is measured."),
    settle: float | None = opt.SETTLE,
    title: str | None = opt.option("--title", "TEXT", "The page's heading."),
    force: bool = opt.FORCE,
) -> None:
    """Calibrate a board, measure its figures, and write them as a page with plots.

    Raw figures show the chip as it is, and corrected ones what is left after its calibration. It
    writes datasheet.html and figures.json, and each plot as PDF and CSV. After an interruption the
    same command goes on where it stopped.

    \b
    Examples:
      station datasheet "sim://iaf?curve3=-0.3" --generator sim:// --limit 0.5 -o sheet
      station datasheet COM3 --generator TCPIP::gen::INSTR --lowest 0.4 --limit 1.4 -o chip-1
    """
    if (supply is None) != (supply_volts is None) or (current_limit is not None and not supply):
        raise typer.BadParameter("Give --supply and --supply-volts together.")
    if channel is not None and not all(word.strip().isdecimal() for word in channel.split(",")):
        raise typer.BadParameter("Give --channel as numbers with commas between them, like 0,2.")
    supply_options: dict[str, Any] = {}
    if supply:
        instrument: dict[str, str | float] = {"address": supply}
        if current_limit is not None:
            instrument["current_limit"] = current_limit
        supply_options = {"conditions": {"vdd": supply_volts}, "instruments": {"vdd": instrument}}

    from station.datasheet import make_datasheet

    with resumable_progress() as progress:
        sheet = make_datasheet(
            board,
            generator,
            output,
            limit=limit,
            lowest=lowest,
            profile=profile,
            bandwidth=bandwidth,
            channel=None if channel is None else [int(word) for word in channel.split(",")],
            seconds=seconds,
            settle=settle,
            generator_thd_db=generator_thd,
            generator_noise_v=generator_noise,
            title=title,
            force=force,
            progress=progress,
            **supply_options,
        )
    print(printable(f"{sheet}\n\nThe page is {sheet.page}"), flush=True)
    if sheet.reused:
        warn_nothing_recorded(output)
