"""``station reconstruct``: events to a waveform, for one file or many."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from firmware_interface.model import format_si
from firmware_interface.support.errors import StationError, warn
from firmware_interface.support.replacing import require_unread
from station.cli import options as opt
from station.cli.console import printable, progress_bar, tell
from station.cli.file_options import Reading, reading_options
from station.cli.summaries import print_reconstruction

if TYPE_CHECKING:
    from station.convert.reconstruction import Conversion


@reading_options
def command(
    files: list[Path] = opt.argument("FILE", "Recordings, or captures of events."),
    output: Path = opt.output("OUT", "A .csv, .npz, .mat or .wav file, or a folder for several."),
    profile: Path | None = opt.PROFILE,
    bandwidth: str | None = opt.option(
        "--bandwidth",
        "HZ|auto",
        "The input's highest frequency, in place of the profile's. auto finds it from the events.",
        callback=opt.number_or_auto,
    ),
    band: str | None = opt.option(
        "--band",
        "LOW:HIGH",
        "A band that does not start at zero, such as 39k:41k. Events need only match its width.",
        callback=opt.band,
    ),
    model: str | None = opt.option(
        "--model", "bandlimited|smooth", "smooth is for a signal with no band edge, such as an ECG."
    ),
    rate: float | None = opt.RATE,
    method: str = opt.METHOD,
    iterations: int | None = opt.ITERATIONS,
    relaxation: str | None = opt.RELAXATION,
    tolerance: float | None = opt.TOLERANCE,
    initial: Path | None = opt.INITIAL,
    sigma: bool = opt.SIGMA,
    first_edge: str | None = opt.FIRST_EDGE,
    bounds: bool = opt.flag(
        "--bounds", "For a short record: the bounds of S, and the best relaxation."
    ),
    format: str | None = opt.option(
        "--format", "npz|csv|mat|wav", "Of a folder's files. [default: npz]"
    ),
    scheduler: str | None = opt.option(
        "--scheduler", "ADDRESS", "Fill a folder on this Dask cluster."
    ),
    force: bool = opt.FORCE,
    *,
    reading: Reading,
) -> None:
    """Reconstruct a board's input from its events.

    A recording of any length goes from disk to disk. Warnings say where the events do not
    determine the signal, or do not fit the profile. Several files are shared among the cores.

    \b
    Example:
      station reconstruct run.mcap -o input.wav --rate 48k
      station reconstruct edges.csv -o input.npz --profile board.toml --method pocs --iterations 10
      station reconstruct echo.mcap -o echo.wav --band 39k:41k
      station reconstruct monday.mcap tuesday.mcap -o results --format csv
    """
    from firmware_interface.model import Profile
    from station.convert.batch import FORMATS, outputs_of, reconstruct_files
    from station.convert.reconstruction import reconstruct_file
    from station.files import load_second
    from station.reconstruction.methods import Settings
    from station.reconstruction.model_options import checked_model

    to_folder = len(files) > 1 or output.is_dir() or not output.suffix
    if to_folder and output.suffix.lower()[1:] in FORMATS and not output.is_dir():
        raise typer.BadParameter(f"Several files need a folder, not {output}.", param_hint="-o")
    if not to_folder and (format or scheduler):
        raise typer.BadParameter("--format and --scheduler need a folder.", param_hint="-o")
    options: dict[str, Any] = {
        "method": method.lower(),
        "iterations": iterations,
        "relaxation": relaxation,
        "tolerance": tolerance,
    }
    Settings(**options)  # a wrong option is said once, and before any file is read
    model = model and model.lower()
    checked_model(model, band, bandwidth)
    options |= {"band": band, "model": model}
    format = (format or FORMATS[0]).lower()
    for written in outputs_of(files, output, format).values() if to_folder else [output]:
        require_unread(written, [initial, profile], force)
    options |= {"force": force, "first_edge": first_edge and first_edge.lower()}
    options |= {"bandwidth": bandwidth, "rate": rate, "bounds": bounds, "reading": reading}
    options |= {"sigma": sigma, "initial": initial and load_second(initial).waveform()}
    board = None if profile is None else Profile.load(profile)
    with progress_bar() as progress:
        if to_folder:
            options |= {"format": format, "scheduler": scheduler}
            results = reconstruct_files(files, output, board, progress=progress, **options)
        else:
            results = [reconstruct_file(files[0], output, board, progress=progress, **options)]
    for result in results:
        _report(result, to_folder)
        if bandwidth == "auto" and result.diagnosis and (found := result.diagnosis.bandwidth):
            print(f"Bandwidth {format_si(found, 'Hz')}, found from the events")
    if failed := sum(result.error is not None for result in results):
        raise StationError(f"{failed} of {len(results)} files failed. Mend them and run again.")


def _report(result: "Conversion", named: bool) -> None:
    prefix = f"{result.source.name}: " if named else ""
    if result.diagnosis is None:
        tell(f"Error: {prefix}{result.error}")
        return
    if named:
        print(printable(f"Read      {result.source}"))
    print_reconstruction(
        result.output, result.count, result.start, result.rate, result.simulated, result.diagnosis
    )
    if good := result.good_to:
        figure = (
            f"{good.snr_db:.0f} dB, " * (good.snr_db > 0) + f"{format_si(good.volts, 'V', 2)} rms"
        )
        basis = "with the calibration's own error" if good.calibrated else "if the profile is exact"
        print(f"Good to   {figure} over the first {format_si(good.seconds, 's', 2)}, {basis}")
    for message in result.diagnosis.warnings:
        warn(prefix + message)
